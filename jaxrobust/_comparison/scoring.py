"""The true regret of a study's answers as its calls go by."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxrobust._analysis import verify
from jaxrobust._results import Result, plain
from jaxrobust._statement import Problem, Reliability, Task, in_float64, sobol_table
from jaxrobust.problems import Benchmark

CHECKPOINTS = 40  # of a run whose designs are costly to score; the others are scored after every call
INFEASIBLE = 1e-6  # the true value of a constraint above which a design's regret is infinite
TARGET = 1e-3  # of the interquartile range of the true objective over the designs
PROBABILITY_TARGET = 0.05


class Judge:
    """A benchmark's true values or, for any other problem, those that `rb.verify` finds on its simulator.

    Attributes:
        optimum: None if it is unknown, which makes the best design of any run the reference.
    """

    def __init__(self, subject: Benchmark | Task) -> None:
        self.problem = cast(Problem, subject.problem if isinstance(subject, Benchmark) else subject)
        self.optimum = subject.optimum if isinstance(subject, Benchmark) else None
        self.benchmark = subject if isinstance(subject, Benchmark) else None
        if self.problem.aims > 1 or self.problem.fidelities:
            raise ValueError("rb.compare takes neither trade-offs nor fidelities; use rb.study")
        if self.benchmark is None and (isinstance(self.problem, Reliability) or self.problem.noise is not None):
            raise ValueError("a noisy problem or a probability needs its truth; give it as an rb.problems.Benchmark")
        self.named = bool(self.problem.named_goals or self.problem.forms or self.problem.features)
        self.sign = 1 if isinstance(self.problem, Reliability) else self.problem.stated_goals[0][0].sign
        if self.benchmark is None and not self.named:
            self.benchmark = Benchmark("", "", self.problem, math.nan, None, 0)

    def checkpoints(self, budget: int) -> np.ndarray:
        every = not self.named and self.problem.kind in ("deterministic", "reliability")
        return np.unique(np.linspace(0, budget, (budget if every else CHECKPOINTS) + 1)[1:].round().clip(1).astype(int))

    def _verified(self, x: np.ndarray) -> tuple[float, bool]:
        found, problem = verify(self.problem, x, samples=4096), self.problem
        if not problem.cheap_objective:
            return self.sign * found.robust[0], found.feasible
        return float(np.ravel(problem.cheap_objective(jnp.asarray(x)))[0]), found.feasible

    def values(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of rows of designs: the true objective, to be minimized, and whether each is feasible."""
        finite = np.isfinite(designs).all(1)
        distinct, inverse = np.unique(designs[finite], axis=0, return_inverse=True)
        values, feasible = np.full(len(designs), np.inf), np.zeros(len(designs), bool)
        with in_float64():
            if self.named or self.benchmark is None:
                own, met = np.reshape(list(map(self._verified, distinct)), (-1, 2)).T
            else:
                table = self.benchmark.true_values(distinct)
                rules = jax.vmap(lambda x: self.problem.rules(self.problem.space.unit_design(x)))(distinct)
                own, met = table[:, 0], np.hstack([table[:, 1:], rules]).max(1, initial=0) <= INFEASIBLE
        values[finite], feasible[finite] = own[inverse.ravel()], met[inverse.ravel()]
        return values, feasible

    def history(self, runs: Result, calls: np.ndarray) -> np.ndarray:
        """For each run and checkpoint, the true objective, or the relative error of a probability."""
        if isinstance(self.problem, Reliability):
            return np.nan_to_num(np.abs(runs.trace.value[:, calls - 1] / self.optimum - 1), nan=np.inf)
        designs = np.asarray(plain(runs).trace.x, float)[:, calls - 1]
        values, feasible = self.values(designs.reshape(-1, designs.shape[-1]))
        return np.where(feasible, values, np.inf).reshape(designs.shape[:2])

    def reference(self, histories: Sequence[np.ndarray]) -> float:
        if isinstance(self.problem, Reliability):
            return 0.0
        least = min(history.min() for history in histories) if self.optimum is None else self.sign * self.optimum
        return least if np.isfinite(least) else 0.0

    def target(self) -> float:
        if isinstance(self.problem, Reliability):
            return PROBABILITY_TARGET
        with in_float64():
            designs = np.asarray(
                self.problem.space.design(jnp.asarray(sobol_table(32, self.problem.space.design_size)))
            )
        return TARGET * float(np.subtract(*np.nanpercentile(self.values(designs)[0], [75, 25])))
