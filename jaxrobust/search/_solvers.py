"""Local solvers: each maps `(function, start)` to `(x, value)`, minimizing over the unit cube."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import checks
from jaxrobust.search._branches import select

Objective = Callable[[Array], Array]
Solver = Callable[[Objective, Array], tuple[Array, Array]]


def over_outputs(function: Callable[..., Any], *arguments: Any) -> Any:
    """`jax.vmap(function)(*arguments)`. XLA would copy a matrix for each product in a batch of one, so it sees none."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], arguments)))


def nan_to_worst(value: Array) -> Array:
    return jnp.where(jnp.isnan(value), jnp.inf, value)


class Descent(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    inverse_hessian: Array  # all zero until curvature has been seen
    trial: Array
    passes: Array
    moving: Array


def _pass(function: Objective, state: Descent, reach: float, tolerance: float | Array) -> Descent:
    """Accept the trial point or shorten the step, and choose the next trial."""
    identity = jnp.eye(len(state.x), dtype=state.x.dtype)
    tiny = jnp.finfo(state.x.dtype).tiny ** 0.5
    value, gradient = jax.value_and_grad(function)(state.trial)
    first = state.passes == 0
    value = jnp.where(jnp.isfinite(gradient.sum()), nan_to_worst(value), jnp.inf)
    gradient = jnp.where(jnp.isfinite(value), gradient, 0)
    s = state.trial - state.x
    y = jnp.where(s == 0, 0, gradient - state.gradient)
    slope, curvature = (s * state.gradient).sum(), (s * y).sum()
    accept = first | (value < state.value + 1e-4 * slope)

    unscaled = state.inverse_hessian[0, 0] == 0
    h = jnp.where(unscaled, identity * curvature / ((y * y).sum() + tiny), state.inverse_hessian)
    hy, rho = (h * y[None]).sum(1), 1 / jnp.maximum(curvature, tiny)
    h = h + rho * ((1 + rho * (y * hy).sum()) * jnp.outer(s, s) - jnp.outer(hy, s) - jnp.outer(s, hy))
    convex = curvature > -1e-3 * slope
    h = jnp.where(accept & ~first, jnp.where(convex, h, 3 * state.inverse_hessian), state.inverse_hessian)

    x, best, g = select(accept, (state.trial, value, gradient), (state.x, state.value, state.gradient))
    free = ~(((x <= 0) & (g > 0)) | ((x >= 1) & (g < 0)))
    projected = jnp.where(free, g, 0)
    steepest = projected * jnp.maximum(reach, 3 * jnp.abs(s).max()) / (jnp.abs(projected).max() + tiny)
    direction = -jnp.where(h[0, 0] == 0, steepest, jnp.where(free, (h * projected[None]).sum(1), 0))
    direction = direction * jnp.minimum(1, 5 * reach / (jnp.abs(direction).max() + tiny))
    # After a rejection, go to the minimum of the parabola through both values and the slope.
    shrink = jnp.clip(jnp.nan_to_num(-0.5 * slope / (value - state.value - slope)), 0.05, 0.5)
    move = jnp.where(accept, direction, jnp.where(jnp.isfinite(value), shrink, 0.3) * s)
    return Descent(x, best, g, h, jnp.clip(x + move, 0, 1), state.passes + 1, jnp.abs((move * g).sum()) > tolerance)


def _at_rest(start: Array, inverse_hessian: Array | None = None) -> Descent:
    h = jnp.zeros((len(start), len(start)), start.dtype) if inverse_hessian is None else inverse_hessian
    return Descent(start, jnp.array(jnp.inf, start.dtype), 0 * start, h, start, jnp.int32(0), jnp.array(True))


def descend(
    function: Objective,
    start: Array,
    passes: int | Array,
    *,
    reach: float = 0.1,
    tolerance: float | Array = 1e-10,
    inverse_hessian: Array | None = None,
) -> Descent:
    """Projected BFGS with one evaluation per pass: the trial point is accepted, or the step is shortened.

    Having no inner line-search loop keeps the program small and the members of a batch in step. `reach` is the
    length of the first step. It stops when the next step promises less than `tolerance`.
    """
    return jax.lax.while_loop(
        lambda state: state.moving & (state.passes < passes),
        lambda state: _pass(function, state, reach, tolerance),
        _at_rest(start, inverse_hessian),
    )


def descend_together(function: Callable[[Any, Array], Array], parameters: Any, starts: Array, passes: int) -> Descent:
    """`descend` on `function(parameters[i], .)` from each of `starts[i]`, until the last has stopped.

    One loop around batched passes traces several times faster than a batch of loops.
    """

    def advance(own: Any, state: Descent) -> Descent:
        return _pass(lambda x: function(own, x), state, 0.1, 1e-10)

    return jax.lax.while_loop(
        lambda state: state.moving.any() & (state.passes[0, 0] < passes),
        lambda state: over_outputs(jax.vmap(advance, (None, 0)), parameters, state),
        jax.vmap(jax.vmap(_at_rest))(starts),
    )


@dataclass(frozen=True)
class BFGS:
    """Projected BFGS, the default: `steps` evaluations at most, with no inner loop.

    It stops sooner when the next step promises less than `tolerance`.
    """

    steps: int = 20
    tolerance: float = 1e-10

    def __post_init__(self) -> None:
        checks.count("steps", self.steps)

    def __call__(self, function: Objective, start: Array) -> tuple[Array, Array]:
        state = descend(function, start, self.steps, reach=0.05, tolerance=self.tolerance)
        return state.x, state.value


@dataclass(frozen=True)
class LBFGSB:
    """`jaxopt.LBFGSB`. Much slower to compile than the default."""

    steps: int = 30

    def __call__(self, function: Objective, start: Array) -> tuple[Array, Array]:
        from jaxrobust.search._jaxopt import jaxopt

        solver = jaxopt.LBFGSB(function, maxiter=self.steps, tol=1e-9, implicit_diff=False)
        x = jnp.clip(solver.run(start, bounds=(jnp.zeros_like(start), jnp.ones_like(start))).params, 0, 1)
        return x, nan_to_worst(function(x))


@dataclass(frozen=True)
class Optax:
    """Any optax optimizer, projected on the bounds after each of `steps` updates. Returns the best iterate."""

    optimizer: Any
    steps: int = 60

    def __call__(self, function: Objective, start: Array) -> tuple[Array, Array]:
        import optax

        optimizer = optax.with_extra_args_support(self.optimizer)

        def bounded(x: Array) -> Array:  # a line search may look outside the cube
            return function(jnp.where((x < 0) | (x > 1), jnp.clip(x, 0, 1), x))

        def step(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], tuple[Array, Array]]:
            x, state = carry
            value, gradient = jax.value_and_grad(function)(x)
            gradient = jnp.where(((x <= 0) & (gradient > 0)) | ((x >= 1) & (gradient < 0)), 0, jnp.nan_to_num(gradient))
            update, state = optimizer.update(gradient, state, x, value=value, grad=gradient, value_fn=bounded)
            return (jnp.clip(x + update, 0, 1), state), (x, nan_to_worst(value))

        _, (xs, values) = jax.lax.scan(step, (start, optimizer.init(start)), length=self.steps)
        return xs[values.argmin()], values.min()
