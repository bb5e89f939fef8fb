"""MiMaReK 1 (Marzat, Walter and Piet-Lahanier 2013, Algorithm 3): relaxation with EGO at both of its searches.

Step 1 is `Relaxation.init`. Steps 2 and 3 each run EGO afresh, on the same two initial designs in every round, and
Step 4 is the stopping rule; `_rounds.relax` holds all three.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

from jaxrobust._statement import Method, Problem
from jaxrobust.kriging import PowerExponential
from jaxrobust.methods.deterministic._ego import EGO
from jaxrobust.methods.worst_case._relaxation import Relaxation


@dataclass(frozen=True, kw_only=True)
class MiMaReK1(Relaxation):
    """`Relaxation` with two EGO searches, each from 10 points per variable and up to 20 (n_c, n_e and n_EI).

    The default tolerances are relative, so that units do not matter. The presets have the papers' absolute ones.
    """

    @classmethod
    def paper(cls) -> MiMaReK1:
        """The settings of Table I: all thresholds are 1e-3."""
        ego = EGO(tolerance=1e-3)
        return cls(outer=ego, inner=ego, tolerance=1e-3, relative=False)

    @classmethod
    def absorber_paper(cls) -> MiMaReK1:
        """The settings of the paper on the vibration absorber: its kernel, thresholds and 20 steps for each search."""
        ego = EGO(kernel=PowerExponential(), tolerance=1e-6)
        return cls(outer=ego, inner=ego, outer_budget=40, inner_budget=30, tolerance=1e-4, relative=False)

    def _levels(self, problem: Problem) -> list[tuple[Method, Problem, int]]:
        sizes, settings = (problem.space.design_size, problem.space.scenario_size), dict[str, Any]()
        for name, size in zip(("outer", "inner"), sizes, strict=True):
            method = getattr(self, name)
            if isinstance(method, EGO):
                settings[name] = dataclasses.replace(method, initial=method.initial or 10 * size)
            settings[f"{name}_budget"] = getattr(self, f"{name}_budget") or 20 * size
        return Relaxation._levels(dataclasses.replace(self, **settings), problem)
