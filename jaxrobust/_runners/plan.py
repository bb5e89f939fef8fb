"""Everything that is checked and settled before the first simulator call."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrobust._runners.returns import unmasked
from jaxrobust._statement import (
    Box,
    Evaluations,
    Finite,
    Method,
    NamedEvaluations,
    Task,
    checks,
    foreign_parts,
    forms,
    parts_of,
    split,
    traced,
)
from jaxrobust.methods import default_method

EARLY_CALLS = 12  # a run stops if this many calls have failed and none has succeeded


class Plan(NamedTuple):
    problem: Task
    method: Method
    budget: int
    earlier: int

    @property
    def capacities(self) -> tuple[int, ...]:
        """Earlier data are counted in blocks, so that a few more of them need no new compilation."""
        return self.method.capacities(self.problem.most_calls(self.budget) + -(-self.earlier // 16) * 16)

    def capacity(self, rows: int) -> int:
        """The smallest buffer size that holds `rows` evaluations."""
        return next((size for size in self.capacities if size >= rows), self.capacities[-1])


def is_open(method: Any) -> bool:
    """Whether a method takes traced numbers, as the package's own do."""
    parts = foreign_parts(split(method, lift=False)[0])
    return not any(issubclass(part if isinstance(part, type) else type(part), Method) for part in parts)


def make_plan(
    problem: Any, method: Any, budget: Any, data: Any = None, paid: int = 0
) -> tuple[Plan, Evaluations | None]:
    """The plan, with the method chosen and prepared, and the checked earlier data."""
    if not isinstance(problem, Task):
        raise TypeError(f"expected an rb.Problem or rb.Reliability, got {problem!r}")
    budget = checks.count("budget", budget)
    method = default_method(problem) if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be an object such as rb.methods.EGO(), got {method!r}")
    if lacking := [feature for feature in problem.features if feature not in method.handles]:
        name, suitable = type(getattr(method, "rule", method)).__name__, type(default_method(problem)).__name__
        raise ValueError(f"{name} cannot take {' or '.join(lacking)}; leave out method=, or use rb.methods.{suitable}")
    if method.needs_gradient and problem.gradient is None:
        problem = problem.replace(gradient="autodiff")
    data = None if data is None else checked_data(problem, data)
    earlier = 0 if data is None else len(data.points) - paid
    return Plan(
        problem, method.prepare(problem.posed() if problem.goals else problem, budget, earlier), budget, earlier
    ), data if earlier + paid else None


def refuse_tracers(runner: str, *parts: Any) -> None:
    if traced(split(parts, lift=False)[1]):
        raise TypeError(
            f"{runner} runs from Python, so JAX cannot transform it. Under jit and vmap use rb.run; "
            "for derivatives of an optimum use rb.optimum"
        )


def hopeless(calls: int, failures: int, budget: int) -> bool:
    """Whether every call has failed, and there have been enough of them to give up."""
    return failures == calls >= min(EARLY_CALLS, budget)


def checked_seed(seed: Any) -> int:
    return checks.count("seed", seed, 0, 2**32 - 1)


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


def posed_data(problem: Task, data: Evaluations) -> Evaluations:
    return data if problem.goals is None else Evaluations(data.points, jax.vmap(problem.rows)(data.outputs))
