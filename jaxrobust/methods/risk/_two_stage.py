"""The two stages of enrichment of Moustapha et al. (2016), as Lucor's slides give them, on one crude sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust.methods.risk._chances import chance_terms
from jaxrobust.search import if_needed, merit, polish, select
from jaxrobust.surrogate import Doubt, Estimate, Posterior, Proposal, Rule, Task

SURE = 2.0  # The bounds lie so many standard deviations from the mean, and a greater deviation number U is certain.
DESIGNS = 50  # The global stage looks at so many.
ACCURACY = 1e-3  # The local stage calls while a measure's bounds differ by more than this share of its output's range.
PASSES = 3  # The optimizer makes so many more passes in each round, between two checks of the accuracy.
ROUNDS = 20  # A step has at most so many rounds.
SETTLED = 1e-5  # The optimizer has converged once a round moves it by less than this share of the cube.
COUNTABLE = 400  # With so many samples beyond a quantile, its probability is known to within 10%.


class Memory(NamedTuple):
    """The `key` of the sample, the optimizer's iterate `x`, and whether the global stage is over."""

    key: Array
    x: Array
    is_local: Array


class Bounds(NamedTuple):
    """The latent measures of the models' lower bounds, means and upper bounds at one design. Each is `(terms,)`.

    Attributes:
        least_certain_samples: for each term, the sample whose side of the measure is least certain.
    """

    low: Array
    middle: Array
    high: Array
    least_certain_samples: Array


class Iterate(NamedTuple):
    """The optimizer's design `x` after some `rounds`, with the `bounds` there."""

    rounds: Array
    x: Array
    bounds: Bounds
    has_converged: Array


class Survey(NamedTuple):
    """What the global stage finds: the `best` design that it saw, the call that it asks for, and whether it is over."""

    best: Array
    design: Array
    scenario: Array
    is_over: Array


def least_certain(deviation_numbers: Array, share: float) -> tuple[Array, Array]:
    """The design of least deviation number, and whether at most that share of the allowed ones are uncertain.

    A design that is not allowed has an infinite number.
    """
    uncertain = (deviation_numbers <= SURE).sum()
    return deviation_numbers.argmin(), uncertain <= share * jnp.isfinite(deviation_numbers).sum()


class _CrudeRisks:
    """The measures of the terms on one independent sample, as latent values."""

    def __init__(self, posterior: Posterior, key: Array, samples: int) -> None:
        space = posterior.space
        self.posterior = posterior
        self.scenarios = space.sample(jax.random.normal(key, (samples, space.scenario_size)))
        self._weights = jnp.full(samples, 1 / samples, float)

    def measures(self, latent: Array) -> Array:
        terms = self.posterior.terms
        return terms.latent(self.posterior.problem.measure(terms.values(latent), self._weights, smooth=False))

    def bounds(self, x: Array) -> Bounds:
        terms = self.posterior.terms
        means, stds = terms.moments(x, self.scenarios)
        low, middle, high = jax.lax.map(lambda beta: self.measures(means + beta * stds), jnp.array([-SURE, 0, SURE]))
        numbers = criteria.deviation_number(means - middle[:, None], stds + terms.resolution[:, None])
        return Bounds(low, middle, high, numbers.argmin(1))

    def errors(self, bounds: Bounds) -> Array:
        """How far apart each measure's bounds lie. It is zero for a limit that surely holds."""
        matters = bounds.high > self.posterior.per_term(-jnp.inf, -ACCURACY)
        return jnp.where(matters, bounds.high - bounds.low, 0)

    def violation(self, x: Array, measures: Array) -> Array:
        return jnp.concatenate([measures[1:], self.posterior.cheap_constraints(x)]).max()

    def objective_and_constraints(self, x: Array) -> Array:
        means, _ = self.posterior.terms.moments(x, self.scenarios)
        return jnp.concatenate([self.measures(means), self.posterior.cheap_constraints(x)])


