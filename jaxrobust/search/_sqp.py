"""Sequential quadratic programming for `min max_i f_i(x)` subject to `g_j(x) <= 0` in the unit cube.

Robust optima sit on kinks, where several f_i tie or a constraint is active. Smooth solvers stall there.
Functions should be scaled to vary by about one over the cube.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust.search._branches import select

PENALTY = 1e3  # the price of violation, which bounds the multipliers

Rows = Callable[[Array, Any], tuple[Array, Array]]


def margin(x: Array) -> float:
    """Constraints are solved to `g <= -margin`, so that the last, tiny step does not end outside."""
    return 1e-8 if x.dtype == jnp.float64 else 1e-4


def merit(value: Array, violation: Array) -> Array:
    """One number that ranks feasible points by value, ahead of the others by violation."""
    score = jnp.where(violation > 0, 1e12 * (1 + jnp.log1p(1e6 * violation)), jnp.minimum(value, 1e11))
    return jnp.where(jnp.isnan(value + violation), jnp.inf, score)


def _quadratic_step(
    hessian: Array, values: Array, jacobian: Array, objectives: int, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Step `d` and multipliers of `min t + PENALTY s + d'Hd/2`, `f + Jd <= t`, `g + Jd <= s`, `s >= 0`, in a box.

    A primal-dual interior-point iteration. The elastic variable `s` keeps it solvable when `g` cannot be met.
    """
    rows, size = jacobian.shape
    is_objective = np.arange(rows) < objectives
    radius = jnp.maximum(upper - lower, 1e-12).max()
    values = values - jnp.where(is_objective, values[:objectives].max(), 0)
    # In units of the trust region, so that short steps are solved as accurately as long ones.
    values, lower, upper, hessian = values / radius, lower / radius, upper / radius, hessian * radius
    values = jnp.maximum(values, -2 * jnp.abs(jacobian).sum(1).max() - 1)
    limits = np.eye(size, size + 2)
    a = jnp.concatenate(
        [
            jnp.concatenate([jacobian, -np.stack([is_objective, ~is_objective], 1).astype(float)], 1),
            np.concatenate([limits, -limits, -np.eye(size + 2)[-1:]]),
        ]
    )
    b = jnp.concatenate([-values, upper, -lower, jnp.zeros(1)])
    q = jnp.pad(hessian, (0, 2))
    c = jnp.zeros(size + 2).at[-2:].set(jnp.array([1.0, PENALTY]))
    floor = jnp.finfo(b.dtype).eps ** 0.75

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        v, slack, dual, length, i = state
        target = (slack * dual).mean() * jnp.clip((1 - length) ** 2, 0.02, 0.5)
        residual, weight = a @ v + slack - b, dual / slack
        matrix = q + (a.T * weight[None]) @ a
        right = -(q @ v + c + (target / slack + weight * residual) @ a)
        dv = _solve(matrix * (1 + 1e-3 * floor * np.eye(size + 2)), right)
        ds = -residual - a @ dv
        dd = target / slack - dual - weight * ds
        length = 1 / jnp.maximum(1, jnp.maximum((-ds / slack).max(), (-dd / dual).max()) / 0.99)
        new = (v + length * dv, slack + length * ds, dual + length * dd, length, i + 1)
        return select(jnp.isfinite(length + dv.sum()), new, (*state[:4], i + 100))

    violation = jnp.maximum(jnp.where(is_objective, 0, values).max(), 0)
    v = jnp.zeros(size + 2).at[-2:].set(jnp.stack([jnp.ones(()), violation + 1e-2]))
    slack = jnp.maximum(b - a @ v, 1e-2)
    state: tuple[Array, ...] = (v, slack, (1 / slack).at[-1].set(PENALTY), jnp.array(0.5, b.dtype), jnp.int32(0))
    v, _, dual, _, _ = jax.lax.while_loop(lambda s: (s[4] < 30) & ((s[1] * s[2]).mean() > 100 * floor), iterate, state)
    return jnp.clip(v[:size], lower, upper) * radius, dual[:rows]


