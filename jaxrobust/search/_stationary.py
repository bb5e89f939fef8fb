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
from jaxrobust.search._bfgs import descend
from jaxrobust.search._branches import select
from jaxrobust.search._candidates import nan_to_worst

Rows = Callable[[Array, Any, Any], Array]  # (x, parameters, context) -> the value of each row
Balls = tuple[tuple[int, int], ...]  # the ranges of scenario coordinates that lie in a ball

_NEWTON_STEPS = 10


def accuracy(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps) ** 0.5


@unrounded
def _least_squares(matrix: Array, right: Array) -> Array:
    """The shortest solution, so that variables with no effect and redundant ties do no harm."""
    return jnp.linalg.pinv(matrix, rtol=accuracy(matrix) ** 1.25) @ right


class Peak(NamedTuple):
    """A local maximum over scenarios, with what it takes to follow it as the function changes."""

    w: Array
    free: Array  # 1 for each coordinate that is not held at a bound
    rim: Array  # 1 for each coordinate of a ball whose surface the maximum is on
    compliance: Array  # minus the inverse of the curvature along the directions in which it can move

    def moved(self, step: Array, balls: Balls) -> Array:
        w = self.w + self.free * step
        for first, last in balls:
            offset, held = w[first:last] - 0.5, self.rim[first] > 0
            length = jnp.sqrt(jnp.where(held, offset @ offset, 0.25))
            w = w.at[first:last].set(0.5 + 0.5 * offset / length)
        return w

    def followed(self, function: Callable[[Array], Array], balls: Balls) -> Array:
        """The scenario after one Newton step, at which `function` has the maximum's first and second derivatives."""
        slope = jax.grad(lambda step: function(self.moved(step, balls)))(jnp.zeros_like(self.w))
        return self.moved(self.compliance @ slope, balls)


def peak(function: Callable[[Array], Array], start: Array, balls: Balls) -> Peak:
    """The local maximum reached from `start`. `function` must project a ball's coordinates onto it."""
    w = descend(lambda w: -function(w), start, 40, reach=0.01, tolerance=accuracy(start) ** 2).x
    free, rim, directions = ((w > 0) & (w < 1)).astype(w.dtype), jnp.zeros_like(w), jnp.eye(len(w), dtype=w.dtype)
    for first, last in balls:
        offset = w[first:last] - 0.5
        held = offset @ offset > 0.25 - accuracy(w)
        radial = jnp.where(held, jnp.outer(offset, offset) / (offset @ offset), 0)
        free, rim = free.at[first:last].set(1), rim.at[first:last].set(held.astype(w.dtype))
        directions = directions.at[first:last, first:last].add(-radial)
    found = Peak(w, free, rim, directions)
    found = found._replace(w=found.moved(jnp.zeros_like(w), balls))
    curvature = jax.hessian(lambda step: function(found.moved(step, balls)))(jnp.zeros_like(w))
    sizes, axes = jnp.linalg.eigh(-directions @ jnp.nan_to_num(curvature) @ directions)
    curved = sizes > accuracy(w) * jnp.maximum(sizes.max(), 1)
    return found._replace(compliance=(axes * jnp.where(curved, 1 / sizes, 0)[None]) @ axes.T)


