"""DIRECT (Jones, Perttunen and Stuckman 1993): global search by dividing the rectangles that could hold the minimum."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import checks, unrounded
from jaxrobust.search._bfgs import Objective
from jaxrobust.search._candidates import merit, nan_to_worst, ranks
from jaxrobust.search._starts import Lattice

EPSILON = 1e-4  # A rectangle must be able to bring this gain, as a share of the least value.
DEPTH = 12  # Each side is trisected at most so often, down to 2e-6 of the cube.
TOGETHER = 4  # So many rectangles of one iteration are divided in one pass.
NONE = -1  # This marks an empty place in the queue.


class Rectangles(NamedTuple):
    """The partition of the cube, in padded buffers.

    The sides of a rectangle differ by at most one cut, so the sum of its cuts names its *size class*.

    Attributes:
        centres, values: the centre of each rectangle, and the function's value there.
        cuts: how often each of its sides has been trisected.
        used: how many rectangles there are.
        queue: for each size class, the rectangle that is still to be divided in this iteration, or `NONE`.
    """

    centres: Array
    values: Array
    cuts: Array
    used: Array
    queue: Array


def _potentially_optimal(state: Rectangles) -> Array:
    """The queue of the next iteration: the lower right convex hull of value against size."""
    dimension = state.cuts.shape[1]
    classes = np.arange(len(state.queue))
    whole_rounds, extra_cuts = np.divmod(classes, dimension)
    radii = 0.5 * 3.0**-whole_rounds * np.sqrt(dimension - extra_cuts + extra_cuts / 9)

    # Only the best rectangle of each class can be on the hull.
    is_used = jnp.arange(len(state.values)) < state.used
    is_member = (state.cuts.sum(1)[None] == classes[:, None]) & is_used[None]
    table = jnp.where(is_member, state.values[None], jnp.inf)
    least = table.min(1)
    is_present = is_member.any(1)

    # It is on the hull if some Lipschitz constant makes it more promising than all smaller and all larger ones.
    slopes = (least[:, None] - least[None]) / (radii[:, None] - radii[None] + np.eye(len(radii)))
    is_smaller = is_present[None] & (classes[None] > classes[:, None])
    is_larger = is_present[None] & (classes[None] < classes[:, None])
    lowest_constant = jnp.where(is_smaller, slopes, 0).max(1, initial=0)
    highest_constant = jnp.where(is_larger, slopes, jnp.inf).min(1)
    is_on_hull = is_present & (highest_constant > 0) & (lowest_constant <= highest_constant)
    could_gain = least - highest_constant * radii <= least.min() - EPSILON * jnp.abs(least.min())
    return jnp.where(is_on_hull & could_gain, table.argmin(1), NONE).astype(jnp.int32)


class Children(NamedTuple):
    """The parts that dividing one rectangle could make, two for each side. Only those of its longest sides are real."""

    centres: Array
    values: Array
    cuts: Array
    is_real: Array


def _children(function: Objective, centre: Array, cuts: Array) -> Children:
    # Sample a third of the way along each longest side, in both directions.
    is_longest = cuts == cuts.min()
    steps = jnp.eye(len(cuts)) * 3.0 ** -(cuts.min() + 1.0)
    points = centre[None] + jnp.concatenate([steps, -steps])
    values = _finite(jax.vmap(function)(points))

    # Cut the sides in the order of their best samples, so that those get the largest parts.
    order = ranks(jnp.where(is_longest, values.reshape(2, -1).min(0), jnp.inf))
    their_cuts = cuts[None] + (is_longest[None] & (order[None] <= order[:, None]))
    return Children(points, values, jnp.tile(their_cuts, (2, 1)), jnp.tile(is_longest, 2))


def _divided(function: Objective, state: Rectangles) -> Rectangles:
    """The partition with the largest few rectangles of the queue divided, as if one after another."""
    capacity, dimension = state.cuts.shape
    is_queued = state.queue != NONE
    place_in_queue = jnp.cumsum(is_queued) - 1
    is_taken = is_queued[None] & (place_in_queue[None] == np.arange(TOGETHER)[:, None])
    parents = jnp.where(is_taken, state.queue[None], NONE).max(1)

    children = jax.vmap(functools.partial(_children, function))(state.centres[parents], state.cuts[parents])
    is_real = children.is_real & (parents != NONE)[:, None]
    rows = jnp.where(is_real, state.used + jnp.cumsum(is_real).reshape(is_real.shape) - 1, capacity)
    all_cuts = state.cuts.at[parents].add(is_real[:, :dimension].astype(jnp.int32))
    return Rectangles(
        centres=state.centres.at[rows].set(children.centres, mode="drop"),
        values=state.values.at[rows].set(children.values, mode="drop"),
        cuts=all_cuts.at[rows].set(children.cuts, mode="drop"),
        used=state.used + is_real.sum(dtype=jnp.int32),
        queue=jnp.where(is_taken.any(0), NONE, state.queue),
    )


def _finite(values: Array) -> Array:
    return jnp.minimum(nan_to_worst(values), 1e30)


@dataclass(frozen=True)
class DIRECT:
    """A deterministic global search that needs no gradient. Of rectangles that tie, it divides one.

    It serves as a method's `search`, in place of `Multistart`.

    Args:
        evaluations: how often the function is evaluated, for each variable.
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
        lattice: Lattice | None = None,
    ) -> tuple[Array, Array]:
        """Search the unit cube for the minimum of a function.

        Args:
            function, dimension, lattice: as in `Multistart.minimize`.
            key, seeds: not used.
            constraints: maps a point to a vector that must be at most zero. Points are then ranked by `merit`.

        Returns:
            The best point `(dimension,)` and its value. A value of 1e12 or more says that no feasible point was found.
        """
        capacity = self.evaluations * dimension

        def valid(x: Array) -> Array:
            return x if lattice is None else lattice.snap(x)

        def score(x: Array) -> Array:
            x = valid(x)
            if constraints is None:
                return function(x)
            return merit(function(x), constraints(x).max(initial=0))

        def has_queue(state: Rectangles) -> Array:
            return (state.queue != NONE).any()

        def divide_next(state: Rectangles) -> Rectangles:
            state = _divided(score, state)
            queue = jax.lax.cond(has_queue(state), lambda state: state.queue, _potentially_optimal, state)
            return state._replace(queue=queue)

        centres = jnp.full((capacity, dimension), 0.5, float)
        whole_cube = Rectangles(
            centres=centres,
            values=jnp.full(capacity, jnp.inf, float).at[0].set(_finite(score(centres[0]))),
            cuts=jnp.zeros((capacity, dimension), jnp.int32),
            used=jnp.int32(1),
            queue=jnp.full(DEPTH * dimension, NONE, jnp.int32).at[0].set(0),
        )
        end = jax.lax.while_loop(lambda state: (state.used < capacity) & has_queue(state), divide_next, whole_cube)
        return valid(end.centres[end.values.argmin()]), end.values.min()
