"""Correlation functions. Each sees points already divided by their length scales, so all are anisotropic.

In the equations, `r` is the distance between two such scaled points.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxrobust._statement import unrounded
from jaxrobust.kriging._holding import identity

Bounds = list[tuple[float, float]]

MOST_UNROLLED = 24  # inputs, up to which a distance is written out term by term


@jax.custom_jvp
def squared_distances(a: Array, b: Array) -> Array:
    """All squared distances between the rows of `a` `(m, d)` and of `b` `(n, d)`, shape `(m, n)`.

    Differences keep close points accurate, where the matrix-product form cancels. With many inputs that form is ten
    times quicker, so it is used if float64 leaves it digits enough. The derivative always uses matrix products, which
    avoids an array of shape `(m, n, d)`.
    """
    if a.shape[1] > MOST_UNROLLED:
        if jnp.result_type(a, b) == jnp.float64:
            return _squared_distances_by_products(a, b)
        return ((a[:, None] - b[None]) ** 2).sum(-1)
    total = (a[:, 0, None] - b[None, :, 0]) ** 2
    for k in range(1, a.shape[1]):
        total = total + (a[:, k, None] - b[None, :, k]) ** 2
    return total


def _squared_distances_by_products(a: Array, b: Array) -> Array:
    """What is no more than its rounding error is zero, so that a point is at no distance from itself."""
    sizes = (a * a).sum(1)[:, None] + (b * b).sum(1)[None]
    squares = sizes - 2 * a @ b.T
    return jnp.where(squares < 16 * jnp.finfo(squares.dtype).eps * sizes, 0, squares)


@unrounded
def _squared_distances_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    a, b = primals
    a_change, b_change = tangents
    terms = []
    if not isinstance(a_change, SymbolicZero):
        terms.append((a * a_change).sum(1)[:, None] - a_change @ b.T)
    if not isinstance(b_change, SymbolicZero):
        terms.append((b * b_change).sum(1)[None] - a @ b_change.T)
    return squared_distances(a, b), 2 * sum(terms[1:], start=terms[0])


squared_distances.defjvp(_squared_distances_jvp, symbolic_zeros=True)


def _equal_kernels(kernel: Kernel, other: object) -> bool:
    return kernel is other or (type(kernel) is type(other) and identity(kernel) == identity(other))


def _hash_kernel(kernel: Kernel) -> int:
    return hash(identity(kernel))


@dataclass(frozen=True)
class Kernel:
    """A covariance function, up to the process variance. Subclass it as a frozen dataclass and define `pair`.

    A kernel sees each point as `(point - center) / length_scales`. The centre is that of the data's bounding box, or
    of the unit cube within a method. The kernel need not be stationary, nor one where two points coincide.

    Its fields may hold arrays, or pytrees of them such as a neural network. JAX arrays become leaves of the `Model`,
    so the likelihood can be differentiated with respect to them, and NumPy arrays are constants. `fit` changes neither.

    Examples:
        >>> @dataclass(frozen=True)
        ... class Cauchy(rb.kriging.Kernel):
        ...     def pair(self, a, b, shape):
        ...         return 1 / (1 + ((a - b) ** 2).sum())
        >>> Cauchy().matrix(jnp.array([[0.0]]), jnp.array([[0.0], [1.0]]), jnp.zeros(0)).tolist()
        [[1.0, 0.5]]
    """

    def __init_subclass__(cls, **options: object) -> None:
        # The methods that `dataclass` would write fail on arrays. It keeps those that a class already has.
        super().__init_subclass__(**options)
        if "__eq__" not in vars(cls) and "__hash__" not in vars(cls):
            cls.__eq__ = _equal_kernels  # type: ignore[method-assign, assignment]
            cls.__hash__ = _hash_kernel  # type: ignore[method-assign, assignment]

    def pair(self, a: Array, b: Array, shape: Array) -> Array:
        """The kernel's value for two points.

        Args:
            a: A scaled point, shape `(d,)`.
            b: Another, shape `(d,)`.
            shape: The kernel's own parameters, one for each entry of `shape_bounds`.

        Returns:
            A scalar.
        """
        raise NotImplementedError

    def shape_bounds(self, dimension: int) -> Bounds:
        """The bounds of the kernel's own parameters, which are fitted and passed as `shape`.

        Args:
            dimension: The number of inputs.

        Returns:
            The lowest and the highest value of each parameter. By default there are none.
        """
        return []

    def shape_starts(self, dimension: int) -> Bounds:
        """The part of `shape_bounds` from which fits start.

        Args:
            dimension: The number of inputs.

        Returns:
            The lowest and the highest start for each parameter. By default these are the bounds.
        """
        return self.shape_bounds(dimension)

    def matrix(self, a: Array, b: Array, shape: Array) -> Array:
        """`pair` for every row of `a` with every row of `b`. Override it if there is a quicker way.

        Args:
            a: Scaled points, shape `(m, d)`.
            b: Scaled points, shape `(n, d)`.
            shape: The kernel's own parameters.

        Returns:
            An array of shape `(m, n)`.
        """
        row = jax.vmap(self.pair, in_axes=(None, 0, None))
        return jax.vmap(row, in_axes=(0, None, None))(a, b, shape)


@dataclass(frozen=True)
class _Radial(Kernel):
    """A function of the squared distance alone."""

    def profile(self, square: Array, shape: Array) -> Array:
        """The correlation at the squared distances `square`, which may have any shape."""
        raise NotImplementedError

    def pair(self, a: Array, b: Array, shape: Array) -> Array:
        return self.profile(((a - b) ** 2).sum(), shape)

    def matrix(self, a: Array, b: Array, shape: Array) -> Array:
        return self.profile(squared_distances(a, b), shape)


def _root(square: Array) -> Array:
    """A square root whose derivative is finite at zero."""
    return jnp.sqrt(square + jnp.finfo(square.dtype).eps ** 2)


@jax.custom_jvp
def _matern32(square: Array) -> Array:
    s = _root(3 * square)
    return (1 + s) * jnp.exp(-s)


@jax.custom_jvp
def _matern52(square: Array) -> Array:
    s = _root(5 * square)
    return (1 + s + s * s / 3) * jnp.exp(-s)


def _matern32_change(change: Array, _value: Array, square: Array) -> Array:
    s = _root(3 * square)
    return -1.5 * jnp.exp(-s) * change


def _matern52_change(change: Array, _value: Array, square: Array) -> Array:
    s = _root(5 * square)
    return -5 / 6 * (1 + s) * jnp.exp(-s) * change


# Written out, the slopes are exact at zero distance, where autodiff would divide rounding error by zero.
_matern32.defjvps(_matern32_change)
_matern52.defjvps(_matern52_change)


@dataclass(frozen=True)
class Gaussian(_Radial):
    """The kernel `exp(-r^2 / 2)`, for very smooth responses.

    Examples:
        >>> round(float(rb.kriging.Gaussian().pair(jnp.zeros(1), jnp.ones(1), jnp.zeros(0))), 4)
        0.6065
    """

    def profile(self, square: Array, shape: Array) -> Array:
        return jnp.exp(-0.5 * square)


@dataclass(frozen=True)
class Matern32(_Radial):
    """The kernel `(1 + s) exp(-s)` with `s = sqrt(3) r`, for responses that have one derivative.

    Examples:
        >>> round(float(rb.kriging.Matern32().pair(jnp.zeros(1), jnp.ones(1), jnp.zeros(0))), 4)
        0.4834
    """

    def profile(self, square: Array, shape: Array) -> Array:
        return _matern32(square)


@dataclass(frozen=True)
class Matern52(_Radial):
    """The kernel `(1 + s + s^2 / 3) exp(-s)` with `s = sqrt(5) r`, for responses that have two derivatives.

    Examples:
        >>> round(float(rb.kriging.Matern52().pair(jnp.zeros(1), jnp.ones(1), jnp.zeros(0))), 4)
        0.524
    """

    def profile(self, square: Array, shape: Array) -> Array:
        return _matern52(square)


@dataclass(frozen=True)
class Blend(_Radial):
    """A Gaussian kernel plus a Matérn 5/2 one, with the latter's weight and relative scale fitted.

        k(r) = (1 - w) Gaussian(r) + w Matern52(c r),    shape = [log(w / (1 - w)), log(c)]

    The likelihood moves it continuously between polynomial-like responses and those with kinks or resonances.

    Examples:
        With both parameters at zero it is the mean of the two kernels.

        >>> round(float(rb.kriging.Blend().pair(jnp.zeros(1), jnp.ones(1), jnp.zeros(2))), 4)
        0.5653
    """

    def shape_bounds(self, dimension: int) -> Bounds:
        return [(-28.0, 6.0), (-1.0, math.log(30))]

    def shape_starts(self, dimension: int) -> Bounds:
        # Fits start where both parts matter. Once one is negligible, the likelihood has no slope to bring it back.
        return [(-6.0, 2.0), (0.0, 2.0)]

    def profile(self, square: Array, shape: Array) -> Array:
        log_odds = shape[0]
        log_shortening = shape[1]
        rough = _matern52(square * jnp.exp(2 * log_shortening))
        smooth = jnp.exp(-0.5 * square)
        return jax.nn.sigmoid(-log_odds) * smooth + jax.nn.sigmoid(log_odds) * rough


@dataclass(frozen=True)
class PowerExponential(Kernel):
    """The kernel `exp(-sum_k |a_k - b_k|^p_k)`, whose `shape` holds a power `p_k` for each input.

    Args:
        rough: Whether the powers are fitted between 0.1 and 2, rather than between 1 and 2.

    Examples:
        >>> round(float(rb.kriging.PowerExponential().pair(jnp.zeros(1), jnp.array([2.0]), jnp.ones(1))), 4)
        0.1353
    """

    rough: bool = False

    def shape_bounds(self, dimension: int) -> Bounds:
        least_power = 0.1 if self.rough else 1.0
        return [(least_power, 2.0)] * dimension

    def shape_starts(self, dimension: int) -> Bounds:
        return [(1.0, 2.0)] * dimension

    def pair(self, a: Array, b: Array, shape: Array) -> Array:
        # A tiny square keeps the logarithm finite. Its effect where the points coincide is taken out again.
        tiny = jnp.finfo(a.dtype).eps ** 2
        terms = [jnp.exp(0.5 * shape[k] * jnp.log((a[k] - b[k]) ** 2 + tiny)) for k in range(len(a))]
        at_zero_distance = (tiny ** (0.5 * shape)).sum()
        return jnp.exp(at_zero_distance - sum(terms[1:], start=terms[0]))
