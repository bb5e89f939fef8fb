"""A campaign's store, read in the terms of its present problem."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrobust._calls import (
    Outcome,
    OutputError,
    Values,
    earlier,
    failure_in_words,
    gaps,
    restated_for,
    row_of,
    settled_by,
    values_in,
)
from jaxrobust._campaign.admission import Admission
from jaxrobust._campaign.entries import Entry, Origin, Readout
from jaxrobust._campaign.options import Numbering
from jaxrobust._campaign.recipes import MissingReading, Reader, Recipe
from jaxrobust._campaign.store import Store
from jaxrobust._campaign.values import values_text
from jaxrobust._files import Evaluation
from jaxrobust._simulators import Command
from jaxrobust._statement import Statement


class Row(NamedTuple):
    """One stored evaluation under the present problem.

    Attributes:
        position: its place in the store.
        call: its number, from one, or None for a point that was never asked.
        outcome: its point and outputs. The point has NaN for an option that the problem no longer has.
        is_set_aside: whether the method is not told of it, because the problem's variables cannot take its point.
    """

    position: int
    call: int | None
    outcome: Outcome
    is_set_aside: bool

    @property
    def has_failed(self) -> bool:
        return self.outcome.error is not None

    @property
    def is_listed(self) -> bool:
        """Whether the problem can express its point, so that it is among the campaign's evaluations."""
        return bool(np.isfinite(self.outcome.point).all())

    def as_evaluation(self) -> Evaluation:
        """Return the row as a table of evaluations has it."""
        if self.outcome.is_partial:
            return Evaluation(self.call, self.outcome.point, self.outcome.outputs, None, self.outcome.readings)
        outputs = None if self.has_failed else self.outcome.outputs
        return Evaluation(self.call, self.outcome.point, outputs, self.outcome.error, self.outcome.readings)


class Tally(NamedTuple):
    """Counts of the evaluations that the method is told: finished calls, those that succeeded, and earlier data."""

    finished: int
    succeeded: int
    unasked: int

    @property
    def failed(self) -> int:
        return self.finished - self.succeeded


class SetAside(NamedTuple):
    """The calls, finished or pending, that lie outside the present problem, and how much of the budget they hold."""

    calls: list[int]
    cost: int


