"""Simulators that run outside this process, and whose calls can therefore be ended."""

from __future__ import annotations

from concurrent import futures
from typing import Self

import numpy as np

from jaxrobust._calls.outcome import Outcome


class CallNotMade(futures.BrokenExecutor):
    """A call could not start or finish, for a reason that says nothing about its point."""


class Stoppable:
    """A simulator that wants to know the index of each call, and whose running calls can be ended."""

    def session(self) -> Self:
        """Check that calls can start, and return a copy of this simulator for one run."""
        raise NotImplementedError

    def call(self, point: np.ndarray, index: int) -> Outcome:
        """Make the run's call number `index`, counted from zero, at a `point` of shape `(point_size,)`."""
        raise NotImplementedError

    def stop(self, elsewhere: bool) -> None:
        """End the running calls, which then raise `CallNotMade`.

        Args:
            elsewhere: whether some of them were started by other processes.
        """
        raise NotImplementedError
