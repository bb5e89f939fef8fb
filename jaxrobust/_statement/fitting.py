"""Distributions that are fitted to measurements. SciPy maximizes each likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from jax.typing import ArrayLike

from jaxrobust._statement import checks, families
from jaxrobust._statement.distributions import Distribution, Fitted, Gumbel, LogNormal, Normal, Weibull
from jaxrobust._statement.variables import MAX_MEMBERS

LEAST_MEASUREMENTS = 3


def _normal(values: np.ndarray) -> Any:
    return scipy.stats.norm(*scipy.stats.norm.fit(values))


def _lognormal(values: np.ndarray) -> Any:
    location, scale = scipy.stats.norm.fit(np.log(values))
    return scipy.stats.lognorm(scale, scale=math.exp(location))


def _standardized_fit(family: Any, values: np.ndarray) -> tuple[float, float]:
    """Return a family's location and scale. SciPy's tolerances are absolute, so it is given standardized values."""
    location, scale = family.fit((values - values.mean()) / values.std())
    return values.mean() + values.std() * location, values.std() * scale


def _gumbel(values: np.ndarray) -> Any:
    return scipy.stats.gumbel_r(*_standardized_fit(scipy.stats.gumbel_r, values))


def _weibull(values: np.ndarray) -> Any:
    """The logarithm of a Weibull variable is a Gumbel one for minima, whose likelihood equations SciPy solves."""
    location, scale = _standardized_fit(scipy.stats.gumbel_l, np.log(values))
    return scipy.stats.weibull_min(1 / scale, scale=math.exp(location))


def _gamma(values: np.ndarray) -> Any:
    return scipy.stats.gamma(*scipy.stats.gamma.fit(values, floc=0))


class _Family(NamedTuple):
    """A family's fit as a frozen SciPy distribution, our own distribution from its moments, and its support."""

    fit: Callable[[np.ndarray], Any]
    from_moments: Callable[[float, float], Distribution]
    is_positive: bool


FAMILIES = {
    "normal": _Family(_normal, Normal, False),
    "lognormal": _Family(_lognormal, LogNormal, True),
    "gumbel": _Family(_gumbel, Gumbel, False),
    "weibull": _Family(_weibull, Weibull, True),
    "gamma": _Family(_gamma, families.gamma, True),
}


class Fit(NamedTuple):
    """One family's fit: its moments, and the Bayesian information criterion, of which less is better."""

    mean: float
    std: float
    bic: float


def fits_of(values: np.ndarray) -> dict[str, Fit]:
    """Return the fit of each family that can hold these measurements, with the best first."""
    fits = {}
    for name, family in FAMILIES.items():
        if family.is_positive and values.min() <= 0:
            continue
        with np.errstate(all="ignore"):
            try:
                frozen = family.fit(values)
            except (ValueError, RuntimeError):  # SciPy found no root, as for a gamma with almost no scatter.
                continue
            bic = 2 * math.log(len(values)) - 2 * frozen.logpdf(values).sum()  # Each family has two parameters.
            fit = Fit(float(frozen.mean()), float(frozen.std()), float(bic))
        if np.isfinite(fit).all() and fit.std > 0:
            fits[name] = fit
    return dict(sorted(fits.items(), key=lambda item: item[1].bic))


def fit_distribution(measurements: Sequence[float] | ArrayLike, family: str | None = None) -> Fitted:
    """Fit a distribution to measurements, by maximum likelihood.

    Without a family, it takes the one with the least `BIC = 2 log(n) - 2 log(likelihood)`. The families can agree on
    the measurements and differ greatly beyond them, so name the family if the physics or a standard suggests one.
    A report draws the fit against the measurements, and says if the answer rests on a tail that they do not reach.

    Args:
        measurements: From 3 to 10,000 independent values of one variable, shape `(n,)`.
        family: "normal", "gumbel", or one of "lognormal", "weibull" and "gamma", which start at zero and so need
            positive measurements.

    Returns:
        A distribution for an environment or a perturbation. It keeps its `family`, `mean`, `std` and `measurements`.

    Examples:
        >>> strength = rb.fit_distribution([28, 30, 30, 32], "normal")
        >>> strength.family, strength.mean, round(strength.std, 3)
        ('normal', 30.0, 1.414)
    """
    if family is not None:
        checks.choice("the family to fit", family, tuple(FAMILIES))
    if np.ma.is_masked(measurements):
        raise ValueError("some of the measurements are masked; leave them out, as with .compressed()")
    values = np.sort(checks.vector("the measurements", measurements, most=MAX_MEMBERS))
    checks.count("the number of measurements", len(values), LEAST_MEASUREMENTS)
    if values[0] == values[-1]:
        raise ValueError(f"every measurement is {values[0]:g}; state that number in place of a distribution")
    if family is not None and FAMILIES[family].is_positive and values[0] <= 0:
        raise ValueError(f"a {family} distribution needs positive measurements, but the least is {values[0]:g}")

    fits = fits_of(values)
    chosen = family or next(iter(fits), "normal")
    if chosen not in fits:
        raise ValueError(f"no {chosen} distribution with finite moments fits these measurements; name another family")
    return fitted(chosen, fits[chosen].mean, fits[chosen].std, values.tolist())


def fitted(family: str, mean: float, std: float, measurements: Sequence[float]) -> Fitted:
    """Return the outcome of a fit, as a file stores it."""
    return Fitted(FAMILIES[family].from_moments(mean, std), family, mean, std, tuple(measurements))
