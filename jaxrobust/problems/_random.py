"""Problems whose objective is a risk measure under a distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from jaxrobust._statement.distributions import Normal
from jaxrobust._statement.problem import Problem
from jaxrobust._statement.sets import Box
from jaxrobust.problems._benchmark import Benchmark


def michalewicz(x: Array, u: Array) -> Array:
    """The additive test function of Le Riche (2014)."""
    return -sum((jnp.sin(v) * jnp.sin(jnp.arange(1.0, len(v) + 1) * v**2 / math.pi) ** 2).sum() for v in (x, u))


def two_wells(x: Array) -> Array:
    return -jnp.exp(-(((x[0] - 0.2) / 0.03) ** 2)) - 0.7 * jnp.exp(-(((x[0] - 0.7) / 0.2) ** 2))


def _michalewicz(n: int, optimum: float, budget: int) -> Benchmark:
    problem = Problem(michalewicz, Box([0] * n, math.pi), Normal([1.5, 2.1, 2][:n], [0.2, 0.2, 0.3][:n]))
    description = f"The mean of a Michalewicz function; {n} of its {2 * n} variables random"
    return Benchmark(
        f"michalewicz-{2 * n}d", description, problem, optimum, [2.0716894, 1.5707963, 1.304668][:n], budget
    )


def benchmarks() -> list[Benchmark]:
    return [
        _michalewicz(1, -1.2788971434, 30),
        _michalewicz(2, -2.5266663436, 100),
        _michalewicz(3, -3.8793764753, 200),
        Benchmark(
            "two-wells",
            "A deep, narrow well and a broad one that is better on average",
            Problem(two_wells, Box(0, 1), perturbation=Normal(0, 0.05)),
            -0.7 * 0.2 / math.sqrt(0.2**2 + 2 * 0.05**2),
            [0.7],
            40,
        ),
    ]
