"""Objectives and limits, as the user states them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxrobust._statement import checks
from jaxrobust._statement.description import name_of
from jaxrobust._statement.measures import Measure, Variance
from jaxrobust._statement.skeleton import known

EQUALITY_TOLERANCE = 1e-3

End = float | Any  # a number, or an array of any shape, which a `Limit` keeps as nested tuples


class LimitSide(NamedTuple):
    """One side of a limit, which holds where `sign * (value - end) <= 0`."""

    sign: int
    end: End


@dataclass(frozen=True)
class Limit:
    """A measure of an output, or a closed form of the design, must stay below `upper`, above `lower`, or both.

    Args:
        output: the name of an output or of a derived quantity, or a `jax.numpy` function of the design.
        upper, lower: the ends. Under `lower`, bad means low: the worst case is the least value. They bound every
            entry of an array, and may then be arrays themselves, with an infinity where there is no limit.
        measure: what is limited, such as `rb.Mean()`. By default it is the worst case over sets, and the mean over
            distributions. An `rb.Chance` is that of passing either end. Of an array, the measure is taken of the
            worst entry in each call, so a chance is that of any entry passing.
        tolerance: by how much an end may be passed. Equal ends make an equality, whose tolerance is by default a
            thousandth of the value, or 0.001 if that is zero.

    >>> rb.Limit("stress", upper=150, measure=rb.Chance(1e-3)).name
    'stress'
    """

    output: str | Callable[..., Any]
    _: KW_ONLY
    upper: End | None = None
    lower: End | None = None
    measure: Measure | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        _check_subject(self, (str,))
        for field, value in {"lower": self.lower, "upper": self.upper}.items():
            if value is not None:
                checks.assign(self, **{field: checks.end(f"the {field} of the limit on {self.name!r}", value)})
        if self.tolerance is not None:
            (tolerance,) = checks.vector(f"the tolerance of the limit on {self.name!r}", [self.tolerance])
            checks.assign(self, tolerance=tolerance)
        if self.lower is None and self.upper is None:
            raise ValueError(f"the limit on {self.name!r} needs upper=, lower= or both")
        if self.has_array_end:
            self._check_array_ends()
        elif self.lower is not None and self.upper is not None:
            self._check_both_ends(self.lower, self.upper)
        if self.tolerance is not None and known(self.tolerance) <= 0:
            raise ValueError(f"the tolerance of the limit on {self.name!r} must be positive, got {self.tolerance}")

    def _check_both_ends(self, lower: float, upper: float) -> None:
        if known(lower) > known(upper):
            raise ValueError(f"the limit on {self.name!r} is reversed: lower {lower} is above upper {upper}")
        if self.tolerance is None and known(lower) == known(upper):
            checks.assign(self, tolerance=EQUALITY_TOLERANCE * abs(upper or 1))

    def _check_array_ends(self) -> None:
        place = f"the limit on {self.name!r}"
        if callable(self.output):
            raise ValueError(f"{place} is a closed form, whose ends must be numbers; subtract the array inside it")
        if isinstance(self.measure, Variance):
            raise ValueError(f"{place} is on the variance of the worst entry, so its ends must be numbers")
        lower, upper = checked_range(place, self.lower, self.upper)
        if self.tolerance is None and (lower == upper).any():
            raise ValueError(f"the ends of {place} are equal at some entries; give tolerance=")

    @property
    def has_array_end(self) -> bool:
        """Whether an end is an array."""
        return is_array(self.lower) or is_array(self.upper)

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
            sides.append(LimitSide(1, _moved(self.upper, slack)))
        if self.lower is not None:
            sides.append(LimitSide(-1, _moved(self.lower, -slack)))
        return sides


@dataclass(frozen=True)
class Minimize:
    """An objective.

    Args:
        output: the name of an output or of a derived quantity, a `jax.numpy` function of the design, or a `Limit`
            with one end, which stands for the probability of breaking it. An array stands for its worst entry.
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


def is_array(end: End | None) -> bool:
    """Whether a checked end is an array."""
    return isinstance(end, tuple) or (end is not None and np.ndim(end) > 0)


def checked_range(place: str, lower: End | None, upper: End | None) -> tuple[np.ndarray, np.ndarray]:
    """Two ends in one shape, with infinities for one that is missing, if some value can lie between them."""
    lows = known(-np.inf if lower is None else lower)
    highs = known(np.inf if upper is None else upper)
    try:
        lows, highs = np.broadcast_arrays(lows, highs)
    except ValueError:
        raise ValueError(f"the ends of {place} have the shapes {lows.shape} and {highs.shape}") from None
    is_reversed = (lows > highs) | np.isposinf(lows) | np.isneginf(highs)
    if is_reversed.any():
        index = tuple(np.argwhere(is_reversed)[0].tolist())
        raise ValueError(f"{place} cannot be met at entry {list(index)}, from {lows[index]} to {highs[index]}")
    if (np.isinf(lows) & np.isinf(highs)).all():
        raise ValueError(f"{place} is infinite at every entry")
    return lows, highs


def _moved(end: End, step: float) -> End:
    return (np.array(end) if isinstance(end, tuple) else end) + step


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
