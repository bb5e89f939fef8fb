"""Risk measures: what is made of an uncertain output, and how to estimate it from weighted samples.

Estimators are differentiable in the samples. Evaluate them on the same draws for every design
(common random numbers) and they are smooth in the design too.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri

from jaxrobust._statement import checks
from jaxrobust._statement.precision import unrounded
from jaxrobust._statement.skeleton import array, library


@dataclass(frozen=True)
class Measure:
    """A risk measure. Subclass it as a frozen dataclass and define `reduce`."""

    def reduce(self, values: Array, weights: Array) -> Array:
        """The measure of `values`, shape `(n,)`, under `weights` that sum to one."""
        raise NotImplementedError

    @unrounded
    def estimate(self, values: Array, weights: Array | None = None) -> Array:
        """The measure of a sample, with equal weights unless given."""
        values = jnp.asarray(values) * 1.0
        weights = jnp.ones_like(values) if weights is None else jnp.asarray(weights)
        return self.reduce(values, weights / weights.sum())

    def bound(self, values: Array, errors: Array, weights: Array) -> Array:
        """The measure if each value is off by up to its error: the highest for positive errors, else the lowest.

        This default is right for a measure that grows with the values.
        """
        return self.reduce(values + errors, weights)

    @property
    def tail(self) -> float:
        """The probability of the outcomes that decide the measure; samples are spread to reach them."""
        return 0.5


@dataclass(frozen=True)
class WorstCase(Measure):
    """The maximum over a set."""

    def reduce(self, values: Array, weights: Array) -> Array:
        return values.max()


@dataclass(frozen=True)
class Mean(Measure):
    """The expectation."""

    def reduce(self, values: Array, weights: Array) -> Array:
        return weights @ values


def _deviation(values: Array, weights: Array) -> Array:
    variance = weights @ (values - weights @ values) ** 2
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def _deviation_bound(values: Array, errors: Array, weights: Array) -> Array:
    """Move each value away from the mean, or towards it but not across."""
    offset = values - weights @ values
    return _deviation(jnp.where(offset < 0, -1, 1) * jnp.maximum(jnp.abs(offset) + errors, 0), weights)


@dataclass(frozen=True)
class Variance(Measure):
    """The variance."""

    def reduce(self, values: Array, weights: Array) -> Array:
        return _deviation(values, weights) ** 2

    def bound(self, values: Array, errors: Array, weights: Array) -> Array:
        return _deviation_bound(values, errors, weights) ** 2


@dataclass(frozen=True)
class MeanPlusStd(Measure):
    """The mean plus `r` standard deviations."""

    r: float = 1.0

    def __post_init__(self) -> None:
        checks.non_negative("r", self.r)

    def reduce(self, values: Array, weights: Array) -> Array:
        return weights @ values + self.r * _deviation(values, weights)

    def bound(self, values: Array, errors: Array, weights: Array) -> Array:
        return weights @ (values + errors) + self.r * _deviation_bound(values, errors, weights)


def _ranked(values: Array, weights: Array) -> tuple[Array, Array]:
    """The values from the highest down, and the weight at or above each."""
    order = jnp.argsort(-jax.lax.stop_gradient(values))
    return values[order], jnp.cumsum(weights[order])


def upper_quantile(values: Array, weights: Array, tail: float | Array) -> Array:
    """An average of the order statistics near the quantile, under a normal window on their normal scores.

    The window is symmetric, so it adds no bias for a normal output, and it narrows as n^(-1/3).
    """
    ranked, above = _ranked(values, weights)
    tiny = jnp.finfo(values.dtype).eps
    scores = ndtri(jnp.clip(above[:-1], tiny**2, 1 - tiny)) - ndtri(tail)
    window = ndtr(scores * 2 * len(values) ** (1 / 3))
    return jnp.diff(window, prepend=0.0, append=1.0) @ ranked


def _rarer(probability: float) -> float:
    return library(probability).minimum(probability, 1 - probability)


def rarest(measures: tuple[Measure, ...]) -> float:
    """The least of the measures' tails."""
    tails = [measure.tail for measure in measures]
    return array(tails).min()


@dataclass(frozen=True)
class _AtLevel(Measure):
    level: float

    def __post_init__(self) -> None:
        checks.probability(f"the level of {type(self).__name__}", self.level)

    @property
    def tail(self) -> float:
        return _rarer(self.level)


@dataclass(frozen=True)
class Quantile(_AtLevel):
    """The least q with `P[output <= q] >= level`; if `conditional`, among outcomes that meet every constraint."""

    _: KW_ONLY
    conditional: bool = False

    def reduce(self, values: Array, weights: Array) -> Array:
        return upper_quantile(values, weights, 1 - self.level)


@dataclass(frozen=True)
class CVaR(_AtLevel):
    """The mean of the worst `1 - level` of the outcomes."""

    def reduce(self, values: Array, weights: Array) -> Array:
        ranked, above = _ranked(values, weights)
        return jnp.diff(jnp.minimum(above / (1 - self.level), 1), prepend=0.0) @ ranked


