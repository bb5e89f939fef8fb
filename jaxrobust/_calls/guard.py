"""What runs beside the simulator, in the worker: it catches exceptions and notices calls that overlap.

What the simulator raises comes back as a failed call. So an exception that reaches the loop arose in the executor or
the machine, whatever its type. It stops the run, and the call stays pending.
"""

from __future__ import annotations

import contextlib
import pickle
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxrobust._calls.outcome import Outcome, Simulate
from jaxrobust._calls.stoppable import CallNotMade

MAX_ERROR_LENGTH = 2000


def guarded(call: Simulate, point: np.ndarray, index: int, width: int) -> tuple[Outcome, Exception | None]:
    """Make a call, and turn an exception of the simulator's into a failed call.

    Args:
        call: the simulator, as a function of the point and the index.
        point: of shape `(point_size,)`.
        index: the number of the call, counted from zero.
        width: how many numbers a call returns.

    Returns:
        The outcome, and the exception behind it if there was one.
    """
    try:
        return call(point, index), None
    except CallNotMade:
        raise
    except Exception as error:
        return raised_outcome(point, width, error), error


def raised_outcome(point: np.ndarray, width: int, error: Exception) -> Outcome:
    """The outcome of a call that ended in `error`."""
    cause = f"{type(error).__name__}: {error}"
    return Outcome(point, np.full(width, np.nan), cause[:MAX_ERROR_LENGTH], raised=True)


@dataclass(eq=False)
class Overlap:
    """How many other calls of the same run shared a process with a call.

    Attributes:
        earlier: those that were running when it started.
        later: those that started while it ran, and so could overwrite its inputs.
    """

    earlier: int = 0
    later: int = 0

    @property
    def occurred(self) -> bool:
        """Whether the call had any company."""
        return self.earlier + self.later > 0


class Report(NamedTuple):
    """What a worker sends back of one call."""

    outcome: Outcome
    exception: Exception | None
    overlap: Overlap


class Request(NamedTuple):
    """What a worker is told of one call.

    Attributes:
        point: of shape `(point_size,)`.
        call_index: the index that the simulator gets, from which its random key is derived.
        width: how many numbers a call returns.
        run: a text that is unique to the run.
        serial: a number that is unique within the run. The two keep Dask from reusing an earlier result.
    """

    point: np.ndarray
    call_index: int
    width: int
    run: str
    serial: int


_running: dict[Overlap, str] = {}  # The calls that are running in this process, and the run of each.
_running_lock = threading.Lock()


@contextlib.contextmanager
def _counting_overlaps(run: str) -> Iterator[Overlap]:
    overlap = Overlap()
    with _running_lock:
        for other, its_run in _running.items():
            if its_run == run:
                other.later += 1
                overlap.earlier += 1
        _running[overlap] = run
    try:
        yield overlap
    finally:
        with _running_lock:
            del _running[overlap]


def work(call: Simulate, request: Request) -> Report:
    """Make the requested call in this thread."""
    with _counting_overlaps(request.run) as overlap:
        outcome, exception = guarded(call, request.point, request.call_index, request.width)
    return Report(outcome, exception, overlap)


def work_remotely(call: Simulate, request: Request) -> Report:
    """Make the requested call, and return a report that can be sent to another process."""
    report = work(call, request)
    try:
        pickle.loads(pickle.dumps(report.exception))
    except Exception:
        return report._replace(exception=RuntimeError(report.outcome.error))
    return report
