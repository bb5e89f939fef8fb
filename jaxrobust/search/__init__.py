"""Bounded solvers on the unit cube. This layer knows nothing of Kriging."""

from jaxrobust.search import _cma, _sqp
from jaxrobust.search._branches import if_needed, select, typed_like
from jaxrobust.search._cma import CMA, WIDEST, fold, unfold
from jaxrobust.search._direct import DIRECT
from jaxrobust.search._lattice import best_of
from jaxrobust.search._minmax import Solution, bundle_size, corners, maxima, minmax, with_shared
from jaxrobust.search._multistart import Multistart, best_apart, spread
from jaxrobust.search._solvers import BFGS, LBFGSB, Objective, Optax, descend, nan_to_worst
from jaxrobust.search._sqp import constrained
from jaxrobust.search._stationary import Balls, Conditions, Peak, accuracy, peak

Search = Multistart | DIRECT

__all__ = ["BFGS", "CMA", "DIRECT", "LBFGSB", "Multistart", "Optax"]
