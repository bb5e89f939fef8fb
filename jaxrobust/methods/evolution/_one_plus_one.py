"""The (1+1) evolution strategy, with the one-fifth success rule."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Problem
from jaxrobust.methods.evolution._penalty import Penalty, spread
from jaxrobust.methods.evolution._strategy import Generation, Strategy
from jaxrobust.search import WIDEST, nan_to_worst, select


class Search(NamedTuple):
    mean: Array  # the parent
    step: Array
    values: Array  # the parent's
    child: Array
    started: Array

    def widened(self, factor: Array) -> Search:
        return self._replace(step=self.step * factor)


@dataclass(frozen=True, kw_only=True)
class OnePlusOne(Strategy):
    """One parent and one isotropic normal offspring, which replaces it if it is no worse.

    With noise the parent is evaluated afresh beside each offspring, so that a lucky draw cannot hold the search.

    Args:
        start: the first parent; by default the best of any earlier data, or else a random design.
        step: the first standard deviation, as a fraction of the bounds' width.
        restarts: how often a stalled search starts again. After the last, the run stops as converged.
        tolerance: the standard deviation, as a fraction of the bounds' width, at which a search has stalled.
        samples: the calls for each design: replicates of a noisy simulator (one by default), or scenarios of a
            random problem (by default more for a larger budget).
        adapt: adapt the step size and restart. Without, the step is constant and the parent keeps its first value.
        crude: draw each design's scenarios independently, and take an order statistic for a quantile.
    """

    def _group(self, problem: Problem) -> int:
        return 1 + (self.adapt and self._noisy(problem))

    def _patience(self, dimension: int) -> float:
        return 150 + 50 * dimension

    def _begin(self, problem: Problem, mean: Array, budget: int, values: int) -> Search:
        return Search(mean, jnp.array(self.step, float), jnp.full(values, jnp.nan, float), mean, jnp.array(False))

    def _restart(self, search: Search, mean: Array, step: Array) -> Search:
        return Search(mean, step, jnp.nan * search.values, mean, jnp.array(False))

    def _offspring(self, problem: Problem, search: Search, key: Array) -> tuple[Search, Array]:
        child = search.mean + jnp.where(search.started, search.step, 0) * jax.random.normal(key, search.mean.shape)
        return search._replace(child=child), jnp.stack([child, search.mean][: self._group(problem)])

    def _select(self, problem: Problem, search: Search, values: Array, penalty: Penalty) -> tuple[Search, Penalty, Any]:
        pair = jnp.stack([values[0], search.values]) if len(values) == 1 else values
        penalty = penalty.calibrated(pair)
        merits = penalty.merit(pair)
        success = nan_to_worst(merits[0]) <= nan_to_worst(merits[1])
        mean, kept = select(success, (search.child, pair[0]), (search.mean, pair[1]))
        step = self._adapt(search.step, success, mean) if self.adapt else search.step
        penalty = select(success, penalty.adapted(kept, len(mean), 0.5), penalty)
        # Beside failed calls the step is shortening, which is not the flatness that ends a search.
        contrast = jnp.where(jnp.isnan(merits).sum() == 1, jnp.inf, spread(merits))
        generation = Generation(jnp.array(True), mean, step, pair[1], nan_to_worst(merits).min(), contrast)
        return Search(mean, step, kept, search.child, jnp.array(True)), penalty, generation

    def _adapt(self, step: Array, success: Array, mean: Array) -> Array:
        """Steady when one offspring in five succeeds."""
        return jnp.minimum(step * jnp.exp(jnp.where(success, 0.8, -0.2) / math.sqrt(len(mean) + 1)), WIDEST)
