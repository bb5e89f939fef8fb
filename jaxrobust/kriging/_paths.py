"""Draws from the posterior, as functions that can be evaluated and differentiated anywhere."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import checks, sobol_table, traced, unrounded
from jaxrobust.kriging._linalg import guarded_inverse_factor
from jaxrobust.kriging._model import Model
from jaxrobust.kriging._observations import Numbers, bounding_box
from jaxrobust.kriging._posterior import Projection, as_points, posterior_correlation, project_points
from jaxrobust.kriging._spectra import Draw, draw_prior, has_known_spectrum

MOST_PHASES = 2**22  # the number of waves times points that are evaluated at once, which bounds the working memory
ANCHOR_MARGIN = 0.1  # by this share of its width, the anchors' box passes each side of the data's
TOLERANCE = 0.05  # the share of the posterior variance that anchored paths may lack


class Paths:
    """Draws from a model's posterior; a pytree. Make them with `sample_paths`."""

    model: Model

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        """The values `(count, m)` at the points `(m, d)`, and at which of the points they are accurate `(m,)`."""
        raise NotImplementedError

    @unrounded
    def __call__(self, points: Numbers) -> Array:
        """The paths' values: shape `(count, m)` at points `(m, d)`, or `(count,)` at one point `(d,)`."""
        points = as_points(self.model, points)
        if points.ndim == 1:
            return self(points[None])[:, 0]
        values, is_accurate = self._evaluate(points)
        if not traced(is_accurate) and not is_accurate.all():
            raise ValueError(
                f"the paths lack more than {TOLERANCE:.0%} of the posterior variance at {int((~is_accurate).sum())} of "
                f"these {len(points)} points, which are too far from their anchors; "
                "give sample_paths more features, or anchors at or around the points where you need the paths"
            )
        # A product, unlike a choice, makes the gradients NaN too.
        return values * jnp.where(is_accurate, 1, jnp.nan).astype(values.dtype)[None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _SpectralPaths(Paths):
    """Draws `g` from the prior, each corrected by Kriging its own error at the data (Matheron's rule).

    path(z) = m(z) + sqrt(variance) (g(z) - Kriging prediction at z from g and noise at the data)
    """

    model: Model
    draws: Draw  # stacked
    coefficients: Array  # (count, terms), of the trend in each draw's Kriging prediction
    weights: Array  # (count, rows), of the correlations in that prediction

    @jax.jit
    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        model = self.model
        cross = model.prior.cross(points)
        basis = model.prior.basis(points)
        mean = basis @ model.coefficients + cross @ model.weights

        scaled = model.prior.scaled(points)
        size_of_a_draw = sum(leaf[0].size for leaf in jax.tree.leaves(self.draws))
        at_once = max(MOST_PHASES // max(size_of_a_draw * len(points), 1), 1)
        from_prior = jax.lax.map(lambda draw: draw(scaled), self.draws, batch_size=at_once)

        errors = from_prior - self.coefficients @ basis.T - self.weights @ cross.T
        return mean[None] + jnp.sqrt(model.variance) * errors, jnp.ones(len(points), bool)


@functools.partial(jax.jit, static_argnames=("count", "features"))
def _spectral_paths(model: Model, key: Array, count: int, features: int) -> Paths:
    prior = model.prior
    row_scales = prior.system(jnp.ones_like(model.mask), model.noise).row_scales
    noise_ratios = (prior.per_row(model.noise) / model.variance + model.nugget) * row_scales
    noise_stds = jnp.sqrt(noise_ratios)

    def one_path(key: Array) -> tuple[Draw, Array, Array]:
        draw_key, noise_key = jax.random.split(key)
        draw = draw_prior(prior.kernel, prior.shape, prior.center, features, draw_key)
        observed = prior.observe(lambda points: draw(prior.scaled(points))[:, None])[:, 0]
        observed += noise_stds * jax.random.normal(noise_key, observed.shape, observed.dtype)

        # The trend is estimated from the draw as it was from the data, so the paths include its uncertainty.
        whitened = observed @ model.whitener
        coefficients = (model.trend_factor @ (whitened @ model.whitened_basis)) @ model.trend_factor
        weights = model.whitener @ (whitened - model.whitened_basis @ coefficients)
        return draw, coefficients, weights

    at_once = max(MOST_PHASES // (features * len(model.values)), 1)
    draws, coefficients, weights = jax.lax.map(one_path, jax.random.split(key, count), batch_size=at_once)
    return _SpectralPaths(model, draws, coefficients, weights)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _AnchoredPaths(Paths):
    """Exact joint draws at some anchors, and between them the posterior mean given those draws.

        path(z) = m(z) + sqrt(variance) c(z, anchors) L^-T normals,    L L' = c(anchors, anchors)

    Here `c` is the posterior covariance over the process variance. The variance that the paths lack at a point is
    what would remain there if the anchors were observed, so it is known exactly, and every evaluation checks it.
    """

    model: Model
    anchors: Array  # (features, d)
    projection: Projection  # of the anchors
    whitener: Array  # (features, features), L^-T
    normals: Array  # (count, features)
    typical_variance: Array  # the median of c over the anchors
    jitter: Array  # what was added to the diagonal of c to factorize it

    @jax.jit
    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        model = self.model
        here = project_points(model, points)
        with_anchors = posterior_correlation(model.prior.correlation(points, self.anchors), here, self.projection)
        loadings = with_anchors @ self.whitener
        values = here.mean[None] + jnp.sqrt(model.variance) * (self.normals @ loadings.T)

        variances = model.prior.diagonal(points) - (here.explained**2).sum(axis=1) + (here.trend**2).sum(axis=1)
        lacking = variances - (loadings**2).sum(axis=1)
        # Beside a datum the variance vanishes, so there the error is judged against the typical variance.
        allowed = TOLERANCE * jnp.maximum(variances, self.typical_variance) + 10 * self.jitter
        return values, ~(jnp.abs(lacking) > allowed)


@functools.partial(jax.jit, static_argnames="count")
def _anchored_paths(model: Model, key: Array, count: int, anchors: Array) -> Paths:
    projection = project_points(model, anchors)
    matrix = posterior_correlation(model.prior.correlation(anchors, anchors), projection, projection)
    inverse, jitter = guarded_inverse_factor(matrix, model.nugget, jnp.ones_like(matrix[0]))
    normals = jax.random.normal(key, (count, len(anchors)), anchors.dtype)
    typical_variance = jnp.median(jnp.diag(matrix))
    return _AnchoredPaths(model, anchors, projection, inverse.T, normals, typical_variance, jitter)


def _anchors_around_data(model: Model, count: int) -> Array:
    """Sobol points that fill the data's bounding box and a margin around it."""
    real_points = jnp.where(model.mask[:, None], model.points, model.points[jnp.argmax(model.mask)][None])
    center, span = bounding_box(real_points)
    offsets = (sobol_table(count, len(span)) - 0.5) * (1 + 2 * ANCHOR_MARGIN)
    return center[None] + span[None] * jnp.asarray(offsets, span.dtype)


@unrounded
def sample_paths(model: Model, key: Array, count: int, *, features: int = 512, anchors: Numbers | None = None) -> Paths:
    """Independent draws of the noise-free process from the posterior, as differentiable functions.

        E[path(a)] = predict(model, a)[0]        Cov[path(a), path(b)] = covariance(model, a, b)

    With a built-in kernel, each path is a sum of random waves of its own, conditioned on the data by Matheron's rule.
    Both equations then hold everywhere, for any number of `features`. More of them bring the paths nearer to Gaussian.

    A kernel of your own has no known spectrum. Its paths are exact Gaussian draws at the `anchors`, and are
    interpolated between them. The mean is exact, and each evaluation checks the variance. If a point lacks more than 5%
    of its posterior variance, or of the anchors' median variance where that is larger, the call raises a `ValueError`.
    Within a compiled function, which cannot raise one, the paths are NaN at that point.

    Args:
        model: The model.
        key: A JAX random key.
        count: The number of paths.
        features: The number of frequencies in each path, or the number of default anchors.
        anchors: Points of shape `(k, d)` at which the paths are to be exact Gaussian draws, with any kernel. By
            default, a kernel of your own gets points that fill the data's bounding box and a tenth more on each side.

    Returns:
        A pytree `paths`. `paths(points)` has shape `(count, m)` for points `(m, d)`, and `(count,)` for one point.

    Examples:
        Every path passes through the data.

        >>> model = jax.jit(rb.kriging.condition)(jnp.array([[0.0], [1.0]]), jnp.array([1.0, 3.0]), 0.5)
        >>> paths = rb.kriging.sample_paths(model, jax.random.key(0), 3)
        >>> [round(float(value), 1) for value in paths(jnp.array([1.0]))]
        [3.0, 3.0, 3.0]
    """
    count = checks.count("count", count, 1, checks.MAX_SAMPLES)
    features = checks.count("features", features, 2, checks.MAX_SAMPLES)
    if anchors is None and has_known_spectrum(model.prior.kernel):
        return _spectral_paths(model, key, count, features)

    if anchors is None:
        checks.count("features", features, 2, checks.MAX_KRIGING_ROWS)
        anchors = _anchors_around_data(model, features)
    anchors = jnp.atleast_2d(as_points(model, anchors))
    checks.count("the number of anchors", len(anchors), 1, checks.MAX_KRIGING_ROWS)
    return _anchored_paths(model, key, count, anchors)
