"""The tables of a report that state the problem."""

from __future__ import annotations

from jaxrobust._report import facts
from jaxrobust._report.sheets import Sheet
from jaxrobust._simulators import DerivedFormula
from jaxrobust._statement import Chance, Limit, Mixed, Problem, Statement, variables_in_words
from jaxrobust._text import layout, wording


def of_problem(problem: Statement) -> list[Sheet]:
    """Return the tables of the variables, of any random fields and correlations, and of the goals."""
    sheets = [_variables(problem), _random_fields(problem), _correlations(problem), _goals(problem)]
    return [sheet for sheet in sheets if sheet.rows]


def _variables(problem: Statement) -> Sheet:
    names = [problem.label(name) for name in problem.variable_names]
    rows = []
    if problem.design is not None:
        rows += [(names[i], "design", words) for i, words in enumerate(variables_in_words(problem.design))]
    shifts = problem.perturbation
    if shifts is not None:
        for i, words in enumerate(variables_in_words(shifts)):
            is_relative = isinstance(shifts, Mixed) and shifts.relative and shifts.relative[i]
            if words != "fixed at 0":
                rows.append((names[i], "relative perturbation" if is_relative else "perturbation", words))
    if problem.environment is not None:
        coefficients = {column for named in problem.random_fields for column in named.columns}
        described = enumerate(variables_in_words(problem.environment), problem.space.split)
        rows += [(names[i], "environment", words) for i, words in described if i not in coefficients]
    note = ""
    if problem.fidelities is not None:
        note = f"The fidelities cost {', '.join(map(layout.number, problem.fidelities))}, and the last is the true one."
    return Sheet("Variables", ("variable", "role", "values"), rows, note)


def _random_fields(problem: Statement) -> Sheet:
    rows = []
    for name, field, _ in problem.random_fields:
        marginals = variables_in_words(field.marginal)
        marginal = marginals[0] if len(marginals) == 1 else f"from {marginals[0]}, to {marginals[-1]}"
        correlation = f"{field.kernel}, of length {', '.join(map(layout.number, field.length))}"
        rows.append((problem.label(name), len(field.positions), marginal, correlation, facts.terms_in_words(field)))
    note = (
        "The variance that the terms leave out is that of short waves. It hardly moves an average over the field, "
        "but without it the field's highest and lowest values are too mild."
    )
    return Sheet("Random fields", ("field", "positions", "values", "correlation", "expansion"), rows, note)


def _correlations(problem: Statement) -> Sheet:
    design = problem.variable_names[: problem.space.split]
    rows = []
    for pair, correlation in problem.correlation.items():
        first, second = (f"perturbation of {name}" if name in design else name for name in pair)
        rows.append((first, second, correlation))
    note = "These are the correlations of the variables' normal scores. All other pairs have none."
    return Sheet("Correlations", ("variable", "with", "correlation"), rows, note)


def _goals(problem: Statement) -> Sheet:
    rows = []
    if isinstance(problem, Problem):
        objectives, limits = problem.stated_goals
        for goal, label in zip(objectives, wording.objective_labels(problem), strict=True):
            rows.append(("minimize" if goal.sign > 0 else "maximize", label))
        for limit in [*limits, *wording.cheap_constraints_of(problem)]:
            rows.append(("subject to", _requirement(problem, limit)))
    else:
        for term in problem.terms:
            name = problem.output_names[term.output]
            side = "above" if term.sign > 0 else "below"
            rows.append(("fails if", f"{name} is {side} {wording.with_unit(problem, name, term.offset)}"))
    note = ""
    if any(name.startswith("excess(") for name in problem.output_names) and problem.entries is not None:
        note = "The excess of an array is how far its worst entry is past its limits, which the curves show."
    for name, function in problem.derived or ():
        if isinstance(function, DerivedFormula):
            rows.append(("where", f"{name} = {function.formula.source}"))
    return Sheet("Goals", (), rows, note)


def _requirement(problem: Problem, limit: Limit) -> str:
    allowed = wording.allowed(problem, limit)
    if isinstance(limit.measure, Chance):
        risk = "a joint risk" if limit.measure.joint else "a risk"
        group = f" for the group {limit.measure.joint}" if isinstance(limit.measure.joint, str) else ""
        return f"{limit.name} {allowed}, with {risk} of at most {limit.measure.probability:g}{group}"
    return f"{wording.quantity(problem, limit)} {allowed}"
