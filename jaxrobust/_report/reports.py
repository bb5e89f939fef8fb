"""The HTML report of a run: one file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import functools
import io
import itertools
import warnings
from collections.abc import Callable, Sequence
from importlib import resources
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrobust._analysis import Audit, Verification, design_vector
from jaxrobust._disk import PathLike, write_file
from jaxrobust._report import curve_plots, drawing, facts, fits, plots, sheets, slices, statement_sheets
from jaxrobust._report.limit_states import has_limit_state, limit_state
from jaxrobust._report.sensitivity import sobol_indices
from jaxrobust._results import ReliabilityResult, Result, on_host, plain
from jaxrobust._statement import Statement
from jaxrobust._text import layout, text, wording
from jaxrobust.surrogate import Surrogate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CURVES = 24
MOST_SWEEPS = 8
MOST_FIT_FIGURES = 8
LEAST_CALLS_TO_CHECK = 3

_KINDS = {
    "deterministic": "A design without uncertainty",
    "worst-case": "A design for the worst case",
    "random": "A design under random uncertainty",
    "reliability": "A probability of failure",
}
_OTHER_VARIABLES = {"worst-case": "at their worst case", "deterministic": "as chosen"}


class Record(NamedTuple):
    """What a campaign adds to a report: its last verification, and the time and the words of each event."""

    audit: Audit | None = None
    history: Sequence[tuple[float, str]] = ()


class Picture(NamedTuple):
    """A figure as a data URL, and its caption."""

    caption: str
    image: str


class ModelCheck(NamedTuple):
    """How well the model of one output predicts calls that it has not seen, and which inputs matter.

    Attributes:
        name: that of the output.
        explained: the share of the calls' variance that the predictions explain, known as Q squared.
        covered: the share of the calls within two standard deviations of their prediction.
        image: the figure of the predictions, or None.
        indices: each input's name, first-order index and total index, the most important first.
    """

    name: str
    explained: float
    covered: float
    image: str | None
    indices: list[tuple[str, float, float]]


def report(
    path: PathLike, result: Result, *, title: str = "jaxrobust report", verification: Verification | None = None
) -> None:
    """Write a self-contained HTML page with the problem, the answer, its margins, the model's checks and the failures.

    Args:
        path: the file to write.
        result: the result of one run.
        title: the page's heading.
        verification: what `rb.verify` found of the result's design.
    """
    write_report(path, result, title, Record(), verification)


def write_report(
    path: PathLike, result: Result, title: str, record: Record, verification: Verification | None = None
) -> None:
    """Write the page of `report`, with what a campaign's `record` adds to it."""
    import jinja2

    if not isinstance(result, Result) or np.ndim(result.calls):
        raise TypeError("expected the result of one run, such as campaign.result() or runs[0]")
    result = plain(on_host(result))
    problem = result.problem
    verified = []
    if verification is not None:
        _check_verification(result, verification)
        verified = sheets.of_verification(verification)
    if record.audit is not None:
        verified = sheets.of_audit(record.audit)
    has_answer = bool(np.isfinite(result.value))

    fitted = fits.fits_found(result)

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = lambda cell: cell if isinstance(cell, str) else layout.number(cell)
    template = resources.files("jaxrobust._report").joinpath("report.html").read_text("utf-8")
    page = environment.from_string(template).render(
        title=title,
        result=result,
        has_design=problem.design is not None,
        subtitle=f"{_KINDS[problem.kind]}, from {facts.evaluations_in_words(result)}.",
        label=wording.objective_labels(problem)[0],
        interval=layout.interval(*result.interval),
        gap=facts.gap_in_words(result),
        status=facts.status_in_words(result),
        answer=sheets.of_answer(result) if has_answer else [],
        audit=record.audit,
        verification=verification,
        verified=verified,
        statement=statement_sheets.of_problem(problem),
        fit_warnings=fits.warnings_of(result, fitted) if has_answer else [],
        fits=fits.sheet_of(fitted),
        fit_pictures=[_fit_picture(found) for found in fitted[:MOST_FIT_FIGURES]],
        curves=_curve_pictures(result) if has_answer else [],
        pictures=_pictures(result) if has_answer else [],
        checks=_model_checks(problem, result.model) if has_answer and result.model is not None else [],
        is_correlated=bool(problem.correlation),
        failures=sheets.of_failures(result),
        origin=sheets.of_origin(result, record.history),
    )
    write_file(path, text.printable(page).encode())


def _check_verification(result: Result, verification: object) -> None:
    if not isinstance(verification, Verification):
        raise TypeError(f"verification must be what rb.verify returns, got {verification!r:.80}")
    if not np.array_equal(design_vector(result.problem, verification.x), result.x):
        raise ValueError("the verification is that of another design")


