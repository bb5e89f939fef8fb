"""Bounded sets: the design space, and uncertainty that is bounded but otherwise unknown."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from jaxrobust._statement import checks
from jaxrobust._statement.checks import Vector


@dataclass(frozen=True, init=False)
class Box:
    """All points with `lower <= v <= upper`. A variable with equal bounds is held fixed."""

    lower: Vector
    upper: Vector

    def __init__(self, lower: Any, upper: Any) -> None:
        lower, upper = checks.vectors(**{"lower bound": lower, "upper bound": upper})  # type: ignore[arg-type]
        for i, (low, high) in enumerate(zip(lower, upper, strict=True)):
            if low > high:
                raise ValueError(f"the bounds of variable {i} are reversed: lower {low} is above upper {high}")
        checks.assign(self, lower=lower, upper=upper)

    @property
    def size(self) -> int:
        return len(self.lower)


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
        return len(self.center)

    @property
    def lower(self) -> Vector:
        return tuple(c - r for c, r in zip(self.center, self.radius, strict=True))

    @property
    def upper(self) -> Vector:
        return tuple(c + r for c, r in zip(self.center, self.radius, strict=True))
