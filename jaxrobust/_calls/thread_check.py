"""The check that calls which overlapped in one process did not get one another's numbers.

One overlapped call is repeated alone, with the same random key. If the two agree, the run goes on. If they differ, it
is repeated once more, which tells shared state from noise that was not declared: calls that run alone then differ
from each other too. Agreement is evidence and not proof, since calls may collide only now and then.
"""

from __future__ import annotations

import enum

import numpy as np

from jaxrobust._calls.calls import Finished
from jaxrobust._calls.outcome import Outcome
from jaxrobust._calls.simulator import Call

# A difference is allowed up to the sum of these three, which covers a solver's tolerance, rounding and known noise.
_SHARE_OF_RANGE = 1e-4
_SHARE_OF_VALUE = 2e-7
_STANDARD_DEVIATIONS = 6.0

# A difference this many times that between two lone calls is not noise. Normal noise does so about once in 1,400 times.
_SCATTER_RATIO = 1000.0


class Verdict(enum.Enum):
    """What the check has found."""

    OPEN = enum.auto()
    AGREES = enum.auto()
    DIFFERS = enum.auto()
    TOO_NOISY = enum.auto()


class ThreadCheck:
    """The state of the check in one run.

    Attributes:
        verdict: what has been found so far.
        overlapped: the indices of the calls that shared a process with another.
        suspect: the successful call during which the most others started, and so the likeliest to have been disturbed.
        repeats: the outcomes of repeating the suspect alone.
    """

    def __init__(self, call: Call) -> None:
        self.verdict = Verdict.OPEN
        self.overlapped: list[int] = []
        self.suspect: Finished | None = None
        self.repeats: list[Outcome] = []
        self._call = call
        self._values: list[np.ndarray] = []

    @property
    def is_open(self) -> bool:
        """Whether there is no verdict yet."""
        return self.verdict is Verdict.OPEN

    @property
    def wants_repeat(self) -> bool:
        """Whether the next call should be the suspect's, with nothing else running."""
        return self.is_open and self.suspect is not None

    @property
    def could_want_repeat(self) -> bool:
        """Whether a call of the budget should be held back for the check."""
        return self.is_open and not self._call.has_unknown_noise

    def observe(self, finished: Finished) -> None:
        """Take note of an ordinary call."""
        if not self.is_open:
            return
        if finished.outcome.succeeded:
            self._values.append(self._call.values(finished.outcome))
        if not finished.overlap.occurred:
            return
        self.overlapped.append(finished.call_index)
        if self._call.has_unknown_noise:
            self.verdict = Verdict.TOO_NOISY
            return
        most_intrusions = 0 if self.suspect is None else self.suspect.overlap.later
        if finished.outcome.succeeded and finished.overlap.later > most_intrusions:
            self.suspect = finished

    def observe_repeat(self, repeat: Outcome, can_repeat_again: bool) -> None:
        """Take the outcome of repeating the suspect alone, and give a verdict if it allows one."""
        assert self.suspect is not None
        self.repeats.append(repeat)
        if self._agrees(self.suspect.outcome, repeat):
            self.verdict = Verdict.AGREES
        elif len(self.repeats) == 2 and self._is_within_scatter(self.suspect.outcome):
            self.verdict = Verdict.TOO_NOISY
        elif len(self.repeats) == 2 or not can_repeat_again:
            self.verdict = Verdict.DIFFERS

    def _agrees(self, overlapped: Outcome, alone: Outcome) -> bool:
        return alone.succeeded and bool(np.all(self._gap(overlapped, alone) <= self._tolerance(overlapped, alone)))

    def _is_within_scatter(self, overlapped: Outcome) -> bool:
        first, second = self.repeats
        if not (first.succeeded and second.succeeded):
            return False
        unexplained = np.maximum(self._gap(first, second) - self._declared_scatter(first, second), 0.0)
        allowed = self._tolerance(overlapped, first) + _SCATTER_RATIO * unexplained
        return bool(np.all(self._gap(overlapped, first) <= allowed))

    def _gap(self, first: Outcome, second: Outcome) -> np.ndarray:
        return np.abs(self._call.values(first) - self._call.values(second))

    def _tolerance(self, overlapped: Outcome, alone: Outcome) -> np.ndarray:
        of_solver = _SHARE_OF_RANGE * np.ptp(self._values, axis=0)
        of_rounding = _SHARE_OF_VALUE * np.abs(self._call.values(alone))
        return of_solver + of_rounding + self._declared_scatter(overlapped, alone)

    def _declared_scatter(self, first: Outcome, second: Outcome) -> np.ndarray:
        variance = self._call.repeat_variance(first) + self._call.repeat_variance(second)
        return _STANDARD_DEVIATIONS * np.sqrt(variance)

    def evidence(self) -> str:
        """What the suspect returned in company and alone, as a clause."""
        assert self.suspect is not None
        together = self._call.values(self.suspect.outcome).tolist()
        repeat = self.repeats[-1]
        alone = f"returned {self._call.values(repeat).tolist()}" if repeat.succeeded else f"failed ({repeat.error})"
        return f"call {self.suspect.call_index + 1} returned {together} while others ran, but {alone} when run alone"
