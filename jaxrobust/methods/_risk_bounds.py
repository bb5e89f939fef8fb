"""The default for risk measures other than a plain mean: optimism on Monte Carlo estimates made with the models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import checks
from jaxrobust.methods._base import Estimate, KrigingMethod, State, stop_if
from jaxrobust.methods._belief import Belief, per_output
from jaxrobust.methods._surrogate_risk import COARSE, Risks


class Memory(NamedTuple):
    key: Array  # of the common random numbers
    designs: Array  # the cautious and the optimistic optimum
    tight: Array  # for how many steps in a row the stopping rule has held


@dataclass(frozen=True, kw_only=True)
class RiskBounds(KrigingMethod):
    """Alternate between the design that could be best and the one that is surely good, calling where it tells most.

    Args:
        samples: the quasi-Monte Carlo sample on which each measure is estimated.
        tolerance: stop early once the objective is known to within this, in its own units, and no other design
            promises to gain more. By default the whole budget is used.
    """

    samples: int = 1024
    tolerance: float | None = None

    kinds: ClassVar[tuple[str, ...]] = ("random",)
    _warped: ClassVar[bool] = True
    _reach: ClassVar[float] = 0.75

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count("samples", self.samples, COARSE, 65_536)

    def _memory(self, problem: Any, key: Array) -> Memory:
        return Memory(key, jnp.full((2, problem.space.design_size), 0.5), jnp.int32(0))

    def _design(self, state: State, risks: Risks, optima: Array, key: Array) -> Array:
        """The cautious design every third step and near the end, else the optimistic one."""
        return optima[jnp.where(state.consolidating, 0, 1)]

    def _step(self, problem: Any, state: State, belief: Belief, key: Array) -> tuple[State, Array, Array]:
        memory, keys = state.memory, jax.random.split(key, 3)
        risks = Risks(belief, memory.key, self.samples)

        # 1. Two optima on the models: a cautious one, which is the answer, and an optimistic one.
        betas = jnp.stack([per_output(problem, 0.5, 1.5), per_output(problem, -1.5, -1.5)])
        seeds, passes = (
            jnp.stack([memory.designs, memory.designs[::-1]]),
            jnp.where(state.last | (memory.tight > 0), 30, 6),
        )
        optima = jax.lax.map(lambda job: risks.optimum(job[0], keys[0], job[1], passes), (betas, seeds))

        # 2. The design to call, and the measures' bounds there and at the two optima.
        x = self._design(state, risks, optima, keys[1])
        designs, spreads = jnp.stack([*[optima[0]] * 3, optima[1], x]), jnp.array([-1.96, 0, 1.96, -1.5, 3])
        low, values, high, hope, feared = jax.lax.map(
            lambda job: risks.at(*job, outputs=belief.known), (designs, spreads)
        )

        # 3. The scenario that tells most about the objective and the constraints that may be active.
        stakes = jnp.where(feared > -1e-2 * risks.scale, 1, 1e-3).at[0].set(1)
        w = risks.most_telling(x, stakes, keys[2])

        # 4. Stop when the bounds have left little to gain three times running.
        feasible = jnp.concatenate([values[1:], belief.cheap(optima[0])]).max(initial=0) <= 0
        small = self.tolerance is not None and high[0] - jnp.minimum(low[0], hope[0]) <= self.tolerance
        tight = jnp.where(feasible & small, memory.tight + 1, 0)
        estimate = Estimate(optima[0], w, values, jnp.stack([low[0], high[0]]), feasible, stop_if(tight >= 3))
        return state._replace(estimate=estimate, memory=Memory(memory.key, optima, tight)), x, w
