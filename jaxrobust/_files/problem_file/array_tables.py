"""What a problem file says of arrays: `[axes]`, `[constants]`, `[derived]`, and limits that vary along an axis."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxrobust._calls import Value
from jaxrobust._files.problem_file import sections
from jaxrobust._files.problem_file.sections import Section, spelling_among
from jaxrobust._files.problem_file.variable_tables import Notes, numbers_in_file
from jaxrobust._simulators import Axis, DerivedFormula, Formula, VariablePlace
from jaxrobust._statement import Statement, forms
from jaxrobust._text import text

ARRAY_TABLES = ("axes", "constants", "derived")

_AXIS_KEYS = ("values", "from", "to", "points", "log", "unit")
_MAX_POINTS = 100_000
_DIGITS = 12  # Evenly spaced values are rounded to this many, so that 0.3 is not 0.30000000000000004.


@dataclass
class Arrays:
    """The axes, constants and derived quantities of one file.

    Attributes:
        axes: Each axis by its name.
        constants: The value of each constant, and the values of each axis.
        derived: The formula of each derived quantity.
        along: The axes of each reading, output or derived quantity that is known to have any.
    """

    axes: dict[str, Axis] = field(default_factory=dict)
    constants: dict[str, Value] = field(default_factory=dict)
    derived: dict[str, Formula] = field(default_factory=dict)
    along: dict[str, tuple[Axis, ...]] = field(default_factory=dict)

    def axes_named_in(self, entry: Section) -> tuple[Axis, ...]:
        """The axes that an entry gives as its `axis`, which is one name or a list of them."""
        with entry.at("axis"):
            names = [spelling_among(name, list(self.axes), "an axis under [axes]") for name in entry.strings("axis")]
            if len(set(names)) < len(names):
                raise ValueError("an axis is given twice")
        return tuple(self.axes[name] for name in names)

    def take_axes(self, entry: Section, output: str) -> None:
        """Note the `axis` of a goal's entry as that of its output, and take it out of the entry."""
        stated = self.axes_named_in(entry)
        entry.data.pop("axis", None)
        if not stated:
            return
        known = self.axes_of(output) or stated
        if known != stated:
            raise ValueError(f"{entry.place}: {output} already lies along {_names(known)}, and not {_names(stated)}")
        self.along[output] = stated

    def axes_of(self, name: str) -> tuple[Axis, ...]:
        """The axes of a reading, an output or a derived quantity, or none if they are not stated."""
        if name in self.along:
            return self.along[name]
        if name in self.derived:
            return self.axes_of_formula(self.derived[name])
        return ()

    def axes_of_formula(self, formula: Formula) -> tuple[Axis, ...]:
        """The axes that a formula's value takes from the arrays which it does not reduce."""
        found = [(self.axes[name],) if name in self.axes else self.axes_of(name) for name in formula.unreduced]
        distinct = list(dict.fromkeys(filter(None, found)))
        if len(distinct) > 1:
            raise ValueError(f"it combines an array along {_names(distinct[0])} with one along {_names(distinct[1])}")
        return distinct[0] if distinct else ()

    def arguments(self, outputs: Iterable[str], groups: Mapping[str, Sequence[str]], notes: Notes) -> dict[str, Any]:
        """The arguments `derived` and `axes` of a problem, each if there is anything to give.

        Args:
            outputs: The names that its goals read.
            groups: The names of the variables in `x` and in `u`.
            notes: What is known of those variables.
        """
        places: dict[str, VariablePlace] = {}
        for group, names in groups.items():
            form = notes.form_of(names)
            sizes = () if form is None else zip(form.keys, form.sizes, strict=True)
            in_dict = [(key, offset) for key, size in sizes for offset in range(size)]
            own = {name: VariablePlace(group, i, *in_dict[i]) for i, name in enumerate(names)}
            places |= {name: place for name, place in own.items() if place.key not in notes.fields}
        derived = {name: DerivedFormula(formula, places, self.constants) for name, formula in self.derived.items()}
        read = [*outputs, *derived, *(name for function in derived.values() for name in function.reads)]
        labels = {name: {axis.label: axis.values for axis in self.axes_of(name)} for name in read}
        arguments = {"derived": derived, "axes": {name: own for name, own in labels.items() if own}}
        return {key: value for key, value in arguments.items() if value}

    def end(self, entry: Section, key: str, output: str) -> Value:
        """One end of a limit: a number, a list of them, a formula of axes and constants, or the pieces of a mask."""
        given = entry.data[key]
        axes = self.axes_of(output)
        with entry.at(key):
            pieces = entry.listed(key)
            if pieces and all(isinstance(piece, dict) for piece in pieces):
                return _mask([Section(piece, "", ("at", "values")) for piece in pieces], axes, key, output)
            if isinstance(given, list):
                return _array(given)
            if not isinstance(given, str) or not self.constants or text.is_number(given):
                return sections.number(given)
            return self._end_by_formula(Formula(given), axes, output)

    def _end_by_formula(self, formula: Formula, axes: tuple[Axis, ...], output: str) -> Value:
        for name in formula.unreduced:
            if name in self.axes and self.axes[name] not in axes:
                raise ValueError(f'{output} is not known to lie along {name}; say so, with axis = "{name}"')
        grids = np.meshgrid(*(axis.values for axis in axes), indexing="ij")
        known = {"pi": math.pi, **self.constants, **{axis.name: grid for axis, grid in zip(axes, grids, strict=True)}}
        for name in formula.names:
            if name not in known:
                raise ValueError(f"{name!r} is not an axis or a constant; {text.suggestion(name, known)}")
        with np.errstate(all="ignore"):
            end = np.asarray(formula(known, np), float)
        return end if end.ndim else float(end)


