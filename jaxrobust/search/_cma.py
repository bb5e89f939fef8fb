"""The CMA-ES update (Hansen's weighted, active form), and CMA-ES as a solver for acquisition functions."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust._statement import checks, traced
from jaxrobust.search._bfgs import Objective
from jaxrobust.search._branches import select
from jaxrobust.search._candidates import nan_to_worst, ranks
from jaxrobust.search._folding import WIDEST, fold, unfold

SMALL = 32  # Up to this dimension, plain loops and sums are quicker than calls to BLAS and LAPACK.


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
    """The constants of one population size, with Hansen's symbols.

    Attributes:
        mass: the effective number of parents, mu_eff.
        step, damping: the learning rate c_sigma of the step's path, and the damping d_sigma of the step size.
        path: the learning rate c_c of the covariance's path.
        rank_one, rank_mu: the learning rates c_1 and c_mu of the covariance.
        total: the sum of all weights, the negative ones included.
    """

    mass: float | Array
    step: float | Array
    damping: float | Array
    path: float | Array
    rank_one: float | Array
    rank_mu: float | Array
    total: float | Array


class Selection(NamedTuple):
    """What a ranking says of the standard normal draws z: `sum w z`, and `sum w y y'` for y = factor z."""

    shift: Array
    scatter: Array
    rates: Rates


def default_population(dimension: int) -> int:
    """Hansen's number of offspring in a generation."""
    return 4 + int(3 * math.log(dimension))


def gaussian(mean: Array, step: ArrayLike) -> Gaussian:
    """A round distribution with that mean and standard deviation, and without any history."""
    identity = jnp.eye(len(mean), dtype=mean.dtype)
    return Gaussian(mean, jnp.array(step, mean.dtype), identity, identity, 0 * mean, 0 * mean, jnp.int32(0))


def constants(population: int, dimension: int, one_parent: bool = False) -> tuple[np.ndarray, Rates]:
    """The weight of each rank, and the learning rates.

    The better half moves the mean, and the worse half shrinks the covariance along its directions. With
    `one_parent`, only the best counts, and the damping is that of Brockhoff et al. (2010).
    """
    if one_parent:
        preferences = np.eye(population)[0]
    else:
        preferences = math.log((population + 1) / 2) - np.log(np.arange(population) + 1)
    positive = np.maximum(preferences, 0)
    weights = positive / positive.sum()
    mass = float(1 / (weights**2).sum())
    step_rate = (mass + 2) / (dimension + mass + 3)
    path_rate = (4 + mass / dimension) / (dimension + 4 + 2 * mass / dimension)
    rank_one = min(2, population / 3) / ((dimension + 1.3) ** 2 + mass)

    if one_parent:
        damping = 0.3 + 2 / population
        rank_mu = 0.0
    else:
        damping = 1 + 2 * max(0.0, math.sqrt((mass - 1) / (dimension + 1)) - 1)
        rank_mu = min(1 - rank_one, 2 * (0.25 + mass - 2 + 1 / mass) / ((dimension + 2) ** 2 + mass))
        negative = np.minimum(preferences, 0)
        negative_mass = negative.sum() ** 2 / (negative**2).sum()
        negative_total = min(
            1 + rank_one / rank_mu,
            1 + 2 * negative_mass / (mass + 2),
            (1 - rank_one - rank_mu) / (dimension * rank_mu),
        )
        weights = weights + negative * negative_total / -negative.sum()
    return weights, Rates(mass, step_rate, damping + step_rate, path_rate, rank_one, rank_mu, float(weights.sum()))


def steps(state: Gaussian, normals: Array) -> Array:
    """The product `factor @ z` for each row z."""
    if len(state.mean) > SMALL:
        return normals @ state.factor.T
    return (normals[:, None] * state.factor[None]).sum(2)


def _cholesky(matrix: Array) -> Array:
    if len(matrix) > SMALL:
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    index = jnp.arange(len(matrix))

    def add_column(j: Array, upper: Array) -> Array:
        rest = matrix[j] - (upper * upper[:, j, None]).sum(0)
        return upper.at[j].set(jnp.where(index >= j, rest / jnp.sqrt(rest[j]), 0))

    return jax.lax.fori_loop(0, len(matrix), add_column, jnp.zeros_like(matrix)).T


def selection(state: Gaussian, normals: Array, rank: Array, one_parent: bool = False) -> tuple[Selection, Array]:
    """The weighted moments of the offspring's draws `(population, dimension)`, and each one's share in the new mean."""
    population, dimension = normals.shape
    weight_of_rank, rates = constants(population, dimension, one_parent)
    weights = jnp.asarray(weight_of_rank, normals.dtype)[rank]
    shares = jnp.maximum(weights, 0)

    # A negative weight is divided by its draw's squared length, which keeps the covariance positive definite.
    bounded_weights = jnp.where(weights < 0, weights * dimension / ((normals**2).sum(1) + 1e-30), weights)
    moves = steps(state, normals)
    weighted = moves * bounded_weights[:, None]
    scatter = weighted.T @ moves if dimension > SMALL else (weighted[:, :, None] * moves[:, None]).sum(0)
    return Selection((shares[:, None] * normals).sum(0), scatter, rates), shares


