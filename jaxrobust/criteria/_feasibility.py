"""Criteria for a constraint or a limit state `G`, whose boundary is `G = 0`."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxrobust.criteria._improvement import expected_improvement, probability_of_improvement
from jaxrobust.criteria._normal import Real, cdf, improvement, log_cdf, pdf, standardize

CONTOUR_BAND = 1.96  # the half-width of the band around a contour, in standard deviations


def probability_of_feasibility(mean: Real, std: Real) -> Array:
    """The probability that a constraint holds.

        P[G <= 0] = cdf(-mean / std)

    Args:
        mean: The predicted mean of the constraint.
        std: Its predicted standard deviation.

    Returns:
        The probability, in the shape to which the arguments broadcast.

    Examples:
        >>> round(float(rb.criteria.probability_of_feasibility(-1.0, 1.0)), 4)
        0.8413
    """
    return probability_of_improvement(mean, std, 0.0)


def log_probability_of_feasibility(mean: Real, std: Real) -> Array:
    """The logarithm of the probability that a constraint holds, which stays finite where that underflows.

        log P[G <= 0] = log cdf(-mean / std)

    Args:
        mean: The predicted mean of the constraint.
        std: Its predicted standard deviation.

    Returns:
        The logarithm, in the shape to which the arguments broadcast.

    Examples:
        >>> round(float(rb.criteria.log_probability_of_feasibility(40.0, 1.0)), 1)
        -804.6
    """
    u, _ = standardize(-mean, std)
    return log_cdf(u)


def expected_margin(mean: Real, std: Real) -> Array:
    """The expected margin of a constraint, which the expected-violation rule keeps above a threshold.

        E[max(-G, 0)] = EI(mean, std, 0)

    Args:
        mean: The predicted mean of the constraint.
        std: Its predicted standard deviation.

    Returns:
        The margin in the constraint's units, in the shape to which the arguments broadcast.

    Examples:
        >>> round(float(rb.criteria.expected_margin(-1.0, 1.0)), 4)
        1.0833
    """
    return expected_improvement(mean, std, 0.0)


def deviation_number(mean: Real, std: Real) -> Array:
    """How many standard deviations the limit state is from changing its sign (Echard et al.).

        U = |mean| / std

    Args:
        mean: The predicted mean of the limit state.
        std: Its predicted standard deviation.

    Returns:
        The number, in the shape to which the arguments broadcast.

    Examples:
        >>> round(float(rb.criteria.deviation_number(-3.0, 2.0)), 1)
        1.5
    """
    u, _ = standardize(mean, std)
    return jnp.abs(u)


def expected_feasibility(mean: Real, std: Real) -> Array:
    """The expected feasibility function, which is large where the limit state may be near zero (Bichon et al. 2008).

        EFF = E[max(2 std - |G|, 0)]

    Args:
        mean: The predicted mean of the limit state.
        std: Its predicted standard deviation.

    Returns:
        The EFF in the limit state's units, in the shape to which the arguments broadcast.

    Examples:
        >>> round(float(rb.criteria.expected_feasibility(0.0, 1.0)), 3)
        1.219
    """
    u, std = standardize(mean, std)
    # The function is even, and on this side its terms are small and do not cancel.
    u = -jnp.abs(u)
    return std * (improvement(u + 2) - 2 * improvement(u) + improvement(u - 2))


def contour_improvement(mean: Real, std: Real) -> Array:
    """The expected improvement for the contour at zero (Ranjan et al. 2008).

        E[max((1.96 std)^2 - G^2, 0)]

    Args:
        mean: The predicted mean of the limit state.
        std: Its predicted standard deviation.

    Returns:
        The improvement in the square of the limit state's units, in the shape to which the arguments broadcast.

    Examples:
        >>> round(float(rb.criteria.contour_improvement(0.0, 1.0)), 3)
        2.929
    """
    u, std = standardize(mean, std)
    u = jnp.abs(u)
    high = CONTOUR_BAND - u
    low = -CONTOUR_BAND - u
    inside = (CONTOUR_BAND**2 - u * u - 1) * (cdf(high) - cdf(low))
    return std * std * (inside + (CONTOUR_BAND + u) * pdf(high) + (CONTOUR_BAND - u) * pdf(low))