class Conditions(NamedTuple):
    """The Karush-Kuhn-Tucker conditions on `z = [x, t, multipliers]`. The first `objectives` rows bound `t`."""

    rows: Rows
    size: int
    objectives: int

    def split(self, z: Array) -> tuple[Array, Array, Array]:
        return z[: self.size], z[self.size], z[self.size + 1 :]

    def lagrangian(self, z: Array, parameters: Any, context: Any) -> Array:
        x, t, multipliers = self.split(z)
        return t + multipliers @ (
            self.rows(x, parameters, context) - t * (np.arange(len(multipliers)) < self.objectives)
        )

    def residual(self, z: Array, parameters: Any, context: Any, counted: Array) -> Array:
        """Zero at a solution. Each condition takes the branch, active or not, that `z` is nearer to."""
        x, _, multipliers = self.split(z)
        slope, balance, excess = self.split(jax.grad(self.lagrangian)(z, parameters, context))
        stationary = jnp.where(x - slope < 0, x, jnp.where(x - slope > 1, x - 1, slope))
        complementary = jnp.where((counted > 0) & (multipliers > -excess), excess, multipliers)
        return jnp.concatenate([stationary, balance[None], complementary])

    def distinct(self, x: Array, parameters: Any, context: Any) -> tuple[Array, Array, Array]:
        """The rows' values and gradients, and 1 for each row that is not a repeat of an earlier one."""
        jacobian, values = jax.jacfwd(lambda x: (self.rows(x, parameters, context),) * 2, has_aux=True)(x)
        marks = jnp.column_stack([values, jacobian, np.arange(len(values)) < self.objectives])
        same = (jnp.abs(marks[:, None] - marks[None]) <= 10 * accuracy(x) * (1 + jnp.abs(marks[None]))).all(-1)
        return values, jacobian, (~jnp.tril(same, -1).any(1)).astype(x.dtype)

    def _guess(self, x: Array, values: Array, jacobian: Array, counted: Array) -> Array:
        """Multipliers that balance the gradients of the rows that are nearly active."""
        bounds_t, near = np.arange(len(values)) < self.objectives, 10 * accuracy(x) ** 0.5
        t = values[: self.objectives].max()
        inside = (x > near) & (x < 1 - near)
        matrix = jnp.vstack([jnp.where(inside[:, None], jacobian.T, 0), bounds_t[None]])

        def fit(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            multipliers = _least_squares(jnp.where(state[0][None], matrix, 0), jnp.zeros(len(matrix)).at[-1].set(1))
            return state[0] & (multipliers > jnp.minimum(multipliers.min(), 0)), multipliers

        active = (counted > 0) & (values - t * bounds_t > -near)
        _, multipliers = jax.lax.fori_loop(0, 4, fit, (active, jnp.zeros_like(values)))
        return jnp.concatenate([x, t[None], jnp.maximum(multipliers, 0)])

    def solve(self, x: Array, parameters: Any, context: Any, refresh: Callable[[Array, Any], Any]) -> tuple[Any, ...]:
        """From a nearly optimal `x`: the best `z`, its context, the rows counted and the largest residual.

        `refresh(x, context)` brings the context up to date before each step.
        """

        def step(i: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            z, context, best = state
            x = self.split(z)[0]
            context = refresh(x, context)
            values, jacobian, counted = self.distinct(x, parameters, context)
            z = jnp.where(i == 0, self._guess(x, values, jacobian, counted), z)
            matrix, residual = jax.jacfwd(
                lambda z: (self.residual(z, parameters, context, counted),) * 2, has_aux=True
            )(z)
            error = nan_to_worst(jnp.abs(residual).max())
            best = select((i == 0) | (error < best[-1]), (z, context, counted, error), best)
            z = z - _least_squares(matrix, residual)
            return z.at[: self.size].set(jnp.clip(z[: self.size], 0, 1)), context, best

        counted = jnp.zeros(jax.eval_shape(self.rows, x, parameters, context).shape)
        z = jnp.concatenate([x, jnp.zeros(1), counted])
        return jax.lax.fori_loop(0, _NEWTON_STEPS, step, (z, context, (z, context, counted, jnp.zeros(()))))[2]

    def differentiable(self, z: Array, parameters: Any, context: Any, counted: Array) -> Array:
        """The solution `z` as a function of `parameters`, by the implicit function theorem."""

        def linear_solve(change: Callable[[Array], Array], right: Array) -> Array:
            return _least_squares(jax.jacfwd(change)(jnp.zeros_like(z)), right)

        return jax.lax.custom_root(
            lambda z: self.residual(z, parameters, context, counted), z, lambda _, z: z, linear_solve
        )
