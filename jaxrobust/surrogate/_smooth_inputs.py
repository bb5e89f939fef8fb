"""The random inputs of a model as smooth functions of independent normal scores, as a design point needs them.

Measured samples are steps in their score, and have no slope. Here each is its expected value when the score is blurred.
Rows of samples become one such variable for each column, joined by a Gaussian copula.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrobust._statement import Correlated, Joint, Samples, Task, from_score, parts_of

SCORES = np.linspace(-12, 12, 481)
BLUR = 0.8  # the deviation of a sample's score, which falls with the fifth root of the number of values
RIDGE = 1e-3  # keeps the copula of columns that rise and fall together from being singular


class SmoothInputs(NamedTuple):
    """A map from independent scores to the model's inputs, one for each.

    Attributes:
        copula: gives the dependent scores. Shape `(inputs, inputs)`.
        tables: each input at the dependent `SCORES`, rising. Shape `(inputs, len(SCORES))`.
    """

    copula: Array | np.ndarray
    tables: Array | np.ndarray

    def at(self, scores: Array) -> Array:
        """The inputs at independent scores of shape `(inputs,)`."""
        return jax.vmap(jnp.interp, (0, None, 0))(self.copula @ scores, SCORES, self.tables)

    def scores_of(self, z: Array) -> Array:
        """The inverse of `at`, for a model input that may have further coordinates."""
        dependent = jax.vmap(jnp.interp, (0, 0, None))(z[: len(self.tables)], self.tables, SCORES)
        return jnp.linalg.solve(self.copula, dependent)


def smooth_inputs(task: Task) -> tuple[SmoothInputs, np.ndarray]:
    """The map for a question of reliability, and the matrix that gives each input's own score from independent ones."""
    tables = []
    copulas = []
    factors = []  # The coordinates of a `Joint` are independent scores, which it correlates itself.
    for part in parts_of(task.environment):
        if isinstance(part, Samples):
            columns = np.array(part.features).T
            tables += [_blurred_quantiles(column, part.probabilities) for column in columns]
            copulas.append(_copula(columns, part.probabilities))
            factors.append(np.eye(len(columns)))
        else:
            free = np.flatnonzero(part.varies)
            tables += [np.asarray(from_score(SCORES))] * len(free)  # type: ignore[arg-type]
            copulas.append(np.eye(len(free)))
            factors.append(np.asarray(part.factor)[np.ix_(free, free)] if isinstance(part, Joint) else copulas[-1])

    copula = scipy.linalg.block_diag(*copulas)
    if isinstance(task.environment, Correlated):
        owners, _ = task.space.owners
        linked = np.flatnonzero(np.isin(owners, task.environment.linked))
        copula[np.ix_(linked, linked)] = task.environment.factor
    return SmoothInputs(copula, np.array(tables)), scipy.linalg.block_diag(*factors) @ copula


def _blurred_quantiles(values: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    edges = scipy.special.ndtri(np.minimum(np.cumsum(probabilities[order])[:-1], 1))
    blur = BLUR * len(values) ** -0.2
    return values.min() + scipy.special.ndtr((SCORES[:, None] - edges) / blur) @ np.diff(values[order])


def _copula(columns: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the correlation of the columns' normal scores."""
    if len(columns) < 2:
        return np.eye(len(columns))
    scores = []
    for column in columns:
        _, ranks = np.unique(column, return_inverse=True)
        shares = np.bincount(ranks, probabilities)
        scores.append(scipy.special.ndtri(np.cumsum(shares) - shares / 2)[ranks])
    covariance = np.cov(scores, aweights=probabilities)
    deviations = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviations, deviations)
    return np.linalg.cholesky((1 - RIDGE) * correlation + RIDGE * np.eye(len(columns)))
