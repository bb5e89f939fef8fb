"""A monotone rescaling of outputs, from linear to logarithmic, which is fitted with the kernel."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

STRENGTHS = (1e-6, 36.0)  # the log of the ratio of the largest value to the smallest that stays distinct
LINEAR, HIGH_TAIL, LOW_TAIL, BOTH_TAILS = range(4)


class Warp(NamedTuple):
    """`t = log1p(a v) / log1p(a) - center`, with `v = (y - pivot) / span` and `a = expm1(strength)`.

    The pivot is the least value, below which it continues as a straight line, so both directions are defined
    everywhere. With a `sign` of -1 all that is mirrored. If it is `two_sided`, the pivot is the output's limit and
    `asinh` replaces `log1p`. Being monotone, it moves no worst case, quantile or limit state.
    """

    pivot: Array
    span: Array
    strength: Array
    center: Array
    two_sided: Array
    sign: Array

    def _stretched(self, y: Array) -> Array:
        return (y - self.pivot) / self.span * (self.sign * jnp.expm1(self.strength))

    def forward(self, y: Array) -> Array:
        v = self._stretched(y)
        t = jnp.where(self.two_sided, jnp.arcsinh(v), jnp.where(v > 0, jnp.log1p(jnp.maximum(v, 0)), v))
        return t * (self.sign / self.strength) - self.center

    def backward(self, t: Array) -> Array:
        t = (t + self.center) * (self.sign * self.strength)
        rising = jnp.expm1(jnp.minimum(jnp.where(t > 0, t, -t), self.strength + 25))
        sinh = jnp.where(t > 0, 0.5, -0.5) * (rising + rising / (1 + rising))
        v = jnp.where(self.two_sided, sinh, jnp.where(t > 0, rising, t))
        return self.pivot + self.span * (v / (self.sign * jnp.expm1(self.strength)))

    def slope(self, y: Array) -> Array:
        """`dt/dv`."""
        v = self._stretched(y)
        flattening = jnp.where(self.two_sided, jnp.sqrt(1 + v * v), 1 + jnp.maximum(v, 0))
        return jnp.expm1(self.strength) / self.strength / flattening

    def moved(self, sign: Array, shift: Array) -> Warp:
        """The warp of `sign * y + shift` that gives `sign` times this one's levels."""
        return self._replace(pivot=sign * self.pivot + shift, center=sign * self.center, sign=sign * self.sign)

    def bent(self, kind: Array, strength: Array, limit: Array, highest: Array) -> Warp:
        """This linear warp, made to tame the tails of that `kind`. Without a `limit`, two tails part at zero."""
        between = jnp.clip(jnp.nan_to_num(limit), self.pivot, highest)
        pivot = jnp.where(kind == LOW_TAIL, highest, jnp.where(kind == BOTH_TAILS, between, self.pivot))
        center, sign = (
            self.center - (pivot - self.pivot) / self.span,
            jnp.where(kind == LOW_TAIL, -self.sign, self.sign),
        )
        return Warp(
            pivot, self.span, jnp.where(kind == LINEAR, self.strength, strength), center, kind == BOTH_TAILS, sign
        )


def linear_warp(values: Array, mask: Array) -> Warp:
    """The linear map that gives the masked values a range of one and a mean of zero."""
    low = jnp.where(mask.any(), jnp.where(mask, values, jnp.inf).min(), 0)
    span = jnp.where(mask, values, low).max() - low
    # Differences at the level of rounding are not signal.
    flat = span <= 16 * jnp.finfo(values.dtype).eps * jnp.abs(low)
    span = jnp.where(flat, jnp.where(low == 0, 1, jnp.abs(low)), span)
    center = jnp.where(mask, (values - low) / span, 0).sum() / jnp.maximum(mask.sum(), 1)
    return Warp(low, span, jnp.array(1e-18, values.dtype), center, jnp.array(False), jnp.ones((), values.dtype))
