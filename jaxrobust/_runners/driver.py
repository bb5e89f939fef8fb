"""A method stepped from Python: compiled `ask` and `tell`, with the bookkeeping of one run."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrobust._calls import Stoppable, method_key
from jaxrobust._programs import Plan, Programs, is_open, one_blas_thread
from jaxrobust._results import Origin, Result, Trace, assemble, attached, on_host
from jaxrobust._runners.answers import answer_of
from jaxrobust._runners.plan import checked_seed, hopeless, make_plan, posed_data, refuse_tracers
from jaxrobust._statement import Evaluations, Method, Status, Task, checks, in_float64, is_own, name_of
from jaxrobust.methods import Composed
from jaxrobust.surrogate import Loop

MAX_RECORD_BYTES = 4 * 2**30

ROWS = 64, 16  # the least step between buffer sizes, without and with gradients


def _is_key(leaf: Array) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _firm(state: Any) -> Any:
    """Without weak types, whose coming and going would compile each step again."""
    leaves = jax.tree.map(jax.numpy.asarray, state)
    return jax.tree.map(lambda leaf: leaf if _is_key(leaf) else jax.lax.convert_element_type(leaf, leaf.dtype), leaves)


def _init(plan: Plan, seed: Array, data: Evaluations | None, budget: int, may_fail: bool) -> Any:
    problem = plan.problem.posed(may_fail)
    state = plan.method.init(problem, method_key(jax.random.key(seed)), budget, data and posed_data(plan.problem, data))
    return _firm(state), data is not None and plan.method._irregular(problem, state)


def _reserve(plan: Plan, state: Any, rows: Array, capacity: int) -> Any:
    return _firm(plan.method.reserve(state, capacity, rows))


def _ask(plan: Plan, state: Any, pending: Array | None, may_fail: bool) -> tuple[Any, Array, Array, Trace]:
    problem = plan.problem.posed(may_fail)
    state, point = plan.method.ask(problem, state, pending)
    answer = answer_of(plan.problem, plan.method, state, may_fail)
    return _firm(state), point, answer.status, Trace(answer.x, answer.value, answer.interval)


def _tell(plan: Plan, state: Any, point: Array, outputs: Array, may_fail: bool) -> Any:
    problem = plan.problem.posed(may_fail)
    state = plan.method.tell(problem, state, point, plan.problem.rows(outputs))
    return _firm(state), may_fail or plan.method._irregular(problem, state)


def _result(plan: Plan, state: Any, spent: Array, may_fail: bool) -> Result:
    return assemble(plan.problem, answer_of(plan.problem, plan.method, state, may_fail), None, spent, None, None)


@contextlib.contextmanager
def _computing() -> Iterator[None]:
    """The method's own work. The simulator is called outside it, with as many BLAS threads as the user set."""
    with in_float64(), one_blas_thread():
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

    def __init__(
        self, problem: Task, method: Method | None, budget: int, seed: int, data: Any = None, paid: Sequence[int] = ()
    ) -> None:
        """The rows of the data that are `paid` are calls that count against the budget."""
        self.seed = checked_seed(seed)
        refuse_tracers("rb.minimize", problem, method)
        self.plan, data = make_plan(problem, method, budget, data, len(paid))
        check_memory(self.plan.problem, self.plan.problem.most_calls(budget) + self.plan.earlier)
        self.points: list[np.ndarray] = [] if data is None else list(data.points)
        self.outputs: list[np.ndarray] = [] if data is None else list(data.outputs)
        self.errors: list[tuple[int, str]] = []
        self.readings: dict[int, dict[str, float]] = {}
        self.trace: dict[int, Trace] = {}
        self.calls, self.failures, self.slots, self.status = (
            len(paid),
            sum(bool(np.isnan(self.outputs[row][0])) for row in paid),
            0,
            Status.RUNNING,
        )
        self.may_fail = any(np.isnan(row[0]) for row in self.outputs)
        self.free = set(range(len(self.points))) - set(paid)  # the rows that cost no call
        self._reserved = 0, 0
        self._stopped: Any = None  # the state in which the method stopped, until something changes
        problem, method, budget, earlier = self.plan
        earlier += len(paid)
        # A loop reads its budget and the size of its initial design as data. Other methods shape their state by them.
        self._padded_buffers = isinstance(method, Loop | Composed) and is_open(method)
        if self._padded_buffers:
            budget, method = self._rung(method.initial), copy.copy(method)  # type: ignore[attr-defined]
            checks.assign(method, initial=np.array(method.initial, np.int32))  # type: ignore[attr-defined]
            spare = ((0, self._rung(earlier) - earlier), (0, 0))
            data = data and Evaluations(*(np.pad(part, spare, constant_values=np.nan) for part in data))
        with _computing():
            self._run = Programs(Plan(problem, method, 0, 0))
            state, irregular = self._run(_init, np.uint32(self.seed), data, budget=budget, may_fail=self.may_fail)
            self.state, self.may_fail = jax.block_until_ready(state), self.may_fail or bool(np.asarray(irregular))

    def _rung(self, rows: int) -> int:
        """The next size on a fixed ladder, which has four rungs to a doubling once they lie `ROWS` apart."""
        step = max(ROWS[self.plan.problem.gradient is not None], 2 ** (rows.bit_length() - 3))
        return -(-rows // step) * step

    def _capacity(self, rows: int) -> int:
        if not self._padded_buffers:
            return self.plan.capacity(rows)
        top = self._rung(self.plan.earlier + self.plan.problem.most_calls(self.plan.budget))
        sizes = (self._rung(size) for size in self.plan.method.capacities(top) if size > ROWS[0])
        return next((size for size in sizes if size >= rows), top)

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
            method.prepare(problem.posed(), budget, earlier)
            check_memory(problem, budget + earlier)
            self.plan, self._stopped = self.plan._replace(budget=budget), None

    def left(self, pending: Sequence[np.ndarray] = ()) -> int:
        """How many more calls the budget pays for."""
        problem, calls = self.plan.problem, self.calls + len(pending)
        if problem.fidelities is None:
            return self.plan.budget - calls
        paid = [*(point for row, point in enumerate(self.points) if row not in self.free), *pending]
        return int(problem.calls_left(self.plan.budget, calls, np.reshape(paid, (-1, problem.space.point_size))))

    def _make_room(self, pending: Sequence[np.ndarray] = ()) -> None:
        wanted = self._capacity(len(self.points) + 1), len(self.points) + len(pending) + self.left(pending)
        if wanted != self._reserved:
            self.state, self._reserved = (
                self._run(_reserve, self.state, np.int64(wanted[1]), capacity=wanted[0]),
                wanted,
            )

    def _padded(self, pending: Sequence[np.ndarray]) -> np.ndarray | None:
        while self.slots < len(pending):
            self.slots = max(2 * self.slots, 4)
        rows = np.full((self.slots, self.plan.problem.space.point_size), np.nan)
        for i, point in enumerate(pending):
            rows[i] = point
        return rows if self.slots else None

    def ask(self, pending: Sequence[np.ndarray] = ()) -> np.ndarray | None:
        """The next point, or None if the budget is used up, the method has stopped, or it waits for `pending`."""
        if self.left(pending) <= 0:
            self.status = Status.WAITING if pending else Status.BUDGET
            return None
        with _computing():
            self._make_room(pending)
            state, *report = self._run(_ask, self.state, self._padded(pending), may_fail=self.may_fail)
            point, status, self.trace[self.calls] = jax.device_get(report)
        self.status = Status(int(status))
        if self.status != Status.RUNNING:
            self._stopped = None if self.status == Status.WAITING else state
            return None
        self.state = state
        return np.array(point)

    def tell(
        self,
        point: np.ndarray,
        outputs: np.ndarray,
        error: str | None = None,
        readings: Any = None,
        asked: bool = True,
        asked_at: Any = None,
    ) -> None:
        """Take one evaluation. It failed if `outputs` are not all finite, and costs no call unless it was `asked`.

        A program may have been given a rounded point. A method that knows its calls by their points gets them back
        as they were `asked_at`.
        """
        problem, method = self.plan[:2]
        echo = (
            asked_at is not None
            and isinstance(problem.simulator, Stoppable)
            and not getattr(method, "_takes_any_point", False)
        )
        if not np.isfinite(outputs).all():
            self.errors.append((len(self.points), error or f"the simulator returned {np.asarray(outputs).tolist()}"))
            self.may_fail, outputs = True, np.full(self.plan.problem.width, np.nan)
            self.failures += asked
        if readings:
            self.readings[len(self.points)] = readings
        if not asked:
            self.free.add(len(self.points))
            self.plan = self.plan._replace(earlier=self.plan.earlier + 1)
        with _computing():
            self._make_room()
            self.points.append(np.array(point, float))
            self.outputs.append(np.array(outputs, float))
            self.calls, self._stopped = self.calls + asked, None
            state, irregular = self._run(
                _tell,
                self.state,
                np.array(asked_at, float) if echo else self.points[-1],
                self.outputs[-1],
                may_fail=self.may_fail,
            )
            self.state, self.may_fail = jax.block_until_ready(state), self.may_fail or bool(np.asarray(irregular))

    def result(self) -> Result:
        """The answer if the run ended now. It leaves the run as it is."""
        with _computing():
            state = self._stopped
            if state is None:
                self._make_room()
                state = self._run(_reserve, self.state, np.int64(len(self.points)), capacity=self._reserved[0])
                state = self._run(_ask, state, self._padded(()), may_fail=self.may_fail)[0]
            spent = np.bool_(self.left() <= 0)
            result = jax.device_get(self._run(_result, state, spent, may_fail=self.may_fail))
        rows = {**self.trace, self.calls: Trace(result.x, result.value, result.interval)}
        steps = [jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), rows[self.calls])]
        for call in range(1, self.calls + 1):
            steps.append(rows.get(call, steps[-1]))
        trace = Trace(*(np.array(column)[1:] for column in zip(*steps, strict=True)))
        record = {"calls": self.calls, "evaluations": self.evaluations, "trace": trace, "errors": tuple(self.errors)}
        names, every = (
            dict.fromkeys(
                name for row in self.readings.values() for name in row if name not in self.plan.problem.output_names
            ),
            range(len(self.points)),
        )
        record["readings"] = {n: np.array([self.readings.get(i, {}).get(n, np.nan) for i in every]) for n in names}
        if self.plan.problem.fidelities is not None:
            record["cost"] = float(
                self.plan.problem.price(np.delete(self.evaluations.points, list(self.free), 0)).sum()
            )
        simulator = self.plan.problem.simulator
        name = "run by hand" if simulator is None else str(simulator) if is_own(simulator) else name_of(simulator)
        record["_origin"] = Origin([("method", repr(self.plan.method)), ("seed", str(self.seed)), ("simulator", name)])
        return on_host(attached(dataclasses.replace(result, **record), self.plan.problem))

    def snapshot(self) -> dict[str, np.ndarray]:
        """All that `ask`, `tell` and `set_budget` have changed, as plain arrays."""
        counts = self.calls, self.failures, self.slots, self.status, self.may_fail
        arrays = {
            "counts": np.array([*counts, self.plan.budget, self.plan.earlier, *self._reserved], np.int64),
            "error rows": np.array([row for row, _ in self.errors], np.int64),
            "errors": np.array([text for _, text in self.errors], str),
            "free": np.array(sorted(self.free), np.int64),
            "readings": np.array(json.dumps(list(self.readings.items()))),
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
        self.free, self.readings = set(arrays["free"].tolist()), dict(json.loads(str(arrays["readings"])))
        rows = map(Trace, *(arrays[name] for name in Trace._fields))
        self.trace = dict(zip(arrays["traced"].tolist(), rows, strict=True))
