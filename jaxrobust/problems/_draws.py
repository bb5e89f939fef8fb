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
        design, environment: the number of variables of each kind, from 1 to 3.
        length_scale: that of the kernel, at least 0.1 so that the brute force resolves every basin.
    """
    if not 0.1 <= length_scale < math.inf:
        raise ValueError(f"length_scale must be finite and at least 0.1, got {length_scale}")
    sizes = checks.count("design", design, 1, 3), checks.count("environment", environment, 1, 3)
    return _draw(checks.count("seed", seed, 0, 2**64), *sizes, float(length_scale))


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
        slopes, shifts, weights = (array.astype(point.dtype) for array in (frequencies, phases, amplitudes))
        return jnp.dot(jnp.cos(jnp.dot(slopes, point, precision="highest") + shifts), weights, precision="highest")

    problem = Problem(simulator, Box([0] * design, 1), Box([0] * environment, 1))
    side = max(round(8 / length_scale), 12)
    x, optimum = best_design(Response(problem), min(side**design, 4000), min(side**environment, 400))
    description = f"Worst case of a draw from a Matérn 5/2 process with length scale {length_scale:g}"
    return Benchmark(f"gaussian-process-{seed}", description, problem, optimum, x, 30 * (design + environment))
