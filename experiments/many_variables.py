"""Many variables, many random inputs, and positive variables whose range is wide.

Each run is added to a file as it ends, and is not made again. Delete that file after a change to the code.
The parts "botorch" and "turbo" need BoTorch, and are run only if they are named.
"""

from __future__ import annotations

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import RUNS, in_fresh_process, peak_gigabytes, table
from curves import Tower
from scipy import stats

import jaxrobust as rb

Row = dict[str, float]

# Designs.

_SHARPNESS = np.array(
    [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]]
)
_WELLS = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def hartmann(x: np.ndarray) -> float:
    """Hartmann's function of the first six variables. The optimum is -3.32237, and the second basin -3.203."""
    return -np.array([1, 1.2, 3, 3.2]) @ np.exp(-(_SHARPNESS * (x[:6] - _WELLS) ** 2).sum(1))


def tower() -> rb.Problem:
    truss = Tower()
    limits = [rb.Limit("sway", lower=-0.25, upper=0.25), rb.Limit("stress", lower=-25, upper=25)]
    weight = rb.Minimize(lambda areas: areas @ truss.weights)
    return rb.Problem(truss, rb.Box([0.1] * 16, 3), objective=weight, constraints=limits)


def vessel() -> rb.Problem:
    """A geometric program, whose three variables span two decades each."""

    def simulator(x: np.ndarray) -> float:
        return 40 / x.prod() + 40 * x[1] * x[2] + 10 * x[0] * x[1] + 20 * x[0] * x[2]

    return rb.Problem(simulator, rb.Box([0.1] * 3, 10))


def bowl() -> rb.Problem:
    """A quadratic in variables that span three decades, which any warp would spoil."""
    return rb.Problem(lambda x: 1 + ((x - [3, 5, 7]) ** 2).sum() + (x[0] - x[1] + 2) ** 2, rb.Box([0.01] * 3, 10))


# Probabilities.


def lognormal_sum() -> rb.Reliability:
    return rb.Reliability(lambda u: 40 + 0.6 * 40**0.5 - u.sum(), rb.LogNormal([1] * 40, 0.2), below=0)


def of_scores(limit_state: Callable[[np.ndarray], float], inputs: int) -> Callable[[], rb.Reliability]:
    return lambda: rb.Reliability(limit_state, rb.Normal([0] * inputs, 1), below=0)


# Three orthogonal directions among 25 inputs, none of which is near an axis.
_DIRECTIONS = np.linalg.qr(np.random.default_rng(0).normal(size=(25, 3)))[0].T


def rp63(z: np.ndarray) -> float:
    return 0.1 * (z[1:] ** 2).sum() - 4.5 - z[0]


def curved_ridge(z: np.ndarray) -> float:
    along, across, _ = _DIRECTIONS @ z
    return 3 - along + 0.25 * across**2


def two_planes(z: np.ndarray) -> float:
    first, second, _ = _DIRECTIONS @ z
    return min(3 - first, 3.2 - second)


def few_of_many(z: np.ndarray) -> float:
    return 3.2 - z[0] - 0.3 * z[1] * z[2] + 0.02 * z[3:].sum()


def _over_a_normal(function: Callable[[float], float]) -> float:
    return stats.norm.expect(function, lb=-9, ub=9)


class Case(NamedTuple):
    state: Callable[[], rb.Problem | rb.Reliability]
    budget: int
    truth: float


CASES = {
    "hartmann": Case(lambda: rb.Problem(hartmann, rb.Box([0] * 60, 1)), 100, -3.32237),
    "tower": Case(tower, 150, 379.62),
    "vessel": Case(vessel, 40, 100.0),
    "bowl": Case(bowl, 40, 1.0),
    "lognormal sum": Case(lognormal_sum, 120, 1.98e-3),
    "rp63": Case(of_scores(rp63, 100), 400, stats.chi2(99).expect(lambda s: stats.norm.cdf(4.5 - 0.1 * s), ub=300)),
    "curved ridge": Case(of_scores(curved_ridge, 25), 180, _over_a_normal(lambda t: stats.norm.sf(3 + 0.25 * t**2))),
    "two planes": Case(of_scores(two_planes, 25), 180, 1 - stats.norm.cdf(3) * stats.norm.cdf(3.2)),
    "few of many": Case(
        of_scores(few_of_many, 25),
        180,
        _over_a_normal(lambda t: stats.norm.sf(3.2 / np.sqrt(1 + 0.09 * t**2 + 22 * 0.02**2))),
    ),
}


