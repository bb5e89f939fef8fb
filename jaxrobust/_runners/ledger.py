"""The bookkeeping between a method and its calls, which may end in any order and in any thread."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxrobust._calls import Finished, Outcome, gaps, interruptibly
from jaxrobust._results import Result
from jaxrobust._runners.driver import Driver
from jaxrobust._runners.settling import has_settled, may_be_settled
from jaxrobust._statement import Evaluations, NamedEvaluations, Status


class Ledger:
    """What the loop knows of a run: the calls that are out, and those that have come back.

    This one lives in memory. A campaign's subclass stores each step as well. After an exception, the driver may be
    in the middle of a step, and only `evaluations` may be used.

    Attributes:
        pending: the points that were issued and not yet told to the method, by the index of their call.
        stopped: whether the callback ended the latest run.
        tolerance: no more points are issued while the answer is settled to this share of its value.
    """

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.pending: dict[int, np.ndarray] = {}
        self.stopped = False
        self.tolerance: float | None = None
        self._was_settled = False
        self._judged_at: tuple[int, float] | None = None  # This is the count of evaluations, and the tolerance.
        self._earlier = driver.evaluations
        self._finished: dict[int, Outcome] = {}
        self._untold: dict[int, Outcome] = {}

    def calls_left(self) -> int:
        """How many more calls the budget pays for, besides the pending ones."""
        return self.driver.left(list(self.pending.values()))

    def next_index(self) -> int:
        """The index that the next call will get."""
        return self.driver.calls + len(self.pending)

    def is_settled(self) -> bool:
        """Whether the answer is known to the tolerance, and nothing warns."""
        if self.tolerance is None or not may_be_settled(self.driver, self.tolerance):
            return False
        grounds = len(self.driver.points), self.tolerance
        if self._judged_at != grounds:
            self._was_settled = has_settled(self._answer(), self.tolerance)
            self._judged_at = grounds
        return self._was_settled

    def issue(self, point: np.ndarray | None = None) -> int | None:
        """Ask for a point, unless one is given, and return the index of its call; None if there is nothing to ask."""
        if point is None and not self.is_settled():
            pending = list(self.pending.values())
            point = interruptibly(lambda: self.driver.ask(pending), "choosing the next call")
        if point is None:
            return None
        index = self.next_index()
        self.pending[index] = point
        return index

    def finish(self, index: int, outcome: Outcome) -> None:
        """Keep the outcome of a call. Any thread may do so, at any time, and more than once."""
        self._finished.setdefault(index, outcome)
        self._untold.setdefault(index, outcome)

    def settle(self) -> None:
        """Tell the method of the calls that have come back."""
        for index in list(self._untold):
            outcome = self._untold.pop(index)
            if index in self.pending:
                self.tell(index, outcome)

    def tell(self, index: int, outcome: Outcome) -> None:
        """Tell the method of one call, which is then no longer pending."""
        asked_at = self.pending.pop(index, None)
        interruptibly(lambda: self.driver.tell(outcome, asked_at=asked_at))

    def excuse(self, indices: Sequence[int]) -> None:
        """Take back the blame for calls that failed in an outage. The run ends next."""
        for index in indices:
            self._finished.pop(index, None)

    def set_aside(self, indices: Sequence[int], reason: str) -> None:
        """Stop using calls whose results cannot be trusted. The run ends next.

        Args:
            indices: those of the calls, all of which have finished.
            reason: why, for a ledger that keeps a history.
        """
        self.excuse(indices)

    def note_unchecked(self, finished: Finished) -> None:
        """Remember for a later run that a call overlapped others in threads. A ledger in memory has no later run."""

    def unchecked(self) -> list[Finished]:
        """The calls that overlapped in an earlier run, which ended before it could check them."""
        return []

    def clear_unchecked(self) -> None:
        """Forget those calls, once the check of threads has a verdict."""

    def successful_points(self) -> np.ndarray:
        """The points of the paid calls that have succeeded, in their order, of shape `(n, point_size)`."""
        points, outputs = self.driver.evaluations
        succeeded = np.isfinite(outputs).all(axis=1)
        is_earlier_data = np.isin(np.arange(len(points)), list(self.driver.free))
        return np.asarray(points)[succeeded & ~is_earlier_data]

    def evaluations(self) -> Evaluations:
        """The earlier data and every finished call, whether or not the method has been told of it."""
        finished = list(self._finished.values())
        points = np.vstack([self._earlier.points, *(outcome.point for outcome in finished)])
        problem = self.driver.plan.problem
        shapes = next((outcome.shapes for outcome in finished if outcome.succeeded), problem.shapes)
        if shapes != problem.shapes:
            problem = problem.with_shapes(shapes)
        finished = [
            each if each.partial is None else gaps.outcome(problem, each.point, each.partial) for each in finished
        ]
        rows = [*self._earlier.outputs, *(outcome.usable_outputs for outcome in finished)]
        outputs = np.full((len(rows), problem.width), np.nan)
        for i, row in enumerate(rows):
            if row is not None and len(row) == problem.width:
                outputs[i] = row
        evaluations = Evaluations(points, outputs)
        return (
            NamedEvaluations.of(evaluations, problem.statement())
            if problem.shapes
            else gaps.marked(evaluations, problem)
        )

    def _answer(self) -> Result:
        return interruptibly(self.driver.result, "working out the answer")

    def result(self) -> Result:
        """The answer as the run stands."""
        result = dataclasses.replace(self._answer(), tolerance=self.tolerance)
        if result.status == Status.RUNNING and self.is_settled():
            return dataclasses.replace(result, status=Status.CONVERGED)
        if self.stopped and result.status == Status.RUNNING:
            return dataclasses.replace(result, status=Status.STOPPED)
        return result
