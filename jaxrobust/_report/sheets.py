"""The tables of a report. A cell is a number, or text."""

from __future__ import annotations

import datetime
import platform
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jaxrobust import __version__
from jaxrobust._report import slices
from jaxrobust._results import Result, printing
from jaxrobust._statement import (
    Chance,
    Choice,
    Limit,
    Reliability,
    Task,
    name_of,
    parts_of,
)

AT_A_BOUND = 1e-4  # of a variable's range


class Sheet(NamedTuple):
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Any]]
    note: str = ""


def number(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.6g}" if np.isfinite(value) else "unknown"


def _between(ends: Any) -> str:
    return f"{ends[0]:.6g} to {ends[1]:.6g}" if ends[0] < ends[1] else ""


def of_problem(problem: Any) -> list[Sheet]:
    rows = [(problem.label(name), role, words) for name, role, words in printing.ranges(problem)]
    notes = [
        f"Normal scores are correlated by {np.round(part.correlation, 4).tolist()}."
        for source in (problem.perturbation, problem.environment)
        for part in parts_of(source)
        if getattr(part, "correlation", None) is not None
    ]
    if problem.fidelities:
        notes.append(
            f"The levels of fidelity cost {', '.join(map(number, problem.fidelities))}; the last is the true one."
        )
    if isinstance(problem, Reliability):
        side = "above" if problem.sign > 0 else "below"
        goals = [
            ("fails if", f"{problem.label(n)} is {side} {t:.6g}")
            for n, t in zip(problem.output_names, problem.thresholds, strict=True)
        ]
    else:
        objectives, limits = problem.stated_goals
        goals = [
            ("minimize" if goal.sign > 0 else "maximize", label)
            for goal, label in zip(objectives, printing.objective_labels(problem), strict=True)
        ]
        goals += [
            ("subject to", f"{limit.name} {printing.allowed(problem, limit)} ({_measure(problem, limit)})")
            for limit in limits
        ]
        goals += [("subject to", f"{name} at most 0 (formula)") for name, _ in _rules(problem)]
    return [Sheet("Variables", ("variable", "role", "values"), rows, " ".join(notes)), Sheet("Goals", (), goals)]


def _measure(problem: Task, limit: Limit) -> str:
    if limit.measure is None:
        return "formula"
    if isinstance(limit.measure, Chance):
        return f"{'joint ' * limit.measure.joint}risk at most {limit.measure.probability:g}"
    return "value" if problem.kind == "deterministic" else printing.measure_label(limit)


def _rules(problem: Any) -> list[tuple[str, Any]]:
    """The cheap constraints that are not stated as limits."""
    rules = [source.function for source in problem.unreported_limits]
    return [(name_of(rule).replace("<lambda>", f"cheap constraint {i + 1}"), rule) for i, rule in enumerate(rules)]


def _design(result: Result) -> Sheet:
    problem: Any = result.problem.replace(perturbation=None)
    rows = []
    for i, (value, low, high) in enumerate(zip(result.x, problem.design.lower, problem.design.upper, strict=True)):
        near = [
            side for side, end in (("lower", low), ("upper", high)) if abs(value - end) <= AT_A_BOUND * (high - low)
        ]
        remark = "fixed" if low == high else f"on its {near[0]} bound" if near else ""
        rows.append(
            (
                problem.label(problem.variable_names[i]),
                problem.shown(i, value),
                "" if isinstance(problem.columns[i], Choice) else remark,
            )
        )
    bound = any("bound" in row[2] for row in rows)
    return Sheet(
        "Design",
        ("variable", "value", ""),
        rows,
        "A wider range for a variable on its bound may give a better design." * bound,
    )


