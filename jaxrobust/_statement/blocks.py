"""Each kind of variable in unit coordinates: those in which it is searched, and the *features* that a model sees."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxrobust._statement.distributions import Distribution
from jaxrobust._statement.precision import in_float64
from jaxrobust._statement.sets import Ball, Box
from jaxrobust._statement.skeleton import array, library, split, traced
from jaxrobust._statement.variables import Choice, Finite, Integer, Levels, Mixed, Samples, Scenarios

REACH = 4.0

Uncertainty = Box | Ball | Distribution | Mixed


def to_score(w: Array) -> Array:
    return (2 * w - 1) * REACH


def from_score(xi: Array) -> Array:
    return xi / (2 * REACH) + 0.5


def _into_ball(w: Array) -> Array:
    """Project the unit cube onto its inscribed ball."""
    offset = w - 0.5
    return 0.5 + offset * (0.5 / jnp.sqrt(jnp.maximum((offset**2).sum(-1, keepdims=True), 0.25)))


class Block:
    """One set or distribution, with a unit coordinate for each variable that can vary.

    Attributes:
        columns, size, features: how many numbers it has in a point, in a search and in a model.
    """

    def __init__(self, source: Any) -> None:
        self.source, self.columns, self.random = source, source.size, isinstance(source, Distribution | Samples)
        self.size = self.features = len(self.free)

    @property
    def lower(self) -> Any:
        return array(self.source.lower)

    @property
    def upper(self) -> Any:
        return array(self.source.upper)

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(self.source.varies)

    def _spread(self, w: Array) -> Array:
        if self.size == self.source.size:
            return w
        return jnp.full((*w.shape[:-1], self.source.size), 0.5).at[..., self.free].set(w)

    def inside(self, w: Array) -> Array:
        return _into_ball(w) if isinstance(self.source, Ball) else w

    def embed(self, w: Array) -> Array:
        return self.inside(w)

    def nearest(self, features: Array) -> Array:
        return features

    def snap(self, w: Array) -> Array:
        """The nearest coordinates that stand for a valid value."""
        return w

    def values(self, w: Array, clip: bool = True) -> Array:
        w = self._spread(w)
        if isinstance(self.source, Distribution):
            return self.source.from_normal(to_score(w))
        if getattr(self.source, "log", False):
            values = jnp.exp((1 - w) * jnp.log(self.lower) + w * jnp.log(self.upper))
        else:
            values = (1 - w) * self.lower + w * self.upper
        return jnp.clip(values, *inward(self.lower, self.upper, values.dtype)) if clip else values

    def unit(self, values: Array) -> Array:
        if isinstance(self.source, Distribution):
            w = from_score(jnp.clip(self.source.to_normal(values), -10, 10))
        else:
            ends = values, self.lower, self.upper
            if getattr(self.source, "log", False):
                ends = tuple(jnp.log(jnp.maximum(end, 1e-3 * self.lower)) for end in ends)  # type: ignore[assignment]
            width = ends[2] - ends[1]
            w = (ends[0] - ends[1]) / library(width).where(width > 0, width, 1)
        return w if self.size == self.source.size else w[..., self.free]

    def sample(self, xi: Array) -> Array:
        """Unit coordinates that follow the distribution, or fill the set evenly, from normal scores."""
        if isinstance(self.source, Distribution):
            return from_score(xi)
        if isinstance(self.source, Box) or not self.size:
            return jax.scipy.special.ndtr(xi)
        square = (xi**2).sum(-1, keepdims=True) + 1e-30
        radius = jax.scipy.special.gammainc(self.size / 2, square / 2) ** (1 / self.size)
        return 0.5 + 0.5 * radius * xi / jnp.sqrt(square)

    def extent(self) -> tuple[Any, Any]:
        """Bounds of the set, or quantiles of the distribution at the edge of the cube."""
        if isinstance(self.source, Finite):
            return tuple(array([end]) for end in self.source.ends)  # type: ignore[return-value]
        if not isinstance(self.source, Distribution):
            return self.lower, self.upper
        factor = getattr(self.source, "factor", np.eye(self.source.size))

        def end(side: int) -> Array:
            return jnp.diag(self.source.from_normal(jnp.asarray(side * REACH * factor)))

        if traced(split(self.source, False)[1]):
            return end(-1), end(1)
        with jax.ensure_compile_time_eval(), in_float64():
            return np.asarray(end(-1)), np.asarray(end(1))


def inward(lower: np.ndarray, upper: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Bounds in `dtype`, rounded so that they stay inside the exact ones."""
    low, high = lower.astype(dtype), upper.astype(dtype)
    if traced((lower, upper)):
        return low, high
    return np.where(low < lower, np.nextafter(low, high), low), np.where(high > upper, np.nextafter(high, low), high)


