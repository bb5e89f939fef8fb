"""Ctrl-C, SIGTERM and SIGHUP, which end a run promptly and in good order."""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from types import FrameType
from typing import TypeVar

import jax

from jaxrobust._programs import hurrying_the_exit_if_interrupted, interrupt, one_blas_thread, thread_for, waiting_for

Returned = TypeVar("Returned")

# Every wait is cut into pieces of this length, since on Windows Ctrl-C cannot interrupt a wait for a lock.
POLL_SECONDS = 0.2


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def signals_raising() -> Iterator[None]:
    """A context in which SIGTERM and SIGHUP raise `SystemExit`, unless the user handles them.

    The exception ends the running programs on its way out, which the signal's default action would not.
    """

    def leave(number: int, frame: FrameType | None) -> None:
        raise SystemExit(128 + number)

    numbers = [signal.SIGTERM]
    if sys.platform != "win32":
        numbers.append(signal.SIGHUP)
    taken = [number for number in numbers if _in_main_thread() and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, leave)
    try:
        with hurrying_the_exit_if_interrupted(), _catching_swallowed_interrupts():
            yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


_swallowed: list[BaseException] = []


@contextlib.contextmanager
def _catching_swallowed_interrupts() -> Iterator[None]:
    """Python drops an exception that a signal raises inside a callback of the garbage collector, and JAX has one."""
    if not _in_main_thread():
        yield
        return
    former_hook = sys.unraisablehook

    def hook(unraisable: sys.UnraisableHookArgs) -> None:
        if not isinstance(unraisable.exc_value, KeyboardInterrupt | SystemExit):
            former_hook(unraisable)
        elif _in_main_thread():
            _swallowed.append(unraisable.exc_value)

    sys.unraisablehook = hook
    try:
        yield
        raise_swallowed_interrupt()
    finally:
        sys.unraisablehook = former_hook
        _swallowed.clear()


def raise_swallowed_interrupt() -> None:
    """Raise the exception of a signal that Python dropped, if there was one within `signals_raising`."""
    if _swallowed and _in_main_thread():
        raise _swallowed.pop()


def interruptibly(step: Callable[[], Returned], reason: str | None = None) -> Returned:
    """Compute `step()` in such a way that a signal is answered at once. A long wait gives its `reason`.

    Python handles signals in the main thread, and only between its own instructions, so never while XLA compiles or
    runs. The step therefore goes to another thread, and this one waits. An interrupted step lives on in the
    background until XLA returns. So it must store nothing, and whatever it changes must be dropped afterwards.
    """
    with waiting_for(reason):
        if not _in_main_thread() or jax.config.values["jax_disable_jit"]:
            return step()
        return _in_another_thread(step)


def _in_another_thread(step: Callable[[], Returned]) -> Returned:
    future: futures.Future[Returned] = futures.Future()

    def compute() -> None:
        try:
            returned = step()
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(returned)

    thread = thread_for(compute, "jaxrobust-step")
    # threadpoolctl lets only one thread at a time limit OpenBLAS, and the user may have done so from this one.
    with one_blas_thread():
        try:
            thread.start()
            while not future.done():
                raise_swallowed_interrupt()
                futures.wait([future], POLL_SECONDS)
        except BaseException:
            interrupt(thread)
            raise
        thread.join()
    return future.result()
