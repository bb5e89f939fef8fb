"""A model fitted to data in any units."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust._statement import checks, traced, unrounded
from jaxrobust.kriging._family import Family
from jaxrobust.kriging._holding import put_together, take_apart
from jaxrobust.kriging._hyperparameters import Assumptions, Hyper, Sample
from jaxrobust.kriging._kernels import Kernel, Matern52
from jaxrobust.kriging._model import Model, condition
from jaxrobust.kriging._observations import (
    Numbers,
    Observations,
    bounding_box,
    merge_repeats,
    observations,
    one_for_each,
)
from jaxrobust.kriging._prior import TRENDS
from jaxrobust.kriging._tuning import FRESH_STARTS

PASSES = 60  # the most evaluations of the likelihood in one descent

LogPrior = Callable[[Array, Array, Array], ArrayLike]


class _Request(NamedTuple):
    """The numbers of one call to `fit`, in the user's units."""

    data: Observations
    known_noise: Array  # (n,), zero unless the noise is known
    family_arrays: list[Array]  # those that the kernel holds
    fixed: Assumptions
    start: Model | None
    restarts: int
    key: Array


@unrounded
def fit(
    points: Numbers,
    values: Numbers,
    key: Array,
    *,
    kernel: Kernel = Matern52(),  # noqa: B008
    trend: str = "constant",
    noise: Numbers | str | None = None,
    gradients: Numbers | None = None,
    mask: Numbers | None = None,
    start: Model | None = None,
    restarts: int = 8,
    length_scales: Numbers | None = None,
    shape: Numbers | None = None,
    variance: ArrayLike | None = None,
    log_prior: LogPrior | None = None,
) -> Model:
    """The Kriging model of some data in any units, with its hyperparameters fitted.

    The hyperparameters that are not fixed maximize

        log_likelihood(condition(points, values, ...)) + log_prior(length_scales, shape, noise_ratio)

    Each length scale is searched between 0.005 and 100 times the range of its input. `fit` works under `jax.jit`,
    `jax.vmap` and `jax.grad`. Its derivative includes how the hyperparameters move, taken as an exact maximum.

    Args:
        points: The inputs, shape `(n, d)`.
        values: The outputs, shape `(n,)`.
        key: A JAX random key, for the fresh starts.
        kernel: The correlation function.
        trend: "zero", "constant", "linear" or "quadratic".
        noise: None to interpolate, with repeated points averaged; "estimate"; or the known noise variance, one for
            all or shape `(n,)`.
        gradients: The partial derivatives at the points, shape `(n, d)`, for gradient-enhanced Kriging.
        mask: Which rows are real, shape `(n,)`. The others are padding, as are rows that are not finite.
        start: A model whose length scales and shape are the first start of the search.
        restarts: The number of fresh starts, at most 32.
        length_scales: Fixed length scales, one for all or shape `(d,)`. Entries that are NaN are fitted.
        shape: Fixed parameters of the kernel. Entries that are NaN are fitted.
        variance: A fixed process variance.
        log_prior: A JAX function of the length scales `(d,)` in the units of the inputs, the kernel's shape, and the
            estimated noise variance over the process variance, which is zero unless `noise` is "estimate". It returns
            a log density, up to a constant. With a prior, each call compiles anew unless you put it under `jax.jit`.

    Returns:
        The model.

    Examples:
        >>> x = jnp.linspace(0, 3, 12)[:, None]
        >>> model = rb.kriging.fit(x, jnp.sin(x[:, 0]), jax.random.key(0))
        >>> mean, _ = jax.jit(rb.kriging.predict)(model, jnp.array([1.0]))
        >>> round(float(mean), 2)
        0.84
    """
    checks.count("restarts", restarts, 0, FRESH_STARTS)
    checks.choice("trend", trend, TRENDS)
    data = observations(points, values, gradients, mask)
    count, dimension = data.points.shape
    dtype = data.points.dtype

    known_noise = jnp.zeros(count, dtype)
    if noise is None:
        noise_kind = "none"
    elif isinstance(noise, str):
        checks.choice("noise", noise, ("estimate",))
        noise_kind = noise
    else:
        noise_kind = "known"
        known_noise = one_for_each("noise", jnp.asarray(noise, dtype), count, "point")

    fixed = Assumptions()
    if length_scales is not None:
        _check_positive("length_scales", length_scales, allow_nan=True)
        fixed = fixed._replace(
            length_scales=one_for_each("length_scales", jnp.asarray(length_scales, dtype), dimension, "input")
        )
    if shape is not None:
        fixed = fixed._replace(shape=jnp.asarray(shape, dtype))
    if variance is not None:
        _check_positive("variance", variance, allow_nan=False)
        fixed = fixed._replace(variance=jnp.asarray(variance, dtype).reshape(()))

    layout, family_arrays = take_apart(Family(kernel, trend, dimension, noise_kind))
    request = _Request(data, known_noise, family_arrays, fixed, start, restarts, key)
    if log_prior is None:
        return _compiled_fit(layout, request)
    # A prior may read values that have changed since the last call, so no earlier program is used for it.
    return jax.jit(functools.partial(_fit, layout, log_prior=log_prior))(request)


