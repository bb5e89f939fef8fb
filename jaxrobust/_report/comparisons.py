"""The figures of a comparison. They draw the numbers of its tables, unchanged."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxrobust._comparison import Comparison, median_interval, method_names
from jaxrobust._report.drawing import GREY, labelled, literal, new_axes, new_figure
from jaxrobust._statement import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANELS_IN_A_ROW = 3
MOST_DECADES = 16  # of an axis that also has to show zero


def regret(comparison: Comparison, problem: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw each method's median regret on one problem against the calls made, with its 95% bootstrap interval.

    Each curve ends at the regret of the summary table, and has a gap where that is infinite. The axis is logarithmic,
    with a linear part around zero if a regret is zero or negative.

    Args:
        comparison: what `rb.compare` returned.
        problem: the name of one of its problems, by default the first.
        ax: the matplotlib axes to draw on. By default there are new ones.

    Returns:
        The axes.
    """
    names = list(comparison.targets)
    problem = names[0 if problem is None else checks.among(problem, names, "a problem of this comparison")]
    target = comparison.targets[problem]
    calls = comparison.calls[problem]
    curves = {
        method: median_interval(regrets) for (name, method), regrets in comparison.regrets.items() if name == problem
    }

    ax = new_axes(ax)
    _set_scale(ax, np.append(list(curves.values()), target))
    for method, (low, median, high) in curves.items():
        color = _color(comparison, method)
        ax.plot(calls, np.where(np.isinf(median), np.nan, median), color=color, label=literal(method))
        ax.fill_between(calls, low, high, np.isfinite(high), color=color, alpha=0.2, lw=0)
    ax.axhline(target, color=GREY, ls=":", lw=1, label="target")
    ax.set_xlim(0, calls[-1])
    return labelled(ax, "simulator calls", f"median regret on {problem}")


def _set_scale(ax: Axes, values: np.ndarray) -> None:
    values = values[np.isfinite(values)]
    if (values > 0).all():
        ax.set_yscale("log")
    elif values.any():
        sizes = np.abs(values[values != 0])
        least_decade = max(np.log10(sizes.min()), np.log10(sizes.max()) - MOST_DECADES)
        ax.set_yscale("symlog", linthresh=10.0 ** math.floor(least_decade))


def profile(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """Draw the data profile: the share of runs, over all problems, that each method has solved within so many calls.

    Args:
        comparison: what `rb.compare` returned.
        ax: the matplotlib axes to draw on. By default there are new ones.

    Returns:
        The axes.
    """
    ax = new_axes(ax)
    rows = comparison.table("profile")
    end = 1.1 * max(1, *(row["calls_per_variable"] for row in rows))
    for method in method_names(comparison):
        calls = [row["calls_per_variable"] for row in rows if row["method"] == method]
        solved = [row["solved"] for row in rows if row["method"] == method]
        color = _color(comparison, method)
        ax.step([*calls, end], [*solved, solved[-1]], where="post", color=color, label=literal(method))
    ax.set(xlim=(0, end), ylim=(-0.02, 1.02))
    return labelled(ax, "calls / (variables + 1)", "share of runs solved")


def _color(comparison: Comparison, method: str) -> str:
    return f"C{method_names(comparison).index(method)}"


def panels(comparison: Comparison) -> Figure:
    """Draw the regrets on each problem, and then the profile, in one figure."""
    count = len(comparison.targets) + 1
    columns = min(count, PANELS_IN_A_ROW)
    rows = math.ceil(count / columns)
    figure = new_figure(5 * columns, 4 * rows)
    for position, problem in enumerate(comparison.targets, 1):
        regret(comparison, problem, ax=figure.add_subplot(rows, columns, position))
    profile(comparison, ax=figure.add_subplot(rows, columns, count))
    return figure
