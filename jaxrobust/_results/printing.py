"""Results as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from jaxrobust._results.result import ReliabilityResult, Result
from jaxrobust._statement import (
    WARNINGS,
    Ball,
    Box,
    Chance,
    Choice,
    Distribution,
    Finite,
    Integer,
    Joint,
    Limit,
    Minimize,
    Mixed,
    Reliability,
    Samples,
    Status,
    Task,
    Variance,
)

FRONT_ROWS = 9


def number(value: Any) -> str:
    return "".join(c if c.isprintable() else " " for c in value) if isinstance(value, str) else f"{value:.6g}"


def columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return "\n".join("".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def with_unit(problem: Task, name: str, value: Any) -> str:
    return f"{number(value)} {dict(problem.units or ()).get(name, '')}".strip()


def variables(problem: Task, values: Any, first: int = 0) -> str:
    """Entries of a point, from the column `first` on."""
    nominal = problem if first else problem.replace(perturbation=None)
    names = problem.variable_names[first:]
    pairs = enumerate(zip(names, np.asarray(values), strict=False), first)
    return ", ".join(f"{name} = {with_unit(problem, name, nominal.shown(i, value))}" for i, (name, value) in pairs)


def _described(source: Any) -> list[str]:
    """Each variable's range or distribution, in words."""
    if isinstance(source, Mixed | Joint):
        return [words for part in source.parts for words in _described(part)]
    if isinstance(source, Box):
        scale = ", on a log scale" * source.log
        return [
            f"{a:.6g} to {b:.6g}{scale}" if a < b else f"fixed at {a:.6g}"
            for a, b in zip(source.lower, source.upper, strict=True)
        ]
    if isinstance(source, Ball):
        return [
            f"in a ball about {c:.6g}, of radius {r:.6g}" for c, r in zip(source.center, source.radius, strict=True)
        ]
    if isinstance(source, Integer):
        return [f"a whole number from {source.lower} to {source.upper}"]
    if isinstance(source, Samples):
        return [f"as measured, with {source.count} distinct values"]
    if isinstance(source, Finite):
        words = source.labels or [f"{value:.6g}" for value in source.numbers]  # type: ignore[attr-defined]
        contents = [str(member).replace("'", "") for member in source.members] if source.labels else words
        return [
            "one of "
            + "; ".join(
                w if w == c or isinstance(source, Choice) else f"{w} {c}" for w, c in zip(words, contents, strict=True)
            )
        ]
    if not hasattr(source, "std"):
        return [repr(source)] * source.size
    given = [name for name in ("mean", "std", "lower", "upper") if hasattr(source, name)]
    return [
        f"{type(source).__name__}: " + ", ".join(f"{name} {getattr(source, name)[i]:.6g}" for name in given)
        if varies
        else f"fixed at {source.mean[i]:.6g}"
        for i, varies in enumerate(source.varies)
    ]


def ranges(problem: Task) -> list[tuple[str, str, str]]:
    """The name, role and range or distribution of each variable, and of each perturbation."""
    rows, split = [], problem.space.split
    relative = getattr(problem.perturbation, "relative", ()) or [False] * split
    for role, first in (("design", 0), ("perturbation", 0), ("environment", split)):
        source, shaken = getattr(problem, role), role == "perturbation"
        for i, words in enumerate([] if source is None else _described(source)):
            if not (shaken and words == "fixed at 0"):
                rows.append((problem.variable_names[first + i], "relative " * (shaken and relative[i]) + role, words))
    return rows


def measure_label(goal: Any) -> str:
    measure, low = goal.measure, goal.upper is None if isinstance(goal, Limit) else goal.sign < 0
    kind = type(measure).__name__
    if kind == "Chance":
        level = measure.probability if low else 1 - measure.probability
        return f"{'joint ' if measure.joint else ''}{level:.10g} quantile"
    if kind in ("Quantile", "CVaR"):
        condition = "conditional " if getattr(measure, "conditional", False) else ""
        return f"{condition}{measure.level:g} {'quantile' if kind == 'Quantile' else kind}"
    if kind == "MeanPlusStd":
        return f"mean {'-' if low else '+'} {measure.r:g} std"
    return {"WorstCase": "worst case", "Mean": "mean", "Variance": "variance"}.get(kind, kind)


def allowed(problem: Task, limit: Limit) -> str:
    """The range of a limit, in words."""
    low, high = (None if end is None else with_unit(problem, limit.name, end) for end in (limit.lower, limit.upper))
    if low and high:
        return f"equal to {low} within {limit.tolerance:g}" if limit.lower == limit.upper else f"from {low} to {high}"
    return f"at most {high}" if high else f"at least {low}"


def objective_labels(problem: Any) -> list[str]:
    """What each objective is, in words."""
    if isinstance(problem, Reliability):
        return ["failure probability"]

    def label(goal: Minimize) -> str:
        if isinstance(goal.output, Limit):
            return f"probability that {goal.name} is not {allowed(problem, goal.output)}"
        if goal.measure is None or problem.kind == "deterministic":
            return problem.label(goal.name)
        squared = isinstance(goal.measure, Variance)
        return f"{measure_label(goal)} of {goal.name if squared else problem.label(goal.name)}"

    return list(map(label, problem.stated_goals[0]))


def limits_of(problem: Any) -> tuple[Limit, ...]:
    return () if isinstance(problem, Reliability) else problem.stated_goals[1]


def _label(problem: Any) -> str:
    if isinstance(problem, Reliability):
        return "probability"
    return "worst case" if problem.kind == "worst-case" and not problem.cheap_objective else "value"


