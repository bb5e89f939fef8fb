"""The entries of `[design]`, `[environment]` and `[perturbation]`, each read as one variable."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path

from jaxrobust._files.problem_file import sections
from jaxrobust._files.problem_file.sections import Section
from jaxrobust._files.problem_file.toml_text import MAX_PROBLEM_BYTES
from jaxrobust._statement import (
    Ball,
    Box,
    Choice,
    Distribution,
    Finite,
    Integer,
    Levels,
    Samples,
    Scenarios,
    checks,
    distributions,
)
from jaxrobust._text import text

Variable = Box | Ball | Finite | Distribution

_FINITE_KEYS = ("integer", "levels", "choice", "scenarios", "samples")
_DISTRIBUTION_KEYS = ("distribution", "mean", "std")
_KEYS = ("lower", "upper", "log", "center", "radius", *_DISTRIBUTION_KEYS, *_FINITE_KEYS, "weights", "unit", "relative")
_FAMILIES = {
    "normal": distributions.Normal,
    "lognormal": distributions.LogNormal,
    "uniform": distributions.Uniform,
    "gumbel": distributions.Gumbel,
    "weibull": distributions.Weibull,
    "truncated-normal": distributions.TruncatedNormal,
}


@dataclass
class Notes:
    """What entries say besides their kind. It is gathered as the file is read.

    Attributes:
        here: The problem file's folder, in which files of samples are found.
        units: The unit of each variable and output that has one.
        relative: The folded names of the variables whose perturbation is a share of their value.
    """

    here: Path
    units: dict[str, str] = field(default_factory=dict)
    relative: set[str] = field(default_factory=set)

    def take_unit(self, entry: Section, name: str) -> None:
        """Move an entry's `unit` here."""
        if "unit" not in entry:
            return
        unit = entry.string("unit")
        del entry.data["unit"]
        self.units[name] = unit

    def take_relative(self, entry: Section, name: str) -> None:
        """Move a perturbation's `relative` here."""
        if entry.flag("relative"):
            self.relative.add(text.fold(name))
        entry.data.pop("relative", None)


def variables_of(top: Section, key: str, notes: Notes) -> dict[str, Variable]:
    """The variables of the table `key`, by name and in the file's order."""
    table = top.section(key, None)
    with table.at():
        checks.count("the number of variables", len(table.data), 0, checks.MAX_VARIABLES)
    variables = {}
    for name in table.data:
        with table.at(name):
            variables[name] = _variable(table, name, notes, is_perturbation=key == "perturbation")
    return variables


def _variable(table: Section, name: str, notes: Notes, *, is_perturbation: bool) -> Variable:
    value = table.data[name]
    if isinstance(value, list):
        if len(value) != 2:
            raise ValueError(f"expected [lower, upper], with decimal points, got {len(value)} numbers")
        lower, upper = map(sections.number, value)
        return _interval(lower, upper)
    if not isinstance(value, dict):
        fixed = sections.number(value)
        return _interval(fixed, fixed)

    entry = table.section(name, _KEYS)
    if is_perturbation:
        notes.take_relative(entry, name)
        default_center = 0.0
    else:
        notes.take_unit(entry, name)
        default_center = None

    for kind in _FINITE_KEYS:
        if kind in entry:
            return _finite(entry, kind, notes.here)
    if "radius" in entry:
        entry.only("center", "radius")
        return Ball(entry.number("radius"), entry.number("center", default_center))
    if any(key in entry for key in _DISTRIBUTION_KEYS):
        return _distribution(entry, default_center)
    entry.only("lower", "upper", "log")
    return _interval(entry.number("lower"), entry.number("upper"), entry.flag("log"))


def _interval(lower: float, upper: float, log: bool = False) -> Box:
    if lower > upper:
        raise ValueError(f"the bounds are reversed: lower {lower:g} is above upper {upper:g}")
    return Box(lower, upper, log=log)


def _distribution(entry: Section, default_mean: float | None) -> Distribution:
    family = entry.optional_choice("distribution", list(_FAMILIES)) or "normal"
    if family == "uniform" and "std" not in entry:
        entry.only("distribution", "lower", "upper")
        return distributions.Uniform.between(entry.number("lower"), entry.number("upper"))
    if family == "truncated-normal":
        entry.only(*_DISTRIBUTION_KEYS, "lower", "upper")
        lower = entry.number("lower", -math.inf)
        upper = entry.number("upper", math.inf)
        return distributions.TruncatedNormal(entry.number("mean", default_mean), entry.number("std"), lower, upper)
    entry.only(*_DISTRIBUTION_KEYS)
    return _FAMILIES[family](entry.number("mean", default_mean), entry.number("std"))


def _finite(entry: Section, kind: str, here: Path) -> Finite:
    given = entry.data[kind]
    if kind == "samples":
        entry.only("samples", "weights")
        if isinstance(given, str):
            given = _samples_in_file(here / given)
        return Samples(_numbers(_as_list(given, kind)), entry.data.get("weights"))

    if kind in ("levels", "integer"):
        entry.only(kind, "log")
    else:
        entry.only(kind)
    if kind == "scenarios" and isinstance(given, dict):
        return Scenarios(given)
    members = _as_list(given, kind)
    if kind == "scenarios":
        return Scenarios(members)
    if kind == "choice":
        return Choice(members)
    if kind == "levels":
        return Levels(_numbers(members), log=entry.flag("log") if "log" in entry else None)
    if len(members) != 2:
        raise ValueError(f"expected integer = [lower, upper], got {len(members)} numbers")
    return Integer(*members, log=entry.flag("log"))


def _as_list(given: object, kind: str) -> list:
    if not isinstance(given, list):
        raise ValueError(f"{kind} takes a list, got {given!r:.60}")
    return given


def _numbers(members: list) -> list:
    """Read the numbers that are in quotes. Whole numbers stay whole, and rows stay rows."""
    return [member if type(member) in (int, list) else sections.number(member) for member in members]


def _samples_in_file(path: Path) -> list[float]:
    """One number on each line, apart from blank lines and comments."""
    samples = []
    content = text.decode(text.read_bytes(path, MAX_PROBLEM_BYTES))
    for number, line in enumerate(content.split("\n"), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        try:
            samples.append(text.lone_number(line))
        except ValueError as error:
            raise ValueError(f"{path.name}, line {number}: {error}") from None
    return samples
