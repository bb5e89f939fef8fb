"""The coordinates of a whole design, perturbation or environment: a block for each of its parts, side by side."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement.coordinates import REACH as REACH
from jaxrobust._statement.coordinates import Block, Numbers, Representation, block_of
from jaxrobust._statement.coordinates import Unordered as Unordered
from jaxrobust._statement.coordinates import from_score as from_score
from jaxrobust._statement.coordinates import inward as inward
from jaxrobust._statement.coordinates import to_score as to_score
from jaxrobust._statement.skeleton import library
from jaxrobust._statement.variables import Part, Source

Uncertainty = Source


class Blocks:
    """Several blocks side by side. Each map is that of `Block`, applied to every block's share of the last axis.

    Attributes:
        each: The blocks.
        columns: How many numbers they have in a point.
        size: How many unit coordinates they have.
        features: How many inputs of a model they have.
    """

    def __init__(self, parts: Sequence[Part]) -> None:
        self.each = [block_of(part) for part in parts]
        self.columns = sum(block.columns for block in self.each)
        self.size = sum(block.size for block in self.each)
        self.features = sum(block.features for block in self.each)

    def _starts(self, representation: Representation) -> list[int]:
        """Return where each block starts on the last axis."""
        lengths = [block.length(representation) for block in self.each]
        return np.cumsum([0, *lengths])[:-1].tolist()

    def _map(self, function: Callable[[Block, Array], Array], given: Array, representation: Representation) -> Array:
        if not self.each:
            return given[..., :0]
        if len(self.each) == 1:
            return function(self.each[0], given)
        pieces = jnp.split(given, self._starts(representation)[1:], axis=-1)
        return jnp.concatenate([function(block, piece) for block, piece in zip(self.each, pieces, strict=True)], -1)

    def values(self, w: Array, clip: bool = True, inside: bool = True) -> Array:
        """Return the values at unit coordinates.

        Args:
            w: Unit coordinates, shape `(..., size)`.
            clip: Whether the values are made valid. Otherwise they may leave the bounds or lie between levels.
            inside: Whether coordinates outside a ball are first moved onto it.

        Returns:
            The values, shape `(..., columns)`.
        """
        if inside:
            w = self._map(lambda block, piece: block.inside(piece), w, "size")
        return self._map(lambda block, piece: block.values(piece, clip), w, "size")

    def unit(self, values: Array) -> Array:
        """Return the unit coordinates of values."""
        return self._map(lambda block, piece: block.unit(piece), values, "columns")

    def embed(self, w: Array) -> Array:
        """Return the features at unit coordinates."""
        return self._map(lambda block, piece: block.embed(piece), w, "size")

    def seen(self, values: Array) -> Array:
        """Return the features of values."""
        return self._map(lambda block, piece: block.seen(piece), jnp.asarray(values), "columns")

    def nearest(self, features: Array) -> Array:
        """Return the unit coordinates whose features come nearest to the given ones."""
        return self._map(lambda block, piece: block.nearest(piece), features, "features")

    def snap(self, w: Array) -> Array:
        """Return the nearest unit coordinates that stand for valid values."""
        return self._map(lambda block, piece: block.snap(piece), w, "size")

    def sample(self, xi: Array) -> Array:
        """Turn standard normal scores into unit coordinates that follow the distributions and fill the sets."""
        return self._map(lambda block, piece: block.sample(piece), xi, "size")

    def extent(self) -> tuple[Numbers, Numbers]:
        """Return the lower and the upper end of each variable, both of shape `(columns,)`."""
        ends = [block.extent() for block in self.each]
        xp = library(ends)
        return xp.concatenate([lower for lower, _ in ends]), xp.concatenate([upper for _, upper in ends])

    def mask(self, test: Callable[[Block], bool], count: Representation = "size") -> np.ndarray:
        """Tell for each number of a representation whether its block passes the test."""
        return np.array([test(block) for block in self.each for _ in range(block.length(count))], bool)

    def owners(self, count: Representation) -> np.ndarray:
        """Return the column of a point that each number of a representation stands for."""
        columns: list[int] = []
        for block, start in zip(self.each, self._starts("columns"), strict=True):
            columns.extend(start + np.resize(block.free, block.length(count)))
        return np.array(columns, int)

    def spans(self) -> Iterator[tuple[Block, int]]:
        """Yield each block that can vary, with the index of its first unit coordinate."""
        for block, start in zip(self.each, self._starts("size"), strict=True):
            if block.size:
                yield block, start
