"""The CMA-ES update (Hansen's weighted, active form), and CMA-ES as a solver for acquisition functions."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import checks, traced
from jaxrobust.search._bfgs import Objective
from jaxrobust.search._branches import select
from jaxrobust.search._candidates import nan_to_worst

_SMALL = 32  # up to this dimension, plain loops and sums are quicker than calls to BLAS and LAPACK
_BEND = 0.05  # how far from a bound `fold` starts to curve
WIDEST = 1 / 4  # the largest standard deviation along an axis of the unit cube; uniform draws have 0.29


class Gaussian(NamedTuple):
    """The search distribution `mean + step * factor @ normal`, with its two evolution paths."""

    mean: Array
    step: Array
    covariance: Array
    factor: Array
    step_path: Array
    covariance_path: Array
    generation: Array


class Rates(NamedTuple):
    """The constants of one population size: mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu and the sum of the weights."""

    mass: Any
    step: Any
    damping: Any
    path: Any
    rank_one: Any
    rank_mu: Any
    total: Any


class Selection(NamedTuple):
    """What a ranking says of the standard normal draws z: `sum w z`, and `sum w y y'` for y = factor z."""

    shift: Array
    scatter: Array
    rates: Rates


def default_population(dimension: int) -> int:
    return 4 + int(3 * math.log(dimension))


def gaussian(mean: Array, step: Any) -> Gaussian:
    identity = jnp.eye(len(mean), dtype=mean.dtype)
    return Gaussian(mean, jnp.array(step, mean.dtype), identity, identity, 0 * mean, 0 * mean, jnp.int32(0))


def constants(population: int, d: int, one_parent: bool = False) -> tuple[np.ndarray, Rates]:
    """The weight of each rank, and the learning rates.

    The better half moves the mean, and the worse half shrinks the covariance along its directions. With
    `one_parent`, only the best counts, and the damping is that of Brockhoff et al. (2010).
    """
    raw = np.eye(population)[0] if one_parent else math.log((population + 1) / 2) - np.log(np.arange(population) + 1)
    weights, negative = np.maximum(raw, 0) / np.maximum(raw, 0).sum(), np.minimum(raw, 0)
    mass = float(1 / (weights**2).sum())
    c_step = (mass + 2) / (d + mass + 3)
    damping = 0.3 + 2 / population if one_parent else 1 + 2 * max(0.0, math.sqrt((mass - 1) / (d + 1)) - 1)
    c_path = (4 + mass / d) / (d + 4 + 2 * mass / d)
    c_one = min(2, population / 3) / ((d + 1.3) ** 2 + mass)
    c_mu = 0.0 if one_parent else min(1 - c_one, 2 * (0.25 + mass - 2 + 1 / mass) / ((d + 2) ** 2 + mass))
    if not one_parent:
        negative_mass = negative.sum() ** 2 / (negative**2).sum()
        total = min(1 + c_one / c_mu, 1 + 2 * negative_mass / (mass + 2), (1 - c_one - c_mu) / (d * c_mu))
        weights = weights + negative * total / -negative.sum()
    return weights, Rates(mass, c_step, damping + c_step, c_path, c_one, c_mu, float(weights.sum()))


def ranks(values: Array) -> Array:
    """The rank of each value from 0 up, with NaN last and ties in their given order."""
    values, index = nan_to_worst(values), jnp.arange(len(values), dtype=jnp.int32)

    def rank(i: Array) -> Array:
        return jnp.where(index < i, values <= values[i], values < values[i]).sum(dtype=jnp.int32)

    if len(values) > 8192:
        return index.at[jnp.argsort(values)].set(index)
    return jax.vmap(rank)(index) if len(values) <= 200 else jax.lax.map(rank, index)


def steps(state: Gaussian, normals: Array) -> Array:
    """`factor @ z` for each row z."""
    return (normals[:, None] * state.factor[None]).sum(2) if len(state.mean) <= _SMALL else normals @ state.factor.T


def _cholesky(matrix: Array) -> Array:
    if len(matrix) > _SMALL:
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    index = jnp.arange(len(matrix))

    def add_column(j: Array, upper: Array) -> Array:
        rest = matrix[j] - (upper * upper[:, j, None]).sum(0)
        return upper.at[j].set(jnp.where(index >= j, rest / jnp.sqrt(rest[j]), 0))

    return jax.lax.fori_loop(0, len(matrix), add_column, jnp.zeros_like(matrix)).T


def selection(state: Gaussian, normals: Array, rank: Array, one_parent: bool = False) -> tuple[Selection, Array]:
    """The weighted moments of the offspring's draws `(population, d)`, and each one's share in the new mean."""
    population, d = normals.shape
    table, rates = constants(population, d, one_parent)
    weights = jnp.asarray(table, normals.dtype)[rank]
    shares = jnp.maximum(weights, 0)
    signed = jnp.where(weights < 0, weights * d / ((normals**2).sum(1) + 1e-30), weights)
    y = steps(state, normals)
    weighted = y * signed[:, None]
    scatter = (weighted[:, :, None] * y[:, None]).sum(0) if d <= _SMALL else weighted.T @ y
    return Selection((shares[:, None] * normals).sum(0), scatter, rates), shares


def update(state: Gaussian, chosen: Selection) -> Gaussian:
    """One generation. The factor is Cholesky's, which is cheaper than an eigendecomposition."""
    d, (mass, c_step, damping, c_path, c_one, c_mu, total) = len(state.mean), chosen.rates
    move = (state.factor * chosen.shift[None]).sum(1)

    # Cumulation.
    generation = state.generation + 1
    step_path = (1 - c_step) * state.step_path + (c_step * (2 - c_step) * mass) ** 0.5 * chosen.shift
    length = jnp.linalg.norm(step_path) / (math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d * d)))
    settled = 1 - (1 - c_step) ** (2 * generation.astype(move.dtype))
    steady = (length / jnp.sqrt(settled) < 1.4 + 2 / (d + 1)).astype(move.dtype)
    path = (1 - c_path) * state.covariance_path + steady * (c_path * (2 - c_path) * mass) ** 0.5 * move

    # Rank-one and rank-mu updates.
    keep = 1 - c_one - c_mu * total + (1 - steady) * c_one * c_path * (2 - c_path)
    covariance = keep * state.covariance + c_one * jnp.outer(path, path) + c_mu * chosen.scatter

    # Step-size control. No axis may grow so wide that the reflections of `fold` blur the ranking.
    step = state.step * jnp.exp(jnp.minimum(c_step / damping * (length - 1), 1))
    narrowing = jnp.minimum(WIDEST / (step * jnp.sqrt(jnp.diagonal(covariance))), 1)
    covariance = covariance * jnp.outer(narrowing, narrowing)
    factor = _cholesky(covariance)
    return Gaussian(state.mean + state.step * move, step, covariance, factor, step_path, path, generation)


