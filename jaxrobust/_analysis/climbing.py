"""The local search for the worst scenario of a black box, which has no derivatives and may fail."""

from __future__ import annotations

import contextlib

import numpy as np

from jaxrobust._analysis.probing import CallsSpent, Probe

STEPS_PER_SIDE = 100  # The first step of L-BFGS-B has length one, so the cube is stretched to this size for it.
MOST_GRADIENTS = 60
DIFFERENCE = 1e-7
FIRST_COMPASS_STEP = 1e-2
FINEST_COMPASS_STEP = 1e-9
COMPASS_SHRINKAGE = 8
MOST_COMPASS_SWEEPS = 200


def climb(probe: Probe, term: int, start: np.ndarray, spread: float, free: np.ndarray | None = None) -> np.ndarray:
    """Search for a local maximum of one term, until it is found or the probe's calls are spent.

    Args:
        probe: makes the calls.
        term: the term's column in the probe's values.
        start: a unit scenario.
        spread: by about how much the term varies.
        free: a mask of the coordinates that may move. By default all may.

    Returns:
        The unit scenario in which the term was highest.
    """
    if free is None:
        free = np.ones(len(start), bool)
    heights = _Heights(probe, term, start, free)
    with contextlib.suppress(CallsSpent):
        top = _by_gradients(heights, start[free], spread)
        # Differences mislead at kinks and beside failed calls, so a compass search has the last word.
        _by_compass(heights, top)
    return heights.best_scenario


class _Heights:
    """One term as a function of the free coordinates. It remembers its best scenario, and a failure is lowest."""

    def __init__(self, probe: Probe, term: int, start: np.ndarray, free: np.ndarray) -> None:
        self._probe = probe
        self._term = term
        self._start = start
        self._free = free
        self._best_height = -np.inf
        self.best_scenario = start

    def __call__(self, places: np.ndarray) -> np.ndarray:
        scenarios = np.tile(self._start, (len(places), 1))
        scenarios[:, self._free] = places
        heights = np.nan_to_num(self._probe(scenarios)[:, self._term], nan=-np.inf)
        if heights.max() > self._best_height:
            self._best_height = heights.max()
            self.best_scenario = scenarios[heights.argmax()]
        return heights


def _by_gradients(heights: _Heights, start: np.ndarray, spread: float) -> np.ndarray:
    """Climb by L-BFGS-B on one-sided differences, which are taken towards the centre of the cube."""
    from scipy.optimize import minimize

    def depth_and_slope(stretched: np.ndarray) -> tuple[float, np.ndarray]:
        place = np.clip(stretched / STEPS_PER_SIDE, 0, 1)
        steps = np.where(place > 0.5, -DIFFERENCE, DIFFERENCE)
        values = heights(np.vstack([place, place + np.diag(steps)]))
        if not np.isfinite(values).all():
            return np.inf, np.zeros(len(place))
        slope = (values[1:] - values[0]) / steps
        return -(STEPS_PER_SIDE**2) * values[0] / spread, -STEPS_PER_SIDE * slope / spread

    bounds = [(0, STEPS_PER_SIDE)] * len(start)
    found = minimize(
        depth_and_slope, STEPS_PER_SIDE * start, jac=True, bounds=bounds, options={"maxfun": MOST_GRADIENTS}
    )
    return np.clip(found.x / STEPS_PER_SIDE, 0, 1)


def _by_compass(heights: _Heights, place: np.ndarray) -> None:
    """Step along whichever axis gains most, and shorten the step when none gains."""
    moves = np.concatenate([np.eye(len(place)), -np.eye(len(place))])
    step = FIRST_COMPASS_STEP
    height = heights(place[None])[0]
    for _ in range(MOST_COMPASS_SWEEPS):
        trials = np.clip(place + step * moves, 0, 1)
        values = heights(trials)
        if values.max() > height:
            place = trials[values.argmax()]
            height = values.max()
        else:
            step /= COMPASS_SHRINKAGE
        if step < FINEST_COMPASS_STEP:
            return
