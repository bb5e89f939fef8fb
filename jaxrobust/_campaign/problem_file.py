"""The problem file: variables, outputs, risk measures, the simulator and the run's settings, in TOML."""

from __future__ import annotations

import math
import shlex
from collections.abc import Sequence
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np

from jaxrobust._campaign import sections
from jaxrobust._campaign.method_names import configured, named_method
from jaxrobust._campaign.sections import Section
from jaxrobust._disk import PathLike
from jaxrobust._files import text, value_names
from jaxrobust._simulators import DesignFormula, Formula, NamedFunction, Template, external
from jaxrobust._statement import Ball, Box, Method, Problem, Reliability, Task, checks, distributions, measures
from jaxrobust.methods import default_method

_TABLES = ("design", "environment", "perturbation", "correlation", "objective", "constraints", "failure")
_TOP = ("budget", "seed", "workers", *_TABLES, "simulator", "method")
_VARIABLE = ("lower", "upper", "center", "radius", "distribution", "mean", "std")
_FAMILIES = {
    "normal": distributions.Normal,
    "lognormal": distributions.LogNormal,
    "uniform": distributions.Uniform,
    "gumbel": distributions.Gumbel,
    "weibull": distributions.Weibull,
    "truncated-normal": distributions.TruncatedNormal,
}
_MEASURES: dict[str, tuple[Any, str | None, str | None]] = {  # the class, its number and its flag
    "worst-case": (measures.WorstCase, None, None),
    "mean": (measures.Mean, None, None),
    "variance": (measures.Variance, None, None),
    "mean-plus-std": (measures.MeanPlusStd, "r", None),
    "quantile": (measures.Quantile, "level", "conditional"),
    "cvar": (measures.CVaR, "level", None),
    "chance": (measures.Chance, "probability", "joint"),
}
_OUTPUT = ("measure", "r", "level", "conditional", "probability", "joint", "formula", "floor", "ceiling")
_CLIPPING = ("floor", "ceiling")
_COMMAND = ("command", "templates", "files", "stdin", "output", "outputs", "timeout")
_SHELL_WORDS = ("|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1")


class ProblemFile(NamedTuple):
    problem: Task
    method: Method | None
    budget: int | None
    seed: int | None
    workers: int


def campaign_path(path: Path) -> Path:
    return path.with_suffix(".campaign")


def load_problem(path: PathLike) -> Task:
    """The `rb.Problem` or `rb.Reliability` that a problem file states. Solving it runs the code that the file names."""
    return read_problem_file(Path(path)).problem


def read_problem_file(path: Path) -> ProblemFile:
    if path.suffix.lower() == ".campaign":
        raise ValueError(f"{path} is a campaign; give its problem file, such as {path.with_suffix('.toml')}")
    try:
        top = Section(sections.read_toml(path), "", _TOP)
        simulator = top.section("simulator", ("python", "noise", "gradient", "failed_calls", *_COMMAND))
        with top.at():
            problem = (_reliability if "failure" in top else _problem)(top, simulator)
            problem = problem.replace(simulator=_simulator(simulator, problem, path.resolve()))
        workers = top.whole("workers")
        method = _method(top, problem)
        return ProblemFile(problem, method, top.whole("budget"), top.whole("seed"), 1 if workers is None else workers)
    except ValueError as error:
        raise ValueError(str(error) if str(path) in str(error)[: len(str(path))] else f"{path}: {error}") from None


