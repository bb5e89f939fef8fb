"""The CPU seconds that the costliest kinds of step take once they are compiled, after many earlier calls."""

from __future__ import annotations

import time

import numpy as np
from common import main, table
from scipy import stats

import jaxrobust as rb

SIZE = 7  # of the design and of the environment
LIMITS = 6
RISK = 0.01
STRENGTHS, LOADS = np.random.default_rng(0).random((2, LIMITS, SIZE)) ** 2


def margins(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Each limit sets a lognormal load against a strength that grows with the design. It is broken above zero."""
    return np.exp(0.1 * u @ LOADS.T) - np.sqrt(x) @ STRENGTHS.T / STRENGTHS.sum(1)


def waits(solve, simulator) -> tuple[rb.Result, np.ndarray]:
    """The result of a second, warm run, and its CPU seconds from each call to the next, or to the end."""

    def stamped(*arguments):
        stamps.append(time.process_time())
        return simulator(*arguments)

    for _ in range(2):
        stamps: list[float] = []
        result = solve(stamped)
    return result, np.diff([*stamps, time.process_time()])


def joint_problem(simulator) -> rb.Problem:
    limits = [rb.Chance(RISK, joint=True)] * LIMITS
    design, inputs = rb.Box([0.5] * SIZE, 4), rb.Normal([0] * SIZE, 1)
    return rb.Problem(simulator, design, inputs, constraints=limits, cheap_objective=lambda x: (x**2).sum())


def joint_data(rows: int) -> tuple[np.ndarray, np.ndarray]:
    cube = stats.qmc.LatinHypercube(2 * SIZE, rng=0).random(rows)
    x, u = 0.5 + 3.5 * cube[:, :SIZE], 6 * cube[:, SIZE:] - 3
    return np.hstack([x, u]), margins(x, u)


def joint(_):
    def solve(simulator):
        return rb.minimize(joint_problem(simulator), 6, data=joint_data(100))

    result, seconds = waits(solve, margins)
    inputs = np.random.default_rng(1).normal(size=(10**6, SIZE))
    risk = (margins(result.x, inputs) > 0).any(1).mean()
    header = ["joint chance, 14 variables", "s for a step", "s for the answer", "cost", "true risk over the allowed"]
    table(header, [("100 calls", np.median(seconds[:-1]), seconds[-1], result.value, risk / RISK)])


def _probability(rows: int) -> None:
    def excess(u):
        return u.sum(-1) / np.sqrt(SIZE) + 0.2 * np.log(np.cosh(u[..., 0] - u[..., 1])) - 3

    def solve(simulator):
        points = 8 * stats.qmc.LatinHypercube(SIZE, rng=0).random(rows - 2) - 4
        return rb.failure_probability(
            simulator, rb.Normal([0] * SIZE, 1), above=0, budget=2, data=(points, excess(points))
        )

    result, (step, answer) = waits(solve, excess)
    header = ["probability, 7 inputs", "s for a step", "s for the answer", "estimate"]
    table(header, [(f"{rows} calls", step, answer, result.probability)])


if __name__ == "__main__":
    main(__doc__, {"joint": joint, "probability": lambda _: _probability(100), "large": lambda _: _probability(1000)})
