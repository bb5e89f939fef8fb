"""The risk of each group of joint chances, counted on a sample of one design."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrobust._analysis.probing import Probe
from jaxrobust._statement import Group, groups_of, wilson

LEAST_FAILURES = 10  # Fewer do not show how the weights of the failing outcomes scatter.


class GroupCheck(NamedTuple):
    """The probability with which any limit of a group is broken, and a 95% interval for it."""

    group: Group
    risk: float
    low: float
    high: float


def groups_with_columns(probe: Probe) -> list[tuple[Group, list[int]]]:
    """Return each group, with the places of its terms among those of the probe."""
    problem = probe.problem
    sides = problem.translator.limits
    return [
        (group, [probe.which.index(term) for place in group.places for term in sides[place]])
        for group in groups_of(problem.stated_goals.limits)
    ]


def group_checks(probe: Probe, by_case: Sequence[np.ndarray], weights: np.ndarray, is_exact: bool) -> list[GroupCheck]:
    """Count how often each group fails, in the case where it does most. A failed call counts as a failure.

    Args:
        probe: made the calls.
        by_case: the values of its terms, of shape `(n, terms)`, in each member of the sets, or once without sets.
        weights: those of the sample, which sum to one.
        is_exact: whether the sample holds every outcome.
    """
    checks = []
    for group, columns in groups_with_columns(probe):
        failures: list[np.ndarray] = [~np.all(values[:, columns] <= 0, axis=1) for values in by_case]
        fails = max(failures, key=lambda fails: weights @ fails)
        risk = min(float(weights @ fails), 1.0)
        low, high = (risk, risk) if is_exact else wilson(risk, _effective_size(fails, weights))
        checks.append(GroupCheck(group, risk, float(low), float(high)))
    return checks


def _effective_size(fails: np.ndarray, weights: np.ndarray) -> float:
    """Return how many independent, equally weighted outcomes would give the risk with the same variance."""
    if fails.sum() < LEAST_FAILURES or fails.all():
        return 1 / (weights @ weights)
    risk = weights @ fails
    return risk * (1 - risk) / (weights**2 @ (fails - risk) ** 2)
