"""Efficient global robust optimization of constrained problems (ur Rehman and Langelaar 2017, Fig. 2)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust._statement import Z95, Problem, checks
from jaxrobust.kriging import Gaussian, Kernel
from jaxrobust.methods._composed import Composed
from jaxrobust.search import BFGS, Multistart, Search, _sqp, best_apart, over_outputs, worst_scenarios
from jaxrobust.surrogate import Loop, Output, Posterior, Proposal, WorstCases

SEEDS = 8  # of the history set, around which the robust optimum is searched again
WHOLE_HISTORY = 512  # steps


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
        history: search for the robust optimum from the "recent" ones at every third step, or from "all" of S_h at
            every step.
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
        checks.choice("history", self.history, ("recent", "all"))
        checks.non_negative("margin", self.margin)

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Fig. 2 on ordinary Kriging with a Gaussian kernel, with the whole history set and no margin but kappa's."""
        return cls(**{"plain": True, "history": "all", "margin": 0.0, **settings})

    def remember(self, problem: Problem, key: Array) -> History:
        designs = jnp.full((WHOLE_HISTORY if self.history == "all" else SEEDS, problem.space.design_size), 0.5)
        return History(designs, jnp.full(self.patience, jnp.nan), WorstCases.start(problem, key))

    def loop(self, problem: Problem) -> Loop[Problem]:
        return self._compose(warp=False, per_variable=10)

    def propose(self, posterior: Posterior[Problem], memory: History, key: Array) -> Proposal:
        space, first, cases = posterior.space, posterior.problem.first_constraint, WorstCases(posterior)
        keys = jax.random.split(key, 5)

        # Step 5a. The robust optimum r_K on the models (Eq. 9), searched from the history set too.
        margins, seeds, thorough = posterior.per_output(0, self.kappa), memory.designs[1:], posterior.step % 3 == 0
        if self.history == "all":
            seeds, thorough = _best_of_history(posterior, margins, memory), jnp.array(True)
        optimum = cases.optimum(margins, memory.optimum, keys[0], seeds, thorough, margin=self.margin)
        estimate = cases.assess(optimum, keys[1], Z95)
        best = posterior.cost(optimum.x) if posterior.cost else posterior.known[0].level(estimate.values[0])

        # Step 5b. The design of highest EI_c times PF_c (Eqs. 10 to 14).
        def log_criterion(x: Array) -> Array:
            fixed = jax.lax.stop_gradient(x)  # the maximizer's own motion does not change the maximum

            def moments(x: Array, ws: Array) -> tuple[Array, Array]:
                return over_outputs(lambda own, w: own.moments(space.embed(x, w)), posterior.planned, ws)

            worst = worst_scenarios(
                lambda ws: moments(fixed, ws)[0], keys[2], optimum.scenarios, candidates=16, starts=1, steps=6
            )
            means, stds = moments(x, worst.scenarios)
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


def _best_of_history(posterior: Posterior[Problem], margins: Array, history: History) -> Array:
    """Every earlier optimum is judged on today's models, in the worst scenarios of the last."""

    def merit(x: Array) -> Array:
        z = jax.vmap(jax.vmap(lambda w: posterior.embed(x, w)))(history.optimum.scenarios)
        means, stds = jax.vmap(Output.moments)(posterior.planned, z)
        worst = (means + margins[:, None] * stds).max(1)
        worst = jnp.append(posterior.cost(x), worst) if posterior.cost else worst
        return _sqp.merit(worst[0], jnp.append(worst[1:], posterior.rules(x)).max(initial=0))

    def block(i: Array, merits: Array) -> Array:
        designs = jax.lax.dynamic_slice_in_dim(history.designs, i * SEEDS, SEEDS)
        return jax.lax.dynamic_update_slice_in_dim(merits, jax.vmap(merit)(designs), i * SEEDS, 0)

    blocks = jnp.clip(posterior.step - posterior.initial + SEEDS, SEEDS, WHOLE_HISTORY) // SEEDS
    merits = jax.lax.fori_loop(0, blocks, block, jnp.full(WHOLE_HISTORY, jnp.inf, float))
    return history.designs[best_apart(history.designs, merits, SEEDS - 1, 0.01)]
