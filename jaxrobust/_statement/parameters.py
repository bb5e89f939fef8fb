"""A simulator's parameters: a pytree of numbers, which compiled programs take as data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxrobust._statement.checks import Vector
from jaxrobust._statement.skeleton import array, library, traced


@dataclass(frozen=True)
class Parameters:
    """The leaves in one vector, with what it takes to put them back."""

    values: Vector
    shapes: tuple[tuple[int, ...], ...] = ()
    structure: Any = None

    @classmethod
    def of(cls, parameters: Any) -> Parameters:
        leaves, structure = jax.tree.flatten(parameters)
        try:
            arrays = [array(leaf) for leaf in leaves]
            values = library(arrays).concatenate([np.zeros(0), *(part.ravel() for part in arrays)])
        except (TypeError, ValueError):
            raise TypeError(
                f"parameters must be numbers, or arrays, lists or dicts of them, got {parameters!r:.80}"
            ) from None
        return cls(
            values if traced(values) else tuple(values.tolist()), tuple(part.shape for part in arrays), structure
        )

    @property
    def tree(self) -> Any:
        values, ends = array(self.values), np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        pieces = zip(library(values).split(values, ends), self.shapes, strict=False)
        return self.structure.unflatten([piece.reshape(shape)[()] for piece, shape in pieces])
