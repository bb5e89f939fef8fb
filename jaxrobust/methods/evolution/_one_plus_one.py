"""The (1+1) evolution strategy: as on Le Riche's slides (2014), and with the one-fifth success rule."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust.methods.evolution._evolution import AdaptiveEvolution, Evolution, Generation
from jaxrobust.methods.evolution._penalty import Penalty, failed_as_worst, value_range
from jaxrobust.methods.evolution._strategy import Strategy
from jaxrobust.search import select
from jaxrobust.surrogate import Task

WIDEST_STEP = 1 / 4  # Wider draws fold into nearly uniform ones.
PENALTY_PACE = 0.5


class Pair(NamedTuple):
    """The parent with its values, and the offspring that is being evaluated."""

    parent: Array
    parent_values: Array
    child: Array
    step: Array
    has_started: Array


class SimpleOnePlusOne(Evolution[Pair]):
    """The slides' simple (1+1)-ES. It is elitist, and its covariance stays at `step^2 I`."""

    @property
    def group(self) -> int:
        return 1

    def start(self, mean: Array, step: Array, unknown: Array, most_offspring: float) -> Pair:
        # 1. Initialize x, m and C. The first call gives f(x).
        return Pair(parent=mean, parent_values=unknown, child=mean, step=step, has_started=jnp.array(False))

    def sample(self, search: Pair, key: Array) -> tuple[Pair, Array]:
        # 2. Sample x' from N(m, C).
        step = jnp.where(search.has_started, search.step, 0)
        child = search.parent + step * jax.random.normal(key, search.parent.shape)
        return search._replace(child=child, has_started=jnp.array(True)), child[None]

    def select(self, search: Pair, values: Array, penalty: Penalty) -> tuple[Pair, Penalty, Generation]:
        # 3. Calculate f(x'). The runner has done that.
        both = jnp.stack([values[0], search.parent_values])
        penalty = penalty.calibrated(both)
        child_merit, parent_merit = penalty.merit(both)

        # 4. If f(x') < f(x), then x = x' and m = x. A parent without a value always gives way.
        success = (child_merit < parent_merit) | jnp.isnan(parent_merit)
        return _succeeded_if(success, search, both, penalty)


@dataclass(frozen=True)
class AdaptiveOnePlusOne(SimpleOnePlusOne, AdaptiveEvolution[Pair]):
    """Our (1+1)-ES, which adapts its step size and crosses plateaus.

    Attributes:
        next_step: maps the step size, whether the offspring succeeded, and the new parent to the next step size.
        is_noisy: if so the parent is evaluated afresh beside each offspring, so that a lucky draw cannot hold it.
    """

    next_step: Callable[[Array, Array, Array], Array]
    is_noisy: bool

    @property
    def group(self) -> int:
        return 2 if self.is_noisy else 1

    def sample(self, search: Pair, key: Array) -> tuple[Pair, Array]:
        search, offspring = super().sample(search, key)
        if self.is_noisy:
            offspring = jnp.stack([search.child, search.parent])
        return search, offspring

    def select(self, search: Pair, values: Array, penalty: Penalty) -> tuple[Pair, Penalty, Generation]:
        both = values if self.is_noisy else jnp.stack([values[0], search.parent_values])
        penalty = penalty.calibrated(both)
        child_merit, parent_merit = failed_as_worst(penalty.merit(both))
        success = child_merit <= parent_merit
        search, penalty, generation = _succeeded_if(success, search, both, penalty)
        step = self.next_step(search.step, success, search.parent)
        return search._replace(step=step), penalty, generation._replace(width=step)

    def patience(self, dimension: int) -> float:
        return 150 + 50 * dimension

    def restart(self, search: Pair, mean: Array, step: Array) -> Pair:
        return self.start(mean, step, jnp.full_like(search.parent_values, jnp.nan), most_offspring=1)

    def widened(self, search: Pair, factor: Array) -> Pair:
        return search._replace(step=search.step * factor)


def _succeeded_if(success: Array, search: Pair, both: Array, penalty: Penalty) -> tuple[Pair, Penalty, Generation]:
    """End a generation, in which the child replaces its parent on `success`. `both` has their values in that order."""
    child_values, parent_values = both
    parent, kept_values = select(success, (search.child, child_values), (search.parent, parent_values))

    # Beside failed calls the step is shortening, which is not the flatness that ends a search.
    merits = penalty.merit(both)
    one_has_failed = jnp.isnan(merits).sum() == 1
    generation = Generation(
        ended=jnp.array(True),
        centre=parent,
        width=search.step,
        values=parent_values,
        merit=failed_as_worst(merits).min(),
        contrast=jnp.where(one_has_failed, jnp.inf, value_range(merits)),
    )
    penalty = select(success, penalty.adapted(kept_values, len(parent), PENALTY_PACE), penalty)
    return search._replace(parent=parent, parent_values=kept_values), penalty, generation


@dataclass(frozen=True, kw_only=True)
class OnePlusOne(Strategy):
    """One parent and one isotropic normal offspring, which replaces it if it is no worse.

    With noise the parent is evaluated afresh beside each offspring, so that a lucky draw cannot hold the search.

    Args:
        start: the first parent. By default it is the best of any earlier data, or else a random design.
        step: the first standard deviation, as a fraction of the bounds' width.
        restarts: how often a stalled search starts again. After the last, the run stops as converged.
        tolerance: the standard deviation, as a fraction of the bounds' width, at which a search has stalled.
        samples: the calls for each design. They are replicates of a noisy simulator (one by default), or scenarios
            of a random problem (by default more for a larger budget).
        adapt: adapt the step size and restart. Without it the strategy is that of Le Riche's slides: the step is
            constant, and the parent keeps its first value until an offspring is strictly better.
        crude: draw each design's scenarios independently, and take an order statistic for a quantile.
    """

    def _evolution(self, task: Task) -> Evolution[Pair]:
        if self.adapt:
            return AdaptiveOnePlusOne(self._adapt, self._is_noisy(task))
        return SimpleOnePlusOne()

    def _adapt(self, step: Array, success: Array, parent: Array) -> Array:
        """The one-fifth rule, under which the step size is steady when one offspring in five succeeds."""
        exponent = jnp.where(success, 0.8, -0.2) / math.sqrt(len(parent) + 1)
        return jnp.minimum(step * jnp.exp(exponent), WIDEST_STEP)
