"""MiMaReK 2 (Marzat, Walter and Piet-Lahanier 2013, Algorithm 4): relaxation on one joint Kriging model."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust._statement import Problem, checks
from jaxrobust.kriging import Gaussian, PowerExponential
from jaxrobust.methods._composed import Composed
from jaxrobust.methods.worst_case import _rounds
from jaxrobust.search import BFGS, DIRECT, Multistart, Search, select
from jaxrobust.surrogate import Loop, Posterior, Proposal

FAR = 10  # ranges of the outputs


@dataclass(frozen=True, kw_only=True)
class MiMaReK2(Composed[Problem]):
    """Relaxation in which one model of design and environment serves every search.

    Args:
        tolerance, ei_tolerance: the thresholds epsilon_R and epsilon_EI; fractions of the outputs' range if
            `relative`, so that units do not matter.
        iterations: the most steps of each search (n_EI); by default 20 per variable.
        rounds: the most rounds.
        search: how the criteria are maximized.
        skip: leave out the calls of Step 2d that could not change its minimum.
    """

    tolerance: float = 1e-4
    ei_tolerance: float = 1e-5
    relative: bool = True
    iterations: int | None = None
    rounds: int = 16
    search: Search = Multistart(BFGS(12), candidates=64, starts=2)  # noqa: RUF009
    skip: bool = True

    kinds: ClassVar[tuple[str, ...]] = ("worst-case",)
    takes_any_point: ClassVar[bool] = False

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Algorithm 4 with the settings of Table II: a zero-mean Gaussian model, DIRECT, and thresholds of 1e-3."""
        model = {"plain": True, "kernel": Gaussian(), "trend": "zero", "search": DIRECT(), "skip": False}
        return cls(**{**model, "tolerance": 1e-3, "ei_tolerance": 1e-3, "relative": False, **settings})

    @classmethod
    def absorber_paper(cls, **settings: Any) -> Self:
        """The same with the kernel, the thresholds and the step limit of the paper on the vibration absorber."""
        limits = {"tolerance": 1e-4, "ei_tolerance": 1e-6, "iterations": 20}
        return cls.paper(**{"kernel": PowerExponential(rough=True), **limits, **settings})

    def loop(self, problem: Problem) -> Loop[Problem]:
        return self._compose(warp=False, per_variable=10)

    def check(self, problem: Problem) -> None:
        _rounds.check_relaxable("MiMaReK2", problem)
        checks.count("rounds", self.rounds, 1, 200)
        checks.count("iterations", 1 if self.iterations is None else self.iterations)

    def remember(self, problem: Problem, key: Array) -> tuple[_rounds.Rounds, Array]:
        estimate = jnp.full(problem.space.design_size, jnp.nan)
        return _rounds.first_round(problem, jnp.full(problem.space.scenario_size, 0.5), self.rounds), estimate

    def propose(self, posterior: Posterior[Problem], memory: Any, key: Array) -> Proposal:
        problem, space, data, (rounds, first_design) = posterior.problem, posterior.space, posterior.data, memory
        start_key, search_key = jax.random.split(key)
        output, unit = posterior.planned[0], _rounds.output_range(data) if self.relative else 1
        threshold = jnp.log(self.ei_tolerance * unit / output.warp.span)

        def level(value: Array) -> Array:
            """While a search has no incumbent, its infinite value stands for one far beyond the data."""
            return output.level(jnp.clip(value, *(output.warp.pivot + k * output.warp.span for k in (-FAR, FAR))))

        # Step 1. One of the initial points, drawn at random, gives R_e and X_c their first members.
        xs, ws = space.decompose(data.z)
        usable = data.ok & (jax.vmap(posterior.cheap)(xs).max(1, initial=0) <= 0)
        drawn = jnp.where(usable, jax.random.uniform(start_key, usable.shape), -1).argmax()
        opening = _rounds.first_round(problem, ws[drawn], self.rounds), xs[drawn]
        rounds, first_design = select(jnp.isnan(first_design[0]), opening, (rounds, first_design))

        def step_2(key: Array, rounds: _rounds.Rounds, _: Array) -> tuple[Array, Array, Array]:
            key, subkey = jax.random.split(key)
            earlier = jnp.concatenate([first_design[None], rounds.designs])

            def improve() -> tuple[Array, Array]:
                """2d. Maximize the EI of the maximum over R_e (Eq. 20)."""

                def loss(x: Array) -> Array:
                    means, stds = jax.vmap(lambda w: output.moments(space.embed(x, w)))(rounds.scenarios)
                    members = jnp.arange(self.rounds) < rounds.count
                    return -criteria.log_expected_improvement_of_maximum(means, stds, level(rounds.best), members)

                x, least = posterior.best_design(self.search, loss, subkey, rounds.best_x[None])
                spent = rounds.steps - rounds.count >= (self.iterations or 20 * space.design_size)
                return x, spent | ~(-least > threshold)

            # 2b. First the designs of X_c meet the newest scenario, the latest first.
            x, done = jax.lax.cond(
                rounds.steps < rounds.count, lambda: (earlier[rounds.count - 1 - rounds.steps], False), improve
            )
            return key, x, done

        def step_3(key: Array, rounds: _rounds.Rounds, _: Array) -> tuple[Array, Array, Array]:
            """3b. Maximize the EI of -J at the round's design."""
            key, subkey = jax.random.split(key)

            def loss(w: Array) -> Array:
                mean, std = output.moments(space.embed(rounds.x, w))
                return -criteria.log_expected_improvement(-mean, std, -level(rounds.worst))

            search = self.search
            if isinstance(search, Multistart):  # a candidate costs a fraction of one in Step 2
                search = dataclasses.replace(search, candidates=4 * search.candidates)
            w, least = search.minimize(loss, subkey, space.scenario_size, seeds=rounds.worst_w[None])
            return key, w, (rounds.steps >= (self.iterations or 20 * space.scenario_size)) | ~(-least > threshold)

        # Step 4, and the calls that Steps 2 and 3 need.
        def upper_bound(points: Array) -> Array:
            return jnp.add(*output.moments(space.unit(points)))

        tolerance = self.tolerance * unit
        rounds, _, point = _rounds.relax(
            problem,
            data,
            rounds,
            search_key,
            (step_2, step_3),
            tolerance,
            posterior.pending,
            upper_bound if self.skip else None,
        )
        return Proposal(rounds.x, rounds.w, _rounds.answer(problem, rounds, point), (rounds, first_design), point)
