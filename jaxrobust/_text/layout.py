"""Numbers, intervals and columns as plain text."""

from __future__ import annotations

import math
from collections.abc import Sequence

DIGITS = 6
MOST_DIGITS = 12
LABEL_WIDTH = 13


def one_line(text: str) -> str:
    """Return a user's text with a space for each line break or control character, so that it cannot break a table."""
    return "".join(character if character.isprintable() else " " for character in text)


def number(value: str | float, digits: int = DIGITS) -> str:
    """Return a number to so many significant digits, with "unknown" for NaN. An option's text stands for itself."""
    if isinstance(value, str):
        return one_line(value)
    if math.isnan(value):
        return "unknown"
    return f"{value + 0.0:.{digits}g}"  # Adding zero takes the sign off a negative zero.


def digits_apart(first: float, second: float) -> int:
    """Return the usual number of digits, or as many more as it takes to show that two numbers differ."""
    for digits in range(DIGITS, MOST_DIGITS + 1):
        if number(first, digits) != number(second, digits):
            return digits
    return DIGITS


def interval(low: float, high: float) -> str:
    """Return "low to high", or nothing if the interval is unknown or has no width."""
    if not low < high:
        return ""
    digits = digits_apart(low, high)
    return f"{number(low, digits)} to {number(high, digits)}"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, which has a regular plural: "1 call" or "2 calls"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def columns(rows: Sequence[Sequence[str]]) -> str:
    """Return rows of cells as lines, with each column aligned on the left."""
    cells = [[one_line(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) + 2 for column in zip(*cells, strict=True)]
    return "\n".join("".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def labelled(rows: Sequence[tuple[str, str]]) -> str:
    """Return a line for each pair of a short label and a text."""
    return "\n".join(f"{label:<{LABEL_WIDTH}}{one_line(text)}" for label, text in rows)
