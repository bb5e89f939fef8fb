"""Quadratic models of several rows around one design, fitted as a kernel regression.

In the coordinates `u` of a trust region, the change of each row from the centre is taken to be

    g'u + u'Hu / 2 + sqrt(e) (1 + |u|^2)^(3/2) r(u).

A normal prior on `g` and `H` has the kernel `u'v + (u'v)^2`, whose interpolant is Powell's model of least Frobenius
norm. So the cost is cubic in the number of points, and the coefficients are never listed. The remainder `r` is a rough
process that grows as a Taylor series' does, so that far points count for little. Its share `e` is weighed by its
likelihood for each row, and one eigendecomposition serves all rows and all shares.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

SLOPE_VARIANCE = 100.0  # over that of an entry of the Hessian
REMAINDER_LENGTH = 1.5  # the remainder's length scale, in distances from the centre
WHITE_SHARE = 0.05  # of the remainder, in a simulator without noise
SHARES = 16  # so many values of `e` are weighed,
LARGEST_SHARE = 1e3  # from rounding up to this


class LocalModel(NamedTuple):
    """The models of `rows` functions, on `n` points in `size` coordinates.

    Attributes:
        points: the points `u`, of shape `(n, size)`. Padding is zero.
        axes: a row for each of the user's variables, whose product with `u` is that variable's change, scaled.
        projection: maps the kernel at the points to its eigenvectors. Shape `(n, n)`.
        weights: those of the kernel at the points, of shape `(n, rows)`.
        variance: each row's factor on the kernel. Shape `(rows,)`.
        explained: that factor over each eigenvalue of the data's covariance. Shape `(rows, n)`.
        remainder: the variance of each row's remainder at the centre. Shape `(rows,)`.
    """

    points: Array
    axes: Array
    projection: Array
    weights: Array
    variance: Array
    explained: Array
    remainder: Array

    @classmethod
    def fit(cls, points: Array, changes: Array, mask: Array, axes: Array, is_noisy: bool) -> LocalModel:
        """The models of the `changes`, shape `(n, rows)`, at the points that `mask` keeps."""
        points = jnp.where(mask[:, None], points, 0)
        squares = (points**2).sum(1)
        damping = mask * (1 + squares) ** -1.5
        changes = jnp.where(mask[:, None], changes, 0) * damping[:, None]

        # Diagonalize the quadratic's covariance and the remainder's together. Padding has the eigenvalue one.
        identity = jnp.eye(len(points), dtype=points.dtype)
        covariance = damping[:, None] * _kernel(points, points, axes) * damping[None] + identity * ~mask[None]
        whitener = identity
        if not is_noisy:
            factor = jnp.linalg.cholesky(_remainder_correlations(points, mask))
            whitener = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
        eigenvalues, eigenvectors = jnp.linalg.eigh(jnp.nan_to_num(whitener @ covariance @ whitener.T))
        projection = eigenvectors.T @ whitener
        projected = projection @ changes

        # Weigh the remainder's shares by their likelihoods, with each row's variance at its best.
        limits = jnp.finfo(points.dtype)
        count = mask.sum().astype(points.dtype)
        shares = jnp.geomspace(1e4 * limits.eps, LARGEST_SHARE, SHARES, dtype=points.dtype)
        precisions = 1 / (jnp.maximum(eigenvalues, 0)[None] + shares[:, None])
        variances = (projected**2).T @ precisions.T / count + limits.tiny / limits.eps
        log_determinants = -jnp.log(precisions).sum(1) - (len(points) - count) * jnp.log1p(shares)
        belief = jax.nn.softmax(-0.5 * (count * jnp.log(variances) + log_determinants[None]), axis=1)

        projection = projection * damping[None]
        return cls(
            points=points,
            axes=axes,
            projection=projection,
            weights=projection.T @ ((belief @ precisions).T * projected),
            variance=(belief * variances).sum(1),
            explained=(belief * variances) @ precisions,
            remainder=(belief * variances) @ shares,
        )

    @property
    def slopes(self) -> Array:
        """The gradient of each row at the centre. Shape `(rows, size)`."""
        return SLOPE_VARIANCE * self.weights.T @ self.points

    def changes(self, u: Array) -> Array:
        """The predicted change of each row from the centre to `u`. Shape `(rows,)`."""
        return _kernel(u[None], self.points, self.axes)[0] @ self.weights

    def deviations(self, u: Array) -> Array:
        """The standard deviations of those changes."""
        kernel = _kernel(u[None], jnp.concatenate([self.points, u[None]]), self.axes)[0]
        of_quadratic = self.variance * kernel[-1] - self.explained @ (self.projection @ kernel[:-1]) ** 2
        return jnp.sqrt(jnp.maximum(of_quadratic, 0) + self.remainder * (u @ u))

    def hessian(self, multipliers: Array) -> Array:
        """The Hessian of the sum of the rows, each times its multiplier."""
        weights = self.weights @ multipliers
        full = (self.points.T * weights[None]) @ self.points
        round_part = weights @ (self.points**2).sum(1) * jnp.eye(self.points.shape[1], dtype=weights.dtype)
        separable = (self.axes.T * (weights @ (self.points @ self.axes.T) ** 2)[None]) @ self.axes
        return 2 * (full + round_part + separable)

    def slope_error(self, multipliers: Array, scores: Array) -> Array:
        """The error of that sum's gradient at these standard `scores`, if the rows' errors all go together."""
        deviations = jnp.sqrt(self.variance)
        sizes = multipliers * deviations
        explained = (multipliers / deviations) @ self.explained / sizes.sum()
        slopes = self.projection @ self.points
        identity = jnp.eye(len(scores), dtype=scores.dtype)
        left = identity - SLOPE_VARIANCE * (slopes.T * explained[None]) @ slopes
        factor = jnp.linalg.cholesky(left + 1e3 * jnp.finfo(scores.dtype).eps * identity)
        return SLOPE_VARIANCE**0.5 * sizes.sum() * jnp.nan_to_num(factor @ scores)


def _kernel(first: Array, second: Array, axes: Array) -> Array:
    """Besides a general Hessian, it expects one that is round in the region's metric, and one that is separable."""
    products = first @ second.T
    round_part = jnp.outer((first**2).sum(1), (second**2).sum(1))
    separable = (first @ axes.T) ** 2 @ ((second @ axes.T) ** 2).T
    return SLOPE_VARIANCE * products + products**2 + round_part + separable


def _remainder_correlations(points: Array, mask: Array) -> Array:
    """Matern 3/2, with a length scale that grows with the distance from the centre."""
    squares = (points**2).sum(1)
    sums = squares[:, None] + squares[None]
    distances = jnp.sqrt(3 * jnp.maximum(sums - 2 * points @ points.T, 0) / (1 + sums / 2)) / REMAINDER_LENGTH
    smooth = (1 - WHITE_SHARE) * (1 + distances) * jnp.exp(-distances) * (mask[:, None] & mask[None])
    return jnp.where(jnp.eye(len(points), dtype=bool), 1, smooth)
