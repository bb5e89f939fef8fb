"""CMA-ES, with restarts of growing population (Auger and Hansen 2005) and the variants of Brockhoff et al. (2010)."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Problem, checks
from jaxrobust.methods._batch import when
from jaxrobust.methods.evolution._penalty import Penalty, spread
from jaxrobust.methods.evolution._strategy import Generation, Strategy
from jaxrobust.search import _cma, nan_to_worst


class Search(NamedTuple):
    """A generation is evaluated in groups, so that a population that has doubled is only more groups."""

    gaussian: _cma.Gaussian
    doublings: Array
    group: Array
    normals: Array  # (groups, offspring in a group, dimension)
    values: Array
    parent: Array  # the values of the last generation's choice

    @property
    def mean(self) -> Array:
        return self.gaussian.mean

    def widened(self, factor: Array) -> Search:
        return self._replace(gaussian=self.gaussian._replace(step=self.gaussian.step * factor))


@dataclass(frozen=True, kw_only=True)
class CMAES(Strategy):
    """The covariance matrix adaptation evolution strategy, for functions that are cheap, noisy or rugged.

    Args:
        population: the offspring of a generation, doubled at each restart; `4 + 3 ln(dimension)` by default.
        mirrored: draw offspring in pairs, on opposite sides of the mean.
        sequential: keep one parent, and end a generation at the first offspring that beats it. The population,
            4 by default, then does not grow. With `mirrored`, this is the (1,4ms)-CMA-ES.
        adapt: without it, only the rank-one update by the mean of the better half's steps is left: no weights,
            cumulation, step-size control or restarts.
        start, step, restarts, tolerance, samples, crude: as for `OnePlusOne`.
    """

    population: int | None = None
    mirrored: bool = False
    sequential: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("mirrored", "sequential"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}")
        if not self.adapt and (self.mirrored or self.sequential):
            raise ValueError("mirrored and sequential belong to the full CMA-ES; leave out adapt=False")
        if self.population is not None:
            checks.count("population", self.population, 2 if self.sequential else 4, 100_000)
            if self.mirrored and self.population % 2:
                raise ValueError(f"mirrored offspring come in pairs, so population must be even, got {self.population}")

    def _population(self, dimension: int) -> int:
        usual = 4 if self.sequential else _cma.default_population(dimension)
        return self.population or usual + self.mirrored * (usual % 2)

    def _group(self, problem: Problem) -> int:
        return 1 if self.sequential else self._population(problem.space.design_size)

    def _patience(self, dimension: int) -> float:
        return 30 + 30 * dimension**1.5 / self._population(dimension) + 100 * self.sequential

    def _begin(self, problem: Problem, mean: Array, budget: int, values: int) -> Search:
        d, population = len(mean), self._population(len(mean))
        # A population too large to converge within the budget is never reached.
        largest = min(budget / (self._samples(problem, budget) * (100 + 10 * d)), 2**20 / d)
        doublings = min(self.restarts * self.adapt, int(math.log2(max(largest / population, 1))), 9)
        shape = (population, 1) if self.sequential else (2**doublings, population)
        blank = jnp.full((*shape, values), jnp.nan, float)
        zero = jnp.int32(0)
        return Search(_cma.gaussian(mean, self.step), zero, zero, jnp.zeros((*shape, d)), blank, blank[0, 0])

    def _restart(self, search: Search, mean: Array, step: Array) -> Search:
        most = 0 if self.sequential else len(search.normals).bit_length() - 1
        doublings = jnp.minimum(search.doublings + 1, most)
        return search._replace(gaussian=_cma.gaussian(mean, step), doublings=doublings, parent=jnp.nan * search.parent)

    def _offspring(self, problem: Problem, search: Search, key: Array) -> tuple[Search, Array]:
        size, d = search.normals.shape[1:]
        if self.mirrored and not self.sequential:
            normals = jax.random.normal(key, (size // 2, d))
            normals = jnp.stack([normals, -normals], 1).reshape(size, d)
        else:
            normals = jax.random.normal(key, (size, d))
        if self.mirrored and self.sequential:
            normals = jnp.where(search.group % 2 == 1, -search.normals[search.group - 1], normals)
        offspring = search.mean[None] + search.gaussian.step * _cma.steps(search.gaussian, normals)
        return search._replace(normals=search.normals.at[search.group].set(normals)), offspring

    def _select(self, problem: Problem, search: Search, values: Array, penalty: Penalty) -> tuple[Search, Penalty, Any]:
        penalty = penalty.calibrated(jnp.concatenate([values, search.parent[None]]))
        search = search._replace(values=search.values.at[search.group].set(values), group=search.group + 1)
        if self.sequential:
            success = penalty.merit(values[0]) < nan_to_worst(penalty.merit(search.parent))
            ended = success | (search.group == len(search.normals))
        else:
            ended = search.group == 1 << search.doublings
        zero = jnp.zeros(())
        ongoing = Generation(ended, search.mean, zero, values[0], zero, zero)
        return when(ended, lambda carry: self._generation(*carry[:2]), (search, penalty, ongoing))

    def _generation(self, search: Search, penalty: Penalty) -> tuple[Search, Penalty, Generation]:
        groups = len(search.normals)
        sizes = [groups] if self.sequential else [2**doublings for doublings in range(groups.bit_length())]
        branches = [functools.partial(self._ranked, search, penalty, size) for size in sizes]
        chosen, centre, typical, merit, contrast = jax.lax.switch(search.doublings, branches)
        gaussian = self._adapt(search.gaussian, chosen)
        variances, pivots = jnp.diagonal(gaussian.covariance), jnp.diagonal(gaussian.factor)
        regular = (pivots**2 > 10 * jnp.finfo(pivots.dtype).eps * variances).all()
        width = jnp.where(regular, gaussian.step * jnp.sqrt(variances.max()), jnp.nan)
        search = search._replace(gaussian=gaussian, group=jnp.int32(0), parent=centre)
        penalty = penalty.adapted(centre, len(pivots), 0.5 if self.sequential else 1.0)
        return search, penalty, Generation(jnp.array(True), gaussian.mean, width, typical, merit, contrast)

    def _adapt(self, gaussian: _cma.Gaussian, chosen: _cma.Selection) -> _cma.Gaussian:
        return _cma.update(gaussian, chosen) if self.adapt else _cma.rank_one_update(gaussian, chosen)

    def _ranked(self, search: Search, penalty: Penalty, groups: int) -> tuple[Any, ...]:
        """The selection among the first `groups`, the values at the new mean, and figures of the generation."""
        normals, values = (part[:groups].reshape(-1, part.shape[-1]) for part in (search.normals, search.values))
        if self.sequential:
            values = jnp.where((jnp.arange(groups) < search.group)[:, None], values, jnp.nan)
        merits = penalty.merit(values)
        rank = _cma.ranks(merits)
        if self.mirrored and not self.sequential:
            # Only the better of each pair may be recombined; two that cancel would shrink the step size.
            lost = rank > rank.reshape(-1, 2)[:, ::-1].ravel()
            rank = _cma.ranks((rank + len(rank) * lost.astype(rank.dtype)).astype(merits.dtype))
        chosen, shares = _cma.selection(search.gaussian, normals, rank, self.sequential)
        if not self.adapt:
            shares = (rank < len(rank) // 2) / (len(rank) // 2)
            chosen = chosen._replace(
                shift=(shares[:, None] * normals).sum(0), rates=chosen.rates._replace(mass=len(rank) // 2)
            )
        chosen = chosen._replace(rates=_cma.Rates(*(jnp.array(rate, merits.dtype) for rate in chosen.rates)))
        known = ~jnp.isnan(values)
        weights = jnp.where(known, shares[:, None], 0)
        centre = (weights * jnp.where(known, values, 0)).sum(0) / weights.sum(0)
        compared = jnp.append(merits, penalty.merit(search.parent)) if self.sequential else merits
        return chosen, centre, jnp.nanmean(values, 0), nan_to_worst(merits).min(), spread(compared)