def _solve(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination for a tiny positive definite system; a LAPACK call costs more than the arithmetic."""
    index = jnp.arange(len(right))

    def eliminate(k: Array, table: Array) -> Array:
        row = table[k] / table[k, k]
        return jnp.where((index == k)[:, None], row[None], table - table[:, k, None] * row[None])

    return jax.lax.fori_loop(0, len(right), eliminate, jnp.concatenate([matrix, right[:, None]], 1))[:, -1]


class Iterate(NamedTuple):
    x: Array
    values: Array
    jacobian: Array
    multipliers: Array
    context: Any
    hessian: Array
    radius: Array
    trial: Array
    passes: Array


def sqp(
    rows: Rows,
    objectives: int,
    start: Array,
    passes: int | Array,
    context: Any = None,
    refresh: Callable[[Array, Any, Array, Array], Any] | None = None,
    tolerance: float = 1e-8,
) -> Iterate:
    """Trust-region SQP with a damped BFGS Hessian and an exact penalty, one trial point per pass.

    `rows(x, context)` gives the values and Jacobian of all rows, the first `objectives` being the f_i.
    `refresh(trial, context, multipliers, pass)` may exchange rows before each trial is judged; both the trial and
    the present point are then evaluated on the new rows.
    """
    shapes = jax.eval_shape(rows, start, context)
    is_objective = np.arange(shapes[0].shape[0]) < objectives

    def penalized(values: Array, price: Array) -> Array:
        return values[:objectives].max() + price * jnp.where(is_objective, 0, values).max()

    def step(state: Iterate) -> Iterate:
        context = state.context
        if refresh is None:
            old, (values, jacobian) = (state.values, state.jacobian), rows(state.trial, context)
        else:
            context = refresh(state.trial, context, state.multipliers, state.passes)
            both = jax.vmap(rows, (0, None))(jnp.stack([state.x, state.trial]), context)
            old, (values, jacobian) = (both[0][0], both[1][0]), (both[0][1], both[1][1])
        first = state.passes == 0
        price = jnp.minimum(1.5 * jnp.where(is_objective, 0, state.multipliers).sum() + 1e-2, PENALTY)
        accept = first | (penalized(values, price) < penalized(old[0], price))
        s, y = state.trial - state.x, state.multipliers @ (jacobian - old[1])
        hessian = _damped_update(state.hessian, s, y)
        x, values, jacobian = select(accept, (state.trial, values, jacobian), (state.x, *old))
        length = jnp.abs(s).max()
        radius = jnp.where(accept, jnp.maximum(2 * length, 0.5 * state.radius), 0.4 * length)
        radius = jnp.where(first, state.radius, jnp.minimum(radius, 0.5))
        tightened = values + margin(x) * ~is_objective
        bounds = jnp.maximum(-x, -radius), jnp.minimum(1 - x, radius)
        move, multipliers = _quadratic_step(hessian, tightened, jacobian, objectives, *bounds)
        trial = jnp.clip(x + jnp.nan_to_num(move), 0, 1)
        return Iterate(x, values, jacobian, multipliers, context, hessian, radius, trial, state.passes + 1)

    def going(state: Iterate) -> Array:
        outside = jnp.where(is_objective, 0, state.values).max() > 0
        moving = jnp.abs(state.trial - state.x).max() > jnp.where(outside, 1e-3 * tolerance, tolerance)
        return (state.passes < passes) & (moving | (state.passes == 0))

    values, jacobian = (jnp.zeros(shape.shape, start.dtype) for shape in shapes)
    radius = jnp.array(0.15, start.dtype)
    initial = Iterate(start, values, jacobian, values, context, 0.1 * jnp.eye(len(start)), radius, start, jnp.int32(0))
    return jax.lax.while_loop(going, step, initial)


def _damped_update(hessian: Array, s: Array, y: Array) -> Array:
    """Powell's damped BFGS update, which stays positive definite."""
    hs = hessian @ s
    shs, sy = s @ hs, s @ y
    blend = jnp.where(sy < 0.2 * shs, 0.8 * shs / (shs - sy), 1)
    y = blend * y + (1 - blend) * hs
    updated = hessian - jnp.outer(hs, hs) / shs + jnp.outer(y, y) / (s @ y)
    return jnp.where(jnp.isfinite(updated.sum()) & (jnp.abs(s).max() > 1e-7), updated, hessian)


def constrained_values(
    function: Callable[[Array], Array], start: Array, passes: int | Array, tolerance: float = 1e-8, objectives: int = 1
) -> tuple[Array, Array]:
    """Minimize the highest of the first `objectives` values, with the others at most zero. Returns `(x, values)`."""

    def rows(x: Array, _: None) -> tuple[Array, Array]:
        jacobian, values = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        return values, jacobian

    state = sqp(rows, objectives, start, passes, tolerance=tolerance)
    return state.x, state.values


def constrained(function: Callable[[Array], Array], start: Array, passes: int | Array) -> tuple[Array, Array]:
    """The same with the iterate's `merit`."""
    x, values = constrained_values(function, start, passes)
    return x, merit(values[0], values[1:].max(initial=0))
