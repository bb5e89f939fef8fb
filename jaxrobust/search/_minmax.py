"""Nested search: `min_x max_w f_0(x, w)` subject to `max_w f_j(x, w) <= 0`, with x and w in unit cubes.

Each output keeps a small bundle of bad scenarios. SQP steps on the bundles, and before each step is judged an
inner multistart at the trial design exchanges the bundle's least useful members for the worst cases there.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust.search import _sqp
from jaxrobust.search._multistart import best_apart, spread
from jaxrobust.search._solvers import descend, nan_to_worst

Response = Callable[[Any, Array, Array], Array]  # (one output's parameters, x, w) -> scalar


class Effort(NamedTuple):
    """Sizes of the search."""

    designs: int = 64  # screened against the bundles
    starts: int = 3
    scenarios: int = 24  # screened at each trial design
    ascents: int = 3
    ascent_steps: int = 6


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


def maxima(function: Callable[[Array], Array], candidates: Array, starts: int, steps: int) -> tuple[Array, Array]:
    """Local maxima and their values, climbed from the best well-separated candidates."""
    chosen = best_apart(candidates, nan_to_worst(-jax.vmap(function)(candidates)), starts)
    found = jax.vmap(lambda w: descend(lambda w: -function(w), w, steps, reach=0.1))(candidates[chosen])
    return found.x, -found.value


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
    effort: Effort = Effort(),  # noqa: B008
) -> Solution:
    """Solve the nested problem, starting from earlier optima `seeds` and their bundles `scenarios`.

    `parameters` is a pytree with one entry per output along its first axis. Output 0 is the objective, unless a
    plain `cost(x)` is given, which makes every output a constraint. `rules(x) <= 0` are plain constraints.
    """
    outputs, bundle, scenario_size = scenarios.shape
    shift = jax.random.uniform(key, (seeds.shape[1] + scenario_size,))
    design_shift, scenario_shift = shift[: seeds.shape[1]], shift[seeds.shape[1] :]
    objectives = 1 if cost else bundle

    def over_bundles(function: Callable[..., Any], x: Array, scenarios: Array) -> Any:
        return jax.vmap(jax.vmap(function, (None, None, 0)), (0, None, 0))(parameters, x, scenarios)

    def ranked(x: Array, values: Array) -> Array:
        worst = values.max(1)
        worst = jnp.concatenate([cost(x)[None], worst]) if cost else worst
        return _sqp.merit(worst[0], jnp.concatenate([worst[1:], rules(x)]).max(initial=0))

    def rows(x: Array, context: tuple[Array, Array]) -> tuple[Array, Array]:
        values, slopes = over_bundles(jax.value_and_grad(response, 1), x, context[0])
        parts = [(values.ravel(), slopes.reshape(-1, len(x))), (rules(x), jax.jacfwd(rules)(x))]
        if cost:
            parts.insert(0, (cost(x)[None], jax.grad(cost)(x)[None]))
        return jnp.concatenate([part[0] for part in parts]), jnp.concatenate([part[1] for part in parts])

    def refresh(x: Array, context: tuple[Array, Array], multipliers: Array, i: Array) -> tuple[Array, Array]:
        fresh = corners(
            (scenario_shift + i * 0.618034 * np.sqrt(np.arange(1, scenario_size + 1))) % 1, effort.scenarios
        )

        def exchange(output: Any, members: Array, use: Array) -> tuple[Array, Array]:
            candidates = jnp.concatenate([members, fresh])
            found, _ = maxima(lambda w: response(output, x, w), candidates, effort.ascents, effort.ascent_steps)

            def insert(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                members, use = state
                distance = jnp.abs(members - found[k][None]).max(1)
                slot = jnp.where(distance.min() < 1e-4, distance.argmin(), use.argmin())
                return members.at[slot].set(found[k]), use.at[slot].max(0.05)

            return jax.lax.fori_loop(0, effort.ascents, insert, (members, use))

        active = multipliers[int(bool(cost)) :][: outputs * bundle].reshape(outputs, bundle)
        use = 0.5 * context[1] + active / (active.sum(1, keepdims=True) + 1e-6)
        return jax.vmap(exchange)(parameters, context[0], use)

    designs = spread(design_shift, effort.designs, seeds)
    fixed = jnp.concatenate([scenarios, jnp.tile(corners(scenario_shift, 8)[None], (outputs, 1, 1))], 1)
    scores = jax.vmap(lambda x: ranked(x, over_bundles(response, x, fixed)))(designs)
    starts = designs[best_apart(designs, scores.at[0].set(-jnp.inf), effort.starts)]

    def solve(start: Array) -> Solution:
        end = _sqp.sqp(rows, objectives, start, passes, (scenarios, jnp.zeros((outputs, bundle))), refresh, 1e-6)
        violation = end.values[objectives:].max(initial=0)
        # An unfinished iterate a hair outside should not lose to a far worse one inside.
        score = end.values[:objectives].max() + 30 * violation
        return Solution(end.x, end.context[0], _sqp.merit(score, violation - 1e-4))

    solutions = jax.vmap(solve)(starts)
    return jax.tree.map(lambda leaf: leaf[solutions.merit.argmin()], solutions)
