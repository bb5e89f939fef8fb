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
    """The leaves in one vector, with what it takes to put them back.

    Attributes:
        values: the entries of all the leaves.
        shapes: the shape of each leaf.
        structure: JAX's description of the pytree.
    """

    values: Vector
    shapes: tuple[tuple[int, ...], ...] = ()
    structure: Any = None

    @classmethod
    def of(cls, parameters: object) -> Parameters:
        """The record of the user's pytree, whose leaves may be traced."""
        leaves, structure = jax.tree.flatten(parameters)
        try:
            arrays = [array(leaf) for leaf in leaves]
        except (TypeError, ValueError):
            raise TypeError(
                f"parameters must be numbers, or arrays, lists or dicts of them, got {parameters!r:.80}"
            ) from None
        values = library(arrays).concatenate([np.zeros(0), *(leaf.ravel() for leaf in arrays)])
        if not traced(values):
            values = tuple(values.tolist())
        return cls(values, tuple(leaf.shape for leaf in arrays), structure)

    @property
    def tree(self) -> Any:
        """The pytree as the simulator takes it."""
        values = array(self.values)
        sizes = [math.prod(shape) for shape in self.shapes]
        pieces = library(values).split(values, np.cumsum(sizes)[:-1])
        leaves = [piece.reshape(shape)[()] for piece, shape in zip(pieces, self.shapes, strict=False)]
        return self.structure.unflatten(leaves)
