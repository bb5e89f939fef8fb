"""The three forms of CMA-ES in Le Riche's slides (2014): rank-one, state-of-the-art, and sequential."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust.methods._batch import when
from jaxrobust.methods.evolution._evolution import AdaptiveEvolution, Evolution, Generation
from jaxrobust.methods.evolution._penalty import Penalty, failed_as_worst, value_range
from jaxrobust.search import SearchDistribution, select

Selection = Any  # what `SearchDistribution.select` passes to `updated`
Update = Callable[[SearchDistribution, Selection], SearchDistribution]

MOST_DOUBLINGS = 9


class Population(NamedTuple):
    """A generation is evaluated in groups, so that a population that has doubled is only more groups.

    Attributes:
        distribution: that of the offspring.
        normals: the standard normal draws. Shape `(groups, offspring in a group, dimension)`.
        values: those of each offspring, along the last axis.
        evaluated: how many groups of this generation have their values.
        doublings: how often the population has doubled.
        parent_values: the values of the last generation's parents, weighted as in the mean.
    """

    distribution: SearchDistribution
    normals: Array
    values: Array
    evaluated: Array
    doublings: Array
    parent_values: Array

    @classmethod
    def empty(cls, mean: Array, step: Array, unknown: Array, groups: int, group: int) -> Population:
        """The state before the first generation, with room for so many groups."""
        return cls(
            distribution=SearchDistribution.around(mean, step),
            normals=jnp.zeros((groups, group, len(mean))),
            values=jnp.full((groups, group, len(unknown)), jnp.nan, float),
            evaluated=jnp.int32(0),
            doublings=jnp.int32(0),
            parent_values=unknown,
        )

    def drawn(self, normals: Array) -> tuple[Population, Array]:
        """Keep the next group's draws, and return its offspring too."""
        distribution = self.distribution
        offspring = distribution.mean[None] + distribution.step * distribution.steps(normals)
        return self._replace(normals=self.normals.at[self.evaluated].set(normals)), offspring

    def told(self, values: Array, penalty: Penalty) -> tuple[Population, Penalty]:
        """Keep that group's values, and calibrate the penalty on them."""
        search = self._replace(values=self.values.at[self.evaluated].set(values), evaluated=self.evaluated + 1)
        return search, penalty.calibrated(jnp.concatenate([values, self.parent_values[None]]))

    def first(self, groups: int) -> tuple[Array, Array]:
        """The draws and the values of the first groups, with a row for each offspring."""
        normals = self.normals[:groups].reshape(-1, self.normals.shape[-1])
        return normals, self.values[:groups].reshape(len(normals), -1)


class Summary(NamedTuple):
    """The figures of a ranked generation."""

    parent_values: Array
    mean_values: Array
    least_merit: Array
    contrast: Array

    @classmethod
    def of(cls, values: Array, merits: Array, shares: Array) -> Summary:
        """From each offspring's values, its merit, and its share in the new mean. Failed calls are left out."""
        is_known = ~jnp.isnan(values)
        weights = jnp.where(is_known, shares[:, None], 0)
        parent_values = (weights * jnp.where(is_known, values, 0)).sum(0) / weights.sum(0)
        return cls(parent_values, jnp.nanmean(values, 0), failed_as_worst(merits).min(), value_range(merits))


Outcome = tuple[Population, Penalty, Generation]


