"""The correlation between uncertain variables, by their names. It is always that of their normal scores."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from jaxrobust._statement import checks
from jaxrobust._statement.checks import Vector
from jaxrobust._statement.distributions import Distribution, Joint, checked_correlation
from jaxrobust._statement.skeleton import array, derived, known, library, traced
from jaxrobust._statement.variables import Mixed, Part, Samples, Source, columns_of

Pairs = dict[tuple[str, str], float]


@dataclass(frozen=True, kw_only=True)
class Correlated(Mixed):
    """Variables of several kinds, of which some are dependent through a Gaussian copula.

    It does for measured samples, and for distributions with sets between them, what `Joint` does for distributions.

    Attributes:
        linked: The positions of the dependent variables, in ascending order. Each of them is random.
        correlation: The correlation matrix of their normal scores.
    """

    linked: tuple[int, ...]
    correlation: tuple[Vector, ...]

    @derived
    def factor(self) -> np.ndarray:
        """The Cholesky factor of the correlation."""
        return library(self.correlation).linalg.cholesky(array(self.correlation))


def matrix_of(source: Part | Mixed) -> np.ndarray:
    """Return the correlation between all the variables of a source, shape `(source.size, source.size)`."""
    if isinstance(source, Correlated):
        matrix = np.eye(source.size)
        matrix[np.ix_(source.linked, source.linked)] = known(source.correlation)
        return matrix
    if isinstance(source, Joint) and source.correlation is not None:
        return known(source.correlation)
    if isinstance(source, Joint | Mixed):
        return scipy.linalg.block_diag(*map(matrix_of, source.parts))
    return np.eye(source.size)


def pairs_of(source: Part | Mixed | None, names: Sequence[str]) -> Pairs:
    """Return the correlation of each pair of a source's variables that has one, given the names of them all."""
    if source is None:
        return {}
    matrix = matrix_of(source)
    return {(names[i], names[j]): float(matrix[i, j]) for i, j in np.argwhere(np.triu(matrix, 1))}


def checked_pairs(given: object, names: Sequence[str]) -> Pairs:
    """Check what a user gave as `correlation`.

    Args:
        given: A dict from pairs of names to numbers. It may be a whole matrix, with both orders and the diagonal.
        names: The names of the uncertain variables.

    Returns:
        Each pair of different variables once, in the order of `names`, unless its correlation is zero.
    """
    example = "correlation must be a dict such as {('load', 'wind'): 0.4}"
    if not isinstance(given, Mapping):
        raise TypeError(f"{example}, got {given!r:.80}")
    pairs: Pairs = {}
    for key, value in given.items():
        is_number = traced(value) or isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
        if not (isinstance(key, tuple) and len(key) == 2 and is_number):
            raise TypeError(f"{example}, got the entry {key!r}: {value!r:.60}")
        places = sorted(checks.among(name, names, "an uncertain variable, in correlation") for name in key)
        first, second = (names[place] for place in places)
        subject = f"the correlation of {first} and {second}"
        (value,) = checks.vector(subject, value)
        if first == second:
            if not math.isclose(known(value), 1):
                raise ValueError(f"{subject} can only be 1, got {value}")
            continue
        if abs(known(value)) >= 1:
            raise ValueError(f"{subject} must lie strictly between -1 and 1, got {value:g}")
        earlier = pairs.setdefault((first, second), value)
        if abs(known(earlier) - known(value)) > 1e-9:
            raise ValueError(f"{subject} is given as {earlier:g} and as {value:g}")
    return {pair: value for pair, value in pairs.items() if known(value) != 0}


def with_correlation(source: Source, names: Sequence[str], pairs: Pairs) -> Source:
    """Make some variables of an environment or a perturbation dependent.

    Args:
        source: The variables, so far independent.
        names: The name of each of them.
        pairs: The correlations, as `checked_pairs` returns them. One that concerns a constant has no effect.

    Returns:
        A `Joint` if the source is a distribution, and otherwise a `Correlated`.
    """
    position = {name: index for index, name in enumerate(names)}
    varies = source.varies
    entries = {}
    for (first, second), value in pairs.items():
        if varies[position[first]] and varies[position[second]]:
            entries[position[first], position[second]] = entries[position[second], position[first]] = value
    if not entries:
        return source
    if pairs_of(source, names):
        raise ValueError("a Joint has a correlation matrix already; state all the correlations in one way")

    linked = sorted({row for row, _ in entries})
    parts = columns_of(source)
    for column in linked:
        _check_can_be_correlated(parts[column], names[column])

    def matrix(columns: Sequence[int]) -> list[list[Any]]:
        return [[entries.get((row, column), float(row == column)) for column in columns] for row in columns]

    try:
        correlation = checked_correlation(matrix(linked), len(linked))
    except ValueError as error:
        listed = ", ".join(names[column] for column in linked)
        raise ValueError(
            f"the correlations of {listed} cannot all hold, with zero for each pair that is not given: {error}"
        ) from None
    if isinstance(source, Mixed):
        return Correlated(source.parts, source.relative, linked=tuple(linked), correlation=correlation)
    return Joint(source.parts if isinstance(source, Joint) else [source], matrix(range(source.size)))


def _check_can_be_correlated(part: Part, name: str) -> None:
    if not isinstance(part, Distribution | Samples):
        raise ValueError(f"{name!r} is a set, and correlated variables must have distributions or be measured samples")
    if isinstance(part, Samples) and part.rows is not None:
        raise ValueError(f"{name!r} draws whole rows, which have no order to correlate; give each column its own name")
