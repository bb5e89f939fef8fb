"""The figures of a run's convergence, of its response to one variable, and of a trade-off."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from jaxrobust._report import slices
from jaxrobust._report.drawing import BLUE, ORANGE, PALE_BLUE, labelled, literal, new_axes, one_run, position_of
from jaxrobust._results import Result, dependence, on_host
from jaxrobust._statement import Finite, Function, Limit, in_output_units
from jaxrobust._text import wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SWEEP_POINTS = 201
LOGARITHMIC_RATIO = 30  # Positive values that span more than this factor get a logarithmic axis.
FLAT = 1e-4  # of an output's size: a response that varies by less is drawn as flat


def convergence(result: Result, *, truth: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw the reported value, or the probability of failure, against the calls made.

    Args:
        result: one run, which is drawn with its 95% interval; or a study, which is drawn as its median, with bands
            that hold 50% and 80% of the runs.
        truth: the true answer, which is marked by a line.
        ax: the matplotlib axes to draw on. By default there are new ones.

    Returns:
        The axes.
    """
    from matplotlib.ticker import MaxNLocator

    ax = new_axes(ax)
    if np.ndim(result.calls):
        count, in_view = _draw_study(ax, result)
    else:
        count, in_view = _draw_run(ax, result)
    if truth is not None:
        ax.axhline(truth, color=ORANGE, ls="--", lw=1, label="true value")
        in_view = np.append(in_view, truth)
    _frame(ax, in_view[np.isfinite(in_view)], is_probability=result.problem.kind == "reliability")
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlim(0, 1.02 * max(count, 1))
    return labelled(ax, "simulator calls", wording.objective_labels(result.problem)[0])


def has_gap(result: Result) -> bool:
    """Return whether the result has had a gap bound that a logarithmic axis can show."""
    bounds = np.asarray(result.trace.gap_bound, float)
    return bool((np.isfinite(bounds) & (bounds > 0)).any())


