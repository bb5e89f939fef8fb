"""The figures of an array at the chosen design, with its band and its limits, and of failure along an axis."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrobust._report.drawing import BLUE, ORANGE, labelled, literal, new_axes, one_run, position_of
from jaxrobust._results import Curve, Entry, ReliabilityResult, Result
from jaxrobust._text import layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_SLICES = 4  # An array with more curves than this along its longest axis is drawn as their envelope.
MOST_POINTS = 1000  # A longer curve is drawn as the envelope of this many stretches.
MOST_MARKED = 20  # Up to this many entries are drawn as dots and bars.
LOGARITHMIC_RATIO = 30


class View(NamedTuple):
    """What one figure shows of an array.

    Attributes:
        axis: the dimension that runs across the figure.
        index: the place along each of the other dimensions, or None for the envelope over them all.
    """

    axis: int
    index: tuple[int, ...] | None  # type: ignore[assignment]


def views_of(shape: tuple[int, ...]) -> list[View]:
    """Return a view of each curve along the longest axis if they are few, and else of their envelope."""
    longest = int(np.argmax(shape))
    others = shape[:longest] + shape[longest + 1 :]
    if math.prod(others) > MOST_SLICES:
        return [View(0, None)]
    return [View(longest, index) for index in np.ndindex(*others)]


def _axes(array: Curve) -> list[tuple[str, np.ndarray]]:
    """Return the name and the labels of each dimension. Without labels, its entries are counted from zero."""
    shape = array.centre.shape
    counted = {"entry" if len(shape) == 1 else f"index {i}": np.arange(size) for i, size in enumerate(shape)}
    return list((array.axes or counted).items())


def caption(name: str, array: Curve, view: View) -> str:
    """Return the words under the figure of one view."""
    others = [axis for i, axis in enumerate(_axes(array)) if i != view.axis]
    if view.index is None:
        return f"The highest and the lowest {name} over every {' and '.join(axis for axis, _ in others)}."
    places = {axis: labels[i].item() for (axis, labels), i in zip(others, view.index, strict=True)}
    along = f"{name} along {_axes(array)[view.axis][0]}"
    return f"{along}, at {place_in_words(places)}." if places else f"{along}."


def place_in_words(places: dict[str, float | str]) -> str:
    """Return the label of an entry along each axis, as in `storey = 2, time = 1.5`."""
    return ", ".join(f"{axis} = {at if isinstance(at, str) else layout.number(at)}" for axis, at in places.items())


def curve(result: Result, output: str | int = 0, *, ax: Axes | None = None) -> Axes:
    """Draw an array at the chosen design, with its band over the uncertainty, its limits and the entry that governs.

    An array of several dimensions is drawn as its envelope along the first.

    Args:
        result: one run of a problem that has arrays.
        output: the name of an array, or its position among the `result.curves`.
        ax: the matplotlib axes to draw on. By default there are new ones.

    Returns:
        The axes.
    """
    result = one_run(result)
    names = list(result.curves)
    if not names:
        raise ValueError("the result has no curves; they need a simulator that returns arrays, and a model of them")
    name = names[position_of(output, names, "an array of this result")]
    return draw_view(result, name, View(0, () if result.curves[name].centre.ndim == 1 else None), ax=ax)


class _Lines(NamedTuple):
    """What is drawn at each place. The two centres differ where several entries share a place."""

    places: np.ndarray
    centre_low: np.ndarray
    centre_high: np.ndarray
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _lines(array: Curve, view: View, places: np.ndarray) -> _Lines:
    """Return the view in the order of its places. Entries at one place give their envelope and tightest limits."""
    order = np.argsort(places, kind="stable")
    starts = np.unique(np.arange(MOST_POINTS) * len(places) // MOST_POINTS)

    def along(values: np.ndarray, extreme: np.ufunc) -> np.ndarray:
        values = np.moveaxis(values, view.axis, -1)
        if view.index is not None:
            values = values[view.index]
        return extreme.reduceat(extreme.reduce(values.reshape(-1, len(places)))[order], starts)

    centres = along(array.centre, np.minimum), along(array.centre, np.maximum)
    band = along(array.low, np.minimum), along(array.high, np.maximum)
    limits = along(array.lower, np.maximum), along(array.upper, np.minimum)
    return _Lines(places[order][starts], *centres, *band, *limits)


def draw_view(result: Result, name: str, view: View, ax: Axes | None = None) -> Axes:
    """Draw one view of an array of a `plain` result."""
    ax = new_axes(ax)
    array = result.curves[name]
    axis_name, labels = _axes(array)[view.axis]
    places = _places(ax, labels)
    lines = _lines(array, view, places)
    is_discrete = len(places) <= MOST_MARKED and bool((places == np.round(places)).all())

    if (lines.low < lines.centre_low).any() or (lines.high > lines.centre_high).any():
        label = "central 95%" if result.problem.space.random else "all cases"
        if is_discrete:
            ax.vlines(lines.places, lines.low, lines.high, color=BLUE, alpha=0.25, lw=8, label=label)
        else:
            ax.fill_between(lines.places, lines.low, lines.high, color=BLUE, alpha=0.2, lw=0, label=label)
    style = "o" if is_discrete else "-"
    nominal = None if result.problem.kind == "deterministic" else "nominal"
    ax.plot(lines.places, lines.centre_high, style, color=BLUE, ms=4, lw=1.2, label=nominal)
    if (lines.centre_low < lines.centre_high).any():
        ax.plot(lines.places, lines.centre_low, style, color=BLUE, ms=4, lw=1.2)

    limits = [np.where(np.isfinite(end), end, np.nan) for end in (lines.upper, lines.lower) if np.isfinite(end).any()]
    for i, end in enumerate(limits):
        is_alone = np.isnan([np.nan, *end[:-1]]) & np.isnan([*end[1:], np.nan])  # A line cannot show such a limit.
        ax.plot(lines.places, end, color=ORANGE, lw=1, marker="_", markevery=is_alone, label=None if i else "limit")
    shown = [entry for entry in result.governing_entries.values() if entry.output == name and _is_in(view, entry)]
    for i, entry in enumerate(shown):
        ax.plot(places[entry.index[view.axis]], entry.value, "D", color=ORANGE, ms=5, label=None if i else "governs")
    return labelled(ax, axis_name, result.problem.label(name))


def has_varying_limit(array: Curve) -> bool:
    """Whether a limit differs from entry to entry, so that the curve's own scale may hide how near it comes."""
    return any(len(np.unique(end[np.isfinite(end)])) > 1 for end in (array.lower, array.upper))


