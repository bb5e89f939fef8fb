"""Designs of experiments in the unit cube, and quasi-Monte Carlo normal samples."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement.skeleton import known

_COMMON = 0.2  # an event likelier than this is resolved by plain sampling


def latin_hypercube(key: Array, n: int, dimension: int) -> Array:
    """`n` points, one in each of the `n` slices of every axis. Shape `(n, dimension)`."""
    return padded_hypercube(key, n, n, dimension)


def padded_hypercube(key: Array, n: Array | int, rows: int, dimension: int) -> Array:
    """A Latin hypercube of `n` points, a number that may be traced, repeated to fill `rows`."""
    draws, index = jax.random.uniform(key, (2 * rows, dimension)), jnp.arange(rows)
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
    """The first `n` points of a Sobol sequence under a random digital shift. Shape `(n, dimension)`."""
    bits = 23  # exact in float32 too, so that no point rounds to 0 or 1
    digits = (sobol_table(n, dimension) * 2**bits).astype(np.uint32)
    shift = jax.random.bits(key, (1, dimension), jnp.uint32) >> (32 - bits)
    return ((digits ^ shift).astype(float) + 0.5) / 2**bits


def normal_samples(key: Array, n: int, dimension: int, tail: float | Array = 0.5) -> tuple[Array, Array]:
    """Quasi-Monte Carlo standard normal scores and weights that resolve events of probability `tail`.

    For a small `tail`, three quarters of the points come from a wider normal and are weighted down.
    The width minimizes the estimator's variance for a half-space in this dimension.
    """
    xi = jax.scipy.special.ndtri(sobol(key, n, dimension))
    if known(tail) > _COMMON:
        return xi, jnp.full(n, 1 / n)
    width = jnp.where(tail > _COMMON, 1, jnp.sqrt(1 + (jax.scipy.special.ndtri(tail) ** 2 + 1) / dimension))
    xi = xi * jnp.where(np.arange(n) < n // 4, 1.0, width)[:, None]
    ratio = jnp.exp(jnp.minimum(0.5 * (xi**2).sum(-1) * (1 - width**-2) - dimension * jnp.log(width), 60))
    weights = 1 / (0.25 + 0.75 * ratio)
    return xi, weights / weights.sum()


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
