"""Worst-case problems drawn at random from a Gaussian process."""

from __future__ import annotations

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Box, Problem, checks
from jaxrobust.problems._benchmark import Benchmark
from jaxrobust.problems._best_design import best_design
from jaxrobust.problems._response import Response

_FEATURES = 256


def gaussian_process(seed: int, *, design: int = 2, environment: int = 1, length_scale: float = 0.4) -> Benchmark:
    """A worst-case problem on unit cubes, whose simulator is a draw from a Matérn 5/2 process of variance one.

    The draw is a sum of random Fourier features. Its optimum is found by brute force, which takes a second or
    two at the default sizes; the same arguments then return the same object.

    Args:
        seed: which draw is made.
        design, environment: the number of variables of each kind, from 1 to 3.
        length_scale: that of the kernel, at least 0.1 so that the brute force resolves every basin.

    Returns:
        The benchmark, with its optimum and a budget of 30 calls for each variable.
    """
    if not 0.1 <= length_scale < math.inf:
        raise ValueError(f"length_scale must be finite and at least 0.1, got {length_scale}")
    design = checks.count("design", design, 1, 3)
    environment = checks.count("environment", environment, 1, 3)
    seed = checks.count("seed", seed, 0, 2**64)
    return _draw(seed, design, environment, float(length_scale))


@functools.lru_cache(maxsize=128)
def _draw(seed: int, design: int, environment: int, length_scale: float) -> Benchmark:
    rng = np.random.default_rng(seed)
    # The spectrum of the Matérn 5/2 kernel is a multivariate Student distribution with 5 degrees of freedom.
    directions = rng.standard_normal((_FEATURES, design + environment))
    frequencies = directions * np.sqrt(5 / rng.chisquare(5, (_FEATURES, 1))) / length_scale
    phases = rng.uniform(0, 2 * math.pi, _FEATURES)
    amplitudes = rng.standard_normal(_FEATURES) * math.sqrt(2 / _FEATURES)

    def simulator(x: Array, u: Array) -> Array:
        point = jnp.concatenate([x, u]) * 1.0
        angles = jnp.dot(frequencies.astype(point.dtype), point, precision="highest") + phases.astype(point.dtype)
        return jnp.dot(jnp.cos(angles), amplitudes.astype(point.dtype), precision="highest")

    problem = Problem(simulator, Box([0] * design, 1), Box([0] * environment, 1))
    side = max(round(8 / length_scale), 12)
    best = best_design(Response(problem), designs=min(side**design, 4000), scenarios=min(side**environment, 400))
    description = f"Worst case of a draw from a Matérn 5/2 process with length scale {length_scale:g}"
    return Benchmark(
        f"gaussian-process-{seed}",
        description,
        problem,
        optimum=best.value,
        x=best.design,
        budget=30 * (design + environment),
    )