def gap(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the gap bound against the calls made, with a line at the run's tolerance if it has one.

    Args:
        result: one run, or a study, which is drawn as its median.
        ax: the matplotlib axes to draw on. By default there are new ones.

    Returns:
        The axes.
    """
    from matplotlib.ticker import MaxNLocator

    if not has_gap(result):
        raise ValueError("this result has no gap bound above zero; the default methods give one for a single objective")
    ax = new_axes(ax)
    count = int(np.max(result.calls))
    bounds = np.asarray(result.trace.gap_bound, float)
    runs = np.where(np.isnan(bounds), np.inf, bounds).reshape(-1, bounds.shape[-1])[:, :count]
    least = runs[runs > 0].min()  # A bound of zero is drawn here.
    label = "gap bound" if bounds.ndim == 1 else f"median of {len(runs)}"
    ax.step(np.arange(1, count + 1), np.maximum(np.median(runs, 0), least), where="post", color=BLUE, label=label)
    if result.tolerance and result.value:
        ax.axhline(result.tolerance * abs(float(result.value)), color=ORANGE, ls="--", lw=1, label="tolerance")
    ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlim(0, 1.02 * count)
    return labelled(ax, "simulator calls", f"gap bound of {wording.objective_labels(result.problem)[0]}")


def _last_third(values: np.ndarray) -> np.ndarray:
    return values[len(values) * 2 // 3 :]


def _draw_run(ax: Axes, result: Result) -> tuple[int, np.ndarray]:
    """Return the number of calls drawn, and the values that must be in view."""
    values = np.asarray(result.trace.value, float)
    low, high = np.asarray(result.trace.interval, float).reshape(-1, 2).T
    calls = np.arange(1, len(values) + 1)
    if (low < high).any():
        ax.fill_between(calls, low, high, step="post", color=BLUE, alpha=0.2, lw=0, label="95% interval")
    ax.step(calls, values, where="post", color=BLUE, label="estimate")
    ax.plot(calls[-1:], values[-1:], "o", color=BLUE, ms=4)
    return len(calls), np.concatenate([values, _last_third(low), _last_third(high)])


def _draw_study(ax: Axes, result: Result) -> tuple[int, np.ndarray]:
    """Return the number of calls drawn, and the values that must be in view."""
    values = np.asarray(result.trace.value, float)
    calls = np.arange(1, max(int(np.max(result.calls)), 1) + 1)
    runs = values.reshape(-1, values.shape[-1])[:, : len(calls)]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # No run has a value at first.
        low, lower, median, upper, high = np.nanpercentile(runs, [10, 25, 50, 75, 90], axis=0)
    ax.fill_between(calls, low, high, step="post", color=BLUE, alpha=0.15, lw=0, label="80% of runs")
    ax.fill_between(calls, lower, upper, step="post", color=BLUE, alpha=0.3, lw=0, label="50% of runs")
    ax.step(calls, median, where="post", color=BLUE, label=f"median of {len(runs)}")
    return len(calls), np.concatenate([lower, upper, _last_third(low), _last_third(high)])


def _frame(ax: Axes, values: np.ndarray, is_probability: bool) -> None:
    """Set limits that show these values, rather than the wide intervals of the first calls."""
    if not len(values):
        return
    positive = values[values > 0]
    spans_decades = values.min() > 0 and values.max() > LOGARITHMIC_RATIO * values.min()
    span = np.ptp(values)
    if len(positive) and (is_probability or spans_decades):
        ax.set_yscale("log")
        ax.set_ylim(max(positive.min(), positive.max() * 1e-12) / 2, positive.max() * 2)
    elif span > 1e-12 * np.abs(values).max():
        ax.set_ylim(values.min() - 0.15 * span, values.max() + 0.15 * span)


def response(
    result: Result,
    simulator: Function | None = None,
    *,
    output: str | int = 0,
    variable: str | int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw one output of the chosen design against one uncertain variable, from the result's model.

    The other variables are at the output's worst case, or at their medians.

    Args:
        result: one run.
        simulator: a cheap simulator to draw beside the model. It is called 201 times.
        output: the name or the position of the output.
        variable: the name of an uncertain variable, or its position among them. In a problem without uncertainty it
            is one of the design's.
        ax: the matplotlib axes to draw on. By default there are new ones.

    Returns:
        The axes.
    """
    result = one_run(result)
    problem = result.problem
    if not np.isfinite(result.x).all() or (result.model is None and simulator is None):
        raise ValueError("the result has no design, or it has no model and no simulator was given")
    columns = slices.sweep_columns(problem)
    axis = position_of(variable, [problem.variable_names[column] for column in columns], "a variable that can be swept")
    column = columns[axis]
    output = position_of(output, problem.output_names, "an output")

    ax = new_axes(ax)
    points, base = slices.sweep(result, axis, SWEEP_POINTS, output)
    along = points[:, column]
    swept = problem.columns[column]
    is_discrete = isinstance(swept, Finite)
    if is_discrete:
        along, rows = np.unique(along, return_index=True)
        points = points[rows]
        if swept.labels:
            ax.set_xticks(along, [literal(str(problem.shown(column, value))) for value in along])

    if result.model is not None:
        means, stds = result.model.predict(points)
        _draw_prediction(ax, along, means[:, output], stds[:, output], is_discrete)
    if simulator is not None:
        outputs = slices.simulated(problem, simulator, points)
        ax.plot(along, outputs[:, output], "kx" if is_discrete else "k:", label="simulator")
    ends = [threshold.end for threshold in slices.thresholds(problem) if threshold.output == output]
    for i, end in enumerate(ends):
        ax.axhline(end, color=ORANGE, lw=1, label="limit" if i == 0 else None)
    _mark_objective(ax, result, output, column, base)
    if problem.design is not None:
        _keep_flat(ax, np.asarray(result.evaluations.outputs)[:, output])
    return labelled(ax, problem.label(problem.variable_names[column]), problem.label(problem.output_names[output]))


def _draw_prediction(ax: Axes, along: np.ndarray, mean: np.ndarray, std: np.ndarray, is_discrete: bool) -> None:
    label = "model \u00b1 2 std"
    if is_discrete:
        ax.errorbar(along, mean, 2 * std, fmt="s", color=BLUE, label=label)
    else:
        ax.plot(along, mean, color=BLUE, label=label)
        ax.fill_between(along, mean - 2 * std, mean + 2 * std, color=BLUE, alpha=0.2, lw=0)


def _mark_objective(ax: Axes, result: Result, output: int, column: int, base: np.ndarray) -> None:
    """Mark the result's value if it is one of this output: by a dot if it has a place on this axis, else by a line."""
    problem = result.problem
    objectives = wording.objectives_of(problem)
    if not objectives or objectives[0].output != problem.output_names[output]:
        return
    goal = objectives[0]
    if goal.measure is None or not in_output_units(goal.measure):
        return
    has_place = problem.kind == "deterministic"
    if problem.kind == "worst-case":
        has_place = any(case.name == goal.name and column in case.columns for case in dependence.worst_cases(result))
    label = wording.measure_label(problem, goal) or "chosen design"
    if has_place:
        ax.plot(base[column], result.value, "o", color=ORANGE, label=label, clip_on=False)
    else:
        ax.axhline(float(result.value), color=ORANGE, ls="--", lw=1, label=label)


def _keep_flat(ax: Axes, called: np.ndarray) -> None:
    """Widen the view of an output that ignores the variable, so that the model's rounding does not fill it."""
    if not np.isfinite(called).any():
        return
    low, high = ax.get_ylim()
    least_span = FLAT * np.nanmedian(np.abs(called))
    if high - low < least_span:
        ax.set_ylim(low - 100 * least_span, high + 100 * least_span)


def front(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw a trade-off: its first two objectives with their 95% intervals, and any third as colour.

    Args:
        result: one run of a problem with several objectives.
        ax: the matplotlib axes to draw on. By default there are new ones.

    Returns:
        The axes.
    """
    designs = on_host(one_run(result)).front
    if designs is None:
        raise ValueError("this problem has one objective; give a list of them for a trade-off")
    ax = new_axes(ax)
    labels = wording.objective_labels(result.problem)
    values = np.asarray(designs.values)
    errors = np.abs(np.asarray(designs.intervals) - values[..., None])
    has_third = len(labels) > 2

    line = "none" if has_third else "-"
    across, up = values[:, 0], values[:, 1]
    ax.errorbar(across, up, xerr=errors[:, 0].T, yerr=errors[:, 1].T, fmt=line, color=BLUE, ecolor=PALE_BLUE, lw=1)
    dots = ax.scatter(across, up, s=14, c=values[:, 2] if has_third else BLUE, zorder=3)
    if has_third:
        ax.figure.colorbar(dots, ax=ax, label=literal(labels[2]))
    for goal, set_scale in zip(wording.objectives_of(result.problem), (ax.set_xscale, ax.set_yscale), strict=False):
        if isinstance(goal.output, Limit):  # The objective is a probability.
            set_scale("log")
    return labelled(ax, labels[0], labels[1])