@dataclass(frozen=True)
class RankOneCMA(Evolution[Population]):
    """The slides' (mu, lambda) CMA-ES, which adapts the covariance with good steps. Here mu is half of lambda."""

    population: int

    @property
    def group(self) -> int:
        return self.population

    def start(self, mean: Array, step: Array, unknown: Array, most_offspring: float) -> Population:
        # 1. Initialize m, and C = I in units of the step.
        return Population.empty(mean, step, unknown, groups=1, group=self.population)

    def sample(self, search: Population, key: Array) -> tuple[Population, Array]:
        # 2. Sample x_i = m + y_i with y_i from N(0, C), for i = 1, ..., lambda.
        return search.drawn(jax.random.normal(key, search.normals.shape[1:]))

    def select(self, search: Population, values: Array, penalty: Penalty) -> Outcome:
        # 3. Calculate f, which the runner has done, and rank the offspring.
        search, penalty = search.told(values, penalty)
        old = search.distribution
        merits = penalty.merit(values)
        ranks = old.ranks(merits)

        # 4. Select: y_w is the mean of the mu best steps.
        mu = self.population // 2
        shares = (ranks < mu) / mu
        y_w = (shares[:, None] * old.steps(search.normals[0])).sum(0)

        # 5. Make the rank-one update of C, with c_cov = 2 / n^2. For a single variable that would exceed one, so it
        # is at most a half. A matrix that rounding has made singular is passed over.
        c_cov = min(2 / len(y_w) ** 2, 0.5)
        new = old.with_covariance((1 - c_cov) * old.covariance + c_cov * mu * jnp.outer(y_w, y_w))
        new = select(jnp.isfinite(new.factor).all(), new, old)

        # 6. Update m.
        new = new._replace(mean=old.mean + old.step * y_w)
        return _ended(search, new, Summary.of(values, merits, shares), penalty, pace=1.0)


@dataclass(frozen=True)
class _FullCMA(AdaptiveEvolution[Population]):
    """What the forms with cumulation and step-size control share.

    Attributes:
        population: the offspring of a generation, before any doubling.
        mirrored: whether offspring come in opposite pairs.
        update: maps the distribution and a selection to the next distribution.
    """

    population: int
    mirrored: bool
    update: Update

    def patience(self, dimension: int) -> float:
        return 30 + 30 * dimension**1.5 / self.population

    def restart(self, search: Population, mean: Array, step: Array) -> Population:
        unknown = jnp.full_like(search.parent_values, jnp.nan)
        return search._replace(distribution=SearchDistribution.around(mean, step), parent_values=unknown)

    def widened(self, search: Population, factor: Array) -> Population:
        distribution = search.distribution
        return search._replace(distribution=distribution._replace(step=distribution.step * factor))