def _variable(group: Section, name: str, centred: bool) -> Any:
    """A fixed number, `[lower, upper]`, one axis of a ball, or a distribution; `centred` makes zero the default."""
    value = group.data[name]
    with group.at(name):
        if isinstance(value, list):
            if len(value) != 2:
                raise ValueError(f"expected [lower, upper], with decimal points, got {len(value)} numbers")
            return _interval(*map(sections.number, value))
        if not isinstance(value, dict):
            return _interval(sections.number(value), sections.number(value))
        entry, centre = group.section(name, _VARIABLE), 0.0 if centred else None
        if "radius" in entry:
            entry.only("center", "radius")
            return Ball(entry.number("radius"), entry.number("center", centre))
        if not any(key in entry for key in ("distribution", "mean", "std")):
            entry.only("lower", "upper")
            return _interval(entry.number("lower"), entry.number("upper"))
        family = entry.choice("distribution", list(_FAMILIES)) if "distribution" in entry else "normal"
        if family == "uniform" and "std" not in entry:
            entry.only("distribution", "lower", "upper")
            return distributions.Uniform.between(entry.number("lower"), entry.number("upper"))
        bounds = {"lower": -math.inf, "upper": math.inf} if family == "truncated-normal" else {}
        entry.only("distribution", "mean", "std", *bounds)
        ends = [entry.number(key, default) for key, default in bounds.items()]
        return _FAMILIES[family](entry.number("mean", centre), entry.number("std"), *ends)


def _interval(lower: float, upper: float) -> Box:
    if lower > upper:
        raise ValueError(f"the bounds are reversed: lower {lower:g} is above upper {upper:g}")
    return Box(lower, upper)


def _variables(top: Section, key: str) -> dict[str, Any]:
    group = top.section(key, None)
    with group.at():
        checks.count("the number of variables", len(group.data), 0, checks.MAX_VARIABLES)
    return {name: _variable(group, name, key == "perturbation") for name in group.data}


def _combined(top: Section, key: str, variables: dict[str, Any], pairs: dict[tuple[str, str], float]) -> Any:
    """The variables of one table as a set or a distribution. The `pairs` that concern them are used up."""
    parts = list(variables.values())
    kinds = {_kind(part) for part in parts} - {"fixed"}
    with top.at(key):
        if len(kinds) > 1:
            raise ValueError(f"it mixes {' and '.join(sorted(kinds))}; use one kind, with any fixed numbers")
        if not parts:
            return None
        if kinds <= {"bounds"}:
            return Box([part.lower[0] for part in parts], [part.upper[0] for part in parts])
        if kinds == {"radii"}:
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
    if isinstance(part, Box):
        return "fixed" if part.lower == part.upper else "bounds"
    return "radii" if isinstance(part, Ball) else "distributions"


def _uncertainties(top: Section, design: Sequence[str]) -> tuple[list[str], Any, Any]:
    """The names of the environment, the environment and the perturbation."""
    environment, given = _variables(top, "environment"), _variables(top, "perturbation")
    perturbation = dict.fromkeys(design, Box(0, 0)) if given else {}
    for name, part in given.items():
        with top.at("perturbation"):
            perturbation[_among(name, design, "a design variable")] = part
    table, pairs = top.section("correlation", None), {}
    for first in table.data:
        row = table.section(first, None)
        with row.at():
            for second in row.data:
                a, b = (_among(name, [*environment, *given], "an uncertain variable") for name in (first, second))
                pairs[a, b] = row.number(second)
    sources = _combined(top, "environment", environment, pairs), _combined(top, "perturbation", perturbation, pairs)
    for a, b in pairs:
        raise ValueError(f"correlation.{a}.{b}: both must have distributions, and be in the same table")
    return list(environment), *sources


def _among(name: str, known: Sequence[str], what: str) -> str:
    for option in known:
        if text.fold(option) == text.fold(name):
            return option
    raise ValueError(f"{name!r} is not {what}" + (f"; {text.suggestion(name, known)}" if known else ""))


def _measure(entry: Section, *others: str) -> Any:
    """The entry's risk measure, or None if it names none. A probability alone means a chance constraint."""
    if "measure" not in entry and "probability" not in entry:
        entry.only("measure", *_CLIPPING, *others)
        return None
    kind, size, flag = _MEASURES[entry.choice("measure", list(_MEASURES)) if "measure" in entry else "chance"]
    entry.only("measure", *filter(None, (size, flag)), *_CLIPPING, *others)
    with entry.at():
        numbers = [entry.number(size, 1.0 if size == "r" else None)] if size else []
        return kind(*numbers, **({flag: entry.flag(flag)} if flag else {}))


def _censored(entries: dict[str, Section]) -> dict[str, Any]:
    ends = {name: (e.number("floor", -math.inf), e.number("ceiling", math.inf)) for name, e in entries.items()}
    return {name: pair for name, pair in ends.items() if np.isfinite(pair).any()}


