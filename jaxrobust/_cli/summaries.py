"""Results and the progress of campaigns, as text and as JSON data for the command line."""

from __future__ import annotations

import datetime
import json
import math
import shlex
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxrobust._analysis import Audit
from jaxrobust._calls import Call
from jaxrobust._campaign import Store
from jaxrobust._results import ReliabilityResult, Result, plain, printing
from jaxrobust._runners import hopeless
from jaxrobust._simulators import Command, external
from jaxrobust._statement import Reliability, Status, Task

_LISTED = 5
_VERDICTS = {
    "borne out": " by these calls",
    "contradicted": ": do not use this design as it is; raise the budget of the run and solve again",
    "inconclusive": ": calls failed, or they are too few to tell; raise --budget",
}


def _number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _named(names: Sequence[str], values: Any) -> dict[str, float]:
    return {name: float(value) for name, value in zip(names, values, strict=False) if math.isfinite(value)}


def _variables(problem: Task, values: Any, first: int = 0) -> dict[str, Any]:
    nominal = problem.replace(perturbation=None)
    pairs = enumerate(zip(problem.variable_names[first:], values, strict=False), first)
    return {name: nominal.shown(i, value) for i, (name, value) in pairs if math.isfinite(value)}


def _front(result: Result) -> list[dict[str, Any]]:
    rows = zip(*result.front[:3], strict=True)
    return [
        {"x": _variables(result.problem, x), "values": values.tolist(), "intervals": ends.tolist()}
        for x, values, ends in rows
    ]


def _reliability(result: ReliabilityResult) -> dict[str, Any]:
    names, known = result.problem.variable_names, 0 < result.value < 1 and result.design_points is not None
    return {
        "reliability_index": _number(result.reliability_index),
        "design_points": [_named(names, point) for point in result.design_points] if known else [],
        "importance": _named(names, result.importance) if known else {},
    }


def as_data(result: Result) -> dict[str, Any]:
    """With null for what is unknown, since JSON has no NaN."""
    if np.ndim(result.calls):
        return {"runs": [as_data(result[i]) for i in range(len(result.calls))]}
    result, problem, split = plain(result), result.problem, result.problem.space.split
    names = [limit.name for limit in printing.limits_of(problem)]
    limited = [name if name not in names[:i] else f"{name} (limit {i + 1})" for i, name in enumerate(names)]
    return {
        "x": _variables(problem, result.x),
        "value": _number(result.value),
        "interval": [_number(end) for end in result.interval],
        "u": _variables(problem, result.u, split),
        "perturbation": _named(problem.variable_names, result.perturbation),
        "constraints": _named(limited, result.constraints),
        "constraint_intervals": {
            name: list(map(_number, ends)) for name, ends in zip(limited, result.constraint_intervals, strict=True)
        },
        "constraint_probabilities": _named(limited, result.constraint_probabilities),
        **(_reliability(result) if isinstance(result, ReliabilityResult) else {}),
        "governing": result.governing,
        "units": dict(problem.units or ()),
        **({"front": _front(result)} if result.front else {}),
        **({} if result.cost is None else {"cost": float(result.cost)}),
        "warnings": list(result.warnings),
        "feasible": result.feasible,
        "near_failures": result.near_failures,
        "calls": result.calls,
        "status": result.status.name.lower(),
    }


def truth(benchmark: Any, result: Result) -> dict[str, float | None]:
    """How the answer, or the median run's, compares with a benchmark's true one."""
    if isinstance(result.problem, Reliability):
        return {"true value": benchmark.optimum}
    gaps = benchmark.gap(result.x)
    gap = _number(np.median(np.where(np.isnan(gaps), np.inf, gaps)))
    return {"true optimum": benchmark.optimum, "median gap" if np.ndim(result.calls) else "true gap": gap}


def comparison(found: Any, as_json: bool) -> str:
    tables = {kind: found.table(kind) for kind in ("summary", "tests")}
    if as_json:
        return json.dumps(jax.tree.map(lambda cell: None if cell == math.inf else cell, tables), indent=2)
    tests = [
        [f"{cell:.2g}" if isinstance(cell, float) else str(cell) for cell in row.values()] for row in tables["tests"]
    ]
    return f"{found}\n\n{printing.columns([list(tables['tests'][0]), *tests])}" if tests else repr(found)


def cheap_simulator(benchmark: Any) -> Callable[..., Any]:
    return jax.jit(benchmark.noiseless or benchmark.problem.simulator)


