"""The loop of every Kriging method: an initial design, and then at each step fit, propose and review."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import (
    Answer,
    Doubt,
    Evaluations,
    Method,
    P,
    Status,
    Task,
    check_kind,
    checks,
    traced,
    unrounded,
)
from jaxrobust.search import if_needed
from jaxrobust.surrogate._data import Data, fitted_samples
from jaxrobust.surrogate._entry_models import EntryFit, has_entry_models, refit_entries, shared_family
from jaxrobust.surrogate._estimate import Estimate
from jaxrobust.surrogate._fidelity import at_best_fidelity, initial_with_fidelities, on_fidelities
from jaxrobust.surrogate._model import Surrogate
from jaxrobust.surrogate._placement import Untried, initial_design, is_new, may_be_called, untried, useful_call
from jaxrobust.surrogate._posterior import Posterior
from jaxrobust.surrogate._readings import Readings, refit_and_choose
from jaxrobust.surrogate._record import Record
from jaxrobust.surrogate._review import HISTORY, is_strained, reviewed, suspect_call
from jaxrobust.surrogate._rounding import objective_rounding
from jaxrobust.surrogate._rule import Proposal, Rule
from jaxrobust.surrogate._screening import Suspects, find_suspects, screened
from jaxrobust.surrogate._specification import Schedule, Specification, family_of, refit, unfitted
from jaxrobust.surrogate._state import State

SMALLEST_BUFFER = 56  # rows, below which padding costs less than one more compilation
MOST_HELD_ENTRIES = 50_000_000  # over all calls


@dataclass(frozen=True)
class Loop(Method[P]):
    """A Kriging method, composed of a rule, a model and a schedule.

    The loop keeps the data and fits the models. It deals with pending and failed calls, closed-form limits,
    gradients, noise and fidelities, and it checks every answer, so that a rule need do none of that.

    Args:
        rule: what to call next, and what to recommend.
        model: the Kriging model of each output.
        schedule: when the model's hyperparameters are fitted again.
        initial: the size of the initial Latin hypercube, towards which earlier data count. By default it follows
            from the next two, as far as the budget allows.
        per_variable: the initial points for each variable.
        least: the fewest initial points.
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

    takes_any_point: ClassVar[bool] = True

    def __post_init__(self) -> None:
        parts = {"rule": (self.rule, Rule), "model": (self.model, Specification), "schedule": (self.schedule, Schedule)}
        for name, (part, kind) in parts.items():
            if not isinstance(part, kind):
                raise TypeError(f"{name} must be an rb.surrogate.{kind.__name__}, got {part!r}")
        if self.initial is not None and not traced(self.initial):
            checks.count("initial", self.initial, 2, checks.MAX_KRIGING_ROWS)

    @property
    def kinds(self) -> tuple[str, ...]:  # type: ignore[override]
        """Those of the rule."""
        return self.rule.kinds

    @property
    def handles(self) -> tuple[str, ...]:  # type: ignore[override]
        """Those of the rule."""
        return self.rule.handles

    def prepare(self, problem: P, budget: int, earlier: int = 0) -> Self:
        check_kind(self.rule, problem)
        self.rule.check(problem)
        rows = problem.most_calls(budget) + earlier
        _check_size(problem, rows)
        initial = self._choose_initial(problem, budget, earlier)
        if initial > rows:
            raise ValueError(
                f"the budget of {budget} calls is below the initial design of {initial} points; "
                f"raise the budget or pass a smaller initial= to {type(self.rule).__name__}"
            )
        return dataclasses.replace(self, initial=initial)

    def _choose_initial(self, task: P, budget: int, earlier: int) -> int:
        size = task.space.dimension
        usual = max(self.per_variable * size, self.least)
        fewest = size + 2
        if task.gradient:
            usual, fewest = usual // 2, 2
        if task.fidelities is not None and self.initial is None:
            return initial_with_fidelities(task, usual, budget, earlier)
        affordable = (task.most_calls(budget) + earlier) * 2 // 3
        if self._models_entries(task):  # Each call then says far more, and the searches need the rest.
            affordable //= 2
        initial = self.initial or max(min(usual, affordable), fewest)
        if _can_run_out(task):
            initial = max(min(initial, task.space.combinations or initial), 2)
        return initial

    def _models_entries(self, task: P) -> bool:
        return has_entry_models(task) and not self.model.plain

    def _initial_size(self, task: P) -> int:
        """The size of the initial design, even if `prepare` has not run."""
        if self.initial is None:
            return max(self.per_variable * task.space.dimension, self.least)
        return self.initial

    def capacities(self, rows: int) -> tuple[int, ...]:
        """Each size is a compilation, so they lie closer together only where padding costs more than that."""
        smaller = math.ceil(rows * 5 / 7 if rows > 256 else rows / 2)
        if smaller < max(SMALLEST_BUFFER, 1.5 * (self.initial or 0)):
            return (rows,)
        return (*self.capacities(smaller), rows)

    def reserve(self, state: State, capacity: int, rows: int | Array) -> State:
        return state._replace(data=state.data.resized(capacity), rows=jnp.asarray(rows, jnp.int32))

    @unrounded
    def init(self, problem: P, key: Array, budget: int, data: Evaluations | None = None) -> State:
        key, design_key, memory_key = jax.random.split(key, 3)
        held = Data.start(problem, budget, data)
        memory = self.rule.remember(problem, memory_key)

        size = self._initial_size(problem)
        padded_size = budget if traced(size) else size
        start = self.rule.first_points(problem, memory, padded_size)
        if start is None:
            start = initial_design(problem, design_key, size, padded_size, self.reach)
        if problem.fidelities is not None:
            start = on_fidelities(problem.space, start)
        if data is not None:  # data from a run with the same seed hold some of these points already
            is_known = jax.vmap(held.distances)(problem.space.unit(start)).min(1) < held.resolution
            is_padding = jnp.arange(len(start)) >= size
            start = start[jnp.argsort(is_known | is_padding, stable=True)]

        family = family_of(self.model, problem)
        fit = unfitted(family, problem.outputs)
        entry_fit = None
        if problem.entries is not None and self._models_entries(problem):
            entry_fit = EntryFit.start(problem.entries, shared_family(family))
        return State(
            key=key,
            rows=jnp.int32(len(held.z)),
            start=start,
            issued=jnp.int32(0),
            data=held,
            fit=fit,
            readings=Readings.start(fit),
            record=Record.empty(problem),
            estimate=Estimate.none(problem),
            memory=memory,
            history=jnp.full(HISTORY, jnp.nan),
            rounding=jnp.zeros(()),
            entry_fit=entry_fit,
        )

    @unrounded
    def ask(self, problem: P, state: State, pending: Array | None = None) -> tuple[State, Array]:
        key, step_key = jax.random.split(state.key)
        size = self._initial_size(problem)
        running = 0 if pending is None else (~jnp.isnan(pending).any(1)).sum()
        suspects, data = self._screened(problem, state)
        working = state._replace(key=key)

        # A finite space may have no point left to call, which makes this step the last.
        remaining = untried(problem, step_key, state.data, pending) if _can_run_out(problem) else None
        is_used_up = jnp.array(False) if remaining is None else remaining.is_used_up
        working = working._replace(rows=jnp.where(is_used_up, data.count, state.rows))

        # The next point of the initial design, which may run out before there is anything to fit.
        point = state.start[state.issued % size]
        if problem.may_fail or pending is not None:
            spare = initial_design(problem, step_key, 1, 1, self.reach)[0]
            point = jnp.where(state.issued < size, point, spare)

        # After the initial design, the rule chooses.
        has_enough = (data.count + running >= size) & (self._own_calls_lacking(problem, data) <= running)
        design_is_out = has_enough | (data.count >= working.rows)
        can_fit = (data.ok.sum() >= 2) | (data.repeats.sum() >= size) | (is_used_up & data.ok.any())
        working, point = if_needed(
            design_is_out & can_fit, lambda: self._step(problem, working, suspects, step_key, pending), (working, point)
        )

        if remaining is not None:
            point = jnp.where(is_new(problem, state.data, pending, point), point, remaining.nearest(problem, point))
            working = working._replace(estimate=_ended_if_used_up(working.estimate, remaining, running))
        return working._replace(issued=state.issued + 1, rows=state.rows), point

    def _own_calls_lacking(self, task: P, data: Data) -> Array | int:
        """How many more evaluations must be whole, and at the fixed variables' values, before the rule takes over.

        Other data count towards the initial design, but they cannot show a slope that only the problem itself has.
        """
        if task.held is None and data.partial is None:
            return 0
        is_foreign = (data.is_partial & ~data.failed) | task.space.is_elsewhere(data.z)
        foreign = (is_foreign & (jnp.arange(len(data.z)) < data.count)).sum()
        fewest = jnp.minimum(self._initial_size(task), task.space.dimension + 1)
        return jnp.where(foreign > 0, fewest - (data.count - foreign), 0)

    def _step(
        self, task: P, state: State, suspects: Suspects | None, key: Array, pending: Array | None
    ) -> tuple[State, Array]:
        fit_key, rule_key, place_key = jax.random.split(key, 3)

        # 1. Choose how to read the calls, and fit the models.
        state, data = self._fitted(task, state, suspects, fit_key)
        if task.entries is not None and state.entry_fit is not None:
            family = shared_family(family_of(self.model, task))
            state = state._replace(entry_fit=refit_entries(task.entries, family, state.entry_fit, data, fit_key))
        posterior = Posterior(task, self.model, state._replace(data=data), self._initial_size(task), pending)

        # 2. Ask the rule for a call and an answer.
        proposal = Proposal(*self.rule.propose(posterior, state.memory, rule_key))
        _check_shapes(task, proposal)
        point = proposal.point
        if point is None:
            point = self._placed(posterior, proposal, place_key)

        # 3. Review the answer.
        answer = proposal.answer
        history = jnp.append(state.history[1:], jnp.where(answer.feasible, answer.values[0], jnp.nan))
        is_untested = self._own_calls_lacking(task, data) > 0
        answer = answer._replace(doubts=answer.doubts | Doubt.EXTRAPOLATION.when(jnp.asarray(is_untested)))
        answer = reviewed(posterior, answer, history).shaped_like(state.estimate)
        if self.model.screen:
            is_ending = posterior.last | (answer.status != Status.RUNNING)
            step = if_needed(is_ending, lambda: objective_rounding(task, data, answer), 0 * state.rounding)
            readings = state.readings.after_review(is_strained(posterior, answer), answer.doubts)
            state = state._replace(rounding=step, readings=readings)

        # 4. Note what the models expect of the call.
        if not self.model.plain:
            z = task.space.unit(point)
            state = state._replace(record=state.record.add(posterior.uncalibrated, z, *posterior.expected_call(z)))
        return state._replace(estimate=answer, memory=proposal.memory, history=history), point

    def _fitted(self, task: P, state: State, suspects: Suspects | None, key: Array) -> tuple[State, Data]:
        """The state with its hyperparameters and readings brought up to date, and the data as they are then read."""
        family = family_of(self.model, task)
        if suspects is None:
            fit = refit(self.schedule, family, state.fit, fitted_samples(task, state.data), key)
            return state._replace(fit=fit), state.data
        is_last = state.data.count >= state.rows
        fit, readings = refit_and_choose(
            task, family, self.schedule, state.data, suspects, state.fit, state.readings, is_last, key
        )
        record = state.record.without(readings.chosen.place != state.readings.chosen.place)
        data = screened(task, state.data, suspects, readings.chosen)
        return state._replace(fit=fit, readings=readings, record=record), data

    def _placed(self, posterior: Posterior[P], proposal: Proposal, key: Array) -> Array:
        """The point that is really called for a proposal."""
        task = posterior.problem
        point = task.space.point(*useful_call(posterior, key, proposal.design, proposal.scenario))
        if task.fidelities is not None:
            point = at_best_fidelity(posterior, point)
        if self.model.screen and task.noise is None:
            is_due, test = suspect_call(posterior)
            is_due &= may_be_called(task, test) & is_new(task, posterior.data, posterior.pending, test)
            point = jnp.where(is_due, test, point)
        return point

    def _screened(self, task: P, state: State) -> tuple[Suspects | None, Data]:
        """The values that may not be what they seem, if any are looked for, and the data as they were last read."""
        if not (self.model.screen and task.may_fail):
            return None, state.data
        suspects = find_suspects(task, state.data)
        return suspects, screened(task, state.data, suspects, state.readings.chosen)

    def is_irregular(self, problem: P, state: State) -> Array | bool:
        if not self.model.screen:
            return False
        return (find_suspects(problem, state.data).any | state.readings.is_strained).any()

    @unrounded
    def tell(self, problem: P, state: State, point: Array, outputs: Array) -> State:
        return state._replace(data=state.data.add(problem, point, outputs))

    @unrounded
    def result(self, problem: P, state: State) -> Answer:
        _, data = self._screened(problem, state)
        estimate = self.rule.recommend(problem, data, state.estimate)
        estimate = estimate._replace(interval=estimate.interval + state.rounding * jnp.array([-0.5, 0.5]))
        of_entries = None if state.entry_fit is None else state.entry_fit.parameters
        model = Surrogate(problem, family_of(self.model, problem), data.marked(), state.fit.hyper.position, of_entries)
        return estimate.answer(problem, data, model)


