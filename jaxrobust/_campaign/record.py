"""A campaign's store, read in the terms of its present problem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrobust._calls import Outcome, earlier
from jaxrobust._campaign.entries import Entry, Origin, Readout
from jaxrobust._campaign.options import Numbering
from jaxrobust._campaign.recipes import MissingReading, Reader, Recipe
from jaxrobust._campaign.store import Store
from jaxrobust._files import Evaluation
from jaxrobust._simulators import Command
from jaxrobust._statement import Statement


class Row(NamedTuple):
    """One stored evaluation under the present problem.

    Attributes:
        position: its place in the store.
        call: its number, from one, or None for a point that was never asked.
        outcome: its point and outputs. The point has NaN for an option that the problem no longer has.
        is_set_aside: whether the problem's variables can no longer take its point, so that the method is not told.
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

    Nothing here is cached, since other processes may add evaluations at any time.

    Attributes:
        numbering: translates the options in a point.
        reader: makes the outputs of the present recipe.
    """

    def __init__(self, store: Store, problem: Statement) -> None:
        self.store = store
        self.problem = problem
        recipes = store.recipes()
        number = store.setting("recipe")
        options = store.setting("options")
        command = problem.simulator if isinstance(problem.simulator, Command) else None
        with store.parsing("the description of its problem"):
            self.numbering = Numbering(problem, options)
            self.reader = Reader({key: Recipe(**data) for key, data in recipes.items()}, number, command)

    def entry(self, call: int | None, outcome: Outcome, origin: Origin) -> Entry:
        """Return a new outcome as it is stored."""
        readout = self.reader.readout(outcome.outputs, outcome.error, outcome.readings)
        return Entry(call, self.numbering.stored(outcome.point), readout, origin, outcome.raised)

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
            if outputs.get(number) != outputs.get(self.reader.number):
                return True
        return False

    def _stored_readout(self, entry: Entry, restatements: Sequence[Readout]) -> Readout | None:
        readouts = (entry.readout, *restatements)
        return next((readout for readout in readouts if readout.recipe == self.reader.number), None)

    def rows(self, after: int = 0) -> list[Row]:
        """Return the evaluations beyond a position in the store, in the order in which they arrived."""
        entries = self.store.entries(after)
        restatements = self.store.restatements(after)
        points = self._stated_points([entry.point for entry in entries.values()])
        rows = []
        for (position, entry), point, is_valid in zip(entries.items(), points, self._are_valid(points), strict=True):
            later = restatements.get(position, [])
            readout = self._stored_readout(entry, later) or self.reader.restated(entry, later)
            rows.append(Row(position, entry.call, self._outcome(point, readout, entry.raised), not is_valid))
        return rows

    def listed_rows(self) -> list[Row]:
        """Return the rows of the campaign's table of evaluations."""
        return [row for row in self.rows() if row.is_listed]

    def _stated_points(self, stored: Sequence[np.ndarray]) -> list[np.ndarray]:
        if any(point.shape != (self.problem.space.point_size,) for point in stored):
            raise self.store.damaged("a point has the wrong number of variables")
        return [self.numbering.stated(point) for point in stored]

    def _outcome(self, point: np.ndarray, readout: Readout, raised: bool) -> Outcome:
        outputs = np.array([readout.outputs.get(name, np.nan) for name in self.reader.recipe.outputs], float)
        readings = {name: float(value) for name, value in readout.readings.items() if np.ndim(value) == 0}
        if readout.error is None and np.isfinite(outputs).all():
            return Outcome(point, outputs, None, readings or None)
        error = readout.error or f"the outputs were {outputs.tolist()}"
        return Outcome(point, np.full_like(outputs, np.nan), error, raised=raised)

    def _are_valid(self, points: Sequence[np.ndarray]) -> list[bool]:
        """Return which points the problem's variables can take. A continuous one may lie beyond its bounds."""
        if not points:
            return []
        try:
            if np.isfinite(points).all():
                earlier.checked_points(self.problem, np.array(points))
                return [True] * len(points)
        except ValueError:
            pass
        if len(points) == 1:
            return [False]
        middle = len(points) // 2
        return self._are_valid(points[:middle]) + self._are_valid(points[middle:])

    def pending(self) -> dict[int, np.ndarray]:
        """Return the point of each call that awaits its outcome and that the problem's variables can take."""
        unanswered = self.store.unanswered()
        points = self._stated_points(list(unanswered.values()))
        calls = zip(unanswered, points, self._are_valid(points), strict=True)
        return {call: point for call, point, is_valid in calls if is_valid}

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
        prices = self.problem.price(np.nan_to_num(np.array(list(points.values()))))
        return SetAside(sorted(points), math.ceil(float(np.sum(prices)) - 1e-6))
