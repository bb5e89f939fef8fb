"""The Kriging model for given hyperparameters: conditioning, prediction, update and diagnostics."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import checks, unrounded
from jaxrobust.kriging._kernels import Kernel, Levelled, Matern52
from jaxrobust.kriging._linalg import guarded_inverse_factor, least_nugget, regress

TRENDS = ("zero", "constant", "linear", "quadratic")
BLOCK = 2048  # points predicted at once, which bounds working memory


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prior:
    """A process before it has seen outputs: its kernel and trend, and where it will be observed."""

    kernel: Kernel = field(metadata={"static": True})
    trend: str = field(metadata={"static": True})
    with_slopes: bool = field(metadata={"static": True})
    points: Array
    center: Array
    span: Array
    length_scales: Array
    shape: Array

    def scaled(self, points: Array) -> Array:
        return (points - self.center[None]) / self.length_scales[None]

    def correlation(self, a: Array, b: Array) -> Array:
        return self.kernel.matrix(self.scaled(a), self.scaled(b), self.shape)

    def own(self, points: Array) -> Any:
        """Each point's correlation with itself."""
        if not isinstance(self.kernel, Levelled):
            return 1.0
        return jax.vmap(lambda z: self.correlation(z[None], z[None])[0, 0])(points)

    def basis(self, points: Array) -> Array:
        """The trend's basis functions, shape `(len(points), terms)`."""
        z = (points - self.center[None]) / self.span[None]
        i, j = np.triu_indices(z.shape[1])
        degree = TRENDS.index(self.trend)
        columns = [z[:, :0], jnp.ones_like(z[:, :1]), z] + ([z[:, i] * z[:, j]] if degree == 3 else [])
        return jnp.concatenate(columns[: degree + 1], axis=1)

    def observe(self, function: Callable[[Array], Array]) -> Array:
        """What is observed of `function(points) -> (n, k)`: at each point its value, then any partial derivatives."""
        values = function(self.points)
        if not self.with_slopes:
            return values

        def along(axis: Array) -> Array:
            return jax.jvp(function, (self.points,), (jnp.broadcast_to(axis, self.points.shape),))[1]

        slopes = jax.vmap(along, out_axes=1)(jnp.eye(self.points.shape[1], dtype=self.points.dtype))
        return jnp.concatenate([values[:, None], slopes], 1).reshape(len(values) * self.rows_per_point, values.shape[1])

    @property
    def rows_per_point(self) -> int:
        return 1 + self.points.shape[1] if self.with_slopes else 1

    def per_row(self, per_point: Array) -> Array:
        return jnp.repeat(per_point, self.rows_per_point) if self.with_slopes else per_point

    def cross(self, points: Array) -> Array:
        """Correlations of `points` with the observations, shape `(len(points), rows)`."""
        if not self.with_slopes:
            return self.correlation(points, self.points)
        return self.observe(lambda own: self.correlation(own, points)).T

    def system(self, mask: Array, noise: Array) -> tuple[Array, Array, Array]:
        """The observations' correlation matrix (identity where padded), their trend basis, and their own scale."""
        rows = self.per_row(mask)
        matrix = self.observe(self.cross)
        scale = jnp.where(rows, jnp.diag(matrix) if self.with_slopes else 1.0, 0)
        diagonal = jnp.where(rows, self.per_row(noise) * scale, 1)
        matrix = jnp.where(rows[:, None] & rows[None], matrix, 0) + jnp.diag(diagonal)
        return matrix, jnp.where(rows[:, None], self.observe(self.basis), 0), scale


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """A conditioned process; a pytree.

    Attributes:
        points, length_scales, shape: the data's inputs and the kernel's parameters.
        values: the observations, each point's slopes following its value if there are any.
        mask: which points are real rather than padding.
        variance: the process variance.
        noise: each point's noise variance.
        nugget: what was added to the diagonal for stability, relative to the process variance.
        coefficients: those of the trend.
    """

    prior: Prior
    values: Array
    mask: Array
    noise: Array
    nugget: Array
    variance: Array
    coefficients: Array
    weights: Array  # R^-1 (y - F beta)
    whitener: Array  # L^-T, zero on padding, so that r @ whitener is L^-1 r
    whitened_basis: Array
    trend_factor: Array

    @property
    def points(self) -> Array:
        return self.prior.points

    @property
    def length_scales(self) -> Array:
        return self.prior.length_scales

    @property
    def shape(self) -> Array:
        return self.prior.shape


