"""What a rule knows at one step: a model of each term, the cheap constraints, and where calls fail."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust import kriging
from jaxrobust._statement import P, Task
from jaxrobust.kriging import Sample, Warp
from jaxrobust.search import Objective, Search
from jaxrobust.surrogate._data import Data, fitted_samples
from jaxrobust.surrogate._failures import FailureClassifier, classify_failures
from jaxrobust.surrogate._output import Output, moved
from jaxrobust.surrogate._released import ReleasedMembers
from jaxrobust.surrogate._roles import roles_of
from jaxrobust.surrogate._specification import Specification, family_of
from jaxrobust.surrogate._state import State
from jaxrobust.surrogate._term_models import TermModels, unit_range

RESOLUTION = 1e-5  # of an output's range: the least deviation that an answer admits to
RECENT = 8  # the latest calls, or the last quarter, lie where the rule cares, and so judge the model
FAILURE_PRICE = 1e4  # outweighs any criterion, whose logarithm spans a few hundred


def scaled_cheap_excess(task: Task) -> Callable[[Array], Array]:
    """`task.search_excess`, with each entry divided by its range over the designs, and -1 in the place of -inf."""
    if not task.cheap_limits:
        return task.cheap_excess
    _, span = unit_range(task.cheap_excess, task.space.design_size)
    if task.equalities is None:
        return lambda x: task.cheap_excess(x) / span
    return lambda x: jnp.maximum(task.search_excess(x), -span) / span


class Posterior(ReleasedMembers, Generic[P]):
    """What a rule knows at one step. Designs `x`, scenarios `w` and the models' inputs `z` are in unit cubes.

    Attributes:
        problem, space: the task and its space.
        terms: the `TermModels` given the successful calls, with deviations as large as the recent errors show them
            to be. Answers rest on these.
        fantasized: the `TermModels` with pending and failed calls taken to return their prediction (the Kriging
            believer), so that they are not proposed again. Searches for the next call use these.
        known, planned: the same two for the simulator's outputs rather than for the terms, each a stacked `Output`.
        uncalibrated: `known` with its deviations as they come.
        data, pending: the calls that have ended, and the points of those still running.
        embed: maps `(x, w)` to `z`.
        cheap: the closed-form limits of `x`, each on a unit scale.
        hazard: the classifier of failed calls, or None while no call has failed.
        answer: the estimate of the last step.
        step, calls_made, calls_left, initial: the points issued so far, the evaluations held, those to come, and
            the size of the initial design.
        errors, scores: for each output and call, the error in predicting its latent value from the other calls, as
            it is and in standard deviations. They are zero where there is none.
        outcomes: how the predictions that were made before the latest calls turned out.
        recent: for each output, which calls are recent enough to judge its model.
        refreshed: whether this step's fit tried a fresh start.
        plain: whether the model is textbook Kriging, whose variance is taken as it comes.
    """

    def __init__(
        self, problem: P, model: Specification, state: State, initial: int | Array, pending: Array | None
    ) -> None:
        self.problem = problem
        self.space = problem.space
        self.embed = problem.space.embed
        self.data: Data = state.data
        self.pending = pending
        self.answer = state.estimate
        self.step = state.issued
        self.initial = initial
        self.calls_made = self.data.count
        self.calls_left = state.rows - self.data.count
        self.refreshed = state.fit.size_at_fresh_start == self.data.ok.sum()
        self.plain = model.plain
        self.cheap = scaled_cheap_excess(problem)

        samples = fitted_samples(problem, self.data)
        positions = state.fit.hyper.position
        observed = self._conditioned(model, positions, samples, None)
        self.planned = observed
        if pending is not None or problem.may_fail:
            self.planned = self._conditioned(model, positions, *self._with_fantasies(samples))

        self._cross_validate(observed, samples.exact)
        self.outcomes = state.record.outcomes(self.data, observed, samples.exact, RESOLUTION)
        self.uncalibrated = observed
        self.known = self.calibrated(observed)
        self.terms = TermModels(problem, self.known)
        self.fantasized = TermModels(problem, self.planned)

        self.hazard: FailureClassifier | None = None
        if problem.may_fail:
            self.hazard = classify_failures(self.data, self.space.built_size, initial)
            if problem.failed_calls == "failures":  # such calls are then worth making
                self.hazard = self.hazard._replace(limit=jnp.full_like(self.hazard.limit, 1))

    @property
    def last(self) -> Array:
        """Whether this step gives the final answer rather than another call."""
        return self.calls_left <= 0

    @property
    def consolidating(self) -> Array:
        """Whether to call at the present answer rather than explore: every third step, and in the last twentieth."""
        budget = self.calls_made + self.calls_left
        return (self.step % 3 == 2) | (self.calls_left <= 2 + budget // 20)

    def per_term(self, objectives: ArrayLike, limits: ArrayLike) -> Array:
        """One setting for each objective, and another for each limit. Shape `(terms,)`."""
        is_objective = np.arange(len(self.problem.terms)) < self.problem.objectives
        return jnp.where(is_objective, objectives, limits).astype(float)

    def is_feasible(self, x: Array, values: Array) -> Array:
        """Whether unit design `x` meets the closed-form limits, and the limits among its terms' `values` are met."""
        limits = jnp.concatenate([values[self.problem.objectives :], self.cheap(x)])
        return limits.max(initial=0) <= 0

    def cheap_constraints(self, x: Array) -> Array:
        """What a unit design must keep `<= 0` at no cost: the closed-form limits, and its nearness to failed calls."""
        if self.hazard is None:
            return self.cheap(x)
        nominal = self.space.embed(x, jnp.full(self.space.scenario_size, 0.5))
        failing = jnp.where(self.hazard.of_design, self.hazard.excess(nominal), -1)
        return jnp.append(self.cheap(x), failing)

    def best_tried(self, score: Objective) -> tuple[Array, Array]:
        """Of the called designs that meet the closed-form limits, that of least `score`, and that score."""
        designs, _ = self.space.decompose(self.data.z)
        is_valid = jax.vmap(self.cheap)(designs).max(1, initial=0) <= 0
        is_allowed = self.data.ok & self.space.is_true(self.data.z) & is_valid
        scores = jnp.where(is_allowed, jax.lax.map(score, designs, batch_size=64), jnp.inf)
        return designs[scores.argmin()], scores.min()

    def best_design(
        self, search: Search, loss: Objective, key: Array, seeds: Array, limits: Objective | None = None
    ) -> tuple[Array, Array]:
        """Minimize a function over the valid designs, subject to the `cheap_constraints`.

        Args:
            search: such as `rb.search.Multistart()`.
            loss: a function of a unit design, which further coordinates may follow.
            key: a JAX random key.
            seeds: points near which to look closely, one in each row.
            limits: a further function of the same point, whose entries must be `<= 0`.

        Returns:
            The best point and its loss.
        """
        size = seeds.shape[1]
        settings: dict[str, Any] = {"seeds": seeds}
        if self.space.lattice is not None:
            settings["lattice"] = self.space.lattice

        def constraints(point: Array) -> Array:
            cheap = self.cheap_constraints(point[: self.space.design_size])
            return cheap if limits is None else jnp.concatenate([cheap, limits(point)])

        def loss_with_failures(point: Array) -> Array:
            return loss(point) + FAILURE_PRICE * jnp.maximum(constraints(point)[0] + 1e-2, 0)

        if limits is not None or self.problem.cheap_limits:
            return search.minimize(loss, key, size, constraints=constraints, **settings)
        if self.hazard is not None:  # failures alone are priced, not constrained, so the user's solver stays in charge
            return search.minimize(loss_with_failures, key, size, **settings)
        return search.minimize(loss, key, size, **settings)

    def lately(self, values: Array) -> Array:
        """The root mean square over the recent calls of `values`, shape `(outputs, rows)`, for each output."""
        return jnp.sqrt((self.recent * values**2).sum(1) / jnp.maximum(self.recent.sum(1), 1))

    def calibrated(self, outputs: Output) -> Output:
        """The models with deviations as large as the recent errors, which also reflect those of the hyperparameters.

        Those are the errors in predicting each recent call from the others, or before it was made if these are larger.
        In a simulator without noise, what the model takes for noise is roughness, which its values do have.
        """
        if self.plain:
            return outputs
        factor = jnp.maximum(jnp.maximum(self.lately(self.scores), self.outcomes.scale), 1) ** 2
        model = outputs.model
        model = dataclasses.replace(model, variance=factor * model.variance, noise=factor[:, None] * model.noise)
        slack = RESOLUTION**2 + outputs.noise * (self.problem.noise is None)
        return dataclasses.replace(outputs, model=model, slack=slack)

    def _conditioned(self, model: Specification, positions: Array, samples: Sample, fantasies: Array | None) -> Output:
        """The stacked models of the outputs, given the samples and which of their rows are fantasized."""
        task = self.problem
        family = family_of(model, task)
        sharp = model.nugget == "sharp" and task.noise is None

        def condition(job: tuple[Array, Sample]) -> tuple[kriging.Model, Warp]:
            return family.model(*job, fantasies, sharp, firm=True)

        models, warps = jax.lax.map(condition, (positions, samples))
        zeros = jnp.nan_to_num(jax.vmap(Warp.forward)(warps, samples.limit))
        noise = jnp.where(samples.exact, models.noise, 0).sum(1) / jnp.maximum(samples.exact.sum(1), 1)
        outputs = Output(models, warps, zeros, noise, slack=jnp.zeros_like(noise))
        roles = roles_of(task)
        outputs = jax.vmap(moved)(outputs, jnp.asarray(roles.sign, float), roles.offset)
        if samples.sides is None:
            return outputs
        return dataclasses.replace(outputs, clipping=self.data.clipping())

    def _with_fantasies(self, samples: Sample) -> tuple[Sample, Array]:
        """The samples with the pending points appended and the successful rows first, and which rows are fantasized."""
        is_fantasy = self.data.failed
        rows = samples._replace(limit=None)  # every other field has an entry for each output and row
        if self.pending is not None:
            is_running = ~jnp.isnan(self.pending).any(1)
            z = jnp.where(is_running[:, None], self.space.unit(self.pending), 0)
            rows = _with_empty_rows(rows, z)
            is_fantasy = jnp.concatenate([is_fantasy, is_running])
        order = jnp.argsort(~rows.mask[0], stable=True)
        rows = jax.tree.map(lambda field: field[:, order], rows)
        return rows._replace(limit=samples.limit), is_fantasy[order]

    def _cross_validate(self, outputs: Output, is_exact: Array) -> None:
        means, variances = jax.vmap(kriging.leave_one_out)(outputs.model)
        columns = self.data.y.shape[2]
        self.errors = jnp.nan_to_num(is_exact * (outputs.model.values[:, ::columns] - means))
        self.scores = jnp.nan_to_num(self.errors / jnp.sqrt(jnp.abs(variances) + RESOLUTION**2))
        calls_from_the_end = jnp.cumsum(is_exact[:, ::-1], 1)[:, ::-1]
        window = jnp.maximum(RECENT, is_exact.sum(1, keepdims=True) // 4)
        self.recent = is_exact & (calls_from_the_end <= window)


def _with_empty_rows(samples: Sample, z: Array) -> Sample:
    """The stacked samples with a masked row at each of the model inputs `z`."""
    outputs = len(samples.points)
    after = ((0, 0), (0, len(z)))
    return samples._replace(
        points=jnp.concatenate([samples.points, jnp.stack([z] * outputs)], 1),
        values=jnp.pad(samples.values, (*after, (0, 0))),
        mask=jnp.pad(samples.mask, after),
        noise=jnp.pad(samples.noise, after, mode="edge"),
        sides=None if samples.sides is None else jnp.pad(samples.sides, after),
    )
