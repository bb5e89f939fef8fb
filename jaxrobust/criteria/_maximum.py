"""The expected improvement of the highest of several normal values, such as one design's outputs in its scenarios."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxrobust._statement import sobol_table, unrounded
from jaxrobust.criteria._normal import branches, cdf, log_cdf, pdf, standardize

NODES_PER_PANEL = 10  # of the quadrature for independent values
NEGLIGIBLE = 20  # the quadrature stops where its integrand has fallen by this many e-folds
CERTAIN = 6  # beyond this score, a distribution function is one to 1e-9
JOINT_SAMPLES = 2048  # the Sobol points for correlated values


def log_expected_improvement_of_maximum(
    means: ArrayLike, stds: ArrayLike, best: ArrayLike, mask: ArrayLike = True, *, correlation: ArrayLike | None = None
) -> Array:
    """The logarithm of `expected_improvement_of_maximum`, which keeps a useful gradient where that underflows.

        log E[max(best - max_i Y_i, 0)]

    Args:
        means: The means of the values, shape `(..., k)`.
        stds: Their standard deviations, shape `(..., k)`.
        best: The value to improve on, shape `(...)`.
        mask: Which values count, shape `(..., k)`. The others are ignored, whatever they hold.
        correlation: Their correlation or covariance matrix, shape `(..., k, k)`. By default they are independent.

    Returns:
        The logarithm, shape `(...)`.

    Examples:
        >>> criterion = jax.jit(rb.criteria.log_expected_improvement_of_maximum)
        >>> round(float(criterion(jnp.zeros(2), jnp.ones(2), 0.0)), 2)
        -2.15
    """
    means = jnp.where(mask, jnp.asarray(means), 0)
    stds = jnp.where(mask, jnp.asarray(stds), 1)
    u, stds = standardize(jnp.asarray(best)[..., None] - means, stds)
    mask = jnp.broadcast_to(mask, u.shape)
    if correlation is None:
        return _log_independent(u, stds, mask)

    correlation = jnp.asarray(correlation, u.dtype)
    size = u.shape[-1]
    if correlation.shape[-2:] != (size, size):
        raise ValueError(f"expected a correlation of shape (..., {size}, {size}), got {correlation.shape}")
    return jnp.vectorize(_log_joint, signature="(k),(k),(k),(k,k)->()")(u, stds, mask, correlation)


def expected_improvement_of_maximum(
    means: ArrayLike, stds: ArrayLike, best: ArrayLike, mask: ArrayLike = True, *, correlation: ArrayLike | None = None
) -> Array:
    """The expected improvement of the highest of several normal values.

        EI = E[max(best - max_i Y_i, 0)] = integral up to best of P[every Y_i <= z] dz

    For independent values (Marzat et al. 2013, Eq. 20) the probability is a product, and the integral is found by
    quadrature. One model's predictions in nearby scenarios are far from independent, and that form can then be many
    times too small. With `correlation` the values are jointly normal, and the EI is a mean over 2,048 fixed Sobol
    points.

    Args:
        means: The means of the values, shape `(..., k)`.
        stds: Their standard deviations, shape `(..., k)`.
        best: The value to improve on, shape `(...)`.
        mask: Which values count, shape `(..., k)`. The others are ignored, whatever they hold.
        correlation: Their correlation matrix, shape `(..., k, k)`, which may be singular. It is scaled to a unit
            diagonal, so the result of `rb.kriging.covariance` serves as it is. By default they are independent.

    Returns:
        The EI in the objective's units, shape `(...)`.

    Examples:
        Two values that always agree have the EI of one.

        >>> criterion = jax.jit(rb.criteria.expected_improvement_of_maximum)
        >>> round(float(criterion(jnp.zeros(2), jnp.ones(2), 0.0)), 2)
        0.12
        >>> round(float(criterion(jnp.zeros(2), jnp.ones(2), 0.0, correlation=jnp.ones((2, 2)))), 2)
        0.4
    """
    return jnp.exp(log_expected_improvement_of_maximum(means, stds, best, mask, correlation=correlation))


def _panel_edges(u: Array, stds: Array, mask: Array) -> Array:
    """Depths below `best`, from where the product of distribution functions leaves one to where it is negligible.

    The panels narrow towards the deep end, where the factor that cuts the product off may be far the steepest.
    """
    negative_part = jnp.minimum(u, 0)
    positive_part = jnp.maximum(u, 0)

    # The depth at which each factor has become negligible beside its value at `best`, written without cancellation.
    further = 2 * NEGLIGIBLE / (jnp.sqrt(negative_part**2 + 2 * NEGLIGIBLE) - negative_part)
    cutoffs = jnp.where(mask, stds * (positive_part + further), jnp.inf)
    # The product is log-concave, so it also falls at least as fast as it does at `best`.
    rates = jnp.maximum(-u, pdf(positive_part)) / stds
    rate = jnp.where(mask, rates, 0).sum(-1, keepdims=True)
    deep = jnp.minimum(cutoffs.min(-1, keepdims=True), NEGLIGIBLE / rate)

    certain_until = jnp.where(mask, (u - CERTAIN) * stds, jnp.inf)
    shallow = jnp.maximum(certain_until.min(-1, keepdims=True), 0)

    width = deep - shallow
    std_of_cutoff = jnp.take_along_axis(stds, cutoffs.argmin(-1, keepdims=True), -1)
    steep = jnp.minimum(2 * CERTAIN * std_of_cutoff, width / 2)
    between = jnp.sqrt(steep) * jnp.sqrt(width)
    return jnp.concatenate([shallow, deep - between, deep - steep, deep - steep / 2, deep], axis=-1)


def _log_independent(u: Array, stds: Array, mask: Array) -> Array:
    """The log of the integral of `prod_i cdf(u_i - depth / std_i)` over depths from zero, by Gauss-Legendre panels."""
    edges = _panel_edges(jax.lax.stop_gradient(u), jax.lax.stop_gradient(stds), mask)
    starts = edges[..., :-1, None]
    widths = jnp.diff(edges)[..., None]
    nodes, node_weights = np.polynomial.legendre.leggauss(NODES_PER_PANEL)
    depths = (starts + widths * ((nodes + 1) / 2).astype(u.dtype)).reshape(*u.shape[:-1], -1)
    weights = (widths * (node_weights / 2).astype(u.dtype)).reshape(depths.shape)

    gaps = u * stds
    log_factors = log_cdf((gaps[..., None, :] - depths[..., None]) / stds[..., None, :])
    log_products = jnp.where(mask[..., None, :], log_factors, 0).sum(-1)

    # Down to the first edge the product is one, so that stretch is a single term.
    shallow = edges[..., :1]
    log_products = jnp.concatenate([jnp.where(shallow > 0, 0, -jnp.inf), log_products], axis=-1)
    weights = jnp.concatenate([shallow, weights], axis=-1)
    return _log_weighted_sum(log_products, weights)


def _log_weighted_sum(logs: Array, weights: Array) -> Array:
    """`log(sum(weights * exp(logs)))` along the last axis, without underflow."""
    largest = jax.lax.stop_gradient(logs.max(-1, keepdims=True))
    return largest[..., 0] + jnp.log((weights * jnp.exp(logs - largest)).sum(-1))


def _covariance_factor(stds: Array, mask: Array, correlation: Array) -> Array:
    """A Cholesky factor of the covariance, with just enough added to its diagonal to outweigh rounding errors."""
    info = jnp.finfo(stds.dtype)
    identity = jnp.eye(len(stds), dtype=stds.dtype)
    # At a point that a model knows exactly, rounding can leave a variance of zero or less.
    varies = mask & (jnp.diag(correlation) > 0)
    is_off_diagonal = varies[:, None] & varies[None] & (identity == 0)
    scales = jnp.sqrt(jnp.where(varies, jnp.diag(correlation), 1))
    correlation = jnp.where(is_off_diagonal, correlation, 0) / scales[:, None] / scales[None]
    correlation = jnp.where(jnp.abs(correlation) > 1, jnp.sign(correlation), correlation) + identity

    stds = jnp.where(mask, stds, 0)
    covariance = correlation * jnp.outer(stds, stds)
    eigenvalues = jnp.linalg.eigvalsh(jax.lax.stop_gradient(covariance))
    jitter = 2 * jnp.maximum(-eigenvalues[0], 0) + 10 * info.eps * eigenvalues[-1]
    return jnp.linalg.cholesky(covariance + jitter * identity)


def _normal_below(bound: Array, uniform: Array) -> tuple[Array, Array]:
    """The `uniform` quantile of a standard normal that is truncated above at `bound`, and its distance below that."""
    is_far, near, far = branches(bound)
    direct = ndtri(uniform * cdf(near))
    # Far out, the logarithm of the distribution function is all but a parabola.
    rate = -far - 1 / far
    exponential = -jnp.log(uniform)
    distance_in_tail = 2 * exponential / (rate + jnp.sqrt(rate * rate + 2 * exponential))
    quantile = jnp.where(is_far, far - distance_in_tail, direct)
    return quantile, jnp.where(is_far, distance_in_tail, jnp.maximum(near - direct, 0))


class _Samples(NamedTuple):
    """Joint samples of the first few values, each drawn on the condition that it is below `best`."""

    gaps: Array  # (samples, k), `best` less each value's mean given those drawn so far
    log_weights: Array  # (samples,), the log probability of the conditions
    improvements: Array  # (samples,), `best` less the highest value so far


@unrounded
def _log_joint(u: Array, stds: Array, mask: Array, correlation: Array) -> Array:
    """The log EI of jointly normal values, by Genz's separation of variables.

    Each value in turn is drawn below `best`, given the earlier ones, and the sample is weighted by the probability of
    that. So every sample improves on `best`, however rare that is, and the estimate has a gradient everywhere.
    """
    size = len(u)
    # The weights vary least if the values that are least likely to be below `best` come first.
    order = jnp.argsort(jnp.where(mask, u, jnp.inf))
    mask = mask[order]
    unit = jax.lax.stop_gradient(jnp.where(mask, stds[order], 0).max())
    stds = jnp.where(mask, stds[order], unit) / unit
    factor = _covariance_factor(stds, mask, correlation[order][:, order])

    # The points move to the middle of their cells, which keeps them off the ends of the interval.
    cells = np.floor(sobol_table(JOINT_SAMPLES, size) * JOINT_SAMPLES)
    uniforms = jnp.asarray((cells.T + 0.5) / JOINT_SAMPLES, u.dtype)

    def draw_value(samples: _Samples, i: Array) -> tuple[_Samples, None]:
        bound = samples.gaps[:, i] / factor[i, i]
        normal, distance = _normal_below(bound, uniforms[i])
        drawn = _Samples(
            gaps=samples.gaps - jnp.outer(normal, factor[:, i]),
            log_weights=samples.log_weights + log_cdf(bound),
            improvements=jnp.minimum(samples.improvements, factor[i, i] * distance),
        )
        return jax.tree.map(lambda new, old: jnp.where(mask[i], new, old), drawn, samples), None

    start = _Samples(
        gaps=jnp.tile(jnp.where(mask, u[order], 0) * stds, (JOINT_SAMPLES, 1)),
        log_weights=jnp.zeros(JOINT_SAMPLES, u.dtype),
        improvements=jnp.full(JOINT_SAMPLES, jnp.inf, u.dtype),
    )
    end, _ = jax.lax.scan(draw_value, start, jnp.arange(size))
    return _log_weighted_sum(end.log_weights, end.improvements / JOINT_SAMPLES) + jnp.log(unit)