def as_data(points: Any, values: Any, gradients: Any, mask: Any, trend: str) -> tuple[Array, Array, Array]:
    """Checked arrays with clean padding: points, values with a column per observed derivative, and mask."""
    checks.choice("trend", trend, TRENDS)
    points = jnp.asarray(points) * 1.0
    values = jnp.asarray(values, points.dtype)
    if points.ndim != 2 or values.shape != points.shape[:1]:
        raise ValueError(f"expected points of shape (n, d) and values (n,), got {points.shape} and {values.shape}")
    values = values[:, None]
    if gradients is not None:
        gradients = jnp.asarray(gradients, points.dtype)
        if gradients.shape != points.shape:
            raise ValueError(f"expected gradients of shape {points.shape}, got {gradients.shape}")
        values = jnp.concatenate([values, gradients], 1)
    checks.count("the number of observations", values.size, 1, checks.MAX_KRIGING_ROWS)
    mask = jnp.isfinite(jnp.hstack([points, values])).all(1) & (True if mask is None else jnp.asarray(mask, bool))
    return jnp.where(mask[:, None], points, points[mask.argmax()][None]), jnp.where(mask[:, None], values, 0), mask


def extent(points: Array) -> tuple[Array, Array]:
    """The centre and the width of the points' bounding box, with a width of one where they do not vary."""
    low, high = points.min(0), points.max(0)
    return (low + high) / 2, jnp.where(high > low, high - low, 1)


def merge_repeats(points: Array, values: Array, mask: Array, span: Array | None = None) -> tuple[Array, Array]:
    """Keep one row of each group of coincident points, holding the group's mean. `span` is one by default.

    Without noise, two outputs at one point would otherwise be explained by an enormous process variance.
    """
    close = mask[:, None] & mask[None]
    for k in range(points.shape[1]):
        # Scaling comes second: fused with the subtraction, it would leave a point a rounding error from itself.
        close &= jnp.abs(points[:, k, None] - points[None, :, k]) <= 1e-9 * (1 if span is None else span[k])
    share = close / jnp.maximum(close.sum(1, keepdims=True), 1).astype(values.dtype)
    return share @ values, mask & ~jnp.tril(close, -1).any(1)


def build(
    prior: Prior,
    values: Array,
    mask: Array,
    ratio: Array,
    *,
    variance: Array | None = None,
    nugget: Any = None,
    believed: Array | None = None,
    restricted: bool = False,
) -> Model:
    """Condition `prior` on `values`, with noise variances of `ratio` times the process variance.

    Points marked `believed`, which must come after the others, are taken to return their prediction:
    they lower the variance around them and leave the mean alone.
    """
    used = mask if believed is None else mask | believed
    matrix, basis, scale = prior.system(used, ratio)
    nugget = jnp.asarray(least_nugget(matrix.dtype) if nugget is None else nugget, matrix.dtype)
    inverse, nugget = guarded_inverse_factor(matrix, nugget, scale)
    whitener = jnp.where(prior.per_row(used)[None], inverse.T, 0)
    model = _regressed(prior, values, mask, ratio, nugget, whitener, basis, variance, restricted)
    return dataclasses.replace(model, noise=ratio * model.variance)


