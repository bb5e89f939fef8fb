"""What both the printed text and the report say of one run, which is in its `plain` form."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from jaxrobust._calls import gaps
from jaxrobust._results import Result, settled_since
from jaxrobust._statement import Chance, Group, Limit, Problem, RandomField, Status, groups_of, is_joint
from jaxrobust._text import layout, wording

USUAL_TOLERANCE = 0.01  # to which a run without one of its own is said to have settled


class LimitFound(NamedTuple):
    """One limit at the recommended design.

    Attributes:
        limit: the limit.
        value, low, high: its measure on the side that governs, and a 95% interval for that.
        risk, allowed_risk: for a chance constraint, the probability of breaking it and the most that is allowed.
            Otherwise they are NaN. A member of a group has no allowance of its own.
    """

    limit: Limit
    value: float
    low: float = np.nan
    high: float = np.nan
    risk: float = np.nan
    allowed_risk: float = np.nan

    @property
    def margin(self) -> float:
        """How far the value lies inside the nearer end."""
        return wording.margin(self.limit, self.value)

    @property
    def sign(self) -> int:
        """1 if the upper end governs, and -1 if the lower end does."""
        return wording.nearer_sign(self.limit, self.value)

    def verdict(self, is_feasible: bool) -> str:
        """Return a word on the limit, given whether the method takes the design to be feasible."""
        if np.isnan(self.value):
            return "unknown"
        may_be_broken = any(wording.margin(self.limit, value) < 0 for value in (self.value, self.low, self.high))
        if not may_be_broken:
            return "met"
        if is_feasible:
            return "at its limit"
        return "violated" if self.margin < 0 else "in doubt"


def limits_found(result: Result) -> list[LimitFound]:
    """Return what the result says of each stated limit."""
    found = []
    for i, limit in enumerate(wording.limits_of(result.problem)):
        entry = LimitFound(limit, float(result.constraints[i]))
        if result.constraint_intervals is not None:
            low, high = np.asarray(result.constraint_intervals)[i]
            entry = entry._replace(low=low, high=high)
        if isinstance(limit.measure, Chance) and result.constraint_probabilities is not None:
            allowed_risk = np.nan if is_joint(limit.measure) else float(limit.measure.probability)
            entry = entry._replace(risk=float(result.constraint_probabilities[i]), allowed_risk=allowed_risk)
        found.append(entry)
    return found


def groups_found(result: Result) -> list[tuple[Group, float]]:
    """Return each group of joint chances whose probability of failing the method estimated, with that probability."""
    risks = result.group_risks
    groups = groups_of(wording.limits_of(result.problem))
    return [(group, float(risks[group.name])) for group in groups if np.isfinite(risks.get(group.name, np.nan))]


def terms_in_words(field: RandomField) -> str:
    """Return how many terms a random field has, and how much they keep of it."""
    percent = np.floor(1000 * field.variance_kept + 1e-5) / 10
    return f"{layout.counted(field.terms, 'term')}, with at least {percent:g}% of its variance at each position"


def reliability_index(probability: float) -> float:
    """Return the standard normal score that is exceeded with this probability."""
    return float(-scipy.special.ndtri(probability))


def gap_in_words(result: Result) -> str:
    """Return what a design near the answer could still gain, or nothing if the method does not say."""
    gap = float(result.gap_bound)
    if np.isnan(gap) or not isinstance(result.problem, Problem):
        return ""
    if np.isinf(gap):
        return "unknown, since too few calls lie near this design"
    amount = wording.with_unit(result.problem, result.problem.stated_goals.objectives[0], gap, 2)
    return f"a design near this one could gain at most {amount} (95%)"


def status_in_words(result: Result) -> str:
    """Return why the run stopped and, if its answer has settled, since when."""
    status = Status(int(result.status))
    tolerance = result.tolerance or USUAL_TOLERANCE
    since = None if result.doubts else settled_since(result.trace, tolerance)
    if since is None:
        return str(status)
    settled = f"settled to {100 * tolerance:.3g}% since call {since}"
    if status == Status.BUDGET:
        return f"budget: every call was used; {settled}."
    if status == Status.CONVERGED and result.tolerance:
        return f"converged: {settled}; lower the tolerance to go on."
    return str(status)


def failed_rows(result: Result) -> np.ndarray:
    """Return the rows of the evaluations that gave no output, and of calls that gave only some. None is padding."""
    has_no_output = np.isnan(result.evaluations.outputs).all(1)
    return np.union1d(np.flatnonzero(has_no_output), np.array([row for row, _ in result.errors], int))


def evaluations_in_words(result: Result) -> str:
    """Return how many calls were made, with any earlier evaluations, failures, cost and reinterpreted values."""
    words = layout.counted(int(result.calls), "simulator call")
    earlier = len(result.evaluations.points) - int(result.calls)
    if earlier > 0:
        words += f" and {layout.counted(earlier, 'earlier evaluation')}"
    failed = len(failed_rows(result))
    if failed:
        words += f", of which {failed} failed"
    partial = int(gaps.are_partial(np.asarray(result.evaluations.outputs)).sum())
    if partial:
        words += f" ({partial} gave only some outputs)"
    if result.cost is not None:
        words += f", at the cost of {float(result.cost):.4g} calls of the true fidelity"
    for reason, count in result.reinterpreted.items():
        words += f"; {count} {reason}"
    return words