@dataclass(frozen=True)
class TwoStage(Rule[Task]):
    """The rule of `QuantileRBDO(local="accuracy")`, with that class's `samples` and `doubt`."""

    samples: int
    doubt: float

    kinds: ClassVar[tuple[str, ...]] = ("random",)

    def check(self, problem: Task) -> None:
        if problem.features or not chance_terms(problem):
            raise ValueError("the published stages take plain problems with chance constraints; leave out method=")

    def remember(self, problem: Task, key: Array) -> Memory:
        return Memory(key, x=jnp.full(problem.space.design_size, 0.5, float), is_local=jnp.array(False))

    def propose(self, posterior: Posterior[Task], memory: Memory, key: Array) -> Proposal:
        risks = _CrudeRisks(posterior, memory.key, self.samples)

        # 1. The global stage: while feasibility is uncertain for many designs, call where it is least certain.
        ended = Survey(best=memory.x, design=memory.x, scenario=risks.scenarios[0], is_over=jnp.array(True))
        survey = if_needed(~memory.is_local, lambda: self._global_stage(risks, key), ended)

        # 2. The local stage: optimize on the models for as long as the measures at the iterate are accurate.
        iterate = _local_stage(risks, survey.best, may_run=survey.is_over | posterior.last)

        # 3. Where they are not, call the sample whose side of the least accurate measure is least certain.
        bounds = iterate.bounds
        errors = risks.errors(bounds)
        least_accurate = jnp.where(errors.any(), errors, bounds.high - bounds.low).argmax()
        local_call = iterate.x, risks.scenarios[bounds.least_certain_samples[least_accurate]]
        design, scenario = select(survey.is_over, local_call, (survey.design, survey.scenario))

        # 4. Stop once the optimizer has converged on accurate measures.
        low, values, high = posterior.terms.values(jnp.stack([bounds.low, bounds.middle, bounds.high], 1)).T
        feasible = risks.violation(iterate.x, bounds.middle) <= 0
        rarest = jnp.array([term.measure.tail for term in posterior.problem.terms]).min()
        estimate = Estimate.between(iterate.x, scenario, low, values, high, feasible)
        estimate = estimate._replace(doubts=Doubt.SAMPLING.when(self.samples * rarest < COUNTABLE))
        estimate = estimate.stop_if(survey.is_over & iterate.has_converged & (errors.max() <= ACCURACY))
        return Proposal(design, scenario, estimate, Memory(memory.key, iterate.x, survey.is_over))

    def _global_stage(self, risks: _CrudeRisks, key: Array) -> Survey:
        posterior = risks.posterior

        def judge(x: Array) -> tuple[Array, Array, Array]:
            """The design's merit, its deviation number, and the scenario on the quantile that governs it."""
            means, _ = posterior.terms.moments(x, risks.scenarios)
            measures = risks.measures(means)
            on_the_measure = risks.scenarios[jnp.abs(means - measures[:, None]).argmin(1)]
            _, stds = posterior.terms.own_moments(x, on_the_measure)
            ratios = measures[1:] / stds[1:]
            is_allowed = posterior.cheap_constraints(x).max(initial=0) <= 0
            number = jnp.where(is_allowed, jnp.abs(ratios.max()), jnp.inf)
            return merit(measures[0], risks.violation(x, measures)), number, on_the_measure[1 + ratios.argmax()]

        designs = posterior.space.snap(jax.random.uniform(key, (DESIGNS, posterior.space.design_size)))
        merits, numbers, scenarios = jax.lax.map(judge, designs)
        row, is_over = least_certain(numbers, self.doubt)
        return Survey(designs[merits.argmin()], designs[row], scenarios[row], is_over)


def _local_stage(risks: _CrudeRisks, start: Array, may_run: Array) -> Iterate:
    """The last step goes on optimizing even where the measures are inaccurate, since no call can follow."""

    def goes_on(iterate: Iterate) -> Array:
        is_accurate = risks.errors(iterate.bounds).max() <= ACCURACY
        return may_run & (iterate.rounds < ROUNDS) & ~iterate.has_converged & (is_accurate | risks.posterior.last)

    def next_round(iterate: Iterate) -> Iterate:
        passes = PASSES * (1 + iterate.rounds)
        found = polish(risks.objective_and_constraints, iterate.x, passes=passes, lattice=risks.posterior.space.lattice)
        is_at_rest = jnp.abs(found.x - iterate.x).max() < SETTLED
        is_feasible = found.values[1:].max() <= 0
        has_converged = is_at_rest & (is_feasible | (iterate.rounds > ROUNDS // 4))
        return Iterate(iterate.rounds + 1, found.x, risks.bounds(found.x), has_converged)

    first = Iterate(jnp.int32(0), start, risks.bounds(start), has_converged=jnp.array(False))
    return jax.lax.while_loop(goes_on, next_round, first)
