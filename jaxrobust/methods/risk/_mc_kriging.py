"""The MC-Kriging algorithm (Le Riche 2014): Monte Carlo on a joint model, then noisy EGO on those estimates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria, kriging
from jaxrobust.methods._composed import Composed
from jaxrobust.search import CMA, Multistart, Search
from jaxrobust.surrogate import Estimate, Loop, Posterior, Proposal, Task, checks

RESTARTS = 1  # The random starts of the fit over the designs, beside the usual first guess.


@dataclass(frozen=True, kw_only=True)
class MCKriging(Composed[Task]):
    """Minimize any risk measure with two Kriging models, and draw each call's scenario at random.

    The first model, `Y`, is of the design and the uncertainty together. The second, `Z`, is fitted to Monte Carlo
    estimates of the measure on the mean of `Y`. The answer is the best tried design, and has no interval.

    Args:
        samples: the size of each Monte Carlo estimate.
        search: how the expected improvement (EI) is maximized.
        crude: draw each estimate's sample independently, and take an order statistic for a quantile. Otherwise all
            designs share one quasi-random sample, and quantiles are smoothed.
    """

    kernel: kriging.Kernel = kriging.Gaussian()  # noqa: RUF009
    samples: int = 64
    search: Search = Multistart()  # noqa: RUF009
    crude: bool = False

    kinds: ClassVar[tuple[str, ...]] = ("random",)

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The algorithm of Le Riche's slides, with crude Monte Carlo and CMA-ES.

        Args:
            settings: any of the constructor's, which replace those of the slides.

        Returns:
            The method.
        """
        search = Multistart(CMA(generations=60, step=0.25), candidates=16, starts=2)
        return cls(**{"plain": True, "crude": True, "search": search, **settings})

    def check(self, problem: Task) -> None:
        checks.count("samples", self.samples, 2, 16_384)
        if problem.is_constrained:
            raise ValueError("MCKriging takes no costly constraints; use rb.methods.RiskBounds")

    def loop(self, problem: Task) -> Loop[Task]:
        return self._compose(warp=False, per_variable=5)

    def remember(self, problem: Task, key: Array) -> Array:
        """The key of the sample that all designs share."""
        return key

    def propose(self, posterior: Posterior[Task], memory: Array, key: Array) -> Proposal:
        """One pass of the slides' loop. `Loop` has fitted `Y`, and will make the call."""
        fit_key, search_key, scenario_key, sample_key = jax.random.split(key, 4)
        space = posterior.space

        # 1. Estimate the measure at each tried design, by Monte Carlo on the mean of Y.
        designs, _ = space.decompose(posterior.data.z)
        if self.crude:
            estimates = self._crude_estimates(posterior, designs, sample_key)
        else:
            estimates = self._common_estimates(posterior, designs, memory)

        # 2. Fit Z to those estimates, with a nugget for their noise.
        model = kriging.fit(
            designs,
            estimates,
            fit_key,
            kernel=self.kernel,
            trend=self.trend,
            noise="estimate",
            mask=posterior.data.ok,
            restarts=RESTARTS,
        )

        # 3. The next design maximizes noisy EI, which is against the least mean of Z over the tried designs.
        best_x, least_mean = posterior.best_tried(lambda x: kriging.predict(model, x)[0])
        unit = jnp.sqrt(model.variance)

        def negative_log_ei(x: Array) -> Array:
            mean, variance = kriging.predict(model, x)
            return -criteria.log_expected_improvement(mean / unit, jnp.sqrt(variance) / unit, least_mean / unit)

        x, _ = posterior.best_design(self.search, negative_log_ei, search_key, best_x[None])

        # 4. The next scenario is drawn from its distribution.
        w = space.sample(jax.random.normal(scenario_key, (space.scenario_size,)))

        no_interval = jnp.full(2, jnp.nan)
        answer = Estimate(best_x, posterior.answer.w, least_mean[None], no_interval, feasible=jnp.isfinite(least_mean))
        return Proposal(x, w, answer, memory)

    def _crude_estimates(self, posterior: Posterior[Task], designs: Array, key: Array) -> Array:
        weights = jnp.full(self.samples, 1 / self.samples)

        def estimate(job: tuple[Array, Array]) -> Array:
            x, own_key = job
            scores = jax.random.normal(own_key, (self.samples, posterior.space.scenario_size))
            return posterior.problem.measure(_predicted(posterior, x, scores), weights, smooth=False)[0]

        return jax.lax.map(estimate, (designs, jax.random.split(key, len(designs))))

    def _common_estimates(self, posterior: Posterior[Task], designs: Array, key: Array) -> Array:
        task = posterior.problem
        scores, weights = posterior.space.draw(key, self.samples, task.terms[0].measure.tail)
        return jax.lax.map(lambda x: task.measure(_predicted(posterior, x, scores), weights)[0], designs)


def _predicted(posterior: Posterior[Task], x: Array, scores: Array) -> Array:
    """The mean of Y in the user's units, at one design and at the scenarios of these normal scores."""
    means, _ = posterior.terms.moments(x, posterior.space.sample(scores))
    return posterior.terms.values(means)
