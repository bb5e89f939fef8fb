"""From the files that a program leaves to its readings, and from those to the simulator's outputs."""

from __future__ import annotations

import contextlib
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxrobust._calls import Value, Values, gaps, returned_names
from jaxrobust._simulators.formulas import DerivedFormula, Formula
from jaxrobust._simulators.named_values import read_values
from jaxrobust._simulators.readings import EXTREMES, MAX_OUTPUT_BYTES, ArrayReading, Reading, Wanted
from jaxrobust._simulators.readout import Place
from jaxrobust._statement import Statement, checks
from jaxrobust._text import text

STDOUT = "stdout.log"
STDERR = "stderr.log"
_ENTRIES = "[:]"  # The entries of a reading that is reduced are kept under its name with this ending.


class CallFailed(RuntimeError):
    """The program timed out, exited with an error, or left no readable output.

    Campaigns tell by a message's first words whether only the reading failed, so those words must not change.
    """


@dataclass(frozen=True, eq=False)
class Outputs:
    """How a call's folder is read.

    A *reading* is a number or an array that the program wrote. An *output* is a reading, or a formula of readings,
    variables and constants.

    Attributes:
        formulas: For each output, its formula, or the name of its reading.
        variables: The names of a point's entries.
        file: The file in which readings stand under their names.
        places: Where the other readings are.
        failure: Patterns of which none may occur in the logs or in `file`.
        success: Patterns which must all occur there.
        units: The stated unit of each output that has one.
        constants: The numbers and arrays that the problem file names, its axes among them.
        optional: The readings that a call may leave out.
    """

    formulas: dict[str, Formula | str]
    variables: tuple[str, ...]
    file: str = STDOUT
    places: dict[str, Place] = field(default_factory=dict)
    failure: tuple[str, ...] = ()
    success: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)
    constants: dict[str, Value] = field(default_factory=dict)
    optional: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The names of the readings that the outputs need."""
        return list(dict.fromkeys(name for output in self.formulas for name in self._readings_behind(output)))

    @property
    def identity(self) -> dict[str, Any]:
        """The formulas and the way of reading, as a campaign stores them in JSON."""
        formulas = {name: formula.identity(self.constants) for name, formula in self._computed_outputs.items()}
        places = {name: place.identity for name, place in self.places.items()}
        reading = {"file": self.file, "places": places, "failure": list(self.failure), "success": list(self.success)}
        if self.optional:
            reading["optional"] = sorted(self.optional)
        return {"formulas": formulas, "reading": reading}

    @property
    def checked_units(self) -> dict[str, str]:
        """The stated units of the outputs that are read as they stand, which a program must not contradict."""
        return {name: unit for name, unit in self.units.items() if self.formulas.get(name) == name}

    def check_names(self) -> None:
        """Refuse a formula in which a name could stand for a variable as well as for a reading."""
        for name in self._names_in_formulas:
            if name in self.variables and name in self.places:
                raise ValueError(f"{name!r} is both a variable and a reading; give the reading another name")
            if name in self.constants and name in self.places:
                raise ValueError(f"{name!r} is both an axis or a constant and a reading; give the reading another name")
        for name, given in self._respelt.items():
            if len(name) == 1:
                raise ValueError(_two_meanings(name, given))

    def mark_stale(self, folder: Path) -> None:
        """Backdate the results that were copied in with the inputs, so that `read` knows whether they were replaced."""
        for path in self._paths(folder):
            os.utime(path, (0, 0))

    def read(self, folder: Path) -> dict[str, Reading | ArrayReading]:
        """Find every reading in a call's folder but for the optional ones that are absent, or raise `CallFailed`."""
        file = self.file
        try:
            self._check_patterns(folder)
            self._check_fresh(folder)
            found: dict[str, Reading | ArrayReading] = {**self._under_their_names(folder)}
            for name, place in self._places_by_reading.items():
                file = place.file
                try:
                    found[name] = place.read(folder, self._wanted(name))
                except (FileNotFoundError, ValueError):
                    if not self._is_left_out(name, place, folder):
                        raise
        except FileNotFoundError as error:
            raise CallFailed(f"the program wrote no {file if error.filename else error}") from None
        except (OSError, ValueError) as error:
            raise CallFailed(f"cannot read {file}: {error}") from None
        return found

    def _is_left_out(self, name: str, place: Place, folder: Path) -> bool:
        return name in self.optional and place.is_absent(folder, name)

    def check_not_shadowed(self, folder: Path, point: np.ndarray) -> None:
        """Fail a call whose program printed a result under a name that a formula takes for a variable's.

        A program that only echoes the variable, perhaps rounded, passes.
        """
        values = self._given_values(point)
        for name, given in self._respelt.items():
            try:
                data = text.read_bytes(folder / self.file, MAX_OUTPUT_BYTES)
                if name not in text.decode(data):
                    continue
                (reading,) = read_values(data, [Wanted(name, match_case=True)])
            except (OSError, ValueError):
                continue
            if not math.isclose(reading.value, values[given], rel_tol=1e-2):
                raise CallFailed(f"cannot read {self.file}: on {reading.source}, {_two_meanings(name, given)}")

    def computed(self, readings: Mapping[str, Value], point: np.ndarray) -> dict[str, Value]:
        """Work out each output. One that needs a missing reading is a gap, and arrays that do not match fail."""
        outputs: dict[str, Value] = {}
        for output in self.formulas:
            is_whole = all(name in readings for name in self._readings_behind(output))
            outputs[output] = self._output(output, readings, point) if is_whole else gaps.GAP
        return outputs

    def _readings_behind(self, output: str) -> list[str]:
        formula = self.formulas[output]
        if isinstance(formula, str):
            return [formula]
        return [name for name in formula.names if self._given_as(name) is None]

    def _output(self, output: str, readings: Mapping[str, Value], point: np.ndarray) -> Value:
        formula = self.formulas[output]
        if isinstance(formula, str):
            return readings[formula]
        given_values = self._given_values(point)

        def value_of(name: str) -> Value:
            given = self._given_as(name)
            return readings[name] if given is None else given_values[given]

        try:
            with np.errstate(all="ignore"):
                value = np.asarray(formula({name: value_of(name) for name in formula.names}, np), float)
        except ValueError as error:
            raise CallFailed(f"the outputs were not computed, because in that of {output} {error}") from None
        return value if value.ndim else float(value)

    @property
    def has_extremes(self) -> bool:
        """Whether any reading is the highest or the lowest of several numbers."""
        return any(place.reduce in EXTREMES for place in self.places.values())

    def unreduced(self, readings: Mapping[str, Value], point: np.ndarray) -> dict[str, np.ndarray]:
        """What each output that uses one such reading would be if each of those numbers stood in the reading's place.

        For the largest in size, the numbers are taken with either sign.
        """
        entries = {}
        for name, place in self._places_by_reading.items():
            if place.reduce in EXTREMES and name + _ENTRIES in readings:
                values = np.asarray(readings[name + _ENTRIES])
                entries[name] = np.concatenate([values, -values]) if place.reduce == "max-abs" else values
        found = {}
        for output, formula in self.formulas.items():
            used = [name for name in ([formula] if isinstance(formula, str) else formula.names) if name in entries]
            if len(used) == 1:
                with contextlib.suppress(KeyError, CallFailed):
                    found[output] = self._output(output, {**readings, used[0]: entries[used[0]]}, point)
        return {output: value for output, value in found.items() if isinstance(value, np.ndarray) and value.ndim == 1}

    @property
    def _computed_outputs(self) -> dict[str, Formula]:
        return {name: formula for name, formula in self.formulas.items() if isinstance(formula, Formula)}

    @property
    def _names_in_formulas(self) -> list[str]:
        return [name for formula in self._computed_outputs.values() for name in formula.names]

    @property
    def _respelt(self) -> dict[str, str]:
        """The names in formulas that stand for a variable, or for pi, in another letter case."""
        meanings = {name: self._given_as(name) for name in self._names_in_formulas}
        return {name: given for name, given in meanings.items() if given is not None and given != name}

    def _given_as(self, name: str) -> str | None:
        """The variable, constant or pi that a name in a formula stands for, or None if it is a reading's.

        An exact spelling comes first, so the reading T is never taken for the variable t.
        """
        if name in self.variables or name in self.constants:
            return name
        if name in self.places or self.formulas.get(name) == name:
            return None
        for given in (*self.variables, "pi"):
            if text.fold(given) == text.fold(name):
                return given
        return None

    def _given_values(self, point: np.ndarray) -> dict[str, Value]:
        return {"pi": math.pi, **self.constants, **dict(zip(self.variables, point, strict=True))}

    @property
    def _places_by_reading(self) -> dict[str, Place]:
        """Each place under the spelling that the outputs use for it."""
        names = self.names
        places: dict[str, Place] = {}
        for key, place in self.places.items():
            spellings = [name for name in names if text.fold(name) == text.fold(key) and name not in self.places]
            if key in names or not spellings:
                # If formulas use both T and t, then a place for T says nothing about t.
                spellings = [key]
            places |= dict.fromkeys(spellings, place)
        return places

    def _wanted(self, name: str) -> Wanted:
        others = {*self.variables, *self.names} - {name}
        has_a_twin = any(text.fold(other) == text.fold(name) for other in others)
        return Wanted(name, self.checked_units.get(name), match_case=has_a_twin)

    def _under_their_names(self, folder: Path) -> dict[str, Reading]:
        """The readings that have no place of their own. They are read together, as a table's row must be."""
        places = self._places_by_reading
        names = [name for name in self.names if name not in places]
        try:
            return self._read_together(folder, names, may_be_bare=True)
        except (FileNotFoundError, ValueError):
            present = [name for name in names if not self._is_left_out(name, Place(self.file), folder)]
            if present == names:
                raise
        # Too few bare numbers do not show which of them is missing.
        return self._read_together(folder, present, may_be_bare=False)

    def _read_together(self, folder: Path, names: list[str], may_be_bare: bool) -> dict[str, Reading]:
        if not names:
            return {}
        data = text.read_bytes(folder / self.file, MAX_OUTPUT_BYTES)
        readings = read_values(data, [self._wanted(name) for name in names], may_be_bare)
        return {
            name: reading._replace(source=f"{self.file}, {reading.source}")
            for name, reading in zip(names, readings, strict=True)
        }

    def _check_patterns(self, folder: Path) -> None:
        if not (self.failure or self.success):
            return
        paths = [folder / name for name in dict.fromkeys((STDOUT, STDERR, self.file))]
        logs = "\n".join(text.decode(text.read_bytes(path, MAX_OUTPUT_BYTES)) for path in paths if path.is_file())
        for pattern in self.failure:
            if found := re.search(pattern, logs, re.MULTILINE):
                raise CallFailed(f"the program reported {text.printable(found[0])[:200]!r}")
        for pattern in self.success:
            if not re.search(pattern, logs, re.MULTILINE):
                raise CallFailed(f"the program never reported {pattern!r}")

    def _check_fresh(self, folder: Path) -> None:
        for path in self._paths(folder):
            if path.stat().st_mtime == 0:
                name = path.relative_to(folder)
                raise CallFailed(f"{name} is an old result that came with the files; the program did not write it")

    def _paths(self, folder: Path) -> list[Path]:
        places = [Place(self.file), *self.places.values()]
        places += [place.steps for place in places if place.steps is not None]
        return [path for place in places for path in place.paths(folder)]


