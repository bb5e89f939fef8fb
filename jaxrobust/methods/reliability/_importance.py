"""Adaptive importance sampling of a model's failure region, in standard normal space.

The density is a mixture: unit normals on moving centres, which follow any number of separate regions, with the
standard normal itself, which bounds the weights, and a wide normal, which finds new regions.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust import criteria
from jaxrobust._statement import sobol, systematic
from jaxrobust.kriging import squared_distances

CENTRES = 24
SAMPLES = 2048

System = Callable[[Array], tuple[Array, Array]]  # scores -> mean and deviation of the excess; positive fails


def draw(centres: Array, key: Array) -> tuple[Array, Array]:
    """Scores from the mixture, and the logs of their weights. Events rarer than about 1e-15 get none."""
    size = centres.shape[1]
    means = jnp.concatenate([centres, jnp.zeros((8, size))])
    widths = np.array([1.0] * (CENTRES + 4) + [math.sqrt(1 + 20 / size)] * 4)
    noise = jax.scipy.special.ndtri(sobol(key, SAMPLES, size)).reshape(len(means), -1, size)
    scores = (means[:, None] + widths[:, None, None] * noise).reshape(-1, size)
    parts = -0.5 * squared_distances(scores, means) / widths[None] ** 2 - size * np.log(widths)[None]
    radius = (scores**2).sum(1)
    log_weights = -0.5 * radius - jax.nn.logsumexp(parts, 1) + math.log(len(means))
    return scores, jnp.where(radius < 64 + 2 * size, log_weights, -jnp.inf)


def adapt(system: System, centres: Array, key: Array) -> Array:
    """Centres drawn from the plausible failures, then moved towards their nearest design points."""

    def towards_design_point(scores: Array) -> Array:
        """Keep the part along the limit state's gradient and shrink the rest, which is mostly noise."""
        slope = jax.grad(lambda scores: system(scores[None])[0][0])(scores)
        along = slope * (slope @ scores) / (slope @ slope + 1e-30)
        return along + min(1, 1.5 / math.sqrt(len(scores))) * (scores - along)

    def round_(centres: Array, key: Array) -> tuple[Array, None]:
        draw_key, pick_key = jax.random.split(key)
        scores, log_weights = draw(centres, draw_key)
        mean, std = system(scores)
        rows = systematic(pick_key, log_weights + criteria.log_probability_of_feasibility(-mean, std), CENTRES)
        return jax.vmap(towards_design_point)(scores[rows]), None

    return jax.lax.scan(round_, centres, jax.random.split(key, 2))[0]


def estimate(system: System, centres: Array, key: Array, blocks: Any) -> tuple[Array, Array, Array]:
    """The probability that the mean fails, its standard error, and the posterior expectation of the probability."""

    def block(i: Array, sums: Array) -> Array:
        scores, log_weights = draw(centres, jax.random.fold_in(key, i))
        mean, std = system(scores)
        weights = jnp.exp(log_weights)
        terms = weights[None] * jnp.stack([mean > 0, mean <= 0, criteria.probability_of_feasibility(-mean, std)])
        return sums + jnp.stack([terms.mean(1), (terms**2).mean(1)])

    first, second = jax.lax.fori_loop(0, blocks, block, jnp.zeros((2, 3))) / blocks
    errors = jnp.sqrt(jnp.maximum(second - first**2, 0) / (blocks * SAMPLES))
    likely = first[0] > 0.5  # then the safe side is the rarer one, and the better one to count
    return jnp.where(likely, 1 - first[1], first[0]), jnp.where(likely, errors[1], errors[0]), first[2]
