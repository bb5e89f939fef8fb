"""Failure probabilities (Echard, Gayton and Lemaire 2011) and reliability-based design (Moustapha et al. 2016)."""

from __future__ import annotations

import math
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Box, Chance, LogNormal, Normal, Problem, Reliability
from jaxrobust.problems._benchmark import Benchmark

_SERVICE_LOAD = 1.4622e6  # newtons


def four_branch(u: Array) -> Array:
    along = jnp.abs(u[0] + u[1])
    across = jnp.abs(u[0] - u[1])
    return jnp.minimum(3 + 0.1 * across**2 - along / math.sqrt(2), 6 / math.sqrt(2) - across)


def rastrigin(u: Array) -> Array:
    return 10 - (u**2 - 5 * jnp.cos(2 * math.pi * u)).sum()


def oscillator(u: Array) -> Array:
    """Three times the yield displacement less the peak displacement under a rectangular pulse."""
    mass, first_spring, second_spring, reach, force, duration = u
    stiffness = first_spring + second_spring
    return 3 * reach - jnp.abs(2 * force / stiffness * jnp.sin(jnp.sqrt(stiffness / mass) * duration / 2))


def three_constraints(x: Array) -> Array:
    first = x[0] ** 2 * x[1] / 20
    second = (x[0] + x[1] - 5) ** 2 / 30 + (x[0] - x[1] - 12) ** 2 / 120
    return 1 - jnp.stack([first, second, 80 / (x[0] ** 2 + 8 * x[1] + 5)])


def column(x: Array, u: Array) -> Array:
    """The service load less the buckling load, in newtons."""
    factor, modulus, length = u
    return _SERVICE_LOAD - factor * math.pi**2 * modulus * x[0] * x[1] ** 3 / (12 * length**2)


def _oscillator(force: float, force_std: float) -> Reliability:
    inputs = Normal([1, 1, 0.1, 0.5, force, 1], [0.05, 0.1, 0.01, 0.05, force_std, 0.2])
    return Reliability(oscillator, inputs, below=0, names={"environment": ["m", "c1", "c2", "r", "F", "t"]})


def _column() -> Benchmark:
    """The buckling load is lognormal, so the best section, a square, has a closed form."""
    mean = np.array([0.6, 1e4, 3000])
    variation = np.array([0.1, 0.05, 0.01])
    powers = np.array([1, 1, -2])  # of k, E and L in the buckling load

    # The logarithm of k E / L^2 is normal, and the section must carry the load at its 5% quantile.
    log_variances = np.log1p(variation**2)
    log_mean = powers @ (np.log(mean) - log_variances / 2)
    log_std = math.sqrt(powers**2 @ log_variances)
    log_quantile = log_mean + NormalDist().inv_cdf(0.05) * log_std
    area = math.sqrt(12 * _SERVICE_LOAD / (math.pi**2 * math.exp(log_quantile)))
    problem = Problem(
        column,
        Box([150, 150], [350, 350]),
        LogNormal(mean, mean * variation),
        constraints=Chance(0.05),
        cheap_objective=lambda x: x[0] * x[1],
        cheap_constraints=lambda x: x[1] - x[0],
        names={"design": ["b", "h"], "environment": ["k", "E", "L"], "outputs": ["overload"]},
    )
    description = "The least section of a column that buckles with probability at most 0.05"
    return Benchmark("column", description, problem, optimum=area, x=[math.sqrt(area)] * 2, budget=40)


def benchmarks() -> list[Benchmark]:
    plane = Normal([0, 0], 1)
    return [
        Benchmark(
            "four-branch",
            "A series system with four failure regions",
            Reliability(four_branch, plane, below=0),
            optimum=4.4573e-3,
            x=None,
            budget=100,
        ),
        Benchmark(
            "rastrigin",
            "A limit state with many separate failure regions",
            Reliability(rastrigin, plane, below=0),
            optimum=7.30e-2,
            x=None,
            budget=500,
        ),
        Benchmark(
            "oscillator",
            "A nonlinear oscillator under a random pulse",
            _oscillator(1, 0.2),
            optimum=2.86e-2,
            x=None,
            budget=60,
        ),
        Benchmark(
            "rare-oscillator",
            "The oscillator under a weaker pulse",
            _oscillator(0.6, 0.1),
            optimum=9.13e-6,
            x=None,
            budget=80,
        ),
        Benchmark(
            "three-constraints",
            "A linear cost under three chance constraints, with a random design",
            Problem(
                three_constraints,
                Box([0, 0], [10, 10]),
                perturbation=Normal(0, 0.3),
                constraints=[Chance(1.35e-3)] * 3,
                cheap_objective=lambda x: x[0] + x[1],
            ),
            optimum=6.72891,
            x=[3.45393, 3.27499],
            budget=40,
        ),
        _column(),
    ]
