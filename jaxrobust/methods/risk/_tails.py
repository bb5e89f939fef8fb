"""The quantiles of chance constraints on the models, by importance sampling around each one's design point.

A few scenarios that lie on a quantile share its slope, so a search over designs needs only those and an offset.
Every array here has the constraints along its first axis, and every value is a latent one.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.scipy.stats import norm

from jaxrobust import Chance
from jaxrobust.surrogate import ImportanceSample, Space, TermModels, design_point

BLOCK = 768, 256  # So many samples of a block lie around the design point, and so many look widely for other modes.
QUANTILE_SAMPLES = 16
ON_THE_QUANTILE = 0.1  # Those samples lie within about so many standard deviations of the inputs from the quantile.
LEAST_RADIUS = 0.1  # Nearer to the origin than this, a design point would give no direction.


class Tails(NamedTuple):
    """The upper tails of some constraints at one design, for several bounds `mean + beta * std`.

    Attributes:
        scenarios: samples that lie on the quantile of the first bound, `(constraints, QUANTILE_SAMPLES, size)`.
        quantiles: those of each bound, `(constraints, bounds)`.
        offset: the first of the quantiles, less that bound's mean over the scenarios.
        error: the standard error of the quantiles, which is zero unless there were several blocks.
        probability: that with which the model's mean is positive.
        slope: how much a quantile grows for each unit of the reliability index.
    """

    scenarios: Array
    quantiles: Array
    offset: Array
    error: Array
    probability: Array
    slope: Array

    @classmethod
    def zeros(cls, constraints: int, bounds: int, size: int) -> Tails:
        """Tails of the right shape, with which to start a loop."""
        zero = jnp.zeros(constraints)
        scenarios = jnp.zeros((constraints, QUANTILE_SAMPLES, size))
        return cls(scenarios, jnp.zeros((constraints, bounds)), zero, zero, zero, zero)


def sample_tails(
    terms: TermModels,
    space: Space,
    x: Array,
    allowed: Array,
    cases: Array | None,
    betas: Array,
    key: Array,
    blocks: Array,
) -> Tails:
    """The values that the terms' bounds exceed with the allowed probabilities.

    Args:
        terms, space: the models of the constraints, and their space.
        x: the unit design.
        allowed: the probability of each constraint.
        cases: the member of the sets at which each is taken, or None without sets.
        betas: the multiple of the standard deviation in each bound.
        key: a JAX random key.
        blocks: how many blocks of samples to draw. It may be traced.
    """
    start_key, sample_key, pick_key = jax.random.split(key, 3)
    indices = -ndtri(allowed)

    # 1. Find the direction of each constraint's design point, at its allowed reliability index.
    directions, slopes = _directions(terms, space, x, indices, cases, start_key)

    # 2. Sample around it. The first block finds the quantiles, and every block weighs what lies above them.
    def scenarios_for(scores: Array) -> Array:
        return space.sample(scores, None if cases is None else cases[:, None])

    def add_block(block: Array, carry: tuple[Tails, Array, Array]) -> tuple[Tails, Array, Array]:
        tails, sums, squares = carry
        samples = jax.vmap(_draw, (0, 0, None))(directions, indices, jax.random.fold_in(sample_key, block))
        means, stds = terms.own_moments(x, scenarios_for(samples.scores))
        bounds = means[:, None] + betas[None, :, None] * stds[:, None]

        def with_quantiles() -> Tails:
            quantiles, scores = jax.vmap(_quantiles, (0, 0, 0, 0, None))(samples, bounds, allowed, slopes, pick_key)
            return tails._replace(scenarios=scenarios_for(scores), quantiles=quantiles)

        found = jax.lax.cond(block == 0, with_quantiles, lambda: tails)
        beyond = ((bounds > found.quantiles[..., None]) * samples.weights[:, None]).sum(-1)
        probability = found.probability + ((means > 0) * samples.weights).sum(-1) / blocks
        return found._replace(probability=probability), sums + beyond, squares + beyond**2

    unset = Tails.zeros(len(terms), len(betas), space.scenario_size)
    zeros = jnp.zeros_like(unset.quantiles)
    tails, sums, squares = jax.lax.fori_loop(0, blocks, add_block, (unset, zeros, zeros))

    # 3. With several blocks, move each quantile by as much as the weight above it is off, to first order.
    beyond = sums / blocks
    index_errors = indices[:, None] + ndtri(jnp.clip(beyond, 1e-30, 1 - 1e-7))
    quantiles = tails.quantiles + jnp.where(blocks > 1, slopes[:, None] * jnp.clip(index_errors, -1, 1), 0)
    variances = jnp.maximum(squares / blocks - beyond**2, 0).max(1) / jnp.maximum(blocks - 1, 1)
    return Tails(
        scenarios=tails.scenarios,
        quantiles=quantiles,
        offset=quantiles[:, 0] - terms.own_bounds(x, tails.scenarios, betas[0]).mean(1),
        error=slopes * jnp.sqrt(variances) / norm.pdf(indices),
        probability=jnp.minimum(tails.probability, 1),
        slope=slopes,
    )


def _directions(
    terms: TermModels, space: Space, x: Array, indices: Array, cases: Array | None, key: Array
) -> tuple[Array, Array]:
    """The unit vector towards each constraint's design point, and the slope of its mean there."""
    start = 0.03 * jax.random.normal(key, (space.scenario_size,)) * ~space.sets

    def of_constraint(row: Array, index: Array, case: Array | None) -> tuple[Array, Array]:
        def excess(scores: Array) -> Array:
            means, _ = terms.moments(x, space.sample(scores, case))
            return means[row]

        index = jnp.where(jnp.abs(index) < LEAST_RADIUS, LEAST_RADIUS, index)
        tangent = design_point(excess, start, steps=5, damping=0.75, index=index)
        return tangent.scores / index, tangent.slope + 1e-12

    return jax.vmap(of_constraint)(jnp.arange(len(terms)), indices, cases)


def _draw(direction: Array, index: Array, key: Array) -> ImportanceSample:
    """One block for one constraint."""
    centres = jnp.stack([index * direction, jnp.zeros_like(direction)])
    widths = jnp.array([1, jnp.sqrt(1 + (index**2 + 1) / len(direction))])
    return ImportanceSample.draw(key, centres, widths, BLOCK, along=direction)


def _quantiles(
    sample: ImportanceSample, bounds: Array, allowed: Array, slope: Array, key: Array
) -> tuple[Array, Array]:
    """For one constraint, the quantile of each row of `bounds`, and some scores that lie on the first."""
    quantiles = jax.vmap(Chance(allowed).reduce, (0, None))(bounds, sample.weights)  # type: ignore[arg-type]
    distances = jnp.abs(bounds[0] - quantiles[0]) / (ON_THE_QUANTILE * slope)
    # The window is normal with heavy tails, so that it never rounds to nothing.
    log_window = -jnp.minimum(distances**2 / 2, 20 + 3 * jnp.log1p(distances))
    return quantiles, sample.resample(key, log_window, QUANTILE_SAMPLES).scores
