"""The plan of a run, as the host holds it and as a compiled program gets it."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxrobust._programs.shape import Shape
from jaxrobust._programs.user_code import Frozen
from jaxrobust._statement import (
    ClosedForm,
    Entries,
    Method,
    Parameters,
    Statement,
    Task,
    Term,
    Translator,
    array,
    foreign_parts,
    lower,
    split,
)
from jaxrobust.surrogate import OnRows, Rule

_EARLIER_BLOCK = 16  # Earlier data are counted in blocks, so that a few more of them need no new compilation.


class Plan(NamedTuple):
    """A problem, the method for it, the budget of calls, the number of earlier evaluations, and the calls of a step."""

    problem: Statement
    method: Method
    budget: int
    earlier: int
    batch: int = 1

    @property
    def capacities(self) -> tuple[int, ...]:
        """The growing buffer sizes through which the run passes."""
        return _capacities(self.method, self.problem.most_calls(self.budget), self.earlier)

    def capacity(self, rows: int) -> int:
        """The smallest buffer size that holds `rows` evaluations."""
        return _smallest_fit(self.capacities, rows)


class LoweredPlan(NamedTuple):
    """The plan inside a program. It has a task in place of the problem, and its numbers may be traced.

    Attributes:
        simulator: the simulator as it traced, or None if it is called from the host.
        parameters: the numbers that it takes.
    """

    task: Task
    translator: Translator
    method: Method
    budget: int
    earlier: int
    simulator: Frozen | None
    parameters: Parameters | None
    batch: int = 1

    @property
    def capacities(self) -> tuple[int, ...]:
        """The growing buffer sizes through which the run passes."""
        return _capacities(self.method, self.task.most_calls(self.budget), self.earlier)

    def capacity(self, rows: int) -> int:
        """The smallest buffer size that holds `rows` evaluations."""
        return _smallest_fit(self.capacities, rows)

    def simulate(self, point: Array, key: Array) -> tuple[Array, dict[str, Array]]:
        """The outputs of one call, all NaN if it failed, and its other readings by name."""
        assert self.simulator is not None
        return self.simulator(point, key, array(() if self.parameters is None else self.parameters.values))


def _capacities(method: Method, calls: int, earlier: int) -> tuple[int, ...]:
    blocks = -(-earlier // _EARLIER_BLOCK)
    return method.capacities(calls + blocks * _EARLIER_BLOCK)


def _smallest_fit(capacities: Sequence[int], rows: int) -> int:
    return next((size for size in capacities if size >= rows), capacities[-1])


def _holds_users(method: Method, *bases: type) -> bool:
    """Whether the method is, or has as a part, a user's own subclass of one of these."""
    skeleton, _ = split(method, lift=False)
    kinds = [part if isinstance(part, type) else type(part) for part in foreign_parts(skeleton)]
    return any(issubclass(kind, bases) for kind in kinds)


def is_open(method: Method) -> bool:
    """Whether a method takes traced numbers, as the package's own do."""
    return not _holds_users(method, Method)


def task_for(method: Method, problem: Statement) -> Task:
    """What a method is shown of a problem. A user's own method or rule gets it by name and in rows, as released."""
    if _holds_users(method, Method, Rule):
        return problem.posed()
    task, _ = lower(problem)
    return task


def split_for_compiling(plan: object, simulator: Frozen | None) -> tuple[Any, list[Any]]:
    """The skeleton and the numbers of a plan, which is lowered first, or of any other tree of dataclasses.

    A method of the user's own gets concrete numbers, and so does a run in float32.
    """
    lift = jax.config.values["jax_enable_x64"]
    if isinstance(plan, Plan):
        lift = lift and is_open(plan.method)
        plan = _lowered(plan, simulator)
    return split(plan, lift)


def _lowered(plan: Plan, simulator: Frozen | None) -> LoweredPlan:
    problem = _with_frozen_closed_forms(plan.problem)
    task, translator = lower(problem)
    method = plan.method
    if _holds_users(method, Method, Rule):
        method = OnRows(method, problem.posed())
    parameters = None
    if simulator is not None and problem.parameters is not None:
        parameters = Parameters(problem.parameters.values)
    return LoweredPlan(task, translator, method, plan.budget, plan.earlier, simulator, parameters, plan.batch)


def _with_frozen_closed_forms(problem: Statement) -> Statement:
    """The problem with each closed form as it traces now."""
    design = jax.ShapeDtypeStruct((problem.space.split,), jax.dtypes.canonicalize_dtype(float))

    def frozen(term: Term) -> Term:
        if not isinstance(term.source, ClosedForm):
            return term
        return dataclasses.replace(term, source=ClosedForm(Frozen.of(term.source.function, design)))

    return problem.replace(
        terms=tuple(map(frozen, problem.terms)),
        cheap_limits=tuple(map(frozen, problem.cheap_limits)),
        entries=_with_frozen_derived(problem),
    )


def _with_frozen_derived(problem: Statement) -> Entries | None:
    """The layout of the problem's entries, with each derived quantity as it traces now."""
    layout = problem.entries
    if layout is None:
        return None
    real = jax.dtypes.canonicalize_dtype(float)
    arguments = [jax.ShapeDtypeStruct((size,), real) for size in (layout.size, problem.space.point_size)]
    derived = [dataclasses.replace(each, function=Frozen.of(each.function, *arguments)) for each in layout.derived]
    return dataclasses.replace(layout, derived=tuple(derived))


def restored(shape: Shape, numbers: Sequence[jax.Array]) -> Any:
    """The plan as a program sees it, with traced numbers."""
    plan = shape.joined(numbers)
    if isinstance(plan, LoweredPlan):
        # The spaces are worked out here, and not within the first loop that needs them.
        _ = plan.task.space.built
        if isinstance(plan.method, OnRows):
            _ = plan.method.posed.space.built
    return plan
