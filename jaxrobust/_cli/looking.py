"""The commands that only look at a campaign, and leave its file as it is: `status`, `export` and `report`."""

from __future__ import annotations

import datetime
from pathlib import Path

import click
import numpy as np

import jaxrobust
from jaxrobust._campaign import Record, last_verification
from jaxrobust._cli.answers import print_result, variables_by_name
from jaxrobust._cli.jobs import observe
from jaxrobust._cli.words import counted, listed, note, number_or_null, one_line, print_json
from jaxrobust._files import Evaluation, evaluations
from jaxrobust._runners import hopeless
from jaxrobust._statement import Json, Status
from jaxrobust._text import layout, tables

_LATEST = 5  # The status shows this many failures, and as many events of the history.
_LONGEST_LINE = 400


def status(file: Path, campaign: Path | None, as_json: bool) -> None:
    """Print how far a campaign is."""
    with observe(file, campaign) as observer:
        state = _state(observer.record)
    if as_json:
        print_json(state)
    else:
        click.echo(_state_in_words(state))


def _state(record: Record) -> Json:
    """Return what the record shows, with no fitting. The estimate is the method's as of its last `ask`."""
    store = record.store
    settings = store.settings()
    rows = record.rows()
    timing = store.timing()
    last_ask = store.last_ask()
    estimate = np.full(3, np.nan) if last_ask is None or last_ask.estimate is None else last_ask.estimate
    value, low, high = estimate[:3]
    last_evaluation = None
    if timing.last_arrival is not None:
        last_evaluation = datetime.datetime.fromtimestamp(timing.last_arrival).astimezone().isoformat(" ", "seconds")
    return {
        "campaign": store.name,
        "method": settings["method"]["type"],
        "seed": settings["seed"],
        "budget": settings["budget"],
        "calls": sum(row.call is not None for row in rows),
        "earlier": sum(row.call is None for row in rows),
        "pending": list(record.pending()),
        "set_aside": record.set_aside().calls,
        "failures": [{"call": row.call, "error": row.outcome.error} for row in rows if row.has_failed],
        "x": variables_by_name(record.problem, record.numbering.stated(estimate[3:])),
        "value": number_or_null(value),
        "interval": [number_or_null(low), number_or_null(high)],
        "status": _status(record, settings["budget"]).name.lower(),
        "history": [what for _, what in store.history()],
        "seconds_per_call": timing.seconds_per_call,
        "last_evaluation": last_evaluation,
    }


def _status(record: Record, budget: int) -> Status:
    tally = record.tally()
    budget -= record.set_aside().cost
    if tally.finished and hopeless(tally.finished, tally.failed, budget):
        return Status.FAILED
    if record.is_settled():
        return Status.CONVERGED
    last_ask = record.store.last_ask()
    is_current = last_ask is not None and (last_ask.told, last_ask.budget) == (tally.finished + tally.unasked, budget)
    if is_current and last_ask is not None and last_ask.status in Status.__members__:
        return Status[last_ask.status]
    return Status.BUDGET if tally.finished >= record.problem.most_calls(budget) else Status.RUNNING


def _state_in_words(state: Json) -> str:
    rows = [
        ("campaign", state["campaign"]),
        ("method", f"{state['method']}, seed {state['seed']}"),
        ("calls", f"{state['calls']} of {state['budget']} finished"),
    ]
    if state["pending"]:
        rows.append(("pending", listed(state["pending"])))
    if state["set_aside"]:
        rows.append(("set aside", f"{listed(state['set_aside'])}, at values that the variables can no longer take"))
    if state["earlier"]:
        rows.append(("earlier data", counted(state["earlier"], "evaluation")))
    if state["seconds_per_call"]:
        rows.append(("each call", f"{state['seconds_per_call']:.3g} s on average"))
    if state["last_evaluation"]:
        rows.append(("last outcome", state["last_evaluation"]))
    if state["x"]:
        rows.append(("design", ", ".join(f"{name} = {layout.number(value)}" for name, value in state["x"].items())))
    if state["value"] is not None:
        rows.append(("estimate", _estimate_in_words(state["value"], *state["interval"])))
    rows.append(("status", str(Status[state["status"].upper()])))
    rows += [("history", one_line(what, _LONGEST_LINE)) for what in state["history"][-_LATEST:]]
    return layout.columns(rows + _failure_rows(state["failures"]))


def _estimate_in_words(value: float, low: float | None, high: float | None) -> str:
    if low is None or high is None or low >= high:
        return f"{value:.6g}"
    return f"{value:.6g}  (95% interval {low:.6g} to {high:.6g})"


def _failure_rows(failures: list[Json]) -> list[tuple[str, str]]:
    if not failures:
        return []
    heading = counted(len(failures), "evaluation")
    if len(failures) > _LATEST:
        heading += f", of which these are the last {_LATEST}"
    rows = [("failed", f"{heading}:")]
    for failure in failures[-_LATEST:]:
        label = "  earlier" if failure["call"] is None else f"  call {failure['call']}"
        rows.append((label, one_line(failure["error"], _LONGEST_LINE)))
    return rows


def export(file: Path, campaign: Path | None, table: Path | None, pending: bool, force: bool) -> None:
    """Write the evaluations, or the pending calls, to a table or to the screen."""
    if table is not None and table.is_file() and not force:
        raise FileExistsError(f"{table} exists already; give --force to replace it")
    with observe(file, campaign) as observer:
        if pending:
            rows = [Evaluation(call, point, None, None) for call, point in observer.pending.items()]
        else:
            stored = observer.record.rows()
            rows = [row.as_evaluation() for row in stored if row.is_listed]
            if len(rows) < len(stored):
                note(f"Left out {counted(len(stored) - len(rows), 'evaluation')} at options that are no longer listed.")
        content = evaluations.tabulated(observer.problem, rows)
    if table is None:
        click.echo(tables.format_table(content), nl=False)
    else:
        evaluations.save_table(table, content)


def report(file: Path, campaign: Path | None, output: Path | None, model: Path | None, as_json: bool) -> None:
    """Print the answer so far, write the HTML report, and save the model if that is asked for."""
    from jaxrobust import _report

    with observe(file, campaign) as observer:
        result = observer.result()
        past = _report.Record(last_verification(observer.record), observer.record.store.history())
    print_result(result, as_json)
    output = output or (campaign or file).with_suffix(".html")
    _report.write_report(output, result, file.stem, past)
    note(f"Saved {output}")
    if model is not None:
        if result.model is None:
            raise ValueError("this campaign's method fits no model, so there is none to save")
        jaxrobust.save_model(model, result.model)
        note(f"Saved {model}")
