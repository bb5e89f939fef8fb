"""Local searches over designs with discrete variables: change one, relax the rest, and round those one at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust.search._branches import select

MUTATIONS = 3, 24  # tried by a usual search, and by a thorough one

Local = Callable[[Array, Callable[[Array], Array]], tuple[Array, Array, Any]]  # (start, hold) -> (x, merit, extra)


def best_of(solve: Local, origins: Array, count: Any, lattice: Any, key: Array, thorough: Any, extra: Any = ()) -> Any:
    """The best valid `(x, merit, extra)` that local searches reach from the first `count` origins.

    A search sees its functions through `hold`, which fixes some coordinates. With a `lattice`, those from the origins
    hold every discrete variable. Each *dive* then starts from the best design with one variable changed, relaxes the
    ordered ones, and tries both roundings of each in turn. All share one loop, so that `solve` is compiled once.
    """
    blank = origins[0], jnp.array(jnp.inf, origins.dtype), extra
    if lattice is None:

        def plain(i: Array, best: Any) -> Any:
            found = solve(origins[i], lambda x: x)
            return select(found[1] < best[1], found, best)

        return jax.lax.fori_loop(0, count, plain, blank)

    size, ordered = origins.shape[1], np.eye(origins.shape[1], dtype=bool)[lattice.ordered]
    choices, depth = lattice.discrete & ~ordered.any(0), 1 + 2 * len(ordered)
    changes = len(lattice.options) + 2 * len(ordered)
    mutations, order = jax.random.permutation(key, changes), jax.random.permutation(key, len(ordered))
    axes = jnp.vstack([jnp.zeros(size, bool), jnp.asarray(ordered)[order]])

    def mutated(x: Array, which: Array) -> tuple[Array, Array]:
        moved = [jnp.where(ordered, lattice.stepped(x, step)[None], jnp.nan) for step in (-1, 1)]
        row = jnp.where(which < 0, jnp.nan, jnp.vstack([lattice.options, *moved])[mutations[which]])
        return jnp.where(jnp.isnan(row), x, row), choices | ~jnp.isnan(row)

    def search(i: Array, state: Any) -> Any:
        best, base, branch, held = state
        dive, stage = jnp.divmod(i - count, depth)
        stage, axis = jnp.where(dive < 0, 0, stage), axes[(stage + 1) // 2]
        away = jnp.sign(jnp.where(axis, base - lattice.snap(base), 0).sum()).astype(int)
        rounded = jnp.where(axis, lattice.stepped(base, jnp.where(stage % 2, 0, away)), base), held | axis
        start, held = select(stage == 0, mutated(best[0], dive - 1), rounded)
        start, held = select(dive < 0, (lattice.snap(origins[i]), lattice.discrete), (start, held))
        x, merit, rest = solve(start, lambda x: jnp.where(held, start, x))
        found = jnp.where(held, start, x), merit, rest
        best = select((held | ~lattice.discrete).all() & ((merit < best[1]) | (i == 0)), found, best)
        branch = select((stage % 2 == 1) | (stage == 0) | (merit < branch[1]), found[:2], branch)
        return best, jnp.where(stage % 2, base, branch[0]), branch, held

    dives = 1 + jnp.minimum(changes, jnp.where(thorough, MUTATIONS[1], MUTATIONS[0]))
    return jax.lax.fori_loop(0, count + depth * dives, search, (blank, blank[0], blank[:2], jnp.zeros(size, bool)))[0]
