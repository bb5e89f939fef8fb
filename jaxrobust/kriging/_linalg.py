"""The dense linear algebra of Kriging: a guarded factorization, and the likelihood with its closed-form gradient."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import unrounded


def least_nugget(dtype: Any) -> float:
    return 1e-13 if dtype == jnp.float64 else 1e-5


def rounding_nugget(rows: Array, dtype: Any) -> Array:
    """A nugget with no margin: the rounding error of factorizing that many rows, if that is below the usual one."""
    return jnp.minimum(rows.astype(dtype) * jnp.finfo(dtype).eps, least_nugget(dtype))


def invert_lower(factor: Array) -> Array:
    """The inverse of a lower triangular matrix. Halving skips most of the zeros that one solve would work through."""
    n = len(factor)
    if n <= 128:
        return jax.scipy.linalg.solve_triangular(factor, jnp.eye(n, dtype=factor.dtype), lower=True)
    k = n // 2
    top, bottom = invert_lower(factor[:k, :k]), invert_lower(factor[k:, k:])
    corner = -jax.scipy.linalg.solve_triangular(factor[k:, k:], factor[k:, :k] @ top, lower=True)
    return jnp.block([[top, jnp.zeros((k, n - k), factor.dtype)], [corner, bottom]])


def inverse_factor(matrix: Array) -> Array:
    """`L^-1` for `matrix = L L'`; NaN if it is not positive definite."""
    if len(matrix) <= 1:
        return jax.lax.rsqrt(matrix)
    return invert_lower(jax.lax.linalg.cholesky(matrix, symmetrize_input=False))


def guarded_inverse_factor(matrix: Array, nugget: Array, scale: Array) -> tuple[Array, Array]:
    """`inverse_factor(matrix + nugget * diag(scale))`, raising the nugget until it works, and the nugget used."""

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries, nugget, _ = state
        nugget = jnp.where(tries > 0, jnp.maximum(10 * nugget, least_nugget(matrix.dtype)), nugget)
        return tries + 1, nugget, jax.lax.linalg.cholesky(fixed + jnp.diag(nugget * weight), symmetrize_input=False)

    fixed, weight, first = jax.lax.stop_gradient((matrix, scale, nugget))
    start = (jnp.int32(0), first, jnp.full_like(fixed, jnp.nan))
    _, used, factor = jax.lax.while_loop(lambda s: jnp.isnan(s[2][-1, -1]) & (s[0] < 13), attempt, start)
    nugget = nugget + (used - first)
    return invert_lower(_known_factor(matrix + jnp.diag(nugget * scale), factor)), nugget


@jax.custom_jvp
def _known_factor(matrix: Array, factor: Array) -> Array:
    """`factor`, found inside a loop, made differentiable as the Cholesky factor of `matrix`."""
    return factor


_known_factor.defjvp(lambda primals, tangents: jax.jvp(jnp.linalg.cholesky, primals[:1], tangents[:1]))


class Regression(NamedTuple):
    coefficients: Array
    residual: Array  # whitened
    trend_factor: Array  # inverse factor of F' R^-1 F


def regress(values: Array, basis: Array) -> Regression:
    """Least squares on whitened values and basis, which is generalized least squares on the originals."""
    gram = basis.T @ basis
    ridge = 10 * jnp.finfo(gram.dtype).eps * jnp.diag(gram) + 1e-12
    factor = inverse_factor(gram + jnp.diag(ridge))
    coefficients = (factor @ (values @ basis)) @ factor
    return Regression(coefficients, values - basis @ coefficients, factor)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def gaussian_terms(matrix: Array, values: Array, basis: Array, restricted: bool) -> tuple[Array, Array]:
    """`log det R` (plus `log det F'R^-1 F` if `restricted`) and the residual's quadratic form.

    The derivative is closed-form in the matrix, so it serves any kernel, and autodiff never enters Cholesky.
    """
    return _terms(matrix, values, basis, restricted)[0]


def _terms(matrix: Array, values: Array, basis: Array, restricted: bool) -> tuple[tuple[Array, Array], Array, Array]:
    inverse = inverse_factor(matrix)
    whitened = inverse @ basis
    fit = regress(inverse @ values, whitened)
    log_det = -2 * jnp.log(jnp.diag(inverse)).sum()
    # The barrier makes XLA store the transpose: its product with a transposed left operand is several times slower.
    transposed = jax.lax.optimization_barrier(inverse.T)
    precision = transposed @ inverse
    if restricted:
        log_det -= 2 * jnp.log(jnp.diag(fit.trend_factor)).sum()
        trend = transposed @ (whitened @ fit.trend_factor.T)
        precision -= trend @ trend.T
    return (log_det, fit.residual @ fit.residual), precision, transposed @ fit.residual


@gaussian_terms.defjvp
@unrounded
def _gaussian_terms_jvp(restricted: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    terms, precision, weights = _terms(*primals, restricted)  # type: ignore[call-arg]
    d_matrix, d_values, _ = tangents
    d_quadratic = 2 * weights @ d_values - (jnp.outer(weights, weights) * d_matrix).sum()
    return terms, ((precision * d_matrix).sum(), d_quadratic)
