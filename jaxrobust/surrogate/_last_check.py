"""The last check of an answer, which trusts neither the model nor the screening.

It asks only what the calls returned, those that were left out included. Every `Estimate` passes through it on its way
to becoming an `Answer`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc, ndtr

from jaxrobust._statement import Doubt, Task, in_output_units
from jaxrobust.surrogate._data import OUTLIER, SENTINEL, Data, highest
from jaxrobust.surrogate._roles import roles_of
from jaxrobust.surrogate._screening import highest_plateau

if TYPE_CHECKING:
    from jaxrobust.surrogate._estimate import Estimate

NEGLIGIBLE = 1e-3  # of a term's range: a call that is off by less is allowed for, without a warning
UNDERSHOOT = 0.02  # of a term's range, by which its measure may lie below every call
FAR = 0.25  # of the cube
CODE = 1e3  # a value this many times the size of all the ordinary ones is a code, and no result
WITNESSES = 3  # the fewest calls that must agree on the side of the region around the centre
LEEWAY = 2.0  # on the mass beyond the nearest call on the other side, since the limit lies somewhat nearer
THINNEST = 1e-3  # the least share of the half-space beyond a failing call that is taken to fail with it


def held_against_calls(task: Task, data: Data, estimate: Estimate) -> Estimate:
    """The estimate, mended where a call shows what it should be, and otherwise widened and with a warning."""
    if task.kind == "reliability":
        estimate = _probability_fits_the_calls(task, data, estimate)
        return _no_surer_than_the_sides(task, data, estimate)
    estimate = _warned(estimate, Doubt.EXTRAPOLATION, _is_far_from_the_calls(task, data, estimate))
    estimate = _warned(estimate, Doubt.CONTRADICTED, _good_value_was_left_out(task, data))
    estimate = _warned(estimate, Doubt.CENSORED, _rests_on_a_plateau(task, data, estimate))
    if task.kind != "deterministic":
        estimate = _not_below_every_call(task, data, estimate)
    if task.noise is not None or task.space.random:
        return estimate
    estimate = _no_lower_than_its_calls(task, data, estimate)
    if task.kind == "deterministic" and task.objectives == 1:
        estimate = _not_beaten_by_a_call(task, data, estimate)
    return estimate


def _warned(estimate: Estimate, doubt: Doubt, condition: Array) -> Estimate:
    has_answer = ~jnp.isnan(estimate.values[0])
    return estimate._replace(doubts=estimate.doubts | doubt.when(condition & has_answer))


def _sides_of_calls(task: Task, data: Data) -> tuple[Array, Array]:
    """Which calls of the true fidelity fail, and which are safe. Outliers are neither."""
    is_true = task.space.is_true(data.z)
    rows = data.returned & is_true & ~(data.marks_or_zeros == OUTLIER).any(1)
    fails = rows & (task.excess(data.outputs) > 0).any(1)
    if task.failed_calls == "failures":
        fails |= data.failed & is_true
    return fails, rows & ~fails


def _probability_fits_the_calls(task: Task, data: Data, estimate: Estimate) -> Estimate:
    """Hold the interval against what the distances of the failing and the safe calls from the centre allow.

    If the calls within a radius are safe, the probability is hardly more than the mass beyond it. And a call that fails
    at a radius has some of the half-space beyond it fail too. The same holds with the sides exchanged.
    """
    space = task.space
    size = int(space.scored.sum())
    if task.noise is not None or size < space.dimension:
        return estimate
    radii = jnp.linalg.norm(space.scores(data.z)[:, space.scored], axis=1)
    fails, is_safe = _sides_of_calls(task, data)
    witnesses = max(WITNESSES, 2 * size)  # fewer could not even lie at both ends of each axis

    def range_of_mass(inside: Array, outside: Array) -> tuple[Array, Array]:
        """The least and the most mass of the side that holds the calls `inside`."""
        nearest = jnp.minimum(-highest(-radii, inside), 40)
        is_bounded = inside.any() & ((outside & (radii < nearest)).sum() >= witnesses)
        most = jnp.where(is_bounded, LEEWAY * gammaincc(size / 2, nearest**2 / 2), 1)
        return THINNEST * ndtr(-nearest), most

    least_failing, most_failing = range_of_mass(fails, is_safe)
    least_safe, most_safe = range_of_mass(is_safe, fails)
    least = jnp.maximum(least_failing, 1 - most_safe)
    most = jnp.minimum(most_failing, 1 - least_safe)
    low, high = estimate.interval
    is_contradicted = (low > most) | (high < least)
    widened = jnp.stack([jnp.minimum(low, least), jnp.maximum(high, most)])
    estimate = estimate._replace(interval=jnp.where(is_contradicted, widened, estimate.interval))
    return _warned(estimate, Doubt.CONTRADICTED, is_contradicted)


def _no_surer_than_the_sides(task: Task, data: Data, estimate: Estimate) -> Estimate:
    """Where calls give no values, allow the probability only the precision that their number can support.

    It takes more calls on each side than there are inputs to place even a plane. If neither side gives values, the
    relative error is at least the number of coefficients of a quadratic boundary, divided by the calls on the side that
    has fewer. Only the limit states that some call breaks are considered.
    """
    if data.marks is None:
        return estimate
    size = task.space.dimension
    fails, is_safe = _sides_of_calls(task, data)
    is_broken = (fails[:, None] & (task.excess(data.outputs) > 0)).any(0)
    marks = data.marks[:, np.array([term.output for term in task.terms[task.objectives :]])]
    gives_no_value = (is_broken[None] & (marks != 0)).any(1)

    def is_mostly_bounds(rows: Array) -> Array:
        return 2 * (rows & gives_no_value).sum() > rows.sum()

    fewer = jnp.minimum(fails.sum(), is_safe.sum())
    estimate = _warned(estimate, Doubt.EXTRAPOLATION, is_mostly_bounds(fails | is_safe) & (fewer <= size))

    probability = estimate.values[0]
    factor = 1 + size * (size + 1) / 2 / jnp.maximum(fewer, 1).astype(probability.dtype)
    factor = jnp.where(is_mostly_bounds(fails) & is_mostly_bounds(is_safe), factor, 1)
    # The factor is on the odds, so that it serves whichever side is the rare one.
    odds_factors = jnp.stack([1 / factor, factor])
    least, most = probability * odds_factors / (1 + probability * (odds_factors - 1))
    low, high = estimate.interval
    return estimate._replace(interval=jnp.stack([jnp.minimum(low, least), jnp.maximum(high, most)]))


def _is_far_from_the_calls(task: Task, data: Data, estimate: Estimate) -> Array:
    """Whether a point that governs the answer lies well outside the calls, or a feasible design has none near it."""
    space = task.space
    rows = data.ok & space.is_true(data.z)
    scenarios = jnp.broadcast_to(estimate.scenarios, (task.value_count, space.scenario_size))
    scenarios = jnp.where(jnp.isnan(scenarios), estimate.w[None], scenarios)
    scenarios = jnp.where(space.sets[None], scenarios, 0.5)
    is_simulated = np.array([not term.is_closed_form for term in task.terms])
    governing = jax.vmap(space.embed, (None, 0))(estimate.x, scenarios[is_simulated])

    variables = space.model_size - space.coarse
    lowest = jnp.where(data.ok[:, None], data.z, jnp.inf).min(0)
    greatest = jnp.where(data.ok[:, None], data.z, -jnp.inf).max(0)
    is_outside = (jnp.maximum(lowest[None] - governing, governing - greatest[None])[:, :variables] > FAR).any()
    if not task.is_constrained:
        return is_outside
    designs, _ = space.decompose(data.z)
    is_near = rows & (jnp.abs(designs - estimate.x[None]).max(1) <= FAR)
    return is_outside | (estimate.feasible & ~is_near.any())


def _good_value_was_left_out(task: Task, data: Data) -> Array:
    """Whether the screening took for a sentinel what may be an objective's best value. A declared one is explained."""
    if data.marks is None:
        return jnp.array(False)
    roles = roles_of(task)
    is_good_sentinel = roles.is_objective[None] & (data.marks * roles.bad_side[None] == -SENTINEL)
    ordinary_size = jnp.where(data.ok[:, None], jnp.abs(data.outputs), 0).max(0, keepdims=True)
    is_explained = jnp.abs(data.outputs) > CODE * ordinary_size
    if task.censored is not None:
        floors, ceilings = jnp.asarray(task.censored, float).T
        is_explained |= (data.outputs <= floors[None]) | (data.outputs >= ceilings[None])
    return (is_good_sentinel & ~is_explained).any()


