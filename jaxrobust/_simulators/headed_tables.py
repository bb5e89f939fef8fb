"""Results in a table that has their names as headings, among whatever else a program prints."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxrobust._simulators import line_ends
from jaxrobust._simulators.readings import Line, Reading, Wanted, is_number
from jaxrobust._text import tables, text

_USE_A_BLOCK = "say where the number is, with after, row and column under [simulator.read]"
_RULE = re.compile(r"[-=_+|:~\s\u2500-\u257f]+")
_COMMENT = re.compile(r"\s*#(\s|$)")
_STARTS_LIKE_A_NUMBER = re.compile(r"[-+]?(\.?\d|nan|inf(inity)?(?![a-z]))|\*+[-\d.]", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|avg|std|max(imum)?|min(imum)?)\W*", re.IGNORECASE)
_BAD_NEWS = re.compile(r"diverg|abort|(?<!no )(error|fail)|no[nt]?.converge", re.IGNORECASE)


class _Heading(NamedTuple):
    """A table's line of headings.

    Attributes:
        line: The line itself.
        delimiter: What separates the cells. A space stands for any white space.
        columns: The column of each wanted name, counted from zero.
    """

    line: Line
    delimiter: str
    columns: dict[str, int]

    def cells(self, line: Line) -> list[str]:
        """The cells of a line, split as the headings are."""
        content = line.content
        if self.delimiter == " ":
            content = content.replace("\t", " ").strip()
        try:
            cells = next(csv.reader([content], delimiter=self.delimiter, skipinitialspace=True), [])
        except csv.Error:
            return [content]
        return [cell.strip() for cell in cells]

    @property
    def titles(self) -> list[str]:
        """The headings, without a comment mark that stands before them."""
        cells = self.cells(self.line)
        if self.delimiter == " " and cells[0] in ("#", "%"):
            return cells[1:]
        return cells

    def label(self, line: Line) -> str:
        """The first cell of a line that is not empty."""
        return next((cell for cell in self.cells(line) if cell), "")

    def fits(self, line: Line) -> bool:
        """Whether a line is a row: a numbered one of the table's width, or one with all the wanted numbers."""
        cells = self.cells(line)
        is_as_wide = len(cells) == len(self.titles)
        if is_as_wide and is_number(self.label(line)):
            return True
        if self.delimiter == " " and not is_as_wide:
            return False
        return all(column < len(cells) and is_number(cells[column].lstrip("'")) for column in self.columns.values())


class _Top(NamedTuple):
    """What stands right under a heading: at most one row of units, and the first row of numbers if there is one."""

    unit_row: list[Line]
    first_row: Line | None


def last_row(content: str, wanted: Sequence[Wanted]) -> list[Reading] | None:
    """Read the last row of the last table that has all the names as headings.

    Args:
        content: The program's output.
        wanted: The names and their stated units.

    Returns:
        One reading for each name, or None if there is no such table. A `ValueError` is raised if the table has no
        rows, or if it is not clear where they end.
    """
    lines = [Line(number, line) for number, line in enumerate(content.split("\n"), 1)]
    heading = _last_heading(lines, wanted, lines)
    if heading is None:
        return None
    unit_row, rows = _part(heading, lines)
    return _readings(heading, unit_row, rows, wanted, rows[-1:])


