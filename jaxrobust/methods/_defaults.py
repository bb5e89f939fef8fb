"""Which method answers which kind of problem."""

from __future__ import annotations

from jaxrobust._statement import Chance, Mean, Method, Mixed, Problem, Task
from jaxrobust.methods.deterministic._ego import EGO
from jaxrobust.methods.reliability._akis import AKIS
from jaxrobust.methods.risk._quantile_rbdo import QuantileRBDO
from jaxrobust.methods.risk._risk_bounds import RiskBounds
from jaxrobust.methods.risk._simultaneous import Simultaneous
from jaxrobust.methods.risk._trade_off import TradeOff
from jaxrobust.methods.worst_case._minmax_bounds import MinMaxBounds


def default_method(problem: Task) -> Method:
    if problem.aims > 1:
        return TradeOff()
    if not isinstance(problem, Problem) or problem.kind != "random":
        return {"deterministic": EGO, "worst-case": MinMaxBounds, "reliability": AKIS}[problem.kind]()
    if any(isinstance(measure, Chance) for measure in problem.constraints):
        return QuantileRBDO()
    plain = not (problem.constraints or problem.features or isinstance(problem.perturbation, Mixed))
    return Simultaneous() if problem.objective == Mean() and plain else RiskBounds()
