"""What a rule knows at one step: a model of each output, the cheap functions, and where calls fail."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust import kriging
from jaxrobust._statement import P, Task, array, sobol_table
from jaxrobust.kriging import Sample, Warp
from jaxrobust.search import Objective, Search
from jaxrobust.surrogate._data import Data
from jaxrobust.surrogate._hazard import Hazard, hazard
from jaxrobust.surrogate._specification import Specification

RESOLUTION = 1e-5  # of an output's range: the least doubt that an answer admits to
RECENT = 8  # the latest calls, or the last quarter, lie where the rule cares, and so judge the model
FAILURE_PRICE = 1e4  # outweighs any criterion, whose logarithm spans a few hundred


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Output:
    """One output's model, on a *level* scale: the data span about one, and a constraint's limit is at zero.

    Attributes:
        noise: the variance of a new call.
        slack: a variance that is added to the model's own.
        clipping: the floor and the ceiling of the output's values. The level goes on beyond them.
    """

    model: kriging.Model
    warp: Warp
    zero: Any = 0.0
    noise: Any = 0.0
    slack: Any = 0.0
    clipping: Any = None

    @jax.jit  # traced once for each shape, however often the searches call it
    def moments(self, z: Array) -> tuple[Array, Array]:
        """Posterior mean and standard deviation of the level."""
        mean, variance = kriging.predict(self.model, z)
        return mean - self.zero, jnp.sqrt(variance + self.slack)

    def __getitem__(self, index: Any) -> Output:
        """One output, or a slice, of those stacked along the first axis."""
        return jax.tree.map(lambda leaf: leaf[index], self)

    def each(self, z: Array) -> tuple[Array, Array]:
        """The `moments` of stacked outputs, along the first axis."""
        return jax.vmap(Output.moments, (0, None))(self, z)

    def level(self, value: Array) -> Array:
        return self.warp.forward(value) - self.zero

    def value(self, level: Array) -> Array:
        value = self.warp.backward(level + self.zero)
        return value if self.clipping is None else jnp.clip(value, *self.clipping)


def unit_scaled(function: Callable[[Array], Array], size: int, centre: bool = False) -> Callable[[Array], Array]:
    """`function` divided by its range over the unit cube, which the solvers expect to be about one."""
    values = jax.vmap(function)(jnp.asarray(sobol_table(32, size)))
    low, high = jnp.nanmin(values, 0), jnp.nanmax(values, 0)
    span = jnp.where(jnp.isfinite(high - low) & (high > low), high - low, 1)
    return lambda x: (function(x) - (low if centre else 0)) / span


def cheap_rules(problem: Task) -> Callable[[Array], Array]:
    """The cheap constraints at a unit design, scaled; an empty vector if there are none."""
    if not problem.cheap_constraints:
        return lambda x: x[:0]
    return unit_scaled(problem.rules, problem.space.design_size)


def _for_each_row(problem: Task, models: kriging.Model, warps: Warp, exact: Array) -> tuple[Any, Any, Array]:
    """Rows that read one output share its model, mirrored where they have opposite signs."""
    if (goals := problem.goals) is None or len(goals.leaders) == problem.outputs:
        return models, warps, exact
    sources, signs, offsets = np.array(goals.sources), np.array(goals.row_signs), array(goals.row_offsets)
    leaders, (models, warps, exact) = goals.leaders[sources], jax.tree.map(lambda a: a[sources], (models, warps, exact))
    mirrors = signs * signs[leaders]
    linear = {name: mirrors[:, None] * getattr(models, name) for name in ("values", "weights", "coefficients")}
    return dataclasses.replace(models, **linear), warps.moved(mirrors, signs * (offsets[leaders] - offsets)), exact


class Posterior(Generic[P]):
    """What a rule knows at one step. Designs `x`, scenarios `w` and the models' inputs `z` are in unit cubes.

    Attributes:
        known: the outputs' models, stacked, conditioned on the successful calls and `calibrated`. Answers rest on
            these.
        planned: the same, with pending and failed calls taken to return their prediction, so that they are not
            proposed again. Searches for the next call use these.
        embed: maps `(x, w)` to `z`.
        cost, cheap: the cheap objective (or None) and the cheap constraints of `x`, on a unit scale.
        answer: the estimate of the last step.
        step, calls_made, calls_left, initial: the points issued so far, the evaluations held, those to come, and
            the size of the initial design.
        errors, scores: for each output and call, the error in predicting its level from the other calls, plain and
            in standard deviations; zero where there is none.
        refreshed: whether this step's fit tried a fresh start.
    """

    def __init__(self, problem: P, model: Specification, state: Any, initial: Any, pending: Array | None) -> None:
        self.problem, self.space, self.embed, self.pending = problem, problem.space, problem.space.embed, pending
        self.data: Data = state.data
        self.answer, self.step, self.initial = state.estimate, state.issued, initial
        self.calls_made, self.calls_left = self.data.count, state.rows - self.data.count
        self.refreshed = state.fit.sizes[1] == self.data.ok.sum()
        family, samples = model._family(problem), self.data.samples(problem)
        positions, sharp = state.fit.hyper.position, model.nugget == "sharp" and problem.noise is None

        def conditioned(samples: Sample, believed: Array | None) -> Output:
            models, warps = jax.lax.map(lambda p: family.model(p[0], p[1], believed, sharp), (positions, samples))
            models, warps, exact = _for_each_row(problem, models, warps, samples.exact)
            zeros = jnp.nan_to_num(jax.vmap(Warp.forward)(warps, jnp.asarray(problem.limits)))
            noise = jnp.where(exact, models.noise, 0).sum(1) / jnp.maximum(exact.sum(1), 1)
            return Output(
                models, warps, zeros, noise, 0 * noise, None if samples.sides is None else self.data.clipping()
            )

        self.planned = known = conditioned(samples, None)
        if pending is not None or problem.may_fail:
            self.planned = conditioned(*self._with_believed(samples, pending))
        means, variances = jax.vmap(kriging.leave_one_out)(known.model)
        exact = samples.exact if problem.goals is None else samples.exact[np.array(problem.goals.sources)]
        self.errors = jnp.nan_to_num(exact * (known.model.values[:, :: self.data.y.shape[2]] - means))
        self.scores = jnp.nan_to_num(self.errors / jnp.sqrt(jnp.abs(variances) + RESOLUTION**2))
        later = jnp.cumsum(exact[:, ::-1], 1)[:, ::-1]
        self.recent = exact & (later <= jnp.maximum(RECENT, later[:, :1] // 4))
        self.plain = model.plain
        self.known = self.calibrated(known)
        self.hazard: Hazard | None = hazard(self.data, self.space.built_size, initial) if problem.may_fail else None
        if self.hazard and getattr(problem, "failed_calls", None) == "failures":  # then they are worth making
            self.hazard = self.hazard._replace(limit=jnp.full_like(self.hazard.limit, 1))
        self.cheap = cheap_rules(problem)
        self.cost = unit_scaled(problem.cost, self.space.design_size, centre=True) if problem.cheap_objective else None

    @property
    def last(self) -> Array:
        """Whether this step gives the final answer rather than another call."""
        return self.calls_left <= 0

    @property
    def consolidating(self) -> Array:
        """Whether to call at the present answer rather than explore: every third step, and in the last twentieth."""
        return (self.step % 3 == 2) | (self.calls_left <= 2 + (self.calls_made + self.calls_left) // 20)

    def lately(self, values: Array) -> Array:
        """The root mean square over the recent calls, for each output."""
        return jnp.sqrt((self.recent * values**2).sum(1) / jnp.maximum(self.recent.sum(1), 1))

    def calibrated(self, outputs: Output) -> Output:
        """With deviations as large as the recent errors, which also reflect those of the hyperparameters.

        In a simulator without noise, what the model takes for noise is roughness, which its values do have.
        """
        if self.plain:
            return outputs
        variance = outputs.model.variance * jnp.maximum(self.lately(self.scores), 1) ** 2
        slack = RESOLUTION**2 + outputs.noise * (self.problem.noise is None)
        return dataclasses.replace(outputs, model=dataclasses.replace(outputs.model, variance=variance), slack=slack)

    def per_output(self, objective: Any, constraints: Any) -> Array:
        """One setting for the objective's model and another for each constraint's."""
        first = jnp.arange(self.problem.outputs) < self.problem.first_constraint
        return jnp.where(first, objective, constraints).astype(float)

    def _with_believed(self, samples: Sample, pending: Array | None) -> tuple[Sample, Array]:
        """The samples with the pending points appended and all successful rows first, and which rows are believed."""
        points, values, mask, noise, limit, sides = samples
        believed = self.data.failed
        if pending is not None:
            running = ~jnp.isnan(pending).any(1)
            z = jnp.where(running[:, None], self.space.unit(pending), 0)
            points = jnp.concatenate([points, jnp.stack([z] * len(points))], 1)
            values, mask = jnp.pad(values, ((0, 0), (0, len(z)), (0, 0))), jnp.pad(mask, ((0, 0), (0, len(z))))
            noise, believed = jnp.pad(noise, ((0, 0), (0, len(z))), mode="edge"), jnp.concatenate([believed, running])
            sides = None if sides is None else jnp.pad(sides, ((0, 0), (0, len(z))))
        order = jnp.argsort(~mask[0], stable=True)
        ordered = jax.tree.map(lambda rows: rows[:, order], Sample(points, values, mask, noise, None, sides))
        return ordered._replace(limit=limit), believed[order]

    def rules(self, x: Array) -> Array:
        """What a design must satisfy at no cost: the cheap constraints, and staying clear of failing designs."""
        if self.hazard is None:
            return self.cheap(x)
        nominal = self.space.embed(x, jnp.full(self.space.scenario_size, 0.5))
        return jnp.append(self.cheap(x), jnp.where(self.hazard.of_design, self.hazard.excess(nominal), -1))

    def best_tried(self, score: Objective) -> tuple[Array, Array]:
        """Of the designs that have been called and meet the cheap constraints, that of least `score`, and the score."""
        designs = self.space.decompose(self.data.z)[0]
        allowed = (
            self.data.ok & self.space.is_true(self.data.z) & (jax.vmap(self.cheap)(designs).max(1, initial=0) <= 0)
        )
        scores = jnp.where(allowed, jax.lax.map(score, designs, batch_size=64), jnp.inf)
        return designs[scores.argmin()], scores.min()

    def best_design(
        self, search: Search, loss: Objective, key: Array, seeds: Array, limits: Objective | None = None
    ) -> tuple[Array, Array]:
        """Minimize `loss` subject to the rules and any `limits <= 0`, on points that start with a design."""
        size = self.space.design_size
        discrete: dict[str, Any] = {"lattice": self.space.lattice} if self.space.lattice else {}

        def constraints(x: Array) -> Array:
            return jnp.concatenate([self.rules(x[:size]), limits(x) if limits else x[:0]])

        if limits is not None or self.problem.cheap_constraints:
            return search.minimize(loss, key, seeds.shape[1], seeds=seeds, constraints=constraints, **discrete)
        # Failures alone are priced rather than constrained, which keeps the user's solver in charge.
        priced = (
            loss
            if self.hazard is None
            else lambda x: loss(x) + FAILURE_PRICE * jnp.maximum(constraints(x)[0] + 1e-2, 0)
        )
        return search.minimize(priced, key, seeds.shape[1], seeds=seeds, **discrete)

    @property
    def objective_range(self) -> Array:
        """The spread of the objective's values, in the user's units."""
        if not self.cost:
            return self.known.warp.span[0]
        return jnp.ptp(jax.vmap(self.problem.cost)(jnp.asarray(sobol_table(32, self.space.design_size))))

    def values(self, levels: Array) -> Array:
        """Each output's level (first axis) in the user's units."""
        return jax.vmap(Output.value)(self.known, levels)

    def with_cost(self, x: Array, values: Array) -> Array:
        """The objective and then the constraints, given the simulator's share of them."""
        return jnp.append(self.problem.cost(x), values) if self.cost else values
