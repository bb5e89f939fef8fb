"""The search for worst scenarios: score many in one product, then climb from the highest few together."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrobust._statement import checks, corners, unrounded
from jaxrobust.search._bfgs import REACH, Objective, descend_together
from jaxrobust.search._branches import map_in_batches, over_outputs, take
from jaxrobust.search._candidates import best_apart, nan_to_worst

Cover = Callable[[Array], Array]

SEPARATION = 0.04  # Two ascents start at least this far apart.


class WorstScenarios(NamedTuple):
    """The outcome of `worst_scenarios`. For a scalar function, neither field has the axis of the outputs.

    Attributes:
        scenarios: where each output is highest, of shape `(outputs, size)`.
        values: its value there, of shape `(outputs,)`. It is minus infinity if the output was NaN everywhere.
    """

    scenarios: Array
    values: Array


def with_shared(own: Array, shared: Array) -> Array:
    """Each output's `own` scenarios `(outputs, count, size)`, followed by the `shared` ones `(count, size)`."""
    return jnp.concatenate([own, jnp.broadcast_to(shared, (len(own), *shared.shape))], 1)


def fresh_scenarios(shift: Array, count: int, cover: Cover | None) -> Array:
    """About that many scenarios, among which are corners of the cube and every member of any finite sets."""
    scenarios = corners(shift, count)
    return scenarios if cover is None else cover(scenarios)


def local_maxima(
    function: Objective, candidates: Array, heights: Array, starts: int, steps: ArrayLike
) -> WorstScenarios:
    """For each output, `starts` local maxima along a second axis, reached from its highest candidates.

    Args:
        function: maps a scenario for each output, `(outputs, size)`, to each output's value in its own scenario.
        candidates: scenarios of shape `(outputs, count, size)`.
        heights: the values in those, `(outputs, count)`.
        starts: how many climbs each output gets.
        steps: the most evaluations in a climb.
    """

    def highest_apart(points: Array, heights: Array) -> Array:
        return points[best_apart(points, nan_to_worst(-heights), starts, SEPARATION)]

    chosen = jax.vmap(highest_apart)(candidates, heights)

    # A peak is seldom further from its best candidate than half of their spacing.
    _, count, size = candidates.shape
    first_step = min(0.5 * count ** (-1 / size), REACH)
    end = descend_together(lambda scenarios: -function(scenarios), chosen, steps, first_step)
    return WorstScenarios(end.x, -end.value)


@unrounded
def worst_scenarios(
    function: Objective,
    key: Array,
    seeds: Array,
    *,
    candidates: int = 64,
    starts: int = 4,
    steps: ArrayLike = 12,
    batch_size: int | None = None,
    cover: Cover | None = None,
) -> WorstScenarios:
    """Search the unit cube for `max_w f_i(w)`, for each output `f_i` of a function.

    It scores the seeds and fresh candidates at once, a third of them corners of the cube. Then it climbs from the
    highest that lie apart, for all outputs together, by projected BFGS.

    Args:
        function: maps a scenario `(size,)` to a scalar, or to a vector of outputs. If each output has its own seeds,
            it maps a scenario for each, `(outputs, size)`, to each output's value in its own scenario. That spares
            a climb the work of the other outputs.
        key: a random key.
        seeds: scenarios that are scored too, such as the worst of an earlier search. Their shape is `(count, size)`,
            or `(outputs, count, size)` to give each output its own. The count may be zero.
        candidates: how many fresh scenarios are scored.
        starts: how many climbs each output gets.
        steps: the most evaluations in a climb, which may be traced.
        batch_size: how many scenarios are scored at a time, to bound the memory. By default all are.
        cover: the `cover` of a problem's space, with which every member of its finite sets is scored.

    Returns:
        The worst scenario of each output, and its value.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> worst = rb.search.worst_scenarios(lambda w: w[0] * (0.6 - w[0]), jax.random.key(0), jnp.zeros((0, 1)))
        >>> round(float(worst.scenarios[0]), 3), round(float(worst.values), 3)
        (0.3, 0.09)
    """
    seeds = jnp.asarray(seeds)
    if seeds.ndim not in (2, 3):
        raise ValueError(f"seeds must have the shape (count, size) or (outputs, count, size), got {seeds.shape}")
    checks.count("starts", starts, 1, 1024)
    checks.count("candidates", candidates, 1, 65536)

    fresh = fresh_scenarios(jax.random.uniform(key, seeds.shape[-1:]), candidates, cover)
    has_own_seeds = seeds.ndim == 3
    pool = with_shared(seeds, fresh).swapaxes(0, 1) if has_own_seeds else jnp.concatenate([seeds, fresh])
    heights = map_in_batches(function, pool, batch_size)

    if has_own_seeds:
        if heights.shape != pool.shape[:2]:
            raise ValueError(f"the function must return {len(seeds)} value(s), got shape {heights.shape[1:]}")
        maxima = local_maxima(function, pool.swapaxes(0, 1), heights.T, starts, steps)
    else:
        if heights.ndim > 2:
            raise ValueError(f"the function must return a scalar or a vector, got shape {heights.shape[1:]}")
        table = heights.reshape(len(pool), -1).T
        pools = jnp.broadcast_to(pool, (len(table), *pool.shape))
        maxima = local_maxima(each_in_its_own(function), pools, table, starts, steps)

    worst = jax.vmap(take)(maxima, maxima.values.argmax(1))
    return take(worst, 0) if heights.ndim == 1 else worst


def each_in_its_own(function: Callable[..., Array]) -> Callable[..., Array]:
    """From a function of points that returns all outputs, one that takes separate points for each output."""

    def own_values(*points: Array) -> Array:
        return jnp.diagonal(over_outputs(lambda *own: jnp.atleast_1d(function(*own)), *points))

    return own_values
