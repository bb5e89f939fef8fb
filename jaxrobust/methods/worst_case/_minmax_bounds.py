"""The default for worst-case problems: min-max on confidence bounds, one call a step."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust._statement import Problem
from jaxrobust.methods._composed import Composed
from jaxrobust.search import select
from jaxrobust.surrogate import Estimate, Loop, Output, Posterior, Proposal, Schedule, WorstCases

CAUTION = 1.0, 2.5  # standard deviations that the answer allows for, in the objective and in the constraints
OPTIMISM = 3.0, 50.0  # the range of those by which a bold design may hope to do better
FEASIBLE_HOPE = 0.15  # the share of that optimism left for constraints, which soon leads far outside them
NEWS, NO_NEWS = 2e-3, 1e-5  # a promised gain, of the outputs' range, that is worth following, and one that is none
CLOSING_CALLS = 2
PATIENCE = 3  # steps in a row for which the stopping rule must hold


class Memory(NamedTuple):
    optima: Any  # the cautious and the bold one
    optimism: Array
    settled: Array  # whether the predicted optimum was the cautious one, when last compared
    tight: Array  # for how many steps in a row the stopping rule has held


class Phase(NamedTuple):
    """Every third step and near the end, a call tests the predicted optimum or, once that is settled, its rival."""

    testing: Array
    doubting: Array  # every other test looks for a peak that was missed
    closing: Array

    @classmethod
    def of(cls, posterior: Posterior[Problem], memory: Memory) -> Phase:
        doubting = posterior.step % 6 == 2
        return cls(
            posterior.consolidating & (doubting | ~memory.settled), doubting, posterior.calls_left <= CLOSING_CALLS
        )


@dataclass(frozen=True, kw_only=True)
class MinMaxBounds(Composed[Problem]):
    """Call designs that could be best, each in a bad scenario, and answer with the one that is surely good.

    Args:
        tolerance: stop early once the 95% interval is no wider than this, in the objective's units, and no other
            design promises to gain more than that. By default the whole budget is used.
    """

    tolerance: float | None = None

    kinds: ClassVar[tuple[str, ...]] = ("worst-case",)
    handles: ClassVar[tuple[str, ...]] = ("discrete variables", "scenarios", "fidelities")

    def loop(self, problem: Problem) -> Loop[Problem]:
        return self._compose(schedule=Schedule(passes=6))

    def remember(self, problem: Problem, key: Array) -> Memory:
        optima = jax.tree.map(lambda leaf: jnp.stack([leaf] * 2), WorstCases.start(problem, key))
        return Memory(optima, jnp.array(OPTIMISM[0], float), jnp.array(False), jnp.int32(0))

    def propose(self, posterior: Posterior[Problem], memory: Memory, key: Array) -> Proposal:
        keys, phase = jax.random.split(key, 4), Phase.of(posterior, memory)
        optima = _cautious_and_bold(posterior, memory, phase, keys[0])
        cautious, bold = (jax.tree.map(operator.itemgetter(i), optima) for i in (0, 1))
        answer = WorstCases(posterior).assess(cautious, keys[1])
        memory = _after(memory, posterior, phase, optima, answer)
        chosen = select(phase.closing, cautious, bold)
        scenario = _most_deteriorating(posterior, chosen, jnp.where(phase.doubting, 2 * memory.optimism, 1), keys[2])
        tight = jnp.where(self._little_to_gain(posterior, answer, bold), memory.tight + 1, 0)
        scenario = _now_and_then_inside(scenario, posterior.step, keys[3])
        return Proposal(chosen.x, scenario, answer.stop_if(tight >= PATIENCE), memory._replace(tight=tight))

    def _little_to_gain(self, posterior: Posterior[Problem], answer: Estimate, bold: Any) -> Array | bool:
        if self.tolerance is None:
            return False
        hope = posterior.problem.cost(bold.x) if posterior.cost else posterior.known[0].value(bold.merit)
        return answer.feasible & (answer.interval[1] - jnp.minimum(answer.interval[0], hope) <= self.tolerance)


def _cautious_and_bold(posterior: Posterior[Problem], memory: Memory, phase: Phase, key: Array) -> Any:
    """Two robust optima on the models, stacked, so that their search is compiled once."""
    boldness = jnp.where(phase.testing, 0, jnp.where(posterior.consolidating, 1, memory.optimism))
    bold = posterior.per_output(-boldness, -boldness * jnp.where(posterior.answer.feasible, FEASIBLE_HOPE, 1))
    betas, others = jnp.stack([posterior.per_output(*CAUTION), bold]), memory.optima.x[::-1, None]

    def search(betas: Array, former: Any, seeds: Array) -> Any:
        return WorstCases(posterior).optimum(betas, former, key, seeds, final=memory.tight > 0)

    return jax.vmap(search)(betas, memory.optima, others)


def _after(memory: Memory, posterior: Posterior[Problem], phase: Phase, optima: Any, answer: Estimate) -> Memory:
    """While optimism finds nothing new, it grows: spare calls then test the models where they may be overconfident."""
    promise = optima.merit[0] - optima.merit[1]
    growth = jnp.where(posterior.consolidating, 1, jnp.where(promise < NEWS, 1.5, 0.9))
    settled = jnp.where(phase.testing, answer.feasible & (promise < NO_NEWS), memory.settled)
    return Memory(optima, jnp.clip(memory.optimism * growth, *OPTIMISM), settled, memory.tight)


def _most_deteriorating(posterior: Posterior[Problem], at: Any, distrust: Array, key: Array) -> Array:
    """The scenario of highest expected deterioration, for the output with most at stake."""
    z = jax.vmap(jax.vmap(lambda w: posterior.embed(at.x, w)))(at.scenarios)
    worst = jnp.maximum(jax.vmap(Output.moments)(posterior.planned, z)[0].max(1), posterior.per_output(-jnp.inf, 0))

    def log_deterioration(parameters: tuple[Output, Array], z: Array) -> Array:
        mean, std = parameters[0].moments(z)
        return criteria.log_expected_improvement(-mean, distrust * std, -parameters[1])

    scenarios, stakes = WorstCases(posterior).highest(log_deterioration, (posterior.planned, worst), at, key)
    return scenarios[stakes.argmax()]


def _now_and_then_inside(w: Array, step: Array, key: Array) -> Array:
    """Calls that are all on the faces of the set can never show a bulge between them."""
    inside, coin = jax.random.uniform(key, (2, len(w)))
    return jnp.where((step % 3 == 0) & (w % 1 == 0) & (coin < 0.5), inside, w)
