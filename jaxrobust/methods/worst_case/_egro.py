"""Efficient global robust optimization of constrained problems (ur Rehman and Langelaar 2017, Fig. 2)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust._statement import Z95, Problem, checks
from jaxrobust.kriging import Gaussian, Kernel
from jaxrobust.methods._composed import Composed
from jaxrobust.search import BFGS, Multistart, corners, maxima, with_shared
from jaxrobust.surrogate import Loop, Posterior, Proposal, WorstCases

SEEDS = 8  # of the history set, from which the robust optimum is searched again every third step


class History(NamedTuple):
    """The history set S_h: the latest robust optima of the models, newest first."""

    designs: Array
    values: Array
    optimum: Any  # the newest, with its worst scenarios


@dataclass(frozen=True, kw_only=True)
class EGRO(Composed[Problem]):
    """Worst-case expected improvement picks the design, and expected deterioration the scenario.

    Args:
        kappa: how many standard deviations of margin the constraints' models must leave (Eq. 9).
        tolerance, patience: stop once the robust optimum has stayed within `tolerance` times the objective's
            range for `patience` steps. A tolerance of zero uses the whole budget.
        search: how Eq. 14 is maximized.
    """

    kernel: Kernel = Gaussian()  # noqa: RUF009
    kappa: float = 1.0
    tolerance: float = 1e-5
    patience: int = 10
    search: Multistart = Multistart(BFGS(10), candidates=48, starts=2)  # noqa: RUF009

    kinds: ClassVar[tuple[str, ...]] = ("worst-case",)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.non_negative("kappa", self.kappa)
        checks.count("patience", self.patience, 2, 1000)

    def remember(self, problem: Problem, key: Array) -> History:
        designs = jnp.full((self.patience, problem.space.design_size), 0.5)
        return History(designs, jnp.full(self.patience, jnp.nan), WorstCases.start(problem, key))

    def loop(self, problem: Problem) -> Loop[Problem]:
        return self._compose(warp=False, per_variable=10)

    def propose(self, posterior: Posterior[Problem], memory: History, key: Array) -> Proposal:
        space, first, cases = posterior.space, posterior.problem.first_constraint, WorstCases(posterior)
        keys = jax.random.split(key, 5)

        # Step 5a. The robust optimum r_K on the models (Eq. 9), searched from the history set too.
        margins, seeds = posterior.per_output(0, self.kappa), memory.designs[1:SEEDS]
        optimum = cases.optimum(margins, memory.optimum, keys[0], seeds, thorough=posterior.step % 3 == 0)
        estimate = cases.assess(optimum, keys[1], Z95)
        best = posterior.cost(optimum.x) if posterior.cost else posterior.known[0].level(estimate.values[0])

        # Step 5b. The design of highest EI_c times PF_c (Eqs. 10 to 14).
        candidates = with_shared(optimum.scenarios, corners(jax.random.uniform(keys[2], (space.scenario_size,)), 16))

        def log_criterion(x: Array) -> Array:
            fixed = jax.lax.stop_gradient(x)  # the maximizer's own motion does not change the maximum
            worst, _ = maxima(lambda own, w: own.moments(space.embed(fixed, w))[0], posterior.planned, candidates, 1, 6)
            means, stds = jax.vmap(lambda own, w: own.moments(space.embed(x, w[0])))(posterior.planned, worst)
            objective = (posterior.cost(x), 1e-4) if posterior.cost else (means[0], stds[0])
            gain = jnp.where(estimate.feasible, criteria.log_expected_improvement(objective[0], objective[1], best), 0)
            return gain + criteria.log_probability_of_feasibility(means[first:], stds[first:]).sum()

        x, _ = posterior.best_design(self.search, lambda x: -log_criterion(x), keys[3], optimum.x[None])

        # Step 5c. The scenario of highest product of expected deteriorations (Eqs. 15 to 19).
        chosen = optimum._replace(x=x)
        _, worst = cases.worst(0, chosen, keys[4])

        def log_deterioration(_: None, z: Array) -> Array:
            means, stds = posterior.planned.each(z)
            return criteria.log_expected_improvement(-means, stds, -worst).sum()

        pooled = chosen._replace(scenarios=optimum.scenarios.reshape(1, -1, space.scenario_size))
        (w,), _ = cases.highest(log_deterioration, None, pooled, keys[4])

        # Step 7. Stop when the history set has settled.
        designs = jnp.concatenate([optimum.x[None], memory.designs[:-1]])
        values = jnp.append(jnp.where(estimate.feasible, estimate.values[0], jnp.nan), memory.values[:-1])
        settled = ~jnp.isnan(values).any() & (jnp.ptp(values) < self.tolerance * posterior.objective_range)
        return Proposal(x, w, estimate.stop_if(settled), History(designs, values, optimum))
