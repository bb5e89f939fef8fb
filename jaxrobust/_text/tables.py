"""Finding a table among rows of cells, and reading its numbers."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from jaxrobust._statement import labels
from jaxrobust._text import delimited, text
from jaxrobust._text.cells import FAILED as FAILED
from jaxrobust._text.cells import Omitted, Row, Stored, Uncalculated, is_numeric, number_in
from jaxrobust._text.delimited import format_table as format_table

TITLE_ROWS = 200  # The headings must be within this many rows of the top.

_STARTS_LIKE_A_NUMBER = re.compile(r"\W?\W?\d(?!/)|nan|inf", re.IGNORECASE)  # The unit 1/s does not.
_WIDE = 100  # A longer row holds the entries of arrays, and its numbers are not compared with every name.
_PLAIN_NUMBER = re.compile(r"[-+]?\d*\.\d*([eE][-+]?\d+)?")
_COMMENT = re.compile(r"#(\s|$)")


class NoTable(ValueError):
    """No row holds all the wanted headings."""


class Table(NamedTuple):
    """The rows under a row of headings. Every row of the source that is not empty is accounted for.

    Attributes:
        delimiter: What separated the cells, or an empty string if they were never text.
        headings: The text of every heading.
        columns: The column of each name that was found.
        rows: The rows of data, each with a cell for every heading.
        units: The unit that the table states for a name.
        comments: The rows below the headings that start with `#` and a space.
        passed_over: By row number, what each of the remaining rows was taken for, such as "a title".
    """

    delimiter: str
    headings: list[str]
    columns: dict[str, int]
    rows: list[Row]
    units: dict[str, str]
    comments: list[Row]
    passed_over: dict[int, str]

    def cell(self, row: Row, name: str) -> str:
        """Return the cell under a name, which is empty if the table has no such column."""
        return row.cells[self.columns[name]] if name in self.columns else ""


def heading_key(heading: str) -> str:
    """Return what two spellings of a heading have in common.

    This ignores a comment sign before the heading, and the apostrophes that keep a spreadsheet from seeing a formula.
    """
    key = text.fold(heading).lstrip("'#% ")
    return key.replace(";'", ";").replace(",'", ",").strip("'\"")


def _count_of(wanted: Sequence[str], row: Row) -> int:
    cells = row.cells
    if len(cells) > _WIDE:
        cells = [cell for cell in cells if not _PLAIN_NUMBER.fullmatch(cell)]
    return len(labels.places_of(wanted, cells, heading_key)) if cells else 0


def _heading_row(head: Sequence[Row], wanted: Sequence[str]) -> Row:
    """Return the first row with the most wanted names, or the last of several such rows that follow each other.

    A comment that lists the columns, perhaps in another order, is thus not taken for the headings below it.
    """
    counts = [_count_of(wanted, row) for row in head]
    if not any(counts):
        return Row(1, [])
    best = counts.index(max(counts))
    while counts[best + 1 : best + 2] == [len(wanted)]:
        best += 1
    return head[best]


def find_table(
    content: str, wanted: Sequence[str], optional: Sequence[str] = (), options: Collection[str] = ()
) -> Table:
    """Find the table in delimited text, under whichever delimiter gives a row with the wanted headings.

    Args:
        content: The text.
        wanted: The names that must each have a column.
        optional: Further names whose columns are noted if they exist.
        options: Words that are data, and so show that a row is not one of units.

    Raises:
        NoTable: If no row has all the wanted headings.
        ValueError: If there is such a row, but the rows below it cannot be told apart with certainty.
    """
    head = _head(content)
    delimiter, headings = _delimited_headings(head, wanted)
    try:
        columns = _columns(headings, wanted, optional)
    except NoTable as error:
        if text.UNDECODED.search(head):
            raise NoTable(f"{error}; the file is not UTF-8, so save it as CSV UTF-8") from None
        raise
    rows = delimited.split_rows(content, delimiter, data_columns=[columns[name] for name in wanted])
    return _table(rows, headings, columns, delimiter, options)


def headings_in(source: str | Sequence[Row], wanted: Sequence[str]) -> list[str]:
    """Return the cells of the row that has the most wanted names, in delimited text or among a sheet's rows."""
    if isinstance(source, str):
        return _delimited_headings(_head(source), wanted)[1].cells
    return _heading_row(source[:TITLE_ROWS], wanted).cells


def _head(content: str) -> str:
    return "\n".join(content.split("\n", TITLE_ROWS)[:TITLE_ROWS])


