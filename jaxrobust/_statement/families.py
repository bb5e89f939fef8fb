"""Distributions that SciPy computes: the beta, gamma and triangular families, and any discrete one."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from jaxrobust._statement import checks
from jaxrobust._statement.checks import Vector
from jaxrobust._statement.distributions import _Tabulated, quantiles_of
from jaxrobust._statement.variables import MAX_MEMBERS, Samples

NEGLIGIBLE_TAIL = 1e-12  # A discrete distribution is cut where less probability than this lies beyond.


@dataclass(frozen=True, repr=False)
class OfFamily(_Tabulated):
    """A table of quantiles that knows its family, so that it is printed and stored as it was stated.

    Attributes:
        family: A key of `FAMILIES`.
        names: The names of that function's arguments.
        values: Their values.
    """

    family: str
    names: tuple[str, ...]
    values: Vector

    @property
    def arguments(self) -> dict[str, float]:
        """The arguments from which the family's function makes this distribution."""
        return dict(zip(self.names, map(float, self.values), strict=True))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name} {value:.6g}" for name, value in self.arguments.items())
        return f"{self.family.capitalize()}: {arguments}"


def _of_family(family: str, frozen: object, **arguments: float) -> OfFamily:
    return OfFamily(quantiles_of(frozen, family), family, tuple(arguments), tuple(map(float, arguments.values())))


def beta(mean: float, std: float, lower: float, upper: float) -> OfFamily:
    """Return the beta distribution between two bounds that has these moments."""
    checks.vectors(mean=mean, std=std, lower=lower, upper=upper)
    if not lower < mean < upper:
        raise ValueError(f"a beta distribution needs lower < mean < upper, got {lower:g}, {mean:g} and {upper:g}")
    greatest_std = math.sqrt((mean - lower) * (upper - mean))
    if not 0 < std < greatest_std:
        raise ValueError(f"with this mean and these bounds, std must lie between 0 and {greatest_std:.6g}, got {std:g}")
    width = upper - lower
    sum_of_shapes = (greatest_std / std) ** 2 - 1
    share = (mean - lower) / width
    frozen = scipy.stats.beta(share * sum_of_shapes, (1 - share) * sum_of_shapes, lower, width)
    return _of_family("beta", frozen, mean=mean, std=std, lower=lower, upper=upper)


def gamma(mean: float, std: float) -> OfFamily:
    """Return the gamma distribution that starts at zero and has these moments."""
    checks.vectors(mean=mean, std=std)
    if mean <= 0 or std <= 0:
        raise ValueError(f"a gamma distribution needs a positive mean and std, got {mean:g} and {std:g}")
    return _of_family("gamma", scipy.stats.gamma((mean / std) ** 2, scale=std**2 / mean), mean=mean, std=std)


def triangular(lower: float, mode: float, upper: float) -> OfFamily:
    """Return the triangular distribution whose density peaks at `mode`."""
    checks.vectors(lower=lower, mode=mode, upper=upper)
    if not (lower <= mode <= upper and lower < upper):
        raise ValueError(
            f"a triangular distribution needs lower < upper and a mode between them, got lower {lower:g}, "
            f"mode {mode:g} and upper {upper:g}"
        )
    width = upper - lower
    frozen = scipy.stats.triang((mode - lower) / width, lower, width)
    return _of_family("triangular", frozen, lower=lower, mode=mode, upper=upper)


FAMILIES: dict[str, Any] = {"beta": beta, "gamma": gamma, "triangular": triangular}


@dataclass(frozen=True, init=False)
class Discrete(Samples):
    """A discrete distribution as its values and their probabilities.

    Attributes:
        name: What it is called, such as "poisson(3)".
        whole: Whether its values are whole numbers, which the simulator then gets as ints.
    """

    name: str
    whole: bool = field(repr=False)

    def __init__(self, values: Any, weights: Any, name: str) -> None:
        super().__init__(values, weights)
        checks.assign(self, name=name, whole=all(value.is_integer() for value in self.numbers))


def is_discrete(value: object) -> bool:
    """Whether this is a discrete `scipy.stats` distribution. SciPy has no public class for the frozen ones."""
    family = getattr(value, "dist", value)
    return hasattr(family, "pmf") and isinstance(family, scipy.stats.rv_discrete)


def as_discrete(value: Any, place: str) -> Discrete:
    """Return a frozen discrete `scipy.stats` distribution, or an `rv_discrete(values=...)`, as a list of values."""
    if isinstance(value, scipy.stats.rv_discrete):
        if value.numargs:
            raise TypeError(f"{place}: give scipy.stats.{value.name} its parameters, which are {value.shapes}")
        value = value()
    least, _ = value.support()
    if np.ndim(least):
        raise ValueError(f"{place}: give one scipy.stats distribution per variable")
    if np.isnan(least):
        raise ValueError(f"{place}: the scipy.stats distribution has no values; check its parameters")
    if hasattr(value.dist, "xk"):  # It was given by its values, which need not be evenly spaced.
        return Discrete(value.dist.xk + (least - value.dist.xk.min()), value.dist.pk, "a discrete distribution")

    # The quantiles of a heavy tail can exhaust the memory, so the values are sought within reach of the median.
    values = value.median() + np.arange(-MAX_MEMBERS, MAX_MEMBERS + 1)
    weights = np.nan_to_num(value.pmf(values))
    below = weights.cumsum()
    above = weights[::-1].cumsum()[::-1]
    kept = (below > NEGLIGIBLE_TAIL) & (above > NEGLIGIBLE_TAIL)
    if kept.sum() > MAX_MEMBERS or not math.isclose(weights.sum(), 1, rel_tol=1e-6):
        raise ValueError(f"{place} can take more than {MAX_MEMBERS} values; describe it by a continuous distribution")
    arguments = [*map(str, value.args), *(f"{key}={argument}" for key, argument in value.kwds.items())]
    return Discrete(values[kept], weights[kept], f"{value.dist.name}({', '.join(arguments)})")