def risk_lines(result: Result) -> list[str]:
    """For each chance constraint, the probability and the reliability index that it reached and that it is allowed."""

    def risk(p: float) -> str:
        return f"{p:.3g} (index {-scipy.special.ndtri(p):.3g})"

    return [
        f"{limit.name}: probability {risk(p)}; allowed {risk(float(limit.measure.probability))}"
        for limit, p in zip(limits_of(result.problem), result.constraint_probabilities, strict=True)
        if isinstance(limit.measure, Chance) and np.isfinite(p)
    ]


def _constraint_rows(result: Result) -> list[tuple[str, str]]:
    problem, pairs = result.problem, list(zip(limits_of(result.problem), np.asarray(result.constraints), strict=True))
    if not np.isfinite(result.constraints).any():
        return []
    if not problem.named_goals:
        return [("constraints", ", ".join(f"{limit.name} = {with_unit(problem, limit.name, v)}" for limit, v in pairs))]
    return [
        ("limit", f"{goal.name} = {with_unit(problem, goal.name, v)}, {allowed(problem, goal)}") for goal, v in pairs
    ]


def _governing_rows(result: Result) -> list[tuple[str, str]]:
    problem, places = result.problem, result.governing
    columns = list(enumerate(problem.columns))[problem.space.split : problem.space.stop]
    sets = [problem.variable_names[i] for i, part in columns if not isinstance(part, Distribution | Samples)]
    if not (sets and (problem.named_goals or problem.features)):
        return []
    return [
        ("worst at", f"{name}: " + ", ".join(f"{key} = {with_unit(problem, key, place[key])}" for key in sets))
        for name, place in places.items()
    ]


def run(result: Result) -> str:
    problem, split = result.problem, result.problem.space.split
    low, high = np.asarray(result.interval)
    rows = [("design", variables(problem, result.x))] if split else []
    interval = f"  (95% interval {low:.6g} to {high:.6g})" if low < high else ""
    meaning = f"  {objective_labels(problem)[0]}" if problem.named_goals or problem.units else ""
    rows.append((_label(problem), f"{float(result.value):.6g}{interval}{meaning}"))
    governing = _governing_rows(result)
    if np.isfinite(result.u).any() and not governing:
        rows.append(("at", variables(problem, result.u, split)))
    if np.isfinite(result.perturbation).any() and not (problem.named_goals and problem.cheap_objective):
        shifts = zip(problem.variable_names, np.asarray(result.perturbation), strict=False)
        rows.append(("perturbed by", ", ".join(f"{name} = {shift:.6g}" for name, shift in shifts)))
    rows += _constraint_rows(result) + governing
    if isinstance(result, ReliabilityResult) and 0 < result.value < 1:
        rows.append(("index", f"{result.reliability_index:.4g}"))
    rows += [("risk", text) for text in risk_lines(result)]
    if len(result.constraints) or not result.feasible:
        rows.append(("feasible", "yes" if result.feasible else "NO"))
    if result.front and len(values := np.asarray(result.front.values)[~np.isnan(result.front.values[:, 0])]):
        rows.append(("front", f"{len(values)} designs, of which the one above is nearest to the ideal"))
        rows.append(("", " | ".join(objective_labels(problem))))
        shown = np.unique(np.linspace(0, len(values) - 1, FRONT_ROWS).round().astype(int))
        designs = np.asarray(result.front.x)[~np.isnan(result.front.values[:, 0])]
        rows += [("", f"{' | '.join(map(number, values[i]))}  at {variables(problem, designs[i])}") for i in shown]
    points, outputs = (np.asarray(part) for part in result.evaluations)
    failed = (np.isnan(outputs).any(1) & ~np.isnan(points).all(1)).sum()
    cost = "" if result.cost is None else f", costing {result.cost:.4g} of the true level"
    rows.append(("calls", f"{result.calls}" + (f" ({failed} failed)" if failed else "") + cost))
    rows.append(("status", str(Status(int(result.status)))))
    rows += [("warning", text) for text in result.warnings]
    return "\n".join(f"{label:<13}{text}" for label, text in rows)


def study(result: Result) -> str:
    problem, calls = result.problem, np.ravel(result.calls)
    designs = zip(
        problem.variable_names, problem.columns, np.reshape(result.x, (len(calls), problem.space.split)).T, strict=False
    )
    columns, choices = [(_label(problem), np.ravel(result.value))], []
    for name, part, values in designs:
        if isinstance(part, Choice):
            choices.append(
                f"{name}: " + ", ".join(f"{(values == i).sum()} {label}" for i, label in enumerate(part.labels))
            )
        else:
            columns.append((problem.label(name), values))
    width = max(len(name) for name, _ in columns) + 8
    lines = [f"{len(calls)} runs".ljust(width) + "".join(f"{h:>13}" for h in ("mean", "std", "min", "median", "max"))]
    for name, values in [*columns, ("calls", calls)]:
        kept = values[~np.isnan(values)] if not np.isnan(values).all() else values
        figures = (f(kept) for f in (np.mean, np.std, np.min, np.median, np.max))
        lines.append(name.ljust(width) + "".join(f"{figure:>13.6g}" for figure in figures))
    codes, counts = np.unique(result.status, return_counts=True)
    lines += choices + [f"{count} {Status(int(code))}" for code, count in zip(codes, counts, strict=True)]
    warned = np.reshape(result.warnings, (len(calls), -1)).sum(0)
    lines += [f"{count} warned: {text}" for count, text in zip(warned, WARNINGS.values(), strict=True) if count]
    return "\n".join(lines)