def _delimited_headings(head: str, wanted: Sequence[str]) -> tuple[str, Row]:
    """Return the delimiter under which a row has the most wanted names, and that row."""
    candidates = {delimiter: _heading_row(_readable(head, delimiter), wanted) for delimiter in delimited.DELIMITERS}
    delimiter = max(candidates, key=lambda each: _count_of(wanted, candidates[each]))
    return delimiter, candidates[delimiter]


def _readable(head: str, delimiter: str) -> list[Row]:
    """Return the rows as far as they can be split. With spaces between cells, a comment sign is no heading."""
    rows = []
    with contextlib.suppress(ValueError):
        for number, cells in delimited.split_rows(head, delimiter):
            has_sign = delimiter == " " and cells[0] in ("#", "%")
            rows.append(Row(number, cells[1:] if has_sign else cells))
    return rows


def table_in(
    rows: Sequence[Row], wanted: Sequence[str], optional: Sequence[str] = (), options: Collection[str] = ()
) -> Table:
    """Find the table among rows that are already split, as a sheet's are. The other arguments are `find_table`'s."""
    headings = _heading_row(rows[:TITLE_ROWS], wanted)
    return _table(rows, headings, _columns(headings, wanted, optional), "", options)


def has_any_heading(rows: Sequence[Row], wanted: Sequence[str]) -> bool:
    """Whether some row near the top holds at least one of the wanted headings."""
    return bool(_heading_row(rows[:TITLE_ROWS], wanted).cells)


