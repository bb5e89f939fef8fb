"""A monotone rescaling of outputs, from linear to logarithmic, whose strength is fitted with the kernel."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

STRENGTHS = (1e-6, 16.0)


class Warp(NamedTuple):
    """`t = log1p(a v) / log1p(a) - center`, with `v = (y - low) / span` and `a = expm1(strength)`.

    It continues as a straight line below the data, so both directions are defined everywhere. Being monotone,
    it moves no worst case, quantile or limit state.
    """

    low: Array
    span: Array
    strength: Array
    center: Array

    def forward(self, y: Array) -> Array:
        v = (y - self.low) / self.span * jnp.expm1(self.strength)
        return jnp.where(v > 0, jnp.log1p(jnp.maximum(v, 0)), v) / self.strength - self.center

    def backward(self, t: Array) -> Array:
        t = (t + self.center) * self.strength
        v = jnp.where(t > 0, jnp.expm1(jnp.minimum(t, 40)), t)
        return self.low + self.span * (v / jnp.expm1(self.strength))

    def slope(self, y: Array) -> Array:
        """`dt/dv`."""
        gain = jnp.expm1(self.strength)
        return gain / self.strength / (1 + gain * jnp.maximum(y - self.low, 0) / self.span)


def linear_warp(values: Array, mask: Array) -> Warp:
    """The linear map that gives the masked values a range of one and a mean of zero."""
    low = jnp.where(mask.any(), jnp.where(mask, values, jnp.inf).min(), 0)
    span = jnp.where(mask, values, low).max() - low
    # Differences at the level of rounding are not signal.
    flat = span <= 16 * jnp.finfo(values.dtype).eps * jnp.abs(low)
    span = jnp.where(flat, jnp.where(low == 0, 1, jnp.abs(low)), span)
    center = jnp.where(mask, (values - low) / span, 0).sum() / jnp.maximum(mask.sum(), 1)
    return Warp(low, span, jnp.array(1e-18, values.dtype), center)
