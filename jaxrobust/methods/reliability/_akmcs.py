"""AK-MCS (Echard, Gayton and Lemaire 2011): active learning of the limit state on a Monte Carlo population.

The steps are numbered as in the lecture of Lucor (2021).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import Status, criteria
from jaxrobust.kriging import Gaussian, Kernel
from jaxrobust.methods._composed import Composed
from jaxrobust.methods.reliability._failed_calls import FailedCalls
from jaxrobust.methods.reliability._limit_state import governing, no_design, predicted_to_fail
from jaxrobust.surrogate import Z95, Estimate, Loop, Posterior, Proposal, Schedule, Task, checks

BLOCK = 256  # So many members of the population are drawn and judged together.
MOST_MEMBERS = 10_000_000  # This is the limit on its first size; it may grow to a hundred times that.
SURE = 2  # From this deviation number U on, a member's side of the limit state counts as known.
LEAST_FEASIBILITY = 2e-4  # This is the same for EFF, as a share of the output's range.
SWEEP_GROWTH = 1.4  # With a shortlist, the data grow by this between sweeps, which cost far more than a fit.


def _learn_by_u(mean: Array, std: Array) -> tuple[Array, Array]:
    deviation_number = criteria.deviation_number(mean, std)
    return -deviation_number, deviation_number >= SURE


def _learn_by_eff(mean: Array, std: Array) -> tuple[Array, Array]:
    feasibility = criteria.expected_feasibility(mean, std)
    return feasibility, feasibility <= LEAST_FEASIBILITY


def _learn_by_contour(mean: Array, std: Array) -> tuple[Array, Array]:
    return criteria.contour_improvement(mean, std), criteria.deviation_number(mean, std) >= SURE


# Each learning function gives the worth of a call at a member, and whether the member meets the stopping condition.
LEARNING = {"U": _learn_by_u, "EFF": _learn_by_eff, "contour": _learn_by_contour}


class Verdict(NamedTuple):
    """What the models say of some members of the population.

    Attributes:
        shortlist: the scores of the member with most to teach, for each place in a block. Shape `(BLOCK, size)`.
        worth: their learning function, which is minus infinity where the stopping condition holds.
        is_learnt: whether it holds for all the members.
        counts: how many surely fail, are predicted to fail, and may fail.
    """

    shortlist: Array
    worth: Array
    is_learnt: Array
    counts: Array

    def joined(self, other: Verdict) -> Verdict:
        """The verdict on the members of both."""
        is_better = other.worth > self.worth
        return Verdict(
            shortlist=jnp.where(is_better[:, None], other.shortlist, self.shortlist),
            worth=jnp.maximum(self.worth, other.worth),
            is_learnt=self.is_learnt & other.is_learnt,
            counts=self.counts + other.counts,
        )


class Population(NamedTuple):
    """The population is drawn again from its key, block by block, so that memory does not grow with it.

    Attributes:
        key, blocks: what it is drawn from, and how many blocks it has.
        verdict: that of the last sweep, which judged every member.
        swept_at: how many calls had been made by then.
    """

    key: Array
    blocks: Array
    verdict: Verdict
    swept_at: Array

    @property
    def size(self) -> Array:
        """The number of members, as a float."""
        return BLOCK * self.blocks.astype(float)

    def block(self, number: Array | int) -> Array:
        """The normal scores of one block of members."""
        return jax.random.normal(jax.random.fold_in(self.key, number), self.verdict.shortlist.shape)


def _blocks_for(members: int) -> int:
    return math.ceil(members / BLOCK)


def _empty_verdict(shortlist: Array) -> Verdict:
    return Verdict(shortlist, jnp.full(BLOCK, -jnp.inf, float), jnp.array(True), jnp.zeros(3, jnp.int32))


@dataclass(frozen=True, kw_only=True)
class AKMCS(Composed[Task]):
    """Call the member of the population whose side of the limit state is least certain, until all are known.

    Args:
        learning: "U" (stop at U >= 2), "EFF" (stop at EFF <= 2e-4 of the outputs' range) or "contour" (Ranjan's
            EI; stop at U >= 2).
        variation: the population grows until the estimate's coefficient of variation is below this.
        population, max_population: its first and its largest size.
        shortlist: between sweeps of the whole population, judge only the members that had most to teach.
        start: the initial design is a Latin "hypercube" over four standard deviations, or from the "population".
    """

    kernel: Kernel = Gaussian()  # noqa: RUF009
    learning: str = "U"
    variation: float = 0.025
    population: int = 10_000
    max_population: int = 4_000_000
    shortlist: bool = True
    start: str = "hypercube"

    kinds: ClassVar[tuple[str, ...]] = ("reliability",)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("learning", self.learning, tuple(LEARNING))
        checks.choice("start", self.start, ("hypercube", "population"))
        checks.probability("variation", self.variation)
        checks.count("population", self.population, 1, MOST_MEMBERS)
        checks.count("max_population", self.max_population, self.population, 100 * MOST_MEMBERS)

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The five steps of Lucor's slides, with Echard's dozen initial points and 5% variation.

        The trend is zero, so that far from the calls the model returns to a threshold of zero and stays uncertain.
        With a fitted trend, a dozen safe calls can meet the stopping condition before any failure has been seen.

        Args:
            settings: any arguments of the class, which replace the preset's.

        Returns:
            The method.
        """
        published: dict[str, Any] = {
            "plain": True,
            "trend": "zero",
            "shortlist": False,
            "start": "population",
            "population": 100_000,
            "variation": 0.05,
        }
        return cls(**(published | settings))

    def loop(self, problem: Task) -> Loop[Task]:
        """Exact interpolation, as published. A fitted nugget would take ripples for noise, and never resolve them."""
        return self._compose(
            warp=False,
            nugget="none",
            schedule=Schedule(growth=1.08, fresh_growth=1.5),
            per_variable=1,
            least=max(12, problem.space.model_size + 2),
            reach=1.0,
        )

    def remember(self, problem: Task, key: Array) -> Population:
        # 1. Generate a Monte Carlo population.
        verdict = _empty_verdict(jnp.zeros((BLOCK, problem.space.scenario_size)))
        return Population(key, jnp.int32(_blocks_for(self.population)), verdict, swept_at=jnp.int32(0))

    def first_points(self, problem: Task, memory: Population, rows: int) -> Array | None:
        # 2. Define the initial design. The population's first members are a random selection of it.
        if self.start == "hypercube":
            return None
        scores = jnp.concatenate([memory.block(number) for number in range(_blocks_for(rows))])
        return problem.space.from_unit(problem.space.sample(scores[:rows]))

    def propose(self, posterior: Posterior[Task], memory: Population, key: Array) -> Proposal:
        # 3. Classify the population on the Kriging model, and estimate the probability. If every member is learnt
        # but the estimate varies too much, enlarge the population and classify it again.
        population = self._classified(posterior, memory)
        estimate = _estimate(posterior, population)
        if posterior.hazard is not None:
            estimate = _with_failed_calls(posterior, population, estimate, key)

        # 4. The next call is the best member by the learning function.
        verdict = population.verdict
        scenario = posterior.space.sample(verdict.shortlist[verdict.worth.argmax()])

        # 5. Stop once every member is learnt. By then the population has been enlarged as far as it needs, or may.
        is_precise = population.blocks >= self._blocks_wanted(population)
        estimate = estimate.stop_if(verdict.is_learnt, jnp.where(is_precise, Status.CONVERGED, Status.LIMIT))
        return Proposal(estimate.x, scenario, estimate, population)

    def _classified(self, posterior: Posterior, population: Population) -> Population:
        """Sweep the population if that is due, and enlarge it for as long as it is learnt but too small.

        A sweep judges every member, and keeps a shortlist of the least certain. Between sweeps only that is judged.
        """
        shortlisted = self._judge(posterior, population.verdict.shortlist)
        verdict = population.verdict._replace(worth=shortlisted.worth, is_learnt=jnp.array(False))
        growth = SWEEP_GROWTH if self.shortlist else 0
        is_due = shortlisted.is_learnt | posterior.last | (posterior.calls_made >= growth * population.swept_at)

        def needs_a_sweep(carry: tuple[Population, Array]) -> Array:
            population, is_due = carry
            is_too_small = self._enlarged(population) > population.blocks
            return is_due | (population.verdict.is_learnt & is_too_small)

        def sweep(carry: tuple[Population, Array]) -> tuple[Population, Array]:
            population, is_due = carry
            blocks = jnp.where(is_due, population.blocks, self._enlarged(population))

            def add_block(number: Array, verdict: Verdict) -> Verdict:
                return verdict.joined(self._judge(posterior, population.block(number)))

            verdict = jax.lax.fori_loop(0, blocks, add_block, _empty_verdict(population.verdict.shortlist))
            return Population(population.key, blocks, verdict, posterior.calls_made), jnp.array(False)

        population, _ = jax.lax.while_loop(needs_a_sweep, sweep, (population._replace(verdict=verdict), is_due))
        return population

    def _judge(self, posterior: Posterior, scores: Array) -> Verdict:
        """The verdict on one block of members."""
        space = posterior.space
        mean, std = governing(*posterior.fantasized.moments(no_design(space), space.sample(scores)))
        worth, is_learnt = LEARNING[self.learning](mean, std)
        bounds = jnp.stack([mean - SURE * std, mean, mean + SURE * std])
        counts = (bounds > 0).sum(1, dtype=jnp.int32)
        return Verdict(scores, jnp.where(is_learnt, -jnp.inf, worth), is_learnt.all(), counts)

    def _blocks_wanted(self, population: Population) -> Array:
        """With how many blocks the coefficient of variation, `sqrt((1 - p) / (p n))`, would be small enough."""
        _, failing, _ = population.verdict.counts
        probability = jnp.maximum(failing, 0.5) / population.size
        members = (1 - probability) / (probability * self.variation**2)
        return jnp.ceil(jnp.minimum(members / BLOCK, 2 * _blocks_for(self.max_population))).astype(jnp.int32)

    def _enlarged(self, population: Population) -> Array:
        """The blocks of the next population: a twentieth more than are wanted, but at most eight times as many."""
        wanted = self._blocks_wanted(population)
        most = jnp.minimum(8 * population.blocks, _blocks_for(self.max_population))
        return jnp.where(wanted > population.blocks, jnp.minimum(wanted * 21 // 20 + 1, most), population.blocks)


def _estimate(posterior: Posterior, population: Population) -> Estimate:
    """The share that is predicted to fail. Its interval runs from the sure to the possible, with the sampling error."""
    surely, probability, possibly = population.verdict.counts / population.size
    rule_of_three = 3 / population.size  # This is the 95% bound on an event that no member shows.
    error = Z95 * jnp.sqrt(probability * (1 - probability) / population.size) + rule_of_three
    interval = jnp.clip(jnp.stack([surely - error, possibly + error]), 0, 1)
    return posterior.answer._replace(values=probability[None], interval=interval, feasible=True, doubts=0)


def _with_failed_calls(posterior: Posterior, population: Population, estimate: Estimate, key: Array) -> Estimate:
    """Add the region without outputs to the estimate, if it counts as failing, and widen the interval for it."""
    space = posterior.space
    sample_key, widening_key = jax.random.split(key)
    failed_calls = FailedCalls(posterior)
    near_the_limit_state = population.verdict.shortlist[jnp.argsort(-population.verdict.worth)[:8]]

    sample = failed_calls.sample(near_the_limit_state, sample_key)
    scenarios = space.sample(sample.scores)
    weights = sample.weights * (failed_calls.fails(scenarios) & ~predicted_to_fail(posterior.terms, space, scenarios))
    added = weights.sum()
    error = Z95 * jnp.linalg.norm(weights)

    estimate = estimate._replace(
        values=jnp.minimum(estimate.values + added, 1),
        interval=estimate.interval + jnp.stack([added - error, added + error]),
    )
    return failed_calls.widened(estimate, failed_calls.widening(near_the_limit_state, None, widening_key))
