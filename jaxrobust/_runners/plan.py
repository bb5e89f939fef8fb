"""Everything that is checked and settled before the first simulator call."""

from __future__ import annotations

from typing import Any

import jax

from jaxrobust._calls import checked_data
from jaxrobust._programs import Plan
from jaxrobust._statement import (
    Evaluations,
    Method,
    Task,
    checks,
    split,
    traced,
)
from jaxrobust.methods import default_method

EARLY_CALLS = 12  # a run stops if this many calls have failed and none has succeeded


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


def posed_data(problem: Task, data: Evaluations) -> Evaluations:
    return data if problem.goals is None else Evaluations(data.points, jax.vmap(problem.rows)(data.outputs))
