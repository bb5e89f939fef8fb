"""Observations that are only bounds, by expectation propagation (Minka 2001).

Each bound is replaced by a pseudo-observation: a noisy value that gives the posterior at its point the same mean and
variance as the bound would. Each depends on the others, so they are revised in turn for a few sweeps.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from jaxrobust.kriging._model import Model
from jaxrobust.kriging._posterior import covariance, predict

SWEEPS = 3
SWEEPS_OF_BOUNDS_ALONE = 6
# The variance of a bound over that of the process. It keeps the model finite where the data contradict a bound.
SOFTNESS = 1e-10
# A point whose mean lies this many deviations beyond its bound is clearly beyond it, and may be firmed up to the next.
CLEAR = 2.0
FIRM = 4.5


class _Approximation(NamedTuple):
    """The pseudo-observations so far, and the posterior that they give at the model's points."""

    mean: Array  # (n,)
    covariance: Array  # (n, n)
    values: Array  # (n,)
    noises: Array  # (n,), infinite until a bound is first visited


def _matching_observation(mean: Array, variance: Array, bound: Array, side: Array) -> tuple[Array, Array]:
    """The value and noise variance that change `N(mean, variance)` as truncating it at `bound` does.

    With `z = side (mean - bound) / std` and the inverse Mills ratio `h = pdf(z) / cdf(z)`, truncation moves the mean
    by `side std h` and removes the share `h (z + h)` of the variance.
    """
    std = jnp.sqrt(variance)
    z = jnp.clip(side * (mean - bound) / std, -30, 5)
    inverse_mills = jnp.exp(-0.5 * z**2 - log_ndtr(z)) / math.sqrt(2 * math.pi)
    share_removed = jnp.clip(inverse_mills * (z + inverse_mills), 1e-6, 0.999)
    value = mean + side * std / (z + inverse_mills)
    noise = variance / share_removed - variance
    return value, noise


def _revise(state: _Approximation, row: Array, bound: Array, side: Array, jitter: Array) -> _Approximation:
    """One step of expectation propagation, for the bound in one row."""
    mean = state.mean[row]
    variance = jnp.maximum(state.covariance[row, row], 1e-4 * jitter)

    # 1. The cavity distribution: what all the other observations say of this point.
    old_value = state.values[row]
    share_of_others = jnp.maximum(1 - variance / state.noises[row], 1e-3)
    cavity_variance = variance / share_of_others
    cavity_mean = old_value + (mean - old_value) / share_of_others

    # 2. The pseudo-observation that has the bound's effect on the cavity.
    value, noise = _matching_observation(cavity_mean, cavity_variance, bound, side)

    # 3. The posterior with the new pseudo-observation in place of the old, which is a change of rank one.
    gain = cavity_variance / (cavity_variance + noise)
    new_mean = cavity_mean + gain * (value - cavity_mean)
    new_variance = gain * noise
    influence = state.covariance[row] / variance
    return _Approximation(
        mean=state.mean + influence * (new_mean - mean),
        covariance=state.covariance + jnp.outer(influence, influence) * (new_variance - variance),
        values=state.values.at[row].set(value),
        noises=state.noises.at[row].set(noise),
    )


def _firmed(state: _Approximation, bounds: Array, sides: Array) -> _Approximation:
    """The pseudo-observations, with one more at the posterior mean of each point that is clearly beyond its bound.

    Bounds at one value leave the scale of the process open. That is no doubt about where it crosses the value, but a
    normal approximation turns it into some, even among calls that all lie on one side. This removes that doubt, and
    leaves the mean as it is.
    """
    margins = sides * (state.mean - bounds)
    is_clear = margins > CLEAR * jnp.sqrt(jnp.maximum(jnp.diag(state.covariance), 0))
    firm_noises = (margins / FIRM) ** 2
    share = jnp.where(is_clear, state.noises / (state.noises + firm_noises), 0)
    return state._replace(
        values=state.values + share * (state.mean - state.values),
        noises=jnp.where(is_clear, share * firm_noises, state.noises),
    )


def pseudo_observations(
    model: Model, bounds: Array, sides: Array, noise: Array, is_firmed: Array | None = None
) -> tuple[Array, Array]:
    """Noisy values that stand for the knowledge that `side * (y - bound) >= 0`.

    Args:
        model: The model of the exact observations, with the bounded points among its padding. If there are no exact
            ones, it holds a first guess of a pseudo-observation at each bounded point instead.
        bounds: The bound at each of the model's points, or the value where that is exact, shape `(n,)`.
        sides: 1 for a lower bound, -1 for an upper bound and 0 for an exact value, shape `(n,)`.
        noise: The noise variance of each call, shape `(n,)`.
        is_firmed: The bounds to firm up, shape `(n,)`.

    Returns:
        The values and the noise variances to add, each of shape `(n,)`. Exact values come back as they were.
    """
    rows = len(sides)
    jitter = (SOFTNESS + 10 * model.nugget) * model.variance

    def visit(step: Array, state: _Approximation) -> _Approximation:
        row = step % rows
        is_bound = sides[row] != 0
        return jax.lax.cond(is_bound, lambda: _revise(state, row, bounds[row], sides[row], jitter), lambda: state)

    # The bounds are on what the calls returned, so the calls' noise is part of the covariance.
    covariance_of_calls = covariance(model, model.points) + jnp.diag(jitter + noise)
    mean, _ = predict(model, model.points)
    is_guessed = model.mask & (sides != 0)
    start = _Approximation(
        mean=mean,
        covariance=covariance_of_calls,
        values=jnp.where(is_guessed, model.values, bounds),
        noises=jnp.where(is_guessed, model.noise, jnp.inf),
    )
    sweeps = jnp.where(is_guessed.any(), SWEEPS_OF_BOUNDS_ALONE, SWEEPS)
    steps = jnp.where(sides.any(), sweeps * rows, 0).astype(jnp.int32)
    end = jax.lax.fori_loop(jnp.int32(0), steps, visit, start)
    if is_firmed is not None:
        end = _firmed(end, bounds, sides * is_firmed)
    return end.values, jnp.where(sides != 0, end.noises + jitter, 0)
