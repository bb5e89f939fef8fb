"""The loop of every Kriging method: a model, a refit schedule, and a rule that proposes and recommends."""

from jaxrobust.surrogate._data import Data
from jaxrobust.surrogate._loop import Loop
from jaxrobust.surrogate._model import Surrogate
from jaxrobust.surrogate._modes import failure_modes
from jaxrobust.surrogate._posterior import Output, Posterior
from jaxrobust.surrogate._rule import Estimate, Proposal, Rule
from jaxrobust.surrogate._specification import Schedule, Specification
from jaxrobust.surrogate._worst_cases import WorstCases

__all__ = [
    "Data",
    "Estimate",
    "Loop",
    "Output",
    "Posterior",
    "Proposal",
    "Rule",
    "Schedule",
    "Specification",
    "Surrogate",
    "WorstCases",
]