def _regressed(
    prior: Prior,
    values: Array,
    mask: Array,
    noise: Array,
    nugget: Array,
    whitener: Array,
    basis: Array,
    variance: Array | None,
    restricted: bool = False,
) -> Model:
    rows = prior.per_row(mask)
    whitened_basis = basis.T @ whitener
    # One observation is taken out of the constant term first, so that a large offset costs no accuracy.
    first = jax.lax.argmax(mask, 0, jnp.int32)  # a 64-bit index cannot be lowered within a float32 program
    offset = jnp.where(np.arange(basis.shape[1]) == 0, values[first * prior.rows_per_point], 0)
    centred = (values - basis @ offset) @ whitener
    fit = regress(jnp.where(rows, centred, 0), jnp.where(rows[:, None], whitened_basis.T, 0))
    if variance is None:
        freedom = jnp.maximum(rows.sum() - restricted * basis.shape[1], 1)
        variance = jnp.maximum(fit.residual @ fit.residual / freedom, jnp.finfo(values.dtype).tiny)
    trend_factor = regress(values, whitened_basis.T).trend_factor
    coefficients, weights = fit.coefficients + offset, whitener @ fit.residual
    return Model(
        prior, values, mask, noise, nugget, variance, coefficients, weights, whitener, whitened_basis.T, trend_factor
    )


@unrounded
def condition(
    points: Any,
    values: Any,
    length_scales: Any,
    *,
    kernel: Kernel = Matern52(),  # noqa: B008
    trend: str = "constant",
    shape: Any = None,
    variance: Any = None,
    noise: Any = None,
    nugget: Any = None,
    gradients: Any = None,
    mask: Any = None,
) -> Model:
    """The model of `values` `(n,)` at `points` `(n, d)` for given hyperparameters.

    The trend is estimated by generalized least squares, and `variance` by maximum likelihood unless given.
    `noise` is a variance, for all points or for each; it needs `variance`. `gradients` `(n, d)` makes it
    gradient-enhanced. Rows that are False in `mask`, or not finite, are padding.
    """
    points, values, mask = as_data(points, values, gradients, mask, trend)
    if noise is not None and variance is None:
        raise ValueError("noise needs the process variance too; rb.kriging.fit estimates it")
    center, span = extent(points)
    if shape is None:
        shape = [high for _, high in kernel.shape_bounds(len(span))]
    scales = jnp.broadcast_to(jnp.asarray(length_scales, points.dtype), span.shape)
    prior = Prior(kernel, trend, gradients is not None, points, center, span, scales, jnp.asarray(shape, points.dtype))
    if noise is None:
        values, mask = merge_repeats(points, values, mask, span)
    ratio = jnp.zeros(len(mask), points.dtype) + (0 if noise is None else jnp.asarray(noise) / variance)
    variance = None if variance is None else jnp.asarray(variance, points.dtype)
    return build(prior, values.ravel(), mask, ratio, variance=variance, nugget=nugget)


def project(model: Model, cross: Array, basis: Array) -> tuple[Array, Array, Array]:
    """For linear functionals of the process: their means, and the two factors of their posterior covariance.

    That covariance is `variance * (prior - explained @ explained.T + trend @ trend.T)`.
    """
    explained = cross @ model.whitener
    trend = (explained @ model.whitened_basis - basis) @ model.trend_factor.T
    return basis @ model.coefficients + cross @ model.weights, explained, trend


def posterior_variance(model: Model, own: Array | float, explained: Array, trend: Array) -> Array:
    left = own - (explained**2).sum(-1) + (trend**2).sum(-1)
    return model.variance * jnp.maximum(left, jnp.finfo(left.dtype).eps)


@unrounded
def predict(model: Model, points: Any) -> tuple[Array, Array]:
    """Posterior mean and variance of the noise-free process at `points`, shape `(m, d)` or `(d,)`.

    Many points are taken in blocks, so working memory does not grow with their number.
    """
    points = jnp.asarray(points, model.points.dtype)
    if points.ndim not in (1, 2) or points.shape[-1] != model.points.shape[1]:
        raise ValueError(f"expected points with {model.points.shape[1]} columns, got shape {points.shape}")
    if points.ndim == 1:
        mean, variance = predict(model, points[None])
        return mean[0], variance[0]
    if len(points) > BLOCK:
        return _predict_in_blocks(model, points)
    mean, explained, trend = project(model, model.prior.cross(points), model.prior.basis(points))
    return mean, posterior_variance(model, model.prior.own(points), explained, trend)


