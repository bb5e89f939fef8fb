"""Delimited text, such as CSV: split into rows of cells, and written so that text stays text."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence

from jaxrobust._text.cells import FAILED, Row, is_numeric
from jaxrobust._text.encodings import printable

DELIMITERS = ",;\t| "

_FORMULA_START = re.compile(r"(^|[;,])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def split_rows(content: str, delimiter: str, data_columns: Sequence[int] = ()) -> Iterator[Row]:
    """Yield the rows that are not empty.

    A quoted cell may span several lines. A quote that is left open, or used as a ditto mark, makes such a cell out
    of the rows that follow it, so a cell is refused if lines within it look like rows of data.

    Args:
        content: The text, with plain line ends.
        delimiter: One of `DELIMITERS`. A space stands for any run of spaces and tabs.
        data_columns: The columns in which a row of data has its numbers. Without them, quotes are not checked.
    """
    lines = content.split("\n")
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    number = 0
    first_line = 0
    try:
        for number, raw in enumerate(reader, 1):
            cells = [cell.strip() for cell in raw]
            spanned = lines[first_line : reader.line_num]
            first_line = reader.line_num
            if len(spanned) > 1 and data_columns and _hides_rows(cells, spanned, delimiter, data_columns):
                raise ValueError(
                    f"row {number} has a quotation mark that takes the rows after it into one cell; "
                    "close it, or remove it"
                )
            if any(cells):
                yield Row(number, cells)
    except csv.Error as error:
        raise ValueError(f"row {number + 1} cannot be read, perhaps for an open quotation mark: {error}") from None


def _hides_rows(cells: list[str], lines: list[str], delimiter: str, data_columns: Sequence[int]) -> bool:
    """Whether more of the `lines` look like data, if their quotes are ignored, than the one row that they gave."""

    def looks_like_data(row: Sequence[str]) -> bool:
        if len(row) <= max(data_columns):
            return False
        return any(is_numeric(row[column]) or FAILED.fullmatch(row[column]) for column in data_columns)

    def unquoted(line: str) -> list[str]:
        return [cell.strip(' "') for cell in line.split(None if delimiter == " " else delimiter)]

    return sum(looks_like_data(unquoted(line)) for line in lines) > int(looks_like_data(cells))


def _inert(words: str) -> str:
    """Return text that no spreadsheet takes for a formula, whichever delimiter it splits the line at."""
    return _FORMULA_START.sub(r"\1'", " ".join(printable(words).split()))


def format_table(rows: Iterable[Iterable[object]]) -> str:
    """Return CSV in which numbers keep every digit and text stays text."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in rows:
        writer.writerow(_inert(cell) if isinstance(cell, str) else cell for cell in row)
    return buffer.getvalue()
