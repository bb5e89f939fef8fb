"""Which pending call an evaluation answers, when it comes from a person or from a table."""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxrobust._calls import Outcome, partial_values
from jaxrobust._files import Evaluation, evaluations
from jaxrobust._statement import Finite, Statement

# Both distances are shares of each variable's range.
_SAME_POINT = 1e-4  # A point that was copied to a few digits still answers its call.
_SAME_CALL = 0.1  # Further than this from the point that was asked, a table's call number is another campaign's.


class Told(NamedTuple):
    """An outcome from outside a run, with the number of the call that it claims to answer, if any."""

    call: int | None
    outcome: Outcome

    @classmethod
    def from_table(cls, row: Evaluation, problem: Statement) -> Told:
        """Return a row of a table of evaluations, which has the shapes of this problem."""
        outputs = np.full(problem.width, np.nan) if row.outputs is None else row.outputs
        partial = partial_values(problem, outputs)
        outcome = Outcome(row.point, outputs, row.error, row.readings, shapes=problem.shapes, partial=partial)
        return cls(row.call, outcome)


class Matcher:
    """Matches evaluations with the pending calls of one problem."""

    def __init__(self, problem: Statement) -> None:
        self._problem = problem

    @functools.cached_property
    def _scales(self) -> np.ndarray:
        """Return each variable's range, or zero for one whose values must agree."""
        is_discrete = [isinstance(part, Finite) for part in self._problem.columns]
        return np.where(is_discrete, 0, np.ptp(evaluations.ranges(self._problem), axis=0))

    def _distance(self, point: np.ndarray, asked: np.ndarray) -> float:
        scales = np.where(self._scales > 0, self._scales, np.abs(asked))
        return np.abs((point - asked) / (scales + 1e-300)).max()

    def _call_at(self, point: np.ndarray, pending: Mapping[int, np.ndarray]) -> int | None:
        distances = {call: self._distance(point, asked) for call, asked in pending.items()}
        nearest = min(distances, key=distances.__getitem__, default=None)
        return nearest if nearest is not None and distances[nearest] <= _SAME_POINT else None

    def answer(self, told: Told, pending: dict[int, np.ndarray]) -> Told:
        """Return an outcome with the pending call that it names or lies at, and take that call out of `pending`."""
        point = told.outcome.point
        call = told.call if told.call in pending else self._call_at(point, pending)
        if call is None:
            return Told(None, told.outcome)
        asked = pending.pop(call)
        is_only_rounded = np.allclose(point, asked, rtol=1e-13, atol=0)
        return Told(call, dataclasses.replace(told.outcome, point=asked if is_only_rounded else point))

    def new_rows(self, rows: Iterable[Told], pending: Mapping[int, np.ndarray], held: Iterable[Outcome]) -> list[Told]:
        """Return the rows of a table that are not already `held`, each with the pending call that it answers."""
        pending = dict(pending)
        known = collections.Counter(_content(outcome) for outcome in held)
        new = []
        for row in rows:
            names_its_call = row.call in pending and self._distance(row.outcome.point, pending[row.call]) <= _SAME_CALL
            if not names_its_call and known[_content(row.outcome)]:
                known[_content(row.outcome)] -= 1
            else:
                new.append(self.answer(Told(row.call if names_its_call else None, row.outcome), pending))
        return new


def _content(outcome: Outcome) -> str:
    """Return a point and its outputs to 13 digits, which a spreadsheet preserves."""
    outputs = np.zeros(0) if outcome.usable_outputs is None else outcome.outputs
    if outcome.shapes:  # A worst entry may be a difference, which has fewer true digits.
        outputs = outputs[len(outputs) - sum(math.prod(shape) for _, shape in outcome.shapes) :]
    return " ".join(f"{value + 0:.12e}" for value in (*outcome.point, *outputs))  # Adding zero turns -0 into 0.
