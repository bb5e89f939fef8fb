"""From a method's answer to a result: its final status and warnings, and the problem that it belongs to."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrobust._results.result import AnyResult, ReliabilityResult, Result
from jaxrobust._statement import Answer, Doubt, Statement, Status, Task
from jaxrobust.surrogate import Surrogate

PRECISE = 0.15  # of a probability: an interval that reaches further leaves an error of 10% plausible


def assemble(task: Task, answer: Answer, is_spent: Array) -> Result:
    """The result of a translated answer, inside a program. `is_spent` says whether the budget is used up.

    The runner adds the calls. A program knows only the shape of its problem, so that is `attached` outside it.
    """
    doubts = answer.doubts | Doubt.FAILED_CALLS.when(answer.near_failures)
    if task.kind == "reliability" and answer.model is not None and answer.interval is not None:
        is_imprecise = (jnp.abs(answer.interval - answer.value) > PRECISE * answer.value).any()
        doubts |= Doubt.IMPRECISE.when(is_imprecise)
    model = answer.model
    if isinstance(model, Surrogate) and model.is_of(task):
        model = dataclasses.replace(model, problem=None)  # type: ignore[arg-type]
    answer = answer._replace(
        status=_final_status(task, answer, doubts, is_spent),
        feasible=answer.feasible & ~jnp.isnan(answer.value),
        doubts=doubts,
        near_failures=doubts & Doubt.FAILED_CALLS != 0,
        model=model,
    )
    kind = ReliabilityResult if task.kind == "reliability" else Result
    unknown: dict[str, Any] = dict.fromkeys(("calls", "evaluations", "trace", "problem"))
    return kind(**answer._asdict(), **unknown)


def _final_status(task: Task, answer: Answer, doubts: Array, is_spent: Array) -> Array:
    """Each of these reasons overrides those before it."""
    is_running = (answer.status == Status.RUNNING) | (answer.status == Status.WAITING)
    status = jnp.where(is_running, Status.BUDGET, answer.status)
    status = jnp.where((status == Status.CONVERGED) & (doubts != 0), Status.LIMIT, status)
    if task.kind == "reliability":
        status = jnp.where(answer.value == 0, Status.NO_FAILURE_FOUND, status)
    else:
        status = jnp.where(answer.feasible, status, Status.INFEASIBLE)
    status = jnp.where(jnp.isnan(answer.value), Status.FAILED, status)
    status = jnp.where(is_running & ~is_spent, Status.RUNNING, status)
    return status.astype(jnp.int32)


def attached(result: AnyResult, problem: Statement) -> AnyResult:
    """The result, and its model, with the problem that they belong to."""
    statement = problem.statement()
    model = result.model
    if isinstance(model, Surrogate) and model.problem is None:
        model = dataclasses.replace(model, problem=statement)
    return dataclasses.replace(result, problem=statement, model=model)
