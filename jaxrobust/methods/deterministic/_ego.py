"""Efficient global optimization (Jones, Schonlau and Welch 1998), with costly constraints and noise."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust._statement import Problem, checks
from jaxrobust.kriging import Gaussian, Kernel
from jaxrobust.methods._composed import Composed
from jaxrobust.search import BFGS, DIRECT, Multistart, Search, _sqp
from jaxrobust.surrogate import Data, Estimate, Loop, Output, Posterior, Proposal, Schedule

SELDOM = Schedule(growth=1.07, fresh_growth=1.6, passes=3)  # without noise, a fit hardly drifts
SOLVED = 1e-5  # of the outputs' range: smaller gains are left to the last calls, and the others look elsewhere
CLOSING_DOUBT = 0.01  # the share of the models' deviation that the last calls still heed
NOISE_MARGIN = 2  # standard deviations of the noise by which a gain must exceed the incumbent
SPREAD = 2.5  # standard deviations in an interval: the least of many predictions is likely to be too low
UNBEATEN = 10.0  # levels above the data, for as long as no tried design is feasible
COST_DOUBT = 1e-4  # the deviation given to a cheap objective, so that its EI has a slope
EXCESS: dict[str, Callable[[Array, Array], Array]] = {  # what each rule keeps below zero, of a constraint's moments
    "feasibility": lambda mean, std: mean + 2 * std,
    "mean": lambda mean, std: mean,
    "violation": lambda mean, std: 1e-3 - criteria.expected_margin(mean, std),
}


@dataclass(frozen=True, kw_only=True)
class EGO(Composed[Problem]):
    """Call the simulator where the expected improvement (EI) on the best feasible value is highest.

    Args:
        criterion: `(mean, std, best) -> score` to maximize, on a log scale, for outputs scaled to span one.
        constraint_rule: "feasibility" (EI times the probability of feasibility), "mean" (EI subject to the
            predicted constraints) or "violation" (EI subject to an expected margin of 0.1% of each one's range).
        quantile: with noise, use the expected improvement (EQI) on the least such quantile over the tried points.
        tolerance: stop once EI is below this (epsilon_EI); a fraction of the outputs' range if `relative`. With
            noise, a `refined` EI counts only gains beyond two standard deviations of the noise.
        search: how the criterion is maximized.
        refined: give the last calls to the predicted minimum and the others to gains that matter, and under
            "feasibility" every third to the highest EI that is surely feasible. With noise, aim beyond it, and answer
            with the least mean anywhere. Otherwise every call maximizes plain EI, which with noise is against the
            least Kriging mean over the tried points (Le Riche's noisy EI).
    """

    kernel: Kernel = Gaussian()  # noqa: RUF009
    criterion: Callable[[Array, Array, Array], Array] = criteria.log_expected_improvement
    constraint_rule: str = "feasibility"
    quantile: float | None = None
    tolerance: float = 0.0
    relative: bool = False
    search: Search = Multistart(BFGS(14, 1e-3), candidates=128, starts=2)  # noqa: RUF009
    refined: bool = True

    kinds: ClassVar[tuple[str, ...]] = ("deterministic",)
    handles: ClassVar[tuple[str, ...]] = ("discrete variables", "fidelities")

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("constraint_rule", self.constraint_rule, tuple(EXCESS))
        if self.quantile is not None:
            checks.probability("quantile", self.quantile)
            if self.criterion is not criteria.log_expected_improvement:
                raise ValueError("quantile= chooses the criterion, EQI; give it or criterion=, not both")

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Plain EI, maximized by DIRECT; with noise, Le Riche's noisy EI or EQI.

        Algorithm 2 of Marzat et al. (2013) also has `trend="zero"` and a `tolerance`, as in `MiMaReK1.paper()`.
        """
        return cls(**{"plain": True, "refined": False, "search": DIRECT(), **settings})

    def check(self, problem: Problem) -> None:
        if self.quantile is not None and (problem.noise is None or problem.cheap_objective):
            raise ValueError(
                'quantile= is for a noisy objective; leave it out, or state the noise, as in noise="estimate"'
            )

    def loop(self, problem: Problem) -> Loop[Problem]:
        schedule = SELDOM if problem.noise is None else Schedule(passes=SELDOM.passes)
        return self._compose(
            warp="high", evidence=3, nugget="sharp", schedule=schedule, per_variable=10 if self.plain else 5
        )

    def remember(self, problem: Problem, key: Array) -> Array:
        return jnp.array(False)

    def propose(self, posterior: Posterior[Problem], was_small: Any, key: Array) -> Proposal:
        problem, left = posterior.problem, posterior.calls_left

        # 1. The best feasible value so far.
        incumbent, best = self._incumbent(posterior, key)

        # 2. The design of highest EI. What the last few calls might learn elsewhere could not be used, so they go to
        # the predicted minimum. Until a feasible point is known, only feasibility counts. Its probability is a wall
        # that stops a search short of where constraints meet, so some steps keep to their bounds instead.
        closing = self.refined & (left <= jnp.clip((posterior.step + left) // 10, 1, 3))
        weighing = self.constraint_rule == "feasibility"
        bounded = jnp.asarray(not weighing) | (self.refined & bool(problem.constraints) & posterior.consolidating)

        def score(x: Array) -> Array:
            means, stds = _moments(posterior, posterior.planned, x)
            gain = self._gain(posterior, x, means[0], stds[0], best, closing)
            if not problem.constraints:
                return gain
            feasibility = criteria.log_probability_of_feasibility(means[1:], stds[1:]).sum()
            return jnp.where(incumbent.feasible, gain + jnp.where(bounded, 0, feasibility), feasibility)

        def predicted(x: Array) -> Array:
            excess = EXCESS[self.constraint_rule](*(part[1:] for part in _moments(posterior, posterior.planned, x)))
            return jnp.where(incumbent.feasible & bounded, excess, -1)

        limits = predicted if problem.constraints and (self.refined or not weighing) else None
        x, loss = posterior.best_design(self.search, lambda x: -score(x), key, incumbent.x[None], limits)

        # 3. Stop when EI is small, if refined twice running, with the deviation that the recent errors bear out.
        # The score of a closing call is not the true EI, and one within cautious bounds is not the highest.
        slope = 1 if posterior.cost else posterior.known[0].warp.slope(incumbent.values[0])
        doubt = posterior.known.model.variance[0] / posterior.planned.model.variance[0]
        means, stds = _moments(posterior, posterior.planned, x)
        raised, own = (self._gain(posterior, x, means[0], k * stds[0], best, closing) for k in (jnp.sqrt(doubt), 1))
        improvement = jnp.exp(raised - own - loss) / slope * (1 if self.relative else posterior.objective_range)
        small = (improvement < self.tolerance) & incumbent.feasible & ~closing
        cautious = bounded & weighing
        done = small & ~cautious & (was_small | (not self.refined))
        return Proposal(x, incumbent.w, incumbent.stop_if(done), jnp.where(cautious, was_small, small))

    def _incumbent(self, posterior: Posterior[Problem], key: Array) -> tuple[Estimate, Array]:
        """The answer and its level. With noise they are read from the posterior, never from one draw."""
        best = best_call(posterior.problem, posterior.data)
        if posterior.problem.noise is None:
            return best, posterior.cost(best.x) if posterior.cost else posterior.planned[0].level(best.values[0])

        def quantile(level: Any, x: Array) -> Array:
            means, stds = _moments(posterior, posterior.planned, x)
            return _sqp.merit(means[0] + jax.scipy.special.ndtri(level) * stds[0], means[1:].max(initial=0))

        if self.refined:
            x = _least_mean(posterior, jnp.stack([posterior.answer.x, best.x]), jax.random.fold_in(key, 1))
            level = _moments(posterior, posterior.planned, x)[0][0]
        else:
            x, level = posterior.best_tried(functools.partial(quantile, 0.5))
        if self.quantile is not None:
            level = posterior.best_tried(functools.partial(quantile, self.quantile))[1]
        highest = 0 if posterior.cost else posterior.planned.model.values[0].max()
        return _assessed(posterior, x), jnp.minimum(level, highest + UNBEATEN)

    def _gain(
        self, posterior: Posterior[Problem], x: Array, mean: Array, std: Array, best: Array, closing: Array
    ) -> Array:
        noise = posterior.planned.noise[0]
        if posterior.problem.noise is None or posterior.cost:
            margin = jnp.where(closing | (self.tolerance > 0) | (not self.refined), 0, SOLVED)
            return self.criterion(mean, jnp.where(closing, CLOSING_DOUBT, 1) * std, best - margin)
        if self.quantile is not None:
            return criteria.log_expected_quantile_improvement(mean, std, best, noise, self.quantile)
        if not self.refined:
            return self.criterion(mean, std, best)
        # Calls piled on the incumbent show its level but not its place. So aim beyond the noise, and weigh by the
        # share of the doubt that one call removes.
        noise = _noise_near(posterior, x) if posterior.problem._returns_noise else noise
        return self.criterion(mean, std, best - NOISE_MARGIN * jnp.sqrt(noise)) + jnp.log(std**2 / (std**2 + noise))

    def recommend(self, problem: Problem, data: Data, estimate: Estimate) -> Estimate:
        if problem.noise is not None:
            return estimate
        return best_call(problem, data)._replace(status=estimate.status, doubts=estimate.doubts)


def _moments(posterior: Posterior[Problem], outputs: Output, x: Array) -> tuple[Array, Array]:
    """Of the objective, then of each constraint."""
    means, stds = outputs.each(posterior.embed(x, posterior.answer.w))
    return (jnp.append(posterior.cost(x), means), jnp.append(COST_DOUBT, stds)) if posterior.cost else (means, stds)


def _noise_near(posterior: Posterior[Problem], x: Array) -> Array:
    """The variance to expect of a call: the geometric mean of those returned, weighted by nearness."""
    data, noises = posterior.data, posterior.known.model.noise[0]
    squares = ((jnp.nan_to_num(data.z) - posterior.embed(x, posterior.answer.w)[None]) ** 2).sum(1)
    weights = jax.nn.softmax(-2 * jnp.log(squares + 1e-6), where=data.ok)
    return jnp.exp(weights @ jnp.log(jnp.where(data.ok, noises, 1) + 1e-20))


def _bounds(posterior: Posterior[Problem], x: Array) -> Array:
    """The objective's mean, and for each constraint the level that it stays under with probability 0.9."""
    means, stds = _moments(posterior, posterior.known, x)
    return (means + 1.28 * stds).at[0].set(means[0])


def _least_mean(posterior: Posterior[Problem], seeds: Array, key: Array) -> Array:
    bounds, search = functools.partial(_bounds, posterior), Multistart(candidates=64, starts=2)
    limits = (lambda x: bounds(x)[1:]) if posterior.problem.constraints else None
    return posterior.best_design(search, lambda x: bounds(x)[0], key, seeds, limits)[0]


def _assessed(posterior: Posterior[Problem], x: Array) -> Estimate:
    means, stds = posterior.known.each(posterior.embed(x, posterior.answer.w))
    low, values, high = (posterior.with_cost(x, posterior.values(means + k * stds)) for k in (-SPREAD, 0, SPREAD))
    feasible = jnp.concatenate([_bounds(posterior, x)[1:], posterior.cheap(x)]).max(initial=0) <= 0
    return Estimate.between(x, posterior.answer.w, low, values, high, feasible)


def best_call(problem: Problem, data: Data) -> Estimate:
    """The best feasible call inside the bounds, or else the one that violates the constraints least."""
    values, designs = data.y[:, :, 0], data.z[:, : problem.space.design_size]
    if problem.cheap_objective:
        values = jnp.concatenate([jax.vmap(problem.cost)(designs)[:, None], values], 1)
    usable = data.ok & problem.space.is_true(data.z) & (jnp.abs(data.z - 0.5) <= 0.5 + 1e-6).all(1)
    limits = jnp.concatenate([values[:, 1:], jax.vmap(problem.rules)(designs)], 1)
    scales = jnp.nan_to_num(jnp.where(data.ok[:, None], jnp.abs(limits), 0)).max(0) + jnp.finfo(values.dtype).tiny
    violation = (limits / scales[None]).max(1, initial=0)
    feasible = usable & (violation <= 0)
    row = jnp.where(feasible.any(), jnp.where(feasible, values[:, 0], jnp.inf), jnp.where(usable, violation, jnp.inf))
    row = row.argmin()
    found = jnp.where(usable.any(), values[row], jnp.nan)
    x = jnp.clip(designs[row], 0, 1)
    return Estimate.between(x, Estimate.none(problem).w, found, found, found, feasible.any())
