"""Simultaneous optimization and sampling of the mean response (Janusevskis and Le Riche 2013)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria, kriging
from jaxrobust._statement import Joint, Mean, Normal, Problem, Task, checks, from_score, normal_samples
from jaxrobust.kriging import STRENGTHS, variance_reduction
from jaxrobust.methods._composed import Composed
from jaxrobust.methods.risk._risk_bounds import RiskBounds
from jaxrobust.methods.risk._risks import SAMPLING_ERROR
from jaxrobust.search import CMA, Multistart, Search, if_needed
from jaxrobust.surrogate import Estimate, Loop, Posterior, Proposal

SKEW_EVIDENCE = 10  # a warp costs the closed forms, so it must be clearly needed
SOLVED = 1e-4  # of the outputs' range: EI is for more than that, so that it turns to other basins
SPREAD = 3.0  # standard deviations in the interval
NODES = 256  # of the quadrature, where there is no closed form


@dataclass(frozen=True, kw_only=True)
class Simultaneous(Composed[Problem]):
    """EI on the process averaged over the uncertainty picks a design; the call goes where it teaches most about it.

    The average of a warped or clipped output is no Gaussian process. While the output is so, `RiskBounds` steps in.

    Args:
        search: how the three inner problems are solved.
        incumbent: z_min is the least mean of Z "anywhere", or over the "tried" designs.
        slopes: late in the run, call where it most lowers the variance of the slopes of Z at the answer.
    """

    kernel: kriging.Kernel = kriging.Gaussian()  # noqa: RUF009
    search: Search = Multistart()  # noqa: RUF009
    incumbent: str = "anywhere"
    slopes: bool = True

    kinds: ClassVar[tuple[str, ...]] = ("random",)

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The algorithm of Le Riche's slides, with CMA-ES for its inner problems."""
        search = Multistart(CMA(generations=60, step=0.25), candidates=16, starts=2)
        return cls(**{"plain": True, "search": search, "incumbent": "tried", "slopes": False, **settings})

    def check(self, problem: Problem) -> None:
        checks.choice("incumbent", self.incumbent, ("anywhere", "tried"))
        if problem.objective != Mean() or problem.constraints:
            raise ValueError("Simultaneous minimizes a mean with no costly constraints; use rb.methods.RiskBounds")
        if getattr(problem.perturbation, "relative", ()):
            raise ValueError("Simultaneous takes no relative perturbations; use rb.methods.RiskBounds")

    def loop(self, problem: Problem) -> Loop[Problem]:
        return self._compose(evidence=SKEW_EVIDENCE, per_variable=5)

    def remember(self, problem: Problem, key: Array) -> Any:
        return RiskBounds().remember(problem, key)

    def propose(self, posterior: Posterior[Problem], memory: Any, key: Array) -> Proposal:
        output = posterior.known[0]
        bent = (output.warp.strength > STRENGTHS[0] / 2) | (
            output.clipping is not None and jnp.isfinite(output.clipping).any()
        )

        def typed(proposal: Proposal) -> Proposal:
            answer = jax.tree.map(lambda new, old: jnp.full_like(old, new), proposal.answer, posterior.answer)
            return proposal._replace(answer=answer)

        if self.plain or (posterior.problem.noise is not None and output.clipping is None):
            return self._step(posterior, memory, key)
        proposal = Proposal(posterior.answer.x, posterior.answer.w, posterior.answer, memory)
        proposal = if_needed(bent, lambda: typed(RiskBounds().propose(posterior, memory, key)), proposal)
        return if_needed(~bent, lambda: typed(self._step(posterior, memory, key)), proposal)

    def _step(self, posterior: Posterior[Problem], memory: Any, key: Array) -> Proposal:
        problem, space, keys = posterior.problem, posterior.space, jax.random.split(key, 3)
        output, centre = posterior.known[0], posterior.answer.w

        # 1. The integrated process Z, and z_min, its least mean.
        known, planned = (_integrated(problem, outputs[0].model) for outputs in (posterior.known, posterior.planned))

        def level(x: Array) -> Array:
            return kriging.integrated_moments(known, x)[0]

        if self.incumbent == "tried":
            best_x, _ = posterior.best_tried(level)
        else:
            best_x, _ = posterior.best_design(self.search, level, keys[0], posterior.answer.x[None])
        best, variance = kriging.integrated_moments(known, best_x)

        # 2. x_next maximizes the EI of Z.
        def loss(x: Array) -> Array:
            mean, variance = kriging.integrated_moments(planned, x)
            return -criteria.log_expected_improvement(mean, jnp.sqrt(variance), best - SOLVED * (not self.plain))

        x_next, _ = posterior.best_design(self.search, loss, keys[1], best_x[None])

        # 3. The next call minimizes the variance of Z(x_next). In the last third of the budget, unless EI is
        # exploring, it minimizes that of the slopes of Z at the answer: those decide where the minimum lies.
        noise, free = output.noise, (best_x > 0) & (best_x < 1)
        of_level, of_slopes = (
            variance_reduction(planned, x_next, noise),
            variance_reduction(planned, best_x, noise, True),
        )
        near = (jnp.abs(x_next - best_x) < output.model.length_scales[: len(best_x)] / 2).all()
        locating = (posterior.calls_made >= 2 * posterior.calls_left) & (near | posterior.consolidating) & free.any()
        locating &= self.slopes

        def waste(pair: Array) -> Array:
            z = space.embed(*jnp.split(pair, [len(x_next)]))
            if not self.slopes:
                return -jnp.log(of_level(z) + 1e-30)
            return -jnp.log(jax.lax.cond(locating, lambda: (of_slopes(z) * free).sum(), lambda: of_level(z)) + 1e-30)

        seed = jnp.concatenate([jnp.where(locating, best_x, x_next), centre])
        pair, _ = posterior.best_design(self.search, waste, keys[2], seed[None])
        error = jnp.sqrt(variance + output.slack) + (
            0 if _closed_form(problem, output.model) else _quadrature_error(posterior, best_x)
        )
        if not self.plain and problem.noise is None:  # the model's errors cancel in Z less well than its kernel says
            error += posterior.lately(posterior.errors)[0] / jnp.sqrt(posterior.calls_made)
        low, value, high = output.value(best + SPREAD * jnp.arange(-1, 2) * error)
        feasible = posterior.cheap(best_x).max(initial=0) <= 0
        estimate = Estimate(best_x, centre, value[None], jnp.stack([low, high]), feasible)
        return Proposal(pair[: len(x_next)], pair[len(x_next) :], estimate, memory)


