"""The process before it has seen outputs: its kernel, its trend, and where it will be observed.

A model has `n` points. It has one *row* for each, or `1 + d` rows if slopes are observed too: each point's value is
then followed by its `d` partial derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import checks
from jaxrobust.kriging._compound_kernels import is_stationary
from jaxrobust.kriging._holding import put_together, take_apart
from jaxrobust.kriging._input_warp import warped
from jaxrobust.kriging._kernels import Kernel

TRENDS = ("zero", "constant", "linear", "quadratic")


class System(NamedTuple):
    """The matrices of the Kriging equations."""

    matrix: Array  # (rows, rows), the correlations plus the noise; the identity on padding
    basis: Array  # (rows, terms), zero on padding
    row_scales: Array  # (rows,), which multiply the noise and the nugget; one for a value and zero on padding


@dataclass(frozen=True)
class Prior:
    """A Gaussian process of unit variance, and the points at which it is observed; a pytree.

    Attributes:
        kernel: The correlation function. Any JAX arrays that it holds are leaves of the pytree.
        trend: One of `TRENDS`.
        with_slopes: Whether the partial derivatives are observed at each point, as well as the value.
        points: The observed points, shape `(n, d)`.
        center: The origin of the kernel and of the trend, shape `(d,)`.
        span: The widths by which the trend divides its inputs, shape `(d,)`.
        length_scales: The widths by which the kernel divides its inputs, shape `(d,)`.
        shape: The kernel's own parameters.
        input_warps: The strength of the warp through which the kernel sees each input of the unit cube, shape `(d,)`,
            or None. The centre and the length scales are those of the warped inputs.
    """

    kernel: Kernel
    trend: str
    with_slopes: bool
    points: Array
    center: Array
    span: Array
    length_scales: Array
    shape: Array
    input_warps: Array | None = None

    @property
    def rows_per_point(self) -> int:
        """How many numbers are observed at each point."""
        if self.with_slopes:
            return 1 + self.points.shape[1]
        return 1

    def per_row(self, per_point: Array) -> Array:
        """An array of shape `(n,)`, with each point's entry repeated for each of its rows."""
        if self.with_slopes:
            return jnp.repeat(per_point, self.rows_per_point)
        return per_point

    def scaled(self, points: Array) -> Array:
        """The points `(m, d)` as the kernel sees them."""
        if self.input_warps is not None:
            points = warped(points, self.input_warps)
        return (points - self.center[None]) / self.length_scales[None]

    def correlation(self, a: Array, b: Array) -> Array:
        """The kernel between the rows of `a` and those of `b`, shape `(len(a), len(b))`."""
        return self.kernel.matrix(self.scaled(a), self.scaled(b), self.shape)

    def diagonal(self, points: Array) -> Array:
        """The kernel between each of the points `(m, d)` and itself, shape `(m,)`."""
        if is_stationary(self.kernel):
            return jnp.ones(len(points), points.dtype)
        return jax.vmap(lambda point: self.correlation(point[None], point[None])[0, 0])(points)

    def basis(self, points: Array) -> Array:
        """The trend's basis functions at the points `(m, d)`, shape `(m, terms)`."""
        linear = (points - self.center[None]) / self.span[None]
        constant = jnp.ones_like(linear[:, :1])
        if self.trend == "zero":
            return jnp.zeros((len(points), 0), linear.dtype)
        if self.trend == "constant":
            return constant
        if self.trend == "linear":
            return jnp.concatenate([constant, linear], axis=1)
        first, second = np.triu_indices(linear.shape[1])
        return jnp.concatenate([constant, linear, linear[:, first] * linear[:, second]], axis=1)

    def observe(self, function: Callable[[Array], Array]) -> Array:
        """What would be observed of `k` functions, shape `(rows, k)`. `function` maps `(n, d)` to `(n, k)`."""
        values = function(self.points)
        if not self.with_slopes:
            return values

        def slopes_along(axis: Array) -> Array:
            _, slopes = jax.jvp(function, (self.points,), (jnp.broadcast_to(axis, self.points.shape),))
            return slopes

        axes = jnp.eye(self.points.shape[1], dtype=self.points.dtype)
        slopes = jax.vmap(slopes_along, out_axes=1)(axes)
        table = jnp.concatenate([values[:, None], slopes], axis=1)
        return table.reshape(len(values) * self.rows_per_point, values.shape[1])

    def cross(self, points: Array) -> Array:
        """The correlations of the points `(m, d)` with the observations, shape `(m, rows)`."""
        if not self.with_slopes:
            return self.correlation(points, self.points)
        return self.observe(lambda observed: self.correlation(observed, points)).T

    def system(self, mask: Array, noise_ratios: Array) -> System:
        """The Kriging equations of the points in `mask` `(n,)`, with noise `(n,)` relative to the process variance."""
        is_real = self.per_row(mask)
        correlations = self.observe(self.cross)
        row_scales = jnp.where(is_real, self._row_scales(correlations), 0)
        added = jnp.where(is_real, self.per_row(noise_ratios) * row_scales, 1)
        matrix = jnp.where(is_real[:, None] & is_real[None], correlations, 0) + jnp.diag(added)
        basis = jnp.where(is_real[:, None], self.observe(self.basis), 0)
        return System(matrix, basis, row_scales)

    def _row_scales(self, correlations: Array) -> Array:
        """Each row's prior variance over that of its point's value, so that slopes are as noisy as values are."""
        if not self.with_slopes:
            return jnp.ones(len(correlations), correlations.dtype)
        of_values = self.per_row(self.diagonal(self.points))
        varies = of_values > 0
        return jnp.where(varies, jnp.diag(correlations) / jnp.where(varies, of_values, 1), 1)


_ARRAY_FIELDS = ("points", "center", "span", "length_scales", "shape", "input_warps")


class _Static(NamedTuple):
    kernel_layout: Hashable
    trend: str
    with_slopes: bool


def _flatten(prior: Prior) -> tuple[list[tuple[jax.tree_util.GetAttrKey, Any]], _Static]:
    layout, kernel_arrays = vars(prior).get("_kernel_parts") or take_apart(prior.kernel)
    children = [(jax.tree_util.GetAttrKey(name), getattr(prior, name)) for name in _ARRAY_FIELDS]
    children.append((jax.tree_util.GetAttrKey("kernel"), kernel_arrays))
    return children, _Static(layout, prior.trend, prior.with_slopes)


def _unflatten(static: _Static, children: Sequence[Any]) -> Prior:
    *arrays, kernel_arrays = children
    kernel = put_together(static.kernel_layout, kernel_arrays)
    prior = Prior(kernel, static.trend, static.with_slopes, *arrays)
    # JAX may put placeholders where the arrays were. They could not be found again by their type, so they are kept.
    checks.assign(prior, _kernel_parts=(static.kernel_layout, kernel_arrays))
    return prior


jax.tree_util.register_pytree_with_keys(Prior, _flatten, _unflatten)  # type: ignore[arg-type]