@jax.jit
def _predict_in_blocks(model: Model, points: Array) -> tuple[Array, Array]:
    def block(i: Array, filled: tuple[Array, Array]) -> tuple[Array, Array]:
        moments = predict(model, jax.lax.dynamic_slice_in_dim(points, i * BLOCK, BLOCK))  # the last block overlaps
        return jax.tree.map(
            lambda out, new: jax.lax.dynamic_update_slice_in_dim(out, new, i * BLOCK, 0), filled, moments
        )

    empty = jnp.zeros(len(points), points.dtype)
    return jax.lax.fori_loop(0, -(-len(points) // BLOCK), block, (empty, empty))


@unrounded
def covariance(model: Model, a: Any, b: Any = None) -> Array:
    """Posterior covariance between the rows of `a` and those of `b` (by default `a`)."""
    a = jnp.asarray(a, model.points.dtype)
    b = a if b is None else jnp.asarray(b, a.dtype)
    left, right = (project(model, model.prior.cross(points), model.prior.basis(points)) for points in (a, b))
    return model.variance * (model.prior.correlation(a, b) - left[1] @ right[1].T + left[2] @ right[2].T)


@unrounded
def update(model: Model, point: Any, value: Any, noise: Any = 0.0) -> Model:
    """The model with one more row, for the same hyperparameters and process variance, in O(n^2)."""
    if model.prior.with_slopes:
        raise ValueError("update takes a value alone; condition a gradient-enhanced model afresh")
    point = jnp.asarray(point, model.points.dtype)[None]
    explained = model.prior.cross(point)[0] @ model.whitener
    floor = model.nugget + noise / model.variance
    pivot = jnp.sqrt(jnp.maximum(1 + floor - explained @ explained, floor))
    column = jnp.append(-model.whitener @ explained, 1) / pivot
    whitener = jnp.concatenate([jnp.pad(model.whitener, ((0, 1), (0, 0))), column[:, None]], 1)
    prior = dataclasses.replace(model.prior, points=jnp.concatenate([model.points, point]))
    rows = jnp.append(model.values, value), jnp.append(model.mask, True), jnp.append(model.noise, noise)
    return _regressed(prior, *rows, model.nugget, whitener, prior.basis(prior.points), model.variance)


@unrounded
def leave_one_out(model: Model) -> tuple[Array, Array]:
    """Mean and variance of each observation as predicted from the others, by Dubrule's formula; NaN on padding."""
    trend = model.whitener @ model.whitened_basis @ model.trend_factor.T
    n, k = len(model.mask), model.prior.rows_per_point
    blocks, trend = model.whitener.reshape(n, k, -1), trend.reshape(n, k, trend.shape[1])
    precision = (blocks[:, :, None] * blocks[:, None]).sum(-1) - (trend[:, :, None] * trend[:, None]).sum(-1)
    precision = jnp.where(model.mask[:, None, None], precision, jnp.eye(k)[None])
    spread = (1 / precision if k == 1 else jnp.linalg.inv(precision))[:, 0]
    mean = model.values[::k] - (spread * model.weights.reshape(n, k)).sum(1)
    return jnp.where(model.mask, mean, jnp.nan), jnp.where(model.mask, model.variance * spread[:, 0], jnp.nan)


@unrounded
def log_likelihood(model: Model) -> Array:
    """The log density of the data; the concentrated likelihood if the process variance was estimated."""
    rows = model.prior.per_row(model.mask)
    trend = model.prior.observe(model.prior.basis) @ model.coefficients
    residual = jnp.where(rows, (model.values - trend) @ model.whitener, 0)
    log_det = -2 * jnp.log(jnp.where(rows, jnp.diag(model.whitener), 1)).sum()
    return -0.5 * (rows.sum() * jnp.log(2 * math.pi * model.variance) + log_det + residual @ residual / model.variance)
