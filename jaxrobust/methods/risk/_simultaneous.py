"""Simultaneous optimization and sampling of the mean response (Janusevskis and Le Riche; Le Riche 2014)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import Mean, criteria, kriging
from jaxrobust.methods._composed import Composed
from jaxrobust.methods.risk._mean_process import mean_process, quadrature_error
from jaxrobust.methods.risk._risk_bounds import Memory, RiskBounds
from jaxrobust.search import CMA, Multistart, Search, if_needed
from jaxrobust.surrogate import Estimate, Loop, Posterior, Proposal, Task, checks

WARP_EVIDENCE = 10  # A warp costs the closed forms, so it must be clearly needed.
LINEAR_WARP = 1e-6  # Up to this strength, a warp departs from a line by less than the model resolves.
SOLVED = 1e-4  # EI counts gains beyond this share of the outputs' range, so that it turns to other basins.
# The standard deviations on each side of an interval. `Z95` would cover too seldom, since the least of many
# predictions is likely to be too low.
INTERVAL_WIDTH = 3.0


class Lesson(NamedTuple):
    """What the next call should teach.

    Attributes:
        reduction: maps a model input to the variance that a call there would remove.
        design: the unit design near which the best call is likely to lie.
    """

    reduction: Callable[[Array], Array]
    design: Array


@dataclass(frozen=True, kw_only=True)
class Simultaneous(Composed[Task]):
    """Minimize a mean, with one Kriging model `Y` of the design and the uncertainty together.

    The average `Z(x) = E_w[Y(x, w)]` is a Gaussian process too. Its expected improvement (EI) picks a design, and the
    call goes wherever it teaches most about `Z` at that design. The average of a warped or clipped output is no
    Gaussian process, so `RiskBounds` takes the steps at which the output is such.

    Args:
        search: how the inner problems are solved.
        incumbent: `z_min` is the least mean of `Z` "anywhere", or over the "tried" designs. Its design is the answer.
        slopes: late in the run, call where it most lowers the variance of the slopes of `Z` at the answer.
    """

    kernel: kriging.Kernel = kriging.Gaussian()  # noqa: RUF009
    search: Search = Multistart()  # noqa: RUF009
    incumbent: str = "anywhere"
    slopes: bool = True

    kinds: ClassVar[tuple[str, ...]] = ("random",)
    needs_kriging = True
    handles: ClassVar[tuple[str, ...]] = ("nearby data",)

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The algorithm of Le Riche's slides, with CMA-ES for its inner problems.

        Args:
            settings: any of the constructor's, which replace those of the slides.

        Returns:
            The method.
        """
        search = Multistart(CMA(generations=60, step=0.25), candidates=16, starts=2)
        return cls(**{"plain": True, "search": search, "incumbent": "tried", "slopes": False, **settings})

    def check(self, problem: Task) -> None:
        checks.choice("incumbent", self.incumbent, tuple(INCUMBENTS))
        if problem.terms[0].measure != Mean() or problem.is_constrained:
            raise ValueError("Simultaneous minimizes a mean with no costly constraints; use rb.methods.RiskBounds")
        if problem.space.relative.any():
            raise ValueError("Simultaneous takes no relative perturbations; use rb.methods.RiskBounds")

    def loop(self, problem: Task) -> Loop[Task]:
        return self._compose(evidence=WARP_EVIDENCE, finish=True, per_variable=5)

    def remember(self, problem: Task, key: Array) -> Memory:
        return RiskBounds().remember(problem, key)

    def propose(self, posterior: Posterior[Task], memory: Memory, key: Array) -> Proposal:
        if posterior.problem.held is not None:  # The integrals take every input beyond the design's for a random one.
            return RiskBounds().propose(posterior, memory, key)
        output = posterior.terms.outputs[0]
        may_be_warped = posterior.problem.noise is None
        if posterior.terms.has_entries:  # The closed forms are those of one model, and not of the worst of several.
            return RiskBounds().propose(posterior, memory, key)
        if self.plain or not (may_be_warped or output.clipping is not None):
            return self._step(posterior, memory, key)

        is_bent = output.warp.strength > LINEAR_WARP
        if output.clipping is not None:
            is_bent |= jnp.isfinite(output.clipping).any()

        def by(step: Callable[[Posterior[Task], Memory, Array], Proposal]) -> Proposal:
            proposal = step(posterior, memory, key)
            return proposal._replace(answer=proposal.answer.shaped_like(posterior.answer))

        proposal = Proposal(posterior.answer.x, posterior.answer.w, posterior.answer, memory)
        proposal = if_needed(is_bent, lambda: by(RiskBounds().propose), proposal)
        return if_needed(~is_bent, lambda: by(self._step), proposal)

    def _step(self, posterior: Posterior[Task], memory: Memory, key: Array) -> Proposal:
        """One pass of the slides' loop. `Loop` has fitted `Y`, and will make the call."""
        incumbent_key, design_key, call_key = jax.random.split(key, 3)
        least_mean = INCUMBENTS[self.incumbent]
        lesson_for = _value_or_slopes if self.slopes else _value
        least_gain = 0 if self.plain else SOLVED

        # 1. Average Y over the uncertainty to get Z. The searches use a copy that allows for pending and failed calls.
        known = mean_process(posterior.problem, posterior.terms.outputs[0].model)
        fantasized = mean_process(posterior.problem, posterior.fantasized.outputs[0].model)

        # 2. Z is never observed, so z_min is its least mean.
        best_x = least_mean(posterior, functools.partial(_mean_at, known), self.search, incumbent_key)
        z_min, variance_at_best = kriging.integrated_moments(known, best_x)

        # 3. x_next maximizes the EI of Z.
        def negative_log_ei(x: Array) -> Array:
            mean, variance = kriging.integrated_moments(fantasized, x)
            return -criteria.log_expected_improvement(mean, jnp.sqrt(variance), z_min - least_gain)

        x_next, _ = posterior.best_design(self.search, negative_log_ei, design_key, best_x[None])

        # 4. The next call (x, w) is the one that leaves Z(x_next) the least variance.
        x, w = _best_call(posterior, lesson_for(posterior, fantasized, x_next, best_x), self.search, call_key)
        return Proposal(x, w, _answer(posterior, best_x, z_min, variance_at_best), memory)


