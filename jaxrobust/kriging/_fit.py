"""A model fitted to data in any units."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import checks, unrounded
from jaxrobust.kriging._family import FRESH_STARTS, Family, Sample
from jaxrobust.kriging._kernels import Kernel, Matern52
from jaxrobust.kriging._model import Model, as_data, condition, extent, merge_repeats


@unrounded
def fit(
    points: Any,
    values: Any,
    key: Array,
    *,
    kernel: Kernel = Matern52(),  # noqa: B008
    trend: str = "constant",
    noise: Any = None,
    gradients: Any = None,
    mask: Any = None,
    start: Model | None = None,
    restarts: int = 8,
) -> Model:
    """Fit a model to `values` `(n,)` at `points` `(n, d)` by maximum likelihood, in any units.

    `noise` is None (interpolate, averaging repeated points), "estimate", or known variances, for all points or
    for each. The search runs from the hyperparameters of `start`, if given, and from `restarts` fresh guesses.
    The other arguments are those of `condition`.

    >>> x = jnp.linspace(0, 3, 12)[:, None]
    >>> mean, _ = rb.kriging.predict(fit(x, jnp.sin(x[:, 0]), jax.random.key(0)), jnp.array([1.0]))
    >>> round(float(mean), 2)
    0.84
    """
    checks.count("restarts", restarts, 0, FRESH_STARTS)
    if isinstance(noise, str):
        checks.choice("noise", noise, ("estimate",))
    points, table, mask = as_data(points, values, gradients, mask, trend)
    kind = "none" if noise is None else noise if isinstance(noise, str) else "known"
    known = jnp.zeros(len(mask), points.dtype) + (jnp.asarray(noise) if kind == "known" else 0)
    return _fit(Family(kernel, trend, points.shape[1], kind), points, table, mask, known, key, start, restarts)


@functools.partial(jax.jit, static_argnums=0)
def _fit(
    family: Family,
    points: Array,
    table: Array,
    mask: Array,
    known: Array,
    key: Array,
    start: Model | None,
    restarts: int,
) -> Model:
    center, span = extent(points)
    unit = (points - center[None]) / span[None] + 0.5
    values, kept = merge_repeats(points, table, mask, span) if family.noise == "none" else (table, mask)
    sample = Sample(unit, values * jnp.append(1.0, span)[None, : table.shape[1]], kept, known)
    warm = jax.tree.map(lambda leaf: leaf.astype(points.dtype), family.initial())
    if start is not None:
        low, high = family.bounds()
        theta = jnp.concatenate([jnp.log(start.length_scales / span), start.shape])
        position = jnp.clip((theta - low[: len(theta)]) / (high - low)[: len(theta)], 0, 1)
        warm = warm._replace(position=warm.position.at[: len(theta)].set(position.astype(points.dtype)))
    shift = jax.random.uniform(key, (len(warm.position) + 1,), points.dtype)
    model, warp = family.model(family.tune(sample, warm, shift, restarts, 60, 60).position, sample)
    variance = None if family.noise == "none" else model.variance * warp.span**2
    return condition(
        points,
        table[:, 0],
        model.length_scales * span,
        kernel=family.kernel,
        trend=family.trend,
        shape=model.shape,
        variance=variance,
        noise=None if family.noise == "none" else model.noise * warp.span**2,
        gradients=table[:, 1:] if table.shape[1] > 1 else None,
        mask=mask,
    )
