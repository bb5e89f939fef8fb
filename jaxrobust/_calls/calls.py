"""The simulator's running calls, and whose fault it is when one gives nothing.

What the simulator raises is caught beside it, in the worker, and comes back as a failed call. So an exception that
reaches the loop arose in the executor or the machine, whatever its type: it stops the run, and the call stays pending.
"""

from __future__ import annotations

import contextlib
import functools
import logging
import pickle
import queue
import signal
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, Self

import numpy as np

from jaxrobust._calls.returns import OutputError
from jaxrobust._calls.simulator import Call, Outcome, takes_key
from jaxrobust._programs import uses_jax
from jaxrobust._statement import Task, checks, is_own

MAX_WORKERS = 256
MAX_ERROR_LENGTH = 2000


class CallNotMade(futures.BrokenExecutor):
    """A simulator of the package's own could not start or finish, for a reason that says nothing about the point."""


class Stoppable:
    """A simulator that wants to know the index of each call, and whose running calls can be ended."""

    def session(self) -> Self:
        """A copy for one run, once it has been checked that calls can start."""
        raise NotImplementedError

    def call(self, point: np.ndarray, index: int) -> Outcome:
        raise NotImplementedError

    def stop(self, elsewhere: bool) -> None:
        """End the running calls, which raise `CallNotMade`; those in other processes too, if some are `elsewhere`."""
        raise NotImplementedError


def check_workers(workers: Any, executor: Any, problem: Task) -> None:
    checks.count("workers", workers, 1, MAX_WORKERS)
    if not isinstance(executor, futures.Executor | None):
        hint = "; pass client.get_executor()" if hasattr(executor, "get_executor") else ""
        raise TypeError(f"executor must be a concurrent.futures.Executor, got a {type(executor).__name__}{hint}")
    context, simulator = getattr(executor, "_mp_context", None), problem.simulator
    if context and context.get_start_method() == "fork" and not isinstance(simulator, Stoppable):
        function = getattr(simulator, "load", lambda: simulator)() if is_own(simulator) else simulator
        if problem.gradient == "autodiff" or takes_key(function) or uses_jax(function):
            raise ValueError(
                "JAX hangs in a forked process, and this simulator uses it; make the pool with "
                "mp_context=multiprocessing.get_context('spawn')"
            )


def guarded(
    call: Callable[..., Outcome], point: np.ndarray, index: int, width: int, token: Any = None
) -> tuple[Outcome, Any]:
    """The outcome, and any exception behind it. A unique `token` keeps an executor from reusing a result."""
    try:
        return call(point, index), None
    except CallNotMade:
        raise
    except Exception as error:
        outcome = Outcome(point, np.full(width, np.nan), f"{type(error).__name__}: {error}"[:MAX_ERROR_LENGTH])
        if token is not None:
            try:
                pickle.loads(pickle.dumps(error))
            except Exception:
                return outcome, RuntimeError(outcome.error)
        return outcome, error


def _at_once(call: Callable[..., Any], *arguments: Any) -> futures.Future[Any]:
    future: futures.Future[Any] = futures.Future()
    try:
        future.set_result(call(*arguments))
    except Exception as error:
        future.set_exception(error)
    return future


class Calls:
    """The running calls. Each reaches `finish` from the thread in which it ends, whatever the loop is doing."""

    def __init__(
        self,
        problem: Task,
        seed: int,
        finish: Callable[[int, Outcome], None],
        workers: int,
        executor: futures.Executor | None,
        proven: bool,
    ) -> None:
        self.finish, self.width, self.proven, self.foreign = finish, problem.width, proven, executor is not None
        self.session = problem.simulator.session() if isinstance(problem.simulator, Stoppable) else None
        self.call = self.session.call if self.session else Call(problem, seed).outcome
        self.threads = futures.ThreadPoolExecutor(workers, "jaxrobust") if executor is None and workers > 1 else None
        self.executor = self.threads or executor
        self.running: dict[int, futures.Future[Any]] = {}
        self.ended: queue.SimpleQueue[tuple[int, BaseException | None]] = queue.SimpleQueue()
        self.first_error: BaseException | None = None
        self._kept: set[int] = set()

    def start(self, index: int, point: np.ndarray) -> None:
        submit, token = (
            _at_once if self.executor is None else self.executor.submit,
            uuid.uuid4().hex if self.foreign else None,
        )
        self.running[index] = future = submit(guarded, self.call, point, index, self.width, token)
        future.add_done_callback(functools.partial(self._end, index))

    def _end(self, index: int, future: futures.Future[Any]) -> None:
        try:
            outcome, error = future.result()
            if isinstance(error, OutputError) and not self.proven:  # the problem is misdeclared
                raise error
            good = bool(np.isfinite(outcome.outputs).all())
            self.proven, self.first_error = self.proven or good, self.first_error or error
            cause = None if good else outcome.error or f"the simulator returned {outcome.outputs.tolist()}"
            self.finish(index, outcome._replace(error=cause))
            self._kept.add(index)
        except BaseException as fault:
            self.ended.put((index, fault))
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
        if self.session:
            self.session.stop(self.foreign and not all(future.done() for future in self.running.values()))
        for future in self.running.values():
            future.cancel()
        try:
            if self.threads:
                if not self.session and (busy := sum(future.running() for future in self.running.values())):
                    logging.getLogger("jaxrobust").warning("Waiting for %d running call(s); Ctrl-C leaves them.", busy)
                self.threads.shutdown()
        finally:
            for index, future in self.running.items():
                if future.done() and index not in self._kept:
                    self._end(index, future)


@contextlib.contextmanager
def signals_raising() -> Iterator[None]:
    """SIGTERM and SIGHUP raise an exception, which ends the programs on its way, unless the user handles them."""

    def leave(number: int, frame: Any) -> None:
        raise SystemExit(128 + number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    ours = threading.current_thread() is threading.main_thread()
    taken = [number for number in numbers if ours and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, leave)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
