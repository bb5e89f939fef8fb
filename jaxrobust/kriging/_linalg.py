"""The dense linear algebra of Kriging: a guarded factorization, and the likelihood with its closed-form gradient.

`R = L L'` is the correlation matrix of the observations, and `F` is their trend basis. To *whiten* is to multiply by
`L^-1`.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from jaxrobust._statement import unrounded

LARGEST_DIRECT_INVERSE = 128  # in rows; a larger triangular matrix is inverted by halves
MOST_FACTORIZATIONS = 13  # each has ten times the nugget of the one before


def least_nugget(dtype: DTypeLike) -> float:
    """The usual nugget at this precision, relative to the process variance."""
    return 1e-13 if dtype == jnp.float64 else 1e-5


def fitted_nugget(rows: int, dtype: DTypeLike) -> float:
    """The nugget of a model whose hyperparameters are fitted with it, for a matrix of that many rows.

    In float32 it bounds the accuracy of every answer, so it is only as large as the typical rounding error requires.
    """
    if dtype == jnp.float64:
        return least_nugget(dtype)
    return min(2 * float(jnp.finfo(dtype).eps) * rows**0.5, least_nugget(dtype))


def rounding_nugget(rows: Array, dtype: DTypeLike) -> Array:
    """A nugget with no margin: the rounding error of factorizing that many rows, if that is below the usual one."""
    return jnp.minimum(rows.astype(dtype) * jnp.finfo(dtype).eps, least_nugget(dtype))


def first_true(mask: Array) -> Array:
    """The index of the first True. Unlike `jnp.argmax`, it can be lowered within a float32 program."""
    return jax.lax.argmax(mask, 0, jnp.int32)


def invert_lower(factor: Array) -> Array:
    """The inverse of a lower triangular matrix. Halving skips most of the zeros that one solve would work through."""
    size = len(factor)
    if size <= LARGEST_DIRECT_INVERSE:
        return solve_triangular(factor, jnp.eye(size, dtype=factor.dtype), lower=True)
    half = size // 2
    top = invert_lower(factor[:half, :half])
    bottom = invert_lower(factor[half:, half:])
    corner = -solve_triangular(factor[half:, half:], factor[half:, :half] @ top, lower=True)
    zeros = jnp.zeros((half, size - half), factor.dtype)
    return jnp.block([[top, zeros], [corner, bottom]])


def inverse_factor(matrix: Array) -> Array:
    """`L^-1` for `matrix = L L'`. It is NaN if the matrix is not positive definite."""
    if len(matrix) <= 1:
        return jax.lax.rsqrt(matrix)
    return invert_lower(jax.lax.linalg.cholesky(matrix, symmetrize_input=False))


class _Attempt(NamedTuple):
    number: Array
    nugget: Array
    factor: Array


def guarded_inverse_factor(matrix: Array, nugget: Array, scale: Array) -> tuple[Array, Array]:
    """`inverse_factor(matrix + nugget * diag(scale))`, with the nugget raised until the factorization succeeds.

    Args:
        matrix: A symmetric matrix, shape `(n, n)`.
        nugget: The first nugget to try.
        scale: The nugget's multiplier in each row, shape `(n,)`.

    Returns:
        The inverse factor, shape `(n, n)`, and the nugget that was used.
    """
    # A while loop has no reverse derivative, so it works on constants, and the derivative is attached afterwards.
    fixed_matrix, fixed_scale, first_nugget = jax.lax.stop_gradient((matrix, scale, nugget))

    def needs_another(attempt: _Attempt) -> Array:
        return jnp.isnan(attempt.factor[-1, -1]) & (attempt.number < MOST_FACTORIZATIONS)

    def factorize(previous: _Attempt) -> _Attempt:
        raised = jnp.maximum(10 * previous.nugget, least_nugget(matrix.dtype))
        tried = jnp.where(previous.number > 0, raised, previous.nugget)
        factor = jax.lax.linalg.cholesky(fixed_matrix + jnp.diag(tried * fixed_scale), symmetrize_input=False)
        return _Attempt(previous.number + 1, tried, factor)

    start = _Attempt(jnp.int32(0), first_nugget, jnp.full_like(fixed_matrix, jnp.nan))
    last = jax.lax.while_loop(needs_another, factorize, start)
    nugget = nugget + (last.nugget - first_nugget)
    factor = _known_factor(matrix + jnp.diag(nugget * scale), last.factor)
    return invert_lower(factor), nugget


@jax.custom_jvp
def _known_factor(matrix: Array, factor: Array) -> Array:
    """`factor`, found inside a loop, made differentiable as the Cholesky factor of `matrix`."""
    return factor


@_known_factor.defjvp
def _known_factor_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    matrix, _ = primals
    matrix_change, _ = tangents
    return jax.jvp(jnp.linalg.cholesky, (matrix,), (matrix_change,))


class Regression(NamedTuple):
    """A trend fitted by generalized least squares."""

    coefficients: Array  # (terms,)
    residual: Array  # (rows,), whitened
    trend_factor: Array  # (terms, terms), the inverse Cholesky factor of F' R^-1 F


def regress(values: Array, basis: Array) -> Regression:
    """Least squares on whitened `values` `(rows,)` and `basis` `(rows, terms)`."""
    gram = basis.T @ basis
    ridge = 10 * jnp.finfo(gram.dtype).eps * jnp.diag(gram) + 1e-12
    trend_factor = inverse_factor(gram + jnp.diag(ridge))
    coefficients = (trend_factor @ (values @ basis)) @ trend_factor
    return Regression(coefficients, values - basis @ coefficients, trend_factor)


class _Likelihood(NamedTuple):
    log_determinant: Array
    quadratic: Array
    precision: Array  # the derivative of the log determinant with respect to R
    weights: Array  # R^-1 (y - F b)


def _likelihood(matrix: Array, values: Array, basis: Array, restricted: bool) -> _Likelihood:
    inverse = inverse_factor(matrix)
    whitened_basis = inverse @ basis
    regression = regress(inverse @ values, whitened_basis)
    log_determinant = -2 * jnp.log(jnp.diag(inverse)).sum()
    # The barrier makes XLA store the transpose: its product with a transposed left operand is several times slower.
    transposed = jax.lax.optimization_barrier(inverse.T)
    precision = transposed @ inverse
    if restricted:
        log_determinant -= 2 * jnp.log(jnp.diag(regression.trend_factor)).sum()
        trend = transposed @ (whitened_basis @ regression.trend_factor.T)
        precision -= trend @ trend.T
    quadratic = regression.residual @ regression.residual
    return _Likelihood(log_determinant, quadratic, precision, weights=transposed @ regression.residual)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def gaussian_terms(matrix: Array, values: Array, basis: Array, restricted: bool) -> tuple[Array, Array]:
    """The two terms of a Gaussian log likelihood.

    The derivative is a closed form in the matrix and the values, so it serves any kernel, and autodiff never enters
    the factorization. The basis counts as a constant.

    Args:
        matrix: `R`, shape `(rows, rows)`.
        values: `y`, shape `(rows,)`.
        basis: `F`, shape `(rows, terms)`.
        restricted: Whether to add `log det F' R^-1 F` to the first term.

    Returns:
        `log det R`, and `(y - F b)' R^-1 (y - F b)` at the best coefficients `b`.
    """
    likelihood = _likelihood(matrix, values, basis, restricted)
    return likelihood.log_determinant, likelihood.quadratic


@gaussian_terms.defjvp
@unrounded
def _gaussian_terms_jvp(
    restricted: bool, primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    matrix, values, basis = primals
    matrix_change, values_change, _ = tangents
    likelihood = _likelihood(matrix, values, basis, restricted)
    weights = likelihood.weights
    quadratic_change = 2 * weights @ values_change - (jnp.outer(weights, weights) * matrix_change).sum()
    log_determinant_change = (likelihood.precision * matrix_change).sum()
    return (likelihood.log_determinant, likelihood.quadratic), (log_determinant_change, quadratic_change)
