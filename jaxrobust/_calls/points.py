"""Points that users give, checked against a problem's variables."""

from __future__ import annotations

import logging
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxrobust._statement import (
    Ball,
    Box,
    Finite,
    Integer,
    Joint,
    Levels,
    Mixed,
    Part,
    Statement,
    checks,
    differ,
    distributions,
    forms,
    known,
    labels,
)


def fixed_values(problem: Statement) -> np.ndarray:
    """Return the value of each variable that is held fixed, and NaN for the others, shape `(point_size,)`."""
    design = _constants(problem.design)
    if problem.perturbation is not None:
        design = np.where(_constants(problem.perturbation) == 0, design, np.nan)
    fidelity = np.full(problem.space.point_size - problem.space.stop, np.nan)
    return np.concatenate([design, _constants(problem.environment), fidelity])


def _constants(source: Part | Mixed | None) -> np.ndarray:
    """Return the number that each variable of a source always has, or NaN."""
    if source is None:
        return np.zeros(0)
    if isinstance(source, Mixed | Joint):
        return np.concatenate([_constants(part) for part in source.parts])
    values: object = np.nan
    if isinstance(source, Box | Ball):
        values = source.lower
    elif isinstance(source, Integer | Levels):
        values = source.numbers[0]
    elif isinstance(source, distributions._ByMoments):
        values = source.mean
    return np.where(source.varies, np.nan, known(values))


def _ordered_columns(problem: Statement) -> list[tuple[int, Integer | Levels]]:
    design = problem.columns[: problem.space.split]
    return [(column, part) for column, part in enumerate(design) if isinstance(part, Integer | Levels)]


def off_values(problem: Statement, points: np.ndarray) -> np.ndarray:
    """Tell which entries of points, shape `(n, point_size)`, make them nearby data rather than the problem's own."""
    is_off = differ(points, fixed_values(problem))
    for column, part in _ordered_columns(problem):
        is_off[:, column] = ~part.holds(points[:, column])
    return is_off


def off_values_in_words(problem: Statement, points: np.ndarray) -> dict[int, str]:
    """Return, by the index of each nearby point, words such as "dose = 10.2, which is none of its values"."""
    fixed = fixed_values(problem)
    words: dict[int, str] = {}
    for row, column in np.argwhere(off_values(problem, points)).tolist():
        reason = "which is none of its values"
        if not np.isnan(fixed[column]):
            reason = f"but the problem fixes it at {fixed[column]}"
        words.setdefault(row, f"{problem.variable_names[column]} = {points[row, column]:.10g}, {reason}")
    return words


def check_values(problem: Statement, points: np.ndarray, row_name: Callable[[int], str]) -> None:
    """Refuse points that no model of the problem can place. Nearby data pass.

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

    ordered = dict(_ordered_columns(problem))
    for column, part in enumerate(problem.columns):
        values = points[:, column]
        refuse(column, ~np.isfinite(values), "; variables must be finite")
        if column in ordered:
            is_fraction = isinstance(part, Integer) & (values != values.round())
            refuse(column, is_fraction | (part.log & (values <= 0)), ", which is none of its values")
        elif isinstance(part, Finite):
            hint = " (arrays hold its members by their position from zero)" if forms.by_index(part) else ""
            refuse(column, ~part.holds(values), f", which is none of its values{hint}")


def log_nearby(problem: Statement, points: np.ndarray, row_name: Callable[[int], str]) -> None:
    """Warn of nearby data, since a slip of the hand looks the same. The arguments are those of `check_values`."""
    words = off_values_in_words(problem, points)
    if words:
        row = min(words)
        others = f", and {len(words) - 1} more are like it" if len(words) > 1 else ""
        logging.getLogger("jaxrobust").warning(
            "Note: %s has %s%s. Such a point informs the model, and is never the answer.",
            *(row_name(row), words[row], others),
        )


def check_columns(problem: Statement, shape: tuple[int, ...]) -> None:
    """Refuse points of any shape but `(n, point_size)`."""
    if len(shape) != 2 or shape[1] != problem.space.point_size:
        raise ValueError(f"the points need a column for each of {list(problem.variable_names)}, got shape {shape}")


def checked_points(problem: Statement, points: np.ndarray) -> np.ndarray:
    """Check points that hold every option by its position, as the package's own do, and return them as floats.

    Unlike data, they must be points that the problem itself can have.
    """
    points = np.asarray(points, float)
    check_columns(problem, points.shape)
    check_values(problem, points, lambda row: f"row {row + 1} of the data")
    for row, words in off_values_in_words(problem, points).items():
        raise ValueError(f"row {row + 1} of the data has {words}")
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
    log_nearby(problem, points, lambda _: "the point")
    return points[0]


def _joined(series: object) -> Any:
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
