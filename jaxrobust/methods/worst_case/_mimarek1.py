"""MiMaReK 1 (Marzat, Walter and Piet-Lahanier 2013, Algorithm 3): relaxation with EGO at both of its searches.

1. Choose a random scenario for R_e, and an initial design in each of the two spaces.
2. Run EGO afresh from the initial designs, on the maximum over R_e.
3. Run EGO afresh from the initial scenarios, on minus the objective at the best design. Add its answer to R_e.
4. Stop if that scenario is worse than the others by no more than epsilon_R. Otherwise go back to Step 2.

`Relaxation` takes these steps, and this class gives it the paper's searches.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

from jaxrobust.kriging import PowerExponential
from jaxrobust.methods.deterministic._ego import EGO
from jaxrobust.methods.worst_case._relaxation import Relaxation
from jaxrobust.search import DIRECT
from jaxrobust.surrogate import Method, checks

INITIAL_PER_VARIABLE = 10  # This gives the paper's n_c and n_e,
CANDIDATES_PER_VARIABLE = 20  # and this its n_EI.

# The papers do not say how long DIRECT runs. With fewer evaluations it stops short of the maximum of EI, and the
# searches then end too soon.
PAPER_SEARCH = DIRECT(600)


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
        """Algorithm 3 with the settings of Table I: zero-mean Gaussian models, DIRECT, and thresholds of 1e-3.

        Args:
            **settings: any of the constructor's arguments, which replace the paper's.

        Returns:
            The method.
        """
        ego = EGO.paper(trend="zero", tolerance=1e-3, search=PAPER_SEARCH)
        return cls(**{"outer": ego, "inner": ego, "tolerance": 1e-3, "relative": False, "revisit": False, **settings})

    @classmethod
    def absorber_paper(cls, **settings: Any) -> Self:
        """The same with the kernel, the thresholds and the 20 steps of the paper on the vibration absorber.

        Args:
            **settings: any of the constructor's arguments, which replace the paper's.

        Returns:
            The method.
        """
        ego = EGO.paper(kernel=PowerExponential(rough=True), trend="zero", tolerance=1e-6, search=PAPER_SEARCH)
        return cls.paper(**{"outer": ego, "inner": ego, "tolerance": 1e-4, "iterations": 20, **settings})

    def _method_and_budget(self, method: Method, budget: int | None, variables: int) -> tuple[Method, int]:
        initial = INITIAL_PER_VARIABLE * variables
        if isinstance(method, EGO):
            initial = method.initial or initial
            method = dataclasses.replace(method, initial=initial)
        if self.iterations is None:
            return method, budget or CANDIDATES_PER_VARIABLE * variables
        return method, budget or initial + checks.count("iterations", self.iterations)
