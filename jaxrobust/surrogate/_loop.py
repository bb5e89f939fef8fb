"""The loop of every Kriging method: an initial design, then fit, condition, propose and place."""

from __future__ import annotations

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import (
    Answer,
    Evaluations,
    Method,
    P,
    Status,
    Task,
    check_kind,
    checks,
    known,
    traced,
    unrounded,
)
from jaxrobust.search import if_needed
from jaxrobust.surrogate._data import Data
from jaxrobust.surrogate._fidelity import at_best_level, on_levels, true_initial
from jaxrobust.surrogate._model import Surrogate
from jaxrobust.surrogate._placement import initial_design, is_new, untried, useful_call
from jaxrobust.surrogate._posterior import Posterior
from jaxrobust.surrogate._review import HISTORY, reviewed, suspect_call
from jaxrobust.surrogate._rule import Estimate, Rule
from jaxrobust.surrogate._screening import irregular, rounding, screened
from jaxrobust.surrogate._specification import Fit, Schedule, Specification, refit, unfitted

SMALLEST_STAGE = 56  # rows of a buffer, below which padding costs less than one more compilation
COARSE_DESIGN = 2  # times the usual initial design, which covers a line but may miss a basin in more dimensions


class State(NamedTuple):
    key: Array
    rows: Array  # how many evaluations there will be when the budget is spent
    start: Array  # the initial design, padded
    issued: Array
    data: Data
    fit: Fit
    estimate: Estimate
    memory: Any  # the rule's own
    history: Array  # the latest values of the answer
    rounding: Array  # the step to which the objective's values are rounded


