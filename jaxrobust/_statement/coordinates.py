"""The coordinates of each kind of variable. Every map acts on the last axis.

A variable has three representations: its *values* in the user's units, the *unit coordinates* `w` in which it is
searched, and the *features* that a model sees.
The last two differ only for `Scenarios`, `Samples` and points outside a ball.
"""

from __future__ import annotations

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, ndtr

from jaxrobust._statement.distributions import Distribution, Joint
from jaxrobust._statement.precision import in_float64
from jaxrobust._statement.sets import Ball, Box
from jaxrobust._statement.skeleton import array, library, split, traced
from jaxrobust._statement.variables import Choice, Finite, Integer, Levels, Part, Samples, Scenarios, is_logarithmic

REACH = 4.0  # The unit cube spans this many standard deviations on either side of a random variable's median.
_MOST_COMPARED = 1_000  # Among more levels than this, the nearest is found by bisection, which needs less memory.

Numbers = np.ndarray | Array
Representation = Literal["columns", "size", "features"]


def to_score(w: Array) -> Array:
    """Return the standard normal score that a unit coordinate stands for."""
    return (2 * w - 1) * REACH


def from_score(xi: Array) -> Array:
    """Return the unit coordinate of a standard normal score."""
    return xi / (2 * REACH) + 0.5


def inward(lower: Numbers, upper: Numbers, dtype: np.dtype) -> tuple[Numbers, Numbers]:
    """Return bounds in `dtype`, rounded so that they stay inside the exact ones."""
    low = lower.astype(dtype)
    high = upper.astype(dtype)
    if traced((lower, upper)):
        return low, high
    inner_low = np.where(low < lower, np.nextafter(low, high), low)
    inner_high = np.where(high > upper, np.nextafter(high, low), high)
    return inner_low, inner_high


class Block:
    """The coordinates of one set, distribution or finite variable. A variable that is held fixed has none.

    Attributes:
        source: The set, distribution or finite variable.
        random: Whether it has a distribution.
        columns: How many numbers it has in a point.
        size: How many unit coordinates it has.
        features: How many inputs of a model it has.
    """

    def __init__(self, source: Part) -> None:
        self.source = source
        self.random = isinstance(source, Distribution | Samples)
        self.columns = source.size
        self.size = len(self.free)
        self.features = self.size

    def length(self, representation: Representation) -> int:
        """Return how many numbers it has in one representation."""
        return {"columns": self.columns, "size": self.size, "features": self.features}[representation]

    @property
    def free(self) -> np.ndarray:
        """The indices of the variables that can vary."""
        return np.flatnonzero(self.source.varies)

    @property
    def decades(self) -> np.ndarray:
        """For each variable, the decades that it spans if it is positive, wide and on a linear scale, or else zero."""
        if isinstance(self.source, Box | Integer | Levels):
            return self.source._decades
        return np.zeros(self.columns, int)

    @property
    def lower(self) -> Numbers:
        """The least value of each variable."""
        return self.extent()[0]

    @property
    def upper(self) -> Numbers:
        """The greatest value of each variable."""
        return self.extent()[1]

    def _with_fixed(self, w: Array) -> Array:
        """Add a coordinate of one half for each variable that is held fixed."""
        if self.size == self.columns:
            return w
        return jnp.full((*w.shape[:-1], self.columns), 0.5).at[..., self.free].set(w)

    def _without_fixed(self, w: Array) -> Array:
        return w if self.size == self.columns else w[..., self.free]

    def values(self, w: Array, clip: bool = True) -> Array:
        """Return the values at unit coordinates. Without `clip`, they may leave the bounds or lie between levels."""
        raise NotImplementedError

    def unit(self, values: Array) -> Array:
        """Return the unit coordinates of values."""
        raise NotImplementedError

    def extent(self) -> tuple[Numbers, Numbers]:
        """Return the bounds of each variable, or its quantiles at the faces of the cube if it has a distribution."""
        assert isinstance(self.source, Finite)
        least, greatest = self.source.ends
        return array([least]), array([greatest])

    def inside(self, w: Array) -> Array:
        """Return the nearest unit coordinates within the set. Every set but a ball fills the cube."""
        return w

    def snap(self, w: Array) -> Array:
        """Return the nearest unit coordinates that stand for a valid value."""
        return w

    def embed(self, w: Array) -> Array:
        """Return the features at unit coordinates."""
        return self.inside(w)

    def seen(self, values: Array) -> Array:
        """Return the features of values."""
        return self.unit(values)

    def nearest(self, features: Array) -> Array:
        """Return the unit coordinates whose features come nearest to the given ones."""
        return features

    def sample(self, xi: Array) -> Array:
        """Turn standard normal scores into unit coordinates that follow the distribution, or fill the set evenly."""
        return from_score(xi) if self.random else ndtr(xi)


