"""The checks that every rule's answer goes through, and the call that tests a suspect value."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Doubt, Status, in_output_units
from jaxrobust.surrogate._data import CLIPPED, OUTLIER, SENTINEL, SIDE
from jaxrobust.surrogate._estimate import Estimate
from jaxrobust.surrogate._failures import FailureClassifier, share_failing
from jaxrobust.surrogate._last_check import held_against_calls
from jaxrobust.surrogate._posterior import Posterior
from jaxrobust.surrogate._roles import roles_of
from jaxrobust.surrogate._screening import NEIGHBOUR, can_read_sides

HISTORY = 4  # steps over which the answer should stand still
MATTERS = 0.02  # of an output's range: errors and movements below this are no cause for a warning
VAGUE = 0.1  # of an objective's range: an interval this wide rests on a model that has not resolved it
OVERCONFIDENT = 3.0  # the recent errors, in standard deviations
WRONG_SIDE = 4.0  # standard deviations by which the model must misplace a call to be contradicted by it
SURPRISES = 3  # recorded predictions that were sure of the wrong side of a limit, which strain a reading
VAIN_AIMS = 6  # so do this many that lay in a gap across the limit
SLOW = 0.2  # of a probability: an interval that reaches further after ten calls for each input strains it too
SUSPECT_ERROR = 0.25  # of the range: an error that makes a call worth testing,
SUSPECT_SCORE = 4.0  # if it is also this many standard deviations


def reviewed(posterior: Posterior, estimate: Estimate, history: Array) -> Estimate:
    """The estimate with its warnings, and with its interval widened for calls that fail near it."""
    task = posterior.problem
    marks = posterior.data.marks
    doubts = estimate.doubts | Doubt.MISFIT.when(_misfit(posterior))
    if not posterior.plain:
        doubts |= Doubt.MISFIT.when(_is_vague(posterior, estimate))
    doubts |= Doubt.MOVING.when(_is_moving(posterior, estimate, history))
    doubts |= Doubt.CONTRADICTED.when(_misplaces_a_call(posterior).any())
    doubts |= Doubt.PRECISION.when(_lacks_precision(posterior, estimate))
    if marks is not None:
        doubts |= Doubt.OUTLIERS.when((marks == OUTLIER).any())
    if posterior.hazard is not None and task.kind != "reliability":
        estimate = _widened_for_failures(posterior, posterior.hazard, estimate)
        if marks is not None:
            doubts |= Doubt.CENSORED.when(_touches_bounds(posterior, posterior.hazard, estimate.x))
            doubts |= Doubt.CENSORED.when(_values_are_unknown(posterior))
    if posterior.plain:
        return estimate._replace(doubts=doubts)

    # `Estimate.answer` makes the repairs of the last check. Its verdict is needed now, to go on while calls can help.
    needs_calls = doubts & Doubt.CONTRADICTED != 0
    if task.kind == "reliability":
        checked = held_against_calls(task, posterior.data, estimate)
        doubts |= checked.doubts
        needs_calls = doubts & (Doubt.CONTRADICTED | Doubt.MOVING | Doubt.EXTRAPOLATION) != 0
        needs_calls |= jnp.ptp(checked.interval) > jnp.ptp(estimate.interval)
        if marks is not None:  # a model of sides alone knows nothing of a failing region between two safe calls
            needs_calls |= (jnp.abs(marks) == SIDE).any()
    is_early = (estimate.status == Status.CONVERGED) & needs_calls
    status = jnp.where(is_early, Status.RUNNING, estimate.status).astype(jnp.int32)
    return estimate._replace(doubts=doubts, status=status)


def is_strained(posterior: Posterior, estimate: Estimate) -> Array:
    """For each output, whether its model does so badly at the limit that other readings of it should be tried."""
    task = posterior.problem
    is_rough = posterior.roughness > MATTERS**2
    is_often_surprised = posterior.outcomes.surprises >= SURPRISES
    jumps_the_limit = posterior.outcomes.aimed_at_a_gap >= VAIN_AIMS
    strained = is_rough | is_often_surprised | jumps_the_limit | (estimate.doubts & Doubt.CONTRADICTED != 0)
    if task.kind == "reliability":
        probability = estimate.values[0]
        is_late = posterior.calls_made >= 10 * (1 + posterior.space.dimension)
        strained |= is_late & (probability > 0) & (jnp.ptp(estimate.interval) > 2 * SLOW * probability)
    return strained & can_read_sides(task)


def _misplaces_a_call(posterior: Posterior) -> Array:
    """For each output, whether its model is sure that a call lies on the other side of the limit than it did."""
    task = posterior.problem
    data = posterior.data
    limits = roles_of(task).limit
    if task.noise is not None or all(term.is_closed_form for term in task.terms[task.objectives :]):
        return jnp.zeros(task.outputs, bool)
    means, stds = posterior.output_moments(data.z)
    seen = jnp.sign(data.outputs - limits[None]).T
    return (data.ok[None] & (seen * means < -WRONG_SIDE * stds)).any(1)


def _lacks_precision(posterior: Posterior, estimate: Estimate) -> Array | bool:
    """Whether float32 may have cost the design something. An interval, or a tolerance that was met, allows for it."""
    if posterior.problem.kind == "reliability":
        return False
    meets_a_tolerance = jnp.logical_and(estimate.status == Status.CONVERGED, not posterior.plain)
    return posterior.uncalibrated._is_limited_by_float32() & ~meets_a_tolerance


def _values_are_unknown(posterior: Posterior) -> Array | bool:
    """Whether the answer has a value from the model of an output that is read only for its side of the limit."""
    if posterior.problem.kind == "deterministic":  # the answer is one of the calls
        return False
    return (jnp.abs(posterior.data.marks_or_zeros) == SIDE).any()


def _is_vague(posterior: Posterior, estimate: Estimate) -> Array | bool:
    """Whether the model misses the recent calls, and leaves the objective open over much of its range.

    The interval cannot be trusted then either. A worst case over many unresolved peaks tends to lie above it, and the
    design was chosen where the model errs on the good side.
    """
    task = posterior.problem
    if task.kind in ("reliability", "deterministic") or task.noise is not None:
        return False
    objective = task.terms[0]
    if objective.is_closed_form or not in_output_units(objective.measure):
        return False
    width = jnp.ptp(posterior.terms[:1].latent(estimate.interval[None]))
    misses_its_calls = posterior.lately(posterior.errors)[objective.output] > MATTERS
    exceeds_the_range = jnp.ptp(estimate.interval) > 2 * posterior.terms.span[0]  # which a strong warp can hide
    return ((width > VAGUE) & misses_its_calls) | exceeds_the_range


def _is_moving(posterior: Posterior, estimate: Estimate, history: Array) -> Array | bool:
    task, value = posterior.problem, estimate.values[0]
    if task.objectives > 1:  # any design of a front may stand for it
        return False
    if task.kind == "reliability":  # the estimates before the last come from smaller samples
        leeway = jnp.fmax(5 * MATTERS * value, jnp.ptp(posterior.answer.interval))
    elif in_output_units(task.terms[0].measure):
        leeway = MATTERS / posterior.terms.slope(estimate.values)[0]
    else:
        leeway = MATTERS * jnp.abs(value)
    low, high = estimate.interval
    # A relaxation has no interval, and its value jumps at the end of each round, including the one that converges.
    has_converged_by_a_jump = jnp.isnan(high) & (estimate.status == Status.CONVERGED)
    return (jnp.ptp(history) > jnp.fmax(high - low, leeway)) & ~has_converged_by_a_jump


def _widened_for_failures(posterior: Posterior, classifier: FailureClassifier, estimate: Estimate) -> Estimate:
    if posterior.problem.terms[0].is_closed_form:
        return estimate
    share = share_failing(classifier, posterior.space, estimate.x)
    span = posterior.terms.span[0]
    widening = share * span * jnp.array([-1, 1])
    if not posterior.space.random:  # a worst case can only be higher
        widening = jnp.ceil(share) * span * jnp.array([0, 1])
    return estimate._replace(interval=estimate.interval + widening)


def _touches_bounds(posterior: Posterior, classifier: FailureClassifier, x: Array) -> Array:
    """Whether some scenario of design `x` is nearer to a call that gave only a bound than to an ordinary one."""
    data = posterior.data
    kinds = jnp.abs(data.marks_or_zeros)
    is_objective = roles_of(posterior.problem).is_objective[None]
    is_bound = data.ok & ((kinds == SENTINEL) | (is_objective & (kinds == CLIPPED))).any(1)
    bounds_as_failures = data._replace(failed=is_bound, repeats=data.repeats * ~is_bound)
    nearest = classifier._replace(data=bounds_as_failures, metric=jnp.eye(data.z.shape[1]))
    return share_failing(nearest, posterior.space, x) > 0


def _misfit(posterior: Posterior) -> Array:
    """Whether an output that bears on the answer is rough, or has errors well beyond the model's own claim."""
    known = posterior.known
    errors = posterior.lately(posterior.errors)
    is_rough = (posterior.roughness > MATTERS**2) & (posterior.problem.noise is None)
    is_overconfident = (posterior.lately(posterior.scores) > OVERCONFIDENT) & (errors > MATTERS)
    numbers_per_call = posterior.data.y.shape[2]  # its value, and then any slopes
    latent = known.model.values[:, ::numbers_per_call] - jnp.asarray(known.zero)[:, None]
    is_near_its_limit = (posterior.recent & (jnp.abs(latent) < 3 * errors[:, None])).any(1)
    bears_on_the_answer = jnp.isnan(roles_of(posterior.problem).limit) | is_near_its_limit
    return (bears_on_the_answer & (is_rough | is_overconfident)).any()


