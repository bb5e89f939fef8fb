"""The tables of a report that give the answer, its verification and its record."""

from __future__ import annotations

import datetime
import platform
import time
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxrobust import __version__
from jaxrobust._analysis import Audit, Verification
from jaxrobust._report import curve_plots, facts, printing, slices
from jaxrobust._results import ReliabilityResult, Result, dependence
from jaxrobust._statement import Box, Chance, Choice, Finite, Front, Problem, Statement, columns_of, is_joint
from jaxrobust._text import layout, wording

AT_A_BOUND = 1e-4  # of a variable's range
LEVEL_ROUNDING = 1e-7  # of a level, as float32 holds it
MOST_FAILURES = 200

Cell = str | float


class Sheet(NamedTuple):
    """A table under its title, with a note below it. It may have no headings."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""


def of_answer(result: Result) -> list[Sheet]:
    """Return the tables of one run's answer. The result is in its `plain` form, and has a value."""
    problem = result.problem
    sheets = []
    if isinstance(problem, Problem):
        sheets += [_design(problem, result.x), _limits(problem, result), _risks(result)]
    if result.front is not None:
        sheets.append(_trade_off(problem, result.front))
    if isinstance(result, ReliabilityResult) and 0 < result.value < 1:
        sheets.append(_design_points(result))
    sheets += [_governing_entries(result), _worst_cases(result)]
    return [sheet for sheet in sheets if sheet.rows]


def _shown_design(problem: Statement, design: np.ndarray) -> list[Cell]:
    nominal = problem.replace(perturbation=None)
    return [nominal.shown(column, value) for column, value in enumerate(design)]


def _design(problem: Problem, design: np.ndarray) -> Sheet:
    labels = map(problem.label, problem.variable_names[: len(design)])
    ranges = zip(columns_of(problem.design), design, problem.design.lower, problem.design.upper, strict=True)
    remarks = [_place_in_range(*each) for each in ranges]
    rows = list(zip(labels, _shown_design(problem, design), remarks, strict=True))
    note = ""
    if any(remark.endswith("bound") for remark in remarks):
        note = "A wider range for a variable on its bound may give a better design."
    return Sheet("Design", ("variable", "value", ""), rows, note)


def _place_in_range(variable: object, value: float, low: float, high: float) -> str:
    """Return a remark on a variable that is fixed or on a bound, judged on the scale on which it was searched."""
    if isinstance(variable, Choice):
        return ""
    if low == high:
        return "fixed"
    if isinstance(variable, Finite):
        is_lowest, is_highest = np.isclose(value, [low, high], rtol=LEVEL_ROUNDING, atol=0).tolist()
    else:
        if isinstance(variable, Box) and variable.log:
            value, low, high = np.log([value, low, high])
        share = (value - low) / (high - low)
        is_lowest = share <= AT_A_BOUND
        is_highest = share >= 1 - AT_A_BOUND
    if is_lowest:
        return "on its lower bound"
    return "on its upper bound" if is_highest else ""


def _cheap_constraints(problem: Problem, design: np.ndarray) -> list[facts.LimitFound]:
    """Return each entry of the `cheap_constraints`, whose values a result does not hold."""
    found = []
    for limit, closed_form in zip(wording.cheap_constraints_of(problem), problem.unreported_limits, strict=True):
        try:
            values = slices.computed(closed_form, design)
        except ValueError:  # A study that was read from a folder knows its closed forms by name only.
            values = [np.nan]
        found += [facts.LimitFound(limit, float(value)) for value in values]
    return found


def _limits(problem: Problem, result: Result) -> Sheet:
    limits = [*facts.limits_found(result), *_cheap_constraints(problem, result.x)]
    rows = []
    for found in limits:
        limit = found.limit
        measure = "formula" if limit.measure is None else wording.measure_label(problem, limit, found.sign) or "value"
        requirement = (wording.heading(problem, limit), measure, wording.allowed(problem, limit))
        estimate = (found.value, layout.interval(found.low, found.high), found.margin)
        rows.append((*requirement, *estimate, found.verdict(bool(result.feasible))))
    note = ""
    if any(isinstance(found.limit.measure, Chance) for found in limits):
        note = "For a limit with a risk, the value is the quantile that is passed with the allowed probability."
    if any(is_joint(found.limit.measure) for found in limits):
        note += " The limits of a group have one margin, which each shows in the units and the scatter of its output."
    headings = ("output", "measure", "limit", "value", "95% interval", "margin", "")
    return Sheet("Limits and margins", headings, rows, note)


