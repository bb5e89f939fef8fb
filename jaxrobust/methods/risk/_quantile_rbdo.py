"""Quantile-based reliability design with adaptive Kriging, after Moustapha, Sudret, Bourinet and Guillaume (2016).

One model of each output covers the augmented space: the designs widened by the quantiles of their perturbation,
and the environment. A chance constraint is the quantile that must stay below zero.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust import kriging
from jaxrobust._statement import Z95, Chance, Problem, check_kind, checks, is_joint
from jaxrobust.methods.risk._cases import renewed
from jaxrobust.methods.risk._risk_bounds import ACTIVE, OPTIMISM, PATIENCE, Memory, RiskBounds
from jaxrobust.methods.risk._risks import COARSE, Risks
from jaxrobust.methods.risk._tails import CARRIERS, Tail, tail
from jaxrobust.methods.risk._two_stage import TwoStage
from jaxrobust.search import if_needed, spread
from jaxrobust.surrogate import Estimate, Loop, Output, Posterior, Proposal

CAUTION = 0.5, 2.3  # standard deviations that the answer allows for, in the objective and in the constraints
FINAL_BLOCKS = 32
FINAL_ROUNDS = 2, 6  # of sampling and searching, until a design passes its check
SAMPLING_MARGIN = 5  # standard errors: two for the check, and three for its differing from the search's sample
INDEX_MARGIN = 0.002  # for the search's own last digits


def _allowed(posterior: Posterior[Problem]) -> Array:
    """Each row's probability. The two sides of a limit share one, and a side that hardly needs its half gives it up."""
    problem = posterior.problem
    allowed = jnp.array([getattr(measure, "probability", 0.5) for measure in problem.measures])
    for sides in [(i, i + 1) for i, t in enumerate(problem.terms) if getattr(t.measure, "other", 0) > 0]:
        rows = np.array(sides) - bool(posterior.cost)
        if len(rows) == 2 and rows[0] < problem.outputs and isinstance(problem.measures[rows[0]], Chance):
            reached, half = posterior.answer.constraint_probabilities[np.array(sides) - 1], allowed[rows[0]]
            lesser = jnp.fmin(jnp.maximum(2 * reached.min(), 0.01 * half), half)
            allowed = allowed.at[rows].set(jnp.where(jnp.arange(2) == reached.argmin(), lesser, 2 * half - lesser))
    return allowed


class _Chances:
    """The chance constraints at one step. With sets each comes twice, for its two worst cases among `every` risk's."""

    def __init__(self, posterior: Posterior[Problem], beta: Array, every: Risks | None) -> None:
        self.rows = np.flatnonzero([isinstance(measure, Chance) for measure in posterior.problem.measures])
        self.which = np.repeat(self.rows, 2 if every else 1)
        self.allowed = _allowed(posterior)[self.which]
        self.posterior, self.outputs, self.beta, self.every = posterior, posterior.known[self.which], beta, every

    def _cases(self, x: Array, key: Array) -> Array | None:
        if self.every is None:
            return None
        risks = renewed(self.every, x[None], Z95, key)
        heights = risks.in_each_case(x, Z95, coarse=True)[:, self.rows + bool(self.posterior.cost)]
        return risks.cases[jnp.argsort(-heights, 0)[:2].T.ravel()]

    def tails(self, x: Array, key: Array, blocks: Array) -> Tail:
        """With the quantiles of the search's bound, then of the interval's low end, middle and high end."""
        betas, jobs = jnp.array([self.beta, -Z95, 0, Z95]), (self.outputs, self.allowed, self._cases(x, key))
        return jax.lax.map(lambda job: tail(self.posterior, *job, x, betas, key, blocks), jobs)  # type: ignore[call-arg]

    def moments(self, tails: Tail, x: Array, coarse: bool = False) -> tuple[Array, Array]:
        """At any design, each quantile's level and its deviation, from the scenarios that carry it."""
        z = jax.vmap(jax.vmap(lambda w: self.posterior.embed(x, w)))(tails.scenarios[:, :: 4 if coarse else 1])
        means, stds = jax.vmap(Output.moments)(self.outputs, z)
        return means.mean(1) + tails.offset, stds.mean(1)

    def limits(self, tails: Tail, x: Array, coarse: bool = False) -> Array:
        mean, std = self.moments(tails, x, coarse)
        return mean + self.beta * std + SAMPLING_MARGIN * tails.error + INDEX_MARGIN * tails.slope


