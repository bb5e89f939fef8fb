"""How long a run's calls and steps take, which decides what is worth doing ahead of time."""

from __future__ import annotations

import collections
import statistics
import time

REMEMBERED = 5  # latest durations
SLOW_SECONDS = 0.2  # A shorter call counts as free.
NOTICEABLE = 0.01  # of a call's time, for which its worker might stand idle


class Pace:
    """The durations of the latest calls and steps. Any thread may add to them or read them."""

    def __init__(self) -> None:
        self._started_at: dict[int, float] = {}
        self._calls: collections.deque[float] = collections.deque(maxlen=REMEMBERED)
        self._steps: collections.deque[float] = collections.deque(maxlen=REMEMBERED)

    def call_started(self, index: int) -> None:
        """Note that the call with this index starts now."""
        self._started_at[index] = time.monotonic()

    def call_ended(self, index: int) -> None:
        """Note that it has ended. A second notice of that is ignored."""
        started_at = self._started_at.pop(index, None)
        if started_at is not None:
            self._calls.append(time.monotonic() - started_at)

    def step_took(self, seconds: float) -> None:
        """Note how long the method took to choose a call."""
        self._steps.append(seconds)

    @property
    def call_seconds(self) -> float:
        """The usual time of a call, or that of a running call if it has already taken longer."""
        now = time.monotonic()
        oldest = min(self._started_at.copy().values(), default=now)
        return max(_usual(self._calls), now - oldest)

    @property
    def calls_are_slow(self) -> bool:
        """Whether the calls take real time."""
        return self.call_seconds >= SLOW_SECONDS

    @property
    def steps_hold_up_workers(self) -> bool:
        """Whether a worker would stand idle for a noticeable time, if it had to wait for its next call to be chosen."""
        call = _usual(self._calls)
        return call >= SLOW_SECONDS and _usual(self._steps) >= NOTICEABLE * call


def _usual(durations: collections.deque[float]) -> float:
    return statistics.median_low(durations.copy() or [0.0])
