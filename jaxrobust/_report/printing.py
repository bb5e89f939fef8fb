"""Runs, studies, verifications and comparisons as plain text."""

from __future__ import annotations

import numpy as np

from jaxrobust._analysis import Check, GroupCheck, Verification, checks_of, design_vector, group_checks_of
from jaxrobust._comparison import Comparison
from jaxrobust._report import facts
from jaxrobust._results import Entry, Result, dependence, on_host, plain
from jaxrobust._statement import WARNINGS, Choice, Doubt, Front, Group, Limit, Problem, Statement, Status, columns_of
from jaxrobust._text import layout, wording

FRONT_ROWS = 9  # the most designs of a trade-off that are printed

Line = tuple[str, str]  # a label and its text


def run(result: Result) -> str:
    """Return the text of one run."""
    result = plain(on_host(result))
    problem = result.problem
    lines = []
    if np.isnan(result.value):
        lines.append(("answer", "none"))
    elif isinstance(problem, Problem):
        lines += _design_lines(problem, result)
    else:
        lines += _probability_lines(result)

    if problem.entries is not None:
        lines += [("worst entry", _entry_in_words(name, entry)) for name, entry in result.governing_entries.items()]
    lines += [("field", f"{name} has {facts.terms_in_words(field)}") for name, field, _ in problem.random_fields]
    lines.append(("calls", facts.evaluations_in_words(result)))
    lines.append(("status", facts.status_in_words(result)))
    lines += [("warning", str(warning)) for warning in result.warnings]
    return layout.labelled(lines)


def _entry_in_words(name: str, entry: Entry) -> str:
    labels = {axis: label if isinstance(label, str) else layout.number(label) for axis, label in entry.at.items()}
    place = ", ".join(f"{axis} = {label}" for axis, label in labels.items()) or f"index {list(entry.index)}"
    return layout.one_line(f"of {name} is {layout.number(entry.value)}, at {place}")


def _with_interval(words: str, low: float, high: float) -> str:
    interval = layout.interval(low, high)
    return f"{words} (95% interval {interval})" if interval else words


def _probability_lines(result: Result) -> list[Line]:
    probability = float(result.value)
    lines = [("probability", _with_interval(layout.number(probability), *result.interval))]
    if 0 < probability < 1:
        lines.append(("index", f"{facts.reliability_index(probability):.4g} (the reliability index)"))
    return lines + _worst_case_lines(result)


def _design_lines(problem: Problem, result: Result) -> list[Line]:
    objective = problem.stated_goals.objectives[0]
    value = wording.with_unit(problem, objective, float(result.value), layout.digits_apart(*result.interval))
    # The line's label already says "objective", which is also the default name of that output.
    quantity = wording.quantity(problem, objective).removesuffix(" of objective")
    words = value if quantity == "objective" else f"{quantity} = {value}"
    lines = [("design", wording.variables(problem, result.x)), ("objective", _with_interval(words, *result.interval))]
    if gap := facts.gap_in_words(result):
        lines.append(("gap", gap))

    limits = facts.limits_found(result)
    lines += [("limit", _limit_in_words(problem, found, bool(result.feasible))) for found in limits]
    lines += [("risk", _group_risk_in_words(group, risk)) for group, risk in facts.groups_found(result)]
    lines += [("risk", _risk_in_words(found)) for found in limits if np.isfinite(found.risk)]
    lines += _worst_case_lines(result)
    if limits or not result.feasible:
        lines.append(("feasible", "yes" if result.feasible else "NO"))
    if result.front is not None and len(result.front.values):
        lines += _front_lines(problem, result.front)
    return lines


def _beside_limit(limit: Limit, value: float) -> int:
    """Return the digits at which a value that breaks a limit looks as if it does."""
    broken = [side.end for side in limit.sides if side.sign * (value - side.end) > 0]
    return layout.digits_apart(value, broken[0]) if broken else layout.DIGITS


def _limit_in_words(problem: Problem, found: facts.LimitFound, is_feasible: bool) -> str:
    limit = found.limit
    digits = max(layout.digits_apart(found.low, found.high), _beside_limit(limit, found.value))
    value = wording.with_unit(problem, limit, found.value, digits)
    words = _with_interval(f"{wording.quantity(problem, limit, found.sign)} = {value}", found.low, found.high)
    words += f"; must be {wording.allowed(problem, limit)}"
    verdict = found.verdict(is_feasible)
    return f"{words}: {verdict}" if verdict in ("violated", "in doubt") else words


