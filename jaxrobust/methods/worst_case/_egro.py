"""Efficient global robust optimization of constrained problems (ur Rehman and Langelaar 2017, Fig. 2).

`Loop` does the paper's Steps 1 to 4, which draw the initial design, call it and fit the models, and its Step 6, which
makes each further call. Steps 5 and 7 are in `EGRO.propose`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust.kriging import Gaussian, Kernel
from jaxrobust.methods._composed import Composed
from jaxrobust.search import BFGS, Multistart, Search, Solution, best_apart, merit, worst_scenarios
from jaxrobust.surrogate import Z95, Estimate, Loop, Posterior, Proposal, Task, WorstCases, checks

SEEDS = 8  # The robust optimum is searched again around so many members of the history set.


class History(NamedTuple):
    """The history set S_h of the models' robust optima, newest first.

    Attributes:
        designs: their unit designs.
        values: the worst values of the latest ones, with NaN for any that was infeasible.
        optimum: the newest, with its worst scenarios.
    """

    designs: Array
    values: Array
    optimum: Solution


@dataclass(frozen=True, kw_only=True)
class EGRO(Composed[Task]):
    """Worst-case expected improvement picks the design, and expected deterioration the scenario.

    Args:
        kappa: how many standard deviations of margin the constraints' models must leave (Eq. 9).
        tolerance, patience: stop once the robust optimum has stayed within `tolerance` times the objective's
            range for `patience` steps. A tolerance of zero uses the whole budget.
        search: how Eq. 14 is maximized.
        history: search for the robust optimum from the "recent" ones at every third step, or from "all" of S_h at
            every step. S_h holds the latest 512.
        margin: the share of each constraint's range that is added to it in Eq. 9.
    """

    kernel: Kernel = Gaussian()  # noqa: RUF009
    kappa: float = 1.0
    tolerance: float = 1e-5
    patience: int = 10
    search: Search = Multistart(BFGS(10), candidates=48, starts=2)  # noqa: RUF009
    history: str = "recent"
    margin: float = 1e-5

    kinds: ClassVar[tuple[str, ...]] = ("worst-case",)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.non_negative("kappa", self.kappa)
        checks.count("patience", self.patience, 2, 1000)
        checks.choice("history", self.history, tuple(HISTORIES))
        checks.non_negative("margin", self.margin)

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Fig. 2 on ordinary Kriging with a Gaussian kernel, with the whole history set and no margin but kappa's.

        Args:
            **settings: any of the constructor's arguments, which replace the paper's.

        Returns:
            The method.
        """
        return cls(**{"plain": True, "history": "all", "margin": 0.0, **settings})

    def loop(self, problem: Task) -> Loop[Task]:
        return self._compose(warp=False, per_variable=10)

    def remember(self, problem: Task, key: Array) -> History:
        designs = jnp.full((HISTORIES[self.history].length, problem.space.design_size), 0.5)
        return History(designs, jnp.full(self.patience, jnp.nan), WorstCases.start(problem, key))

    def propose(self, posterior: Posterior[Task], memory: History, key: Array) -> Proposal:
        optimum_key, estimate_key, design_key, scenario_key = jax.random.split(key, 4)

        def have_settled(values: Array) -> Array:
            return ~jnp.isnan(values).any() & (jnp.ptp(values) < self.tolerance * posterior.terms.span[0])

        # Step 5a. Find the robust optimum r_K on the models (Eq. 9).
        optimum = self._robust_optimum(posterior, memory, optimum_key)
        may_stop = have_settled(memory.values[:-1])
        estimate = WorstCases(posterior).assess(optimum, estimate_key, Z95, final=may_stop)

        # Step 5b. Choose the design of highest EI_c times PF_c (Eqs. 10 to 14).
        x = self._next_design(posterior, optimum, estimate, design_key)

        # Step 5c. Choose the scenario of highest product of expected deteriorations (Eqs. 15 to 19).
        w = _next_scenario(posterior, x, optimum, scenario_key)

        # Step 7. Add r_K to the history set, and stop when that has settled.
        designs = jnp.concatenate([optimum.x[None], memory.designs[:-1]])
        values = jnp.append(jnp.where(estimate.feasible, estimate.values[0], jnp.nan), memory.values[:-1])
        return Proposal(x, w, estimate.stop_if(have_settled(values)), History(designs, values, optimum))

    def _robust_optimum(self, posterior: Posterior[Task], history: History, key: Array) -> Solution:
        """Eq. 9: the least worst mean, with `kappa` standard deviations added to each constraint."""
        use_of_history = HISTORIES[self.history]
        betas = posterior.per_term(0, self.kappa)
        seeds = use_of_history.seeds(posterior, history, betas)
        thorough = use_of_history.is_thorough(posterior.step)
        cases = WorstCases(posterior)
        return cases.optimum(betas, history.optimum, key, seeds, thorough, margin=self.margin, mean_objective=True)

    def _next_design(self, posterior: Posterior[Task], optimum: Solution, estimate: Estimate, key: Array) -> Array:
        """Eq. 14. Until a feasible design is known, only the probability of feasibility counts."""
        scenario_key, search_key = jax.random.split(key)
        terms = posterior.fantasized
        best = posterior.terms.latent(estimate.values)[0]

        def negative_log_criterion(x: Array) -> Array:
            # Eqs. 10 and 11. The maximizers' own motion does not change the maxima, so it is not differentiated.
            means_at_x = _means_at(posterior, jax.lax.stop_gradient(x))
            worst = WorstCases(posterior).maximize(means_at_x, optimum, scenario_key, candidates=16, starts=1, steps=6)
            means, stds = terms.own_moments(x, worst.scenarios)

            # Eqs. 12 and 13.
            improvement = criteria.log_expected_improvement(means[0], stds[0] + terms.resolution[0], best)
            feasibility = criteria.log_probability_of_feasibility(means[1:], stds[1:]).sum()
            return -jnp.where(estimate.feasible, improvement, 0) - feasibility

        x, _ = posterior.best_design(self.search, negative_log_criterion, search_key, optimum.x[None])
        return x


