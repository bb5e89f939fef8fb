"""Global search on the unit cube: score many candidates in one product, then polish the best few together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust._statement import checks, unrounded
from jaxrobust.search._bfgs import Objective
from jaxrobust.search._branches import map_in_batches
from jaxrobust.search._candidates import HIGHEST_FEASIBLE, merit, nan_to_worst
from jaxrobust.search._quadratic import PENALTY
from jaxrobust.search._solvers import BFGS, Solver
from jaxrobust.search._sqp import (
    NEARLY_FEASIBLE,
    ROUGH_PASSES,
    lenient_merit,
    linearized,
    objective_and_violation,
    sqp,
)
from jaxrobust.search._starts import Lattice, Polish, Polished, best_polished, best_starts, plane_of, valid_candidates

Vector = Callable[[Array], Array]

INSIDE = 1e-4  # A penalized search aims this far inside its constraints.


class Minimum(NamedTuple):
    """The outcome of `constrained_minimum` or of `polish`.

    Attributes:
        x: the best point, of shape `(size,)`.
        values: the function's values there, of shape `(rows,)`.
        merit: the highest objective there or, if a constraint is violated, 1e12 or more. See `merit`.
    """

    x: Array
    values: Array
    merit: Array


def _minimum(x: Array, values: Array, objectives: int) -> Minimum:
    return Minimum(x, values, merit(*objective_and_violation(values, objectives)))


def _by_sqp(
    function: Vector,
    objectives: int,
    passes: ArrayLike,
    tolerance: float,
    allowance: ArrayLike,
    lattice: Lattice | None,
) -> Polish:
    """Local searches by SQP, whose details are the function's values."""

    def polish_together(starts: Array, held: Array) -> Polished:
        end = sqp(linearized(function), objectives, starts, held, passes, tolerance=tolerance, plane=plane_of(lattice))
        return Polished(end.x, lenient_merit(end.rows.values, objectives, allowance), end.rows.values)

    return polish_together


@unrounded
def polish(
    function: Vector,
    start: Array,
    *,
    objectives: int = 1,
    passes: ArrayLike = 40,
    tolerance: float = 1e-8,
    held: ArrayLike = False,
    lattice: Lattice | None = None,
) -> Minimum:
    """Solve the problem of `constrained_minimum` locally, from one start.

    Args:
        function, objectives, passes, tolerance: as in `constrained_minimum`.
        start: a point of the unit cube, of shape `(size,)`.
        held: a mask of the coordinates that stay as they are, such as `lattice.discrete`.
        lattice: the `lattice` of a problem's space, whose linear equalities then hold.

    Returns:
        The point at which the search ended, with its values.

    Examples:
        >>> import jax.numpy as jnp
        >>> found = rb.search.polish(lambda x: jnp.stack([x[0], 0.3 - x[0]]), jnp.array([0.9]))
        >>> round(float(found.x[0]), 3)
        0.3
    """
    start = jnp.asarray(start)
    mask = jnp.broadcast_to(held, start.shape)
    found = _by_sqp(function, objectives, passes, tolerance, 0, lattice)(start[None], mask[None])
    return _minimum(found.x[0], found.details[0], objectives)


@unrounded
def constrained_minimum(
    function: Vector,
    key: Array,
    seeds: Array,
    *,
    objectives: int = 1,
    candidates: int = 64,
    starts: int = 2,
    passes: ArrayLike = 40,
    tolerance: float = 1e-8,
    screen: Vector | None = None,
    batch_size: int | None = None,
    lattice: Lattice | None = None,
) -> Minimum:
    """Search the unit cube for `min_x max_i f_i(x)` subject to `g_j(x) <= 0`.

    It scores all candidates at once, and then polishes the first seed and the best other candidates together, by
    sequential quadratic programming. That lands on kinks, where objectives tie or constraints are active.

    Args:
        function: maps a point `(size,)` to the vector `[f_1, ..., g_1, ...]`. Each entry should vary by about one.
        key: a random key.
        seeds: points around which half of the candidates lie, of shape `(count, size)`.
        objectives: how many of the entries are objectives.
        candidates: how many points are scored.
        starts: how many of them are polished.
        passes: the most steps from each start, which may be traced. Up to 8 give a rough optimum, which may violate a
            constraint by 1e-4. Later steps are solved exactly, and try more values of discrete variables.
        tolerance: a search stops when its step is shorter than this.
        screen: a cheaper approximation of `function`, with which the candidates are scored.
        batch_size: how many candidates are scored at a time, to bound the memory. By default all are.
        lattice: the `lattice` of a problem's space. The result is then a valid design.

    Returns:
        The best feasible point that was found or, if there is none, the least infeasible.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> def rows(x):
        ...     return jnp.stack([x[0] + x[1], 0.25 - x[0] * x[1]])
        >>> found = rb.search.constrained_minimum(rows, jax.random.key(0), jnp.ones((1, 2)))
        >>> round(float(found.merit), 2)
        1.0
    """
    seeds = jnp.asarray(seeds)
    if seeds.ndim != 2 or not seeds.size:
        raise ValueError(f"seeds must hold at least one point, in the shape (count, size), got {seeds.shape}")
    checks.count("starts", starts, 1, 1024)
    checks.count("candidates", candidates, max(starts, 4), 65536)

    designs = valid_candidates(key, seeds.shape[1], candidates, seeds, lattice)
    table = map_in_batches(screen or function, designs, batch_size)
    if table.ndim != 2 or not 1 <= objectives <= table.shape[1]:
        raise ValueError(
            f"the function must return a vector that begins with {objectives} objective(s), got shape {table.shape[1:]}"
        )
    chosen = best_starts(designs, merit(*objective_and_violation(table, objectives)), starts)

    is_exact = jnp.asarray(passes) > ROUGH_PASSES
    by_sqp = _by_sqp(function, objectives, passes, tolerance, jnp.where(is_exact, 0, NEARLY_FEASIBLE), lattice)
    best = best_polished(by_sqp, chosen, starts, table[0], key, lattice, is_exact)
    return _minimum(best.x, best.details, objectives)


