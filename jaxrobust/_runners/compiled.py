"""A whole run as one pure function of the key."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._runners.plan import EARLY_CALLS, Plan, completed, make_plan
from jaxrobust._runners.programs import Programs
from jaxrobust._runners.result import Result, Trace, assemble, attached
from jaxrobust._runners.simulator import call_key, evaluate, frozen_simulator, method_key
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


def begin(plan: Plan, key: Array, data: Evaluations | None) -> Progress:
    problem, method, budget, earlier = plan
    state = method.init(problem.statement(), method_key(key), budget, data)
    state = method.reserve(state, plan.capacity(earlier + 1), earlier + budget)

    def blank(*shape: int) -> Array:
        return jnp.full((budget, *shape), jnp.nan, float)

    evaluations = Evaluations(blank(problem.space.point_size), blank(problem.width))
    trace = Trace(blank(problem.space.split), blank(), blank(2))
    irregular = jnp.array(data is not None and method._irregular(problem, state) | jnp.isnan(data.outputs).any())
    return Progress(key, state, jnp.int32(0), jnp.int32(0), irregular, jnp.array(False), evaluations, trace)


def advance(plan: Plan, progress: Progress, capacity: int, may_fail: bool = True) -> Progress:
    """Ask, evaluate and tell until the run ends or its buffers hold `capacity` evaluations.

    Without `may_fail`, the program has no code for failed or censored calls, and returns after the first one.
    """
    problem, method, budget, earlier = plan
    statement = problem.statement(may_fail)

    def step(progress: Progress) -> Progress:
        calls = progress.calls
        state, point = method.ask(statement, progress.state)
        answer = completed(problem, method.result(statement, state))
        hopeless = (progress.failures >= jnp.maximum(calls, EARLY_CALLS)) & (earlier == 0)
        go = (answer.status == Status.RUNNING) & (calls < budget) & ~hopeless

        def call() -> tuple[Any, Array]:
            outputs = evaluate(problem, point, call_key(progress.key, calls))
            return method.tell(statement, state, point, outputs), outputs

        state, outputs = jax.lax.cond(go, call, lambda: (state, jnp.full(problem.width, jnp.nan, float)))
        return Progress(
            progress.key,
            state,
            calls + go,
            progress.failures + (go & jnp.isnan(outputs[0])),
            progress.irregular if may_fail else go & (jnp.isnan(outputs[0]) | method._irregular(statement, state)),
            ~go,
            _write(progress.evaluations, jnp.where(go, calls, budget), Evaluations(point, outputs)),
            _write(
                progress.trace, jnp.where(calls > 0, calls - 1, budget), Trace(answer.x, answer.value, answer.interval)
            ),
        )

    def going(progress: Progress) -> Array:
        room = (progress.calls + earlier < capacity) | (capacity >= budget + earlier)
        return ~progress.done & room & (may_fail | ~progress.irregular)

    state = method.reserve(progress.state, capacity, earlier + budget)
    return jax.lax.while_loop(going, step, progress._replace(state=state))


def _write(buffers: Any, row: Array, values: Any) -> Any:
    return jax.tree.map(lambda buffer, value: buffer.at[row].set(value, mode="drop"), buffers, values)


def finish(plan: Plan, progress: Progress, data: Evaluations | None, may_fail: bool = True) -> Result:
    problem, method, budget, earlier = plan
    state = method.reserve(progress.state, plan.capacities[-1], earlier + budget)
    answer = completed(problem, method.result(problem.statement(may_fail), state))
    rows = jnp.minimum(jnp.arange(budget), jnp.maximum(progress.calls - 1, 0))
    trace = jax.tree.map(lambda column: column[rows], progress.trace)
    evaluations = progress.evaluations
    if data is not None:
        evaluations = Evaluations(*(jnp.concatenate(pair) for pair in zip(data, evaluations, strict=True)))
    return assemble(problem, answer, progress.calls, jnp.array(True), evaluations, trace)


def whole_run(plan: Plan, key: Array, data: Evaluations | None) -> Result:
    progress = begin(plan, key, data)
    for capacity in plan.capacities:
        if capacity > plan.earlier:
            progress = advance(plan, progress, capacity)
    return finish(plan, progress, data)


def run(problem: Task, *, key: Array, budget: int, method: Method | None = None, data: Any = None) -> Result:
    """One run of a JAX simulator as a pure function of `key`, for `jax.jit` and `jax.vmap`.

    It computes in JAX's current default precision: enable `jax_enable_x64` for float64. Failures come back as
    status codes. `data` is a pair `(points, outputs)` of earlier evaluations, which cost no calls. The numbers in
    `problem` and `method` may be traced, and are then not checked.
    """
    plan, data = make_plan(problem, method, budget, data)
    programs = Programs(plan, frozen_simulator(plan.problem, key))
    return attached(programs.jit(whole_run, key, data), plan.problem)
