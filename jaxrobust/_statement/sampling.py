"""Designs of experiments in the unit cube, and importance sampling of the standard normal distribution."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxrobust._statement.skeleton import known

_COMMON = 0.2  # An event that is likelier than this is resolved without importance sampling.


def latin_hypercube(key: Array, n: int, dimension: int) -> Array:
    """Random points in the unit cube, one in each of the `n` equal slices of every axis.

    Args:
        key: a JAX random key.
        n: the number of points.
        dimension: the number of axes.

    Returns:
        Shape `(n, dimension)`.

    Examples:
        >>> import jax
        >>> points = rb.kriging.latin_hypercube(jax.random.key(0), 4, 2)
        >>> sorted(int(4 * x) for x in points[:, 0])
        [0, 1, 2, 3]
    """
    return padded_hypercube(key, n, n, dimension)


def padded_hypercube(key: Array, n: Array | int, rows: int, dimension: int) -> Array:
    """A Latin hypercube of `n` points, a number that may be traced, repeated to fill `rows`."""
    draws = jax.random.uniform(key, (2 * rows, dimension))
    index = jnp.arange(rows)
    slices = jnp.argsort(jnp.where(index[:, None] < n, draws[:rows], 2), axis=0)
    return (slices[index % n] + draws[n + index % n]) / n


def sobol_table(n: int, dimension: int) -> np.ndarray:
    """A fixed, scrambled Sobol sequence, as a NumPy constant.

    Each call gives a new array: JAX 0.10 ties an array to the precision in force when it first traced it.
    """
    return _sobol_table(n, dimension).copy()


@functools.cache
def _sobol_table(n: int, dimension: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(dimension, rng=0).random_base2(max(n - 1, 1).bit_length())[:n]


def sobol(key: Array, n: int, dimension: int) -> Array:
    """The start of a Sobol sequence under a random digital shift, which leaves each point uniform in the unit cube.

    Args:
        key: a JAX random key.
        n: the number of points. A power of two is the most even.
        dimension: the number of axes.

    Returns:
        Shape `(n, dimension)`.

    Examples:
        >>> import jax
        >>> points = rb.kriging.sobol(jax.random.key(0), 8, 2)
        >>> int((points < 0.5).all(1).sum())
        2
    """
    bits = 23  # So many are exact in float32 too, so that no point rounds to 0 or 1.
    digits = (sobol_table(n, dimension) * 2**bits).astype(np.uint32)
    shift = jax.random.bits(key, (1, dimension), jnp.uint32) >> (32 - bits)
    return ((digits ^ shift).astype(float) + 0.5) / 2**bits


class ImportanceSample(NamedTuple):
    """Normal scores with weights, so that `weights @ f(scores)` estimates the mean of `f` under the standard normal.

    Attributes:
        scores: shape `(n, size)`.
        log_weights: shape `(n,)`. The weights sum to one on average, but not in each sample.
    """

    scores: Array
    log_weights: Array

    @classmethod
    def draw(
        cls, key: Array, centres: ArrayLike, widths: ArrayLike, counts: Sequence[int], along: Array | None = None
    ) -> ImportanceSample:
        """A quasi-Monte Carlo sample of a mixture of round normal distributions.

        A score `xi` has the weight `phi(xi) / sum_k counts_k N(xi; centres_k, widths_k^2 I)`, where `phi` is the
        standard normal density. The estimate is then unbiased, and it is nearly as good as that of whichever
        component suits the integrand best.

        Args:
            key: a JAX random key.
            centres: the mean of each component, shape `(components, size)`.
            widths: the standard deviation of each, shape `(components,)`.
            counts: how many scores come from each. They must not be traced. Powers of two give the evenest sample.
            along: a unit vector, shape `(size,)`, along which the sample is to be most even, or one for each component.

        Returns:
            A sample of `sum(counts)` scores.

        Examples:
            The probability of exceeding five standard deviations is 2.9e-07.

            >>> import jax
            >>> sample = rb.surrogate.ImportanceSample.draw(jax.random.key(0), [[5.0]], [1.0], [1024])
            >>> print(f"{sample.weights @ (sample.scores[:, 0] > 5):.1e}")
            2.9e-07
        """
        centres = jnp.asarray(centres, float)
        widths = jnp.asarray(widths, float)
        if centres.ndim != 2 or widths.shape != (len(centres),) or len(counts) != len(centres):
            raise ValueError(
                "give a row of centres, a width and a count for each component; "
                f"got shapes {centres.shape} and {widths.shape}, and {len(counts)} counts"
            )
        size = centres.shape[1]
        noise = ndtri(sobol(key, sum(counts), size))
        component = np.repeat(np.arange(len(counts)), counts)
        if along is not None:
            noise = jax.vmap(_first_axis_turned)(noise, jnp.broadcast_to(along, centres.shape)[component])
        scores = centres[component] + widths[component, None] * noise

        products = jnp.matmul(scores, centres.T, precision="highest")
        squares = (scores**2).sum(1)[:, None] - 2 * products + (centres**2).sum(1)[None]
        log_heights = jnp.log(jnp.asarray(counts, float)) - size * jnp.log(widths)
        log_mixture = jax.nn.logsumexp(log_heights[None] - 0.5 * squares / widths[None] ** 2, 1)
        return cls(scores, -0.5 * (scores**2).sum(1) - log_mixture)

    @property
    def weights(self) -> Array:
        """Shape `(n,)`."""
        return jnp.exp(self.log_weights)

    def resample(self, key: Array, log_interest: Array, n: int) -> ImportanceSample:
        """A smaller sample, whose scores are picked in proportion to their weight times their interest.

        Args:
            key: a JAX random key.
            log_interest: the logarithm of how much each score matters, shape `(len(scores),)`.
            n: how many scores to pick. One may be picked several times.

        Returns:
            The picked scores, with weights that undo the preference.
        """
        log_shares = self.log_weights + log_interest
        rows = systematic(key, log_shares, n)
        return ImportanceSample(self.scores[rows], jax.nn.logsumexp(log_shares) - log_interest[rows] - math.log(n))


def _first_axis_turned(point: Array, direction: Array) -> Array:
    """The point under the reflection that takes the first axis, which is Sobol's most even, along a unit vector."""
    mirror = direction + jnp.where(direction[0] < 0, -1, 1) * (np.arange(len(direction)) == 0)
    return point - mirror * (2 * (point * mirror).sum() / (mirror**2).sum())