def _mean_at(process: kriging.Integrated, x: Array) -> Array:
    mean, _ = kriging.integrated_moments(process, x)
    return mean


def _least_tried(posterior: Posterior[Task], mean: Callable[[Array], Array], search: Search, key: Array) -> Array:
    x, _ = posterior.best_tried(mean)
    return x


def _least_anywhere(posterior: Posterior[Task], mean: Callable[[Array], Array], search: Search, key: Array) -> Array:
    x, _ = posterior.best_design(search, mean, key, posterior.answer.x[None])
    return x


INCUMBENTS = {"anywhere": _least_anywhere, "tried": _least_tried}


def _value(posterior: Posterior[Task], process: kriging.Integrated, x_next: Array, best_x: Array) -> Lesson:
    """The published choice: learn the value of Z at `x_next`."""
    return Lesson(kriging.variance_reduction(process, x_next, posterior.terms.noise[0]), x_next)


def _value_or_slopes(posterior: Posterior[Task], process: kriging.Integrated, x_next: Array, best_x: Array) -> Lesson:
    """Late in the run, unless EI is exploring, learn the slopes of Z at the answer. They decide where it lies."""
    of_value = _value(posterior, process, x_next, best_x).reduction
    of_slopes = kriging.variance_reduction(process, best_x, posterior.terms.noise[0], slopes=True)

    is_inside = (best_x > 0) & (best_x < 1)
    is_last_third = posterior.calls_made >= 2 * posterior.calls_left
    is_near = (jnp.abs(x_next - best_x) < process.model.length_scales[: len(best_x)] / 2).all()
    is_locating = is_last_third & (is_near | posterior.consolidating) & is_inside.any()

    def reduction(z: Array) -> Array:
        return jax.lax.cond(is_locating, lambda: (of_slopes(z) * is_inside).sum(), lambda: of_value(z))

    return Lesson(reduction, jnp.where(is_locating, best_x, x_next))


def _best_call(posterior: Posterior[Task], lesson: Lesson, search: Search, key: Array) -> tuple[Array, Array]:
    """The design and the scenario that remove most variance, searched together."""
    size = posterior.space.design_size

    def loss(pair: Array) -> Array:
        return -jnp.log(lesson.reduction(posterior.space.embed(pair[:size], pair[size:])) + 1e-30)

    seed = jnp.concatenate([lesson.design, posterior.answer.w])
    pair, _ = posterior.best_design(search, loss, key, seed[None])
    return pair[:size], pair[size:]


def _answer(posterior: Posterior[Task], x: Array, mean: Array, variance: Array) -> Estimate:
    """The estimate for design `x`, given the moments of Z there."""
    error = jnp.sqrt(variance + posterior.terms.outputs[0].slack) + quadrature_error(posterior, x)
    if not posterior.plain and posterior.problem.noise is None:
        # The model's errors cancel in the average less well than its kernel says.
        error += posterior.lately(posterior.errors)[0] / jnp.sqrt(posterior.calls_made)
    latent = mean + INTERVAL_WIDTH * error * jnp.array([[-1, 0, 1]])
    low, values, high = posterior.terms.values(latent).T
    return Estimate.between(x, posterior.answer.w, low, values, high, posterior.is_feasible(x, values))
