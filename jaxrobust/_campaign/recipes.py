"""How a call's raw readings become the problem's outputs, and how that is worked out afresh after an edit."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxrobust._calls import Values, gaps, not_finite, returned_names
from jaxrobust._campaign.entries import Entry, Origin, Readout
from jaxrobust._simulators import CallFailed, Command, values_of
from jaxrobust._statement import Statement, checks
from jaxrobust._text import text

# A call whose error starts like one of these ran to its end, and failed only in the way that it was read.
_REJECTED_BY_PATTERN = ("the program reported", "the program never")
_FAILED_IN_READING = (*_REJECTED_BY_PATTERN, "the program wrote no", "cannot read", "the outputs were")


@dataclass(frozen=True)
class Recipe:
    """What is taken from a call.

    Attributes:
        outputs: the name of each output that a call must give, whatever its shape, and those of any gradients or
            variances. What only the derived quantities of a Python problem read is kept among the readings.
        formulas: the formula of each output that is not simply a reading. It is None if the campaign's format did
            not keep them.
        reading: how a program's folder is read, or None if there is no program. It has the `file` in which readings
            are sought, the `places` of those that have their own, the patterns of `failure` and `success`, and any
            `optional` readings.
        units: the units that a program's readings are checked against, or None if they are not known.
    """

    outputs: list[str]
    formulas: dict[str, str] | None
    reading: dict[str, Any] | None
    units: dict[str, str] | None = None

    @classmethod
    def of(cls, problem: Statement, former: Recipe | None) -> Recipe:
        """Return a problem's recipe. Without a simulator, it keeps the formulas and the reading of the `former` one."""
        outputs = returned_names(problem)
        if isinstance(problem.simulator, Command):
            identity = problem.simulator.outputs.identity
            units = problem.simulator.outputs.checked_units
            return cls(list(problem.simulator.outputs.formulas), identity["formulas"], identity["reading"], units)
        if problem.simulator is None and former is not None:
            return dataclasses.replace(former, outputs=outputs)
        return cls(outputs, {}, None)

    def as_json(self) -> dict[str, Any]:
        """Return the recipe as JSON data."""
        return dataclasses.asdict(self)

    def reads_like(self, other: Recipe) -> bool:
        """Return whether the two read a folder in the same way, as far as is known."""
        return self.reading is None or other.reading is None or self.reading == other.reading

    def computes_like(self, other: Recipe) -> bool:
        """Return whether the two differ in nothing but their units, which only decide whether a call fails."""
        return dataclasses.replace(self, units=other.units) == other

    def has_checked_units_of(self, other: Recipe) -> bool:
        """Return whether readings made under this recipe were checked against every unit that the other states."""
        if self.units is None or other.units is None:
            return True
        return other.units.items() <= self.units.items()

    def place_of(self, name: str) -> Any:
        """Return where a reading is found: its own place, or else the common file."""
        assert self.reading is not None
        places = {checks.fold(key): place for key, place in self.reading["places"].items()}
        return places.get(checks.fold(name), self.reading["file"])


def recipe_edits(before: Recipe, now: Recipe) -> list[str]:
    """Return the edits of the formulas and of the reading, in words."""
    edits = []
    if before.formulas is not None and now.formulas is not None:
        for name in before.formulas | now.formulas:
            old = before.formulas.get(name, "none")
            new = now.formulas.get(name, "none")
            if old != new:
                edits.append(f"the formula of {name} was {old}, and is now {new}")
    if not before.reads_like(now):
        edits.append("the outputs are read in another way")
    return edits


class MissingReading(ValueError):
    """A call that has succeeded cannot give what an edited problem needs of it."""


