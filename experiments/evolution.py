"""Evolution strategies: the convergence rates on the sphere, and CMA-ES beside pycma (`pip install cma`).

python experiments/evolution.py rates
python experiments/evolution.py pycma --runs 50
"""

from __future__ import annotations

import argparse
import functools
import multiprocessing
import os
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrobust as rb

DIMENSION, BOUND, STEP, TARGET = 10, 5.0, 0.25, 1e-8
AXES = np.geomspace(1, 1e6, DIMENSION)
OPTIMUM = np.linspace(-2, 2, DIMENSION)  # away from the centre of the box, which favours neither side


def ideal_step(mean: jax.Array, size: float) -> jax.Array:
    """`size |x| / d`, about an optimum at the centre of the unit cube."""
    return size * jnp.linalg.norm(mean - 0.5) / len(mean)


@dataclass(frozen=True, kw_only=True)
class IdealOnePlusOne(rb.methods.OnePlusOne):
    def _adapt(self, step: jax.Array, success: jax.Array, mean: jax.Array) -> jax.Array:
        return ideal_step(mean, 1.224)


@dataclass(frozen=True, kw_only=True)
class IdealSequential(rb.methods.CMAES):
    def _adapt(self, gaussian: Any, chosen: Any) -> Any:
        mean = gaussian.mean + gaussian.step * chosen.shift
        return gaussian._replace(mean=mean, step=ideal_step(mean, 0.969))


def rate(method: rb.methods.Method, dimension: int, runs: int) -> tuple[float, float]:
    """The mean and standard error of `-d E[ln(|x'| / |x|)]` for each call."""
    problem = rb.Problem(lambda x: jnp.log(x @ x) / 2, rb.Box([-1] * dimension, 1))
    first, last = 10 * dimension, 70 * dimension
    distances = rb.study(problem, runs, last, method=method).trace.value
    rates = dimension * (distances[:, first - 1] - distances[:, -1]) / (last - first)
    return rates.mean(), rates.std(ddof=1) / np.sqrt(runs)


def rates(runs: int, dimension: int = 100) -> None:
    common: dict[str, Any] = {"start": [0.3] * dimension, "step": 0.15 / np.sqrt(dimension), "restarts": 0}
    sequential = {"mirrored": True, "sequential": True, **common}
    print(f"| strategy, {dimension} variables, {runs} runs | theory | ideal step size | adapted step size |")
    print("|---|---|---|---|")
    for name, theory, *methods in (
        ("(1+1)", 0.202, IdealOnePlusOne(**common), rb.methods.OnePlusOne(**common)),
        ("(1,4), mirrored and sequential", 0.223, IdealSequential(**sequential), rb.methods.CMAES(**sequential)),
    ):
        cells = ("{:.4f} ± {:.4f}".format(*rate(method, dimension, runs)) for method in methods)
        print(f"| {name} | {theory} | {' | '.join(cells)} |", flush=True)


def sphere(z: Any, xp: Any) -> Any:
    return (z**2).sum(-1)


def ellipsoid(z: Any, xp: Any) -> Any:
    return z**2 @ AXES


def rosenbrock(z: Any, xp: Any) -> Any:
    return (100 * (z[..., 1:] + 1 - (z[..., :-1] + 1) ** 2) ** 2 + z[..., :-1] ** 2).sum(-1)


def rastrigin(z: Any, xp: Any) -> Any:
    return (z**2 + 10 * (1 - xp.cos(2 * np.pi * z))).sum(-1)


class Case(NamedTuple):
    function: Any
    budget: int
    noise: float = 0.0  # the standard deviation of the logarithm of a factor on the output


CASES = {
    "sphere": Case(sphere, 2_500),
    "ellipsoid": Case(ellipsoid, 6_000),
    "Rosenbrock": Case(rosenbrock, 20_000),
    "Rastrigin": Case(rastrigin, 200_000),
    "noisy sphere": Case(sphere, 4_000, 0.25),
}


