"""Tables of text: written plainly, and read as spreadsheets and programs really save them."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxrobust._text import text

_TITLE_ROWS = 200
_DELIMITERS = ",;\t| "
FAILED = re.compile(r"n/?a|none|null|fail(ed)?|error|#[\w/]+[!?]?|\*+|-?1\.#(inf|ind|qnan)\d*|-?nan\(\w*\)", re.I)
_FORMULA_START = re.compile(r"(^|[;,])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")


class NoTable(ValueError):
    """No row holds all the wanted headings."""


class Table(NamedTuple):
    """The cells under the wanted headings, with each row's number in the file."""

    delimiter: str
    columns: dict[str, int]
    rows: list[tuple[int, list[str]]]
    units: dict[str, str]


def heading_key(heading: str) -> str:
    return text.fold(heading).replace("'", "\0").lstrip("\0#% ").replace(";\0", ";").replace(",\0", ",").strip('\0"')


def _split(content: str, delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        content = "\n".join(line.strip().replace("\t", " ") for line in content.split("\n"))
    return csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True)


def _places(cells: list[str], names: Sequence[str]) -> dict[str, list[int]]:
    """The columns that bear each name. A heading may end with a unit in brackets."""
    exact: dict[str, list[int]] = {}
    bare: dict[str, list[int]] = {}
    for i, cell in enumerate(cells):
        exact.setdefault(heading_key(cell), []).append(i)
        bare.setdefault(heading_key(_UNIT.sub("", cell.strip()[:500])), []).append(i)
    found = {name: exact.get(heading_key(name)) or bare.get(heading_key(name)) for name in names}
    return {name: places for name, places in found.items() if places}


def find_table(content: str, wanted: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """The table whose heading row holds every wanted name, under whichever delimiter gives one."""
    head = "\n".join(content.split("\n", _TITLE_ROWS)[:_TITLE_ROWS])
    candidates = []
    for delimiter in _DELIMITERS:
        with contextlib.suppress(csv.Error):
            for number, cells in enumerate(_split(head, delimiter), 1):
                cells = cells[1:] if delimiter == " " and cells[:1] in (["#"], ["%"]) else cells
                candidates.append((len(_places(cells, wanted)), delimiter, number, cells))
    count, delimiter, first, headings = max(candidates, key=lambda c: c[0], default=(0, ",", 1, []))
    places = _places(headings, [*wanted, *optional])
    legacy = "; the file is not UTF-8, so save it as CSV UTF-8" if text.UNDECODED.search(head) else ""
    if not count:
        raise NoTable(f"no row has the headings {', '.join(wanted):.300}{legacy}")
    for name in wanted:
        if name not in places:
            shown = text.printable(", ".join(cell.strip() for cell in headings))
            raise NoTable(f"row {first} has no column {name!r}; its headings are {shown:.300}{legacy}")
    for name, columns in places.items():
        if len(columns) > 1:
            raise ValueError(f"row {first}: columns {columns[0] + 1} and {columns[1] + 1} are both headed {name!r}")
    rows, number = [], first
    try:
        for number, cells in enumerate(itertools.islice(_split(content, delimiter), first, None), first + 1):
            cells = [cell.strip() for cell in cells]
            if not any(cells) or re.match(r"#(\s|$)", cells[0]) or cells == [cell.strip() for cell in headings]:
                continue
            if any(cells[len(headings) :]) or (delimiter == " " and len(cells) != len(headings)):
                raise ValueError(
                    f"row {number} has {len(cells)} cells under {len(headings)} headings; "
                    "with decimal commas, separate the cells by semicolons"
                )
            rows.append((number, cells + [""] * (len(headings) - len(cells))))
    except csv.Error as error:
        raise ValueError(f"row {number + 1} cannot be read: {error}") from None
    first_of = {name: columns[0] for name, columns in places.items()}
    ends = {
        name: _UNIT.search(headings[i].strip()[:500])
        for name, i in first_of.items()
        if heading_key(headings[i]) != heading_key(name)
    }
    units = {name: found[1] for name, found in ends.items() if found}
    if rows and not any(re.match(r"\W?\W?\d(?!/)|nan|inf", rows[0][1][i], re.I) for i in first_of.values()):
        cells = rows.pop(0)[1]  # a row of units
        units |= {name: cells[i] for name, i in first_of.items() if cells[i].strip("-")}
    return Table(delimiter, first_of, rows, {name: unit.strip("()[] ") for name, unit in units.items()})


def where(table: Table, number: int, name: str) -> str:
    return f"row {number}, column {table.columns[name] + 1} ({name})"


def decimal_mark(table: Table, names: Sequence[str]) -> str:
    """The mark that the table's numbers show. It is not guessed where a number such as 1,234 depends on it."""
    shown: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    grouped = False
    for number, cells in table.rows:
        for name in names:
            cell = cells[table.columns[name]]
            if text.is_ambiguous(cell):
                doubtful.setdefault("," if "," in cell else ".", f"{where(table, number, name)}: {cell!r}")
            elif any(mark in cell and mark not in shown for mark in ".,") or ("." in cell and "," in cell):
                marks = [mark for mark in ".," if text.to_number(cell, mark) is not None]
                if len(marks) == 1:
                    grouped |= "." in cell and "," in cell
                    shown.setdefault(marks[0], f"{where(table, number, name)} has {cell!r}")
    if len(shown) == 2:
        raise ValueError(f"the decimal marks are mixed: {shown['.']} and {shown[',']}")
    decimal = next(iter(shown), "," if table.delimiter == ";" else ".")
    if not grouped and (other := doubtful.get("," if decimal == "." else ".")):
        raise ValueError(f"{other} could have a decimal mark or group thousands; state the decimal mark (--decimal)")
    return decimal


def cell_value(table: Table, row: tuple[int, list[str]], name: str, decimal: str, output: bool) -> float:
    """The number in one cell. Only an output may be marked as failed, and is then NaN."""
    cell = row[1][table.columns[name]]
    value = text.to_number(cell.lstrip("'"), decimal)
    if output and value is None and FAILED.fullmatch(cell):
        return math.nan
    if value is None or not (output or math.isfinite(value)):
        fault = (
            f"{text.printable(cell)!r:.60} is not a {'' if value is None else 'finite '}number"
            if cell
            else "it is empty"
        )
        remedy = "; write NaN if the call failed, or delete the row" if output else ""
        raise ValueError(f"{where(table, row[0], name)}: {fault}{remedy}")
    return value


def _inert(words: str) -> str:
    """Text that no spreadsheet takes for a formula, whichever delimiter it splits the line at."""
    return _FORMULA_START.sub(r"\1'", " ".join(text.printable(words).split()))


def format_table(rows: Iterable[Iterable[Any]]) -> str:
    """CSV in which numbers keep every digit and text stays text."""
    buffer = io.StringIO()
    cells = ([_inert(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(buffer, lineterminator="\n").writerows(cells)
    return buffer.getvalue()
