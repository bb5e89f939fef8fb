"""The problems of `rb.problems` as cases of the scoreboard. The error of a design is its true gap."""

from __future__ import annotations

import functools

import numpy as np
from families import Case

import jaxrobust as rb

CALLS = {  # on the papers' problems, a quarter to two thirds of the fewest that they report
    **{"f1": 18, "f2": 49, "f3": 94, "f4": 87, "f5": 29, "f6": 50, "absorber": 160},
    **{"P1": 38, "P2": 41, "P3": 33, "P4": 196, "P5": 40},
    **{"steering": 60, "blade": 100, "reactor": 100, "coating": 100, "truss": 80, "quiet-seat": 100},
    **{"michalewicz-2d": 30, "michalewicz-4d": 100, "michalewicz-6d": 200, "two-wells": 40, "risk-cvar": 40},
    **{"four-branch": 63, "oscillator": 30, "rare-oscillator": 67, "three-constraints": 40, "column": 40},
}


def case(name: str) -> Case:
    """Under chance constraints the error is that of the cost, and like a probability's it is relative."""
    benchmark = rb.problems.get(name)
    problem, optimum = benchmark.problem, benchmark.optimum

    def score(result: rb.Result) -> tuple[float, float, bool]:
        if isinstance(problem, rb.Reliability):
            return optimum, abs(result.value / optimum - 1), True
        value, *limits = benchmark.true_values(result.x)
        error, safe = value - optimum, max(limits, default=0) <= 1e-6
        if allowed := [measure.probability for measure in problem.constraints if isinstance(measure, rb.Chance)]:
            error, safe = error / optimum, max(benchmark.true_failure_probabilities(result.x) / allowed) <= 1.1
        return value, abs(error) if result.feasible else np.inf, safe or not result.feasible

    return Case(problem, CALLS[name], score)


CASES = {name: functools.partial(case, name) for name in CALLS}
