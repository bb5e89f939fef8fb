"""A method stepped from Python: compiled `ask` and `tell`, with the bookkeeping of one run."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrobust._runners.plan import checked_seed, completed, hopeless, make_plan
from jaxrobust._runners.programs import one_blas_thread, program
from jaxrobust._runners.result import Result, Trace, assemble, on_host
from jaxrobust._runners.simulator import method_key
from jaxrobust._statement.problem import Task
from jaxrobust.methods._protocol import Answer, Evaluations, Method, Status

MAX_RECORD_BYTES = 4 * 2**30

# Where set, it runs the steps that are slow to trace: `(function, static_argnums, arguments) -> value`.
compiler: ContextVar[Callable[..., Any] | None] = ContextVar("compiler", default=None)


def _large_program(function: Callable[..., Any], static_argnums: tuple[int, ...]) -> Callable[..., Any]:
    compiled = program(function, static_argnums)

    def call(*arguments: Any) -> Any:
        other = compiler.get()
        return compiled(*arguments) if other is None else other(function, static_argnums, arguments)

    return call


def _is_key(leaf: Array) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _firm(state: Any) -> Any:
    """Without weak types, whose coming and going would compile each step again."""
    leaves = jax.tree.map(jax.numpy.asarray, state)
    return jax.tree.map(lambda leaf: leaf if _is_key(leaf) else jax.lax.convert_element_type(leaf, leaf.dtype), leaves)


@functools.partial(_large_program, static_argnums=(0, 1, 2))
def _init(method: Method, problem: Task, budget: int, key: Array, data: Evaluations | None) -> Any:
    return _firm(method.init(problem, method_key(key), budget, data))


@functools.partial(program, static_argnums=(0, 2))
def _reserve(method: Method, state: Any, capacity: int, rows: int) -> Any:
    return _firm(method.reserve(state, capacity, rows))


@functools.partial(_large_program, static_argnums=(0, 1))
def _ask(method: Method, problem: Task, state: Any, pending: Array | None) -> tuple[Any, Array, Array, Trace]:
    state, point = method.ask(problem, state, pending)
    answer = completed(problem, method.result(problem, state))
    return _firm(state), point, answer.status, Trace(answer.x, answer.value, answer.interval)


@functools.partial(program, static_argnums=(0, 1))
def _tell(method: Method, problem: Task, state: Any, point: Array, outputs: Array) -> Any:
    return _firm(method.tell(problem, state, point, outputs))


@functools.partial(program, static_argnums=(0, 1))
def _answer(method: Method, problem: Task, state: Any) -> Answer:
    return completed(problem, method.result(problem, state))


@contextlib.contextmanager
def _computing() -> Iterator[None]:
    """The method's own work. The simulator is called outside it, with as many BLAS threads as the user set."""
    with jax.enable_x64(True), one_blas_thread():
        yield


def check_memory(problem: Task, rows: int) -> None:
    """Refuse a run whose evaluations and trace would not fit in memory."""
    size = rows * (1000 + 24 * (problem.space.point_size + problem.width + problem.space.split))
    if size > MAX_RECORD_BYTES:
        raise ValueError(
            f"the records of {rows} calls would take about {size / 2**30:.0f} GiB, and the limit is "
            f"{MAX_RECORD_BYTES // 2**30} GiB; lower the budget, or give a JAX simulator to rb.run"
        )


