"""Which variables a worst case really depends on.

A search for the worst case ends somewhere, even if the output is the same everywhere. To name that place would tell
the user that it matters, so a variable is named only where the result shows that it does.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrobust._results.result import Result
from jaxrobust._statement import Z95, Distribution, Problem, Samples, Statement, columns_of, in_float64
from jaxrobust.surrogate import Surrogate

NEGLIGIBLE = 1e-3  # of an output's interquartile range over the calls
TRIALS = 16  # other values of each variable


class WorstCase(NamedTuple):
    """The worst case of one goal.

    Attributes:
        name: that of the goal.
        point: what the simulator receives there.
        columns: the entries of the point on which the goal is known to depend. There is at least one.
    """

    name: str
    point: np.ndarray
    columns: list[int]


class _Claim(NamedTuple):
    """The point at which a result says that a goal is worst, and the outputs that the goal reads."""

    name: str
    point: np.ndarray
    outputs: list[int]


def set_columns(problem: Statement) -> list[int]:
    """Return the entries of a point that vary within a set, rather than by a distribution or not at all."""
    columns = []
    for first, source in ((0, problem.perturbation), (problem.space.split, problem.environment)):
        if source is None:
            continue
        for offset, variable in enumerate(columns_of(source)):
            if source.varies[offset] and not isinstance(variable, Distribution | Samples):
                columns.append(first + offset)
    return columns


def negligible_changes(model: Surrogate) -> np.ndarray:
    """Return, for each output, a change in its prediction that may be no more than the error of a good model."""
    values = np.asarray(model.data.y)[np.asarray(model.data.repeats) > 0, :, 0]
    if not len(values):
        return np.full(values.shape[1], np.inf)
    low, high = np.quantile(values, [0.25, 0.75], axis=0)
    rounding = np.finfo(values.dtype).resolution * np.abs(values).max(0)
    return NEGLIGIBLE * (high - low) + rounding


def worst_cases(result: Result) -> list[WorstCase]:
    """Return the worst cases of one run, in its `plain` form, that are known to depend on some variable."""
    columns = set_columns(result.problem)
    found = []
    for claim in _claims(result) if columns else []:
        if isinstance(result.model, Surrogate):
            relevant = _relevant_on_the_model(result, result.model, claim, columns)
        else:
            relevant = _relevant_in_the_calls(result, claim, columns)
        if relevant:
            found.append(WorstCase(claim.name, claim.point, relevant))
    return found


def _claims(result: Result) -> list[_Claim]:
    problem = result.problem
    points = _worst_points(result)
    if not isinstance(problem, Problem):
        claims = [_Claim("probability", points[0], list(range(problem.outputs)))]
    else:
        objectives, limits = problem.stated_goals
        names = [objectives[0].name, *(limit.name for limit in limits)]
        first_terms = [problem.translator.objectives[0], *(sides[0] for sides in problem.translator.limits)]
        terms = (*problem.terms, *problem.cheap_limits)
        claims = []
        for position, (name, term) in enumerate(zip(names, first_terms, strict=True)):
            if position < len(points) and not terms[term].is_closed_form:
                is_taken = any(claim.name == name for claim in claims)
                label = f"{name} (limit {position})" if is_taken else name
                claims.append(_Claim(label, points[position], [terms[term].output]))
    return [claim for claim in claims if np.isfinite(claim.point).all()]


def _worst_points(result: Result) -> np.ndarray:
    """Return a row for the objective and for each limit. Some methods give only the objective's, by its scenario."""
    if result.worst_points is not None and np.isfinite(result.worst_points).any():
        return np.asarray(result.worst_points)
    with in_float64():
        parts = [jnp.asarray(part, float) for part in (result.x, result.perturbation, result.u)]
        return np.asarray(result.problem.space.joined(*parts))[None]


def _other_values(result: Result, point: np.ndarray, column: int) -> np.ndarray:
    """Return values that one entry of a worst point might have had instead."""
    if column < result.problem.space.split:
        nominal = float(result.x[column])
        return nominal + np.linspace(-1, 1, TRIALS) * (point[column] - nominal)
    called = np.asarray(result.evaluations.points)[:, column]
    return np.nanquantile(called, np.linspace(0, 1, TRIALS), method="nearest")


def _relevant_on_the_model(result: Result, model: Surrogate, claim: _Claim, columns: list[int]) -> list[int]:
    """Return the columns along which the prediction changes by more than its uncertainty can explain."""
    trials = np.tile(claim.point.astype(float), (len(columns), 1 + TRIALS, 1))
    for row, column in enumerate(columns):
        trials[row, 1:, column] = _other_values(result, claim.point, column)
    predictions = model.predict(trials.reshape(-1, len(claim.point)))
    means, stds = (part.reshape(len(columns), 1 + TRIALS, -1) for part in predictions)
    sure_changes = np.abs(means - means[:, :1]) - Z95 * (stds + stds[:, :1])
    matters = (sure_changes > negligible_changes(model))[..., claim.outputs].any((1, 2))
    return [column for column, does_matter in zip(columns, matters, strict=True) if does_matter]


def _relevant_in_the_calls(result: Result, claim: _Claim, columns: list[int]) -> list[int]:
    """Without a model, return all the columns if calls that differ in nothing else gave different outputs."""
    problem = result.problem
    if problem.noise is not None or problem.perturbation is not None:
        return []
    points = np.asarray(result.evaluations.points)
    outputs = np.asarray(result.evaluations.outputs)[:, claim.outputs]
    is_alike = np.delete(points == claim.point, columns, axis=1).all(1)
    outputs = outputs[is_alike & np.isfinite(outputs).all(1)]
    return columns if len(outputs) and np.ptp(outputs, axis=0).any() else []
