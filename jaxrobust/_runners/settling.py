"""Stopping a run once its answer is known to a tolerance."""

from __future__ import annotations

import logging
import numbers

from jaxrobust._programs import task_for
from jaxrobust._results import Result, is_settled, settled_since
from jaxrobust._runners.driver import Driver
from jaxrobust._statement import Method, Statement

PATIENCE = 3  # answers in a row that must be settled, the final one included


def checked_tolerance(tolerance: object) -> float | None:
    """The tolerance, or None for none at all. Zero means the same."""
    if tolerance is None:
        return None
    if isinstance(tolerance, bool) or not isinstance(tolerance, numbers.Real) or not 0 <= float(tolerance) < 1:
        raise ValueError(
            f"tolerance must be a share of the value, from 0 to below 1, such as 0.01 for 1%; got {tolerance!r}"
        )
    return float(tolerance) or None


def warn_if_idle(tolerance: float | None, problem: Statement, method: Method) -> None:
    """Say so if a run cannot stop at its tolerance."""
    if tolerance is not None and not method.bounds_gap(task_for(method, problem)):
        logging.getLogger("jaxrobust").warning(
            "The tolerance has no effect, since %s gives no gap bound for this problem. The default methods give one "
            "for a single objective of continuous variables.",
            type(method).__name__,
        )


def may_be_settled(driver: Driver, tolerance: float) -> bool:
    """Whether the answers before the latest call make it worth working out a final one."""
    answers = [answer for calls, answer in driver.trace.items() if calls < driver.calls][1 - PATIENCE :]
    settled = [is_settled(answer.value, answer.interval, answer.gap_bound, tolerance) for answer in answers]
    return len(settled) == PATIENCE - 1 and all(settled)


def has_settled(result: Result, tolerance: float) -> bool:
    """Whether a run may end with this result."""
    since = settled_since(result.trace, tolerance)
    has_held = since is not None and since <= int(result.calls) + 1 - PATIENCE
    return has_held and bool(result.feasible) and not result.doubts
