"""A monotone rescaling of positive inputs whose range is wide, from linear to logarithmic, fitted with the kernel.

    w = log1p(a z) / t,    a = expm1(t)

It maps the unit interval to itself. If `z` is linear in a variable between `lower` and `upper`, then at the *strength*
`t = log(upper / lower)` the warped `w` is linear in that variable's logarithm.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust.kriging._kernels import Bounds

WEAK = 1e-3  # Below this strength, the formula's derivative cancels, and its first-order series is used instead.
PRICE = 3.0  # in log likelihood, of the strongest warps, so that a few data leave the inputs as they are
SPREAD = 0.2  # the likely difference between the warps of two inputs, as shares of their strongest


def warped(points: Array, strengths: Array) -> Array:
    """The points `(m, d)` under warps of these `strengths` `(d,)`. Below zero, each goes on as a straight line."""
    strengths = strengths[None]
    is_weak = strengths < WEAK
    divisors = jnp.where(is_weak, 1, strengths)
    stretched = jnp.expm1(divisors) * points
    logarithms = jnp.where(stretched > 0, jnp.log1p(jnp.maximum(stretched, 0)), stretched)
    series = points + strengths * points * (1 - jnp.maximum(points, 0)) / 2
    return jnp.where(is_weak, series, logarithms / divisors)


def strength_bounds(decades: Sequence[int]) -> Bounds:
    """The weakest and the strongest warp of each input that spans some `decades`. The others have none."""
    return [(0.0, count * math.log(10)) for count in decades if count]


def for_every_input(strengths: Array, decades: Sequence[int]) -> Array | None:
    """The strengths of the wide inputs among zeros for the others, shape `(d,)`, or None if no input is wide."""
    if not any(decades):
        return None
    return jnp.zeros(len(decades), strengths.dtype).at[np.flatnonzero(decades)].set(strengths)


def negative_log_prior(strengths: Array, decades: Sequence[int]) -> Array:
    """The warps of the wide inputs are drawn towards each other, and weakly towards none."""
    shares = strengths / jnp.array([strongest for _, strongest in strength_bounds(decades)], strengths.dtype)
    common = shares.mean()
    return (((shares - common) / SPREAD) ** 2).sum() / 2 + PRICE * common
