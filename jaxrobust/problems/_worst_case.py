"""True worst cases by brute force: a dense grid, then a pattern search from each of its highest peaks."""

from __future__ import annotations

import numpy as np

from jaxrobust._statement import Ball, Box
from jaxrobust.problems._response import Response

_GRID_SIDES = {1: 4096, 2: 64, 3: 21, 4: 11, 5: 5, 6: 5}
_PEAKS = 12
_FINEST_STEP = 1e-11
_MOST_STEPS = 400


def lattice(side: int, dimension: int) -> np.ndarray:
    """A regular grid on `[-1, 1]^dimension`, one point a row."""
    axes = np.meshgrid(*[np.linspace(-1, 1, side)] * dimension, indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, dimension)


def scenarios_at(response: Response, cube: np.ndarray) -> np.ndarray:
    """Map `[-1, 1]^k` one to one onto the uncertainty sets. For a ball, nested cubes become nested spheres."""
    parts = []
    for source in response.sources:
        assert isinstance(source, Box | Ball)
        v, cube = cube[..., : source.size], cube[..., source.size :]
        if isinstance(source, Ball):
            v = v * np.abs(v).max(-1, keepdims=True) / np.maximum(np.linalg.norm(v, axis=-1, keepdims=True), 1e-300)
        parts.append((1 - v) / 2 * source.lower + (1 + v) / 2 * source.upper)
    return np.concatenate(parts, axis=-1)


def highest_peaks(values: np.ndarray, count: int) -> np.ndarray:
    """Flat indices of the highest local maxima of a grid. A plateau counts once."""
    peak = np.ones(values.shape, bool)
    for axis in range(values.ndim):
        peak &= (np.diff(values, axis=axis, prepend=-np.inf) > 0) & (np.diff(values, axis=axis, append=-np.inf) <= 0)
    found = np.flatnonzero(peak)
    return found[np.argsort(-values.ravel()[found])[:count]]


def worst_cases(response: Response, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maximum of each output at each design, shape `(runs, outputs)`, and the scenarios that attain them."""
    size, outputs = response.scenario_size, response.problem.outputs
    if size == 0:
        return response(designs, np.empty(0)), np.empty((len(designs), outputs, 0))
    if size not in _GRID_SIDES:
        raise ValueError(f"a brute-force worst case takes at most {max(_GRID_SIDES)} uncertain variables, got {size}")
    side = _GRID_SIDES[size]
    grid = lattice(side, size)
    scenarios = scenarios_at(response, grid)
    starts = [
        (run, output, index)
        for run, design in enumerate(designs)
        for output, values in enumerate(response(design, scenarios).T)
        for index in highest_peaks(values.reshape((side,) * size), _PEAKS)
    ]
    runs, columns, indices = np.array(starts).T
    heights, places = _climb(response, designs[runs], columns, grid[indices], 1 / (side - 1))
    worst, where = np.full((len(designs), outputs), np.nan), np.zeros((len(designs), outputs, size))
    for i in np.argsort(heights):
        worst[runs[i], columns[i]], where[runs[i], columns[i]] = heights[i], places[i]
    return worst, scenarios_at(response, where)


def _climb(
    response: Response, designs: np.ndarray, columns: np.ndarray, places: np.ndarray, first_step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Move each place to its best neighbour, or shorten its step if none is higher. Kinks do no harm."""
    size = places.shape[-1]
    stencil = lattice(3, size) if size <= 3 else np.concatenate([np.eye(size), -np.eye(size), np.zeros((1, size))])
    heights, steps = np.full(len(places), -np.inf), np.full(len(places), first_step)
    for _ in range(_MOST_STEPS):
        live = np.flatnonzero(steps > _FINEST_STEP)
        if not live.size:
            break
        trials = np.clip(places[live, None] + steps[live, None, None] * stencil, -1, 1)
        rows = np.arange(live.size)
        values = response(designs[live, None], scenarios_at(response, trials))[rows, :, columns[live]]
        best = values.argmax(1)
        higher = values[rows, best] > heights[live]
        places[live[higher]], heights[live[higher]] = trials[rows, best][higher], values[rows, best][higher]
        steps[live[~higher]] /= 4
    return heights, places
