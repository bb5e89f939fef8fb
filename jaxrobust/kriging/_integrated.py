"""Integrated Kriging: the process `Z(x) = E_u[Y(x, u)]`, which is Gaussian too (Janusevskis and Le Riche).

Everything follows from three prior averages at a design: of the correlation with any point, of the correlation with
the average at another design, and of the trend's basis.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import traced, unrounded
from jaxrobust.kriging._input_warp import warped
from jaxrobust.kriging._kernels import Gaussian
from jaxrobust.kriging._model import Model
from jaxrobust.kriging._observations import Numbers, one_for_each
from jaxrobust.kriging._posterior import Projection, posterior_correlation, posterior_variance, project
from jaxrobust.kriging._prior import Prior

OfDesign = Callable[[Array], Array]


class Integrated(NamedTuple):
    """A model with its prior averages; a pytree. Make one with `integrate` or `integrate_normal`.

    The function that you give to either is static, like any function that is passed to `jax.jit`. If it needs traced
    arrays and the process is to leave their trace, bind them with `jax.tree_util.Partial` instead of a closure.

    Attributes:
        model: The model of `Y`.
        with_points: Maps a design and points `(m, d)` to the prior correlations of `Z(x)` with `Y` there, shape `(m,)`.
        with_design: Maps two designs to the prior correlation of `Z` at one with `Z` at the other.
        basis: Maps a design to the average of the trend's basis, shape `(terms,)`.
    """

    model: Model
    with_points: Callable[[Array, Array], Array]
    with_design: Callable[[Array, Array], Array]
    basis: OfDesign


def _as_pytree(function: OfDesign) -> jax.tree_util.Partial:
    if isinstance(function, jax.tree_util.Partial):
        return function
    return jax.tree_util.Partial(function)


class _Quadrature(NamedTuple):
    """The prior averages as weighted sums."""

    prior: Prior
    nodes: OfDesign
    weights: Array

    def nodes_at(self, x: Array) -> Array:
        nodes = jnp.asarray(self.nodes(x))
        expected = (len(self.weights), self.prior.points.shape[1])
        if nodes.shape != expected:
            raise ValueError(f"nodes(x) must have shape {expected}, with a row for each weight, got {nodes.shape}")
        return nodes

    def with_points(self, x: Array, points: Array) -> Array:
        return self.weights @ self.prior.correlation(self.nodes_at(x), points)

    def with_design(self, x: Array, other: Array) -> Array:
        return self.with_points(x, self.nodes_at(other)) @ self.weights

    def basis(self, x: Array) -> Array:
        return self.weights @ self.prior.basis(self.nodes_at(x))


class _ClosedForm(NamedTuple):
    """The prior averages of the Gaussian kernel over independent normal inputs."""

    prior: Prior
    mean: OfDesign
    std: Array

    def mean_at(self, x: Array) -> Array:
        mean = jnp.asarray(self.mean(x))
        if mean.shape != self.std.shape:
            raise ValueError(f"mean(x) must have shape {self.std.shape}, with an entry per input, got {mean.shape}")
        return mean

    def smoothed(self, point: Array, others: Array, added_variance: Array) -> Array:
        """The kernel's mean when the difference of its two points has this much normal scatter."""
        length_scales = self.prior.length_scales
        if self.prior.input_warps is not None:  # Only inputs without scatter are warped.
            point = warped(point[None], self.prior.input_warps)[0]
            others = warped(others, self.prior.input_warps)
        widths = jnp.sqrt(length_scales**2 + added_variance)
        matrix = self.prior.kernel.matrix(point[None] / widths[None], others / widths[None], self.prior.shape)
        return jnp.prod(length_scales / widths) * matrix[0]

    def with_points(self, x: Array, points: Array) -> Array:
        return self.smoothed(self.mean_at(x), points, self.std**2)

    def with_design(self, x: Array, other: Array) -> Array:
        return self.smoothed(self.mean_at(x), self.mean_at(other)[None], 2 * self.std**2)[0]

    def basis(self, x: Array) -> Array:
        # The trend is at most quadratic, so a step each way along each axis averages it exactly.
        steps = np.sqrt(len(self.std)) * jnp.diag(self.std)
        return self.prior.basis(self.mean_at(x)[None] + jnp.concatenate([steps, -steps])).mean(axis=0)


def _process(model: Model, averages: _Quadrature | _ClosedForm) -> Integrated:
    """The averages' methods as pytrees. A bound method would hide its arrays from JAX."""
    kind = type(averages)
    return Integrated(
        model,
        with_points=jax.tree_util.Partial(kind.with_points, averages),
        with_design=jax.tree_util.Partial(kind.with_design, averages),
        basis=jax.tree_util.Partial(kind.basis, averages),
    )


