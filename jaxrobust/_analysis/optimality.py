"""The programs of `rb.optimum`: a search, Newton's method on the optimality conditions, and their derivatives."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._programs import LoweredPlan
from jaxrobust._statement import Status, Task, rarest, sobol_table
from jaxrobust.search import (
    Conditions,
    Peak,
    accuracy,
    bundle_size,
    constrained_minimum,
    corners,
    nested_minimum,
    peak,
    polish,
)

SAMPLES = 2048  # on which risk measures are taken
RANGE_POINTS = 256  # over which the typical size of each term is taken
PASSES = 100
CANDIDATES = 256
STARTS = 8
NESTED_STARTS = 6

Found = TypeVar("Found")


class Inputs(NamedTuple):
    """What the optimum is a function of: the simulator's parameters as a vector, and the uncertainty's stretch."""

    parameters: Array
    scale: Array


class Sample(NamedTuple):
    """Unit scenarios, and weights that sum to one."""

    scenarios: Array
    weights: Array


class Context(NamedTuple):
    """What is held fixed under differentiation.

    Attributes:
        units: the typical size of each term, and then of each entry of the closed-form limits.
        scenarios: over sets, a bundle of local maxima for each term, and otherwise one sample for all.
    """

    units: Array
    scenarios: Peak | Sample


class Solution(NamedTuple):
    """A solution `z` of the optimality conditions, with its context, the rows that count, and the status."""

    z: Array
    context: Context
    counted: Array
    status: Array


@dataclass(frozen=True)
class _Rows:
    """A task as the rows of `Conditions`: those of each term, and then the closed-form limits, each in its unit.

    Over sets a term has a row for each of its local maxima. Otherwise its one row is its risk measure.

    A linear equality has a row for each side. A search needs the band between them, which is closed if `is_exact`.
    """

    plan: LoweredPlan
    is_exact: bool = True

    @property
    def task(self) -> Task:
        return self.plan.task

    @property
    def conditions(self) -> Conditions:
        size = self.task.space.design_size
        objective_rows = bundle_size(size) if self.task.kind == "worst-case" else 1
        return Conditions(self, size, objective_rows)

    def __call__(self, x: Array, inputs: Inputs, context: Context) -> Array:
        if isinstance(context.scenarios, Sample):
            scenarios, weights = context.scenarios
            values = jax.vmap(self.values, (None, 0, None), 1)(x, scenarios, inputs)
            rows = self.task.measure(values, weights) / context.units[: len(values)]
        else:

            def height(term: Array, top: Peak) -> Array:
                response = functools.partial(self.response, inputs, context.units, term, x)
                return response(top.followed(response, self.task.space.balls))

            rows = self.over_bundles(height, context.scenarios)
        return jnp.concatenate([rows.ravel(), self.cheap(x, context.units)])

    def values(self, x: Array, w: Array, inputs: Inputs) -> Array:
        """Return every term for a unit design in a unit scenario."""
        space = self.task.space
        assert self.plan.simulator is not None
        outputs = self.plan.simulator(space.point(x, w, inputs.scale), inputs.parameters)
        return self.task.values(space.design(x, clip=False), outputs)

    def response(self, inputs: Inputs, units: Array, term: Array, x: Array, w: Array) -> Array:
        """Return one term in its unit."""
        return self.values(x, w, inputs)[term] / units[term]

    def cheap(self, x: Array, units: Array) -> Array:
        """Return the closed-form limits in their units."""
        task = self.task
        if task.equalities is None or not self.is_exact:
            return task.cheap_excess(x) / units[len(task.terms) :]
        design = task.space.design(x, clip=False)
        excesses = [term.of_design(design) for term in task.cheap_limits]
        sides = task.equalities.terms
        for one, other in zip(sides[::2], sides[1::2], strict=True):
            residual = (excesses[one] - excesses[other]) / 2
            excesses[one], excesses[other] = residual, -residual
        return jnp.concatenate(excesses) / units[len(task.terms) :]

    def over_bundles(self, function: Callable[[Array, Any], Found], bundles: Peak | Array) -> Found:
        """Apply a function of a term's index and of one member of its bundle to all of them."""
        return jax.vmap(jax.vmap(function, (None, 0)))(jnp.arange(len(self.task.terms)), bundles)

    def units(self, inputs: Inputs) -> Array:
        """Return the interquartile range of each value over designs and scenarios, or one if it has none."""
        space = self.task.space
        cube = jnp.asarray(sobol_table(RANGE_POINTS, space.design_size + space.scenario_size))
        designs = cube[:, : space.design_size]
        scenarios = space.sample(jax.scipy.special.ndtri(cube[:, space.design_size :]))
        terms = jax.vmap(self.values, (0, 0, None))(designs, scenarios, inputs)
        values = jnp.hstack([terms, jax.vmap(self.task.cheap_excess)(designs)])
        low, high = jnp.nanquantile(values, jnp.array([0.25, 0.75]), axis=0)
        return jnp.where(high > low, high - low, 1)