class Record:
    """Translates between a store and the problem with which it was last opened.

    Other processes may add evaluations at any time, so the store is read afresh for each question.

    Attributes:
        stated: the problem as it was given.
        takes_nearby: whether the method can learn from points that the variables cannot take.
        numbering: translates the options in a point.
        reader: makes the outputs of the present recipe.
    """

    def __init__(self, store: Store, problem: Statement, takes_nearby: bool = False) -> None:
        self.store = store
        self.takes_nearby = takes_nearby
        self.stated = problem
        self._settled: tuple[int, Statement] | None = None  # This holds in the epoch of that number.
        self._outcomes: dict[int, Outcome] = {}  # By position. They go with the settled problem.
        recipes = store.recipes()
        number = store.setting("recipe")
        options = store.setting("options")
        command = problem.simulator if isinstance(problem.simulator, Command) else None
        with store.parsing("the description of its problem"):
            self.numbering = Numbering(problem, options)
            self.reader = Reader({key: Recipe(**data) for key, data in recipes.items()}, number, command)

    @property
    def problem(self) -> Statement:
        """The problem for the shapes of the first evaluation that has succeeded, which all the others must have."""
        epoch = self.store.epoch().number
        if self._settled is not None and self._settled[0] == epoch:
            return self._settled[1]
        for _, readout in self._readouts().values():
            problem = self._settled_by(readout)
            if problem is not None:
                self._outcomes = {}
                self._settled = epoch, problem
                return problem
        return self.stated

    def _settled_by(self, readout: Readout) -> Statement | None:
        """Return the problem for the shapes of an evaluation, or None if that has failed or lacks an output."""
        stated = self.stated
        if readout.error is not None:
            return None
        if stated.is_settled:
            return stated
        if any(name not in readout.outputs for name in self.reader.recipe.outputs):
            return None
        values = _values(readout)
        if stated.derived and any(map(gaps.is_gap, values.values())):
            restated = restated_for(stated, {name: None if gaps.is_gap(x) else x for name, x in values.items()})
            return restated if restated.is_settled else None
        return settled_by(stated, values)

    def entry(self, call: int | None, outcome: Outcome, origin: Origin) -> Entry:
        """Return a new outcome as it is stored."""
        return Entry(call, self.numbering.stored(outcome.point), self.readout(outcome), origin, outcome.raised)

    def readout(self, outcome: Outcome) -> Readout:
        """Return what the present recipe makes of a new outcome."""
        values: Values = {}
        error = outcome.error
        if outcome.partial is not None:  # It is stored as a success without the outputs that it lacks.
            outputs = {name: x for name, x in outcome.partial.items() if name in self.reader.recipe.outputs}
            others = {name: x for name, x in outcome.partial.items() if name not in outputs}
            finite = {name: x for name, x in others.items() if np.isfinite(x).all()}
            return self.reader.readout(finite | outputs, None, (outcome.readings or {}) | others)
        if np.isfinite(outcome.outputs).any():
            problem = self.problem
            if problem.shapes != outcome.shapes:
                problem = self.stated.with_shapes(outcome.shapes)
            values = values_in(problem, outcome.outputs)
        elif error is None:
            error = _not_finite(outcome.outputs)
        return self.reader.readout(values, error, outcome.readings)

    def restate(self) -> None:
        """Work out and store what the present recipe makes of each evaluation that arrived under another."""
        restatements = self.store.restatements()
        for place, (position, entry) in enumerate(self.store.entries().items(), 1):
            later = restatements.get(position, [])
            if self._stored_readout(entry, later) is not None:
                continue
            try:
                self.store.add_restatement(position, self.reader.restated(entry, later))
            except MissingReading as error:
                which = f"call {entry.call}" if entry.call else f"row {place}, which was told or imported,"
                raise MissingReading(f"{which} {error}") from None

    def differs_from_recipe(self, number: int) -> bool:
        """Return whether the present recipe gives any evaluation other outputs than the one with that number gave."""
        if number == self.reader.number:
            return False
        restatements = self.store.restatements()
        for position, entry in self.store.entries().items():
            readouts = (entry.readout, *restatements.get(position, []))
            outputs = {each.recipe: None if each.error else each.outputs for each in readouts}
            if values_text(outputs.get(number) or {}) != values_text(outputs.get(self.reader.number) or {}):
                return True
        return False

    def _stored_readout(self, entry: Entry, restatements: Sequence[Readout]) -> Readout | None:
        readouts = (entry.readout, *restatements)
        return next((readout for readout in readouts if readout.recipe == self.reader.number), None)

    def _readouts(self, after: int = 0) -> dict[int, tuple[Entry, Readout]]:
        """Return each evaluation beyond a position, with what the present recipe makes of it."""
        entries = self.store.entries(after)
        restatements = self.store.restatements(after)
        readouts = {}
        for position, entry in entries.items():
            later = restatements.get(position, [])
            readouts[position] = entry, self._stored_readout(entry, later) or self.reader.restated(entry, later)
        return readouts

    def admission(self) -> Admission:
        """Return which nearby evaluations the method is told in the present epoch."""
        epoch = self.store.epoch()
        if self.store.steps() == epoch.steps:
            return Admission.at_first(epoch.number, self.stated, self.takes_nearby)
        with self.store.parsing("which evaluations inform the model"):
            stored = self.store.setting("admission")
            if stored is not None and stored["epoch"] == epoch.number:
                return Admission(**stored)
        return Admission.of_earlier_format(epoch.number, self.stated)

    def rows(self, after: int = 0, admission: Admission | None = None) -> list[Row]:
        """Return the evaluations beyond a position in the store, in the order in which they arrived."""
        admission = admission or self.admission()
        readouts = self._readouts(after)
        problem = self.problem
        points = self._stated_points([entry.point for entry, _ in readouts.values()])
        outcomes = self._outcomes if problem.derived and problem is not self.stated else {}
        rows = []
        for position, point, off_columns in zip(readouts, points, self._off_columns(points), strict=True):
            entry, readout = readouts[position]
            if position not in outcomes:
                outcomes[position] = outcome_of(problem, point, readout, entry.raised)
                if entry.call is None and outcomes[position].is_partial:  # Only a call can have failed.
                    outcomes[position] = dataclasses.replace(outcomes[position], error=None)
            is_told = off_columns is not None and admission.admits(off_columns, position, entry.call)
            rows.append(Row(position, entry.call, outcomes[position], not is_told))
        return rows

    def listed_rows(self) -> list[Row]:
        """Return the rows of the campaign's table of evaluations."""
        return [row for row in self.rows() if row.is_listed]

    def _stated_points(self, stored: Sequence[np.ndarray]) -> list[np.ndarray]:
        if any(point.shape != (self.stated.space.point_size,) for point in stored):
            raise self.store.damaged("a point has the wrong number of variables")
        return [self.numbering.stated(point) for point in stored]

    def _off_columns(self, points: Sequence[np.ndarray]) -> list[list[int] | None]:
        """Return, for each point, the variables that cannot take its value, or None if no model can place it.

        A continuous variable may lie beyond its bounds.
        """
        if not points:
            return []
        try:
            earlier.check_values(self.stated, np.array(points), str)
            return [np.flatnonzero(is_off).tolist() for is_off in earlier.off_values(self.stated, np.array(points))]
        except ValueError:
            pass
        if len(points) == 1:
            return [None]
        middle = len(points) // 2
        return self._off_columns(points[:middle]) + self._off_columns(points[middle:])

    def pending(self) -> dict[int, np.ndarray]:
        """Return the point of each call that awaits its outcome and that the problem's variables can take."""
        unanswered = self.store.unanswered()
        points = self._stated_points(list(unanswered.values()))
        calls = zip(unanswered, points, self._off_columns(points), strict=True)
        return {call: point for call, point, off_columns in calls if off_columns == []}

    def standing(self) -> list[object]:
        """Return what a verdict that the answer is settled rests on: the epoch, the evaluations and the tolerance."""
        return [self.store.epoch().number, len(self.rows()), self.store.setting("tolerance")]

    def is_settled(self) -> bool:
        """Return whether the last run stopped at its tolerance, and nothing has changed since."""
        return self.store.setting("settled") == self.standing()

    def tally(self) -> Tally:
        """Count the evaluations that the method is told."""
        rows = [row for row in self.rows() if not row.is_set_aside]
        calls = [row for row in rows if row.call is not None]
        return Tally(len(calls), sum(not row.has_failed for row in calls), len(rows) - len(calls))

    def set_aside(self) -> SetAside:
        """Return the calls that the method is not told of. They were issued, so they count against the budget."""
        if self.store.epoch().number == 0:  # The problem has never been edited.
            return SetAside([], 0)
        pending = self.pending()
        points = {call: point for call, point in self.store.unanswered().items() if call not in pending}
        points |= {row.call: row.outcome.point for row in self.rows() if row.call and row.is_set_aside}
        if not points:
            return SetAside([], 0)
        prices = self.stated.price(np.nan_to_num(np.array(list(points.values()))))
        return SetAside(sorted(points), math.ceil(float(np.sum(prices)) - 1e-6))


def _values(readout: Readout) -> Values:
    return readout.readings | readout.outputs


def _not_finite(outputs: np.ndarray) -> str:
    return failure_in_words(outputs).replace("the simulator returned", "the outputs were")


def outcome_of(problem: Statement, point: np.ndarray, readout: Readout, raised: bool = False) -> Outcome:
    """Return a stored call as a row of the problem. It counts as failed if its arrays have other shapes."""
    error = readout.error
    if error is None and problem.may_lack_outputs and gaps.lacking(problem, _values(readout)):
        return gaps.outcome(problem, point, _values(readout), readout.readings)
    if error is None:
        try:
            outputs = row_of(problem, np.nan_to_num(point), _values(readout))
        except OutputError as cause:
            error = str(cause)
        else:
            if np.isfinite(outputs).all():
                return Outcome(point, outputs, None, readout.readings or None, shapes=problem.shapes)
            error = _not_finite(outputs)
    return Outcome(point, np.full(problem.width, np.nan), error, raised=raised, shapes=problem.shapes)
