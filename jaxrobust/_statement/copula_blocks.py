"""The coordinates of variables of several kinds under a Gaussian copula."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement.blocks import Blocks
from jaxrobust._statement.coordinates import from_score, to_score
from jaxrobust._statement.correlation import Correlated
from jaxrobust._statement.skeleton import array, library
from jaxrobust._statement.variables import Source, parts_of


class CopulaBlocks(Blocks):
    """Blocks whose unit coordinates stand for independent scores `xi`, while each variable gets its own of `L @ xi`.

    Methods therefore sample as they always do. The features are those of the variables' values, as without a copula.
    """

    def __init__(self, source: Correlated) -> None:
        super().__init__(source.parts)
        self._source = source
        self._linked = np.flatnonzero(np.isin(self.owners("size"), source.linked))

    def _times(self, matrix: np.ndarray, w: Array) -> Array:
        w = jnp.asarray(w)
        scores = jnp.matmul(to_score(w[..., self._linked]), matrix.T, precision="highest")
        return w.at[..., self._linked].set(from_score(scores).astype(w.dtype))

    def _dependent(self, w: Array) -> Array:
        return self._times(array(self._source.factor), w)

    def _independent(self, w: Array) -> Array:
        factor = array(self._source.factor)
        return self._times(library(factor).linalg.inv(factor), w)

    def values(self, w: Array, clip: bool = True, inside: bool = True) -> Array:
        return super().values(self._dependent(w), clip, inside)

    def embed(self, w: Array) -> Array:
        return super().embed(self._dependent(w))

    def unit(self, values: Array) -> Array:
        return self._independent(super().unit(values))

    def nearest(self, features: Array) -> Array:
        return self._independent(super().nearest(features))


def blocks_of(source: Source | None) -> Blocks:
    """Return the coordinates of a perturbation or an environment."""
    return CopulaBlocks(source) if isinstance(source, Correlated) else Blocks(parts_of(source))
