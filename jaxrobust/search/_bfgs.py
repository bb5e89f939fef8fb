"""Projected BFGS on the unit cube, with one evaluation in each pass and no inner line search."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrobust.search._branches import Packing, advance_together, select
from jaxrobust.search._candidates import nan_to_worst

Objective = Callable[[Array], Array]

REACH = 0.1  # The usual length of the first step.
TOLERANCE = 1e-10  # The usual gain below which a step is not worth taking.
SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the gain that the slope promises.


class Descent(NamedTuple):
    """The state of one descent.

    Attributes:
        x, value, gradient: the best point so far, with the function's value and gradient there.
        inverse_hessian: the BFGS estimate, which is all zero until curvature has been seen.
        trial: the point to evaluate next.
        passes: how many evaluations there have been.
        moving: whether the step to the trial point promises more than the tolerance.
    """

    x: Array
    value: Array
    gradient: Array
    inverse_hessian: Array
    trial: Array
    passes: Array
    moving: Array


class Lengths(NamedTuple):
    """The length of the first step of a descent, and that of the longest."""

    first: float
    longest: float


def _tiny(x: Array) -> float:
    """A divisor that is negligible, and whose square does not underflow."""
    return jnp.finfo(x.dtype).tiny ** 0.5


def _has_curvature(inverse_hessian: Array) -> Array:
    return inverse_hessian[0, 0] != 0


def _updated(inverse_hessian: Array, step: Array, change: Array, slope: Array) -> Array:
    """The BFGS update for a `step` over which the gradient made this `change`. Without convexity it only grows."""
    curvature = (step * change).sum()
    first_guess = jnp.eye(len(step), dtype=step.dtype) * curvature / ((change * change).sum() + _tiny(step))
    former = jnp.where(_has_curvature(inverse_hessian), inverse_hessian, first_guess)
    image = (former * change[None]).sum(1)
    weight = 1 / jnp.maximum(curvature, _tiny(step))
    along_step = (1 + weight * (change * image).sum()) * jnp.outer(step, step)
    updated = former + weight * (along_step - jnp.outer(image, step) - jnp.outer(step, image))
    is_convex = curvature > -1e-3 * slope
    return jnp.where(is_convex, updated, 3 * inverse_hessian)


def _direction(x: Array, gradient: Array, inverse_hessian: Array, last_step: Array, lengths: Lengths) -> Array:
    """The quasi-Newton step in the variables that no bound holds, or the steepest while there is no curvature."""
    is_held = ((x <= 0) & (gradient > 0)) | ((x >= 1) & (gradient < 0))
    projected = jnp.where(is_held, 0, gradient)
    length = jnp.maximum(lengths.first, 3 * jnp.abs(last_step).max())
    steepest = projected * length / (jnp.abs(projected).max() + _tiny(x))
    newton = jnp.where(is_held, 0, (inverse_hessian * projected[None]).sum(1))
    direction = -jnp.where(_has_curvature(inverse_hessian), newton, steepest)
    return direction * jnp.minimum(1, lengths.longest / (jnp.abs(direction).max() + _tiny(x)))


def _shortened(step: Array, slope: Array, former_value: Array, value: Array) -> Array:
    """A rejected step, cut back to the minimum of the parabola through both values and the slope."""
    share = jnp.clip(jnp.nan_to_num(-0.5 * slope / (value - former_value - slope)), 0.05, 0.5)
    return jnp.where(jnp.isfinite(value), share, 0.3) * step


def _pass(state: Descent, trial_value: Array, trial_gradient: Array, lengths: Lengths, tolerance: ArrayLike) -> Descent:
    """Accept the trial point or shorten the step, and choose the next trial."""
    trial_value = jnp.where(jnp.isfinite(trial_gradient.sum()), nan_to_worst(trial_value), jnp.inf)
    trial_gradient = jnp.where(jnp.isfinite(trial_value), trial_gradient, 0)

    step = state.trial - state.x
    slope = (step * state.gradient).sum()
    is_first = state.passes == 0
    accepted = is_first | (trial_value < state.value + SUFFICIENT_DECREASE * slope)

    change = jnp.where(step == 0, 0, trial_gradient - state.gradient)
    updated = _updated(state.inverse_hessian, step, change, slope)
    inverse_hessian = jnp.where(accepted & ~is_first, updated, state.inverse_hessian)
    at_trial = (state.trial, trial_value, trial_gradient)
    x, value, gradient = select(accepted, at_trial, (state.x, state.value, state.gradient))

    onwards = _direction(x, gradient, inverse_hessian, step, lengths)
    move = jnp.where(accepted, onwards, _shortened(step, slope, state.value, trial_value))
    moving = jnp.abs((move * gradient).sum()) > tolerance
    return Descent(x, value, gradient, inverse_hessian, jnp.clip(x + move, 0, 1), state.passes + 1, moving)


def _at_rest(start: Array, inverse_hessian: Array | None = None) -> Descent:
    if inverse_hessian is None:
        inverse_hessian = jnp.zeros((len(start), len(start)), start.dtype)
    unknown = jnp.array(jnp.inf, start.dtype)
    return Descent(start, unknown, 0 * start, inverse_hessian, start, jnp.int32(0), jnp.array(True))


def descend(
    function: Objective,
    start: Array,
    passes: ArrayLike,
    *,
    reach: float = REACH,
    tolerance: ArrayLike = TOLERANCE,
    inverse_hessian: Array | None = None,
) -> Descent:
    """Minimize a function from one start. Without a line search the program is small, and a batch stays in step.

    Args:
        function: maps a point of the unit cube to a scalar.
        start: the first point, of shape `(size,)`.
        passes: the most evaluations.
        reach: the length of the first step. No step is more than five times as long.
        tolerance: the descent stops when the next step promises less than this.
        inverse_hessian: the curvature that an earlier descent ended with, of shape `(size, size)`.

    Returns:
        The last state, whose `x` is the best point.
    """
    lengths = Lengths(reach, 5 * reach)
    first = _at_rest(start, inverse_hessian)
    packing = Packing(first)

    def goes_on(packed: Array) -> Array:
        state = packing.unpacked(packed)
        return state.moving & (state.passes < passes)

    def one_pass(packed: Array) -> Array:
        state = packing.unpacked(packed)
        return packing.packed(_pass(state, *jax.value_and_grad(function)(state.trial), lengths, tolerance))

    return packing.unpacked(jax.lax.while_loop(goes_on, one_pass, packing.packed(first)))


def values_and_own_slopes(function: Objective, points: Array) -> tuple[Array, Array]:
    """The values and the gradients of outputs that each depend on their own row of `points`, in one reverse pass."""
    values, pull_back = jax.vjp(function, points)
    (slopes,) = pull_back(jnp.ones_like(values))
    return values, slopes


def descend_together(function: Objective, starts: Array, passes: ArrayLike, first_step: float) -> Descent:
    """Minimize each output of a function from several starts, all in one loop.

    One loop around batched passes traces several times faster than a batch of loops.

    Args:
        function: maps a point for each output, `(outputs, size)`, to each output's value at its own point.
        starts: the first points, of shape `(outputs, count, size)`.
        passes: the most evaluations.
        first_step: the length of the first step.
    """
    one_pass = functools.partial(_pass, lengths=Lengths(first_step, 5 * REACH), tolerance=TOLERANCE)

    def step(_: Array, states: Descent) -> Descent:
        values, slopes = jax.vmap(lambda points: values_and_own_slopes(function, points), 1, 1)(states.trial)
        return jax.vmap(jax.vmap(one_pass))(states, values, slopes)

    def is_running(count: Array, states: Descent) -> Array:
        return states.moving & (count < passes)

    return advance_together(step, is_running, jax.vmap(jax.vmap(_at_rest))(starts))
