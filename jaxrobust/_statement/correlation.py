"""The correlation between uncertain variables, by their names. It is always that of their normal scores."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from jaxrobust._statement.distributions import Joint
from jaxrobust._statement.variables import Mixed, Part

Pairs = dict[tuple[str, str], float]


def matrix_of(source: Part | Mixed) -> np.ndarray:
    """Return the correlation between all the variables of a source, shape `(source.size, source.size)`."""
    if not isinstance(source, Joint | Mixed):
        return np.eye(source.size)
    if isinstance(source, Joint) and source.correlation is not None:
        return np.array(source.correlation)
    return scipy.linalg.block_diag(*map(matrix_of, source.parts))


def pairs_of(source: Part | Mixed | None, names: Sequence[str]) -> Pairs:
    """Return the correlation of each pair of a source's variables that has one, given the names of them all."""
    if source is None:
        return {}
    matrix = matrix_of(source)
    return {(names[i], names[j]): float(matrix[i, j]) for i, j in np.argwhere(np.triu(matrix, 1))}
