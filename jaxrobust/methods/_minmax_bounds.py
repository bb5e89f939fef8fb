"""The default for worst-case problems: min-max on confidence bounds, one call a step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust.methods._base import KrigingMethod, State, stop_if
from jaxrobust.methods._belief import Belief, Output, per_output
from jaxrobust.methods._surrogate_minmax import assess, effort, first_bundles, highest, robust_optimum

LEAST_OPTIMISM = 3.0


class Memory(NamedTuple):
    designs: Array  # the cautious and the bold optimum
    bundles: Array  # the worst scenarios of each
    optimism: Array  # in standard deviations
    settled: Array  # whether the predicted optimum was the cautious one, when last compared
    tight: Array  # for how many steps in a row the stopping rule has held


@dataclass(frozen=True, kw_only=True)
class MinMaxBounds(KrigingMethod):
    """Call designs that could be best, each in a bad scenario, and answer with the one that is surely good.

    Args:
        tolerance: stop early once the 95% interval is no wider than this, in the objective's units, and no other
            design promises to gain more than that. By default the whole budget is used.
    """

    tolerance: float | None = None

    kinds: ClassVar[tuple[str, ...]] = ("worst-case",)
    _warped: ClassVar[bool] = True
    _warm_passes: ClassVar[int] = 6

    def _memory(self, problem: Any, key: Array) -> Memory:
        bundles = jnp.stack([first_bundles(problem, key)] * 2)
        designs = jnp.full((2, problem.space.design_size), 0.5)
        return Memory(designs, bundles, jnp.array(LEAST_OPTIMISM, float), jnp.array(False), jnp.int32(0))

    def _step(self, problem: Any, state: State, belief: Belief, key: Array) -> tuple[State, Array, Array]:
        memory = state.memory
        keys = jax.random.split(key, 4)

        # 1. How bold to be. Every third step and near the end, the call tests the predicted optimum; once that is
        # settled, most of those go to its closest rival. Optimism about constraints soon leads far outside them.
        doubting = state.issued % 6 == 2
        testing = state.consolidating & (doubting | ~memory.settled)
        boldness = jnp.where(testing, 0, jnp.where(state.consolidating, 1, memory.optimism))
        bold = per_output(problem, -boldness, -boldness * jnp.where(state.estimate.feasible, 0.15, 1))

        # 2. Two robust optima on the models. The cautious one is the answer, and gets the last two calls.
        closing = state.rows - state.data.count <= 2
        betas = jnp.stack([per_output(problem, 1, 2.5), bold])
        seeds = jnp.stack([memory.designs, memory.designs[::-1]])
        thorough = testing | closing | bool(problem.constraints)  # feasible regions come and go as the models change
        efforts = effort(state, jnp.stack([thorough, True]), memory.tight > 0)
        optima = jax.lax.map(
            lambda job: robust_optimum(belief, job[0], keys[0], *job[1:]), (betas, seeds, memory.bundles, efforts)
        )
        estimate, _ = assess(belief, keys[1], optima.x[0], optima.scenarios[0], per_output(problem, 3, 3))
        turn = jnp.where(closing, 0, 1)
        x, bundles = optima.x[turn], optima.scenarios[turn]

        # While optimism finds nothing new, it grows: spare calls then test the models where they may be overconfident.
        promise = optima.merit[0] - optima.merit[1]
        growth = jnp.where(state.consolidating, 1, jnp.where(promise < 2e-3, 1.5, 0.9))
        optimism = jnp.clip(memory.optimism * growth, LEAST_OPTIMISM, 50)
        settled = jnp.where(testing, estimate.feasible & (promise < 1e-5), memory.settled)

        # 3. The scenario of highest expected deterioration there, for the output with most at stake.
        means, _ = jax.vmap(lambda own, bundle: own.moments(jax.vmap(belief.space.embed, (None, 0))(x, bundle)))(
            belief.planned, bundles
        )
        worst = jnp.maximum(means.max(1), per_output(problem, -jnp.inf, 0))

        distrust = jnp.where(doubting, 2 * optimism, 1)  # now and then, look for a peak that was missed

        def log_deterioration(parameters: tuple[Output, Array], z: Array) -> Array:
            mean, std = parameters[0].moments(z)
            return criteria.log_expected_improvement(-mean, distrust * std, -parameters[1])

        scenarios, stakes = highest(belief, log_deterioration, (belief.planned, worst), keys[2], x, bundles)

        # Calls that are all on the faces of the set can never show a bulge between them, so some step inside.
        w, (inside, coin) = scenarios[stakes.argmax()], jax.random.uniform(keys[3], (2, scenarios.shape[1]))
        w = jnp.where((state.issued % 3 == 0) & (w % 1 == 0) & (coin < 0.5), inside, w)

        # 4. Stop when the interval and the optimistic gain have both been small three times running.
        tight = jnp.int32(0)
        if self.tolerance is not None:
            hope = belief.values(jnp.full(problem.outputs, optima.merit[1]))[0]
            hope = problem.cost(optima.x[1]) if belief.cost else hope
            gap = estimate.interval[1] - jnp.minimum(estimate.interval[0], hope)
            tight = jnp.where(estimate.feasible & (gap <= self.tolerance), memory.tight + 1, 0)
        estimate = estimate._replace(status=stop_if(tight >= 3))
        state = state._replace(estimate=estimate, memory=Memory(optima.x, optima.scenarios, optimism, settled, tight))
        return state, x, w