class Driver:
    """One run, advanced by `ask` and `tell` in float64. The same sequence of the two gives the same run.

    Attributes:
        calls: how many told evaluations count against the budget.
        failures: how many of those failed.
        status: the method's status at the last `ask`.
        slots: the rows kept for pending points. Setting it beforehand saves a compilation.
    """

    def __init__(self, problem: Task, method: Method | None, budget: int, seed: int, data: Any = None) -> None:
        self.seed = checked_seed(seed)
        self.plan, data = make_plan(problem, method, budget, data)
        check_memory(self.plan.problem, self.plan.budget + self.plan.earlier)
        self.points: list[np.ndarray] = [] if data is None else list(data.points)
        self.outputs: list[np.ndarray] = [] if data is None else list(data.outputs)
        self.errors: list[tuple[int, str]] = []
        self.trace: dict[int, Trace] = {}
        self.calls, self.failures, self.slots, self.status = 0, 0, 0, Status.RUNNING
        self.may_fail = any(np.isnan(row[0]) for row in self.outputs)
        self._reserved = 0, 0
        self._stopped: Any = None  # the state in which the method stopped, until something changes
        with _computing():
            state = _init(self.plan.method, self._statement, self.plan.budget, jax.random.key(self.seed), data)
            self.state = jax.block_until_ready(state)

    @property
    def _statement(self) -> Task:
        return self.plan.problem.statement(self.may_fail)

    @property
    def evaluations(self) -> Evaluations:
        problem = self.plan.problem
        points, outputs = np.array(self.points, float), np.array(self.outputs, float)
        return Evaluations(points.reshape(-1, problem.space.point_size), outputs.reshape(-1, problem.width))

    @property
    def hopeless(self) -> bool:
        return hopeless(self.calls, self.failures, self.plan.budget)

    def set_budget(self, budget: int) -> None:
        """Change the budget. Settings that the method derived from the first one stay as they are."""
        problem, method, former, earlier = self.plan
        if budget != former:
            method.prepare(problem, budget, earlier)
            check_memory(problem, budget + earlier)
            self.plan, self._stopped = self.plan._replace(budget=budget), None

    def _make_room(self) -> None:
        wanted = self.plan.capacity(len(self.points) + 1), self.plan.earlier + self.plan.budget
        if wanted != self._reserved:
            self.state, self._reserved = _reserve(self.plan.method, self.state, *wanted), wanted

    def _padded(self, pending: Sequence[np.ndarray]) -> np.ndarray | None:
        while self.slots < len(pending):
            self.slots = max(2 * self.slots, 4)
        rows = np.full((self.slots, self.plan.problem.space.point_size), np.nan)
        for i, point in enumerate(pending):
            rows[i] = point
        return rows if self.slots else None

    def ask(self, pending: Sequence[np.ndarray] = ()) -> np.ndarray | None:
        """The next point, or None if the budget is used up, the method has stopped, or it waits for `pending`."""
        if self.calls + len(pending) >= self.plan.budget:
            self.status = Status.WAITING if pending else Status.BUDGET
            return None
        with _computing():
            self._make_room()
            state, *report = _ask(self.plan.method, self._statement, self.state, self._padded(pending))
            point, status, self.trace[self.calls] = jax.device_get(report)
        self.status = Status(int(status))
        if self.status != Status.RUNNING:
            self._stopped = None if self.status == Status.WAITING else state
            return None
        self.state = state
        return np.array(point)

    def tell(self, point: np.ndarray, outputs: np.ndarray, error: str | None = None, asked: bool = True) -> None:
        """Take one evaluation. It failed if `outputs` are not all finite, and costs no call unless it was `asked`."""
        if not np.isfinite(outputs).all():
            self.errors.append((len(self.points), error or f"the simulator returned {np.asarray(outputs).tolist()}"))
            self.may_fail, outputs = True, np.full(self.plan.problem.width, np.nan)
            self.failures += asked
        if not asked:
            self.plan = self.plan._replace(earlier=self.plan.earlier + 1)
        with _computing():
            self._make_room()
            self.points.append(np.array(point, float))
            self.outputs.append(np.array(outputs, float))
            self.calls, self._stopped = self.calls + asked, None
            state = _tell(self.plan.method, self._statement, self.state, self.points[-1], self.outputs[-1])
            self.state = jax.block_until_ready(state)

    def result(self) -> Result:
        """The answer if the run ended now. It leaves the run as it is."""
        problem, method, budget, _ = self.plan
        with _computing():
            state = self._stopped
            if state is None:
                self._make_room()
                state = _reserve(method, self.state, self.plan.capacity(len(self.points) + 1), len(self.points))
                state = _ask(method, self._statement, state, self._padded(()))[0]
            answer = _answer(method, self._statement, state)
            rows = {**self.trace, self.calls: jax.device_get(Trace(answer.x, answer.value, answer.interval))}
            steps = [jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), rows[self.calls])]
            for call in range(1, self.calls + 1):
                steps.append(rows.get(call, steps[-1]))
            trace = Trace(*(np.array(column)[1:] for column in zip(*steps, strict=True)))
            result = assemble(problem, answer, self.calls, np.bool_(self.calls >= budget), self.evaluations, trace)
            return dataclasses.replace(on_host(result), errors=tuple(self.errors))

    def snapshot(self) -> dict[str, np.ndarray]:
        """All that `ask`, `tell` and `set_budget` have changed, as plain arrays."""
        counts = self.calls, self.failures, self.slots, self.status, self.may_fail
        arrays = {
            "counts": np.array([*counts, self.plan.budget, self.plan.earlier, *self._reserved], np.int64),
            "error rows": np.array([row for row, _ in self.errors], np.int64),
            "errors": np.array([text for _, text in self.errors], str),
            "traced": np.array(list(self.trace), np.int64),
            **self.evaluations._asdict(),
            **{name: np.array([getattr(row, name) for row in self.trace.values()]) for name in Trace._fields},
        }
        for name, state in (("state", self.state), ("stopped", self._stopped)):
            for i, leaf in enumerate(jax.tree.leaves(state)):
                arrays[f"{name} {i}"] = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Take up the `snapshot` of a driver that was built with the same arguments."""
        leaves, structure = jax.tree.flatten(self.state)
        if sum(name.startswith("state ") for name in arrays) != len(leaves):
            raise ValueError("the saved state is that of another method")

        def state(name: str) -> Any:
            saved: list[Any] = [arrays[f"{name} {i}"] for i in range(len(leaves))]
            for i, leaf in enumerate(leaves):
                if _is_key(leaf):
                    saved[i] = jax.random.wrap_key_data(saved[i], impl=jax.random.key_impl(leaf))
            return jax.tree.unflatten(structure, saved)

        self.state, self._stopped = state("state"), state("stopped") if "stopped 0" in arrays else None
        self.calls, self.failures, self.slots, status, may_fail, budget, earlier, *room = arrays["counts"].tolist()
        self.status, self.may_fail, self._reserved = Status(status), bool(may_fail), (room[0], room[1])
        self.plan = self.plan._replace(budget=budget, earlier=earlier)
        self.points, self.outputs = list(arrays["points"]), list(arrays["outputs"])
        self.errors = list(zip(arrays["error rows"].tolist(), arrays["errors"].tolist(), strict=True))
        rows = map(Trace, *(arrays[name] for name in Trace._fields))
        self.trace = dict(zip(arrays["traced"].tolist(), rows, strict=True))