def _limits(result: Result) -> list[Sheet]:
    problem, rows, risks = result.problem, [], []
    for limit, value, ends, p in zip(
        printing.limits_of(problem),
        result.constraints,
        result.constraint_intervals,
        result.constraint_probabilities,
        strict=True,
    ):
        margin = min(sign * (end - value) for sign, end in limit.sides)
        sure = not any(sign * (each - end) > 0 for sign, end in limit.sides for each in ends)
        verdict = (
            "met"
            if margin >= 0 and sure
            else "at its limit"
            if result.feasible
            else "violated"
            if margin < 0
            else "in doubt"
        )
        rows.append(
            (
                problem.label(limit.name),
                _measure(problem, limit),
                printing.allowed(problem, limit),
                value,
                _between(ends),
                margin,
                verdict,
            )
        )
        if isinstance(limit.measure, Chance) and np.isfinite(p):
            allowed = limit.measure.probability
            risks.append(
                (limit.name, f"{p:.3g}", f"{allowed:.3g}", *(f"{-scipy.special.ndtri(q):.4g}" for q in (p, allowed)))
            )
    for name, rule in _rules(problem):
        for value in np.ravel(slices.computed(rule, result.x)):
            rows.append(
                (
                    name,
                    "formula",
                    "at most 0",
                    value,
                    "",
                    0 - value,
                    "met" if value <= 0 else "at its limit" if result.feasible else "violated",
                )
            )
    note = "Under a risk, the value is the quantile that is passed with the allowed probability." * bool(risks)
    return [
        Sheet("Limits and margins", ("output", "measure", "limit", "value", "95% interval", "margin", ""), rows, note),
        Sheet("Risks", ("output", "reached", "allowed", "index reached", "index allowed"), risks),
    ]


def _governing(result: Result) -> Sheet:
    problem, places = result.problem, result.governing
    shaken = getattr(problem.perturbation, "varies", [False] * problem.space.split)
    names = [
        name
        for name, moves in zip(problem.variable_names, [*shaken, *[True] * problem.space.stop], strict=False)
        if moves
    ]
    rows = [
        (problem.label(name), *(place[name] for place in places.values()))
        for name in names
        if places and name in next(iter(places.values()))
    ]
    note = (
        "Perturbed variables are as built." * any(shaken)
        + " Random variables are at their medians." * problem.space.random
    )
    return Sheet("Worst cases", ("variable", *(f"for {name}" for name in places)), rows, note)


def of_answer(result: Any) -> list[Sheet]:
    problem, names = result.problem, result.problem.variable_names
    found = [_design(result), *_limits(result)] if problem.design else []
    if result.front:
        nominal, labels = problem.replace(perturbation=None), printing.objective_labels(problem)
        rows = [
            (*values, *(nominal.shown(*pair) for pair in enumerate(x)))
            for x, values in zip(*result.front[:2], strict=True)
        ]
        found.append(
            Sheet(
                "Trade-off",
                (*labels, *map(problem.label, names[: problem.space.split])),
                rows,
                "The design above is the one nearest to the ideal.",
            )
        )
    if isinstance(problem, Reliability) and 0 < result.value < 1 and result.design_points is not None:
        headings = "input", "importance", *(f"design point {i + 1}" for i in range(len(result.design_points)))
        rows = list(zip(map(problem.label, names), result.importance, *result.design_points, strict=True))
        found.append(Sheet("Design points", headings, rows, f"Reliability index {result.reliability_index:.4g}."))
    return [sheet for sheet in (*found, _governing(result)) if sheet.rows]


def of_origin(result: Result, history: Sequence[tuple[float, str]]) -> Sheet:
    def date(seconds: float) -> str:
        return datetime.datetime.fromtimestamp(seconds).astimezone().isoformat(" ", "minutes")

    versions = (
        f"jaxrobust {__version__}, JAX {jax.__version__}, NumPy {np.__version__}, Python {platform.python_version()}"
    )
    rows = [*result._origin, ("versions", versions), ("written", date(time.time()))]
    return Sheet("Record", (), [*rows, *((date(seconds), what) for seconds, what in history)])
