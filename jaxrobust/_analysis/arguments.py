"""The checks of what `rb.verify` and `rb.optimum` are given."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrobust._statement import Finite, Problem, Statement, WorstEntry, checks, columns_of, forms, labels

DEFAULT_SAMPLES = 2**14
LEAST_BUDGET = 8


def checked_problem(problem: object) -> Problem:
    """Return the problem, if it is one that has a design."""
    if not isinstance(problem, Problem):
        raise TypeError(f"expected an rb.Problem, got {problem!r:.200}")
    return problem


def design_numbers(problem: Problem, design: Any, place: str) -> Any:
    """Return the numbers of a design in any of the user's forms, unchecked. A pandas object is read by its labels."""
    if labels.is_frame(design):
        if len(design) != 1:
            raise ValueError(f"{place} must be one design, but this data frame has {len(design)} rows")
        design = design.iloc[0]
    if labels.is_series(design):
        units = dict(labels.split_unit(str(label)) for label in design.index)
        labels.check_units(units, dict(problem.units or ()))
    return forms.vector_of(problem.design, problem.design_form, design, place, names=problem.variable_names)


def design_vector(problem: Statement, x: object) -> np.ndarray:
    """Return a design in any of the user's forms as a vector, if it is within its bounds and on its levels."""
    problem = checked_problem(problem)
    design = problem.design
    names = problem.variable_names[: design.size]
    vector = np.array(checks.vector("x", design_numbers(problem, x, "x")))
    if len(vector) != design.size:
        raise ValueError(f"x must hold {', '.join(names)}, but its length is {len(vector)}")
    for name, value, low, high in zip(names, vector, design.lower, design.upper, strict=True):
        if not low <= value <= high:
            raise ValueError(f"{name} = {value} is outside its bounds, {low} to {high}")
    for name, value, variable in zip(names, vector, columns_of(design), strict=True):
        if isinstance(variable, Finite) and not variable.holds(value):
            raise ValueError(f"{name} = {value:g} is none of its values")
    return vector


def sample_size(problem: Problem, budget: int | None, samples: int | None, is_noisy: bool) -> int:
    """Check the budget and the size of the sample, and return that size. It is zero if one call tells all."""
    is_certain = problem.kind == "deterministic" and not is_noisy
    if budget is not None:
        checks.count("budget", budget, 1 if is_certain else LEAST_BUDGET)
    if samples is not None:
        checks.count("samples", samples, 2, checks.MAX_SAMPLES // problem.space.scenario_size)
        if budget is not None and samples >= budget:
            raise ValueError(f"samples must be below the budget of {budget}, which also covers the nominal call")
    if is_certain:
        return 0
    if samples is not None:
        return samples
    if budget is None:
        return DEFAULT_SAMPLES
    affordable = budget - 1
    if problem.kind == "worst-case":
        affordable //= 2  # The search for the worst cases takes the other half.
    return min(affordable, DEFAULT_SAMPLES)


def modelled_outputs(problem: Problem, modelled: Statement) -> Sequence[int]:
    """Return where a model has each of the problem's outputs. Whatever both of them name must agree."""
    if problem.forms and modelled.forms:
        wanted = _variables_and_options(problem)
        given = _variables_and_options(modelled)
        if wanted != given:
            raise ValueError(f"the model's variables and options are {given}, but the problem's are {wanted}")

    outputs = list(dict.fromkeys(modelled.output_names))
    is_by_name = problem.named_goals and modelled.named_goals
    has_other_variables = modelled.space.point_size != problem.space.point_size
    has_other_outputs = not is_by_name and len(outputs) != problem.outputs
    if has_other_variables or has_other_outputs:
        raise ValueError(
            f"the model has {modelled.space.point_size} variables and {len(outputs)} outputs, "
            f"but the problem has {problem.space.point_size} and {problem.outputs}"
        )
    for name, column in _worst_entries(problem).items():
        if _worst_entries(modelled).get(name, column) != column:
            raise ValueError(f"the model is of {name} for other ends than this problem's; give budget= instead")
    if not is_by_name:
        return list(range(problem.outputs))
    for name in problem.output_names:
        checks.among(name, outputs, "an output of the model")
    return [outputs.index(name) for name in problem.output_names]


def _worst_entries(problem: Statement) -> dict[str, WorstEntry | None]:
    return {} if problem.entries is None else dict(zip(problem.output_names, problem.entries.columns, strict=True))


def _variables_and_options(problem: Statement) -> list[tuple[str, ...]]:
    return [
        (name, *variable.labels) if isinstance(variable, Finite) else (name,)
        for name, variable in zip(problem.variable_names, problem.columns, strict=True)
    ]
