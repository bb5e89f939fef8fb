"""The constrained worst-case problems of ur Rehman and Langelaar (2017), Appendix 2.

Each returns its objective `f` and then its constraints `h`, which are met at or below zero.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Ball, Box, Problem
from jaxrobust.problems._benchmark import Benchmark


def p1(x: Array, u: Array) -> Array:
    f = 5 * (x**2).sum() - (u**2).sum() + x[0] * (-u[0] + u[1] + 5) + x[1] * (u[0] - u[1] + 3)
    return jnp.stack([f, -(x[0] ** 2) + 5 * x[1] - u[0] + u[1] ** 2 - 1])


def p2(x: Array, u: Array) -> Array:
    f = 4 * (x[0] - 2) ** 2 - 2 * u[0] ** 2 + x[0] ** 2 * u[0] - u[1] ** 2 + 2 * x[1] ** 2 * u[1]
    return jnp.stack([f, 5 * x[0] - x[1] ** 2 + u[0] + u[1] - 2])


def p3(x: Array, u: Array) -> Array:
    return jnp.append(p2(x, u), -2 * x[1] + u[0])


def p4(x: Array, u: Array) -> Array:
    quadratic = 2 * x[0] * x[4] + 3 * x[3] * x[1] + x[4] * x[2] + 5 * x[3] ** 2 + 5 * x[4] ** 2
    coupling = -x[3] * (u[3] - u[4] - 5) + x[4] * (u[3] - u[4] + 3) + (u[:3] * (x[:3] ** 2 - 1)).sum()
    h = 5 * x[0] - x[1] + x[2] + x[3] - x[4] + u[0] - u[1] + u[2] + u[3] - u[4]
    return jnp.stack([quadratic + coupling - (u**2).sum(), h])


def p5(x: Array) -> Array:
    a = x[0]
    b = x[1]
    first = 2 * a**6 - 12.2 * a**5 + 21.2 * a**4 - 6.4 * a**3 - 4.7 * a**2 + 6.2 * a
    second = b**6 - 11 * b**5 + 43.3 * b**4 - 74.8 * b**3 + 56.9 * b**2 - 10 * b
    mixed = a * b * (-4.1 - 0.1 * a * b + 0.4 * b + 0.4 * a)
    h1 = (a - 1.5) ** 4 + (b - 1.5) ** 4 - 10.125
    h2 = -((2.5 - a) ** 3) - (b + 1.5) ** 3 + 15.75
    return jnp.stack([first + second + mixed, h1, h2])


def benchmarks() -> list[Benchmark]:
    square = Box([-5, -5], [5, 5])
    return [
        Benchmark(
            "P1",
            "A quadratic saddle with one constraint",
            Problem(p1, square, square, constraints=1),
            optimum=86.929179036,
            x=[-3.944414205, -2.688319315],
            budget=80,
        ),
        Benchmark(
            "P2",
            "A cubic with one constraint and two optima, mirrored in x2",
            Problem(p2, square, square, constraints=1),
            optimum=44.871200904,
            x=[-1.092216149, 1.593398649],
            budget=80,
        ),
        Benchmark(
            "P3",
            "P2 with a second constraint",
            Problem(p3, square, square, constraints=2),
            optimum=59.591875781,
            x=[-0.35, 2.5],
            budget=70,
        ),
        Benchmark(
            "P4",
            "A cubic in ten variables with one constraint",
            Problem(p4, Box([-5] * 5, 5), Box([-3] * 5, 3), constraints=1),
            optimum=-0.52360724257,
            x=[-2.081368558, 1.845192093, -1.439177791, -1.051076731, 0.257710595],
            budget=200,
        ),
        Benchmark(
            "P5",
            "A polynomial with two constraints and implementation error in a disc",
            Problem(p5, Box([-0.5, -0.5], [3.5, 3.5]), perturbation=Ball(0.5), constraints=2),
            optimum=7.0675034016,
            x=[0.2221130072, 0.9052680071],
            budget=60,
        ),
    ]
