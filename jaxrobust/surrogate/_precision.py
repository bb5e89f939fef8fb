"""Kriging in float32: when rounding limits a model, and float64 inside a program that the user traces without it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust.kriging import Model

Constants = TypeVar("Constants")
Results = TypeVar("Results")


def is_limited_by_float32(models: Model) -> Array | bool:
    """Whether any of these stacked models loses a whole call's worth of information to the nugget of float32.

    Along an eigenvector of the correlations with the eigenvalue `e`, a model ignores the share `nugget / (e + nugget)`
    of its data. These shares add up to the nugget times the trace of the inverse.
    """
    if models.whitener.dtype == jnp.float64:
        return False
    lost_calls = models.nugget * (models.whitener**2).sum((1, 2))
    return (lost_calls >= 1).any()


def in_double(function: Callable[[Constants, Array], Results], constants: Constants, points: Array) -> Results:
    """`function(constants, points)`, computed in float64 and returned in the precision of `points`.

    The function must map each row of `points` by itself. Its derivatives in the points are taken in float64 too, and
    handed over as a Jacobian, since JAX would run a backward pass later, when float64 is no longer enabled.
    """
    if jax.config.read("jax_enable_x64"):
        return function(constants, points)

    @jax.custom_jvp
    def rounded(constants: Constants, points: Array) -> Results:
        with jax.enable_x64(True):
            return jax.tree.map(lambda leaf: leaf.astype(points.dtype), function(constants, points))

    def jacobian(constants: Constants, points: Array) -> Results:
        def slope_along(axis: Array) -> Results:
            direction = jnp.broadcast_to(axis, points.shape)
            _, slope = jax.jvp(lambda points: function(constants, points), (points,), (direction,))
            return slope

        axes = jnp.eye(points.shape[-1], dtype=points.dtype)
        return jax.vmap(slope_along, out_axes=-1)(axes)

    @rounded.defjvp
    def derivative(primals: tuple[Constants, Array], tangents: tuple[Constants, Array]) -> tuple[Results, Results]:
        _, change_of_points = tangents

        def change(slopes: Array) -> Array:
            return (slopes * change_of_points[..., None, :]).sum(-1).astype(points.dtype)

        return rounded(*primals), jax.tree.map(change, in_double(jacobian, *primals))

    with jax.enable_x64(True):
        return rounded(constants, points)
