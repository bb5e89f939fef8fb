"""Min-max by relaxation, with any two methods for its inner searches."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Answer, Box, Evaluations, Method, Problem, Status, checks
from jaxrobust.kriging import Blend
from jaxrobust.methods.deterministic._ego import EGO
from jaxrobust.methods.worst_case import _rounds
from jaxrobust.surrogate import Data, Estimate, Surrogate


class State(NamedTuple):
    data: Data
    rounds: _rounds.Rounds
    fresh: tuple[Any, Any]  # the two searches before any call; every round starts from these
    searchers: tuple[Any, Any]
    estimate: Estimate


def _on_cube(problem: Problem, size: int, rules: Any = ()) -> Problem:
    return Problem(None, Box([0] * size, [1] * size), cheap_constraints=rules).statement(problem.may_fail)


@dataclass(frozen=True, kw_only=True)
class Relaxation(Method[Problem]):
    """Minimize the maximum over a growing set of scenarios, adding the worst one at each round's design.

    Args:
        outer, inner: methods for deterministic problems, which search the design and the scenario.
        outer_budget, inner_budget: the most candidates each may try in a round; by default 30 per variable.
        tolerance: stop when the new scenario is worse than the set's by less than this (epsilon_R); a fraction of
            the outputs' range if `relative`.
        rounds: the most rounds.
        revisit: after its initial design, Step 2 tries the designs of the earlier rounds again.
    """

    outer: Method = EGO(kernel=Blend(), tolerance=1e-4, relative=True)  # noqa: RUF009
    inner: Method = EGO(kernel=Blend(), tolerance=1e-4, relative=True)  # noqa: RUF009
    outer_budget: int | None = None
    inner_budget: int | None = None
    tolerance: float = 1e-4
    relative: bool = True
    rounds: int = 30
    revisit: bool = True

    kinds: ClassVar[tuple[str, ...]] = ("worst-case",)

    def _levels(self, problem: Problem) -> list[tuple[Method, Problem, int]]:
        """The method, problem and budget of Step 2, and those of Step 3."""
        space = problem.space
        outer = _on_cube(problem, space.design_size, (problem.rules,) if problem.cheap_constraints else ())
        inner = _on_cube(problem, space.scenario_size)
        levels = (self.outer, outer, self.outer_budget), (self.inner, inner, self.inner_budget)
        budgets = [budget or 30 * part.space.design_size for _, part, budget in levels]
        return [(m.prepare(part, n), part, n) for (m, part, _), n in zip(levels, budgets, strict=True)]

    def prepare(self, problem: Problem, budget: int, earlier: int = 0) -> Self:
        super().prepare(problem, budget, earlier)
        _rounds.check_relaxable(type(self).__name__, problem)
        checks.non_negative("tolerance", self.tolerance)
        checks.count("rounds", self.rounds, 1, 200)
        checks.count("the budget of a relaxation", budget + earlier, 1, 100_000)
        if not (isinstance(self.outer, Method) and isinstance(self.inner, Method)):
            raise TypeError("outer and inner must be methods such as rb.methods.EGO() or rb.methods.CMAES()")
        initial = sum(getattr(method, "initial", 0) or 0 for method, _, _ in self._levels(problem))
        if budget < initial:
            raise ValueError(f"the budget of {budget} calls is below the two initial designs, of {initial} points")
        return self

    def reserve(self, state: State, capacity: int, rows: Any) -> State:
        return state._replace(data=state.data.resized(capacity))

    def init(self, problem: Problem, key: Array, budget: int, data: Evaluations | None = None) -> State:
        key, *keys = jax.random.split(key, 3)
        held, w = Data.start(problem, budget, data), jax.random.uniform(key, (problem.space.scenario_size,))
        if data is not None:  # the worst scenario seen is a better start than a random one
            w = problem.space.decompose(held.z[jnp.where(held.ok, held.y[:, 0, 0], -jnp.inf).argmax()])[1]
        outer, inner = (m.init(part, key, n) for (m, part, n), key in zip(self._levels(problem), keys, strict=True))
        rounds = _rounds.first_round(problem, w, self.rounds)
        return State(held, rounds, (outer, inner), (outer, inner), rounds.estimate)

    def ask(self, problem: Problem, state: State, pending: Array | None = None) -> tuple[State, Array]:
        levels = self._levels(problem)

        def search(level: int) -> _rounds.Search:
            method, part, budget = levels[level]

            def step(searchers: tuple[Any, ...], rounds: _rounds.Rounds, value: Array) -> tuple[Any, Array, Array]:
                candidate, outputs = (rounds.w, -value[None]) if level else (rounds.x, value[None])
                own = jax.lax.cond(
                    rounds.steps == 0,
                    lambda: state.fresh[level],
                    lambda: method.tell(part, searchers[level], candidate, outputs),
                )
                own, candidate = method.ask(part, own)
                done = (rounds.steps >= budget) | (method.result(part, own).status != Status.RUNNING)
                if self.revisit and not level:
                    earlier = rounds.steps - (getattr(method, "initial", 0) or 0)
                    again = (earlier >= 0) & (earlier < rounds.count - 1) & (rounds.steps < budget)
                    candidate, done = (
                        jnp.where(again, rounds.designs[rounds.count - 2 - earlier], candidate),
                        done & ~again,
                    )
                return (*searchers[:level], own, *searchers[level + 1 :]), candidate, done

            return step

        tolerance = self.tolerance * (_rounds.output_range(state.data) if self.relative else 1)
        rounds, searchers, point = _rounds.relax(
            problem, state.data, state.rounds, state.searchers, (search(0), search(1)), tolerance, pending
        )
        return state._replace(
            rounds=rounds, searchers=searchers, estimate=_rounds.answer(problem, rounds, point)
        ), point

    def tell(self, problem: Problem, state: State, point: Array, outputs: Array) -> State:
        return state._replace(data=state.data.add(problem, point, outputs))

    def result(self, problem: Problem, state: State) -> Answer:
        """No joint model steers this method; the result's is fitted when it is first used."""
        model = Surrogate.unfitted(problem, state.data) if state.data.y.size <= checks.MAX_KRIGING_ROWS else None
        return state.estimate.answer(problem, state.data, model)
