"""Which method answers which kind of problem."""

from __future__ import annotations

from jaxrobust import Chance, Mean
from jaxrobust.methods.deterministic._ego import EGO
from jaxrobust.methods.reliability._akis import AKIS
from jaxrobust.methods.risk._quantile_rbdo import QuantileRBDO
from jaxrobust.methods.risk._risk_bounds import RiskBounds
from jaxrobust.methods.risk._simultaneous import Simultaneous
from jaxrobust.methods.risk._trade_off import TradeOff
from jaxrobust.methods.worst_case._minmax_bounds import MinMaxBounds
from jaxrobust.surrogate import Method, Task


def default_method(problem: Task) -> Method:
    """The method that a problem gets if none is named."""
    if problem.objectives > 1:
        return TradeOff()
    if problem.kind == "deterministic":
        return EGO()
    if problem.kind == "worst-case":
        return MinMaxBounds()
    if problem.kind == "reliability":
        return AKIS()
    if any(isinstance(term.measure, Chance) for term in problem.terms):
        return QuantileRBDO()
    if _is_an_unconstrained_mean(problem):
        return Simultaneous()
    return RiskBounds()


def _is_an_unconstrained_mean(task: Task) -> bool:
    """Whether the objective is a mean over continuous distributions, which the model can be integrated over."""
    is_mean = task.terms[0].measure == Mean()
    return is_mean and not task.is_constrained and not task.features and task.is_perturbed_as_a_whole
