"""Correlation functions. Each sees points already divided by their length scales, so all are anisotropic."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxrobust._statement import unrounded

WAVES = 3  # frequencies of each main effect


@jax.custom_jvp
def squared_distances(a: Array, b: Array) -> Array:
    """All squared distances between the rows of `a` and `b`.

    Differences keep close points accurate, where the matrix-product form cancels. The derivative does use
    matrix products, which avoids an array of shape `(len(a), len(b), dimension)`.
    """
    total = (a[:, 0, None] - b[None, :, 0]) ** 2
    for k in range(1, a.shape[1]):
        total = total + (a[:, k, None] - b[None, :, k]) ** 2
    return total


@unrounded
def _squared_distances_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    terms = []
    if not isinstance(da, SymbolicZero):
        terms.append((a * da).sum(1)[:, None] - da @ b.T)
    if not isinstance(db, SymbolicZero):
        terms.append((b * db).sum(1)[None] - a @ db.T)
    return squared_distances(a, b), 2 * sum(terms[1:], terms[0])


squared_distances.defjvp(_squared_distances_jvp, symbolic_zeros=True)


@dataclass(frozen=True)
class Kernel:
    """A stationary correlation function. Subclass it as a frozen dataclass and define `pair`."""

    def pair(self, a: Array, b: Array, shape: Array) -> Array:
        """The correlation of two scaled points; one where they coincide."""
        raise NotImplementedError

    def shape_bounds(self, dimension: int) -> list[tuple[float, float]]:
        """The bounds of any further parameters, which are fitted and passed as `shape`."""
        return []

    def shape_starts(self, dimension: int) -> list[tuple[float, float]]:
        """The part of those bounds from which fits start."""
        return self.shape_bounds(dimension)

    def matrix(self, a: Array, b: Array, shape: Array) -> Array:
        """`pair` over the rows of `a` and `b`."""
        return jax.vmap(jax.vmap(self.pair, (None, 0, None)), (0, None, None))(a, b, shape)


@dataclass(frozen=True)
class _Radial(Kernel):
    """A function of the squared distance alone."""

    def profile(self, square: Array, shape: Array) -> Array:
        raise NotImplementedError

    def pair(self, a: Array, b: Array, shape: Array) -> Array:
        return self.profile(((a - b) ** 2).sum(), shape)

    def matrix(self, a: Array, b: Array, shape: Array) -> Array:
        return self.profile(squared_distances(a, b), shape)


def _root(square: Array) -> Array:
    return jnp.sqrt(square + jnp.finfo(square.dtype).eps ** 2)


@jax.custom_jvp
def _matern32(square: Array) -> Array:
    r = _root(3 * square)
    return (1 + r) * jnp.exp(-r)


@jax.custom_jvp
def _matern52(square: Array) -> Array:
    r = _root(5 * square)
    return (1 + r + r * r / 3) * jnp.exp(-r)


# Written out, the slopes are exact at zero distance, where autodiff would divide rounding error by zero.
_matern32.defjvps(lambda change, _, square: -1.5 * jnp.exp(-_root(3 * square)) * change)
_matern52.defjvps(lambda change, _, square: -5 / 6 * (1 + _root(5 * square)) * jnp.exp(-_root(5 * square)) * change)


@dataclass(frozen=True)
class Gaussian(_Radial):
    """`exp(-r^2 / 2)`, for very smooth responses."""

    def profile(self, square: Array, shape: Array) -> Array:
        return jnp.exp(-0.5 * square)


@dataclass(frozen=True)
class Matern32(_Radial):
    """`(1 + s) exp(-s)` with `s = sqrt(3) r`."""

    def profile(self, square: Array, shape: Array) -> Array:
        return _matern32(square)


@dataclass(frozen=True)
class Matern52(_Radial):
    """`(1 + s + s^2 / 3) exp(-s)` with `s = sqrt(5) r`."""

    def profile(self, square: Array, shape: Array) -> Array:
        return _matern52(square)


@dataclass(frozen=True)
class Blend(_Radial):
    """A Gaussian kernel plus a Matérn 5/2 one, with the latter's weight and relative scale fitted.

    The likelihood moves it continuously between polynomial-like responses and those with kinks or resonances.
    `shape` holds the log odds of the Matérn part and the log of how much shorter its length scales are.
    """

    def shape_bounds(self, dimension: int) -> list[tuple[float, float]]:
        return [(-28.0, 6.0), (-1.0, math.log(30))]

    def shape_starts(self, dimension: int) -> list[tuple[float, float]]:
        """Where both parts matter. Once one is negligible, the likelihood has no slope to bring it back."""
        return [(-6.0, 2.0), (0.0, 2.0)]

    def profile(self, square: Array, shape: Array) -> Array:
        rough = _matern52(square * jnp.exp(2 * shape[1]))
        return jax.nn.sigmoid(-shape[0]) * jnp.exp(-0.5 * square) + jax.nn.sigmoid(shape[0]) * rough


@dataclass(frozen=True)
class PowerExponential(Kernel):
    """`exp(-sum_k |a_k - b_k|^p_k)`, with each power `p_k` fitted in [1, 2], or if `rough` from 0.1 up."""

    rough: bool = False

    def shape_bounds(self, dimension: int) -> list[tuple[float, float]]:
        return [(0.1 if self.rough else 1.0, 2.0)] * dimension

    def shape_starts(self, dimension: int) -> list[tuple[float, float]]:
        return [(1.0, 2.0)] * dimension

    def pair(self, a: Array, b: Array, shape: Array) -> Array:
        tiny = jnp.finfo(a.dtype).eps ** 2
        terms = [jnp.exp(0.5 * shape[k] * jnp.log((a[k] - b[k]) ** 2 + tiny)) for k in range(len(a))]
        return jnp.exp((tiny ** (0.5 * shape)).sum() - sum(terms[1:], terms[0]))


@dataclass(frozen=True)
class MainEffects(Kernel):
    """A sum of smooth functions of one input each, plus `kernel` for their interactions.

    A sum needs calls in proportion to the inputs. Each term's kernel is a Gaussian one whose spectrum is replaced by
    a Gauss-Hermite rule, which makes the sum one matrix product. `shape` holds the log odds of the interactions, and
    the log of how much shorter the terms' length scales are.
    """

    kernel: Kernel

    def shape_bounds(self, dimension: int) -> list[tuple[float, float]]:
        return [(-20.0, 8.0), (-1.0, 4.0), *self.kernel.shape_bounds(dimension)]

    def shape_starts(self, dimension: int) -> list[tuple[float, float]]:
        return [(-3.0, 1.0), (0.0, 1.5), *self.kernel.shape_starts(dimension)]

    def pair(self, a: Array, b: Array, shape: Array) -> Array:
        return self.matrix(a[None], b[None], shape)[0, 0]

    def matrix(self, a: Array, b: Array, shape: Array) -> Array:
        nodes, weights = (part[WAVES:].astype(a.dtype) for part in np.polynomial.hermite_e.hermegauss(2 * WAVES))
        sizes = np.sqrt(np.tile(weights / weights.sum() / a.shape[1], 2 * a.shape[1]))

        def waves(points: Array) -> Array:
            phases = (points[:, :, None] * (jnp.exp(shape[1]) * nodes)[None, None]).reshape(len(points), -1)
            return jnp.concatenate([jnp.cos(phases), jnp.sin(phases)], 1) * sizes[None]

        joint = self.kernel.matrix(a, b, shape[2:])
        return jax.nn.sigmoid(-shape[0]) * (waves(a) @ waves(b).T) + jax.nn.sigmoid(shape[0]) * joint


@dataclass(frozen=True)
class Levelled(Kernel):
    """Levels of fidelity (after Kennedy and O'Hagan 2000): each coarse one is `rho * f + delta + constant`.

    `f` is the true level. Each of the last `coarse` coordinates is positive on its own level only. For each level,
    `shape` holds `rho`, the log of the size of `delta`, and the log of how much longer its length scales are.
    """

    kernel: Kernel
    coarse: int

    def shape_bounds(self, dimension: int) -> list[tuple[float, float]]:
        return [(-4.0, 4.0), (-9.0, 4.0), (-1.5, 3.0)] * self.coarse + self.kernel.shape_bounds(dimension - self.coarse)

    def shape_starts(self, dimension: int) -> list[tuple[float, float]]:
        return [(0.3, 1.2), (-3.0, 1.0), (0.0, 2.0)] * self.coarse + self.kernel.shape_starts(dimension - self.coarse)

    def pair(self, a: Array, b: Array, shape: Array) -> Array:
        return self.matrix(a[None], b[None], shape)[0, 0]

    def matrix(self, a: Array, b: Array, shape: Array) -> Array:
        own, inner = shape[: 3 * self.coarse].reshape(-1, 3), shape[3 * self.coarse :]
        (a, on_a), (b, on_b) = ((z[:, : -self.coarse], (z[:, -self.coarse :] > 0).astype(z.dtype)) for z in (a, b))
        total = jnp.outer(1 + on_a @ (own[:, 0] - 1), 1 + on_b @ (own[:, 0] - 1)) * self.kernel.matrix(a, b, inner)
        for level, (_, size, length) in enumerate(own):
            delta = jnp.exp(2 * size) * self.kernel.matrix(a / jnp.exp(length), b / jnp.exp(length), inner)
            total += jnp.outer(on_a[:, level], on_b[:, level]) * (delta + 1)
        return total
