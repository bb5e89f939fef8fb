"""The values that a problem's variables give to placeholders."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from jaxrobust._simulators.templates import Value, written
from jaxrobust._statement import Box, Finite, Statement, columns_of, forms

EXTRAS = ("call", "here")  # The placeholders besides the variables.


def placeholders(problem: Statement, point: np.ndarray | None = None) -> dict[str, Value]:
    """Give each variable as a program gets it, and each number of a scenario as `name.key`, or `name.1` for a list.

    A random field gives `name.1` and so on for its positions, and `name` for all its values, one on each line.

    Args:
        problem: The statement of the problem.
        point: One point, of shape `(variables,)`, or None if only the names are wanted.

    Returns:
        The values by name.
    """
    values: dict[str, Value] = {}
    for column, (name, part) in enumerate(zip(problem.variable_names, problem.columns, strict=True)):
        values[name] = "" if point is None else problem.shown(column, point[column])
        if not forms.by_index(part):
            continue
        member = part.members[0 if point is None else round(point[column])]
        if type(member) in (int, float) and values[name] == str(member):
            values[name] = member  # An option that is a number is written as numbers are, not as its label.
        if isinstance(member, Mapping):
            values |= {f"{name}.{key}": value for key, value in member.items()}
        else:
            values |= {f"{name}.{index}": value for index, value in enumerate(np.ravel(member).tolist(), 1)}
    return values | _field_values(problem, point)


def _field_values(problem: Statement, point: np.ndarray | None) -> dict[str, Value]:
    values: dict[str, Value] = {}
    for name, field, columns in problem.random_fields:
        numbers = [0.0] * len(field.positions) if point is None else field.values(point[columns]).tolist()
        values[name] = "\n".join(map(written, numbers))
        values |= {f"{name}.{index}": number for index, number in enumerate(numbers, 1)}
    return values


def is_continuous(part: object) -> bool:
    """Whether an entry of `problem.columns` is neither fixed nor one of a list."""
    if isinstance(part, Box):
        return not np.array_equal(part.lower, part.upper)
    return not isinstance(part, Finite)


def discrete_names(problem: Statement) -> set[str]:
    """The placeholders whose values do not vary continuously."""
    columns = zip(problem.variable_names, problem.columns, strict=True)
    continuous = {name for name, part in columns if is_continuous(part)}
    return {*placeholders(problem), *EXTRAS} - continuous - set(_field_values(problem, None))


def extreme_values(problem: Statement) -> Iterator[dict[str, Value]]:
    """Each end of each variable that has bounds or ordered values, one at a time."""
    parts = [*columns_of(problem.design), *columns_of(problem.environment)]
    # The names may go on with the fidelity, which is one digit.
    for column, (name, part) in enumerate(zip(problem.variable_names, parts, strict=False)):
        if isinstance(part, Box):
            yield {name: float(part.lower[0])}
            yield {name: float(part.upper[0])}
        elif isinstance(part, Finite) and not forms.by_index(part):
            yield {name: problem.shown(column, part.numbers[0])}
            yield {name: problem.shown(column, part.numbers[-1])}
