"""Results and the progress of campaigns, as text and as JSON data for the command line."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxrobust._campaign import Store
from jaxrobust._runners import ReliabilityResult, Result, hopeless
from jaxrobust._statement import Reliability, Status, Task

_LISTED = 5


def columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return "\n".join("".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _named(names: Sequence[str], values: Any) -> dict[str, float]:
    return {name: float(value) for name, value in zip(names, values, strict=False) if math.isfinite(value)}


def _reliability(result: ReliabilityResult) -> dict[str, Any]:
    names, known = result.problem.variable_names, result.model is not None and 0 < result.value < 1
    return {
        "reliability_index": _number(result.reliability_index),
        "design_points": [_named(names, point) for point in result.design_points] if known else [],
        "importance": _named(names, result.importance) if known else {},
    }


def as_data(result: Result) -> dict[str, Any]:
    """With null for what is unknown, since JSON has no NaN."""
    if np.ndim(result.calls):
        return {"runs": [as_data(result[i]) for i in range(len(result.calls))]}
    problem, split = result.problem, result.problem.space.split
    limited = problem.output_names[problem.outputs - len(result.constraints) :]
    return {
        "x": _named(problem.variable_names, result.x),
        "value": _number(result.value),
        "interval": [_number(end) for end in result.interval],
        "u": _named(problem.variable_names[split:], result.u),
        "perturbation": _named(problem.variable_names, result.perturbation),
        "constraints": _named(limited, result.constraints),
        "constraint_intervals": {
            name: list(map(_number, ends)) for name, ends in zip(limited, result.constraint_intervals, strict=True)
        },
        "constraint_probabilities": _named(limited, result.constraint_probabilities),
        **(_reliability(result) if isinstance(result, ReliabilityResult) else {}),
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


def cheap_simulator(benchmark: Any) -> Callable[..., Any]:
    return jax.jit(benchmark.noiseless or benchmark.problem.simulator)


def progress(store: Store, problem: Task) -> dict[str, Any]:
    """What the record shows, with no fitting. The estimate is the method's as of its last `ask`."""
    settings, rows, (finished, succeeded, unasked) = store.settings(), store.evaluations(), store.tally()
    last = next(iter(store.asks(after=store.steps() - 1)), None)
    estimate = np.full(3, np.nan) if last is None or last.estimate is None else last.estimate
    status = Status.BUDGET if finished >= settings["budget"] else Status.RUNNING
    if last and (last.told, last.budget) == (len(rows), settings["budget"]):
        status = Status[last.status]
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
        "x": _named(problem.variable_names, estimate[3:]),
        "value": _number(estimate[0]),
        "interval": [_number(end) for end in estimate[1:3]],
        "status": status.name.lower(),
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
        ("design", ", ".join(f"{name} = {value:.6g}" for name, value in state["x"].items())),
    ]
    if state["value"] is not None:
        low, high = state["interval"]
        interval = f"  (95% interval {low:.6g} to {high:.6g})" if None not in (low, high) and low < high else ""
        rows.append(("estimate", f"{state['value']:.6g}{interval}"))
    rows.append(("status", str(Status[state["status"].upper()])))
    if failures := state["failures"]:
        rows.append(("failed", f"{len(failures)}" + (f", the last {_LISTED}:" if len(failures) > _LISTED else ":")))
    for failure in failures[-_LISTED:]:
        cause = "".join(character if character.isprintable() else " " for character in failure["error"])
        rows.append((f"  call {failure['call']}" if failure["call"] else "  earlier", cause[:400]))
    return columns([row for row in rows if row[1]])
