"""Distributions, each defined as a map from independent standard normal variables.

That one map gives sampling, common random numbers, the Gaussian copula and the space in which Kriging works.
Below, `xi` is a standard normal score and `Phi` is the standard normal distribution function.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri

from jaxrobust._statement import checks
from jaxrobust._statement.checks import Vector, VectorLike
from jaxrobust._statement.skeleton import array, derived, known, library, traced


class Distribution:
    """A random vector `u = from_normal(xi)`, with `xi` standard normal. Both maps act on the last axis."""

    @property
    def varies(self) -> np.ndarray:
        """For each variable, whether it is random rather than constant."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.varies)

    def from_normal(self, xi: Array) -> Array:
        """Map independent standard normal scores to values.

        Args:
            xi: The scores, shape `(..., size)`.

        Returns:
            The values, of the same shape.
        """
        raise NotImplementedError

    def to_normal(self, u: Array) -> Array:
        """Map values to independent standard normal scores. This is the inverse of `from_normal`.

        Args:
            u: The values, shape `(..., size)`.

        Returns:
            The scores, of the same shape. That of a constant is zero.
        """
        raise NotImplementedError

    def sample(self, key: Array, n: int) -> Array:
        """Draw independent samples.

        Args:
            key: A JAX random key.
            n: How many to draw.

        Returns:
            The samples, shape `(n, size)`.
        """
        return self.from_normal(jax.random.normal(key, (n, self.size)))


