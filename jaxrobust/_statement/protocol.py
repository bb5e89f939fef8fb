"""The contract between a method and the runners."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

from jax import Array

from jaxrobust._statement.answer import Answer
from jaxrobust._statement.evaluations import Evaluations
from jaxrobust._statement.task import Task

P = TypeVar("P", bound=Task)  # the kind of task that a method solves
State = Any  # a method's own pytree, whose shapes do not change from step to step


@dataclass(frozen=True)
class Method(Generic[P]):
    """An algorithm: a frozen, hashable configuration with four pure functions over a state of fixed shape.

    A runner calls `ask`, then `result`. While the status is RUNNING and calls remain, it evaluates the point and
    calls `tell`. Every run thus ends with an `ask`, which is where a method takes the newest outputs into account.

    Attributes:
        kinds: the kinds of task that the method solves.
        handles: which of a task's `features` it can take.
        needs_gradient: whether it must be told the simulator's Jacobian.
        takes_any_point: whether `tell` takes a point other than the one that `ask` gave. If so, the method is told
            the point that a program really received, which a template may have rounded.
    """

    kinds: ClassVar[tuple[str, ...]] = ("deterministic", "worst-case", "random")
    handles: ClassVar[tuple[str, ...]] = ()
    needs_gradient: ClassVar[bool] = False
    takes_any_point: ClassVar[bool] = False

    def init(self, problem: P, key: Array, budget: int, data: Evaluations | None = None) -> State:
        """The state before any call.

        Args:
            problem: the task.
            key: a JAX random key, which the state keeps.
            budget: the most calls that will be made.
            data: earlier evaluations, which may be padded with rows of NaN.
        """
        raise NotImplementedError

    def ask(self, problem: P, state: State, pending: Array | None = None) -> tuple[State, Array]:
        """Choose the next call.

        Args:
            problem, state: the task, and the state after the last `tell`.
            pending: a row for each call that is still running, padded with rows of NaN.

        Returns:
            The new state, and the point `[x, u]` in the user's units, of shape `(space.point_size,)`.
        """
        raise NotImplementedError

    def tell(self, problem: P, state: State, point: Array, outputs: Array) -> State:
        """The state once `point` has returned `outputs`, of shape `(problem.width,)`. They are NaN if it failed.

        Only a method that `handles` "partial rows" gets a mixture, which `rb.surrogate.Data.add` explains.
        """
        raise NotImplementedError

    def result(self, problem: P, state: State) -> Answer:
        """The recommendation as of the last `ask`."""
        raise NotImplementedError

    def prepare(self, problem: P, budget: int, earlier: int = 0) -> Self:
        """Refuse a task that cannot be solved, and return the method with any defaults that depend on it settled.

        It runs before the first call, and outside any compiled program. `earlier` counts the earlier evaluations.
        """
        check_kind(self, problem)
        return self

    def bounds_gap(self, problem: P) -> bool:
        """Whether its answers to this task have a `gap_bound`, without which a run cannot stop at a tolerance."""
        return False

    def capacities(self, rows: int) -> tuple[int, ...]:
        """The growing buffer sizes through which a run of `rows` evaluations passes. Each is compiled once."""
        return (rows,)

    def reserve(self, state: State, capacity: int, rows: int | Array) -> State:
        """The state with buffers for `capacity` evaluations, in a run that ends once it holds `rows`."""
        return state

    def is_irregular(self, problem: P, state: State) -> Array | bool:
        """Whether the data need the code that a clear `problem.may_fail` leaves out, though no call has failed.

        A method that runs another inside itself passes this question on.
        """
        return False


class _Solver(Protocol):
    @property
    def kinds(self) -> tuple[str, ...]: ...


def check_kind(solver: _Solver, task: Task) -> None:
    """Refuse a task of a kind that a method or a rule does not solve."""
    if task.kind not in solver.kinds:
        raise ValueError(
            f"{type(solver).__name__} solves {' and '.join(solver.kinds)} problems, but this is a {task.kind} "
            "problem; leave out method= to get a suitable one"
        )