@dataclass(frozen=True, kw_only=True)
class QuantileRBDO(RiskBounds):
    """A global stage finds the limit states; the local stage alternates between a bold design and a cautious one.

    The answer is feasible only if its quantiles hold with the errors of the models and of a fresh sample.

    Args:
        doubt: the global stage ends once feasibility is in doubt for less than this share of the designs (eta),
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
        """The two stages of Lucor's slides, on 10,000 independent samples."""
        return cls(**{"plain": True, "kernel": kriging.Matern52(), "local": "accuracy", "samples": 10_000, **settings})

    def prepare(self, problem: Problem, budget: int, earlier: int = 0) -> Self:
        check_kind(self, problem)
        return super().prepare(problem, budget, earlier)

    def loop(self, problem: Problem) -> Loop[Problem]:
        return self._compose(rule=TwoStage(self.samples, self.doubt) if self.local == "accuracy" else self)

    def propose(self, posterior: Posterior[Problem], memory: Memory, key: Array) -> Proposal:
        measures, keys = posterior.problem.measures, jax.random.split(key, 4)
        coupled = any(is_joint(m) or getattr(m, "conditional", False) for m in measures)
        # Those need one sample for all outputs, and measured samples have no most probable point.
        if coupled or "samples" in posterior.problem.features or not any(isinstance(m, Chance) for m in measures):
            return super().propose(posterior, memory, key)
        final = posterior.last | (memory.tight > 0)
        cautious = final | posterior.consolidating | jnp.isnan(posterior.answer.values[0])
        betas = jnp.where(cautious, posterior.per_output(*CAUTION), -OPTIMISM)
        every = None if memory.cases is None else Risks(posterior, memory.key, COARSE, cases=memory.cases)
        chances = _Chances(posterior, betas[-1], every)
        others = [j for j in range(len(measures)) if j not in chances.which]
        risks = Risks(posterior, memory.key, self.samples, others, memory.cases)

        # 1. The optimum on the models, with the quantiles sampled at the last one.
        turn = jnp.where(cautious, 0, 1)
        x, tails = _solved(chances, risks, betas[risks.which], jnp.roll(memory.designs, turn, 0), final, keys[0])
        every = every and renewed(every, x[None], Z95, keys[3])
        risks = risks.over(every.cases if every else None)
        answer = _assessed(chances, risks, tails, x, final)._replace(scenarios=every.worst(x) if every else jnp.nan)

        # 2. The call: globally where feasibility is most in doubt, locally where it tells most about the optimum.
        made, left = posterior.calls_made - posterior.initial, posterior.calls_left
        early = ~cautious & (4 * made < made + left)
        called = if_needed(early, lambda: self._doubtful(chances, tails, x, keys[1]), x)
        scenario = _most_telling(chances, risks, tails, called, keys[2])

        # 3. Stop when the bold design has promised little three times running.
        tight = memory.tight
        if self.tolerance is not None:
            hope = risks.at(memory.designs[1], -OPTIMISM)[0]
            small = answer.interval[1] - jnp.minimum(answer.interval[0], hope) <= self.tolerance
            tight = jnp.where(cautious & answer.feasible & small & (made > 1), tight + 1, 0)
        former = posterior.answer._replace(doubts=0)
        answer = jax.tree.map(lambda new, old: jnp.where(cautious, new, old), answer, former).stop_if(tight >= PATIENCE)
        return Proposal(
            called, scenario, answer, Memory(memory.key, memory.designs.at[turn].set(x), tight, risks.cases)
        )

    def _doubtful(self, chances: _Chances, tails: Tail, local: Array, key: Array) -> Array:
        """The design whose quantiles have the lowest deviation number U, while many are in doubt."""

        def deviation_number(x: Array) -> Array:
            mean, std = chances.moments(tails, x, coarse=True)
            return jnp.where(chances.posterior.rules(x).max(initial=0) <= 0, jnp.abs((mean / std).max()), jnp.inf)

        designs = spread(jax.random.uniform(key, local.shape), 64)
        designs = lattice.snap(designs) if (lattice := chances.posterior.space.lattice) else designs
        numbers = jax.lax.map(deviation_number, designs, batch_size=8)
        return jnp.where(
            (numbers <= 2).sum() > self.doubt * jnp.isfinite(numbers).sum(), designs[numbers.argmin()], local
        )


