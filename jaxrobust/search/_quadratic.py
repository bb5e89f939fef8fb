"""The step of SQP: a small quadratic program, solved by a fixed number of interior-point iterations.

For rows with the values `f` (objectives) and `g` (constraints) and the Jacobian `J`, the step `d` solves

    min t + PENALTY s + d'Hd / 2   subject to   f + Jd <= t,   g + Jd <= s,   s >= 0,   lower <= d <= upper.

The elastic variable `s` keeps the program solvable when the constraints cannot be met. The program is scaled to its
trust region and to its slopes, so a few iterations give a short step as accurately as a long one.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust.search._branches import Packing, select

PENALTY = 1e3  # The price of violation, which bounds the multipliers.
FIRST_SLACK = 0.3  # The least slack of an inequality at the start, in the units of its slope.
TO_BOUNDARY = 0.99  # The share of the way to zero that a slack or a multiplier may go in one iteration.
SMALL = 4  # Up to this many unknowns, plain arithmetic is quicker than calls to BLAS and LAPACK.
LARGE = 24  # Beyond this many variables, products with the bounds' rows take longer than treating those apart.


class Program(NamedTuple):
    """The program `min cost'v + v' curvature v / 2` subject to `matrix v <= bound`, where `v = [d, t, s]`.

    After its first `rows`, the matrix has an identity for the upper bounds of the `size` variables of `d`, and its
    negative for their lower bounds. A large program's products make use of that.
    """

    cost: Array
    curvature: Array
    matrix: Array
    bound: Array
    rows: int
    size: int

    def _parts(self, per_row: Array) -> tuple[Array, Array, Array]:
        """Of an array with an entry for each inequality: those of all but the bounds, the upper, and the lower."""
        before, upper, lower, after = jnp.split(per_row, self.rows + self.size * np.arange(3))
        return jnp.concatenate([before, after]), upper, lower

    def _on_all_unknowns(self, of_step: Array) -> Array:
        return jnp.pad(of_step, (0, len(self.cost) - self.size))

    def times(self, vector: Array) -> Array:
        """The product `matrix vector`."""
        if self.size <= LARGE:
            return _times(self.matrix, vector)
        general, _, _ = self._parts(self.matrix)
        before, after = jnp.split(_times(general, vector), [self.rows])
        step = vector[: self.size]
        return jnp.concatenate([before, step, -step, after])

    def transposed_times(self, vector: Array) -> Array:
        """The product `matrix' vector`."""
        if self.size <= LARGE:
            return _times(self.matrix.T, vector)
        general, _, _ = self._parts(self.matrix)
        of_general, upper, lower = self._parts(vector)
        return _times(general.T, of_general) + self._on_all_unknowns(upper - lower)

    def weighted_square(self, weights: Array) -> Array:
        """The product `matrix' diag(weights) matrix`."""
        if self.size <= LARGE:
            return _weighted_square(self.matrix, weights)
        general, _, _ = self._parts(self.matrix)
        of_general, upper, lower = self._parts(weights)
        return _weighted_square(general, of_general) + jnp.diag(self._on_all_unknowns(upper + lower))


class Interior(NamedTuple):
    """A point of the iteration. `progress` is the share of its Newton step that the last iteration could take."""

    unknowns: Array
    slacks: Array
    multipliers: Array
    progress: Array


def quadratic_step(
    hessian: Array,
    values: Array,
    jacobian: Array,
    objectives: int,
    lower: Array,
    upper: Array,
    iterations: ArrayLike,
    normals: Array | None = None,
) -> tuple[Array, Array]:
    """The step `(size,)`, and the multiplier of each row `(rows,)`. The first `objectives` rows are the objectives.

    A step is to be orthogonal to the rows of `normals`. As two inequalities that would leave the program no interior,
    so it is a stiff curvature along them instead.
    """
    rows, size = jacobian.shape
    is_objective = np.arange(rows) < objectives
    epsilon = jnp.finfo(values.dtype).eps

    # Lengths are measured in widths of the trust region.
    width = jnp.maximum(upper - lower, 1e-12).max()
    lower = lower / width
    upper = upper / width
    values = (values - jnp.where(is_objective, values[:objectives].max(), 0)) / width
    hessian = hessian * width

    # The objectives are measured by how much the highest of them can change within that region.
    slopes = jnp.abs(jacobian).sum(1)
    unit = slopes[values[:objectives].argmax()] + jnp.trace(hessian) / size + epsilon
    units = jnp.where(is_objective, unit, 1)

    # A violation that no step can remove is taken out, since it changes nothing but the level of s.
    least_values = values + jnp.minimum(jacobian * lower[None], jacobian * upper[None]).sum(1)
    unavoidable = jnp.where(is_objective, 0, least_values).max()
    values = jnp.maximum((values - jnp.where(is_objective, 0, unavoidable)) / units, -1 / epsilon)

    curvature = hessian / unit
    if normals is not None:
        curvature += _weighted_square(normals, jnp.full(len(normals), epsilon**-0.5))
    program = _program(curvature, values, jacobian / units[:, None], objectives, lower, upper, PENALTY / unit)
    start = _first_point(program, slopes, objectives, unavoidable > 0)
    packing = Packing(start)

    def iterate(_: Array, packed: Array) -> Array:
        return packing.packed(_iterate(program, packing.unpacked(packed)))

    end = packing.unpacked(jax.lax.fori_loop(0, iterations, iterate, packing.packed(start)))
    step = jnp.clip(end.unknowns[:size], lower, upper) * width
    return step, end.multipliers[:rows] * unit / units


def _program(
    hessian: Array, values: Array, jacobian: Array, objectives: int, lower: Array, upper: Array, penalty: Array
) -> Program:
    """The inequalities are the rows, the upper bounds, the lower bounds and, if there are constraints, `s >= 0`."""
    rows, size = jacobian.shape
    is_objective = np.arange(rows) < objectives
    has_constraints = rows > objectives
    levels = [is_objective, ~is_objective] if has_constraints else [is_objective]
    unknowns = size + len(levels)

    matrix = [jnp.hstack([jacobian, -np.stack(levels, 1).astype(jacobian.dtype)])]
    matrix += [jnp.eye(size, unknowns, dtype=jacobian.dtype), -jnp.eye(size, unknowns, dtype=jacobian.dtype)]
    bound = [-values, upper, -lower]
    cost = jnp.zeros(unknowns, values.dtype).at[size].set(1)
    if has_constraints:
        matrix.append(-jnp.eye(1, unknowns, unknowns - 1, dtype=jacobian.dtype))
        bound.append(jnp.zeros(1, values.dtype))
        cost = cost.at[-1].set(penalty)
    curvature = jnp.pad(hessian, (0, len(levels)))
    return Program(cost, curvature, jnp.concatenate(matrix), jnp.concatenate(bound), rows, size)


def _first_point(program: Program, slopes: Array, objectives: int, is_infeasible: Array) -> Interior:
    """A point at the step zero, at which all products of a slack and its multiplier are alike."""
    rows = len(slopes)
    dtype = program.bound.dtype
    index = np.arange(len(program.bound))
    is_objective = index < objectives
    is_constraint = (objectives <= index) & (index < rows)

    slacks = jnp.maximum(program.bound + FIRST_SLACK * is_objective.astype(dtype), FIRST_SLACK)
    gap = 1 / (1 / slacks[:objectives]).sum()  # With this product, the objectives' multipliers sum to one.
    progress = jnp.array(0.7, dtype)
    if rows == objectives:
        return Interior(jnp.zeros_like(program.cost).at[-1].set(FIRST_SLACK), slacks, gap / slacks, progress)

    # If the constraints can be met, s starts near zero. Otherwise their multipliers start with the whole penalty.
    penalty = program.cost[-1]
    values = -program.bound[objectives:rows]
    least_slacks = FIRST_SLACK * (slopes[objectives:] + 1e-3 * slopes[objectives:].max()) + jnp.finfo(dtype).eps
    elastic = jnp.where(is_infeasible, (values + least_slacks).max(), gap / penalty)
    constraint_slacks = jnp.maximum(elastic - values, least_slacks)
    slacks = slacks.at[objectives:rows].set(constraint_slacks).at[-1].set(elastic)
    infeasible_gap = penalty / (1 / constraint_slacks).sum()
    gaps = jnp.where(is_infeasible & ~is_objective, jnp.maximum(infeasible_gap, gap), gap)
    gaps = jnp.where(is_infeasible & is_constraint, infeasible_gap, gaps)
    unknowns = jnp.zeros_like(program.cost).at[-2].set(FIRST_SLACK).at[-1].set(elastic)
    return Interior(unknowns, slacks, gaps / slacks, progress)


def _iterate(program: Program, point: Interior) -> Interior:
    """One primal-dual Newton step towards the central path. The further the last step went, the more this one aims."""
    unknowns, slacks, multipliers, progress = point
    least_gap = 10 * jnp.finfo(slacks.dtype).eps ** 0.75
    reduction = jnp.clip((1 - progress) ** 2, 0.02, 0.5)
    gap = jnp.maximum(reduction * (slacks * multipliers).mean(), least_gap)

    residuals = program.times(unknowns) + slacks - program.bound
    reciprocals = 1 / slacks
    weights = multipliers * reciprocals
    targets = gap * reciprocals
    gradient = (
        _times(program.curvature, unknowns) + program.cost + program.transposed_times(targets + weights * residuals)
    )
    step = _solve(program.curvature + program.weighted_square(weights), -gradient)
    slack_step = -residuals - program.times(step)
    multiplier_step = targets - multipliers - weights * slack_step

    primal_share, dual_share = _allowed_share(
        jnp.stack([slacks, multipliers]), jnp.stack([slack_step, multiplier_step])
    )
    moved = Interior(
        unknowns + primal_share * step,
        slacks + primal_share * slack_step,
        multipliers + dual_share * multiplier_step,
        jnp.minimum(primal_share, dual_share),
    )
    return select(jnp.isfinite(multiplier_step.sum()), moved, point)


def _allowed_share(positive: Array, step: Array) -> Array:
    """For each row, the share of its step that leaves every entry positive."""
    return 1 / jnp.maximum(1, (-step / positive).max(1) / TO_BOUNDARY)


def _times(matrix: Array, vector: Array) -> Array:
    """A product that XLA fuses with the arithmetic around it."""
    return (matrix * vector[None]).sum(1)


def _weighted_square(matrix: Array, weights: Array) -> Array:
    """The product `matrix' diag(weights) matrix`."""
    weighted = matrix * weights[:, None]
    if matrix.shape[1] <= SMALL:
        return (weighted[:, :, None] * matrix[:, None]).sum(0)
    return weighted.T @ matrix


def _solve(matrix: Array, right: Array) -> Array:
    """The solution of a positive definite system, by Gauss-Jordan elimination if it is small."""
    size = len(right)
    matrix = matrix * (1 + 8 * jnp.finfo(right.dtype).eps * jnp.eye(size, dtype=right.dtype))
    if size > SMALL:
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), right)
    table = jnp.column_stack([matrix, right])
    for k in range(size):
        pivot_row = table[k : k + 1, 1:] / table[k, 0]
        is_pivot = np.arange(size)[:, None] == k
        table = jnp.where(is_pivot, pivot_row, table[:, 1:] - table[:, :1] * pivot_row)
    return table[:, 0]