@dataclass(frozen=True)
class RestartCMA(_FullCMA):
    """CMA-ES with weighted steps, and a population that doubles at each restart (Auger and Hansen 2005)."""

    restarts: int

    @property
    def group(self) -> int:
        return self.population

    def start(self, mean: Array, step: Array, unknown: Array, most_offspring: float) -> Population:
        affordable = int(math.log2(max(most_offspring / self.population, 1)))
        doublings = min(self.restarts, affordable, MOST_DOUBLINGS)
        return Population.empty(mean, step, unknown, groups=2**doublings, group=self.population)

    def sample(self, search: Population, key: Array) -> tuple[Population, Array]:
        # 1. Sample the offspring.
        size, dimension = search.normals.shape[1:]
        if not self.mirrored:
            return search.drawn(jax.random.normal(key, (size, dimension)))
        halves = jax.random.normal(key, (size // 2, dimension))
        return search.drawn(jnp.stack([halves, -halves], 1).reshape(size, dimension))

    def select(self, search: Population, values: Array, penalty: Penalty) -> Outcome:
        search, penalty = search.told(values, penalty)
        return _end_if(search.evaluated == 1 << search.doublings, self._end, search, penalty)

    def _end(self, search: Population, penalty: Penalty) -> Outcome:
        # 2. Rank the offspring and weigh their steps. Each size of the population has a program of its own for that.
        sizes = [2**doublings for doublings in range(_most_doublings(search) + 1)]
        branches = [functools.partial(self._weighed, search, penalty, groups) for groups in sizes]
        selection, summary = jax.lax.switch(search.doublings, branches)

        # 3. Cumulate the steps, and update the mean, the covariance and the step size.
        return _ended(search, self.update(search.distribution, selection), summary, penalty, pace=1.0)

    def _weighed(self, search: Population, penalty: Penalty, groups: int) -> tuple[Selection, Summary]:
        normals, values = search.first(groups)
        merits = penalty.merit(values)
        ranks = SearchDistribution.ranks(merits)
        if self.mirrored:
            # Only the better of each pair may be recombined, since two that cancel would shrink the step size.
            partner_ranks = ranks.reshape(-1, 2)[:, ::-1].ravel()
            losers_last = jnp.where(ranks > partner_ranks, ranks + len(ranks), ranks)
            ranks = SearchDistribution.ranks(losers_last.astype(merits.dtype))
        selection, shares = search.distribution.select(normals, ranks)
        return selection, Summary.of(values, merits, shares)

    def restart(self, search: Population, mean: Array, step: Array) -> Population:
        # 4. When the search has stalled, start again with twice the population.
        doublings = jnp.minimum(search.doublings + 1, _most_doublings(search))
        return super().restart(search, mean, step)._replace(doublings=doublings)


@dataclass(frozen=True)
class SequentialCMA(_FullCMA):
    """The (1, lambda) CMA-ES with sequential selection (Brockhoff et al. 2010). It is not elitist."""

    @property
    def group(self) -> int:
        return 1

    def patience(self, dimension: int) -> float:
        return super().patience(dimension) + 100

    def start(self, mean: Array, step: Array, unknown: Array, most_offspring: float) -> Population:
        return Population.empty(mean, step, unknown, groups=self.population, group=1)

    def sample(self, search: Population, key: Array) -> tuple[Population, Array]:
        # 1. Sample one offspring at a time. When mirrored, the order is m + y_1, m - y_1, m + y_2, m - y_2, ...
        normals = jax.random.normal(key, search.normals.shape[1:])
        if self.mirrored:
            is_mirror = search.evaluated % 2 == 1
            normals = jnp.where(is_mirror, -search.normals[search.evaluated - 1], normals)
        return search.drawn(normals)

    def select(self, search: Population, values: Array, penalty: Penalty) -> Outcome:
        # 2. Stop evaluating as soon as an offspring is better than the parent, or after the last.
        search, penalty = search.told(values, penalty)
        success = penalty.merit(values[0]) < failed_as_worst(penalty.merit(search.parent_values))
        return _end_if(success | (search.evaluated == self.population), self._end, search, penalty)

    def _end(self, search: Population, penalty: Penalty) -> Outcome:
        # 3. The best offspring becomes the parent, even if it is worse. Those that were skipped rank last.
        normals, values = search.first(self.population)
        was_evaluated = jnp.arange(self.population) < search.evaluated
        values = jnp.where(was_evaluated[:, None], values, jnp.nan)
        merits = penalty.merit(values)
        selection, shares = search.distribution.select(normals, SearchDistribution.ranks(merits), one_parent=True)

        # 4. Update the distribution with its step.
        compared = jnp.append(merits, penalty.merit(search.parent_values))
        summary = Summary.of(values, merits, shares)._replace(contrast=value_range(compared))
        return _ended(search, self.update(search.distribution, selection), summary, penalty, pace=0.5)


def _most_doublings(search: Population) -> int:
    return len(search.normals).bit_length() - 1


def _end_if(
    is_complete: Array, end: Callable[[Population, Penalty], Outcome], search: Population, penalty: Penalty
) -> Outcome:
    """End the generation if it is complete, and otherwise report that it goes on."""

    def end_generation(outcome: Outcome) -> Outcome:
        search, penalty, _ = outcome
        return end(search, penalty)

    zero = jnp.zeros(())
    ongoing = Generation(is_complete, search.distribution.mean, zero, search.parent_values, zero, zero)
    return when(is_complete, end_generation, (search, penalty, ongoing))


def _ended(search: Population, new: SearchDistribution, summary: Summary, penalty: Penalty, pace: float) -> Outcome:
    """Begin the next generation with the `new` distribution, and report on the last."""
    variances = jnp.diagonal(new.covariance)
    pivots = jnp.diagonal(new.factor)
    is_regular = (pivots**2 > 10 * jnp.finfo(pivots.dtype).eps * variances).all()
    generation = Generation(
        ended=jnp.array(True),
        centre=new.mean,
        width=jnp.where(is_regular, new.step * jnp.sqrt(variances.max()), jnp.nan),
        values=summary.mean_values,
        merit=summary.least_merit,
        contrast=summary.contrast,
    )
    search = search._replace(distribution=new, evaluated=jnp.int32(0), parent_values=summary.parent_values)
    return search, penalty.adapted(summary.parent_values, len(new.mean), pace), generation