def progress(store: Store, problem: Task) -> dict[str, Any]:
    """What the record shows, with no fitting. The estimate is the method's as of its last `ask`."""
    settings, rows, (finished, succeeded, unasked) = store.settings(), store.evaluations(), store.tally()
    last = next(iter(store.asks(after=max(store.steps() - 1, store.epoch().steps))), None)
    estimate = np.full(3, np.nan) if last is None or last.estimate is None else last.estimate
    status = Status.BUDGET if finished >= problem.most_calls(settings["budget"]) else Status.RUNNING
    if last and (last.told, last.budget) == (len(rows), settings["budget"]):
        status = Status.__members__.get(last.status, status)
    if hopeless(finished, finished - succeeded, settings["budget"]):
        status = Status.FAILED
    latest, seconds = store.timing()
    return {
        "campaign": store.name,
        "method": settings["method"]["type"],
        "seed": settings["seed"],
        "budget": settings["budget"],
        "calls": finished,
        "earlier": unasked,
        "pending": list(store.pending()),
        "failures": [{"call": row.call, "error": row.error} for row in rows if row.error],
        "x": _variables(problem, estimate[3:]),
        "value": _number(estimate[0]),
        "interval": [_number(end) for end in estimate[1:3]],
        "status": status.name.lower(),
        "history": [what for _, what in store.history()],
        "seconds_per_call": seconds,
        "last_evaluation": latest and datetime.datetime.fromtimestamp(latest).astimezone().isoformat(" ", "seconds"),
    }


def progress_text(state: dict[str, Any]) -> str:
    rows = [
        ("campaign", state["campaign"]),
        ("method", f"{state['method']}, seed {state['seed']}"),
        ("calls", f"{state['calls']} of {state['budget']} finished"),
        ("pending", ", ".join(map(str, state["pending"]))),
        ("earlier data", f"{state['earlier']} evaluation(s)" if state["earlier"] else ""),
        ("each call", f"{state['seconds_per_call']:.3g} s on average" if state["seconds_per_call"] else ""),
        ("last outcome", state["last_evaluation"]),
        ("design", ", ".join(f"{name} = {printing.number(value)}" for name, value in state["x"].items())),
    ]
    if state["value"] is not None:
        low, high = state["interval"]
        interval = f"  (95% interval {low:.6g} to {high:.6g})" if None not in (low, high) and low < high else ""
        rows.append(("estimate", f"{state['value']:.6g}{interval}"))
    rows.append(("status", str(Status[state["status"].upper()])))
    rows += [("history", printing.number(what)[:400]) for what in state["history"][-_LISTED:]]
    if failures := state["failures"]:
        rows.append(("failed", f"{len(failures)}" + (f", the last {_LISTED}:" if len(failures) > _LISTED else ":")))
    for failure in failures[-_LISTED:]:
        cause = "".join(character if character.isprintable() else " " for character in failure["error"])
        rows.append((f"  call {failure['call']}" if failure["call"] else "  earlier", cause[:400]))
    return printing.columns([row for row in rows if row[1]])


def trial(problem: Task, point: np.ndarray) -> Iterator[str]:
    """The lines that describe one call, as far as it gets."""
    command, readings = problem.simulator, dict[str, Any]()
    if not isinstance(command, Command):
        yield f"point        {printing.variables(problem.replace(perturbation=None), point)}"
        outcome = Call(problem, 0).outcome(point, 0)
        outputs, readings = (
            outcome.outputs,
            {name: (value, "returned") for name, value in (outcome.readings or {}).items()},
        )
    else:
        point = command.as_written(point)
        values = {"call": 0, "here": str(command.here), **external.placeholders(problem, point)}
        yield f"point        {printing.variables(problem.replace(perturbation=None), point)}"
        yield f"command      {shlex.join(argument.fill(values) for argument in command.arguments)}"
        for name, template in command.templates.items():
            yield f"\n{name}, as filled in:"
            pairs = enumerate(zip(template.source.splitlines(), template.fill(values).splitlines(), strict=False), 1)
            yield from (f"{number:>6}  {printing.number(new)}" for number, (old, new) in pairs if old != new)
        folder, readings = command.session().run(point, "check")
        outputs = command.outputs.computed({name: reading.value for name, reading in readings.items()}, point)
        yield f"\nfolder       {folder}"
    if readings:
        yield "\n" + printing.columns(
            [("read", "value", "from"), *((n, f"{v:.10g}", printing.number(at)) for n, (v, at) in readings.items())]
        )
    formulas = command.outputs.formulas if isinstance(command, Command) else {}
    rows = [
        (problem.label(n), f"{v:.10g}", getattr(formulas.get(n), "source", ""))
        for n, v in zip(problem.value_names, outputs, strict=True)
    ]
    yield "\n" + printing.columns([("output", "value", "formula" if any(row[2] for row in rows) else ""), *rows])
    if not np.isfinite(outputs).all():
        raise ValueError("the call failed: its outputs are not all finite")


def audit_data(found: Audit) -> dict[str, Any]:
    findings = [
        each._asdict() | {"found": _number(each.found), "error": _number(each.error)} for each in found.findings
    ]
    return found._asdict() | {"findings": findings, "verdict": found.verdict}


def audit_text(found: Audit) -> str:
    rows = [
        (f.name, f.claim, f"{f.found:.6g}" + (f" +- {f.error:.2g}" if f.error else ""), f.verdict)
        for f in found.findings
    ]
    calls = f"{found.calls}" + (f" ({found.failed} failed)" if found.failed else "")
    head = printing.columns(
        [("design", found.design), ("calls", calls), ("verdict", f"{found.verdict}{_VERDICTS[found.verdict]}")]
    )
    return f"{head}\n\n{printing.columns([('output', 'claimed', 'found', ''), *rows])}"
