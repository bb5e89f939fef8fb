"""The variables of a problem file."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrobust._files.problem_file import sections
from jaxrobust._files.problem_file.sections import Section, spelling_among
from jaxrobust._statement import (
    Ball,
    Box,
    Choice,
    Finite,
    Integer,
    Levels,
    Mixed,
    Samples,
    Scenarios,
    checks,
    distributions,
    parts_of,
)
from jaxrobust._text import text

_FINITE = ("integer", "levels", "choice", "scenarios", "samples")
_VARIABLE = (
    "lower",
    "upper",
    "log",
    "center",
    "radius",
    "distribution",
    "mean",
    "std",
    *_FINITE,
    "weights",
    "unit",
    "relative",
)
_FAMILIES = {
    "normal": distributions.Normal,
    "lognormal": distributions.LogNormal,
    "uniform": distributions.Uniform,
    "gumbel": distributions.Gumbel,
    "weibull": distributions.Weibull,
    "truncated-normal": distributions.TruncatedNormal,
}


class Notes:
    """What entries say besides their kind: units, and which perturbations are relative."""

    def __init__(self, here: Path) -> None:
        self.here, self.units, self.relative = here, dict[str, str](), set[str]()

    def take(self, entry: Section, name: str, perturbation: bool = False) -> None:
        if "unit" in entry and not perturbation:
            self.units[name] = entry.string("unit")
            del entry.data["unit"]
        if "relative" in entry and perturbation:
            self.relative |= {text.fold(name)} if entry.flag("relative") else set()
            del entry.data["relative"]


def _finite(entry: Section, kind: str, here: Path) -> Finite:
    given = entry.data[kind]
    if kind == "samples" and isinstance(given, str):
        lines = text.decode(text.read_bytes(here / given, sections.MAX_PROBLEM_BYTES)).split("\n")
        given = [line for line in lines if line.strip() and not line.lstrip().startswith("#")]
    if not (isinstance(given, list) or (kind == "scenarios" and isinstance(given, dict))):
        raise ValueError(f"{kind} takes a list, got {given!r:.60}")
    if kind == "integer":
        if len(given) != 2:
            raise ValueError(f"expected integer = [lower, upper], got {len(given)} numbers")
        return Integer(*given)
    if kind in ("levels", "samples"):
        given = [value if type(value) in (int, list) else sections.number(value) for value in given]
    if kind == "samples":
        return Samples(given, entry.data.get("weights"))
    return {"levels": Levels, "choice": Choice, "scenarios": Scenarios}[kind](given)


def _variable(group: Section, name: str, centred: bool, notes: Notes) -> Any:
    """A fixed number, `[lower, upper]`, one axis of a ball, or a distribution; `centred` makes zero the default."""
    value = group.data[name]
    with group.at(name):
        if isinstance(value, list):
            if len(value) != 2:
                raise ValueError(f"expected [lower, upper], with decimal points, got {len(value)} numbers")
            return _interval(sections.number(value[0]), sections.number(value[1]))
        if not isinstance(value, dict):
            return _interval(sections.number(value), sections.number(value))
        entry, centre = group.section(name, _VARIABLE), 0.0 if centred else None
        notes.take(entry, name, centred)
        if kind := next((key for key in _FINITE if key in entry), None):
            entry.only(kind, *["weights"][: kind == "samples"])
            return _finite(entry, kind, notes.here)
        if "radius" in entry:
            entry.only("center", "radius")
            return Ball(entry.number("radius"), entry.number("center", centre))
        if not any(key in entry for key in ("distribution", "mean", "std")):
            entry.only("lower", "upper", "log")
            return _interval(entry.number("lower"), entry.number("upper"), entry.flag("log"))
        family = entry.choice("distribution", list(_FAMILIES)) if "distribution" in entry else "normal"
        if family == "uniform" and "std" not in entry:
            entry.only("distribution", "lower", "upper")
            return distributions.Uniform.between(entry.number("lower"), entry.number("upper"))
        bounds = {"lower": -math.inf, "upper": math.inf} if family == "truncated-normal" else {}
        entry.only("distribution", "mean", "std", *bounds)
        ends = [entry.number(key, default) for key, default in bounds.items()]
        return _FAMILIES[family](entry.number("mean", centre), entry.number("std"), *ends)


def _interval(lower: float, upper: float, log: bool = False) -> Box:
    if lower > upper:
        raise ValueError(f"the bounds are reversed: lower {lower:g} is above upper {upper:g}")
    return Box(lower, upper, log=log)


def variables_of(top: Section, key: str, notes: Notes) -> dict[str, Any]:
    group = top.section(key, None)
    with group.at():
        checks.count("the number of variables", len(group.data), 0, checks.MAX_VARIABLES)
    return {name: _variable(group, name, key == "perturbation", notes) for name in group.data}


def source_of(top: Section, key: str, variables: dict[str, Any], pairs: dict[tuple[str, str], float]) -> Any:
    """The variables of one table as one source. Neighbours of a kind go together, with any fixed numbers."""
    kinds = {_kind(part) for part in variables.values()} - {"fixed"}
    if not variables or (len(kinds) <= 1 and "other" not in kinds):
        return _alike(top, variables, pairs) if variables else None
    groups = [(kind, dict(group)) for kind, group in itertools.groupby(variables.items(), lambda item: _kind(item[1]))]
    if sum(kind == "radii" for kind, _ in groups) > 1:
        raise ValueError(f"{key}: the variables with a radius make one ball, so list them one after another")
    parts = (
        [_alike(top, group, pairs)] if kind in ("radii", "distributions") else group.values() for kind, group in groups
    )
    return Mixed(tuple(itertools.chain(*parts)))


def _alike(top: Section, variables: dict[str, Any], pairs: dict[tuple[str, str], float]) -> Any:
    """A set or a distribution. The `pairs` that concern its variables are used up."""
    parts = list(variables.values())
    if all(isinstance(part, Box) for part in parts):
        return Box([part.lower[0] for part in parts], [part.upper[0] for part in parts])
    if any(isinstance(part, Ball) for part in parts):
        balls = [part if isinstance(part, Ball) else Ball(0, part.lower) for part in parts]
        return Ball([ball.radius[0] for ball in balls], [ball.center[0] for ball in balls])
    order, matrix = [text.fold(name) for name in variables], np.eye(len(parts))
    for pair in [pair for pair in pairs if all(text.fold(name) in order for name in pair)]:
        i, j = (order.index(text.fold(name)) for name in pair)
        matrix[i, j] = matrix[j, i] = pairs.pop(pair)
    with top.at("correlation"):
        parts = [distributions.Normal(part.lower, 0) if isinstance(part, Box) else part for part in parts]
        return distributions.Joint(parts, None if np.array_equal(matrix, np.eye(len(parts))) else matrix)


def _kind(part: Any) -> str:
    if isinstance(part, Finite) or getattr(part, "log", False):
        return "other"
    if isinstance(part, Box):
        return "fixed" if part.lower == part.upper else "bounds"
    return "radii" if isinstance(part, Ball) else "distributions"


def uncertainties(top: Section, design: Sequence[str], notes: Notes) -> tuple[list[str], Any, Any]:
    """The names of the environment, the environment and the perturbation."""
    environment, given = variables_of(top, "environment", notes), variables_of(top, "perturbation", notes)
    perturbation = dict.fromkeys(design, Box(0, 0)) if given else {}
    for name, part in given.items():
        with top.at("perturbation"):
            perturbation[spelling_among(name, design, "a design variable")] = part
    table, pairs = top.section("correlation", None), {}
    for first in table.data:
        row = table.section(first, None)
        with row.at():
            for second in row.data:
                a, b = (
                    spelling_among(name, [*environment, *given], "an uncertain variable") for name in (first, second)
                )
                pairs[a, b] = row.number(second)
    sources = source_of(top, "environment", environment, pairs), source_of(top, "perturbation", perturbation, pairs)
    for a, b in pairs:
        raise ValueError(
            f"correlation.{a}.{b}: both must have distributions, and be in the same table with no set between them"
        )
    relative = tuple(text.fold(name) in notes.relative for name in perturbation)
    return list(environment), sources[0], Mixed(parts_of(sources[1]), relative) if any(relative) else sources[1]
