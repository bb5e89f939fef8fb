"""True worst cases by brute force: a dense grid, then a pattern search from each of its highest peaks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxrobust._statement import Ball, Box
from jaxrobust.problems._response import Response

_GRID_SIDES = {1: 4096, 2: 64, 3: 21, 4: 11, 5: 5, 6: 5}  # by the number of uncertain variables
_PEAKS = 12
_FINEST_STEP = 1e-11
_MOST_STEPS = 400


class Maxima(NamedTuple):
    """The maximum of each output, shape `(..., outputs)`, and the scenario of each, shape `(..., outputs, k)`."""

    values: np.ndarray
    scenarios: np.ndarray


def regular_grid(side: int, dimension: int) -> np.ndarray:
    """A grid on `[-1, 1]^dimension` with `side` points along each axis, one point a row."""
    axes = np.meshgrid(*[np.linspace(-1, 1, side)] * dimension, indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, dimension)


def scenarios_at(response: Response, cube: np.ndarray) -> np.ndarray:
    """Map points of `[-1, 1]^k` one to one onto the uncertainty sets."""
    parts = []
    for source, own in zip(response.sources, response.split_by_source(cube), strict=True):
        assert isinstance(source, Box | Ball)
        if isinstance(source, Ball):
            own = _onto_ball(own)
        parts.append((1 - own) / 2 * source.lower + (1 + own) / 2 * source.upper)
    return np.concatenate(parts, axis=-1)


def _onto_ball(cube: np.ndarray) -> np.ndarray:
    """Nested cubes about the origin become nested spheres."""
    half_width = np.abs(cube).max(-1, keepdims=True)
    distance = np.linalg.norm(cube, axis=-1, keepdims=True)
    return cube * half_width / np.maximum(distance, 1e-300)


def highest_peaks(values: np.ndarray, count: int) -> np.ndarray:
    """Flat indices of the highest local maxima of a grid. A plateau counts once."""
    is_peak = np.ones(values.shape, bool)
    for axis in range(values.ndim):
        is_above_previous = np.diff(values, axis=axis, prepend=-np.inf) > 0
        is_not_below_next = np.diff(values, axis=axis, append=-np.inf) <= 0
        is_peak &= is_above_previous & is_not_below_next
    peaks = np.flatnonzero(is_peak)
    return peaks[np.argsort(-values.ravel()[peaks])[:count]]


def worst_cases(response: Response, designs: np.ndarray) -> Maxima:
    """The worst case of each output at each of the `designs`, shape `(runs, d)`."""
    size = response.scenario_size
    shape = (len(designs), response.problem.outputs)
    if size == 0:
        return Maxima(response(designs, np.empty(0)), np.empty((*shape, 0)))
    if size not in _GRID_SIDES:
        raise ValueError(f"a brute-force worst case takes at most {max(_GRID_SIDES)} uncertain variables, got {size}")

    side = _GRID_SIDES[size]
    grid = regular_grid(side, size)
    scenarios = scenarios_at(response, grid)
    starts = []
    for run, design in enumerate(designs):
        for output, values in enumerate(response(design, scenarios).T):
            peaks = highest_peaks(values.reshape((side,) * size), _PEAKS)
            starts += [(run, output, peak) for peak in peaks]
    runs, outputs, peaks = np.array(starts).T
    heights, summits = _climb(response, designs[runs], outputs, grid[peaks], first_step=1 / (side - 1))

    # The climbs are taken from the lowest up, so the highest one of each design and output is written last.
    worst = np.full(shape, np.nan)
    worst_places = np.zeros((*shape, size))
    for climb in np.argsort(heights):
        worst[runs[climb], outputs[climb]] = heights[climb]
        worst_places[runs[climb], outputs[climb]] = summits[climb]
    return Maxima(worst, scenarios_at(response, worst_places))


def _stencil(size: int) -> np.ndarray:
    """A point and its neighbours: all of them in a few variables, and those along the axes in more."""
    if size <= 3:
        return regular_grid(3, size)
    return np.concatenate([np.eye(size), -np.eye(size), np.zeros((1, size))])


def _climb(
    response: Response, designs: np.ndarray, outputs: np.ndarray, places: np.ndarray, first_step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Move each place to its best neighbour, or shorten its step if none is higher. Kinks do no harm.

    Each climb has a row of `designs`, the index of its output, and a row of `places` in `[-1, 1]^k`. Returns the
    height that each has reached, and where.
    """
    stencil = _stencil(places.shape[-1])
    heights = np.full(len(places), -np.inf)
    steps = np.full(len(places), first_step)
    for _ in range(_MOST_STEPS):
        active = np.flatnonzero(steps > _FINEST_STEP)
        if not active.size:
            break
        rows = np.arange(active.size)
        trials = np.clip(places[active, None] + steps[active, None, None] * stencil, -1, 1)
        values = response(designs[active, None], scenarios_at(response, trials))[rows, :, outputs[active]]

        best = values.argmax(1)
        is_higher = values[rows, best] > heights[active]
        places[active[is_higher]] = trials[rows, best][is_higher]
        heights[active[is_higher]] = values[rows, best][is_higher]
        steps[active[~is_higher]] /= 4
    return heights, places
