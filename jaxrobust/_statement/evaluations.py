"""The record of simulator calls."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

if TYPE_CHECKING:
    from jaxrobust._statement.statement import Statement


class Evaluations(NamedTuple):
    """Simulator calls, one in each row.

    Attributes:
        points: what the simulator received: `x` (with any perturbation added), then `u`.
        outputs: what it returned, followed by the Jacobian row by row if the problem has gradients.
            A failed call is a row of NaN.
    """

    points: np.ndarray | Array
    outputs: np.ndarray | Array


class NamedEvaluations(Evaluations):
    """The calls of a run that was stated by names. They know their problem, so that another can take them by name."""

    problem: Statement | None = None
    readings: dict[str, np.ndarray] | None = None

    @classmethod
    def of(
        cls, evaluations: Evaluations, problem: Statement, readings: dict[str, np.ndarray] | None = None
    ) -> NamedEvaluations:
        """The evaluations with their problem, and with the `readings` that no goal of it reads."""
        named = cls(*evaluations)
        named.problem = problem
        named.readings = readings
        return named

    def by_name(self) -> dict[str, Any]:
        """A column for each variable, output and other reading. Options appear as their text."""
        problem = self.problem
        assert problem is not None
        columns: dict[str, Any] = {}
        for i, name in enumerate(problem.variable_names):
            columns[name] = [problem.shown(i, value) for value in np.asarray(self.points)[:, i]]
        columns.update(zip(problem.value_names, self.outputs.T, strict=True))
        columns.update(self.readings or {})
        return columns