def whole_column(lines: list[Line], start: int, wanted: Wanted) -> list[Reading]:
    """Read every row of a table's column.

    Args:
        lines: All the lines of the program's output.
        start: How many of them to pass over.
        wanted: The column's heading, and its stated unit.

    Returns:
        A reading for each row. Where the headings are repeated, as on each page of a listing, the parts are joined if
        the first column runs on. A `ValueError` is raised if it does not, or if it is not clear where the rows end.
    """
    last = _last_heading(lines[start:], [wanted], lines)
    if last is None:
        raise ValueError(f"no table has a column headed {wanted.name!r}")
    headings = [each for each in _lines_with_the_names(lines[start:], [wanted]) if each.titles == last.titles]
    ends = [heading.line.number - 1 for heading in headings[1:]]
    readings: list[Reading] = []
    earlier_rows: list[Line] = []
    for heading, end in zip(headings, [*ends, len(lines)], strict=True):
        unit_row, rows = _part(heading, lines[:end])
        if earlier_rows and not _runs_on(heading, earlier_rows, rows[0]):
            raise ValueError(f"the table starts again on {heading.line}; say which one is meant, with after")
        readings += _readings(heading, unit_row, rows, [wanted], rows)
        earlier_rows += rows
    return readings


def _runs_on(heading: _Heading, earlier_rows: list[Line], row: Line) -> bool:
    """Whether the first column rises through the earlier rows and on into this one."""
    firsts = [text.to_number(heading.label(line)) for line in (*earlier_rows, row)]
    return all(before is not None and after is not None and after > before for before, after in pairwise(firsts))


def _part(heading: _Heading, lines: list[Line]) -> tuple[list[Line], list[Line]]:
    """The row of units under a heading, if there is one, and the rows of numbers."""
    unit_row, first_row = _top(heading, lines)
    if first_row is None:
        raise ValueError(f"no row of numbers is under the headings on {heading.line}")
    body = [line for line in lines[first_row.number - 1 :] if not _COMMENT.match(line.content)]
    return unit_row, _rows(heading, body)


def _readings(
    heading: _Heading, unit_row: list[Line], rows: list[Line], wanted: Sequence[Wanted], chosen: list[Line]
) -> list[Reading]:
    """The wanted numbers in each of the `chosen` rows, which are the last ones. All rows show the decimal mark."""
    names = [each.name for each in wanted]
    readings = []
    try:
        table = tables.find_table(_joined([heading.line, *unit_row, *rows]), names)
        decimal = tables.decimal_mark(table, names)
        found = table.rows[-len(chosen) :]
        pairs = list(zip(found, chosen, strict=False))
        if len(found) < len(chosen) or any(
            row.cells != _padded(heading.cells(line), len(row.cells)) for row, line in pairs
        ):
            raise ValueError(f"{'a' if len(chosen) > 1 else 'its last'} row is in doubt; {_USE_A_BLOCK}")
        for each in wanted:
            line_ends.check_label(table.units.get(each.name, ""), each.unit, may_be_words=_is_remark(heading, each))
        for row, line in pairs:
            for name in names:
                value = tables.cell_value(table, row, name, decimal, True)
                readings.append(Reading(value, str(line), table.units.get(name, "")))
    except ValueError as error:
        raise ValueError(f"in the table from line {heading.line.number} to {rows[-1]}, {error}") from None
    return readings


def _joined(lines: list[Line]) -> str:
    return "\n".join(line.content for line in lines) + "\n"


def _padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def _is_remark(heading: _Heading, wanted: Wanted) -> bool:
    """Whether a heading ends in round brackets, which hold a remark as often as a unit."""
    return heading.titles[heading.columns[wanted.name]].endswith(")")


def _last_heading(searched: list[Line], wanted: Sequence[Wanted], lines: list[Line]) -> _Heading | None:
    """The last heading of the one kind of table that has the names. A sentence that holds them has no rows below."""
    candidates = list(_lines_with_the_names(searched, wanted))
    with_rows = [heading for heading in candidates if _top(heading, lines).first_row is not None]
    if not with_rows:
        delimited = [heading for heading in candidates if heading.delimiter != " " and len(heading.titles) > 1]
        return delimited[-1] if delimited else None
    titles = with_rows[-1].titles
    for heading in with_rows:
        if heading.titles != titles:
            raise ValueError(f"two tables have it, on {heading.line} and on {with_rows[-1].line}; {_USE_A_BLOCK}")
    return [heading for heading in candidates if heading.titles == titles][-1]


