"""The Kriging model for given hyperparameters, and how it is made from data.

The observations `y` have the covariance `variance * R`, where `R = L L'` holds their correlations, their noise and a
nugget. Their mean is `F b`, where `F` is the trend's basis at the data.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust._statement import checks, unrounded
from jaxrobust.kriging._kernels import Kernel, Matern52
from jaxrobust.kriging._linalg import first_true, guarded_inverse_factor, least_nugget, regress
from jaxrobust.kriging._observations import Numbers, bounding_box, merge_repeats, observations, one_for_each
from jaxrobust.kriging._prior import TRENDS, Prior


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """A Gaussian process conditioned on data; a pytree. Make one with `condition` or `fit`.

    It has `n` points in `d` inputs. `rows` is `n`, or `n (1 + d)` if gradients were observed, and `terms` is the number
    of the trend's basis functions.

    Attributes:
        prior: The kernel, the trend and the points.
        values: The observations, shape `(rows,)`. Each point's slopes follow its value if there are any.
        mask: Which points are real rather than padding, shape `(n,)`.
        noise: Each point's noise variance, shape `(n,)`.
        nugget: What was added to the diagonal for stability, relative to the process variance.
        variance: The process variance.
        coefficients: The trend's coefficients `b`, shape `(terms,)`.
        weights: `R^-1 (y - F b)`, shape `(rows,)`.
        whitener: `L^-T`, shape `(rows, rows)`, so that `r @ whitener` is `L^-1 r`. It is zero on padding.
        whitened_basis: `L^-1 F`, shape `(rows, terms)`.
        trend_factor: The inverse Cholesky factor of `F' R^-1 F`, shape `(terms, terms)`.
    """

    prior: Prior
    values: Array
    mask: Array
    noise: Array
    nugget: Array
    variance: Array
    coefficients: Array
    weights: Array
    whitener: Array
    whitened_basis: Array
    trend_factor: Array

    @property
    def points(self) -> Array:
        """The data's inputs, shape `(n, d)`."""
        return self.prior.points

    @property
    def length_scales(self) -> Array:
        """The kernel's length scales in the units of the inputs, shape `(d,)`."""
        return self.prior.length_scales

    @property
    def shape(self) -> Array:
        """The kernel's own parameters, one for each entry of its `shape_bounds`."""
        return self.prior.shape


def noise_of_a_call(model: Model, noise: Numbers | None) -> Array:
    """The noise variance of a new observation: `noise` if that is given, and otherwise the median over the data.

    A mean would follow the enormous noise variances that stand for censored values.
    """
    if noise is not None:
        return jnp.asarray(noise, model.points.dtype)
    ascending = jnp.sort(jnp.where(model.mask, model.noise, jnp.inf))
    lower_middle = (model.mask.sum() - 1) // 2
    return jnp.where(model.mask.any(), ascending[lower_middle], model.noise[0])


def build(
    prior: Prior,
    values: Array,
    mask: Array,
    noise_ratios: Array,
    *,
    variance: Array | None = None,
    nugget: ArrayLike | None = None,
    fantasized: Array | None = None,
    restricted: bool = False,
) -> Model:
    """Condition `prior` on `values`.

    Args:
        prior: The process and its points.
        values: The observations, shape `(rows,)`.
        mask: Which points are real, shape `(n,)`.
        noise_ratios: Each point's noise variance over the process variance, shape `(n,)`.
        variance: The process variance. By default it is estimated.
        nugget: The first nugget to try. By default it is the usual one for the precision.
        fantasized: Points that are taken to return their prediction, shape `(n,)`, as by the Kriging believer. They
            lower the variance around them and leave the mean alone. They must come after the real points.
        restricted: Whether the estimated variance allows for the degrees of freedom that the trend takes.

    Returns:
        The model.
    """
    factorized = mask
    if fantasized is not None:
        factorized = mask | fantasized
    system = prior.system(factorized, noise_ratios)

    dtype = system.matrix.dtype
    if nugget is None:
        nugget = least_nugget(dtype)
    inverse, nugget = guarded_inverse_factor(system.matrix, jnp.asarray(nugget, dtype), system.row_scales)
    whitener = jnp.where(prior.per_row(factorized)[None], inverse.T, 0)

    model = solve(
        prior,
        values,
        mask,
        whitener,
        system.basis,
        noise=noise_ratios,
        nugget=nugget,
        variance=variance,
        restricted=restricted,
    )
    # The noise variances follow from their ratios only now that the process variance is known.
    return dataclasses.replace(model, noise=noise_ratios * model.variance)


