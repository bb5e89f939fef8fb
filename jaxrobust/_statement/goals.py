"""Objectives and limits as statements about raw outputs, and the rows `g <= 0` that methods solve in their place."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxrobust._statement import checks
from jaxrobust._statement.checks import Vector
from jaxrobust._statement.description import name_of
from jaxrobust._statement.measures import (
    Chance,
    CVaR,
    Exceedance,
    Mean,
    MeanPlusStd,
    Measure,
    Quantile,
    Shifted,
    Side,
    Variance,
    WorstCase,
)
from jaxrobust._statement.skeleton import array, known

EQUALITY_TOLERANCE = 1e-3


def _check_subject(goal: Any, *others: type) -> None:
    name = type(goal).__name__
    if not (isinstance(goal.output, (str, *others)) or callable(goal.output)):
        raise TypeError(f"{name} takes the name of an output, or a function of the design, got {goal.output!r}")
    if not isinstance(goal.measure, Measure | None):
        raise TypeError(f"the measure of {name} must be such as rb.Mean() or rb.Chance(0.01), got {goal.measure!r}")
    if goal.measure is not None and not isinstance(goal.output, str):
        raise ValueError(f"{name} takes a measure only of a simulator's output")


@dataclass(frozen=True)
class Limit:
    """A measure of an output, or a closed form of the design, must stay below `upper`, above `lower`, or both.

    Under `lower`, bad means low: the worst case is the least value. A `Chance` is that of passing either end.
    Equal ends make an equality, within `tolerance`: by default a thousandth of the value, or 0.001 if that is zero.
    """

    output: Any
    _: KW_ONLY
    upper: float | None = None
    lower: float | None = None
    measure: Measure | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        _check_subject(self)
        given = {name: end for name in ("lower", "upper", "tolerance") if (end := getattr(self, name)) is not None}
        for name, end in given.items():
            (end,) = checks.vector(f"the {name} of the limit on {self.name!r}", [end])
            checks.assign(self, **{name: end})
        if self.lower is None and self.upper is None:
            raise ValueError(f"the limit on {self.name!r} needs upper=, lower= or both")
        both = self.lower is not None and self.upper is not None
        if both and known(self.lower) > known(self.upper):
            raise ValueError(f"the limit on {self.name!r} is reversed: lower {self.lower} is above upper {self.upper}")
        if self.tolerance is None and both and known(self.lower) == known(self.upper):
            checks.assign(self, tolerance=EQUALITY_TOLERANCE * (abs(self.upper or 1)))
        if self.tolerance is not None and known(self.tolerance) <= 0:
            raise ValueError(f"the tolerance of the limit on {self.name!r} must be positive, got {self.tolerance}")

    @property
    def name(self) -> str:
        return (
            self.output if isinstance(self.output, str) else name_of(self.output).strip("<>").replace("lambda", "rule")
        )

    @property
    def sides(self) -> list[tuple[int, Any]]:
        """The sign and the end of each `sign * (value - end) <= 0`."""
        slack = 0 if self.tolerance is None else self.tolerance
        return [(sign, end + sign * slack) for sign, end in ((1, self.upper), (-1, self.lower)) if end is not None]


@dataclass(frozen=True)
class Minimize:
    """The objective: a measure of an output, a closed form of the design, or the probability of breaking a `Limit`."""

    output: Any
    measure: Measure | None = None

    sign: ClassVar[int] = 1

    def __post_init__(self) -> None:
        _check_subject(self, Limit)
        if isinstance(limit := self.output, Limit) and (
            len(limit.sides) > 1 or limit.measure or callable(limit.output)
        ):
            raise ValueError("a Limit as an objective has one end, no measure, and the name of an output")

    @property
    def name(self) -> str:
        if isinstance(self.output, Limit):
            return self.output.name
        return (
            self.output if isinstance(self.output, str) else name_of(self.output).strip("<>").replace("lambda", "cost")
        )


class Maximize(Minimize):
    """As `Minimize`, but bad means low: the worst case is the least value, and CVaR the lower tail."""

    sign = -1


@dataclass(frozen=True)
class Goals:
    """How a method's rows come from raw outputs, and how its values go back to the user's goals.

    A method's *values* are the closed-form objectives, a measure of each row, and then the closed-form limits.

    Attributes:
        sources, row_signs, row_offsets: row j is `row_signs[j] * (outputs[sources[j]] - row_offsets[j])`.
        signs, shifts: value i is `signs[i] * (the user's value - shifts[i])`.
        objectives, limits: the value of each objective, and the values of each limit's sides.
        probabilities: the values that are normal scores of probabilities.
        closed: how many objectives are closed forms.
        posed: whether the problem that holds this has rows for its outputs.
    """

    sources: tuple[int, ...]
    row_signs: tuple[int, ...]
    row_offsets: Vector
    signs: tuple[int, ...]
    shifts: Vector
    objectives: tuple[int, ...]
    limits: tuple[tuple[int, ...], ...]
    probabilities: tuple[int, ...]
    closed: int
    posed: bool = False

    @property
    def leaders(self) -> np.ndarray:
        """The first row that reads each output."""
        return np.unique(self.sources, return_index=True)[1]

    def raw(self, leading: Any) -> Any:
        """The outputs (last axis), given their first rows."""
        signs, offsets = np.array(self.row_signs)[self.leaders], array(self.row_offsets)[self.leaders]
        return leading * signs.reshape(*[1] * (leading.ndim - 1), -1) + offsets.reshape(*[1] * (leading.ndim - 1), -1)

    def stated(self, values: Array, which: Any) -> Array:
        """Values (first axis) in the user's terms."""
        which = np.array(which, int)
        signs, shifts, scores = (
            part.reshape(-1, *[1] * (values.ndim - 1))
            for part in (np.array(self.signs)[which], array(self.shifts)[which], np.isin(which, self.probabilities))
        )
        return jnp.where(scores, ndtr(signs * values), signs * values + shifts)


