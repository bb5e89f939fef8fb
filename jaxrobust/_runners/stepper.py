"""The steps of a run as compiled programs that the host calls, with the method's state between them."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Generator, Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._programs import Plan, Program, is_open, one_blas_thread
from jaxrobust._results import Result, Trace
from jaxrobust._runners.background import Job
from jaxrobust._runners.step_programs import StagedSteps, WholeSteps, is_key
from jaxrobust._runners.stepping import State, Told
from jaxrobust._statement import Evaluations, Status, checks, in_float64
from jaxrobust.methods import Composed
from jaxrobust.surrogate import Loop

RUNG = 64  # the least step between buffer sizes
RUNG_WITH_GRADIENTS = 16


@contextlib.contextmanager
def _computing() -> Iterator[None]:
    """The method's own work. The simulator is called outside it, with as many BLAS threads as the user set."""
    with in_float64(), one_blas_thread():
        yield


class Stepper:
    """A method's state, and the programs that advance it in float64.

    A Kriging loop reads its budget and the size of its initial design as data, and keeps its calls in buffers whose
    sizes come from a fixed ladder. So one set of programs serves every budget. Other methods shape their state by
    those numbers.

    Attributes:
        may_fail: whether the programs have the code for failed and censored calls. It is set once they need it.
    """

    def __init__(self, plan: Plan, seed: int, data: Evaluations | None) -> None:
        method, budget = plan.method, plan.budget
        self._rung = RUNG if plan.problem.gradient is None else RUNG_WITH_GRADIENTS
        self._uses_ladder = False
        self._reserved = (0, 0)  # the capacity of the buffers, and the rows at which the run ends
        self._stopped: State = None  # the state in which the method stopped, until something changes
        self.may_fail = data is not None and bool(np.isnan(data.outputs).any())

        if isinstance(method, Loop | Composed) and is_open(method) and method.initial is not None:
            self._uses_ladder = True
            budget = self._on_ladder(method.initial)
            initial = np.array(method.initial, np.int32)
            method = copy.copy(method)
            checks.assign(method, initial=initial)
            data = None if data is None else self._padded(data)
        with _computing():
            steps = StagedSteps if self._uses_ladder else WholeSteps
            self._steps = steps(Plan(plan.problem, method, 0, 0))
            self._keep(self._steps.start(seed, data, budget, self.may_fail))

    def _keep(self, told: Told) -> None:
        self.state = jax.block_until_ready(told.state)
        self.may_fail = self.may_fail or bool(np.asarray(told.is_irregular))
        self._stopped = None

    def _on_ladder(self, rows: int) -> int:
        """The next size on the ladder, which has four rungs to a doubling once they lie far enough apart."""
        step = max(self._rung, 2 ** (rows.bit_length() - 3))
        return -(-rows // step) * step

    def _padded(self, data: Evaluations) -> Evaluations:
        rows = len(data.points)
        spare = ((0, self._on_ladder(rows) - rows), (0, 0))
        return Evaluations(*(np.pad(part, spare, constant_values=np.nan) for part in data))

    def _capacity(self, plan: Plan, rows: int) -> int:
        if not self._uses_ladder:
            return plan.capacity(rows)
        largest = self._on_ladder(plan.earlier + plan.problem.most_calls(plan.budget))
        sizes = (self._on_ladder(size) for size in plan.method.capacities(largest) if size > RUNG)
        return next((size for size in sizes if size >= rows), largest)

    def make_room(self, plan: Plan, held: int, final_rows: int) -> None:
        """Have buffers for one more than the `held` evaluations, in a run that ends with `final_rows`."""
        capacity = self._capacity(plan, held + 1)
        if (capacity, final_rows) != self._reserved:
            with _computing():
                self.state = self._steps.reserve(self.state, capacity, final_rows)
            self._reserved = capacity, final_rows

    def resume(self) -> None:
        """Forget that the method had stopped, since the budget has changed."""
        self._stopped = None

    def ask(self, pending: np.ndarray | None) -> tuple[np.ndarray, Status, Trace]:
        """The next point, the status and the present answer. The state advances only if the method runs on."""
        with _computing():
            asked, self.may_fail = self._steps.ask(self.state, pending, self.may_fail)
            point, code, answer = jax.device_get((asked.point, asked.status, asked.answer))
        status = Status(int(code))
        if status == Status.RUNNING:
            self.state = asked.state
        else:
            self._stopped = None if status == Status.WAITING else asked.state
        return np.array(point), status, answer

    def tell(self, point: np.ndarray, outputs: np.ndarray, readings: object = None) -> None:
        """Take one call. Its other `readings` are of no use to the method."""
        self.may_fail = self.may_fail or not np.isfinite(outputs).all()
        with _computing():
            self._keep(self._steps.tell(self.state, point, outputs, self.may_fail))

    def result(self, held: int, no_pending: np.ndarray | None, is_spent: bool) -> Result:
        """The answer if the run ended with the `held` evaluations. It leaves the state as it is."""
        with _computing():
            state, may_fail = self._stopped, self.may_fail
            if state is None:
                state = self._steps.reserve(self.state, self._reserved[0], held)
                asked, may_fail = self._steps.ask(state, no_pending, may_fail)
                state = asked.state
            return jax.device_get(self._steps.result(state, is_spent, may_fail))

    def jobs(self, plan: Plan, held: int, slots: int) -> list[Job]:
        """What may be compiled ahead for a run with so many evaluations and pending rows, the most urgent first."""
        capacity, final_rows = self._reserved
        if not (capacity and self._steps.can_trace_ahead):
            return []
        capacities = [capacity]
        if capacity < final_rows and held >= capacity // 2:
            capacities.append(self._capacity(plan, capacity + 1))

        no_pending = np.full((slots, plan.problem.space.point_size), np.nan) if slots else None
        jobs: list[Job] = []
        for may_fail in sorted({self.may_fail, True}):
            for size in capacities:
                name = self, size, may_fail, slots
                programs = functools.partial(self._compile_ahead, self.state, size, no_pending, may_fail)
                jobs.append(Job(name, programs, is_next=not jobs))
        return jobs

    def _compile_ahead(
        self, state: State, capacity: int, pending: np.ndarray | None, may_fail: bool
    ) -> Generator[Program, None, None]:
        """It runs beside the simulator, so it reads nothing that a step changes, and leaves the BLAS threads alone."""
        with in_float64():
            state = self._steps.reserve(state, capacity, capacity)
            self._steps.reserve(state, capacity, capacity)  # This is the form that a change of the budget takes.
            yield from self._steps.compile_ahead(state, pending, may_fail)

    def snapshot(self) -> dict[str, np.ndarray]:
        """The state as plain arrays."""
        arrays = {"stepper": np.array([self.may_fail, *self._reserved], np.int64)}
        for name, state in (("state", self.state), ("stopped", self._stopped)):
            for i, leaf in enumerate(jax.tree.leaves(state)):
                arrays[f"{name} {i}"] = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Take up the `snapshot` of a stepper that was built with the same arguments."""
        leaves, structure = jax.tree.flatten(self.state)
        if sum(name.startswith("state ") for name in arrays) != len(leaves):
            raise ValueError("the saved state is that of another method")
        self.state = jax.tree.unflatten(structure, _saved_leaves(arrays, "state", leaves))
        self._stopped = None
        if "stopped 0" in arrays:
            self._stopped = jax.tree.unflatten(structure, _saved_leaves(arrays, "stopped", leaves))
        may_fail, capacity, final_rows = arrays["stepper"].tolist()
        self.may_fail = bool(may_fail)
        self._reserved = capacity, final_rows


def _saved_leaves(arrays: Mapping[str, np.ndarray], name: str, like: Sequence[Array]) -> list[np.ndarray | Array]:
    leaves: list[np.ndarray | Array] = []
    for i, leaf in enumerate(like):
        saved = arrays[f"{name} {i}"]
        if is_key(leaf):
            leaves.append(jax.random.wrap_key_data(jnp.asarray(saved), impl=jax.random.key_impl(leaf)))
        else:
            leaves.append(saved)
    return leaves
