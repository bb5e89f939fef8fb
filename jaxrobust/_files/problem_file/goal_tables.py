"""The `[objective]` and `[constraints]` tables of a problem file."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxrobust._files.problem_file.array_tables import Arrays
from jaxrobust._files.problem_file.sections import Section
from jaxrobust._files.problem_file.variable_tables import Notes, Variable
from jaxrobust._simulators import DesignFormula
from jaxrobust._statement import Choice, Limit, Maximize, Measure, Minimize, measures


class _MeasureKeys(NamedTuple):
    """How a risk measure is written: its class, the key of its number with any default, and the key of its flag."""

    build: Callable[..., Measure]
    number: str | None = None
    default: float | None = None
    flag: str | None = None


_MEASURES = {
    "worst-case": _MeasureKeys(measures.WorstCase),
    "mean": _MeasureKeys(measures.Mean),
    "variance": _MeasureKeys(measures.Variance),
    "mean-plus-std": _MeasureKeys(measures.MeanPlusStd, number="r", default=1.0),
    "quantile": _MeasureKeys(measures.Quantile, number="level", flag="conditional"),
    "cvar": _MeasureKeys(measures.CVaR, number="level"),
    "chance": _MeasureKeys(measures.Chance, number="probability", flag="joint"),
}
CLIPPING_KEYS = ("floor", "ceiling")
_MEASURE_KEYS = ("measure", "r", "level", "conditional", "probability", "joint")
_SHARED_KEYS = (*_MEASURE_KEYS, "formula", *CLIPPING_KEYS, "unit", "axis")
_END_KEYS = ("upper", "lower", "tolerance")
_LIMIT_KEYS = (*_END_KEYS, "output")
_OBJECTIVE_KEYS = ("name", "maximize", "upper", "lower")


class StatedGoals(NamedTuple):
    """The objectives and the limits, each beside the entry that states it."""

    objectives: list[Minimize]
    limits: list[Limit]
    entries: list[Section]

    @property
    def with_entries(self) -> list[tuple[Minimize | Limit, Section]]:
        """Each objective and then each limit, with its entry."""
        goals: list[Minimize | Limit] = [*self.objectives, *self.limits]
        return list(zip(goals, self.entries, strict=True))

    @property
    def output_names(self) -> list[str]:
        """The outputs that the simulator must return, in the file's order."""
        return list(dict.fromkeys(goal.name for goal, _ in self.with_entries if not callable(goal.output)))

    @property
    def go_by_order(self) -> bool:
        """Whether there is one output to minimize, and every constraint is met at or below zero."""
        states_more = any(key in entry for entry in self.entries for key in (*_LIMIT_KEYS, "maximize"))
        return len(self.objectives) == 1 and not states_more

    def check_no_worst_case(self) -> None:
        """Refuse a worst case, stated or implied, in a problem that has distributions."""
        for goal, entry in self.with_entries:
            is_limit = isinstance(goal, Limit)
            has_ends = any(key in entry for key in _END_KEYS)
            is_bare = is_limit and goal.measure is None and not callable(goal.output) and not has_ends
            if is_bare or isinstance(goal.measure, measures.WorstCase):
                advice = '{ measure = "chance", probability = 1e-3 }' if is_limit else 'measure = "mean"'
                raise ValueError(f"{entry.place}: a distribution has no worst case; write {advice}, for example")


def goals_of(top: Section, design: dict[str, Variable], notes: Notes, arrays: Arrays) -> StatedGoals:
    """Read the objectives and the constraints. Without an `[objective]`, the output `objective` is minimized."""
    tables = top.listed("objective") if "objective" in top else [{}]
    objective_entries = [Section(table, "objective", (*_OBJECTIVE_KEYS, *_SHARED_KEYS)) for table in tables]

    constraints = top.section("constraints", None)
    for name, value in constraints.data.items():
        if isinstance(value, str):  # The entry `sag = "mean"` names only its measure.
            constraints.data[name] = {"measure": value}
    limit_entries = {name: constraints.section(name, (*_SHARED_KEYS, *_LIMIT_KEYS)) for name in constraints.data}

    objectives = [_objective(entry, design, notes, arrays) for entry in objective_entries]
    limits = [_limit(entry, name, design, notes, arrays) for name, entry in limit_entries.items()]
    return StatedGoals(objectives, limits, [*objective_entries, *limit_entries.values()])


