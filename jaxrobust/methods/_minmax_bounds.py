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
from jaxrobust.methods._surrogate_minmax import assess, first_bundles, highest, robust_optimum


class Memory(NamedTuple):
    designs: Array  # the cautious and the optimistic optimum
    bundles: Array  # the worst scenarios of each
    optimism: Array  # in standard deviations
    tight: Array  # for how many steps in a row the stopping rule has held


@dataclass(frozen=True, kw_only=True)
class MinMaxBounds(KrigingMethod):
    """Alternate between the design that could be best and the one that is surely good, each in a bad scenario.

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
        return Memory(jnp.full((2, problem.space.design_size), 0.5), bundles, jnp.array(2.0, float), jnp.int32(0))

    def _step(self, problem: Any, state: State, belief: Belief, key: Array) -> tuple[State, Array, Array]:
        memory = state.memory
        keys = jax.random.split(key, 4)

        # 1. Two robust optima on the models: a cautious one, which is the answer, and an optimistic one.
        betas = jnp.stack([per_output(problem, 1, 2.5), per_output(problem, -memory.optimism, -memory.optimism)])
        seeds = jnp.stack([memory.designs, memory.designs[::-1]])
        final = state.last | (memory.tight > 0)
        optima = jax.lax.map(
            lambda job: robust_optimum(belief, job[0], keys[0], job[1], job[2], final), (betas, seeds, memory.bundles)
        )
        spread = per_output(problem, 3, 3)
        estimate, _ = assess(belief, keys[1], optima.x[0], optima.scenarios[0], spread)

        # While optimism finds nothing new, it grows: spare calls then test the models where they may be overconfident.
        exhausted = optima.merit[0] - optima.merit[1] < 2e-3
        optimism = jnp.clip(memory.optimism * jnp.where(exhausted, 1.5, 0.9), 2, 50)

        # 2. The design to call: the cautious one every third step and near the end, else the optimistic one.
        turn = jnp.where(state.consolidating, 0, 1)
        x, bundles = optima.x[turn], optima.scenarios[turn]

        # 3. The scenario of highest expected deterioration there, for the output with most at stake.
        means, _ = jax.vmap(lambda own, bundle: own.moments(jax.vmap(belief.space.embed, (None, 0))(x, bundle)))(
            belief.planned, bundles
        )
        worst = jnp.maximum(means.max(1), per_output(problem, -jnp.inf, 0))

        distrust = jnp.where(state.issued % 6 == 2, 2 * optimism, 1)  # now and then, look for a peak that was missed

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
        state = state._replace(estimate=estimate, memory=Memory(optima.x, optima.scenarios, optimism, tight))
        return state, x, w
