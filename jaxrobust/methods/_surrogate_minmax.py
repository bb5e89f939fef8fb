"""Worst cases and robust optima of the confidence bounds `mean + beta * std` of the models."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust.methods._base import Estimate
from jaxrobust.methods._belief import Belief, Output, per_output
from jaxrobust.methods._protocol import Status
from jaxrobust.search._minmax import Effort, Solution, bundle_size, corners, maxima, minmax


def first_bundles(problem: Any, key: Array) -> Array:
    """The scenarios with which the search for each output's worst cases starts."""
    space = problem.space
    scenarios = corners(jax.random.uniform(key, (space.scenario_size,)), bundle_size(space.design_size))
    return jnp.stack([scenarios] * problem.outputs)


def robust_optimum(belief: Belief, betas: Array, key: Array, seeds: Array, bundles: Array, passes: Any) -> Solution:
    """The design whose worst bound on the objective is least, among those whose worst bounds are feasible."""

    def bound(parameters: tuple[Output, Array, Array], x: Array, w: Array) -> Array:
        output, beta, margin = parameters
        mean, std = output.moments(belief.space.embed(x, w))
        return mean + beta * std + margin

    # A margin on the constraints absorbs the search's own last digits.
    parameters = belief.planned, betas, per_output(belief.problem, 0, 1e-5 if betas.dtype == "float64" else 1e-3)
    return minmax(bound, parameters, key, seeds, bundles, passes, cost=belief.cost, rules=belief.rules, effort=Effort())


def highest(belief: Belief, score: Callable[[Array], Array], key: Array, x: Array, known: Array) -> tuple[Array, Array]:
    """The scenario at design `x` where `score(z)` is highest, and that score. `known` scenarios seed the search."""
    size = belief.space.scenario_size
    candidates = jnp.concatenate([known, corners(jax.random.uniform(key, (size,)), min(64 * size, 256))])
    found, scores = maxima(lambda w: score(belief.space.embed(x, w)), candidates, 4, 12)
    return found[scores.argmax()], scores.max()


def worst_bounds(
    belief: Belief, outputs: Output, betas: Array, key: Array, x: Array, bundles: Array
) -> tuple[Array, Array]:
    """For each row of `betas` and each output: the worst scenario at `x`, and the bound's level there."""

    def one(output: Output, beta: Array, bundle: Array) -> tuple[Array, Array]:
        def bound(z: Array) -> Array:
            mean, std = output.moments(z)
            return mean + beta * std

        return highest(belief, bound, key, x, bundle)

    return jax.vmap(jax.vmap(one), (None, 0, None))(outputs, betas, bundles)


def assess(belief: Belief, key: Array, x: Array, bundles: Array, spread: Array) -> tuple[Estimate, Array]:
    """The estimate for design `x`, with an interval of `spread` deviations, and the three levels of each output."""
    scenarios, levels = worst_bounds(belief, belief.known, jnp.outer(jnp.arange(-1, 2), spread), key, x, bundles)
    levels = jax.lax.cummax(levels)
    low, values, high = (belief.with_cost(x, belief.values(level)) for level in levels)
    limits = jnp.concatenate([levels[1, belief.problem.first_constraint :], belief.cheap(x)])
    interval, status = jnp.stack([low[0], high[0]]), jnp.int32(Status.RUNNING)
    return Estimate(x, scenarios[1, 0], values, interval, limits.max(initial=0) <= 0, status), levels