def _lines_with_the_names(lines: list[Line], wanted: Sequence[Wanted]) -> Iterator[_Heading]:
    names = [each.name for each in wanted]
    keys = [tables.heading_key(name) for name in names]
    for line in lines:
        folded = tables.heading_key(line.content)
        if " = " in folded or not all(key in folded for key in keys):
            continue
        try:
            table = tables.find_table(line.content + "\n", names)
        except tables.NoTable:
            continue
        heading = _Heading(line, table.delimiter, table.columns)
        if all(each.name in heading.titles[table.columns[each.name]] for each in wanted if each.match_case):
            yield heading


def _is_gap(line: Line) -> bool:
    return not line.content.strip(" \t,;") or bool(_RULE.fullmatch(line.content))


def _top(heading: _Heading, lines: list[Line]) -> _Top:
    """Look under a heading, past any rules and blank lines."""
    unit_row: list[Line] = []
    for index in range(heading.line.number, len(lines)):
        line = lines[index]
        if _is_gap(line) or _COMMENT.match(line.content):
            continue
        if heading.fits(line):
            return _Top(unit_row, line)
        if unit_row or _STARTS_LIKE_A_NUMBER.match(heading.label(line)):
            break
        unit_row.append(line)
    return _Top([], None)


def _rows(heading: _Heading, body: list[Line]) -> list[Line]:
    """The rows of a table whose first row is the first line of `body`."""
    rows = [body[0]]
    after_gap = False
    for index, line in enumerate(body[1:], 1):
        if _is_gap(line):
            after_gap = True
        elif _is_like(heading, line, rows[-1]) and (not after_gap or _continues(heading, line, rows[-1])):
            rows.append(line)
            after_gap = False
        else:
            _check_end(heading, rows[-1], body[index:], after_gap)
            break
    if len(rows) > 1 and _SUMMARY.fullmatch(heading.label(rows[-1])):
        raise ValueError(f"the table ends with a summary, on {rows[-1]}; {_USE_A_BLOCK}")
    return rows


def _is_like(heading: _Heading, line: Line, row: Line) -> bool:
    """Whether a line fits the table, and starts with a number exactly if an earlier row does."""
    if not heading.fits(line):
        return False
    return _starts_with_a_number(heading, line) == _starts_with_a_number(heading, row)


def _starts_with_a_number(heading: _Heading, line: Line) -> bool:
    label = heading.label(line)
    return is_number(label) or bool(_STARTS_LIKE_A_NUMBER.match(label))


def _continues(heading: _Heading, line: Line, previous: Line) -> bool:
    """Whether a row after a gap belongs to the table: it has the table's delimiters, or its first column counts on."""
    if heading.delimiter in ",;" and len(heading.titles) > 1:
        return True
    if 0 in heading.columns.values():
        return False
    before = text.to_number(heading.label(previous))
    after = text.to_number(heading.label(line))
    return before is not None and after is not None and after > before


def _check_end(heading: _Heading, last: Line, after: list[Line], after_gap: bool) -> None:
    """Refuse a table unless the lines that follow its last row are clearly no part of it."""
    following = after[0]
    if _BAD_NEWS.search(following.content):
        raise ValueError(f"the table breaks off on {following}")

    is_as_wide = len(heading.cells(following)) == len(heading.titles)
    has_labels = not _starts_with_a_number(heading, last)
    has_digits = any(_STARTS_LIKE_A_NUMBER.match(cell) for cell in heading.cells(following))
    could_be_a_row = is_as_wide and (has_digits or has_labels or len(heading.titles) == 1)
    if _STARTS_LIKE_A_NUMBER.match(heading.label(following)) or (could_be_a_row and not after_gap):
        raise ValueError(f"the table may or may not go on with {following}; {_USE_A_BLOCK}")
    for line in after:
        if _is_like(heading, line, last):
            raise ValueError(f"the table may or may not go on with {line}; {_USE_A_BLOCK}")
