"""The checks that every rule's answer goes through, and the call that tests a suspect value."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Doubt, Shifted, Status
from jaxrobust.surrogate._data import CLIPPED, OUTLIER, STAND_IN
from jaxrobust.surrogate._hazard import share_failing
from jaxrobust.surrogate._posterior import Output, Posterior
from jaxrobust.surrogate._rule import Estimate
from jaxrobust.surrogate._screening import NEIGHBOUR

HISTORY = 4  # steps over which the answer should stand still
MATTERS = 0.02  # of an output's range: errors and movements below this are no cause for a warning
OVERCONFIDENT = 3.0  # the recent errors, in standard deviations
SUSPECT = 0.25, 4.0  # an error, of the range and in standard deviations, that makes a call worth testing


def reviewed(posterior: Posterior, estimate: Estimate, history: Array) -> Estimate:
    """The estimate with its doubts, and with room in its interval for calls that fail near it."""
    problem, known, marks = posterior.problem, posterior.known, posterior.data.marks
    value, (low, high) = estimate.values[0], estimate.interval
    scale = posterior.objective_range if posterior.cost else _unit(known[0], value)
    if isinstance(getattr(problem, "objective", None), Shifted):  # then it is not in the output's units
        scale = jnp.abs(value)
    leeway = MATTERS * scale
    if problem.kind == "reliability":  # the estimates before the last come from smaller samples
        leeway = jnp.fmax(5 * MATTERS * value, jnp.ptp(posterior.answer.interval))
    moving = jnp.ptp(history) > jnp.maximum(high - low, leeway)
    moving &= problem.aims == 1  # any design of a front may stand for it
    doubts = estimate.doubts | Doubt.MISFIT.when(_misfit(posterior)) | Doubt.MOVING.when(moving)
    if marks is not None:
        doubts |= Doubt.OUTLIERS.when((marks == OUTLIER).any())
    if posterior.hazard is not None and problem.kind != "reliability":
        share = share_failing(posterior.hazard, posterior.space, estimate.x)
        room = (share if posterior.space.random else jnp.ceil(share)) * known.warp.span[0] * problem.first_constraint
        estimate = estimate._replace(interval=jnp.stack([low - room * posterior.space.random, high + room]))
        if marks is not None:
            objective = np.arange(problem.outputs)[None] < problem.first_constraint
            bounded = posterior.data.ok & (
                (jnp.abs(marks) == STAND_IN) | (objective & (jnp.abs(marks) == CLIPPED))
            ).any(1)
            data = posterior.data._replace(failed=bounded, repeats=posterior.data.repeats * ~bounded)
            nearest = posterior.hazard._replace(data=data, metric=jnp.eye(data.z.shape[1]))
            doubts |= Doubt.CENSORED.when(share_failing(nearest, posterior.space, estimate.x) > 0)
    if problem.kind == "reliability" and not posterior.plain:  # doubts that a few more calls will settle
        early = (estimate.status == Status.CONVERGED) & (doubts & (Doubt.MOVING | Doubt.EXTRAPOLATION) != 0)
        estimate = estimate._replace(status=jnp.where(early, Status.RUNNING, estimate.status).astype(jnp.int32))
    return estimate._replace(doubts=doubts)


def _unit(output: Output, value: Array) -> Array:
    """The change in value that a whole level would make at the slope that the warp has at `value`."""
    return output.warp.span / output.warp.slope(value)


def _misfit(posterior: Posterior) -> Array:
    """Whether an output that bears on the answer is rough, or has errors well beyond the model's own claim."""
    problem, known, errors = posterior.problem, posterior.known, posterior.lately(posterior.errors)
    rough = (known.noise > MATTERS**2) & (problem.noise is None)
    levels = known.model.values[:, :: posterior.data.y.shape[2]] - known.zero[:, None]
    at_stake = jnp.isnan(jnp.asarray(problem.limits)) | (
        posterior.recent & (jnp.abs(levels) < 3 * errors[:, None])
    ).any(1)
    return (at_stake & (rough | ((posterior.lately(posterior.scores) > OVERCONFIDENT) & (errors > MATTERS)))).any()


def suspect_call(posterior: Posterior) -> tuple[Array, Array]:
    """Whether a call is wildly unlike the others and has no neighbour to confirm it, and a point right beside it."""
    data, y = posterior.data, posterior.data.y[:, :, 0].T
    # A gross outlier hides its own score by inflating the variance, but stands apart from the bulk of the values.
    inside = data.ok[None] & (jnp.abs(posterior.errors) < 0.5 * jnp.abs(posterior.errors).max(1, keepdims=True))
    low, high = (jnp.where(inside, sign * y, -jnp.inf).max(1, keepdims=True) * sign for sign in (-1, 1))
    apart = jnp.maximum(y - high, low - y) > 3 * (high - low)
    odd = (jnp.abs(posterior.errors) > SUSPECT[0]) & (jnp.abs(posterior.scores) > SUSPECT[1] / (1 + apart))
    row = jnp.where(odd, jnp.abs(posterior.scores), 0).max(0).argmax()
    z, distances = data.z[row], data.distances(data.z[row]).at[row].set(jnp.inf)
    nearest = jnp.where(data.ok, distances, jnp.inf).argmin()
    alone = distances.min() > NEIGHBOUR
    if posterior.pending is not None:
        alone &= ~(jnp.abs(posterior.space.unit(posterior.pending) - z[None]).max(1) < NEIGHBOUR).any()
    beside = z + (data.z[nearest] - z) * (0.3 * NEIGHBOUR / distances[nearest])
    return odd.any() & alone & ~posterior.last, posterior.space.from_unit(beside)
