"""The problem file as a whole: from its tables to a problem, a method and the settings of a run."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

from jaxrobust._disk import PathLike
from jaxrobust._files.problem_file import sections
from jaxrobust._files.problem_file.array_tables import ARRAY_TABLES, Arrays, arrays_of, check_names
from jaxrobust._files.problem_file.goal_tables import CLIPPING_KEYS, StatedGoals, clipping_of, goals_of
from jaxrobust._files.problem_file.method_names import configured, named_method
from jaxrobust._files.problem_file.sections import Section
from jaxrobust._files.problem_file.simulator_table import SIMULATOR_KEYS, note_axes, simulator_of
from jaxrobust._files.problem_file.sources import source_of, uncertainty_of
from jaxrobust._files.problem_file.toml_text import read_toml
from jaxrobust._files.problem_file.variable_tables import Notes, variables_of
from jaxrobust._statement import Finite, Method, Problem, Reliability, Statement, WorstCase, forms, parts_of
from jaxrobust._text import text
from jaxrobust.methods import default_method

_TABLES = ("design", "environment", "perturbation", "correlation", "objective", "constraints", "failure")
_TOP_KEYS = ("budget", "tolerance", "seed", "workers", "fidelities", *_TABLES, *ARRAY_TABLES, "simulator", "method")


class ProblemFile(NamedTuple):
    """All that a problem file states. The method, the budget and the seed are None if it leaves them out."""

    problem: Statement
    method: Method | None
    budget: int | None
    seed: int | None
    workers: int
    tolerance: float = 0.0


def campaign_path(path: Path) -> Path:
    """Where the campaign of a problem file is kept, unless the user says otherwise."""
    return path.with_suffix(".campaign")


def load_problem(path: PathLike) -> Statement:
    """Read the problem that a problem file states.

    Nothing is run yet. Solving the problem runs the program or the Python code that the file names, so treat the file
    as you would a script. Its budget, tolerance, seed and method are for the `jaxrobust` command alone.

    Args:
        path: The TOML file.

    Returns:
        An `rb.Reliability` if the file has a `[failure]` table, and otherwise an `rb.Problem`. Its simulator is None
        if the file names none.

    Raises:
        ValueError: If the file has a mistake. The message names the table and the key.
    """
    return read_problem_file(Path(path)).problem


def read_problem_file(path: Path) -> ProblemFile:
    """Read a whole problem file. A `ValueError` starts with its path, and says where the mistake is."""
    if path.suffix.lower() == ".campaign":
        raise ValueError(f"{path} is a campaign; give its problem file, such as {path.with_suffix('.toml')}")
    try:
        top = Section(read_toml(path), "", _TOP_KEYS)
        problem = _statement(top, path)
        workers = top.whole("workers")
        return ProblemFile(
            problem=problem,
            method=_method(top, problem),
            budget=top.whole("budget"),
            seed=top.whole("seed"),
            workers=1 if workers is None else workers,
            tolerance=_tolerance(top),
        )
    except ValueError as error:
        message = str(error)
        if not message.startswith(str(path)):
            message = f"{path}: {message}"
        raise ValueError(message) from None


def _tolerance(top: Section) -> float:
    tolerance = top.number("tolerance", 0.0)
    if not 0 <= tolerance < 1:
        raise ValueError(f"tolerance: expected a share of the value from 0 to below 1, such as 0.01, got {tolerance}")
    return tolerance


def _statement(top: Section, path: Path) -> Statement:
    simulator = top.section("simulator", SIMULATOR_KEYS)
    notes = Notes(path.parent)
    read_statement = _reliability if "failure" in top else _optimization
    with top.at():
        arrays = arrays_of(top, path.parent)
        note_axes(simulator, arrays)
        problem: Statement = read_statement(top, simulator, notes, arrays)
        check_names(arrays, problem)
        if _takes_dicts(problem, simulator, notes):
            problem = _with_dict_arguments(problem, notes)
        return problem.replace(simulator=simulator_of(simulator, problem, path.resolve(), arrays))


def _optimization(top: Section, simulator: Section, notes: Notes, arrays: Arrays) -> Problem:
    design = variables_of(top, "design", notes)
    if "failed_calls" in simulator:
        raise ValueError("simulator.failed_calls belongs to a failure probability; a design avoids failed calls")
    if not design:
        raise ValueError("give the variables to choose under [design], or what counts as failing under [failure]")
    for name, variable in design.items():
        if not isinstance(variable, forms.DESIGN):
            raise ValueError(f"design.{name}: give its bounds here, and any uncertainty under [perturbation]")

    uncertainty = uncertainty_of(top, list(design), notes)
    goals = goals_of(top, design, notes, arrays)
    if uncertainty.is_random:
        goals.check_no_worst_case()

    names = {"design": list(design), "environment": uncertainty.names}
    units = notes.units
    goal_arguments: dict[str, Any] = {"objective": goals.objectives, "constraints": goals.limits}
    of_arrays = arrays.arguments(goals.output_names, {"x": list(design), "u": uncertainty.names}, notes)
    if goals.go_by_order and not of_arrays:
        goal_arguments = _goals_by_order(goals)
        names["outputs"] = [goal.name for goal, _ in goals.with_entries if not callable(goal.output)]
        # In this form a closed form has no name, and so no unit.
        named = {name for group in names.values() for name in group}
        units = {name: unit for name, unit in units.items() if name in named}

    return Problem(
        None,
        source_of(top, "design", design, {}),
        uncertainty.environment,
        perturbation=uncertainty.perturbation,
        correlation=uncertainty.correlation,
        **goal_arguments,
        **of_arrays,
        noise=_noise(simulator, goals.output_names),
        gradient=_gradient(simulator),
        names=names,
        censored=clipping_of((goal.name, entry) for goal, entry in goals.with_entries),
        units=units,
        fidelities=top.data.get("fidelities"),
    )


def _goals_by_order(goals: StatedGoals) -> dict[str, Any]:
    """The arguments of `Problem` for outputs that come in order, with constraints that are met at or below zero."""
    simulated = [limit for limit in goals.limits if not callable(limit.output)]
    arguments: dict[str, Any] = {
        "constraints": [limit.measure or WorstCase() for limit in simulated],
        "cheap_constraints": [limit.output for limit in goals.limits if callable(limit.output)],
    }
    (objective,) = goals.objectives
    if callable(objective.output):
        arguments["cheap_objective"] = objective.output
    else:
        arguments["objective"] = objective.measure
    return arguments


def _reliability(top: Section, simulator: Section, notes: Notes, arrays: Arrays) -> Reliability:
    for key in ("design", "perturbation", "objective", "constraints"):
        if key in top:
            raise ValueError(f"[failure] asks for a probability and takes no [{key}]; a design has chance constraints")
    if "noise" in simulator:
        raise ValueError("simulator.noise: a failure probability needs a simulator without noise")
    uncertainty = uncertainty_of(top, (), notes)
    if not uncertainty.is_random:
        raise ValueError("environment: a failure probability needs variables with distributions")

    table = top.section("failure", None)
    entries = {name: table.section(name, ("below", "above", "unit", "axis", *CLIPPING_KEYS)) for name in table.data}
    for name, entry in entries.items():
        notes.take_unit(entry, name)
        arrays.take_axes(entry, name)
    if not entries or not all("below" in entry or "above" in entry for entry in entries.values()):
        raise ValueError("failure: give each output a threshold, as in margin = { below = 0 }")
    thresholds: dict[str, Any] = {
        side: {name: arrays.end(entry, side, name) for name, entry in entries.items() if side in entry}
        for side in ("below", "above")
    }

    return Reliability(
        None,
        uncertainty.environment,
        **thresholds,
        **arrays.arguments(entries, {"u": uncertainty.names}, notes),
        correlation=uncertainty.correlation,
        gradient=_gradient(simulator),
        names={"environment": uncertainty.names, "outputs": list(entries)},
        censored=clipping_of(entries.items()),
        failed_calls=simulator.optional_choice("failed_calls", ("unknown", "failures")) or "unknown",
        units=notes.units,
        fidelities=top.data.get("fidelities"),
    )


def _takes_dicts(problem: Statement, simulator: Section, notes: Notes) -> bool:
    """A Python simulator gets dicts if the file says so, or if arrays could not hold its variables."""
    parts = (*parts_of(problem.design), *parts_of(problem.environment))
    needs_dicts = bool(notes.fields) or any(isinstance(part, Finite) for part in parts)
    stated = simulator.optional_choice("arguments", ("arrays", "dicts"))
    if needs_dicts and stated == "arrays":
        raise ValueError('simulator.arguments: with discrete variables, scenarios, samples or fields they are "dicts"')
    return needs_dicts or stated == "dicts"


def _with_dict_arguments(problem: Statement, notes: Notes) -> Statement:
    space = problem.space
    design = problem.variable_names[: space.split]
    environment = problem.variable_names[space.split : space.stop]
    return problem.with_forms(notes.form_of(design), notes.form_of(environment), notes.field_units)


def _gradient(simulator: Section) -> str | None:
    return simulator.optional_choice("gradient", ("autodiff", "returned"))


def _noise(simulator: Section, outputs: list[str]) -> str | list[float] | dict[str, float] | None:
    """A keyword, or variances. If there is one for each output, they go by the file's order."""
    if "noise" not in simulator:
        return None
    value = simulator.data["noise"]
    is_a_keyword = isinstance(value, str) and value.strip()[:1].isalpha()
    if is_a_keyword:
        return simulator.choice("noise", ("estimate", "returned"))
    with simulator.at("noise"):
        variances = [sections.number(each) for each in simulator.listed("noise")]
    if len(variances) == len(outputs):
        return dict(zip(outputs, variances, strict=True))
    return variances


def _method(top: Section, problem: Statement) -> Method | None:
    """The method that the file names, or the default one with the file's settings."""
    if "method" not in top:
        return None
    with top.at("method"):
        if isinstance(top.data["method"], str):
            return named_method(top.data["method"])
        settings = top.section("method", None).data
        for key in settings:
            if text.fold(key) == "name":
                method = named_method(str(settings.pop(key)))
                return configured(method, settings)
        return configured(default_method(problem), settings)