@dataclass(frozen=True)
class Loop(Method[P]):
    """A method composed of a `rule`, a `model` and a refit `schedule`.

    It keeps the data, and handles pending and failed calls, cheap constraints, gradients and noise.

    Args:
        initial: the size of the initial Latin hypercube, towards which earlier data count. By default
            `per_variable` points for each variable and no fewer than `least`, or what the budget allows.
        reach: the central share of each random variable's range that the initial design covers.
    """

    rule: Rule[P]
    model: Specification = Specification()  # noqa: RUF009
    schedule: Schedule = Schedule()  # noqa: RUF009
    _: KW_ONLY
    initial: int | None = None
    per_variable: int = 4
    least: int = 5
    reach: float = 0.6

    def __post_init__(self) -> None:
        for name, kind in (("rule", Rule), ("model", Specification), ("schedule", Schedule)):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(f"{name} must be an rb.surrogate.{kind.__name__}, got {getattr(self, name)!r}")
        if not (self.initial is None or traced(self.initial)):
            checks.count("initial", self.initial, 2, checks.MAX_KRIGING_ROWS)

    @property
    def kinds(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.rule.kinds

    @property
    def handles(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.rule.handles

    def prepare(self, problem: P, budget: int, earlier: int = 0) -> Self:
        check_kind(self.rule, problem)
        self.rule.check(problem)
        space, size, rows = problem.space, problem.space.dimension, problem.most_calls(budget) + earlier
        checks.count("the number of free variables for Kriging", size, 1, checks.MAX_KRIGING_VARIABLES)
        observations = rows * (1 + size if problem.gradient else 1)
        if observations > checks.MAX_KRIGING_ROWS or observations**2 * problem.outputs > 4 * checks.MAX_KRIGING_ROWS**2:
            raise ValueError(
                f"the budget, earlier data and gradients make {observations} observations of {problem.outputs} "
                f"output(s); Kriging's limit is {checks.MAX_KRIGING_ROWS} (fewer with more than 4 outputs). "
                "For cheap functions use rb.methods.CMAES or a sampling method"
            )
        usual = max(self.per_variable * size, self.least) // (2 if problem.gradient else 1)
        initial = self.initial or max(min(usual, rows * 2 // 3), 2 if problem.gradient else size + 2)
        if space.combinations and problem.noise is None:
            initial = max(min(initial, space.combinations), 2)
        if space.coarse and not self.initial:
            affordable = (budget / 2 - true_initial(space)) / np.nan_to_num(
                known(problem.fidelities)[:-1].mean(), nan=0.5
            )
            initial = true_initial(space) + int(np.clip(affordable, 3, min(size, COARSE_DESIGN) * usual))
            checks.count("with fidelities, the budget", budget + earlier, true_initial(space) + 4)
        if initial > rows:
            raise ValueError(
                f"the budget of {budget} calls is below the initial design of {initial} points; "
                f"raise the budget or pass a smaller initial= to {type(self.rule).__name__}"
            )
        return dataclasses.replace(self, initial=initial)

    def capacities(self, rows: int) -> tuple[int, ...]:
        """Each size is a compilation, so they lie closer together only where padding costs more than that."""
        smaller = -(-rows * 5 // 7 if rows > 256 else -rows // 2)
        worth_it = smaller >= max(SMALLEST_STAGE, 1.5 * (self.initial or 0))
        return (*self.capacities(smaller), rows) if worth_it else (rows,)

    def reserve(self, state: State, capacity: int, rows: Any) -> State:
        return state._replace(data=state.data.resized(capacity), rows=jnp.asarray(rows, jnp.int32))

    def _initial(self, problem: P) -> Any:
        return max(self.per_variable * problem.space.dimension, self.least) if self.initial is None else self.initial

    @unrounded
    def init(self, problem: P, key: Array, budget: int, data: Evaluations | None = None) -> State:
        key, design_key, memory_key = jax.random.split(key, 3)
        held, size = Data.start(problem, budget, data), self._initial(problem)
        memory, room = self.rule.remember(problem, memory_key), budget if traced(size) else size
        start = self.rule.first_points(problem, memory, room)
        start = initial_design(problem, design_key, size, room, self.reach) if start is None else start
        start = on_levels(problem.space, start) if problem.space.coarse else start
        if data is not None:  # data from a run with the same seed hold some of these points already
            seen = jax.vmap(held.distances)(problem.space.unit(start)).min(1) < held.resolution
            start = start[jnp.argsort(seen | (jnp.arange(len(start)) >= size), stable=True)]
        fit = unfitted(self.model._family(problem), len(problem.leaders))
        rows, estimate, history = jnp.int32(len(held.z)), Estimate.none(problem), jnp.full(HISTORY, jnp.nan)
        return State(key, rows, start, jnp.int32(0), held, fit, estimate, memory, history, jnp.zeros(()))

    @unrounded
    def ask(self, problem: P, state: State, pending: Array | None = None) -> tuple[State, Array]:
        key, step_key = jax.random.split(state.key)
        calls, size = state.data, self._initial(problem)
        state = state._replace(key=key, data=self._screened(problem, calls))
        finite, rows, used_up = problem.space.combinations and problem.noise is None, state.rows, jnp.array(False)
        if finite:
            points, free = untried(problem, step_key, calls, pending)
            used_up = ~free.any()
            state = state._replace(rows=jnp.where(used_up, calls.count, rows))

        point = state.start[state.issued % size]
        if problem.may_fail or pending is not None:  # the design may run out before there is anything to fit
            point = jnp.where(state.issued < size, point, initial_design(problem, step_key, 1, 1, self.reach)[0])
        running = 0 if pending is None else (~jnp.isnan(pending).any(1)).sum()
        started = (state.data.count + running >= size) | (state.data.count >= state.rows)
        enough = (state.data.ok.sum() >= 2) | (state.data.repeats.sum() >= size) | (used_up & state.data.ok.any())
        state, point = if_needed(
            started & enough, lambda: self._step(problem, state, step_key, pending), (state, point)
        )
        if finite:  # a known point gives way to the nearest that is not
            distances = ((problem.space.unit(points) - problem.space.unit(point)[None]) ** 2).sum(1)
            nearest = points[jnp.where(free, distances, jnp.inf).argmin()]
            point = jnp.where(is_new(problem, calls, pending, point), point, nearest)
            status = jnp.where(used_up, jnp.where(running, Status.WAITING, Status.EXHAUSTED), state.estimate.status)
            state = state._replace(estimate=state.estimate._replace(status=status.astype(jnp.int32)))
        return state._replace(issued=state.issued + 1, data=calls, rows=rows), point

    def _step(self, problem: P, state: State, key: Array, pending: Array | None) -> tuple[State, Array]:
        fit_key, rule_key, spare_key = jax.random.split(key, 3)
        fit = refit(self.schedule, self.model._family(problem), state.fit, state.data.samples(problem), fit_key)
        state = state._replace(fit=fit)
        posterior = Posterior(problem, self.model, state, self._initial(problem), pending)
        x, w, answer, memory, point = self.rule.propose(posterior, state.memory, rule_key)
        _check_shapes(problem, x, w, answer)
        if point is None:
            point = problem.space.point(*useful_call(posterior, spare_key, x, w))
            point = at_best_level(posterior, point) if problem.space.coarse else point
            if self.model.screen and problem.noise is None:
                due, test = suspect_call(posterior)
                point = jnp.where(due & is_new(problem, state.data, pending, test), test, point)
        history = jnp.append(state.history[1:], jnp.where(answer.feasible, answer.values[0], jnp.nan))
        answer = jax.tree.map(
            lambda new, old: jnp.broadcast_to(new, old.shape), reviewed(posterior, answer, history), state.estimate
        )
        if self.model.screen and problem.first_constraint:
            values = state.data.y[:, 0, 0], state.data.ok, answer.values[0]
            ending = posterior.last | (answer.status != Status.RUNNING)
            state = state._replace(rounding=if_needed(ending, lambda: rounding(*values), 0 * state.rounding))
        return state._replace(estimate=answer, memory=memory, history=history), point

    def _screened(self, problem: P, data: Data) -> Data:
        return screened(problem, data) if self.model.screen and problem.may_fail else data

    def _irregular(self, problem: P, state: State) -> Any:
        return self.model.screen and irregular(problem, state.data)

    @unrounded
    def tell(self, problem: P, state: State, point: Array, outputs: Array) -> State:
        return state._replace(data=state.data.add(problem, point, outputs))

    @unrounded
    def result(self, problem: P, state: State) -> Answer:
        data = self._screened(problem, state.data)
        estimate = self.rule.recommend(problem, data, state.estimate)
        estimate = estimate._replace(interval=estimate.interval + state.rounding * jnp.array([-0.5, 0.5]))
        kept = data._replace(marks=jnp.zeros(data.y.shape[:2], jnp.int8)) if data.marks is None else data
        model = Surrogate(problem.statement(), self.model._family(problem), kept, state.fit.hyper.position)
        return estimate.answer(problem, data, model)


def _check_shapes(problem: Task, design: Array, scenario: Array, answer: Estimate) -> None:
    import chex  # only tracing needs it, and a program from disk is not traced

    chex.assert_shape([design, answer.x], (problem.space.design_size,), custom_message="A rule's designs")
    chex.assert_shape([scenario, answer.w], (problem.space.scenario_size,), custom_message="A rule's scenarios")
    chex.assert_shape(answer.values, (problem.measured,), custom_message="An estimate's values")
