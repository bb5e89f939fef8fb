"""Evaluations as CSV files and workbooks."""

from __future__ import annotations

import contextlib
import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxrobust._calls import earlier
from jaxrobust._disk import PathLike, write_file
from jaxrobust._files import workbooks
from jaxrobust._files.plausibility import check_ranges as _check_ranges
from jaxrobust._files.plausibility import ranges as ranges
from jaxrobust._results import Result
from jaxrobust._statement import Evaluations, Statement, checks
from jaxrobust._text import NoTable, Table, format_table, heading_key, tables, text

Evaluation = earlier.Evaluation
evaluation = earlier.evaluation

MAX_CSV_BYTES = 64 * 2**20
MAX_ROWS = 1_000_000

_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_WORKBOOK_SIGNATURE = b"\xd0\xcf\x11\xe0"
_LINE_WITH_A_DIGIT = re.compile(r"^[^\n\d]*\d", re.MULTILINE)
# A file that is not Unicode is read in the first of these that spells the problem's names. Numbers are alike in all.
_CODE_PAGES = ("cp1252", "cp1251", "cp1250", "cp1253", "cp1254", "cp932", "gbk", "cp949", "big5", "mac_roman", "cp850")


def read_csv(
    path: PathLike, problem: Statement, *, decimal: str | None = None, check_ranges: bool = True
) -> Evaluations:
    """Read earlier evaluations from a CSV or .xlsx file, for `data=`.

    The encoding, the delimiter and the decimal mark are detected. If any row is passed over, such as a comment or
    a row of totals, a warning on the "jaxrobust" logger names it and says how many rows were read.

    Args:
        path: A file with a column for each variable and each output.
        problem: The problem whose names head the columns.
        decimal: The decimal mark, "." or ",", for a file that leaves it in doubt.
        check_ranges: Whether a column that lies mostly far outside its variable's range is refused, and a single
            such value is logged.

    Returns:
        The points, with a column for each variable, and the outputs. A failed call's outputs are NaN.

    Raises:
        ValueError: If the file cannot be read with certainty, or states a unit that is not the problem's.
    """
    tolerated = 0.49 if check_ranges else 1
    return _read(path, problem, decimal, tolerated, (), MAX_ROWS).arrays(problem)


def read_rows(
    path: PathLike,
    problem: Statement,
    decimal: str | None = None,
    tolerated: float = 0.0,
    readings: Sequence[str] = (),
    most: int = MAX_ROWS,
) -> list[Evaluation]:
    """Read a file as `read_csv` does, and keep each row's call number, error and readings.

    Args:
        path: The file.
        problem: The problem whose names head the columns.
        decimal: The decimal mark, if it is not to be detected.
        tolerated: The share of a column that may lie far outside its range.
        readings: The names of further columns to keep.
        most: A table with more rows is refused.
    """
    return _read(path, problem, decimal, tolerated, readings, most).evaluations


def _read(
    path: PathLike, problem: Statement, decimal: str | None, tolerated: float, readings: Sequence[str], most: int
) -> earlier.ParsedTable:
    if not isinstance(problem, Statement):
        raise TypeError(f"expected an rb.Problem or rb.Reliability, got {problem!r}")
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    data = text.read_bytes(path, MAX_CSV_BYTES)
    if data.startswith(_OLD_WORKBOOK_SIGNATURE):
        raise ValueError(f"{path} is an old or encrypted workbook; save it as .xlsx or CSV")

    layout = earlier.Layout(problem, readings)
    source = str(path)
    try:
        if data.startswith(_ZIP_SIGNATURE):
            sheet, table = _table_in_workbook(data, layout, most)
            source += f": {sheet}"
        else:
            table = _table_in_text(data, layout, most)
        parsed = earlier.parse_table(table, layout, decimal)
        if tolerated < 1 and parsed.evaluations:
            _check_ranges(problem, parsed, tolerated)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    parsed.log(source)
    return parsed


def _too_many(count: str, most: int) -> ValueError:
    return ValueError(f"it has {count} rows, and the limit here is {most}; keep those that matter most")