def draw_margins(result: Result, name: str, view: View, ax: Axes | None = None) -> Axes:
    """Draw how far the band of one view stays within each of its limits. The scale is linear near zero."""
    ax = new_axes(ax)
    array = result.curves[name]
    axis_name, labels = _axes(array)[view.axis]
    places = _places(ax, labels)
    for side, margins, style in (("upper", array.upper - array.high, "-"), ("lower", array.low - array.lower, "--")):
        lines = _lines(array._replace(low=margins), view, places)
        if np.isfinite(lines.low).any():
            least = np.where(np.isfinite(lines.low), lines.low, np.nan)
            ax.plot(lines.places, least, style, color=BLUE, lw=1.2, label=f"to the {side} limit")
    ax.axhline(0, color=ORANGE, lw=1)
    _, highest = ax.get_ylim()
    if highest > 0:
        ax.set_yscale("symlog", linthresh=10.0 ** math.floor(math.log10(highest) - 0.5))
        ax.yaxis.set_major_formatter("{x:g}")
    return labelled(ax, axis_name, f"margin of {result.problem.label(name)}")


def _is_in(view: View, entry: Entry) -> bool:
    return view.index is None or entry.index[: view.axis] + entry.index[view.axis + 1 :] == view.index


def _places(ax: Axes, labels: np.ndarray) -> np.ndarray:
    """Return where each label stands across the figure, and set the scale and the ticks that suit them."""
    from matplotlib.ticker import MaxNLocator

    if labels.dtype.kind == "U":
        places = np.arange(len(labels), dtype=float)
        ticks = slice(None, None, math.ceil(len(labels) / MOST_MARKED))
        rotation = 90 if sum(map(len, labels[ticks])) > 40 else 0
        ax.set_xticks(places[ticks], [literal(str(label)) for label in labels[ticks]], rotation=rotation)
        return places
    places = labels.astype(float)
    spans_decades = places.min() > 0 and places.max() > LOGARITHMIC_RATIO * places.min()
    if spans_decades and np.median(places) < (places.min() + places.max()) / 5:  # They crowd towards the low end.
        ax.set_xscale("log")
    elif (places == np.round(places)).all():
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    return places


def shared_axis(result: ReliabilityResult) -> str | None:
    """Return the longest axis of rising numbers that every output of a failure probability has, if there is one."""
    if not result.value > 0:
        return None
    if not set(result.problem.given.outputs) <= set(result.curves):
        return None
    first, *others = (result.curves[name].axes for name in result.problem.given.outputs)
    rising = [axis for axis, labels in first.items() if labels.dtype.kind != "U" and (np.diff(labels) > 0).all()]
    shared = [axis for axis in rising if all(np.array_equal(first[axis], own.get(axis, ())) for own in others)]
    return max(shared, key=lambda axis: len(first[axis]), default=None)


def draw_probability_along(result: ReliabilityResult, axis: str, ax: Axes | None = None) -> Axes:
    """Draw the probability of having failed by each place along an axis."""
    ax = new_axes(ax)
    labels, probabilities = result.probability_along(axis)
    ax.step(_places(ax, labels), probabilities, where="post", color=BLUE)
    ax.set_ylim(bottom=0)
    return labelled(ax, axis, "probability of having failed")
