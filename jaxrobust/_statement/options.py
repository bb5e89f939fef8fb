"""From the options and scenarios that users name to the positions that points hold."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np

from jaxrobust._statement import checks
from jaxrobust._statement.variables import Finite, Part, Samples


def has_labels(part: object) -> TypeGuard[Finite]:
    """Whether the members of this variable go by their text, as those of a `Choice` do."""
    return isinstance(part, Finite) and bool(part.labels)


def by_index(part: object) -> TypeGuard[Finite]:
    """Whether a point holds this variable as the index of its member."""
    return has_labels(part) or (isinstance(part, Samples) and part.rows is not None)


def label_numbers(part: Finite) -> list[float]:
    """Return the number that each label spells, or NaN where it spells none."""

    def spelt(label: str) -> float:
        try:
            return float(label)
        except ValueError:
            return math.nan

    return [spelt(label) for label in part.labels]


def position_of(part: Finite, value: object) -> int | None:
    """Find a member by its label, in any letter case, or by itself. Return None if there is no such member."""
    if isinstance(value, str):
        labels = [label.strip().casefold() for label in part.labels]
        if value.strip().casefold() in labels:
            return labels.index(value.strip().casefold())
    for position, member in enumerate(part.members):
        if member is value or _is_equal(member, value):
            return position
    if isinstance(value, numbers.Real) and value in label_numbers(part):  # A stored problem has only the labels.
        return label_numbers(part).index(float(value))
    return None


def _is_equal(member: Any, value: Any) -> bool:
    if type(member) is str:
        return False
    if isinstance(member, Mapping):
        return bool(member == value)
    return np.array_equal(member, value)


def number_of(part: Part | None, value: object, name: str) -> Any:
    """Return what a point holds for a value in the user's form.

    Args:
        part: The variable.
        value: One value, or a NumPy column of them.
        name: The variable's name, for messages.

    Returns:
        The position, or a column of positions, if the variable is held by index. Otherwise, the value as it is.
    """
    if not by_index(part):
        return value
    position = position_of(part, value)
    if position is not None:
        return position
    if isinstance(value, np.ndarray) and value.ndim == 1:
        positions = [position_of(part, entry) for entry in value]
        if None not in positions:
            return np.array(positions)
    raise ValueError(f"{name} has no option {value!r:.80}; {checks.suggestion(str(value), part.labels)}")


def with_positions(columns: Sequence[Part | None], names: Sequence[str], points: object) -> np.ndarray:
    """Read points that a user wrote as plain numbers, in which a `Choice` of numbers may be a value or a position.

    A column that is valid in only one of the two ways is taken in that way.

    Args:
        columns: The variable of each column.
        names: The name of each column.
        points: The points, shape `(len(columns),)` or `(n, len(columns))`. Any other shape is left to the caller.

    Returns:
        The points as an array of the same shape, with every option as its position.

    Raises:
        ValueError: If a column is valid in both ways, and they differ.
    """
    result = np.array(points, dtype=float)
    if result.ndim not in (1, 2) or result.shape[-1] != len(columns):
        return result
    rows = np.atleast_2d(result)  # This is a view, so writing to it changes the result.
    for column, (part, name) in enumerate(zip(columns, names, strict=False)):
        if not has_labels(part):
            continue
        filled = ~np.isnan(rows[:, column])
        given = rows[filled, column]
        found = {value: position_of(part, value) for value in set(given.tolist())}
        if None in found.values():
            continue
        differing = sorted(value for value, position in found.items() if value != position)
        if differing and part.holds(given).all():
            value = differing[0]
            raise ValueError(
                f"{name} = {value:g} could be that option, or the option {part.labels[round(value)]}, since arrays "
                "hold a Choice by its position from zero; give points by name, as dicts or a data frame, or pass "
                "a result's evaluations whole"
            )
        rows[filled, column] = [found[value] for value in given.tolist()]
    return result
