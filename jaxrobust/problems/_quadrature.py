"""True risk measures and failure probabilities of a design, by quadrature over normal scores."""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np

from jaxrobust._statement import Chance, CVaR, Distribution, Mean, MeanPlusStd, Measure, Quantile, Variance, in_float64
from jaxrobust.problems._response import Response
from jaxrobust.problems._worst_case import regular_grid

_TRAPEZOID_SIDES = {1: 513, 2: 65, 3: 33}  # by the number of random variables


@functools.lru_cache(maxsize=8)
def _rule(sources: tuple[Distribution, ...], smooth: bool) -> tuple[np.ndarray, np.ndarray]:
    """Scenarios and their weights.

    For a smooth integrand the trapezoid rule converges exponentially. Tails and indicator functions get Sobol
    points from a normal twice as wide, which in one dimension are the midpoint rule.
    """
    from scipy import special
    from scipy.stats import qmc

    sizes = [source.size for source in sources]
    size = sum(sizes)
    if smooth and size in _TRAPEZOID_SIDES:
        scores = 7 * regular_grid(_TRAPEZOID_SIDES[size], size)
        weights = np.exp(-(scores**2).sum(-1) / 2)
    else:
        cell_midpoints = qmc.Sobol(size, scramble=False).random_base2(17) + 2.0**-18
        scores = 2 * special.ndtri(cell_midpoints)
        # The weight is the standard normal density over that of the wider normal.
        weights = np.exp(-(scores**2).sum(-1) * (1 / 2 - 1 / 8))
    pieces = zip(sources, np.split(scores, np.cumsum(sizes)[:-1], axis=-1), strict=True)
    with in_float64():
        scenarios = np.hstack([np.asarray(source.from_normal(jnp.asarray(piece))) for source, piece in pieces])
    return scenarios, weights / weights.sum()


def _quantile(values: np.ndarray, weights: np.ndarray, level: float) -> float:
    order = np.argsort(values)
    weight_below = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(level, weight_below, values[order]).item()


def _risk(measure: Measure, values: np.ndarray, weights: np.ndarray) -> float:
    mean = weights @ values
    match measure:
        case Mean():
            return mean
        case Variance():
            return weights @ (values - mean) ** 2
        case MeanPlusStd(r=r):
            return mean + r * np.sqrt(weights @ (values - mean) ** 2)
        case Quantile(level=level, conditional=False):
            return _quantile(values, weights, level)
        case Chance(probability=probability, joint=False):
            return _quantile(values, weights, 1 - probability)
        case CVaR(level=level):
            quantile = _quantile(values, weights, level)
            return quantile + weights @ np.maximum(values - quantile, 0) / (1 - level)
    raise ValueError(f"there is no reference quadrature for {measure}")


def risks(response: Response, design: np.ndarray) -> list[float]:
    """The measure of each output. That of a chance constraint is the quantile that must not exceed zero."""
    measures = response.measures
    smooth = all(isinstance(measure, Mean | Variance | MeanPlusStd) for measure in measures)
    scenarios, weights = _rule(tuple(response.sources), smooth=smooth)
    outputs = response(design, scenarios).T
    return [_risk(measure, values, weights) for measure, values in zip(measures, outputs, strict=True)]


def failure_probabilities(response: Response, design: np.ndarray) -> np.ndarray:
    """`P[g > 0]` for each constraint."""
    scenarios, weights = _rule(tuple(response.sources), smooth=False)
    constraints = response(design, scenarios)[:, -len(response.constraint_measures) :]
    return weights @ (constraints > 0)