def _risks(result: Result) -> Sheet:
    def row(name: str, *risks: float) -> tuple[str, ...]:
        probabilities = [f"{risk:.3g}" if np.isfinite(risk) else "with its group" for risk in risks]
        indices = [f"{facts.reliability_index(risk):.4g}" if 0 < risk < 1 else "" for risk in risks]
        return (name, *probabilities, *indices)

    rows = [row(f"group {group.label}", risk, group.allowed_risk) for group, risk in facts.groups_found(result)]
    for found in facts.limits_found(result):
        if np.isfinite(found.risk):
            rows.append(row(found.limit.name, found.risk, found.allowed_risk))
    headings = ("output", "probability of breaking its limit", "allowed", "reliability index", "required")
    return Sheet("Risks", headings, rows)


def _trade_off(problem: Statement, front: Front) -> Sheet:
    variables = [problem.label(name) for name in problem.variable_names[: problem.space.split]]
    rows = [(*values, *_shown_design(problem, design)) for design, values in zip(front.x, front.values, strict=True)]
    note = "The design above is the one nearest to the ideal."
    return Sheet("Trade-off", (*wording.objective_labels(problem), *variables), rows, note)


def _design_points(result: ReliabilityResult) -> Sheet:
    points = result.design_points
    if points is None or result.importance is None:
        return Sheet("Design points", (), [])
    problem = result.problem
    headings = ("input", "importance", *(f"design point {i + 1}" for i in range(len(points))))
    rows = list(zip(map(problem.label, problem.variable_names), result.importance, *points, strict=True))
    note = (
        f"The reliability index is {result.reliability_index:.4g}. "
        "A design point is the likeliest input at which one mode of failure occurs."
    )
    for name, _, columns in problem.random_fields:
        note += f" The terms of the field {name} together have an importance of {result.importance[columns].sum():.3g}."
    return Sheet("Design points", headings, rows, note)


def _governing_entries(result: Result) -> Sheet:
    rows = []
    for name, entry in result.governing_entries.items():
        place = curve_plots.place_in_words(entry.at) or f"index {list(entry.index)}"
        rows.append((result.problem.label(name), place, entry.value))
    note = ""
    if result.problem.space.random:
        note = "This is the entry that is most often the worst in the bad cases, with its median in those."
    return Sheet("Governing entries", ("output", "entry", "value"), rows, note)


def _worst_cases(result: Result) -> Sheet:
    problem = result.problem
    cases = dependence.worst_cases(result)
    columns = sorted({column for case in cases for column in case.columns})
    rows = []
    for column in columns:
        cells = [problem.shown(column, case.point[column]) if column in case.columns else "" for case in cases]
        rows.append((problem.label(problem.variable_names[column]), *cells))
    notes = ["A variable is given only where the output is known to depend on it."]
    if any(column < problem.space.split for column in columns):
        notes.append("Design variables are as built, with their perturbation.")
    return Sheet("Worst cases", ("variable", *(f"for {case.name}" for case in cases)), rows, " ".join(notes))


def of_audit(audit: Audit) -> list[Sheet]:
    """Return the table of a campaign's verification."""
    rows = []
    for finding in audit.findings:
        error = layout.number(finding.error, 2) if np.isfinite(finding.error) else "unknown"
        rows.append((finding.name, finding.claim, finding.found, error if finding.error else "", finding.verdict))
    return [Sheet("", ("output", "claimed", "found", "error (95%)", ""), rows)]


def of_verification(verification: Verification) -> list[Sheet]:
    """Return the tables of what `rb.verify` found."""
    summary = [(label, text) for label, text in printing.verification_summary(verification) if label != "design"]
    headings, *rows = printing.verification_table(verification)
    return [Sheet("", (), summary), Sheet("", headings, rows)]


def of_failures(result: Result) -> Sheet:
    """Return the table of the failed calls, with their causes."""
    problem = result.problem
    failed = facts.failed_rows(result)
    causes = dict(result.errors)
    rows = []
    for row in failed[:MOST_FAILURES]:
        point = [problem.shown(column, value) for column, value in enumerate(result.evaluations.points[row])]
        rows.append((str(row + 1), *point, causes.get(row, "no finite output")))
    note = f"These are the first {len(rows)} of {len(failed)}. The CSV export has them all."
    headings = ("evaluation", *map(problem.label, problem.variable_names), "cause")
    return Sheet("Failed calls", headings, rows, note if len(rows) < len(failed) else "")


def of_origin(result: Result, history: Sequence[tuple[float, str]]) -> Sheet:
    """Return the table of how and when the run was made. `history` has the time and the words of each event."""

    def date(seconds: float) -> str:
        return datetime.datetime.fromtimestamp(seconds).astimezone().isoformat(" ", "minutes")

    versions = f"jaxrobust {__version__}, JAX {jax.__version__}, NumPy {np.__version__}"
    rows = [
        *result._origin,
        ("versions", f"{versions}, Python {platform.python_version()}"),
        ("written", date(time.time())),
        *((date(seconds), event) for seconds, event in history),
    ]
    return Sheet("Record", (), rows)