def integrate(model: Model, nodes: OfDesign, weights: Numbers) -> Integrated:
    """The model's average by quadrature, for any kernel and any distribution.

        Z(x) = sum_i weights_i Y(nodes(x)_i)

    Args:
        model: The model of `Y`, in `d` inputs.
        nodes: Maps a design to the model's inputs at the quadrature nodes, shape `(q, d)`.
        weights: The weights of the nodes, shape `(q,)`.

    Returns:
        The process `Z`.

    Examples:
        >>> model = jax.jit(rb.kriging.condition)(jnp.array([[0.0], [1.0]]), jnp.array([1.0, 3.0]), 0.5)
        >>> process = rb.kriging.integrate(model, lambda x: x + jnp.array([[0.0], [1.0]]), [0.75, 0.25])
        >>> mean, _ = jax.jit(rb.kriging.integrated_moments)(process, jnp.zeros(1))
        >>> round(float(mean), 3)
        1.5
    """
    weights = jnp.asarray(weights)
    if weights.ndim != 1:
        raise ValueError(f"expected weights of shape (q,), got {weights.shape}")
    return _process(model, _Quadrature(model.prior, _as_pytree(nodes), weights))


def integrate_normal(model: Model, mean: OfDesign, std: Numbers) -> Integrated:
    """The model's average in closed form, for the Gaussian kernel and independent normal inputs.

        Z(x) = E[Y(z)],    z ~ N(mean(x), diag(std^2))

    The average turns each length scale `l` into `sqrt(l^2 + std^2)`. This covers a normal environment, for which `std`
    is zero on the design, and a normal perturbation of the design alike. A method's model may warp an input, but
    never a random one. A `std` for such an input is an error, or gives NaN within a compiled function.

    Args:
        model: The model of `Y`, in `d` inputs, with the `Gaussian` kernel.
        mean: Maps a design to the mean of the model's inputs, shape `(d,)`.
        std: The standard deviations of the model's inputs, shape `(d,)`.

    Returns:
        The process `Z`.

    Examples:
        >>> condition = jax.jit(rb.kriging.condition, static_argnames="kernel")
        >>> model = condition(jnp.array([[0.0], [1.0]]), jnp.array([1.0, 3.0]), 0.5, kernel=rb.kriging.Gaussian())
        >>> process = rb.kriging.integrate_normal(model, lambda x: x, [0.1])
        >>> mean, _ = jax.jit(rb.kriging.integrated_moments)(process, jnp.array([0.5]))
        >>> round(float(mean), 3)
        2.0
    """
    prior = model.prior
    if prior.kernel != Gaussian():
        raise ValueError(f"the closed form needs the Gaussian kernel, not {prior.kernel}; use integrate")
    std = one_for_each("std", jnp.asarray(std, prior.points.dtype), prior.points.shape[1], "input")
    if prior.input_warps is not None:
        is_no_longer_normal = ((prior.input_warps > 0) & (std != 0)).any()
        if not traced(is_no_longer_normal) and is_no_longer_normal:
            raise ValueError("the closed form needs a std of zero for each input that the model warps; use integrate")
        std = jnp.where(is_no_longer_normal, jnp.nan, std)
    return _process(model, _ClosedForm(prior, _as_pytree(mean), std))


def project_average(process: Integrated, x: Array) -> Projection:
    """The projection of `Z(x)`."""
    cross = process.model.prior.observe(lambda points: process.with_points(x, points)[:, None])
    return project(process.model, cross[:, 0], process.basis(x))


@unrounded
def integrated_moments(process: Integrated, x: Array) -> tuple[Array, Array]:
    """The posterior mean and variance of the average `Z(x)`.

        mean = E[m(z)]        variance = E[c(z, z')]

    Here `m` and `c` are the model's posterior mean and covariance, and `z` and `z'` are independent inputs at `x`.

    Args:
        process: The result of `integrate` or `integrate_normal`.
        x: One design. Use `jax.vmap` for several.

    Returns:
        Two scalars.

    Examples:
        An average over two observed points is known all but exactly.

        >>> model = jax.jit(rb.kriging.condition)(jnp.array([[0.0], [1.0]]), jnp.array([1.0, 3.0]), 0.5)
        >>> process = rb.kriging.integrate(model, lambda x: x + jnp.array([[0.0], [1.0]]), [0.75, 0.25])
        >>> [round(float(moment), 3) for moment in jax.jit(rb.kriging.integrated_moments)(process, jnp.zeros(1))]
        [1.5, 0.0]
    """
    projection = project_average(process, x)
    return projection.mean, posterior_variance(process.model, process.with_design(x, x), projection)


@unrounded
def integrated_covariance(process: Integrated, x: Array, other: Array) -> Array:
    """The posterior covariance of the averages at two designs.

        Cov[Z(x), Z(other)] = E[c(z, z')],    with z drawn at x and z' at other

    Args:
        process: The result of `integrate` or `integrate_normal`.
        x: One design.
        other: Another.

    Returns:
        A scalar.

    Examples:
        >>> model = jax.jit(rb.kriging.condition)(jnp.array([[0.0], [1.0]]), jnp.array([1.0, 3.0]), 0.5)
        >>> process = rb.kriging.integrate(model, lambda x: x + jnp.array([[-0.1], [0.1]]), [0.5, 0.5])
        >>> bool(jax.jit(rb.kriging.integrated_covariance)(process, jnp.array([0.4]), jnp.array([0.6])) > 0)
        True
    """
    prior = process.with_design(x, other)
    correlation = posterior_correlation(prior, project_average(process, x), project_average(process, other))
    return process.model.variance * correlation
