"""The MC-Kriging algorithm (Le Riche 2014): Monte Carlo on a joint model, then noisy EGO on those estimates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust._statement import Problem, checks, crude, independent_samples, normal_samples
from jaxrobust.kriging import Family, Gaussian, Hyper, Kernel, Sample
from jaxrobust.methods._composed import Composed
from jaxrobust.search import CMA, Multistart, Search
from jaxrobust.surrogate import Loop, Output, Posterior, Proposal


class Memory(NamedTuple):
    scenarios: Array  # common random numbers
    weights: Array
    hyper: Hyper  # of the model over designs


@dataclass(frozen=True, kw_only=True)
class MCKriging(Composed[Problem]):
    """Estimate any risk measure at the tried designs on the model's mean, model those, and draw `u` at random.

    Args:
        samples: the size of each Monte Carlo estimate.
        search: how noisy EI is maximized.
        crude: draw each estimate's sample independently, and take an order statistic for a quantile. Otherwise all
            designs share one quasi-random sample, and quantiles are smoothed.
    """

    kernel: Kernel = Gaussian()  # noqa: RUF009
    samples: int = 64
    search: Search = Multistart()  # noqa: RUF009
    crude: bool = False

    kinds: ClassVar[tuple[str, ...]] = ("random",)

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The algorithm of Le Riche's slides, with crude Monte Carlo and CMA-ES."""
        search = Multistart(CMA(generations=60, step=0.25), candidates=16, starts=2)
        return cls(**{"plain": True, "crude": True, "search": search, **settings})

    def check(self, problem: Problem) -> None:
        checks.count("samples", self.samples, 2, 16_384)
        if problem.constraints:
            raise ValueError("MCKriging takes no costly constraints; use rb.methods.RiskBounds")

    def _over_designs(self, problem: Problem) -> Family:
        return Family(self.kernel, self.trend, problem.space.design_size, "estimate", regularized=not self.plain)

    def remember(self, problem: Problem, key: Array) -> Memory:
        scores, weights = normal_samples(key, self.samples, problem.space.scenario_size, problem.objective.tail)
        return Memory(problem.space.sample(scores), weights, self._over_designs(problem).initial())

    def loop(self, problem: Problem) -> Loop[Problem]:
        return self._compose(warp=False, per_variable=5)

    def propose(self, posterior: Posterior[Problem], memory: Memory, key: Array) -> Proposal:
        problem, space, data = posterior.problem, posterior.space, posterior.data
        keys, joint = jax.random.split(key, 4), posterior.known[0]

        # 1. The risk measure at each tried design, by Monte Carlo on the joint model's mean.
        def risk(job: tuple[Array, Array]) -> Array:
            (x, key), (scenarios, weights), measures = job, memory[:2], problem.measures
            if self.crude:
                scores, weights = independent_samples(key, *scenarios.shape)
                scenarios, measures = space.sample(scores), crude(measures)
            means, _ = jax.vmap(lambda w: joint.moments(space.embed(x, w)))(scenarios)
            return measures[0].estimate(joint.value(means), weights)

        designs = space.decompose(data.z)[0]
        risks = jax.lax.map(risk, (designs, jax.random.split(keys[3], len(designs))))

        # 2. A model of those estimates over the designs.
        family, sample = self._over_designs(problem), Sample(designs, risks[:, None], data.ok, 0 * risks)
        shift = jax.random.uniform(keys[0], (len(memory.hyper.position) + 1,))
        hyper = family.tune(sample, memory.hyper, shift, posterior.refreshed * 1, 6, 20)
        output = Output(*family.model(hyper.position, sample), jnp.zeros(()))

        # 3. Noisy EI picks the design; the scenario is drawn from its distribution.
        best_x, best = posterior.best_tried(lambda x: output.moments(x)[0])

        def loss(x: Array) -> Array:
            mean, std = output.moments(x)
            return -criteria.log_expected_improvement(mean, std, best)

        x, _ = posterior.best_design(self.search, loss, keys[1], best_x[None])
        w = space.sample(jax.random.normal(keys[2], (space.scenario_size,)))
        estimate = posterior.answer._replace(x=best_x, values=output.value(best)[None], feasible=jnp.isfinite(best))
        return Proposal(x, w, estimate, memory._replace(hyper=hyper))
