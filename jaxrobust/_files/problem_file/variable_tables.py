"""The entries of `[design]`, `[environment]` and `[perturbation]`, each read as one variable or a vector."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np

from jaxrobust._files.problem_file import sections
from jaxrobust._files.problem_file.sections import Section
from jaxrobust._files.problem_file.toml_text import MAX_PROBLEM_BYTES
from jaxrobust._statement import (
    Ball,
    Box,
    Choice,
    Distribution,
    Finite,
    Form,
    Integer,
    Joint,
    Levels,
    RandomField,
    Samples,
    Scenarios,
    checks,
    distributions,
    families,
    fitting,
    random_fields,
)
from jaxrobust._text import text

Variable = Box | Ball | Finite | Distribution
Line = TypeVar("Line")

_FINITE_KEYS = ("integer", "levels", "choice", "scenarios", "samples")
_DISTRIBUTION_KEYS = ("distribution", "mean", "std", "cov")
_NUMBER_KEYS = ("lower", "upper", "center", "radius", "mean", "std", "cov", "mode")  # A list of these makes a vector.
_FIELD_KEYS = ("positions", "length", "kernel", "variance")
_KEYS = (*_NUMBER_KEYS, "log", "distribution", *_FINITE_KEYS, "weights", "size", "unit", "relative", *_FIELD_KEYS)
_BEST_FIT = "best-fit"
_FAMILIES: dict[str, Callable[..., Distribution]] = {
    "normal": distributions.Normal,
    "lognormal": distributions.LogNormal,
    "uniform": distributions.Uniform,
    "gumbel": distributions.Gumbel,
    "weibull": distributions.Weibull,
    "truncated-normal": distributions.TruncatedNormal,
    **families.FAMILIES,
}


@dataclass
class Notes:
    """What entries say besides their kind. It is gathered as the file is read.

    Attributes:
        here: The problem file's folder, in which files of samples are found.
        units: The unit of each variable and output that has one.
        relative: The folded names of the variables whose perturbation is a share of their value.
        vectors: The name and the size of each vector in the design or the environment, by that of its first entry.
        fields, field_units: Each random field, whose coefficients are a vector, and the unit of any that has one.
    """

    here: Path
    units: dict[str, str] = field(default_factory=dict)
    relative: set[str] = field(default_factory=set)
    vectors: dict[str, tuple[str, int]] = field(default_factory=dict)
    fields: dict[str, RandomField] = field(default_factory=dict)
    field_units: dict[str, str] = field(default_factory=dict)

    def size_of(self, name: str) -> int | None:
        """The size of the vector of this name, or None if there is no such vector."""
        sizes = {text.fold(key): size for key, size in self.vectors.values()}
        return sizes.get(text.fold(name))

    def form_of(self, names: Sequence[str]) -> Form | None:
        """The dict in which a simulator gets these variables, with the entries of each vector under one key."""
        sizes: dict[str, int] = {}
        while sum(sizes.values()) < len(names):
            name = names[sum(sizes.values())]
            key, size = self.vectors.get(name, (name, 1))
            sizes[key] = size
        fields = tuple((key, self.fields[key]) for key in sizes if key in self.fields)
        return Form(tuple(sizes), tuple(sizes.values()), fields) if names else None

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
    """The variables of the table `key`, by name and in the file's order. A vector gives one for each entry."""
    table = top.section(key, None)
    with table.at():
        checks.count("the number of variables", len(table.data), 0, checks.MAX_VARIABLES)
    is_perturbation = key == "perturbation"
    variables: dict[str, Variable] = {}
    for name in table.data:
        with table.at(name):
            if isinstance(table.data[name], dict) and "positions" in table.section(name, _KEYS):
                if key != "environment":
                    raise ValueError("a random field belongs under [environment]")
                variables |= _coefficients(table.section(name, _KEYS), name, notes)
                continue
            values = _entries(table, name, notes.size_of(name) if is_perturbation else None)
            names = Form((name,), (len(values),)).names
            if len(names) > 1 and not is_perturbation:
                if any(other != name and text.fold(other) == text.fold(name) for other in table.data):
                    raise ValueError(f"the name {name!r} is used twice (letter case aside)")
                notes.vectors[names[0]] = name, len(names)
            for entry_name, value in zip(names, values, strict=True):
                if entry_name in variables:
                    raise ValueError(f"{entry_name!r} is both a variable and an entry of a vector")
                single = Section({entry_name: value}, key, None)
                variables[entry_name] = _variable(single, entry_name, notes, is_perturbation=is_perturbation)
            checks.count("the number of variables", len(variables), 0, checks.MAX_VARIABLES)
    return variables


