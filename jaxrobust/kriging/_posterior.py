"""What a model says: its predictions, their covariance, and how well it explains its own data.

At a point, `r` holds the correlations with the observations and `f` is the trend's basis.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import unrounded
from jaxrobust.kriging._model import Model
from jaxrobust.kriging._observations import Numbers

BLOCK = 2048  # the number of points that are predicted at once, which bounds the working memory


class Projection(NamedTuple):
    """Linear functionals of the process, such as values or averages, as the data see them.

    The posterior covariance of two is `variance * (prior - explained . explained + trend . trend)`.
    """

    mean: Array  # (...,), the posterior mean
    explained: Array  # (..., rows), L^-1 r
    trend: Array  # (..., terms), from the uncertainty of the trend's coefficients


def project(model: Model, cross: Array, basis: Array) -> Projection:
    """The projection of functionals with the correlations `cross` `(..., rows)` and the `basis` `(..., terms)`."""
    explained = cross @ model.whitener
    trend = (explained @ model.whitened_basis - basis) @ model.trend_factor.T
    mean = basis @ model.coefficients + cross @ model.weights
    return Projection(mean, explained, trend)


def project_points(model: Model, points: Array) -> Projection:
    """The projection of the process's values at the points `(m, d)`."""
    return project(model, model.prior.cross(points), model.prior.basis(points))


def posterior_variance(model: Model, prior: Array, projection: Projection) -> Array:
    """The variance of each functional, given its `prior` correlation with itself. It is always positive."""
    remaining = prior - (projection.explained**2).sum(-1) + (projection.trend**2).sum(-1)
    return model.variance * jnp.maximum(remaining, jnp.finfo(remaining.dtype).eps)


def posterior_correlation(prior: Array, a: Projection, b: Projection) -> Array:
    """The covariance of two sets of functionals over the process variance, given their `prior` correlations."""
    return prior - a.explained @ b.explained.T + a.trend @ b.trend.T


def as_points(model: Model, points: Numbers) -> Array:
    """One point `(d,)` or several `(m, d)`, checked against the model and in its precision."""
    points = jnp.asarray(points, model.points.dtype)
    dimension = model.points.shape[1]
    if points.ndim not in (1, 2) or points.shape[-1] != dimension:
        raise ValueError(f"expected points with {dimension} columns, got shape {points.shape}")
    return points


@unrounded
def predict(model: Model, points: Numbers) -> tuple[Array, Array]:
    """The posterior mean and variance of the noise-free process.

        m(z) = f' b + r' R^-1 (y - F b)
        s^2(z) = variance (k(z, z) - r' R^-1 r + v' (F' R^-1 F)^-1 v),    v = F' R^-1 r - f

    Many points are taken in blocks, so the working memory does not grow with their number.

    Args:
        model: The model.
        points: Where to predict, shape `(m, d)`, or `(d,)` for one point.

    Returns:
        The means and the variances, each of shape `(m,)`, or scalars for one point.

    Examples:
        >>> model = jax.jit(rb.kriging.condition)(jnp.array([[0.0], [1.0]]), jnp.array([1.0, 3.0]), 0.5)
        >>> means, variances = jax.jit(rb.kriging.predict)(model, jnp.array([[0.0], [0.5]]))
        >>> [round(float(mean), 3) for mean in means], bool(variances[0] < 1e-4 < variances[1])
        ([1.0, 2.0], True)
    """
    points = as_points(model, points)
    if points.ndim == 1:
        means, variances = predict(model, points[None])
        return means[0], variances[0]
    if len(points) > BLOCK:
        return _predict_in_blocks(model, points)
    projection = project_points(model, points)
    return projection.mean, posterior_variance(model, model.prior.diagonal(points), projection)


