"""The default for worst-case problems: min-max on confidence bounds, with one call in each step.

It follows two robust optima of the models. The *pessimistic* one is that of the upper bounds, and is the answer. The
*optimistic* one is that of the lower bounds, and is where the next call goes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust.methods._composed import Composed
from jaxrobust.search import Solution, select
from jaxrobust.surrogate import Estimate, Loop, Posterior, Proposal, Schedule, Task, WorstCases

# The answer allows for so many standard deviations, in the objective and in the constraints.
OBJECTIVE_PESSIMISM = 1.0
CONSTRAINT_PESSIMISM = 2.5

# The optimistic optimum may hope to do better by a number of standard deviations in this range.
LEAST_OPTIMISM = 3.0
MOST_OPTIMISM = 50.0
CONSTRAINT_SHARE = 0.15  # Constraints get only this share of it, since more soon leads far outside them.

# These are gains that the optimistic optimum promises over the pessimistic one, as shares of the objective's range.
WORTHWHILE_GAIN = 2e-3
NEGLIGIBLE_GAIN = 1e-5

CLOSING_CALLS = 2  # So many last calls go to the answer itself.
PATIENCE = 3  # The stopping rule must hold for so many steps in a row.


class Memory(NamedTuple):
    """What one step leaves for the next.

    Attributes:
        pessimistic, optimistic: the two robust optima.
        optimism: the number of standard deviations in the lower bounds.
        settled: whether the optimum of the means was the pessimistic one, when they were last compared.
        tight_steps: for how many steps in a row the stopping rule has held.
    """

    pessimistic: Solution
    optimistic: Solution
    optimism: Array
    settled: Array
    tight_steps: Array


class Phase(NamedTuple):
    """The purpose of a step. Every third step and near the end, a call consolidates rather than explores.

    Attributes:
        testing: the call goes to the optimum of the means. Once that is settled, every other such call goes to a rival.
        probing: the call looks for a peak over the scenarios that the models have missed.
        closing: the call is one of the last.
    """

    testing: Array
    probing: Array
    closing: Array

    @classmethod
    def of(cls, posterior: Posterior[Task], memory: Memory) -> Phase:
        probing = posterior.step % 6 == 2
        testing = posterior.consolidating & (probing | ~memory.settled)
        return cls(testing, probing, closing=posterior.calls_left <= CLOSING_CALLS)


@dataclass(frozen=True, kw_only=True)
class MinMaxBounds(Composed[Task]):
    """Call designs that could be best, each in a bad scenario, and answer with the one that is surely good.

    Args:
        tolerance: stop early once the 95% interval is no wider than this, in the objective's units, and no other
            design promises to gain more than that. By default the whole budget is used.
    """

    tolerance: float | None = None

    kinds: ClassVar[tuple[str, ...]] = ("worst-case",)
    handles: ClassVar[tuple[str, ...]] = (
        "discrete variables",
        "scenarios",
        "fidelities",
        "nearby data",
        "partial rows",
    )

    def loop(self, problem: Task) -> Loop[Task]:
        return self._compose(schedule=Schedule(passes=6), finish=True)

    def remember(self, problem: Task, key: Array) -> Memory:
        start = WorstCases.start(problem, key)
        return Memory(start, start, jnp.array(LEAST_OPTIMISM, float), jnp.array(False), jnp.int32(0))

    def propose(self, posterior: Posterior[Task], memory: Memory, key: Array) -> Proposal:
        optima_key, answer_key, scenario_key, inside_key = jax.random.split(key, 4)
        phase = Phase.of(posterior, memory)
        may_stop = memory.tight_steps > 0

        # 1. Find the two robust optima. The pessimistic one is the answer.
        pessimistic, optimistic = _robust_optima(posterior, memory, phase, may_stop, optima_key)
        answer = WorstCases(posterior).assess(pessimistic, answer_key, final=may_stop)

        # 2. While optimism finds nothing new, it grows. Spare calls then test where the models may be overconfident.
        promise = pessimistic.merit - optimistic.merit
        growth = jnp.where(promise < WORTHWHILE_GAIN, 1.5, 0.9)
        optimism = jnp.where(posterior.consolidating, memory.optimism, growth * memory.optimism)
        optimism = jnp.clip(optimism, LEAST_OPTIMISM, MOST_OPTIMISM)
        settled = jnp.where(phase.testing, answer.feasible & (promise < NEGLIGIBLE_GAIN), memory.settled)

        # 3. Call the optimistic design, in the scenario where it could deteriorate most.
        chosen = select(phase.closing, pessimistic, optimistic)
        inflation = jnp.where(phase.probing, 2 * optimism, 1)
        scenario = _most_deteriorating(posterior, chosen, inflation, scenario_key)
        scenario = _now_and_then_inside(scenario, posterior.step, inside_key)

        # 4. Stop once there has been little to gain for some steps.
        tight_steps = jnp.where(self._has_little_to_gain(posterior, answer, optimistic), memory.tight_steps + 1, 0)
        memory = Memory(pessimistic, optimistic, optimism, settled, tight_steps)
        return Proposal(
            chosen.x, scenario, answer.stop_if(tight_steps >= PATIENCE), memory, bundles=pessimistic.scenarios
        )

    def _has_little_to_gain(self, posterior: Posterior[Task], answer: Estimate, optimistic: Solution) -> Array | bool:
        if self.tolerance is None:
            return False
        low, high = answer.interval
        (hope,) = posterior.terms[:1].values(optimistic.merit[None])
        return answer.feasible & (high - jnp.minimum(low, hope) <= self.tolerance)


def _robust_optima(
    posterior: Posterior[Task], memory: Memory, phase: Phase, final: Array, key: Array
) -> tuple[Solution, Solution]:
    """The pessimistic and the optimistic optimum. They are searched together, and each looks closely at the other."""
    optimism = jnp.where(posterior.consolidating, 1, memory.optimism)
    optimism = jnp.where(phase.testing, 0, optimism)
    constraint_share = jnp.where(posterior.answer.feasible, CONSTRAINT_SHARE, 1)
    upper_betas = posterior.per_term(OBJECTIVE_PESSIMISM, CONSTRAINT_PESSIMISM)
    lower_betas = posterior.per_term(-optimism, -optimism * constraint_share)

    def search(betas: Array, former: Solution, other_design: Array) -> Solution:
        seeds = jnp.stack([other_design, posterior.local_design])
        return WorstCases(posterior).optimum(betas, former, key, seeds, final=final)

    formers = jax.tree.map(lambda *both: jnp.stack(both), memory.pessimistic, memory.optimistic)
    optima = jax.vmap(search)(jnp.stack([upper_betas, lower_betas]), formers, formers.x[::-1])
    return jax.tree.map(lambda both: both[0], optima), jax.tree.map(lambda both: both[1], optima)


def _most_deteriorating(posterior: Posterior[Task], at: Solution, inflation: Array, key: Array) -> Array:
    """The scenario of highest expected deterioration, for the term with most at stake.

    An objective deteriorates beyond its worst mean, and a constraint beyond that or its limit, whichever is higher.
    The standard deviations are multiplied by `inflation`.
    """
    terms = posterior.fantasized
    known_scenarios = at.scenarios.reshape(-1, posterior.space.scenario_size)
    known_means, known_stds = terms.moments(at.x, known_scenarios)
    thresholds = jnp.maximum(known_means.max(1), posterior.per_term(-jnp.inf, 0))

    def log_deterioration(scenarios: Array) -> Array:
        means, stds = terms.own_moments(at.x, scenarios)
        return criteria.log_expected_improvement(-means, inflation * stds, -thresholds)

    best = WorstCases(posterior).maximize(log_deterioration, at, key)
    is_uncertain = known_stds.max(1) > 0
    return best.scenarios[jnp.where(is_uncertain, best.values, -jnp.inf).argmax()]


def _now_and_then_inside(scenario: Array, step: Array, key: Array) -> Array:
    """Every third step, coordinates on a face of the set may move inside. Calls on the faces never show a bulge."""
    inside, coin = jax.random.uniform(key, (2, len(scenario)))
    is_on_face = scenario % 1 == 0
    return jnp.where((step % 3 == 0) & is_on_face & (coin < 0.5), inside, scenario)