class Posing(NamedTuple):
    goals: Goals
    outputs: list[str]
    measures: list[Measure]  # of each row
    costs: list[tuple[Any, int, Any]]  # closed forms, each with its sign and shift
    rules: list[tuple[Any, int, Any]]


def _row(measure: Measure, sign: int, end: Any, sides: int) -> tuple[int, Any, Measure]:
    """The sign and offset of a row, and a measure of it that is `sign * (the user's measure - end)`."""
    if isinstance(measure, Quantile) and sign < 0:
        if sides == 1 and known(measure.level) > 0.5:
            logging.getLogger("jaxrobust").warning(
                "Quantile(%g) lies in the high tail, which here is the good one; to guard against low values use "
                "Quantile(%g).",
                measure.level,
                1 - measure.level,
            )
        return sign, end, dataclasses.replace(measure, level=1 - measure.level)
    if isinstance(measure, Chance) and not measure.joint and sides == 2:
        return sign, end, Side(measure.probability / 2, other=sign)
    if type(measure) in (WorstCase, Mean, MeanPlusStd, Quantile, CVaR, Chance):
        return sign, end, measure
    if isinstance(measure, Variance):
        return 1, 0.0, Shifted(measure, sign, sign * end)
    return sign, 0.0, Shifted(measure, 1, sign * end)


def pose(objectives: Sequence[Minimize], limits: Sequence[Limit], default: Measure) -> Posing:
    """Closed-form objectives come first among the values, and closed-form limits last."""
    entries: list[tuple[Any, int, Any, Any]] = []  # the goal, its sign and shift, and its row unless it is closed-form
    for goal in objectives:
        row: Any = None
        if isinstance(goal.output, Limit):
            row = *goal.output.sides[0], Shifted(Exceedance(), goal.sign, 0.0)
        elif isinstance(goal.output, str):
            row = _row(goal.measure or default, goal.sign, 0.0, 1)
        entries.append((goal, goal.sign, 0.0, row))
    for limit in limits:
        for sign, end in limit.sides:
            row = None if callable(limit.output) else _row(limit.measure or default, sign, end, len(limit.sides))
            entries.append((limit, sign, end, row))
    order = sorted(range(len(entries)), key=lambda i: 1 if entries[i][3] else 2 * (i >= len(objectives)))
    places, entries = iter(np.argsort(order).tolist()), [entries[i] for i in order]
    rows = [(goal.name, *row) for goal, _, _, row in entries if row]
    outputs = list(dict.fromkeys(name for name, *_ in rows))
    if not outputs:
        raise ValueError("no objective or limit reads an output of the simulator; name one, as in rb.Minimize('mass')")
    closed = [(isinstance(goal, Limit), (goal.output, sign, shift)) for goal, sign, shift, row in entries if not row]
    costs, rules = ([form for is_limit, form in closed if is_limit == wanted] for wanted in (False, True))
    goals = Goals(
        sources=tuple(outputs.index(name) for name, *_ in rows),
        row_signs=tuple(row[1] for row in rows),
        row_offsets=tuple(row[2] for row in rows),
        signs=tuple(entry[1] for entry in entries),
        shifts=tuple(entry[2] for entry in entries),
        objectives=tuple(next(places) for _ in objectives),
        limits=tuple(tuple(next(places) for _ in limit.sides) for limit in limits),
        probabilities=tuple(i for i, entry in enumerate(entries) if isinstance(entry[0].output, Limit)),
        closed=len(costs),
    )
    return Posing(goals, outputs, [row[3] for row in rows], costs, rules)
