"""Everything that is checked and settled before the first simulator call."""

from __future__ import annotations

import logging

import numpy as np

from jaxrobust._calls import earlier as earlier_data
from jaxrobust._calls import gaps, problem_and_data, with_traced_shapes
from jaxrobust._programs import Plan, task_for
from jaxrobust._statement import (
    NEARBY_DATA,
    PARTIAL_ROWS,
    Evaluations,
    Held,
    Method,
    Statement,
    check_kind,
    checks,
    split,
    traced,
)
from jaxrobust.methods import default_method
from jaxrobust.surrogate import Loop

MAX_BATCH = 256
NEARBY_REMEDY = "only the default methods can learn from such a point, and only without gradient="


def make_plan(
    problem: Statement, method: Method | None, budget: int, data: object = None, paid: int = 0
) -> tuple[Plan, Evaluations | None]:
    """Check the arguments of a run, and choose and prepare its method.

    Args:
        problem, method, budget, data: as the user gave them.
        paid: how many rows of the data are calls that count against the budget.

    Returns:
        The plan, and the checked data, or None if there are none.
    """
    if not isinstance(problem, Statement):
        raise TypeError(f"expected an rb.Problem or rb.Reliability, got {problem!r}")
    budget = checks.count("budget", budget)
    if method is None:
        method = default_method(problem)
    _check_method(method, problem)
    if method.needs_gradient and problem.gradient is None:
        check_kind(method, problem)  # before the simulator is traced
        problem = problem.replace(gradient="autodiff")
    if problem.gradient == "autodiff":
        problem = with_traced_shapes(problem)

    evaluations = None
    if data is not None:
        problem, evaluations = problem_and_data(problem, data)
        problem = _with_held_variables(problem, method, evaluations)
        evaluations = _with_usable_rows(method, evaluations)
    rows = 0 if evaluations is None else len(evaluations.points)
    earlier = rows - paid
    prepared = method.prepare(task_for(method, problem), budget, earlier)
    return Plan(problem, prepared, budget, earlier), evaluations if rows else None


def takes_nearby_data(problem: Statement, method: Method) -> bool:
    """Whether a run can use evaluations at values that the variables cannot take."""
    return NEARBY_DATA in method.handles and problem.gradient is None


def _with_held_variables(problem: Statement, method: Method, data: Evaluations) -> Statement:
    """The problem with an input of the model for each fixed variable that the data vary."""
    if traced(data.points):
        return problem
    points = np.asarray(data.points)
    if not takes_nearby_data(problem, method):
        for row, words in earlier_data.off_values_in_words(problem, points).items():
            raise ValueError(f"row {row + 1} of the data has {words}; {NEARBY_REMEDY}")
    held = Held.of(points, earlier_data.fixed_values(problem))
    return problem if held == problem.held else problem.replace(held=held)


def _with_usable_rows(method: Method, data: Evaluations) -> Evaluations:
    """The data as plain arrays, in which a partial row is a failed call if the method cannot take it."""
    if PARTIAL_ROWS in method.handles or traced(data.outputs):
        return Evaluations(*data)
    is_partial = gaps.are_partial(np.asarray(data.outputs))
    if is_partial.any():
        logging.getLogger("jaxrobust").warning(
            "%d row(s) of the data lack some outputs, and count as failed calls; only the default methods use them.",
            is_partial.sum(),
        )
    return Evaluations(data.points, np.where(is_partial[:, None], np.nan, data.outputs))


def _check_method(method: Method, problem: Statement) -> None:
    if not isinstance(method, Method):
        raise TypeError(f"method must be an object such as rb.methods.EGO(), got {method!r}")
    lacking = [feature for feature in problem.features if feature not in method.handles]
    if lacking:
        name = type(method.rule if isinstance(method, Loop) else method).__name__
        suitable = type(default_method(problem)).__name__
        raise ValueError(f"{name} cannot take {' or '.join(lacking)}; leave out method=, or use rb.methods.{suitable}")


def refuse_tracers(runner: str, *parts: object) -> None:
    """Refuse a problem or a method with traced numbers, for a runner that JAX cannot transform."""
    _, numbers = split(parts, lift=False)
    if traced(numbers):
        raise TypeError(
            f"{runner} runs from Python, so JAX cannot transform it. Under jit and vmap use rb.run; "
            "for derivatives of an optimum use rb.optimum"
        )


def with_batch(plan: Plan, batch: int) -> Plan:
    """The plan of a compiled run that makes up to `batch` calls in a step."""
    return plan._replace(batch=checks.count("batch", batch, 1, MAX_BATCH))


def checked_seed(seed: int) -> int:
    """The seed, if it is one that JAX takes."""
    return checks.count("seed", seed, 0, 2**32 - 1)