def _check_positive(name: str, value: Numbers, allow_nan: bool) -> None:
    if traced(value):
        return
    numbers = np.asarray(value, float)
    is_valid = np.isfinite(numbers) & (numbers > 0)
    if allow_nan:
        is_valid |= np.isnan(numbers)
    if not is_valid.all():
        raise ValueError(f"{name} must be positive and finite, got {value}")


def _differentiable_minimum(loss: Callable[[Array], Array], start: Array, search: Callable[[], Array]) -> Array:
    """The position that `search` finds, with the derivative that the implicit function theorem gives a minimum."""

    def optimality(position: Array) -> Array:
        """Zero at the minimum: an entry either stays on its bound, or has no slope."""
        is_on_bound = (position <= 0) | (position >= 1)
        return jnp.where(is_on_bound, position - jax.lax.stop_gradient(position), jax.grad(loss)(position))

    def solve_linear(linearized: Callable[[Array], Array], change: Array) -> Array:
        # The loss does not depend on a hyperparameter that is fixed, so the matrix may be singular.
        return jnp.linalg.pinv(jax.jacfwd(linearized)(change)) @ change

    return jax.lax.custom_root(optimality, start, lambda _optimality, _start: search(), solve_linear)


def _fit(layout: Hashable, request: _Request, log_prior: LogPrior | None = None) -> Model:
    family: Family = put_together(layout, request.family_arrays)
    data = request.data
    center, span = bounding_box(data.points)

    # 1. Search for the hyperparameters with the inputs scaled to the unit cube.
    sample = _in_unit_cube(family, request, center, span)
    assumptions = _assumptions_in_unit_cube(request.fixed, log_prior, span)
    warm = _first_start(family, request.start, span)
    shift = jax.random.uniform(request.key, (len(warm.position) + 1,), span.dtype)

    def search() -> Array:
        return family.tune(sample, warm, shift, request.restarts, PASSES, PASSES, assumptions=assumptions).position

    loss = functools.partial(family.loss, sample=sample, assumptions=assumptions)
    position = _differentiable_minimum(loss, warm.position, search)
    scaled, warp = family.model(position, sample, assumptions=assumptions)

    # 2. Condition on the data as they were given, with those hyperparameters in the data's units.
    variance = request.fixed.variance
    noise = None
    if family.noise != "none":
        variance = scaled.variance * warp.span**2
        noise = scaled.noise * warp.span**2
    return condition(
        data.points,
        data.table[:, 0],
        scaled.length_scales * span,
        kernel=family.kernel,
        trend=family.trend,
        shape=scaled.shape,
        variance=variance,
        noise=noise,
        gradients=data.table[:, 1:] if scaled.prior.with_slopes else None,
        mask=data.mask,
    )


_compiled_fit = jax.jit(_fit, static_argnums=0)


def _in_unit_cube(family: Family, request: _Request, center: Array, span: Array) -> Sample:
    data = request.data
    if family.noise == "none":
        data = merge_repeats(data, span)
    points = (data.points - center[None]) / span[None] + 0.5
    # A value stays as it is, and each slope is multiplied by the width of its input.
    factors = jnp.append(1.0, span)[: data.table.shape[1]]
    return Sample(points, data.table * factors[None], data.mask, request.known_noise)


def _assumptions_in_unit_cube(fixed: Assumptions, log_prior: LogPrior | None, span: Array) -> Assumptions:
    if fixed.length_scales is not None:
        fixed = fixed._replace(length_scales=jnp.asarray(fixed.length_scales) / span)
    if log_prior is None:
        return fixed
    return fixed._replace(log_prior=lambda scales, shape, noise_ratio: log_prior(scales * span, shape, noise_ratio))


def _first_start(family: Family, start: Model | None, span: Array) -> Hyper:
    """The family's usual first start, with the length scales and the shape of `start` if there is one."""
    initial = jax.tree.map(lambda leaf: leaf.astype(span.dtype), family.initial())
    if start is None:
        return initial
    given = family.hyperparameters(initial.position)._replace(
        log_length_scales=jnp.log(start.length_scales / span), shape=start.shape
    )
    return initial._replace(position=jnp.clip(family.position(given), 0, 1).astype(span.dtype))
