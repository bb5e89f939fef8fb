"""Observations that are only bounds, by expectation propagation (Minka 2001): each becomes a noisy value."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from jaxrobust.kriging._model import Model, covariance, predict

SWEEPS = 3
SOFTNESS = 1e-10  # the variance of a bound, over the process's, which keeps a contradicted one finite


def pseudo_observations(model: Model, bounds: Array, sides: Array) -> tuple[Array, Array]:
    """Values and noise variances at `model.points` that stand for `side * (y - bound) >= 0`, where `sides` is not 0.

    `model` is conditioned on the exact observations alone.
    """
    n, jitter = len(sides), (SOFTNESS + 10 * model.nugget) * model.variance

    def absorb(i: Array, mean: Array, matrix: Array, values: Array, noises: Array) -> tuple[Array, ...]:
        # What the others say of this point, and how the bound changes that.
        own = jnp.maximum(matrix[i, i], 1e-4 * jitter)
        share = jnp.maximum(1 - own / noises[i], 1e-3)
        variance, centre = own / share, values[i] + (mean[i] - values[i]) / share
        z = jnp.clip(sides[i] * (centre - bounds[i]) / jnp.sqrt(variance), -30, 5)
        hazard = jnp.exp(-0.5 * z**2 - log_ndtr(z)) / math.sqrt(2 * math.pi)
        noise = variance / jnp.clip(hazard * (z + hazard), 1e-6, 0.999) - variance
        value = centre + sides[i] * jnp.sqrt(variance) / (z + hazard)
        # The posterior with the new observation in place of the old.
        gain, column = variance / (variance + noise), matrix[i] / own
        mean += column * (centre + gain * (value - centre) - mean[i])
        matrix += jnp.outer(column, column) * (gain * noise - own)
        return mean, matrix, values.at[i].set(value), noises.at[i].set(noise)

    def visit(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        return jax.lax.cond(sides[k % n] != 0, lambda: absorb(k % n, *state), lambda: state)

    matrix = covariance(model, model.points) + jnp.diag(jitter + model.noise)  # it is the calls that are bounded
    start = predict(model, model.points)[0], matrix, bounds, jnp.full_like(bounds, jnp.inf)
    _, _, values, noises = jax.lax.fori_loop(
        jnp.int32(0), jnp.where(sides.any(), SWEEPS * n, 0).astype(jnp.int32), visit, start
    )
    return values, jnp.where(sides != 0, noises + jitter, 0)
