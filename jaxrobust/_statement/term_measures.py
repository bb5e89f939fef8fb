"""The measures that only terms have, and the estimate of all terms' measures from one sample."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri

from jaxrobust._statement import checks
from jaxrobust._statement.measures import (
    Chance,
    CVaR,
    Mean,
    MeanPlusStd,
    Measure,
    Quantile,
    WorstCase,
    deviation,
    ranked_from_the_top,
)
from jaxrobust._statement.skeleton import array

LEAST_LOG_PROBABILITY = -60  # below this, the normal score of a probability goes on as a logarithm


@dataclass(frozen=True)
class Exact(Measure):
    """The measure of a closed form, which has the same value in every scenario."""

    def reduce(self, values: Array, weights: Array) -> Array:
        return values[0]


@dataclass(frozen=True, kw_only=True)
class Side(Chance):
    """One end of a two-sided chance. It has half the risk as its `probability`, and what the other end leaves.

    Attributes:
        other: how many terms further on the other end is: 1 or -1.
    """

    other: int

    def allowed(self, other_probability: Array) -> Array:
        """The risk that this end may take, given the probability of passing the other."""
        return 2 * self.probability - jnp.minimum(other_probability, self.probability)


@dataclass(frozen=True)
class Exceedance(Measure):
    """`sign` times the normal score of `P[y > 0]`, smoothed so that it has a slope even where no sample is above 0."""

    sign: int = 1

    def reduce(self, values: Array, weights: Array) -> Array:
        distances = jnp.sort(jnp.abs(jax.lax.stop_gradient(values)))
        nearest = distances[min(8, len(values) - 1)]
        width = jnp.maximum(0.05 * deviation(values, weights), 0.1 * nearest) + 1e-30
        log_above = jax.nn.logsumexp(log_ndtr(values / width), b=weights)
        log_below = jax.nn.logsumexp(log_ndtr(-values / width), b=weights)
        log_rarer = jnp.minimum(log_above, log_below)
        score = ndtri(jnp.exp(jnp.maximum(log_rarer, LEAST_LOG_PROBABILITY)))
        score -= jnp.log1p(jnp.maximum(LEAST_LOG_PROBABILITY - log_rarer, 0))
        return self.sign * jnp.where(log_above < log_below, score, -score)

    def bound(self, values: Array, errors: Array, weights: Array) -> Array:
        return self.reduce(values + self.sign * errors, weights)

    @property
    def tail(self) -> float:
        return 1e-5


@dataclass(frozen=True)
class Shifted(Measure):
    """`sign * measure - offset`, for a limit on a measure that does not move with its output, such as a variance."""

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
        ranked, weight_above = ranked_from_the_top(values, weights)
        rank = (weight_above <= self.beyond * (1 + 1e-5)).sum()
        return ranked[jnp.minimum(rank, len(values) - 1)]


def in_output_units(measure: Measure) -> bool:
    """Whether adding a constant to the output is known to add it to the measure. A user's measure is not."""
    return type(measure) in (WorstCase, Mean, MeanPlusStd, Quantile, CVaR, Chance, Side, Exact)


def is_joint(measure: Measure | None) -> TypeGuard[Chance]:
    """Whether the measure is a chance that shares its risk with others."""
    return isinstance(measure, Chance) and bool(measure.joint)


def joint_groups(measures: Sequence[Measure | None]) -> dict[bool | str, list[int]]:
    """The places of the measures in each group of joint chances, under its name. True stands for no name."""
    groups: dict[bool | str, list[int]] = {}
    for j, measure in enumerate(measures):
        if is_joint(measure):
            groups.setdefault(measure.joint if isinstance(measure.joint, str) else True, []).append(j)
    return groups


def joint_probabilities(measures: Sequence[Measure], is_broken: Array, weights: Array) -> Array:
    """For each term, the probability that any term of its group is broken, or NaN if it is in no group.

    Args:
        measures: that of each term.
        is_broken: whether each term is positive in each outcome of a sample. Shape `(terms, n)`.
        weights: those of the outcomes, which sum to one. Shape `(n,)`.
    """
    probabilities = jnp.full(len(measures), jnp.nan)
    for members in map(np.array, joint_groups(measures).values()):
        probabilities = probabilities.at[members].set(is_broken[members].any(0) @ weights)
    return probabilities


