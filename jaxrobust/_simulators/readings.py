"""Numbers found in a program's output, each with the line that it came from, and their reduction to one number."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrobust._simulators import units
from jaxrobust._text import tables, text

MAX_OUTPUT_BYTES = 64 * 2**20
EXTREMES = ("max", "min", "max-abs")
REDUCTIONS: dict[str, Callable[[np.ndarray], float]] = {
    "max": np.max,
    "min": np.min,
    "max-abs": lambda values: np.abs(values).max(),
    "sum": np.sum,
    "mean": np.mean,
    "first": lambda values: values[0],
    "last": lambda values: values[-1],
}


class Wanted(NamedTuple):
    """A number to look for under its name.

    Attributes:
        name: The name, as the problem file spells it.
        unit: The unit that the problem file states for it, if any.
        match_case: Whether letter case must match, because a variable or another reading differs only by case.
    """

    name: str
    unit: str | None = None
    match_case: bool = False


class Reading(NamedTuple):
    """One number, where it was found, in words, and the word that followed it on its line, which may be a unit.

    Attributes:
        entries: The numbers of which it is the highest, the lowest or the largest in size, if there were several.
    """

    value: float
    source: str
    unit: str = ""
    entries: np.ndarray | None = None


class ArrayReading(NamedTuple):
    """An array, where it was found, in words, and its unit if that was printed.

    Attributes:
        missed: By how much resampling has cut its highest or lowest value, as a share of its range.
    """

    value: np.ndarray
    source: str
    unit: str = ""
    missed: float = 0.0


class Entries(NamedTuple):
    """All the numbers that one `read` finds, in the order of the files and of their lines.

    Attributes:
        values: The numbers, of shape `(entries,)`.
        sources: Where each was found.
        unit: The word that followed the last of them, if it stood under its name.
    """

    values: np.ndarray
    sources: tuple[str, ...]
    unit: str = ""

    @classmethod
    def of(cls, readings: Sequence[Reading]) -> Entries:
        """Gather single readings into an array."""
        values = np.array([reading.value for reading in readings], float)
        printed = [reading.unit for reading in readings if reading.unit]
        for unit in dict.fromkeys(printed):
            if units.differ_in_size(unit, printed[-1]):
                raise ValueError(f"the numbers come in {unit} and in {printed[-1]}")
        return cls(values, tuple(reading.source for reading in readings), readings[-1].unit)

    @property
    def extent(self) -> str:
        """Where the first and the last number were found."""
        return f"{self.sources[0]} ... {self.sources[-1]}"


class Line(NamedTuple):
    """A line of output, with its number counted from one."""

    number: int
    content: str

    def __str__(self) -> str:
        return f"line {self.number}: {text.printable(self.content.strip()[:200])}"


def line_at(content: str, position: int) -> Line:
    """The line of `content` that holds the character at `position`."""
    return Line(content.count("\n", 0, position) + 1, text_of_line_at(content, position))


def text_of_line_at(content: str, position: int) -> str:
    """The text of the line at `position`, or of a thousand characters on each side if the line is longer."""
    before = content[max(position - 1000, 0) : position].rpartition("\n")[2]
    after = content[position : position + 1000].partition("\n")[0]
    return before + after


def parse_number(token: str) -> float:
    """The number that a token spells. A mark of failure, such as Fortran's asterisks, gives NaN."""
    if tables.FAILED.fullmatch(token):
        return math.nan
    return text.lone_number(token)


def is_number(token: str) -> bool:
    """Whether a token is a number under either decimal mark, or a mark of failure in a number's place."""
    if tables.FAILED.fullmatch(token):
        return True
    return any(text.to_number(token, mark) is not None for mark in ".,")


def reduce_entries(entries: Entries, reduction: str) -> Reading:
    """Reduce what a `read` found to one number.

    Args:
        entries: At least one number.
        reduction: A key of `REDUCTIONS`.

    Returns:
        The number. Its source is that of the entry which decided it, or of the first for a sum or a mean.
    """
    count = len(entries.values)
    value = float(REDUCTIONS[reduction](entries.values))
    source = entries.sources[_deciding_entry(entries.values, reduction)]
    if count > 1:
        source += f" ({reduction} of {count})"
    is_extreme = count > 1 and reduction in EXTREMES
    return Reading(value, source, entries.unit, entries.values if is_extreme else None)


def _deciding_entry(values: np.ndarray, reduction: str) -> int:
    match reduction:
        case "max":
            return int(np.argmax(values))
        case "min":
            return int(np.argmin(values))
        case "max-abs":
            return int(np.argmax(np.abs(values)))
        case "last":
            return len(values) - 1
    return 0
