"""Evaluations as CSV files and workbooks."""

from __future__ import annotations

import contextlib
import logging
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrobust._calls import checked_data
from jaxrobust._disk import PathLike, write_file
from jaxrobust._files import workbooks
from jaxrobust._statement import Box, Evaluations, Finite, Task, checks, in_float64, parts_of
from jaxrobust._text import NoTable, Table, cell_value, decimal_mark, find_table, format_table, heading_key, text, where

MAX_CSV_BYTES = 64 * 2**20
MAX_ROWS = 1_000_000
FAR = 3, 8  # a value is far outside a range by that many of its widths, or by that factor
# A file that is not Unicode is read in the first of these that spells the problem's names. Numbers are alike in all.
_CODE_PAGES = ("cp1252", "cp1251", "cp1250", "cp1253", "cp1254", "cp932", "gbk", "cp949", "big5", "mac_roman", "cp850")


class Evaluation(NamedTuple):
    """`call` is None for a point that was never asked, and `outputs` is None if the evaluation failed."""

    call: int | None
    point: np.ndarray
    outputs: np.ndarray | None
    error: str | None
    readings: dict[str, float] | None = None


def evaluation(
    call: int | None, point: np.ndarray, outputs: np.ndarray | None, error: str | None, readings: Any = None
) -> Evaluation:
    """With outputs or with the cause of their absence, never both."""
    if error is None and outputs is not None and np.isfinite(outputs).all():
        return Evaluation(call, point, outputs, None, readings or None)
    cause = error or ("no cause was given" if outputs is None else f"the outputs were {outputs.tolist()}")
    return Evaluation(call, point, None, text.printable(cause))


def _spare(name: str, problem: Task) -> str:
    """A heading of ours that no variable or output has taken."""
    taken = {heading_key(own) for own in (*problem.variable_names, *problem.output_names)}
    while name in taken:
        name += "_"
    return name


def _parse(
    content: str, problem: Task, decimal: str | None, readings: Sequence[str], tolerated: float
) -> list[Evaluation]:
    variables, values = problem.variable_names, problem.value_names
    call, error = _spare("call", problem), _spare("error", problem)
    table = find_table(content, [*variables, *values], (call, error, *readings))
    options = {name: part for name, part in zip(variables, problem.columns, strict=True) if getattr(part, "labels", ())}
    decimal = decimal or decimal_mark(table, [name for name in (*variables, *values) if name not in options])
    _check_units(table, problem)
    fixed = _fixed_values(problem)
    rows, numbers = [], []
    for row in table.rows:
        number, cause = (row[1][table.columns[name]] if name in table.columns else "" for name in (call, error))
        blank = not any(row[1][table.columns[name]] for name in values)
        point = np.array([_variable(table, row, name, decimal, options.get(name)) for name in variables])
        for name, value, held in zip(variables, point, fixed, strict=True):
            if held is not None and not math.isclose(value, held, rel_tol=1e-6):
                raise ValueError(f"{where(table, row[0], name)}: it is {value}, but the problem fixes it at {held}")
        if blank and number and not cause:
            continue  # a call that is still to be run
        outputs = None if blank and cause else np.array([cell_value(table, row, n, decimal, True) for n in values])
        failed = outputs is None or not np.isfinite(outputs).all()
        index = text.to_number(number, decimal)
        index = int(index) if index is not None and index.is_integer() else None
        read = {
            n: cell_value(table, row, n, decimal, True)
            for n in readings
            if n in table.columns and row[1][table.columns[n]]
        }
        numbers.append(row[0])
        rows.append(evaluation(index, point, outputs, cause.lstrip("'") or None if failed else None, read))
    points = np.reshape([row.point for row in rows], (-1, len(variables)))
    checked_data(problem, (points, np.zeros((len(rows), problem.width))))
    if tolerated < 1 and rows:
        _check_ranges(points, numbers, problem, table.units, tolerated)
    return rows


def _variable(table: Table, row: tuple[int, list[str]], name: str, decimal: str, options: Any) -> float:
    if options is None:
        return cell_value(table, row, name, decimal, False)
    known = [heading_key(label) for label in options.labels]
    if (given := heading_key(cell := row[1][table.columns[name]])) not in known:
        raise ValueError(
            f"{where(table, row[0], name)}: {cell!r:.60} is no option; {text.suggestion(cell, options.labels)}"
        )
    return known.index(given)


def _check_units(table: Table, problem: Task) -> None:
    def spelling(unit: str) -> str:
        return re.sub(r"[\s^*\u00b7]", "", unicodedata.normalize("NFKC", unit))

    for name, unit in problem.units or ():
        if name in table.units and spelling(table.units[name]) != spelling(unit):
            raise ValueError(f"{name} is in {table.units[name]} here, and in {unit} in the problem; convert the column")


def ranges(problem: Task) -> np.ndarray:
    """The lowest and the highest value of each variable that a method may ask for."""
    space = problem.space
    with in_float64():
        ends = np.sort(jax.jit(space.from_unit)(np.repeat([[0.0], [1.0]], space.model_size, 1)), axis=0)
    for i, part in enumerate(problem.columns):
        ends[:, i] = part.ends if isinstance(part, Finite) else ends[:, i]
    return ends


