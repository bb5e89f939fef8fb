"""A method stepped from Python: compiled `ask` and `tell`, with the bookkeeping of one run."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrobust._runners.plan import checked_seed, completed, make_plan
from jaxrobust._runners.programs import program
from jaxrobust._runners.result import Result, Trace, assemble, on_host
from jaxrobust._runners.simulator import method_key
from jaxrobust._statement.problem import Task
from jaxrobust.methods._protocol import Answer, Evaluations, Method, Status


@functools.partial(program, static_argnums=(0, 1, 2))
def _init(method: Method, problem: Task, budget: int, key: Array, data: Evaluations | None) -> Any:
    return method.init(problem, method_key(key), budget, data)


@functools.partial(program, static_argnums=(0, 2))
def _reserve(method: Method, state: Any, capacity: int, rows: int) -> Any:
    return method.reserve(state, capacity, rows)


@functools.partial(program, static_argnums=(0, 1))
def _ask(method: Method, problem: Task, state: Any, pending: Array | None) -> tuple[Any, Array, Array, Trace]:
    state, point = method.ask(problem, state, pending)
    answer = completed(problem, method.result(problem, state))
    return state, point, answer.status, Trace(answer.x, answer.value, answer.interval)


@functools.partial(program, static_argnums=(0, 1))
def _tell(method: Method, problem: Task, state: Any, point: Array, outputs: Array) -> Any:
    return method.tell(problem, state, point, outputs)


@functools.partial(program, static_argnums=(0, 1))
def _answer(method: Method, problem: Task, state: Any) -> Answer:
    return completed(problem, method.result(problem, state))


class Driver:
    """One run, advanced by `ask` and `tell` in float64. The same sequence of the two gives the same run.

    Attributes:
        calls: how many told evaluations count against the budget.
        status: the method's status at the last `ask`.
        slots: the rows kept for pending points. Setting it beforehand saves a compilation.
    """

    def __init__(self, problem: Task, method: Method | None, budget: int, seed: int, data: Any = None) -> None:
        self.seed = checked_seed(seed)
        self.plan, data = make_plan(problem, method, budget, data)
        self.points: list[np.ndarray] = [] if data is None else list(data.points)
        self.outputs: list[np.ndarray] = [] if data is None else list(data.outputs)
        self.errors: list[tuple[int, str]] = []
        self.trace: dict[int, Trace] = {}
        self.calls, self.slots, self.status = 0, 0, Status.RUNNING
        self.may_fail = any(np.isnan(row[0]) for row in self.outputs)
        self._reserved: tuple[int, int] | None = None
        self._stopped: Any = None  # the state in which the method stopped, until something changes
        with jax.enable_x64(True):
            self.state = _init(self.plan.method, self._statement, self.plan.budget, jax.random.key(self.seed), data)

    @property
    def _statement(self) -> Task:
        return self.plan.problem.statement(self.may_fail)

    @property
    def evaluations(self) -> Evaluations:
        problem = self.plan.problem
        points, outputs = np.array(self.points, float), np.array(self.outputs, float)
        return Evaluations(points.reshape(-1, problem.space.point_size), outputs.reshape(-1, problem.width))

    def set_budget(self, budget: int) -> None:
        problem, method, _, earlier = self.plan
        method.prepare(problem, budget, earlier)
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
        with jax.enable_x64(True):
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
        if not asked:
            self.plan = self.plan._replace(earlier=self.plan.earlier + 1)
        with jax.enable_x64(True):
            self._make_room()
            self.points.append(np.array(point, float))
            self.outputs.append(np.array(outputs, float))
            self.calls, self._stopped = self.calls + asked, None
            self.state = _tell(self.plan.method, self._statement, self.state, self.points[-1], self.outputs[-1])

    def result(self) -> Result:
        """The answer if the run ended now. It leaves the run as it is."""
        problem, method, budget, _ = self.plan
        with jax.enable_x64(True):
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