def solve(
    prior: Prior,
    values: Array,
    mask: Array,
    whitener: Array,
    basis: Array,
    *,
    noise: Array,
    nugget: Array,
    variance: Array | None,
    restricted: bool = False,
) -> Model:
    """The model for a given factorization: its trend, its weights and, unless it is given, its variance."""
    is_real = prior.per_row(mask)
    terms = basis.shape[1]
    whitened_basis = (basis.T @ whitener).T

    # One observation is taken out of the constant term first, so that a large offset costs no accuracy.
    first_value = values[first_true(mask) * prior.rows_per_point]
    offset = jnp.where(np.arange(terms) == 0, first_value, 0)
    whitened_values = (values - basis @ offset) @ whitener
    regression = regress(jnp.where(is_real, whitened_values, 0), jnp.where(is_real[:, None], whitened_basis, 0))

    if variance is None:
        freedom = is_real.sum()
        if restricted:
            freedom -= terms
        variance = regression.residual @ regression.residual / jnp.maximum(freedom, 1)
        variance = jnp.maximum(variance, jnp.finfo(values.dtype).tiny)

    return Model(
        prior=prior,
        values=values,
        mask=mask,
        noise=noise,
        nugget=nugget,
        variance=variance,
        coefficients=regression.coefficients + offset,
        weights=whitener @ regression.residual,
        whitener=whitener,
        whitened_basis=whitened_basis,
        # Fantasized rows have no say in the trend, but they do lower its variance, so here they are not masked.
        trend_factor=regress(values, whitened_basis).trend_factor,
    )


@unrounded
def condition(
    points: Numbers,
    values: Numbers,
    length_scales: Numbers,
    *,
    kernel: Kernel = Matern52(),  # noqa: B008
    trend: str = "constant",
    shape: Numbers | None = None,
    variance: ArrayLike | None = None,
    noise: Numbers | None = None,
    nugget: ArrayLike | None = None,
    gradients: Numbers | None = None,
    mask: Numbers | None = None,
) -> Model:
    """The Kriging model of some data, for given hyperparameters. It is differentiable in all of its numbers.

    The trend is estimated by generalized least squares, and the variance by maximum likelihood unless it is given:

        b = (F' R^-1 F)^-1 F' R^-1 y        variance = (y - F b)' R^-1 (y - F b) / rows

    Args:
        points: The inputs, shape `(n, d)`.
        values: The outputs, shape `(n,)`.
        length_scales: In the units of the inputs, one for all or shape `(d,)`.
        kernel: The correlation function.
        trend: "zero", "constant", "linear" or "quadratic".
        shape: The kernel's own parameters. By default each is at its upper bound.
        variance: The process variance.
        noise: The noise variance, one for all or shape `(n,)`. It needs `variance`. Without it the model
            interpolates, and repeated points are averaged.
        nugget: What to add to the diagonal, relative to the process variance. By default it is 1e-13 in float64 and
            1e-5 in float32. It is raised if the factorization fails.
        gradients: The partial derivatives at the points, shape `(n, d)`, for gradient-enhanced Kriging.
        mask: Which rows are real, shape `(n,)`. The others are padding, as are rows that are not finite.

    Returns:
        The model.

    Examples:
        >>> model = jax.jit(rb.kriging.condition)(jnp.array([[0.0], [1.0]]), jnp.array([1.0, 3.0]), 0.5)
        >>> round(float(model.coefficients[0]), 3)
        2.0
    """
    checks.choice("trend", trend, TRENDS)
    data = observations(points, values, gradients, mask)
    count, dimension = data.points.shape
    dtype = data.points.dtype

    bounds = kernel.shape_bounds(dimension)
    if shape is None:
        shape = [high for _, high in bounds]
    shape = jnp.asarray(shape, dtype)
    if shape.size < len(bounds):
        raise ValueError(f"{type(kernel).__name__} needs a shape of {len(bounds)} numbers, got {shape.size}")

    center, span = bounding_box(data.points)
    prior = Prior(
        kernel=kernel,
        trend=trend,
        with_slopes=gradients is not None,
        points=data.points,
        center=center,
        span=span,
        length_scales=one_for_each("length_scales", jnp.asarray(length_scales, dtype), dimension, "input"),
        shape=shape,
    )

    if variance is not None:
        variance = jnp.asarray(variance, dtype)
    if noise is None:
        data = merge_repeats(data, span)
        noise_ratios = jnp.zeros(count, dtype)
    elif variance is None:
        raise ValueError("noise needs the process variance too; rb.kriging.fit estimates it")
    else:
        noise_ratios = one_for_each("noise", jnp.asarray(noise, dtype), count, "point") / variance
    return build(prior, data.table.ravel(), data.mask, noise_ratios, variance=variance, nugget=nugget)
