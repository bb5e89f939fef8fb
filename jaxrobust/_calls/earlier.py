"""Earlier evaluations, in the forms that `data=` takes, checked against a problem."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrobust._calls import gaps
from jaxrobust._calls.by_name import holds_entries, restated_for_table
from jaxrobust._calls.points import check_columns, log_nearby
from jaxrobust._calls.points import check_values as check_values
from jaxrobust._calls.points import checked_point as checked_point
from jaxrobust._calls.points import checked_points as checked_points
from jaxrobust._calls.points import fixed_values as fixed_values
from jaxrobust._calls.points import off_values as off_values
from jaxrobust._calls.points import off_values_in_words as off_values_in_words
from jaxrobust._calls.returns import read_directly, unmasked
from jaxrobust._calls.rows import SEVERAL_FIDELITIES
from jaxrobust._calls.rows import Evaluation as Evaluation
from jaxrobust._calls.rows import Layout as Layout
from jaxrobust._calls.rows import ParsedTable as ParsedTable
from jaxrobust._calls.rows import evaluation as evaluation
from jaxrobust._calls.rows import parse_table as parse_table
from jaxrobust._statement import Evaluations, NamedEvaluations, Statement, checks, entry_names, forms, labels
from jaxrobust._text import Row, Stored, tables

Column = tuple[str, Iterable[object]]  # This is a heading, and the cells below it.


def checked_data(problem: Statement, data: object) -> Evaluations:
    """Return the evaluations of `problem_and_data`."""
    _, evaluations = problem_and_data(problem, data)
    return evaluations


def problem_and_data(problem: Statement, data: object) -> tuple[Statement, Evaluations]:
    """Check earlier evaluations, and put them in the problem's order.

    Args:
        problem: The problem.
        data: A result's evaluations, a data frame, or a pair `(points, outputs)`. Each of the pair is an array,
            a list of rows, a list of dicts, or a pandas object. Whatever carries names is matched by them.

    Returns:
        The problem for the shapes of any arrays in the data, and the evaluations. Those have points of shape
        `(n, point_size)` and outputs of shape `(n, width)`. Rows that only pad a compiled run are left out, and a
        failed call's outputs are all NaN. Traced arrays are checked for their shape alone.
    """
    problem, data = _without_names(problem, data)
    is_traced = any(isinstance(half, jax.core.Tracer) for half in data)
    points, outputs = (_as_matrix(half, is_traced) for half in data)
    check_columns(problem, points.shape)
    if outputs.shape != (len(points), problem.width):
        raise ValueError(f"the outputs must have shape {(len(points), problem.width)}, got {outputs.shape}")
    if is_traced:
        return problem, Evaluations(points, outputs)

    if not isinstance(data, Evaluations):  # Only the package's own are sure to hold options by their position.
        points = forms.with_positions(problem.columns, problem.variable_names, points)
    is_padding = np.isnan(points).all(1) & np.isnan(outputs).all(1)
    kept = np.flatnonzero(~is_padding)
    check_values(problem, points[kept], lambda row: f"row {kept[row] + 1} of the data")
    if not isinstance(data, Evaluations):  # The reader of a table has remarked on them already.
        log_nearby(problem, points[kept], lambda row: f"row {kept[row] + 1} of the data")
    succeeded = np.isfinite(outputs).all(1, keepdims=True)
    if isinstance(data, NamedEvaluations) and problem.may_lack_outputs:
        succeeded |= gaps.are_partial(outputs)[:, None]
    return problem, gaps.marked(Evaluations(points[kept], np.where(succeeded, outputs, np.nan)[kept]), problem)


def _as_matrix(values: object, is_traced: bool) -> Any:
    matrix = (jnp if is_traced else np).asarray(unmasked(values), dtype=float)
    return matrix[:, None] if matrix.ndim == 1 else matrix


def _without_names(problem: Statement, data: object) -> tuple[Statement, tuple[Any, Any]]:
    """Return the problem for the data's shapes, and a pair of points and outputs in which nothing carries names."""
    if isinstance(data, NamedEvaluations) and data.problem and (problem._by_name or data.problem.shapes):
        return _from_other_problem(problem, data)
    if hasattr(data, "columns"):  # It may be any library's data frame.
        return _from_columns(problem, _frame_columns(data))
    if not (isinstance(data, tuple | list) and len(data) == 2):
        raise TypeError(
            "data must be a pair (points, outputs), such as an earlier result's evaluations, or a data frame"
        )
    if any(map(_has_names, data)):
        return _from_halves(problem, *data)
    return problem, data  # type: ignore[return-value]


