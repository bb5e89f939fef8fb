"""Integrated Kriging: the process `Z(x) = E_u[Y(x, u)]`, which is Gaussian too (Janusevskis and Le Riche).

Everything follows from three prior averages at a design: of the correlation with any point, of the correlation
with the average at another design, and of the trend basis.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import unrounded
from jaxrobust.kriging._kernels import Gaussian
from jaxrobust.kriging._model import Model, posterior_variance, project


class Integrated(NamedTuple):
    """A model with its prior averages. Make one with `integrate` or `integrate_normal`."""

    model: Model
    with_points: Callable[[Array, Array], Array]  # (x, points) -> (len(points),)
    with_design: Callable[[Array, Array], Array]  # (x, x') -> scalar
    basis: Callable[[Array], Array]  # x -> (terms,)


def integrate(model: Model, nodes: Callable[[Array], Array], weights: Any) -> Integrated:
    """Average by quadrature, for any kernel and distribution.

    `nodes(x)` gives the model's inputs at the quadrature nodes for design `x`, shape `(len(weights), d)`.
    """
    prior, weights = model.prior, jnp.asarray(weights)
    return Integrated(
        model,
        lambda x, points: weights @ prior.correlation(nodes(x), points),
        lambda x, other: weights @ prior.correlation(nodes(x), nodes(other)) @ weights,
        lambda x: weights @ prior.basis(nodes(x)),
    )


def integrate_normal(model: Model, mean: Callable[[Array], Array], std: Any) -> Integrated:
    """Average in closed form, for the Gaussian kernel, when the inputs are independent `N(mean(x), std^2)`.

    This covers a normal environment (`std` zero on the design) and a normal perturbation of the design alike.
    """
    prior, std = model.prior, jnp.asarray(std, model.points.dtype)
    if prior.kernel != Gaussian():
        raise ValueError(f"the closed form needs the Gaussian kernel, not {prior.kernel}; use integrate")

    def smoothed(a: Array, b: Array, times: int) -> Array:
        widths = jnp.sqrt(prior.length_scales**2 + times * std**2)
        matrix = prior.kernel.matrix(a[None] / widths[None], b / widths[None], prior.shape)
        return jnp.prod(prior.length_scales / widths) * matrix[0]

    def basis(x: Array) -> Array:
        """The trend is at most quadratic, so these 2d points average it exactly."""
        steps = np.sqrt(len(std)) * jnp.diag(std)
        return prior.basis(mean(x)[None] + jnp.concatenate([steps, -steps])).mean(0)

    return Integrated(
        model,
        lambda x, points: smoothed(mean(x), points, 1),
        lambda x, other: smoothed(mean(x), mean(other)[None], 2)[0],
        basis,
    )


def _project(process: Integrated, x: Array) -> tuple[Array, Array, Array]:
    cross = process.model.prior.observe(lambda points: process.with_points(x, points)[:, None])[:, 0]
    return project(process.model, cross, process.basis(x))


@unrounded
def integrated_moments(process: Integrated, x: Array) -> tuple[Array, Array]:
    """Posterior mean and variance of `Z(x)` at one design."""
    mean, explained, trend = _project(process, x)
    return mean, posterior_variance(process.model, process.with_design(x, x), explained, trend)


@unrounded
def integrated_covariance(process: Integrated, x: Array, other: Array) -> Array:
    """Posterior covariance of `Z(x)` and `Z(other)`."""
    a, b = _project(process, x), _project(process, other)
    return process.model.variance * (process.with_design(x, other) - a[1] @ b[1] + a[2] @ b[2])


def variance_reduction(
    process: Integrated, x: Array, noise: Any = 0.0, slopes: bool = False
) -> Callable[[Array], Array]:
    """How much an observation at a point would lower the variance of `Z(x)`, as a function of the point.

    With `slopes`, it gives the fall for each partial derivative of `Z` at `x` instead.
    """
    model = process.model

    def at_design(function: Callable[[Array], Any]) -> Any:
        return jax.jacfwd(function)(x) if slopes else function(x)

    _, explained, trend = at_design(lambda x: _project(process, x))

    def reduction(point: Array) -> Array:
        _, own_explained, own_trend = project(
            model, model.prior.cross(point[None])[0], model.prior.basis(point[None])[0]
        )
        prior = at_design(lambda x: process.with_points(x, point[None])[0])
        shared = model.variance * (prior - own_explained @ explained + own_trend @ trend)
        own = posterior_variance(model, 1.0, own_explained, own_trend) + model.nugget * model.variance + noise
        return shared * (shared / own)

    return reduction


@unrounded
def variance_after(process: Integrated, x: Array, point: Array, noise: Any = 0.0) -> Array:
    """The variance of `Z(x)` once `point` is observed: a rank-one formula that needs neither its value nor a refit."""
    return integrated_moments(process, x)[1] - variance_reduction(process, x, noise)(point)
