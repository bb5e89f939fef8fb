"""Evaluations as CSV: written plainly, and read as spreadsheets and programs really save them."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrobust._disk import PathLike, write_file
from jaxrobust._files import text
from jaxrobust._runners import checked_data
from jaxrobust._statement import Box, Evaluations, Task, checks

MAX_CSV_BYTES = 64 * 2**20
_TITLE_ROWS = 200
# A file that is not Unicode is read in the first of these that spells the problem's names. Numbers are alike in all.
_CODE_PAGES = ("cp1252", "cp1251", "cp1250", "cp1253", "cp1254", "cp932", "gbk", "cp949", "big5", "mac_roman", "cp850")
_DELIMITERS = ",;\t| "
FAILED = re.compile(r"n/?a|none|null|fail(ed)?|error|#[\w/]+[!?]?|\*+|-?1\.#(inf|ind|qnan)\d*|-?nan\(\w*\)", re.I)
_FORMULA_START = re.compile(r"(^|[;,])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")


class Evaluation(NamedTuple):
    """`call` is None for a point that was never asked, and `outputs` is None if the evaluation failed."""

    call: int | None
    point: np.ndarray
    outputs: np.ndarray | None
    error: str | None


def evaluation(call: int | None, point: np.ndarray, outputs: np.ndarray | None, error: str | None) -> Evaluation:
    """With outputs or with the cause of their absence, never both."""
    if error is None and outputs is not None and np.isfinite(outputs).all():
        return Evaluation(call, point, outputs, None)
    cause = error or ("no cause was given" if outputs is None else f"the outputs were {outputs.tolist()}")
    return Evaluation(call, point, None, text.printable(cause))


class NoTable(ValueError):
    """No row holds all the wanted headings."""


class Table(NamedTuple):
    """The cells under the wanted headings, with each row's number in the file."""

    delimiter: str
    columns: dict[str, int]
    rows: list[tuple[int, list[str]]]


def value_names(problem: Task) -> list[str]:
    """The heading of each output, then of each entry of any Jacobian, or of each returned variance."""
    slopes = [f"d({out})/d({var})" for out in problem.output_names for var in problem.variable_names]
    variances = [f"var({out})" for out in problem.output_names if problem._returns_noise]
    return [*problem.output_names, *(slopes if problem.gradient else variances)]


def _spare(name: str, problem: Task) -> str:
    """A heading of ours that no variable or output has taken."""
    taken = {_key(own) for own in (*problem.variable_names, *problem.output_names)}
    while name in taken:
        name += "_"
    return name


def _key(heading: str) -> str:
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
        exact.setdefault(_key(cell), []).append(i)
        bare.setdefault(_key(_UNIT.sub("", cell.strip()[:500])), []).append(i)
    found = {name: exact.get(_key(name)) or bare.get(_key(name)) for name in names}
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
    if rows and not any(re.match(r"\W?\W?\d(?!/)|nan|inf", rows[0][1][places[name][0]], re.I) for name in wanted):
        del rows[0]  # a row of units
    return Table(delimiter, {name: columns[0] for name, columns in places.items()}, rows)


def _where(table: Table, number: int, name: str) -> str:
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
                doubtful.setdefault("," if "," in cell else ".", f"{_where(table, number, name)}: {cell!r}")
            elif any(mark in cell and mark not in shown for mark in ".,") or ("." in cell and "," in cell):
                marks = [mark for mark in ".," if text.to_number(cell, mark) is not None]
                if len(marks) == 1:
                    grouped |= "." in cell and "," in cell
                    shown.setdefault(marks[0], f"{_where(table, number, name)} has {cell!r}")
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
        raise ValueError(f"{_where(table, row[0], name)}: {fault}{remedy}")
    return value


