"""Nested search: `min_x max_w f_0(x, w)` subject to `max_w f_j(x, w) <= 0`, with x and w in unit cubes.

Each output keeps a small bundle of bad scenarios. SQP steps on the bundles, and before each step is judged an
inner multistart at the trial design exchanges the bundle's least useful members for the worst cases there.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust.search import _sqp
from jaxrobust.search._branches import if_needed
from jaxrobust.search._lattice import best_of
from jaxrobust.search._multistart import best_apart, spread
from jaxrobust.search._solvers import descend_together, nan_to_worst, over_outputs

Response = Callable[[Any, Array, Array], Array]  # (one output's parameters, x, w) -> scalar


DESIGNS = 48  # screened against the bundles
MOST_STARTS = 6
SCENARIOS = 24  # screened at each trial design
ASCENTS = 3


class Solution(NamedTuple):
    x: Array
    scenarios: Array  # (outputs, bundle, size of w)
    merit: Array


def bundle_size(design_size: int) -> int:
    """Room for the ties of a generic optimum, for recent cuts and for the newcomers."""
    return min(design_size, 12) + 8


def corners(shift: Array, n: int) -> Array:
    """`n` scenarios, a third of them corners of the cube."""
    points = spread(shift, n)
    return jnp.where((np.arange(n) % 3 == 0)[:, None], jnp.round(points), points)


def maxima(
    function: Callable[[Any, Array], Array], parameters: Any, candidates: Array, starts: int, steps: int
) -> tuple[Array, Array]:
    """Local maxima of each `function(parameters[i], .)` and their values, from the best far-apart `candidates[i]`."""

    def chosen(own: Any, points: Array) -> Array:
        return points[best_apart(points, nan_to_worst(-jax.vmap(function, (None, 0))(own, points)), starts, 0.04)]

    found = descend_together(lambda *job: -function(*job), parameters, jax.vmap(chosen)(parameters, candidates), steps)
    return found.x, -found.value


def with_shared(own: Array, shared: Array) -> Array:
    """Each output's `own` scenarios, followed by the `shared` ones."""
    return jnp.concatenate([own, jnp.broadcast_to(shared, (len(own), *shared.shape))], 1)


def minmax(
    response: Response,
    parameters: Any,
    key: Array,
    seeds: Array,
    scenarios: Array,
    passes: int | Array,
    *,
    cost: Callable[[Array], Array] | None = None,
    rules: Callable[[Array], Array] = lambda x: x[:0],
    starts: int | Array = 3,
    cover: Callable[[Array], Array] = lambda scenarios: scenarios,
    lattice: Any = None,
) -> Solution:
    """Solve the nested problem from `starts` designs, found around earlier optima `seeds` with bundles `scenarios`.

    `parameters` is a pytree with one entry per output along its first axis. Output 0 is the objective, unless a
    plain `cost(x)` is given, which makes every output a constraint. `rules(x) <= 0` are plain constraints.
    `cover` and `lattice` are those of the problem's space, for finite sets and discrete designs.
    """
    outputs, bundle, scenario_size = scenarios.shape
    shift = jax.random.uniform(key, (seeds.shape[1] + scenario_size,))
    design_shift, scenario_shift = shift[: seeds.shape[1]], shift[seeds.shape[1] :]
    objectives = 1 if cost else bundle

    def over_bundles(function: Callable[..., Any], x: Array, scenarios: Array) -> Any:
        return over_outputs(lambda own, ws: jax.vmap(function, (None, None, 0))(own, x, ws), parameters, scenarios)

    def ranked(x: Array, values: Array) -> Array:
        worst = values.max(1)
        worst = jnp.concatenate([cost(x)[None], worst]) if cost else worst
        return _sqp.merit(worst[0], jnp.concatenate([worst[1:], rules(x)]).max(initial=0))

    def rows(hold: Any, x: Array, context: tuple[Array, Array]) -> tuple[Array, Array]:
        x, free = jax.jvp(hold, (x,), (jnp.ones_like(x),))
        values, slopes = over_bundles(jax.value_and_grad(response, 1), x, context[0])
        parts = [(values.ravel(), slopes.reshape(-1, len(x))), (rules(x), jax.jacfwd(rules)(x))]
        if cost:
            parts.insert(0, (cost(x)[None], jax.grad(cost)(x)[None]))
        return jnp.concatenate([part[0] for part in parts]), jnp.concatenate([part[1] for part in parts]) * free[None]

    def refresh(x: Array, context: tuple[Array, Array], multipliers: Array, i: Array) -> tuple[Array, Array]:
        fresh = corners((scenario_shift + i * 0.618034 * np.sqrt(np.arange(1, scenario_size + 1))) % 1, SCENARIOS)

        found, _ = maxima(
            lambda own, w: response(own, x, w), parameters, with_shared(context[0], cover(fresh)), ASCENTS, 6
        )

        def insert(members: Array, use: Array, new: Array) -> tuple[Array, Array]:
            distance = jnp.abs(members - new[None]).max(1)
            slot = jnp.arange(bundle) == jnp.where(distance.min() < 1e-4, distance.argmin(), use.argmin())
            return jnp.where(slot[:, None], new[None], members), jnp.maximum(use, 0.05 * slot)

        active = multipliers[int(bool(cost)) :][: outputs * bundle].reshape(outputs, bundle)
        use = 0.5 * context[1] + active / (active.sum(1, keepdims=True) + 1e-6)
        return jax.lax.fori_loop(
            0, ASCENTS, lambda k, held: jax.vmap(insert)(held[0], held[1], found[:, k]), (context[0], use)
        )

    def screened() -> Array:
        designs, fixed = spread(design_shift, DESIGNS, seeds), with_shared(scenarios, cover(corners(scenario_shift, 8)))
        designs = designs if lattice is None else lattice.snap(designs)
        scores = jax.vmap(lambda x: ranked(x, over_bundles(response, x, fixed)))(designs)
        return designs[best_apart(designs, scores.at[0].set(-jnp.inf), MOST_STARTS)]

    origins = if_needed(starts > 1, screened, jnp.tile(seeds[0], (MOST_STARTS, 1)))

    def solve(start: Array, hold: Any) -> tuple[Array, Array, Array]:
        context = scenarios, jnp.zeros((outputs, bundle))
        end = _sqp.sqp(functools.partial(rows, hold), objectives, start, passes, context, refresh, 1e-6)
        violation = end.values[objectives:].max(initial=0)
        # An unfinished iterate a hair outside should not lose to a far worse one inside.
        score = _sqp.merit(end.values[:objectives].max() + 30 * violation, violation - 1e-4)
        return end.x, score, end.context[0]

    x, merit, worst = best_of(solve, origins, jnp.minimum(starts, MOST_STARTS), lattice, key, starts > 2, scenarios)
    return Solution(x, worst, merit)
