"""Local maxima over scenarios, in a form that can be differentiated as the function changes."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust.search._bfgs import Objective, descend

Balls = tuple[tuple[int, int], ...]  # These are the ranges of scenario coordinates that lie in a ball.

CENTRE = RADIUS = 0.5  # Every ball is inscribed in the unit cube.


def accuracy(x: Array) -> float:
    """The accuracy to which an optimum can be located in the precision of `x`."""
    return float(jnp.finfo(x.dtype).eps) ** 0.5


class Peak(NamedTuple):
    """A local maximum over scenarios, with what it takes to follow it as the function changes.

    Attributes:
        w: the scenario.
        free: 1 for each coordinate that is not held at a bound, and 0 for the others.
        rim: 1 for each coordinate of a ball on whose surface the maximum lies, and 0 for the others.
        compliance: minus the inverse of the curvature along the directions in which the maximum can move.
    """

    w: Array
    free: Array
    rim: Array
    compliance: Array

    def moved(self, step: Array, balls: Balls) -> Array:
        """The scenario after a step that keeps to the bounds and to the surfaces on which the maximum lies."""
        w = self.w + self.free * step
        for first, last in balls:
            offset = w[first:last] - CENTRE
            is_on_rim = self.rim[first] > 0
            length = jnp.sqrt(jnp.where(is_on_rim, offset @ offset, RADIUS**2))
            w = w.at[first:last].set(CENTRE + RADIUS * offset / length)
        return w

    def followed(self, function: Objective, balls: Balls) -> Array:
        """The scenario after one Newton step, at which `function` has the maximum's first and second derivatives."""
        slope = jax.grad(lambda step: function(self.moved(step, balls)))(jnp.zeros_like(self.w))
        return self.moved(self.compliance @ slope, balls)


def peak(function: Objective, start: Array, balls: Balls) -> Peak:
    """The local maximum that is reached from `start`. The function must project a ball's coordinates onto the ball."""
    w = descend(lambda w: -function(w), start, 40, reach=0.01, tolerance=accuracy(start) ** 2).x
    no_step = jnp.zeros_like(w)

    # The maximum can move along the coordinates that no bound holds, and along the surface of a ball.
    free = ((w > 0) & (w < 1)).astype(w.dtype)
    rim = jnp.zeros_like(w)
    tangents = jnp.eye(len(w), dtype=w.dtype)
    for first, last in balls:
        offset = w[first:last] - CENTRE
        is_on_rim = offset @ offset > RADIUS**2 - accuracy(w)
        radial = jnp.where(is_on_rim, jnp.outer(offset, offset) / (offset @ offset), 0)
        free = free.at[first:last].set(1)
        rim = rim.at[first:last].set(is_on_rim.astype(w.dtype))
        tangents = tangents.at[first:last, first:last].add(-radial)
    found = Peak(w, free, rim, compliance=jnp.zeros_like(tangents))
    found = found._replace(w=found.moved(no_step, balls))

    # The curvature is inverted only in the directions that have some.
    hessian = jax.hessian(lambda step: function(found.moved(step, balls)))(no_step)
    curvatures, axes = jnp.linalg.eigh(-tangents @ jnp.nan_to_num(hessian) @ tangents)
    is_curved = curvatures > accuracy(w) * jnp.maximum(curvatures.max(), 1)
    inverses = jnp.where(is_curved, 1 / curvatures, 0)
    return found._replace(compliance=(axes * inverses[None]) @ axes.T)