def _check_ranges(
    points: np.ndarray, rows: list[int], problem: Task, units: Mapping[str, str], tolerated: float
) -> None:
    for name, values, (low, high) in zip(problem.variable_names, points.T, ranges(problem).T, strict=True):
        far = np.abs(values - np.clip(values, low, high)) > FAR[0] * (high - low)
        far |= (low * high > 0) & (np.abs(values).max() < min(abs(low), abs(high)) / FAR[1])
        if low < high and far.any():
            ratio = abs((low + high) / 2 / (np.median(values) or np.nan))
            factor = 10.0 ** round(math.log10(ratio)) if far.all() and 0 < ratio < np.inf else 1
            cause = "a mistyped cell, or columns that are swapped"
            if factor != 1:
                cause = (
                    f"another unit{f' ({units[name]})' if name in units else ''}, off by a factor of about {factor:g}"
                )
            place = f"row {rows[far.argmax()]}: {name} = {values[far][0]:g}"
            message = f"{place} is far outside {low:g} to {high:g}; the likely cause is {cause}"
            if far.mean() > tolerated:
                raise ValueError(f"{message}. If the values are right, give --force (check_ranges=False)")
            logging.getLogger("jaxrobust").warning("%s.", message)


def _fixed_values(problem: Task) -> list[float | None]:
    fixed: list[float | None] = []
    for source, exact in ((problem.design, problem.perturbation is None), (problem.environment, True)):
        for part in parts_of(source):
            ends = zip(part.lower, part.upper, strict=True) if exact and isinstance(part, Box) else [(0, 1)] * part.size
            fixed += [low if low == high else None for low, high in ends]
    return fixed + [None][: problem.space.coarse]


def read_rows(
    path: PathLike,
    problem: Task,
    decimal: str | None = None,
    tolerated: float = 0.0,
    readings: Sequence[str] = (),
    most: int = MAX_ROWS,
) -> list[Evaluation]:
    """Any columns of `readings` are kept too. A table of more than `most` rows is refused before it is parsed.

    So is one with a column of which more than the `tolerated` share lies far outside its range.
    """
    if not isinstance(problem, Task):
        raise TypeError(f"expected an rb.Problem or rb.Reliability, got {problem!r}")
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    data = text.read_bytes(path, MAX_CSV_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted workbook; save it as .xlsx or CSV")

    def parsed(content: str, decimal: str | None) -> list[Evaluation]:
        if (count := sum(1 for _ in re.finditer(r"^[^\n\d]*\d", content, re.MULTILINE))) > most:
            raise ValueError(f"it has about {count} rows, and the limit here is {most}; keep those that matter most")
        return _parse(content, problem, decimal, readings, tolerated)

    try:
        if data.startswith(b"PK\x03\x04"):
            return workbooks.from_one_sheet(data, most, lambda content: parsed(content, decimal or "."))
        content = text.decode(data)
        for page in _CODE_PAGES if text.UNDECODED.search(content) else ():
            with contextlib.suppress(UnicodeDecodeError, NoTable):
                return parsed(text.decode(data.decode(page).encode()), decimal)
        return parsed(content, decimal)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_csv(path: PathLike, problem: Task, *, decimal: str | None = None, check_ranges: bool = True) -> Evaluations:
    """The evaluations in a CSV or .xlsx file with a column for each variable and output of `problem`, for `data=`.

    Encoding, delimiter and decimal mark are detected. `decimal` ("." or ",") settles a file that leaves it in doubt.
    A unit that is not the problem's is refused, as is a column that lies far outside its range; a stray value is
    logged. `check_ranges=False` accepts both.
    """
    rows = read_rows(path, problem, decimal, 0.49 if check_ranges else 1)
    outputs = [np.full(problem.width, np.nan) if row.outputs is None else row.outputs for row in rows]
    points = np.reshape([row.point for row in rows], (-1, problem.space.point_size))
    return Evaluations(points, np.reshape(outputs, (-1, problem.width)))


def tabulated(problem: Task, rows: Sequence[Evaluation], calls: bool = True) -> list[list[Any]]:
    """A row with neither outputs nor an error is a call to be run, and is left blank. Other readings come last."""
    own = [*problem.variable_names, *problem.value_names]
    taken = set(map(heading_key, [*own, "call", "error"]))
    others = list(dict.fromkeys(name for row in rows for name in row.readings or () if heading_key(name) not in taken))
    table: list[Any] = [[_spare("call", problem), *map(problem.label, own), _spare("error", problem), *others]]
    for call, point, outputs, error, readings in rows:
        values = ["NaN" if error else ""] * problem.width if outputs is None else outputs.tolist()
        shown = [problem.shown(i, value) for i, value in enumerate(point)] if problem.features else point.tolist()
        table.append([call, *shown, *values, error or "", *((readings or {}).get(name, "") for name in others)])
    return [row[0 if calls else 1 :] for row in table]


def save_table(path: PathLike, table: list[list[Any]]) -> None:
    """As a workbook if the name says so. In a CSV file, spreadsheets need a byte-order mark to read other scripts."""
    if Path(path).suffix.lower() == ".xlsx":
        write_file(path, workbooks.as_workbook(table))
    else:
        content = format_table(table)
        write_file(path, content.encode("utf-8" if content.isascii() else "utf-8-sig"))


def write_csv(path: PathLike, result: Any) -> None:
    """Write the evaluations of a result, one a row, with the cause of each failure; as a workbook if named .xlsx."""
    if not hasattr(result, "errors") or np.ndim(result.calls):
        raise TypeError("expected the result of one run, such as campaign.result() or runs[0]")
    causes = dict(result.errors)
    pairs = zip(*checked_data(result.problem, result.evaluations), strict=True)
    readings = (getattr(result, "readings", None) or {}).items()
    rows = [
        evaluation(
            None,
            point,
            outputs,
            causes.get(i),
            {name: float(column[i]) for name, column in readings if np.isfinite(column[i])},
        )
        for i, (point, outputs) in enumerate(pairs)
    ]
    save_table(path, tabulated(result.problem, rows, calls=False))
