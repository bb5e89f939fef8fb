"""Objectives and limits, as the user states them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

from jaxrobust._statement import checks
from jaxrobust._statement.description import name_of
from jaxrobust._statement.measures import Measure
from jaxrobust._statement.skeleton import known

EQUALITY_TOLERANCE = 1e-3


class LimitSide(NamedTuple):
    """One side of a limit, which holds where `sign * (value - end) <= 0`."""

    sign: int
    end: float


@dataclass(frozen=True)
class Limit:
    """A measure of an output, or a closed form of the design, must stay below `upper`, above `lower`, or both.

    Args:
        output: the name of an output, or a `jax.numpy` function of the design.
        upper, lower: the ends. Under `lower`, bad means low: the worst case is the least value.
        measure: what is limited, such as `rb.Mean()`. By default it is the worst case over sets, and the mean over
            distributions. An `rb.Chance` is that of passing either end.
        tolerance: by how much an end may be passed. Equal ends make an equality, whose tolerance is by default a
            thousandth of the value, or 0.001 if that is zero.

    >>> rb.Limit("stress", upper=150, measure=rb.Chance(1e-3)).name
    'stress'
    """

    output: str | Callable[..., Any]
    _: KW_ONLY
    upper: float | None = None
    lower: float | None = None
    measure: Measure | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        _check_subject(self, (str,))
        given = {"lower": self.lower, "upper": self.upper, "tolerance": self.tolerance}
        for field, value in given.items():
            if value is not None:
                (number,) = checks.vector(f"the {field} of the limit on {self.name!r}", [value])
                checks.assign(self, **{field: number})
        if self.lower is None and self.upper is None:
            raise ValueError(f"the limit on {self.name!r} needs upper=, lower= or both")
        if self.lower is not None and self.upper is not None:
            self._check_both_ends(self.lower, self.upper)
        if self.tolerance is not None and known(self.tolerance) <= 0:
            raise ValueError(f"the tolerance of the limit on {self.name!r} must be positive, got {self.tolerance}")

    def _check_both_ends(self, lower: float, upper: float) -> None:
        if known(lower) > known(upper):
            raise ValueError(f"the limit on {self.name!r} is reversed: lower {lower} is above upper {upper}")
        if self.tolerance is None and known(lower) == known(upper):
            checks.assign(self, tolerance=EQUALITY_TOLERANCE * abs(upper or 1))

    @property
    def name(self) -> str:
        """The name of the output or of the function; "rule" for a lambda."""
        return _name(self.output, "rule")

    @property
    def sides(self) -> list[LimitSide]:
        """The upper side and then the lower, each with its tolerance, where the limit has them."""
        slack = 0 if self.tolerance is None else self.tolerance
        sides = []
        if self.upper is not None:
            sides.append(LimitSide(1, self.upper + slack))
        if self.lower is not None:
            sides.append(LimitSide(-1, self.lower - slack))
        return sides


@dataclass(frozen=True)
class Minimize:
    """An objective.

    Args:
        output: the name of an output, a `jax.numpy` function of the design, or a `Limit` with one end, which
            stands for the probability of breaking it.
        measure: what is minimized of an output. By default it is the worst case over sets, and the mean over
            distributions.
    """

    output: str | Callable[..., Any] | Limit
    measure: Measure | None = None

    sign: ClassVar[int] = 1

    def __post_init__(self) -> None:
        _check_subject(self, (str, Limit))
        if isinstance(self.output, Limit):
            limit = self.output
            if len(limit.sides) > 1 or limit.measure is not None or callable(limit.output):
                raise ValueError("a Limit as an objective has one end, no measure, and the name of an output")

    @property
    def name(self) -> str:
        """The name of the output or of the function; "cost" for a lambda."""
        if isinstance(self.output, Limit):
            return self.output.name
        return _name(self.output, "cost")


class Maximize(Minimize):
    """An objective for which bad means low: the worst case is the least value, and CVaR is of the lower tail.

    Args:
        output, measure: as for `Minimize`.
    """

    sign = -1


def _name(subject: str | Callable[..., Any], anonymous: str) -> str:
    if isinstance(subject, str):
        return subject
    return name_of(subject).strip("<>").replace("lambda", anonymous)


def _check_subject(goal: Limit | Minimize, kinds: tuple[type, ...]) -> None:
    name = type(goal).__name__
    if not (isinstance(goal.output, kinds) or callable(goal.output)):
        raise TypeError(f"{name} takes the name of an output, or a function of the design, got {goal.output!r}")
    if not isinstance(goal.measure, Measure | None):
        raise TypeError(f"the measure of {name} must be such as rb.Mean() or rb.Chance(0.01), got {goal.measure!r}")
    if goal.measure is not None and not isinstance(goal.output, str):
        raise ValueError(f"{name} takes a measure only of a simulator's output")
