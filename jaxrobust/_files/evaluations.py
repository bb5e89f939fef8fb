"""Evaluations as CSV files and workbooks."""

from __future__ import annotations

import contextlib
import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxrobust._calls import Values, earlier, gaps, numbers_among
from jaxrobust._disk import PathLike, write_file
from jaxrobust._files import workbooks
from jaxrobust._files.plausibility import check_ranges as _check_ranges
from jaxrobust._files.plausibility import ranges as ranges
from jaxrobust._results import Result
from jaxrobust._simulators import needed_outputs
from jaxrobust._statement import Evaluations, NamedEvaluations, Statement, checks
from jaxrobust._text import NoTable, Row, Table, format_table, heading_key, tables, text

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
    table = read_table(path, problem, decimal, tolerated)
    return NamedEvaluations.of(table.arrays(), table.problem.statement()) if table.problem.shapes else table.arrays()


def read_table(
    path: PathLike,
    problem: Statement,
    decimal: str | None = None,
    tolerated: float = 0.0,
    readings: Sequence[str] = (),
    most: int = MAX_ROWS,
) -> earlier.ParsedTable:
    """Read a file as `read_csv` does, and keep each row's call number, error and readings.

    Args:
        path: The file.
        problem: The problem whose names head the columns.
        decimal: The decimal mark, if it is not to be detected.
        tolerated: The share of a column that may lie far outside its range.
        readings: The names of further columns to keep.
        most: A table with more rows is refused.
    """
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
            sheet, layout, table = _table_in_workbook(data, layout, most)
            source += f": {sheet}"
        else:
            layout, table = _table_in_text(data, layout, most)
        parsed = earlier.parse_table(table, layout, decimal)
        if tolerated < 1 and parsed.evaluations:
            _check_ranges(problem, parsed, tolerated)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    parsed.log(source)
    return parsed


def _too_many(count: str, most: int) -> ValueError:
    return ValueError(f"it has {count} rows, and the limit here is {most}; keep those that matter most")


def _table_in_text(data: bytes, layout: earlier.Layout, most: int) -> tuple[earlier.Layout, Table]:
    content = text.decode(data)
    count = sum(1 for _ in _LINE_WITH_A_DIGIT.finditer(content))
    if count > most:
        raise _too_many(f"about {count}", most)
    if text.UNDECODED.search(content):
        for page in _CODE_PAGES:
            with contextlib.suppress(UnicodeDecodeError, NoTable):
                return _found_in(text.normalized(data.decode(page)), layout)
    return _found_in(content, layout)


def _found_in(source: str | Sequence[Row], layout: earlier.Layout) -> tuple[earlier.Layout, Table]:
    """Return the layout for the arrays that delimited text or a sheet's rows hold, and the table."""
    problem = layout.problem
    layout = layout.under(tables.headings_in(source, [*problem.variable_names, *problem.given.outputs]))
    if isinstance(source, str):
        return layout, tables.find_table(source, layout.wanted, layout.optional, layout.options)
    return layout, tables.table_in(source, layout.wanted, layout.optional, layout.options)


def _table_in_workbook(data: bytes, layout: earlier.Layout, most: int) -> tuple[str, earlier.Layout, Table]:
    """Return the words that name the one sheet with the wanted headings, its layout and its table."""
    found = {}
    lacks = []
    near_misses = []
    for sheet in workbooks.read_sheets(data, most + tables.TITLE_ROWS):
        try:
            own_layout, table = _found_in(sheet.rows, layout)
        except NoTable as error:
            lacks.append(f"sheet {sheet.title!r}: {error}")
            if tables.has_any_heading(sheet.rows, layout.wanted):
                near_misses.append(lacks[-1])
            continue
        except ValueError as error:
            raise ValueError(f"sheet {sheet.title!r}: {error}") from None
        if not sheet.is_whole or len(table.rows) > most:
            raise _too_many(f"more than {most}", most)
        found[sheet.title] = own_layout, table
    if not found:
        raise ValueError("; ".join(lacks))
    if len(found) > 1:
        raise ValueError(f"the sheets {', '.join(found)} all hold such a table; keep one")
    for lack in near_misses:
        logging.getLogger("jaxrobust").warning("Passed over %s.", lack)
    title, (layout, table) = found.popitem()
    return f"sheet {title!r}", layout, table


def tabulated(problem: Statement, rows: Sequence[Evaluation], calls: bool = True) -> list[list[object]]:
    """Lay evaluations out as a table that `read_table` takes back.

    Args:
        problem: The problem.
        rows: The evaluations. One with neither outputs nor an error is still to be run, and its outputs stay blank.
        calls: Whether the first column holds the number of each call.

    Returns:
        The headings, and then a row for each evaluation: its variables, outputs, error and further readings.
    """
    layout = earlier.Layout(problem)
    # The worst entries and the derived quantities are there for people to read. A table to fill in has none.
    has_outcomes = any(row.outputs is not None or row.error for row in rows)
    names = problem.value_names if has_outcomes else layout.outputs
    if not has_outcomes and problem.derived and not problem.shapes:
        names = needed_outputs(problem)
    taken = set(map(heading_key, [*problem.variable_names, *names, *layout.optional]))
    numbers = [numbers_among(row.readings) for row in rows]
    every_reading = dict.fromkeys(name for own in numbers for name in own)
    readings = [name for name in every_reading if heading_key(name) not in taken]

    headings = map(layout.label, [*problem.variable_names, *names])
    table: list[list[object]] = [[layout.call, *headings, layout.error, *readings]]
    for row, own in zip(rows, numbers, strict=True):
        variables = [problem.shown(i, value) for i, value in enumerate(row.point)]
        no_outputs = ["NaN" if row.error else ""] * len(names)
        outputs = no_outputs if row.outputs is None else ["" if math.isnan(x) else x for x in row.outputs.tolist()]
        further = [own.get(name, "") for name in readings]
        table.append([row.call, *variables, *outputs, row.error or "", *further])
    return table if calls else [cells[1:] for cells in table]


def save_table(path: PathLike, table: Sequence[Sequence[object]]) -> None:
    """Write rows of cells as a workbook if the name ends with .xlsx, and otherwise as CSV."""
    if Path(path).suffix.lower() == ".xlsx":
        if len(table[0]) > workbooks.MAX_COLUMNS:
            raise ValueError(
                f"a sheet holds {workbooks.MAX_COLUMNS} columns, and the table has {len(table[0])}; write CSV"
            )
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
    points, outputs = earlier.checked_data(
        result.problem, gaps.marked(Evaluations(*result.evaluations), result.problem)
    )
    rows = []
    for i, (point, values) in enumerate(zip(points, outputs, strict=True)):
        readings = {name: float(column[i]) for name, column in (result.readings or {}).items()}
        finite: Values = {name: value for name, value in readings.items() if math.isfinite(value)}
        if gaps.are_partial(values):
            rows.append(Evaluation(None, point, values, None, finite))
        else:
            rows.append(evaluation(None, point, values, causes.get(i), finite))
    save_table(path, tabulated(result.problem, rows, calls=False))