def default_run(name: str, seed: int) -> Row:
    state, budget, truth = CASES[name]
    result = rb.minimize(state(), budget, seed=seed)
    low, high = result.interval
    value = float(result.value) if result.feasible else np.inf
    return {
        "value": value,
        "low": float(low),
        "high": float(high),
        "covers": bool(low <= truth <= high),
        "warned": bool(result.warnings),
    }


def _first_calls(seed: int):
    """Twenty Sobol points of Hartmann's problem and their gains, as torch tensors, for a peer that maximizes."""
    import torch

    torch.set_num_threads(1)
    torch.manual_seed(seed)
    points = torch.quasirandom.SobolEngine(60, scramble=True, seed=seed).draw(20, dtype=torch.float64)
    return points, torch.tensor([[-hartmann(x.numpy())] for x in points])


def botorch_run(seed: int) -> Row:
    """Hartmann's problem by BoTorch's default model and log EI. A run takes minutes."""
    import torch
    from botorch.acquisition import LogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    points, gains = _first_calls(seed)
    bounds = torch.tensor([[0.0] * 60, [1.0] * 60], dtype=torch.float64)
    while len(points) < CASES["hartmann"].budget:
        model = SingleTaskGP(points, gains)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        criterion = LogExpectedImprovement(model, gains.max())
        point, _ = optimize_acqf(criterion, bounds, 1, 4, 512, options={"sample_around_best": True})
        points = torch.cat([points, point])
        gains = torch.cat([gains, torch.tensor([[-hartmann(point[0].numpy())]])])
    return {"value": -float(gains.max())}


def turbo_run(seed: int) -> Row:
    """Hartmann's problem by TuRBO-1 (Eriksson et al., 2019) on BoTorch's default model, with 2,000 candidates."""
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    points, gains = _first_calls(seed)
    side, successes, failures = 0.8, 0, 0  # The budget ends before the box could shrink to a restart.
    while len(points) < CASES["hartmann"].budget:
        model = SingleTaskGP(points, gains)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

        # The box has the volume of a cube of that side, and the proportions of the length scales.
        centre = points[gains.argmax()]
        scales = model.covar_module.lengthscale.detach()[0]
        reach = side / 2 * scales / scales.log().mean().exp()
        lower, upper = (centre - reach).clamp(0, 1), (centre + reach).clamp(0, 1)
        shares = torch.quasirandom.SobolEngine(60, scramble=True).draw(2000, dtype=torch.float64)
        candidates = torch.where(torch.rand(2000, 60) < 20 / 60, lower + (upper - lower) * shares, centre)
        with torch.no_grad():
            point = candidates[model.posterior(candidates).rsample().argmax()]

        gain = -hartmann(point.numpy())
        has_gained = gain > gains.max() + 1e-3 * gains.max().abs()
        successes = successes + 1 if has_gained else 0
        failures = 0 if has_gained else failures + 1
        if successes == 3:
            side, successes = min(2 * side, 1.6), 0
        if failures == 60:
            side, failures = side / 2, 0
        points = torch.cat([points, point[None]])
        gains = torch.cat([gains, torch.tensor([[gain]])])
    return {"value": -float(gains.max())}


PEERS = {"botorch": botorch_run, "turbo": turbo_run}


def remembered(path: Path, name: str, seed: int) -> Row:
    """One run, from the file if it is there."""
    for line in path.read_text().splitlines() if path.exists() else []:
        record = json.loads(line)
        if (record["name"], record["seed"]) == (name, seed):
            return record
    row = PEERS[name](seed) if name in PEERS else default_run(name, seed)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        print(json.dumps({"name": name, "seed": seed, **row}), file=file)
    return row


