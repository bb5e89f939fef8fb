"""How time and memory grow, what float32 costs, and what gradients save. Run it on a quiet machine."""

from __future__ import annotations

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from common import in_fresh_process, main, peak_gigabytes, table
from threadpoolctl import threadpool_limits

import jaxrobust as rb
from jaxrobust._programs.xla import options
from jaxrobust.kriging._family import Family, Sample


def seconds(function, *arguments, repeats=5):
    """The least of several timings, after one to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    return min(times[1:])


def data(n, dimension):
    points = np.random.default_rng(0).random((n, dimension))
    return points, np.sin(3 * points).sum(1) + points[:, 0] * points[:, -1]


def _runs():
    problem, method = rb.problems.get("branin").problem, rb.methods.EGO(initial=10)
    times = [
        (n, seconds(lambda n=n: rb.study(problem, n, 40, method=method), repeats=1), peak_gigabytes())
        for n in (10, 100, 1000)
    ]
    return [(n, total, 1e3 * total / n, memory) for n, total, memory in times]


def runs(_):
    table(["EGO runs on Branin", "s", "ms per run", "peak GB"], in_fresh_process(_runs))


def _step(n, dimension):
    """The mean time of ten calls of the default worst-case method, after `n` earlier ones."""
    half = dimension // 2
    cube = rb.Box([0] * half, [1] * half)

    def simulator(x, u):
        stamps.append(time.perf_counter())
        return np.sin(3 * np.r_[x, u]).sum() + x[0] * u[-1]

    stamps = []
    rb.minimize(rb.Problem(simulator, cube, cube), 11, data=data(n, dimension))
    return n, dimension, np.diff(stamps).mean(), np.diff(stamps).max(), peak_gigabytes()


def steps(_):
    sizes = ((50, 2), (50, 20), (200, 10), (450, 10), (1000, 10))
    table(
        ["points", "dimensions", "s per step", "slowest", "peak GB"], (in_fresh_process(_step, *size) for size in sizes)
    )


def _constrained(count):
    """A design under that many chance constraints, all of which lie near the optimum."""
    angles = np.linspace(0.2, 1.4, count + 2)[1:-1]

    def limits(x, u):
        return 1 + 0.1 * u[0] - np.cos(angles) * x[0] - np.sin(angles) * x[1] ** 1.2

    problem = rb.Problem(
        limits, rb.Box([0, 0], 3), rb.Normal(0, 1), constraints=[rb.Chance(1e-3)] * count, cheap_objective=jnp.sum
    )
    return count, seconds(rb.minimize, problem, 30, repeats=1), peak_gigabytes()


def constraints(_):
    rows = (in_fresh_process(_constrained, count) for count in (1, 10, 100))
    table(["chance constraints", "s for 30 calls, warm", "peak GB"], rows)


def likelihood(_):
    def lapack(matrix):
        return scipy.linalg.lapack.dpotri(scipy.linalg.lapack.dpotrf(matrix, lower=True)[0], lower=True)

    def rows():
        for n, dimension in ((50, 2), (200, 10), (450, 10), (1000, 10), (1000, 20)):
            points, values = map(jnp.asarray, data(n, dimension))
            family = Family(rb.kriging.Gaussian(), "constant", dimension, "guard", regularized=True)
            sample = Sample(points, values[:, None], jnp.ones(n, bool), jnp.zeros(n))
            ours = seconds(
                jax.jit(jax.value_and_grad(family.loss), compiler_options=options()),
                family.initial().position,
                sample,
                repeats=20,
            )
            bare = seconds(lapack, np.asfortranarray(np.eye(n) + 0.5), repeats=20)
            yield n, dimension, 1e3 * ours, 1e3 * bare, ours / bare

    with jax.enable_x64(True), threadpool_limits(1):
        table(["points", "dimensions", "likelihood and gradient, ms", "dpotrf and dpotri, ms", "ratio"], rows())


def _predict(m):
    with jax.enable_x64(True):
        model = rb.kriging.condition(*data(200, 2), 0.3)
        points = jax.device_put(np.random.default_rng(1).random((m, 2)))
        return f"{m:,}", seconds(rb.kriging.predict, model, points, repeats=1), peak_gigabytes(), 32 * m / 2**30


def prediction(_):
    header = ["points predicted", "s", "peak GB", "of which inputs and outputs"]
    table(header, (in_fresh_process(_predict, m) for m in (10**6, 10**7)))


def precision(runs):
    def rows():
        for name, budget in (("branin", 40), ("P5", 40), ("michalewicz-2d", 30)):
            benchmark = rb.problems.get(name)
            studies = (rb.study(benchmark.problem, runs, budget, dtype=dtype) for dtype in ("float64", "float32"))
            yield name, budget, *(np.median(benchmark.gap(result.x)) for result in studies)

    table(["median true gap", "calls", "float64", "float32"], rows())


def gradients(runs):
    def calls_needed(benchmark, result, gap):
        """The median of the calls after which the design stays feasible and within `gap`."""
        stride = max(result.trace.x.shape[1] // 25, 1)
        calls = np.arange(result.trace.x.shape[1], 0, -stride)[::-1]
        values = benchmark.true_values(result.trace.x[:, calls - 1].reshape(-1, result.x.shape[1]))
        good = ((values[:, 0] - benchmark.optimum <= gap) & (values[:, 1:].max(1, initial=0) <= 0)).reshape(
            -1, len(calls)
        )
        return np.median(np.where(np.cumprod(good[:, ::-1], 1)[:, ::-1], calls, np.inf).min(1))

    def rows():
        for name, gap, budgets in (("absorber", 2.6e-3, (160, 70)), ("P4", 0.13, (196, 36))):
            benchmark = rb.problems.get(name)
            problem = benchmark.problem
            with_slopes = rb.Problem(
                problem.simulator,
                problem.design,
                problem.environment,
                constraints=problem.constraints,
                gradient="autodiff",
            )
            studies = (rb.study(p, runs, budget) for p, budget in zip((problem, with_slopes), budgets, strict=True))
            yield name, gap, *(calls_needed(benchmark, result, gap) for result in studies)

    table(["median calls", "to a true gap of", "values only", "with gradients"], rows())


if __name__ == "__main__":
    parts = (runs, steps, constraints, likelihood, prediction, precision, gradients)
    main(__doc__, {part.__name__: part for part in parts}, runs=6)
