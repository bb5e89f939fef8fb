"""The default for two or three objectives: a front on the models, improved where optimism would gain most of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust.methods._composed import Composed
from jaxrobust.methods.risk._front import Scaling, candidates_around, reference_points, undominated
from jaxrobust.methods.risk._risk_bounds import ACTIVE, MOST_SAMPLES, RiskBounds, weights_of_limits
from jaxrobust.search import if_needed, polish
from jaxrobust.surrogate import Z95, Estimate, Front, Posterior, Proposal, Risks, Task, checks

BETA = 2.0  # The standard deviations of optimism, and of the margin that the front keeps from the limits.
POLISHED = 4  # How many designs of the front are polished at each step but the last.
STEERING_PASSES = 4
ANSWER_PASSES = 16
RAREST = -4.9  # The normal score of a probability below which nothing more is gained.
SPARE_CASES = 20  # Without distributions a case costs one prediction, so the bundle can serve the whole front.


class Memory(NamedTuple):
    """What `TradeOff` keeps from step to step.

    Attributes:
        key: that of the common random numbers.
        designs: the unit design of each reference point.
        cases: the bundle of members of the sets, if there are any.
    """

    key: Array
    designs: Array
    cases: Array | None


@dataclass(frozen=True, kw_only=True)
class TradeOff(Composed[Task]):
    """Find the Pareto front of two or three objectives, each with any risk measure.

    It calls the design whose optimistic measures would improve the pessimistic front most.

    Args:
        samples: the size of the quasi-Monte Carlo sample on which each measure is estimated.
    """

    samples: int = 1024

    handles: ClassVar[tuple[str, ...]] = (*RiskBounds.handles, "trade-offs")

    def check(self, problem: Task) -> None:
        checks.count("samples", self.samples, Risks.COARSE, MOST_SAMPLES)
        if problem.objectives < 2:
            raise ValueError("TradeOff needs a list of two or three objectives; leave out method=")

    def remember(self, problem: Task, key: Array) -> Memory:
        front = Estimate.none(problem).front
        assert front is not None
        designs = jax.random.uniform(key, front.x.shape)
        if problem.space.random:
            return Memory(key, designs, Risks.first_cases(problem, key))
        return Memory(key, designs, Risks.first_cases(problem, key, SPARE_CASES))

    def propose(self, posterior: Posterior[Task], memory: Memory, key: Array) -> Proposal:
        pool_key, polish_key, cases_key, scenario_key = jax.random.split(key, 4)
        count = posterior.problem.objectives
        risks = Risks(posterior, memory.key, self.samples, cases=memory.cases)
        goals = _Goals(posterior, risks.scale)
        references = jnp.asarray(reference_points(count, len(memory.designs)))

        # 1. Bound the measures of a pool of designs around the last front.
        pool = candidates_around(posterior.space, memory.designs, pool_key)
        middle = jax.lax.map(lambda x: risks.bounds(x, 0, coarse=True), pool, batch_size=16)
        low = jax.lax.map(lambda x: risks.bounds(x, -BETA, coarse=True), pool, batch_size=16)
        high = 2 * middle - low

        # 2. Take as the front the best design for each reference point, among those that surely meet the limits or,
        # while there are none, come nearest to it.
        violation = goals.violations(pool, high)
        is_allowed = violation <= violation.min()
        scaling = Scaling.of_front(goals.objectives(middle), is_allowed, 1e-2 * risks.scale[:count])

        def scores(values: Array) -> Array:
            return scaling.scores(goals.objectives(values), references)

        designs = pool[jnp.where(is_allowed[None], scores(middle), jnp.inf).argmin(1)]
        designs, risks = _polished(goals, risks, scaling, references, designs, polish_key)

        # 3. Call the design that could gain most, summed over the reference points, if it could be feasible.
        assured = jnp.where(is_allowed[None], scores(high), jnp.inf).min(1, keepdims=True)
        gains = jnp.maximum(assured - scores(low), 0).sum(0)
        least_violation = goals.violations(pool, low)
        x = pool[jnp.where(least_violation <= 0, gains, -1 - least_violation).argmax()]

        # 4. Choose the scenario that tells most about the scaled objectives and the limits that may be active.
        risks = risks.renewed(x[None], BETA, cases_key)
        weights = weights_of_limits(risks, risks.bounds(x, ACTIVE, coarse=True))
        weights = weights.at[:count].set(risks.scale[:count] / scaling.extent)
        w = risks.best_scenario(x, weights, scenario_key)

        # 5. Answer with the design that is nearest to the ideal, and at the end with the whole front.
        distances = scaling.excesses(goals.objectives(middle), jnp.zeros(count)).sum(1)
        knee = jnp.where(is_allowed, distances, jnp.inf).argmin()
        rough = Estimate.between(pool[knee], w, low[knee], middle[knee], high[knee], violation[knee] <= 0)
        rough = rough._replace(front=posterior.answer.front).shaped_like(posterior.answer)
        answer = if_needed(posterior.last, lambda: _assessed(goals, risks, scaling, designs, w, key), rough)
        return Proposal(x, w, answer, Memory(memory.key, designs, risks.cases))


class _Goals:
    """Divides the measures of the terms, which lie along a last axis, into objectives and constraints."""

    def __init__(self, posterior: Posterior[Task], scale: Array) -> None:
        task = posterior.problem
        self.posterior = posterior
        self.count = task.objectives
        is_probability = np.array([term.is_probability for term in task.terms])
        self._floors = np.where(is_probability[: self.count], RAREST, -np.inf)
        # A probability above one half is of no interest, so its normal score is kept below zero like a limit.
        self._is_limited = is_probability | (np.arange(len(task.terms)) >= self.count)
        self._scale = scale

    def objectives(self, values: Array) -> Array:
        """The objectives among rows of measures. Shape `(n, objectives)`."""
        return jnp.maximum(values[:, : self.count], self._floors[None])

    def constraints(self, x: Array, values: Array) -> Array:
        """All that design `x` must keep `<= 0`, as a vector, given a row of its measures for each case."""
        scaled = values / self._scale[None]
        return jnp.concatenate([scaled[:, self._is_limited].ravel(), self.posterior.cheap_constraints(x)])

    def violations(self, designs: Array, values: Array) -> Array:
        """The greatest violation of each design, or zero, given a row of measures for each."""
        return jax.vmap(self.constraints)(designs, values[:, None]).max(1, initial=0)


def _polished(
    goals: _Goals, risks: Risks, scaling: Scaling, references: Array, designs: Array, key: Array
) -> tuple[Array, Risks]:
    """Polish the continuous variables of a few designs, or at the end of all. That renews the cases too."""
    posterior = goals.posterior
    order = jax.random.permutation(key, len(designs))
    betas = posterior.per_term(0, BETA)
    passes = jnp.where(posterior.last, ANSWER_PASSES, STEERING_PASSES)
    excess_count = goals.count * (1 if risks.cases is None else len(risks.cases))

    def polish_one(i: Array, state: tuple[Array, Array | None]) -> tuple[Array, Array | None]:
        designs, cases = state
        row = order[i]
        own = risks.with_cases(cases).renewed(designs[row][None], BETA, key)

        def rows(x: Array) -> Array:
            values = own.in_each_case(x, betas)
            excesses = scaling.excesses(goals.objectives(values), references[row])
            return jnp.concatenate([excesses.ravel(), goals.constraints(x, values)])

        space = posterior.space
        found = polish(
            rows,
            designs[row],
            objectives=excess_count,
            passes=passes,
            tolerance=1e-4,
            held=space.discrete,
            lattice=space.lattice,
        )
        return designs.at[row].set(found.x), own.cases

    how_many = jnp.where(posterior.last, len(designs), POLISHED)
    designs, cases = jax.lax.fori_loop(0, how_many, polish_one, (designs, risks.cases))
    return designs, risks.with_cases(cases)


def _assessed(goals: _Goals, risks: Risks, scaling: Scaling, designs: Array, w: Array, key: Array) -> Estimate:
    """The final answer: the feasible and undominated designs with their intervals, and the knee among them."""
    count = goals.count

    def assess(x: Array) -> tuple[Array, Array]:
        own = risks.renewed(x[None], 0, key)
        return jax.lax.map(lambda beta: own.assess(x, beta), jnp.array([-Z95, 0, Z95])), own.worst_cases(x)

    bounds, worst_cases = jax.lax.map(assess, designs)
    low, values, high = bounds.swapaxes(0, 1)

    # A limit is judged by its upper bound. A probability is judged by its value, and may lie just above one half.
    judged = high.at[:, :count].set(values[:, :count] - 1e-2)
    violations = goals.violations(designs, judged)
    is_kept = undominated(values[:, :count], violations <= 0)
    front = Front(
        x=jnp.where(is_kept[:, None], designs, jnp.nan),
        values=jnp.where(is_kept[:, None], values, jnp.nan),
        intervals=jnp.where(is_kept[:, None, None], jnp.stack([low, high], -1), jnp.nan),
    )

    distances = jnp.where(is_kept, (values[:, :count] / scaling.extent[None]).sum(1), jnp.inf)
    knee = jnp.where(is_kept.any(), distances.argmin(), violations.argmin())
    estimate = Estimate.between(designs[knee], w, low[knee], values[knee], high[knee], is_kept.any())
    knee_cases = None if risks.cases is None else jnp.vstack([jnp.nan_to_num(worst_cases[knee], nan=0.5), risks.cases])
    estimate = risks.with_cases(knee_cases).with_probabilities(estimate)
    return estimate._replace(front=front, scenarios=worst_cases[knee]).shaped_like(goals.posterior.answer)
