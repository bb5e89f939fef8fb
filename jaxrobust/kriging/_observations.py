"""The user's data, checked and tidied before a model is made of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrobust._statement import checks

Numbers = ArrayLike | Sequence["Numbers"]  # whatever `jnp.asarray` takes

SAME_POINT = 1e-9  # points that are closer than this share of the span, in every input, count as one


class Observations(NamedTuple):
    """Data whose padding is harmless: it repeats a real point, and its values are zero."""

    points: Array  # (n, d)
    table: Array  # (n, 1), or (n, 1 + d) with each value followed by its partial derivatives
    mask: Array  # (n,), False on padding


def observations(points: Numbers, values: Numbers, gradients: Numbers | None, mask: Numbers | None) -> Observations:
    """The data as arrays of one floating type. Rows that are not finite become padding."""
    points = jnp.asarray(points) * 1.0
    values = jnp.asarray(values, points.dtype)
    if points.ndim != 2 or values.shape != points.shape[:1]:
        raise ValueError(f"expected points of shape (n, d) and values (n,), got {points.shape} and {values.shape}")

    table = values[:, None]
    if gradients is not None:
        gradients = jnp.asarray(gradients, points.dtype)
        if gradients.shape != points.shape:
            raise ValueError(f"expected gradients of shape {points.shape}, got {gradients.shape}")
        table = jnp.concatenate([table, gradients], axis=1)
    checks.count("the number of observations", table.size, 1, checks.MAX_KRIGING_ROWS)

    is_real = jnp.isfinite(jnp.hstack([points, table])).all(axis=1)
    if mask is not None:
        is_real &= one_for_each("mask", jnp.asarray(mask, bool), len(points), "point")
    a_real_point = points[is_real.argmax()]
    return Observations(
        points=jnp.where(is_real[:, None], points, a_real_point[None]),
        table=jnp.where(is_real[:, None], table, 0),
        mask=is_real,
    )


def one_for_each(name: str, values: Array, count: int, what: str) -> Array:
    """An argument that is given once for all or once for each, as an array of shape `(count,)`."""
    if values.shape not in ((), (1,), (count,)):
        raise ValueError(f"{name} must be one value, or one for each {what} ({count}), got shape {values.shape}")
    return jnp.broadcast_to(values, (count,))


def bounding_box(points: Array) -> tuple[Array, Array]:
    """The centre and the widths of the points' bounding box, with a width of one where they do not vary."""
    low = points.min(axis=0)
    high = points.max(axis=0)
    return (low + high) / 2, jnp.where(high > low, high - low, 1)


def merge_repeats(data: Observations, span: Array) -> Observations:
    """Keep the first of each group of coincident points, with the group's mean. The others become padding.

    Without noise, two outputs at one point would otherwise be explained by an enormous process variance.
    """
    coincide = data.mask[:, None] & data.mask[None]
    for k in range(data.points.shape[1]):
        # Scaling comes second: fused with the subtraction, it would leave a point a rounding error from itself.
        distances = jnp.abs(data.points[:, k, None] - data.points[None, :, k])
        coincide &= distances <= SAME_POINT * span[k]
    group_sizes = jnp.maximum(coincide.sum(axis=1, keepdims=True), 1)
    averaging = coincide / group_sizes.astype(data.table.dtype)
    repeats_an_earlier = jnp.tril(coincide, -1).any(axis=1)
    return Observations(data.points, averaging @ data.table, data.mask & ~repeats_an_earlier)
