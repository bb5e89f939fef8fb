"""CMA-ES: its settings, and the choice among its three forms."""

from __future__ import annotations

import math
from dataclasses import dataclass

from jaxrobust.methods.evolution._evolution import Evolution
from jaxrobust.methods.evolution._populations import Population, RankOneCMA, RestartCMA, Selection, SequentialCMA
from jaxrobust.methods.evolution._strategy import Strategy
from jaxrobust.search import SearchDistribution
from jaxrobust.surrogate import Task, checks


@dataclass(frozen=True, kw_only=True)
class CMAES(Strategy):
    """The covariance matrix adaptation evolution strategy, for functions that are cheap, noisy or rugged.

    Args:
        population: the offspring of a generation, doubled at each restart. By default it is `4 + 3 ln(dimension)`.
        mirrored: draw offspring in pairs, on opposite sides of the mean.
        sequential: keep one parent, and end a generation at the first offspring that beats it. The population,
            4 by default, then does not grow. With `mirrored`, this is the (1,4ms)-CMA-ES.
        adapt: without it, only the rank-one update by the mean of the better half's steps is left. There are then
            no weights, cumulation, step-size control or restarts.
        start, step, restarts, tolerance, samples, crude: as for `OnePlusOne`.
    """

    population: int | None = None
    mirrored: bool = False
    sequential: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, flag in {"mirrored": self.mirrored, "sequential": self.sequential}.items():
            if not isinstance(flag, bool):
                raise TypeError(f"{name} must be True or False, got {flag!r}")
        if not self.adapt and (self.mirrored or self.sequential):
            raise ValueError("mirrored and sequential belong to the full CMA-ES; leave out adapt=False")
        if self.population is not None:
            checks.count("population", self.population, 2 if self.sequential else 4, 100_000)
            if self.mirrored and self.population % 2:
                raise ValueError(f"mirrored offspring come in pairs, so population must be even, got {self.population}")

    def _evolution(self, task: Task) -> Evolution[Population]:
        population = self._population(task.space.design_size)
        if not self.adapt:
            return RankOneCMA(population)
        if self.sequential:
            return SequentialCMA(population, self.mirrored, self._adapt)
        return RestartCMA(population, self.mirrored, self._adapt, self.restarts)

    def _population(self, dimension: int) -> int:
        if self.population is not None:
            return self.population
        if self.sequential:
            return 4
        usual = 4 + int(3 * math.log(dimension))
        return usual + usual % 2 if self.mirrored else usual

    def _adapt(self, distribution: SearchDistribution, selection: Selection) -> SearchDistribution:
        return distribution.updated(selection)
