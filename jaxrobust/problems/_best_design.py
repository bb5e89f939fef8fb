"""The true optimum of a worst-case problem: a grid of designs, then an exchange method from its deepest basins."""

from __future__ import annotations

import numpy as np

from jaxrobust.problems._response import Response
from jaxrobust.problems._worst_case import highest_peaks, lattice, scenarios_at, worst_cases

_BASINS = 5
_MOST_EXCHANGES = 40
_TOLERANCE = 1e-10


def best_design(response: Response, designs: int = 1000, scenarios: int = 64) -> tuple[np.ndarray, float]:
    """The best feasible design and its worst case, starting from grids of about that many points."""
    box = response.problem.design
    side = max(round(designs ** (1 / box.size)), 3)
    grid = (lattice(side, box.size) + 1) / 2
    cube = lattice(round(scenarios ** (1 / response.scenario_size)) | 1, response.scenario_size)
    coarse = response(_in_units(response, grid)[:, None], scenarios_at(response, cube)).max(1)
    violation = coarse[:, 1:].max(1, initial=0)
    merit = np.where(violation > 0, coarse[:, 0].max() + violation, coarse[:, 0])
    starts = grid[highest_peaks(-merit.reshape((side,) * box.size), _BASINS)]
    best = starts[0], np.inf
    for start in starts:
        best = min(best, _refine(response, start, 1 / (side - 1), best[1]), key=lambda found: found[1])
    return _in_units(response, best[0]), best[1]


def _in_units(response: Response, unit: np.ndarray) -> np.ndarray:
    box = response.problem.design
    return (1 - unit) * box.lower + unit * box.upper


def _refine(response: Response, unit: np.ndarray, reach: float, rival: float) -> tuple[np.ndarray, float]:
    """A local optimum near a unit design, and its worst case (infinite if it is infeasible).

    Each round solves the problem on the worst cases met so far, within `reach` of the last design. That bounds
    the basin from below, so the search ends early if it cannot beat `rival`.
    """
    found = worst_cases(response, _in_units(response, unit)[None])
    worst, scenarios = found[0][0], found[1][0]
    for _ in range(_MOST_EXCHANGES):
        start, (unit, bound) = unit, _relaxed_optimum(response, scenarios, unit, reach)
        found = worst_cases(response, _in_units(response, unit)[None])
        worst, scenarios = found[0][0], np.concatenate([scenarios, found[1][0]])
        settled = np.abs(unit - start).max() < 0.99 * reach
        if settled and (bound > rival or worst[1:].max(initial=worst[0] - bound) < _TOLERANCE):
            break
    return unit, float(worst[0]) if worst[1:].max(initial=0) < 100 * _TOLERANCE else np.inf


def _relaxed_optimum(
    response: Response, scenarios: np.ndarray, unit: np.ndarray, reach: float
) -> tuple[np.ndarray, float]:
    """Minimize a level that lies above the objective in every scenario, with central differences for SLSQP."""
    from scipy import optimize

    def slack(v: np.ndarray) -> np.ndarray:
        outputs = response(_in_units(response, v[..., None, :-1]), scenarios)
        outputs[..., 0] -= v[..., -1:]
        return -outputs.reshape(*v.shape[:-1], -1)

    def jacobian(v: np.ndarray) -> np.ndarray:
        ahead, behind = slack(v + 1e-6 * np.stack([identity, -identity]))
        return (ahead - behind).T / 2e-6

    identity = np.eye(len(unit) + 1)
    solution = optimize.minimize(
        lambda v: v[-1],
        np.append(unit, response(_in_units(response, unit), scenarios)[:, 0].max()),
        jac=lambda v: identity[-1].copy(),
        method="SLSQP",
        bounds=[(max(centre - reach, 0), min(centre + reach, 1)) for centre in unit] + [(None, None)],
        constraints={"type": "ineq", "fun": slack, "jac": jacobian},
        options={"ftol": 1e-13, "maxiter": 60},
    )
    return solution.x[:-1], solution.x[-1]
