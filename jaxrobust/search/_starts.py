"""The frame of every multistart: screen candidates, snap them to valid designs, and polish the best of them together.

With discrete variables, the searches from the starts hold all of those. *Dives* follow. Each changes one discrete
variable of the best design, relaxes the ordered ones, and then tries both roundings of each of those in turn.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust._statement import Plane, spread
from jaxrobust.search._branches import select, take
from jaxrobust.search._candidates import best_apart, nan_to_worst

PAIR = 2  # So many searches run together when their number is not known in advance.
USUAL_CHANGES = 3  # A usual search dives after so many changes of one discrete variable.
THOROUGH_CHANGES = 24


class Lattice(Protocol):
    """The discrete coordinates of a design, as a problem's space describes them.

    Attributes:
        discrete: a mask of those coordinates.
        ordered: the indices of the ones that can be relaxed.
        options: a row for each option of each unordered choice, with NaN outside that choice's coordinates.
        plane: the designs that meet any linear equalities, or None.
    """

    discrete: np.ndarray
    ordered: np.ndarray
    options: np.ndarray
    plane: Plane | None

    def snap(self, x: Array, /) -> Array:
        """The nearest valid designs, along the last axis."""

    def stepped(self, x: Array, steps: int | Array, /) -> Array:
        """The design with every ordered variable that many levels above its nearest."""


class Polished(NamedTuple):
    """Where a local search ended, its merit there, and any pytree of `details` that the caller wants back."""

    x: Array
    merit: Array
    details: Any


Polish = Callable[[Array, Array], Polished]  # It takes starts `(searches, size)`, and a mask of held coordinates.


def plane_of(lattice: Lattice | None) -> Plane | None:
    """The linear equalities that a local search must keep to, if there are any."""
    return None if lattice is None else lattice.plane


def valid_candidates(key: Array, size: int, count: int, seeds: Array | None, lattice: Lattice | None) -> Array:
    """That many valid designs, of which the first half lie at and around any seeds."""
    designs = spread(jax.random.uniform(key, (size,)), count, seeds)
    return designs if lattice is None else lattice.snap(designs)


def best_starts(designs: Array, merits: Array, count: int) -> Array:
    """The first design, which is the first seed, and then the best of the others that lie apart."""
    return designs[best_apart(designs, merits.at[0].set(-jnp.inf), count)]


def best_polished(
    polish: Polish,
    starts: Array,
    count: int | Array,
    details: object,
    key: Array,
    lattice: Lattice | None,
    thorough: ArrayLike,
) -> Polished:
    """The best valid design that local searches reach. `polish` is traced once, whatever their number.

    Args:
        polish: runs several local searches together.
        starts: valid designs, of shape `(most, size)`.
        count: how many of them to use. It may be traced.
        details: a pytree with the shapes of one search's details.
        key: orders the dives.
        lattice: the discrete coordinates, if there are any.
        thorough: whether to make many dives rather than a few.
    """
    if lattice is not None and not lattice.discrete.any():
        lattice = None
    if lattice is None and isinstance(count, int):
        chosen = starts[:count]
        return _best(polish(chosen, jnp.zeros(chosen.shape, bool)))

    nothing = Polished(starts[0], jnp.array(jnp.inf, starts.dtype), details)
    rounds = (count + PAIR - 1) // PAIR

    def pair_of_starts(i: Array) -> Array:
        index = PAIR * i + jnp.arange(PAIR)
        return starts[jnp.where(index < count, index, 0)]

    if lattice is not None:
        return _with_dives(polish, pair_of_starts, rounds, nothing, key, lattice, thorough)

    def next_pair(i: Array, best: Polished) -> Polished:
        found = _best(polish(pair_of_starts(i), jnp.zeros((PAIR, starts.shape[1]), bool)))
        return select((i == 0) | (found.merit < best.merit), found, best)

    return jax.lax.fori_loop(0, rounds, next_pair, nothing)


def _best(found: Polished) -> Polished:
    return take(found, nan_to_worst(found.merit).argmin())


class _Dive(NamedTuple):
    """The best valid design so far, and the partly relaxed design `x` of the present dive with its held coordinates."""

    best: Polished
    x: Array
    held: Array


def _with_dives(
    polish: Polish,
    pair_of_starts: Callable[[Array], Array],
    rounds: int | Array,
    nothing: Polished,
    key: Array,
    lattice: Lattice,
    thorough: ArrayLike,
) -> Polished:
    """The searches from the starts and then the dives, all in one loop that polishes a pair of designs in each pass."""
    size = len(nothing.x)
    ordered_axes = np.eye(size, dtype=bool)[lattice.ordered]
    is_unordered = lattice.discrete & ~ordered_axes.any(0)
    possible_changes = len(lattice.options) + 2 * len(ordered_axes)
    order_of_changes = jax.random.permutation(key, possible_changes)

    # The first stage of a dive makes its change. Each later stage rounds one ordered variable.
    stages = 1 + len(ordered_axes)
    shuffled_axes = jnp.asarray(ordered_axes)[jax.random.permutation(key, len(ordered_axes))]
    axis_of_stage = jnp.vstack([jnp.zeros(size, bool), shuffled_axes])

    def changed(x: Array, dive: Array) -> tuple[Array, Array]:
        """The design with one change, both relaxed and not. The first dive changes nothing."""
        neighbours = [jnp.where(ordered_axes, lattice.stepped(x, step)[None], jnp.nan) for step in (-1, 1)]
        change = jnp.vstack([lattice.options, *neighbours])[order_of_changes[dive - 1]]
        is_changed = (dive > 0) & ~jnp.isnan(change)
        start = jnp.where(is_changed, change, x)
        return jnp.stack([start, start]), jnp.stack([is_unordered | is_changed, lattice.discrete])

    def rounded(state: _Dive, axis: Array) -> tuple[Array, Array]:
        """The design with one variable at its nearest level, and at the level on its other side."""
        other_side = jnp.sign(jnp.where(axis, state.x - lattice.stepped(state.x, 0), 0).sum()).astype(int)
        starts = [jnp.where(axis, lattice.stepped(state.x, steps), state.x) for steps in (0, other_side)]
        return jnp.stack(starts), jnp.stack([state.held | axis] * PAIR)

    def next_pair(i: Array, state: _Dive) -> _Dive:
        dive, stage = jnp.divmod(i - rounds, stages)
        in_dive = select(stage == 0, changed(state.best.x, dive), rounded(state, axis_of_stage[stage]))
        before_dives = (pair_of_starts(i), jnp.asarray(np.stack([lattice.discrete] * PAIR)))
        starts, held = select(i < rounds, before_dives, in_dive)
        found = polish(starts, held)
        if lattice.plane is not None:  # With so much held, the other variables may not reach it.
            found = found._replace(merit=jnp.where(jax.vmap(lattice.plane.holds)(found.x), found.merit, jnp.inf))

        is_valid = (held | ~lattice.discrete[None]).all(1)
        best_valid = _best(found._replace(merit=jnp.where(is_valid, found.merit, jnp.inf)))
        best = select((i == 0) | (best_valid.merit < state.best.merit), best_valid, state.best)
        followed = jnp.where(stage == 0, 0, nan_to_worst(found.merit).argmin())
        return _Dive(best, found.x[followed], held[followed])

    dives = 1 + jnp.minimum(possible_changes, jnp.where(thorough, THOROUGH_CHANGES, USUAL_CHANGES))
    first = _Dive(nothing, nothing.x, jnp.zeros(size, bool))
    return jax.lax.fori_loop(0, rounds + stages * dives, next_pair, first).best
