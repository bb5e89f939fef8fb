"""Calls of a Python simulator in processes of their own, so that no two running calls share any state."""

from __future__ import annotations

import functools
import os
import pickle
import queue
import signal
import threading
import time
from concurrent import futures
from dataclasses import dataclass

import jax
import numpy as np
import psutil

from jaxrobust._calls.guard import Overlap, Report, Request, raised_outcome, work_remotely
from jaxrobust._calls.outcome import Outcome, Simulate
from jaxrobust._calls.stoppable import CallNotMade

_GRACE_SECONDS = 2.0  # How long a signal that has ended a worker may take to reach the driver too.


class WorkerDied(RuntimeError):
    """A call ended its process twice, as a segmentation fault in a solver does."""


def pickled(simulator: object) -> bytes:
    """The simulator as bytes for another process. Closures, lambdas and functions of a notebook are sent by value."""
    import loky

    try:
        return pickle.dumps(loky.wrap_non_picklable_objects(simulator, keep_wrapper=False))
    except Exception as error:
        raise TypeError(
            f"with processes=True the simulator is sent to other processes, but it cannot be pickled ({error}). "
            "Let it open files, connections and solvers when it is called, rather than hold them"
        ) from error


class ProcessPool:
    """Processes that each make one call at a time. They start when first needed, and load the simulator once.

    Each process has an executor to itself, because the death of one process breaks every call of its executor.
    """

    def __init__(self, call: Simulate) -> None:
        self._pickled_call = pickled(call)
        self._idle: queue.SimpleQueue[futures.Executor] = queue.SimpleQueue()
        self._started: list[futures.Executor] = []
        self._lock = threading.Lock()
        self._stopping = threading.Event()

    def work(self, request: Request) -> Report:
        """Make a call in an idle process, and wait for it. Several threads may do so at once.

        A process can be killed from outside, so the point is blamed only if the call ends a second process too.
        """
        from loky.process_executor import TerminatedWorkerError

        try:
            return self._attempt(request)
        except TerminatedWorkerError:
            self._stopping.wait(_GRACE_SECONDS)
        try:
            return self._attempt(request)
        except TerminatedWorkerError as death:
            if self._stopping.wait(_GRACE_SECONDS):
                raise CallNotMade("the run was stopped") from None
            error = WorkerDied(f"the simulator's process died twice at this point. {' '.join(str(death).split())}")
            return Report(raised_outcome(request.point, request.width, error), error, Overlap())

    def _attempt(self, request: Request) -> Report:
        with self._lock:
            if self._stopping.is_set():
                raise CallNotMade("the run was stopped")
            process = self._start_process() if self._idle.empty() else self._idle.get()
            future = process.submit(_work_in_process, request)
        report = future.result()
        self._idle.put(process)
        return report

    def _start_process(self) -> futures.Executor:
        import loky

        # A simulator that uses JAX would otherwise take three quarters of a GPU's memory in every process.
        preallocate = os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        process: futures.Executor = loky.ProcessPoolExecutor(
            max_workers=1,
            initializer=_prepare_process,
            initargs=(self._pickled_call, os.getpid()),
            env={"XLA_PYTHON_CLIENT_PREALLOCATE": preallocate},
        )
        self._started.append(process)
        return process

    def stop(self) -> None:
        """Start no further call, and repeat none whose process dies."""
        self._stopping.set()

    def close(self, kill: bool) -> None:
        """End the processes: at once if `kill` is true, and otherwise after their exit handlers have run."""
        self.stop()
        with self._lock:
            for process in self._started:
                process.shutdown(wait=True, kill_workers=kill)  # type: ignore[call-arg]


_received_call = b""  # In a worker process, the pickled simulator.


def _prepare_process(pickled_call: bytes, driver_id: int) -> None:
    global _received_call
    _received_call = pickled_call
    # A terminal sends Ctrl-C to the workers too, but the driver decides what becomes of their calls.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_driver, args=(psutil.Process(driver_id),), daemon=True).start()


def _exit_with_driver(driver: psutil.Process) -> None:
    """Without this, the workers of a driver that was killed would wait for their next call for ever."""
    try:
        while driver.is_running() and driver.status() != psutil.STATUS_ZOMBIE:
            time.sleep(1.0)
    finally:
        os._exit(1)


@functools.cache
def _loaded_call() -> Simulate:
    try:
        call: Simulate = pickle.loads(_received_call)
    except Exception as error:
        raise CallNotMade(f"a worker process cannot load the simulator: {type(error).__name__}: {error}") from error
    return call


def _work_in_process(request: Request) -> Report:
    return work_remotely(_loaded_call(), request)


class JaxAfterFork(CallNotMade, ValueError):
    """The simulator uses JAX, and the user's pool forks its processes."""

    def __init__(self, *unused: object) -> None:
        super().__init__(
            "JAX hangs in a forked process, and this simulator uses it; pass processes=True instead of the executor, "
            "or make the pool with mp_context=multiprocessing.get_context('spawn')"
        )


def forks(executor: futures.Executor | None) -> bool:
    """Whether the executor is a pool whose processes start as copies of this one."""
    if not isinstance(executor, futures.ProcessPoolExecutor):
        return False
    return executor._mp_context is not None and executor._mp_context.get_start_method() == "fork"


@dataclass(frozen=True)
class WithoutJax:
    """A call for a forked process, in which any use of JAX is refused before it can hang."""

    call: Simulate

    def __call__(self, point: np.ndarray, index: int) -> Outcome:
        try:
            with jax.no_tracing(True), jax.no_execution(True):
                return self.call(point, index)
        except RuntimeError as error:
            # JAX has no class of exception for these refusals, but it names the setting that caused them.
            if "no_tracing" in str(error) or "no_execution" in str(error):
                raise JaxAfterFork from None
            raise