class Search(Protocol):
    """What a method takes as its `search`: `Multistart`, `DIRECT`, or any hashable object with their `minimize`."""

    def minimize(
        self,
        function: Objective,
        key: Array,
        dimension: int,
        *,
        seeds: Array | None = None,
        constraints: Vector | None = None,
        lattice: Lattice | None = None,
    ) -> tuple[Array, Array]:
        """The best point of the unit cube and its value. See `Multistart.minimize`."""


@dataclass(frozen=True)
class Multistart:
    """The usual search of a criterion: score many candidates, then run a local solver from the best few together.

    Args:
        solver: the local solver, such as `BFGS`, `CMA`, `LBFGSB` or `Optax`.
        candidates: how many points are scored.
        starts: into how many groups they are divided. The best of each group is polished.
    """

    solver: Solver = BFGS()  # noqa: RUF009
    candidates: int = 256
    starts: int = 4

    def __post_init__(self) -> None:
        checks.count("starts", self.starts, 1, 1024)
        checks.count("candidates", self.candidates, max(self.starts, 4), 65536)
        if not callable(self.solver):
            raise TypeError(f"solver must be such as rb.search.BFGS() or rb.search.Optax(...), got {self.solver!r}")

    @unrounded
    def minimize(
        self,
        function: Objective,
        key: Array,
        dimension: int,
        *,
        seeds: Array | None = None,
        constraints: Vector | None = None,
        lattice: Lattice | None = None,
    ) -> tuple[Array, Array]:
        """Search the unit cube for the minimum of a function.

        Args:
            function: maps a point `(dimension,)` to a scalar.
            key: a random key.
            dimension: the number of variables.
            seeds: points around which to look closely, of shape `(count, dimension)`.
            constraints: maps a point to a vector that must be at most zero. `BFGS` then takes its constrained form,
                SQP, with twice its steps. Any other solver gets an exact penalty.
            lattice: the `lattice` of a problem's space. The result is then a valid design.

        Returns:
            The best point `(dimension,)` and its value. A value of 1e12 or more says that no feasible point was found.
        """
        group_size = self.candidates // self.starts
        designs = valid_candidates(key, dimension, group_size * self.starts, seeds, lattice)
        scores = nan_to_worst(jax.vmap(function)(designs))
        if constraints is not None:
            scores = merit(scores, jax.vmap(constraints)(designs).max(1, initial=0))

        # One start from each group needs no sort, and represents both the seeds' clouds and the far field.
        chosen = scores.reshape(self.starts, group_size).argmin(1) + group_size * np.arange(self.starts)
        local = (
            self._unconstrained(function) if constraints is None else self._constrained(function, constraints, lattice)
        )
        best = best_polished(local, designs[chosen], self.starts, (), key, lattice, False)

        # A solver may end above its start.
        is_gain = best.merit <= scores.min()
        return jnp.where(is_gain, best.x, designs[scores.argmin()]), jnp.where(is_gain, best.merit, scores.min())

    def _unconstrained(self, function: Objective) -> Polish:
        def from_start(start: Array, held: Array) -> Polished:
            x, value = self.solver(lambda x: function(jnp.where(held, start, x)), start)
            return Polished(jnp.where(held, start, x), value, ())

        return jax.vmap(from_start)

    def _constrained(self, function: Objective, constraints: Vector, lattice: Lattice | None) -> Polish:
        def rows(x: Array) -> Array:
            """A criterion may span hundreds, so it is compressed to the scale of the constraints."""
            return jnp.append(jnp.arcsinh(function(x)), constraints(x))

        def penalized(x: Array) -> Array:
            values = rows(x)
            return values[0] + PENALTY * jnp.maximum(values[1:] + INSIDE, 0).sum()

        def polish_together(starts: Array, held: Array) -> Polished:
            if isinstance(self.solver, BFGS):
                end = sqp(linearized(rows), 1, starts, held, 2 * self.solver.steps, plane=plane_of(lattice))
                x = end.x
                values = end.rows.values
            else:
                x = self._unconstrained(penalized)(starts, held).x
                if (plane := plane_of(lattice)) is not None:
                    x = jax.vmap(plane.restored)(x, held)
                values = jax.vmap(rows)(x)
            merits = merit(*objective_and_violation(values, 1))
            expanded = jnp.minimum(jnp.sinh(jnp.minimum(merits, 50)), HIGHEST_FEASIBLE)
            return Polished(x, jnp.where(merits < HIGHEST_FEASIBLE, expanded, merits), ())

        return polish_together
