"""A whole run as one pure function of the key."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._calls import call_key, frozen_simulator, with_traced_shapes
from jaxrobust._programs import LoweredPlan, Programs
from jaxrobust._results import Result, Trace, assemble, attached, presented
from jaxrobust._runners import stepping
from jaxrobust._runners.derivatives import without_derivatives
from jaxrobust._runners.plan import make_plan, with_batch
from jaxrobust._statement import Evaluations, Method, Statement, Status
from jaxrobust.search import select, take, typed_like

Buffers = TypeVar("Buffers")


class Progress(NamedTuple):
    """A run between two steps. The last three fields have a row for each call that the budget allows.

    Attributes:
        irregular: whether a call has failed, or the method has met a value that needs the same care.
    """

    key: Array
    state: stepping.State
    calls: Array
    failures: Array
    irregular: Array
    done: Array
    evaluations: Evaluations
    trace: Trace
    readings: dict[str, Array]


def begin(plan: LoweredPlan, key: Array, data: Evaluations | None) -> Progress:
    """The run before its first step."""
    space = plan.task.space
    room = plan.task.most_calls(plan.budget)
    state, is_irregular = stepping.start(plan, key, room, data)

    def blank(*shape: int) -> Array:
        return jnp.full((room, *shape), jnp.nan, float)

    _, readings = jax.eval_shape(plan.simulate, jnp.zeros(space.point_size), key)
    return Progress(
        key=key,
        state=plan.method.reserve(state, plan.capacity(plan.earlier + 1), plan.earlier + plan.budget),
        calls=jnp.int32(0),
        failures=jnp.int32(0),
        irregular=is_irregular,
        done=jnp.array(False),
        evaluations=Evaluations(blank(space.point_size), blank(plan.task.width)),
        trace=Trace(blank(space.split), blank(), blank(2), blank()),
        readings={name: blank() for name in readings},
    )


def _step(plan: LoweredPlan, progress: Progress, capacity: int, may_fail: bool) -> Progress:
    """Ask and, unless the run is over, call the simulator and tell."""
    task, calls = plan.task, progress.calls
    calls_left = task.calls_left(plan.budget, calls, progress.evaluations.points)
    state = progress.state
    if task.fidelities is not None:  # how many calls the rest of the budget pays for depends on those made
        state = plan.method.reserve(state, capacity, plan.earlier + calls + calls_left)
    state, point, answer = stepping.ask(plan, state, None, may_fail)
    is_hopeless = stepping.hopeless(calls, progress.failures, plan.budget, plan.earlier)
    goes_on = (answer.status == Status.RUNNING) & (calls_left > 0) & ~is_hopeless

    # The answer after a call goes into that call's row. Before the first call it is written nowhere.
    row = jnp.where(calls > 0, calls - 1, task.most_calls(plan.budget))
    trace = _written(progress.trace, row, stepping.trace_row(answer))

    def call() -> tuple[stepping.Told, Array, dict[str, Array]]:
        outputs, readings = plan.simulate(point, call_key(progress.key, calls))
        return stepping.tell(plan, state, point, outputs, may_fail), outputs, readings

    def no_call() -> tuple[stepping.Told, Array, dict[str, Array]]:
        readings = {name: jnp.zeros(()) for name in progress.readings}
        return stepping.Told(state, progress.irregular), jnp.full(task.width, jnp.nan, float), readings

    told, outputs, readings = jax.lax.cond(goes_on, call, no_call)
    row = jnp.where(goes_on, calls, task.most_calls(plan.budget))
    return Progress(
        key=progress.key,
        state=told.state,
        calls=calls + goes_on,
        failures=progress.failures + (goes_on & jnp.isnan(outputs[0])),
        irregular=told.is_irregular,
        done=~goes_on,
        evaluations=_written(progress.evaluations, row, Evaluations(point, outputs)),
        trace=trace,
        readings=_written(progress.readings, row, readings),
    )


class _Batch(NamedTuple):
    """The calls of one step, while they are being asked for.

    Attributes:
        points: shape `(batch, point_size)`, with rows of NaN after the first `size`.
        answer: the trace's row for the calls that were told before the step.
        is_open: whether the method may be asked for another.
    """

    state: stepping.State
    points: Array
    size: Array
    answer: Trace
    is_open: Array


def _asked_batch(plan: LoweredPlan, progress: Progress, capacity: int, may_fail: bool) -> _Batch:
    """Ask for up to `plan.batch` points, each with the others pending. A method that must wait gives fewer."""
    task = plan.task
    is_hopeless = stepping.hopeless(progress.calls, progress.failures, plan.budget, plan.earlier)

    def calls_left(points: Array, size: Array) -> Array | int:
        return task.calls_left(plan.budget, progress.calls + size, jnp.vstack([progress.evaluations.points, points]))

    def ask(batch: _Batch) -> _Batch:
        state = batch.state
        left = calls_left(batch.points, batch.size)
        if task.fidelities is not None:
            state = plan.method.reserve(state, capacity, plan.earlier + progress.calls + batch.size + left)
        state, point, answer = stepping.ask(plan, state, batch.points[:-1], may_fail)
        goes_on = (answer.status == Status.RUNNING) & (left > 0) & ~is_hopeless
        points = _written(batch.points, jnp.where(goes_on, batch.size, plan.batch), point)
        size = batch.size + goes_on

        # A method that gives no point is left as it was, unless that ends the run.
        is_first = batch.size == 0
        return _Batch(
            state=select(goes_on | is_first, state, batch.state),
            points=points,
            size=size,
            answer=typed_like(select(is_first, stepping.trace_row(answer), batch.answer), batch.answer),
            is_open=goes_on & (size < plan.batch) & (calls_left(points, size) > 0),
        )

    no_points = jnp.full((plan.batch, task.space.point_size), jnp.nan, float)
    empty = _Batch(progress.state, no_points, jnp.int32(0), take(progress.trace, 0), is_open=jnp.array(True))
    return jax.lax.while_loop(lambda batch: batch.is_open, ask, empty)


def _batch_step(plan: LoweredPlan, progress: Progress, capacity: int, may_fail: bool) -> Progress:
    """As `_step`, but with several calls. The method hears of none of them until it has chosen them all."""
    batch = _asked_batch(plan, progress, capacity, may_fail)

    def call(i: Array, progress: Progress) -> Progress:
        row, point = progress.calls, batch.points[i]
        outputs, readings = plan.simulate(point, call_key(progress.key, row))
        told = stepping.tell(plan, progress.state, point, outputs, may_fail)
        return progress._replace(
            state=told.state,
            calls=row + 1,
            failures=progress.failures + jnp.isnan(outputs[0]),
            irregular=progress.irregular | told.is_irregular,
            evaluations=_written(progress.evaluations, row, Evaluations(point, outputs)),
            trace=_written(progress.trace, row, batch.answer),  # The next step replaces that of the last call.
            readings=_written(progress.readings, row, readings),
        )

    last_row = jnp.where(progress.calls > 0, progress.calls - 1, plan.task.most_calls(plan.budget))
    trace = _written(progress.trace, last_row, batch.answer)
    return jax.lax.fori_loop(
        0, batch.size, call, progress._replace(state=batch.state, trace=trace, done=batch.size == 0)
    )


def _written(buffers: Buffers, row: Array, values: Buffers) -> Buffers:
    """The buffers with the values in one row. A row beyond their end leaves them as they are."""
    return jax.tree.map(lambda buffer, value: buffer.at[row].set(value, mode="drop"), buffers, values)


def advance(plan: LoweredPlan, progress: Progress, capacity: int, may_fail: bool = True) -> Progress:
    """Step until the run ends, or its buffers hold `capacity` evaluations.

    Without `may_fail`, the program has no code for failed or censored calls, and returns after a step that has one.
    """
    holds_the_whole_run = capacity >= plan.task.most_calls(plan.budget) + plan.earlier

    def can_step(progress: Progress) -> Array:
        has_room = (progress.calls + plan.earlier < capacity - (plan.batch - 1)) | holds_the_whole_run
        return ~progress.done & has_room & (may_fail | ~progress.irregular)

    state = plan.method.reserve(progress.state, capacity, plan.earlier + plan.budget)
    step = _step if plan.batch == 1 else _batch_step
    return jax.lax.while_loop(
        can_step, lambda progress: step(plan, progress, capacity, may_fail), progress._replace(state=state)
    )


def finish(plan: LoweredPlan, progress: Progress, data: Evaluations | None, may_fail: bool = True) -> Result:
    """The result of a run that has ended, with the earlier data before its own calls."""
    task = plan.task
    state = plan.method.reserve(progress.state, plan.capacities[-1], plan.earlier + plan.budget)
    result = assemble(task, stepping.answer(plan, state, may_fail), is_spent=jnp.array(True))

    last_row = jnp.maximum(progress.calls - 1, 0)
    rows = jnp.minimum(jnp.arange(task.most_calls(plan.budget)), last_row)
    evaluations = progress.evaluations
    if data is not None:
        evaluations = jax.tree.map(lambda earlier, own: jnp.concatenate([earlier, own]), data, evaluations)
    readings = jax.tree.map(
        lambda column: jnp.pad(column, (plan.earlier, 0), constant_values=jnp.nan), progress.readings
    )
    return dataclasses.replace(
        result,
        calls=progress.calls,
        evaluations=evaluations,
        trace=jax.tree.map(lambda column: column[rows], progress.trace),
        readings=readings,
        cost=None if task.fidelities is None else task.price(progress.evaluations.points).sum(),
    )


def whole_run(plan: LoweredPlan, key: Array, data: Evaluations | None, may_fail: bool = True) -> tuple[Result, Array]:
    """The result, and whether the run is complete. Without `may_fail` it is not, if it met a call that needs that."""
    progress = begin(plan, key, data)
    for capacity in plan.capacities:
        if capacity > plan.earlier:
            progress = advance(plan, progress, capacity, may_fail)
    return finish(plan, progress, data, may_fail), progress.done


def run(
    problem: Statement, *, key: Array, budget: int, method: Method | None = None, data: object = None, batch: int = 1
) -> Result:
    """One run of a JAX simulator as a pure function of `key`, for `jax.jit` and `jax.vmap`.

    It computes in JAX's current default precision, so enable `jax_enable_x64` for float64.

    Args:
        problem: an `rb.Problem` or an `rb.Reliability`. Its numbers may be traced, and are then not checked.
        key: a JAX random key.
        budget: the most simulator calls.
        method: by default it is chosen from the problem. Its numbers may be traced too.
        data: earlier evaluations, `(points, outputs)`, which cost no calls.
        batch: the calls of a step. The method chooses them all before it is told of any, as if so many workers ran
            side by side. A step has fewer if the method needs some results first.

    Returns:
        An `rb.Result` of JAX arrays. A failure comes back as its `status`, not as an exception.
    """
    plan, data = make_plan(with_traced_shapes(problem), method, budget, data)
    programs = Programs(with_batch(plan, batch), frozen_simulator(plan.problem, key))
    result, _ = programs.jit(whole_run, key, data)
    return presented(attached(without_derivatives(result), plan.problem))