def _with_index(probability: float) -> str:
    if not 0 < probability < 1:
        return f"{probability:.3g}"
    return f"{probability:.3g} (reliability index {facts.reliability_index(probability):.3g})"


def _risk_in_words(found: facts.LimitFound) -> str:
    words = f"{found.limit.name} breaks its limit with probability {_with_index(found.risk)}"
    if np.isnan(found.allowed_risk):
        return f"{words}, which counts towards its group"
    return f"{words}; allowed {_with_index(found.allowed_risk)}"


def _group_risk_in_words(group: Group, risk: float) -> str:
    allowed = _with_index(group.allowed_risk)
    return f"the group {group.label} fails with probability {_with_index(risk)}; allowed {allowed}"


def _worst_case_lines(result: Result) -> list[Line]:
    return [
        ("worst case", f"of {case.name} at {wording.scenario(result.problem, result.x, case.point, case.columns)}")
        for case in dependence.worst_cases(result)
    ]


def _front_lines(problem: Problem, front: Front) -> list[Line]:
    count = len(front.values)
    shown = np.unique(np.linspace(0, count - 1, FRONT_ROWS).round().astype(int))
    summary = f"{layout.counted(count, 'design')}, of which the one above is nearest to the ideal"
    if len(shown) < count:
        summary += f"; {len(shown)} are listed"
    table = [[*wording.objective_labels(problem), "design"]]
    for row in shown:
        table.append([*map(layout.number, front.values[row]), wording.variables(problem, front.x[row])])
    return [("trade-off", summary), *(("", line) for line in layout.columns(table).splitlines())]


def study(result: Result) -> str:
    """Return the text of a study: the scatter of its answers, and how its runs ended."""
    result = plain(result)
    problem = result.problem
    values = np.ravel(result.value)
    runs = len(values)
    designs = np.reshape(result.x, (runs, problem.space.split))

    table = [[layout.counted(runs, "run"), "mean", "std", "least", "median", "greatest"]]
    table.append([wording.objective_labels(problem)[0], *_scatter(values)])
    lines = []
    for name, variable, column in zip(problem.variable_names, columns_of(problem.design), designs.T, strict=False):
        if isinstance(variable, Choice):
            counts = [f"{label} in {(column == i).sum()}" for i, label in enumerate(variable.labels)]
            lines.append(("choice", f"{name} is {', '.join(counts)}"))
        else:
            table.append([problem.label(name), *_scatter(column)])
    gaps = np.ravel(result.gap_bound)
    if np.isfinite(gaps).all():
        table.append(["gap bound", *_scatter(gaps)])
    table.append(["calls", *_scatter(np.ravel(result.calls))])

    if np.isnan(values).any():
        lines.append(("no answer", f"{layout.counted(int(np.isnan(values).sum()), 'run')}, which the table leaves out"))
    if wording.limits_of(problem) or problem.cheap_limits:
        lines.append(("feasible", f"{np.sum(result.feasible)} of {layout.counted(runs, 'run')}"))
    for code, count in zip(*np.unique(result.status, return_counts=True), strict=True):
        lines.append(("status", f"in {layout.counted(count, 'run')}, {Status(int(code))}"))
    for doubt in Doubt:
        count = int(np.count_nonzero(np.asarray(result.doubts) & int(doubt)))
        if count:
            lines.append(("warning", f"in {layout.counted(count, 'run')}, {WARNINGS[doubt]}"))
    return f"{layout.columns(table)}\n\n{layout.labelled(lines)}"


def _scatter(values: np.ndarray) -> list[str]:
    known = values[~np.isnan(values)]
    statistics = (np.mean, np.std, np.min, np.median, np.max)
    return [layout.number(statistic(known) if len(known) else np.nan) for statistic in statistics]


def verification(found: Verification) -> str:
    """Return the text of a verification."""
    return f"{layout.labelled(verification_summary(found))}\n\n{layout.columns(verification_table(found))}"


