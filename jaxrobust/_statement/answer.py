"""What a method recommends."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrobust._statement.status import Status


class Front(NamedTuple):
    """The designs of a trade-off, none dominated, in the order of the first objective. Compiled runs pad with NaN.

    Attributes:
        x: a row for each design, or a dict of columns.
        values: each objective at each design. Shape `(designs, objectives)`.
        intervals: a 95% interval for each of those. Shape `(designs, objectives, 2)`.
        signs: 1 for an objective that is minimized, and -1 for one that is maximized.
    """

    x: Any
    values: Array
    intervals: Array
    signs: Array | None = None

    def best(self, *limits: float | None) -> Front:
        """The design that is best in one objective, among those whose intervals keep limits on the others.

        Args:
            limits: one for each objective, with None for the one to optimize. `front.best(None, 0.3)` has the least
                first objective where the second is at most 0.3.

        Returns:
            That design, with its values and intervals.
        """
        if np.ndim(self.values) != 2:
            raise ValueError("this is not the front of one run; take one, as in runs[0].front")
        signs = np.asarray(self.signs)
        if len(limits) != len(signs) or sum(limit is None for limit in limits) != 1:
            raise ValueError(f"give {len(signs)} limits, with None for the one objective to optimize")
        worst_ends = (signs[:, None] * np.asarray(self.intervals)).max(-1)
        breaks_a_limit = (worst_ends > signs * np.array(limits, float)).any(1)
        objective = (signs * np.asarray(self.values))[:, limits.index(None)]
        scores = np.where(breaks_a_limit, np.nan, objective)
        if np.isnan(scores).all():
            raise ValueError(f"no design of the front keeps the limits {limits}")
        row = int(np.nanargmin(scores))
        return jax.tree.map(lambda column: column[row], self._replace(signs=None))


class Answer(NamedTuple):
    """A method's present recommendation. It is about the task's terms, in the user's units.

    Only `x` and `value` are needed. A field that is left at None comes out as NaN in the result.

    Attributes:
        x: the design, shape `(space.split,)`. It is empty in a question of reliability.
        value: the measure of the first term, or the probability of failure.
        status: RUNNING, unless the method has a reason to stop.
        feasible: whether `x` meets every limit.
        interval: a 95% interval for `value`, shape `(2,)`.
        constraints: the measure of each further term.
        u, perturbation: the worst case of the first term.
        near_failures: whether failed calls touch the uncertainty of `x`.
        model: the fitted `rb.surrogate.Surrogate`, if the method has one.
        constraint_intervals: a 95% interval for each of the `constraints`.
        constraint_probabilities: the probability with which each of them is violated.
        doubts: the flags of `rb.surrogate.Doubt`, as one number.
        worst_points: with sets, the point at which each term is worst.
        front: the designs of a trade-off, with a column of values for each term.
        joint_probabilities: for each of the `constraints` that is a joint chance, that of its whole group.
        gap_bound: the most, at 95%, by which a feasible design near `x` could lower `value`.
    """

    x: Array
    value: Array
    status: Array | Status = Status.RUNNING
    feasible: Array | bool = True
    interval: Array | None = None
    constraints: Array | None = None
    u: Array | None = None
    perturbation: Array | None = None
    near_failures: Array | bool = False
    model: Any = None
    constraint_intervals: Array | None = None
    constraint_probabilities: Array | None = None
    doubts: Array | int = 0
    worst_points: Array | None = None
    front: Front | None = None
    joint_probabilities: Array | None = None
    gap_bound: Array | None = None
