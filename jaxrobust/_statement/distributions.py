"""Distributions, each defined as a map from independent standard normal variables.

That one map gives sampling, common random numbers, the Gaussian copula and the space in which Kriging works.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri

from jaxrobust._statement import checks
from jaxrobust._statement.checks import Vector
from jaxrobust._statement.skeleton import array, derived, known, library, traced


class Distribution:
    """A random vector `u = from_normal(xi)`, with `xi` standard normal. Both maps act on the last axis."""

    @property
    def varies(self) -> np.ndarray:
        """For each variable, whether it is random rather than constant."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        return len(self.varies)

    def from_normal(self, xi: Array) -> Array:
        raise NotImplementedError

    def to_normal(self, u: Array) -> Array:
        raise NotImplementedError

    def sample(self, key: Array, n: int) -> Array:
        """`n` independent draws, shape `(n, size)`."""
        return self.from_normal(jax.random.normal(key, (n, self.size)))


@dataclass(frozen=True, init=False)
class _ByMoments(Distribution):
    """Independent variables of one family, given by mean and standard deviation."""

    mean: Vector
    std: Vector

    def __init__(self, mean: Any, std: Any) -> None:
        checks.non_negative("the standard deviation (std)", std)
        mean, std = checks.vectors(mean=mean, std=std)
        checks.assign(self, mean=mean, std=std)

    @derived
    def varies(self) -> np.ndarray:
        return known(self.std) != 0

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The moments, with a harmless spread standing in for that of a constant."""
        mean, std, xp = array(self.mean), array(self.std), library(self.mean, self.std)
        return mean, std if self.varies.all() else xp.where(self.varies, std, xp.where(mean == 0, 1.0, abs(mean)))

    def from_normal(self, xi: Array) -> Array:
        return jnp.where(self.varies, self._forward(xi, *self._moments()), jnp.asarray(self.mean))

    def to_normal(self, u: Array) -> Array:
        return jnp.where(self.varies, self._backward(u, *self._moments()), 0.0)

    def _forward(self, xi: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        raise NotImplementedError

    def _backward(self, u: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        raise NotImplementedError


class _Positive(_ByMoments):
    def __init__(self, mean: Any, std: Any) -> None:
        super().__init__(mean, std)
        if (known(self.mean) <= 0).any():
            raise ValueError(f"the mean of a {type(self).__name__} must be positive, got {mean}")


def _probit(below: Array, above: Array) -> Array:
    """The normal score of a point, from whichever of its two tail probabilities is more accurate."""
    return jnp.where(below < above, 1, -1) * ndtri(jnp.where(below < above, below, above))


class Normal(_ByMoments):
    """Normal variables."""

    def _forward(self, xi: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        return xi * std + mean

    def _backward(self, u: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        return (u - mean) / std


class LogNormal(_Positive):
    """Lognormal variables; `mean` and `std` are those of the variable itself, not of its logarithm."""

    def _forward(self, xi: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        spread = library(mean, std).log1p((std / mean) ** 2)
        return jnp.exp(xi * spread**0.5 - spread / 2) * mean

    def _backward(self, u: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        spread = library(mean, std).log1p((std / mean) ** 2)
        return (jnp.log(u / mean) + spread / 2) / spread**0.5


class Uniform(_ByMoments):
    """Uniform variables, by mean and standard deviation like their siblings. `Uniform.between` takes bounds."""

    @classmethod
    def between(cls, lower: Any, upper: Any) -> Uniform:
        lower, upper = map(array, checks.vectors(lower=lower, upper=upper))
        if (known(lower) > known(upper)).any():
            raise ValueError(f"the bounds are reversed: lower {lower} is above upper {upper}")
        return cls((lower + upper) / 2, (upper - lower) / math.sqrt(12))

    def _forward(self, xi: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        return (ndtr(xi) - 0.5) * (math.sqrt(12) * std) + mean

    def _backward(self, u: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        offset = (u - mean) / (math.sqrt(12) * std)
        return _probit(jnp.maximum(0.5 + offset, 0), jnp.maximum(0.5 - offset, 0))


class Gumbel(_ByMoments):
    """Gumbel variables for maxima."""

    def _forward(self, xi: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        return -(jnp.log(_exponential(-xi)) + np.euler_gamma) * (std * math.sqrt(6) / math.pi) + mean

    def _backward(self, u: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        t = jnp.exp(-(u - mean) / (std * math.sqrt(6) / math.pi) - np.euler_gamma)
        return _probit(jnp.exp(-t), -jnp.expm1(-t))


def _exponential(xi: Array) -> Array:
    """The unit exponential variable with normal score `xi`, accurate in both tails."""
    return jnp.where(xi < 0, -jnp.log1p(-ndtr(jnp.minimum(xi, 0.0))), -log_ndtr(-xi))


class Weibull(_Positive):
    """Two-parameter Weibull variables."""

    @derived
    def _scale_and_power(self) -> Any:
        """The power, one over the shape parameter, is found by bisection on the coefficient of variation."""
        mean, std = self._moments()
        xp = library(mean, std)
        gammaln = (scipy if xp is np else jax.scipy).special.gammaln

        def halve(i: Any, low: Any) -> Any:
            trial = low + 64 * 0.5**i
            return xp.where(gammaln(1 + 2 * trial) - 2 * gammaln(1 + trial) < xp.log1p((std / mean) ** 2), trial, low)

        power = 0 * std / mean
        for i in range(64) if xp is np else ():
            power = halve(i, power)
        power = power if xp is np else jax.lax.fori_loop(0, 64, halve, power)
        return xp.stack([mean * xp.exp(-gammaln(1 + power)), power])

    def _forward(self, xi: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        scale, power = self._scale_and_power
        return _exponential(xi) ** power * scale

    def _backward(self, u: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        scale, power = self._scale_and_power
        t = (u / scale) ** (1 / power)
        return _probit(-jnp.expm1(-t), jnp.exp(-t))


@dataclass(frozen=True, init=False)
class TruncatedNormal(_ByMoments):
    """Normal variables of the given `mean` and `std` before truncation, cut to `[lower, upper]`."""

    lower: Vector
    upper: Vector

    def __init__(self, mean: Any, std: Any, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        mean, std, lower, upper = checks.vectors(finite=False, mean=mean, std=std, lower=lower, upper=upper)
        super().__init__(mean, std)
        for centre, spread, low, high in known((mean, std, lower, upper)).T:
            if low >= high:
                raise ValueError(f"a TruncatedNormal needs lower < upper, got {low} and {high}")
            if centre < low - 10 * spread or centre > high + 10 * spread:
                raise ValueError(f"[{low}, {high}] holds no probability for mean {centre} and std {spread}")
        checks.assign(self, lower=lower, upper=upper)

    def _ends(self, mean: np.ndarray, std: np.ndarray) -> tuple[Array, Array]:
        return jnp.asarray((array(self.lower) - mean) / std), jnp.asarray((array(self.upper) - mean) / std)

    def _forward(self, xi: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        a, b = self._ends(mean, std)
        p, q = ndtr(xi), ndtr(-xi)
        score = _probit(q * ndtr(a) + p * ndtr(b), q * ndtr(-a) + p * ndtr(-b))
        return jnp.clip(score * std + mean, jnp.asarray(self.lower), jnp.asarray(self.upper))

    def _backward(self, u: Array, mean: np.ndarray, std: np.ndarray) -> Array:
        def mass(low: Array, high: Array) -> Array:
            return jnp.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))

        (a, b), score = self._ends(mean, std), (u - mean) / std
        return _probit(mass(a, score) / mass(a, b), mass(score, b) / mass(a, b))


def _scores() -> np.ndarray:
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
        scale = table[len(table) * 9 // 16] - table[len(table) * 7 // 16]
        return jnp.interp(u / scale, table / scale, _scores())


def as_distribution(value: Any, name: str) -> Distribution:
    """`value` itself, or the table of a continuous frozen `scipy.stats` distribution."""
    if isinstance(value, Distribution):
        return value
    family = getattr(value, "dist", None)
    if not (hasattr(family, "pdf") and hasattr(value, "ppf")):
        raise TypeError(f"{name} must be an rb distribution or a continuous frozen scipy.stats one, got {value!r}")
    if np.ndim(value.median()):
        raise ValueError(f"{name}: give one scipy.stats distribution per variable, in rb.Joint([...])")
    scores = _scores()
    tail = scipy.special.ndtr(-np.abs(scores))
    with np.errstate(all="ignore"):
        quantiles = np.where(scores < 0, value.ppf(tail), value.isf(tail))
    known = np.isfinite(quantiles)
    if not known[np.abs(scores) < 5].all():
        raise ValueError(f"{name}: the scipy.stats distribution has no finite quantiles; check its parameters")
    return _Tabulated(tuple(np.maximum.accumulate(np.interp(scores, scores[known], quantiles[known])).tolist()))


@dataclass(frozen=True, init=False)
class Joint(Distribution):
    """Several distributions side by side, dependent through a Gaussian copula if `correlation` is given.

    `correlation` is that of the normal scores, which for normal variables is that of the variables.
    """

    parts: tuple[Distribution, ...]
    correlation: tuple[Vector, ...] | None

    def __init__(self, parts: Sequence[Any], correlation: Any = None) -> None:
        if not isinstance(parts, list | tuple) or not parts:
            raise TypeError(f"Joint takes a non-empty list of distributions, got {parts!r}")
        checks.assign(self, parts=tuple(as_distribution(part, f"part {i} of Joint") for i, part in enumerate(parts)))
        if correlation is not None:
            if any(
                isinstance(part, Joint) and not np.allclose(known(part.factor), np.eye(part.size))
                for part in self.parts
            ):
                raise ValueError("a correlated Joint cannot hold another one; give a single correlation matrix")
            correlation = _checked_correlation(correlation, self.size)
        checks.assign(self, correlation=correlation)

    @property
    def varies(self) -> np.ndarray:
        return np.concatenate([part.varies for part in self.parts])

    @derived
    def factor(self) -> np.ndarray:
        """The Cholesky factor of the correlation, with constants left out of the dependence."""
        if self.correlation is not None:
            matrix, xp = array(self.correlation), library(self.correlation)
            return xp.linalg.cholesky(xp.where(np.outer(self.varies, self.varies), matrix, np.eye(self.size)))
        blocks = [part.factor if isinstance(part, Joint) else np.eye(part.size) for part in self.parts]
        return (jax.scipy.linalg if traced(blocks) else scipy.linalg).block_diag(*blocks)

    def _pieces(self, values: Array) -> list[tuple[Distribution, Array]]:
        ends = np.cumsum([part.size for part in self.parts])[:-1]
        return list(zip(self.parts, jnp.split(values, ends, axis=-1), strict=True))

    def from_normal(self, xi: Array) -> Array:
        scores = xi if self.correlation is None else jnp.matmul(xi, self.factor.T, precision="highest")
        return jnp.concatenate([part.from_normal(piece) for part, piece in self._pieces(scores)], axis=-1)

    def to_normal(self, u: Array) -> Array:
        scores = jnp.concatenate([part.to_normal(piece) for part, piece in self._pieces(u)], axis=-1)
        if self.correlation is None:
            return scores
        return jnp.matmul(jnp.clip(scores, -40, 40), jnp.linalg.inv(self.factor).T, precision="highest")


def _checked_correlation(correlation: Any, size: int) -> tuple[Vector, ...]:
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
    if (least := np.linalg.eigvalsh(matrix)[0]) <= 1e-12:
        raise ValueError(f"the correlation matrix must be positive definite; its least eigenvalue is {least:.3g}")
    return tuple(map(tuple, matrix.tolist()))
