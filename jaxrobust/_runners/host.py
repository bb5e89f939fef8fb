"""The host loop: any Python callable as the simulator, one call at a time or several at once."""

from __future__ import annotations

import collections
import concurrent.futures as futures
import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrobust._calls import Calls, Outcome, check_signature, check_workers, frozen_simulator, signals_raising
from jaxrobust._results import RAISED, ReliabilityResult, Result
from jaxrobust._runners.driver import Driver
from jaxrobust._runners.progress import progress_bar
from jaxrobust._statement import Evaluations, Method, Reliability, Task, forms, in_float64

STREAK = 5  # calls in a row that raise, after which one that has succeeded before is repeated to test for an outage


class SimulatorError(RuntimeError):
    """Every early call failed, or the simulator has stopped working. The first failure is this exception's cause."""


class Progress(NamedTuple):
    """What a `callback` gets after each call. The design and its value are the method's as of its last step."""

    calls: int
    failures: int
    budget: int
    x: Any
    value: float
    interval: Any


class Ledger:
    """What the loop knows of a run: the calls that are out, and those that have come back.

    Attributes:
        pending: the points that were issued and not yet told to the method, by the index of their call.
    """

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.pending: dict[int, np.ndarray] = {}
        self._returned: dict[int, Outcome] = {}
        self.streak: list[tuple[int, np.ndarray]] = []  # the latest calls, as long as each has raised
        self._held = len(driver.points)

    def issue(self, point: np.ndarray | None = None) -> int | None:
        """Ask for a point, unless one is given, and return the index of its call; None if there is nothing to ask."""
        point = self.driver.ask(list(self.pending.values())) if point is None else point
        if point is None:
            return None
        index = self.driver.calls + len(self.pending)
        self.pending[index] = point
        return index

    def finish(self, index: int, outcome: Outcome) -> None:
        """Keep the outcome of a call. Any thread may do so, at any time, and more than once."""
        self._returned.setdefault(index, outcome)

    def tell(self, index: int, outcome: Outcome) -> None:
        self.driver.tell(*outcome, asked_at=self.pending.pop(index, None))
        raised = outcome.error and RAISED.match(outcome.error)
        self.streak = [*self.streak, (index, outcome.point)] if raised else []

    def excuse(self, indices: Sequence[int]) -> None:
        """Take back the blame for the latest calls, which failed in an outage."""
        self._held -= len(indices)

    def settle(self) -> None:
        """Tell the method of the calls that have come back."""
        for index in list(self._returned):
            if index in self.pending:
                self.tell(index, self._returned[index])
            self._held = len(self.driver.points)
            del self._returned[index]

    def evaluations(self) -> Evaluations:
        """The earlier data and every finished call, whether or not the method has been told of it."""
        points, outputs = (list(part[: self._held]) for part in (self.driver.points, self.driver.outputs))
        for point, values, *_ in list(self._returned.values()):
            points.append(point)
            outputs.append(values if np.isfinite(values).all() else np.full_like(values, np.nan))
        problem = self.driver.plan.problem
        return Evaluations(np.reshape(points, (-1, problem.space.point_size)), np.reshape(outputs, (-1, problem.width)))


def check_simulator(problem: Task) -> None:
    with in_float64():
        (frozen_simulator if problem.gradient == "autodiff" else check_signature)(problem)


def _known_good(ledger: Ledger) -> np.ndarray:
    """The points of the calls that have succeeded."""
    points, outputs = ledger.driver.evaluations
    return points[np.isfinite(outputs).all(1) & ~np.isin(np.arange(len(points)), list(ledger.driver.free))]


def _stop_if_broken(ledger: Ledger, cause: BaseException | None) -> None:
    driver, streak = ledger.driver, ledger.streak
    if driver.hopeless:
        first = driver.errors[-driver.failures][1]
        raise SimulatorError(f"all {driver.calls} simulator calls failed; the first with: {first}") from cause
    if len(streak) > STREAK and any((_known_good(ledger) == point).all(1).any() for _, point in streak):
        message = (
            f"the simulator has stopped working: the last {len(streak)} calls failed, one of them at a point that had "
            "succeeded before. They are not held against their designs; go on once it is mended. "
            f"The last said: {driver.errors[-1][1]}"
        )
        ledger.excuse([index for index, _ in streak])
        raise SimulatorError(message) from cause


