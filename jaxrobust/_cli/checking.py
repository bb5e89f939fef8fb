"""The commands that call the simulator outside a run: `check` and `verify`."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from pathlib import Path

import click
import jax
import jax.numpy as jnp
import numpy as np

from jaxrobust._analysis import Audit, broken_closed_forms, design_vector
from jaxrobust._calls import Call, Value, Values, earlier, gaps, holds_entries, restated_for, row_of, values_in
from jaxrobust._campaign import verify_campaign
from jaxrobust._cli.assignments import parse_assignments
from jaxrobust._cli.jobs import contribute
from jaxrobust._cli.words import number_or_null, one_line, print_json
from jaxrobust._files import read_problem_file
from jaxrobust._results import plain
from jaxrobust._runners import check_simulator
from jaxrobust._simulators import Command, Formula, external
from jaxrobust._statement import Json, Problem, Statement, in_float64
from jaxrobust._text import layout, wording
from jaxrobust.surrogate import admissible

CONTRADICTED = 4  # This is the exit code of a `verify` whose calls contradict the answer.

_VERDICTS = {
    "borne out": "borne out by these calls",
    "contradicted": "contradicted: do not use this design as it is; raise the budget of the run and solve again",
    "inconclusive": "inconclusive: calls failed, or they are too few to tell; raise --budget",
}


def _check_has_simulator(file: Path, problem: Statement) -> None:
    if problem.simulator is None:
        raise ValueError(f"{file} names no [simulator]")
    check_simulator(problem)


def check(file: Path, values: Sequence[str]) -> None:
    """Make one call, and print each stage as it is reached, so that a failure shows how far the call got."""
    problem = read_problem_file(file).problem
    _check_has_simulator(file, problem)
    given = parse_assignments(values, problem.variable_names, problem)
    central = dict(zip(problem.variable_names, _centre(problem), strict=True))
    point = np.array(list((central | given).values()))
    earlier.checked_points(problem, point[None])
    if isinstance(problem, Problem):
        with in_float64():
            broken = broken_closed_forms(problem, point[: problem.space.split])
        for limit, value in broken:
            click.echo(f"breaks       {limit.name} = {value:.6g}, which must be {wording.allowed(problem, limit)}")

    formulas = {}
    if isinstance(problem.simulator, Command):
        outputs = _try_program(problem, problem.simulator, point)
        stated = problem.simulator.outputs.formulas
        formulas = {name: formula.source for name, formula in stated.items() if isinstance(formula, Formula)}
    else:
        outputs = _try_function(problem, point)

    if all(np.isfinite(value).all() and not gaps.is_gap(value) for value in outputs.values()):
        shaped = restated_for(problem, outputs)
        if holds_entries(shaped):  # What the goals read of the arrays follows them.
            outputs |= zip(shaped.output_names, row_of(shaped, point, outputs).tolist(), strict=False)
        formulas |= {name: function.formula.source for name, function in problem.derived or ()}

    rows = [("output", "value", "formula" if formulas else "")]
    for name, output in outputs.items():
        rows.append((problem.label(name), _value_in_words(output), formulas.get(name, "")))
    click.echo("\n" + layout.columns(rows))
    if not all(np.isfinite(value).all() for value in outputs.values()):
        raise ValueError("the call failed: its outputs are not all finite")


def _centre(problem: Statement) -> np.ndarray:
    """Return the middle of the ranges, or another design if that breaks a closed-form limit."""
    space = problem.space

    def point() -> jax.Array:
        (design,) = admissible(problem, jax.random.key(0), jnp.full((1, space.design_size), 0.5))
        return space.point(design, jnp.full(space.scenario_size, 0.5))

    with in_float64():
        return np.asarray(jax.jit(point)())


def _print_point(problem: Statement, point: np.ndarray) -> None:
    click.echo(f"point        {wording.variables(problem.replace(perturbation=None), point)}")


def _value_in_words(value: Value) -> str:
    if gaps.is_gap(value):
        return "missing"
    if np.ndim(value) == 0:
        return f"{value:.10g}"
    return f"{' x '.join(map(str, np.shape(value)))} entries from {np.min(value):.6g} to {np.max(value):.6g}"


def _print_readings(readings: Sequence[tuple[str, Value, str]]) -> None:
    """Print the name and the value of each reading, and where it was found."""
    if readings:
        rows = [(name, _value_in_words(value), one_line(source)) for name, value, source in readings]
        click.echo("\n" + layout.columns([("reading", "value", "from"), *rows]))


def _try_function(problem: Statement, point: np.ndarray) -> Values:
    _print_point(problem, point)
    outcome = Call(problem, 0).outcome(point, 0)
    _print_readings([(name, value, "returned") for name, value in (outcome.readings or {}).items()])
    if outcome.partial is not None:
        return outcome.partial
    return values_in(problem.with_shapes(outcome.shapes) if outcome.shapes else problem, outcome.outputs)


def _try_program(problem: Statement, command: Command, point: np.ndarray) -> Values:
    point = command.as_written(point)
    _print_point(problem, point)
    placeholders = {"call": 0, "here": str(command.here), **external.placeholders(problem, point)}
    click.echo(f"command      {shlex.join(argument.fill(placeholders) for argument in command.arguments)}")
    for name, template in command.templates.items():
        click.echo(f"\nThese lines of {name} were filled in:")
        lines = zip(template.source.splitlines(), template.fill(placeholders).splitlines(), strict=False)
        for number, (blank, filled) in enumerate(lines, 1):
            if filled != blank:
                click.echo(f"{number:>6}  {one_line(filled)}")

    folder, readings = command.session().run(point, "check")
    click.echo(f"\nfolder       {folder}")
    _print_readings([(name, reading.value, reading.source) for name, reading in readings.items()])
    return command.outputs.computed({name: reading.value for name, reading in readings.items()}, point)


def verify(file: Path, campaign: Path | None, budget: int, values: Sequence[str], as_json: bool) -> None:
    """Check the recommended design on the simulator, with any of its variables changed, and print the findings."""
    with contribute(file, campaign, may_start=False) as contributor:
        problem = contributor.problem
        if not isinstance(problem, Problem):
            raise ValueError("verify checks a design, and a failure probability has none; raise the budget instead")
        _check_has_simulator(file, problem)
        names = problem.variable_names[: problem.space.split]
        changed = parse_assignments(values, names, problem.replace(perturbation=None))
        result = contributor.result()
        recommended = dict(zip(names, plain(result).x, strict=True))
        design = np.array(list((recommended | changed).values()), float)
        if not (np.isfinite(design).all() and np.isfinite(result.value)):
            raise ValueError("the campaign has no design yet; solve it first")
        audit = verify_campaign(contributor.record, result, design_vector(problem, design), budget)
    if as_json:
        print_json(_audit_as_data(audit))
    else:
        click.echo(_audit_in_words(audit))
    if audit.verdict == "contradicted":
        raise click.exceptions.Exit(CONTRADICTED)


def _audit_as_data(audit: Audit) -> Json:
    findings = [
        finding._asdict() | {"found": number_or_null(finding.found), "error": number_or_null(finding.error)}
        for finding in audit.findings
    ]
    return audit._asdict() | {"findings": findings, "verdict": audit.verdict}


def _audit_in_words(audit: Audit) -> str:
    calls = f"{audit.calls}, of which {audit.failed} failed" if audit.failed else str(audit.calls)
    summary = [("design", audit.design), ("calls", calls), ("verdict", _VERDICTS[audit.verdict])]
    findings = [("goal", "claimed", "found", "verdict")]
    for finding in audit.findings:
        found = f"{finding.found:.6g}"
        if not np.isfinite(finding.error):
            found += ", with an unknown error"
        elif finding.error:
            found += f" +- {finding.error:.2g}"
        findings.append((finding.name, finding.claim, found, finding.verdict))
    return f"{layout.columns(summary)}\n\n{layout.columns(findings)}"
