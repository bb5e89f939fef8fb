"""The worst-case problems of Marzat, Walter and Piet-Lahanier (2013): six test functions and a vibration absorber."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Box, Problem
from jaxrobust.problems._benchmark import Benchmark


def f1(x: Array, u: Array) -> Array:
    return (x[0] - 5) ** 2 - (u[0] - 5) ** 2


def f2(x: Array, u: Array) -> Array:
    return jnp.minimum(3 - 0.2 * x[0] + 0.3 * u[0], 3 + 0.2 * x[0] - 0.1 * u[0])


def f3(x: Array, u: Array) -> Array:
    return jnp.sin(x[0] - u[0]) / jnp.sqrt(x[0] ** 2 + u[0] ** 2)


def f4(x: Array, u: Array) -> Array:
    radius = jnp.sqrt(x[0] ** 2 + u[0] ** 2 + 1e-30)  # The small term keeps the gradient finite at the origin.
    return jnp.cos(radius) / (radius + 10)


def f5(x: Array, u: Array) -> Array:
    rosenbrock = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    return rosenbrock - u[0] * (x[0] + x[1] ** 2) - u[1] * (x[0] ** 2 + x[1])


def f6(x: Array, u: Array) -> Array:
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2 + u[0] * (x[0] ** 2 - x[1]) + u[1] * (x[0] + x[1] - 2)


def absorber(x: Array, u: Array) -> Array:
    """The normalized amplitude of the primary mass, for the absorber's damping and tuning and a forcing frequency."""
    mu = 0.1  # the absorber's mass over the primary one
    zeta1 = 0.1  # the damping ratio of the primary mass
    zeta2 = x[0]  # that of the absorber
    beta = u[0]  # the forcing frequency over the primary mass's own
    ratio = u[0] / x[1]  # the forcing frequency over the absorber's own

    real = ratio**2 * (beta**2 - 1) - beta**2 * (1 + mu) - 4 * zeta1 * zeta2 * beta * ratio + 1
    imaginary = zeta1 * beta * (ratio**2 - 1) + zeta2 * ratio * (beta**2 * (1 + mu) - 1)
    # Not jnp.hypot: compiled for a CPU, its gradient can be wrong when its arguments are fused products.
    return jnp.sqrt(((1 - ratio**2) ** 2 + (2 * zeta2 * ratio) ** 2) / (real**2 + 4 * imaginary**2))


def benchmarks() -> list[Benchmark]:
    line = Box(0, 10)
    positive = Box(1e-7, 10)
    square = Box([0, 0], [10, 10])
    names = {"design": ["zeta2", "T"], "environment": ["beta"], "outputs": ["amplitude"]}
    return [
        Benchmark("f1", "A quadratic saddle", Problem(f1, line, line), optimum=0.0, x=[5], budget=40),
        Benchmark("f2", "The lower of two planes, with a kink", Problem(f2, line, line), optimum=3.0, x=[0], budget=50),
        Benchmark(
            "f3",
            "A damped sine, steep near the origin",
            Problem(f3, positive, positive),
            optimum=0.097794302782,
            x=[10.0],
            budget=100,
        ),
        Benchmark(
            "f4",
            "A damped cosine of the radius",
            Problem(f4, line, line),
            optimum=0.042488112348,
            x=[7.044146334],
            budget=90,
        ),
        Benchmark(
            "f5",
            "The Lagrangian of a constrained Rosenbrock problem",
            Problem(f5, Box([-0.5, 0], [0.5, 1]), square),
            optimum=0.25,
            x=[0.5, 0.25],
            budget=60,
        ),
        Benchmark(
            "f6",
            "The Lagrangian of a constrained quadratic problem",
            Problem(f6, Box([-1, -1], [3, 3]), square),
            optimum=1.0,
            x=[1, 1],
            budget=60,
        ),
        Benchmark(
            "absorber",
            "Tune a vibration absorber against the worst forcing frequency",
            Problem(absorber, Box([0, 1e-3], [1, 2]), Box(0, 2.5), names=names),
            optimum=2.6225196722,
            x=[0.1988392456, 0.8619242243],
            budget=160,
        ),
    ]
