"""Local solvers for `Multistart`. Each maps `(function, start)` to `(x, value)`, minimizing over the unit cube."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import checks
from jaxrobust.search._bfgs import Objective, descend
from jaxrobust.search._candidates import nan_to_worst

if TYPE_CHECKING:
    import optax

Solver = Callable[[Objective, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class BFGS:
    """Projected BFGS, the default solver. It evaluates the function once in each step, and has no inner loop.

    Args:
        steps: the most evaluations.
        tolerance: it stops sooner when the next step promises less than this.
    """

    steps: int = 20
    tolerance: float = 1e-10

    def __post_init__(self) -> None:
        checks.count("steps", self.steps)

    def __call__(self, function: Objective, start: Array) -> tuple[Array, Array]:
        """The local minimum that is reached from `start`, of shape `(size,)`, and its value."""
        state = descend(function, start, self.steps, reach=0.05, tolerance=self.tolerance)
        return state.x, state.value


@dataclass(frozen=True)
class LBFGSB:
    """The solver `jaxopt.LBFGSB`, which is much slower to compile than the default.

    Args:
        steps: the most iterations, each with a line search.
    """

    steps: int = 30

    def __call__(self, function: Objective, start: Array) -> tuple[Array, Array]:
        """The local minimum that is reached from `start`, of shape `(size,)`, and its value."""
        from jaxrobust.search._jaxopt import jaxopt

        solver = jaxopt.LBFGSB(function, maxiter=self.steps, tol=1e-9, implicit_diff=False)
        bounds = (jnp.zeros_like(start), jnp.ones_like(start))
        x = jnp.clip(solver.run(start, bounds=bounds).params, 0, 1)
        return x, nan_to_worst(function(x))


@dataclass(frozen=True)
class Optax:
    """Any optax optimizer, projected onto the bounds after each update.

    Args:
        optimizer: a gradient transformation, such as `optax.adam(0.05)`.
        steps: the number of updates.
    """

    optimizer: optax.GradientTransformation
    steps: int = 60

    def __call__(self, function: Objective, start: Array) -> tuple[Array, Array]:
        """The best iterate from `start`, of shape `(size,)`, and its value."""
        import optax

        optimizer = optax.with_extra_args_support(self.optimizer)

        def bounded(x: Array) -> Array:
            """The function for a line search, which may look outside the cube."""
            is_outside = (x < 0) | (x > 1)
            return function(jnp.where(is_outside, jnp.clip(x, 0, 1), x))

        def step(
            carry: tuple[Array, optax.OptState], _: None
        ) -> tuple[tuple[Array, optax.OptState], tuple[Array, Array]]:
            x, state = carry
            value, gradient = jax.value_and_grad(function)(x)
            is_held = ((x <= 0) & (gradient > 0)) | ((x >= 1) & (gradient < 0))
            gradient = jnp.where(is_held, 0, jnp.nan_to_num(gradient))
            update, state = optimizer.update(gradient, state, x, value=value, grad=gradient, value_fn=bounded)
            return (jnp.clip(x + update, 0, 1), state), (x, nan_to_worst(value))

        _, (iterates, values) = jax.lax.scan(step, (start, optimizer.init(start)), length=self.steps)
        return iterates[values.argmin()], values.min()
