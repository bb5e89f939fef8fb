"""The commands that work call by call, or on what a campaign holds."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import jaxrobust
from jaxrobust._analysis import design_vector
from jaxrobust._calls import checked_data
from jaxrobust._campaign import Campaign, last_verification, verify_campaign
from jaxrobust._cli import summaries
from jaxrobust._cli.jobs import driven, job_of, note, visited
from jaxrobust._files import Evaluation, evaluations, read_problem_file
from jaxrobust._results import plain
from jaxrobust._runners import check_simulator
from jaxrobust._simulators import Command
from jaxrobust._statement import Problem, Status, Task, checks, forms, in_float64
from jaxrobust._text import tables, text
from jaxrobust.methods import Composed


def ask(file: Path, count: int, keep_results: bool, **stated: Any) -> None:
    rows: list[Evaluation] = []
    with driven(job_of(file, **stated), keep_results) as campaign:
        while len(rows) < count and (point := campaign.ask()) is not None:
            rows.append(Evaluation(campaign._store.issued(), point, None, None))
        click.echo(tables.format_table(evaluations.tabulated(campaign._problem, rows)), nl=False)
        if len(rows) < count:
            stop = Status[campaign._store.asks(after=campaign._store.steps() - 1)[0].status]
            note(f"No more points for now; {stop}")
    if not rows:
        raise click.exceptions.Exit(3)


def _assignments(values: Sequence[str], names: Sequence[str], problem: Task) -> dict[str, float]:
    parts = dict(zip(problem.variable_names, problem.columns, strict=True))
    known, given = {text.fold(name): name for name in names}, dict[str, float]()
    for assignment in values:
        name, equals, value = (
            assignment.partition("=")
            if text.fold(assignment.partition("=")[0]) in known
            else assignment.rpartition("=")
        )
        if not equals:
            raise ValueError(f"expected NAME=VALUE, such as {names[-1]}=1.5, got {assignment!r}")
        if text.fold(name) not in known:
            raise ValueError(f"{name!r} is not a variable or an output; {text.suggestion(name, names)}")
        if known[text.fold(name)] in given:
            raise ValueError(f"{name!r} is given twice")
        part = parts.get(name := known[text.fold(name)])
        given[name] = forms.number_of(part, value, name) if getattr(part, "labels", ()) else text.lone_number(value)
    return given


def tell(file: Path, campaign: Path | None, values: Sequence[str], call: int | None, failed: str | None) -> None:
    with visited(file, campaign, create=True) as observer:
        variables, outputs = observer._problem.variable_names, observer._problem.value_names
        given = _assignments(values, [*variables, *outputs], observer._problem)
        if failed is not None and any(name in given for name in outputs):
            raise ValueError("a failed call has no outputs; give either them or --failed")
        asked = {} if call is None else dict(zip(variables, observer._pending_call(call), strict=True))
        given = asked | given
        if missing := [name for name in (*variables, *(outputs if failed is None else ())) if name not in given]:
            remedy = "; to answer a call that was asked, give --call" if missing[0] in variables else ""
            raise ValueError(f"there is no value for {', '.join(missing)}{remedy}")
        numbers = np.array([given[name] for name in outputs]) if failed is None else None
        if numbers is not None and observer._problem.width > observer._problem.outputs:
            numbers = tuple(np.split(numbers, [observer._problem.outputs]))  # type: ignore[assignment]
        before, point = observer.pending, np.array([given[name] for name in variables])
        low, high = observer._ends
        for i in np.flatnonzero((low < high) & (np.abs(point - (low + high) / 2) > 1.5 * (high - low))):
            raise ValueError(
                f"{variables[i]} = {point[i]:g} is far outside {low[i]:g} to {high[i]:g}; import --force accepts it"
            )
        observer.tell(point, numbers, error=failed, call=call)
        answered = sorted(before.keys() - observer.pending.keys())
        click.echo(f"Recorded call {call or answered[0]}." if answered else "Recorded as data, at no cost in calls.")


def import_table(file: Path, campaign: Path | None, table: Path, decimal: str | None, force: bool) -> None:
    with visited(file, campaign, create=True) as observer:
        problem, most = observer._problem, evaluations.MAX_ROWS
        if isinstance(observer._method, Composed):
            most = checks.MAX_KRIGING_ROWS + len(observer.evaluations.points) + 200
        reader = problem.simulator.outputs if isinstance(problem.simulator, Command) else None
        names = [name for name in reader.names if name not in problem.value_names] if reader else []
        rows = evaluations.read_rows(table, problem, decimal, float(force), names, most)
        if reader and names and len(names) == len(reader.names):  # the outputs may be those of other formulas
            rows = [
                evaluations.evaluation(
                    row.call, row.point, reader.computed(row.readings, row.point), None, row.readings
                )
                if row.readings and len(row.readings) == len(names)
                else row
                for row in rows
            ]
        before = len(observer.pending)
        new = observer._add(rows, imported=True)
        answered = before - len(observer.pending)
        click.echo(
            f"Read {len(rows)} evaluation(s): {answered} answered calls, {new - answered} are new data, "
            f"{len(rows) - new} were known."
        )


def export(file: Path, campaign: Path | None, table: Path | None, pending: bool, force: bool) -> None:
    if table and table.is_file() and not force:
        raise FileExistsError(f"{table} exists already; give --force to replace it")
    with visited(file, campaign) as observer:
        waiting = [Evaluation(call, point, None, None) for call, point in observer.pending.items()]
        content = evaluations.tabulated(observer._problem, waiting if pending else observer._store.evaluations())
    if table is None:
        click.echo(tables.format_table(content), nl=False)
    else:
        evaluations.save_table(table, content)


def status(file: Path, campaign: Path | None, as_json: bool) -> None:
    with visited(file, campaign) as observer:
        state = summaries.progress(observer._store, observer._problem)
    click.echo(json.dumps(state, indent=2) if as_json else summaries.progress_text(state))


def report(file: Path, campaign: Path | None, output: Path | None, model: Path | None, as_json: bool) -> None:
    from jaxrobust._report import Record, write_report

    with visited(file, campaign) as observer:
        result, record = observer.result(), Record(last_verification(observer._store), observer._store.history())
    click.echo(json.dumps(summaries.as_data(result), indent=2) if as_json else repr(result))
    output = output or (campaign or file).with_suffix(".html")
    write_report(output, result, file.stem, record)
    note(f"Saved {output}")
    if model:
        if result.model is None:
            raise ValueError("this campaign's method fits no model, so there is none to save")
        jaxrobust.save_model(model, result.model)
        note(f"Saved {model}")


def _driver(file: Path, campaign: Path | None) -> Campaign:
    """As `_visit`, for what must not happen while a run goes on."""
    with visited(file, campaign) as observer:
        return Campaign(observer._problem, observer._path)


def retry(file: Path, campaign: Path | None, calls: Sequence[int]) -> None:
    with _driver(file, campaign) as driver:
        again = ", ".join(map(str, driver.retry(*calls)))
    click.echo(f"Pending again, for the next solve: {again}." if again else "No call has failed.")


def withdraw(file: Path, campaign: Path | None, call: int | None, row: int | None) -> None:
    with _driver(file, campaign) as driver:
        driver.withdraw(call, row=row)
    click.echo(f"Call {call} is pending again." if call else f"Withdrew row {row}.")


def _simulated(file: Path, problem: Task) -> None:
    if problem.simulator is None:
        raise ValueError(f"{file} names no [simulator]")
    check_simulator(problem)


def check(file: Path, values: Sequence[str]) -> None:
    problem = read_problem_file(file).problem
    _simulated(file, problem)
    space, given = problem.space, _assignments(values, problem.variable_names, problem)
    with in_float64():
        centre = np.asarray(jax.jit(space.point)(np.full(space.design_size, 0.5), np.full(space.scenario_size, 0.5)))
    point = np.array([given.get(name, value) for name, value in zip(problem.variable_names, centre, strict=True)])
    checked_data(problem, (point[None], np.zeros((1, problem.width))))
    for line in summaries.trial(problem, point):
        click.echo(line)


def verify(file: Path, campaign: Path | None, budget: int, values: Sequence[str], as_json: bool) -> None:
    with visited(file, campaign) as observer:
        problem = observer._problem
        if not isinstance(problem, Problem):
            raise ValueError("verify checks a design, and a failure probability has none; raise the budget instead")
        _simulated(file, problem)
        names, result = problem.variable_names[: problem.space.split], observer.result()
        given = dict(zip(names, plain(result).x, strict=True)) | _assignments(
            values, names, problem.replace(perturbation=None)
        )
        if not np.isfinite([*given.values(), result.value]).all():
            raise ValueError("the campaign has no design yet; solve it first")
        found = verify_campaign(observer._store, problem, result, design_vector(problem, list(given.values())), budget)
    click.echo(json.dumps(summaries.audit_data(found), indent=2) if as_json else summaries.audit_text(found))
    if found.verdict == "contradicted":
        raise click.exceptions.Exit(4)