def _parse(content: str, problem: Task, decimal: str | None) -> list[Evaluation]:
    variables, values = problem.variable_names, value_names(problem)
    call, error = _spare("call", problem), _spare("error", problem)
    table = find_table(content, [*variables, *values], (call, error))
    decimal = decimal or decimal_mark(table, [*variables, *values])
    fixed = _fixed_values(problem)
    rows = []
    for row in table.rows:
        number, cause = (row[1][table.columns[name]] if name in table.columns else "" for name in (call, error))
        blank = not any(row[1][table.columns[name]] for name in values)
        point = np.array([cell_value(table, row, name, decimal, False) for name in variables])
        for name, value, held in zip(variables, point, fixed, strict=True):
            if held is not None and not math.isclose(value, held, rel_tol=1e-6):
                raise ValueError(f"{_where(table, row[0], name)}: it is {value}, but the problem fixes it at {held}")
        if blank and number and not cause:
            continue  # a call that is still to be run
        outputs = None if blank and cause else np.array([cell_value(table, row, n, decimal, True) for n in values])
        failed = outputs is None or not np.isfinite(outputs).all()
        index = text.to_number(number, decimal)
        index = int(index) if index is not None and index.is_integer() else None
        rows.append(evaluation(index, point, outputs, cause.lstrip("'") or None if failed else None))
    return rows


def _fixed_values(problem: Task) -> list[float | None]:
    sets = [(problem.design, problem.perturbation is None), (problem.environment, True)]
    fixed: list[float | None] = []
    for source, exact in sets:
        if exact and isinstance(source, Box):
            fixed += [low if low == high else None for low, high in zip(source.lower, source.upper, strict=True)]
        elif source is not None:
            fixed += [None] * source.size
    return fixed


def read_rows(path: PathLike, problem: Task, decimal: str | None = None) -> list[Evaluation]:
    if not isinstance(problem, Task):
        raise TypeError(f"expected an rb.Problem or rb.Reliability, got {problem!r}")
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    data = text.read_bytes(path, MAX_CSV_BYTES)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook; save the sheet as CSV")
    try:
        content = text.decode(data)
        for page in _CODE_PAGES if text.UNDECODED.search(content) else ():
            with contextlib.suppress(UnicodeDecodeError, NoTable):
                return _parse(text.decode(data.decode(page).encode()), problem, decimal)
        return _parse(content, problem, decimal)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_csv(path: PathLike, problem: Task, *, decimal: str | None = None) -> Evaluations:
    """The evaluations in a CSV file that has a column for each variable and output of `problem`, ready for `data=`.

    Encoding, delimiter and decimal mark are detected. `decimal` ("." or ",") settles a file that leaves it in doubt.
    """
    rows = read_rows(path, problem, decimal)
    outputs = [np.full(problem.width, np.nan) if row.outputs is None else row.outputs for row in rows]
    points = np.reshape([row.point for row in rows], (-1, problem.space.point_size))
    return Evaluations(points, np.reshape(outputs, (-1, problem.width)))


def _inert(words: str) -> str:
    """Text that no spreadsheet takes for a formula, whichever delimiter it splits the line at."""
    return _FORMULA_START.sub(r"\1'", " ".join(text.printable(words).split()))


def format_table(rows: Iterable[Iterable[Any]]) -> str:
    """CSV in which numbers keep every digit and text stays text."""
    buffer = io.StringIO()
    cells = ([_inert(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(buffer, lineterminator="\n").writerows(cells)
    return buffer.getvalue()


def format_rows(problem: Task, rows: Iterable[Evaluation], calls: bool = True) -> str:
    """A row with neither outputs nor an error is a call to be run, and is left blank."""
    table: list[Any] = [
        [_spare("call", problem), *problem.variable_names, *value_names(problem), _spare("error", problem)]
    ]
    for call, point, outputs, error in rows:
        values = ["NaN" if error else ""] * problem.width if outputs is None else outputs.tolist()
        table.append([call, *point.tolist(), *values, error or ""])
    return format_table(row[0 if calls else 1 :] for row in table)


def save_text(path: PathLike, content: str) -> None:
    """Spreadsheets need a byte-order mark to read other scripts."""
    write_file(path, content.encode("utf-8" if content.isascii() else "utf-8-sig"))


def write_csv(path: PathLike, result: Any) -> None:
    """Write the evaluations of a result, one a row, with the cause of each failure."""
    if not hasattr(result, "errors") or np.ndim(result.calls):
        raise TypeError("expected the result of one run, such as campaign.result() or runs[0]")
    causes = dict(result.errors)
    pairs = zip(*checked_data(result.problem, result.evaluations), strict=True)
    rows = (evaluation(None, point, outputs, causes.get(i)) for i, (point, outputs) in enumerate(pairs))
    save_text(path, format_rows(result.problem, rows, calls=False))
