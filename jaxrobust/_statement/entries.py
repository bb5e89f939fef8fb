"""Outputs that are arrays, quantities derived from outputs, and the one number that a term reads of each.

A call's row holds `task.outputs` scalar columns first, and the entries of its arrays last. The column of an array is
its worst entry, so a method that knows nothing of arrays solves the problem all the same.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement.skeleton import array, library
from jaxrobust._statement.terms import function_identity

Shape = tuple[int, ...]
Shapes = tuple[tuple[str, Shape], ...]
Numbers = np.ndarray | Array


@dataclass(frozen=True, eq=False)
class Derived:
    """A closed form of a call.

    Attributes:
        name, shape: those of the quantity.
        reads: the names of the outputs on which it depends.
        function: maps a call's entries and its point to the quantity's entries, as a vector.
    """

    name: str
    shape: Shape
    reads: tuple[str, ...]
    function: Callable[[Numbers, Numbers], Array]

    def __hash__(self) -> int:
        return hash((self.name, self.shape, function_identity(self.function)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Derived) and (self.name, self.function) == (other.name, other.function)


@dataclass(frozen=True)
class Bound:
    """One side on which entries are bad. The margin of an entry is `sign * (entry - end)`, and high is bad."""

    sign: int
    end: float | tuple[float, ...] = 0.0


@dataclass(frozen=True)
class WorstEntry:
    """A scalar column that is `sign` times the highest margin of an array or of a derived quantity."""

    name: str
    bounds: tuple[Bound, ...]
    sign: int = 1

    def margins(self, values: Numbers) -> Numbers:
        """The margins of entries of shape `(..., n)`, bound after bound. Shape `(..., len(bounds) * n)`."""
        xp = library(values, [bound.end for bound in self.bounds if not isinstance(bound.end, tuple)])
        ends = [array(bound.end) if isinstance(bound.end, tuple) else bound.end for bound in self.bounds]
        return xp.concatenate([bound.sign * (values - end) for bound, end in zip(self.bounds, ends, strict=True)], -1)

    def of(self, values: Numbers) -> Numbers:
        """The column's value, given the entries along the last axis."""
        return self.sign * self.margins(values).max(-1)


@dataclass(frozen=True)
class Entries:
    """Where a row holds the entries of each array, and how scalar columns follow from them.

    Attributes:
        shapes: the name and the shape of each output that is held entry by entry, in their order. They are the arrays
            that goals read, and whatever a derived quantity reads.
        derived: the derived quantities.
        columns: how each scalar column is computed, or None for one that the simulator returns as it is.
    """

    shapes: Shapes
    derived: tuple[Derived, ...]
    columns: tuple[WorstEntry | None, ...]

    @property
    def size(self) -> int:
        """How many entries a call has."""
        return sum(math.prod(shape) for _, shape in self.shapes)

    @property
    def slices(self) -> dict[str, slice]:
        """Where each output lies among the entries."""
        return slices_of(self.shapes)

    @property
    def quantities(self) -> dict[str, Shape]:
        """The shape of each output that is held, and of each derived quantity."""
        return dict(self.shapes) | {quantity.name: quantity.shape for quantity in self.derived}

    def derived_named(self, name: str) -> Derived | None:
        """The derived quantity of that name, or None if it is an output."""
        return next((quantity for quantity in self.derived if quantity.name == name), None)

    def values(self, name: str, entries: Numbers, point: Numbers) -> Numbers:
        """An output or a derived quantity as a vector, given one call's `entries` and its `point`."""
        quantity = self.derived_named(name)
        if quantity is None:
            return entries[self.slices[name]]
        values = quantity.function(entries, point)
        return np.asarray(values) if library(values) is np else jnp.asarray(values)


def slices_of(shapes: Shapes) -> dict[str, slice]:
    """Where each array lies when they are flattened and joined in their order."""
    slices = {}
    start = 0
    for name, shape in shapes:
        slices[name] = slice(start, start + math.prod(shape))
        start += math.prod(shape)
    return slices


def entry_names(name: str, shape: Shape) -> list[str]:
    """The name of each entry of an output, such as "stress[3,1]". A single number keeps the output's name."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(*shape)]
