"""Quantile-based reliability design with adaptive Kriging, after Moustapha, Sudret, Bourinet and Guillaume (2016).

One model of each output covers the augmented space: the designs widened by the quantiles of their perturbation,
and the environment. A chance constraint is the quantile that must stay below zero. This file holds our variant, and
`_two_stage.py` the published one.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxrobust import Quantile
from jaxrobust.kriging import Matern52
from jaxrobust.methods.risk._chances import INTERVAL, Chances, chance_terms
from jaxrobust.methods.risk._risk_bounds import (
    ACTIVE,
    ANSWER_PASSES,
    OBJECTIVE_MARGIN,
    OPTIMISM,
    PATIENCE,
    Memory,
    RiskBounds,
    has_joint_chances,
    weights_of_limits,
)
from jaxrobust.methods.risk._tails import Tails
from jaxrobust.methods.risk._two_stage import TwoStage, least_certain
from jaxrobust.search import if_needed, select
from jaxrobust.surrogate import Z95, Estimate, Loop, Posterior, Proposal, Risks, Task, checks

LIMIT_MARGIN = 2.3  # The answer allows for so many deviations: more than `Z95`, so that an active limit passes.
STEERING_PASSES = 8
FINAL_BLOCKS = 32
FEWEST_ROUNDS = 2  # An answer takes at least so many rounds of sampling and searching,
MOST_ROUNDS = 6  # and at most so many, until a design passes its check.
GLOBAL_DESIGNS = 64


@dataclass(frozen=True, kw_only=True)
class QuantileRBDO(RiskBounds):
    """Minimize under chance constraints, each of which is taken as a quantile that must not be positive.

    A global stage finds the limit states, and the local stage alternates between an optimistic design and a
    pessimistic one. The answer is feasible only if its quantiles hold with the errors of the models and of a fresh
    sample.

    Args:
        doubt: the global stage ends once feasibility is uncertain for less than this share of the designs (eta),
            and after a quarter of the calls that follow the initial design at the latest.
        local: "bounds" as above, or "accuracy": follow one optimizer on a crude sample, and call wherever the
            quantiles at its iterate are inaccurate. The global stage then has no limit, and the answer no margin.
    """

    doubt: float = 0.15
    local: str = "bounds"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.probability("doubt", self.doubt)
        checks.choice("local", self.local, ("bounds", "accuracy"))
        if self.local == "accuracy" and self.tolerance is not None:
            raise ValueError('local="accuracy" stops when its optimizer has converged, so it takes no tolerance')

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The two stages of Lucor's slides, on 10,000 independent samples.

        Args:
            settings: any arguments of the class, which replace the preset's.

        Returns:
            The method.
        """
        published: dict[str, Any] = {"plain": True, "kernel": Matern52(), "local": "accuracy", "samples": 10_000}
        return cls(**(published | settings))

    def check(self, problem: Task) -> None:
        if self.local == "accuracy":
            return TwoStage(self.samples, self.doubt).check(problem)
        return super().check(problem)

    def loop(self, problem: Task) -> Loop[Task]:
        return self._compose(finish=self.local == "bounds")

    def remember(self, problem: Task, key: Array) -> Any:
        if self.local == "accuracy":
            return TwoStage(self.samples, self.doubt).remember(problem, key)
        return super().remember(problem, key)

    def propose(self, posterior: Posterior[Task], memory: Any, key: Array) -> Proposal:
        if self.local == "accuracy":
            return TwoStage(self.samples, self.doubt).propose(posterior, memory, key)
        if _has_separate_tails(posterior.problem):
            return self._propose_by_tails(posterior, memory, key)
        return super().propose(posterior, memory, key)

    def _propose_by_tails(self, posterior: Posterior[Task], memory: Memory, key: Array) -> Proposal:
        task = posterior.problem
        search_key, global_key, scenario_key, cases_key = jax.random.split(key, 4)

        # 1. Be pessimistic in the steps that give an answer, and optimistic in the others.
        is_final = posterior.last | (memory.tight > 0)
        is_pessimistic = is_final | posterior.consolidating | jnp.isnan(posterior.answer.values[0])
        betas = jnp.where(is_pessimistic, posterior.per_term(OBJECTIVE_MARGIN, LIMIT_MARGIN), -OPTIMISM)
        own_design = jnp.where(is_pessimistic, 0, 1)

        in_cases = None
        if memory.cases is not None:
            in_cases = Risks(posterior, memory.key, Risks.COARSE, cases=memory.cases)
        chances = Chances(posterior, betas[-1], in_cases)
        other_terms = [i for i in range(len(task.terms)) if i not in chances.which]
        others = Risks(posterior, memory.key, self.samples, other_terms, memory.cases)

        # 2. Find the optimum on the models, with the quantiles sampled at the last one.
        seeds = jnp.roll(memory.designs, own_design, 0)
        x, tails = _optimum(chances, others, betas[others.which], seeds, is_final, search_key)
        worst_cases: Array | float = jnp.nan
        if in_cases is not None:
            in_cases = in_cases.renewed(x[None], Z95, cases_key)
            others = others.with_cases(in_cases.cases)
            worst_cases = in_cases.worst_cases(x)
        answer = _assessed(posterior, chances, others, tails, x, is_final)._replace(scenarios=worst_cases)

        # 3. The global stage calls where feasibility is least certain, and the local one at that optimum.
        made = posterior.calls_made - posterior.initial
        is_global = ~is_pessimistic & (4 * made < made + posterior.calls_left)
        design = if_needed(is_global, lambda: self._global_design(posterior, chances, tails, x, global_key), x)
        scenario = _best_scenario(chances, others, tails, design, scenario_key)

        # 4. Stop when the optimistic design has promised little several times running.
        tight = memory.tight
        if self.tolerance is not None:
            low, high = answer.interval
            _, optimistic = memory.designs
            possible_gain = high - jnp.minimum(low, others.bounds(optimistic, -OPTIMISM)[0])
            is_tight = is_pessimistic & answer.feasible & (possible_gain <= self.tolerance) & (made > 1)
            tight = jnp.where(is_tight, tight + 1, 0)

        answer = select(is_pessimistic, answer, posterior.answer._replace(doubts=0))
        memory = Memory(memory.key, memory.designs.at[own_design].set(x), tight, others.cases)
        return Proposal(design, scenario, answer.stop_if(tight >= PATIENCE), memory)

    def _global_design(self, posterior: Posterior, chances: Chances, tails: Tails, optimum: Array, key: Array) -> Array:
        """The design whose quantiles have the lowest deviation number U, or the optimum if few are uncertain."""

        def deviation_number(x: Array) -> Array:
            mean, std = chances.moments(tails, x, coarse=True)
            is_allowed = posterior.cheap_constraints(x).max(initial=0) <= 0
            return jnp.where(is_allowed, jnp.abs((mean / std).max()), jnp.inf)

        designs = posterior.space.designs(key, GLOBAL_DESIGNS)
        row, are_few_uncertain = least_certain(jax.lax.map(deviation_number, designs, batch_size=8), self.doubt)
        return jnp.where(are_few_uncertain, optimum, designs[row])