def _rests_on_a_plateau(task: Task, data: Data, estimate: Estimate) -> Array:
    """Whether the answer is better than any call but those that share one exact value, however those were read.

    That value may be a true floor, or the zero that a solver returns when it fails. The calls cannot tell which.
    """
    objective = task.terms[0]
    if data.marks is None or objective.is_closed_form or not in_output_units(objective.measure):
        return jnp.array(False)
    values = objective.of_source(data.outputs[:, objective.output])
    is_on_plateau = highest_plateau(data, -values)
    best_of_others = -highest(-values, data.ok & ~is_on_plateau)
    return is_on_plateau.any() & (estimate.values[0] < best_of_others)


def _ranges(values: Array, rows: Array) -> Array:
    """The range of each column over these rows, or its size if it is constant."""
    greatest = jnp.where(rows[:, None], values, -jnp.inf).max(0)
    least = jnp.where(rows[:, None], values, jnp.inf).min(0)
    return jnp.where(greatest > least, greatest - least, jnp.abs(greatest))


def _intervals(estimate: Estimate) -> Array:
    """The interval of every value. Shape `(values, 2)`."""
    others = jnp.broadcast_to(estimate.constraint_intervals, (len(estimate.values) - 1, 2))
    return jnp.concatenate([estimate.interval[None], others])