def _cumulated(path: Array, move: Array, rate: float | Array, mass: float | Array) -> Array:
    """An evolution path after one more move, scaled so that it stays standard normal under random selection."""
    return (1 - rate) * path + (rate * (2 - rate) * mass) ** 0.5 * move


def update(state: Gaussian, chosen: Selection) -> Gaussian:
    """The distribution after one generation. Its factor is Cholesky's, which is cheaper than an eigendecomposition."""
    dimension = len(state.mean)
    rates = chosen.rates
    move = (state.factor * chosen.shift[None]).sum(1)
    generation = state.generation + 1

    # 1. Cumulation. The covariance's path stalls while the step's path is unusually long.
    step_path = _cumulated(state.step_path, chosen.shift, rates.step, rates.mass)
    expected_length = math.sqrt(dimension) * (1 - 1 / (4 * dimension) + 1 / (21 * dimension**2))
    length = jnp.linalg.norm(step_path) / expected_length
    variance_so_far = 1 - (1 - rates.step) ** (2 * generation.astype(move.dtype))
    steady = (length / jnp.sqrt(variance_so_far) < 1.4 + 2 / (dimension + 1)).astype(move.dtype)
    path = _cumulated(state.covariance_path, steady * move, rates.path, rates.mass)

    # 2. The rank-one and rank-mu updates.
    stall_correction = (1 - steady) * rates.rank_one * rates.path * (2 - rates.path)
    kept = 1 - rates.rank_one - rates.rank_mu * rates.total + stall_correction
    covariance = kept * state.covariance + rates.rank_one * jnp.outer(path, path) + rates.rank_mu * chosen.scatter

    # 3. Step-size control. No axis may grow so wide that the reflections of `fold` blur the ranking.
    step = state.step * jnp.exp(jnp.minimum(rates.step / rates.damping * (length - 1), 1))
    narrowing = jnp.minimum(WIDEST / (step * jnp.sqrt(jnp.diagonal(covariance))), 1)
    covariance = covariance * jnp.outer(narrowing, narrowing)
    factor = _cholesky(covariance)
    return Gaussian(state.mean + state.step * move, step, covariance, factor, step_path, path, generation)


def rank_one_update(state: Gaussian, chosen: Selection) -> Gaussian:
    """The distribution after one generation, with the rank-one update alone.

    For the mean step `y` of the `mu` best, the mean becomes `m + y` and the covariance `(1 - c) C + c mu y y'`, where
    `c = min(2 / d^2, 1/2)`. A covariance that cannot be factorized is not taken.
    """
    move = (state.factor * chosen.shift[None]).sum(1)
    rate = min(2 / len(state.mean) ** 2, 0.5)
    covariance = (1 - rate) * state.covariance + rate * chosen.rates.mass * jnp.outer(move, move)
    factor = _cholesky(covariance)
    covariance, factor = select(jnp.isfinite(factor).all(), (covariance, factor), (state.covariance, state.factor))
    return state._replace(mean=state.mean + state.step * move, covariance=covariance, factor=factor)


@dataclass(frozen=True)
class CMA:
    """CMA-ES as the local solver of `Multistart`, for criteria with no useful gradient.

    Args:
        generations: how many generations it runs.
        step: the first standard deviation, as a share of the cube's width.
    """

    generations: int = 40
    step: float = 0.1

    def __post_init__(self) -> None:
        checks.count("generations", self.generations, 1, 100_000)
        if not (traced(self.step) or 0 < checks.vector("step", self.step)[0] <= 1):
            raise ValueError(f"step is a fraction of the bounds' width, above 0 and at most 1, got {self.step}")

    def __call__(self, function: Objective, start: Array) -> tuple[Array, Array]:
        """The best offspring of a search that begins around `start`, of shape `(size,)`, and its value."""

        def generation(state: Gaussian, normals: Array) -> tuple[Gaussian, tuple[Array, Array]]:
            offspring = fold(state.mean[None] + state.step * steps(state, normals))
            values = nan_to_worst(jax.vmap(function)(offspring))
            chosen, _ = selection(state, normals, ranks(values))
            return update(state, chosen), (offspring[values.argmin()], values.min())

        # The starts are random already, so one fixed stream of draws serves them all.
        shape = (self.generations, default_population(len(start)), len(start))
        normals = jax.random.normal(jax.random.key(0), shape, start.dtype)
        _, (best_offspring, best_values) = jax.lax.scan(generation, gaussian(unfold(start), self.step), normals)
        return best_offspring[best_values.argmin()], best_values.min()
