"""A monotone rescaling of outputs, from linear to logarithmic, which is fitted with the kernel.

The Kriging model is of the *latent value* that the warp makes of an output. Since the warp is monotone, it moves no
worst case, quantile or limit state.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# The bounds of a warp's strength, which is the log of the ratio of the largest value to the smallest distinct one.
STRENGTHS = (1e-6, 36.0)
# At this strength the warp is linear to rounding, and its formulas still divide by no zero.
LINEAR_STRENGTH = 1e-18
# How far beyond the data, in e-folds, the inverse warp goes before it levels off rather than overflow.
LONGEST_EXTRAPOLATION = 25
# The kinds of warp, named for the tail that each compresses.
LINEAR, HIGH_TAIL, LOW_TAIL, BOTH_TAILS = range(4)


class Warp(NamedTuple):
    """The map from an output `y` to its latent value `t`. Every field is a scalar.

        v = sign (y - pivot) / span
        t = sign log1p(a v) / log1p(a) - center,    a = expm1(strength)

    Where `v` is negative, `log1p` is continued as a straight line, so both directions are defined everywhere.

    Attributes:
        pivot: The output at which the warp is steepest: the least value, the greatest, or the output's limit.
        span: The range of the outputs.
        strength: Near zero the warp is linear, and the larger this is, the nearer the warp is to a logarithm.
        center: The shift that keeps the latent values around zero.
        two_sided: Whether `asinh` replaces `log1p`, which compresses both sides of the pivot.
        sign: 1 to compress the high values, or -1 to compress the low ones.
    """

    pivot: Array
    span: Array
    strength: Array
    center: Array
    two_sided: Array
    sign: Array

    def _stretched(self, y: Array) -> Array:
        """The argument `a v` of the logarithm."""
        return (y - self.pivot) / self.span * (self.sign * jnp.expm1(self.strength))

    def forward(self, y: Array) -> Array:
        """The latent values of the outputs `y`, which may have any shape."""
        stretched = self._stretched(y)
        logarithm = jnp.log1p(jnp.maximum(stretched, 0))
        one_sided = jnp.where(stretched > 0, logarithm, stretched)
        compressed = jnp.where(self.two_sided, jnp.arcsinh(stretched), one_sided)
        return compressed * (self.sign / self.strength) - self.center

    def backward(self, t: Array) -> Array:
        """The outputs whose latent values are `t`, which may have any shape."""
        compressed = (t + self.center) * (self.sign * self.strength)
        is_positive = compressed > 0
        # Unlike `abs`, this has the same slope at zero as the branches below assume.
        magnitude = jnp.where(is_positive, compressed, -compressed)
        exponential = jnp.expm1(jnp.minimum(magnitude, self.strength + LONGEST_EXTRAPOLATION))
        sinh = jnp.where(is_positive, 0.5, -0.5) * (exponential + exponential / (1 + exponential))
        one_sided = jnp.where(is_positive, exponential, compressed)
        stretched = jnp.where(self.two_sided, sinh, one_sided)
        return self.pivot + self.span * (stretched / (self.sign * jnp.expm1(self.strength)))

    def slope(self, y: Array) -> Array:
        """The derivative of the latent value with respect to `y / span`, which is one for a linear warp."""
        stretched = self._stretched(y)
        flattening = jnp.where(self.two_sided, jnp.sqrt(1 + stretched * stretched), 1 + jnp.maximum(stretched, 0))
        return jnp.expm1(self.strength) / self.strength / flattening

    def moved(self, sign: Array, shift: Array) -> Warp:
        """The warp of the output `sign * y + shift`, whose latent values are `sign` times this one's."""
        return self._replace(pivot=sign * self.pivot + shift, center=sign * self.center, sign=sign * self.sign)

    def through_origin(self) -> Warp:
        """The same warp, shifted so that an output of zero has a latent value of zero."""
        unshifted = self._replace(center=jnp.zeros_like(self.center))
        return self._replace(center=unshifted.forward(jnp.zeros_like(self.pivot)))

    def compressing(self, kind: Array, strength: Array, limit: Array, highest: Array) -> Warp:
        """This linear warp, made to compress one tail or both.

        Args:
            kind: `LINEAR`, `HIGH_TAIL`, `LOW_TAIL` or `BOTH_TAILS`.
            strength: The strength of the new warp, unless it is linear.
            limit: The output at which two tails part. If it is NaN, they part at zero.
            highest: The greatest output. The least is this warp's pivot.

        Returns:
            The new warp.
        """
        lowest = self.pivot
        between_tails = jnp.clip(jnp.nan_to_num(limit), lowest, highest)
        pivot = jnp.where(kind == BOTH_TAILS, between_tails, lowest)
        pivot = jnp.where(kind == LOW_TAIL, highest, pivot)
        return Warp(
            pivot=pivot,
            span=self.span,
            strength=jnp.where(kind == LINEAR, self.strength, strength),
            center=self.center - (pivot - lowest) / self.span,
            two_sided=kind == BOTH_TAILS,
            sign=jnp.where(kind == LOW_TAIL, -self.sign, self.sign),
        )


def linear_warp(values: Array, mask: Array) -> Warp:
    """The linear map that gives the outputs a range of one and a mean of zero.

    Args:
        values: The outputs, shape `(n,)`.
        mask: Which of them count, shape `(n,)`.

    Returns:
        A warp whose pivot is the least output.
    """
    lowest = jnp.where(mask, values, jnp.inf).min()
    lowest = jnp.where(mask.any(), lowest, 0)
    span = jnp.where(mask, values, lowest).max() - lowest

    # Differences as small as rounding errors are not signal, so such an output is scaled by its size instead.
    is_constant = span <= 16 * jnp.finfo(values.dtype).eps * jnp.abs(lowest)
    size = jnp.where(lowest == 0, 1, jnp.abs(lowest))
    span = jnp.where(is_constant, size, span)

    mean = jnp.where(mask, (values - lowest) / span, 0).sum() / jnp.maximum(mask.sum(), 1)
    return Warp(
        pivot=lowest,
        span=span,
        strength=jnp.array(LINEAR_STRENGTH, values.dtype),
        center=mean,
        two_sided=jnp.array(False),
        sign=jnp.ones((), values.dtype),
    )
