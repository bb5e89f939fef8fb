"""From the shapes of a simulator's outputs to the scalar columns that the terms read."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrobust._statement import checks
from jaxrobust._statement.entries import Bound, Shape, WorstEntry
from jaxrobust._statement.goals import LimitSide
from jaxrobust._statement.skeleton import library, traced

Labels = tuple[float, ...] | tuple[str, ...]
Axes = tuple[tuple[str, tuple[tuple[str, Labels], ...]], ...]


def checked_axes(given: object) -> Axes | None:
    """The argument `axes=` as tuples: for each output, the name and the labels of each of its axes."""
    if given is None:
        return None
    if not isinstance(given, Mapping) or not all(isinstance(axes, Mapping) and axes for axes in given.values()):
        raise TypeError(f"axes must be a dict such as {{'T': {{'time': times}}}}, got {given!r:.200}")
    checked = []
    for output, axes in given.items():
        labelled = tuple((axis, _labels(f"axes[{output!r}][{axis!r}]", axis, labels)) for axis, labels in axes.items())
        check_size(output, tuple(len(labels) for _, labels in labelled))
        checked.append((output, labelled))
    return tuple(checked) or None


def _labels(place: str, axis: object, given: Any) -> Labels:
    if not isinstance(axis, str):
        raise TypeError(f"{place}: the name of an axis must be a string")
    if isinstance(given, str) or np.ndim(given) != 1 or traced(given):
        raise TypeError(f"{place} must be a flat sequence of numbers or of strings, with one for each entry")
    if len(given) and all(isinstance(label, str) for label in given):
        return tuple(map(str, given))
    return checks.vector(place, given, most=checks.MAX_ENTRIES)


def check_size(name: str, shape: Shape) -> None:
    """Refuse an array that is empty or too large."""
    checks.count(f"the number of entries of {name!r}", math.prod(shape), 1, checks.MAX_ENTRIES)


class Columns:
    """Collects the scalar columns that the goals ask for, in the order in which they first come.

    Args:
        shapes: the shape of each array and derived quantity. Any other name is that of one number.

    Attributes:
        names: the name of each column.
        outputs: the name of the output or the derived quantity behind each.
        worst_entries: how each is computed, or None for a number that the simulator returns.
    """

    def __init__(self, shapes: Mapping[str, Shape]) -> None:
        self._shapes = shapes
        self.names: list[str] = []
        self.outputs: list[str] = []
        self.worst_entries: list[WorstEntry | None] = []

    def is_array(self, output: str) -> bool:
        """Whether the output has several entries."""
        return math.prod(self._shapes.get(output, ())) > 1

    def worst(self, output: str, sign: int) -> int:
        """The column of an output's highest entry, or of its lowest for a negative sign."""
        if self.is_array(output):
            name = f"{'max' if sign > 0 else 'min'}({output})"
            column: WorstEntry | None = WorstEntry(output, (Bound(sign),), sign)
        else:
            name = output
            column = WorstEntry(output, (Bound(1),)) if output in self._shapes else None
        return self.names.index(name) if name in self.names else self._add(name, output, column)

    def excess(self, output: str, sides: list[LimitSide]) -> int:
        """A new column: how far the worst entry is past its end, on any of these sides."""
        bounds = tuple(Bound(side.sign, self._flat_end(output, side.end)) for side in sides)
        count = sum(name.startswith(f"excess({output})") for name in self.names)
        name = f"excess({output})" + (f" {count + 1}" if count else "")
        return self._add(name, output, WorstEntry(output, bounds))

    def _add(self, name: str, output: str, column: WorstEntry | None) -> int:
        self.names.append(name)
        self.outputs.append(output)
        self.worst_entries.append(column)
        return len(self.names) - 1

    def _flat_end(self, output: str, end: Any) -> Any:
        if np.ndim(end) == 0:
            return end
        shape = self._shapes.get(output, ())
        try:
            flat = library(end).broadcast_to(end, shape).ravel()
        except ValueError:
            raise ValueError(f"{output!r} has shape {shape}, but a limit on it has shape {np.shape(end)}") from None
        return flat if traced(flat) else tuple(flat.tolist())
