"""The figures of a run or a study."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from jaxrobust._report import slices
from jaxrobust._results import Result, on_host, plain, printing
from jaxrobust._statement import Finite, Limit, Reliability, Task, Variance
from jaxrobust._text import text

BLUE, ORANGE, GREY = "#0b62a4", "#d55e00", "#555555"


def literal(name: str) -> str:
    """A user's name as a label, which matplotlib must not read as mathematics."""
    return text.printable(name).replace("$", r"\$")


def new_axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def labelled(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_useOffset(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), columnspacing=1)
    return ax


def _one_run(result: Result) -> Result:
    if not isinstance(result, Result):
        raise TypeError(f"expected a result, got {result!r:.80}")
    if np.ndim(result.calls):
        raise ValueError("this is a study; draw one of its runs, such as runs[0]")
    return plain(result)


def _index(name: str | int, names: Sequence[str], what: str) -> int:
    folded = [text.fold(option) for option in names]
    if isinstance(name, str) and text.fold(name) in folded:
        return folded.index(text.fold(name))
    if isinstance(name, int) and 0 <= name < len(names):
        return name
    raise ValueError(f"{name!r} is not {what}; {text.suggestion(str(name), names)}")


def convergence(result: Result, *, truth: float | None = None, ax: Axes | None = None) -> Axes:
    """The reported value, or failure probability, against the calls made.

    One run is drawn with its 95% interval; a study as its median, with bands that hold 50% and 80% of the runs.
    `truth` marks the true answer.
    """
    ax, values = new_axes(ax), np.asarray(result.trace.value, float)
    calls = np.arange(1, values.shape[-1] + 1)
    if values.ndim == 1:
        middle, (low, high) = values, np.asarray(result.trace.interval, float).reshape(-1, 2).T
        if (low < high).any():
            ax.fill_between(calls, low, high, step="post", color=BLUE, alpha=0.2, lw=0, label="95% interval")
        ax.step(calls, middle, where="post", color=BLUE, label="estimate")
        ax.plot(calls[-1:], middle[-1:], "o", color=BLUE, ms=4)
        lower = upper = middle
    else:
        runs, used = values.reshape(-1, len(calls)), max(int(np.max(result.calls)), 1)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # no run has a value at first
            low, lower, middle, upper, high = np.nanpercentile(runs[:, :used], [10, 25, 50, 75, 90], axis=0)
        calls = calls[:used]
        ax.fill_between(calls, low, high, step="post", color=BLUE, alpha=0.15, lw=0, label="80% of runs")
        ax.fill_between(calls, lower, upper, step="post", color=BLUE, alpha=0.3, lw=0, label="50% of runs")
        ax.step(calls, middle, where="post", color=BLUE, label=f"median of {len(runs)}")
    if truth is not None:
        ax.axhline(truth, color=ORANGE, ls="--", lw=1, label="true value")
    late = len(calls) * 2 // 3
    shown = np.concatenate([lower, upper, low[late:], high[late:], [np.nan if truth is None else truth]])
    _frame(ax, shown[np.isfinite(shown)], isinstance(result.problem, Reliability))
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlim(0, 1.02 * max(len(calls), 1))
    return labelled(ax, "simulator calls", printing.objective_labels(result.problem)[0])


def _frame(ax: Axes, values: np.ndarray, probability: bool) -> None:
    """Limits that show the estimates, rather than the wide intervals of the first calls."""
    positive = values[values > 0]
    if len(positive) and (probability or (len(positive) == len(values) and values.max() > 30 * values.min())):
        ax.set_yscale("log")
        ax.set_ylim(max(positive.min(), positive.max() * 1e-12) / 2, positive.max() * 2)
    elif len(values) and (span := np.ptp(values)) > 1e-12 * np.abs(values).max():
        ax.set_ylim(values.min() - 0.15 * span, values.max() + 0.15 * span)


