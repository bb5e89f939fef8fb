"""The algorithms, and the protocol that a method of your own implements."""

from jaxrobust.methods._akis import AKIS
from jaxrobust.methods._akmcs import AKMCS
from jaxrobust.methods._cmaes import CMAES
from jaxrobust.methods._direct_mc import DirectMC
from jaxrobust.methods._ego import EGO
from jaxrobust.methods._egro import EGRO
from jaxrobust.methods._form import FORM
from jaxrobust.methods._mc_kriging import MCKriging
from jaxrobust.methods._mimarek1 import MiMaReK1
from jaxrobust.methods._mimarek2 import MiMaReK2
from jaxrobust.methods._minmax_bounds import MinMaxBounds
from jaxrobust.methods._monte_carlo import MonteCarlo
from jaxrobust.methods._one_plus_one import OnePlusOne
from jaxrobust.methods._protocol import Answer, Method
from jaxrobust.methods._quantile_rbdo import QuantileRBDO
from jaxrobust.methods._relaxation import Relaxation
from jaxrobust.methods._risk_bounds import RiskBounds
from jaxrobust.methods._simultaneous import Simultaneous
from jaxrobust.methods._subset import SubsetSimulation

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
    "QuantileRBDO",
    "Relaxation",
    "RiskBounds",
    "Simultaneous",
    "SubsetSimulation",
]
