"""Fronts judged on the true functions. The part `botorch` needs the `peers` extra."""

from __future__ import annotations

import time
from typing import Any

import common
import numpy as np
import stated_problems
from scipy import special

import jaxrobust as rb

REFERENCE = np.array([18.0, 6.0])


def hypervolume(values: np.ndarray, reference: np.ndarray) -> float:
    values = values[(values < reference).all(1)]
    values = values[np.argsort(values[:, 0])]
    return float(np.diff(values[:, 0], append=reference[0]) @ (reference[1] - np.minimum.accumulate(values[:, 1])))


def branin_currin(x: Any) -> np.ndarray:
    a, b = x[..., 0], np.maximum(x[..., 1], 1e-9)
    currin = (1 - np.exp(-1 / (2 * b))) * np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return np.stack([stated_problems.branin(15 * a - 5, 15 * b), currin], -1)


def timed(problem: rb.Problem, budget: int, runs: int) -> tuple[list[rb.Result], float]:
    """The runs, and the median seconds of one."""
    results, times = [], [time.perf_counter()]
    for seed in range(runs):
        results.append(rb.minimize(problem, budget, seed=seed))
        times.append(time.perf_counter())
    return results, float(np.median(np.diff(times)))


def two_objectives(runs: int) -> None:
    objectives = [rb.Minimize("branin"), rb.Minimize("currin")]
    problem = rb.Problem(
        branin_currin, rb.Box([0, 0], 1), objective=objectives, names={"outputs": ["branin", "currin"]}
    )
    results, seconds = timed(problem, 50, runs)
    volumes = [hypervolume(branin_currin(result.front.x), REFERENCE) for result in results]
    called = [hypervolume(result.evaluations.outputs, REFERENCE) for result in results]
    header = ["hypervolume of 59.36, median", "least", "of the calls alone", "seconds", "warned"]
    common.table(
        header,
        [
            [
                f"{np.median(volumes):.2f}",
                f"{min(volumes):.2f}",
                f"{np.median(called):.2f}",
                seconds,
                common.percent([bool(r.warnings) for r in results]),
            ]
        ],
    )


def botorch(runs: int) -> None:
    import torch
    from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    rows, bounds = [], torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    for seed in range(runs):
        torch.manual_seed(seed)
        start, x = time.perf_counter(), torch.quasirandom.SobolEngine(2, True, seed).draw(6, dtype=torch.float64)
        while len(x) < 50:
            model = SingleTaskGP(x, torch.tensor(-branin_currin(x.numpy())))
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            criterion = qLogNoisyExpectedHypervolumeImprovement(model, (-REFERENCE).tolist(), x, prune_baseline=True)
            x = torch.cat([x, optimize_acqf(criterion, bounds, 1, num_restarts=10, raw_samples=512)[0]])
        rows.append((hypervolume(branin_currin(x.numpy()), REFERENCE), time.perf_counter() - start))
    common.table(
        ["qLogNEHVI's hypervolume, median", "seconds"], [[f"{np.median(rows, 0)[0]:.2f}", np.median(rows, 0)[1]]]
    )


def loss(x: Any, u: Any) -> Any:
    return (
        (1 + 0.3 * u) ** 2 / (0.2 + x[..., 0] * x[..., 1]) + (x[..., 2] - 0.4 - 0.1 * u) ** 2 + np.exp(-3 * x[..., 1])
    )


def cost(x: Any) -> Any:
    return x[..., 0] + 2 * x[..., 1] + 0.5 * x[..., 2]


def cost_against_quantile(runs: int) -> None:
    draws = special.ndtri((np.arange(400) + 0.5) / 400)

    def true(x: np.ndarray) -> np.ndarray:
        return np.stack([cost(x), np.quantile(loss(x[:, None], draws), 0.9, axis=1, method="hazen")], 1)

    grid = true(np.stack(np.meshgrid(*[np.linspace(0, 1, 41)] * 3), -1).reshape(-1, 3))
    reference = 1.1 * np.array([grid[grid[:, 1].argmin(), 0], grid[grid[:, 0].argmin(), 1]])
    objectives = [rb.Minimize(cost), rb.Minimize("loss", rb.Quantile(0.9))]
    problem = rb.Problem(
        lambda x, u: {"loss": loss(x, u[0])}, rb.Box([0] * 3, 1), rb.Normal(0, 1), objective=objectives
    )
    results, seconds = timed(problem, 60, runs)
    lost = [1 - hypervolume(true(result.front.x), reference) / hypervolume(grid, reference) for result in results]
    common.table(
        ["hypervolume lost, median", "most", "seconds"],
        [[common.percent(np.median(lost)), common.percent(max(lost)), seconds]],
    )


def cost_against_risk(runs: int) -> None:
    objectives = [rb.Minimize(stated_problems.area), rb.Minimize(rb.Limit("capacity", lower=1.4622e6))]
    results, seconds = timed(stated_problems.column(objective=objectives), 60, runs)
    indices, sides = -special.ndtri(np.geomspace(0.1, 1e-4, 30)), np.linspace(150, 350, 2001)
    least = np.interp(indices, stated_problems.column_index(sides, sides), sides**2)
    curves = [np.interp(indices, -special.ndtri(r.front.values[:, 1]), r.front.values[:, 0]) for r in results]
    errors = np.abs(np.array(curves) / least - 1).max(1)
    common.table(
        ["largest error of the cost, median", "worst run", "seconds"],
        [[common.percent(np.median(errors)), common.percent(errors.max()), seconds]],
    )


if __name__ == "__main__":
    parts = two_objectives, cost_against_quantile, cost_against_risk, botorch
    common.main(__doc__, {part.__name__: part for part in parts}, runs=20)
