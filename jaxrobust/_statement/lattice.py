"""The valid designs, as a search needs them: discrete variables at their levels, and linear equalities met."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement.blocks import Blocks
from jaxrobust._statement.coordinates import Ordered, Unordered
from jaxrobust._statement.equalities import Equalities
from jaxrobust._statement.precision import unrounded
from jaxrobust._statement.skeleton import array

MOST_CORRECTIONS = 40  # of one projection
MOST_EXCHANGES = 8
MOVES = 128  # An exchange picks two among about this many steps of single variables,
FARTHEST = 6  # each by at most so many levels.


class Lattice:
    """The valid unit designs. Further coordinates may follow those of a design, and are left as they are.

    Attributes:
        discrete: A mask of the discrete coordinates, shape `(size,)`.
        ordered: The indices of the ones that can be relaxed.
        options: A row for each option of each choice, with NaN outside that choice, shape `(options, size)`.
        plane: The designs that meet the linear equalities, or None if there are none.
    """

    def __init__(self, blocks: Blocks, equalities: Equalities | None = None) -> None:
        self._blocks = blocks
        self.discrete = blocks.mask(lambda block: isinstance(block, Ordered | Unordered))
        self.ordered = np.flatnonzero(blocks.mask(lambda block: isinstance(block, Ordered)))
        self.options = np.zeros((0, blocks.size))
        for block, start in blocks.spans():
            if isinstance(block, Unordered):
                rows = np.full((block.size, blocks.size), np.nan)
                rows[:, start : start + block.size] = np.eye(block.size)
                self.options = np.vstack([self.options, rows])
        self.plane = None if equalities is None else Plane(blocks, equalities)

    def snap(self, x: Array) -> Array:
        """Return valid designs that are near unit designs of shape `(..., size)`. A valid one stays as it is."""
        if self.plane is None:
            return self._blocks.snap(x)
        return jnp.vectorize(self.plane.snap, signature="(n)->(n)")(x)

    def stepped(self, x: Array, steps: int | Array) -> Array:
        """Return one unit design with every ordered variable `steps` levels above its nearest."""
        return _stepped(self._blocks, x, steps)


def _stepped(blocks: Blocks, x: Array, steps: int | Array) -> Array:
    for block, start in blocks.spans():
        if isinstance(block, Ordered):
            x = x.at[start].set(block.snap(x[start, None], steps)[0])
    return x


class Plane:
    """The designs that meet linear equalities. Each method takes one unit design, which further coordinates may follow.

    The equalities are linear in the user's units, so the work is done there, whatever the scale of a coordinate.
    """

    def __init__(self, blocks: Blocks, equalities: Equalities) -> None:
        self._blocks = blocks
        self._equalities = equalities
        self._involved = np.array(equalities.involved)
        self._owners = blocks.owners("size")
        self._is_ordered = self._involved & blocks.mask(lambda block: isinstance(block, Ordered), "columns")

    def holds(self, x: Array) -> Array:
        """Return whether the equalities hold to rounding, with the discrete variables relaxed."""
        return self._is_met(self._design(x))

    def normals(self, x: Array, held: Array) -> Array:
        """Return each equality's unit normal among the coordinates that are not `held`, shape `(rows, len(x))`."""
        slopes = jnp.where(held[None], 0, jax.jacfwd(lambda x: self._residuals(self._design(x)))(x))
        return slopes / (jnp.linalg.norm(slopes, axis=1, keepdims=True) + jnp.finfo(x.dtype).tiny)

    @unrounded
    def restored(self, x: Array, held: Array) -> Array:
        """Return a design near `x` that meets the equalities, if the coordinates that are not `held` can see to it."""
        is_held = jnp.zeros(self._blocks.columns, bool).at[self._owners].set(held[: self._blocks.size])
        design = self._projected(self._design(x), ~is_held)
        return jnp.where(held, x, self._with_design(x, design))

    @unrounded
    def snap(self, x: Array) -> Array:
        """Return a valid design near `x`, or the witness in the rare case that the rounding finds none."""
        size = self._blocks.size
        x = x.at[:size].set(self._blocks.snap(x[:size]))
        start = self._blocks.values(x[:size])
        design = self._rounded_in_turn(start) if self._is_ordered.any() else start
        design = self._projected(design, ~self._is_ordered)
        if self._is_ordered.any():
            design = self._exchanged(design)
        is_lost = ~self._is_met(design) & ~jnp.isnan(design).any()
        design = jnp.where(is_lost, jnp.asarray(array(self._equalities.witness), x.dtype), design)
        return jnp.where((design == start).all(), x, self._with_design(x, design))

    def _design(self, x: Array) -> Array:
        return self._blocks.values(x[: self._blocks.size], clip=False)

    def _with_design(self, x: Array, design: Array) -> Array:
        """Return `x` with the coordinates of the involved variables set to those of a design."""
        size = self._blocks.size
        moved = jnp.clip(self._blocks.unit(design), 0, 1).astype(x.dtype)
        return x.at[:size].set(jnp.where(self._involved[self._owners], moved, x[:size]))

    @property
    def _matrix(self) -> Array:
        return jnp.asarray(array(self._equalities.matrix), float)

    def _residuals(self, design: Array) -> Array:
        return (self._matrix * design[None]).sum(1) - jnp.asarray(array(self._equalities.targets), float)

    def _is_met(self, design: Array, roundings: float | None = None) -> Array:
        """Whether the residuals are within so many roundings. By default they need only be negligible."""
        epsilon = jnp.finfo(design.dtype).eps
        if roundings is None:
            roundings = 1e5 if design.dtype == jnp.float64 else 16
        sizes = 1 + (jnp.abs(self._matrix) * jnp.abs(design[None])).sum(1)
        return (jnp.abs(self._residuals(design)) <= roundings * epsilon * sizes).all()

    def _projected(self, design: Array, is_free: Array | np.ndarray) -> Array:
        """Move the free variables onto the plane, each in proportion to its room, which keeps designs off the faces."""
        lower, upper = (jnp.asarray(end, design.dtype) for end in self._blocks.extent())
        may_move = is_free & self._involved
        epsilon = jnp.finfo(design.dtype).eps

        def change(weights: Array, residuals: Array) -> Array:
            """The least change, in the norm of these weights, that removes the residuals."""
            weighted = self._matrix * jnp.where(may_move, weights * (upper - lower), 0)[None]
            gram = weighted @ self._matrix.T
            ridge = 100 * epsilon * jnp.diag(gram) + epsilon**3
            return -jnp.linalg.solve(gram + jnp.diag(ridge), residuals) @ weighted

        def corrected(design: Array) -> Array:
            residuals = self._residuals(design)
            room = jnp.where(change(upper - lower, residuals) > 0, upper - design, design - lower)
            # Near the plane, a variable on a face stays there.
            inside = jnp.minimum(upper - design, design - lower) / jnp.where(may_move, upper - lower, 1)
            weights = jnp.maximum(room, 0) * (jnp.maximum(inside, 0) + jnp.abs(residuals).max())
            return jnp.where(may_move, jnp.clip(design + change(weights, residuals), lower, upper), design)

        return _repeated(corrected, design, lambda design: self._is_met(design, roundings=1), MOST_CORRECTIONS)

    def _rounded_in_turn(self, design: Array) -> Array:
        """Round one ordered variable after another, and let the remaining variables make up for each."""
        rank = np.where(self._is_ordered, np.cumsum(self._is_ordered) - 1, len(design))

        def round_one(turn: Array, design: Array) -> Array:
            design = self._projected(design, rank >= turn)
            return jnp.where(rank == turn, self._blocks.values(self._blocks.unit(design)), design)

        return jax.lax.fori_loop(0, int(self._is_ordered.sum()), round_one, design)

    def _exchanged(self, design: Array) -> Array:
        """While rounding has left a residual, step the two ordered variables that lower it most."""
        columns = np.flatnonzero(self._is_ordered)
        reach = int(np.clip(MOVES // (2 * len(columns)), 1, FARTHEST))
        steps = np.array(sorted(range(-reach, reach + 1), key=abs))
        column_of_move = np.tile(columns, len(steps))
        is_one_variable = column_of_move[:, None] == column_of_move[None]
        is_forbidden = is_one_variable & (np.arange(len(column_of_move)) >= len(columns))[:, None]

        def exchange(design: Array) -> Array:
            x = self._blocks.unit(design)
            levels = jax.vmap(lambda step: self._blocks.values(_stepped(self._blocks, x, step)))(steps)
            levels = levels[:, columns].ravel()
            effects = self._matrix[:, column_of_move] * (levels - design[column_of_move])[None]
            after = self._residuals(design)[:, None, None] + effects[:, :, None] + effects[:, None, :]
            best = jnp.where(is_forbidden, jnp.inf, (after**2).sum(0)).argmin()
            for move in jnp.divmod(best, len(levels)):
                design = design.at[jnp.asarray(column_of_move)[move]].set(levels[move])
            return self._projected(design, ~self._is_ordered)

        return _repeated(exchange, design, self._is_met, MOST_EXCHANGES)


def _repeated(improve: Callable[[Array], Array], design: Array, is_met: Callable[[Array], Array], most: int) -> Array:
    """Improve a design until it is met, stands still, or has had `most` turns.

    The loop carries its verdict. Under `vmap` its condition is computed twice, and the two copies may round
    differently. A design on the very edge would then keep the loop going without ever being advanced.
    """

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, count, design = state
        improved = improve(design)
        has_moved = jnp.abs(improved - design).max() > 0
        return has_moved & (count + 1 < most) & ~is_met(improved), count + 1, improved

    _, _, design = jax.lax.while_loop(lambda state: state[0], advance, (~is_met(design), jnp.int32(0), design))
    return design