def calls_to_target(case: Case, points: np.ndarray) -> float:
    """The number of the first call whose noiseless value meets the target; infinite if there is none."""
    reached = np.flatnonzero(case.function(points - OPTIMUM, np) <= TARGET)
    return reached[0] + 1.0 if len(reached) else np.inf


def pycma_run(name: str, bounded: bool, seed: int) -> tuple[float, int]:
    """Restarts with doubling population, until the target is met. Returns the calls to the target, and all calls."""
    import cma

    case, random, calls = CASES[name], np.random.default_rng(seed), 0
    options = {"verbose": -9, "seed": np.nan, "randn": lambda *shape: random.standard_normal(shape)}
    options |= {"bounds": [-BOUND, BOUND]} if bounded else {}
    for restart in range(10):
        start = random.uniform(-0.8 * BOUND, 0.8 * BOUND, DIMENSION)
        search = cma.CMAEvolutionStrategy(start, 2 * BOUND * STEP, {**options, "popsize": 10 * 2**restart})
        while not search.stop() and calls < case.budget:
            points = search.ask()
            values = case.function(np.array(points) - OPTIMUM, np)
            if values.min() <= TARGET:
                return calls + int(np.argmax(values <= TARGET)) + 1, calls + len(points)
            search.tell(points, (values * np.exp(case.noise * random.standard_normal(len(values)))).tolist())
            calls += len(points)
        if calls >= case.budget:
            break
    return np.inf, calls


def ours(case: Case, runs: int) -> tuple[np.ndarray, int, float, float]:
    """The calls to the target, all calls, and the seconds with and without compilation."""

    def simulator(x: jax.Array, key: jax.Array) -> jax.Array:
        value = case.function(x - OPTIMUM, jnp)
        return value * jnp.exp(case.noise * jax.random.normal(key)) if case.noise else value

    problem = rb.Problem(simulator, rb.Box([-BOUND] * DIMENSION, BOUND), noise="estimate" if case.noise else None)
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        result = rb.study(problem, runs, case.budget, method=rb.methods.CMAES(step=STEP))
        seconds.append(time.perf_counter() - began)
    hits = np.array([calls_to_target(case, points) for points in result.evaluations.points])
    return hits, int(result.calls.sum()), seconds[0], seconds[1]


def expected_calls(hits: np.ndarray, budget: int) -> float:
    """The calls of all runs, up to the target or the budget, for each run that met the target."""
    return np.minimum(hits, budget).sum() / np.isfinite(hits).sum() if np.isfinite(hits).any() else np.inf


def beside_pycma(runs: int, names: list[str], bounded: bool) -> None:
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    print(
        f"| {DIMENSION} variables, {runs} runs | calls to {TARGET:g} (runs that got there) | pycma | ratio "
        "| calls a second | pycma | speed-up | with compilation |\n|---|---|---|---|---|---|---|---|"
    )
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.map(functools.partial(pycma_run, "sphere", bounded), range(2), 1)  # imports are not timed
        for name in names:
            began = time.perf_counter()
            peer, peer_calls = np.array(pool.map(functools.partial(pycma_run, name, bounded), range(runs), 1)).T
            peer_speed = peer_calls.sum() / (time.perf_counter() - began)
            hits, calls, cold, warm = ours(CASES[name], runs)
            mine, theirs = (expected_calls(side, CASES[name].budget) for side in (hits, peer))
            print(
                f"| {name} | {mine:,.0f} ({np.isfinite(hits).sum()}) | {theirs:,.0f} ({np.isfinite(peer).sum()}) "
                f"| {mine / theirs:.2f} | {calls / warm:,.0f} | {peer_speed:,.0f} "
                f"| {calls / warm / peer_speed:.1f} | {calls / cold / peer_speed:.1f} |",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=["rates", "pycma"])
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--unbounded", action="store_true", help="spare pycma the bounds, which slow it down")
    arguments = parser.parse_args()
    if arguments.runs < 2:
        parser.error("--runs must be at least 2")
    if arguments.table == "rates":
        rates(arguments.runs)
    else:
        beside_pycma(arguments.runs, arguments.cases, not arguments.unbounded)


if __name__ == "__main__":
    main()