def _table_in_text(data: bytes, layout: earlier.Layout, most: int) -> Table:
    content = text.decode(data)
    count = sum(1 for _ in _LINE_WITH_A_DIGIT.finditer(content))
    if count > most:
        raise _too_many(f"about {count}", most)
    if text.UNDECODED.search(content):
        for page in _CODE_PAGES:
            with contextlib.suppress(UnicodeDecodeError, NoTable):
                decoded = text.normalized(data.decode(page))
                return tables.find_table(decoded, layout.wanted, layout.optional, layout.options)
    return tables.find_table(content, layout.wanted, layout.optional, layout.options)


def _table_in_workbook(data: bytes, layout: earlier.Layout, most: int) -> tuple[str, Table]:
    """Return the words that name the one sheet with the wanted headings, and its table."""
    found = {}
    lacks = []
    near_misses = []
    for sheet in workbooks.read_sheets(data, most + tables.TITLE_ROWS):
        try:
            table = tables.table_in(sheet.rows, layout.wanted, layout.optional, layout.options)
        except NoTable as error:
            lacks.append(f"sheet {sheet.title!r}: {error}")
            if tables.has_any_heading(sheet.rows, layout.wanted):
                near_misses.append(lacks[-1])
            continue
        except ValueError as error:
            raise ValueError(f"sheet {sheet.title!r}: {error}") from None
        if not sheet.is_whole or len(table.rows) > most:
            raise _too_many(f"more than {most}", most)
        found[sheet.title] = table
    if not found:
        raise ValueError("; ".join(lacks))
    if len(found) > 1:
        raise ValueError(f"the sheets {', '.join(found)} all hold such a table; keep one")
    for lack in near_misses:
        logging.getLogger("jaxrobust").warning("Passed over %s.", lack)
    title, table = found.popitem()
    return f"sheet {title!r}", table


def tabulated(problem: Statement, rows: Sequence[Evaluation], calls: bool = True) -> list[list[object]]:
    """Lay evaluations out as a table that `read_rows` takes back.

    Args:
        problem: The problem.
        rows: The evaluations. One with neither outputs nor an error is still to be run, and its outputs stay blank.
        calls: Whether the first column holds the number of each call.

    Returns:
        The headings, and then a row for each evaluation: its variables, outputs, error and further readings.
    """
    layout = earlier.Layout(problem)
    taken = set(map(heading_key, [*layout.wanted, *layout.optional]))
    every_reading = dict.fromkeys(name for row in rows for name in row.readings or ())
    readings = [name for name in every_reading if heading_key(name) not in taken]

    table: list[list[object]] = [[layout.call, *map(problem.label, layout.wanted), layout.error, *readings]]
    for row in rows:
        variables = [problem.shown(i, value) for i, value in enumerate(row.point)]
        no_outputs = ["NaN" if row.error else ""] * problem.width
        outputs = no_outputs if row.outputs is None else row.outputs.tolist()
        further = [(row.readings or {}).get(name, "") for name in readings]
        table.append([row.call, *variables, *outputs, row.error or "", *further])
    return table if calls else [cells[1:] for cells in table]


def save_table(path: PathLike, table: Sequence[Sequence[object]]) -> None:
    """Write rows of cells as a workbook if the name ends with .xlsx, and otherwise as CSV."""
    if Path(path).suffix.lower() == ".xlsx":
        write_file(path, workbooks.as_workbook(table))
        return
    content = format_table(table)
    encoding = "utf-8" if content.isascii() else "utf-8-sig"  # Spreadsheets need the mark to read other scripts.
    write_file(path, content.encode(encoding))


def write_csv(path: PathLike, result: Result) -> None:
    """Write the evaluations of a result, one in each row, with the cause of each failure.

    Args:
        path: The file, which is a workbook if its name ends with .xlsx, and otherwise CSV.
        result: The result of one run.
    """
    if not isinstance(result, Result) or np.ndim(result.calls):
        raise TypeError("expected the result of one run, such as campaign.result() or runs[0]")
    causes = dict(result.errors)
    points, outputs = earlier.checked_data(result.problem, Evaluations(*result.evaluations))
    rows = []
    for i, (point, values) in enumerate(zip(points, outputs, strict=True)):
        readings = {name: float(column[i]) for name, column in (result.readings or {}).items()}
        finite = {name: value for name, value in readings.items() if math.isfinite(value)}
        rows.append(evaluation(None, point, values, causes.get(i), finite))
    save_table(path, tabulated(result.problem, rows, calls=False))
