"""The compiled programs by which the host steps a method: each step whole, or that of a Kriging loop in stages."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._programs import LoweredPlan, Plan, Program, Programs
from jaxrobust._results import Result, Trace, assemble
from jaxrobust._runners import stepping
from jaxrobust._runners.stepping import State, Told
from jaxrobust._statement import Evaluations
from jaxrobust.methods import Composed
from jaxrobust.surrogate import Loop, OnRows, Stages, Step, stages_of

Tree = TypeVar("Tree")

_NOT_LOOKED_INTO = cast(Array, np.False_)  # This stands for `Told.is_irregular` where the check is put off.


class Asked(NamedTuple):
    """What one `ask` gives."""

    state: State
    point: Array
    status: Array
    answer: Trace


def is_key(leaf: Array) -> bool:
    """Whether an array holds random keys."""
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _strongly_typed(tree: Tree) -> Tree:
    """The arrays without weak types, whose coming and going would compile each step again."""

    def strong(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf if is_key(leaf) else jax.lax.convert_element_type(leaf, leaf.dtype)

    return jax.tree.map(strong, tree)


def _asked(plan: LoweredPlan, state: State, point: Array, may_fail: bool) -> Asked:
    answer = stepping.answer(plan, state, may_fail)
    return Asked(_strongly_typed(state), point, jnp.asarray(answer.status), stepping.trace_row(answer))


def _start(plan: LoweredPlan, seed: Array, data: Evaluations | None, budget: int, may_fail: bool) -> Told:
    return _strongly_typed(stepping.start(plan, jax.random.key(seed), budget, data, may_fail))


def _reserve(plan: LoweredPlan, state: State, rows: Array, capacity: int) -> State:
    return _strongly_typed(plan.method.reserve(state, capacity, rows))


def _ask(plan: LoweredPlan, state: State, pending: Array | None, may_fail: bool) -> Asked:
    state, point = plan.method.ask(plan.task.replace(may_fail=may_fail), state, pending)
    return _asked(plan, state, point, may_fail)


def _tell(plan: LoweredPlan, state: State, point: Array, outputs: Array, may_fail: bool) -> Told:
    return _strongly_typed(stepping.tell(plan, state, point, outputs, may_fail))


def _result(plan: LoweredPlan, state: State, is_spent: Array, may_fail: bool) -> Result:
    return assemble(plan.task, stepping.answer(plan, state, may_fail), is_spent)


class WholeSteps:
    """The programs of any method. Each takes `may_fail`, as the functions of `stepping` do."""

    def __init__(self, plan: Plan) -> None:
        self._run = Programs(plan)
        self._blank_call = np.zeros(plan.problem.space.point_size), np.zeros(plan.problem.width)

    @property
    def can_trace_ahead(self) -> bool:
        """Whether tracing runs none of the user's code, so that it may be put off and done beside the calls."""
        return self._run.shape.is_elementary

    def start(self, seed: int, data: Evaluations | None, budget: int, may_fail: bool) -> Told:
        """The state before any call."""
        return self._run(_start, np.uint32(seed), data, budget=budget, may_fail=may_fail)

    def reserve(self, state: State, capacity: int, rows: int) -> State:
        """The state with buffers for `capacity` evaluations, in a run that ends with `rows`."""
        return self._run(_reserve, state, np.int64(rows), capacity=capacity)

    def ask(self, state: State, pending: np.ndarray | None, may_fail: bool) -> tuple[Asked, bool]:
        """One step, and whether it took the code for failed and censored calls."""
        return self._run(_ask, state, pending, may_fail=may_fail), may_fail

    def tell(self, state: State, point: np.ndarray, outputs: np.ndarray, may_fail: bool) -> Told:
        """The state with one more call."""
        return self._run(_tell, state, point, outputs, may_fail=may_fail)

    def result(self, state: State, is_spent: bool, may_fail: bool) -> Result:
        """The answer of the last step."""
        return self._run(_result, state, np.bool_(is_spent), may_fail=may_fail)

    def compile_ahead(self, state: State, pending: np.ndarray | None, may_fail: bool) -> Iterator[Program]:
        """Trace the programs for such a state one by one, and leave each with the compiler."""
        yield self._run.prepare(_tell, state, *self._blank_call, may_fail=may_fail)
        yield self._run.prepare(_ask, state, pending, may_fail=may_fail)
        yield self._run.prepare(_result, state, np.False_, may_fail=may_fail)