def _next_scenario(posterior: Posterior[Task], x: Array, optimum: Solution, key: Array) -> Array:
    terms = posterior.fantasized

    # Eqs. 15 and 16.
    worst_means = WorstCases(posterior).maximize(_means_at(posterior, x), optimum, key).values

    # Eqs. 17 to 19.
    def log_deterioration(w: Array) -> Array:
        means, stds = terms.moments(x, w)
        return criteria.log_expected_improvement(-means, stds + terms.resolution, -worst_means).sum()

    known_scenarios = optimum.scenarios.reshape(-1, posterior.space.scenario_size)
    return worst_scenarios(log_deterioration, key, known_scenarios, candidates=128).scenarios


def _means_at(posterior: Posterior[Task], x: Array) -> Callable[[Array], Array]:
    """The mean of each term at a design, as a function of that term's own scenario."""

    def means(scenarios: Array) -> Array:
        own_means, _ = posterior.fantasized.own_moments(x, scenarios)
        return own_means

    return means


class RecentHistory:
    """Search from the latest optima, and look for new ones at every third step."""

    length = SEEDS

    def seeds(self, posterior: Posterior[Task], history: History, betas: Array) -> Array:
        return history.designs[1:]

    def is_thorough(self, step: Array) -> Array:
        return step % 3 == 0


class WholeHistory:
    """Search from the best of all earlier optima, and look for new ones at every step."""

    length = 512

    def seeds(self, posterior: Posterior[Task], history: History, betas: Array) -> Array:
        """Every earlier optimum is judged on the present models, in the worst scenarios of the newest."""
        scenarios = history.optimum.scenarios.reshape(-1, posterior.space.scenario_size)

        def merit_of(x: Array) -> Array:
            worst = posterior.fantasized.bounds(x, scenarios, betas).max(1)
            return merit(worst[0], jnp.append(worst[1:], posterior.cheap_constraints(x)).max(initial=0))

        def judge_block(i: Array, merits: Array) -> Array:
            designs = jax.lax.dynamic_slice_in_dim(history.designs, i * SEEDS, SEEDS)
            return jax.lax.dynamic_update_slice_in_dim(merits, jax.vmap(merit_of)(designs), i * SEEDS, 0)

        filled_blocks = jnp.clip(posterior.step - posterior.initial + SEEDS, SEEDS, self.length) // SEEDS
        merits = jax.lax.fori_loop(0, filled_blocks, judge_block, jnp.full(self.length, jnp.inf, float))
        return history.designs[best_apart(history.designs, merits, SEEDS - 1, 0.01)]

    def is_thorough(self, step: Array) -> Array:
        return jnp.array(True)


HISTORIES: dict[str, RecentHistory | WholeHistory] = {"recent": RecentHistory(), "all": WholeHistory()}
