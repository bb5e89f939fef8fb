"""Efficient global optimization as published (Jones, Schonlau and Welch 1998), and for noise by Le Riche (2014)."""

from __future__ import annotations

from dataclasses import dataclass

from jax import Array

from jaxrobust import criteria
from jaxrobust.methods.deterministic._improvement import (
    Criterion,
    Incumbent,
    best_improvement,
    least_quantile,
    observed_incumbent,
    predicted,
    promised_gain,
)
from jaxrobust.search import Search
from jaxrobust.surrogate import Posterior, Proposal, Rule, Task


@dataclass(frozen=True, kw_only=True)
class Jones(Rule[Task]):
    """Call the design of highest expected improvement, until that is small. `EGO` describes the settings.

    With `y_min` the best value so far, and `m` and `s` the Kriging mean and deviation,

        EI(x) = (y_min - m) Phi(z) + s phi(z),    z = (y_min - m) / s.
    """

    criterion: Criterion
    constraint_rule: str
    quantile: float | None
    tolerance: float
    relative: bool
    search: Search

    def propose(self, posterior: Posterior[Task], memory: Array, key: Array) -> Proposal:
        # 1. Fit a Kriging model to the calls so far. The loop has done that.

        # 2. Find y_min.
        answer, y_min = self._incumbent(posterior)

        # 3. Maximize the expected improvement on it.
        def gain(x: Array, mean: Array, std: Array) -> Array:
            if self.quantile is None:
                return self.criterion(mean, std, y_min)
            noise = posterior.fantasized.noise[0]
            return criteria.log_expected_quantile_improvement(mean, std, y_min, noise, self.quantile)

        x, score = best_improvement(
            posterior,
            self.search,
            gain,
            incumbent=answer,
            constraint_rule=self.constraint_rule,
            within_bounds=self.constraint_rule != "feasibility",
            key=key,
        )

        # 4. Stop if it is below the tolerance, and otherwise call that design. A tolerance of zero uses the budget.
        is_small = promised_gain(posterior, gain, x, score, answer.values, self.relative) < self.tolerance
        return Proposal(x, answer.w, answer.stop_if(is_small & answer.feasible), memory)

    def _incumbent(self, posterior: Posterior[Task]) -> Incumbent:
        """Under noise, y_min is the least Kriging mean over the tried designs, or for EQI their least quantile."""
        if posterior.problem.noise is None:
            return observed_incumbent(posterior)
        x, y_min = least_quantile(posterior, 0.5)
        if self.quantile is not None:
            _, y_min = least_quantile(posterior, self.quantile)
        return Incumbent(predicted(posterior, x), y_min)