def _has_separate_tails(task: Task) -> bool:
    """Whether the task has chances, each of which can be sampled around a design point of its own.

    Joint chances and conditional quantiles need one sample for all terms, and measured samples have no design point.
    """
    measures = [term.measure for term in task.terms]
    has_conditional = any(isinstance(measure, Quantile) and measure.conditional for measure in measures)
    return bool(chance_terms(task)) and not (has_joint_chances(task) or has_conditional or "samples" in task.features)


class _Round(NamedTuple):
    number: Array
    x: Array
    tails: Tails
    is_last: Array


def _optimum(
    chances: Chances, others: Risks, betas: Array, seeds: Array, is_final: Array, key: Array
) -> tuple[Array, Tails]:
    """Sample the tails, then search. An answer repeats that until a design passes on a sample that it has not met."""
    passes = jnp.where(is_final, ANSWER_PASSES, STEERING_PASSES)

    def next_round(last: _Round) -> _Round:
        sample_key, search_key = jax.random.split(jax.random.fold_in(key, last.number))
        tails = chances.sample(last.x, sample_key, blocks=jnp.where(last.number > 0, FINAL_BLOCKS, 1))
        is_checked = (last.number >= FEWEST_ROUNDS) & (chances.hold(tails) | (last.number >= MOST_ROUNDS))

        def search() -> Array:
            limits = functools.partial(chances.limits, tails)
            return others.optimum(betas, search_key, seeds.at[0].set(last.x), passes, limits)

        x = if_needed(~is_checked, search, last.x)
        return _Round(last.number + 1, x, tails, is_last=is_checked | ~is_final)

    start = _Round(jnp.int32(0), seeds[0], chances.unsampled(), is_last=jnp.array(False))
    end = jax.lax.while_loop(lambda last: ~last.is_last, next_round, start)
    return end.x, end.tails


def _assessed(
    posterior: Posterior, chances: Chances, others: Risks, tails: Tails, x: Array, is_final: Array
) -> Estimate:
    """The estimate at `x`, with every term in its place."""
    count = len(posterior.problem.terms)
    table = jnp.zeros((count, len(INTERVAL)))
    table = table.at[others.which].set(jax.lax.map(lambda beta: others.assess(x, beta), jnp.array(INTERVAL)).T)
    table = table.at[chances.which].set(chances.intervals(tails, x, was_sampled=is_final))
    low, values, high = table.T
    probabilities = jnp.full(count, jnp.nan).at[chances.which].set(chances.in_worst_case(tails.probability))
    estimate = Estimate.between(x, posterior.answer.w, low, values, high, posterior.is_feasible(x, high))
    return estimate._replace(constraint_probabilities=probabilities[1:])


def _best_scenario(chances: Chances, others: Risks, tails: Tails, x: Array, key: Array) -> Array:
    """Draw one chance, or all the other measures, by their variance at `x`, and find the call that lowers it most.

    A limit counts only as far as it may be active.
    """
    pick_key, scenario_key = jax.random.split(key)
    mean, std = chances.moments(tails, x)
    errors_of_chances = std * ndtr(mean / (ACTIVE * std)) + 1e-30

    middle = others.bounds(x, 0, coarse=True)
    high = others.bounds(x, 1, coarse=True)
    weights = weights_of_limits(others, high).at[0].set(1)
    error_of_others = jnp.abs(weights * (high - middle) / others.scale).max()

    row = jax.random.categorical(pick_key, 2 * jnp.log(jnp.append(errors_of_chances, error_of_others)))
    is_for_others = row == len(errors_of_chances)
    for_a_chance = chances.best_scenario(tails, x, jnp.where(is_for_others, 0, row))
    return if_needed(is_for_others, lambda: others.best_scenario(x, weights, scenario_key), for_a_chance)
