"""Stated axes, and how the numbers of a solver whose steps vary are put onto one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# Steps are printed rounded, so an end of the axis may lie this share of its size beyond them.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class Axis:
    """The places at which the entries of an array stand, such as instants, frequencies or the numbers of elements.

    Attributes:
        name: The name, by which formulas know the values too.
        values: The places.
        log: Whether it is interpolated, and drawn, on a logarithmic scale.
        unit: The unit of the values, if any.
    """

    name: str
    values: tuple[float, ...]
    log: bool = False
    unit: str | None = None

    @property
    def label(self) -> str:
        """The name with its unit."""
        return f"{self.name} [{self.unit}]" if self.unit else self.name

    def interpolated(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The broken line through `values` at rising `places`, at each place of the axis. It is level beyond them."""
        own = np.array(self.values)
        if self.log:
            positive = places > 0
            return np.interp(np.log(own), np.log(places[positive]), values[positive])
        return np.interp(own, places, values)

    def covered_by(self, first: float, last: float) -> np.ndarray:
        """Which places of the axis lie from `first` to `last`, to within the rounding of a printed number."""
        own = np.array(self.values)
        slack = _ROUNDING * np.abs(own)
        if not self.log:
            slack = np.minimum(_ROUNDING * np.abs(own).max(), 1e-3 * np.ptp(own))
        return (own >= first - slack) & (own <= last + slack)


def resampled(values: np.ndarray, steps: np.ndarray, axis: Axis) -> np.ndarray:
    """Interpolate a solver's curve onto an axis. Nothing is extrapolated.

    Args:
        values: The curve, of shape `(n,)`.
        steps: Where each value stands, rising or falling throughout. A step may be repeated, as at a jump.
        axis: The places at which the curve is wanted.

    Returns:
        The curve at those places. It is all NaN if any of the solver's values is not finite, between them or not.

    Raises:
        ValueError: If the steps do not match the values, turn back, or do not span the axis.
    """
    if len(steps) != len(values):
        raise ValueError(f"it has {len(values)} numbers, but {len(steps)} steps")
    if not np.isfinite(steps).all():
        raise ValueError(f"its step number {np.argmin(np.isfinite(steps)) + 1} is not a finite number")
    direction = -1 if steps[-1] < steps[0] else 1
    turns = np.flatnonzero(direction * np.diff(steps) < 0)
    if len(turns):
        before, after = steps[turns[0] : turns[0] + 2]
        raise ValueError(f"its steps turn back from {before:g} to {after:g}, so they may be those of several curves")

    steps = steps[::direction]
    values = values[::direction]
    first = steps[steps > 0].min(initial=np.inf) if axis.log else steps[0]
    if not axis.covered_by(first, steps[-1]).all():
        raise ValueError(
            f"its steps run from {steps[0]:g} to {steps[-1]:g}, which does not cover the axis {axis.name} from "
            f"{min(axis.values):g} to {max(axis.values):g}; the solver may have stopped early"
        )
    if not np.isfinite(values).all():
        return np.full(len(axis.values), np.nan)
    return axis.interpolated(steps, values)


def missed_peak(values: np.ndarray, steps: np.ndarray, axis: Axis, on_axis: np.ndarray) -> float:
    """By how much a resampled curve falls short of the solver's highest or lowest value, as a share of its range."""
    inside = values[(steps >= min(axis.values)) & (steps <= max(axis.values))]
    if not (len(inside) and np.isfinite(values).all()):
        return 0.0
    whole_range = np.ptp(np.concatenate([inside, on_axis]))
    missed = max(inside.max() - on_axis.max(), on_axis.min() - inside.min(), 0.0)
    return float(missed / whole_range) if missed else 0.0