def clipping_of(entries: Iterable[tuple[str, Section]]) -> dict[str, tuple[float, float]]:
    """The floor and the ceiling of each output that declares one, in any of its entries."""
    clipping: dict[str, tuple[float, float]] = {}
    for name, entry in entries:
        floor, ceiling = clipping.get(name, (-math.inf, math.inf))
        floor = entry.number("floor", floor)
        ceiling = entry.number("ceiling", ceiling)
        if math.isfinite(floor) or math.isfinite(ceiling):
            clipping[name] = floor, ceiling
    return clipping


def _objective(entry: Section, design: dict[str, Variable], notes: Notes, arrays: Arrays) -> Minimize:
    name = "cost" if "formula" in entry else "objective"
    if "name" in entry:
        name = entry.string("name")
    notes.take_unit(entry, name)
    arrays.take_axes(entry, name)
    direction = Maximize if entry.flag("maximize") else Minimize
    with entry.at():
        if "formula" in entry:
            entry.only("formula", "name", "maximize")
            return direction(_closed_form(entry, name, design))
        measure = _measure(entry, _OBJECTIVE_KEYS)
        if ends := _ends(entry, name, arrays):  # The objective is the probability of passing them.
            return direction(Limit(name, **ends), measure)
        return direction(name, measure)


def _limit(entry: Section, name: str, design: dict[str, Variable], notes: Notes, arrays: Arrays) -> Limit:
    output = entry.string("output") if "output" in entry else name
    notes.take_unit(entry, output)
    arrays.take_axes(entry, output)
    with entry.at():
        ends = _ends(entry, output, arrays) or {"upper": 0}
        if "formula" in entry:
            entry.only("formula", *_END_KEYS)
            return Limit(_closed_form(entry, name, design), **ends)
        return Limit(output, measure=_measure(entry, _LIMIT_KEYS), **ends)


def _ends(entry: Section, output: str, arrays: Arrays) -> dict:
    """The entry's `upper`, `lower` and `tolerance`, as arguments of `Limit`."""
    ends = {key: arrays.end(entry, key, output) for key in ("upper", "lower") if key in entry}
    return ends | {"tolerance": entry.number("tolerance")} if "tolerance" in entry else ends


def _measure(entry: Section, other_keys: tuple[str, ...]) -> Measure | None:
    """The entry's risk measure, or None if it names none. A probability alone means a chance constraint."""
    name = entry.optional_choice("measure", list(_MEASURES))
    if name is None and "probability" not in entry:
        entry.only("measure", *CLIPPING_KEYS, *other_keys)
        return None
    keys = _MEASURES[name or "chance"]
    own_keys = [key for key in (keys.number, keys.flag) if key is not None]
    entry.only("measure", *own_keys, *CLIPPING_KEYS, *other_keys)

    if keys.number is None:
        return keys.build()
    number = entry.number(keys.number, keys.default)
    if keys.flag is None:
        return keys.build(number)
    if keys.flag == "joint" and _is_name(entry.data.get("joint")):
        return keys.build(number, joint=entry.string("joint"))
    return keys.build(number, **{keys.flag: entry.flag(keys.flag)})


def _is_name(value: object) -> bool:
    """Whether a value is a text, other than a flag in quotes."""
    return isinstance(value, str) and value.strip().casefold() not in ("true", "false")


def _closed_form(entry: Section, name: str, design: dict[str, Variable]) -> DesignFormula:
    variables = list(design.values())
    with entry.at("formula"):
        formula = DesignFormula(entry.string("formula"), list(design), name)
        for used, column in formula.columns.items():
            if column is not None and isinstance(variables[column], Choice):
                raise ValueError(
                    f"{used!r} is a choice, not a number; list numbers as levels, or have the simulator compute this"
                )
        return formula
