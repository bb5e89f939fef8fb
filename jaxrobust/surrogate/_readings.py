"""The contest between readings of an output: each is fitted, and the one that predicts the calls best is kept.

Readings have different kinds of likelihood, so they are compared on what all of them predict. From the other calls,
each gives a probability to the *rank* of a call's value among those seen, and to its *side* of the limit. Ranks choose
what is made of the two ends. Sides then choose whether the values help at all in finding the limit.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxrobust import kriging
from jaxrobust._statement import Doubt, Task
from jaxrobust.kriging import Assumptions, Family, Hyper, Sample, squared_distances
from jaxrobust.search import if_needed, select
from jaxrobust.surrogate._data import OUTLIER, SENTINEL, Data, fitted_samples
from jaxrobust.surrogate._roles import roles_of
from jaxrobust.surrogate._screening import (
    END_READINGS,
    NO_SIDE,
    READINGS,
    Reading,
    Suspects,
    can_read_sides,
    is_left_out,
    is_unsafe,
    marks_of,
    with_marks,
)
from jaxrobust.surrogate._specification import FIRST_PASSES, Effort, Fit, Schedule, scheduled, tuned

GROWTH = 1.15  # of the data between two contests
ROUNDS_OF_BOUNDS = 4  # in a contest, bounds alone are fitted this often, since each fit changes their sites
STRAY = 0.01  # the share of calls that any reading may miss altogether, so that no one call decides
SIDE_PRICE = 2.0  # in log probability, by which sides alone must predict better than the values do


class Readings(NamedTuple):
    """The state of the contest.

    Attributes:
        chosen: the reading of each output.
        hypers: the last fit of each of the `READINGS` of each output.
        were_open: which of them took part in the last contest. Shape `(READINGS, outputs)`.
        next_contest: the number of calls at which another is due.
        is_strained: for each output, whether its model has ever done badly at the limit.
    """

    chosen: Reading
    hypers: Hyper
    were_open: Array
    next_contest: Array
    is_strained: Array

    @classmethod
    def start(cls, fit: Fit) -> Readings:
        """Every output is read as it comes."""
        outputs = len(fit.spans)
        zeros = jnp.zeros(outputs, jnp.int32)
        hypers = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (READINGS, *leaf.shape)), fit.hyper)
        return cls(Reading(zeros, zeros), hypers, jnp.zeros((READINGS, outputs), bool), jnp.int32(0), zeros > 0)

    def after_review(self, is_strained: Array, doubts: Array | int) -> Readings:
        """With what the review of an answer found. One that the calls contradict brings the next contest forward."""
        next_contest = jnp.where(doubts & Doubt.CONTRADICTED != 0, 0, self.next_contest).astype(jnp.int32)
        return self._replace(is_strained=self.is_strained | is_strained, next_contest=next_contest)


class Score(NamedTuple):
    """The sums over the calls of the log probability that a reading gives to their ranks, and to their sides."""

    ranks: Array
    sides: Array


class Evidence(NamedTuple):
    """The calls of one output as they came, under the sign and the offset of its model.

    Attributes:
        rows: which of them are predicted.
        below, above: the values halfway to the next that were seen, which are infinite at the ends.
        is_high: which of them lie above the limit. One on the limit counts as on its safe side.
    """

    rows: Array
    below: Array
    above: Array
    is_high: Array


def _evidence(values: Array, rows: Array, is_high: Array) -> Evidence:
    lower = jnp.where(rows[None] & (values[None] < values[:, None]), values[None], -jnp.inf).max(1)
    higher = jnp.where(rows[None] & (values[None] > values[:, None]), values[None], jnp.inf).min(1)
    return Evidence(rows, (values + lower) / 2, (values + higher) / 2, is_high)


def _chance_of_sentinel(points: Array, rows: Array, is_sentinel: Array) -> Array:
    """For each call, halfway between the share of sentinels and whether the nearest other call gave one."""
    others = rows[None] & ~np.eye(len(rows), dtype=bool)
    nearest = jnp.where(others, squared_distances(points, points), jnp.inf).argmin(1)
    share = is_sentinel.sum(dtype=points.dtype) / rows.sum()
    return (share + is_sentinel[nearest]) / 2


def score(family: Family, position: Array, sample: Sample, marks: Array, evidence: Evidence) -> Score:
    """How well one reading of one output predicts each call from the others."""
    model, warp = family.model(position, sample)
    means, variances = kriging.leave_one_out(model)
    noise_of_calls = family.decode(position, sample).noise_ratios * model.variance
    stds = jnp.sqrt(jnp.maximum(variances - model.noise, 0) + noise_of_calls + model.nugget * model.variance)

    def chance_below(values: Array) -> Array:
        latent = jnp.where(jnp.isinf(values), values, warp.forward(values))
        return ndtr((latent - means) / stds)

    of_rank = chance_below(evidence.above) - chance_below(evidence.below)
    of_low_side = chance_below(jnp.asarray(sample.limit))
    of_side = jnp.where(evidence.is_high, 1 - of_low_side, of_low_side)

    # A sentinel has no value to predict, so what is predicted is whether a call gives one.
    is_sentinel = evidence.rows & (jnp.abs(marks) == SENTINEL)
    of_sentinel = _chance_of_sentinel(sample.points, evidence.rows, is_sentinel)
    of_rank = jnp.where(is_sentinel, of_sentinel, (1 - of_sentinel) * of_rank)
    of_side = jnp.where(is_sentinel & ~sample.mask, of_sentinel, of_side)

    def total(chances: Array, blind_guess: Array | float) -> Array:
        chances = jnp.where(marks == OUTLIER, 0, jnp.nan_to_num(chances))
        return jnp.where(evidence.rows, jnp.log((1 - STRAY) * chances + STRAY * blind_guess), 0).sum()

    return Score(total(of_rank, 1 / evidence.rows.sum(dtype=means.dtype)), total(of_side, 0.5))


def _open_readings(task: Task, data: Data, suspects: Suspects, is_strained: Array) -> tuple[Array, Array]:
    """Which readings are worth trying, and the price of each. Both have shape `(READINGS, outputs)`."""
    low = np.arange(END_READINGS) % 3
    high = np.arange(END_READINGS) // 3
    ends = suspects.low.is_open.T[low] & suspects.high.is_open.T[high]
    prices = suspects.low.price.T[low] + suspects.high.price.T[high]

    unsafe = is_unsafe(task, data)
    has_both_sides = (data.ok[:, None] & unsafe).any(0) & (data.ok[:, None] & ~unsafe).any(0)
    sides = can_read_sides(task) & has_both_sides & (suspects.any | is_strained)
    sides = jnp.broadcast_to(sides, (READINGS - END_READINGS, task.outputs))
    return jnp.concatenate([ends, sides]), jnp.concatenate([prices, jnp.full(sides.shape, SIDE_PRICE)])


def _samples(task: Task, data: Data, marks: Array, rows: Array) -> Sample:
    """Each output's sample under these marks, of the `rows` `(outputs, rows)` that the marks do not leave out."""
    samples = fitted_samples(task, with_marks(task, data, marks))
    mask = rows & ~is_left_out(task, marks).T
    sides = None if samples.sides is None else samples.sides * mask
    return samples._replace(mask=mask, sides=sides)


