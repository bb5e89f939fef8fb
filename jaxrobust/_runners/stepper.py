"""The steps of a run as compiled programs that the host calls, with the method's state between them."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._programs import LoweredPlan, Plan, Programs, is_open, one_blas_thread
from jaxrobust._results import Result, Trace, assemble
from jaxrobust._runners import stepping
from jaxrobust._runners.stepping import State
from jaxrobust._statement import Evaluations, Status, checks, in_float64
from jaxrobust.methods import Composed
from jaxrobust.surrogate import Loop

RUNG = 64  # the least step between buffer sizes
RUNG_WITH_GRADIENTS = 16


class Asked(NamedTuple):
    """What one `ask` gives."""

    state: State
    point: Array
    status: Array
    answer: Trace


def _is_key(leaf: Array) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _strongly_typed(state: State) -> State:
    """The state without weak types, whose coming and going would compile each step again."""

    def strong(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf if _is_key(leaf) else jax.lax.convert_element_type(leaf, leaf.dtype)

    return jax.tree.map(strong, state)


def _start(plan: LoweredPlan, seed: Array, data: Evaluations | None, budget: int, may_fail: bool) -> stepping.Told:
    return _strongly_typed(stepping.start(plan, jax.random.key(seed), budget, data, may_fail))


def _reserve(plan: LoweredPlan, state: State, rows: Array, capacity: int) -> State:
    return _strongly_typed(plan.method.reserve(state, capacity, rows))


def _ask(plan: LoweredPlan, state: State, pending: Array | None, may_fail: bool) -> Asked:
    state, point, answer = stepping.ask(plan, state, pending, may_fail)
    trace = stepping.trace_row(answer)
    return Asked(_strongly_typed(state), point, jnp.asarray(answer.status), trace)


def _tell(plan: LoweredPlan, state: State, point: Array, outputs: Array, may_fail: bool) -> stepping.Told:
    return _strongly_typed(stepping.tell(plan, state, point, outputs, may_fail))


def _result(plan: LoweredPlan, state: State, is_spent: Array, may_fail: bool) -> Result:
    return assemble(plan.task, stepping.answer(plan, state, may_fail), is_spent)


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
            self._run = Programs(Plan(plan.problem, method, 0, 0))
            self._keep(self._run(_start, np.uint32(seed), data, budget=budget, may_fail=self.may_fail))

    def _keep(self, told: stepping.Told) -> None:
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
                self.state = self._run(_reserve, self.state, np.int64(final_rows), capacity=capacity)
            self._reserved = capacity, final_rows

    def resume(self) -> None:
        """Forget that the method had stopped, since the budget has changed."""
        self._stopped = None

    def ask(self, pending: np.ndarray | None) -> tuple[np.ndarray, Status, Trace]:
        """The next point, the status and the present answer. The state advances only if the method runs on."""
        with _computing():
            asked = self._run(_ask, self.state, pending, may_fail=self.may_fail)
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
            self._keep(self._run(_tell, self.state, point, outputs, may_fail=self.may_fail))

    def result(self, held: int, no_pending: np.ndarray | None, is_spent: bool) -> Result:
        """The answer if the run ended with the `held` evaluations. It leaves the state as it is."""
        with _computing():
            state = self._stopped
            if state is None:
                state = self._run(_reserve, self.state, np.int64(held), capacity=self._reserved[0])
                state = self._run(_ask, state, no_pending, may_fail=self.may_fail).state
            return jax.device_get(self._run(_result, state, np.bool_(is_spent), may_fail=self.may_fail))

    def snapshot(self) -> dict[str, np.ndarray]:
        """The state as plain arrays."""
        arrays = {"stepper": np.array([self.may_fail, *self._reserved], np.int64)}
        for name, state in (("state", self.state), ("stopped", self._stopped)):
            for i, leaf in enumerate(jax.tree.leaves(state)):
                arrays[f"{name} {i}"] = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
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
        if _is_key(leaf):
            leaves.append(jax.random.wrap_key_data(jnp.asarray(saved), impl=jax.random.key_impl(leaf)))
        else:
            leaves.append(saved)
    return leaves