def accuracy(path: Path, name: str, seeds: range) -> list[object]:
    """The relative errors, and for a probability how many intervals hold the truth, or miss it without a warning."""
    state, budget, truth = CASES["hartmann" if name in PEERS else name]
    rows = [remembered(path, name, seed) for seed in seeds]
    values = np.array([row["value"] for row in rows])
    errors = np.abs(values / truth - 1)
    cells = [name, budget, len(rows), f"{truth:.5g}", f"{np.median(values):.5g}", np.median(errors), errors.max()]
    if not isinstance(state(), rb.Reliability):
        return [*cells, "", "", ""]
    silent = sum(not row["covers"] and not row["warned"] for row in rows)
    return [*cells, sum(row["covers"] for row in rows), sum(row["warned"] for row in rows), silent]


# The cost of a step.


def scaling_problem(kind: str, size: int) -> rb.Problem | rb.Reliability:
    """A smooth problem for each default, in which all of `size` variables matter."""
    weights = np.geomspace(1, 0.01, size)

    def response(*parts: np.ndarray) -> float:
        return weights @ np.sin(2 * np.concatenate(parts) - 2)

    def with_a_limit(*parts: np.ndarray) -> list[float]:
        return [response(*parts), np.concatenate(parts).mean() ** 2 - 0.3]

    def both(x: np.ndarray) -> dict[str, float]:
        return {"first": response(x), "second": response(1 - x)}

    whole = rb.Box([0] * size, 1)
    half = rb.Box([0] * (size // 2), 1)
    normals = rb.Normal([0.5] * (size // 2), 0.1)
    if kind == "deterministic":
        return rb.Problem(response, whole)
    if kind == "constrained":
        return rb.Problem(with_a_limit, whole, constraints=1)
    if kind == "trade-off":
        return rb.Problem(both, whole, objective=[rb.Minimize("first"), rb.Minimize("second")])
    if kind == "worst case":
        return rb.Problem(response, half, half)
    if kind == "mean":
        return rb.Problem(response, half, normals)
    if kind == "quantile":
        return rb.Problem(response, half, normals, objective=rb.Quantile(0.9))
    if kind == "chance":
        return rb.Problem(with_a_limit, half, normals, constraints=[rb.Chance(0.01)])
    return rb.Reliability(lambda u: 3 * np.linalg.norm(weights) - weights @ u, rb.Normal([0] * size, 1), below=0)


KINDS = ("deterministic", "constrained", "trade-off", "worst case", "mean", "quantile", "chance", "probability")


def step_cost(kind: str, size: int) -> list[object]:
    """The processor time before the first step is over, the median of the later steps to call 24, and the memory."""
    start = time.process_time()
    times: list[float] = []
    rb.minimize(scaling_problem(kind, size), 24, callback=lambda progress: times.append(time.process_time()))
    return [kind, size, times[12] - start, 1e3 * np.median(np.diff(times[12:])), peak_gigabytes()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join([*CASES, *PEERS])} and scaling")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--save", type=Path, default=RUNS / "many_variables.jsonl")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--sizes", nargs="+", type=int, default=[50, 200])
    options = parser.parse_args()
    parts = options.parts or [*CASES, "scaling"]
    if unknown := set(parts) - {*CASES, *PEERS, "scaling"}:
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")

    seeds = range(options.first, options.first + options.runs)
    header = ["problem", "calls", "runs", "truth", "median", "median error", "worst", "covered", "warned", "silent"]
    if problems := [name for name in parts if name != "scaling"]:
        table(header, (accuracy(options.save, name, seeds) for name in problems))
    if "scaling" in parts:
        costs = (in_fresh_process(step_cost, kind, size) for kind in options.kinds for size in options.sizes)
        table(["problem", "variables", "s to compile", "ms for a step", "peak GiB"], costs)


if __name__ == "__main__":
    main()