def _holds(tails: Tail) -> Array:
    return (tails.quantiles[:, 3] + Z95 * tails.error <= 0).all()


def _solved(
    chances: _Chances, risks: Risks, betas: Array, seeds: Array, final: Array, key: Array
) -> tuple[Array, Tail]:
    """Sample, then search. At the end that is repeated until a design passes on a sample that it has not met."""

    def round_(state: tuple[Any, ...]) -> tuple[Any, ...]:
        i, x, _, _ = state
        sample_key, search_key = jax.random.split(jax.random.fold_in(key, i))
        tails = chances.tails(x, sample_key, jnp.where(final & (i > 0), FINAL_BLOCKS, 1))
        checked = final & (i >= FINAL_ROUNDS[0]) & (_holds(tails) | (i >= FINAL_ROUNDS[1]))
        limits, passes = functools.partial(chances.limits, tails), jnp.where(final, 30, 8)
        x = if_needed(~checked, lambda: risks.optimum(betas, search_key, seeds.at[0].set(x), passes, limits), x)
        return i + 1, x, tails, checked | ~final

    m, size = len(chances.which), chances.posterior.space.scenario_size
    blank = Tail(jnp.zeros((m, CARRIERS, size)), jnp.zeros((m, 4)), *[jnp.zeros(m)] * 4)
    return jax.lax.while_loop(lambda state: ~state[3], round_, (0, seeds[0], blank, jnp.array(False)))[1:3]


def _assessed(chances: _Chances, risks: Risks, tails: Tail, x: Array, final: Array) -> Estimate:
    posterior, spreads = chances.posterior, jnp.array([-Z95, 0, Z95])
    mean, std = chances.moments(tails, x)
    levels = jnp.where(final, tails.quantiles[:, 1:], mean[:, None] + spreads[None] * std[:, None])
    own = jax.vmap(Output.value)(chances.outputs, levels + spreads[None] * tails.error[:, None])
    own, probability = (a.reshape(len(chances.rows), -1, *a.shape[1:]).max(1) for a in (own, tails.probability))
    others = jax.lax.map(lambda beta: risks.at(x, beta, outputs=risks.known), spreads).T
    first = posterior.problem.first_constraint
    order = np.argsort([*([-1] if posterior.cost else []), *risks.which, *chances.rows])
    low, values, high = jnp.concatenate([others, own])[order].T
    feasible = jnp.concatenate([high[1:], posterior.cheap(x)]).max() <= 0
    probabilities = jnp.full(len(values) - 1, jnp.nan).at[chances.rows - first].set(probability)
    return Estimate.between(x, posterior.answer.w, low, values, high, feasible)._replace(
        constraint_probabilities=probabilities
    )


def _most_telling(chances: _Chances, risks: Risks, tails: Tail, x: Array, key: Array) -> Array:
    """For the output whose doubt weighs most at `x`, the scenario whose call lowers that doubt most."""
    posterior, (mean, std) = chances.posterior, chances.moments(tails, x)
    pick_key, key = jax.random.split(key)
    stakes = std * jax.scipy.special.ndtr(mean / (ACTIVE * std)) + 1e-30
    if risks.measures:
        middle, high = (risks.at(x, beta, coarse=True) / risks.scale for beta in (0, 1))
        others = jnp.where(high > -1e-2, 1, 1e-3).at[0].set(1)
        stakes = jnp.append(stakes, jnp.abs(others * (high - middle)).max())
    j = jax.random.categorical(pick_key, 2 * jnp.log(stakes))
    output, scenarios = posterior.planned[chances.which][j], tails.scenarios[j]
    matrix = kriging.covariance(output.model, jax.vmap(posterior.embed, (None, 0))(x, scenarios))
    own = jnp.diag(matrix) + output.noise + 10 * output.model.nugget * output.model.variance
    best = scenarios[(matrix.sum(1) ** 2 / own).argmax()]
    return (
        jax.lax.cond(j < len(mean), lambda: best, lambda: risks.most_telling(x, others, key))
        if risks.measures
        else best
    )
