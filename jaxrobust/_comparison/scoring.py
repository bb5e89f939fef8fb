"""The true regret of a study's answers as its calls go by."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxrobust._analysis import checks_of, verify
from jaxrobust._results import Result, plain
from jaxrobust._statement import Problem, Statement, in_float64, sobol_table
from jaxrobust.problems import Benchmark

CHECKPOINTS = 40  # of a run whose designs are costly to score; the others are scored after every call
VERIFICATION_SAMPLES = 4096
INFEASIBLE = 1e-6  # the true value of a constraint above which a design's regret is infinite
TARGET = 1e-3  # of the interquartile range of the true objective over the designs
TARGET_DESIGNS = 32
PROBABILITY_TARGET = 0.05


class _Scores(NamedTuple):
    """The true objective of each design, with the sign that makes low good, and whether the design is feasible."""

    objectives: np.ndarray
    is_feasible: np.ndarray


class Judge:
    """Scores answers by a benchmark's brute force or, for a problem that is stated by names, by `rb.verify`.

    Attributes:
        problem: the problem whose answers it scores.
        optimum: the true answer. If it is None, the best design of any run is the reference.
    """

    def __init__(self, subject: Benchmark | Statement) -> None:
        problem = subject.problem if isinstance(subject, Benchmark) else subject
        if problem.objectives > 1 or problem.fidelities:
            raise ValueError("rb.compare takes neither trade-offs nor fidelities; use rb.study")
        self.problem: Statement = problem
        self.optimum = subject.optimum if isinstance(subject, Benchmark) else None
        if self.optimum is None and (problem.kind == "reliability" or problem.noise is not None):
            raise ValueError("a noisy problem or a probability needs its truth; give it as an rb.problems.Benchmark")

        self._brute_force: Benchmark | None
        if problem.named_goals or problem.forms or problem.features:
            self._brute_force = None
        elif isinstance(subject, Benchmark):
            self._brute_force = subject
        else:
            self._brute_force = Benchmark("", "", cast(Problem, problem), math.nan, None, 0)

    def checkpoints(self, budget: int) -> np.ndarray:
        """Return the numbers of calls after which the answers are scored. The last is the budget."""
        is_cheap = self._brute_force is not None and self.problem.kind in ("deterministic", "reliability")
        count = budget if is_cheap else CHECKPOINTS
        return np.unique(np.linspace(0, budget, count + 1)[1:].round().clip(1).astype(int))

    def history(self, runs: Result, checkpoints: np.ndarray) -> np.ndarray:
        """Return, for each run and checkpoint, the true objective, or the relative error of a probability."""
        if self.problem.kind == "reliability":
            probabilities = np.asarray(runs.trace.value, float)[:, checkpoints - 1]
            return np.nan_to_num(np.abs(probabilities / cast(float, self.optimum) - 1), nan=np.inf)
        designs = np.asarray(plain(runs).trace.x)[:, checkpoints - 1]
        scores = self._scores(designs.reshape(-1, designs.shape[-1]))
        return np.where(scores.is_feasible, scores.objectives, np.inf).reshape(designs.shape[:2])

    def reference(self, histories: Sequence[np.ndarray]) -> float:
        """Return what is taken off a history to make it regrets."""
        if not isinstance(self.problem, Problem):
            return 0.0
        if self.optimum is None:
            least = min(history.min() for history in histories)
        else:
            least = self.problem.stated_goals.objectives[0].sign * self.optimum
        return least if np.isfinite(least) else 0.0

    def target(self) -> float:
        """Return the regret that counts as solved by default."""
        if self.problem.kind == "reliability":
            return PROBABILITY_TARGET
        space = self.problem.space
        with in_float64():
            designs = np.asarray(space.design(jnp.asarray(sobol_table(TARGET_DESIGNS, space.design_size))))
        low, high = np.nanpercentile(self._scores(designs).objectives, [25, 75])
        return TARGET * float(high - low)

    def _scores(self, designs: np.ndarray) -> _Scores:
        """Score each distinct design once. One with a NaN, from a run without an answer, is infeasible."""
        scores = _Scores(np.full(len(designs), np.inf), np.zeros(len(designs), bool))
        is_answer = np.isfinite(designs).all(1)
        if not is_answer.any():
            return scores
        distinct, rows = np.unique(designs[is_answer], axis=0, return_inverse=True)
        with in_float64():
            distinct = self._valid_in_float64(distinct)
            if self._brute_force is None:
                found = self._verified(distinct)
            else:
                found = self._by_brute_force(self._brute_force, distinct)
        scores.objectives[is_answer] = found.objectives[rows.ravel()]
        scores.is_feasible[is_answer] = found.is_feasible[rows.ravel()]
        return scores

    def _valid_in_float64(self, designs: np.ndarray) -> np.ndarray:
        """Rounding to float32 may have put a design just outside its bounds, or beside one of its levels."""
        if designs.dtype == np.float64:
            return designs
        space = self.problem.space
        return np.asarray(space.design(space.unit_design(jnp.asarray(designs, float))))

    def _by_brute_force(self, benchmark: Benchmark, designs: np.ndarray) -> _Scores:
        measures = benchmark.true_values(designs)
        cheap = jax.vmap(self.problem.cheap_excess)(self.problem.space.unit_design(jnp.asarray(designs)))
        violations = np.hstack([measures[:, 1:], cheap]).max(1, initial=0)
        return _Scores(measures[:, 0], violations <= INFEASIBLE)

    def _verified(self, designs: np.ndarray) -> _Scores:
        objectives = []
        is_feasible = []
        for design in designs:
            found = verify(cast(Problem, self.problem), design, samples=VERIFICATION_SAMPLES)
            objective = checks_of(found)[0]
            objectives.append(objective.sign * objective.robust)
            is_feasible.append(found.feasible)
        return _Scores(np.array(objectives), np.array(is_feasible))
