"""The figures of a comparison."""

from __future__ import annotations

import itertools
import operator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrobust._comparison import Comparison, median_interval
from jaxrobust._report.plots import GREY, labelled, literal, new_axes
from jaxrobust._statement import checks


def regret(comparison: Comparison, problem: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each method's median regret on one problem against the calls made, with its 95% bootstrap interval."""
    names = list(comparison.targets)
    problem = names[0 if problem is None else checks.among(problem, names, "a problem of this comparison")]
    ax, target, calls = new_axes(ax), comparison.targets[problem], comparison.calls[problem]
    for (name, method), regrets in comparison.regrets.items():
        if name == problem:
            low, middle, high = np.maximum(median_interval(regrets), 1e-3 * target)
            ax.plot(
                calls,
                np.where(np.isinf(middle), np.nan, middle),
                color=_colour(comparison, method),
                label=literal(method),
            )
            ax.fill_between(calls, low, high, np.isfinite(high), color=_colour(comparison, method), alpha=0.2, lw=0)
    ax.axhline(target, color=GREY, ls=":", lw=1)
    ax.set(yscale="log", xlim=(0, calls[-1]))
    return labelled(ax, "simulator calls", f"median regret on {problem}")


def profile(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """The data profile: the share of runs, over all problems, that each method has solved within so many calls."""
    ax, rows = new_axes(ax), comparison.table("profile")
    end = 1.1 * max(*(row["calls_per_variable"] for row in rows), 1)
    for method, group in itertools.groupby(rows, operator.itemgetter("method")):
        calls, solved = zip(*((row["calls_per_variable"], row["solved"]) for row in group), strict=True)
        ax.step(
            [*calls, end], [*solved, solved[-1]], where="post", color=_colour(comparison, method), label=literal(method)
        )
    ax.set(xlim=(0, end), ylim=(-0.02, 1.02))
    return labelled(ax, "calls / (variables + 1)", "share of runs solved")


def _colour(comparison: Comparison, method: str) -> str:
    return f"C{list(dict.fromkeys(name for _, name in comparison.studies)).index(method)}"


def panels(comparison: Comparison) -> Figure:
    """The regrets on each problem, and then the profile."""
    count = len(comparison.targets) + 1
    columns = min(count, 3)
    figure = Figure(figsize=(5 * columns, 4 * -(-count // columns)), layout="constrained")
    *axes, last = (figure.add_subplot(-(-count // columns), columns, i + 1) for i in range(count))
    for problem, ax in zip(comparison.targets, axes, strict=True):
        regret(comparison, problem, ax=ax)
    profile(comparison, ax=last)
    return figure