def _search_sets(rows: _Rows, inputs: Inputs, units: Array, start: Array, is_local: bool) -> tuple[Array, Context]:
    """Return a nearly optimal design, with the worst scenarios of each term there."""
    terms = len(rows.task.terms)
    size = rows.task.space.scenario_size
    bundle = corners(jnp.zeros(size), bundle_size(len(start)))

    def responses(designs: Array, scenarios: Array) -> Array:
        return jax.vmap(functools.partial(rows.response, inputs, units))(jnp.arange(terms), designs, scenarios)

    solution = nested_minimum(
        responses,
        jax.random.key(0),
        start[None],
        jnp.tile(bundle[None], (terms, 1, 1)),
        PASSES,
        constraints=lambda x: rows.cheap(x, units),
        starts=1 if is_local else NESTED_STARTS,
    )
    # Only the places of these peaks are known. The rest is filled in before Newton's first step.
    zeros = jnp.zeros_like(solution.scenarios)
    peaks = Peak(solution.scenarios, zeros, zeros, jnp.zeros((*zeros.shape, size)))
    return solution.x, Context(units, peaks)


def _search_sample(rows: _Rows, inputs: Inputs, units: Array, start: Array, is_local: bool) -> tuple[Array, Context]:
    """Return a nearly optimal design on one fixed sample, and that sample."""
    space = rows.task.space
    key = jax.random.key(0)
    scores, weights = space.draw(key, SAMPLES, rarest([term.measure for term in rows.task.terms]))
    context = Context(units, Sample(space.sample(scores), weights))

    def function(x: Array) -> Array:
        return rows(x, inputs, context)

    if is_local:
        found = polish(function, start, passes=PASSES)
    else:
        found = constrained_minimum(function, key, start[None], candidates=CANDIDATES, starts=STARTS, passes=PASSES)
    return found.x, context


def solved(plan: LoweredPlan, inputs: Inputs, start: Array | None) -> Solution:
    """Solve the optimality conditions. The search is local from a design `start`, and global without one."""
    rows = _Rows(plan)
    space = plan.task.space
    units = rows.units(inputs)
    first = jnp.full(space.design_size, 0.5, float) if start is None else space.unit_design(start)
    search = _search_sets if plan.task.kind == "worst-case" else _search_sample
    x, context = search(_Rows(plan, is_exact=False), inputs, units, first, start is not None)

    def refresh(x: Array, context: Context) -> Context:
        if isinstance(context.scenarios, Sample):
            return context

        def climb(term: Array, w: Array) -> Peak:
            return peak(functools.partial(rows.response, inputs, units, term, x), w, space.balls)

        return Context(units, rows.over_bundles(climb, context.scenarios.w))

    conditions = rows.conditions
    z, context, counted, residual = conditions.solve(x, inputs, context, refresh)
    x, _, _ = conditions.split(z)
    values = rows(x, inputs, context)
    is_infeasible = values[conditions.objectives :].max(initial=0) > accuracy(x)
    status = jnp.where(is_infeasible, Status.INFEASIBLE, Status.LIMIT)
    status = jnp.where(residual < 10 * accuracy(x), Status.CONVERGED, status)
    status = jnp.where(jnp.isnan(values).any(), Status.FAILED, status)
    return Solution(z, context, counted, status.astype(jnp.int32))


def differentiable(plan: LoweredPlan, inputs: Inputs, solution: Solution) -> tuple[Array, Array]:
    """Return the design and the objective's measure of a solution, as functions of the `inputs`."""
    rows = _Rows(plan)
    space = plan.task.space
    context = solution.context
    conditions = rows.conditions
    z = conditions.differentiable(solution.z, inputs, context, solution.counted)
    x, _, _ = conditions.split(z)

    # By the envelope theorem the Lagrangian, which is stationary in z, has the derivatives of the optimal value.
    lagrangian = conditions.lagrangian(z, inputs, context)
    objective = rows(x, inputs, context)[: conditions.objectives].max()
    value = jnp.where(solution.status == Status.CONVERGED, lagrangian, objective)

    # The design keeps within its bounds, and has the derivatives of the unclipped one.
    unclipped = space.design(x, clip=False)
    design = unclipped + jax.lax.stop_gradient(space.design(x) - unclipped)
    return design, value * context.units[0]
