"""The default for deterministic problems: EGO that keeps its last calls for the optimum, and looks beyond the noise."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust.methods.deterministic._improvement import (
    UNBEATEN,
    Criterion,
    Gain,
    Incumbent,
    best_call,
    best_improvement,
    least_quantile,
    likely_bounds,
    moments,
    observed_incumbent,
    predicted,
    promised_gain,
)
from jaxrobust.search import Multistart, Search, if_needed
from jaxrobust.surrogate import Estimate, Posterior, Proposal, Rule, Task

SOLVED = 1e-5  # of the objective's range: smaller gains are left to the last calls, and the others look elsewhere
CLOSING_DEVIATION = 0.01  # the share of the model's deviation that the last calls still heed
NOISE_MARGIN = 2  # standard deviations of the noise by which a gain must exceed the incumbent
TIE_CAUTION = 1.0  # standard deviations by which a call among tied entries keeps within the constraints,
TIE_MARGIN = 1e-7  # and the share of their range that absorbs the search's last digits
SAME_DESIGN = 1e-6  # of the unit cube


@dataclass(frozen=True, kw_only=True)
class Refined(Rule[Task]):
    """Jones's rule with our changes. `EGO` describes the settings. Its memory is whether the last EI was small."""

    criterion: Criterion
    constraint_rule: str
    quantile: float | None
    tolerance: float
    relative: bool
    search: Search

    def propose(self, posterior: Posterior[Task], was_small: Array, key: Array) -> Proposal:
        # 1. Find the best value so far.
        answer, target = self._incumbent(posterior, key)

        # 2. What the last few calls might learn elsewhere could not be used, so they go to the predicted minimum.
        closing_calls = jnp.clip((posterior.step + posterior.calls_left) // 10, 1, 3)
        is_closing = posterior.calls_left <= closing_calls
        gain = self._gain(posterior, target, is_closing)

        # 3. Maximize the improvement. The probability of feasibility is a wall that stops a search short of where
        # constraints meet, so some steps keep within the constraints' bounds instead.
        is_weighed = self.constraint_rule == "feasibility"
        is_cautious = posterior.consolidating & (is_weighed and posterior.problem.is_constrained)
        within_bounds = is_cautious if is_weighed else True
        x, score = best_improvement(posterior, self.search, gain, answer, self.constraint_rule, within_bounds, key)

        if posterior.terms.has_entries:
            x = _at_ties_if_due(posterior, answer, x, is_closing)

        # 4. Stop when it has been small twice running. The score of a closing call is not the true improvement, and
        # that of a cautious one is not the highest.
        improvement = promised_gain(posterior, gain, x, score, answer.values, self.relative)
        is_small = (improvement < self.tolerance) & answer.feasible & ~is_closing
        is_done = is_small & was_small & ~is_cautious
        return Proposal(x, answer.w, answer.stop_if(is_done), jnp.where(is_cautious, was_small, is_small))

    def _incumbent(self, posterior: Posterior[Task], key: Array) -> Incumbent:
        """Under noise, the best design is that of least Kriging mean anywhere, whether or not it was called."""
        if posterior.problem.noise is None:
            return observed_incumbent(posterior)
        x = _least_mean(posterior, jax.random.fold_in(key, 1))
        means, _ = moments(posterior.fantasized, x)
        target = jnp.minimum(means[0], UNBEATEN)
        if self.quantile is not None:
            _, target = least_quantile(posterior, self.quantile)
        return Incumbent(predicted(posterior, x), target)

    def _gain(self, posterior: Posterior[Task], target: Array, is_closing: Array) -> Gain:
        def without_noise(x: Array, mean: Array, std: Array) -> Array:
            margin = jnp.where(is_closing | (self.tolerance > 0), 0, SOLVED)
            return self.criterion(mean, jnp.where(is_closing, CLOSING_DEVIATION, 1) * std, target - margin)

        def on_a_quantile(x: Array, mean: Array, std: Array) -> Array:
            assert self.quantile is not None
            noise = posterior.fantasized.noise[0]
            return criteria.log_expected_quantile_improvement(mean, std, target, noise, self.quantile)

        def beyond_the_noise(x: Array, mean: Array, std: Array) -> Array:
            """Calls that pile up on the incumbent show its value but not its place, so they count for little."""
            noise = posterior.terms.noise_near(x, posterior.answer.w)[0]
            share_learnt = std**2 / (std**2 + noise)
            margin = NOISE_MARGIN * jnp.sqrt(noise + 1e-30)
            return self.criterion(mean, std, target - margin) + jnp.log(share_learnt)

        if posterior.problem.noise is None:
            return without_noise
        return beyond_the_noise if self.quantile is None else on_a_quantile


def _at_ties_if_due(posterior: Posterior[Task], best: Estimate, x: Array, is_closing: Array) -> Array:
    """Entries that tie make a kink, at which that search stalls. So every second call goes to the kink near `best`.

    That call is of the least mean within the constraints' bounds, unless it has been made. The others stay at `x`.
    """
    scenarios = jnp.full((len(posterior.terms), 1, 1), 0.5)

    def at_ties() -> Array:
        tied = posterior.at_ties(best.x, scenarios, posterior.per_term(0, TIE_CAUTION), TIE_MARGIN)
        is_new = posterior.data.distances(posterior.embed(tied, best.w)).min() > SAME_DESIGN
        return jnp.where(is_new, tied, x)

    return if_needed(posterior.terms.uses_entries & (is_closing | (posterior.step % 2 == 0)), at_ties, x)


def _least_mean(posterior: Posterior[Task], key: Array) -> Array:
    """The design of least predicted objective among those that are probably feasible."""

    def objective(x: Array) -> Array:
        return likely_bounds(posterior, x)[0]

    def constraints(x: Array) -> Array:
        return likely_bounds(posterior, x)[1:]

    seeds = jnp.stack([posterior.answer.x, best_call(posterior.problem, posterior.data).x])
    limits = constraints if posterior.problem.is_constrained else None
    x, _ = posterior.best_design(Multistart(candidates=64, starts=2), objective, key, seeds, limits)
    return x
