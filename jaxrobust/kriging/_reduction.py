"""How much one more call would lower the variance of a quantity that is linear in the process."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import unrounded
from jaxrobust.kriging._integrated import Integrated, integrated_moments, project_average
from jaxrobust.kriging._model import Model, noise_of_a_call
from jaxrobust.kriging._observations import Numbers, one_for_each
from jaxrobust.kriging._posterior import Projection, as_points, posterior_variance, project, project_points


class _Quantity(NamedTuple):
    """A linear functional of the process. If there are several, they lie along the last axis of every array."""

    projection: Projection
    correlations: Callable[[Array], Array]  # the prior correlations with the process at points (c, d)


def _weighted_sum(model: Model, points: Numbers, weights: Numbers | None) -> _Quantity:
    prior = model.prior
    rows = jnp.atleast_2d(as_points(model, points))
    if weights is None:
        weights = 1.0
    shares = one_for_each("weights", jnp.asarray(weights, rows.dtype), len(rows), "target point")
    projection = project(model, shares @ prior.cross(rows), shares @ prior.basis(rows))
    return _Quantity(projection, lambda candidates: prior.correlation(candidates, rows) @ shares)


def _average(process: Integrated, x: Array) -> _Quantity:
    return _Quantity(project_average(process, x), lambda candidates: process.with_points(x, candidates))


def _slopes_of_average(process: Integrated, x: Array) -> _Quantity:
    projection = jax.jacfwd(project_average, argnums=1)(process, x)
    return _Quantity(projection, lambda candidates: jax.jacfwd(process.with_points)(x, candidates))


@unrounded
def variance_reduction(
    process: Model | Integrated,
    target: Numbers,
    noise: Numbers | None = None,
    slopes: bool = False,
    *,
    weights: Numbers | None = None,
) -> Callable[[Numbers], Array]:
    """How much one call would lower the variance of a quantity `Q`, as a function of where the call is made.

        reduction(z) = Cov[Q, Y(z)]^2 / (Var[Y(z)] + noise + nugget * variance)

    It needs neither the call's value nor a new factorization. The work that depends only on `Q` is done once.

    Args:
        process: A `Model`, for `Q = sum_i weights_i Y(target_i)`; or an `Integrated`, for `Q = Z(target)`.
        target: For a model, points of shape `(t, d)` or one of shape `(d,)`. For an integrated process, one design.
        noise: The noise variance of the call, a scalar or one for each candidate. By default it is the model's own,
            or the median if its points have different ones.
        slopes: For an integrated process, whether `Q` is each partial derivative of `Z` at the design instead.
        weights: For a model, the weights of the sum, shape `(t,)`. By default they are one.

    Returns:
        A function that maps candidates `(c, d)` to their reductions `(c,)`, or one candidate `(d,)` to a scalar. With
        `slopes`, its result has a last axis with an entry for each design variable.

    Examples:
        The call that says most about the value at 0.5 is the one at 0.5.

        >>> model = jax.jit(rb.kriging.condition)(jnp.array([[0.0], [1.0]]), jnp.array([1.0, 3.0]), 0.5)
        >>> candidates = jnp.array([[0.0], [0.2], [0.5], [0.9]])
        >>> int(jax.jit(lambda: rb.kriging.variance_reduction(model, jnp.array([0.5]))(candidates).argmax())())
        2
    """
    if isinstance(process, Integrated):
        if weights is not None:
            raise ValueError("weights are for a Model; an integrated process has its own")
        model = process.model
        describe = _slopes_of_average if slopes else _average
        quantity = describe(process, jnp.asarray(target))
    else:
        if slopes:
            raise ValueError("slopes are for an integrated process; make one with rb.kriging.integrate")
        model = process
        quantity = _weighted_sum(model, target, weights)
    call_noise = noise_of_a_call(model, noise)

    @unrounded
    def reduction(candidates: Numbers) -> Array:
        candidates = as_points(model, candidates)
        if candidates.ndim == 1:
            return reduction(candidates[None])[0]
        calls = project_points(model, candidates)
        explained = calls.explained @ quantity.projection.explained
        trend = calls.trend @ quantity.projection.trend
        covariances = model.variance * (quantity.correlations(candidates) - explained + trend)

        variances = posterior_variance(model, model.prior.diagonal(candidates), calls)
        variances += model.nugget * model.variance
        variances += one_for_each("noise", call_noise, len(candidates), "candidate")
        if slopes:
            variances = variances[:, None]
        # Dividing first keeps the square of a tiny or a huge covariance within range.
        return covariances * (covariances / variances)

    return reduction


@unrounded
def variance_after(process: Integrated, x: Array, point: Array, noise: Numbers | None = None) -> Array:
    """The variance that the average `Z(x)` will have once `point` is observed, whatever the value there.

        Var[Z(x)] - Cov[Z(x), Y(point)]^2 / (Var[Y(point)] + noise)

    Args:
        process: The result of `integrate` or `integrate_normal`.
        x: One design.
        point: The model's inputs at the call, shape `(d,)`.
        noise: The noise variance of the call. By default it is the model's own, as in `variance_reduction`.

    Returns:
        A scalar.

    Examples:
        One of this average's two nodes is known, so a call at the other leaves no variance.

        >>> model = jax.jit(rb.kriging.condition)(jnp.array([[0.0], [1.0]]), jnp.array([1.0, 3.0]), 0.5)
        >>> process = rb.kriging.integrate(model, lambda x: x + jnp.array([[0.0], [0.5]]), [0.5, 0.5])
        >>> bool(jax.jit(rb.kriging.variance_after)(process, jnp.zeros(1), jnp.array([0.5])) < 1e-4)
        True
    """
    _, variance = integrated_moments(process, x)
    return variance - variance_reduction(process, x, noise)(point)
