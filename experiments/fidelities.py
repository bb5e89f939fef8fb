"""What a coarse level saves: the median cost at which a design is first within 0.1% of the range of the optimum."""

from __future__ import annotations

from typing import Any

import common
import jax
import numpy as np

import jaxrobust as rb

SOLVED = 1e-3
HARTMANN = rb.problems.get("hartmann6")
_A = np.array([[10, 3, 17, 3.5, 1.7, 8], [1312, 1696, 5569, 124, 8283, 5886]])
_hartmann = jax.jit(HARTMANN.problem.simulator)


def forrester(x: Any) -> Any:
    return (6 * x[0] - 2) ** 2 * np.sin(12 * x[0] - 4)


def hartmann(x: Any, weight: float = 1.0) -> float:
    return float(_hartmann(x)) + (1 - weight) * np.exp(-_A[0] @ (x - 1e-4 * _A[1]) ** 2)


def waves(x: Any, u: Any) -> Any:
    return (x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2 + 0.3 * np.sin(5 * x[0] + 3 * u[0]) * np.cos(4 * x[1] - 2 * u[0])


def worst_of_waves(x: Any) -> Any:
    return waves(np.asarray(x)[..., None], [np.linspace(0, 1, 401)]).max(-1)


_GRID = worst_of_waves(np.meshgrid(*[np.linspace(0, 1, 201)] * 2))
ONE, TWO = (rb.Box(0, 1),), (rb.Box([0, 0], 1), rb.Box(0, 1))
FORRESTER = forrester, ONE, forrester, -6.02074, 21.85, 20
WAVES = waves, TWO, worst_of_waves, _GRID.min(), np.ptp(_GRID), 50
CASES: dict[
    str, tuple[Any, ...]
] = {  # the coarse level and its cost; the true one, its variables, measure, optimum and range; the budget
    "forrester": (lambda x: 0.5 * forrester(x) + 10 * (x[0] - 0.5) - 5, 0.05, *FORRESTER),
    "hartmann6": (lambda x: hartmann(x, 0.9), 0.1, hartmann, (rb.Box([0] * 6, 1),), hartmann, -3.32237, 3.32, 80),
    "worst-case": (lambda x, u: 0.8 * waves(x, u) + 0.2 * x[0] - 0.1 * u[0] + 0.3, 0.05, *WAVES),
    "useless": (lambda x, u: np.sin(9 * x[0] * x[1] + 4 * u[0]), 0.05, *WAVES),
    "misleading": (lambda x, u: waves(x[::-1], u), 0.05, *WAVES),
    "misleading-forrester": (lambda x: forrester(1 - x), 0.05, *FORRESTER),
}


def row(name: str, runs: int) -> list[Any]:
    coarse, price, fine, variables, measure, optimum, spread, budget = CASES[name]

    def cost_to_solve(result: rb.Result) -> float:
        gaps = np.array([measure(x) - optimum if np.isfinite(x).all() else np.inf for x in result.trace.x])
        costs = np.cumsum(result.problem.price(result.evaluations.points))
        return costs[(gaps < SOLVED * spread).argmax()] if gaps[-1] < SOLVED * spread else np.inf

    def wrong(result: rb.Result) -> bool:
        truth = measure(result.x)
        return not result.warnings and max(result.interval[0] - truth, truth - result.interval[1]) > 0.01 * abs(truth)

    both = rb.Problem(lambda *parts, fidelity: (coarse, fine)[fidelity](*parts), *variables, fidelities=[price, 1])
    single, mixed = (
        [rb.minimize(p, budget, seed=seed) for seed in range(runs)] for p in (rb.Problem(fine, *variables), both)
    )
    costs = np.array([list(map(cost_to_solve, results)) for results in (single, mixed)])
    medians, solved = np.median(costs, 1), map(common.percent, np.isfinite(costs))
    return [name, *medians, medians[1] / medians[0], *solved, common.percent(list(map(wrong, mixed)))]


if __name__ == "__main__":
    options = common.arguments(__doc__, CASES, runs=20)
    header = [
        "problem",
        "true level alone",
        "with the coarse level",
        "ratio",
        "solved alone",
        "with it",
        "silently wrong",
    ]
    common.table(header, (row(name, options.runs) for name in options.parts or CASES))
