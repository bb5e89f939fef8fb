"""DIRECT (Jones, Perttunen and Stuckman 1993): global search by dividing the rectangles that could hold the minimum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import checks, unrounded
from jaxrobust.search import _sqp
from jaxrobust.search._bfgs import Objective
from jaxrobust.search._candidates import nan_to_worst
from jaxrobust.search._cma import ranks

EPSILON = 1e-4  # the gain, as a share of the least value, that a rectangle must be able to bring
DEPTH = 12  # trisections of each side, down to 2e-6 of the cube


class Rectangles(NamedTuple):
    centres: Array
    cuts: Array  # how often each side has been trisected
    values: Array
    count: Array  # type: ignore[assignment]
    queue: Array  # for each size, the rectangle that is still to be divided in this iteration, or -1


def _potentially_optimal(state: Rectangles) -> Array:
    """The lower right convex hull of value against size. Sides differ by at most one cut, so their sum is the size."""
    dimension, sizes = state.cuts.shape[1], np.arange(len(state.queue))
    whole, extra = np.divmod(sizes, dimension)
    radii = 0.5 * 3.0**-whole * np.sqrt(dimension - extra + extra / 9)
    held = (state.cuts.sum(1)[None] == sizes[:, None]) & (jnp.arange(len(state.values)) < state.count)[None]
    table = jnp.where(held, state.values[None], jnp.inf)
    least, present = table.min(1), held.any(1)
    slopes = (least[:, None] - least[None]) / (radii[:, None] - radii[None] + np.eye(len(radii)))
    lowest = jnp.where(present[None] & (sizes[None] > sizes[:, None]), slopes, 0).max(1, initial=0)
    highest = jnp.where(present[None] & (sizes[None] < sizes[:, None]), slopes, jnp.inf).min(1)
    gains = least - highest * radii <= least.min() - EPSILON * jnp.abs(least.min())
    return jnp.where(present & (highest > 0) & (lowest <= highest) & gains, table.argmin(1), -1).astype(jnp.int32)


def _divided(function: Objective, state: Rectangles) -> Rectangles:
    """Sample a third of the way along each longest side, and cut so that the best samples get the largest parts."""
    size = (state.queue >= 0).argmax()
    row, dimension = state.queue[size], state.cuts.shape[1]
    cuts = state.cuts[row]
    longest, steps = cuts == cuts.min(), jnp.eye(dimension) * 3.0 ** -(cuts.min() + 1.0)
    points = state.centres[row][None] + jnp.concatenate([steps, -steps])
    values = _finite(jax.vmap(function)(points))
    order = ranks(jnp.where(longest, values.reshape(2, -1).min(0), jnp.inf))
    children = cuts[None] + (longest[None] & (order[None] <= order[:, None]))
    wanted = jnp.tile(longest, 2)
    rows = jnp.where(wanted, state.count + jnp.cumsum(wanted) - 1, len(state.values))
    return Rectangles(
        state.centres.at[rows].set(points, mode="drop"),
        state.cuts.at[row].add(longest.astype(jnp.int32)).at[rows].set(jnp.tile(children, (2, 1)), mode="drop"),
        state.values.at[rows].set(values, mode="drop"),
        state.count + wanted.sum(dtype=jnp.int32),
        state.queue.at[size].set(-1),
    )


def _finite(values: Array) -> Array:
    return jnp.minimum(nan_to_worst(values), 1e30)


@dataclass(frozen=True)
class DIRECT:
    """A deterministic global search that needs no gradient, with `evaluations` for each variable.

    It serves as a method's `search`, in place of `Multistart`. Of rectangles that tie, it divides one.
    """

    evaluations: int = 150

    def __post_init__(self) -> None:
        checks.count("evaluations", self.evaluations, 3, 100_000)

    @unrounded
    def minimize(
        self,
        function: Objective,
        key: Array,
        dimension: int,
        *,
        seeds: Array | None = None,
        constraints: Callable[[Array], Array] | None = None,
        lattice: Any = None,
    ) -> tuple[Array, Array]:
        """As `Multistart.minimize`, with no use for the `key` and the `seeds`."""
        valid, most = lattice.snap if lattice else lambda x: x, self.evaluations * dimension

        def merit(x: Array) -> Array:
            x = valid(x)
            return function(x) if constraints is None else _sqp.merit(function(x), constraints(x).max(initial=0))

        def step(state: Rectangles) -> Rectangles:
            state = _divided(merit, state)
            return state._replace(
                queue=jax.lax.cond((state.queue >= 0).any(), lambda s: s.queue, _potentially_optimal, state)
            )

        centres = jnp.full((most, dimension), 0.5, float)
        values = jnp.full(most, jnp.inf, float).at[0].set(_finite(merit(centres[0])))
        queue = jnp.full(DEPTH * dimension, -1, jnp.int32).at[0].set(0)
        start = Rectangles(centres, jnp.zeros((most, dimension), jnp.int32), values, jnp.int32(1), queue)
        end = jax.lax.while_loop(lambda state: (state.count < most) & (state.queue >= 0).any(), step, start)
        return valid(end.centres[end.values.argmin()]), end.values.min()
