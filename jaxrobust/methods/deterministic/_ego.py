"""Efficient global optimization: its settings, and the choice between Jones's rule and our refined one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust.kriging import Gaussian, Kernel
from jaxrobust.methods._composed import Composed
from jaxrobust.methods.deterministic._improvement import CONSTRAINT_RULES, Criterion, best_call
from jaxrobust.methods.deterministic._jones import Jones
from jaxrobust.methods.deterministic._refined import Refined
from jaxrobust.search import BFGS, DIRECT, Multistart, Search
from jaxrobust.surrogate import Data, Estimate, Loop, Posterior, Proposal, Schedule, Task, checks

WITHOUT_NOISE = Schedule(growth=1.07, fresh_growth=1.6, passes=3)  # such a fit hardly drifts
WITH_NOISE = Schedule(passes=3)


@dataclass(frozen=True, kw_only=True)
class EGO(Composed[Task]):
    """Call the simulator where the expected improvement (EI) on the best feasible value is highest.

    This is the default for problems without uncertainty. It takes costly constraints and noise.

    Args:
        criterion: `(mean, std, best) -> score` to maximize, on a log scale, for outputs scaled to span one.
        constraint_rule: "feasibility" weighs EI by the probability of feasibility. "mean" maximizes it subject to
            the predicted constraints, and "violation" subject to an expected margin of 0.1% of each one's range.
        quantile: with noise, use the expected improvement on the least such quantile over the tried points (EQI).
        tolerance: stop once EI is below this (epsilon_EI). With noise, a `refined` EI counts only gains beyond two
            standard deviations of the noise.
        relative: whether the tolerance is a share of the objective's range, rather than in its units.
        search: how the criterion is maximized.
        refined: use our rule rather than Jones's. It gives the last calls to the predicted minimum, and the others
            to gains that matter. Under "feasibility", every third call goes to the highest EI that is surely
            feasible. With noise it aims beyond the noise, and answers with the least mean anywhere. Unless
            the model is `plain`, a local search in a trust region takes turns with it.
        initial, kernel, trend, plain: as for every Kriging method.
    """

    kernel: Kernel = Gaussian()  # noqa: RUF009
    criterion: Criterion = criteria.log_expected_improvement
    constraint_rule: str = "feasibility"
    quantile: float | None = None
    tolerance: float = 0.0
    relative: bool = False
    search: Search = Multistart(BFGS(14, 1e-3), candidates=128, starts=2)  # noqa: RUF009
    refined: bool = True

    kinds: ClassVar[tuple[str, ...]] = ("deterministic",)
    handles: ClassVar[tuple[str, ...]] = ("discrete variables", "fidelities", "nearby data", "partial rows")

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("constraint_rule", self.constraint_rule, tuple(CONSTRAINT_RULES))
        if self.quantile is not None:
            checks.probability("quantile", self.quantile)
            if self.criterion is not criteria.log_expected_improvement:
                raise ValueError("quantile= chooses the criterion, EQI; give it or criterion=, not both")

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Jones's rule on textbook Kriging, maximized by DIRECT. With noise it is Le Riche's noisy EI, or EQI.

        Algorithm 2 of Marzat et al. (2013) also has `trend="zero"` and a `tolerance`, as in `MiMaReK1.paper()`.

        Args:
            **settings: any of the constructor's arguments, which replace the paper's.

        Returns:
            The method.
        """
        return cls(**{"plain": True, "refined": False, "search": DIRECT(), **settings})

    def check(self, problem: Task) -> None:
        has_noisy_objective = problem.noise is not None and not problem.terms[0].is_closed_form
        if self.quantile is not None and not has_noisy_objective:
            raise ValueError(
                'quantile= is for a noisy objective; leave it out, or state the noise, as in noise="estimate"'
            )

    def loop(self, problem: Task) -> Loop[Task]:
        return self._compose(
            warp="high",
            evidence=3,
            nugget="sharp",
            schedule=WITHOUT_NOISE if problem.noise is None else WITH_NOISE,
            finish=self.refined,
            per_variable=10 if self.plain else 5,
        )

    def remember(self, problem: Task, key: Array) -> Array:
        return jnp.array(False)

    def propose(self, posterior: Posterior[Task], was_small: Array, key: Array) -> Proposal:
        """The step of the chosen rule. Its memory is whether the last expected improvement was below the tolerance."""
        kind = Refined if self.refined else Jones
        rule = kind(
            criterion=self.criterion,
            constraint_rule=self.constraint_rule,
            quantile=self.quantile,
            tolerance=self.tolerance,
            relative=self.relative,
            search=self.search,
        )
        return rule.propose(posterior, was_small, key)

    def recommend(self, problem: Task, data: Data, estimate: Estimate) -> Estimate:
        """Without noise the answer is the best call, which may have come in since the last step."""
        if problem.noise is not None:
            return estimate
        return best_call(problem, data)._replace(
            status=estimate.status, doubts=estimate.doubts, gap_bound=estimate.gap_bound
        )
