"""The commands that change a campaign call by call: `ask`, `tell`, `import`, `retry` and `withdraw`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

from jaxrobust._calls import Value, gaps, holds_entries, row_of
from jaxrobust._cli.assignments import parse_assignments
from jaxrobust._cli.jobs import contribute, drive, job_of, take_over
from jaxrobust._cli.words import counted, listed, note
from jaxrobust._files import Evaluation, evaluation, evaluations
from jaxrobust._simulators import Command, Outputs, needed_outputs, with_companions
from jaxrobust._statement import Statement, Status, checks
from jaxrobust._text import tables
from jaxrobust.methods import Composed

NO_POINT = 3  # This is the exit code of an `ask` that has no point to give.

_SPARE_ROWS = 200  # A table may have this many rows more than a Kriging model takes, since some will be known.


def ask(file: Path, count: int, keep_results: bool, **job_options: Any) -> None:
    """Print the next points as a table whose outputs are blank."""
    rows: list[Evaluation] = []
    with drive(job_of(file, **job_options), keep_results) as campaign:
        store = campaign.record.store
        for _ in range(count):
            point = campaign.ask()
            if point is None:
                break
            rows.append(Evaluation(store.issued(), point, None, None))
        click.echo(tables.format_table(evaluations.tabulated(campaign.problem, rows)), nl=False)
        last_ask = store.last_ask()
        if len(rows) < count and campaign.record.is_settled():
            note("There are no more points, since the answer is settled. Lower the tolerance to go on.")
        elif len(rows) < count and last_ask is not None:
            note(f"There are no more points for now. The status is {Status[last_ask.status]}")
    if not rows:
        raise click.exceptions.Exit(NO_POINT)


def tell(
    file: Path,
    campaign: Path | None,
    values: Sequence[str],
    call: int | None,
    missing: Sequence[str],
    failed: str | None,
) -> None:
    """Record the outcome of one call, or one evaluation that was never asked."""
    with contribute(file, campaign) as contributor:
        problem = contributor.problem
        names = needed_outputs(problem)
        given = parse_assignments(values, problem.variable_names, problem, outputs=names)
        given |= dict.fromkeys(_missing_outputs(problem, missing, given), gaps.GAP)
        if failed is not None and any(name in given for name in names):
            raise ValueError("a failed call has no outputs; give either them or --failed")
        if call is not None:
            asked = dict(zip(problem.variable_names, contributor.pending_point(call), strict=True))
            given = asked | given
        _check_complete(problem, given, needs_outputs=failed is None)
        point = np.array([given[name] for name in problem.variable_names])
        _check_near_ranges(problem, point)
        outputs = _as_returned(problem, given) if failed is None else None

        pending_before = contributor.pending
        contributor.tell(point, outputs, error=failed, call=call)
        answered = sorted(pending_before.keys() - contributor.pending.keys())
    if answered:
        click.echo(f"Recorded call {call or answered[0]}.")
    else:
        click.echo("Recorded as data, at no cost in calls.")


def _missing_outputs(problem: Statement, typed: Sequence[str], given: Mapping[str, Value]) -> list[str]:
    """Return the outputs that are said to be missing, and their gradients or variances."""
    names = needed_outputs(problem)
    spellings = {checks.fold(name): name for name in names}
    if typed and not problem.may_lack_outputs:
        raise ValueError("this problem has one output, so a call that lacks it has --failed")
    missing = []
    for word in typed:
        if checks.fold(word) not in spellings:
            raise ValueError(f"{word!r} is not an output; {checks.suggestion(word, names)}")
        name = spellings[checks.fold(word)]
        if name in given:
            raise ValueError(f"{name} is given a value, and is also said to be missing")
        missing.append(name)
    return with_companions(names, missing)


def _check_complete(problem: Statement, given: Mapping[str, Value], needs_outputs: bool) -> None:
    missing = [name for name in problem.variable_names if name not in given]
    remedy = "; to answer a call that was asked, give --call" if missing else ""
    if needs_outputs:
        missing += [name for name in needed_outputs(problem) if name not in given]
    if missing and not remedy and problem.may_lack_outputs:
        remedy = f"; if the call gave none, say --missing {missing[0]}"
    if missing:
        raise ValueError(f"there is no value for {', '.join(missing)}{remedy}")


def _check_near_ranges(problem: Statement, point: np.ndarray) -> None:
    """Refuse a value that lies beyond its range by more than the range's width, since it is probably mistyped."""
    lows, highs = evaluations.ranges(problem)
    for name, value, low, high in zip(problem.variable_names, point, lows, highs, strict=True):
        width = high - low
        if width > 0 and not low - width <= value <= high + width:
            raise ValueError(f"{name} = {value:g} is far outside {low:g} to {high:g}; import --force accepts it")


def _as_returned(problem: Statement, given: Mapping[str, Value]) -> object:
    """Return the outputs as a simulator would: by name, in order, or paired with their gradients or variances."""
    outputs = {name: None if gaps.is_gap(given[name]) else given[name] for name in needed_outputs(problem)}
    if holds_entries(problem) or any(np.ndim(value) for value in outputs.values() if value is not None):
        return outputs
    values = list(outputs.values())
    if problem.width == problem.outputs:
        return values
    return values[: problem.outputs], np.array(values[problem.outputs :], float)


def import_table(file: Path, campaign: Path | None, table: Path, decimal: str | None, force: bool) -> None:
    """Add the evaluations in a table, and say what became of its rows."""
    with contribute(file, campaign) as contributor:
        problem = contributor.problem
        most_rows = evaluations.MAX_ROWS
        if isinstance(contributor.method, Composed):
            most_rows = checks.MAX_KRIGING_ROWS + len(contributor.evaluations.points) + _SPARE_ROWS
        reader = problem.simulator.outputs if isinstance(problem.simulator, Command) else None
        readings = [] if reader is None else [name for name in reader.names if name not in reader.formulas]
        parsed = evaluations.read_table(table, problem, decimal, float(force), readings, most_rows)
        rows = parsed.evaluations
        if reader is not None and readings:
            rows = [_from_readings(parsed.problem, row, reader) for row in rows]
        imported = contributor.import_rows(rows, parsed.problem)
    click.echo(
        f"Read {counted(len(rows), 'evaluation')}: {imported.answered} answering pending calls, "
        f"{imported.new} new as data, and {imported.known} already known."
    )


def _from_readings(problem: Statement, row: Evaluation, reader: Outputs) -> Evaluation:
    """Compute a row's outputs afresh if it has every reading, since the table may have been made by other formulas."""
    if row.readings is None or any(name not in row.readings for name in reader.names):
        return row
    outputs = row_of(problem, row.point, reader.computed(row.readings, row.point))
    return evaluation(row.call, row.point, outputs, None, row.readings)


def retry(file: Path, campaign: Path | None, calls: Sequence[int]) -> None:
    """Make failed calls pending again."""
    with take_over(file, campaign) as driver:
        retried = driver.retry(*calls)
    if retried:
        click.echo(f"These calls are pending again, and the next solve makes them: {listed(retried)}.")
    else:
        click.echo("No call has failed.")


def withdraw(file: Path, campaign: Path | None, call: int | None, row: int | None) -> None:
    """Take back the outcome of a call, or a row of data."""
    with take_over(file, campaign) as driver:
        driver.withdraw(call, row=row)
    click.echo(f"Withdrew row {row}." if call is None else f"Call {call} is pending again.")