def response(
    result: Result,
    simulator: Callable[..., Any] | None = None,
    *,
    output: str | int = 0,
    variable: str | int = 0,
    ax: Axes | None = None,
) -> Axes:
    """One output of the chosen design against one uncertain variable, the others at their worst case or median.

    It comes from the result's model, and from `simulator` if one is given, which is called 201 times. In a problem
    without uncertainty, the variable is one of the design's.
    """
    problem: Any = (result := _one_run(result)).problem
    if not np.isfinite(result.x).all() or (result.model is None and simulator is None):
        raise ValueError("the result has no design, or it has no model and no simulator was given")
    columns = slices.sweep_columns(problem)
    axis = _index(variable, [problem.variable_names[column] for column in columns], "a variable that can be swept")
    j, column = _index(output, problem.output_names, "an output"), columns[axis]
    points, base = slices.sweep(result, axis, 201)
    ax, along = new_axes(ax), points[:, column]
    if finite := isinstance(part := problem.columns[column], Finite):
        along, rows = np.unique(along, return_index=True)
        points = points[rows]
        if part.labels:
            ax.set_xticks(along, [literal(problem.shown(column, value)) for value in along])
    if result.model is not None:
        mean, std = (part[:, j] for part in result.model.predict(points))
        if finite:
            ax.errorbar(along, mean, 2 * std, fmt="s", color=BLUE, label="model \u00b1 2 std")
        else:
            ax.plot(along, mean, color=BLUE, label="model \u00b1 2 std")
            ax.fill_between(along, mean - 2 * std, mean + 2 * std, color=BLUE, alpha=0.2, lw=0)
    if simulator is not None:
        ax.plot(along, slices.simulated(problem, simulator, points)[:, j], "kx" if finite else "k:", label="simulator")
    for i, end in enumerate(end for output, _, end in slices.bounds(problem) if output == j):
        ax.axhline(end, color=ORANGE, lw=1, label=None if i else "limit")
    goal = None if isinstance(problem, Reliability) else problem.stated_goals[0][0]
    if goal and goal.output == problem.output_names[j] and goal.measure is not None:
        if problem.kind != "random":
            label = "worst case" if problem.kind == "worst-case" else "chosen design"
            ax.plot(base[column], result.value, "o", color=ORANGE, label=label, clip_on=False)
        elif not isinstance(goal.measure, Variance):
            ax.axhline(result.value, color=ORANGE, ls="--", lw=1, label=printing.measure_label(goal))
    seen, (low, high) = np.asarray(result.evaluations.outputs)[:, j], ax.get_ylim()
    if np.isfinite(seen).any() and high - low < (least := 1e-4 * np.nanmedian(np.abs(seen))) and problem.design:
        ax.set_ylim(low - 100 * least, high + 100 * least)  # an output that ignores the variable should look flat
    return labelled(ax, problem.label(problem.variable_names[column]), problem.label(problem.output_names[j]))


def _excess(problem: Any, outputs: np.ndarray, scales: np.ndarray, margins: Any = 0) -> np.ndarray:
    """How far the worst limit state is past its threshold, with each output off by its margin."""
    margins = np.broadcast_to(margins, outputs.shape)
    return np.max(
        [(sign * (outputs[..., j] - end) + margins[..., j]) / scales[j] for j, sign, end in slices.bounds(problem)], 0
    )


