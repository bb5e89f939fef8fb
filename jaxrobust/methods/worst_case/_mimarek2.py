"""MiMaReK 2 (Marzat, Walter and Piet-Lahanier 2013, Algorithm 4): relaxation on one joint Kriging model."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import criteria
from jaxrobust.kriging import Gaussian, PowerExponential
from jaxrobust.methods._composed import Composed
from jaxrobust.methods.worst_case import _rounds
from jaxrobust.methods.worst_case._mimarek1 import CANDIDATES_PER_VARIABLE, PAPER_SEARCH
from jaxrobust.methods.worst_case._rounds import Move, Rounds
from jaxrobust.search import BFGS, Multistart, Search, select
from jaxrobust.surrogate import Loop, Posterior, Proposal, Task, checks

FAR = 10  # While a search has no incumbent, its value lies so many ranges of the objective beyond the data.


class Memory(NamedTuple):
    """The relaxation, and the first member of X_c, which is NaN until Step 1 has drawn it."""

    rounds: Rounds
    first_design: Array


@dataclass(frozen=True, kw_only=True)
class MiMaReK2(Composed[Task]):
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
        """Algorithm 4 with the settings of Table II: a zero-mean Gaussian model, DIRECT, and thresholds of 1e-3.

        Args:
            **settings: any of the constructor's arguments, which replace the paper's.

        Returns:
            The method.
        """
        model = {"plain": True, "kernel": Gaussian(), "trend": "zero", "search": PAPER_SEARCH, "skip": False}
        return cls(**{**model, "tolerance": 1e-3, "ei_tolerance": 1e-3, "relative": False, **settings})

    @classmethod
    def absorber_paper(cls, **settings: Any) -> Self:
        """The same with the kernel, the thresholds and the step limit of the paper on the vibration absorber.

        Args:
            **settings: any of the constructor's arguments, which replace the paper's.

        Returns:
            The method.
        """
        limits = {"tolerance": 1e-4, "ei_tolerance": 1e-6, "iterations": 20}
        return cls.paper(**{"kernel": PowerExponential(rough=True), **limits, **settings})

    def loop(self, problem: Task) -> Loop[Task]:
        return self._compose(warp=False, per_variable=10)

    def check(self, problem: Task) -> None:
        _rounds.check_relaxable("MiMaReK2", problem)
        checks.count("rounds", self.rounds, 1, 200)
        if self.iterations is not None:
            checks.count("iterations", self.iterations)

    def remember(self, problem: Task, key: Array) -> Memory:
        rounds = _rounds.step_1(problem, jnp.full(problem.space.scenario_size, 0.5), self.rounds)
        return Memory(rounds, jnp.full(problem.space.design_size, jnp.nan))

    def propose(self, posterior: Posterior[Task], memory: Memory, key: Array) -> Proposal:
        start_key, search_key = jax.random.split(key)
        has_started = ~jnp.isnan(memory.first_design[0])
        memory = select(has_started, memory, self._step_1(posterior, start_key))

        def upper_bound(x: Array, scenarios: Array) -> Array:
            return posterior.fantasized.bounds(x, scenarios, 1)[0]

        # Steps 2 and 3 alternate, with the calls that they need, until Step 4 finds the new scenario hardly worse.
        rounds, _, point = _rounds.relax(
            posterior.problem,
            posterior.data,
            memory.rounds,
            search_key,
            search_design=functools.partial(self._step_2, posterior, memory.first_design),
            search_scenario=functools.partial(self._step_3, posterior),
            tolerance=self.tolerance * self._unit(posterior),
            pending=posterior.pending,
            upper_bound=upper_bound if self.skip else None,
        )
        answer = _rounds.answer(posterior.problem, rounds, point)
        return Proposal(rounds.x, rounds.w, answer, memory._replace(rounds=rounds), point)

    def _step_1(self, posterior: Posterior[Task], key: Array) -> Memory:
        """One of the initial points, drawn at random, gives R_e and X_c their first members."""
        designs, scenarios = posterior.space.decompose(posterior.data.z)
        designs = posterior.space.snap(designs)
        is_usable = posterior.data.ok & (jax.vmap(posterior.cheap)(designs).max(1, initial=0) <= 0)
        drawn = jnp.where(is_usable, jax.random.uniform(key, is_usable.shape), -1).argmax()
        return Memory(_rounds.step_1(posterior.problem, scenarios[drawn], self.rounds), designs[drawn])

    def _step_2(
        self, posterior: Posterior[Task], first_design: Array, key: Array, rounds: Rounds, _: Array
    ) -> Move[Array]:
        """The next design in the search for the least maximum over R_e."""
        key, search_key = jax.random.split(key)
        improvements_tried = rounds.candidates - rounds.number

        # 2b. First the designs of X_c meet the newest scenario, the latest of them first.
        def next_earlier_design() -> Move[Array]:
            earlier_designs = jnp.concatenate([first_design[None], rounds.designs])
            return Move(key, earlier_designs[rounds.number - 1 - rounds.candidates], jnp.array(False))

        # 2d. Then each design maximizes the EI of the maximum over R_e (Eq. 20).
        def most_promising_design() -> Move[Array]:
            best = _latent(posterior, rounds.best)
            is_member = jnp.arange(self.rounds) < rounds.number

            def loss(x: Array) -> Array:
                (means,), (stds,) = posterior.fantasized.moments(x, rounds.scenarios)
                return -criteria.log_expected_improvement_of_maximum(means, stds, best, is_member)

            x, least_loss = posterior.best_design(self.search, loss, search_key, rounds.best_x[None])
            return Move(key, x, self._is_done(posterior, -least_loss, improvements_tried, len(x)))

        return jax.lax.cond(improvements_tried < 0, next_earlier_design, most_promising_design)

    def _step_3(self, posterior: Posterior[Task], key: Array, rounds: Rounds, _: Array) -> Move[Array]:
        """The next scenario in the search for the worst one at the round's design."""
        key, search_key = jax.random.split(key)
        worst = _latent(posterior, rounds.worst)

        # 3b. Each scenario maximizes the EI of -J.
        def loss(w: Array) -> Array:
            (mean,), (std,) = posterior.fantasized.moments(rounds.x, w)
            return -criteria.log_expected_improvement(-mean, std, -worst)

        search = self.search
        if isinstance(search, Multistart):  # A candidate costs only a fraction of one in Step 2.
            search = dataclasses.replace(search, candidates=4 * search.candidates)
        w, least_loss = search.minimize(loss, search_key, len(rounds.w), seeds=rounds.worst_w[None])
        return Move(key, w, self._is_done(posterior, -least_loss, rounds.candidates, len(w)))

    def _is_done(self, posterior: Posterior[Task], log_improvement: Array, tried: Array, variables: int) -> Array:
        """Whether a search ends, because its EI is no more than epsilon_EI or it has tried n_EI candidates."""
        threshold = self.ei_tolerance * self._unit(posterior) / posterior.fantasized.span[0]
        is_promising = log_improvement > jnp.log(threshold)
        return ~is_promising | (tried >= (self.iterations or CANDIDATES_PER_VARIABLE * variables))

    def _unit(self, posterior: Posterior[Task]) -> Array | int:
        """The unit of the two thresholds."""
        return _rounds.objective_range(posterior.problem, posterior.data) if self.relative else 1


def _latent(posterior: Posterior[Task], value: Array) -> Array:
    """The latent value of an incumbent. An infinite one stands for a value far beyond the data."""
    least = jnp.nanmin(_rounds.objective_values(posterior.problem, posterior.data))
    reach = FAR * posterior.fantasized.span[0]
    return posterior.fantasized.latent(jnp.clip(value, least - reach, least + reach)[None])[0]
