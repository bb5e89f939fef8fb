"""What methods are built from: the task, the loop of every Kriging method, and the posterior that a rule gets."""

from jaxrobust._statement import (
    Z95,
    Answer,
    Doubt,
    Evaluations,
    Front,
    ImportanceSample,
    Method,
    Space,
    Task,
    Term,
    wilson,
)
from jaxrobust.surrogate import checks
from jaxrobust.surrogate._data import Data
from jaxrobust.surrogate._design_point import Tangent, design_point
from jaxrobust.surrogate._entry_models import EntryParameters
from jaxrobust.surrogate._estimate import Estimate
from jaxrobust.surrogate._loop import Loop, stages_of
from jaxrobust.surrogate._model import Static, Surrogate, by_jit, compiled_by
from jaxrobust.surrogate._modes import failure_modes
from jaxrobust.surrogate._output import Output
from jaxrobust.surrogate._placement import admissible
from jaxrobust.surrogate._posterior import Posterior
from jaxrobust.surrogate._regressor import Observations, Regressor
from jaxrobust.surrogate._released_methods import OnRows
from jaxrobust.surrogate._risks import Risks
from jaxrobust.surrogate._roles import role_of
from jaxrobust.surrogate._rule import Proposal, Rule
from jaxrobust.surrogate._specification import Schedule, Specification, family_of
from jaxrobust.surrogate._stages import Stages, Step
from jaxrobust.surrogate._term_models import TermModels
from jaxrobust.surrogate._worst_cases import WorstCases

__all__ = [
    "Z95",
    "Answer",
    "Data",
    "Doubt",
    "Estimate",
    "Evaluations",
    "Front",
    "ImportanceSample",
    "Loop",
    "Method",
    "Observations",
    "Output",
    "Posterior",
    "Proposal",
    "Regressor",
    "Risks",
    "Rule",
    "Schedule",
    "Space",
    "Specification",
    "Surrogate",
    "Tangent",
    "Task",
    "Term",
    "TermModels",
    "WorstCases",
    "checks",
    "design_point",
    "wilson",
]
