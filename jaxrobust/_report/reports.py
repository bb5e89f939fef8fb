"""The HTML report of a run: one file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import functools
import io
import itertools
import warnings
from collections.abc import Callable, Sequence
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrobust._analysis import Audit, design_vector
from jaxrobust._disk import PathLike, write_file
from jaxrobust._report import plots, sheets, slices
from jaxrobust._results import Result, on_host, plain, printing
from jaxrobust._statement import parts_of
from jaxrobust._text import text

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
        draw = functools.partial(_left_out, seen[:, j], mean[:, j], std[:, j], result.problem.label(name))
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


def _figures(result: Result) -> list[tuple[str, str]]:
    problem: Any = result.problem
    drawings: list[tuple[str, Callable[..., Any]]] = [("The answer after each call.", plots.convergence)]
    if result.front:
        drawings = [("The trade-off, with 95% intervals.", plots.front)] if len(result.front.values) else []
    if result.model is not None:
        columns = slices.sweep_columns(problem)
        if plots.has_limit_state(problem) and len(slices.smooth_axes(problem)) > 1:
            projected = " Calls are projected on this slice." if problem.space.model_size > 2 else ""
            drawings.append((f"The edge of failure, as the model sees it.{projected}", plots.limit_state))
        rest = {"worst-case": "at the reported worst case", "deterministic": "as chosen"}
        others = f", the other variables {rest.get(problem.kind, 'at their medians')}" if len(columns) > 1 else ""
        pairs = itertools.product(enumerate(problem.output_names), enumerate(columns))
        for (j, name), (axis, column) in itertools.islice(pairs, _MOST_SWEEPS):
            caption = f"{name} against {problem.variable_names[column]}{others}."
            drawings.append((caption, functools.partial(plots.response, output=j, variable=axis)))
    return [(caption, _image(functools.partial(draw, result))) for caption, draw in drawings]


class Record(NamedTuple):
    """What a campaign adds to a report."""

    audit: Audit | None = None
    history: Sequence[tuple[float, str]] = ()


def report(path: PathLike, result: Result, *, title: str = "jaxrobust report", verification: Any = None) -> None:
    """Write a self-contained HTML page: the problem, the answer and its margins, the model's checks and the failures.

    `verification` is what `rb.verify` found of the result's design.
    """
    write_report(path, result, title, Record(), verification)


def write_report(path: PathLike, result: Result, title: str, record: Record, verification: Any = None) -> None:
    if not isinstance(result, Result) or np.ndim(result.calls):
        raise TypeError("expected the result of one run, such as campaign.result() or runs[0]")
    result = plain(on_host(result))
    problem, (points, outputs) = result.problem, result.evaluations
    if verification is not None and not np.array_equal(design_vector(problem, verification.x), result.x):
        raise ValueError("the verification is that of another design")
    failed, causes, found = np.flatnonzero(np.isnan(outputs).any(1)), dict(result.errors), np.isfinite(result.value)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = sheets.number
    page = environment.from_string(resources.files(__package__).joinpath("report.html").read_text("utf-8")).render(
        title=title,
        result=result,
        problem=problem,
        label=printing.objective_labels(problem)[0],
        sheets=sheets.of_answer(result) if found else [],
        statement=sheets.of_problem(problem),
        audit=record.audit,
        verification=verification,
        origin=sheets.of_origin(result, record.history),
        figures=_figures(result) if found else [],
        checks=_model_checks(result) if found and result.model is not None else [],
        correlated=any(getattr(part, "correlation", None) is not None for part in parts_of(problem.environment)),
        earlier=len(points) - result.calls,
        failed=len(failed),
        failures=[
            (row + 1, [problem.shown(*pair) for pair in enumerate(points[row])], causes.get(row, "no finite output"))
            for row in failed[:_MOST_FAILURES]
        ],
    )
    write_file(path, text.printable(page).encode())