def drive(ledger: Ledger, workers: int, executor: futures.Executor | None, progress: bool, callback: Any) -> None:
    """Keep up to `workers` calls running until the method has nothing more to ask. Pending calls go first."""
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of one argument, got {callback!r}")
    driver = ledger.driver
    driver.slots = workers if workers > 1 else 0
    ledger.settle()
    left_over, ledger.streak, patience, seen = collections.deque(ledger.pending), [], STREAK, driver.calls
    calls = Calls(driver.plan.problem, driver.seed, ledger.finish, workers, executor, len(_known_good(ledger)) > 0)
    stopped = False
    with signals_raising(), contextlib.closing(calls), progress_bar(ledger, progress) as watch:
        while True:
            ledger.settle()
            _stop_if_broken(ledger, calls.first_error)
            if callback and driver.calls > seen and not stopped:
                stopped, seen = bool(callback(_progress(driver))), driver.calls
            index, patience = None, patience if len(ledger.streak) else STREAK
            if len(calls.running) < workers and calls.ended.empty() and not stopped:
                if left_over:
                    index = left_over.popleft()
                elif (
                    len(ledger.streak) >= patience
                    and driver.left(list(ledger.pending.values())) > 0
                    and len(good := _known_good(ledger))
                ):
                    index, patience = ledger.issue(good[-1]), 2 * patience
                else:
                    index = ledger.issue()
                watch()
            if index is None and not calls.running:
                return
            if index is None:
                calls.wait()
            elif index in ledger.pending:
                calls.start(index, ledger.pending[index])


def _progress(driver: Driver) -> Progress:
    problem = driver.plan.problem
    x, value, interval = next(reversed(driver.trace.values()), (np.full(problem.space.split, np.nan), np.nan, None))
    x = x if problem.design is None else forms.present(problem.design, (problem.forms or (None,))[0], x)
    return Progress(driver.calls, driver.failures, driver.plan.budget, x, float(value), interval)


def minimize(
    problem: Task,
    budget: int,
    *,
    seed: int = 0,
    method: Method | None = None,
    data: Any = None,
    workers: int = 1,
    executor: futures.Executor | None = None,
    progress: bool = False,
    callback: Callable[[Progress], Any] | None = None,
) -> Result:
    """Solve `problem` with at most `budget` calls of its simulator, which may be any Python callable.

    Args:
        method: by default chosen from the problem.
        data: earlier evaluations, `(points, outputs)`, which cost no calls.
        workers: how many calls run at once; in threads, unless an `executor` is given.
        progress: show a bar on standard error.
        callback: called as calls finish, with the `calls`, `failures`, `budget`, `x`, `value` and `interval` so far.
            If it returns true, the run ends once the running calls have.

    A call that raises or returns NaN or infinity is recorded and counted, and its region is avoided. If the run is
    interrupted, the exception's `evaluations` attribute holds every finished call, ready to pass as `data`.
    """
    ledger = Ledger(Driver(problem, method, budget, seed, data))
    check_workers(workers, executor, ledger.driver.plan.problem)
    check_simulator(ledger.driver.plan.problem)
    try:
        drive(ledger, workers, executor, progress, callback)
        return ledger.driver.result()
    except BaseException as error:
        error.evaluations = ledger.evaluations()  # type: ignore[attr-defined]
        raise


def failure_probability(
    g: Callable[..., Any],
    inputs: Any,
    *,
    below: Any = None,
    above: Any = None,
    budget: int,
    seed: int = 0,
    method: Method | None = None,
    outputs: int = 1,
    data: Any = None,
    workers: int = 1,
    executor: futures.Executor | None = None,
    progress: bool = False,
    callback: Callable[[Progress], Any] | None = None,
    censored: Any = None,
    failed_calls: str = "unknown",
    fidelities: Any = None,
) -> ReliabilityResult:
    """The probability that `g(u)` is `below` or `above` a threshold, for `u` drawn from `inputs`.

    With `outputs > 1`, `g` returns that many limit states, and the system fails if any of them does.
    The other arguments are those of `minimize` and `rb.Reliability`. For a study, pass the latter to `rb.study`.
    """
    problem = Reliability(
        g,
        inputs,
        below=below,
        above=above,
        outputs=outputs,
        censored=censored,
        failed_calls=failed_calls,
        fidelities=fidelities,
    )
    result = minimize(
        problem,
        budget,
        seed=seed,
        method=method,
        data=data,
        workers=workers,
        executor=executor,
        progress=progress,
        callback=callback,
    )
    assert isinstance(result, ReliabilityResult)
    return result
