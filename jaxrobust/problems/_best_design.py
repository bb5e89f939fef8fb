"""The true optimum of a worst-case problem: a grid of designs, then an exchange method from its deepest basins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxrobust.problems._response import Response
from jaxrobust.problems._worst_case import Maxima, highest_peaks, regular_grid, scenarios_at, worst_cases

_BASINS = 5
_MOST_EXCHANGES = 40
_TOLERANCE = 1e-10
_DIFFERENCE_STEP = 1e-6


class BestDesign(NamedTuple):
    """A design, and the worst case of its objective, which is infinite if the design is infeasible."""

    design: np.ndarray
    value: float


def best_design(response: Response, designs: int = 1000, scenarios: int = 64) -> BestDesign:
    """The best feasible design in the problem's units, starting from grids of about that many points."""
    size = response.problem.design.size
    side = max(round(designs ** (1 / size)), 3)
    unit_designs = (regular_grid(side, size) + 1) / 2
    # An odd number of points on each side includes the nominal scenario.
    scenario_side = round(scenarios ** (1 / response.scenario_size)) | 1
    scenario_grid = scenarios_at(response, regular_grid(scenario_side, response.scenario_size))

    # Rank the grid's designs by their worst case on the grid, with every infeasible one after the feasible ones.
    worst = response(_in_units(response, unit_designs)[:, None], scenario_grid).max(1)
    objective = worst[:, 0]
    violation = worst[:, 1:].max(1, initial=0)
    merit = np.where(violation > 0, objective.max() + violation, objective)
    starts = unit_designs[highest_peaks(-merit.reshape((side,) * size), _BASINS)]

    best = BestDesign(starts[0], np.inf)
    for start in starts:
        found = _refine(response, start, reach=1 / (side - 1), rival=best.value)
        if found.value < best.value:
            best = found
    return BestDesign(_in_units(response, best.design), best.value)


def _in_units(response: Response, unit: np.ndarray) -> np.ndarray:
    box = response.problem.design
    return (1 - unit) * box.lower + unit * box.upper


def _worst_case_at(response: Response, unit: np.ndarray) -> Maxima:
    found = worst_cases(response, _in_units(response, unit)[None])
    return Maxima(found.values[0], found.scenarios[0])


def _refine(response: Response, unit: np.ndarray, reach: float, rival: float) -> BestDesign:
    """A local optimum near a unit design, in unit coordinates.

    Each round solves the problem on the worst cases met so far, within `reach` of the last design. That bounds
    the basin from below, so the search ends early if it cannot beat `rival`.
    """
    worst = _worst_case_at(response, unit)
    scenarios = worst.scenarios
    for _ in range(_MOST_EXCHANGES):
        previous = unit
        unit, lower_bound = _relaxed_optimum(response, scenarios, unit, reach)
        worst = _worst_case_at(response, unit)
        scenarios = np.concatenate([scenarios, worst.scenarios])

        is_within_reach = np.abs(unit - previous).max() < 0.99 * reach
        meets_bound = worst.values[0] - lower_bound < _TOLERANCE
        meets_constraints = (worst.values[1:] < _TOLERANCE).all()
        if is_within_reach and (lower_bound > rival or (meets_bound and meets_constraints)):
            break
    is_feasible = (worst.values[1:] < 100 * _TOLERANCE).all()
    return BestDesign(unit, float(worst.values[0]) if is_feasible else np.inf)


def _relaxed_optimum(response: Response, scenarios: np.ndarray, unit: np.ndarray, reach: float) -> BestDesign:
    """Minimize a ceiling that lies above the objective in every scenario, by SLSQP with central differences.

    The unknowns are the unit design and then that ceiling.
    """
    from scipy import optimize

    identity = np.eye(len(unit) + 1)

    def slack(unknowns: np.ndarray) -> np.ndarray:
        outputs = response(_in_units(response, unknowns[..., None, :-1]), scenarios)
        outputs[..., 0] -= unknowns[..., -1:]
        return -outputs.reshape(*unknowns.shape[:-1], -1)

    def jacobian(unknowns: np.ndarray) -> np.ndarray:
        ahead, behind = slack(unknowns + _DIFFERENCE_STEP * np.stack([identity, -identity]))
        return (ahead - behind).T / (2 * _DIFFERENCE_STEP)

    first_ceiling = response(_in_units(response, unit), scenarios)[:, 0].max()
    design_bounds = [(max(center - reach, 0), min(center + reach, 1)) for center in unit]
    solution = optimize.minimize(
        lambda unknowns: unknowns[-1],
        np.append(unit, first_ceiling),
        jac=lambda unknowns: identity[-1].copy(),
        method="SLSQP",
        bounds=[*design_bounds, (None, None)],
        constraints={"type": "ineq", "fun": slack, "jac": jacobian},
        options={"ftol": 1e-13, "maxiter": 60},
    )
    return BestDesign(solution.x[:-1], solution.x[-1])
