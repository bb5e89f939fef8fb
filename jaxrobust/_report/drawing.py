"""What all figures share: colours, axes, and labels that keep a user's text as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrobust._results import Result, plain
from jaxrobust._text import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE = "#0b62a4"
PALE_BLUE = "#a9c8e2"
ORANGE = "#d55e00"
PALE_ORANGE = "#f9e3d3"
GREY = "#555555"


def literal(name: str) -> str:
    """Return a user's name as a label that matplotlib does not read as mathematics."""
    return text.printable(name).replace("$", r"\$")


def new_figure(width: float, height: float) -> Figure:
    """Return a figure of this size in inches, which pyplot does not keep."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def new_axes(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new pyplot figure, without the top and right lines."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def labelled(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Label the axes, put a legend above them if anything has a label, and return them."""
    from matplotlib.ticker import ScalarFormatter

    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    for axis in (ax.xaxis, ax.yaxis):
        formatter = axis.get_major_formatter()
        if isinstance(formatter, ScalarFormatter):
            formatter.set_useOffset(False)
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        ax.legend(fontsize="small", frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), columnspacing=1)
    return ax


def one_run(result: Result) -> Result:
    """Return the `plain` form of one run, and refuse anything else."""
    if not isinstance(result, Result):
        raise TypeError(f"expected a result, got {result!r:.80}")
    if np.ndim(result.calls):
        raise ValueError("this is a study; draw one of its runs, such as runs[0]")
    return plain(result)


def position_of(name: str | int, names: Sequence[str], what: str) -> int:
    """Return the position of a name among `names`, or a position as it is. `what` describes them for a refusal."""
    if name in names:
        return names.index(name)
    folded = [text.fold(option) for option in names]
    if isinstance(name, str) and text.fold(name) in folded:
        return folded.index(text.fold(name))
    if isinstance(name, int) and 0 <= name < len(names):
        return name
    raise ValueError(f"{name!r} is not {what}; {text.suggestion(str(name), names)}")
