"""Threads that call into JAX, and that the process may leave behind when it exits."""

from __future__ import annotations

import atexit
import contextlib
import contextvars
import ctypes
import os
import threading
import time
from collections.abc import Callable, Iterator

import jax

# An interrupted thread gets this long to end before it is left behind.
_UNWINDING_SECONDS = 1.0
_RETRY_SECONDS = 0.4

COMPILER = "jaxrobust-compiler"  # This is the name of a thread that compiles one program.

# JAX keeps what a `with` block sets for one thread only, so these settings are handed on.
_JAX_SETTINGS = (
    jax.check_tracer_leaks,
    jax.debug_infs,
    jax.debug_nans,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.enable_checks,
    jax.enable_x64,
    jax.log_compiles,
    jax.no_tracing,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.threefry_partitionable,
)

_at_work: set[threading.Thread] = set()
_is_hurried = threading.Event()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_at_work.clear)


def thread_for(work: Callable[[], object], name: str) -> threading.Thread:
    """A thread, not yet started, that does `work` under the caller's settings of JAX. It is a daemon."""
    settings = [(setting, setting.value) for setting in _JAX_SETTINGS]

    def work_with_settings() -> None:
        try:
            _at_work.add(thread)
            with contextlib.ExitStack() as stack:
                for setting, value in settings:
                    if setting.value != value:
                        stack.enter_context(setting(value))
                work()
        finally:
            _at_work.discard(thread)

    context = contextvars.copy_context()
    thread = threading.Thread(target=context.run, args=(work_with_settings,), name=name, daemon=True)
    return thread


def interrupt(thread: threading.Thread) -> None:
    """Raise `SystemExit` in a thread at its next Python instruction, as a signal does in the main one.

    A thread that is within XLA lives on until XLA returns.
    """
    deadline = time.monotonic() + _UNWINDING_SECONDS
    while thread.ident is not None and thread.is_alive() and time.monotonic() < deadline:
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident), ctypes.py_object(SystemExit))
        thread.join(_RETRY_SECONDS)


def shared(context: Callable[[], Iterator[None]]) -> Callable[[], contextlib.AbstractContextManager[None]]:
    """As `contextlib.contextmanager`, for a setting of the whole process. It holds while any thread is within."""
    lock = threading.Lock()
    users: set[object] = set()
    entered = contextlib.ExitStack()

    @contextlib.contextmanager
    def within() -> Iterator[None]:
        user = object()
        try:
            with lock:
                if not users:
                    entered.enter_context(contextlib.contextmanager(context)())
                users.add(user)
            yield
        finally:
            with lock:
                users.discard(user)
                if not users:
                    entered.close()

    return within


@contextlib.contextmanager
def hurrying_the_exit_if_interrupted() -> Iterator[None]:
    """The context of a run. If a signal ends it, and no other run follows, the exit does not wait for XLA."""
    _is_hurried.clear()
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        _is_hurried.set()
        raise


@atexit.register
def _settle_threads() -> None:
    """See to it that a thread which is still within XLA does not crash the exit.

    An ordinary exit waits for it, since leaving it behind skips the handlers by which a user's Fortran flushes its
    files. A signal's default action skips those too, so after one the thread is left, where the C library allows.
    """
    if _at_work and _is_hurried.is_set():
        with contextlib.suppress(OSError, AttributeError, TypeError):
            _disarm_exit()
            return
    while compilers := [thread for thread in list(_at_work) if thread.name == COMPILER]:
        compilers[0].join()


def _disarm_exit() -> None:
    """Python shuts down as usual, and the process then ends with its status, before XLA's globals are destroyed."""
    c = ctypes.CDLL("libc.so.6")
    cpp = ctypes.CDLL("libstdc++.so.6")

    # Python ends a thread that comes back from XLA during the shutdown, and C++ answers that with `std::terminate`.
    set_terminate = cpp["_ZSt13set_terminatePFvvE"]
    set_terminate(c.pause)

    # These run in reverse order. `on_exit` passes the status on.
    c.on_exit(c._exit, None)
    c["__cxa_atexit"](c.fflush, None, None)
