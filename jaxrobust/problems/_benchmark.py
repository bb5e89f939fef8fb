"""A problem together with its true answer, and the scoring of designs against it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxrobust._statement import Chance, Function, Problem, Reliability, checks
from jaxrobust.problems import _quadrature
from jaxrobust.problems._response import Response
from jaxrobust.problems._worst_case import worst_cases


@dataclass(frozen=True, eq=False)
class Benchmark:
    """A problem with a `jax.numpy` simulator and a known answer.

    The methods take one design, shape `(d,)`, or several, shape `(runs, d)`, in the problem's units. They work
    on the simulator itself in float64, and share no code with the optimizers and estimators that they judge.

    Attributes:
        optimum: the least value of the objective's risk measure, or the failure probability of a `Reliability`.
        x: a design that attains the optimum, as an array; None for a `Reliability`.
        budget: a number of calls that is enough for the default method.
        noiseless: the expectation of a noisy simulator, on which designs are scored.
    """

    name: str
    description: str
    problem: Problem | Reliability = field(repr=False)
    optimum: float
    x: Any
    budget: int
    noiseless: Function | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.x is not None:
            checks.assign(self, x=np.array(self.x, dtype=np.float64))
            self.x.setflags(write=False)

    def true_values(self, x: Any) -> np.ndarray:
        """The risk measure of the objective, then of each costly constraint (feasible if `<= 0`), on the last axis."""
        response = self._response

        def values(designs: np.ndarray) -> np.ndarray:
            if response.problem.kind == "random":
                risks = np.array([_quadrature.risks(response, design) for design in designs])
            else:
                risks = worst_cases(response, designs)[0]
            return np.column_stack([response.costs(designs), risks])

        return self._score(values, x, 1 + len(response.problem.constraints))

    def gap(self, x: Any) -> np.ndarray:
        """The true objective less the optimum. An infeasible design can have a negative gap."""
        return self.true_values(x)[..., 0] - self.optimum

    def true_failure_probabilities(self, x: Any) -> np.ndarray:
        """`P[g > 0]` for each constraint, on the last axis."""
        response = self._response
        if not any(isinstance(measure, Chance) for measure in response.problem.constraints):
            raise ValueError(f"{self.name} has no chance constraints; use true_values")

        def probabilities(designs: np.ndarray) -> np.ndarray:
            return np.array([_quadrature.failure_probabilities(response, design) for design in designs])

        return self._score(probabilities, x, len(response.problem.constraints))

    @functools.cached_property
    def _response(self) -> Response:
        if not isinstance(self.problem, Problem):
            raise TypeError(f"{self.name} has no design to score; its true failure probability is `optimum`")
        return Response(self.problem, self.noiseless)

    def _score(self, function: Callable[[np.ndarray], np.ndarray], x: Any, width: int) -> np.ndarray:
        """Apply `function` to the finite designs. The others, as from a failed run, score NaN."""
        x, size = np.atleast_1d(np.asarray(x, dtype=np.float64)), self._response.problem.design.size
        if x.shape[-1] != size:
            raise ValueError(f"designs of {self.name} have shape ({size},) or (runs, {size}), got {x.shape}")
        scores = np.full((*x.shape[:-1], width), np.nan)
        finite = np.isfinite(x).all(-1)
        if finite.any():
            scores[finite] = function(x[finite])
        return scores
