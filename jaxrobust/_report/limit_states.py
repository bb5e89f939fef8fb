"""The figure of the edge of failure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrobust._report import slices
from jaxrobust._report.drawing import (
    BLUE,
    GREY,
    ORANGE,
    PALE_BLUE,
    PALE_ORANGE,
    labelled,
    new_axes,
    one_run,
    position_of,
)
from jaxrobust._report.plots import response
from jaxrobust._report.sensitivity import sobol_indices
from jaxrobust._results import Result
from jaxrobust._statement import Function, Statement

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MODEL_GRID = 151
SIMULATOR_GRID = 61
MANY_CALLS = 2000  # More calls than this are drawn small, and as a bitmap.


def has_limit_state(problem: Statement) -> bool:
    """Whether the problem has an edge of failure, and two continuous variables over which to draw it."""
    return bool(slices.thresholds(problem)) and len(slices.smooth_axes(problem)) > 1


def limit_state(
    result: Result,
    simulator: Function | None = None,
    *,
    variables: Sequence[str | int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw where the model puts the edge of failure, with its band of two standard deviations and the calls.

    With more than two inputs it is a slice through the chosen design or the likeliest failure, and the calls are
    projected on it. With one input it is the `response`.

    Args:
        result: one run of a problem that has a threshold, or a limit on an output.
        simulator: a cheap simulator, whose true edge is added at the cost of 3,721 calls.
        variables: the names or the positions of two continuous variables. By default they are the first two of the
            design or, failing those, the two that matter most.
        ax: the matplotlib axes to draw on. By default there are new ones.

    Returns:
        The axes.
    """
    result = one_run(result)
    problem = result.problem
    thresholds = slices.thresholds(problem)
    if not thresholds:
        raise ValueError("this problem has no limit state: it has neither a threshold nor costly constraints")
    points = np.asarray(result.evaluations.points)
    succeeded = np.asarray(np.isfinite(result.evaluations.outputs).all(1))
    if not succeeded.any():
        raise ValueError("no call has succeeded yet, so there is nothing to draw")
    axes = _chosen_axes(result, variables)
    if len(axes) < 2:
        return response(result, simulator, output=thresholds[0].output, ax=ax)

    outputs = np.asarray(result.evaluations.outputs)[succeeded, : problem.outputs]
    excess = _Excess(thresholds, outputs)
    base = _base_point(result, points[succeeded], outputs, excess)
    columns = slices.model_columns(problem)[axes]
    ax = new_axes(ax)
    if result.model is not None:
        grid = slices.plane(problem, base, axes, points, MODEL_GRID)
        predictions = result.model.predict(grid.reshape(-1, grid.shape[-1]))
        mean, std = (part.reshape(MODEL_GRID, MODEL_GRID, -1) for part in predictions)
        within_band = np.minimum(-excess(mean, -2 * std), excess(mean, 2 * std))
        _shade(ax, grid[..., columns], excess(mean), "fails", PALE_ORANGE)
        _shade(ax, grid[..., columns], within_band, "\u00b1 2 std", PALE_BLUE)
        _outline(ax, grid[..., columns], excess(mean), "limit state", BLUE, "-")
    if simulator is not None:
        grid = slices.plane(problem, base, axes, points, SIMULATOR_GRID)
        _outline(ax, grid[..., columns], excess(slices.simulated(problem, simulator, grid)), "simulator", "k", ":")
    _draw_calls(ax, result, points[:, columns], succeeded)
    if problem.design is not None:
        chosen = np.concatenate([result.x, base[problem.space.split :]])
        ax.plot(*chosen[columns], "*", color=ORANGE, mec="k", ms=13, label="chosen design", clip_on=False)
    return labelled(ax, *(problem.label(problem.variable_names[column]) for column in columns))