def _from_other_problem(problem: Statement, data: NamedEvaluations) -> tuple[Statement, Evaluations]:
    assert data.problem is not None
    for name in data.problem.variable_names:
        checks.among(name, problem.variable_names, "a variable of this problem, though it is one of the data")
    units = dict(data.problem.units or ())
    labels.check_units(units, dict(problem.units or ()))
    columns = data.by_name()
    is_gap = np.isnan(data.outputs) & gaps.are_partial(np.asarray(data.outputs))[:, None]
    for column in np.flatnonzero(is_gap.any(0)):
        name = data.problem.value_names[column]
        columns[name] = np.where(is_gap[:, column], "", columns[name].astype(object))

    # A row in which this problem reads only gaps says nothing of it.
    is_read = np.isin(data.problem.value_names, restated_for_table(problem, columns).raw_names)
    is_kept = ~(is_gap[:, is_read].all(1) & is_read.any())
    return _from_columns(problem, [(name, list(itertools.compress(cells, is_kept))) for name, cells in columns.items()])


def _frame_columns(frame: Any) -> list[Column]:
    if not labels.is_frame(frame):
        return [(str(heading), frame[heading]) for heading in frame.columns]
    columns: list[Column] = [(str(heading), _cells_of(column)) for heading, column in frame.items()]
    row_labels = [label if isinstance(label, str) else "" for label in frame.index]  # One may say "mean".
    return [*columns, ("", row_labels)]


def _cells_of(series: Any) -> list[object]:
    """Return the entries of a series, with NaN for each of pandas's kinds of missing value but None."""
    entries = zip(series, series.isna(), strict=True)
    return [math.nan if is_missing and entry is not None else entry for entry, is_missing in entries]


def _is_list_of_records(half: object) -> bool:
    if not isinstance(half, list | tuple) or not half:
        return False
    return all(isinstance(row, Mapping) or labels.is_series(row) for row in half)


def _has_names(half: object) -> bool:
    return labels.is_frame(half) or labels.is_series(half) or _is_list_of_records(half)


def _from_halves(problem: Statement, points: object, outputs: object) -> tuple[Statement, tuple[Any, Any]]:
    """Read a pair of which at least one half carries names."""
    labels.check_same_index({"the points": points, "the outputs": outputs})
    points = _named_half(problem, points, problem.variable_names, "the table of points")
    outputs = _with_empty_cells(problem, outputs)
    outputs = _named_half(problem, outputs, _output_labels(problem, outputs), "the table of outputs")
    if not isinstance(points, dict) and not isinstance(outputs, dict):
        return problem, (points, outputs)

    if not isinstance(points, dict):
        matrix = forms.with_positions(problem.columns, problem.variable_names, _as_matrix(points, False))
        check_columns(problem, matrix.shape)
        check_values(problem, matrix, lambda row: f"row {row + 1} of the data")
        points = {
            name: [problem.shown(i, value) for value in matrix[:, i]] for i, name in enumerate(problem.variable_names)
        }
    if not isinstance(outputs, dict):
        matrix = _as_matrix(outputs, False)
        if matrix.shape[1:] != (problem.width,):
            raise ValueError(f"the outputs need a column for each of {problem.value_names}, got shape {matrix.shape}")
        outputs = dict(zip(problem.value_names, matrix.T, strict=True))
    variables = {name: column for name, column in points.items() if name in problem.variable_names}
    return _from_columns(problem, list((points | outputs | variables).items()))


def _with_empty_cells(problem: Statement, outputs: Any) -> Any:
    """Give each of a list of dicts an empty cell for every output that only others have."""
    if not (problem.may_lack_outputs and _is_list_of_records(outputs)):
        return outputs
    if not all(isinstance(row, Mapping) for row in outputs):
        return outputs
    names = dict.fromkeys(name for row in outputs for name in row)
    if not problem.derived:  # A derived quantity may read any of them.
        read = _output_labels(problem, outputs)
        names = dict.fromkeys(name for name in names if name in read)
    return [{**row, **{name: "" for name in names if name not in row}} for row in outputs]


def _output_labels(problem: Statement, outputs: Any) -> list[str]:
    """Return the labels that the outputs must have. Those of arrays and of what is derived are checked later."""
    if labels.is_frame(outputs):
        headings = [str(heading) for heading in outputs.columns]
        if holds_entries(problem) or restated_for_table(problem, headings) is not problem:
            return headings
    return read_directly(problem) if holds_entries(problem) else problem.value_names


