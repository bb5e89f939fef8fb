"""The optimality conditions of a nested problem: solved to rounding by Newton's method, and differentiated.

The problem is `min t` over `(x, t)` with `row_i(x) <= t` for the objective's rows and `row_i(x) <= 0` for the rest,
in the unit cube. A worst case contributes a row for each of its local maxima, so ties need no special treatment.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import unrounded
from jaxrobust.search._branches import select
from jaxrobust.search._candidates import nan_to_worst
from jaxrobust.search._peaks import accuracy
from jaxrobust.search._sqp import linearized

# It maps a design, the parameters and a context to the value of each row. The last two may be any pytrees.
Rows = Callable[[Array, Any, Any], Array]

NEWTON_STEPS = 10
MOST_RELEASES = 4  # So many times, the first guess drops a row whose multiplier comes out negative.


@unrounded
def _least_squares(matrix: Array, right: Array) -> Array:
    """The shortest solution, so that variables with no effect and redundant ties do no harm."""
    return jnp.linalg.pinv(matrix, rtol=accuracy(matrix) ** 1.25) @ right


class Stationary(NamedTuple):
    """An approximate solution of the conditions.

    Attributes:
        z: the design, the bound `t` and the multipliers, in one vector.
        context: the context that belongs to that design.
        counted: 1 for each row that is not a repeat of an earlier one, and 0 for the others.
        error: the largest residual.
    """

    z: Array
    context: Any
    counted: Array
    error: Array


class Conditions(NamedTuple):
    """The Karush-Kuhn-Tucker conditions on `z = [x, t, multipliers]`.

    Attributes:
        rows: the function of the rows.
        size: the length of `x`.
        objectives: how many of the first rows are bounded by `t`.
    """

    rows: Rows
    size: int
    objectives: int

    def split(self, z: Array) -> tuple[Array, Array, Array]:
        """The design, the bound `t` and the multipliers."""
        return z[: self.size], z[self.size], z[self.size + 1 :]

    def _is_objective(self, rows: Array) -> np.ndarray:
        return np.arange(len(rows)) < self.objectives

    def lagrangian(self, z: Array, parameters: object, context: object) -> Array:
        """The bound `t`, plus each row's excess times its multiplier."""
        x, t, multipliers = self.split(z)
        excess = self.rows(x, parameters, context) - t * self._is_objective(multipliers)
        return t + multipliers @ excess

    def residual(self, z: Array, parameters: object, context: object, counted: Array) -> Array:
        """A vector that is zero at a solution. Each condition takes the branch, active or not, that is nearer."""
        x, _, multipliers = self.split(z)
        slope, balance, excess = self.split(jax.grad(self.lagrangian)(z, parameters, context))
        is_at_lower_bound = x - slope < 0
        is_at_upper_bound = x - slope > 1
        stationarity = jnp.where(is_at_lower_bound, x, jnp.where(is_at_upper_bound, x - 1, slope))
        is_active = (counted > 0) & (multipliers > -excess)
        complementarity = jnp.where(is_active, excess, multipliers)
        return jnp.concatenate([stationarity, balance[None], complementarity])

    def _counted(self, values: Array, jacobian: Array) -> Array:
        """1 for each row that differs from every earlier one in its value, its gradient or its role."""
        features = jnp.column_stack([values, jacobian, self._is_objective(values)])
        tolerance = 10 * accuracy(values) * (1 + jnp.abs(features[None]))
        is_same = (jnp.abs(features[:, None] - features[None]) <= tolerance).all(-1)
        is_repeat = jnp.tril(is_same, -1).any(1)
        return (~is_repeat).astype(values.dtype)

    def _guess(self, x: Array, values: Array, jacobian: Array, counted: Array) -> Array:
        """A `z` whose multipliers balance the gradients of the rows that are nearly active."""
        is_objective = self._is_objective(values)
        near = 10 * accuracy(x) ** 0.5
        t = values[: self.objectives].max()

        # The weighted gradients cancel in the variables that no bound holds, and the objectives' weights sum to one.
        is_inside = (x > near) & (x < 1 - near)
        matrix = jnp.vstack([jnp.where(is_inside[:, None], jacobian.T, 0), is_objective[None]])
        right = jnp.zeros(len(matrix)).at[-1].set(1)

        def fit_and_release(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            is_active, _ = state
            multipliers = _least_squares(jnp.where(is_active[None], matrix, 0), right)
            return is_active & (multipliers > jnp.minimum(multipliers.min(), 0)), multipliers

        is_active = (counted > 0) & (values - t * is_objective > -near)
        _, multipliers = jax.lax.fori_loop(0, MOST_RELEASES, fit_and_release, (is_active, jnp.zeros_like(values)))
        return jnp.concatenate([x, t[None], jnp.maximum(multipliers, 0)])

    def solve(self, x: Array, parameters: object, context: object, refresh: Callable[[Array, Any], Any]) -> Stationary:
        """The best of some Newton steps from a nearly optimal `x`.

        Before each step, `refresh(x, context)` brings the context up to date.
        """

        def newton_step(i: Array, state: tuple[Array, Any, Stationary]) -> tuple[Array, Any, Stationary]:
            z, context, best = state
            x, _, _ = self.split(z)
            context = refresh(x, context)
            values, jacobian = linearized(lambda x: self.rows(x, parameters, context))(x, None)
            counted = self._counted(values, jacobian)
            z = jnp.where(i == 0, self._guess(x, values, jacobian, counted), z)

            residual, matrix = linearized(lambda z: self.residual(z, parameters, context, counted))(z, None)
            error = nan_to_worst(jnp.abs(residual).max())
            best = select((i == 0) | (error < best.error), Stationary(z, context, counted, error), best)
            z = z - _least_squares(matrix, residual)
            return z.at[: self.size].set(jnp.clip(z[: self.size], 0, 1)), context, best

        zeros = jnp.zeros(jax.eval_shape(self.rows, x, parameters, context).shape)
        z = jnp.concatenate([x, jnp.zeros(1), zeros])
        unknown = Stationary(z, context, counted=zeros, error=jnp.zeros(()))
        _, _, best = jax.lax.fori_loop(0, NEWTON_STEPS, newton_step, (z, context, unknown))
        return best

    def differentiable(self, z: Array, parameters: object, context: object, counted: Array) -> Array:
        """The solution `z` as a function of `parameters`, by the implicit function theorem."""

        def residual(z: Array) -> Array:
            return self.residual(z, parameters, context, counted)

        def linear_solve(change: Callable[[Array], Array], right: Array) -> Array:
            return _least_squares(jax.jacfwd(change)(jnp.zeros_like(z)), right)

        return jax.lax.custom_root(residual, z, lambda _, solution: solution, linear_solve)
