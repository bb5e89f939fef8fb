"""What a long wait is for, said on a terminal."""

from __future__ import annotations

import contextlib
import contextvars
import math
import sys
import threading
import time
from collections.abc import Iterator

PATIENCE_SECONDS = 2.0
REPEAT_SECONDS = 60.0  # A reason is not given again within this time.

COMPILING = "compiling for this shape of problem; the programs are kept for later runs"
UNNAMED = "bringing the method up to date"

# These are the reasons of the waits that the present thread is in, the innermost last.
_reasons: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("reasons", default=None)
_said_at: dict[str, float] = {}


@contextlib.contextmanager
def waiting_for(reason: str | None) -> Iterator[None]:
    """A context that names what it is doing, if it lasts and standard error is a terminal.

    Nested contexts are one wait, for which the innermost that has a reason gives it.
    """
    reasons = _reasons.get()
    with contextlib.ExitStack() as stack:
        if reasons is None:
            reasons = stack.enter_context(_watched() if _has_terminal() else unwatched())
        if reason is not None:
            reasons.append(reason)
            stack.callback(reasons.pop)
        yield


@contextlib.contextmanager
def unwatched() -> Iterator[list[str]]:
    """A context for work on which nobody waits, so that nothing is said of it."""
    reasons: list[str] = []
    token = _reasons.set(reasons)
    try:
        yield reasons
    finally:
        _reasons.reset(token)


@contextlib.contextmanager
def _watched() -> Iterator[list[str]]:
    has_ended = threading.Event()

    def watch() -> None:
        while not has_ended.wait(PATIENCE_SECONDS):
            _say([UNNAMED, *reasons][-1])

    with unwatched() as reasons:
        try:
            threading.Thread(target=watch, name="jaxrobust-wait", daemon=True).start()
            yield reasons
        finally:
            has_ended.set()


def _has_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # There is no standard error, or it is closed.
        return False


def _say(reason: str) -> None:
    from tqdm import tqdm  # It writes above a progress bar, if there is one.

    now = time.monotonic()
    if now - _said_at.get(reason, -math.inf) >= REPEAT_SECONDS:
        _said_at[reason] = now
        with contextlib.suppress(OSError, ValueError):
            tqdm.write(f"jaxrobust: {reason}", file=sys.stderr)
