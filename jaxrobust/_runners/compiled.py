"""A whole run as one pure function of the key."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._calls import call_key, evaluated, frozen_simulator, method_key
from jaxrobust._programs import Plan, Programs
from jaxrobust._results import Result, Trace, assemble, attached, presented
from jaxrobust._runners.answers import answer_of
from jaxrobust._runners.derivatives import without_derivatives
from jaxrobust._runners.plan import EARLY_CALLS, make_plan, posed_data
from jaxrobust._statement import Evaluations, Method, Status, Task


class Progress(NamedTuple):
    key: Array
    state: Any
    calls: Array
    failures: Array
    irregular: Array  # whether a call has failed, or the method has met a value that needs the same care
    done: Array
    evaluations: Evaluations
    trace: Trace
    readings: dict[str, Array]


def begin(plan: Plan, key: Array, data: Evaluations | None) -> Progress:
    problem, method, budget, earlier = plan
    data, room = data and posed_data(problem, data), problem.most_calls(budget)
    state = method.init(problem.posed(), method_key(key), room, data)
    state = method.reserve(state, plan.capacity(earlier + 1), earlier + budget)

    def blank(*shape: int) -> Array:
        return jnp.full((room, *shape), jnp.nan, float)

    evaluations = Evaluations(blank(problem.space.point_size), blank(problem.width))
    trace = Trace(blank(problem.space.split), blank(), blank(2))
    irregular = jnp.array(
        data is not None and method._irregular(problem.posed(), state) | jnp.isnan(data.outputs).any()
    )
    readings = {name: blank() for name in jax.eval_shape(lambda: evaluated(problem, evaluations.points[0], key))[1]}
    return Progress(key, state, jnp.int32(0), jnp.int32(0), irregular, jnp.array(False), evaluations, trace, readings)


def advance(plan: Plan, progress: Progress, capacity: int, may_fail: bool = True) -> Progress:
    """Ask, evaluate and tell until the run ends or its buffers hold `capacity` evaluations.

    Without `may_fail`, the program has no code for failed or censored calls, and returns after the first one.
    """
    problem, method, budget, earlier = plan
    statement, room = problem.posed(may_fail), problem.most_calls(budget)

    def step(progress: Progress) -> Progress:
        calls, state = progress.calls, progress.state
        left = problem.calls_left(budget, calls, progress.evaluations.points)
        state = state if problem.fidelities is None else method.reserve(state, capacity, earlier + calls + left)
        state, point = method.ask(statement, state)
        answer = answer_of(problem, method, state, may_fail)
        hopeless = (progress.failures >= jnp.maximum(calls, EARLY_CALLS)) & (earlier == 0)
        go = (answer.status == Status.RUNNING) & (left > 0) & ~hopeless

        def call() -> tuple[Any, Any]:
            outputs, readings = evaluated(problem, point, call_key(progress.key, calls))
            return method.tell(statement, state, point, problem.rows(outputs)), (outputs, readings)

        blank = jnp.full(problem.width, jnp.nan, float), dict.fromkeys(progress.readings, jnp.zeros(()))
        state, (outputs, readings) = jax.lax.cond(go, call, lambda: (state, blank))
        return Progress(
            progress.key,
            state,
            calls + go,
            progress.failures + (go & jnp.isnan(outputs[0])),
            progress.irregular if may_fail else go & (jnp.isnan(outputs[0]) | method._irregular(statement, state)),
            ~go,
            _write(progress.evaluations, jnp.where(go, calls, room), Evaluations(point, outputs)),
            _write(
                progress.trace, jnp.where(calls > 0, calls - 1, room), Trace(answer.x, answer.value, answer.interval)
            ),
            _write(progress.readings, jnp.where(go, calls, room), readings),
        )

    def going(progress: Progress) -> Array:
        fits = (progress.calls + earlier < capacity) | (capacity >= room + earlier)
        return ~progress.done & fits & (may_fail | ~progress.irregular)

    state = method.reserve(progress.state, capacity, earlier + budget)
    return jax.lax.while_loop(going, step, progress._replace(state=state))


def _write(buffers: Any, row: Array, values: Any) -> Any:
    return jax.tree.map(lambda buffer, value: buffer.at[row].set(value, mode="drop"), buffers, values)


def finish(plan: Plan, progress: Progress, data: Evaluations | None, may_fail: bool = True) -> Result:
    problem, method, budget, earlier = plan
    state = method.reserve(progress.state, plan.capacities[-1], earlier + budget)
    answer = answer_of(problem, method, state, may_fail)
    rows = jnp.minimum(jnp.arange(problem.most_calls(budget)), jnp.maximum(progress.calls - 1, 0))
    trace = jax.tree.map(lambda column: column[rows], progress.trace)
    evaluations = progress.evaluations
    if data is not None:
        evaluations = Evaluations(*(jnp.concatenate(pair) for pair in zip(data, evaluations, strict=True)))
    readings = {
        name: jnp.pad(column, (earlier, 0), constant_values=jnp.nan) for name, column in progress.readings.items()
    }
    result = assemble(problem, answer, progress.calls, jnp.array(True), evaluations, trace)
    cost = None if problem.fidelities is None else problem.price(progress.evaluations.points).sum()
    return dataclasses.replace(result, readings=readings, cost=cost)


def whole_run(plan: Plan, key: Array, data: Evaluations | None, may_fail: bool = True) -> tuple[Result, Array]:
    """The result, and whether the run is complete. Without `may_fail` it is not if it met a call that needs that."""
    progress = begin(plan, key, data)
    for capacity in plan.capacities:
        if capacity > plan.earlier:
            progress = advance(plan, progress, capacity, may_fail)
    return finish(plan, progress, data, may_fail), progress.done


def run(problem: Task, *, key: Array, budget: int, method: Method | None = None, data: Any = None) -> Result:
    """One run of a JAX simulator as a pure function of `key`, for `jax.jit` and `jax.vmap`.

    It computes in JAX's current default precision: enable `jax_enable_x64` for float64. Failures come back as
    status codes. `data` is a pair `(points, outputs)` of earlier evaluations, which cost no calls. The numbers in
    `problem` and `method` may be traced, and are then not checked.
    """
    plan, data = make_plan(problem, method, budget, data)
    programs = Programs(plan, frozen_simulator(plan.problem, key))
    return presented(attached(without_derivatives(programs.jit(whole_run, key, data)[0]), plan.problem))