def _stages(plan: LoweredPlan, may_fail: bool) -> Stages:
    method, task = plan.method, plan.task
    if isinstance(method, OnRows):
        task = method.posed
        method = method.method
    task = task.replace(may_fail=may_fail)
    if isinstance(method, Composed):
        method = method.loop(task)
    assert isinstance(method, Loop)
    return stages_of(method, task)


def _first_state(plan: LoweredPlan, seed: Array, data: Evaluations | None, budget: int) -> State:
    return _strongly_typed(stepping.first_state(plan, jax.random.key(seed), budget, data))


def _begin(plan: LoweredPlan, state: State, pending: Array | None, may_fail: bool) -> Step:
    return _strongly_typed(_stages(plan, may_fail).begin(state, pending))


def _extend(plan: LoweredPlan, step: Step) -> Step:
    return _strongly_typed(_stages(plan, may_fail=True).extend(step))


def _is_irregular(plan: LoweredPlan, state: State) -> Array:
    return jnp.asarray(plan.method.is_irregular(plan.task.replace(may_fail=False), state))


def _fit(plan: LoweredPlan, step: Step, may_fail: bool) -> Step:
    return _strongly_typed(_stages(plan, may_fail).fit(step))


def _choose(plan: LoweredPlan, step: Step, may_fail: bool) -> Step:
    return _strongly_typed(_stages(plan, may_fail).choose(step))


def _end(plan: LoweredPlan, step: Step, may_fail: bool) -> Asked:
    return _asked(plan, *_stages(plan, may_fail).end(step), may_fail)


def _add(plan: LoweredPlan, state: State, point: Array, outputs: Array) -> State:
    return _strongly_typed(plan.method.tell(plan.task, state, point, outputs))


class StagedSteps(WholeSteps):
    """The programs of a Kriging loop, with one for each of its `Stages`.

    The initial design needs only small ones. So whether the data are irregular is not looked into at each `tell`, but
    when the models are about to be fitted.
    """

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._heavy = self._run.for_stages(is_light=False)
        self._run = self._run.for_stages(is_light=True)

    def start(self, seed: int, data: Evaluations | None, budget: int, may_fail: bool) -> Told:
        return Told(self._run(_first_state, np.uint32(seed), data, budget=budget), _NOT_LOOKED_INTO)

    def ask(self, state: State, pending: np.ndarray | None, may_fail: bool) -> tuple[Asked, bool]:
        step = self._run(_begin, state, pending, may_fail=may_fail)
        needs_models, needs_spare = jax.device_get((step.needs_models, step.needs_spare))
        if needs_models and not may_fail and self._run(_is_irregular, state):
            return self.ask(state, pending, may_fail=True)

        is_due = needs_models or not self.can_trace_ahead  # A fault in the user's code must show before any call.
        if is_due and not jax.config.values["jax_disable_jit"]:
            self._heavy.prepare(_choose, step, may_fail=may_fail)
            self._heavy.prepare(_fit, step, may_fail=may_fail)
        if needs_models:
            step = self._heavy(_fit, step, may_fail=may_fail)
            step = self._heavy(_choose, step, may_fail=may_fail)
        elif needs_spare:
            step = self._run(_extend, step)
        return self._run(_end, step, may_fail=may_fail), may_fail

    def tell(self, state: State, point: np.ndarray, outputs: np.ndarray, may_fail: bool) -> Told:
        return Told(self._run(_add, state, point, outputs), _NOT_LOOKED_INTO)

    def compile_ahead(self, state: State, pending: np.ndarray | None, may_fail: bool) -> Iterator[Program]:
        step = self._run(_begin, state, pending, may_fail=may_fail)
        yield self._run.prepare(_add, state, *self._blank_call)
        yield self._run.prepare(_end, step, may_fail=may_fail)
        yield self._heavy.prepare(_choose, step, may_fail=may_fail)
        yield self._heavy.prepare(_fit, step, may_fail=may_fail)
        if not may_fail:
            yield self._run.prepare(_is_irregular, state)
        yield self._run.prepare(_result, state, np.False_, may_fail=may_fail)
