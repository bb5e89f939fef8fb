"""Adaptive importance sampling of a model's failure region, in the space of normal scores.

The density is a mixture. Unit normals on moving centres follow any number of separate regions, the standard normal
itself bounds the weights, and a wide normal finds new regions.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrobust import criteria
from jaxrobust.surrogate import ImportanceSample, Tangent

CENTRES = 24
PER_CENTRE = 64  # So many scores are drawn around each centre,
PER_BACKGROUND = 256  # and so many from the standard normal and from the wide one.
ROUNDS = 2  # The centres move so many times in a step.

# A system maps rows of scores to the mean and the standard deviation of its excess, which is positive where it fails.
System = Callable[[Array], tuple[Array, Array]]


def log_chance_of_failure(mean: Array, std: Array) -> Array:
    """The logarithm of the posterior probability that an excess with these moments is positive."""
    return criteria.log_probability_of_feasibility(-mean, std)


def draw(centres: Array, key: Array) -> ImportanceSample:
    """A sample of the mixture around `centres`. Events that are rarer than about 1e-15 get no weight."""
    count, size = centres.shape
    sample = ImportanceSample.draw(
        key,
        centres=jnp.concatenate([centres, jnp.zeros((2, size))]),
        widths=jnp.array([1.0] * count + [1.0, math.sqrt(1 + 20 / size)]),
        counts=[PER_CENTRE] * count + [PER_BACKGROUND] * 2,
    )
    is_within_reach = (sample.scores**2).sum(1) < 64 + 2 * size
    return sample._replace(log_weights=jnp.where(is_within_reach, sample.log_weights, -jnp.inf))


def adapt(system: System, centres: Array, key: Array) -> Array:
    """New centres, which are drawn from the plausible failures and then moved towards their design points."""
    kept_across = min(1, 1.5 / math.sqrt(centres.shape[1]))

    def mean_excess(scores: Array) -> Array:
        mean, _ = system(scores[None])
        return mean[0]

    def towards_design_point(scores: Array) -> Array:
        """Keep the part along the limit state's normal, and shrink the rest, which is mostly noise."""
        tangent = Tangent.at(mean_excess, scores)
        return scores + (1 - kept_across) * tangent.step(tangent.normal @ scores)

    def move(centres: Array, key: Array) -> tuple[Array, None]:
        draw_key, pick_key = jax.random.split(key)
        sample = draw(centres, draw_key)
        failures = sample.resample(pick_key, log_chance_of_failure(*system(sample.scores)), CENTRES)
        return jax.vmap(towards_design_point)(failures.scores), None

    centres, _ = jax.lax.scan(move, centres, jax.random.split(key, ROUNDS))
    return centres


def probability(fails: Callable[[Array], Array], centres: Array, key: Array, blocks: ArrayLike) -> tuple[Array, Array]:
    """The probability of an event and its standard error, from `blocks` samples of the mixture.

    `fails` says for rows of scores whether they belong to the event. The error is that of independent scores, and so
    errs on the high side.
    """

    def add_block(block: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        sample = draw(centres, jax.random.fold_in(key, block))
        is_failing = fails(sample.scores)
        weights = jnp.stack([is_failing, ~is_failing]) * sample.weights[None]
        total, variance = sums
        return total + weights.sum(1), variance + weights.shape[1] * weights.var(1)

    total, variance = jax.lax.fori_loop(0, blocks, add_block, (jnp.zeros(2), jnp.zeros(2)))
    failing, safe = total / blocks
    error_of_failing, error_of_safe = jnp.sqrt(variance) / blocks

    # The rarer side is the better one to count.
    is_likely = failing > 0.5
    return jnp.where(is_likely, 1 - safe, failing), jnp.where(is_likely, error_of_safe, error_of_failing)
