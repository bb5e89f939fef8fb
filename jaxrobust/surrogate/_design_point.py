"""The iteration to a design point, which is the most probable failing point in the space of normal scores."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

TINY = 1e-30


class Tangent(NamedTuple):
    """A limit state, linearized at some normal scores. It fails where its excess is positive.

    Attributes:
        scores: where it was linearized, shape `(size,)`.
        excess: its value there.
        gradient: its gradient there, shape `(size,)`.
    """

    scores: Array
    excess: Array
    gradient: Array

    @classmethod
    def at(cls, limit_state: Callable[[Array], Array], scores: Array) -> Tangent:
        """The tangent, by autodiff, of a function from scores of shape `(size,)` to a scalar excess."""
        excess, gradient = jax.value_and_grad(limit_state)(scores)
        return cls(scores, excess, gradient)

    @property
    def slope(self) -> Array:
        """The length of the gradient."""
        return jnp.linalg.norm(self.gradient)

    @property
    def normal(self) -> Array:
        """The unit vector that points towards failure. It is zero where there is no slope."""
        return self.gradient / jnp.where(self.slope > 0, self.slope, 1)

    @property
    def index(self) -> Array:  # type: ignore[override]
        """The reliability index of the tangent plane: its distance from the origin, negative if the origin fails."""
        return (self.gradient @ self.scores - self.excess) / self.slope

    def step(self, index: ArrayLike) -> Array:
        """The move from the scores to `index * normal`, or none where there is no slope.

        With the tangent's own `index`, it is the step of Hasofer, Lind, Rackwitz and Fiessler (HL-RF).
        """
        return jnp.where(self.slope > 0, index * self.normal - self.scores, 0)


def design_point(
    limit_state: Callable[[Array], Array],
    start: Array,
    *,
    steps: int = 60,
    damping: float = 0.4,
    index: ArrayLike | None = None,
) -> Tangent:
    """Iterate to the nearest scores at which a limit state is zero, or to its highest at a given distance.

    Each step is `xi <- xi + damping * (beta * a - xi)`, where `a` is the unit gradient at `xi`. By default `beta` is
    the index of the tangent plane, and the bracket is cut to one standard deviation (the HL-RF iteration). If `index`
    is given, `beta` is that, and `xi` is put back on the sphere of that radius (the advanced mean value iteration).

    Args:
        limit_state: a JAX function from scores of shape `(size,)` to a scalar that is positive where they fail.
        start: the first scores. The search is local, and stays where there is no slope.
        steps: how many steps to take.
        damping: the share of each step that is taken. Whole steps can cycle on a curved limit state.
        index: the reliability index that is asked for, if any.

    Returns:
        The tangent at the last scores. Its `step` is short if the iteration has converged.

    Examples:
        >>> import jax.numpy as jnp
        >>> tangent = rb.surrogate.design_point(lambda xi: 3 * xi[0] + 4 * xi[1] - 10, jnp.zeros(2))
        >>> [round(float(score), 3) for score in tangent.scores], round(float(tangent.index), 3)
        ([1.2, 1.6], 2.0)
    """

    def next_scores(tangent: Tangent) -> Array:
        if index is None:
            step = tangent.step(tangent.index)
            return tangent.scores + damping * step / jnp.maximum(jnp.linalg.norm(step), 1)
        scores = tangent.scores + damping * tangent.step(index)
        return scores * jnp.abs(index) / (jnp.linalg.norm(scores) + TINY)

    def iterate(_step: int, carry: tuple[Array, Tangent]) -> tuple[Array, Tangent]:
        scores, _ = carry
        tangent = Tangent.at(limit_state, scores)
        return next_scores(tangent), tangent

    # The loop makes one pass more than there are steps, so that the limit state is compiled only once.
    start = jnp.asarray(start, float)
    unset = Tangent(start, jnp.zeros((), start.dtype), jnp.zeros_like(start))
    _, tangent = jax.lax.fori_loop(0, steps + 1, iterate, (start, unset))
    return tangent
