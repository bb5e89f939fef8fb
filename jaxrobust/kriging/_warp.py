"""A monotone rescaling of outputs, from linear to logarithmic, whose strength is fitted with the kernel."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

STRENGTHS = (1e-6, 16.0)


class Warp(NamedTuple):
    """`t = log1p(a v) / log1p(a) - center`, with `v = (y - low) / span` and `a = expm1(strength)`.

    It continues as a straight line below the data, so both directions are defined everywhere. For an output with a
    limit it is `two_sided`: `low` is that limit and `asinh` replaces `log1p`, which tames extremes on either side.
    Being monotone, it moves no worst case, quantile or limit state.
    """

    low: Array
    span: Array
    strength: Array
    center: Array
    two_sided: Array

    def forward(self, y: Array) -> Array:
        v = (y - self.low) / self.span * jnp.expm1(self.strength)
        t = jnp.where(self.two_sided, jnp.arcsinh(v), jnp.where(v > 0, jnp.log1p(jnp.maximum(v, 0)), v))
        return t / self.strength - self.center

    def backward(self, t: Array) -> Array:
        t = (t + self.center) * self.strength
        rising = jnp.expm1(jnp.minimum(jnp.where(t > 0, t, -t), 40))
        sinh = jnp.where(t > 0, 0.5, -0.5) * (rising + rising / (1 + rising))
        v = jnp.where(self.two_sided, sinh, jnp.where(t > 0, rising, t))
        return self.low + self.span * (v / jnp.expm1(self.strength))

    def slope(self, y: Array) -> Array:
        """`dt/dv`."""
        gain = jnp.expm1(self.strength)
        v = gain * ((y - self.low) / self.span)
        return gain / self.strength / jnp.where(self.two_sided, jnp.sqrt(1 + v * v), 1 + jnp.maximum(v, 0))

    def about(self, limit: Array, values: Array, mask: Array) -> Warp:
        """Two-sided about `limit`, or about the value nearest to it if all lie on one side; unchanged if it is NaN."""
        low = jnp.clip(limit, self.low, jnp.where(mask, values, self.low).max())
        low = jnp.where(jnp.isnan(limit), self.low, low)
        return self._replace(low=low, center=self.center - (low - self.low) / self.span, two_sided=~jnp.isnan(limit))


def linear_warp(values: Array, mask: Array) -> Warp:
    """The linear map that gives the masked values a range of one and a mean of zero."""
    low = jnp.where(mask.any(), jnp.where(mask, values, jnp.inf).min(), 0)
    span = jnp.where(mask, values, low).max() - low
    # Differences at the level of rounding are not signal.
    flat = span <= 16 * jnp.finfo(values.dtype).eps * jnp.abs(low)
    span = jnp.where(flat, jnp.where(low == 0, 1, jnp.abs(low)), span)
    center = jnp.where(mask, (values - low) / span, 0).sum() / jnp.maximum(mask.sum(), 1)
    return Warp(low, span, jnp.array(1e-18, values.dtype), center, jnp.array(False))