def arrays_of(top: Section, here: Path) -> Arrays:
    """Read `[axes]`, `[constants]` and `[derived]`. Files of numbers are found in the folder `here`."""
    arrays = Arrays()
    axes = top.section("axes", None)
    for name in axes.data:
        arrays.axes[name] = _axis(axes, name, here)
        arrays.constants[name] = np.array(arrays.axes[name].values)
    constants = top.section("constants", None)
    for name, given in constants.data.items():
        with constants.at(name):
            if name in arrays.axes:
                raise ValueError("an axis has that name too")
            arrays.constants[name] = _constant(given, here)
    derived = top.section("derived", None)
    for name in derived.data:
        with derived.at(name):
            formula = Formula(derived.string(name))
            for used in formula.names:
                if used in derived.data and used not in arrays.derived:
                    raise ValueError(f"it can use only the derived quantities above it, and {used!r} is none of those")
            arrays.derived[name] = formula
    return arrays


def check_names(arrays: Arrays, problem: Statement) -> None:
    """Refuse a name that a formula could take for another's, and a formula that computes with an option."""
    variables = dict(zip(problem.variable_names, problem.columns, strict=True))
    for name in arrays.constants:
        if name in (*variables, *problem.given.outputs, *arrays.derived):
            table = "axes" if name in arrays.axes else "constants"
            raise ValueError(f"{table}.{name}: {'a variable' if name in variables else 'an output'} has that name too")
    for name, formula in arrays.derived.items():
        if name in variables:
            raise ValueError(f"derived.{name}: a variable has that name too")
        for used in formula.names:
            if forms.by_index(variables.get(used)):
                raise ValueError(f"derived.{name}: {used!r} is not a number; list numbers as levels")


def _names(axes: Sequence[Axis]) -> str:
    return " and ".join(axis.name for axis in axes)


def _array(given: list) -> np.ndarray:
    """A list of numbers, or of such lists."""
    entries = [_array(entry) if isinstance(entry, list) else sections.number(entry) for entry in given]
    if not entries:
        raise ValueError("the list is empty")
    if len({np.shape(entry) for entry in entries}) > 1:
        raise ValueError("the rows of the list differ in length")
    return np.array(entries)