def verification_summary(found: Verification) -> list[Line]:
    """Return the design of a verification, its total yield, its groups' risks, its verdict and its calls."""
    problem = found.problem
    lines = [("design", wording.variables(problem, _design_of(found)))]
    if problem.is_constrained and _is_uncertain(problem):
        words = _percent(found.total_yield)
        low, high = found.yield_interval
        if low < high:
            words += f" (95% interval {_percent(low)} to {_percent(high)})"
        lines.append(("yield", words))
    lines += [("risk", _group_check_in_words(check)) for check in group_checks_of(found)]
    if problem.is_constrained or problem.cheap_limits or not found.feasible:
        verdict = "yes" if found.feasible else "NO"
        if not found.feasible and all(check.is_met is not False for check in checks_of(found)):
            verdict += ", because calls fail more often than the allowed risk"
        lines.append(("feasible", verdict))
    calls = str(found.calls) if found.calls else "none; these are the model's predictions"
    if found.failed:
        calls += f", of which {found.failed} failed; they count against the yield, and the other figures leave them out"
    return [*lines, ("calls", calls)]


def _group_check_in_words(check: GroupCheck) -> str:
    words = f"the group {check.group.label} fails with probability {check.risk:.3g}"
    if check.low < check.high:
        words += f" (95% interval {check.low:.3g} to {check.high:.3g})"
    return f"{words}; allowed {check.group.allowed_risk:.3g}"


def verification_table(found: Verification) -> list[list[str]]:
    """Return the headings, and a row for each objective and each side of each limit. Empty columns are left out."""
    problem = found.problem
    design = _design_of(found)
    rows = [_check_cells(problem, design, check) for check in checks_of(found)]
    headings = [heading for heading in rows[0] if any(row[heading] for row in rows)]
    return [headings, *([row[heading] for heading in headings] for row in rows)]


def _design_of(found: Verification) -> np.ndarray:
    return design_vector(found.problem, found.x)


def _is_uncertain(problem: Statement) -> bool:
    return problem.kind != "deterministic" or problem.noise is not None


def _percent(share: float) -> str:
    return f"{layout.number(100 * share, max(5, layout.digits_apart(100 * share, 100) - 1))}%"


def _check_cells(problem: Problem, design: np.ndarray, check: Check) -> dict[str, str]:
    goal = check.goal
    digits = layout.DIGITS
    if isinstance(goal, Limit):
        (end,) = [side.end for side in goal.sides if side.sign == check.sign]
        aim = f"{'at most' if check.sign > 0 else 'at least'} {layout.number(end, layout.MOST_DIGITS)}"
        digits = _beside_limit(goal, check.robust)
    else:
        aim = "minimize" if check.sign > 0 else "maximize"

    if isinstance(goal.output, Limit):
        measure = wording.quantity(problem, goal)
    else:
        measure = wording.measure_label(problem, goal, check.sign)
    # The nominal value is in the output's unit, which a variance or a probability does not share.
    unit = wording.unit_of(problem, goal)
    robust = layout.number(check.robust, digits)
    if unit and unit != wording.unit_of(problem, goal.name):
        robust += f" {unit}"

    cells = {"output": problem.label(goal.name), "goal": aim}
    if problem.kind == "worst-case":
        cells |= {"nominal": layout.number(check.nominal), "worst case": robust}
    elif problem.kind == "random":
        cells |= {"nominal": layout.number(check.nominal), "measure": measure, "value": robust}
    else:
        cells["value" if problem.noise is None else "mean"] = robust
    cells["met"] = {True: "yes", False: "NO", None: ""}[check.is_met]
    cells["yield"] = _percent(check.share) if np.isfinite(check.share) and _is_uncertain(problem) else ""
    cells["worst at"] = ""
    if check.worst_point is not None:
        cells["worst at"] = wording.scenario(problem, design, check.worst_point, dependence.set_columns(problem))
    return cells


def comparison(found: Comparison) -> str:
    """Return the summary of a comparison, with what was changed to make it fair."""
    shares = ["solved", "infeasible", "warned"]
    table = [["problem", "method", "median regret (95% interval)", "calls to target (95% interval)", *shares]]
    for row in found.table():
        regret = [_figure(row[key], ".3g", "infinite") for key in ("regret", "regret_low", "regret_high")]
        calls = [_figure(row[f"calls_to_target{end}"], "g", "never") for end in ("", "_low", "_high")]
        medians = [f"{median} ({low} to {high})" for median, low, high in (regret, calls)]
        table.append([row["problem"], row["method"], *medians, *(f"{row[share]:.0%}" for share in shares)])
    targets = ", ".join(f"{target:.3g} on {problem}" for problem, target in found.targets.items())
    lines = [("target", f"a regret of {targets}"), *(("note", note) for note in found.notes)]
    return f"{layout.columns(table)}\n\n{layout.labelled(lines)}"


def _figure(value: float, style: str, infinite: str) -> str:
    return infinite if value == np.inf else format(value, style)
