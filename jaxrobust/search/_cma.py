"""The CMA-ES update (Hansen's weighted, active form), and CMA-ES as a solver for acquisition functions."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust.search._solvers import Objective, nan_to_worst


class Gaussian(NamedTuple):
    """The search distribution `mean + step * factor @ normal`, with its two evolution paths."""

    mean: Array
    step: Array
    covariance: Array
    factor: Array
    step_path: Array
    covariance_path: Array
    generation: Array


def default_population(dimension: int) -> int:
    return 4 + int(3 * math.log(dimension))


def gaussian(mean: Array, step: float) -> Gaussian:
    identity = jnp.eye(len(mean), dtype=mean.dtype)
    return Gaussian(mean, jnp.array(step, mean.dtype), identity, identity, 0 * mean, 0 * mean, jnp.int32(0))


def update(state: Gaussian, normals: Array, values: Array, parents: int | None = None) -> Gaussian:
    """One generation, from the offspring's standard normal draws `(population, d)` and their values.

    The best `parents` (half by default) move the mean. With the default, the worse half also shrinks the
    covariance along its directions. The factor is Cholesky's, which is cheaper than an eigendecomposition.
    """
    population, d = normals.shape
    mu = parents or population // 2
    raw = math.log(mu + 0.5 if parents else (population + 1) / 2) - np.log(np.arange(1, population + 1))
    weights = np.where(np.arange(population) < mu, raw, 0) / raw[:mu].sum()
    mass = 1 / (weights**2).sum()
    c_step = (mass + 2) / (d + mass + 3)
    damping = 1 + 2 * max(0.0, math.sqrt((mass - 1) / (d + 1)) - 1) + c_step
    c_path = (4 + mass / d) / (d + 4 + 2 * mass / d)
    c_one = 2 / ((d + 1.3) ** 2 + mass)
    c_mu = min(1 - c_one, 2 * (0.25 + mass - 2 + 1 / mass) / ((d + 2) ** 2 + mass))
    negative = np.zeros(population) if parents else np.minimum(raw, 0)
    if negative.any():
        negative_mass = negative.sum() ** 2 / (negative**2).sum()
        total = min(1 + c_one / c_mu, 1 + 2 * negative_mass / (mass + 2), (1 - c_one - c_mu) / (d * c_mu))
        negative *= total / -negative.sum()

    z = normals[jnp.argsort(nan_to_worst(values))]
    y = z @ state.factor.T
    z_mean, y_mean = jnp.matmul(weights, z), jnp.matmul(weights, y)

    # Cumulation.
    generation = state.generation + 1
    step_path = (1 - c_step) * state.step_path + math.sqrt(c_step * (2 - c_step) * mass) * z_mean
    length = jnp.linalg.norm(step_path) / (math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d * d)))
    steady = length / jnp.sqrt(1 - (1 - c_step) ** (2.0 * generation)) < 1.4 + 2 / (d + 1)
    path = (1 - c_path) * state.covariance_path + steady * math.sqrt(c_path * (2 - c_path) * mass) * y_mean

    # Rank-one and rank-mu updates.
    signed = weights + negative * d / ((z**2).sum(1) + 1e-30)
    keep = 1 - c_one - c_mu * (1 + negative.sum()) + ~steady * c_one * c_path * (2 - c_path)
    covariance = keep * state.covariance + c_one * jnp.outer(path, path) + c_mu * (y.T * signed[None]) @ y

    # Step-size control.
    step = state.step * jnp.exp(jnp.minimum(c_step / damping * (length - 1), 1))
    factor = jnp.linalg.cholesky(covariance)
    return Gaussian(state.mean + state.step * y_mean, step, covariance, factor, step_path, path, generation)


def fold(x: Array) -> Array:
    """Reflect the whole space into the unit cube, so that bounds never distort the search distribution."""
    return jnp.where((x >= 0) & (x <= 1), x, 1 - jnp.abs(x % 2 - 1))


@dataclass(frozen=True)
class CMA:
    """CMA-ES as the local solver of `Multistart`, for criteria with no useful gradient."""

    generations: int = 40
    step: float = 0.1

    def __call__(self, function: Objective, start: Array) -> tuple[Array, Array]:
        def generation(state: Gaussian, normals: Array) -> tuple[Gaussian, tuple[Array, Array]]:
            offspring = fold(state.mean[None] + state.step * normals @ state.factor.T)
            values = nan_to_worst(jax.vmap(function)(offspring))
            return update(state, normals, values), (offspring[values.argmin()], values.min())

        # The starts are random already, so one fixed stream of draws serves them all.
        shape = (self.generations, default_population(len(start)), len(start))
        normals = jax.random.normal(jax.random.key(0), shape, start.dtype)
        _, (xs, values) = jax.lax.scan(generation, gaussian(start, self.step), normals)
        return xs[values.argmin()], values.min()