class Ordered(Block):
    """An `Integer` or `Levels`. Its coordinate is linear in the value, and a search may relax it."""

    def _index(self, w: Array) -> Array:
        if isinstance(self.source, Integer):
            return jnp.round(w * (self.source.count - 1))
        return jnp.abs(self.values(w, False)[..., None] - array(self.source.numbers)).argmin(-1)

    def _member(self, index: Array) -> Array:
        index = jnp.clip(index, 0, self.source.count - 1)
        if isinstance(self.source, Integer):
            return (index + self.source.lower).astype(float)
        return jnp.asarray(array(self.source.numbers))[index]

    def values(self, w: Array, clip: bool = True) -> Array:
        low, high = self.source.ends
        return self._member(self._index(self._spread(w))) if clip else low + self._spread(w) * (high - low)

    def unit(self, values: Array) -> Array:
        low, high = self.source.ends
        return (values - low) / (high - low) if self.size else values[..., :0]

    def snap(self, w: Array, steps: Any = 0) -> Array:
        return self.unit(self._member(self._index(w) + steps)) if self.size else w


class Unordered(Block):
    """A `Choice`, with a coordinate for each option: one for the chosen, else zero."""

    def __init__(self, source: Choice) -> None:
        super().__init__(source)
        self.size = self.features = source.count * self.size

    def values(self, w: Array, clip: bool = True) -> Array:
        return w.argmax(-1, keepdims=True).astype(w.dtype) if self.size else jnp.zeros((*w.shape[:-1], 1))

    def unit(self, values: Array) -> Array:
        return jnp.where(jnp.isnan(values), values, jnp.round(values) == np.arange(self.size))

    def snap(self, w: Array) -> Array:
        return self.unit(self.values(w))


class Listed(Block):
    """`Scenarios` or `Samples`. Each member has a stretch of one coordinate, and a row of features."""

    def __init__(self, source: Scenarios | Samples) -> None:
        super().__init__(source)
        self.features = len(source.features[0])

    def _index(self, w: Array) -> Array:
        w = self._spread(w)[..., 0]
        if self.random:
            return jnp.searchsorted(array(self.source.edges)[1:-1], ndtr(to_score(w)), method="compare_all")
        return jnp.clip(jnp.floor(w * self.source.count), 0, self.source.count - 1).astype(int)

    def _coordinate(self, given: Array, table: Any) -> Array:
        distances = ((given[..., None, :] - table) ** 2).sum(-1)
        index = distances.argmin(-1, keepdims=True)
        w = (index + 0.5) / self.source.count
        if self.random:
            edges = jnp.asarray(array(self.source.edges))
            w = from_score(ndtri((edges[index] + edges[index + 1]) / 2))
        return w[..., : self.size]

    def values(self, w: Array, clip: bool = True) -> Array:
        return jnp.asarray(array(self.source.numbers))[self._index(w)][..., None]

    def embed(self, w: Array) -> Array:
        return jnp.asarray(array(self.source.features))[self._index(w)]

    def unit(self, values: Array) -> Array:
        return self._coordinate(values, array(self.source.numbers)[:, None])

    def nearest(self, features: Array) -> Array:
        return self._coordinate(features, array(self.source.features))

    def sample(self, xi: Array) -> Array:
        return from_score(xi) if self.random else ndtr(xi)


