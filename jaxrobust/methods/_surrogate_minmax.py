"""Worst cases and robust optima of the confidence bounds `mean + beta * std` of the models."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust.methods._base import Estimate, State
from jaxrobust.methods._belief import Belief, Output, per_output
from jaxrobust.methods._protocol import Status
from jaxrobust.search._minmax import Solution, bundle_size, corners, maxima, minmax, with_shared

FOLLOW, LOOK_AROUND, CONVERGE = range(3)


def effort(state: State, thorough: Array, final: Array | bool = False) -> Array:
    """How hard to search for an optimum that mostly moves little from one step to the next."""
    first = jnp.isnan(state.estimate.values[0])
    return jnp.where(state.last | final, CONVERGE, jnp.where(thorough | first, LOOK_AROUND, FOLLOW))


def first_bundles(problem: Any, key: Array) -> Array:
    """The scenarios with which the search for each output's worst cases starts."""
    space = problem.space
    scenarios = corners(jax.random.uniform(key, (space.scenario_size,)), bundle_size(space.design_size))
    return jnp.stack([scenarios] * problem.outputs)


def robust_optimum(belief: Belief, betas: Array, key: Array, seeds: Array, bundles: Array, effort: Array) -> Solution:
    """The design whose worst bound on the objective is least, among those whose worst bounds are feasible.

    The `effort` is FOLLOW, LOOK_AROUND or CONVERGE. The first two go on from where the last step left off.
    """

    def bound(parameters: tuple[Output, Array, Array], x: Array, w: Array) -> Array:
        output, beta, margin = parameters
        return _bound((output, beta), belief.space.embed(x, w)) + margin

    # A margin on the constraints absorbs the search's own last digits.
    parameters = belief.planned, betas, per_output(belief.problem, 0, 1e-5 if betas.dtype == "float64" else 1e-3)
    passes, starts = jnp.array([4, 8, 40])[effort], jnp.array([1, 2, 5])[effort]
    return minmax(bound, parameters, key, seeds, bundles, passes, cost=belief.cost, rules=belief.rules, starts=starts)


def _bound(parameters: tuple[Output, Array], z: Array) -> Array:
    mean, std = parameters[0].moments(z)
    return mean + parameters[1] * std


def highest(
    belief: Belief, score: Callable[[Any, Array], Array], parameters: Any, key: Array, x: Array, known: Array
) -> tuple[Array, Array]:
    """For each i, the scenario at design `x` where `score(parameters[i], z)` is highest, and that score.

    The scenarios `known[i]` seed the search.
    """
    size = belief.space.scenario_size
    candidates = with_shared(known, corners(jax.random.uniform(key, (size,)), min(64 * size, 128)))
    found, scores = maxima(lambda own, w: score(own, belief.space.embed(x, w)), parameters, candidates, 4, 12)
    return found[jnp.arange(len(found)), scores.argmax(1)], scores.max(1)


def worst_bounds(
    belief: Belief, outputs: Output, betas: Array, key: Array, x: Array, bundles: Array
) -> tuple[Array, Array]:
    """For each row of `betas` and each output: the worst scenario at `x`, and the bound's level there."""
    return jax.lax.map(lambda row: highest(belief, _bound, (outputs, row), key, x, bundles), betas)


def assess(belief: Belief, key: Array, x: Array, bundles: Array, spread: Array) -> tuple[Estimate, Array]:
    """The estimate for design `x`, with an interval of `spread` deviations, and the three levels of each output."""
    scenarios, levels = worst_bounds(belief, belief.known, jnp.outer(jnp.arange(-1, 2), spread), key, x, bundles)
    levels = jax.lax.cummax(levels)
    low, values, high = (belief.with_cost(x, belief.values(level)) for level in levels)
    limits = jnp.concatenate([levels[1, belief.problem.first_constraint :], belief.cheap(x)])
    interval, status = jnp.stack([low[0], high[0]]), jnp.int32(Status.RUNNING)
    return Estimate(x, scenarios[1, 0], values, interval, limits.max(initial=0) <= 0, status), levels
