"""Searches on the unit cube, for any function that JAX can trace. This layer knows nothing of Kriging.

| to find | use |
|---|---|
| the best design in its worst scenario | `minmax` |
| the worst scenario of each output | `worst_scenarios` |
| a minimum on a kink or under constraints | `constrained_minimum`, or `polish` from one start |
| the best value of a method's criterion | a `Search`: `Multistart` with a local solver, or `DIRECT` |
| the next generation of an evolution strategy | `SearchDistribution` |
"""

from jaxrobust._statement import corners, spread
from jaxrobust.search._bfgs import Objective, descend
from jaxrobust.search._branches import if_needed, over_outputs, select, take, typed_like
from jaxrobust.search._candidates import best_apart, merit, nan_to_worst
from jaxrobust.search._cma import CMA, SearchDistribution
from jaxrobust.search._direct import DIRECT
from jaxrobust.search._minmax import MinMax, minmax
from jaxrobust.search._multistart import Minimum, Multistart, Search, constrained_minimum, polish
from jaxrobust.search._nested import Solution, bundle_size, nested_minimum
from jaxrobust.search._peaks import Balls, Peak, accuracy, peak
from jaxrobust.search._quadratic import quadratic_step
from jaxrobust.search._scenarios import WorstScenarios, worst_scenarios
from jaxrobust.search._solvers import BFGS, LBFGSB, Optax
from jaxrobust.search._stationary import Conditions

__all__ = [
    "BFGS",
    "CMA",
    "DIRECT",
    "LBFGSB",
    "MinMax",
    "Minimum",
    "Multistart",
    "Optax",
    "Search",
    "SearchDistribution",
    "Solution",
    "WorstScenarios",
    "best_apart",
    "constrained_minimum",
    "if_needed",
    "merit",
    "minmax",
    "polish",
    "select",
    "worst_scenarios",
]
