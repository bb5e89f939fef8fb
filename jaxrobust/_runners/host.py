"""The host loop: any Python callable as the simulator, one call at a time or several at once."""

from __future__ import annotations

import collections
import concurrent.futures as futures
import functools
import logging
import pickle
import queue
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxrobust._runners.driver import Driver
from jaxrobust._runners.result import ReliabilityResult, Result
from jaxrobust._runners.simulator import Call, OutputError, check_signature, frozen_simulator
from jaxrobust._statement import Evaluations, Method, Reliability, Task, checks

MAX_WORKERS = 256
MAX_ERROR_LENGTH = 2000

# These say nothing about the point, so the call stays pending instead of being recorded as failed.
_NOT_THE_SIMULATORS_FAULT = (futures.CancelledError, futures.BrokenExecutor, pickle.PicklingError)


class SimulatorError(RuntimeError):
    """Every early call failed. The first failure is the cause of this exception."""


class Stoppable:
    """A simulator that wants to know the index of each call, and whose running calls can be ended."""

    def session(self) -> Self:
        """A copy for one run, once it has been checked that calls can start."""
        raise NotImplementedError

    def call(self, point: np.ndarray, index: int) -> np.ndarray:
        raise NotImplementedError

    def stop(self) -> None:
        """End the calls that this process is running. They raise `CancelledError`."""
        raise NotImplementedError


class Ledger:
    """What the loop knows of a run: the calls that are out, and those that have come back.

    Attributes:
        pending: the points that were issued and not yet told to the method, by the index of their call.
    """

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.pending: dict[int, np.ndarray] = {}
        self._returned: dict[int, tuple[np.ndarray, np.ndarray, str | None]] = {}
        self._held = len(driver.points)

    def issue(self) -> int | None:
        """Ask for a point and return the index of its call, or None if there is nothing to ask now."""
        point = self.driver.ask(list(self.pending.values()))
        if point is None:
            return None
        index = self.driver.calls + len(self.pending)
        self.pending[index] = point
        return index

    def finish(self, index: int, point: np.ndarray, outputs: np.ndarray, error: str | None) -> None:
        """Keep the outcome of a call. Any thread may do so, at any time, and more than once."""
        self._returned.setdefault(index, (point, outputs, error))

    def settle(self) -> None:
        """Tell the method of the calls that have come back."""
        for index in list(self._returned):
            if self.pending.pop(index, None) is not None:
                self.driver.tell(*self._returned[index])
            self._held = len(self.driver.points)
            del self._returned[index]

    def evaluations(self) -> Evaluations:
        """The earlier data and every finished call, whether or not the method has been told of it."""
        points, outputs = (list(part[: self._held]) for part in (self.driver.points, self.driver.outputs))
        for point, values, _ in list(self._returned.values()):
            points.append(point)
            outputs.append(values if np.isfinite(values).all() else np.full_like(values, np.nan))
        problem = self.driver.plan.problem
        return Evaluations(np.reshape(points, (-1, problem.space.point_size)), np.reshape(outputs, (-1, problem.width)))


def check_workers(workers: Any, executor: Any) -> None:
    checks.count("workers", workers, 1, MAX_WORKERS)
    if not isinstance(executor, futures.Executor | None):
        hint = "; pass client.get_executor()" if hasattr(executor, "get_executor") else ""
        raise TypeError(f"executor must be a concurrent.futures.Executor, got a {type(executor).__name__}{hint}")


def check_simulator(problem: Task) -> None:
    with jax.enable_x64(True):
        (frozen_simulator if problem.gradient == "autodiff" else check_signature)(problem)


def _at_once(call: Callable[..., Any], *arguments: Any) -> futures.Future[Any]:
    future: futures.Future[Any] = futures.Future()
    try:
        future.set_result(call(*arguments))
    except Exception as error:
        future.set_exception(error)
    return future


