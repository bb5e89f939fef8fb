"""Bounded sets: the design space, and uncertainty that is bounded but otherwise unknown."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np

from jaxrobust._statement import checks
from jaxrobust._statement.checks import Vector, VectorLike
from jaxrobust._statement.skeleton import derived, known, traced

MOST_DECADES = 8  # A linear coordinate resolves no more in a search.


def decades_between(lower: VectorLike, upper: VectorLike, log: bool) -> np.ndarray:
    """How many decades each wide range spans, rounded up, and zero for the others.

    A range is wide if it is known, positive, on a linear scale, and spans more than one decade.
    """
    least, greatest = known(lower), known(upper)
    is_wide = (least > 0) & (greatest / 10 > least) & (not log)
    spans = np.log10(np.where(is_wide, greatest, 1)) - np.log10(np.where(is_wide, least, 1))
    return np.minimum(np.ceil(spans), MOST_DECADES).astype(int)


@dataclass(frozen=True, init=False)
class Box:
    """All points with `lower <= v <= upper`. A variable with equal bounds is held fixed.

    Args:
        lower: The least value of each variable, as a number or with shape `(n,)`. A number stands for every variable.
        upper: The greatest value of each variable, in the same way.
        log: Whether the variables are searched and modelled by their logarithms, which suits a range of
            several decades.

    Examples:
        >>> rb.Box([0, 2], 2).varies.tolist()
        [True, False]
    """

    lower: Vector
    upper: Vector
    log: bool = field(default=False, repr=False)

    def __init__(self, lower: VectorLike, upper: VectorLike, *, log: bool = False) -> None:
        lower, upper = checks.vectors(finite=True, **{"lower bound": lower, "upper bound": upper})
        is_reversed = known(lower) > known(upper)
        if is_reversed.any():
            i = is_reversed.argmax()
            raise ValueError(f"the bounds of variable {i} are reversed: lower {lower[i]} is above upper {upper[i]}")
        if log and (known(lower) <= 0).any():
            raise ValueError(f"a log scale needs a range above zero, but the lower bound is {min(known(lower)):g}")
        if traced((lower, upper)):
            upper = tuple(map(_nan_if_reversed, lower, upper))
        checks.assign(self, lower=lower, upper=upper, log=bool(log))

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.varies)

    @derived
    def varies(self) -> np.ndarray:
        """For each variable, whether it is free. One with a traced bound counts as free."""
        return ~(known(self.upper) <= known(self.lower))

    @derived
    def _decades(self) -> np.ndarray:
        return decades_between(self.lower, self.upper, self.log)


def _nan_if_reversed(lower: float, upper: float) -> float:
    """Traced bounds cannot raise an error if they are reversed, so they make the run fail instead."""
    if not traced((lower, upper)):
        return upper
    return jnp.where(lower > upper, jnp.nan, upper)  # type: ignore[return-value]


@dataclass(frozen=True, init=False)
class Ball:
    """All points with `sum(((v - center) / radius) ** 2) <= 1`, which is a ball or an ellipsoid.

    As a perturbation it takes the dimension of the design. As an environment it takes that of `center`.

    Args:
        radius: One radius, or one for each variable, shape `(n,)`. A variable with a radius of zero is held fixed.
        center: The middle, as a number or with shape `(n,)`.

    Examples:
        >>> rb.Ball(0.5, center=[1, 2]).lower
        (0.5, 1.5)
    """

    radius: Vector
    center: Vector

    def __init__(self, radius: VectorLike, center: VectorLike = 0.0) -> None:
        checks.non_negative("radius", radius)
        radius, center = checks.vectors(radius=radius, center=center)
        checks.assign(self, radius=radius, center=center)

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.varies)

    @derived
    def varies(self) -> np.ndarray:
        """For each variable, whether it is free."""
        return known(self.radius) != 0

    @property
    def lower(self) -> Vector:
        """The least value of each variable."""
        return tuple(center - radius for center, radius in zip(self.center, self.radius, strict=True))

    @property
    def upper(self) -> Vector:
        """The greatest value of each variable."""
        return tuple(center + radius for center, radius in zip(self.center, self.radius, strict=True))