def _named_half(problem: Statement, half: Any, names: Sequence[str], what: str) -> Any:
    """Return a dict of columns by heading, or else an array if the half has no names that tell its order."""
    units = dict(problem.units or ())
    if labels.is_series(half):
        others = [name for name in (*problem.variable_names, *problem.value_names) if name not in names]
        if half.name in others:
            raise ValueError(f"{what} is the column {half.name!r}, but it should hold {', '.join(names)}")
        return {names[0]: _cells_of(half)} if len(names) == 1 and half.name in names else half.to_numpy()
    if labels.is_frame(half):
        return labels.by_label(half, names, what, units=units)
    if not _is_list_of_records(half):
        return half
    rows = [labels.by_label(row, names, f"a row of {what}", units=units) for row in half]
    if not all(isinstance(row, Mapping) for row in rows):
        return [list(row.values()) if isinstance(row, Mapping) else row for row in rows]
    return {str(key): [row.get(key, "") for row in rows] for key in rows[0]}


def _with_a_column_for_each_entry(problem: Statement, columns: Sequence[Column]) -> list[Column]:
    """Spread out the outputs whose cells are arrays. A derived quantity may read any column but a variable's."""
    read = {checks.fold(name) for name in read_directly(problem)}
    variables = {checks.fold(name) for name in problem.variable_names}
    spread: list[Column] = []
    for heading, column in columns:
        name = checks.fold(labels.split_unit(heading)[0])
        may_be_read = name in read or (problem.derived is not None and name not in variables)
        spread += _entry_columns(heading, column, problem.may_lack_outputs) if may_be_read else [(heading, column)]
    return spread


def _entry_columns(heading: str, column: Iterable[object], may_lack: bool) -> list[Column]:
    """Return a column for each entry if a column's cells are arrays, and otherwise the column itself."""
    cells: list[Any] = list(column)
    is_array = [isinstance(cell, list | tuple | np.ndarray | jax.Array) and np.size(cell) > 1 for cell in cells]
    if not any(is_array):
        return [(heading, cells)]
    shape = np.shape(cells[is_array.index(True)])
    rows = []
    for number, cell in enumerate(cells, 1):
        values = np.asarray(math.nan if cell is None or isinstance(cell, str) else unmasked(cell), float)
        if values.shape != shape and ((isinstance(cell, str) and not _is_no_result(cell)) or np.isfinite(values).any()):
            raise ValueError(f"the data: in row {number}, {heading!r} has shape {values.shape}, and not {shape}")
        if may_lack and isinstance(cell, str) and not cell.strip():
            rows.append(np.full(math.prod(shape), "", object))
        else:
            rows.append(values.ravel() if values.shape == shape else np.full(math.prod(shape), np.nan))
    name, unit = labels.split_unit(heading)
    suffix = f" [{unit}]" if unit else ""
    return [(entry + suffix, cells) for entry, cells in zip(entry_names(name, shape), np.array(rows).T, strict=True)]


def _is_no_result(cell: str) -> bool:
    return not cell.strip() or tables.FAILED.fullmatch(cell.strip()) is not None


def _from_columns(problem: Statement, columns: Sequence[Column]) -> tuple[Statement, Evaluations]:
    """Read columns as a table is read. Its rows are numbered from one."""
    columns = _with_a_column_for_each_entry(problem, columns)
    headings = [heading for heading, _ in columns]
    cells = [[cell.strip() if isinstance(cell, str) else Stored.of(cell) for cell in column] for _, column in columns]
    lengths = sorted(set(map(len, cells)))
    if len(lengths) > 1:
        raise ValueError(
            f"the data need as many outputs as points, got {lengths[0]} of one and {lengths[-1]} of the other"
        )

    layout = Layout(problem).under(headings)
    rows = [Row(number, list(row)) for number, row in enumerate(zip(*cells, strict=True), 1)]
    table = tables.table_of(headings, rows, layout.wanted, [layout.error, layout.fidelity])
    if layout.fidelity in table.columns:
        raise ValueError(SEVERAL_FIDELITIES)
    filled = [row for row in rows if any(table.cell(row, name) != "nan" for name in layout.wanted)]
    try:
        parsed = parse_table(table._replace(rows=filled), layout)
    except ValueError as error:
        raise ValueError(f"the data: {error}") from None
    parsed.log("The data")
    return parsed.problem, parsed.arrays()