@dataclass(frozen=True)
class Reader:
    """Makes readouts under a campaign's present recipe.

    Attributes:
        recipes: every recipe that the campaign has had, by number.
        number: that of the present one.
        command: the program, if the simulator is one.
    """

    recipes: Mapping[int, Recipe]
    number: int
    command: Command | None

    @property
    def recipe(self) -> Recipe:
        return self.recipes[self.number]

    def readout(self, values: Values, error: str | None, readings: Values | None) -> Readout:
        """Return the readout of a new outcome, given its `values` by name. They are kept if any is finite."""
        lacking = [name for name in self.recipe.outputs if name in values and gaps.is_gap(values[name])]
        values = {name: value for name, value in values.items() if name not in lacking}
        cause = text.printable(error) if error else not_finite(values)
        if cause is None and lacking and not values:
            cause = f"the call gave no {' and no '.join(lacking)}"
        if error == "" or (cause is None and not values):
            cause = "no cause was given"
        is_partial = not_finite(values) is not None and any(np.isfinite(value).any() for value in values.values())
        if cause is not None and not is_partial:
            values = {}
        outputs = {name: value for name, value in values.items() if name in self.recipe.outputs}
        formulas = self.recipe.formulas or {}
        others = {name: value for name, value in values.items() if name not in outputs}
        # An array that is an output as it stands is stored once.
        kept = {
            name: value
            for name, value in (readings or {}).items()
            if np.ndim(value) == 0 or name in formulas or name not in outputs
        }
        return Readout(self.number, outputs, kept | others, cause)

    def restated(self, entry: Entry, restatements: Sequence[Readout]) -> Readout:
        """Return what the present recipe makes of an evaluation that arrived under another.

        Args:
            entry: the evaluation as it arrived.
            restatements: what other recipes have made of it since, the oldest first.

        Raises:
            MissingReading: if the call has succeeded, and neither its readings nor its folder give the outputs.
        """
        first = entry.readout
        if first.error is not None and not _may_recover(entry):
            return self._failure(first.error)
        readouts = [first, *restatements]
        for readout in readouts:
            # A call that printed another unit does not come to count because the unit is no longer stated.
            recipe = self.recipes[readout.recipe]
            states_fewer_units = recipe.computes_like(self.recipe) and recipe.has_checked_units_of(self.recipe)
            if states_fewer_units and all(each.error for each in readouts):
                return self._failure(readout.error or "")
        if self.command is None:
            return self._by_name(readouts)
        return self._by_formulas(entry, readouts, self.command)

    def _failure(self, error: str) -> Readout:
        return Readout(self.number, {}, {}, error)

    def _lacked_from_the_start(self, first: Readout) -> list[str]:
        """Return the outputs without which an evaluation counted when it arrived."""
        if first.error is not None:
            return []
        return [name for name in self.recipes[first.recipe].outputs if name not in first.outputs]

    def _by_name(self, readouts: list[Readout]) -> Readout:
        """Pick the outputs from what a Python function returned, or from what was told."""

        def is_alike(recipe: Recipe) -> bool:
            return recipe.formulas == self.recipe.formulas and recipe.reading == self.recipe.reading

        alike = [readout for readout in readouts if is_alike(self.recipes[readout.recipe])] or readouts[:1]
        values: Values = {}
        for readout in alike:
            values |= readout.readings | readout.outputs
        folded = {checks.fold(name): value for name, value in values.items()}
        outputs: Values = {}
        for name in self.recipe.outputs:
            value = values.get(name, folded.get(checks.fold(name)))
            if value is None and name in self._lacked_from_the_start(readouts[0]):
                continue
            if value is None:
                return self._lacking(alike[-1], f"has no reading of {name!r}")
            outputs[name] = value
        return self.readout(outputs, None, values)

    def _by_formulas(self, entry: Entry, readouts: list[Readout], command: Command) -> Readout:
        """Compute the outputs from a program's stored readings, or else from its folder."""
        folder = None
        if entry.call is not None and entry.origin != Origin.TOLD:
            folder = command.folder_of(entry.call)
        alike = [readout for readout in readouts if self.recipes[readout.recipe].reads_like(self.recipe)]
        are_units_checked = any(self.recipes[readout.recipe].has_checked_units_of(self.recipe) for readout in alike)
        if folder is not None and not are_units_checked:
            return self._from_folder(folder, entry, readouts[0], command)

        sources = alike or readouts[:1]
        outputs, readings = self._still_valid(sources, is_simulated=entry.origin == Origin.SIMULATOR)
        if all(name in outputs for name in self.recipe.outputs):
            return self.readout({name: outputs[name] for name in self.recipe.outputs}, None, readings)
        missing = [name for name in command.outputs.names if name not in readings]
        if not missing and sources[-1].has_values:
            return self._computed(readings, entry, command)
        if folder is not None:
            return self._from_folder(folder, entry, readouts[0], command)
        if lacked := self._lacked_from_the_start(readouts[0]):
            computed = self._computed(readings, entry, command)
            outputs |= computed.outputs
            if all(name in outputs or name in lacked for name in self.recipe.outputs):
                return self.readout(outputs, None, readings)
        names = ", ".join(map(repr, missing))
        return self._lacking(sources[-1], f"has no reading of {names}, and no folder to read it from")

    def _still_valid(self, readouts: list[Readout], is_simulated: bool) -> tuple[Values, Values]:
        """Return the stored outputs and readings that mean under the present recipe what they meant under theirs."""
        outputs: Values = {}
        readings: Values = {}
        present_formulas = self.recipe.formulas or {}
        for readout in readouts:
            recipe = self.recipes[readout.recipe]
            if recipe.formulas is None:
                readings |= readout.readings
                continue
            plain_outputs = {name: value for name, value in readout.outputs.items() if name not in recipe.formulas}
            held = plain_outputs | readout.readings
            moved = set()
            if is_simulated and not recipe.reads_like(self.recipe):
                moved = {name for name in held if recipe.place_of(name) != self.recipe.place_of(name)}
            readings |= {name: value for name, value in held.items() if name not in moved}
            if not moved:
                for name, value in readout.outputs.items():
                    if recipe.formulas.get(name) == present_formulas.get(name):
                        outputs[name] = value
        return outputs, readings

    def _from_folder(self, folder: Path, entry: Entry, first: Readout, command: Command) -> Readout:
        try:
            found = command.outputs.read(folder)
            command.outputs.check_not_shadowed(folder, entry.point)
        except CallFailed as error:
            if first.error is None and not str(error).startswith(_REJECTED_BY_PATTERN):
                raise MissingReading(f"cannot be read again from {folder}: {error}") from None
            return self._failure(f"CallFailed: {error}")
        return self._computed(values_of(found), entry, command)

    def _computed(self, readings: Values, entry: Entry, command: Command) -> Readout:
        try:
            return self.readout(command.outputs.computed(readings, entry.point), None, readings)
        except CallFailed as error:
            return Readout(self.number, {}, readings, f"CallFailed: {error}")

    def _lacking(self, latest: Readout, what: str) -> Readout:
        """Let a failed call stay failed. One that has succeeded must not be lost to an edit."""
        if latest.error is None:
            raise MissingReading(what)
        return self._failure(latest.error)


def _may_recover(entry: Entry) -> bool:
    """Return whether a failed call may count as a success under another recipe."""
    if entry.origin == Origin.FORMER_SIMULATOR:
        return False
    cause = (entry.readout.error or "").removeprefix("CallFailed: ")
    return entry.readout.has_values or cause.startswith(_FAILED_IN_READING)