class _Lead(NamedTuple):
    """For each output, the best reading so far in a contest, with its fit and its scores less their prices."""

    reading: Reading
    hyper: Hyper
    score: Score


def _can_be_fitted(sample: Sample, index: Array) -> Array:
    """Whether enough exact values are left, or else only bounds on both sides of the limit."""
    is_sides_alone = (index == READINGS - 1) & sample.has_only_bounds
    return (sample.exact.sum() >= 3) | is_sides_alone


def refit_and_choose(
    task: Task,
    family: Family,
    schedule: Schedule,
    data: Data,
    suspects: Suspects,
    fit: Fit,
    readings: Readings,
    is_last: Array,
    key: Array,
    assumptions: Assumptions,
) -> tuple[Fit, Readings]:
    """Fit each output as it is read, and hold a contest if one is due. `data` are the calls as they came."""
    roles = roles_of(task)
    outputs = np.arange(task.outputs)
    held = readings.chosen

    # 1. A call that one output leaves out is of no use to the others.
    held_marks = marks_of(task, data, suspects, held)
    left_out = is_left_out(task, held_marks).T
    rows = data.has_value.T & (left_out.sum(0, keepdims=True) == left_out)
    effort, fit = scheduled(schedule, family, fit, _samples(task, data, held_marks, rows))

    # 2. A contest is due when the data have grown, when other readings have opened, and for the final answer.
    is_open, prices = _open_readings(task, data, suspects, readings.is_strained)
    is_time = is_last | (data.count >= readings.next_contest)
    has_rival = (is_open & (np.arange(READINGS)[:, None] != held.place[None])).any(0)
    in_contest = has_rival & (is_time | (is_open != readings.were_open).any(0))
    thorough = Effort(jnp.maximum(effort.restarts, 1), jnp.full(task.outputs, FIRST_PASSES), in_contest)
    effort = jax.tree.map(lambda more, usual: jnp.where(in_contest, more, usual), thorough, effort)

    values = (roles.sign[None] * (data.outputs - roles.offset[None])).T
    is_high = (is_unsafe(task, data) == (roles.sign * roles.bad_side > 0)[None]).T
    evidence = jax.lax.map(lambda job: _evidence(*job), (values, rows, is_high))
    unscored = Score(*jnp.full((2, task.outputs), -jnp.inf, values.dtype))

    # 3. Fit each reading that takes part, and score it. Outside a contest that is only the reading that is held.
    def enter(lead: _Lead, entry: tuple[Array, Hyper, Array, Array]) -> tuple[_Lead, Hyper]:
        index, hypers, is_entered, price = entry
        is_of_ends = index < END_READINGS
        sides = jnp.where(is_of_ends, NO_SIDE, index - END_READINGS + 1)
        reading = Reading(jnp.where(is_of_ends, index, lead.reading.ends), jnp.full_like(held.sides, sides))
        takes_part = jnp.where(in_contest, is_entered, index == held.place)

        def fit_one(job: tuple[Sample, Array, Evidence, Hyper, Effort, Array, Array]) -> tuple[Hyper, Score]:
            sample, marks, own_evidence, hyper, own_effort, is_fitted, is_scored = job
            is_scored &= is_fitted & _can_be_fitted(sample, index)
            rounds = jnp.where(is_scored & sample.has_only_bounds, ROUNDS_OF_BOUNDS, is_fitted)
            tune = functools.partial(tuned, family, sample, effort=own_effort, key=key, assumptions=assumptions)
            hyper = jax.lax.fori_loop(0, rounds, lambda _, last: tune(last), hyper)
            none = Score(unscored.ranks[0], unscored.sides[0])
            return hyper, if_needed(is_scored, lambda: score(family, hyper.position, sample, marks, own_evidence), none)

        def fit_all() -> tuple[Hyper, Score]:
            marks = marks_of(task, data, suspects, reading)
            samples = _samples(task, data, marks, rows)
            return jax.lax.map(fit_one, (samples, marks.T, evidence, hypers, effort, takes_part, in_contest))

        hypers, scores = if_needed(takes_part.any(), fit_all, (hypers, unscored))
        scores = Score(scores.ranks - price, scores.sides - price)
        is_better = jnp.where(is_of_ends, scores.ranks > lead.score.ranks, scores.sides > lead.score.sides)
        takes_the_lead = jnp.where(in_contest, is_better, takes_part)
        return jax.vmap(select)(takes_the_lead, _Lead(reading, hypers, scores), lead), hypers

    hypers = jax.tree.map(lambda every, own: every.at[held.place, outputs].set(own), readings.hypers, fit.hyper)
    entries = jnp.arange(READINGS, dtype=jnp.int32), hypers, is_open, prices
    lead, hypers = jax.lax.scan(enter, _Lead(held, fit.hyper, unscored), entries)

    later = jnp.ceil(GROWTH * data.count).astype(jnp.int32)
    next_contest = jnp.where(is_time, later, readings.next_contest)
    return fit._replace(hyper=lead.hyper), Readings(lead.reading, hypers, is_open, next_contest, readings.is_strained)
