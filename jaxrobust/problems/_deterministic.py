"""Classic problems with nothing uncertain in their inputs."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Box, Problem, unrounded
from jaxrobust.problems._benchmark import Benchmark

# These are the four wells of the Hartmann function. Their centres are in ten-thousandths.
_DEPTHS = [1.0, 1.2, 3.0, 3.2]
_SHARPNESS = [
    [10, 3, 17, 3.5, 1.7, 8],
    [0.05, 10, 17, 0.1, 8, 14],
    [3, 3.5, 1.7, 10, 17, 8],
    [17, 8, 0.05, 10, 0.1, 14],
]
_CENTRES = [
    [1312, 1696, 5569, 124, 8283, 5886],
    [2329, 4135, 8307, 3736, 1004, 9991],
    [2348, 1451, 3522, 2883, 3047, 6650],
    [4047, 8828, 8732, 5743, 1091, 381],
]


def branin(x: Array) -> Array:
    valley = x[1] - 5.1 / (4 * math.pi**2) * x[0] ** 2 + 5 / math.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * jnp.cos(x[0]) + 10


def noisy_branin(x: Array, key: Array) -> Array:
    return branin(x) + 5 * jax.random.normal(key)


@unrounded
def hartmann6(x: Array) -> Array:
    offsets = x[None] - 1e-4 * jnp.asarray(_CENTRES)
    return -jnp.exp(-(offsets**2 * jnp.asarray(_SHARPNESS)).sum(-1)) @ jnp.asarray(_DEPTHS)


def benchmarks() -> list[Benchmark]:
    branin_box = Box([-5, 0], [10, 15])
    branin_optimum = 10 / (8 * math.pi)
    branin_design = [math.pi, 2.275]
    return [
        Benchmark(
            "branin",
            "The Branin function, with three global minima",
            Problem(branin, branin_box),
            optimum=branin_optimum,
            x=branin_design,
            budget=40,
        ),
        Benchmark(
            "hartmann6",
            "The Hartmann function: four wells in six variables",
            Problem(hartmann6, Box([0] * 6, 1)),
            optimum=-3.3223680114,
            x=[0.2016895, 0.1500107, 0.476874, 0.2753324, 0.3116516, 0.6573005],
            budget=80,
        ),
        Benchmark(
            "noisy-branin",
            "The Branin function under normal noise of standard deviation 5",
            Problem(noisy_branin, branin_box, noise="estimate"),
            optimum=branin_optimum,
            x=branin_design,
            budget=100,
            noiseless=branin,
        ),
    ]
