"""The variables of one table of a problem file, joined into one set, distribution or mixture of them."""

from __future__ import annotations

import enum
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrobust._files.problem_file.sections import Section, spelling_among
from jaxrobust._files.problem_file.variable_tables import Notes, Variable, variables_of
from jaxrobust._statement import Ball, Box, Distribution, Finite, Joint, Mixed, Normal, Samples, parts_of
from jaxrobust._text import text

Source = Variable | Mixed
Correlations = dict[tuple[str, str], float]


class _Kind(enum.Enum):
    """Variables of one kind can be joined into one box, ball or joint distribution."""

    FIXED = enum.auto()
    BOUNDS = enum.auto()
    RADIUS = enum.auto()
    DISTRIBUTION = enum.auto()
    APART = enum.auto()  # Discrete and logarithmic variables are never joined.


class Uncertainty(NamedTuple):
    """The environment with the names of its variables, and the perturbation of the design.

    `correlation` is left for the problem's constructor if the joint distributions in these two cannot hold it.
    """

    names: list[str]
    environment: Source | None
    perturbation: Source | None
    correlation: Correlations | None

    @property
    def is_random(self) -> bool:
        """Whether any variable has a distribution or samples."""
        parts = (*parts_of(self.environment), *parts_of(self.perturbation))
        return any(isinstance(part, Distribution | Samples) for part in parts)


def uncertainty_of(top: Section, design: Sequence[str], notes: Notes) -> Uncertainty:
    """Read `[environment]`, `[perturbation]` and `[correlation]`, given the names of the design variables."""
    environment_variables = variables_of(top, "environment", notes)
    errors = variables_of(top, "perturbation", notes)
    with top.at("perturbation"):
        perturbation_variables = _for_each_design_variable(errors, design)

    perturbed = [spelling_among(name, design, "a design variable") for name in errors]
    correlations = _correlations(top, [*environment_variables, *perturbed])
    unused = dict(correlations)
    environment = source_of(top, "environment", environment_variables, unused)
    perturbation = source_of(top, "perturbation", perturbation_variables, unused)
    if unused:  # Some are of samples, or reach across a set, so one copula must hold them all.
        environment = source_of(top, "environment", environment_variables, {})
        perturbation = source_of(top, "perturbation", perturbation_variables, {})

    relative = tuple(text.fold(name) in notes.relative for name in perturbation_variables)
    if any(relative):
        perturbation = Mixed(parts_of(perturbation), relative)
    return Uncertainty(list(environment_variables), environment, perturbation, correlations if unused else None)


def source_of(top: Section, key: str, variables: dict[str, Variable], correlations: Correlations) -> Source | None:
    """Join the variables of the table `key`.

    Args:
        top: The whole file, for messages.
        key: The table's name.
        variables: Its variables, in order.
        correlations: Those not yet used. The ones that concern these variables are taken out of it.

    Returns:
        One set or distribution if the variables are of one kind, fixed ones aside. Otherwise a mixture, in which
        neighbours of a kind go together. None if there are no variables.
    """
    if not variables:
        return None
    kinds = {_kind(variable) for variable in variables.values()} - {_Kind.FIXED}
    if len(kinds) <= 1 and _Kind.APART not in kinds:
        return _joined(top, variables, correlations)

    parts: list[Variable] = []
    for kind, names in itertools.groupby(variables, lambda name: _kind(variables[name])):
        neighbours = {name: variables[name] for name in names}
        if kind is _Kind.RADIUS and any(isinstance(part, Ball) for part in parts):
            raise ValueError(f"{key}: the variables with a radius make one ball, so list them one after another")
        if kind in (_Kind.RADIUS, _Kind.DISTRIBUTION):
            parts.append(_joined(top, neighbours, correlations))
        else:
            parts += neighbours.values()
    return Mixed(tuple(parts))


def _kind(variable: Variable) -> _Kind:
    if isinstance(variable, Finite):
        return _Kind.APART
    if isinstance(variable, Ball):
        return _Kind.RADIUS
    if not isinstance(variable, Box):
        return _Kind.DISTRIBUTION
    if variable.log:
        return _Kind.APART
    return _Kind.FIXED if variable.lower == variable.upper else _Kind.BOUNDS


def _joined(top: Section, variables: dict[str, Variable], correlations: Correlations) -> Box | Ball | Joint:
    """Join variables of one kind. A fixed number among them gets a radius or a standard deviation of zero."""
    parts = list(variables.values())
    boxes = [part for part in parts if isinstance(part, Box)]
    if len(boxes) == len(parts):
        return Box([box.lower[0] for box in boxes], [box.upper[0] for box in boxes])
    if any(isinstance(part, Ball) for part in parts):
        balls = [_as_ball(part) for part in parts]
        return Ball([ball.radius[0] for ball in balls], [ball.center[0] for ball in balls])

    matrix = _take_matrix(list(variables), correlations)
    with top.at("correlation"):
        marginals = [Normal(part.lower, 0) if isinstance(part, Box) else part for part in parts]
        return Joint(marginals, matrix)


def _as_ball(variable: Variable) -> Ball:
    if isinstance(variable, Box):
        return Ball(0, variable.lower)
    assert isinstance(variable, Ball)
    return variable


def _take_matrix(names: list[str], correlations: Correlations) -> np.ndarray | None:
    """The correlation matrix of these variables, or None if they are independent."""
    position = {text.fold(name): index for index, name in enumerate(names)}
    identity = np.eye(len(names))
    matrix = identity.copy()
    for pair in list(correlations):
        first, second = (position.get(text.fold(name)) for name in pair)
        if first is not None and second is not None:
            matrix[first, second] = matrix[second, first] = correlations.pop(pair)
    return None if np.array_equal(matrix, identity) else matrix


def _for_each_design_variable(errors: dict[str, Variable], design: Sequence[str]) -> dict[str, Variable]:
    """The perturbation of every design variable, in their order. One that is not listed has none."""
    if not errors:
        return {}
    given: dict[str, Variable] = {}
    for name, error in errors.items():
        spelling = spelling_among(name, design, "a design variable")
        if spelling in given:
            raise ValueError(f"{spelling!r} is given twice")
        given[spelling] = error
    return {name: given.get(name, Box(0, 0)) for name in design}


def _correlations(top: Section, uncertain: Sequence[str]) -> Correlations:
    table = top.section("correlation", None)
    correlations: Correlations = {}
    for row_name in table.data:
        row = table.section(row_name, None)
        for column_name in row.data:
            with row.at():
                first = spelling_among(row_name, uncertain, "an uncertain variable")
                second = spelling_among(column_name, uncertain, "an uncertain variable")
                value = row.number(column_name)
                earlier = correlations.get((first, second), correlations.get((second, first), value))
                if earlier != value:
                    raise ValueError(f"that of {first} and {second} is given as {earlier:g} and as {value:g}")
            correlations[first, second] = value
    return correlations