def _coefficients(entry: Section, name: str, notes: Notes) -> dict[str, Variable]:
    """Note a random field, and return the coefficients of its terms, which are its variables."""
    if "unit" in entry:
        notes.field_units[name] = entry.string("unit")
    of_marginal = {key: value for key, value in entry.data.items() if key not in (*_FIELD_KEYS, "unit")}
    marginals = []
    for value in _entries(Section({name: of_marginal}, "environment", None), name, None):
        marginals.append(_variable(Section({name: value}, "environment", None), name, notes, is_perturbation=False))
    if not isinstance(marginals[0], Distribution):
        raise ValueError("a random field needs a distribution, such as mean = 30, std = 6")
    if "length" not in entry:
        raise ValueError("a random field needs length, its correlation length")

    settings: dict = {"length": _numbers(entry.listed("length"))}
    if "kernel" in entry:
        settings["kernel"] = entry.choice("kernel", list(random_fields.KERNELS))
    if "variance" in entry:
        settings["variance"] = entry.number("variance")
    marginal = marginals[0] if len(marginals) == 1 else Joint(marginals)
    random_field = RandomField(_positions(entry, notes.here), marginal, **settings)
    names = Form((name,), (random_field.terms,), ((name, random_field),)).names
    notes.fields[name] = random_field
    notes.vectors[names[0]] = name, len(names)
    return dict.fromkeys(names, distributions.Normal(0, 1))


def _positions(entry: Section, here: Path) -> list:
    """A list, evenly spaced numbers, or a file with the coordinates of one position on each line."""
    given = entry.data["positions"]
    if isinstance(given, str):
        return _lines_of(here / given, _coordinates)
    if isinstance(given, dict):
        spacing = entry.section("positions", ("first", "last", "count"))
        count = checks.count("the count of positions", spacing.whole("count"), 2, random_fields.MAX_POSITIONS)
        return np.linspace(spacing.number("first"), spacing.number("last"), count).tolist()
    return _numbers(_as_list(given, "positions"))


def _coordinates(line: str) -> list[float]:
    """A comma separates only if a space follows it, since it could otherwise be a decimal mark."""
    words = re.split(r"[,;]?\s+|;", line.strip())
    if any("," in word for word in words):
        raise ValueError(f"write decimal points, and spaces between the coordinates; got {line.strip()!r:.60}")
    return [text.lone_number(word) for word in words]


