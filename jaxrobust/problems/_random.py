"""Problems whose objective is a risk measure under a distribution."""

from __future__ import annotations

import math
from statistics import NormalDist

import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Box, CVaR, Mean, MeanPlusStd, Measure, Normal, Problem, Quantile
from jaxrobust.problems._benchmark import Benchmark


def michalewicz(x: Array, u: Array) -> Array:
    """The additive test function of Le Riche (2014)."""
    v = jnp.stack([x, u])
    return -(jnp.sin(v) * jnp.sin(jnp.arange(1.0, len(x) + 1)[None] * v**2 / math.pi) ** 2).sum()


def two_wells(x: Array) -> Array:
    return -jnp.exp(-(((x[0] - 0.2) / 0.03) ** 2)) - 0.7 * jnp.exp(-(((x[0] - 0.7) / 0.2) ** 2))


def hedge(x: Array, u: Array) -> Array:
    """The price of covering `x` out of ten units, plus a random loss on the rest."""
    return x[0] * (jnp.log(x[0]) - 1) + (10 - x[0]) * u[0]


def _hedge(name: str, measure: Measure, risk: float) -> Benchmark:
    """The output is affine in u, so the best cover is `exp(risk)`, where `risk` is the measure of u itself."""
    names = {"design": ["cover"], "environment": ["loss"], "outputs": ["cost"]}
    problem = Problem(hedge, Box(0.25, 9), Normal(0, 1), objective=measure, names=names)
    description = f"How much of a random loss to cover, judged by {measure}"
    return Benchmark(
        f"risk-{name}", description, problem, optimum=10 * risk - math.exp(risk), x=[math.exp(risk)], budget=40
    )


def _michalewicz(n: int, optimum: float, budget: int) -> Benchmark:
    """The function has `n` design variables and `n` random ones, for `n` up to three."""
    environment = Normal(mean=[1.5, 2.1, 2][:n], std=[0.2, 0.2, 0.3][:n])
    problem = Problem(michalewicz, Box([0] * n, math.pi), environment)
    description = f"The mean of a Michalewicz function; {n} of its {2 * n} variables random"
    design = [2.0716894, 1.5707963, 1.304668][:n]
    return Benchmark(f"michalewicz-{2 * n}d", description, problem, optimum=optimum, x=design, budget=budget)


def benchmarks() -> list[Benchmark]:
    decile = NormalDist().inv_cdf(0.9)
    return [
        _michalewicz(1, optimum=-1.2788971434, budget=30),
        _michalewicz(2, optimum=-2.5266663436, budget=100),
        _michalewicz(3, optimum=-3.8793764753, budget=200),
        Benchmark(
            "two-wells",
            "A deep, narrow well and a broad one that is better on average",
            Problem(two_wells, Box(0, 1), perturbation=Normal(0, 0.05)),
            optimum=-0.7 * 0.2 / math.sqrt(0.2**2 + 2 * 0.05**2),
            x=[0.7],
            budget=40,
        ),
        _hedge("mean", Mean(), 0.0),
        _hedge("deviation", MeanPlusStd(2), 2.0),
        _hedge("quantile", Quantile(0.9), decile),
        _hedge("cvar", CVaR(0.9), NormalDist().pdf(decile) / 0.1),
    ]
