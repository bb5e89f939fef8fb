"""The search distribution of CMA-ES (Hansen's weighted, active form), and CMA-ES as a solver for criteria."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrobust._statement import checks, traced
from jaxrobust.search._bfgs import Objective
from jaxrobust.search._candidates import nan_to_worst, ranks
from jaxrobust.search._cma_rates import Rates, weights_and_rates
from jaxrobust.search._folding import WIDEST, fold, unfold

SMALL = 32  # Up to this dimension, plain loops and sums are quicker than calls to BLAS and LAPACK.


def _cholesky(matrix: Array) -> Array:
    if len(matrix) > SMALL:
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    index = jnp.arange(len(matrix))

    def add_column(j: Array, upper: Array) -> Array:
        rest = matrix[j] - (upper * upper[:, j, None]).sum(0)
        return upper.at[j].set(jnp.where(index >= j, rest / jnp.sqrt(rest[j]), 0))

    return jax.lax.fori_loop(0, len(matrix), add_column, jnp.zeros_like(matrix)).T


class Selection(NamedTuple):
    """What a ranking says of the standard normal draws `z`. Its shapes do not depend on the population."""

    shift: Array  # sum w z, over the parents
    scatter: Array  # sum w y y' for y = factor z, over all offspring
    rates: Rates


class SearchDistribution(NamedTuple):
    """The normal distribution from which an evolution strategy draws, and its update by CMA-ES.

    An offspring is `mean + step * y`, where `y = factor @ z` and `z` is standard normal. The distribution covers the
    whole space, and `fold` maps its points into the unit cube.

    Attributes:
        mean: shape `(d,)`.
        step: the step size, a scalar.
        covariance, factor: the covariance of `y`, and its lower Cholesky factor. Shape `(d, d)`.
        step_path, covariance_path: the evolution paths. Shape `(d,)`.
        generation: how many updates there have been.

    Examples:
        One generation on the function `x[0]` moves the mean down that slope:

        >>> import jax, numpy as np
        >>> @jax.jit
        ... def next_mean(mean, draws):
        ...     normal = rb.search.SearchDistribution.around(mean, 0.1)
        ...     offspring = normal.fold(normal.mean[None] + normal.step * normal.steps(draws))
        ...     selection, _ = normal.select(draws, normal.ranks(offspring[:, 0]))
        ...     return normal.updated(selection).mean
        >>> draws = np.array([[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0]])
        >>> round(next_mean(np.full(2, 0.5), draws).tolist()[0], 2)
        0.42
    """

    mean: Array
    step: Array
    covariance: Array
    factor: Array
    step_path: Array
    covariance_path: Array
    generation: Array

    @classmethod
    def around(cls, mean: Array, step: ArrayLike) -> SearchDistribution:
        """The distribution with which a search starts.

        Args:
            mean: shape `(d,)`.
            step: the standard deviation in every direction.

        Returns:
            An isotropic distribution with empty paths.
        """
        identity = jnp.eye(len(mean), dtype=mean.dtype)
        no_path = jnp.zeros_like(mean)
        return cls(mean, jnp.array(step, mean.dtype), identity, identity, no_path, no_path, jnp.int32(0))

    def steps(self, normals: Array) -> Array:
        """Give standard normal draws the distribution's covariance.

        Args:
            normals: a row `z` for each offspring. Shape `(population, d)`.

        Returns:
            The rows `y = factor @ z`.
        """
        if len(self.mean) <= SMALL:
            return (normals[:, None] * self.factor[None]).sum(2)
        return normals @ self.factor.T

    def with_covariance(self, covariance: Array) -> SearchDistribution:
        """Replace the covariance.

        Args:
            covariance: shape `(d, d)`.

        Returns:
            The distribution with it and its factor, which is not finite unless the matrix is positive definite.
        """
        return self._replace(covariance=covariance, factor=_cholesky(covariance))

    def select(self, normals: Array, ranks: Array, one_parent: bool = False) -> tuple[Selection, Array]:
        """Weigh a generation's draws by their ranks.

        Args:
            normals: the draws. Shape `(population, d)`.
            ranks: that of each offspring, with 0 for the best.
            one_parent: whether only the best offspring counts, rather than the better half.

        Returns:
            What `updated` takes, whose shapes do not depend on the population, and each offspring's share in the
            new mean.
        """
        population, dimension = normals.shape
        by_rank, rates = weights_and_rates(population, dimension, one_parent)
        weights = jnp.asarray(by_rank, normals.dtype)[ranks]
        shares = jnp.maximum(weights, 0)
        shift = (shares[:, None] * normals).sum(0)

        # A long step among the worse half must not take away more variance than there is.
        squared_lengths = (normals**2).sum(1) + 1e-30
        weights = jnp.where(weights < 0, weights * dimension / squared_lengths, weights)
        steps = self.steps(normals)
        weighted = steps * weights[:, None]
        scatter = (weighted[:, :, None] * steps[:, None]).sum(0) if dimension <= SMALL else weighted.T @ steps
        return Selection(shift, scatter, rates), shares

    def updated(self, selection: Selection) -> SearchDistribution:
        """Move and reshape the distribution by one generation of CMA-ES.

        With `<.>` the weighted mean over the parents, and `h` zero while the step path is unusually long,

            mean <- mean + step <y>
            p_s  <- (1 - c_s) p_s + sqrt(c_s (2 - c_s) mu_eff) <z>
            p_c  <- (1 - c_c) p_c + h sqrt(c_c (2 - c_c) mu_eff) <y>
            C    <- (1 - c_1 - c_mu sum w) C + c_1 p_c p_c' + c_mu sum w y y'
            step <- step exp(c_s / d_s (|p_s| / E|z| - 1))

        Args:
            selection: from `select`.

        Returns:
            The next distribution. None of its standard deviations along the axes exceeds a quarter.
        """
        dimension = len(self.mean)
        rates = selection.rates

        def cumulated(path: Array, rate: float | Array, latest: Array) -> Array:
            return (1 - rate) * path + (rate * (2 - rate) * rates.effective_parents) ** 0.5 * latest

        # 1. Move the mean by the weighted step.
        move = (self.factor * selection.shift[None]).sum(1)
        mean = self.mean + self.step * move

        # 2. Cumulate the steps over time.
        generation = self.generation + 1
        step_path = cumulated(self.step_path, rates.step_path, selection.shift)
        expected_length = math.sqrt(dimension) * (1 - 1 / (4 * dimension) + 1 / (21 * dimension**2))
        length = jnp.linalg.norm(step_path) / expected_length
        variance_so_far = 1 - (1 - rates.step_path) ** (2 * generation.astype(move.dtype))
        is_steady = length / jnp.sqrt(variance_so_far) < 1.4 + 2 / (dimension + 1)
        path = cumulated(self.covariance_path, rates.covariance_path, jnp.where(is_steady, move, 0))

        # 3. Make the rank-one and the rank-mu update of the covariance.
        withheld = rates.rank_one * rates.covariance_path * (2 - rates.covariance_path)
        kept = 1 - rates.rank_one - rates.rank_mu * rates.sum_of_weights + jnp.where(is_steady, 0, withheld)
        covariance = kept * self.covariance + rates.rank_one * jnp.outer(path, path) + rates.rank_mu * selection.scatter

        # 4. Adapt the step size. No axis may grow so wide that the reflections of `fold` blur the ranking.
        step = self.step * jnp.exp(jnp.minimum(rates.step_path / rates.damping * (length - 1), 1))
        narrowing = jnp.minimum(WIDEST / (step * jnp.sqrt(jnp.diagonal(covariance))), 1)
        moved = self._replace(mean=mean, step=step, step_path=step_path, covariance_path=path, generation=generation)
        return moved.with_covariance(covariance * jnp.outer(narrowing, narrowing))

    @staticmethod
    def ranks(values: Array) -> Array:
        """Rank a generation.

        Args:
            values: shape `(population,)`.

        Returns:
            The rank of each value from 0 up, with NaN last and ties in their given order.
        """
        return ranks(values)

    @staticmethod
    def fold(x: Array) -> Array:
        """Reflect the whole space into the unit cube, so that bounds never distort the distribution.

        The corners of the reflection are rounded into parabolas, which makes an optimum on a bound a smooth one.

        Args:
            x: any coordinates, of any shape.

        Returns:
            Coordinates from 0 to 1. Those from 0.05 to 0.95 are unchanged.
        """
        return fold(x)

    @staticmethod
    def unfold(x: Array) -> Array:
        """Invert `fold`.

        Args:
            x: coordinates from 0 to 1, of any shape.

        Returns:
            The nearest coordinates that `fold` maps to them.
        """
        return unfold(x)


@dataclass(frozen=True)
class CMA:
    """CMA-ES as the local solver of `Multistart`, for criteria with no useful gradient.

    Args:
        generations: how many there are, each of `4 + 3 ln(d)` offspring in `d` dimensions.
        step: the first standard deviation, as a fraction of the cube's side.
    """

    generations: int = 40
    step: float = 0.1

    def __post_init__(self) -> None:
        checks.count("generations", self.generations, 1, 100_000)
        if not (traced(self.step) or 0 < checks.vector("step", self.step)[0] <= 1):
            raise ValueError(f"step is a fraction of the bounds' width, above 0 and at most 1, got {self.step}")

    def __call__(self, function: Objective, start: Array) -> tuple[Array, Array]:
        """The best offspring of a search from `start` in the unit cube, and its value."""

        def generation(normal: SearchDistribution, draws: Array) -> tuple[SearchDistribution, tuple[Array, Array]]:
            offspring = fold(normal.mean[None] + normal.step * normal.steps(draws))
            values = nan_to_worst(jax.vmap(function)(offspring))
            selection, _ = normal.select(draws, ranks(values))
            return normal.updated(selection), (offspring[values.argmin()], values.min())

        # The starts are random already, so one fixed stream of draws serves them all.
        dimension = len(start)
        population = 4 + int(3 * math.log(dimension))
        draws = jax.random.normal(jax.random.key(0), (self.generations, population, dimension), start.dtype)
        first = SearchDistribution.around(unfold(start), self.step)
        best_of_each: tuple[Array, Array]
        _, best_of_each = jax.lax.scan(generation, first, draws)
        points, values = best_of_each
        return points[values.argmin()], values.min()
