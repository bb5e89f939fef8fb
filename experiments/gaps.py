"""A run's gap bound and warnings, held against what a local solver gains from its design on the true problem."""

from __future__ import annotations

from typing import NamedTuple

from common import table

import jaxrobust as rb

OF_VALUE = 1e-2
OF_RANGE = 1e-4
ROUNDING = 1e-9  # of the value


class Check(NamedTuple):
    """What a run said, and what is true of it."""

    gain: float
    bound: float
    is_poor: bool
    is_covered: bool
    is_warned: bool
    is_called_unfinished: bool


def check(result: rb.Result, gain: float, span: float) -> Check:
    """The check of a result from whose design `gain` can be had, in an objective whose range is `span`."""
    size = abs(result.value)
    return Check(
        gain=float(gain),
        bound=float(result.gap_bound),
        is_poor=bool(gain > max(OF_VALUE * size, OF_RANGE * span)),
        is_covered=bool(gain <= result.gap_bound + ROUNDING * size),
        is_warned=bool(result.warnings),
        is_called_unfinished=bool(result.doubts & rb.surrogate.Doubt.UNFINISHED),
    )


def _counts(checks: list[Check]) -> list[int]:
    poor = [own for own in checks if own.is_poor]
    others = [own for own in checks if not own.is_poor]
    return [
        len(checks),
        sum(own.is_covered for own in checks),
        len(poor),
        sum(not own.is_warned for own in poor),
        sum(own.is_warned for own in others),
        sum(own.is_called_unfinished for own in others),
    ]


def report(groups: dict[str, list[Check]]) -> None:
    """Print the counts for each group, and for all of them."""
    groups = groups | {"all": [own for checks in groups.values() for own in checks]}
    header = ["", "runs", "bound covers", "poor", "silently poor", "not poor, but warned", "of those, as unfinished"]
    table(header, ([name, *_counts(checks)] for name, checks in groups.items()))