def rank_one_update(state: Gaussian, chosen: Selection) -> Gaussian:
    """`m + y` and `(1 - c) C + c mu y y'`, for the mean step `y` of the `mu` best, with `c = 2 / d^2` up to a half."""
    move, rate = (state.factor * chosen.shift[None]).sum(1), min(2 / len(state.mean) ** 2, 0.5)
    covariance = (1 - rate) * state.covariance + rate * chosen.rates.mass * jnp.outer(move, move)
    factor = _cholesky(covariance)
    covariance, factor = select(jnp.isfinite(factor).all(), (covariance, factor), (state.covariance, state.factor))
    return state._replace(mean=state.mean + state.step * move, covariance=covariance, factor=factor)


def fold(x: Array) -> Array:
    """Reflect the whole space into the unit cube, so that bounds never distort the search distribution.

    The corners of the reflection are rounded into parabolas, which makes an optimum on a bound a smooth one.
    """
    period = 2 * (1 + 2 * _BEND)
    x = x - period * jnp.floor((x + _BEND) / period)
    x = jnp.where(x > 1 + _BEND, 2 * (1 + _BEND) - x, x)
    low, high = (x + _BEND) ** 2 / (4 * _BEND), 1 - (1 + _BEND - x) ** 2 / (4 * _BEND)
    return jnp.where(x < _BEND, low, jnp.where(x > 1 - _BEND, high, x))


def unfold(x: Array) -> Array:
    """A point that `fold` maps to `x`."""
    low, high = jnp.sqrt(4 * _BEND * x) - _BEND, 1 + _BEND - jnp.sqrt(4 * _BEND * (1 - x))
    return jnp.where(x < _BEND, low, jnp.where(x > 1 - _BEND, high, x))


@dataclass(frozen=True)
class CMA:
    """CMA-ES as the local solver of `Multistart`, for criteria with no useful gradient."""

    generations: int = 40
    step: float = 0.1

    def __post_init__(self) -> None:
        checks.count("generations", self.generations, 1, 100_000)
        if not (traced(self.step) or 0 < checks.vector("step", self.step)[0] <= 1):
            raise ValueError(f"step is a fraction of the bounds' width, above 0 and at most 1, got {self.step}")

    def __call__(self, function: Objective, start: Array) -> tuple[Array, Array]:
        def generation(state: Gaussian, normals: Array) -> tuple[Gaussian, tuple[Array, Array]]:
            offspring = fold(state.mean[None] + state.step * steps(state, normals))
            values = nan_to_worst(jax.vmap(function)(offspring))
            chosen, _ = selection(state, normals, ranks(values))
            return update(state, chosen), (offspring[values.argmin()], values.min())

        # The starts are random already, so one fixed stream of draws serves them all.
        shape = (self.generations, default_population(len(start)), len(start))
        normals = jax.random.normal(jax.random.key(0), shape, start.dtype)
        history: tuple[Array, Array] = jax.lax.scan(generation, gaussian(unfold(start), self.step), normals)[1]
        xs, values = history
        return xs[values.argmin()], values.min()