def _independent_normal(distribution: Any) -> bool:
    if isinstance(distribution, Joint):
        return distribution.correlation is None and all(map(_independent_normal, distribution.parts))
    return distribution is None or isinstance(distribution, Normal)


def _closed_form(problem: Task, model: kriging.Model) -> bool:
    return isinstance(model.prior.kernel, kriging.Gaussian) and _independent_normal(problem.perturbation)


def _quadrature_error(posterior: Posterior[Problem], x: Array) -> Array:
    scores, _ = normal_samples(jax.random.key(0), NODES, posterior.space.scenario_size)
    levels, _ = posterior.known[0].moments(jax.vmap(posterior.embed, (None, 0))(x, from_score(scores)))
    return SAMPLING_ERROR * levels.std() / NODES**0.5


def _integrated(problem: Task, model: kriging.Model) -> kriging.Integrated:
    """The model sees the environment as independent normal scores, so the closed form covers any distribution of it."""
    space = problem.space
    x, centre = jnp.full(space.design_size, 0.5), jnp.full(space.scenario_size, 0.5)
    if _closed_form(problem, model):
        std = space.embed(x, from_score(jnp.ones_like(centre))) - space.embed(x, centre)
        return kriging.integrate_normal(model, lambda x: space.embed(x, centre), std)
    scores, weights = normal_samples(jax.random.key(0), NODES, space.scenario_size)
    process = kriging.integrate(model, lambda x: jax.vmap(space.embed, (None, 0))(x, from_score(scores)), weights)
    own = process.with_design(x, x)  # the same at every design, since the kernel is stationary
    return process._replace(with_design=lambda x, other: own)
