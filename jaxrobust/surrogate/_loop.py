"""The loop of every Kriging method: an initial design, and then at each step fit, propose and review."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import (
    Answer,
    Evaluations,
    Method,
    P,
    Task,
    check_kind,
    checks,
    traced,
    unrounded,
)
from jaxrobust.kriging import MANY_INPUTS
from jaxrobust.surrogate._data import Data
from jaxrobust.surrogate._entry_models import EntryFit, has_entry_models, shared_family
from jaxrobust.surrogate._estimate import Estimate
from jaxrobust.surrogate._fidelity import initial_with_fidelities, on_fidelities
from jaxrobust.surrogate._model import Surrogate
from jaxrobust.surrogate._placement import initial_design
from jaxrobust.surrogate._readings import Readings
from jaxrobust.surrogate._record import Record
from jaxrobust.surrogate._regression import AS_IT_COMES, check_use, first_parameters, is_kriging
from jaxrobust.surrogate._regressor import Regressor
from jaxrobust.surrogate._review import HISTORY
from jaxrobust.surrogate._rule import Rule
from jaxrobust.surrogate._screening import find_suspects
from jaxrobust.surrogate._specification import Schedule, Specification, check_fixed, family_of, unfitted
from jaxrobust.surrogate._stages import Stages, as_last_read, can_run_out
from jaxrobust.surrogate._state import State
from jaxrobust.surrogate._trust_region import TrustRegion, can_finish

SMALLEST_BUFFER = 56  # rows, below which padding costs less than one more compilation
FEWEST_OF_MANY = 10  # initial points, where the variables are too many to have one each
MOST_POINTS_PER_STEP = 256
MOST_HELD_ENTRIES = 50_000_000  # over all calls


@dataclass(frozen=True)
class Loop(Method[P]):
    """A Kriging method, composed of a rule, a model and a schedule.

    The loop keeps the data and fits the models. It deals with pending and failed calls, closed-form limits,
    gradients, noise and fidelities, and it checks every answer, so that a rule need do none of that.

    Args:
        rule: what to call next, and what to recommend.
        model: the model of each output: a `Specification` of Kriging, or any other `Regressor`. With another, the
            result's `model` is still a Kriging model of the calls, which is fitted when it is first used.
        schedule: when the model's hyperparameters are fitted again.
        initial: the size of the initial Latin hypercube, towards which earlier data count. By default it follows
            from the next two, as far as the budget allows. Beyond 20 variables it takes a fifth of the budget at most.
        per_variable: the initial points for each variable.
        least: the fewest initial points.
        reach: the central share of each random variable's range that the initial design covers.
        finish: whether a local search in a trust region takes some of the calls, and gives the answer a `gap_bound`.
    """

    rule: Rule[P]
    model: Regressor = Specification()  # noqa: RUF009
    schedule: Schedule = Schedule()  # noqa: RUF009
    _: KW_ONLY
    initial: int | None = None
    per_variable: int = 4
    least: int = 5
    reach: float = 0.6
    finish: bool = False

    takes_any_point: ClassVar[bool] = True

    def __post_init__(self) -> None:
        parts = {"rule": (self.rule, Rule), "model": (self.model, Regressor), "schedule": (self.schedule, Schedule)}
        for name, (part, kind) in parts.items():
            if not isinstance(part, kind):
                raise TypeError(f"{name} must be an rb.surrogate.{kind.__name__}, got {part!r}")
        checks.count("points_per_step", self.rule.points_per_step, 1, MOST_POINTS_PER_STEP)
        if self.finish and self.rule.points_per_step > 1:
            raise ValueError("finish=True is for a rule that proposes one call in each step")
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

    @property
    def _regressor(self) -> Regressor | None:
        """The model, unless it is the package's own."""
        return None if is_kriging(self.model) else self.model

    @property
    def _kriging(self) -> Specification:
        """What decides whether the data are screened, and the variances calibrated."""
        return cast(Specification, self.model) if is_kriging(self.model) else AS_IT_COMES

    def prepare(self, problem: P, budget: int, earlier: int = 0) -> Self:
        check_kind(self.rule, problem)
        self.rule.check(problem)
        check_fixed(self._kriging, problem)
        if self._regressor is not None:
            check_use(self._regressor, self.rule, problem)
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
        if size > MANY_INPUTS and not self._kriging.plain and self._kriging.trend in ("zero", "constant"):
            # No affordable design fills so many dimensions, and chosen calls show sooner which variables matter.
            fewest = FEWEST_OF_MANY
            usual = max(min(usual, (budget + earlier) // 5), fewest)
        if task.gradient:
            usual, fewest = usual // 2, 2
        if task.fidelities is not None and self.initial is None:
            return initial_with_fidelities(task, usual, budget, earlier)
        affordable = (task.most_calls(budget) + earlier) * 2 // 3
        if self._models_entries(task):  # Each call then says far more, and the searches need the rest.
            affordable //= 2
        initial = self.initial or max(min(usual, affordable), fewest)
        if can_run_out(task):
            initial = max(min(initial, task.space.combinations or initial), 2)
        return initial

    def _models_entries(self, task: P) -> bool:
        return has_entry_models(task) and not self._kriging.plain

    def _initial_size(self, task: P) -> int:
        """The size of the initial design, even if `prepare` has not run."""
        if self.initial is None:
            return max(self.per_variable * task.space.dimension, self.least)
        return self.initial

    def bounds_gap(self, problem: P) -> bool:
        return self.finish and can_finish(problem)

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

        family = family_of(self._kriging, problem)
        fit = unfitted(family, problem.outputs)
        entry_fit = None
        if problem.entries is not None and self._models_entries(problem):
            entry_fit = EntryFit.start(problem.entries, shared_family(family))
        queued = self.rule.points_per_step - 1
        regression = None
        if self._regressor is not None:
            regression = first_parameters(self._regressor, problem, held, jax.random.fold_in(memory_key, 1))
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
            queue=jnp.full((queued, problem.space.point_size), jnp.nan, float) if queued else None,
            region=TrustRegion.start(problem) if self.bounds_gap(problem) else None,
            regression=regression,
        )

    @unrounded
    def ask(self, problem: P, state: State, pending: Array | None = None) -> tuple[State, Array]:
        return stages_of(self, problem).ask(state, pending)

    def is_irregular(self, problem: P, state: State) -> Array | bool:
        if not self._kriging.screen:
            return False
        return (find_suspects(problem, state.data).any | state.readings.is_strained).any()

    @unrounded
    def tell(self, problem: P, state: State, point: Array, outputs: Array) -> State:
        return state._replace(data=state.data.add(problem, point, outputs))

    @unrounded
    def result(self, problem: P, state: State) -> Answer:
        _, data = as_last_read(problem, self._kriging, state)
        estimate = self.rule.recommend(problem, data, state.estimate)
        estimate = estimate._replace(interval=estimate.interval + state.rounding * jnp.array([-0.5, 0.5]))
        if self._regressor is not None:
            return estimate.answer(problem, data, Surrogate.unfitted(problem, data))
        of_entries = None if state.entry_fit is None else state.entry_fit.parameters
        model = Surrogate(
            problem, family_of(self._kriging, problem), data.marked(), state.fit.hyper.position, of_entries
        )
        return estimate.answer(problem, data, model)


def stages_of(loop: Loop[P], task: P) -> Stages[P]:
    """The stages of one of the loop's steps."""
    return Stages(task, loop.rule, loop._kriging, loop.schedule, loop._initial_size(task), loop.reach, loop._regressor)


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
