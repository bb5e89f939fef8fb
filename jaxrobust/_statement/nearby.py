"""Nearby data: evaluations at points that the problem's variables cannot take, which still inform a model.

A point is nearby if a fixed variable has another value, or if a design variable lies between or beyond its levels.
"""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement.checks import Vector
from jaxrobust._statement.skeleton import array

NEARBY_DATA = "nearby data"  # A method that can take them lists this in its `handles`.
PARTIAL_ROWS = "partial rows"  # And this, if it can take evaluations that lack some outputs.
DIGITS_KEPT = 1e-6  # A table is trusted to keep a value to this share of it.


@dataclass(frozen=True)
class Held:
    """Variables that the problem fixes, and that earlier data vary. The model has an input for each, and no search has.

    Attributes:
        columns: their places in a point.
        values: those at which they are fixed, where the model's input is one half.
        spans: the range of the data and that value together, which is one unit of the model's input.
    """

    columns: tuple[int, ...]
    values: Vector
    spans: Vector

    @classmethod
    def of(cls, points: np.ndarray, fixed: np.ndarray) -> Held | None:
        """Return those that some of the `points` vary, given each variable's `fixed` value or NaN, or else None."""
        columns = np.flatnonzero(differ(points, fixed).any(0))
        if not len(columns):
            return None
        spans = np.ptp(np.vstack([points, fixed])[:, columns], axis=0)
        return cls(tuple(columns.tolist()), tuple(fixed[columns].tolist()), tuple(spans.tolist()))

    def _numbers(self, like: Array) -> tuple[Array, Array]:
        shape = (*like.shape[:-1], len(self.columns))
        return jnp.broadcast_to(array(self.values), shape), jnp.broadcast_to(array(self.spans), shape)

    def inputs(self, points: Array) -> Array:
        """Return the model's inputs for points of shape `(..., point_size)`."""
        values, spans = self._numbers(points)
        offsets = points[..., np.array(self.columns)] - values
        return 0.5 + jnp.where(jnp.abs(offsets) <= DIGITS_KEPT * jnp.abs(values), 0, offsets / spans)

    def placed(self, points: Array, inputs: Array) -> Array:
        """Return the points with the values that the model's `inputs` stand for."""
        values, spans = self._numbers(points)
        return points.at[..., np.array(self.columns)].set((values + (inputs - 0.5) * spans).astype(points.dtype))


def differ(points: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Tell which entries of some points are not their variable's `fixed` value, which is NaN for a free one."""
    return np.abs(points - fixed) > DIGITS_KEPT * np.abs(fixed)
