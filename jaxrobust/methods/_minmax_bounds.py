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
    tight: Array  # for how many steps in a row the stopping rule has held


@dataclass(frozen=True, kw_only=True)
class MinMaxBounds(KrigingMethod):
    """Alternate between the design that could be best and the one that is surely good, each at its likeliest worse case.

    Args:
        tolerance: stop early once the 95% interval is no wider than this, in the objective's units, and no other
            design promises to gain more than that. By default the whole budget is used.
    """

    tolerance: float | None = None

    kinds: ClassVar[tuple[str, ...]] = ("worst-case",)
    _warped: ClassVar[bool] = True

    def _memory(self, problem: Any, key: Array) -> Memory:
        bundles = jnp.stack([first_bundles(problem, key)] * 2)
        return Memory(jnp.full((2, problem.space.design_size), 0.5), bundles, jnp.int32(0))

    def _step(self, problem: Any, state: State, belief: Belief, key: Array) -> tuple[State, Array, Array]:
        memory, first = state.memory, problem.first_constraint
        keys = jax.random.split(key, 3)

        # 1. Two robust optima on the models: a cautious one, which is the answer, and an optimistic one.
        betas = jnp.stack([per_output(problem, 1, 2.5), per_output(problem, -2, -2)])
        seeds = jnp.stack([memory.designs, memory.designs[::-1]])
        passes = jnp.where(state.last | (memory.tight > 0), 40, 8)
        optima = jax.lax.map(
            lambda job: robust_optimum(belief, job[0], keys[0], *job[1:], passes), (betas, seeds, memory.bundles)
        )
        spread = per_output(problem, 3, 3)
        estimate, levels = assess(belief, keys[1], optima.x[0], optima.scenarios[0], spread)

        # 2. The design to call: the cautious one every third step and near the end, else the optimistic one.
        turn = jnp.where(state.consolidating, 0, 1)
        x, bundles = optima.x[turn], optima.scenarios[turn]

        # 3. The scenario of highest expected deterioration there, for the output with most at stake.
        def deterioration(output: Output, bundle: Array, is_constraint: Array) -> tuple[Array, Array]:
            worst = jax.vmap(lambda w: output.moments(belief.space.embed(x, w))[0])(bundle).max()
            worst = jnp.where(is_constraint, jnp.maximum(worst, 0), worst)

            def score(z: Array) -> Array:
                mean, std = output.moments(z)
                return criteria.log_expected_improvement(-mean, std, -worst)

            return highest(belief, score, keys[2], x, bundle)

        scenarios, stakes = jax.vmap(deterioration)(belief.planned, bundles, jnp.arange(problem.outputs) >= first)

        # 4. Stop when the interval and the optimistic gain have both been small three times running.
        tight = jnp.int32(0)
        if self.tolerance is not None:
            hope = belief.values(jnp.full(problem.outputs, optima.merit[1]))[0]
            hope = problem.cost(optima.x[1]) if belief.cost else hope
            gap = estimate.interval[1] - jnp.minimum(estimate.interval[0], hope)
            tight = jnp.where(estimate.feasible & (gap <= self.tolerance), memory.tight + 1, 0)
        estimate = estimate._replace(status=stop_if(tight >= 3))
        state = state._replace(estimate=estimate, memory=Memory(optima.x, optima.scenarios, tight))
        return state, x, scenarios[stakes.argmax()]
