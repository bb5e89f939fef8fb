"""Which method answers which kind of problem."""

from __future__ import annotations

from typing import Any

from jaxrobust._statement.measures import Chance, Mean
from jaxrobust.methods._akis import AKIS
from jaxrobust.methods._ego import EGO
from jaxrobust.methods._minmax_bounds import MinMaxBounds
from jaxrobust.methods._protocol import Method
from jaxrobust.methods._quantile_rbdo import QuantileRBDO
from jaxrobust.methods._risk_bounds import RiskBounds
from jaxrobust.methods._simultaneous import Simultaneous


def default_method(problem: Any) -> Method:
    if problem.kind != "random":
        return {"deterministic": EGO, "worst-case": MinMaxBounds, "reliability": AKIS}[problem.kind]()
    if any(isinstance(measure, Chance) for measure in problem.constraints):
        return QuantileRBDO()
    return Simultaneous() if problem.objective == Mean() and not problem.constraints else RiskBounds()
