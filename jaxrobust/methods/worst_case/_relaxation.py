"""Min-max by relaxation, with any two methods for its inner searches."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import Status
from jaxrobust.kriging import Blend
from jaxrobust.methods.deterministic._ego import EGO
from jaxrobust.methods.worst_case import _rounds
from jaxrobust.methods.worst_case._rounds import Move, Rounds
from jaxrobust.search import select
from jaxrobust.surrogate import Answer, Data, Estimate, Evaluations, Method, Surrogate, Task, checks

CANDIDATES_PER_VARIABLE = 30
MOST_MODELLED_VALUES = 5000  # Beyond so many observations, the result has no model.


class Searches(NamedTuple):
    """The states of the two inner methods, each of which may be any pytree."""

    design: Any
    scenario: Any


class State(NamedTuple):
    """The calls, the relaxation and its answer. Every round starts its `searches` from the `fresh` ones."""

    data: Data
    rounds: Rounds
    fresh: Searches
    searches: Searches
    estimate: Estimate


@runtime_checkable
class HasInitialDesign(Protocol):
    """A method that begins with an initial design of some size."""

    @property
    def initial(self) -> int | None: ...


class InnerSearch(NamedTuple):
    """The method that makes the search of Step 2 or of Step 3, its task, and the most candidates in a round.

    Candidates are in a unit cube. The task is over that cube, unless it has the design's variables `in_user_units`.
    """

    method: Method
    task: Task
    budget: int
    in_user_units: bool = False

    @property
    def initial(self) -> int:
        """The size of the method's initial design."""
        if isinstance(self.method, HasInitialDesign):
            return self.method.initial or 0
        return 0

    def move(self, state: Any, fresh: Any, tried: Array, last: Array, value: Array) -> Move[Any]:
        """Tell the method the value of its `last` candidate and ask for the next. If none was `tried`, start afresh."""
        state = jax.lax.cond(tried == 0, lambda: fresh, lambda: self._told(state, last, value))
        state, candidate = self.method.ask(self.task, state)
        if self.in_user_units:
            candidate = self.task.space.unit_design(candidate)
        has_stopped = self.method.result(self.task, state).status != Status.RUNNING
        return Move(state, candidate, has_stopped | (tried >= self.budget))

    def is_irregular(self, state: Any, last: Array, value: Array, is_known: Array) -> Array | bool:
        """Whether the method's data are irregular, with the value of its `last` candidate if that is known."""
        return self.method.is_irregular(self.task, select(is_known, self._told(state, last, value), state))

    def _told(self, state: Any, last: Array, value: Array) -> Any:
        point = self.task.space.design(last) if self.in_user_units else last
        return self.method.tell(self.task, state, point, value[None])