def table_of(headings: list[str], rows: list[Row], wanted: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """Make a table of rows that are all data, as a data frame's are. The other arguments are `find_table`'s."""
    places = labels.places_of([*wanted, *optional], headings, heading_key)
    for name in wanted:
        if name not in places:
            raise NoTable(f"the data have no column {name!r}; {text.suggestion(name, filter(None, headings))}")
    for name, positions in places.items():
        if len(positions) > 1:
            raise ValueError(f"the data have {len(positions)} columns that could stand for {name!r}; keep one")
    columns = {name: positions[0] for name, positions in places.items()}
    return Table("", headings, columns, rows, _heading_units(headings, columns), [], {})


def _columns(headings: Row, wanted: Sequence[str], optional: Sequence[str]) -> dict[str, int]:
    places = labels.places_of([*wanted, *optional], headings.cells, heading_key)
    missing = [name for name in wanted if name not in places]
    if len(missing) == len(wanted):
        raise NoTable(f"no row has the headings {', '.join(wanted):.300}")
    if missing:
        shown = text.printable(", ".join(headings.cells))
        raise NoTable(f"row {headings.number} has no column {missing[0]!r}; its headings are {shown:.300}")
    for name, positions in places.items():
        if len(positions) > 1:
            first, second = positions[:2]
            raise ValueError(f"row {headings.number}: columns {first + 1} and {second + 1} are both headed {name!r}")
    return {name: positions[0] for name, positions in places.items()}


def _heading_units(headings: Sequence[str], columns: dict[str, int]) -> dict[str, str]:
    units = {name: labels.unit_of(headings[column], name, heading_key) for name, column in columns.items()}
    return {name: unit for name, unit in units.items() if unit}


def _table(
    rows: Iterable[Row], headings: Row, columns: dict[str, int], delimiter: str, options: Collection[str]
) -> Table:
    """Sort the rows into data, comments and the rest."""
    table = Table(delimiter, headings.cells, columns, [], _heading_units(headings.cells, columns), [], {})
    for row in rows:
        if row.number < headings.number:
            table.passed_over[row.number] = "above the headings"
        elif row.number == headings.number:
            continue
        elif _COMMENT.match(row.cells[0]):
            table.comments.append(row)
        elif row.cells == headings.cells:
            table.passed_over[row.number] = "the headings again"
        else:
            table.rows.append(fitted(table, row))

    if table.rows and _holds_units(table, table.rows[0], options):
        units = table.rows.pop(0)
        table.passed_over[units.number] = "units"
        for name in columns:
            if table.cell(units, name).strip("-"):
                table.units[name] = table.cell(units, name).strip("()[] ")
    return table


def fitted(table: Table, row: Row) -> Row:
    """Return the row with a cell for each heading, and refuse it if its cells may have slipped to other columns."""
    width = len(table.headings)
    if table.delimiter and _may_have_slipped(table, row):  # In a sheet, a note beside the table moves no cell.
        raise ValueError(
            f"row {row.number} has {len(row.cells)} cells under {width} headings; "
            "with decimal commas, separate the cells by semicolons"
        )
    padding = Omitted() if table.delimiter else ""
    return Row(row.number, row.cells + [padding] * (width - len(row.cells)))


def short_rows(table: Table) -> list[Row]:
    """Return the lines that end before a last column in which all the others have a number.

    The cell that such a line lacks may be any of its cells, and those after it have then moved.
    """
    last = len(table.headings) - 1
    short = [row for row in table.rows if isinstance(row.cells[last], Omitted)]
    whole = [row for row in table.rows if not isinstance(row.cells[last], Omitted)]
    if short and whole and all(is_numeric(row.cells[last]) for row in whole):
        return short
    return []


def _may_have_slipped(table: Table, row: Row) -> bool:
    width = len(table.headings)
    if table.delimiter == " ":
        return len(row.cells) != width
    if any(row.cells[width:]):
        return True
    # Empty cells past the last heading are usually harmless. But decimal commas also give them, by pushing the
    # numbers into a last column of notes that was empty.
    if table.delimiter != "," or len(row.cells) <= width:
        return False
    last_is_unread = width - 1 not in table.columns.values()
    shows_a_point = any("." in cell for cell in row.cells)
    could_be_split = any(cell.isdigit() for cell in row.cells[1:])
    return last_is_unread and bool(row.cells[width - 1]) and could_be_split and not shows_a_point


def _holds_units(table: Table, row: Row, options: Collection[str]) -> bool:
    """Whether no cell of the row under a name looks like data."""
    cells = [table.cell(row, name) for name in table.columns]
    option_keys = set(map(heading_key, options))
    has_number = any(isinstance(cell, Uncalculated) or _STARTS_LIKE_A_NUMBER.match(cell) for cell in cells)
    has_option = any(heading_key(cell) in option_keys for cell in cells)
    return not (has_number or has_option or any(map(is_numeric, cells)))


def where(table: Table, number: int, name: str) -> str:
    """Name a cell for a message."""
    return f"row {number}, column {table.columns[name] + 1} ({name})"


def decimal_mark(table: Table, names: Sequence[str]) -> str:
    """Return the decimal mark that the numbers under `names` show.

    Raises:
        ValueError: If they show both marks, or if a number such as 1,234 would depend on a guess.
    """
    evidence: dict[str, str] = {}  # For each mark, this is the first cell that only that mark can explain.
    ambiguous: dict[str, str] = {}
    shows_grouping = False
    for row in table.rows:
        for name in names:
            cell = table.cell(row, name)
            marks = [mark for mark in ".," if mark in cell]
            if isinstance(cell, Stored) or not marks:
                continue
            if text.is_ambiguous(cell):
                ambiguous.setdefault(marks[0], f"{where(table, row.number, name)}: {cell!r}")
            elif len(marks) == 2 or marks[0] not in evidence or cell.count(marks[0]) > 1:
                possible = [mark for mark in ".," if text.to_number(cell, mark) is not None]
                if len(possible) == 1:
                    shows_grouping |= len(marks) == 2
                    evidence.setdefault(possible[0], f"{where(table, row.number, name)} has {cell!r}")
    if len(evidence) == 2:
        raise ValueError(f"the decimal marks are mixed: {evidence['.']} and {evidence[',']}")

    usual = "," if table.delimiter == ";" else "."
    decimal = next(iter(evidence), usual)
    other = "," if decimal == "." else "."
    if other in ambiguous and not shows_grouping:
        raise ValueError(
            f"{ambiguous[other]} could have a decimal mark or group thousands; state the decimal mark (--decimal)"
        )
    return decimal


def cell_value(table: Table, row: Row, name: str, decimal: str, output: bool) -> float:
    """Return the number in one cell. Only an `output` may be marked as failed, and is then NaN."""
    cell = table.cell(row, name)
    value = number_in(cell, decimal)
    if value is not None and (output or math.isfinite(value)):
        return value
    if output and FAILED.fullmatch(cell):
        return math.nan

    place = where(table, row.number, name)
    if isinstance(cell, Uncalculated):
        raise ValueError(
            f"{place}: the file holds no calculated value for the formula {cell!r:.60}; "
            "open it in a spreadsheet program, recalculate every cell, and save it"
        )
    if not cell:
        fault = "it is empty"
    elif value is None:
        fault = f"{text.printable(cell)!r:.60} is not a number"
    else:
        fault = f"{cell!r} is not a finite number"
    remedy = "; write NaN if the call failed, or delete the row" if output else ""
    raise ValueError(f"{place}: {fault}{remedy}")