def _through(result: Result, points: np.ndarray, outputs: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The chosen design, under a set at its constraints' worst; or the likeliest call near the limit state."""
    problem: Any = result.problem
    if not isinstance(problem, Reliability):
        if not np.isfinite(result.x).all():
            return points[0]
        if problem.kind != "worst-case" or result.model is None:
            return slices.sweep(result, 0, 2)[1]
        points = slices.scenarios(result)
        return points[_excess(problem, result.model.predict(points)[0], scales).argmax()]
    excess = _excess(problem, outputs, scales)
    near = points[np.argsort(np.abs(excess))[: max(len(points) // 5, 1)]]
    return near[np.linalg.norm(slices.computed(problem.space.unit, near) - 0.5, axis=1).argmin()]


def limit_state(
    result: Result,
    simulator: Callable[..., Any] | None = None,
    *,
    variables: Sequence[str | int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Where the model puts the edge of failure, its band of two standard deviations, and the calls.

    With more than two inputs it is a slice over `variables`, by default the two that matter most, through the chosen
    design or the likeliest failure; the calls are projected on it. A cheap `simulator` adds the true edge, at the
    cost of 3,721 calls.
    """
    problem: Any = (result := _one_run(result)).problem
    if not has_limit_state(problem):
        raise ValueError("this problem has no limit state: it has neither a threshold nor costly constraints")
    points, outputs = np.asarray(result.evaluations.points), np.asarray(result.evaluations.outputs)
    outputs, good = outputs[:, : problem.outputs], np.isfinite(outputs).all(1)
    if not good.any():
        raise ValueError("no call has succeeded yet, so there is nothing to draw")
    columns = slices.model_columns(problem)
    axes = _chosen_axes(result, slices.smooth_axes(problem), variables)
    if len(axes) < 2:
        return response(result, simulator, output=slices.bounds(problem)[0][0], ax=ax)
    scales = np.ptp(outputs[good], axis=0) + 1e-300
    base = _through(result, points[good], outputs[good], scales)
    ax, (i, j) = new_axes(ax), columns[axes]

    def edge(grid: np.ndarray, level: np.ndarray, label: str, color: str, style: str) -> None:
        if np.nanmin(level) < 0 < np.nanmax(level):
            ax.contour(grid[..., i], grid[..., j], level, [0], colors=color, linestyles=style, linewidths=1.5)
            ax.plot([], [], color=color, ls=style, label=label)

    if result.model is not None:
        grid = slices.plane(problem, base, axes, points, 151)
        flat = result.model.predict(grid.reshape(-1, grid.shape[-1]))
        mean, std = (part.reshape(*grid.shape[:2], -1) for part in flat)
        low, middle, high = (_excess(problem, mean, scales, 2 * k * std) for k in (-1, 0, 1))
        for level, label, color in ((middle, "fails", "#f9e3d3"), (np.minimum(-low, high), "\u00b1 2 std", "#a9c8e2")):
            if level.max() > 0:
                ax.contourf(grid[..., i], grid[..., j], level, [0, np.inf], colors=color)
                ax.fill([], [], color=color, label=label)
        edge(grid, middle, "limit state", BLUE, "-")
    if simulator is not None:
        grid = slices.plane(problem, base, axes, points, 61)
        edge(grid, _excess(problem, slices.simulated(problem, simulator, grid), scales), "simulator", "k", ":")
    _calls(ax, result, points[:, [i, j]], good)
    if not isinstance(problem, Reliability):
        chosen = np.concatenate([result.x, base[problem.space.split :]])
        ax.plot(chosen[i], chosen[j], "*", color=ORANGE, mec="k", ms=13, label="chosen design")
    return labelled(ax, problem.label(problem.variable_names[i]), problem.label(problem.variable_names[j]))


def _chosen_axes(result: Result, smooth: list[int], variables: Sequence[str | int] | None) -> list[int]:
    problem = result.problem
    names = [problem.variable_names[column] for column in slices.model_columns(problem)[smooth]]
    if variables is not None:
        axes = [smooth[_index(name, names, "a free, continuous variable")] for name in variables]
        if len(set(axes)) != 2 or len(axes) != 2:
            raise ValueError(f"variables must name two of {', '.join(names)}")
        return axes
    if len(names) <= 2 or result.model is None or smooth[1] < problem.space.built_size:
        return smooth[:2]
    every, _, total = slices.sobol_indices(result.model)
    return sorted(smooth[k] for k in np.argsort([-total[:, every.index(name)].max() for name in names])[:2])


def _calls(ax: Axes, result: Result, places: np.ndarray, good: np.ndarray) -> None:
    """A call was added by the method if there was an estimate before it."""
    known = np.isfinite(np.asarray(result.trace.value)[: int(result.calls)])
    first = len(places) - len(known) + (known.argmax() + 1 if known.any() else len(known))
    added = np.arange(len(places)) >= first
    dense = len(places) > 2000
    for rows, label, style in (
        (good & ~added, "initial calls", {"marker": "o", "mfc": "w", "mec": GREY}),
        (good & added, "added calls", {"marker": "o", "mfc": ORANGE, "mec": "w", "mew": 0.4}),
        (~good, "failed calls", {"marker": "x", "mec": "k"}),
    ):
        if rows.any():
            ax.plot(*places[rows].T, ls="", ms=2 if dense else 5, label=label, rasterized=dense, **style)  # type: ignore[arg-type]


def front(result: Result, *, ax: Axes | None = None) -> Axes:
    """A trade-off: its first two objectives with their 95% intervals, and any third as colour."""
    if not _one_run(result).front:
        raise ValueError("this problem has one objective; give a list of them for a trade-off")
    ax, (values, ends), labels = new_axes(ax), on_host(result).front[1:3], printing.objective_labels(result.problem)
    errors = np.abs(ends - values[..., None])
    ax.errorbar(
        values[:, 0],
        values[:, 1],
        errors[:, 1].T,
        errors[:, 0].T,
        fmt="none" if len(labels) > 2 else "-",
        color=BLUE,
        ecolor="#a9c8e2",
        lw=1,
    )
    dots = ax.scatter(values[:, 0], values[:, 1], s=14, c=values[:, 2] if len(labels) > 2 else BLUE, zorder=3)
    if len(labels) > 2:
        ax.figure.colorbar(dots, ax=ax, label=literal(labels[2]))
    for goal, scale in zip(result.problem.stated_goals[0], (ax.set_xscale, ax.set_yscale), strict=False):  # type: ignore[attr-defined]
        if isinstance(goal.output, Limit):
            scale("log")
    return labelled(ax, *labels[:2])


def has_limit_state(problem: Task) -> bool:
    return bool(slices.bounds(problem))


def overview(result: Result, simulator: Callable[..., Any] | None = None, truth: float | None = None) -> Figure:
    """Convergence, beside the response or the limit state wherever the result allows one."""
    run: Any = result
    if np.ndim(result.calls):
        run = result[int(np.argsort(result.value)[len(result.value) // 2])]
    drawable = np.isfinite(run.value) and (run.model is not None or simulator is not None)
    panels: list[Callable[..., Axes]] = []
    if drawable and len(slices.sweep_columns(run.problem)):
        limited = has_limit_state(run.problem) and len(slices.smooth_axes(run.problem)) > 1
        panels += [] if limited and (run.problem.kind == "reliability" or run.problem.cheap_objective) else [response]
        panels += [limit_state] if limited else []
    figure = Figure(figsize=(5.6 * (1 + len(panels)), 4.4), layout="constrained")
    first, *others = figure.subplots(1, 1 + len(panels), squeeze=False)[0]
    front(run, ax=first) if run.front and len(run.front.values) else convergence(result, truth=truth, ax=first)
    for panel, ax in zip(panels, others, strict=True):
        panel(run, simulator, ax=ax)
        if run is not result:
            ax.set_xlabel(f"{ax.get_xlabel()} (median run)")
    return figure
