"""The default for risk measures other than a plain mean: optimism on Monte Carlo estimates made with the models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import Chance
from jaxrobust.methods._composed import Composed
from jaxrobust.search import if_needed
from jaxrobust.surrogate import Z95, Doubt, Estimate, Loop, Posterior, Proposal, Risks, Task, checks

# These four count standard deviations.
OBJECTIVE_MARGIN = 0.5  # What the answer allows for in the objective.
LIMIT_MARGIN = 2.2  # What it allows for in the limits. It exceeds `Z95`, so that an active limit passes its check.
OPTIMISM = 1.5
ACTIVE = 3.0  # A limit that is this near to being broken is worth a call.

PATIENCE = 3  # The steps in a row for which the stopping rule must hold.
CANDIDATES = 32  # Each of the two searches screens so many designs of its own.
FOLLOWING_PASSES = 3  # These are for the optimum that a step does not call.
STEERING_PASSES = 6
ANSWER_PASSES = 30
MOST_SAMPLES = 65_536
GROUP_FACTOR = 16  # An answer under joint chances is sought again on a sample that is so many times larger.


class Memory(NamedTuple):
    """What `RiskBounds` keeps from step to step.

    Attributes:
        key: that of the common random numbers.
        designs: the pessimistic and the optimistic optimum, of shape `(2, design_size)`.
        tight: for how many steps in a row the stopping rule has held.
        cases: the bundle of members of the sets, if there are any.
    """

    key: Array
    designs: Array
    tight: Array
    cases: Array | None


def weights_of_limits(risks: Risks, upper_bounds: Array) -> Array:
    """One for each term whose bound at `ACTIVE` standard deviations comes near zero, and little for the others."""
    may_be_active = upper_bounds > -1e-2 * risks.scale
    return jnp.where(may_be_active, 1, 1e-3)


@dataclass(frozen=True, kw_only=True)
class RiskBounds(Composed[Task]):
    """Minimize any risk measure under constraints, with confidence bounds on the measures.

    It calls at the design that could be best, and every third step and near the end at the one that is surely good.
    The scenario of a call is the one that most lowers the variance of the measures there.

    Args:
        samples: the size of the quasi-Monte Carlo sample on which each measure is estimated.
        tolerance: stop early once the objective is known to within this, in its own units, and no other design
            promises to gain more. By default the whole budget is used.
    """

    samples: int = 1024
    tolerance: float | None = None

    kinds: ClassVar[tuple[str, ...]] = ("random",)
    handles: ClassVar[tuple[str, ...]] = (
        "discrete variables",
        "scenarios",
        "samples",
        "sets with distributions",
        "fidelities",
        "nearby data",
        "partial rows",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count("samples", self.samples, Risks.COARSE, MOST_SAMPLES)

    def loop(self, problem: Task) -> Loop[Task]:
        return self._compose(finish=True)

    def remember(self, problem: Task, key: Array) -> Memory:
        centres = problem.space.snap(jnp.full((2, problem.space.design_size), 0.5))
        return Memory(key, designs=centres, tight=jnp.int32(0), cases=Risks.first_cases(problem, key))

    def propose(self, posterior: Posterior[Task], memory: Memory, key: Array) -> Proposal:
        search_key, cases_key, scenario_key = jax.random.split(key, 3)
        risks = Risks(posterior, memory.key, self.samples, cases=memory.cases)

        # 1. Find two optima on the models: a pessimistic one, which is the answer, and an optimistic one.
        optima = _optima(posterior, risks, memory, search_key)
        pessimistic, optimistic = optima
        risks = risks.renewed(optima[::-1], Z95, cases_key)

        # 2. Bound the measures at both, and choose the design to call. The bounds of one design share its moments.
        betas = jnp.array([-Z95, 0, Z95, -OPTIMISM, ACTIVE])
        at_pessimistic, at_optimistic = jax.lax.map(lambda x: jax.vmap(risks.assess, (None, 0))(x, betas), optima)
        low, values, high, _, _ = at_pessimistic
        _, _, _, promised, _ = at_optimistic
        x = jnp.where(posterior.consolidating, pessimistic, optimistic)
        high_at_call = jnp.where(posterior.consolidating, at_pessimistic[-1], at_optimistic[-1])

        # 3. Choose the scenario that tells most about the objective and about the limits that may be active.
        weights = weights_of_limits(risks, high_at_call).at[0].set(1)
        w = risks.best_scenario(x, weights, scenario_key)

        # 4. Stop when the bounds have left little to gain several times running.
        feasible = posterior.is_feasible(pessimistic, high)
        tight = jnp.zeros_like(memory.tight)
        if self.tolerance is not None:
            possible_gain = high[0] - jnp.minimum(low[0], promised[0])
            tight = jnp.where(feasible & (possible_gain <= self.tolerance), memory.tight + 1, 0)

        may_end = posterior.last | (tight > 0)
        is_extrapolated = if_needed(may_end, lambda: risks.is_extrapolated(pessimistic), jnp.array(False))
        answer = Estimate.between(pessimistic, w, low, values, high, feasible)._replace(
            doubts=Doubt.EXTRAPOLATION.when(is_extrapolated),
            scenarios=risks.worst_cases(pessimistic),
        )
        answer = risks.with_probabilities(answer)

        # 5. Few outcomes of that sample show a group's rare failures, which is enough to steer by but not to answer.
        if has_joint_chances(posterior.problem):
            rough = answer.shaped_like(posterior.answer)
            answer = if_needed(may_end, lambda: self._refined(posterior, risks, rough, search_key), rough)
        return Proposal(x, w, answer.stop_if(tight >= PATIENCE), Memory(memory.key, optima, tight, risks.cases))

    def _refined(self, posterior: Posterior[Task], risks: Risks, rough: Estimate, key: Array) -> Estimate:
        """The pessimistic optimum and its estimate on a larger sample."""
        sample_key, search_key = jax.random.split(key)
        fine = Risks(posterior, sample_key, min(GROUP_FACTOR * self.samples, MOST_SAMPLES), cases=risks.cases)
        pessimism = posterior.per_term(OBJECTIVE_MARGIN, LIMIT_MARGIN)
        x = fine.optimum(pessimism, search_key, rough.x[None], ANSWER_PASSES, starts=1)
        fine = fine.renewed(x[None], Z95, search_key)
        low, values, high = jax.vmap(fine.assess, (None, 0))(x, jnp.array([-Z95, 0, Z95]))
        answer = Estimate.between(x, rough.w, low, values, high, posterior.is_feasible(x, high))
        answer = answer._replace(doubts=rough.doubts, scenarios=fine.worst_cases(x))
        return fine.with_probabilities(answer).shaped_like(rough)


def has_joint_chances(task: Task) -> bool:
    """Whether any limits share a risk."""
    return any(isinstance(term.measure, Chance) and term.measure.joint for term in task.terms)


def _optima(posterior: Posterior[Task], risks: Risks, memory: Memory, key: Array) -> Array:
    """The pessimistic and the optimistic optimum. Each search starts from its own last result, and sees the other's."""
    pessimism = posterior.per_term(OBJECTIVE_MARGIN, LIMIT_MARGIN)
    optimism = posterior.per_term(-OPTIMISM, -OPTIMISM)
    is_called = jnp.array([True, False]) == posterior.consolidating
    is_first = jnp.isnan(posterior.answer.values[0])
    passes = jnp.where(is_called | is_first, STEERING_PASSES, FOLLOWING_PASSES)
    passes = jnp.where(posterior.last | (memory.tight > 0), ANSWER_PASSES, passes)

    def optimum(job: tuple[Array, Array, Array, Array]) -> Array:
        return risks.optimum(*job, candidates=CANDIDATES)

    seeds = jnp.concatenate([memory.designs, posterior.local_design[None]])[jnp.array([[0, 1, 2], [1, 0, 2]])]
    return jax.lax.map(optimum, (jnp.stack([pessimism, optimism]), jax.random.split(key), seeds, passes))
