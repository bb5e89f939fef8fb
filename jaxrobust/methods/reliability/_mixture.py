"""Adaptive importance sampling of a model's failure region, in the space of normal scores.

The density is a mixture. Unit normals on moving centres follow any number of separate regions, the standard normal
itself bounds the weights, and a wide normal finds new regions.

With many inputs, a failing score is mostly noise, and so may be the limit state's normal there. Half of the centres
then keep only its part along the few directions that matter, and take their width from the size of the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrobust import criteria
from jaxrobust.methods.reliability._directions import active_directions
from jaxrobust.surrogate import ImportanceSample, Tangent

CENTRES = 24
PER_CENTRE = 64  # So many scores are drawn around each centre,
PER_BACKGROUND = 256  # and so many from the standard normal and from the wide one.
ROUNDS = 2  # The centres move so many times in a step.
TELLING_BLOCKS = 16  # From so many samples on, their scatter gives the standard error.
NEGLIGIBLE_ERROR = 0.004  # As a share of the probability, a standard error below this is always small enough,
LARGEST_ERROR = 0.02  # and one above this never is.
MANY_INPUTS = 20
WIDTHS = 0.5, 2.0  # The width around a centre stays in this range.

# A system maps rows of scores to the mean and the standard deviation of its excess, which is positive where it fails.
System = Callable[[Array], tuple[Array, Array]]


class Mixture(NamedTuple):
    """The moving components: their `centres` `(count, size)`, and the standard deviation around each `(count,)`."""

    centres: Array
    widths: Array

    @classmethod
    def around(cls, centres: Array) -> Mixture:
        """Unit normals."""
        return cls(centres, jnp.ones(len(centres)))


def log_chance_of_failure(mean: Array, std: Array) -> Array:
    """The logarithm of the posterior probability that an excess with these moments is positive."""
    return criteria.log_probability_of_feasibility(-mean, std)


def draw(mixture: Mixture, key: Array, normals: Array | None = None) -> ImportanceSample:
    """A sample of the mixture. Events that are rarer than about 1e-15 get no weight.

    With the limit state's `normals` at the centres, the scores of each are spread most evenly across the limit.
    """
    count, size = mixture.centres.shape
    sample = ImportanceSample.draw(
        key,
        centres=jnp.concatenate([mixture.centres, jnp.zeros((2, size))]),
        widths=jnp.append(mixture.widths, jnp.array([1.0, math.sqrt(1 + 20 / size)])),
        counts=[PER_CENTRE] * count + [PER_BACKGROUND] * 2,
        along=None if normals is None else jnp.concatenate([normals, normals[:2]]),
    )
    is_within_reach = (sample.scores**2).sum(1) < 64 + 2 * size
    return sample._replace(log_weights=jnp.where(is_within_reach, sample.log_weights, -jnp.inf))


def _tangent(system: System, scores: Array) -> Tangent:
    def mean_excess(scores: Array) -> Array:
        mean, _ = system(scores[None])
        return mean[0]

    return Tangent.at(mean_excess, scores)


def normals_at(system: System, centres: Array) -> Array:
    """The direction towards failure at each centre."""
    return jnp.nan_to_num(jax.vmap(lambda centre: _tangent(system, centre).normal)(centres))


def adapt(system: System, mixture: Mixture, key: Array) -> Mixture:
    """New centres, which are drawn from the plausible failures and then moved towards their design points."""
    size = mixture.centres.shape[1]
    kept_across = min(1, 1.5 / math.sqrt(size))

    def towards_design_point(scores: Array) -> Array:
        """Keep the part along the limit state's normal, and shrink the rest, which is mostly noise."""
        tangent = _tangent(system, scores)
        return scores + (1 - kept_across) * tangent.step(tangent.normal @ scores)

    directions = None
    if size > MANY_INPUTS:
        directions = active_directions(lambda scores: normals_at(system, scores), size, jax.random.fold_in(key, ROUNDS))

    def move(mixture: Mixture, key: Array) -> tuple[Mixture, None]:
        draw_key, pick_key = jax.random.split(key)
        sample = draw(mixture, draw_key)
        failures = sample.resample(pick_key, log_chance_of_failure(*system(sample.scores)), CENTRES)
        moved = Mixture.around(jax.vmap(towards_design_point)(failures.scores))
        if directions is None:
            return moved, None
        others = _projected(failures.scores[::2], directions)
        return Mixture(moved.centres.at[::2].set(others.centres), moved.widths.at[::2].set(others.widths)), None

    mixture, _ = jax.lax.scan(move, mixture, jax.random.split(key, ROUNDS))
    return mixture


def _projected(scores: Array, directions: Array) -> Mixture:
    """Components on the parts of the scores along some directions, each as wide as the rest of its score."""
    centres = scores @ directions.T @ directions
    other_directions = scores.shape[1] - (directions**2).sum()
    widths = jnp.sqrt(((scores - centres) ** 2).sum(1) / other_directions)
    return Mixture(centres, jnp.clip(widths, *WIDTHS))


class _Tally(NamedTuple):
    """Sums over the samples so far. Each array has an entry for the event, and one for its complement.

    Attributes:
        totals, squares: the sums of the samples' estimates, and of their squares.
        variances: the sums of the variances that those estimates would have with independent scores.
    """

    blocks: Array
    totals: Array
    squares: Array
    variances: Array

    def estimate(self) -> tuple[Array, Array]:
        """The probability and its standard error, both from the rarer side, which is the better one to count.

        One sample's scores are more even than independent ones. Only the scatter of many samples shows by how much.
        """
        blocks = self.blocks.astype(self.totals.dtype)
        means = self.totals / blocks
        scatter = jnp.maximum(self.squares - blocks * means**2, 0) / jnp.maximum(blocks - 1, 1)
        errors = jnp.sqrt(jnp.where(blocks >= TELLING_BLOCKS, scatter, self.variances / blocks) / blocks)
        is_likely = means[0] > 0.5
        return jnp.where(is_likely, 1 - means[1], means[0]), jnp.where(is_likely, errors[1], errors[0])


def probability(
    fails: Callable[[Array], Array],
    mixture: Mixture,
    key: Array,
    blocks: ArrayLike,
    enough: ArrayLike = 0.0,
    normals: Array | None = None,
) -> tuple[Array, Array]:
    """The probability of an event and its standard error, from at most `blocks` samples of the mixture.

    `fails` says for rows of scores whether they belong to the event. Sampling ends sooner if the standard error, as the
    scatter of the samples shows it, is below `enough` or is negligible, and is small beside the probability itself.
    The `normals` are as in `draw`.
    """

    def needs_more(tally: _Tally) -> Array:
        estimate, error = tally.estimate()
        rarer_side = jnp.minimum(estimate, 1 - estimate)
        is_precise = error < jnp.clip(enough, NEGLIGIBLE_ERROR * rarer_side, LARGEST_ERROR * rarer_side)
        return (tally.blocks < blocks) & ~(is_precise & (tally.blocks >= TELLING_BLOCKS))

    def add_block(tally: _Tally) -> _Tally:
        sample = draw(mixture, jax.random.fold_in(key, tally.blocks), normals)
        is_failing = fails(sample.scores)
        weights = jnp.stack([is_failing, ~is_failing]) * sample.weights[None]
        estimates = weights.sum(1)
        variances = weights.shape[1] * weights.var(1)
        return _Tally(
            tally.blocks + 1, tally.totals + estimates, tally.squares + estimates**2, tally.variances + variances
        )

    zeros = jnp.zeros(2)
    return jax.lax.while_loop(needs_more, add_block, _Tally(jnp.int32(0), zeros, zeros, zeros)).estimate()