class _Calls:
    """The running calls. Each reaches the ledger from the thread in which it ends, whatever the loop is doing."""

    def __init__(self, ledger: Ledger, workers: int, executor: futures.Executor | None) -> None:
        problem = ledger.driver.plan.problem
        self.ledger, self.width = ledger, problem.width
        self.session = problem.simulator.session() if isinstance(problem.simulator, Stoppable) else None
        self.call = self.session.call if self.session else Call(problem, ledger.driver.seed)
        self.threads = futures.ThreadPoolExecutor(workers, "jaxrobust") if executor is None and workers > 1 else None
        self.executor = self.threads or executor
        self.running: dict[int, tuple[np.ndarray, futures.Future[Any]]] = {}
        self.ended: queue.SimpleQueue[tuple[int, BaseException | None]] = queue.SimpleQueue()
        self.first_error: BaseException | None = None
        self.proven = ledger.driver.calls > ledger.driver.failures

    def start(self, index: int) -> None:
        point = self.ledger.pending[index]
        future = (_at_once if self.executor is None else self.executor.submit)(self.call, point, index)
        self.running[index] = point, future
        future.add_done_callback(functools.partial(self._end, index, point))

    def _keep(self, index: int, point: np.ndarray, future: futures.Future[Any]) -> None:
        error = future.exception()
        if error is None:
            outputs = future.result()
            good = bool(np.isfinite(outputs).all())
            self.proven |= good
            self.ledger.finish(index, point, outputs, None if good else f"the simulator returned {outputs.tolist()}")
            return
        misdeclared = isinstance(error, OutputError) and not self.proven
        if misdeclared or isinstance(error, _NOT_THE_SIMULATORS_FAULT) or not isinstance(error, Exception):
            raise error
        self.first_error = self.first_error or error
        cause = f"{type(error).__name__}: {error}"[:MAX_ERROR_LENGTH]
        self.ledger.finish(index, point, np.full(self.width, np.nan), cause)

    def _end(self, index: int, point: np.ndarray, future: futures.Future[Any]) -> None:
        try:
            self._keep(index, point, future)
        except BaseException as error:
            self.ended.put((index, error))
        else:
            self.ended.put((index, None))

    def wait(self) -> None:
        """Return once a call has ended, or raise what should stop the run."""
        index, error = self.ended.get()
        if error is not None:
            raise error
        del self.running[index]

    def close(self) -> None:
        """Give up the calls that can be stopped, and keep the outcome of every other that this process can wait for."""
        for _, future in self.running.values():
            future.cancel()
        if self.session:
            self.session.stop()
        try:
            if self.threads:
                if not self.session and (busy := sum(future.running() for _, future in self.running.values())):
                    logging.getLogger("jaxrobust").warning("Waiting for %d running call(s); Ctrl-C leaves them.", busy)
                self.threads.shutdown()
        finally:
            for index, (point, future) in self.running.items():
                if future.done() and index in self.ledger.pending:
                    self._end(index, point, future)


def drive(
    ledger: Ledger, workers: int, executor: futures.Executor | None, watch: Callable[[], None] = lambda: None
) -> None:
    """Keep up to `workers` calls running until the method has nothing more to ask. Pending calls go first."""
    driver = ledger.driver
    driver.slots = workers if workers > 1 else 0
    ledger.settle()
    left_over = collections.deque(ledger.pending)
    calls = _Calls(ledger, workers, executor)
    try:
        while True:
            ledger.settle()
            if driver.hopeless:
                first = driver.errors[-driver.failures][1]
                message = f"all {driver.calls} simulator calls failed; the first with: {first}"
                raise SimulatorError(message) from calls.first_error
            index = None
            if len(calls.running) < workers and calls.ended.empty():
                index = left_over.popleft() if left_over else ledger.issue()
                watch()
            if index is None and not calls.running:
                return
            if index is None:
                calls.wait()
            elif index in ledger.pending:
                calls.start(index)
    finally:
        calls.close()


def minimize(
    problem: Task,
    budget: int,
    *,
    seed: int = 0,
    method: Method | None = None,
    data: Any = None,
    workers: int = 1,
    executor: futures.Executor | None = None,
) -> Result:
    """Solve `problem` with at most `budget` calls of its simulator, which may be any Python callable.

    Args:
        method: by default chosen from the problem.
        data: earlier evaluations, `(points, outputs)`, which cost no calls.
        workers: how many calls run at once; in threads, unless an `executor` is given.

    A call that raises or returns NaN or infinity is recorded and counted, and its region is avoided. If the run is
    interrupted, the exception's `evaluations` attribute holds every finished call, ready to pass as `data`.
    """
    check_workers(workers, executor)
    ledger = Ledger(Driver(problem, method, budget, seed, data))
    check_simulator(ledger.driver.plan.problem)
    try:
        drive(ledger, workers, executor)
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
    censored: Any = None,
    failed_calls: str = "unknown",
) -> ReliabilityResult:
    """The probability that `g(u)` is `below` or `above` a threshold, for `u` drawn from `inputs`.

    With `outputs > 1`, `g` returns that many limit states, and the system fails if any of them does.
    The other arguments are those of `minimize` and `rb.Reliability`. For a study, pass the latter to `rb.study`.
    """
    problem = Reliability(
        g, inputs, below=below, above=above, outputs=outputs, censored=censored, failed_calls=failed_calls
    )
    result = minimize(problem, budget, seed=seed, method=method, data=data, workers=workers, executor=executor)
    assert isinstance(result, ReliabilityResult)
    return result
