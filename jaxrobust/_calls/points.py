"""Points that users give, checked against a problem's variables."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxrobust._statement import Box, Finite, Statement, checks, forms, labels, parts_of


def fixed_values(problem: Statement) -> np.ndarray:
    """Return the value of each variable that is held fixed, and NaN for the others, shape `(point_size,)`."""
    fixed = np.full(problem.space.point_size, np.nan)
    exact_design = problem.design if problem.perturbation is None else None
    for start, source in ((0, exact_design), (problem.space.split, problem.environment)):
        for part in parts_of(source):
            if isinstance(part, Box):
                fixed[start : start + part.size] = np.where(np.equal(part.lower, part.upper), part.lower, np.nan)
            start += part.size
    return fixed


def check_values(problem: Statement, points: np.ndarray, row_name: Callable[[int], str]) -> None:
    """Refuse points that the problem's simulator cannot have been given.

    Args:
        problem: The problem.
        points: The points, shape `(n, point_size)`.
        row_name: Gives the words by which a message calls the point at an index.
    """

    def refuse(column: int, invalid: np.ndarray, reason: str) -> None:
        if invalid.any():
            row = int(invalid.argmax())
            raise ValueError(
                f"{row_name(row)} has {problem.variable_names[column]} = {points[row, column]:.10g}{reason}"
            )

    for column, (part, fixed) in enumerate(zip(problem.columns, fixed_values(problem), strict=True)):
        values = points[:, column]
        refuse(column, ~np.isfinite(values), "; variables must be finite")
        if not np.isnan(fixed):
            refuse(column, ~np.isclose(values, fixed, rtol=1e-6, atol=0), f", but the problem fixes it at {fixed}")
        if isinstance(part, Finite):
            hint = " (arrays hold its members by their position from zero)" if forms.by_index(part) else ""
            refuse(column, ~part.holds(values), f", which is none of its values{hint}")


def check_columns(problem: Statement, shape: tuple[int, ...]) -> None:
    """Refuse points of any shape but `(n, point_size)`."""
    if len(shape) != 2 or shape[1] != problem.space.point_size:
        raise ValueError(f"the points need a column for each of {list(problem.variable_names)}, got shape {shape}")


def checked_points(problem: Statement, points: np.ndarray) -> np.ndarray:
    """Check points that hold every option by its position, as the package's own do, and return them as floats."""
    points = np.asarray(points, float)
    check_columns(problem, points.shape)
    check_values(problem, points, lambda row: f"row {row + 1} of the data")
    return points


def checked_point(problem: Statement, given: Any) -> np.ndarray:
    """Check one point in any form that a user may give.

    Args:
        problem: The problem.
        given: A dict or a pandas series by name, a list of numbers, a pair `(x, u)`, or an array. An array holds
            options by their position, as the point that was asked does.

    Returns:
        The point, shape `(point_size,)`.
    """
    names = problem.variable_names
    units = dict(problem.units or ())
    if labels.is_frame(given) and len(given) == 1:
        given = given.astype(object).iloc[0]
    if isinstance(given, list | tuple) and given and all(map(labels.is_series, given)):
        given = _joined(given)
    was_series = labels.is_series(given)
    given = labels.by_label(given, names, "the point", units=units)

    if isinstance(given, Mapping):
        given = _in_order(problem, given)
    elif was_series or (isinstance(given, list | tuple) and any(isinstance(entry, numbers.Real) for entry in given)):
        given = forms.with_positions(problem.columns, names, np.hstack(list(given)))
    elif isinstance(given, list | tuple) and given:
        given = np.hstack(given)

    points = np.asarray(given, float).reshape(1, -1)
    check_columns(problem, points.shape)
    check_values(problem, points, lambda _: "the point")
    return points[0]


def _joined(series: Any) -> Any:
    import pandas

    return pandas.concat(series)


def _in_order(problem: Statement, given: Mapping[str, Any]) -> list[float]:
    names = problem.variable_names
    for name in given:
        checks.among(name, names, "a variable")
    missing = [name for name in names if name not in given]
    if missing:
        raise ValueError(f"the point has no value for {', '.join(missing)}")
    return [
        forms.number_of(part, given[name], name) if forms.has_labels(part) else given[name]
        for name, part in zip(names, problem.columns, strict=True)
    ]