def _with_intervals(estimate: Estimate, lows: Array, highs: Array) -> Estimate:
    intervals = jnp.stack([lows, highs], 1)
    return estimate._replace(interval=intervals[0], constraint_intervals=intervals[1:])


def _not_below_every_call(task: Task, data: Data, estimate: Estimate) -> Estimate:
    """Warn of a measure that is better than any call has ever been, and let its interval reach the best call."""
    values = jax.vmap(task.values, (None, 0))(task.space.design(estimate.x), data.outputs)
    rows = data.ok & task.space.is_true(data.z)
    lowest = jnp.where(rows[:, None], values, jnp.inf).min(0)
    is_comparable = np.array([not term.is_closed_form and in_output_units(term.measure) for term in task.terms])
    is_too_low = is_comparable & rows.any() & (estimate.values < lowest - UNDERSHOOT * _ranges(values, rows))
    lows, highs = _intervals(estimate).T
    estimate = _with_intervals(estimate, lows, jnp.where(is_too_low, jnp.maximum(highs, lowest), highs))
    return _warned(estimate, Doubt.EXTRAPOLATION, is_too_low.any())


def _no_lower_than_its_calls(task: Task, data: Data, estimate: Estimate) -> Estimate:
    """Raise each worst case to the highest call within the design's sets. An outlier there raises only the interval."""
    space = task.space
    designs = jnp.broadcast_to(estimate.x, (len(data.z), len(estimate.x)))
    _, scenarios = space.decompose(data.z, designs)
    nearest_in_set = space.unit(space.point(designs, scenarios))
    is_in_set = jnp.abs(nearest_in_set - data.z).max(1) < 10 * data.resolution
    kinds = jnp.abs(data.marks_or_zeros)
    is_outlier = (kinds == OUTLIER).any(1)
    is_trusted = data.ok & (kinds != SENTINEL).all(1)

    values = jax.vmap(task.values, (None, 0))(space.design(estimate.x), data.outputs)
    is_simulated = np.array([[not term.is_closed_form for term in task.terms]])
    worst_trusted = jnp.where((is_in_set & is_trusted)[:, None] & is_simulated, values, -jnp.inf).max(0)
    worst_outlier = jnp.where((is_in_set & is_outlier)[:, None] & is_simulated, values, -jnp.inf).max(0)
    ranges = _ranges(values, data.ok)

    lows, highs = _intervals(estimate).T
    excess = worst_trusted - jnp.fmax(highs, estimate.values)
    is_too_low = worst_trusted - estimate.values > 100 * data.resolution * ranges
    mended = jnp.where(is_too_low, worst_trusted, estimate.values)
    # A model that has missed by some amount may miss by as much again.
    highs = jnp.where(is_too_low, jnp.maximum(highs, worst_trusted + jnp.maximum(excess, 0)), highs)
    estimate = _with_intervals(estimate, lows, jnp.maximum(highs, worst_outlier))

    breaks_a_limit = (is_too_low & (mended > 0))[task.objectives :].any()
    estimate = estimate._replace(values=mended, feasible=estimate.feasible & ~breaks_a_limit)
    return _warned(estimate, Doubt.CONTRADICTED, (excess > NEGLIGIBLE * ranges).any())


def _not_beaten_by_a_call(task: Task, data: Data, estimate: Estimate) -> Estimate:
    """Warn if a feasible call is better than the whole interval, or if there is one and the answer is not feasible."""
    space = task.space
    designs, scenarios = space.decompose(data.z)
    values = jax.vmap(task.values)(space.design(designs), data.outputs)
    is_inside = jnp.abs(jax.vmap(space.embed)(designs, scenarios) - data.z).max(1) < 10 * data.resolution
    limits = jnp.concatenate([values[:, 1:], jax.vmap(task.cheap_excess)(designs)], 1)
    is_feasible = data.ok & is_inside & (limits < 0).all(1)

    best = -highest(-values[:, 0], is_feasible)
    claimed = jnp.where(estimate.feasible, jnp.fmin(estimate.interval[0], estimate.values[0]), jnp.inf)
    is_beaten = best < claimed - NEGLIGIBLE * _ranges(values, data.ok)[0]
    return _warned(estimate, Doubt.CONTRADICTED, is_beaten)
