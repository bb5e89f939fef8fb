"""The algorithms, and the protocol that a method of your own implements."""

from jaxrobust.methods._composed import Composed
from jaxrobust.methods._defaults import default_method
from jaxrobust.methods.deterministic._ego import EGO
from jaxrobust.methods.deterministic._penalized import Penalized
from jaxrobust.methods.evolution._cmaes import CMAES
from jaxrobust.methods.evolution._one_plus_one import OnePlusOne
from jaxrobust.methods.reliability._akis import AKIS
from jaxrobust.methods.reliability._akmcs import AKMCS
from jaxrobust.methods.reliability._form import FORM
from jaxrobust.methods.reliability._monte_carlo import MonteCarlo
from jaxrobust.methods.reliability._subset import SubsetSimulation
from jaxrobust.methods.risk._direct_mc import DirectMC
from jaxrobust.methods.risk._mc_kriging import MCKriging
from jaxrobust.methods.risk._quantile_rbdo import QuantileRBDO
from jaxrobust.methods.risk._risk_bounds import RiskBounds
from jaxrobust.methods.risk._simultaneous import Simultaneous
from jaxrobust.methods.risk._trade_off import TradeOff
from jaxrobust.methods.worst_case._egro import EGRO
from jaxrobust.methods.worst_case._mimarek1 import MiMaReK1
from jaxrobust.methods.worst_case._mimarek2 import MiMaReK2
from jaxrobust.methods.worst_case._minmax_bounds import MinMaxBounds
from jaxrobust.methods.worst_case._relaxation import Relaxation
from jaxrobust.surrogate import Answer, Method

__all__ = [
    "AKIS",
    "AKMCS",
    "CMAES",
    "EGO",
    "EGRO",
    "FORM",
    "Answer",
    "DirectMC",
    "MCKriging",
    "Method",
    "MiMaReK1",
    "MiMaReK2",
    "MinMaxBounds",
    "MonteCarlo",
    "OnePlusOne",
    "Penalized",
    "QuantileRBDO",
    "Relaxation",
    "RiskBounds",
    "Simultaneous",
    "SubsetSimulation",
    "TradeOff",
]
