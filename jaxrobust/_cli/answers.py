"""Results and comparisons as the command prints them, in text or as JSON data."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import click
import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrobust._cli.words import number_or_null, print_json
from jaxrobust._comparison import Comparison
from jaxrobust._results import ReliabilityResult, Result, plain
from jaxrobust._statement import Front, Json, Reliability, Statement, Status
from jaxrobust._text import layout, wording
from jaxrobust.problems import Benchmark


def _by_name(names: Sequence[str], values: ArrayLike | None) -> dict[str, float]:
    numbers = np.ravel([] if values is None else values)
    return {name: float(value) for name, value in zip(names, numbers, strict=False) if math.isfinite(value)}


def variables_by_name(problem: Statement, values: Iterable[float], first_column: int = 0) -> Json:
    """Return the known entries of a point from one column on, with options as their text."""
    nominal = problem.replace(perturbation=None)
    return {
        problem.variable_names[column]: nominal.shown(column, value)
        for column, value in enumerate(values, first_column)
        if math.isfinite(value)
    }


def _limit_names(problem: Statement) -> list[str]:
    """Return a key for each limit. A second limit on the same output also has its number."""
    names: list[str] = []
    for number, limit in enumerate(wording.limits_of(problem), 1):
        names.append(f"{limit.name} (limit {number})" if limit.name in names else limit.name)
    return names


def _reliability(result: ReliabilityResult) -> Json:
    names = result.problem.variable_names
    index = float(result.reliability_index)
    data: Json = {"reliability_index": number_or_null(index), "design_points": [], "importance": {}}
    if 0 < result.value < 1 and result.design_points is not None:
        data["design_points"] = [_by_name(names, point) for point in result.design_points]
        data["importance"] = result.importance_by_name if result.design_points.size else {}
    return data


def _front(problem: Statement, front: Front) -> list[Json]:
    return [
        {"x": variables_by_name(problem, design), "values": values.tolist(), "intervals": intervals.tolist()}
        for design, values, intervals in zip(front.x, front.values, front.intervals, strict=True)
    ]


def as_data(result: Result) -> Json:
    """Return a run or a study as JSON data, with null for what is unknown."""
    if np.ndim(result.calls):
        return {"runs": [as_data(result[run]) for run in range(np.size(result.calls))]}
    result = plain(result)
    problem = result.problem
    limits = _limit_names(problem)
    intervals = [[number_or_null(end) for end in ends] for ends in np.asarray(result.constraint_intervals)]
    data = {
        "x": variables_by_name(problem, result.x),
        "value": number_or_null(float(result.value)),
        "interval": [number_or_null(end) for end in result.interval],
        "gap_bound": number_or_null(float(result.gap_bound)),
        "u": variables_by_name(problem, result.u, problem.space.split),
        "perturbation": _by_name(problem.variable_names, result.perturbation),
        "constraints": _by_name(limits, result.constraints),
        "constraint_intervals": dict(zip(limits, intervals, strict=True)),
        "constraint_probabilities": _by_name(limits, result.constraint_probabilities),
        "group_risks": {name: number_or_null(float(risk)) for name, risk in result.group_risks.items()},
        "governing": result.governing,
        "units": dict(problem.units or ()),
        "warnings": list(result.warnings),
        "reinterpreted": result.reinterpreted,
        "feasible": result.feasible,
        "near_failures": result.near_failures,
        "calls": result.calls,
        "status": Status(int(result.status)).name.lower(),
    }
    if isinstance(result, ReliabilityResult):
        data |= _reliability(result)
    if problem.entries is not None:
        data["governing_entries"] = {name: entry._asdict() for name, entry in result.governing_entries.items()}
    if result.front:
        data["front"] = _front(problem, result.front)
    if result.cost is not None:
        data["cost"] = float(result.cost)
    return data


def _truth(benchmark: Benchmark, result: Result) -> dict[str, float | None]:
    """Return how the answer, or that of the median run, compares with a benchmark's true one."""
    if isinstance(result.problem, Reliability):
        return {"true value": benchmark.optimum}
    gaps = benchmark.gap(result.x)
    median_gap = np.median(np.where(np.isnan(gaps), np.inf, gaps))
    label = "median gap" if np.ndim(result.calls) else "true gap"
    return {"true optimum": benchmark.optimum, label: number_or_null(median_gap)}


def print_result(result: Result, as_json: bool, benchmark: Benchmark | None = None) -> None:
    """Print a run or a study, followed by the true answer if the problem is a benchmark."""
    truth = {} if benchmark is None else _truth(benchmark, result)
    if as_json:
        print_json(as_data(result) | truth)
        return
    click.echo(repr(result))
    for label, value in truth.items():
        if value is not None:
            click.echo(f"{label:<13}{value:.6g}")


def print_comparison(comparison: Comparison, as_json: bool) -> None:
    """Print the summary of a comparison, and its tests of each pair of methods."""
    tests = comparison.table("tests")
    if as_json:
        tables = {"summary": comparison.table("summary"), "tests": tests}
        print_json(jax.tree.map(lambda cell: None if cell == math.inf else cell, tables))
        return
    click.echo(str(comparison))
    if tests:
        rows = [[f"{cell:.2g}" if isinstance(cell, float) else str(cell) for cell in test.values()] for test in tests]
        click.echo("\n" + layout.columns([list(tests[0]), *rows]))
