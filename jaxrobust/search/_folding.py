"""A map of the whole space onto the unit cube, with which bounds never distort a search distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

BEND = 0.05  # The map starts to curve this far from a bound.
WIDEST = 1 / 4  # This is the largest useful standard deviation along an axis of the cube. Uniform draws have 0.29.


def fold(x: Array) -> Array:
    """Reflect any point into the unit cube.

    The corners of the reflection are rounded into parabolas, which makes an optimum on a bound a smooth one.
    """
    period = 2 * (1 + 2 * BEND)
    x = x - period * jnp.floor((x + BEND) / period)
    x = jnp.where(x > 1 + BEND, 2 * (1 + BEND) - x, x)
    near_zero = (x + BEND) ** 2 / (4 * BEND)
    near_one = 1 - (1 + BEND - x) ** 2 / (4 * BEND)
    return jnp.where(x < BEND, near_zero, jnp.where(x > 1 - BEND, near_one, x))


def unfold(x: Array) -> Array:
    """A point that `fold` maps to `x`."""
    near_zero = jnp.sqrt(4 * BEND * x) - BEND
    near_one = 1 + BEND - jnp.sqrt(4 * BEND * (1 - x))
    return jnp.where(x < BEND, near_zero, jnp.where(x > 1 - BEND, near_one, x))