def _entries(table: Section, name: str, size: int | None) -> list[object]:
    """What the file says of each entry of a vector, or of a single variable. `size` is given if it is known."""
    if not isinstance(table.data[name], dict):
        return [table.data[name]] * (size or 1)
    entry = table.section(name, _KEYS)
    lists = {key: entry.data[key] for key in _NUMBER_KEYS if isinstance(entry.data.get(key), list)}
    sizes = {key: len(values) for key, values in lists.items()}
    stated_size = entry.whole("size")
    if stated_size is not None:
        sizes["size"] = stated_size
    if size is not None:
        sizes["the design variable"] = size
    if len(set(sizes.values())) > 1:
        raise ValueError("the sizes differ: " + ", ".join(f"{key} has {count}" for key, count in sizes.items()))
    size = checks.count("the size of a vector", max(sizes.values(), default=1), 1, checks.MAX_VARIABLES)

    samples = entry.data.get("samples")
    has_rows = isinstance(samples, list) and any(isinstance(sample, list) for sample in samples)
    if stated_size is not None and (has_rows or "choice" in entry or "scenarios" in entry):
        raise ValueError("a vector holds numbers; give each choice, set of scenarios or table of rows its own name")
    shared = {key: value for key, value in entry.data.items() if key != "size"}
    return [shared | {key: values[i] for key, values in lists.items()} for i in range(size)]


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

    if "samples" in entry and "distribution" in entry:
        entry.only("distribution", "samples")
        family = entry.choice("distribution", [*fitting.FAMILIES, _BEST_FIT])
        return fitting.fit_distribution(_samples(entry, notes.here), None if family == _BEST_FIT else family)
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
    if family == "triangular":
        entry.only("distribution", "lower", "mode", "upper")
        lower = entry.number("lower")
        upper = entry.number("upper")
        return families.triangular(lower, entry.number("mode", (lower + upper) / 2), upper)
    if family == "beta":
        entry.only(*_DISTRIBUTION_KEYS, "lower", "upper")
        return families.beta(*_moments(entry, default_mean), entry.number("lower"), entry.number("upper"))
    if family == "uniform" and "std" not in entry and "cov" not in entry:
        entry.only("distribution", "lower", "upper")
        return distributions.Uniform.between(entry.number("lower"), entry.number("upper"))
    if family == "truncated-normal":
        entry.only(*_DISTRIBUTION_KEYS, "lower", "upper")
        lower = entry.number("lower", -math.inf)
        upper = entry.number("upper", math.inf)
        return distributions.TruncatedNormal(*_moments(entry, default_mean), lower, upper)
    entry.only(*_DISTRIBUTION_KEYS)
    return _FAMILIES[family](*_moments(entry, default_mean))


def _moments(entry: Section, default_mean: float | None) -> tuple[float, float]:
    """The mean and the standard deviation, which may be given by the coefficient of variation."""
    mean = entry.number("mean", default_mean)
    if "cov" not in entry:
        return mean, entry.number("std")
    if "std" in entry:
        raise ValueError("give either std or cov, the coefficient of variation")
    if mean == 0:
        raise ValueError(
            "cov is the standard deviation as a share of the mean, which is zero; give std, "
            "with relative = true for a perturbation that is a share of its variable"
        )
    checks.non_negative("cov", entry.number("cov"))
    return mean, entry.number("cov") * abs(mean)


def _finite(entry: Section, kind: str, here: Path) -> Finite:
    given = entry.data[kind]
    if kind == "samples":
        entry.only("samples", "weights")
        return Samples(_samples(entry, here), entry.data.get("weights"))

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


def _samples(entry: Section, here: Path) -> list:
    given = entry.data["samples"]
    if isinstance(given, str):
        return numbers_in_file(here / given)
    return _numbers(_as_list(given, "samples"))


def _as_list(given: object, kind: str) -> list:
    if not isinstance(given, list):
        raise ValueError(f"{kind} takes a list, got {given!r:.60}")
    return given


def _numbers(members: list) -> list:
    """Read the numbers that are in quotes. Whole numbers stay whole, and rows stay rows."""
    return [member if type(member) in (int, list) else sections.number(member) for member in members]


def numbers_in_file(path: Path) -> list[float]:
    """One number on each line, apart from blank lines and comments."""
    return _lines_of(path, text.lone_number)


def _lines_of(path: Path, read: Callable[[str], Line]) -> list[Line]:
    found = []
    content = text.decode(text.read_bytes(path, MAX_PROBLEM_BYTES))
    for number, line in enumerate(content.split("\n"), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        try:
            found.append(read(line))
        except ValueError as error:
            raise ValueError(f"{path.name}, line {number}: {error}") from None
    return found
