"""The default for risk measures other than a plain mean: optimism on Monte Carlo estimates made with the models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Z95, Doubt, Problem, checks
from jaxrobust.methods._composed import Composed
from jaxrobust.methods.risk._cases import first_cases, renewed
from jaxrobust.methods.risk._risks import COARSE, Risks
from jaxrobust.search import if_needed
from jaxrobust.surrogate import Estimate, Posterior, Proposal

CAUTION = 0.5, 2.2  # standard deviations that the answer allows for, in the objective and in the constraints
OPTIMISM = 1.5
ACTIVE = 3.0  # a constraint within this many standard deviations of its limit is worth a call
PATIENCE = 3  # steps in a row for which the stopping rule must hold


class Memory(NamedTuple):
    key: Array  # of the common random numbers
    designs: Array  # the cautious and the optimistic optimum
    tight: Array  # for how many steps in a row the stopping rule has held
    cases: Any  # of the sets, if there are any


@dataclass(frozen=True, kw_only=True)
class RiskBounds(Composed[Problem]):
    """Alternate between the design that could be best and the one that is surely good, calling where it tells most.

    Args:
        samples: the quasi-Monte Carlo sample on which each measure is estimated.
        tolerance: stop early once the objective is known to within this, in its own units, and no other design
            promises to gain more. By default the whole budget is used.
    """

    samples: int = 1024
    tolerance: float | None = None

    kinds: ClassVar[tuple[str, ...]] = ("random",)
    handles: ClassVar[tuple[str, ...]] = (
        "discrete variables",
        "scenarios",
        "samples",
        "sets with distributions",
        "fidelities",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count("samples", self.samples, COARSE, 65_536)

    def remember(self, problem: Problem, key: Array) -> Memory:
        designs, lattice = jnp.full((2, problem.space.design_size), 0.5), problem.space.lattice
        return Memory(key, lattice.snap(designs) if lattice else designs, jnp.int32(0), first_cases(problem, key))

    def propose(self, posterior: Posterior[Problem], memory: Memory, key: Array) -> Proposal:
        keys = jax.random.split(key, 3)
        risks = Risks(posterior, memory.key, self.samples, cases=memory.cases)

        # 1. Two optima on the models: a cautious one, which is the answer, and an optimistic one.
        betas = jnp.stack([posterior.per_output(*CAUTION), posterior.per_output(-OPTIMISM, -OPTIMISM)])
        seeds, passes = (
            jnp.stack([memory.designs, memory.designs[::-1]]),
            jnp.where(posterior.last | (memory.tight > 0), 30, 6),
        )
        optima = jax.lax.map(lambda job: risks.optimum(job[0], keys[0], job[1], passes), (betas, seeds))
        risks = renewed(risks, optima[::-1], Z95, keys[1])

        # 2. The design to call, and the measures' bounds there and at the two optima.
        x = optima[jnp.where(posterior.consolidating, 0, 1)]
        designs, spreads = jnp.stack([*[optima[0]] * 3, optima[1], x]), jnp.array([-Z95, 0, Z95, -OPTIMISM, ACTIVE])
        low, values, high, hope, feared = jax.lax.map(
            lambda job: risks.at(*job, outputs=risks.known), (designs, spreads)
        )

        # 3. The scenario that tells most about the objective and the constraints that may be active.
        stakes = jnp.where(feared > -1e-2 * risks.scale, 1, 1e-3).at[0].set(1)
        w = risks.most_telling(x, stakes, keys[2])

        # 4. Stop when the bounds have left little to gain three times running.
        feasible = jnp.concatenate([high[1:], posterior.cheap(optima[0])]).max(initial=0) <= 0
        small = self.tolerance is not None and high[0] - jnp.minimum(low[0], hope[0]) <= self.tolerance
        tight = jnp.where(feasible & small, memory.tight + 1, 0)
        unreached = if_needed(posterior.last | (tight > 0), lambda: risks.unreached(optima[0]), jnp.array(False))
        estimate = Estimate.between(optima[0], w, low, values, high, feasible)
        estimate = estimate._replace(
            doubts=Doubt.EXTRAPOLATION.when(unreached),
            scenarios=risks.worst(optima[0]),
            constraint_probabilities=risks.probabilities(optima[0]),
        )
        return Proposal(x, w, estimate.stop_if(tight >= PATIENCE), Memory(memory.key, optima, tight, risks.cases))
