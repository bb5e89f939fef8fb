"""The HTML report of a run: one file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import functools
import io
import itertools
import math
import warnings
from collections.abc import Callable
from importlib import resources
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxrobust
from jaxrobust._disk import PathLike, write_file
from jaxrobust._files import text
from jaxrobust._report import plots, slices
from jaxrobust._runners import Result, on_host, risk_lines
from jaxrobust._statement import Reliability

_MOST_SWEEPS, _MOST_OUTPUTS, _MOST_FAILURES = 8, 8, 200


def _image(draw: Callable[..., Any]) -> str:
    """SVG that keeps its text as text, so that the browser's fonts show names in any script."""
    figure, buffer = Figure(figsize=(4.9, 3.6), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxrobust"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _left_out(seen: np.ndarray, mean: np.ndarray, std: np.ndarray, name: str, ax: Axes) -> None:
    ends = [seen.min(), seen.max()]
    ax.plot(ends, ends, color=plots.GREY, lw=1)
    ax.errorbar(seen, mean, 2 * std, fmt="o", ms=3.5, color=plots.BLUE, ecolor="#a9c8e2", elinewidth=1)
    if (span := np.ptp([*seen, *mean])) > 0:
        ax.set_ylim(min(*ends, mean.min()) - 0.1 * span, max(*ends, mean.max()) + 0.1 * span)
    ax.set(xlabel=plots.literal(f"simulated {name}"), ylabel="predicted from the other calls")
    ax.spines[["top", "right"]].set_visible(False)


def _model_checks(result: Result) -> list[dict[str, Any]]:
    """For each output: how well the model predicts calls that it has not seen, and which inputs matter."""
    seen, mean, std = result.model.leave_one_out()
    if len(seen) < 3 or not np.isfinite(mean).all():
        return []
    names, main, total = slices.sobol_indices(result.model)
    checks = []
    for j, name in enumerate(result.problem.output_names):
        errors, spread = seen[:, j] - mean[:, j], seen[:, j].var()
        draw = functools.partial(_left_out, seen[:, j], mean[:, j], std[:, j], name)
        checks.append(
            {
                "name": name,
                "q2": 1 - np.mean(errors**2) / spread if spread > 0 else 1.0,
                "covered": np.mean(np.abs(errors) <= 2 * std[:, j]),
                "image": _image(draw) if j < _MOST_OUTPUTS else None,
                "indices": sorted(zip(names, main[j], total[j], strict=True), key=lambda row: -row[2]),
            }
        )
    return checks


def _constraints(result: Result) -> list[tuple[str, str, float]]:
    """Each constraint's name, measure and value."""
    problem: Any = result.problem
    if isinstance(problem, Reliability) or not np.isfinite(result.x).all():
        return []
    plain = problem.kind == "deterministic"
    labels = ["value" if plain else plots.measure_label(measure) for measure in problem.constraints]
    rows = list(zip(problem.output_names[problem.first_constraint :], labels, result.constraints, strict=True))
    for i, rule in enumerate(problem.cheap_constraints):
        name = getattr(rule, "label", f"cheap constraint {i + 1}")
        rows += [(name, "formula", value) for value in np.ravel(slices.computed(rule, result.x))]
    return rows


def _variables(result: Result) -> tuple[list[dict[str, Any]], list[tuple[str, float]]]:
    problem, split = result.problem, result.problem.space.split
    design = []
    if problem.design is not None and np.isfinite(result.x).all():
        shifts = result.perturbation if problem.perturbation else np.full(split, np.nan)
        columns = problem.variable_names[:split], result.x, problem.design.lower, problem.design.upper, shifts
        design = [
            dict(zip(("name", "value", "lower", "upper", "shift"), row, strict=True))
            for row in zip(*columns, strict=True)
        ]
    worst = zip(problem.variable_names[split:], result.u, strict=True)
    return design, [(name, value) for name, value in worst if np.isfinite(value)]


def _figures(result: Result) -> list[tuple[str, str]]:
    problem: Any = result.problem
    drawings: list[tuple[str, Callable[..., Any]]] = [("The answer after each call.", plots.convergence)]
    if result.model is not None:
        columns = slices.sweep_columns(problem)
        if plots.has_limit_state(problem) and problem.space.model_size > 1:
            projected = " Calls are projected on this slice." if problem.space.model_size > 2 else ""
            drawings.append((f"The edge of failure, as the model sees it.{projected}", plots.limit_state))
        rest = {"worst-case": "at the reported worst case", "deterministic": "as chosen"}
        others = f", the other variables {rest.get(problem.kind, 'at their medians')}" if len(columns) > 1 else ""
        pairs = itertools.product(enumerate(problem.output_names), enumerate(columns))
        for (j, name), (axis, column) in itertools.islice(pairs, _MOST_SWEEPS):
            caption = f"{name} against {problem.variable_names[column]}{others}."
            drawings.append((caption, functools.partial(plots.response, output=j, variable=axis)))
    return [(caption, _image(functools.partial(draw, result))) for caption, draw in drawings]


def report(path: PathLike, result: Result, *, title: str = "jaxrobust report") -> None:
    """Write a self-contained HTML page: the answer, its margins, convergence, the model's checks and the failures."""
    if not isinstance(result, Result) or np.ndim(result.calls):
        raise TypeError("expected the result of one run, such as campaign.result() or runs[0]")
    result = on_host(result)
    points, outputs = result.evaluations
    failed, causes, found = np.flatnonzero(np.isnan(outputs).any(1)), dict(result.errors), np.isfinite(result.value)
    design, worst = _variables(result)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = lambda value: f"{value:.6g}" if np.isfinite(value) else "unknown"
    environment.tests["finite"] = math.isfinite
    page = environment.from_string(resources.files(__package__).joinpath("report.html").read_text("utf-8")).render(
        title=title,
        version=jaxrobust.__version__,
        result=result,
        problem=result.problem,
        label=plots.value_label(result.problem),
        risks=risk_lines(result),
        modes=isinstance(result.problem, Reliability) and result.model is not None and 0 < result.value < 1,
        design=design,
        worst=worst,
        constraints=_constraints(result),
        figures=_figures(result) if found else [],
        checks=_model_checks(result) if found and result.model is not None else [],
        correlated=getattr(result.problem.environment, "correlation", None) is not None,
        earlier=len(points) - result.calls,
        failed=len(failed),
        failures=[(row + 1, points[row], causes.get(row, "no finite output")) for row in failed[:_MOST_FAILURES]],
    )
    write_file(path, text.printable(page).encode())
