"""The running calls of one run: where they are made, and how they end."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import logging
import queue
import threading
import uuid
from collections.abc import Callable
from concurrent import futures
from typing import NamedTuple

import numpy as np

from jaxrobust._calls.cluster import DaskExecutor
from jaxrobust._calls.guard import Overlap, Report, Request, raised_outcome, work, work_remotely
from jaxrobust._calls.interrupts import POLL_SECONDS, raise_swallowed_interrupt
from jaxrobust._calls.outcome import Outcome, Simulate, failure_in_words
from jaxrobust._calls.processes import JaxAfterFork, ProcessPool, WithoutJax, forks, pickled
from jaxrobust._calls.returns import OutputError, shape_error
from jaxrobust._calls.simulator import Call
from jaxrobust._calls.stoppable import CallNotMade as CallNotMade
from jaxrobust._calls.stoppable import Stoppable
from jaxrobust._statement import Shapes, Statement, checks

MAX_WORKERS = 256

_log = logging.getLogger("jaxrobust")


def check_workers(workers: int, executor: futures.Executor | None, problem: Statement, processes: bool = False) -> None:
    """Refuse a way of making calls that cannot work, before any call is made."""
    checks.count("workers", workers, 1, MAX_WORKERS)
    if not isinstance(executor, futures.Executor | None):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got a {type(executor).__name__}; "
            "for a Dask client, pass client.get_executor()"
        )
    if not isinstance(processes, bool):
        raise TypeError(f"processes must be True or False, got {processes!r}; their number is given by workers=")
    if processes and executor is not None:
        raise ValueError("processes=True starts a pool of its own, so it cannot be combined with an executor")
    if isinstance(problem.simulator, Stoppable):
        return
    call = Call(problem, 0)
    if processes:
        pickled(call)
    if forks(executor) and call.needs_jax:
        raise JaxAfterFork


class Finished(NamedTuple):
    """A call whose outcome has been kept."""

    call_index: int
    outcome: Outcome
    overlap: Overlap


class Calls:
    """The running calls. Each reaches `keep` from the thread in which it ends, whatever the loop is doing.

    Attributes:
        running: the calls that have started and that `collect` has not yet returned, by their index.
        first_exception: the first exception that the simulator raised.
        is_python: whether the simulator is a Python function, whose calls may share state, or an external program.
    """

    def __init__(
        self,
        call: Call,
        keep: Callable[[Finished], None],
        workers: int,
        executor: futures.Executor | None,
        processes: bool,
        has_succeeded: bool,
    ) -> None:
        """Prepare the workers.

        Args:
            call: the problem's simulator.
            keep: stores a call that has ended. It may be called twice for one call.
            workers: how many calls may run at once.
            executor: the user's own executor, if any.
            processes: whether a Python simulator runs in other processes.
            has_succeeded: whether an earlier call has shown that the simulator returns what the problem declares.
        """
        self.running: dict[int, futures.Future[Report]] = {}
        self.first_exception: Exception | None = None
        self._keep = keep
        self._workers = workers
        self._executor = executor
        self._has_succeeded = has_succeeded
        self._width = call.width
        self._shapes: Shapes | None = call.problem.shapes if has_succeeded else None
        self._shapes_lock = threading.Lock()
        self._run = uuid.uuid4().hex
        self._serials = itertools.count()
        self._ended: queue.SimpleQueue[Finished | BaseException] = queue.SimpleQueue()
        self._kept: set[int] = set()

        self._program: Stoppable | None = None
        self._pool: ProcessPool | None = None
        self._simulate: Simulate = call.outcome
        if isinstance(call.problem.simulator, Stoppable):
            self._program = call.problem.simulator.session()
            self._simulate = self._program.call
        elif processes:
            self._pool = ProcessPool(call.outcome)
        elif forks(executor):
            self._simulate = WithoutJax(call.outcome)
        self.is_python = self._program is None

        self._threads: futures.ThreadPoolExecutor | None = None
        if executor is None and (workers > 1 or self._pool is not None):
            self._threads = futures.ThreadPoolExecutor(workers, "jaxrobust")

    @property
    def capacity(self) -> int:
        """How many calls may run at once just now."""
        if isinstance(self._executor, DaskExecutor):
            return int(np.clip(self._executor.threads(), 1, MAX_WORKERS))
        return self._workers

    @property
    def may_share_process(self) -> bool:
        """Whether two calls of a Python simulator could run in one process at the same time."""
        in_processes = self._pool is not None or isinstance(self._executor, futures.ProcessPoolExecutor)
        return self.is_python and not in_processes and self.capacity > 1

    def start(self, index: int, point: np.ndarray, key_index: int | None = None) -> None:
        """Start a call. With one worker and no executor, it is made in this thread before this method returns.

        Args:
            index: the number of the call, counted from zero.
            point: of shape `(point_size,)`.
            key_index: the index of an earlier call whose random key this one should get, in place of its own.
        """
        call_index = index if key_index is None else key_index
        future = self._submit(Request(point, call_index, self._width, self._run, next(self._serials)))
        self.running[index] = future
        future.add_done_callback(functools.partial(self._end, index))

    def _submit(self, request: Request) -> futures.Future[Report]:
        if self._executor is not None:
            return self._executor.submit(work_remotely, self._simulate, request)
        if self._threads is not None and self._pool is not None:
            return self._threads.submit(self._pool.work, request)
        if self._threads is not None:
            return self._threads.submit(work, self._simulate, request)
        future: futures.Future[Report] = futures.Future()
        future.set_result(work(self._simulate, request))
        return future

    def _end(self, index: int, future: futures.Future[Report]) -> None:
        """Keep the outcome of a call, and then pass it to the loop; or pass on what should stop the run."""
        try:
            report = future.result()
            finished = Finished(index, self._checked_outcome(report), report.overlap)
            self._keep(finished)
            self._kept.add(index)
        except BaseException as fault:
            self._ended.put(fault)
        else:
            self._ended.put(finished)

    def _checked_outcome(self, report: Report) -> Outcome:
        """The report's outcome, with a cause if it failed. A misdeclared problem raises an `OutputError`."""
        outcome = report.outcome
        if isinstance(report.exception, OutputError) and not self._has_succeeded:
            raise report.exception
        if self.first_exception is None:
            self.first_exception = report.exception
        if outcome.succeeded:
            self._has_succeeded = True
            return self._in_the_first_shapes(outcome)
        if outcome.error is None:
            return dataclasses.replace(outcome, error=failure_in_words(outcome.outputs))
        return outcome

    def _in_the_first_shapes(self, outcome: Outcome) -> Outcome:
        """The outcome, or a failed call if its arrays differ in shape from those of the first call to succeed."""
        with self._shapes_lock:
            if self._shapes is None:
                self._shapes = outcome.shapes
        if outcome.shapes == self._shapes:
            return outcome
        return raised_outcome(outcome.point, self._width, shape_error(outcome.shapes, self._shapes))

    @property
    def has_ended_call(self) -> bool:
        """Whether `collect` would return a call without waiting."""
        return not self._ended.empty()

    def collect(self) -> Finished | None:
        """Return a call that has ended, or None if none does within a moment. Raise what should stop the run."""
        raise_swallowed_interrupt()
        try:
            ended = self._ended.get(timeout=POLL_SECONDS)
        except queue.Empty:
            return None
        if isinstance(ended, BaseException):
            raise ended
        del self.running[ended.call_index]
        return ended

    def close(self) -> None:
        """Give up the calls that can be stopped, and keep the outcome of every other that this process can wait for."""
        if self._program is not None:
            self._program.stop(elsewhere=self._executor is not None and bool(self._unfinished()))
        if self._pool is not None:
            self._pool.stop()
        for future in self.running.values():
            future.cancel()
        try:
            self._wait_for_threads()
        finally:
            for index, future in self.running.items():
                if future.done() and index not in self._kept:
                    self._end(index, future)
            if self._pool is not None:
                self._pool.close(kill=bool(self._unfinished()))

    def _unfinished(self) -> list[futures.Future[Report]]:
        return [future for future in self.running.values() if not future.done()]

    def _wait_for_threads(self) -> None:
        if self._threads is None:
            return
        if self.is_python and self._unfinished():
            _log.warning("Waiting for %d running call(s); Ctrl-C leaves them.", len(self._unfinished()))
        while self._unfinished():
            futures.wait(self._unfinished(), POLL_SECONDS)
        self._threads.shutdown()
