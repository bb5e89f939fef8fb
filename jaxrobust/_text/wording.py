"""The goals and the variables of a problem, in the words that results, verifications and reports share."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from jax.typing import ArrayLike

from jaxrobust._statement import (
    Chance,
    CVaR,
    Limit,
    Mean,
    MeanPlusStd,
    Minimize,
    Problem,
    Quantile,
    Statement,
    Variance,
    WorstCase,
    in_output_units,
    name_of,
)
from jaxrobust._text.layout import DIGITS, number

Goal = Minimize | Limit


def objectives_of(problem: Statement) -> tuple[Minimize, ...]:
    """Return the stated objectives. A question of reliability has none."""
    return problem.stated_goals.objectives if isinstance(problem, Problem) else ()


def limits_of(problem: Statement) -> tuple[Limit, ...]:
    """Return the stated limits. A question of reliability has none."""
    return problem.stated_goals.limits if isinstance(problem, Problem) else ()


def cheap_constraints_of(problem: Problem) -> list[Limit]:
    """Return the `cheap_constraints` as the limits that they stand for. Their terms are the last `cheap_limits`."""
    limits = []
    for position, source in enumerate(problem.unreported_limits, 1):
        name = name_of(source.function).replace("<lambda>", f"cheap constraint {position}")
        limits.append(Limit(name, upper=0))
    return limits


def unit_of(problem: Statement, subject: str | Goal) -> str:
    """Return the unit of a variable or an output, or that of a goal's measure. It is empty if there is none."""
    if isinstance(subject, str):
        return dict(problem.units or ()).get(subject, "")
    unit = unit_of(problem, subject.name)
    if not unit or isinstance(subject.output, Limit):
        return ""
    if isinstance(subject.measure, Variance):
        return f"{unit}^2" if unit.isalpha() else f"({unit})^2"
    has_output_units = subject.measure is None or in_output_units(subject.measure)
    return unit if has_output_units else ""


def with_unit(problem: Statement, subject: str | Goal, value: str | float, digits: int = DIGITS) -> str:
    """Return a value of a variable, an output or a goal, followed by its unit."""
    return f"{number(value, digits)} {unit_of(problem, subject)}".strip()


def heading(problem: Statement, goal: Goal) -> str:
    """Return the name of a goal, with the unit of its measure in brackets."""
    unit = unit_of(problem, goal)
    return f"{goal.name} [{unit}]" if unit else goal.name


def variables(problem: Statement, values: ArrayLike) -> str:
    """Return "name = value" for each entry of a design, or of a point whose design is not perturbed."""
    nominal = problem.replace(perturbation=None)
    entries = []
    for column, value in enumerate(np.asarray(values)):
        name = problem.variable_names[column]
        entries.append(f"{name} = {with_unit(problem, name, nominal.shown(column, value))}")
    return ", ".join(entries)


def scenario(problem: Statement, design: np.ndarray, point: np.ndarray, columns: Iterable[int]) -> str:
    """Return "name = value" for some columns of a point, with how far each perturbed variable is from the `design`."""
    entries = []
    for column in columns:
        name = problem.variable_names[column]
        entry = f"{name} = {with_unit(problem, name, problem.shown(column, point[column]))}"
        if column < problem.space.split:
            entry += f" (shifted by {point[column] - design[column]:+.4g})"
        entries.append(entry)
    return ", ".join(entries)


def allowed(problem: Statement, limit: Limit) -> str:
    """Return the values that a limit allows, such as "at most 150 MPa"."""
    low = None if limit.lower is None else with_unit(problem, limit, limit.lower)
    high = None if limit.upper is None else with_unit(problem, limit, limit.upper)
    if low is None:
        words = f"at most {high}"
    elif high is None:
        words = f"at least {low}"
    elif limit.lower == limit.upper:
        words = f"equal to {low}"
    else:
        words = f"from {low} to {high}"
    if limit.tolerance is not None:
        words += f" within {with_unit(problem, limit, limit.tolerance)}"
    return words


def margin(limit: Limit, value: float) -> float:
    """Return how far a value lies inside the nearer end of a limit. It is negative outside."""
    return min(side.sign * (side.end - value) for side in limit.sides)


def nearer_sign(limit: Limit, value: float) -> int:
    """Return 1 if the upper end of a limit governs at this value, and -1 if the lower end does."""
    return min(limit.sides, key=lambda side: side.sign * (side.end - value)).sign


def measure_label(problem: Statement, goal: Goal, sign: int | None = None) -> str:
    """Return what is made of a goal's output over the uncertainty, such as "worst case" or "0.99 quantile".

    Args:
        problem: the problem whose goal it is.
        goal: an objective or a limit.
        sign: for a limit with two ends, 1 for the upper and -1 for the lower. Without it the words cover both.

    Returns:
        The words, which are empty for a closed form and without uncertainty.
    """
    measure = goal.measure
    if measure is None or problem.kind == "deterministic":
        return ""
    signs = [side.sign for side in goal.sides] if isinstance(goal, Limit) else [goal.sign]
    is_two_sided = len(signs) == 2
    if not is_two_sided:
        sign = signs[0]

    if isinstance(measure, WorstCase):
        return {1: "highest value", -1: "lowest value"}[sign] if is_two_sided and sign else "worst case"
    if isinstance(measure, Chance):
        joint = "joint " if measure.joint else ""
        if is_two_sided:  # The ends share the risk, so neither has a level of its own.
            return joint + {1: "upper quantile", -1: "lower quantile", None: "outer quantiles"}[sign]
        level = measure.probability if sign == -1 else 1 - measure.probability
        return f"{joint}{level:.10g} quantile"
    if isinstance(measure, Quantile):
        conditional = "conditional " if measure.conditional else ""
        return f"{conditional}{measure.level:g} quantile"
    if isinstance(measure, CVaR):
        return f"{measure.level:g} CVaR"
    if isinstance(measure, MeanPlusStd):
        operator = {1: "+", -1: "-", None: "+-"}[sign]
        return f"mean {operator} {measure.r:g} std"
    if type(measure) in (Mean, Variance):
        return type(measure).__name__.lower()
    return type(measure).__name__


def quantity(problem: Statement, goal: Goal, sign: int | None = None) -> str:
    """Return what a goal's value is, such as "worst case of stress". The arguments are those of `measure_label`."""
    if isinstance(goal.output, Limit):
        return f"probability that {goal.name} is not {allowed(problem, goal.output)}"
    measure = measure_label(problem, goal, sign)
    return f"{measure} of {goal.name}" if measure else goal.name


def objective_labels(problem: Statement) -> list[str]:
    """Return what each objective is, with its unit in brackets, as the heading of a column or of an axis."""
    if not isinstance(problem, Problem):
        return ["failure probability"]
    labels = []
    for goal in objectives_of(problem):
        unit = unit_of(problem, goal)
        labels.append(f"{quantity(problem, goal)} [{unit}]" if unit else quantity(problem, goal))
    return labels