class _Excess:
    """How far the worst limit state is past its threshold, in multiples of its output's range over the calls."""

    def __init__(self, thresholds: list[slices.Threshold], called: np.ndarray) -> None:
        self._thresholds = thresholds
        ranges = np.ptp(called, axis=0)
        self._ranges = np.where(ranges > 0, ranges, 1)

    def __call__(self, outputs: np.ndarray, errors: np.ndarray | float = 0.0) -> np.ndarray:
        """The outputs lie along the last axis, and each is moved towards failure by its error."""
        errors = np.broadcast_to(errors, outputs.shape)
        excesses = [
            (sign * (outputs[..., output] - end) + errors[..., output]) / self._ranges[output]
            for output, sign, end in self._thresholds
        ]
        return np.max(excesses, axis=0)


def _shade(ax: Axes, grid: np.ndarray, values: np.ndarray, label: str, color: str) -> None:
    """Fill the region where the values are positive."""
    if values.max() > 0:
        ax.contourf(grid[..., 0], grid[..., 1], values, [0, np.inf], colors=color)
        ax.fill([], [], color=color, label=label)


def _outline(ax: Axes, grid: np.ndarray, values: np.ndarray, label: str, color: str, style: str) -> None:
    """Draw the curve where the values are zero."""
    if np.nanmin(values) < 0 < np.nanmax(values):
        ax.contour(grid[..., 0], grid[..., 1], values, [0], colors=color, linestyles=style, linewidths=1.5)
        ax.plot([], [], color=color, ls=style, label=label)


def _base_point(result: Result, points: np.ndarray, outputs: np.ndarray, excess: _Excess) -> np.ndarray:
    """Return the point through which the slice passes, given the successful calls."""
    problem = result.problem
    if problem.design is None:  # Take the likeliest of the fifth of the calls that are nearest to the edge.
        nearest = points[np.argsort(np.abs(excess(outputs)))[: max(len(points) // 5, 1)]]
        distances = np.linalg.norm(slices.computed(problem.space.unit, nearest) - 0.5, axis=1)
        return nearest[distances.argmin()]
    if not np.isfinite(result.x).all():
        return points[0]
    if problem.kind != "worst-case" or result.model is None:
        return slices.sweep(result, 0, 2).base
    scenarios = slices.filling_the_sets(result)
    means, _ = result.model.predict(scenarios)
    return scenarios[excess(means).argmax()]


def _chosen_axes(result: Result, variables: Sequence[str | int] | None) -> list[int]:
    """Return the two of the model's inputs over which to draw, or fewer if it has no more."""
    problem = result.problem
    smooth = slices.smooth_axes(problem)
    names = [problem.variable_names[column] for column in slices.model_columns(problem)[smooth]]
    if variables is not None:
        axes = [smooth[position_of(name, names, "a free, continuous variable")] for name in variables]
        if len(axes) != 2 or axes[0] == axes[1]:
            raise ValueError(f"variables must name two of {', '.join(names)}")
        return axes
    if len(smooth) <= 2 or result.model is None or smooth[1] < problem.space.built_size:
        return smooth[:2]
    indices = sobol_indices(result.model)
    inputs = [problem.input_names[column] for column in slices.model_columns(problem)[smooth]]
    importance = np.array([indices.total[:, indices.names.index(name)].max() for name in inputs])
    return sorted(smooth[position] for position in np.argsort(-importance, kind="stable")[:2])


def _draw_calls(ax: Axes, result: Result, places: np.ndarray, succeeded: np.ndarray) -> None:
    """A call counts as added by the method if there was an estimate before it."""
    calls = int(result.calls)
    is_padding = np.isnan(places).all(1)
    earlier = int((~is_padding).sum()) - calls
    has_estimate = np.isfinite(np.asarray(result.trace.value)[:calls])
    initial = has_estimate.argmax() + 1 if has_estimate.any() else calls
    is_added = np.arange(len(places)) >= earlier + initial
    is_dense = len(places) > MANY_CALLS

    def draw(rows: np.ndarray, label: str, **style: Any) -> None:
        if rows.any():
            ax.plot(*places[rows].T, ls="", ms=2 if is_dense else 5, label=label, rasterized=is_dense, **style)

    draw(succeeded & ~is_added, "initial calls", marker="o", mfc="w", mec=GREY)
    draw(succeeded & is_added, "added calls", marker="o", mfc=ORANGE, mec="w", mew=0.4)
    draw(~succeeded & ~is_padding, "failed calls", marker="x", mec="k")
