"""Quantile-based reliability design with adaptive Kriging, after Moustapha, Sudret, Bourinet and Guillaume (2016).

One model of each output covers the augmented space: the designs widened by the quantiles of their perturbation,
and the environment. A chance constraint is the quantile that must stay below zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import checks
from jaxrobust.methods.risk._risk_bounds import RiskBounds
from jaxrobust.methods.risk._risks import Risks
from jaxrobust.search import spread


@dataclass(frozen=True, kw_only=True)
class QuantileRBDO(RiskBounds):
    """A global stage finds the limit states; the local stage, that of `RiskBounds`, checks the quantiles.

    Args:
        doubt: the global stage ends once feasibility is in doubt for less than this share of the designs (eta),
            and after a quarter of the calls that follow the initial design at the latest.
    """

    doubt: float = 0.15

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.probability("doubt", self.doubt)

    def _design(self, risks: Risks, optima: Array, key: Array) -> Array:
        local = super()._design(risks, optima, key)

        def enrich() -> Array:
            """The design whose quantiles have the lowest deviation number U."""

            def deviation_number(x: Array) -> Array:
                mean, high = (risks.at(x, beta, coarse=True)[1:] for beta in (0, 1))
                margins = mean / jnp.maximum(high - mean, 1e-12 * risks.scale[1:])
                allowed = risks.posterior.rules(x).max(initial=0) <= 0
                return jnp.where(allowed, jnp.abs(margins.max(initial=-jnp.inf)), jnp.inf)

            designs = spread(jax.random.uniform(key, local.shape), 64)
            numbers = jax.lax.map(deviation_number, designs, batch_size=8)
            doubtful = (numbers <= 2).sum() > self.doubt * jnp.isfinite(numbers).sum()
            return jnp.where(doubtful, designs[numbers.argmin()], local)

        made, left = risks.posterior.calls_made - risks.posterior.initial, risks.posterior.calls_left
        return jax.lax.cond(4 * made < made + left, enrich, lambda: local)