@dataclass(frozen=True)
class Chance(Measure):
    """The constraint `P[g > 0] <= probability`, measured as the quantile of g that must not exceed zero.

    The constraints marked `joint` share one probability: that any of them is violated.
    """

    probability: float
    _: KW_ONLY
    joint: bool = False

    def __post_init__(self) -> None:
        checks.probability("the probability of Chance", self.probability)

    def reduce(self, values: Array, weights: Array) -> Array:
        return upper_quantile(values, weights, self.probability)

    @property
    def tail(self) -> float:
        return _rarer(self.probability)


@dataclass(frozen=True, kw_only=True)
class Side(Chance):
    """One end of a two-sided chance. It has half the probability, and whatever the `other` end leaves of its half.

    That end's row lies so many rows from this one.
    """

    other: int


@dataclass(frozen=True)
class Exceedance(Measure):
    """The normal score of `P[output > 0]`, smoothed so that it has a slope even where no sample is above zero."""

    def reduce(self, values: Array, weights: Array) -> Array:
        nearest = jnp.sort(jnp.abs(jax.lax.stop_gradient(values)))[min(8, len(values) - 1)]
        width = jnp.maximum(0.05 * _deviation(values, weights), 0.1 * nearest) + 1e-30
        above, below = (jax.nn.logsumexp(log_ndtr(side * values / width), b=weights) for side in (1, -1))
        rarer = jnp.minimum(above, below)
        score = ndtri(jnp.exp(jnp.maximum(rarer, -60))) - jnp.log1p(jnp.maximum(-60 - rarer, 0))
        return jnp.where(above < below, score, -score)

    @property
    def tail(self) -> float:
        return 1e-5


@dataclass(frozen=True)
class Shifted(Measure):
    """`sign * measure - offset`, for a measure that does not move with its output."""

    measure: Measure
    sign: int
    offset: float

    def reduce(self, values: Array, weights: Array) -> Array:
        return self.sign * self.measure.reduce(values, weights) - self.offset

    def bound(self, values: Array, errors: Array, weights: Array) -> Array:
        return self.sign * self.measure.bound(values, self.sign * errors, weights) - self.offset

    @property
    def tail(self) -> float:
        return self.measure.tail


@dataclass(frozen=True)
class OrderStatistic(Measure):
    """The crude estimator of a quantile: the least value above which no more than `beyond` of the weight lies."""

    beyond: float

    def reduce(self, values: Array, weights: Array) -> Array:
        ranked, above = _ranked(values, weights)
        return ranked[jnp.minimum((above <= self.beyond * (1 + 1e-5)).sum(), len(values) - 1)]


def _unsmoothed(measure: Measure) -> Measure:
    if isinstance(measure, Quantile):
        return OrderStatistic(1 - measure.level)
    return OrderStatistic(measure.probability) if isinstance(measure, Chance) else measure


def crude(measures: Sequence[Measure]) -> tuple[Measure, ...]:
    """With an order statistic for each quantile that is neither joint nor conditional."""
    return tuple(m if is_joint(m) or getattr(m, "conditional", False) else _unsmoothed(m) for m in measures)


def is_joint(measure: Measure) -> bool:
    return isinstance(measure, Chance) and measure.joint


def reduce_outputs(
    measures: tuple[Measure, ...],
    values: Array,
    weights: Array,
    errors: Array | None = None,
    *,
    objective: bool = True,
    gaps: bool = False,
) -> Array:
    """Each output's measure, or its bound given `errors`, from samples of shape `(outputs, n)`.

    Joint, two-sided and conditional measures depend on other rows, so they are resolved here. Every member of a
    joint constraint is shifted by the same multiple of its own spread, which keeps the outputs' units apart.
    If the distribution has `gaps`, as measured samples do, a quantile is not smoothed, since that would bridge them.
    """
    estimator = _unsmoothed if gaps else lambda measure: measure
    errors = jnp.zeros_like(values) if errors is None else errors
    spread = jax.lax.stop_gradient(jnp.maximum(jax.vmap(_deviation, (0, None))(values, weights), 1e-30))
    relative = (values + errors) / spread[:, None]
    joint = [j for j, measure in enumerate(measures) if is_joint(measure)]
    system = estimator(measures[joint[0]]).reduce(relative[jnp.array(joint)].max(0), weights) if joint else 0.0
    risks = []
    for j, measure in enumerate(measures):
        mass = weights
        if isinstance(measure, Quantile) and measure.conditional:
            limits = (values / spread[:, None])[int(objective) :]
            mass = weights * (jax.nn.sigmoid(-8 * len(weights) ** (1 / 3) * limits.max(0)) + 1e-12)
        if isinstance(measure, Side):
            other = relative[j + measure.other]
            taken = weights @ (other > 0) if gaps else ndtr(Exceedance().reduce(other, weights))
            taken = jnp.minimum(taken, measure.probability)
            checks.assign(measure := copy.copy(measure), probability=2 * measure.probability - taken)
        own = estimator(measure).bound(values[j], errors[j], mass / mass.sum())
        risks.append(system * spread[j] if j in joint else own)
    return jnp.stack(risks)
