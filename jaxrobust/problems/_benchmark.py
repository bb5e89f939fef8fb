"""A problem together with its true answer, and the scoring of designs against it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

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
        name: that by which `rb.problems.get` finds it.
        description: what it is, in a line.
        problem: the statement, with its simulator.
        optimum: the least value of the objective's risk measure, or the failure probability of a `Reliability`.
        x: a design that attains the optimum, as an array; None for a `Reliability`.
        budget: a number of calls that is enough for the default method.
        noiseless: the expectation of a noisy simulator, on which designs are scored.
    """

    name: str
    description: str
    problem: Problem | Reliability = field(repr=False)
    optimum: float
    x: ArrayLike | None
    budget: int
    noiseless: Function | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.x is not None:
            design = np.array(self.x, dtype=np.float64)
            design.setflags(write=False)
            checks.assign(self, x=design)

    def true_values(self, x: ArrayLike) -> np.ndarray:
        """The true risk measures of designs: worst cases by brute force, and the others by quadrature.

        Args:
            x: one design, shape `(d,)`, or several, shape `(runs, d)`.

        Returns:
            The measure of the objective and then of each costly constraint, on a last axis of length
            `1 + constraints`. A constraint is met if its entry is at most zero. A design with a NaN gives NaN.
        """
        response = self._response

        def values(designs: np.ndarray) -> np.ndarray:
            if response.problem.kind == "random":
                risks = np.array([_quadrature.risks(response, design) for design in designs])
            else:
                risks = worst_cases(response, designs).values
            return np.column_stack([response.costs(designs), risks])

        return self._score(values, x, 1 + len(response.constraint_measures))

    def gap(self, x: ArrayLike) -> np.ndarray:
        """The true objective less the optimum. An infeasible design can have a negative gap.

        Args:
            x: one design, shape `(d,)`, or several, shape `(runs, d)`.

        Returns:
            The gap of each design, shape `()` or `(runs,)`.

        Examples:
            The worst case of `f1` at `x` is `(x - 5)^2`, and its optimum is zero.

            >>> round(float(rb.problems.get("f1").gap([5.5])), 6)
            0.25
        """
        return self.true_values(x)[..., 0] - self.optimum

    def true_failure_probabilities(self, x: ArrayLike) -> np.ndarray:
        """The probability `P[g > 0]` that each constraint is violated, for a problem with chance constraints.

        Args:
            x: one design, shape `(d,)`, or several, shape `(runs, d)`.

        Returns:
            The probabilities, shape `(constraints,)` or `(runs, constraints)`.
        """
        response = self._response
        if not any(isinstance(measure, Chance) for measure in response.constraint_measures):
            raise ValueError(f"{self.name} has no chance constraints; use true_values")

        def probabilities(designs: np.ndarray) -> np.ndarray:
            return np.array([_quadrature.failure_probabilities(response, design) for design in designs])

        return self._score(probabilities, x, len(response.constraint_measures))

    @functools.cached_property
    def _response(self) -> Response:
        if not isinstance(self.problem, Problem):
            raise TypeError(f"{self.name} has no design to score; its true failure probability is `optimum`")
        return Response(self.problem, self.noiseless)

    def _score(self, function: Callable[[np.ndarray], np.ndarray], x: ArrayLike, width: int) -> np.ndarray:
        """Apply `function` to the finite designs. The others, as from a failed run, score NaN."""
        designs = np.atleast_1d(np.asarray(x, dtype=np.float64))
        size = self._response.problem.design.size
        if designs.shape[-1] != size:
            raise ValueError(f"designs of {self.name} have shape ({size},) or (runs, {size}), got {designs.shape}")
        scores = np.full((*designs.shape[:-1], width), np.nan)
        is_finite = np.isfinite(designs).all(-1)
        if is_finite.any():
            scores[is_finite] = function(designs[is_finite])
        return scores