class Bounded(Block):
    """A `Box`, whose coordinates are linear in its values or in their logarithms."""

    source: Box | Ball

    def extent(self) -> tuple[Numbers, Numbers]:
        return array(self.source.lower), array(self.source.upper)

    def values(self, w: Array, clip: bool = True) -> Array:
        w = self._with_fixed(w)
        lower, upper = self.extent()
        if is_logarithmic(self.source):
            values = jnp.exp((1 - w) * jnp.log(lower) + w * jnp.log(upper))
        else:
            values = (1 - w) * lower + w * upper
        return jnp.clip(values, *inward(lower, upper, values.dtype)) if clip else values

    def unit(self, values: Array) -> Array:
        lower, upper = self.extent()
        if is_logarithmic(self.source):
            floor = 1e-3 * lower  # It keeps the logarithm finite for data far below the range.
            values, lower, upper = (jnp.log(jnp.maximum(each, floor)) for each in (values, lower, upper))
        width = upper - lower
        return self._without_fixed((values - lower) / library(width).where(width > 0, width, 1))


class Round(Bounded):
    """A `Ball`, which is the ball inscribed in the unit cube."""

    def inside(self, w: Array) -> Array:
        offset = w - 0.5
        squared_distance = (offset**2).sum(-1, keepdims=True)
        return 0.5 + offset * (0.5 / jnp.sqrt(jnp.maximum(squared_distance, 0.25)))

    def sample(self, xi: Array) -> Array:
        if not self.size:
            return ndtr(xi)
        # The scores give a direction, and the chi-squared probability of their length gives a share of the volume.
        squared_length = (xi**2).sum(-1, keepdims=True) + 1e-30
        radius = gammainc(self.size / 2, squared_length / 2) ** (1 / self.size)
        return 0.5 + 0.5 * radius * xi / jnp.sqrt(squared_length)


class Random(Block):
    """A distribution, whose coordinates are linear in its normal scores."""

    source: Distribution

    def values(self, w: Array, clip: bool = True) -> Array:
        return self.source.from_normal(to_score(self._with_fixed(w)))

    def unit(self, values: Array) -> Array:
        return self._without_fixed(from_score(jnp.clip(self.source.to_normal(values), -10, 10)))

    def extent(self) -> tuple[Numbers, Numbers]:
        # Row i of the factor is the direction in which the score of variable i grows fastest.
        directions = self.source.factor if isinstance(self.source, Joint) else np.eye(self.columns)

        def quantiles(score: float) -> Array:
            return jnp.diag(self.source.from_normal(jnp.asarray(score * directions)))

        _, traced_numbers = split(self.source, False)
        if traced(traced_numbers):
            return quantiles(-REACH), quantiles(REACH)
        with jax.ensure_compile_time_eval(), in_float64():
            return np.asarray(quantiles(-REACH)), np.asarray(quantiles(REACH))