def suspect_call(posterior: Posterior) -> tuple[Array, Array]:
    """Whether a call is wildly unlike the others and has no neighbour to confirm it, and a point right beside it."""
    data = posterior.data
    y = data.outputs.T
    errors = jnp.abs(posterior.errors)
    scores = jnp.abs(posterior.scores)

    # A gross outlier hides its own score by inflating the variance, but stands apart from the bulk of the values.
    in_bulk = data.ok[None] & (errors < 0.5 * errors.max(1, keepdims=True))
    low = jnp.where(in_bulk, y, jnp.inf).min(1, keepdims=True)
    high = jnp.where(in_bulk, y, -jnp.inf).max(1, keepdims=True)
    stands_apart = jnp.maximum(y - high, low - y) > 3 * (high - low)
    is_odd = (errors > SUSPECT_ERROR) & (scores > SUSPECT_SCORE / (1 + stands_apart))
    if posterior.problem.fidelities is not None:  # the true calls are too few to predict each other, or to be spared
        is_odd &= stands_apart
    row = jnp.where(is_odd, scores, 0).max(0).argmax()

    z = data.z[row]
    distances = data.distances(z).at[row].set(jnp.inf)
    is_alone = distances.min() > NEIGHBOUR
    if posterior.pending is not None:
        is_alone &= ~(jnp.abs(posterior.space.unit(posterior.pending) - z[None]).max(1) < NEIGHBOUR).any()
    nearest = jnp.where(data.ok, distances, jnp.inf).argmin()
    beside = z + (data.z[nearest] - z) * (0.3 * NEIGHBOUR / distances[nearest])
    return is_odd.any() & is_alone & ~posterior.last, posterior.space.from_unit(beside)
