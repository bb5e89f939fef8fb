"""Optimization under uncertainty for costly simulators, in functional JAX.

Names load on first use, so that importing the package, and the command's help, do not wait for JAX.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from jaxrobust import criteria, kriging, methods, plot, problems, search, surrogate
    from jaxrobust._analysis import optimum, verify
    from jaxrobust._campaign import Campaign
    from jaxrobust._comparison import compare
    from jaxrobust._files import load_model, load_problem, load_study, read_csv, save_model, write_csv
    from jaxrobust._report import report
    from jaxrobust._results import Result
    from jaxrobust._runners import SimulatorError, failure_probability, minimize, run, study
    from jaxrobust._statement import (
        Ball,
        Box,
        Chance,
        Choice,
        CVaR,
        Gumbel,
        Integer,
        Joint,
        Levels,
        Limit,
        LogNormal,
        Maximize,
        Mean,
        MeanPlusStd,
        Measure,
        Minimize,
        Normal,
        Problem,
        Quantile,
        RandomField,
        Relative,
        Reliability,
        Samples,
        Scenarios,
        Status,
        TruncatedNormal,
        Uniform,
        Variance,
        Weibull,
        WorstCase,
        fit_distribution,
    )

_MODULES = ("criteria", "kriging", "methods", "plot", "problems", "search", "surrogate")
_NAMES = {
    "_analysis": "optimum verify",
    "_campaign": "Campaign",
    "_comparison": "compare",
    "_files": "load_model load_problem load_study read_csv save_model write_csv",
    "_report": "report",
    "_results": "Result",
    "_runners": "SimulatorError failure_probability minimize run study",
    "_statement": """Problem Reliability Status Ball Box Gumbel Joint LogNormal Normal TruncatedNormal Uniform Weibull
        RandomField Chance CVaR Mean MeanPlusStd Measure Quantile Variance WorstCase
        Choice Integer Levels Relative Samples Scenarios Limit Maximize Minimize fit_distribution""",
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names.split()}

__all__ = sorted([*_MODULES, *_HOMES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