@jax.jit
def _predict_in_blocks(model: Model, points: Array) -> tuple[Array, Array]:
    def predict_block(block: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        # A slice that would pass the end is moved back, so the last block overlaps the one before it.
        start = block * BLOCK
        new_means, new_variances = predict(model, jax.lax.dynamic_slice_in_dim(points, start, BLOCK))
        means, variances = so_far
        means = jax.lax.dynamic_update_slice_in_dim(means, new_means, start, axis=0)
        variances = jax.lax.dynamic_update_slice_in_dim(variances, new_variances, start, axis=0)
        return means, variances

    zeros = jnp.zeros(len(points), points.dtype)
    return jax.lax.fori_loop(0, math.ceil(len(points) / BLOCK), predict_block, (zeros, zeros))


@unrounded
def covariance(model: Model, a: Numbers, b: Numbers | None = None) -> Array:
    """The posterior covariance of the noise-free process between two sets of points.

        c(a, b) = variance (k(a, b) - r_a' R^-1 r_b + v_a' (F' R^-1 F)^-1 v_b),    v = F' R^-1 r - f

    Args:
        model: The model.
        a: Points, shape `(m, d)`. One point of shape `(d,)` counts as one row.
        b: Points, shape `(p, d)`. By default they are `a`.

    Returns:
        A matrix of shape `(m, p)`, whose diagonal holds the variances of `predict` if `b` is `a`.

    Examples:
        >>> model = jax.jit(rb.kriging.condition)(jnp.array([[0.0], [1.0]]), jnp.array([1.0, 3.0]), 0.5)
        >>> matrix = jax.jit(rb.kriging.covariance)(model, jnp.array([[0.4], [0.6]]))
        >>> matrix.shape, bool(0 < matrix[0, 1] < matrix[0, 0])
        ((2, 2), True)
    """
    a = jnp.atleast_2d(as_points(model, a))
    b = a if b is None else jnp.atleast_2d(as_points(model, b))
    prior = model.prior.correlation(a, b)
    return model.variance * posterior_correlation(prior, project_points(model, a), project_points(model, b))


@unrounded
def leave_one_out(model: Model) -> tuple[Array, Array]:
    """The mean and variance of each observed value as the other points predict it, by Dubrule's formula.

        mean_i = y_i - (Q y)_i / Q_ii        variance_i = variance / Q_ii
        Q = R^-1 - R^-1 F (F' R^-1 F)^-1 F' R^-1

    The hyperparameters stay as they are. A point's slopes are left out with its value.

    Args:
        model: The model.

    Returns:
        The means and the variances, each of shape `(n,)` and NaN on padding. The variances include the noise.

    Examples:
        With two points and a constant trend, each is predicted to equal the other.

        >>> model = jax.jit(rb.kriging.condition)(jnp.array([[0.0], [1.0]]), jnp.array([1.0, 3.0]), 0.5)
        >>> means, _ = jax.jit(rb.kriging.leave_one_out)(model)
        >>> [round(float(mean), 3) for mean in means]
        [3.0, 1.0]
    """
    count = len(model.mask)
    rows_per_point = model.prior.rows_per_point

    def diagonal_blocks(factor: Array) -> Array:
        """Each point's block on the diagonal of `factor @ factor.T`."""
        by_point = factor.reshape(count, rows_per_point, factor.shape[1])
        return (by_point[:, :, None] * by_point[:, None]).sum(-1)

    trend = model.whitener @ model.whitened_basis @ model.trend_factor.T
    precisions = diagonal_blocks(model.whitener) - diagonal_blocks(trend)
    precisions = jnp.where(model.mask[:, None, None], precisions, jnp.eye(rows_per_point)[None])
    inverses = jnp.linalg.inv(precisions) if model.prior.with_slopes else 1 / precisions

    # A point's first row is its value.
    value_rows = inverses[:, 0]
    errors = (value_rows * model.weights.reshape(count, rows_per_point)).sum(axis=1)
    means = model.values[::rows_per_point] - errors
    variances = model.variance * value_rows[:, 0]
    return jnp.where(model.mask, means, jnp.nan), jnp.where(model.mask, variances, jnp.nan)


@unrounded
def log_likelihood(model: Model) -> Array:
    """The log density of the model's data. It is the concentrated likelihood if the process variance was estimated.

        -(rows log(2 pi variance) + log det R + (y - F b)' R^-1 (y - F b) / variance) / 2

    Args:
        model: The model. To differentiate with respect to hyperparameters, make it with `condition`.

    Returns:
        A scalar.

    Examples:
        Two points that are far apart for their length scale are two independent normals.

        >>> model = jax.jit(rb.kriging.condition)(jnp.array([[0.0], [1.0]]), jnp.array([1.0, 3.0]), 0.01)
        >>> round(float(jax.jit(rb.kriging.log_likelihood)(model)), 3)
        -2.838
    """
    is_real = model.prior.per_row(model.mask)
    trend = model.prior.observe(model.prior.basis) @ model.coefficients
    residual = jnp.where(is_real, (model.values - trend) @ model.whitener, 0)
    log_determinant = -2 * jnp.log(jnp.where(is_real, jnp.diag(model.whitener), 1)).sum()
    normalization = is_real.sum() * jnp.log(2 * math.pi * model.variance)
    return -0.5 * (normalization + log_determinant + residual @ residual / model.variance)