def _can_run_out(task: Task) -> bool:
    """Whether there are finitely many points, none of which is worth calling twice."""
    return task.space.combinations is not None and task.noise is None


def _ended_if_used_up(estimate: Estimate, remaining: Untried, running: Array | int) -> Estimate:
    ending = jnp.where(running > 0, Status.WAITING, Status.EXHAUSTED)
    return estimate._replace(status=jnp.where(remaining.is_used_up, ending, estimate.status).astype(np.int32))


def _check_size(task: Task, rows: int) -> None:
    size = task.space.dimension
    checks.count("the number of free variables for Kriging", size, 1, checks.MAX_KRIGING_VARIABLES)
    if task.entries is not None and rows * task.entries.size > MOST_HELD_ENTRIES:
        raise ValueError(
            f"{rows} calls of {task.entries.size} entries each are more than the {MOST_HELD_ENTRIES} numbers that "
            "Kriging holds; lower the budget, or return only the part of each array that could govern"
        )
    observations = rows * (1 + size) if task.gradient else rows
    most = checks.MAX_KRIGING_ROWS
    if observations > most or observations**2 * task.outputs > 4 * most**2:
        raise ValueError(
            f"the budget, earlier data and gradients make {observations} observations of {task.outputs} "
            f"output(s); Kriging's limit is {most} (fewer with more than 4 outputs). "
            "For cheap functions use rb.methods.CMAES or a sampling method"
        )


def _check_shapes(task: Task, proposal: Proposal) -> None:
    import chex  # only tracing needs it, and a program from disk is not traced

    space, answer = task.space, proposal.answer
    chex.assert_shape([proposal.design, answer.x], (space.design_size,), custom_message="A rule's designs")
    chex.assert_shape([proposal.scenario, answer.w], (space.scenario_size,), custom_message="A rule's scenarios")
    chex.assert_shape(answer.values, (task.value_count,), custom_message="An estimate's values")
