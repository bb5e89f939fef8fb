"""Chance constraints on the models, by importance sampling around each one's most probable point.

A few scenarios that lie on a quantile carry its slope, so a search over designs needs only those and an offset.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxrobust._statement import sobol, systematic, upper_quantile
from jaxrobust.search import if_needed
from jaxrobust.surrogate import Output, Posterior

SAMPLES = 1024  # in a block, of which a quarter come from a wide normal that finds other modes
CARRIERS = 16
FAR = 2.0  # added to the reliability index: a constraint that holds even there is not sampled


class Tail(NamedTuple):
    """One constraint at one design, in levels."""

    scenarios: Array  # on the quantile of the first bound
    quantiles: Array  # of each bound
    offset: Array  # the first of those, less the bound's mean over the scenarios
    error: Array  # the standard error of the sampling
    probability: Array  # that the model's mean is above zero
    slope: Array  # of the level, for each unit of the reliability index


def _draw(direction: Array, index: Array, key: Array) -> tuple[Array, Array]:
    """Normal scores and their weights. Sobol's first axis, its most even, is turned along the `direction`."""
    size, wide = len(direction), np.arange(SAMPLES)[:, None] >= 3 * SAMPLES // 4
    scores, mirror = ndtri(sobol(key, SAMPLES, size)), direction.at[0].add(jnp.where(direction[0] < 0, -1, 1))
    scores -= jnp.outer(scores @ mirror, mirror) * (2 / (mirror @ mirror))
    width = jnp.sqrt(1 + (index**2 + 1) / size)
    scores = jnp.where(wide, width * scores, scores + index * direction[None])
    shifted = jnp.exp(index * (scores @ direction) - index**2 / 2)
    widened = jnp.exp(jnp.minimum(0.5 * (scores**2).sum(1) * (1 - width**-2) - size * jnp.log(width), 60))
    return scores, 1 / (SAMPLES * (0.75 * shifted + 0.25 * widened))


def tail(
    posterior: Posterior, output: Output, allowed: Array, case: Any, x: Array, betas: Array, key: Array, blocks: Array
) -> Tail:
    """The quantiles at `x` that the bounds `mean + beta * std` exceed with the `allowed` probability."""
    space, index, keys = posterior.space, -ndtri(allowed), jax.random.split(key, 3)

    def bounds(scores: Array) -> tuple[Array, Array]:
        mean, std = output.moments(jax.vmap(posterior.embed, (None, 0))(x, space.sample(scores, case)))
        return mean[None] + betas[:, None] * std[None], mean

    def turn(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """A damped step of the advanced mean value iteration."""
        gradient = jax.grad(lambda scores: bounds(scores[None])[1][0])(index * state[0])
        slope = jnp.linalg.norm(gradient) + 1e-12
        direction = gradient / slope + 0.3 * state[0]
        return direction / jnp.linalg.norm(direction), slope

    start = 0.03 * jax.random.normal(keys[0], (space.scenario_size,)) * ~space.sets
    direction, slope = jax.lax.fori_loop(0, 5, turn, (start, jnp.zeros(())))
    ahead, beyond = bounds(jnp.stack([index * direction, (index + FAR) * direction]))[0].T
    far = Tail(
        jnp.tile(space.sample(index * direction, case), (CARRIERS, 1)), ahead, 0 * slope, 0 * slope, 0 * slope, slope
    )

    def block(i: Array, state: tuple[Tail, Array]) -> tuple[Tail, Array]:
        """The first block finds the quantiles. All count what lies above them, which is free of bias."""
        scores, weights = _draw(direction, index, jax.random.fold_in(keys[1], i))
        levels, mean = bounds(scores)

        def first() -> Tail:
            quantiles = jax.vmap(upper_quantile, (0, None, None))(levels, weights, allowed)
            distances = jnp.abs(levels[0] - quantiles[0]) / (0.1 * slope)
            rows = systematic(
                keys[2], jnp.log(weights) - jnp.minimum(distances**2 / 2, 20 + 3 * jnp.log(distances + 1)), CARRIERS
            )
            return far._replace(
                scenarios=space.sample(scores[rows], case), quantiles=quantiles, offset=-levels[0, rows].mean()
            )

        found = jax.lax.cond(i == 0, first, lambda: state[0])
        shares = jnp.append((levels > found.quantiles[:, None]) @ weights, (mean > 0) @ weights)
        return found, state[1] + jnp.stack([shares, shares**2]) / blocks

    def sampled() -> Tail:
        found, (shares, squares) = jax.lax.fori_loop(0, blocks, block, (far, jnp.zeros((2, len(betas) + 1))))
        shifts = jnp.clip(index + ndtri(jnp.clip(shares[:-1], 1e-30, 1 - 1e-7)), -1, 1) * (blocks > 1)
        variation = jnp.sqrt(jnp.maximum(squares - shares**2, 0)[:-1].max() / jnp.maximum(blocks - 1, 1))
        error, quantiles = (
            slope * variation * math.sqrt(2 * math.pi) * jnp.exp(index**2 / 2),
            found.quantiles + slope * shifts,
        )
        return Tail(found.scenarios, quantiles, found.offset + quantiles[0], error, jnp.minimum(shares[-1], 1), slope)

    return if_needed(~(beyond.max() < 0) | (blocks > 1), sampled, far)
