"""Bounded sets: the design space, and uncertainty that is bounded but otherwise unknown."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrobust._statement import checks
from jaxrobust._statement.checks import Vector
from jaxrobust._statement.skeleton import derived, known, traced


@dataclass(frozen=True, init=False)
class Box:
    """All points with `lower <= v <= upper`. A variable with equal bounds is held fixed.

    With `log`, it is searched and modelled by its logarithm, which suits a range of several decades.
    """

    lower: Vector
    upper: Vector
    log: bool = field(default=False, repr=False)

    def __init__(self, lower: Any, upper: Any, *, log: bool = False) -> None:
        lower, upper = checks.vectors(**{"lower bound": lower, "upper bound": upper})  # type: ignore[arg-type]
        for i in np.flatnonzero(known(lower) > known(upper)):
            raise ValueError(f"the bounds of variable {i} are reversed: lower {lower[i]} is above upper {upper[i]}")
        if log and (known(lower) <= 0).any():
            raise ValueError(f"a log scale needs a range above zero, but the lower bound is {min(known(lower)):g}")
        if traced((lower, upper)):  # reversed bounds cannot raise here, so they make the run fail
            pairs = zip(lower, upper, strict=True)
            upper = tuple(jnp.where(pair[0] > pair[1], jnp.nan, pair[1]) if traced(pair) else pair[1] for pair in pairs)
        checks.assign(self, lower=lower, upper=upper, log=bool(log))

    @property
    def size(self) -> int:
        return len(self.varies)

    @derived
    def varies(self) -> np.ndarray:
        return ~(known(self.upper) <= known(self.lower))


@dataclass(frozen=True, init=False)
class Ball:
    """All points within `radius` of `center`; one radius per variable gives an ellipsoid.

    As a perturbation it takes the dimension of the design. As an environment it takes that of `center`.
    """

    radius: Vector
    center: Vector

    def __init__(self, radius: Any, center: Any = 0.0) -> None:
        checks.non_negative("radius", radius)
        radius, center = checks.vectors(radius=radius, center=center)
        checks.assign(self, radius=radius, center=center)

    @property
    def size(self) -> int:
        return len(self.varies)

    @derived
    def varies(self) -> np.ndarray:
        return known(self.radius) != 0

    @property
    def lower(self) -> Vector:
        return tuple(c - r for c, r in zip(self.center, self.radius, strict=True))

    @property
    def upper(self) -> Vector:
        return tuple(c + r for c, r in zip(self.center, self.radius, strict=True))