def _cheap(entry: Section, design: Sequence[str], *others: str) -> DesignFormula:
    entry.only("formula", *others)
    with entry.at("formula"):
        return DesignFormula(entry.string("formula"), design, entry.place.partition(".")[2])


def _problem(top: Section, simulator: Section) -> Problem:
    variables = _variables(top, "design")
    if "failed_calls" in simulator:
        raise ValueError("simulator.failed_calls belongs to a failure probability; a design avoids failed calls")
    if not variables:
        raise ValueError("give the variables to choose under [design], or what counts as failing under [failure]")
    if random := [name for name, part in variables.items() if not isinstance(part, Box)]:
        raise ValueError(f"design.{random[0]}: give its bounds here, and any uncertainty under [perturbation]")
    design = list(variables)
    environment_names, environment, perturbation = _uncertainties(top, design)
    objective = top.section("objective", ("name", *_OUTPUT))
    cost = _cheap(objective, design, "name") if "formula" in objective else None
    outputs = [] if cost else [objective.string("name") if "name" in objective else "objective"]
    table, constraints, rules = top.section("constraints", None), [], []
    entries = dict.fromkeys(outputs, objective)
    for name, value in table.data.items():
        table.data[name] = {"measure": value} if isinstance(value, str) else value
        entry = table.section(name, _OUTPUT)
        if "formula" in entry:
            rules.append(_cheap(entry, design))
        else:
            outputs.append(name)
            entries[name] = entry
            constraints.append(_measure(entry) or measures.WorstCase())
    if any(isinstance(source, distributions.Joint) for source in (environment, perturbation)):
        if not cost and isinstance(_measure(objective, "name"), measures.WorstCase):
            raise ValueError('objective: a distribution has no worst case; write measure = "mean", for example')
        for name, measure in zip(outputs[not cost :], constraints, strict=True):
            if isinstance(measure, measures.WorstCase):
                advice = 'write { measure = "chance", probability = 1e-3 }, for example'
                raise ValueError(f"constraints.{name}: a distribution has no worst case; {advice}")
    return Problem(
        None,
        _combined(top, "design", variables, {}),
        environment,
        perturbation=perturbation,
        objective=None if cost else _measure(objective, "name"),
        constraints=constraints,
        noise=_noise(simulator),
        cheap_objective=cost,
        cheap_constraints=rules,
        gradient=_gradient(simulator),
        names={"design": design, "environment": environment_names, "outputs": outputs},
        censored=_censored(entries),
    )


def _reliability(top: Section, simulator: Section) -> Reliability:
    if extra := [key for key in ("design", "perturbation", "objective", "constraints") if key in top]:
        raise ValueError(f"[failure] asks for a probability and takes no [{extra[0]}]; a design has chance constraints")
    if "noise" in simulator:
        raise ValueError("simulator.noise: a failure probability needs a simulator without noise")
    names, inputs, _ = _uncertainties(top, ())
    if not isinstance(inputs, distributions.Distribution):
        raise ValueError("environment: a failure probability needs variables with distributions")
    table = top.section("failure", None)
    entries = [table.section(name, ("below", "above", *_CLIPPING)) for name in table.data]
    sides = {side for entry in entries for side in entry.data} - set(_CLIPPING)
    if len(sides) != 1:
        raise ValueError("failure: give each output a threshold, as in margin = { below = 0 }, all below or all above")
    side = sides.pop()
    thresholds: dict[str, Any] = {side: [entry.number(side) for entry in entries]}
    censored = _censored(dict(zip(table.data, entries, strict=True)))
    failed = simulator.choice("failed_calls", ("unknown", "failures")) if "failed_calls" in simulator else "unknown"
    groups = {"environment": names, "outputs": list(table.data)}
    return Reliability(
        None, inputs, **thresholds, gradient=_gradient(simulator), names=groups, censored=censored, failed_calls=failed
    )


def _gradient(simulator: Section) -> str | None:
    return simulator.choice("gradient", ("autodiff", "returned")) if "gradient" in simulator else None