def is_conditional(measure: Measure | None) -> bool:
    """Whether the measure is a quantile over the outcomes that meet every constraint."""
    return isinstance(measure, Quantile) and measure.conditional


def rarest(measures: Sequence[Measure]) -> float:
    """The least of the measures' tails."""
    return array([measure.tail for measure in measures]).min()


def allowed_risks(measures: Sequence[Measure], probabilities: Array) -> Array:
    """`Task.allowed_risks`, for terms with these measures."""

    def allowed(j: int, measure: Measure) -> float | Array:
        if isinstance(measure, Side):
            return measure.allowed(jnp.nan_to_num(probabilities[j + measure.other], nan=1.0))
        return measure.probability if isinstance(measure, Chance) else jnp.nan

    return jnp.array([allowed(j, measure) for j, measure in enumerate(measures)], float)


def _unsmoothed(measure: Measure) -> Measure:
    if isinstance(measure, Quantile):
        return OrderStatistic(1 - measure.level)
    if isinstance(measure, Chance):
        return OrderStatistic(measure.probability)
    return measure


def crude(measures: Sequence[Measure]) -> tuple[Measure, ...]:
    """The measures with an order statistic for each quantile that is neither joint nor conditional."""
    return tuple(
        measure if is_joint(measure) or is_conditional(measure) else _unsmoothed(measure) for measure in measures
    )


def reduce_outputs(
    measures: Sequence[Measure],
    values: Array,
    weights: Array,
    errors: Array | None = None,
    *,
    objective: int = 1,
    gaps: bool = False,
) -> Array:
    """Each term's measure. Joint, two-sided and conditional measures depend on other terms, and are resolved here.

    Args:
        measures: that of each term.
        values: a sample of the terms' values, shape `(terms, n)`.
        weights: they sum to one. Shape `(n,)`.
        errors: with these, of the shape of `values`, the result is each measure's `bound`.
        objective: how many of the first terms are objectives.
        gaps: whether the distribution has gaps, as measured samples do. A quantile is then not smoothed, since that
            would bridge them.

    Returns:
        Shape `(terms,)`.
    """
    if errors is None:
        errors = jnp.zeros_like(values)

    def estimator(measure: Measure) -> Measure:
        return _unsmoothed(measure) if gaps else measure

    # Terms are compared in multiples of their own spread, which keeps the outputs' units apart.
    spreads = jax.vmap(deviation, (0, None))(values, weights)
    spreads = jax.lax.stop_gradient(jnp.maximum(spreads, 1e-30))
    standardized = (values + errors) / spreads[:, None]

    of_group: dict[int, Array] = {}
    for members in joint_groups(measures).values():
        worst_member = standardized[np.array(members)].max(0)
        of_group |= dict.fromkeys(members, estimator(measures[members[0]]).reduce(worst_member, weights))

    risks = []
    for j, measure in enumerate(measures):
        if j in of_group:
            risks.append(of_group[j] * spreads[j])
            continue
        own_weights = weights
        if is_conditional(measure):
            own_weights = _where_feasible((values / spreads[:, None])[int(objective) :], weights)
        if isinstance(measure, Side):
            measure = _with_what_is_left(measure, standardized[j + measure.other], weights, gaps)
        risks.append(estimator(measure).bound(values[j], errors[j], own_weights / own_weights.sum()))
    return jnp.stack(risks)


def _where_feasible(limits: Array, weights: Array) -> Array:
    """The weights, faded out smoothly for the outcomes that break a limit."""
    sharpness = 8 * len(weights) ** (1 / 3)
    return weights * (jax.nn.sigmoid(-sharpness * limits.max(0)) + 1e-12)


def _with_what_is_left(side: Side, other_end: Array, weights: Array, gaps: bool) -> Side:
    taken = weights @ (other_end > 0) if gaps else ndtr(Exceedance().reduce(other_end, weights))
    widened = copy.copy(side)
    checks.assign(widened, probability=side.allowed(taken))
    return widened