class Blocks:
    """The blocks of one design, perturbation or environment, side by side."""

    def __init__(self, parts: Sequence[Any]) -> None:
        kinds = {Integer: Ordered, Levels: Ordered, Choice: Unordered, Scenarios: Listed, Samples: Listed}
        self.each: list[Block] = [kinds.get(type(part), Block)(part) for part in parts]
        self.columns, self.size, self.features = (
            sum(getattr(block, count) for block in self.each) for count in ("columns", "size", "features")
        )

    def _map(self, name: str, count: str, given: Array, *arguments: Any) -> Array:
        if len(self.each) < 2:
            return getattr(self.each[0], name)(given, *arguments) if self.each else given[..., :0]
        pieces = jnp.split(given, np.cumsum([getattr(block, count) for block in self.each])[:-1], -1)
        return jnp.concatenate([getattr(b, name)(p, *arguments) for b, p in zip(self.each, pieces, strict=True)], -1)

    def values(self, w: Array, clip: bool = True, inside: bool = True) -> Array:
        """With `clip`, valid values. Without, they may leave the bounds, and ordered ones may lie between levels."""
        return self._map("values", "size", self._map("inside", "size", w) if inside else w, clip)

    def unit(self, values: Array) -> Array:
        return self._map("unit", "columns", values)

    def embed(self, w: Array) -> Array:
        return self._map("embed", "size", w)

    def seen(self, values: Array) -> Array:
        """The features of values."""
        pieces = jnp.split(values, np.cumsum([block.columns for block in self.each], dtype=int), -1)
        units = [(block, block.unit(piece)) for block, piece in zip(self.each, pieces, strict=False)]
        return jnp.concatenate([values[..., :0], *(b.embed(w) if isinstance(b, Listed) else w for b, w in units)], -1)

    def nearest(self, features: Array) -> Array:
        return self._map("nearest", "features", features)

    def snap(self, w: Array) -> Array:
        return self._map("snap", "size", w)

    def sample(self, xi: Array) -> Array:
        return self._map("sample", "size", xi)

    def extent(self) -> tuple[Any, Any]:
        ends = [block.extent() for block in self.each]
        lower, upper = (library(ends).concatenate(side) for side in zip(*ends, strict=True))
        return lower, upper

    def mask(self, test: Callable[[Block], bool], count: str = "size") -> np.ndarray:
        return np.array([test(block) for block in self.each for _ in range(getattr(block, count))], bool)

    def owners(self, count: str) -> np.ndarray:
        firsts = np.cumsum([0, *(block.columns for block in self.each)])
        own = [first + np.resize(b.free, getattr(b, count)) for b, first in zip(self.each, firsts, strict=False)]
        return np.concatenate([firsts[:0], *own]).astype(int)

    def spans(self) -> Iterator[tuple[Block, int]]:
        """Each block that can vary, with its first coordinate."""
        firsts = np.cumsum([0, *(block.size for block in self.each)]).tolist()
        return ((block, first) for block, first in zip(self.each, firsts, strict=False) if block.size)


class Lattice:
    """The discrete coordinates of a design, as a search needs them.

    Attributes:
        discrete, ordered: a mask of those coordinates, and the indices of the ones that can be relaxed.
        options: a row for each option of each choice, with NaN outside that choice.
    """

    def __init__(self, blocks: Blocks) -> None:
        self._blocks, self.snap = blocks, blocks.snap
        self.discrete = blocks.mask(lambda block: isinstance(block, Ordered | Unordered))
        self.ordered = np.flatnonzero(blocks.mask(lambda block: isinstance(block, Ordered)))
        rows = [
            np.pad(np.eye(block.size), ((0, 0), (first, blocks.size - first - block.size)), constant_values=np.nan)
            for block, first in blocks.spans()
            if isinstance(block, Unordered)
        ]
        self.options = np.vstack([np.zeros((0, blocks.size)), *rows])

    def stepped(self, x: Array, steps: Any) -> Array:
        """With every ordered variable that many levels above its nearest."""
        for block, first in self._blocks.spans():
            if isinstance(block, Ordered):
                x = x.at[first].set(block.snap(x[first, None], steps)[0])
        return x