def normal_samples(key: Array, n: int, dimension: int, tail: float | Array = 0.5) -> tuple[Array, Array]:
    """Normal scores that resolve an event of probability `tail`, in whichever direction it lies.

    For a small `tail`, three quarters of the points come from a wider normal and are weighted down.
    The width minimizes the estimator's variance for a half-space in this dimension.

    Returns:
        The scores, of shape `(n, dimension)`, and weights that sum to one.
    """
    if known(tail) > _COMMON:
        return ndtri(sobol(key, n, dimension)), jnp.full(n, 1 / n)
    width = jnp.where(tail > _COMMON, 1, jnp.sqrt(1 + (ndtri(tail) ** 2 + 1) / dimension))
    standard = n // 4
    sample = ImportanceSample.draw(key, jnp.zeros((2, dimension)), jnp.array([1, width]), (standard, n - standard))
    # Every weight stays positive, even in float32, since the measures take its logarithm.
    log_weights = jnp.maximum(sample.log_weights, -60)
    return sample.scores, jax.nn.softmax(log_weights)


def independent_samples(key: Array, n: int, dimension: int) -> tuple[Array, Array]:
    """Crude Monte Carlo, in the form of `normal_samples`."""
    return jax.random.normal(key, (n, dimension)), jnp.full(n, 1 / n, float)


def systematic(key: Array, log_weights: Array, n: int) -> Array:
    """`n` indices drawn in proportion to the weights, by systematic resampling."""
    cumulative = jnp.cumsum(jax.nn.softmax(log_weights))
    marks = (jnp.arange(n) + jax.random.uniform(key)) / n * cumulative[-1]
    return jnp.minimum(jnp.searchsorted(cumulative, marks), len(cumulative) - 1)


def spread(shift: Array, n: int, seeds: Array | None = None) -> Array:
    """`n` candidates: a Sobol set rotated by `shift` and pressed onto the faces, where optima often lie.

    Given `seeds`, the first half are instead the seeds themselves and clouds around them at many scales.
    """
    points = (sobol_table(n, len(shift)) + shift[None]) % 1
    candidates = 1.1 * points - 0.05
    if seeds is not None:
        index = np.arange(n)
        half = n // 2
        scales = np.geomspace(1e-3, 1, half)[index % half]
        scales[: len(seeds)] = 0
        centres = jnp.tile(seeds, (n // len(seeds) + 1, 1))[:n]
        clouds = centres + scales[:, None] * (points - 0.5)
        candidates = jnp.where((index < half)[:, None], clouds, candidates)
    return jnp.clip(candidates, 0, 1)


def corners(shift: Array, n: int) -> Array:
    """`n` scenarios, a third of which are corners of the cube."""
    points = spread(shift, n)
    is_corner = np.arange(n) % 3 == 0
    return jnp.where(is_corner[:, None], jnp.round(points), points)
