"""Sequential quadratic programming (SQP) for `min max_i f_i(x)` subject to `g_j(x) <= 0` in the unit cube.

Robust optima sit on kinks, where several f_i tie or a constraint is active, and smooth solvers stall there. The f_i and
the g_j are called *rows*. Each should be scaled to vary by about one over the cube.

The method has a trust region, a damped BFGS Hessian and an exact penalty, and tries one point in each pass. Several
starts advance together. The first passes solve their quadratic programs roughly, which is enough to steer a method's
next call. A search that is given more passes is after an answer, and solves the later ones to rounding.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust._statement import Plane
from jaxrobust.search._branches import advance_together, select, take
from jaxrobust.search._candidates import merit
from jaxrobust.search._quadratic import PENALTY, quadratic_step

ROUGH_PASSES = 8
ROUGH_ITERATIONS = 5  # A quadratic program gets these, and one more for each doubling of the number of variables.
EXACT_ITERATIONS = 10  # It gets these as well after the rough passes.
FIRST_RADIUS = 0.15
LARGEST_RADIUS = 0.5
FIRST_CURVATURE = 0.1
NEARLY_FEASIBLE = 1e-4  # An unfinished search may be this far outside and still count as feasible.
NEAR_MISS_PRICE = 30  # Its objective is then raised by this multiple of the violation.


class Linearization(NamedTuple):
    """The values of the rows at a point, `(rows,)`, and their Jacobian, `(rows, size)`."""

    values: Array
    jacobian: Array


Rows = Callable[[Array, Any], Linearization]  # It takes a point and the context.
Exchange = Callable[[Array, Any, Array, Array], Any]  # It takes a point, the context, the multipliers and the pass.


class Iterate(NamedTuple):
    """The state of one search.

    Attributes:
        x, rows: the best point so far, and the rows there.
        multipliers: those of the last quadratic program, one for each row.
        context: any pytree on which the rows depend, such as scenarios.
        hessian, radius: the estimate of the Lagrangian's curvature, and the half-width of the trust region.
        trial: the point to evaluate next.
        rise: by how much the last exchange of rows made `x` worse.
    """

    x: Array
    rows: Linearization
    multipliers: Array
    context: Any
    hessian: Array
    radius: Array
    trial: Array
    rise: Array


def linearized(function: Callable[[Array], Array]) -> Rows:
    """The rows of a vector function that needs no context."""

    def twice(x: Array) -> tuple[Array, Array]:
        values = function(x)
        return values, values

    def rows(x: Array, _: None) -> Linearization:
        jacobian, values = jax.jacfwd(twice, has_aux=True)(x)
        return Linearization(values, jacobian)

    return rows


def objective_and_violation(values: Array, objectives: int) -> tuple[Array, Array]:
    """The highest objective, and the highest constraint or zero, of rows along the last axis."""
    return values[..., :objectives].max(-1), values[..., objectives:].max(-1, initial=0)


def lenient_merit(values: Array, objectives: int, allowance: ArrayLike = NEARLY_FEASIBLE) -> Array:
    """The merit of rows, by which an unfinished iterate just outside does not lose to a far worse one inside."""
    objective, violation = objective_and_violation(values, objectives)
    return merit(objective + NEAR_MISS_PRICE * violation, violation - allowance)


def sqp(
    rows: Rows,
    objectives: int,
    starts: Array,
    held: Array,
    passes: ArrayLike,
    *,
    context: object = None,
    exchange: Exchange | None = None,
    tolerance: float = 1e-8,
    plane: Plane | None = None,
) -> Iterate:
    """Run SQP from several starts together.

    Args:
        rows: gives the values and the Jacobian of all rows, at a point and for a context.
        objectives: how many of the first rows are objectives.
        starts: the first points, of shape `(searches, size)`.
        held: which of their coordinates stay as they are, of the same shape.
        passes: the most points that each search tries.
        context: the context with which every search begins.
        exchange: gives a new context before each trial point is judged. The present point is then evaluated again.
        tolerance: a search stops when its step is shorter than this.
        plane: linear equalities. Each step then runs along them, and each point that is tried lies on them.

    Returns:
        The last states, stacked along a first axis.
    """
    if plane is not None:
        starts = jax.vmap(plane.restored)(starts, held)
    shapes = jax.eval_shape(rows, starts[0], context)
    unknown = jax.tree.map(lambda shape: jnp.zeros(shape.shape, starts.dtype), shapes)

    def at_rest(start: Array) -> Iterate:
        hessian = FIRST_CURVATURE * jnp.eye(len(start), dtype=start.dtype)
        radius = jnp.array(FIRST_RADIUS, start.dtype)
        return Iterate(start, unknown, unknown.values, context, hessian, radius, start, jnp.zeros_like(radius))

    def step(count: Array, states: Iterate) -> Iterate:
        return jax.vmap(functools.partial(_pass, rows, objectives, exchange, plane, count))(states, held)

    def is_running(count: Array, states: Iterate) -> Array:
        _, violation = objective_and_violation(states.rows.values, objectives)
        shortest_step = jnp.where(violation > 0, 1e-3 * tolerance, tolerance)
        is_moving = jnp.abs(states.trial - states.x).max(1) > shortest_step
        is_unsettled = is_moving | (states.rise > 1e-2 * tolerance)
        return (count < passes) & (is_unsettled | (count == 0))

    return advance_together(step, is_running, jax.vmap(at_rest)(starts))


def _pass(
    rows: Rows,
    objectives: int,
    exchange: Exchange | None,
    plane: Plane | None,
    count: Array,
    state: Iterate,
    held: Array,
) -> Iterate:
    """Judge the trial point of one search, and choose its next."""
    is_first = count == 0
    is_constraint = np.arange(len(state.multipliers)) >= objectives
    price = jnp.minimum(1.5 * state.multipliers[objectives:].sum() + 1e-2, PENALTY)

    def penalized(at: Linearization) -> Array:
        objective, violation = objective_and_violation(at.values, objectives)
        return objective + price * violation

    def free_rows(x: Array, context: object) -> Linearization:
        values, jacobian = rows(x, context)
        return Linearization(values, jnp.where(held[None], 0, jacobian))

    # 1. Evaluate the trial point and, if the rows are exchanged, the present point again.
    if exchange is None:
        context = state.context
        at_x = state.rows
        at_trial = free_rows(state.trial, context)
        rise = state.rise
    else:
        context = exchange(state.trial, state.context, state.multipliers, count)
        at_both = jax.vmap(free_rows, (0, None))(jnp.stack([state.x, state.trial]), context)
        at_x = take(at_both, 0)
        at_trial = take(at_both, 1)
        rise = jnp.where(is_first, jnp.inf, penalized(at_x) - penalized(state.rows))

    # 2. Keep the better point, learn the curvature between the two, and adapt the trust region.
    accepted = is_first | (penalized(at_trial) < penalized(at_x))
    x, kept = select(accepted, (state.trial, at_trial), (state.x, at_x))
    step = state.trial - state.x
    gradient_change = (state.multipliers[:, None] * (at_trial.jacobian - at_x.jacobian)).sum(0)
    hessian = _damped_update(state.hessian, step, gradient_change)
    length = jnp.abs(step).max()
    radius = jnp.where(accepted, jnp.maximum(2 * length, 0.5 * state.radius), 0.4 * length)
    radius = jnp.where(is_first, state.radius, jnp.minimum(radius, LARGEST_RADIUS))

    # 3. Solve the quadratic program for the next step.
    tightened = kept.values + _margin(x) * is_constraint.astype(x.dtype)
    lower = jnp.maximum(-x, -radius)
    upper = jnp.minimum(1 - x, radius)
    iterations = ROUGH_ITERATIONS + len(x).bit_length() + jnp.where(count < ROUGH_PASSES, 0, EXACT_ITERATIONS)
    normals = None if plane is None else plane.normals(x, held)
    move, multipliers = quadratic_step(hessian, tightened, kept.jacobian, objectives, lower, upper, iterations, normals)
    trial = jnp.where(held, x, jnp.clip(x + jnp.nan_to_num(move), 0, 1))
    if plane is not None:
        trial = plane.restored(trial, held)
    return Iterate(x, kept, multipliers, context, hessian, radius, trial, rise)


def _margin(x: Array) -> float:
    """Constraints are solved to `g <= -margin`, so that the last, tiny step does not end outside."""
    return 1e-8 if x.dtype == jnp.float64 else 1e-4


def _damped_update(hessian: Array, step: Array, gradient_change: Array) -> Array:
    """Powell's damped BFGS update, which stays positive definite."""
    expected_change = (hessian * step[None]).sum(1)
    expected_curvature = (step * expected_change).sum()
    curvature = (step * gradient_change).sum()
    is_too_flat = curvature < 0.2 * expected_curvature
    share = jnp.where(is_too_flat, 0.8 * expected_curvature / (expected_curvature - curvature), 1)
    change = share * gradient_change + (1 - share) * expected_change
    removed = jnp.outer(expected_change, expected_change) / expected_curvature
    added = jnp.outer(change, change) / (step * change).sum()
    updated = hessian - removed + added
    is_reliable = jnp.isfinite(updated.sum()) & (jnp.abs(step).max() > 1e-7)
    return jnp.where(is_reliable, updated, hessian)
