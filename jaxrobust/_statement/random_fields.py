"""Quantities that vary at random in space or in time, by their Karhunen-Loeve expansion.

Only the simulator sees a field. A point holds the coefficients of its terms, which methods take for independent
standard normal variables.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.typing import ArrayLike

from jaxrobust._statement import checks
from jaxrobust._statement.checks import VectorLike
from jaxrobust._statement.description import digest
from jaxrobust._statement.distributions import Distribution, Joint, Normal, as_distribution
from jaxrobust._statement.precision import in_float64
from jaxrobust._statement.skeleton import split, traced

MAX_POSITIONS = 4_000
MAX_AXES = 4
KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda distance: np.exp(-distance),
    "gaussian": lambda distance: np.exp(-(distance**2)),
}
_TIE_BREAK = 1e-4  # The weights of the positions differ by this much, so that no two eigenvalues are equal.
_ROUNDING = 1e-9  # So much of the variance may be missing when all of it is asked for.


class RandomField:
    """A quantity that varies at random over some positions in space or in time. The simulator gets a value for each.

    The value at position `i` is the quantile of the `marginal` at the normal score `sum_k modes[i, k] * xi_k`. That
    is the Karhunen-Loeve expansion of a Gaussian field, and its coefficients `xi` are the variables of the problem.

    Args:
        positions: Up to 4,000 places or times, shape `(n,)`, or `(n, axes)` with up to four axes.
        marginal: The distribution at every position. If it differs between them, it has `n` independent variables.
        length: The correlation length, as one number or one for each axis.
        kernel: The correlation of the normal scores at a distance of `d` lengths. It is `exp(-d)` for "exponential",
            and `exp(-d**2)` for "gaussian", which makes a smooth field with fewer terms.
        variance: The share of the scores' variance that the terms must keep at every position.

    Attributes:
        terms: The number of terms, which is the least that keeps that share.
        variance_kept: The share that they keep at the position where it is least.
        modes: Each term's eigenvector times the root of its eigenvalue, shape `(n, terms)`.
        tag: Six characters that tell this field from others. They are part of the names of its coefficients.

    Examples:
        >>> soil = rb.RandomField([0, 1, 2, 3, 4, 5], rb.LogNormal(30, 6), length=2.5, kernel="gaussian")
        >>> soil.terms, round(soil.variance_kept, 2)
        (3, 0.97)
    """

    def __init__(
        self,
        positions: ArrayLike | list[Any],
        marginal: object,
        *,
        length: VectorLike,
        kernel: str = "exponential",
        variance: float = 0.95,
    ) -> None:
        if traced((positions, length, variance, split(marginal, False)[1])):
            raise TypeError("the settings of a RandomField decide its number of terms, so they cannot be traced")
        self.positions = _checked_positions(positions)
        self.marginal = _checked_marginal(marginal, len(self.positions))
        self.length = _checked_length(length, self.positions.shape[1])
        checks.choice("the kernel of a RandomField", kernel, tuple(KERNELS))
        self.kernel = kernel
        if variance != 1:
            checks.probability("variance, the share that a RandomField keeps,", variance)
        self.variance = float(variance)

        scaled = self.positions / np.array(self.length)
        modes = _modes(KERNELS[kernel](scipy.spatial.distance.cdist(scaled, scaled)))
        least_kept = np.cumsum(modes**2, axis=1).min(0)
        self.terms = int(np.searchsorted(least_kept, self.variance - _ROUNDING)) + 1
        if self.terms > checks.MAX_VARIABLES:
            raise ValueError(
                f"this RandomField needs {self.terms} terms, and the limit is {checks.MAX_VARIABLES}; check that "
                "length is in the unit of the positions, or keep less of the variance"
            )
        self.modes = modes[:, : self.terms].copy()
        self.variance_kept = min(float(least_kept[self.terms - 1]), 1.0)
        self.tag = self._tag(scaled)

    def _tag(self, scaled_positions: np.ndarray) -> str:
        """Return a digest of what gives the coefficients their meaning, to as many digits as all machines share."""
        with jax.ensure_compile_time_eval(), in_float64():
            quantiles = self.marginal.from_normal(jnp.outer(jnp.array([-1.7, 0.6, 2.3]), jnp.ones(self.marginal.size)))
        offsets = np.round(scaled_positions - scaled_positions[0] + math.pi, 6)
        numbers = [f"{number:.6g}" for number in np.ravel(np.asarray(quantiles) * math.pi)]
        return digest([offsets.tolist(), numbers, self.kernel, self.terms])[:6]

    @property
    def coefficients(self) -> Normal:
        """The distribution of the terms' coefficients."""
        return Normal([0.0] * self.terms, 1)

    def values(self, coefficients: ArrayLike) -> np.ndarray | Array:
        """Return the field, as the simulator gets it.

        Args:
            coefficients: Those of its terms, as a point holds them. Shape `(..., terms)`.

        Returns:
            Shape `(..., n)`. It is a NumPy array unless the coefficients are a JAX array.
        """
        if isinstance(coefficients, jax.Array):
            modes = jnp.asarray(self.modes.copy(), coefficients.dtype)
            return self._at_positions(self.marginal.from_normal, jnp.matmul(coefficients, modes.T, precision="highest"))
        with jax.ensure_compile_time_eval(), in_float64():
            scores = jnp.asarray(np.asarray(coefficients, float) @ self.modes.T)
            return np.array(self._at_positions(self.marginal.from_normal, scores))

    def _at_positions(self, function: Callable[[Array], Array], given: Array) -> Array:
        """Apply one of the marginal's maps to numbers of shape `(..., n)`."""
        return function(given) if self.marginal.size > 1 else function(given[..., None])[..., 0]

    def _coefficients_of(self, values: ArrayLike, name: str) -> np.ndarray:
        """Invert `values`, and refuse a field that the terms cannot make."""
        if np.shape(values) != (len(self.positions),):
            raise ValueError(f"{name} needs a value for each of {len(self.positions)} positions, got {values!r:.60}")
        with in_float64():
            scores = np.asarray(self._at_positions(self.marginal.to_normal, jnp.asarray(values, float)))
        coefficients, *_ = np.linalg.lstsq(self.modes, np.nan_to_num(scores, posinf=0, neginf=0))
        if not np.allclose(self.modes @ coefficients, scores, atol=1e-4):
            raise ValueError(f"the {self.terms} terms of the field {name} cannot make these values")
        return coefficients

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RandomField) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self.tag)

    @property
    def _key(self) -> tuple[object, ...]:
        return self.positions.tolist(), self.marginal, self.length, self.kernel, self.variance

    def __repr__(self) -> str:
        kept = f"terms={self.terms}, variance_kept={self.variance_kept:.4f}"
        return f"RandomField({len(self.positions)} positions, {kept}, tag={self.tag!r})"


