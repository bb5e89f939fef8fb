"""MiMaReK 1 (Marzat, Walter and Piet-Lahanier 2013, Algorithm 3): relaxation with EGO at both of its searches.

Step 1 is `Relaxation.init`. Steps 2 and 3 each run EGO afresh, on the same two initial designs in every round, and
Step 4 is the stopping rule; `_rounds.relax` holds all three.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

from jaxrobust._statement import Method, Problem, checks
from jaxrobust.kriging import PowerExponential
from jaxrobust.methods.deterministic._ego import EGO
from jaxrobust.methods.worst_case._relaxation import Relaxation


@dataclass(frozen=True, kw_only=True)
class MiMaReK1(Relaxation):
    """`Relaxation` with two EGO searches, each from 10 points per variable and up to 20 (n_c, n_e and n_EI).

    The default tolerances are relative, so that units do not matter. The presets have the papers' absolute ones.

    Args:
        iterations: the most steps of each search after its initial design, in place of n_EI.
    """

    iterations: int | None = None

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Algorithm 3 with the settings of Table I: zero-mean Gaussian models, DIRECT, and thresholds of 1e-3."""
        ego = EGO.paper(trend="zero", tolerance=1e-3)
        return cls(**{"outer": ego, "inner": ego, "tolerance": 1e-3, "relative": False, "revisit": False, **settings})

    @classmethod
    def absorber_paper(cls, **settings: Any) -> Self:
        """The same with the kernel, the thresholds and the 20 steps of the paper on the vibration absorber."""
        ego = EGO.paper(kernel=PowerExponential(rough=True), trend="zero", tolerance=1e-6)
        return cls.paper(**{"outer": ego, "inner": ego, "tolerance": 1e-4, "iterations": 20, **settings})

    def _levels(self, problem: Problem) -> list[tuple[Method, Problem, int]]:
        sizes, settings = (problem.space.design_size, problem.space.scenario_size), dict[str, Any]()
        for name, size in zip(("outer", "inner"), sizes, strict=True):
            method = getattr(self, name)
            if isinstance(method, EGO):
                settings[name] = dataclasses.replace(method, initial=method.initial or 10 * size)
            first = getattr(settings.get(name), "initial", 10 * size)
            usual = 20 * size if self.iterations is None else first + checks.count("iterations", self.iterations)
            settings[f"{name}_budget"] = getattr(self, f"{name}_budget") or usual
        return Relaxation._levels(dataclasses.replace(self, **settings), problem)
