"""The steps of a run, as pure functions. The host's driver and the compiled run are two ways to repeat them.

    state = start(...)
    while True:
        state, point, answer = ask(...)
        if answer.status != RUNNING or no call is left or hopeless(...):
            break
        state = tell(..., point, simulate(point))

Each takes `may_fail`. Without it a program leaves out the code for failed and censored calls, and `start` and `tell`
say when the data have come to need that code.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrobust._calls import method_key
from jaxrobust._programs import LoweredPlan
from jaxrobust._results import Trace
from jaxrobust._statement import Answer, Evaluations

EARLY_CALLS = 12  # a run gives up if this many calls have failed and none has succeeded

State = Any  # the method's own


class Told(NamedTuple):
    """A method's state, and whether its data need the code for failed and censored calls."""

    state: State
    is_irregular: Array


def first_state(plan: LoweredPlan, key: Array, budget: int, data: Evaluations | None) -> State:
    """The state of `start` alone, for a runner that looks into the data later."""
    return plan.method.init(plan.task, method_key(key), budget, data)


def start(plan: LoweredPlan, key: Array, budget: int, data: Evaluations | None, may_fail: bool = True) -> Told:
    """The state before any call."""
    task = plan.task.replace(may_fail=may_fail)
    state = plan.method.init(task, method_key(key), budget, data)
    if data is None:
        return Told(state, jnp.array(False))
    is_call = ~jnp.isnan(data.points).all(1)
    has_failed = (is_call & jnp.isnan(data.outputs).any(1)).any()
    return Told(state, has_failed | plan.method.is_irregular(task, state))


def ask(plan: LoweredPlan, state: State, pending: Array | None, may_fail: bool) -> tuple[State, Array, Answer]:
    """The new state, the next point, and the present answer in the terms of the user's goals."""
    state, point = plan.method.ask(plan.task.replace(may_fail=may_fail), state, pending)
    return state, point, answer(plan, state, may_fail)


def tell(plan: LoweredPlan, state: State, point: Array, outputs: Array, may_fail: bool) -> Told:
    """The state once `point` has returned `outputs`."""
    task = plan.task.replace(may_fail=may_fail)
    state = plan.method.tell(task, state, point, outputs)
    if may_fail:
        return Told(state, jnp.array(True))
    return Told(state, jnp.isnan(outputs[0]) | plan.method.is_irregular(task, state))


def answer(plan: LoweredPlan, state: State, may_fail: bool) -> Answer:
    """The answer as of the last `ask`, in the terms of the user's goals."""
    task = plan.task.replace(may_fail=may_fail)
    return plan.translator.answer(task, plan.method.result(task, state))


def hopeless(calls: Any, failures: Any, budget: int, has_data: Any = False) -> Any:
    """Whether to give up, because every call has failed. The arguments may be traced.

    A budget too small to show that is given up at its end, unless there are earlier data to answer from.
    """
    is_spent_in_vain = (calls >= budget) & (has_data == 0)
    return (failures == calls) & ((calls >= EARLY_CALLS) | is_spent_in_vain)


def trace_row(answer: Answer) -> Trace:
    """What the trace keeps of an answer that `ask` returned."""
    assert answer.interval is not None
    return Trace(answer.x, answer.value, answer.interval, answer.gap_bound)