def _checked_positions(positions: object) -> np.ndarray:
    """Return the positions with shape `(n, axes)`."""
    try:
        rows = np.array(positions, float)
    except (TypeError, ValueError):
        raise TypeError(f"the positions must be numbers, or rows of numbers, got {positions!r:.80}") from None
    if rows.ndim == 1:
        rows = rows[:, None]
    if rows.ndim != 2 or not 1 <= rows.shape[1] <= MAX_AXES:
        raise ValueError(f"the positions need a row each, of up to {MAX_AXES} coordinates; got shape {rows.shape}")
    checks.count("the number of positions", len(rows), 2, MAX_POSITIONS)
    if not np.isfinite(rows).all():
        raise ValueError("the positions must be finite")
    return rows


def _checked_marginal(marginal: object, positions: int) -> Distribution:
    distribution = as_distribution(marginal, "the marginal of a RandomField")
    if distribution.size not in (1, positions):
        raise ValueError(f"the marginal has {distribution.size} variables; give one, or one for each of {positions}")
    if isinstance(distribution, Joint) and not np.allclose(distribution.factor, np.eye(distribution.size)):
        raise ValueError("the marginal of a RandomField takes no correlation, which its length and kernel give")
    if not distribution.varies.any():
        raise ValueError("the marginal of this RandomField is constant; state that number in its place")
    return distribution


def _checked_length(length: VectorLike, axes: int) -> checks.Vector:
    lengths = checks.vector("the correlation length", length)
    if len(lengths) not in (1, axes) or min(lengths) <= 0:
        raise ValueError(f"the correlation length must be positive, as one number or one for each axis; got {length}")
    return lengths * (axes // len(lengths))


def _modes(correlation: np.ndarray) -> np.ndarray:
    """Return the matrix `M` with `M @ M.T = correlation` whose columns are the terms, the greatest first.

    Stored coefficients must mean the same on every machine. An eigensolver is free in the signs, and in the basis for
    equal eigenvalues, which a symmetric mesh has. So both are settled by a sequence that shares no such symmetry.
    """
    irregular = np.arange(1, len(correlation) + 1) ** 2 * math.sqrt(2) % 1 - 0.5
    roots_of_weights = 1 + _TIE_BREAK * irregular
    eigenvalues, vectors = np.linalg.eigh(correlation * np.outer(roots_of_weights, roots_of_weights))
    modes = (vectors * np.sqrt(np.maximum(eigenvalues, 0)))[:, ::-1] / roots_of_weights[:, None]
    return modes * np.where((1 + irregular) @ modes < 0, -1, 1)
