"""Earlier evaluations, as users give them, checked against a problem."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrobust._calls.returns import unmasked
from jaxrobust._statement import Box, Evaluations, Finite, NamedEvaluations, Task, checks, forms, parts_of


def from_columns(problem: Task, frame: Any) -> Evaluations:
    """From a data frame or a dict with a column for each variable and output. A choice is its option or its text."""
    headings = {checks.fold(str(heading)): heading for heading in frame}
    if "fidelity" in headings and "fidelity" not in map(checks.fold, (*problem.variable_names, *problem.output_names)):
        raise ValueError("the data have levels of fidelity, but the problem has none; keep the true level's rows only")

    def column(name: str, part: Any = None) -> list[float]:
        heading = headings.get(checks.fold(name), headings.get(checks.fold(problem.label(name))))
        if heading is None:
            raise ValueError(f"the data have no column {name!r}; {checks.suggestion(name, map(str, frame))}")
        try:
            labelled = getattr(part, "labels", ())
            return [float(forms.number_of(part, cell, name) if labelled else cell) for cell in frame[heading]]
        except (TypeError, ValueError) as error:
            raise ValueError(f"column {name!r} of the data: {error}") from None

    points = np.array(list(map(column, problem.variable_names, problem.columns))).T
    return Evaluations(points, np.array(list(map(column, problem.value_names))).T)


def _by_position(problem: Task, data: Any) -> Any:
    """Data that carry names, in the order of this problem's variables, options and outputs."""
    if hasattr(data, "columns"):
        return from_columns(problem, data)
    if isinstance(data, NamedEvaluations) and data.problem and problem._by_name:
        for name in data.problem.variable_names:
            checks.among(name, problem.variable_names, "a variable of this problem, though it is one of the data")
        return from_columns(problem, data.by_name())
    rows = [row for part in data for row in part] if _is_pair(data) and all(map(_is_list, data)) else []
    if rows and all(isinstance(row, Mapping) for row in rows):
        columns = {name: [row.get(name) for row in part] for part in data for first in part[:1] for name in first}
        return from_columns(problem, columns)
    return data


def _is_list(value: Any) -> bool:
    return isinstance(value, tuple | list)


def _is_pair(value: Any) -> bool:
    return _is_list(value) and len(value) == 2


def checked_data(problem: Task, data: Any) -> Evaluations:
    """`(points, outputs)` as two matrices, without padding rows and with each failed call all NaN."""
    if not _is_pair(data := _by_position(problem, data)):
        raise TypeError(
            "data must be a pair (points, outputs), such as an earlier result's evaluations, or a data frame"
        )
    xp: Any = jnp if any(isinstance(part, jax.core.Tracer) for part in data) else np
    points, outputs = (xp.asarray(unmasked(part), dtype=float) for part in data)
    points, outputs = (part[:, None] if part.ndim == 1 else part for part in (points, outputs))
    if points.ndim != 2 or points.shape[1] != problem.space.point_size:
        raise ValueError(
            f"the points need a column for each of {list(problem.variable_names)}, got shape {points.shape}"
        )
    if outputs.shape != (len(points), problem.width):
        raise ValueError(f"the outputs must have shape {(len(points), problem.width)}, got {outputs.shape}")
    if xp is jnp:
        return Evaluations(points, outputs)
    kept = ~(np.isnan(points).all(1) & np.isnan(outputs).all(1))
    bad = kept[:, None] & ~(np.isfinite(points) & _respects_fixed(problem, points))
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"row {row + 1} of the data has {problem.variable_names[column]} = {points[row, column]}; "
            "variables must be finite, and one that is held fixed must have its fixed value"
        )
    for column, part in enumerate(problem.columns):
        if isinstance(part, Finite) and (invalid := kept & ~part.holds(points[:, column])).any():
            name, row = problem.variable_names[column], invalid.argmax()
            raise ValueError(
                f"row {row + 1} of the data has {name} = {points[row, column]:g}, which is none of its values"
            )
    return Evaluations(points[kept], np.where(np.isfinite(outputs).all(1, keepdims=True), outputs, np.nan)[kept])


def _respects_fixed(problem: Task, points: np.ndarray) -> np.ndarray:
    right = np.ones(points.shape, bool)
    design = problem.design if problem.perturbation is None else None
    for offset, box in ((0, design), (problem.space.split, problem.environment)):
        for part in parts_of(box):
            for i in np.flatnonzero(np.equal(part.lower, part.upper)) if isinstance(part, Box) else ():
                right[:, offset + i] = np.isclose(points[:, offset + i], part.lower[i], rtol=1e-6, atol=0)
            offset += part.size
    return right
