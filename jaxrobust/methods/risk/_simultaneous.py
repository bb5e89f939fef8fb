"""Simultaneous optimization and sampling of the mean response (Janusevskis and Le Riche 2013)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria, kriging
from jaxrobust._statement import Joint, Mean, Normal, Problem, Task, from_score, normal_samples
from jaxrobust.kriging import variance_reduction
from jaxrobust.methods._composed import Composed
from jaxrobust.search import Multistart
from jaxrobust.surrogate import Estimate, Loop, Posterior, Proposal


@dataclass(frozen=True, kw_only=True)
class Simultaneous(Composed[Problem]):
    """EI on the process averaged over the uncertainty picks a design; the call goes where it teaches most about it.

    Args:
        search: how the three inner problems are solved.
    """

    kernel: kriging.Kernel = kriging.Gaussian()  # noqa: RUF009
    search: Multistart = Multistart()  # noqa: RUF009

    kinds: ClassVar[tuple[str, ...]] = ("random",)

    def check(self, problem: Problem) -> None:
        if problem.objective != Mean() or problem.constraints:
            raise ValueError("Simultaneous minimizes a mean with no costly constraints; use rb.methods.RiskBounds")

    def loop(self, problem: Problem) -> Loop[Problem]:
        return self._compose(warp=False, per_variable=5)

    def propose(self, posterior: Posterior[Problem], memory: Any, key: Array) -> Proposal:
        problem, space, keys = posterior.problem, posterior.space, jax.random.split(key, 3)
        output, centre = posterior.known[0], posterior.answer.w

        # 1. The integrated process Z, and z_min, its least mean.
        known, planned = (_integrated(problem, outputs[0].model) for outputs in (posterior.known, posterior.planned))
        best_x, _ = posterior.best_design(
            self.search, lambda x: kriging.integrated_moments(known, x)[0], keys[0], posterior.answer.x[None]
        )
        best, variance = kriging.integrated_moments(known, best_x)

        # 2. x_next maximizes the EI of Z.
        def loss(x: Array) -> Array:
            mean, variance = kriging.integrated_moments(planned, x)
            return -criteria.log_expected_improvement(mean, jnp.sqrt(variance), best)

        x_next, _ = posterior.best_design(self.search, loss, keys[1], best_x[None])

        # 3. The next call minimizes the variance of Z(x_next). In the last third of the budget, unless EI is
        # exploring, it minimizes that of the slopes of Z at the answer: those decide where the minimum lies.
        noise, free = output.model.noise[0], (best_x > 0) & (best_x < 1)
        of_level, of_slopes = (
            variance_reduction(planned, x_next, noise),
            variance_reduction(planned, best_x, noise, True),
        )
        near = (jnp.abs(x_next - best_x) < output.model.length_scales[: len(best_x)] / 2).all()
        locating = (posterior.calls_made >= 2 * posterior.calls_left) & (near | posterior.consolidating) & free.any()

        def waste(pair: Array) -> Array:
            z = space.embed(*jnp.split(pair, [len(x_next)]))
            return -jnp.log(jax.lax.cond(locating, lambda: (of_slopes(z) * free).sum(), lambda: of_level(z)) + 1e-30)

        seed = jnp.concatenate([jnp.where(locating, best_x, x_next), centre])
        pair, _ = posterior.best_design(self.search, waste, keys[2], seed[None])
        low, value, high = output.value(best + 3 * jnp.arange(-1, 2) * jnp.sqrt(variance))  # as in MinMaxBounds
        feasible = posterior.cheap(best_x).max(initial=0) <= 0
        estimate = Estimate(best_x, centre, value[None], jnp.stack([low, high]), feasible)
        return Proposal(pair[: len(x_next)], pair[len(x_next) :], estimate)


def _independent_normal(distribution: Any) -> bool:
    if isinstance(distribution, Joint):
        return distribution.correlation is None and all(map(_independent_normal, distribution.parts))
    return distribution is None or isinstance(distribution, Normal)


def _integrated(problem: Task, model: kriging.Model) -> kriging.Integrated:
    """The model sees the environment as independent normal scores, so the closed form covers any distribution of it."""
    space = problem.space
    x, centre = jnp.full(space.design_size, 0.5), jnp.full(space.scenario_size, 0.5)
    if isinstance(model.prior.kernel, kriging.Gaussian) and _independent_normal(problem.perturbation):
        std = space.embed(x, from_score(jnp.ones_like(centre))) - space.embed(x, centre)
        return kriging.integrate_normal(model, lambda x: space.embed(x, centre), std)
    scores, weights = normal_samples(jax.random.key(0), 256, space.scenario_size)
    process = kriging.integrate(model, lambda x: jax.vmap(space.embed, (None, 0))(x, from_score(scores)), weights)
    own = process.with_design(x, x)  # the same at every design, since the kernel is stationary
    return process._replace(with_design=lambda x, other: own)