def values_of(found: Mapping[str, Reading | ArrayReading]) -> Values:
    """The value of each reading, and the entries behind those that are the highest or the lowest of several."""
    values: Values = {name: reading.value for name, reading in found.items()}
    for name, reading in found.items():
        if isinstance(reading, Reading) and reading.entries is not None and len(reading.entries) <= checks.MAX_ENTRIES:
            values[name + _ENTRIES] = reading.entries
    return values


def needed_outputs(problem: Statement) -> list[str]:
    """What a call must give: the outputs that goals read, and those that derived quantities are known to read."""
    derived = {name: function for name, function in problem.derived or ()}
    formulas = [function for function in derived.values() if isinstance(function, DerivedFormula)]
    further = [*(name for formula in formulas for name in formula.reads), *dict(problem.shapes)]
    return list(dict.fromkeys([*returned_names(problem), *(name for name in further if name not in derived)]))


def with_companions(names: Sequence[str], outputs: Sequence[str]) -> list[str]:
    """Those of the names that are among these outputs, or are their gradients or variances."""
    starts = tuple(start for output in outputs for start in (f"d({output})/d(", f"var({output})"))
    return [name for name in names if name in outputs or name.startswith(starts)]


def _two_meanings(name: str, given: str) -> str:
    return (
        f"{name!r} could be a result of the program, or stand for {given!r}; write {given} in the formula, "
        f"or add read.{name} = {{}} to read the result"
    )