def _image(draw: Callable[..., object]) -> str:
    """Return a data URL of an SVG that keeps its text as text, so that the browser shows names in any script."""
    import matplotlib

    figure = drawing.new_figure(4.9, 3.6)
    draw(ax=figure.subplots())
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxrobust"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _fit_picture(found: fits.FitFound) -> Picture:
    caption = f"The {found.fit.family} distribution of {found.name}, against its measurements."
    return Picture(caption, _image(functools.partial(fits.draw, found)))


def _curve_pictures(result: Result) -> list[Picture]:
    pictures = []
    views = [(name, view) for name, array in result.curves.items() for view in curve_plots.views_of(array.centre.shape)]
    for name, view in views[:MOST_CURVES]:
        image = _image(functools.partial(curve_plots.draw_view, result, name, view))
        pictures.append(Picture(curve_plots.caption(name, result.curves[name], view), image))
        if curve_plots.has_varying_limit(result.curves[name]):
            image = _image(functools.partial(curve_plots.draw_margins, result, name, view))
            pictures.append(Picture(f"How far {name} stays within its limits, at the edges of its band.", image))
    if isinstance(result, ReliabilityResult) and (axis := curve_plots.shared_axis(result)):
        image = _image(functools.partial(curve_plots.draw_probability_along, result, axis))
        pictures.append(Picture(f"The probability that an entry has failed, as it grows along {axis}.", image))
    return pictures


def _pictures(result: Result) -> list[Picture]:
    problem = result.problem
    pictures = []

    def add(caption: str, draw: Callable[..., Axes], **options: int) -> None:
        pictures.append(Picture(caption, _image(functools.partial(draw, result, **options))))

    if result.front is None:
        add("The answer after each call.", plots.convergence)
    elif len(result.front.values):
        add("The trade-off, with 95% intervals.", plots.front)
    if plots.has_gap(result):
        add("The most that a design near the answer could still gain, after each call.", plots.gap)
    if result.model is None:
        return pictures

    if has_limit_state(problem):
        projected = " The calls are projected on this slice." if problem.space.model_size > 2 else ""
        add(f"The edge of failure, as the model sees it.{projected}", limit_state)
    columns = slices.sweep_columns(problem)
    others = ""
    if len(columns) > 1:
        others = f", with the other variables {_OTHER_VARIABLES.get(problem.kind, 'at their medians')}"
    sweeps = itertools.product(range(problem.outputs), range(len(columns)))
    for output, axis in itertools.islice(sweeps, MOST_SWEEPS):
        caption = f"{problem.output_names[output]} against {problem.variable_names[columns[axis]]}{others}."
        add(caption, plots.response, output=output, variable=axis)
    return pictures


def _model_checks(problem: Statement, model: Surrogate) -> list[ModelCheck]:
    called, means, stds = model.leave_one_out()
    if len(called) < LEAST_CALLS_TO_CHECK or not np.isfinite(means).all():
        return []
    indices = sobol_indices(model)
    checks = []
    for j, name in enumerate(problem.output_names):
        errors = called[:, j] - means[:, j]
        variance = called[:, j].var() if np.ptp(called[:, j]) else np.inf
        draw = functools.partial(_draw_left_out, called[:, j], means[:, j], stds[:, j], problem.label(name))
        ranking = np.argsort(-indices.total[j], kind="stable")
        check = ModelCheck(
            name=name,
            explained=1 - np.mean(errors**2) / variance,
            covered=np.mean(np.abs(errors) <= 2 * stds[:, j]),
            image=_image(draw) if j < MOST_FIT_FIGURES else None,
            indices=[(indices.names[i], indices.first_order[j, i], indices.total[j, i]) for i in ranking],
        )
        checks.append(check)
    return checks


def _draw_left_out(called: np.ndarray, mean: np.ndarray, std: np.ndarray, name: str, ax: Axes) -> None:
    ax = drawing.new_axes(ax)
    diagonal = [called.min(), called.max()]
    ax.plot(diagonal, diagonal, color=drawing.GREY, lw=1)
    ax.errorbar(called, mean, 2 * std, fmt="o", ms=3.5, color=drawing.BLUE, ecolor=drawing.PALE_BLUE, elinewidth=1)
    in_view = np.concatenate([called, mean])
    margin = 0.1 * np.ptp(in_view)
    if margin > 1e-12 * np.abs(in_view).max():
        ax.set_ylim(in_view.min() - margin, in_view.max() + margin)
    drawing.labelled(ax, f"simulated {name}", "predicted from the other calls")
