"""Evaluations that lack some outputs, while the others count.

Among outputs by name, one that is lacking is left out or is `GAP`. In a row it is NaN, and so is all that goes with it:
its gradient or variance, its entries, and whatever is derived from it.

But a NaN that a user gives means that the whole call failed. So a row has gaps only where it is marked as partial: by
`Outcome.partial`, or by being among `NamedEvaluations`, which only this package makes.
"""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxrobust._calls.outcome import Outcome, Value, Values
from jaxrobust._statement import Evaluations, NamedEvaluations, Shapes, Statement, in_float64

GAP = np.zeros(0)  # No output is an empty array.


def is_gap(value: Value) -> bool:
    """Tell whether a value by name stands for an output that is lacking."""
    return np.size(value) == 0


def are_partial(outputs: np.ndarray) -> np.ndarray:
    """Tell which rows, along the last axis, have finite outputs and gaps, and nothing else."""
    return np.isnan(outputs).any(-1) & np.isfinite(outputs).any(-1) & ~np.isinf(outputs).any(-1)


def marked(evaluations: Evaluations, problem: Statement) -> Evaluations:
    """Return the package's own evaluations in the form in which any gaps in them are taken for gaps."""
    if isinstance(evaluations, NamedEvaluations) or not are_partial(np.asarray(evaluations.outputs)).any():
        return evaluations
    return NamedEvaluations.of(evaluations, problem.statement())


def lacking(problem: Statement, values: Mapping[str, Value]) -> list[str]:
    """Return the names of what a whole call gives, and these values do not."""
    return [name for name, _ in _parts(problem) if is_gap(values.get(name, GAP))]


def outcome(problem: Statement, point: np.ndarray, values: Values, readings: Values | None = None) -> Outcome:
    """Return the outcome of a call that gave only these outputs.

    It has failed if no column of its row can be had, if a value is not finite, or if one has another shape than the
    problem's. The outcome keeps the values even so, since the problem's shapes may still be a guess.
    """
    companions = _companions(problem)
    for output, *others in _needs_of_columns(problem) if companions else ():
        if is_gap(values.get(output, GAP)):  # Its gradient or variance means nothing, and may well be NaN.
            values = values | dict.fromkeys(set(others) & set(companions), GAP)
    absent = lacking(problem, values)
    named = [name for name in absent if name not in companions] or absent
    cause = f"the call gave no {' and no '.join(named)}"

    row = np.full(problem.width, np.nan)
    given = {name: shape for name, shape in _parts(problem) if name not in absent}
    misshapen = [name for name, shape in given.items() if not _has_shape(values[name], shape)]
    if misshapen:
        cause += f", and its {misshapen[0]} has shape {np.shape(values[misshapen[0]])}"
    else:
        parts = [values[name] if name in given else np.full(shape, np.nan) for name, shape in _parts(problem)]
        row = row_with_gaps(problem, point, np.concatenate([np.ravel(part) for part in parts]), absent)
        if np.isnan(row).all():
            cause += ", and nothing else that counts"
    return Outcome(point, row, cause, readings or None, shapes=problem.shapes, partial=values)


def row_with_gaps(problem: Statement, point: np.ndarray, raw: np.ndarray, absent: Collection[str]) -> np.ndarray:
    """Return the row of a call at `point` that lacks some outputs, or a row of NaN if nothing of it counts.

    Args:
        problem, point, raw: as for `Statement.completed`.
        absent: the outputs, whatever their shapes, and the gradients or variances that the call lacks.
    """
    with in_float64() if problem.derived else contextlib.nullcontext():
        row = np.asarray(problem.completed(np.nan_to_num(point), raw))
    is_absent = np.array([any(name in absent for name in needs) for needs in _needs_of_columns(problem)])
    of_companions = np.repeat(is_absent, problem.scalar_width // problem.outputs - 1)
    of_entries = [np.full(shape, name in absent).ravel() for name, shape in problem.shapes]
    is_lacking = np.concatenate([is_absent, of_companions, *of_entries])
    if is_absent.all() or not np.isfinite(row[~is_lacking]).all():
        return np.full(problem.width, np.nan)
    return np.where(is_lacking, np.nan, row)


def _has_shape(value: Value, shape: tuple[int, ...]) -> bool:
    return np.shape(value) == shape or (shape == () and np.size(value) == 1)


def _companions(problem: Statement) -> list[str]:
    """The names of the gradients or the variances, output by output."""
    if problem.scalar_width == problem.outputs:
        return []
    return problem.value_names[problem.outputs : problem.scalar_width]


def _parts(problem: Statement) -> Shapes:
    """The name and the shape of each thing that a whole call gives, in the order of `Statement.raw_names`."""
    singles = list(problem.output_names)
    if problem.entries is not None:
        singles = [name for name, column in zip(singles, problem.entries.columns, strict=True) if column is None]
    return (*((name, ()) for name in (*singles, *_companions(problem))), *problem.shapes)


def _needs_of_columns(problem: Statement) -> list[list[str]]:
    """For each scalar column, the names of the parts without which it does not count."""
    companions = np.reshape(np.array(_companions(problem), object), (problem.outputs, -1)).tolist()
    layout = problem.entries
    needs = []
    for j, name in enumerate(problem.output_names):
        sources = [name]
        if layout is not None and (column := layout.columns[j]) is not None:
            derived = layout.derived_named(column.name)
            sources = [column.name] if derived is None else list(derived.reads)
        needs.append([*sources, *companions[j]])
    return needs


def has_none(returned: object) -> bool:
    """Return whether a dict or a list of outputs has None among them."""
    entries = list(returned.values()) if isinstance(returned, Mapping) else returned
    return isinstance(entries, list | tuple) and any(entry is None for entry in entries)


def filled(returned: Any, filler: Value) -> Any:
    """Return a dict or a list with the filler in the place of each None. Anything else stays as it is."""
    if not has_none(returned):
        return returned
    if isinstance(returned, Mapping):
        return {name: filler if value is None else value for name, value in returned.items()}
    return [filler if value is None else value for value in returned]