def _constant(given: object, here: Path) -> Value:
    """A number, a list of numbers, or the name of a file with one on each line."""
    value: Value
    if isinstance(given, str) and not text.is_number(given):
        value = _array(numbers_in_file(here / given))
    else:
        value = _array(given) if isinstance(given, list) else sections.number(given)
    if not np.isfinite(value).all():
        raise ValueError("every number must be finite")
    return value


def _axis(table: Section, name: str, here: Path) -> Axis:
    given = table.data[name]
    entry = Section(given if isinstance(given, dict) else {"values": given}, f"axes.{name}", _AXIS_KEYS)
    is_log = entry.flag("log")
    with entry.at():
        if "values" in entry:
            entry.only("values", "log", "unit")
            values = np.asarray(_constant(entry.data["values"], here))
        else:
            values = _evenly_spaced(entry, is_log)
        if values.ndim != 1 or len(values) < 2:
            raise ValueError("an axis is a list of two or more numbers")
        if len(np.unique(values)) < len(values):
            raise ValueError("a value is given twice")
        if is_log and values.min() <= 0:
            raise ValueError("a logarithmic axis must be positive")
    return Axis(name, tuple(values.tolist()), is_log, entry.string("unit") if "unit" in entry else None)


def _evenly_spaced(entry: Section, is_log: bool) -> np.ndarray:
    """The values `from` one end `to` the other. Without a number of `points`, they are the whole numbers."""
    first = entry.number("from")
    last = entry.number("to")
    points = entry.whole("points")
    if not (math.isfinite(first) and math.isfinite(last)):
        raise ValueError("its ends must be finite")
    if points is None:
        if is_log or not (first.is_integer() and last.is_integer()):
            raise ValueError("say how many points it has, as in points = 101")
        points = round(abs(last - first)) + 1
    if not 2 <= points <= _MAX_POINTS:
        raise ValueError(f"an axis has from 2 to {_MAX_POINTS} points, and this one would have {points}")
    if is_log and min(first, last) <= 0:
        raise ValueError("a logarithmic axis must be positive")
    values = np.geomspace(first, last, points) if is_log else np.linspace(first, last, points)
    return np.array([float(f"{value:.{_DIGITS}g}") for value in values])


def _mask(pieces: list[Section], axes: tuple[Axis, ...], key: str, output: str) -> np.ndarray:
    """The strictest of some broken lines along an axis. Where none of them reaches, there is no limit."""
    if len(axes) != 1:
        raise ValueError(f'a mask needs {output} to lie along one axis; say which, as in axis = "frequency"')
    (axis,) = axes
    sign = 1 if key in ("upper", "above") else -1
    strictest = np.full(len(axis.values), np.inf)
    for piece in pieces:
        places = _array(piece.listed("at") or _missing("at"))
        values = _array(piece.listed("values") or _missing("values"))
        if places.ndim != 1 or not (np.diff(places) > 0).all() or (axis.log and places[0] <= 0):
            raise ValueError(f"at must list rising places on the axis {axis.name}; for a jump, begin another piece")
        if values.shape not in ((1,), places.shape) or not np.isfinite([*places, *values]).all():
            raise ValueError("a piece of a mask has one finite value, or one for each of its places")
        covered = axis.covered_by(places[0], places[-1])
        if not covered.any():
            raise ValueError(f"no point of the axis {axis.name} lies from {places[0]:g} to {places[-1]:g}")
        line = axis.interpolated(places, np.broadcast_to(values, places.shape))
        strictest = np.minimum(strictest, np.where(covered, sign * line, np.inf))
    return sign * strictest


def _missing(key: str) -> list:
    raise ValueError(f"{key} is missing; write a piece of a mask as {{ at = [100, 800], values = [0.5, 1] }}")