def _noise(simulator: Section) -> Any:
    value = simulator.data.get("noise")
    with simulator.at("noise"):
        if isinstance(value, str) and value.strip()[:1].isalpha():
            return simulator.choice("noise", ("estimate", "returned"))
        return None if value is None else [sections.number(v) for v in (value if isinstance(value, list) else [value])]


def _simulator(table: Section, problem: Task, path: Path) -> Any:
    if "python" in table:
        table.only("python", "noise", "gradient", "failed_calls")
        source, _, name = table.string("python").rpartition(":")
        with table.at("python"):
            if not (source and name.isidentifier()):
                raise ValueError('expected a function, as in "model.py:simulate" or "package.module:simulate"')
            if source.endswith(".py"):
                _existing(path.parent, source)
        return NamedFunction(path.parent, source, name, problem.output_names)
    return _command(table, problem, path) if any(key in table for key in _COMMAND) else None


def _existing(here: Path, name: str) -> Path:
    if not (here / name).exists():
        raise ValueError(f"there is no {name!r} in {here}")
    return here / name


def _inside(table: Section, key: str, name: str) -> str:
    with table.at(key):
        if PurePath(name).anchor or ".." in PurePath(name).parts or not PurePath(name).parts:
            raise ValueError(f"{name!r} must be a file inside the folder of the call")
    return name


def _command(table: Section, problem: Task, path: Path) -> external.Command:
    here, names = path.parent, [*problem.variable_names, *external.EXTRAS]
    with table.at("command"):
        listed = isinstance(table.data.get("command"), list)
        words = table.strings("command") if listed else shlex.split(table.string("command"))
        if not words:
            raise ValueError("it names no program")
        if not listed and (found := [word for word in words if word in _SHELL_WORDS]):
            raise ValueError(f"no shell is used, so {found[0]!r} has no effect; use stdin, output or a script")
        arguments = [Template(word, names if i else ["here"], f"word {i + 1}") for i, word in enumerate(words)]
        if problem.gradient == "autodiff":
            raise ValueError('a program cannot be differentiated; have it print gradients, with gradient = "returned"')
    with table.at("templates"):
        if isinstance(table.data.get("templates"), dict):
            renamed = table.section("templates", None)
            sources = {target: renamed.string(target) for target in renamed.data}
        else:
            sources = {PurePath(source).name: source for source in table.strings("templates")}
        templates = {
            _inside(table, "templates", target): Template.read(_existing(here, source), names)
            for target, source in sources.items()
        }
    with table.at("files"):
        files = {_existing(here, name).name: name for name in table.strings("files")}
        if any(path.is_relative_to((here / name).resolve()) for name in files.values()):
            raise ValueError("a folder that holds the problem file cannot be copied into each call; use {{here}}")
    formulas, outputs = table.section("outputs", None), dict[str, Any]((name, name) for name in value_names(problem))
    for name in formulas.data:
        with formulas.at(name):
            outputs[_among(name, list(outputs), "an output")] = Formula(formulas.string(name))
    stdin = table.string("stdin") if "stdin" in table else None
    with table.at("stdin"):
        if stdin is not None:
            stdin = _among(stdin, [*templates, *files], "one of the templates or files")
    with table.at("timeout"):
        if not (timeout := table.number("timeout", math.inf)) > 0:
            raise ValueError(f"expected a positive number of seconds, got {timeout:g}")
    return external.Command(
        arguments=tuple(arguments),
        variables=problem.variable_names,
        outputs=tuple(outputs.values()),
        here=here,
        folder=Path(f"{campaign_path(path)}.calls"),
        templates=templates,
        files=tuple(files.values()),
        stdin=stdin,
        output=_inside(table, "output", table.string("output")) if "output" in table else external.STDOUT,
        timeout=timeout,
    )


def _method(top: Section, problem: Task) -> Method | None:
    if "method" not in top:
        return None
    with top.at("method"):
        value = top.data["method"]
        settings = {"name": value} if isinstance(value, str) else top.section("method", None).data
        name = next((settings.pop(key) for key in list(settings) if text.fold(key) == "name"), None)
        return configured(default_method(problem) if name is None else named_method(str(name)), settings)
