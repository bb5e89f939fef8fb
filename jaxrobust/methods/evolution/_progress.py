"""The progress of a search since its last restart, and the signs that it has stalled."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrobust.methods.evolution._evolution import Generation


def smoothed(old: Array, new: Array) -> Array:
    """An exponential moving average, which starts at the first finite value and passes over all others."""
    average = jnp.where(jnp.isnan(old), new, 0.8 * old + 0.2 * new)
    return jnp.where(jnp.isfinite(new), average, old)


def _rounding(value: Array) -> float:
    return 4 * float(jnp.finfo(value.dtype).eps)


class Progress(NamedTuple):
    """How a search has fared.

    Attributes:
        merit, contrast: moving averages of those of the generations.
        record_merit, record_contrast: what those two were at the last gain.
        width: the search's width when it last halved or, with noise, at the last gain.
        has_gained: whether the last generation beat an earlier record.
        idle: the generations since the last gain or halving.
        flat: the generations in a row whose offspring could not be told apart.
    """

    merit: Array
    contrast: Array
    record_merit: Array
    record_contrast: Array
    width: Array
    has_gained: Array
    idle: Array
    flat: Array

    @classmethod
    def none(cls) -> Progress:
        """The progress of a search that has just begun."""
        nan = jnp.array(jnp.nan, float)
        infinity = jnp.array(jnp.inf, float)
        return cls(nan, nan, infinity, infinity, infinity, jnp.array(False), jnp.int32(0), jnp.int32(0))

    def shifted(self, change: Array) -> Progress:
        """The same progress after every merit has changed by this much."""
        return self._replace(merit=self.merit + change, record_merit=self.record_merit + change)

    def after(self, generation: Generation, is_noisy: bool, behind: Array | float) -> Progress:
        """The progress after one more generation.

        A search that is `behind` the best call so far is not worth polishing to the last digit.
        """
        merit = smoothed(self.merit, generation.merit)
        contrast = smoothed(self.contrast, generation.contrast)
        if is_noisy:
            # Noise alone gives small falls, and keeps the offspring's differences from shrinking.
            is_gain = (merit < self.record_merit - contrast / 4) | (contrast < self.record_contrast / 2)
            is_narrower = is_gain
        else:
            is_gain = merit < self.record_merit
            is_narrower = generation.width < self.width / 2

        last_digit = max(_rounding(generation.width), 1e-13) * jnp.abs(generation.merit)
        is_distinct = generation.contrast > jnp.fmax(last_digit, 1e-4 * behind)
        return Progress(
            merit=merit,
            contrast=contrast,
            record_merit=jnp.where(is_gain, merit, self.record_merit),
            record_contrast=jnp.where(is_gain, contrast, self.record_contrast),
            width=jnp.where(is_narrower, generation.width, self.width),
            has_gained=is_gain & jnp.isfinite(self.record_merit),
            idle=jnp.where(is_gain | is_narrower, 0, self.idle + 1),
            flat=jnp.where(is_distinct, 0, self.flat + 1),
        )

    def has_stalled(self, generation: Generation, tolerance: float, patience: float) -> Array:
        """Whether the search is narrower than the tolerance, has degenerated, or has long been idle or flat."""
        is_wide = generation.width > jnp.maximum(tolerance, _rounding(generation.width) / 4)
        return ~is_wide | (self.idle > int(patience)) | (self.flat > int(patience / 8))
