"""The constants of CMA-ES, which depend only on the population and the dimension."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jax import Array


class Rates(NamedTuple):
    """The learning rates of one population size. The comments give Hansen's symbols."""

    effective_parents: float | Array  # mu_eff
    step_path: float | Array  # c_sigma
    damping: float | Array  # d_sigma
    covariance_path: float | Array  # c_c
    rank_one: float | Array  # c_1
    rank_mu: float | Array  # c_mu
    sum_of_weights: float | Array


def weights_and_rates(population: int, dimension: int, one_parent: bool) -> tuple[np.ndarray, Rates]:
    """The weight of each rank, and the learning rates.

    The better half moves the mean, and the worse half shrinks the covariance along its directions. With
    `one_parent`, only the best offspring counts, and the damping is that of Brockhoff et al. (2010).
    """
    if one_parent:
        preferences = np.eye(population)[0]
    else:
        preferences = math.log((population + 1) / 2) - np.log(np.arange(population) + 1)
    positive = np.maximum(preferences, 0)
    weights = positive / positive.sum()
    parents = float(1 / (weights**2).sum())

    step_path = (parents + 2) / (dimension + parents + 3)
    covariance_path = (4 + parents / dimension) / (dimension + 4 + 2 * parents / dimension)
    rank_one = min(2, population / 3) / ((dimension + 1.3) ** 2 + parents)
    if one_parent:
        damping = 0.3 + 2 / population
        rank_mu = 0.0
    else:
        damping = 1 + 2 * max(0.0, math.sqrt((parents - 1) / (dimension + 1)) - 1)
        rank_mu = min(1 - rank_one, 2 * (0.25 + parents - 2 + 1 / parents) / ((dimension + 2) ** 2 + parents))

        # The last of these three limits on the negative weights keeps the covariance positive definite.
        negative = np.minimum(preferences, 0)
        effective_losers = negative.sum() ** 2 / (negative**2).sum()
        negative_total = min(
            1 + rank_one / rank_mu,
            1 + 2 * effective_losers / (parents + 2),
            (1 - rank_one - rank_mu) / (dimension * rank_mu),
        )
        weights = weights + negative * negative_total / -negative.sum()

    rates = Rates(parents, step_path, damping + step_path, covariance_path, rank_one, rank_mu, float(weights.sum()))
    return weights, rates
