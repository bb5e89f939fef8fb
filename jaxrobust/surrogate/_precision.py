"""Float64 inside a program that the user traces in float32, where a Kriging matrix could not be factorized."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def in_double(function: Callable[[Any, Array], Any], arrays: Any, points: Array) -> Any:
    """`function(arrays, points)`, which maps each row of `points` by itself, in the precision of `points`.

    Its derivatives are taken in float64 too, and handed over as a Jacobian: JAX would run a backward pass later,
    outside the context.
    """
    if jax.config.read("jax_enable_x64"):
        return function(arrays, points)

    @jax.custom_jvp
    def rounded(arrays: Any, points: Array) -> Any:
        with jax.enable_x64(True):
            return jax.tree.map(lambda leaf: leaf.astype(points.dtype), function(arrays, points))

    def slopes(arrays: Any, points: Array) -> Any:
        def along(axis: Array) -> Any:
            return jax.jvp(lambda p: function(arrays, p), (points,), (jnp.broadcast_to(axis, points.shape),))[1]

        return jax.vmap(along, out_axes=-1)(jnp.eye(points.shape[-1], dtype=points.dtype))

    @rounded.defjvp
    def derivative(primals: Any, tangents: Any) -> tuple[Any, Any]:
        change = tangents[1][..., None, :]
        return rounded(*primals), jax.tree.map(
            lambda j: (j * change).sum(-1).astype(points.dtype), in_double(slopes, *primals)
        )

    with jax.enable_x64(True):
        return rounded(arrays, points)