@dataclass(frozen=True, init=False)
class _ByMoments(Distribution):
    """Independent variables of one family, given by mean and standard deviation."""

    mean: Vector
    std: Vector

    def __init__(self, mean: VectorLike, std: VectorLike) -> None:
        checks.non_negative("the standard deviation (std)", std)
        mean, std = checks.vectors(mean=mean, std=std)
        checks.assign(self, mean=mean, std=std)

    @derived
    def varies(self) -> np.ndarray:
        return known(self.std) != 0

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation. A constant gets a positive one, so that the maps stay finite."""
        mean = array(self.mean)
        std = array(self.std)
        if self.varies.all():
            return mean, std
        xp = library(self.mean, self.std)
        harmless = xp.where(mean == 0, 1.0, abs(mean))
        return mean, xp.where(self.varies, std, harmless)

    def from_normal(self, xi: Array) -> Array:
        return jnp.where(self.varies, self._forward(xi, *self._moments()), jnp.asarray(self.mean))

    def to_normal(self, u: Array) -> Array:
        return jnp.where(self.varies, self._backward(u, *self._moments()), 0.0)

    def _forward(self, xi: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        raise NotImplementedError

    def _backward(self, u: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        raise NotImplementedError


class _Positive(_ByMoments):
    """A family whose values are all above zero."""

    def __init__(self, mean: VectorLike, std: VectorLike) -> None:
        super().__init__(mean, std)
        if (known(self.mean) <= 0).any():
            raise ValueError(f"the mean of a {type(self).__name__} must be positive, got {mean}")


def _probit(below: Array, above: Array) -> Array:
    """Return the normal score of a point, from whichever of its two tail probabilities is more accurate."""
    return jnp.where(below < above, 1, -1) * ndtri(jnp.where(below < above, below, above))


class Normal(_ByMoments):
    """Independent normal variables.

    `u = mean + std * xi`.

    Args:
        mean: The mean of each variable, as a number or with shape `(n,)`.
        std: The standard deviation of each, in the same way. Zero makes a constant.

    Examples:
        >>> rb.Normal(10, 2).from_normal(1.5).item()
        13.0
    """

    def _forward(self, xi: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        return xi * std + mean

    def _backward(self, u: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        return (u - mean) / std


class LogNormal(_Positive):
    """Independent lognormal variables, given by their own moments rather than those of their logarithms.

    `u = mean * exp(s * xi - s**2 / 2)`, where `s**2 = log(1 + (std / mean)**2)`.

    Args:
        mean: The positive mean of each variable, as a number or with shape `(n,)`.
        std: The standard deviation of each, in the same way. Zero makes a constant.

    Examples:
        >>> round(rb.LogNormal(5, 3.75).from_normal(0.0).item(), 3)
        4.0
    """

    def _forward(self, xi: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        log_variance = library(mean, std).log1p((std / mean) ** 2)
        return jnp.exp(xi * log_variance**0.5 - log_variance / 2) * mean

    def _backward(self, u: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        log_variance = library(mean, std).log1p((std / mean) ** 2)
        return (jnp.log(u / mean) + log_variance / 2) / log_variance**0.5


class Uniform(_ByMoments):
    """Independent uniform variables, given by their moments like the other families. `Uniform.between` takes bounds.

    `u = mean + sqrt(12) * std * (Phi(xi) - 1 / 2)`.

    Args:
        mean: The mean of each variable, as a number or with shape `(n,)`.
        std: The standard deviation of each, in the same way. Zero makes a constant.

    Examples:
        >>> rb.Uniform.between(2, 8).mean
        (5.0,)
    """

    @classmethod
    def between(cls, lower: VectorLike, upper: VectorLike) -> Uniform:
        """Make uniform variables from their bounds.

        Args:
            lower: The least value of each variable, as a number or with shape `(n,)`.
            upper: The greatest value of each, in the same way.

        Returns:
            The distribution.
        """
        low, high = map(array, checks.vectors(lower=lower, upper=upper))
        if (known(low) > known(high)).any():
            raise ValueError(f"the bounds are reversed: lower {low} is above upper {high}")
        return cls((low + high) / 2, (high - low) / math.sqrt(12))

    def _forward(self, xi: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        return (ndtr(xi) - 0.5) * (math.sqrt(12) * std) + mean

    def _backward(self, u: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        offset = (u - mean) / (math.sqrt(12) * std)
        return _probit(jnp.maximum(0.5 + offset, 0), jnp.maximum(0.5 - offset, 0))


class Gumbel(_ByMoments):
    """Independent Gumbel variables for maxima, such as the strongest gust of a year.

    `u = mean - scale * (log(-log(Phi(xi))) + 0.5772...)`, where `scale = std * sqrt(6) / pi`.

    Args:
        mean: The mean of each variable, as a number or with shape `(n,)`.
        std: The standard deviation of each, in the same way. Zero makes a constant.

    Examples:
        >>> round(rb.Gumbel(10, 1).from_normal(0.0).item(), 3)
        9.836
    """

    def _forward(self, xi: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        scale = std * math.sqrt(6) / math.pi
        return -(jnp.log(_exponential(-xi)) + np.euler_gamma) * scale + mean

    def _backward(self, u: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        scale = std * math.sqrt(6) / math.pi
        exponential = jnp.exp(-(u - mean) / scale - np.euler_gamma)
        return _probit(jnp.exp(-exponential), -jnp.expm1(-exponential))


def _exponential(xi: Array) -> Array:
    """Return the unit exponential variable with normal score `xi`, accurate in both tails."""
    return jnp.where(xi < 0, -jnp.log1p(-ndtr(jnp.minimum(xi, 0.0))), -log_ndtr(-xi))


class Weibull(_Positive):
    """Independent two-parameter Weibull variables.

    `u = scale * (-log(1 - Phi(xi))) ** (1 / shape)`, with the scale and the shape that give the two moments.

    Args:
        mean: The positive mean of each variable, as a number or with shape `(n,)`.
        std: The standard deviation of each, in the same way. Zero makes a constant.

    Examples:
        >>> round(rb.Weibull(1, 1).from_normal(0.0).item(), 3)
        0.693
    """

    @derived
    def _scale_and_power(self) -> np.ndarray | Array:
        """The scale and the power, which is one over the shape parameter, with shape `(2, size)`.

        The power solves `Gamma(1 + 2 power) / Gamma(1 + power)**2 = 1 + (std / mean)**2`, by bisection from 0 to 128.
        """
        mean, std = self._moments()
        xp = library(mean, std)
        gammaln = scipy.special.gammaln if xp is np else jax.scipy.special.gammaln
        target = xp.log1p((std / mean) ** 2)

        def halve(step: int | Array, low: np.ndarray) -> np.ndarray:
            trial = low + 64 * 0.5**step
            is_too_low = gammaln(1 + 2 * trial) - 2 * gammaln(1 + trial) < target
            return xp.where(is_too_low, trial, low)

        power = xp.zeros_like(target)
        if xp is np:
            for step in range(64):
                power = halve(step, power)
        else:
            power = jax.lax.fori_loop(0, 64, halve, power)
        return xp.stack([mean * xp.exp(-gammaln(1 + power)), power])

    def _forward(self, xi: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        scale, power = self._scale_and_power
        return _exponential(xi) ** power * scale

    def _backward(self, u: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        scale, power = self._scale_and_power
        exponential = (u / scale) ** (1 / power)
        return _probit(-jnp.expm1(-exponential), jnp.exp(-exponential))


@dataclass(frozen=True, init=False)
class TruncatedNormal(_ByMoments):
    """Independent normal variables that are cut to a range.

    `u = mean + std * z`, where `Phi(z) = Phi(a) + Phi(xi) * (Phi(b) - Phi(a))`, and `a` and `b` are the scores of
    the two ends.

    Args:
        mean: The mean of each variable before truncation, as a number or with shape `(n,)`.
        std: The standard deviation before truncation. Zero makes a constant.
        lower: The least value.
        upper: The greatest value.

    Examples:
        >>> round(rb.TruncatedNormal(0, 1, lower=0).from_normal(0.0).item(), 3)
        0.674
    """

    lower: Vector
    upper: Vector

    def __init__(
        self, mean: VectorLike, std: VectorLike, lower: VectorLike = -math.inf, upper: VectorLike = math.inf
    ) -> None:
        mean, std, lower, upper = checks.vectors(finite=False, mean=mean, std=std, lower=lower, upper=upper)
        super().__init__(mean, std)
        for centre, spread, low, high in known((mean, std, lower, upper)).T:
            if low >= high:
                raise ValueError(f"a TruncatedNormal needs lower < upper, got {low} and {high}")
            if centre < low - 10 * spread or centre > high + 10 * spread:
                raise ValueError(f"[{low}, {high}] holds no probability for mean {centre} and std {spread}")
        checks.assign(self, lower=lower, upper=upper)

    def _ends(self, mean: np.ndarray, std: np.ndarray) -> tuple[Array, Array]:
        """Return the scores of the two ends before truncation."""
        low = (array(self.lower) - mean) / std
        high = (array(self.upper) - mean) / std
        return jnp.asarray(low), jnp.asarray(high)

    def _forward(self, xi: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        low, high = self._ends(mean, std)
        below = ndtr(xi)
        above = ndtr(-xi)
        score = _probit(above * ndtr(low) + below * ndtr(high), above * ndtr(-low) + below * ndtr(-high))
        return jnp.clip(score * std + mean, jnp.asarray(self.lower), jnp.asarray(self.upper))

    def _backward(self, u: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        low, high = self._ends(mean, std)
        score = (u - mean) / std
        total = _normal_mass(low, high)
        return _probit(_normal_mass(low, score) / total, _normal_mass(score, high) / total)


def _normal_mass(low: Array, high: Array) -> Array:
    """Return the probability between two normal scores, accurate in both tails."""
    return jnp.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))


def _scores() -> np.ndarray:
    """Return the normal scores at which a SciPy distribution is tabulated."""
    return np.linspace(-8, 8, 4097)


@dataclass(frozen=True)
class _Tabulated(Distribution):
    """A frozen SciPy distribution as a table of quantiles, so that compiled code never calls back to SciPy."""

    quantiles: Vector

    def __repr__(self) -> str:
        return f"Tabulated(median={self.quantiles[len(self.quantiles) // 2]})"

    @property
    def varies(self) -> np.ndarray:
        return np.array([True])

    def from_normal(self, xi: Array) -> Array:
        return jnp.interp(xi, _scores(), array(self.quantiles))

    def to_normal(self, u: Array) -> Array:
        table = array(self.quantiles)
        # This is the distance between the scores -1 and 1. Without it, `interp` would take tiny steps for none.
        scale = table[len(table) * 9 // 16] - table[len(table) * 7 // 16]
        return jnp.interp(u / scale, table / scale, _scores())


def as_distribution(value: Any, name: str) -> Distribution:
    """Return one of our distributions as it is, and a continuous frozen `scipy.stats` one as a table."""
    if isinstance(value, Distribution):
        return value
    family = getattr(value, "dist", None)  # SciPy has no public class for its frozen distributions.
    if not (hasattr(family, "pdf") and hasattr(value, "ppf")):
        raise TypeError(f"{name} must be an rb distribution or a continuous frozen scipy.stats one, got {value!r}")
    if np.ndim(value.median()):
        raise ValueError(f"{name}: give one scipy.stats distribution per variable, in rb.Joint([...])")
    return _Tabulated(quantiles_of(value, name))


def quantiles_of(frozen: Any, name: str) -> Vector:
    """Return the table of a continuous frozen `scipy.stats` distribution, which messages call `name`."""
    scores = _scores()
    tail = scipy.special.ndtr(-np.abs(scores))
    with np.errstate(all="ignore"):
        quantiles = np.where(scores < 0, frozen.ppf(tail), frozen.isf(tail))
    is_finite = np.isfinite(quantiles)
    if not is_finite[np.abs(scores) < 5].all():
        raise ValueError(f"{name}: the scipy.stats distribution has no finite quantiles; check its parameters")
    filled = np.interp(scores, scores[is_finite], quantiles[is_finite])
    return tuple(np.maximum.accumulate(filled).tolist())


@dataclass(frozen=True)
class Fitted(Distribution):
    """One variable's distribution, with the measurements to which `rb.fit_distribution` fitted it.

    Attributes:
        distribution: The distribution itself.
        family: The name of its family, such as "lognormal".
        mean: Its mean.
        std: Its standard deviation.
        measurements: The measurements, in ascending order.
    """

    distribution: Distribution = field(repr=False)
    family: str
    mean: float
    std: float
    measurements: Vector = field(repr=False)

    @property
    def varies(self) -> np.ndarray:
        return np.array([True])

    def from_normal(self, xi: Array) -> Array:
        return self.distribution.from_normal(xi)

    def to_normal(self, u: Array) -> Array:
        return self.distribution.to_normal(u)


@dataclass(frozen=True, init=False)
class Joint(Distribution):
    """Several distributions side by side, dependent through a Gaussian copula if `correlation` is given.

    Each part gets its share of the scores `L @ xi`, where `L @ L.T = correlation`.

    Args:
        parts: A list of our distributions, or of continuous frozen `scipy.stats` ones.
        correlation: The correlation matrix of the normal scores, shape `(size, size)`, in the order of the parts.
            For normal variables it is that of the variables themselves. To correlate variables by name, or measured
            or discrete ones, give the problem its own `correlation=` instead.

    Examples:
        >>> loads = rb.Joint([rb.Normal(0, 1), rb.Gumbel(10, 1)], correlation=[[1, 0.6], [0.6, 1]])
        >>> loads.factor.round(3).tolist()
        [[1.0, 0.0], [0.6, 0.8]]
    """

    parts: tuple[Distribution, ...]
    correlation: tuple[Vector, ...] | None

    def __init__(self, parts: Sequence[object], correlation: Sequence[VectorLike] | VectorLike | None = None) -> None:
        if not isinstance(parts, list | tuple) or not parts:
            raise TypeError(
                f"Joint takes a non-empty list of distributions, got {parts!r}; variables that have names are "
                "correlated by the problem's correlation={('load', 'wind'): 0.4}"
            )
        try:
            checks.assign(
                self, parts=tuple(as_distribution(part, f"part {i} of Joint") for i, part in enumerate(parts))
            )
        except TypeError as error:
            raise TypeError(f"{error}; rb.Samples are correlated by the problem's correlation=") from None
        if correlation is not None:
            if any(map(_is_correlated, self.parts)):
                raise ValueError("a correlated Joint cannot hold another one; give a single correlation matrix")
            correlation = checked_correlation(correlation, self.size)
        checks.assign(self, correlation=correlation)

    @property
    def varies(self) -> np.ndarray:
        return np.concatenate([part.varies for part in self.parts])

    @derived
    def factor(self) -> np.ndarray:
        """The Cholesky factor of the correlation, with constants left out of the dependence."""
        if self.correlation is not None:
            xp = library(self.correlation)
            both_vary = np.outer(self.varies, self.varies)
            return xp.linalg.cholesky(xp.where(both_vary, array(self.correlation), np.eye(self.size)))
        blocks = [part.factor if isinstance(part, Joint) else np.eye(part.size) for part in self.parts]
        linalg = jax.scipy.linalg if traced(blocks) else scipy.linalg
        return linalg.block_diag(*blocks)

    def _pieces(self, values: Array) -> list[tuple[Distribution, Array]]:
        """Pair each part with its share of the last axis."""
        ends = np.cumsum([part.size for part in self.parts])[:-1]
        return list(zip(self.parts, jnp.split(values, ends, axis=-1), strict=True))

    def from_normal(self, xi: Array) -> Array:
        scores = xi if self.correlation is None else jnp.matmul(xi, self.factor.T, precision="highest")
        return jnp.concatenate([part.from_normal(piece) for part, piece in self._pieces(scores)], axis=-1)

    def to_normal(self, u: Array) -> Array:
        scores = jnp.concatenate([part.to_normal(piece) for part, piece in self._pieces(u)], axis=-1)
        if self.correlation is None:
            return scores
        finite_scores = jnp.clip(scores, -40, 40)  # An infinite one would turn the others into NaN.
        return jnp.matmul(finite_scores, jnp.linalg.inv(self.factor).T, precision="highest")


def _is_correlated(part: Distribution) -> bool:
    return isinstance(part, Joint) and not np.allclose(known(part.factor), np.eye(part.size))


def checked_correlation(correlation: object, size: int) -> tuple[Vector, ...]:
    """Return the rows of a valid correlation matrix of `size` variables, and refuse anything else."""
    try:
        matrix = library(correlation).asarray(correlation, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"the correlation matrix must be {size} by {size} numbers, got {correlation!r}") from None
    if matrix.shape != (size, size):
        raise ValueError(f"the correlation matrix must be {size} by {size}, got shape {matrix.shape}")
    if traced(matrix):
        return matrix
    if not (np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)):
        raise ValueError("the correlation matrix must be finite and symmetric")
    if not np.allclose(np.diag(matrix), 1):
        raise ValueError("the correlation matrix must have ones on its diagonal")
    least = np.linalg.eigvalsh(matrix)[0]
    if least <= 1e-12:
        raise ValueError(f"the correlation matrix must be positive definite; its least eigenvalue is {least:.3g}")
    return tuple(map(tuple, matrix.tolist()))