@dataclass(frozen=True, kw_only=True)
class Relaxation(Method[Task]):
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

    def _method_and_budget(self, method: Method, budget: int | None, variables: int) -> tuple[Method, int]:
        """The settings of one search, with their defaults for that many variables."""
        return method, budget or CANDIDATES_PER_VARIABLE * variables

    def _searches(self, problem: Task) -> tuple[InnerSearch, InnerSearch]:
        """The search of Step 2, and that of Step 3."""

        def prepared(method: Method, budget: int | None, task: Task) -> InnerSearch:
            method, budget = self._method_and_budget(method, budget, task.space.design_size)
            return InnerSearch(method.prepare(task, budget), task, budget, in_user_units=task.equalities is not None)

        cheap_excess = problem.cheap_excess if problem.cheap_limits else None
        over_designs = problem.subtask(problem.space.design_size, cheap_excess=cheap_excess)
        if problem.equalities is not None:  # They are linear in the user's units, and need not be in the cube.
            assert problem.design is not None
            over_designs = problem.subtask(problem.design)
            over_designs = over_designs.replace(cheap_limits=problem.cheap_limits, equalities=problem.equalities)
        over_scenarios = problem.subtask(problem.space.scenario_size)
        return (
            prepared(self.outer, self.outer_budget, over_designs),
            prepared(self.inner, self.inner_budget, over_scenarios),
        )

    def prepare(self, problem: Task, budget: int, earlier: int = 0) -> Self:
        super().prepare(problem, budget, earlier)
        _rounds.check_relaxable(type(self).__name__, problem)
        checks.non_negative("tolerance", self.tolerance)
        checks.count("rounds", self.rounds, 1, 200)
        checks.count("the budget of a relaxation", budget + earlier, 1, 100_000)
        if not (isinstance(self.outer, Method) and isinstance(self.inner, Method)):
            raise TypeError("outer and inner must be methods such as rb.methods.EGO() or rb.methods.CMAES()")
        initial = sum(search.initial for search in self._searches(problem))
        if budget < initial:
            raise ValueError(f"the budget of {budget} calls is below the two initial designs, of {initial} points")
        return self

    def reserve(self, state: State, capacity: int, rows: int | Array) -> State:
        return state._replace(data=state.data.resized(capacity))

    def init(self, problem: Task, key: Array, budget: int, data: Evaluations | None = None) -> State:
        scenario_key, outer_key, inner_key = jax.random.split(key, 3)
        calls = Data.start(problem, budget, data)

        # Step 1. Begin R_e with a random scenario or, given earlier calls, with the worst of theirs.
        w = jax.random.uniform(scenario_key, (problem.space.scenario_size,))
        if data is not None:
            worst_call = jnp.where(calls.ok, _rounds.objective_values(problem, calls), -jnp.inf).argmax()
            _, w = problem.space.decompose(calls.z[worst_call])
        rounds = _rounds.step_1(problem, w, self.rounds)

        outer, inner = self._searches(problem)
        fresh = Searches(
            design=outer.method.init(outer.task, outer_key, outer.budget),
            scenario=inner.method.init(inner.task, inner_key, inner.budget),
        )
        return State(calls, rounds, fresh, fresh, rounds.estimate)

    def ask(self, problem: Task, state: State, pending: Array | None = None) -> tuple[State, Array]:
        outer, inner = self._searches(problem)

        # Step 2. The outer method minimizes the maximum over R_e.
        def search_design(searches: Searches, rounds: Rounds, value: Array) -> Move[Searches]:
            move = outer.move(searches.design, state.fresh.design, rounds.candidates, rounds.x, value)
            if self.revisit:
                move = _with_earlier_designs(move, rounds, outer)
            return Move(searches._replace(design=move.state), move.candidate, move.is_done)

        # Step 3. The inner method minimizes minus the objective, at the round's design.
        def search_scenario(searches: Searches, rounds: Rounds, value: Array) -> Move[Searches]:
            move = inner.move(searches.scenario, state.fresh.scenario, rounds.candidates, rounds.w, -value)
            return Move(searches._replace(scenario=move.state), move.candidate, move.is_done)

        # Step 4. The rounds go on until the new scenario is hardly worse than the others.
        unit = _rounds.objective_range(problem, state.data) if self.relative else 1
        rounds, searches, point = _rounds.relax(
            problem,
            state.data,
            state.rounds,
            state.searches,
            search_design=search_design,
            search_scenario=search_scenario,
            tolerance=self.tolerance * unit,
            pending=pending,
        )
        return state._replace(rounds=rounds, searches=searches, estimate=_rounds.answer(problem, rounds, point)), point

    def tell(self, problem: Task, state: State, point: Array, outputs: Array) -> State:
        return state._replace(data=state.data.add(problem, point, outputs))

    def is_irregular(self, problem: Task, state: State) -> Array:
        """An inner method hears of a value only in the next `ask`, so it is shown that value ahead of time."""
        outer, inner = self._searches(problem)
        rounds = state.rounds
        trial = _rounds.trial_of(problem, state.data, rounds)
        is_known = ~trial.is_missing.any()
        in_outer = outer.is_irregular(state.searches.design, rounds.x, trial.value, is_known)
        in_inner = inner.is_irregular(state.searches.scenario, rounds.w, -trial.value, is_known)
        return (rounds.candidates > 0) & jnp.where(rounds.in_step_3, in_inner, in_outer)

    def result(self, problem: Task, state: State) -> Answer:
        """No joint model steers this method, so the result's is fitted when it is first used."""
        model = None
        if state.data.y.size <= MOST_MODELLED_VALUES:
            model = Surrogate.unfitted(problem, state.data)
        return state.estimate.answer(problem, state.data, model)


def _with_earlier_designs(move: Move[Any], rounds: Rounds, outer: InnerSearch) -> Move[Any]:
    """After the initial design, the designs of the earlier rounds replace the method's candidates, the latest first."""
    revisited = rounds.candidates - outer.initial
    earlier_rounds = rounds.number - 1
    is_due = (revisited >= 0) & (revisited < earlier_rounds) & (rounds.candidates < outer.budget)
    earlier_design = rounds.designs[earlier_rounds - 1 - revisited]
    return Move(move.state, jnp.where(is_due, earlier_design, move.candidate), move.is_done & ~is_due)
