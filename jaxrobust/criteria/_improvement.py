"""Criteria for an objective: how much a call may improve on the best value so far."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxrobust.criteria._normal import Real, cdf, log_improvement, standardize


def probability_of_improvement(mean: Real, std: Real, best: Real) -> Array:
    """The probability that the objective is below `best`.

        PI = P[Y < best] = cdf(u),    u = (best - mean) / std

    Args:
        mean: The predicted mean of the objective.
        std: Its predicted standard deviation.
        best: The value to improve on.

    Returns:
        The probability, in the shape to which the arguments broadcast.

    Examples:
        >>> round(float(rb.criteria.probability_of_improvement(0.0, 1.0, 1.0)), 4)
        0.8413
    """
    u, _ = standardize(best - mean, std)
    return cdf(u)


def expected_improvement(mean: Real, std: Real, best: Real) -> Array:
    """The expected improvement on `best` (Jones et al. 1998).

        EI = E[max(best - Y, 0)] = std (u cdf(u) + pdf(u)),    u = (best - mean) / std

    Args:
        mean: The predicted mean of the objective.
        std: Its predicted standard deviation.
        best: The value to improve on.

    Returns:
        The EI in the objective's units, in the shape to which the arguments broadcast.

    Examples:
        >>> round(float(rb.criteria.expected_improvement(0.0, 1.0, 0.0)), 4)
        0.3989
    """
    return jnp.exp(log_expected_improvement(mean, std, best))


def log_expected_improvement(mean: Real, std: Real, best: Real) -> Array:
    """The logarithm of the expected improvement, which keeps a useful gradient far beyond where EI underflows.

        log EI = log(std) + log(u cdf(u) + pdf(u)),    u = (best - mean) / std

    Args:
        mean: The predicted mean of the objective.
        std: Its predicted standard deviation.
        best: The value to improve on.

    Returns:
        The logarithm, in the shape to which the arguments broadcast.

    Examples:
        >>> round(float(rb.criteria.log_expected_improvement(40.0, 1.0, 0.0)), 1)
        -808.3
    """
    u, std = standardize(best - mean, std)
    return log_improvement(u) + jnp.log(std)


def expected_quantile_improvement(mean: Real, std: Real, best: Real, noise: Real, level: float = 0.9) -> Array:
    """The expected fall of a posterior quantile below `best`, after one noisy observation (Picheny et al.).

        EQI = EI(mean + ndtri(level) sqrt(noise) w, std w, best),    w = std / sqrt(std^2 + noise)

    Args:
        mean: The predicted mean of the objective.
        std: Its predicted standard deviation.
        best: The lowest such quantile so far.
        noise: The noise variance of the next observation.
        level: The level of the quantile.

    Returns:
        The EQI in the objective's units, in the shape to which the arguments broadcast.

    Examples:
        >>> round(float(rb.criteria.expected_quantile_improvement(0.0, 1.0, 0.0, noise=3.0, level=0.5)), 4)
        0.1995
    """
    return jnp.exp(log_expected_quantile_improvement(mean, std, best, noise, level))


def log_expected_quantile_improvement(mean: Real, std: Real, best: Real, noise: Real, level: float = 0.9) -> Array:
    """The logarithm of the expected quantile improvement.

        EQI = EI(mean + ndtri(level) sqrt(noise) w, std w, best),    w = std / sqrt(std^2 + noise)

    Args:
        mean: The predicted mean of the objective.
        std: Its predicted standard deviation.
        best: The lowest such quantile so far.
        noise: The noise variance of the next observation.
        level: The level of the quantile.

    Returns:
        The logarithm, in the shape to which the arguments broadcast.

    Examples:
        >>> round(float(rb.criteria.log_expected_quantile_improvement(0.0, 1.0, 0.0, noise=3.0, level=0.5)), 3)
        -1.612
    """
    _, std = standardize(best - mean, std)
    share = std / jnp.sqrt(std * std + noise)
    std_afterwards = share * jnp.sqrt(noise + jnp.finfo(std.dtype).tiny)
    mean_of_quantile = mean + ndtri(level) * std_afterwards
    return log_expected_improvement(mean_of_quantile, share * std, best)


def expected_deterioration(mean: Real, std: Real, worst: Real) -> Array:
    """The expected excess over the worst value so far (ur Rehman and Langelaar 2017, Eq. 17).

        ED = E[max(Y - worst, 0)] = EI(-mean, std, -worst)

    Args:
        mean: The predicted mean of the objective.
        std: Its predicted standard deviation.
        worst: The highest value so far.

    Returns:
        The excess in the objective's units, in the shape to which the arguments broadcast.

    Examples:
        >>> round(float(rb.criteria.expected_deterioration(1.0, 1.0, 0.0)), 4)
        1.0833
    """
    return expected_improvement(-mean, std, -worst)
