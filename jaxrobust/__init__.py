"""Optimization under uncertainty for costly simulators, in functional JAX.

Names load on first use, so that importing the package, and the command's help, do not wait for JAX.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxrobust import criteria, kriging, methods, plot, problems, search
    from jaxrobust._edges.campaign import Campaign
    from jaxrobust._edges.models import load_model, save_model
    from jaxrobust._edges.problem_file import load_problem
    from jaxrobust._edges.reports import report
    from jaxrobust._edges.studies import study
    from jaxrobust._edges.tables import read_csv, write_csv
    from jaxrobust._runners.compiled import run
    from jaxrobust._runners.host import SimulatorError, failure_probability, minimize
    from jaxrobust._runners.optimum import optimum
    from jaxrobust._runners.result import Result
    from jaxrobust._runners.verify import verify
    from jaxrobust._statement.distributions import Gumbel, Joint, LogNormal, Normal, TruncatedNormal, Uniform, Weibull
    from jaxrobust._statement.measures import Chance, CVaR, Mean, MeanPlusStd, Measure, Quantile, Variance, WorstCase
    from jaxrobust._statement.problem import Problem, Reliability
    from jaxrobust._statement.sets import Ball, Box
    from jaxrobust.methods._protocol import Status

_MODULES = ("criteria", "kriging", "methods", "plot", "problems", "search")
_NAMES = {
    "_edges.campaign": ("Campaign",),
    "_edges.models": ("load_model", "save_model"),
    "_edges.problem_file": ("load_problem",),
    "_edges.reports": ("report",),
    "_edges.tables": ("read_csv", "write_csv"),
    "_runners.compiled": ("run",),
    "_runners.host": ("SimulatorError", "failure_probability", "minimize"),
    "_runners.optimum": ("optimum",),
    "_runners.result": ("Result",),
    "_runners.verify": ("verify",),
    "_edges.studies": ("study",),
    "_statement.distributions": ("Gumbel", "Joint", "LogNormal", "Normal", "TruncatedNormal", "Uniform", "Weibull"),
    "_statement.measures": ("CVaR", "Chance", "Mean", "MeanPlusStd", "Measure", "Quantile", "Variance", "WorstCase"),
    "_statement.problem": ("Problem", "Reliability"),
    "_statement.sets": ("Ball", "Box"),
    "methods._protocol": ("Status",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = sorted([*_MODULES, *_HOMES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
