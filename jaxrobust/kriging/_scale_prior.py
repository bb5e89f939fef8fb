"""The prior that a regularized family has on the logarithms of its length scales in the unit cube."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

MANY_INPUTS = 20  # Beyond these, the calls are too few to show each length scale, and most inputs may be idle.
CAUCHY_SCALE = 0.5  # in e-folds
REWEIGHTINGS = 4  # of the search for the centre of that distribution


def negative_log_prior(log_scales: Array, typical: float) -> Array:
    """The length scales are drawn towards each other, and weakly towards a `typical` one.

    A few scatter normally around their mean. Many have a Cauchy distribution, whose peak holds the bulk of them
    together, and whose tails let any one leave at a price that hardly grows with the distance. So if all inputs
    matter, they share a length scale; and if few do, the shared one grows until the others have dropped out.
    """
    mean = log_scales.mean()
    if len(log_scales) <= MANY_INPUTS:
        return ((log_scales - mean) ** 2).sum() / 2 + (mean - typical) ** 2 / 4
    # The centre minimizes the first term, which thus has no slope with respect to it.
    centre = _cauchy_centre(jax.lax.stop_gradient(log_scales))
    return jnp.log1p(((log_scales - centre) / CAUCHY_SCALE) ** 2).sum() + (mean - typical) ** 2 / 8


def _cauchy_centre(values: Array) -> Array:
    """The likeliest centre, by iteratively reweighted means from the median."""
    centre = jnp.median(values)
    for _ in range(REWEIGHTINGS):
        weights = 1 / (1 + ((values - centre) / CAUCHY_SCALE) ** 2)
        centre = weights @ values / weights.sum()
    return centre
