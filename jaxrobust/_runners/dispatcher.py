"""Starting calls, either now or the moment that a worker is free, whatever the loop is doing then."""

from __future__ import annotations

import threading

import numpy as np

from jaxrobust._calls import Calls
from jaxrobust._runners.pace import Pace


class Dispatcher:
    """Starts and times the calls of one run, and may hold one for the next free worker."""

    def __init__(self, calls: Calls) -> None:
        self.calls = calls
        self.pace = Pace()
        self._held: tuple[int, np.ndarray] | None = None
        self._lock = threading.RLock()

    def start(self, index: int, point: np.ndarray, key_index: int | None = None) -> None:
        """Start a call, as `Calls.start` does."""
        self.pace.call_started(index)
        self.calls.start(index, point, key_index)

    @property
    def holds_a_call(self) -> bool:
        """Whether a call is waiting for a worker."""
        with self._lock:
            return self._held is not None

    def hold(self, index: int, point: np.ndarray) -> None:
        """Keep a call until a running one ends."""
        with self._lock:
            self._held = index, point

    def start_held(self) -> bool:
        """Start the call that is held, and say whether there was one."""
        with self._lock:
            held, self._held = self._held, None
            if held is not None:
                self.start(*held)
            return held is not None

    def note_end(self, index: int) -> None:
        """Give the worker of a call that has ended the call that is held. Any thread may do so."""
        self.pace.call_ended(index)
        self.start_held()

    def close(self) -> None:
        """Start no call that is held. It stays pending, so a campaign makes it when it goes on."""
        with self._lock:
            self._held = None
