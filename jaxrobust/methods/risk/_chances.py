"""The chance constraints of one step, as quantiles that must not be positive."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust import Chance
from jaxrobust.methods.risk._tails import Tails, sample_tails
from jaxrobust.surrogate import Z95, Posterior, Risks, Task

INTERVAL = -Z95, 0.0, Z95  # These multiples of an error give the low end, the middle and the high end of an interval.
SAMPLING_MARGIN = 5  # Of these standard errors, two are for the check, and three for its differing from the search.
INDEX_MARGIN = 0.002  # So much of the reliability index allows for the search's own last digits.
CASES = 2  # With sets, each constraint is taken in so many of its worst cases.


def chance_terms(task: Task) -> list[int]:
    """The indices of the limits whose measure is a chance."""
    return [i for i in range(task.objectives, len(task.terms)) if isinstance(task.terms[i].measure, Chance)]


def allotted_risks(task: Task, reached: Array) -> Array:
    """The probability with which each chance may be broken, given those that an earlier design `reached`.

    The two ends of a two-sided limit get shares that add up to its risk, so that any design which keeps both meets
    the limit. Each end claims twice what it reached, between a hundredth of its half and all of it. What is left goes
    to the end that claims more.
    """
    halves = task.allowed_risks(jnp.full_like(reached, jnp.nan))
    is_two_sided = task.allowed_risks(jnp.zeros_like(reached)) > halves
    claims = jnp.fmin(jnp.maximum(2 * reached, 0.01 * halves), halves)
    left_by_other_end = task.allowed_risks(claims)
    other_claims = 2 * halves - left_by_other_end
    share_of_rest = jnp.clip(0.5 + 5 * (claims - other_claims) / halves, 0, 1)
    return jnp.where(is_two_sided, claims + share_of_rest * (left_by_other_end - claims), halves)


class Chances:
    """The chance constraints at one step. Arrays have a row for each, or with sets one for each of its `CASES`.

    Args:
        posterior: that of the step.
        beta: the search keeps the quantiles of `mean + beta * std` below zero.
        in_cases: every measure on a small sample, with the bundle of cases; None without sets.

    Attributes:
        which: the indices of the constraints in the task's terms.
        rows: the same for each row.
    """

    def __init__(self, posterior: Posterior, beta: Array, in_cases: Risks | None) -> None:
        task = posterior.problem
        self.which = np.array(chance_terms(task))
        self.rows = np.repeat(self.which, 1 if in_cases is None else CASES)
        self._posterior = posterior
        self._terms = posterior.terms[self.rows]
        self._beta = beta
        self._in_cases = in_cases
        reached = jnp.append(jnp.nan, posterior.answer.constraint_probabilities)
        self._allowed = allotted_risks(task, reached)[self.rows]

    def unsampled(self) -> Tails:
        """Zeros of the shape that `sample` returns."""
        return Tails.zeros(len(self.rows), 1 + len(INTERVAL), self._posterior.space.scenario_size)

    def sample(self, x: Array, key: Array, blocks: Array) -> Tails:
        """The tails at a unit design. Their bounds are the search's, and then the three of the `INTERVAL`."""
        betas = jnp.array([self._beta, *INTERVAL])
        cases = self._worst_cases(x, key)
        return sample_tails(self._terms, self._posterior.space, x, self._allowed, cases, betas, key, blocks)

    def _worst_cases(self, x: Array, key: Array) -> Array | None:
        if self._in_cases is None:
            return None
        risks = self._in_cases.renewed(x[None], Z95, key)
        assert risks.cases is not None
        heights = risks.in_each_case(x, Z95, coarse=True)[:, self.which]
        return risks.cases[jnp.argsort(-heights, 0)[:CASES].T.ravel()]

    def moments(self, tails: Tails, x: Array, coarse: bool = False) -> tuple[Array, Array]:
        """The latent value of each quantile and its deviation at any design, from the scenarios that lie on it."""
        scenarios = tails.scenarios[:, ::4] if coarse else tails.scenarios
        means, stds = self._terms.own_moments(x, scenarios)
        return means.mean(1) + tails.offset, stds.mean(1)

    def limits(self, tails: Tails, x: Array, coarse: bool = False) -> Array:
        """What the search keeps at or below zero."""
        mean, std = self.moments(tails, x, coarse)
        return mean + self._beta * std + SAMPLING_MARGIN * tails.error + INDEX_MARGIN * tails.slope

    def hold(self, tails: Tails) -> Array:
        """Whether the high end of every quantile's interval is at or below zero, at the design that was sampled."""
        return (tails.quantiles[:, -1] + Z95 * tails.error <= 0).all()

    def intervals(self, tails: Tails, x: Array, was_sampled: Array) -> Array:
        """The `INTERVAL` of each constraint's quantile at `x`, in the user's units. Shape `(len(which), 3)`.

        Unless the tails were sampled at `x` itself, they are carried there by their scenarios.
        """
        multiples = jnp.array([INTERVAL])
        mean, std = self.moments(tails, x)
        latent = jnp.where(was_sampled, tails.quantiles[:, 1:], mean[:, None] + multiples * std[:, None])
        return self.in_worst_case(self._terms.values(latent + multiples * tails.error[:, None]))

    def in_worst_case(self, values: Array) -> Array:
        """The highest over each constraint's rows."""
        return values.reshape(len(self.which), -1, *values.shape[1:]).max(1)

    def best_scenario(self, tails: Tails, x: Array, row: Array) -> Array:
        """Of the scenarios on one row's quantile, that whose call at `x` most lowers the quantile's variance."""
        scenarios = tails.scenarios[row]
        weights = jnp.ones((len(self.rows), len(scenarios)))
        reductions = self._posterior.fantasized[self.rows].variance_reduction(x, scenarios, scenarios, weights)
        return scenarios[reductions[row].argmax()]
