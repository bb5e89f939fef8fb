"""What a rule knows at one step: a model of each term, the cheap constraints, and where calls fail."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust import kriging
from jaxrobust._statement import P, Task
from jaxrobust.kriging import Sample, Warp
from jaxrobust.search import Objective, Search, polish, select
from jaxrobust.surrogate._data import Data, fitted_samples, recent_calls
from jaxrobust.surrogate._entry_models import EntryParameters, shared_family
from jaxrobust.surrogate._failures import FailureClassifier, classify_failures
from jaxrobust.surrogate._output import Output, moved
from jaxrobust.surrogate._released import ReleasedMembers
from jaxrobust.surrogate._roles import roles_of
from jaxrobust.surrogate._specification import Specification, family_of
from jaxrobust.surrogate._state import State
from jaxrobust.surrogate._term_models import TermModels, unit_range
from jaxrobust.surrogate._worst_entries import (
    WorstEntryModel,
    entries_by_output,
    fantasized_models,
    predicts_better,
    worst_entry_models,
)

RESOLUTION = 1e-5  # of an output's range: the least deviation that an answer admits to
FAILURE_PRICE = 1e4  # outweighs any criterion, whose logarithm spans a few hundred
TIE_PASSES = 20  # of the search for the place where entries tie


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

    Args:
        problem: the task.
        model: the Kriging model of each output.
        state: the loop's state, with its data as they are read and its hyperparameters fitted to them.
        initial: the size of the initial design.
        pending: the points of the calls that are still running, padded with rows of NaN, or None.

    Attributes:
        problem, space: the task and its space.
        terms: the `TermModels` given the successful calls, with deviations as large as the recent errors show them
            to be. Answers rest on these.
        fantasized: the `TermModels` with pending and failed calls taken to return their prediction (the Kriging
            believer), so that they are not proposed again. Searches for the next call use these.
        known, planned: the same two for the simulator's outputs rather than for the terms, each a stacked `Output`.
            Of an array they model the worst entry alone, where the terms may rest on models of all its entries.
        uncalibrated: `known` with its deviations as they come.
        data, pending: the calls that have ended, and the points of those still running.
        embed: maps `(x, w)` to `z`.
        cheap: the closed-form limits of `x`, each on a unit scale.
        hazard: the classifier of failed calls, or None in a program that has no code for them (`Task.may_fail`).
        answer: the estimate of the last step.
        local_design: the latest design that the local phase has called, or else that of the answer. It is a good seed.
        step, calls_made, calls_left, initial: the points issued so far, the evaluations held, those to come, and
            the size of the initial design.
        errors, scores: for each output and call, the error in predicting its latent value from the other calls, as
            it is and in standard deviations. They are zero where there is none.
        roughness: for each output, the latent variance that its model takes for noise.
        outcomes: how the predictions that were made before the latest calls turned out.
        recent: for each output, which calls are recent enough to judge its model.
        refreshed: whether this step's fit tried a fresh start.
        plain: whether the model is textbook Kriging, whose variance is taken as it comes.
    """

    errors: Array
    scores: Array
    recent: Array

    def __init__(
        self, problem: P, model: Specification, state: State, initial: int | Array, pending: Array | None
    ) -> None:
        self.problem = problem
        self.space = problem.space
        self.embed = problem.space.embed
        self.data: Data = state.data
        self.pending = pending
        self.answer = state.estimate
        self.local_design = self.answer.x
        if state.region is not None:
            self.local_design = jnp.where(jnp.isnan(state.region.step.design), self.answer.x, state.region.step.design)
        self.step = state.issued
        self.initial = initial
        self.calls_made = self.data.count
        self.calls_left = state.rows - self.data.count
        self.refreshed = state.fit.size_at_fresh_start == self.data.has_value.any(1).sum()
        self.plain = model.plain
        self.cheap = scaled_cheap_excess(problem)

        samples = fitted_samples(problem, self.data)
        observed, self.planned = self._observed_and_planned(model, state, samples)

        self._cross_validate(observed, samples.exact)
        self.roughness = jnp.asarray(observed.noise)
        self._observed_entries: dict[int, WorstEntryModel] = {}
        self._planned_entries: dict[int, WorstEntryModel] = {}
        if state.entry_fit is not None:
            self._model_entries(model, state.entry_fit.parameters, observed, samples.exact)
        self.outcomes = state.record.outcomes(self.data, observed, samples.exact, RESOLUTION)
        self.uncalibrated = observed
        self.known = self.calibrated(observed)
        self.terms = TermModels(problem, self.known, entries=self._calibrated_entries(self._observed_entries))
        self.fantasized = TermModels(problem, self.planned, entries=self._planned_entries)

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
        """Whether to call at the present answer rather than explore.

        That is so at every third step, and once the calls left are no more than two plus a twentieth of the budget.
        """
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
        if self.problem.equalities is not None:  # A perturbation has moved the calls off them.
            designs = self.space.snap(designs)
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
        factor = self._widening() ** 2
        model = outputs.model
        model = dataclasses.replace(model, variance=factor * model.variance, noise=factor[:, None] * model.noise)
        slack = RESOLUTION**2 + outputs.noise * (self.problem.noise is None)
        return dataclasses.replace(outputs, model=model, slack=slack)

    def _widening(self) -> Array:
        return jnp.maximum(jnp.maximum(self.lately(self.scores), self.outcomes.scale), 1)

    def _calibrated_entries(self, models: Mapping[int, WorstEntryModel]) -> dict[int, WorstEntryModel]:
        return {
            j: dataclasses.replace(model, factor=self._widening()[j], slack=RESOLUTION**2 + model.noise)
            for j, model in models.items()
        }

    def calibrated_fantasized(self, which: Sequence[int]) -> TermModels:
        """Some of the `fantasized` terms, with deviations as large as the recent errors."""
        entries = self._calibrated_entries(self._planned_entries)
        return TermModels(self.problem, self.calibrated(self.planned), which, entries)

    def output_moments(self, z: Array) -> tuple[Array, Array]:
        """Each output's latent mean and deviation at rows of model inputs, by the model on which its terms rest."""
        return _by_chosen_models(self.known, self._calibrated_entries(self._observed_entries), z)

    def expected_call(self, z: Array) -> tuple[Array, Array]:
        """The same of a call at one model input, with its noise, and with the deviations as they come."""
        means, stds = _by_chosen_models(self.uncalibrated, self._observed_entries, z)
        return means, jnp.sqrt(stds**2 + self.roughness)

    def at_ties(self, start: Array, scenarios: Array, betas: ArrayLike, margin: ArrayLike = 0.0) -> Array:
        """The best design near `start` for the `fantasized` bounds, found with the entries that could tie kept apart.

        Args:
            start: a unit design.
            scenarios: those in which each term is bounded, of shape `(terms, count, scenario_size)`.
            betas: how many standard deviations each term's bound allows for.
            margin: the share of its range by which each limit must be met.
        """
        terms = self.fantasized
        own_betas = jnp.broadcast_to(jnp.asarray(betas, float), (len(terms),))

        def rows(x: Array) -> tuple[Array, Array]:
            objective, *limits = (bounds.ravel() for bounds in terms.tied_bounds(x, scenarios, own_betas))
            return objective, jnp.concatenate([*(limit + margin for limit in limits), self.cheap_constraints(x)])

        objectives = jax.eval_shape(rows, start)[0].size
        lattice = self.space.lattice
        return polish(
            lambda x: jnp.concatenate(rows(x)),
            start,
            objectives=objectives,
            passes=TIE_PASSES,
            held=False if lattice is None else lattice.discrete,
            lattice=lattice,
        ).x

    def _model_entries(self, model: Specification, fit: EntryParameters, observed: Output, is_exact: Array) -> None:
        """Model the columns of arrays through their entries, and judge each column by the better of its two models."""
        task, data = self.problem, self.data
        family = shared_family(family_of(model, task))
        entries = entries_by_output(task, data)
        for j, column in worst_entry_models(task, family, fit, data, self.answer).items():
            level = observed[j].level
            means, stds = column.leave_one_out(entries, data.z, level)
            if data.partial is not None and task.may_fail:  # The entries' models have not seen a partial row.
                means, stds = select(data.is_partial, column.moments(data.z, level), (means, stds))
            errors = jnp.where(is_exact[j], level(data.outputs[:, j]) - means, 0)
            is_chosen = predicts_better(task, j, errors, self.errors[j], is_exact[j], self.recent[j])
            noise = jnp.where(self.recent[j], column.roughness(data.z, level), 0).sum() / jnp.maximum(
                self.recent[j].sum(), 1
            )
            self._observed_entries[j] = dataclasses.replace(column, is_chosen=is_chosen, noise=noise)

            scores = jnp.where(is_exact[j], errors / jnp.hypot(stds, RESOLUTION), 0)
            self.errors = self.errors.at[j].set(jnp.where(is_chosen, errors, self.errors[j]))
            self.scores = self.scores.at[j].set(jnp.where(is_chosen, scores, self.scores[j]))
            self.roughness = self.roughness.at[j].set(jnp.where(is_chosen, noise, self.roughness[j]))

        self._planned_entries = self._observed_entries
        if self.pending is not None or task.may_fail:
            z, is_tried = data.z, data.ok | data.failed
            if self.pending is not None:
                is_running = ~jnp.isnan(self.pending).any(1)
                z = jnp.concatenate([z, jnp.where(is_running[:, None], self.space.unit(self.pending), 0)])
                is_tried = jnp.concatenate([is_tried, is_running])
            self._planned_entries = fantasized_models(task, family, fit, self._observed_entries, z, is_tried)

    def _observed_and_planned(self, model: Specification, state: State, samples: Sample) -> tuple[Output, Output]:
        """The stacked models of the outputs, and the same with the pending and failed calls fantasized."""
        positions = state.fit.hyper.position
        observed = self._conditioned(model, positions, samples, None)
        if self.pending is None and not self.problem.may_fail:
            return observed, observed
        return observed, self._conditioned(model, positions, *self._with_fantasies(samples))

    def _left_out(self, outputs: Output) -> tuple[Array, Array]:
        """The mean and the variance of each call on its model's scale, as the other calls predict it."""
        return jax.vmap(kriging.leave_one_out)(outputs.model)

    def _conditioned(self, model: Specification, positions: Array, samples: Sample, fantasies: Array | None) -> Output:
        """The stacked models of the outputs, given the samples and which of their rows are fantasized."""
        task = self.problem
        family = family_of(model, task)
        sharp = model.nugget == "sharp" and task.noise is None

        def condition(job: tuple[Array, Sample, Array | None]) -> tuple[kriging.Model, Warp]:
            return family.model(*job, sharp, firm=True)

        models, warps = jax.lax.map(condition, (positions, samples, fantasies))
        zeros = jnp.nan_to_num(jax.vmap(Warp.forward)(warps, jnp.asarray(samples.limit)))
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
        order = jnp.argsort(~rows.mask, axis=1, stable=True)
        in_order = jax.vmap(lambda field, own_order: field[own_order])
        rows, is_fantasy = jax.tree.map(lambda field: in_order(field, order), (rows, is_fantasy[None] & ~rows.mask))
        return rows._replace(limit=samples.limit), is_fantasy

    def _cross_validate(self, outputs: Output, is_exact: Array) -> None:
        means, variances = self._left_out(outputs)
        columns = self.data.y.shape[2]
        self.errors = jnp.nan_to_num(is_exact * (outputs.model.values[:, ::columns] - means))
        self.scores = jnp.nan_to_num(self.errors / jnp.sqrt(jnp.abs(variances) + RESOLUTION**2))
        self.recent = recent_calls(is_exact)


def _by_chosen_models(outputs: Output, entries: Mapping[int, WorstEntryModel], z: Array) -> tuple[Array, Array]:
    """`outputs.each(z)`, with the moments through the entries wherever those are chosen."""
    means, stds = outputs.each(z)
    for j, model in entries.items():
        mean, std = model.moments(jnp.atleast_2d(z), outputs[j].level)
        means = means.at[j].set(jnp.where(model.is_chosen, mean.reshape(z.shape[:-1]), means[j]))
        stds = stds.at[j].set(jnp.where(model.is_chosen, std.reshape(z.shape[:-1]), stds[j]))
    return means, stds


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
