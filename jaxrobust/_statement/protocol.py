"""The contract between a method and the runners."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement.task import Task

P = TypeVar("P", bound=Task)  # the kind of problem that a method solves


class Status(enum.IntEnum):
    """Why a run stopped. Compiled runs and studies hold the integer codes, which compare equal to these."""

    RUNNING = 0
    CONVERGED = 1
    BUDGET = 2
    INFEASIBLE = 3
    FAILED = 4
    NO_FAILURE_FOUND = 5
    LIMIT = 6
    WAITING = 7
    EXHAUSTED = 8
    STOPPED = 9

    @property
    def message(self) -> str:
        return _MESSAGES[self]

    def __str__(self) -> str:
        return f"{self.name.lower().replace('_', ' ')}: {self.message}"

    def __format__(self, spec: str) -> str:
        return format(int(self), spec) if spec.endswith("d") else format(str(self), spec)


_MESSAGES = {
    Status.RUNNING: "calls remain in the budget; continue the run to improve the answer.",
    Status.CONVERGED: "the method's stopping rule was met; tighten its tolerance to go on.",
    Status.BUDGET: "every call was used; raise the budget if the interval is too wide.",
    Status.INFEASIBLE: (
        "no design was found that meets the constraints, and x is the one that violates them least; "
        "relax the constraints, widen the bounds or raise the budget."
    ),
    Status.FAILED: "too few simulator calls succeeded to give an answer; check the simulator and the bounds.",
    Status.NO_FAILURE_FOUND: (
        "no failing sample was found, so only the upper end of the interval is informative; "
        "raise the budget or use a method for rare events."
    ),
    Status.LIMIT: (
        "the method stopped at a limit of its own on iterations or samples, or with doubts that it cannot settle; "
        "see any warnings, or raise that limit to go on."
    ),
    Status.WAITING: "the next point depends on calls that are still pending; tell their results first.",
    Status.EXHAUSTED: "every combination of the discrete variables has been tried, so more calls could add nothing.",
    Status.STOPPED: "the callback ended the run before its budget was used.",
}


class Doubt(enum.IntFlag):
    """The causes of a warning, in the order of their flags."""

    MISFIT = 1
    MOVING = 2
    EXTRAPOLATION = 4
    FAILED_CALLS = 8
    CENSORED = 16
    OUTLIERS = 32
    IMPRECISE = 64
    SAMPLING = 128

    def when(self, condition: Any) -> Array:
        return jnp.where(condition, int(self), 0).astype(jnp.int32)


WARNINGS = {
    Doubt.MISFIT: (
        "the model predicts its own calls badly near the answer; check the simulator for jumps or noise "
        '(noise="estimate"), raise the budget, or check the answer with rb.verify.'
    ),
    Doubt.MOVING: "the answer was still moving in the last calls; raise the budget.",
    Doubt.EXTRAPOLATION: "the answer rests on a region or a tail that no call reached; raise the budget.",
    Doubt.FAILED_CALLS: (
        "calls that failed, or gave a stand-in value, touch the answer, which is a guess there; "
        "mend the simulator or narrow the ranges."
    ),
    Doubt.CENSORED: (
        "clipped or stand-in values touch the answer; have the simulator return the value before it is clipped."
    ),
    Doubt.OUTLIERS: "calls that their close neighbours contradict were left out; check the simulator for glitches.",
    Doubt.IMPRECISE: (
        "the probability is not known to within 10%; raise the budget or, with dozens of inputs and cheap calls, "
        "use rb.methods.SubsetSimulation."
    ),
    Doubt.SAMPLING: (
        "the samples are so few that a measure is biased, or a risk uncertain by more than 10%; raise samples, or "
        "use the default method."
    ),
}


class Evaluations(NamedTuple):
    """Simulator calls, one a row.

    Attributes:
        points: what the simulator received: `x` (with any perturbation added), then `u`.
        outputs: what it returned, followed by the Jacobian row by row if the problem has gradients.
            A failed call is a row of NaN.
    """

    points: Any
    outputs: Any


class NamedEvaluations(Evaluations):
    """Those of a run that was stated by names. They know its `problem`, so that another can take them by name."""

    problem: Any = None
    readings: Any = None

    @classmethod
    def of(cls, evaluations: Evaluations, problem: Task, readings: Any = None) -> NamedEvaluations:
        named = cls(*evaluations)
        named.problem, named.readings = problem, readings
        return named

    def by_name(self) -> dict[str, Any]:
        points, names = np.asarray(self.points), self.problem.variable_names
        variables = {name: [self.problem.shown(i, value) for value in points[:, i]] for i, name in enumerate(names)}
        return variables | dict(zip(self.problem.value_names, self.outputs.T, strict=True)) | (self.readings or {})


class Front(NamedTuple):
    """The designs of a trade-off, none dominated, in the order of the first objective. Compiled runs pad with NaN.

    Attributes:
        x: a row for each design, or a dict of columns.
        values, intervals: each objective at each design, and its 95% interval.
        signs: 1 for an objective that is minimized, and -1 for one that is maximized.
    """

    x: Any
    values: Any
    intervals: Any
    signs: Any = None

    def best(self, *limits: float | None) -> Front:
        """The design that is best in the objective given as None, among those whose intervals keep the others' limits.

        `front.best(None, 0.3)` has the least first objective where the second is at most 0.3.
        """
        if np.ndim(self.values) != 2:
            raise ValueError("this is not the front of one run; take one, as in runs[0].front")
        if len(limits) != len(self.signs) or sum(limit is None for limit in limits) != 1:
            raise ValueError(f"give {len(self.signs)} limits, with None for the one objective to optimize")
        signs, ends = np.asarray(self.signs), np.array(limits, float)
        allowed = ~((signs[:, None] * np.asarray(self.intervals)).max(-1) > signs * ends).any(1)
        scores = np.where(allowed, (signs * np.asarray(self.values))[:, limits.index(None)], np.nan)
        if np.isnan(scores).all():
            raise ValueError(f"no design of the front keeps the limits {limits}")
        row = int(np.nanargmin(scores))
        return jax.tree.map(lambda column: column[row], self._replace(signs=None))


class Answer(NamedTuple):
    """A method's present recommendation, in the user's units. The fields are described in `rb.Result`.

    A reliability method gives an empty `x` and the probability as `value`. Fields left at None come out as NaN.
    """

    x: Any
    value: Any
    status: Any = Status.RUNNING
    feasible: Any = True
    interval: Any = None
    constraints: Any = None
    u: Any = None
    perturbation: Any = None
    near_failures: Any = False
    model: Any = None
    constraint_intervals: Any = None
    constraint_probabilities: Any = None
    doubts: Any = 0
    worst_points: Any = None
    front: Any = None


@dataclass(frozen=True)
class Method(Generic[P]):
    """An algorithm: a frozen, hashable configuration with four pure functions over a fixed-shape state.

    A runner calls `ask`, then `result`. While the status is RUNNING and calls remain, it evaluates the point and
    calls `tell`. Every run thus ends with an `ask`, which is where a method takes the newest outputs into account.
    """

    kinds: ClassVar[tuple[str, ...]] = ("deterministic", "worst-case", "random")
    handles: ClassVar[tuple[str, ...]] = ()  # which of a problem's `features` it can take
    needs_gradient: ClassVar[bool] = False

    def init(self, problem: P, key: Array, budget: int, data: Evaluations | None = None) -> Any:
        """The state before any call, given earlier `data`. It holds its own random key."""
        raise NotImplementedError

    def ask(self, problem: P, state: Any, pending: Array | None = None) -> tuple[Any, Array]:
        """The new state and the next point, `[x, u]`. `pending` has a row for each running call, padded with NaN."""
        raise NotImplementedError

    def tell(self, problem: P, state: Any, point: Array, outputs: Array) -> Any:
        """The state once `point` has returned `outputs`, which are NaN if the call failed."""
        raise NotImplementedError

    def result(self, problem: P, state: Any) -> Answer:
        """The recommendation as of the last `ask`."""
        raise NotImplementedError

    def prepare(self, problem: P, budget: int, earlier: int = 0) -> Self:
        """Refuse what cannot be solved, and settle any defaults that depend on the problem or the budget."""
        check_kind(self, problem)
        return self

    def capacities(self, rows: int) -> tuple[int, ...]:
        """The growing buffer sizes through which a run of `rows` evaluations passes. Each is compiled once."""
        return (rows,)

    def reserve(self, state: Any, capacity: int, rows: Any) -> Any:
        """The state with buffers for `capacity` evaluations, in a run that ends once it holds `rows`."""
        return state

    def _irregular(self, problem: P, state: Any) -> Any:
        """Whether the data need the code that a clear `problem.may_fail` leaves out, though no call has failed."""
        return False


def check_kind(solver: Any, problem: Task) -> None:
    if problem.kind not in solver.kinds:
        raise ValueError(
            f"{type(solver).__name__} solves {' and '.join(solver.kinds)} problems, but this is a {problem.kind} "
            "problem; leave out method= to get a suitable one"
        )
