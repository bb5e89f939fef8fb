"""Which nearby evaluations the method is told in one epoch. The others are set aside.

The model gets its inputs when an epoch begins. So an evaluation that arrives later can vary only those fixed variables
that earlier ones did. Every replay must tell the same evaluations, so the choice is stored with the first ask.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxrobust._calls import earlier
from jaxrobust._statement import Box, Finite, Statement, columns_of


class Admission(NamedTuple):
    """The nearby evaluations of one epoch.

    Attributes:
        epoch: its number.
        columns: the variables that may have a value which the problem does not give them.
        position: that of the last evaluation when the epoch began, or None until it has.
        issued: how many calls had been issued by then. One that was set aside while it was pending stays so.
    """

    epoch: int
    columns: list[int]
    position: int | None = None
    issued: int = 0

    @classmethod
    def at_first(cls, epoch: int, problem: Statement, takes_nearby: bool) -> Admission:
        """Return the admission of an epoch that has not begun, which is of all or of none."""
        return cls(epoch, list(range(problem.space.point_size)) if takes_nearby else [])

    @classmethod
    def of_earlier_format(cls, epoch: int, problem: Statement) -> Admission:
        """Formats 1 and 2 overlooked a constant distribution, and a fixed design variable beside a perturbation."""
        overlooked = []
        for column, part in enumerate([*columns_of(problem.design), *columns_of(problem.environment)]):
            is_beside_perturbation = column < problem.space.split and problem.perturbation is not None
            if not isinstance(part, Finite) and (is_beside_perturbation or not isinstance(part, Box)):
                overlooked.append(column)
        return cls(epoch, overlooked)

    def begun(self, problem: Statement, points: np.ndarray, position: int, issued: int) -> Admission:
        """Return the admission once the epoch has begun with the evaluations at these `points`."""
        is_varied = earlier.off_values(problem, points).any(0)
        has_input = is_varied | np.isnan(earlier.fixed_values(problem))
        return Admission(self.epoch, [column for column in self.columns if has_input[column]], position, issued)

    def admits(self, off_columns: list[int], position: int, call: int | None) -> bool:
        """Return whether the method is told an evaluation in which these variables have values of their own."""
        if not off_columns:
            return True
        is_late = self.position is not None and position > self.position and call is not None and call <= self.issued
        return not is_late and set(off_columns) <= set(self.columns)