class Ordered(Block):
    """An `Integer` or `Levels`. Its coordinate is linear in the value or its logarithm, and a search may relax it."""

    source: Integer | Levels

    def _nearest_index(self, w: Array) -> Array:
        if isinstance(self.source, Integer) and not self.source.log:
            return jnp.round(w * (self.source.count - 1))
        if isinstance(self.source, Integer):
            value = self.values(w, clip=False)
            below = jnp.floor(value)
            return below + (value > jnp.sqrt(below * (below + 1))) - self.source.lower
        position = self._position(w)
        levels = self._on_scale(array(self.source.numbers))
        if len(levels) <= _MOST_COMPARED:
            return jnp.abs(position[..., None] - levels).argmin(-1)
        return jnp.searchsorted((levels[1:] + levels[:-1]) / 2, position, method="scan_unrolled")

    def _on_scale(self, values: object) -> Any:
        """Return numbers or arrays as they are, or their logarithms if the scale is logarithmic."""
        return library(values).log(values) if self.source.log else values

    def _position(self, w: Array) -> Array:
        """Return the place on the scale, which is the relaxed value or its logarithm."""
        low, high = map(self._on_scale, self.source.ends)
        return low + self._with_fixed(w) * (high - low)

    def _member(self, index: Array) -> Array:
        index = jnp.clip(index, 0, self.source.count - 1)
        if isinstance(self.source, Integer):
            return (index + self.source.lower).astype(float)
        return jnp.asarray(array(self.source.numbers))[index]

    def values(self, w: Array, clip: bool = True) -> Array:
        if clip:
            return self._member(self._nearest_index(self._with_fixed(w)))
        position = self._position(w)
        return jnp.exp(position) if self.source.log else position

    def unit(self, values: Array) -> Array:
        if not self.size:
            return values[..., :0]
        if self.source.log:
            floor = 1e-3 * self.source.ends[0]  # It keeps the logarithm finite for data far below the range.
            values = jnp.log(jnp.maximum(values, floor))
        low, high = map(self._on_scale, self.source.ends)
        return (values - low) / (high - low)

    def snap(self, w: Array, steps: int | Array = 0) -> Array:
        """Return the coordinate of the level that lies `steps` above the nearest one, or of the last level."""
        if not self.size:
            return w
        return self.unit(self._member(self._nearest_index(w) + steps))


class Unordered(Block):
    """A `Choice`, with a coordinate for each option, which is one for the chosen option and zero for the others."""

    source: Choice

    def __init__(self, source: Choice) -> None:
        super().__init__(source)
        self.size = source.count if source.count > 1 else 0
        self.features = self.size

    def values(self, w: Array, clip: bool = True) -> Array:
        if not self.size:
            return jnp.zeros((*w.shape[:-1], 1))
        return w.argmax(-1, keepdims=True).astype(w.dtype)

    def unit(self, values: Array) -> Array:
        return jnp.where(jnp.isnan(values), values, jnp.round(values) == np.arange(self.size))

    def snap(self, w: Array) -> Array:
        return self.unit(self.values(w))


class Listed(Block):
    """`Scenarios` or `Samples`. Each member has a stretch of one coordinate, and a row of features.

    The stretches of scenarios are equal. That of a sample holds its probability, on the scale of normal scores.
    """

    source: Scenarios | Samples

    def __init__(self, source: Scenarios | Samples) -> None:
        super().__init__(source)
        self.features = len(source.features[0])

    def _index(self, w: Array) -> Array:
        w = self._with_fixed(w)[..., 0]
        if isinstance(self.source, Samples):
            return jnp.searchsorted(array(self.source.edge_scores), to_score(w), method="compare_all")
        return jnp.clip(jnp.floor(w * self.source.count), 0, self.source.count - 1).astype(int)

    def _coordinate_of_nearest(self, given: Array, rows: Numbers) -> Array:
        """Return the middle of the stretch of the member whose row comes nearest to the given one."""
        distances = ((given[..., None, :] - rows) ** 2).sum(-1)
        index = distances.argmin(-1, keepdims=True)
        if isinstance(self.source, Samples):
            w = from_score(jnp.asarray(array(self.source.middle_scores))[index])
        else:
            w = (index + 0.5) / self.source.count
        return w[..., : self.size]

    def values(self, w: Array, clip: bool = True) -> Array:
        return jnp.asarray(array(self.source.numbers))[self._index(w)][..., None]

    def unit(self, values: Array) -> Array:
        return self._coordinate_of_nearest(values, array(self.source.numbers)[:, None])

    def embed(self, w: Array) -> Array:
        return jnp.asarray(array(self.source.features))[self._index(w)]

    def seen(self, values: Array) -> Array:
        return self.embed(self.unit(values))

    def nearest(self, features: Array) -> Array:
        return self._coordinate_of_nearest(features, array(self.source.features))


def block_of(part: Part) -> Block:
    """Return the coordinates of a set, a distribution or a finite variable."""
    if isinstance(part, Integer | Levels):
        return Ordered(part)
    if isinstance(part, Choice):
        return Unordered(part)
    if isinstance(part, Scenarios | Samples):
        return Listed(part)
    if isinstance(part, Distribution):
        return Random(part)
    return Round(part) if isinstance(part, Ball) else Bounded(part)
