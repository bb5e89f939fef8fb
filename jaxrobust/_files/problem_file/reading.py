"""The problem file: variables, outputs, risk measures, the simulator and the run's settings, in TOML."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrobust._disk import PathLike
from jaxrobust._files.problem_file import sections
from jaxrobust._files.problem_file.method_names import configured, named_method
from jaxrobust._files.problem_file.sections import Section
from jaxrobust._files.problem_file.simulator_table import SIMULATOR_KEYS, simulator_of
from jaxrobust._files.problem_file.variable_tables import Notes, source_of, uncertainties, variables_of
from jaxrobust._simulators import DesignFormula
from jaxrobust._statement import (
    Choice,
    Distribution,
    Finite,
    Form,
    Limit,
    Maximize,
    Method,
    Minimize,
    Problem,
    Reliability,
    Samples,
    Task,
    forms,
    measures,
    parts_of,
)
from jaxrobust._text import text
from jaxrobust.methods import default_method

_TABLES = ("design", "environment", "perturbation", "correlation", "objective", "constraints", "failure")
_TOP = ("budget", "seed", "workers", "fidelities", *_TABLES, "simulator", "method")
_MEASURES: dict[str, tuple[Any, str | None, str | None]] = {  # the class, its number and its flag
    "worst-case": (measures.WorstCase, None, None),
    "mean": (measures.Mean, None, None),
    "variance": (measures.Variance, None, None),
    "mean-plus-std": (measures.MeanPlusStd, "r", None),
    "quantile": (measures.Quantile, "level", "conditional"),
    "cvar": (measures.CVaR, "level", None),
    "chance": (measures.Chance, "probability", "joint"),
}
_OUTPUT = ("measure", "r", "level", "conditional", "probability", "joint", "formula", "floor", "ceiling", "unit")
_CLIPPING = ("floor", "ceiling")
_ENDS = ("upper", "lower")
_LIMIT = (*_ENDS, "tolerance", "output")
_AIM = ("name", "maximize", *_ENDS)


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
        simulator = top.section("simulator", SIMULATOR_KEYS)
        with top.at():
            problem: Task = (_reliability if "failure" in top else _problem)(top, simulator, Notes(path.parent))
            problem = _with_forms(problem, simulator)
            problem = problem.replace(simulator=simulator_of(simulator, problem, path.resolve()))
        workers = top.whole("workers")
        method = _method(top, problem)
        return ProblemFile(problem, method, top.whole("budget"), top.whole("seed"), 1 if workers is None else workers)
    except ValueError as error:
        raise ValueError(str(error) if str(path) in str(error)[: len(str(path))] else f"{path}: {error}") from None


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


def _cheap(entry: Section, name: str, design: dict[str, Any], *others: str) -> DesignFormula:
    entry.only("formula", *others)
    with entry.at("formula"):
        formula = DesignFormula(entry.string("formula"), list(design), name)
        for used, column in formula.columns.items():
            if column is not None and isinstance(list(design.values())[column], Choice):
                raise ValueError(f"{used!r} is a choice, not a number; have the simulator compute this")
        return formula


def _ends(entry: Section) -> dict[str, Any]:
    return {key: entry.number(key) for key in (*_ENDS, "tolerance") if key in entry}


def _aim(entry: Section, design: dict[str, Any], notes: Notes) -> Minimize:
    name = entry.string("name") if "name" in entry else "cost" if "formula" in entry else "objective"
    notes.take(entry, name)
    kind = Maximize if entry.flag("maximize") else Minimize
    with entry.at():
        if "formula" in entry:
            return kind(_cheap(entry, name, design, "name", "maximize"))
        return kind(Limit(name, **_ends(entry)) if _ends(entry) else name, _measure(entry, *_AIM))


def _limit(entry: Section, name: str, design: dict[str, Any], notes: Notes) -> Limit:
    output = entry.string("output") if "output" in entry else name
    notes.take(entry, output)
    with entry.at():
        if "formula" in entry:
            return Limit(_cheap(entry, name, design, *_ENDS, "tolerance"), **_ends(entry) or {"upper": 0})
        return Limit(output, measure=_measure(entry, *_LIMIT), **_ends(entry) or {"upper": 0})


def _problem(top: Section, simulator: Section, notes: Notes) -> Problem:
    design = variables_of(top, "design", notes)
    if "failed_calls" in simulator:
        raise ValueError("simulator.failed_calls belongs to a failure probability; a design avoids failed calls")
    if not design:
        raise ValueError("give the variables to choose under [design], or what counts as failing under [failure]")
    if random := [name for name, part in design.items() if not isinstance(part, forms.DESIGN)]:
        raise ValueError(f"design.{random[0]}: give its bounds here, and any uncertainty under [perturbation]")
    environment_names, environment, perturbation = uncertainties(top, list(design), notes)
    given, table = top.data.get("objective", {}), top.section("constraints", None)
    aims = [Section(each, "objective", (*_AIM, *_OUTPUT)) for each in (given if isinstance(given, list) else [given])]
    table.data = {name: {"measure": value} if isinstance(value, str) else value for name, value in table.data.items()}
    entries = {name: table.section(name, (*_OUTPUT, *_LIMIT)) for name in table.data}
    objectives = [_aim(entry, design, notes) for entry in aims]
    limits = [_limit(entry, name, design, notes) for name, entry in entries.items()]
    pairs: list[tuple[Any, Section]] = list(zip([*objectives, *limits], [*aims, *entries.values()], strict=True))
    if any(
        isinstance(part, Distribution | Samples) for source in (environment, perturbation) for part in parts_of(source)
    ):
        for goal, entry in pairs:
            unstated = isinstance(goal, Limit) and not (goal.measure or callable(goal.output) or _ends(entry))
            if unstated or isinstance(goal.measure, measures.WorstCase):
                advice = '{ measure = "chance", probability = 1e-3 }' if isinstance(goal, Limit) else 'measure = "mean"'
                raise ValueError(f"{entry.place}: a distribution has no worst case; write {advice}, for example")
    names = {"design": list(design), "environment": environment_names}
    goals: dict[str, Any] = {"objective": objectives, "constraints": limits}
    noise, read = _noise(simulator), dict.fromkeys(goal.name for goal, _ in pairs if not callable(goal.output))
    if isinstance(noise, list) and len(noise) == len(read):
        noise = dict(zip(read, noise, strict=True))
    if len(aims) == 1 and not any(key in entry for _, entry in pairs for key in (*_LIMIT, "maximize")):
        goals, names["outputs"] = _as_rows(objectives[0], limits)
        notes.units = {
            name: unit for name, unit in notes.units.items() if any(name in group for group in names.values())
        }
    return Problem(
        None,
        source_of(top, "design", design, {}),
        environment,
        perturbation=perturbation,
        **goals,
        noise=noise,
        gradient=_gradient(simulator),
        names=names,
        censored=_censored({goal.name: entry for goal, entry in pairs}),
        units=notes.units,
        fidelities=top.data.get("fidelities"),
    )


def _as_rows(objective: Minimize, limits: list[Limit]) -> tuple[dict[str, Any], list[str]]:
    """A file that states no limits has outputs that come in order and are met at or below zero."""
    costly, cheap = [limit for limit in limits if not callable(limit.output)], callable(objective.output)
    goals = {
        "cheap_objective" if cheap else "objective": objective.output if cheap else objective.measure,
        "constraints": [limit.measure or measures.WorstCase() for limit in costly],
        "cheap_constraints": [limit.output for limit in limits if callable(limit.output)],
    }
    return goals, [objective.name][cheap:] + [limit.name for limit in costly]


def _with_forms(problem: Task, simulator: Section) -> Task:
    """A Python simulator gets dicts if the file says so, or if arrays could not hold its variables."""
    finite = any(
        isinstance(part, Finite) for source in (problem.design, problem.environment) for part in parts_of(source)
    )
    wanted = simulator.choice("arguments", ("arrays", "dicts")) if "arguments" in simulator else None
    if finite and wanted == "arrays":
        raise ValueError('simulator.arguments: with discrete variables, scenarios or samples they are "dicts"')
    if not (finite or wanted == "dicts"):
        return problem
    names, space = problem.variable_names, problem.space
    groups = names[: space.split], names[space.split : space.stop]
    return problem.replace(forms=tuple(Form(group, (1,) * len(group)) if group else None for group in groups))


def _reliability(top: Section, simulator: Section, notes: Notes) -> Reliability:
    if extra := [key for key in ("design", "perturbation", "objective", "constraints") if key in top]:
        raise ValueError(f"[failure] asks for a probability and takes no [{extra[0]}]; a design has chance constraints")
    if "noise" in simulator:
        raise ValueError("simulator.noise: a failure probability needs a simulator without noise")
    names, inputs, _ = uncertainties(top, (), notes)
    if not any(isinstance(part, Distribution | Samples) for part in parts_of(inputs)):
        raise ValueError("environment: a failure probability needs variables with distributions")
    table = top.section("failure", None)
    entries = [table.section(name, ("below", "above", "unit", *_CLIPPING)) for name in table.data]
    for name, entry in zip(table.data, entries, strict=True):
        notes.take(entry, name)
    sides = {side for entry in entries for side in entry.data} - set(_CLIPPING)
    if len(sides) != 1:
        raise ValueError("failure: give each output a threshold, as in margin = { below = 0 }, all below or all above")
    side = sides.pop()
    thresholds: dict[str, Any] = {side: [entry.number(side) for entry in entries]}
    censored = _censored(dict(zip(table.data, entries, strict=True)))
    failed = simulator.choice("failed_calls", ("unknown", "failures")) if "failed_calls" in simulator else "unknown"
    groups = {"environment": names, "outputs": list(table.data)}
    return Reliability(
        None,
        inputs,
        **thresholds,
        gradient=_gradient(simulator),
        names=groups,
        censored=censored,
        failed_calls=failed,
        units=notes.units,
        fidelities=top.data.get("fidelities"),
    )


def _gradient(simulator: Section) -> str | None:
    return simulator.choice("gradient", ("autodiff", "returned")) if "gradient" in simulator else None


def _noise(simulator: Section) -> Any:
    value = simulator.data.get("noise")
    with simulator.at("noise"):
        if isinstance(value, str) and value.strip()[:1].isalpha():
            return simulator.choice("noise", ("estimate", "returned"))
        return None if value is None else [sections.number(v) for v in (value if isinstance(value, list) else [value])]


def _method(top: Section, problem: Task) -> Method | None:
    if "method" not in top:
        return None
    with top.at("method"):
        value = top.data["method"]
        settings = {"name": value} if isinstance(value, str) else top.section("method", None).data
        name = next((settings.pop(key) for key in list(settings) if text.fold(key) == "name"), None)
        return configured(default_method(problem) if name is None else named_method(str(name)), settings)
