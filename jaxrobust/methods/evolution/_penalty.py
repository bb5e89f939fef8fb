"""The penalty with which evolution strategies meet constraints: an adaptive augmented Lagrangian.

It follows Arnold and Porter (2015). Being smooth across the boundary, it keeps a strategy's linear convergence.
Values are rows `[f, g1, ...]`, which are NaN for a failed call.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

MARGIN_RATE = 0.2  # The weight of the latest move in each margin.


def value_range(values: Array) -> Array:
    """The range of each column, failures aside. It is negative if nothing succeeded."""
    is_known = ~jnp.isnan(values)
    return jnp.where(is_known, values, -jnp.inf).max(0) - jnp.where(is_known, values, jnp.inf).min(0)


def failed_as_worst(merits: Array) -> Array:
    """The merits with infinity in place of NaN, so that a failed call loses every comparison."""
    return jnp.where(jnp.isnan(merits), jnp.inf, merits)


class Penalty(NamedTuple):
    """The coefficients of each constraint.

    Attributes:
        multipliers: the Lagrange multipliers.
        stiffness: the weights of the squares. Each is zero until its constraint has been seen to vary.
        margins: how far inside the search aims. Without them it could close in on a boundary from outside alone.
        last: the values at the previous centre of the search.
    """

    multipliers: Array
    stiffness: Array
    margins: Array
    last: Array

    @classmethod
    def none(cls, constraints: int) -> Penalty:
        """The penalty with which a search starts."""
        zeros = jnp.zeros(constraints)
        return cls(zeros, zeros, zeros, last=jnp.full(1 + constraints, jnp.nan, float))

    def merit(self, values: Array) -> Array:
        """`f + sum(multiplier g + stiffness g^2 / 2)`, with each term flat beyond its minimum."""
        objective, constraints = values[..., 0], values[..., 1:]
        if len(self.stiffness) == 0:
            return objective
        multipliers = jnp.broadcast_to(self.multipliers, constraints.shape)
        stiffness = jnp.broadcast_to(self.stiffness, constraints.shape)
        margins = jnp.broadcast_to(self.margins, constraints.shape)
        at_minimum = -multipliers / jnp.where(stiffness > 0, stiffness, 1)
        excess = jnp.maximum(constraints + margins, at_minimum)
        return objective + (excess * (multipliers + stiffness * excess / 2)).sum(-1)

    def calibrated(self, values: Array) -> Penalty:
        """Take each first stiffness from the ranges of some rows, so that units do not matter."""
        ranges = value_range(values)
        objective_range = jnp.where(ranges[0] > 0, ranges[0], 1)
        first = 10 * objective_range / ranges[1:] ** 2
        is_first = (self.stiffness == 0) & (ranges[1:] > 0) & jnp.isfinite(first)
        return self._replace(stiffness=jnp.where(is_first, first, self.stiffness))

    def adapted(self, centre: Array, dimension: int, pace: float) -> Penalty:
        """The penalty after the search has moved to the values `centre`. `pace` is the share of a full update."""
        is_known = jnp.isfinite(centre).all()
        excess = centre[1:] + self.margins
        moves = jnp.abs(centre - self.last)[1:]
        multipliers = jnp.maximum(self.multipliers + pace * self.stiffness * excess / 3, 0)
        margins = self.margins + MARGIN_RATE * pace * (moves - self.margins)

        # A stiffness grows while its square hardly counts, or the search is slow to near the boundary.
        merit_change = jnp.abs(self.merit(centre) - self.merit(self.last))
        hardly_counts = self.stiffness * excess**2 < 3 * merit_change / dimension
        is_slow = 3 * moves < jnp.abs(excess)
        factor = 2 ** (pace * jnp.where(hardly_counts | is_slow, 0.25, -1.0) / dimension**0.5)
        is_active = is_known & jnp.isfinite(merit_change) & (self.stiffness * excess > -self.multipliers)

        return Penalty(
            multipliers=jnp.where(is_known, multipliers, self.multipliers),
            stiffness=jnp.where(is_active, self.stiffness * factor, self.stiffness),
            margins=jnp.where(jnp.isfinite(moves), margins, self.margins),
            last=jnp.where(is_known, centre, self.last),
        )
