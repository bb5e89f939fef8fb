"""Results as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from jaxrobust._runners.result import ReliabilityResult, Result
from jaxrobust._statement import (
    WARNINGS,
    Chance,
    Choice,
    Distribution,
    Limit,
    Minimize,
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


def measure_label(measure: Any) -> str:
    kind = type(measure).__name__
    if kind == "Chance":
        return f"{'joint ' if measure.joint else ''}{1 - measure.probability:.10g} quantile"
    if kind in ("Quantile", "CVaR"):
        condition = "conditional " if getattr(measure, "conditional", False) else ""
        return f"{condition}{measure.level:g} {'quantile' if kind == 'Quantile' else kind}"
    if kind == "MeanPlusStd":
        return f"mean + {measure.r:g} std"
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
        return f"{measure_label(goal.measure)} of {goal.name if squared else problem.label(goal.name)}"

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
    if problem.goals is None:
        return [("constraints", ", ".join(f"{limit.name} = {with_unit(problem, limit.name, v)}" for limit, v in pairs))]
    return [
        ("limit", f"{goal.name} = {with_unit(problem, goal.name, v)}, {allowed(problem, goal)}") for goal, v in pairs
    ]


def _governing_rows(result: Result) -> list[tuple[str, str]]:
    problem, places = result.problem, result.governing
    columns = list(enumerate(problem.columns))[problem.space.split : problem.space.stop]
    sets = [problem.variable_names[i] for i, part in columns if not isinstance(part, Distribution | Samples)]
    if not (sets and (problem.goals or problem.features)):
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
    meaning = f"  {objective_labels(problem)[0]}" if problem.goals or problem.units else ""
    rows.append((_label(problem), f"{float(result.value):.6g}{interval}{meaning}"))
    governing = _governing_rows(result)
    if np.isfinite(result.u).any() and not governing:
        rows.append(("at", variables(problem, result.u, split)))
    if np.isfinite(result.perturbation).any() and not (problem.goals and problem.cheap_objective):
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
