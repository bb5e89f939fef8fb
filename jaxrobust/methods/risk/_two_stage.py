"""The two stages of enrichment of Moustapha et al. (2016), as Lucor's slides give them, on one crude sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust._statement import Chance, Doubt, Problem, crude, independent_samples, rarest, reduce_outputs
from jaxrobust.search import _sqp, select
from jaxrobust.surrogate import Estimate, Output, Posterior, Proposal, Rule

DESIGNS = 50  # at which the global stage looks
ACCURACY = 1e-3  # of an output's range: the local stage calls while a measure's two bounds lie further apart
PASSES, ROUNDS = 3, 20  # of the optimizer between two checks of the accuracy, and the most such rounds in a step
SETTLED = 1e-5  # of the cube
COUNTABLE = 400  # samples beyond a quantile, with which its probability is known to within 10%


class Memory(NamedTuple):
    key: Array  # of the sample
    x: Array  # the optimizer's iterate
    local: Array


class _Sampled:
    """The measures of the models' bounds `mean + beta * std`, on the scale of their levels."""

    def __init__(self, posterior: Posterior[Problem], key: Array, samples: int) -> None:
        scores, self.weights = independent_samples(key, samples, posterior.space.scenario_size)
        self.posterior, self.scenarios = posterior, posterior.space.sample(scores)

    def inputs(self, x: Array) -> Array:
        return jax.vmap(self.posterior.embed, (None, 0))(x, self.scenarios)

    def measures(self, levels: Array) -> Array:
        posterior = self.posterior
        measures, values = crude(posterior.problem.measures), posterior.values(levels)
        risks = reduce_outputs(measures, values, self.weights, objective=not posterior.cost)
        return jax.vmap(Output.level)(posterior.known, risks)

    def bounds(self, x: Array) -> tuple[Array, Array]:
        """For betas of -2, 0 and 2; and each sample's deviation number from each measure."""
        means, stds = self.posterior.known.each(self.inputs(x))
        table = jax.lax.map(lambda beta: self.measures(means + beta * stds), jnp.array([-2.0, 0.0, 2.0]))
        return table, criteria.deviation_number(means - table[1][:, None], stds)

    def rows(self, x: Array, measures: Array | None = None) -> Array:
        """The objective and every constraint, as the optimizer sees them."""
        posterior = self.posterior
        measures = self.measures(posterior.known.each(self.inputs(x))[0]) if measures is None else measures
        return jnp.concatenate([posterior.cost(x)[None] if posterior.cost else x[:0], measures, posterior.rules(x)])


@dataclass(frozen=True)
class TwoStage(Rule[Problem]):
    """The rule of `QuantileRBDO(local="accuracy")`."""

    samples: int
    doubt: float

    kinds: ClassVar[tuple[str, ...]] = ("random",)

    def check(self, problem: Problem) -> None:
        if problem.features or not any(isinstance(measure, Chance) for measure in problem.constraints):
            raise ValueError("the published stages take plain problems with chance constraints; leave out method=")

    def remember(self, problem: Problem, key: Array) -> Memory:
        return Memory(key, jnp.full(problem.space.design_size, 0.5, float), jnp.array(False))

    def propose(self, posterior: Posterior[Problem], memory: Memory, key: Array) -> Proposal:
        sampled, problem = _Sampled(posterior, memory.key, self.samples), posterior.problem

        # 1. The global stage: while feasibility is in doubt for many designs, call where it is most so.
        start, x, w, local = jax.lax.cond(
            memory.local,
            lambda: (memory.x, memory.x, sampled.scenarios[0], memory.local),
            lambda: self._global_stage(sampled, key),
        )

        # 2. The local stage: optimize on the models for as long as the measures at the iterate are accurate.
        def doubts(table: Array) -> Array:
            return jnp.where(table[2] > posterior.per_output(-jnp.inf, -ACCURACY), table[2] - table[0], 0)

        def going(state: tuple[Any, ...]) -> Array:
            i, _, (table, _), settled = state
            return (
                (local | posterior.last)
                & (i < ROUNDS)
                & ~settled
                & (posterior.last | (doubts(table).max() <= ACCURACY))
            )

        def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
            x, rows = _sqp.constrained_values(sampled.rows, state[1], PASSES * (1 + state[0]))
            settled = (jnp.abs(x - state[1]).max() < SETTLED) & ((rows[1:].max() <= 0) | (state[0] > ROUNDS // 4))
            return state[0] + 1, x, sampled.bounds(x), settled

        first = 0, start, sampled.bounds(start), jnp.array(False)
        _, iterate_x, (table, numbers), settled = jax.lax.while_loop(going, iterate, first)

        # 3. Otherwise call the sample whose side of the least accurate measure is most in doubt.
        x, w = select(local, (iterate_x, sampled.scenarios[numbers[doubts(table).argmax()].argmin()]), (x, w))
        low, values, high = (posterior.with_cost(iterate_x, posterior.values(levels)) for levels in table)
        feasible = sampled.rows(iterate_x, table[1])[1:].max() <= 0
        estimate = Estimate.between(iterate_x, w, low, values, high, feasible)
        estimate = estimate._replace(doubts=Doubt.SAMPLING.when(self.samples * rarest(problem.measures) < COUNTABLE))
        done = local & settled & (doubts(table).max() <= ACCURACY)
        return Proposal(x, w, estimate.stop_if(done), Memory(memory.key, iterate_x, local))

    def _global_stage(self, sampled: _Sampled, key: Array) -> tuple[Array, ...]:
        """The best of some designs; the design and the scenario to call; and whether this stage is over."""
        posterior, first = sampled.posterior, sampled.posterior.problem.first_constraint

        def judged(x: Array) -> tuple[Array, Array, Array]:
            means = posterior.known.each(z := sampled.inputs(x))[0]
            measures = sampled.measures(means)
            carriers = jnp.abs(means - measures[:, None]).argmin(1)
            ratios = (measures / jax.vmap(Output.moments)(posterior.known, z[carriers])[1])[first:]
            rows, allowed = sampled.rows(x, measures), posterior.rules(x).max(initial=0) <= 0
            number = jnp.where(allowed, jnp.abs(ratios.max()), jnp.inf)
            return _sqp.merit(rows[0], rows[1:].max()), number, carriers[first + ratios.argmax()]

        designs = jax.random.uniform(key, (DESIGNS, posterior.space.design_size))
        merits, numbers, carriers = jax.lax.map(judged, designs)
        over, row = (numbers <= 2).sum() <= self.doubt * jnp.isfinite(numbers).sum(), numbers.argmin()
        return designs[merits.argmin()], designs[row], sampled.scenarios[carriers[row]], over
