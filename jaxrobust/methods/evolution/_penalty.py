"""The penalty with which evolution strategies meet constraints: an adaptive augmented Lagrangian.

It follows Arnold and Porter (2015). Being smooth across the boundary, it keeps a strategy's linear convergence.
Values are rows `[f, g1, ...]`.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


def spread(values: Array) -> Array:
    """The range of each column, failures aside; negative if nothing succeeded."""
    known = ~jnp.isnan(values)
    return jnp.where(known, values, -jnp.inf).max(0) - jnp.where(known, values, jnp.inf).min(0)


class Penalty(NamedTuple):
    multipliers: Array
    stiffness: Array  # zero until the constraint has been seen to vary
    margins: Array  # the search aims this far inside, or it could close in on a boundary from outside alone
    last: Array  # the values at the previous centre of the search

    def merit(self, values: Array) -> Array:
        """`f + sum(multiplier g + stiffness g^2 / 2)`, with each term flat beyond its minimum."""
        if not len(self.stiffness):
            return values[..., 0]
        multipliers, stiffness, margins = (jnp.broadcast_to(part, values[..., 1:].shape) for part in self[:3])
        g = jnp.maximum(values[..., 1:] + margins, -multipliers / jnp.where(stiffness > 0, stiffness, 1))
        return values[..., 0] + (g * (multipliers + stiffness * g / 2)).sum(-1)

    def calibrated(self, values: Array) -> Penalty:
        """Take each first stiffness from the ranges of some rows, so that units do not matter."""
        ranges = spread(values)
        first = 10 * jnp.where(ranges[0] > 0, ranges[0], 1) / ranges[1:] ** 2
        unset = (self.stiffness == 0) & (ranges[1:] > 0) & jnp.isfinite(first)
        return self._replace(stiffness=jnp.where(unset, first, self.stiffness))

    def adapted(self, centre: Array, dimension: int, pace: float) -> Penalty:
        """After the search has moved to a point with the values `centre`; `pace` is the share of a full update."""
        g, known = centre[1:] + self.margins, jnp.isfinite(centre).all()
        moved = jnp.abs(centre - self.last)[1:]
        change = jnp.abs(self.merit(centre) - self.merit(self.last))
        soft = (self.stiffness * g**2 < 3 * change / dimension) | (3 * moved < jnp.abs(g))
        active = known & jnp.isfinite(change) & (self.stiffness * g > -self.multipliers)
        factor = 2 ** (pace * jnp.where(soft, 0.25, -1.0) / dimension**0.5)
        multipliers = jnp.maximum(self.multipliers + pace * self.stiffness * g / 3, 0)
        return Penalty(
            jnp.where(known, multipliers, self.multipliers),
            jnp.where(active, self.stiffness * factor, self.stiffness),
            jnp.where(jnp.isfinite(moved), self.margins + 0.2 * pace * (moved - self.margins), self.margins),
            jnp.where(known, centre, self.last),
        )


def no_penalty(constraints: int) -> Penalty:
    zeros = jnp.zeros(constraints)
    return Penalty(zeros, zeros, zeros, jnp.full(1 + constraints, jnp.nan, float))
