"""The cells and rows of a table, whether they come from text, from a sheet or from a data frame."""

from __future__ import annotations

import re
from typing import Any, NamedTuple, Self

from jaxrobust._text.numerals import to_number

# These are the ways in which people, spreadsheets, Fortran and C mark a value that could not be computed.
FAILED = re.compile(r"n/?a|none|null|fail(ed)?|error|#[\w/]+[!?]?|\*+|-?1\.#(inf|ind|qnan)\d*|-?nan\(\w*\)", re.I)


class Row(NamedTuple):
    """The stripped cells of one row, and its number as a spreadsheet would show it."""

    number: int
    cells: list[str]


class Stored(str):
    """A cell that was never text, such as a sheet's number. It keeps its `value`, so no decimal mark applies to it."""

    value: Any

    @classmethod
    def of(cls, value: object) -> Self:
        """Make the cell for a value."""
        cell = cls(value)
        cell.value = value
        return cell


class Uncalculated(str):
    """A sheet's formula whose value the file does not hold."""


class Omitted(str):
    """An empty cell that stands for one which a short line of text lacks."""


def number_in(cell: str, decimal: str) -> float | None:
    """Return the number in a cell, or None if it holds none."""
    if not isinstance(cell, Stored):
        return to_number(cell.lstrip("'"), decimal)
    try:
        return float(cell.value)
    except (TypeError, ValueError, OverflowError):
        return None


def is_numeric(cell: str) -> bool:
    """Whether a cell holds a number under either decimal mark."""
    return any(number_in(cell, decimal) is not None for decimal in ".,")
