"""Risk measures: what is made of an uncertain output, and how to estimate it from weighted samples.

Estimators are differentiable in the samples. Evaluate them on the same draws for every design
(common random numbers) and they are smooth in the design too.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from jaxrobust._statement import checks
from jaxrobust._statement.precision import unrounded
from jaxrobust._statement.skeleton import library

_NO_NAMES = ("", "true", "false", "yes", "no", "on", "off")  # Whoever writes one of these means a flag.


@dataclass(frozen=True)
class Measure:
    """A risk measure. To make your own, subclass it as a frozen dataclass and define `reduce`.

    >>> float(rb.Mean().estimate([1.0, 2.0, 6.0]).round(6))
    3.0
    """

    def reduce(self, values: Array, weights: Array) -> Array:
        """The measure of a weighted sample, as one number that is differentiable in the values.

        Args:
            values: shape `(n,)`. High values are the bad ones.
            weights: they sum to one. Shape `(n,)`.
        """
        raise NotImplementedError

    @unrounded
    def estimate(self, values: ArrayLike, weights: ArrayLike | None = None) -> Array:
        """The measure of a sample of shape `(n,)`. The weights are equal unless given, and need not sum to one."""
        values = jnp.asarray(values) * 1.0
        weights = jnp.ones_like(values) if weights is None else jnp.asarray(weights)
        return self.reduce(values, weights / weights.sum())

    def bound(self, values: Array, errors: Array, weights: Array) -> Array:
        """The measure if each value is off by up to its error: the highest for positive errors, else the lowest.

        All three arguments have shape `(n,)`. This default is right for a measure that grows with the values.
        """
        return self.reduce(values + errors, weights)

    @property
    def tail(self) -> float:
        """The probability of the outcomes that decide the measure. Samples are spread to reach them."""
        return 0.5


@dataclass(frozen=True)
class WorstCase(Measure):
    """The maximum over a set, `max_u y(u)`.

    >>> float(rb.WorstCase().estimate([1.0, 2.0, 6.0]))
    6.0
    """

    def reduce(self, values: Array, weights: Array) -> Array:
        return values.max()


@dataclass(frozen=True)
class Mean(Measure):
    """The expectation, `E[y]`."""

    def reduce(self, values: Array, weights: Array) -> Array:
        return weights @ values


@dataclass(frozen=True)
class Variance(Measure):
    """The variance, `E[(y - E[y])^2]`.

    >>> float(rb.Variance().estimate([1.0, 5.0]))
    4.0
    """

    def reduce(self, values: Array, weights: Array) -> Array:
        return deviation(values, weights) ** 2

    def bound(self, values: Array, errors: Array, weights: Array) -> Array:
        return _deviation_bound(values, errors, weights) ** 2


@dataclass(frozen=True)
class MeanPlusStd(Measure):
    """The mean plus some standard deviations, `E[y] + r sqrt(Var[y])`.

    Args:
        r: how many standard deviations; not negative.

    >>> float(rb.MeanPlusStd(3).estimate([1.0, 5.0]))
    9.0
    """

    r: float = 1.0

    def __post_init__(self) -> None:
        checks.non_negative("r", self.r)

    def reduce(self, values: Array, weights: Array) -> Array:
        return weights @ values + self.r * deviation(values, weights)

    def bound(self, values: Array, errors: Array, weights: Array) -> Array:
        return weights @ (values + errors) + self.r * _deviation_bound(values, errors, weights)


@dataclass(frozen=True)
class _AtLevel(Measure):
    level: float

    def __post_init__(self) -> None:
        checks.probability(f"the level of {type(self).__name__}", self.level)

    @property
    def tail(self) -> float:
        return _rarer_side(self.level)


@dataclass(frozen=True)
class Quantile(_AtLevel):
    """The least `q` with `P[y <= q] >= level`.

    Args:
        level: a probability strictly between 0 and 1.
        conditional: count only the outcomes that meet every constraint. This is for an objective.

    >>> float(rb.Quantile(0.5).estimate([1.0, 2.0, 3.0]).round(3))
    2.0
    """

    _: KW_ONLY
    conditional: bool = False

    def reduce(self, values: Array, weights: Array) -> Array:
        return upper_quantile(values, weights, 1 - self.level)


@dataclass(frozen=True)
class CVaR(_AtLevel):
    """The conditional value at risk, `E[y | y >= q]`, where `q` is the quantile at `level`.

    Args:
        level: a probability strictly between 0 and 1. The worst `1 - level` of the outcomes are averaged.

    >>> float(rb.CVaR(0.5).estimate([1.0, 2.0, 4.0, 8.0]))
    6.0
    """

    def reduce(self, values: Array, weights: Array) -> Array:
        ranked, weight_above = ranked_from_the_top(values, weights)
        share_of_tail = jnp.minimum(weight_above / (1 - self.level), 1)
        return jnp.diff(share_of_tail, prepend=0.0) @ ranked


@dataclass(frozen=True)
class Chance(Measure):
    """The constraint `P[g > 0] <= probability`, measured as the quantile of `g` that must not exceed zero.

    Args:
        probability: the allowed risk, strictly between 0 and 1.
        joint: the name of a group of constraints that share one risk, which is that any of them is violated. All
            that are marked with True form a group too.

    >>> bool(rb.Chance(0.25).estimate([-3.0, -2.0, -1.0, -1.0, -0.5, -0.5, -0.5, 0.1]) <= 0)
    True
    """

    probability: float
    _: KW_ONLY
    joint: bool | str = False

    def __post_init__(self) -> None:
        checks.probability("the probability of Chance", self.probability)
        if isinstance(self.joint, str) and self.joint.strip().casefold() in _NO_NAMES:
            raise ValueError(f"joint must be true, false or the name of a group; got {self.joint!r}")

    def reduce(self, values: Array, weights: Array) -> Array:
        return upper_quantile(values, weights, self.probability)

    @property
    def tail(self) -> float:
        return _rarer_side(self.probability)


def deviation(values: Array, weights: Array) -> Array:
    """The weighted standard deviation, with a slope of zero where it vanishes."""
    variance = weights @ (values - weights @ values) ** 2
    is_positive = variance > 0
    return jnp.where(is_positive, jnp.sqrt(jnp.where(is_positive, variance, 1)), 0)


def _deviation_bound(values: Array, errors: Array, weights: Array) -> Array:
    """The deviation once each value has moved away from the mean by its error, or towards it but not across."""
    offsets = values - weights @ values
    sides = jnp.where(offsets < 0, -1, 1)
    return deviation(sides * jnp.maximum(jnp.abs(offsets) + errors, 0), weights)


def ranked_from_the_top(values: Array, weights: Array) -> tuple[Array, Array]:
    """The values from the highest down, and the weight at or above each."""
    order = jnp.argsort(-jax.lax.stop_gradient(values))
    return values[order], jnp.cumsum(weights[order])


def upper_quantile(values: Array, weights: Array, tail: float | Array) -> Array:
    """The value that is exceeded with probability `tail`, as an average of the order statistics near it.

    They are weighted by a normal window on their normal scores. The window is symmetric, so it adds no bias for a
    normal output, and it narrows as n^(-1/3).
    """
    ranked, weight_above = ranked_from_the_top(values, weights)
    tiny = jnp.finfo(values.dtype).eps
    scores = ndtri(jnp.clip(weight_above[:-1], tiny**2, 1 - tiny)) - ndtri(tail)
    window = ndtr(scores * 2 * len(values) ** (1 / 3))
    return jnp.diff(window, prepend=0.0, append=1.0) @ ranked


def _rarer_side(probability: float) -> float:
    return library(probability).minimum(probability, 1 - probability)
