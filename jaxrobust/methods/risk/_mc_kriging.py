"""The MC-Kriging algorithm (Le Riche 2014): Monte Carlo on a joint model, then noisy EGO on those estimates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust._statement import Problem, checks, normal_samples
from jaxrobust.kriging import Family, Gaussian, Hyper, Kernel, Sample
from jaxrobust.methods._composed import Composed
from jaxrobust.search import Multistart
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
    """

    kernel: Kernel = Gaussian()  # noqa: RUF009
    samples: int = 64
    search: Multistart = Multistart()  # noqa: RUF009

    kinds: ClassVar[tuple[str, ...]] = ("random",)

    def check(self, problem: Problem) -> None:
        checks.count("samples", self.samples, 2, 16_384)
        if problem.constraints:
            raise ValueError("MCKriging takes no costly constraints; use rb.methods.RiskBounds")

    def _over_designs(self, problem: Problem) -> Family:
        return Family(self.kernel, self.trend, problem.space.design_size, "estimate", regularized=True)

    def remember(self, problem: Problem, key: Array) -> Memory:
        scores, weights = normal_samples(key, self.samples, problem.space.scenario_size, problem.objective.tail)
        return Memory(problem.space.sample(scores), weights, self._over_designs(problem).initial())

    def loop(self, problem: Problem) -> Loop[Problem]:
        return self._compose(warp=False, per_variable=5)

    def propose(self, posterior: Posterior[Problem], memory: Memory, key: Array) -> Proposal:
        problem, space, data = posterior.problem, posterior.space, posterior.data
        keys, joint = jax.random.split(key, 3), posterior.known[0]

        # 1. The risk measure at each tried design, by Monte Carlo on the joint model's mean.
        def risk(x: Array) -> Array:
            means, _ = jax.vmap(lambda w: joint.moments(space.embed(x, w)))(memory.scenarios)
            return problem.objective.estimate(joint.value(means), memory.weights)

        designs = space.decompose(data.z)[0]
        risks = jax.lax.map(risk, designs)

        # 2. A model of those estimates over the designs.
        family, sample = self._over_designs(problem), Sample(designs, risks[:, None], data.ok, 0 * risks)
        shift = jax.random.uniform(keys[0], (len(memory.hyper.position) + 1,))
        hyper = family.tune(sample, memory.hyper, shift, posterior.refreshed * 1, 6, 20)
        output = Output(*family.model(hyper.position, sample), jnp.zeros(()))

        # 3. Noisy EI picks the design; the scenario is drawn from its distribution.
        means, _ = output.moments(designs)
        allowed = data.ok & (jax.vmap(posterior.cheap)(designs).max(1, initial=0) <= 0)
        row = jnp.where(allowed, means, jnp.inf).argmin()

        def loss(x: Array) -> Array:
            mean, std = output.moments(x)
            return -criteria.log_expected_improvement(mean, std, means[row])

        x, _ = posterior.best_design(self.search, loss, keys[1], designs[row][None])
        w = space.sample(jax.random.normal(keys[2], (space.scenario_size,)))
        estimate = posterior.answer._replace(
            x=designs[row], values=output.value(means[row])[None], feasible=allowed.any()
        )
        return Proposal(x, w, estimate, memory._replace(hyper=hyper))
