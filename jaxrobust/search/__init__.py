"""Bounded solvers on the unit cube. This layer knows nothing of Kriging."""

from jaxrobust.search._cma import CMA
from jaxrobust.search._multistart import Multistart
from jaxrobust.search._solvers import BFGS, LBFGSB, Optax

__all__ = ["BFGS", "CMA", "LBFGSB", "Multistart", "Optax"]
