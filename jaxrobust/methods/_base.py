"""What the Kriging methods share: the initial design, the data, the refitting schedule and the answer."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import checks
from jaxrobust._statement.problem import Task
from jaxrobust.kriging import Blend, Kernel
from jaxrobust.kriging._fit import Family, Hyper
from jaxrobust.kriging._model import TRENDS
from jaxrobust.methods._archive import Archive, archive, same_point
from jaxrobust.methods._belief import Belief
from jaxrobust.methods._placement import initial_design, touches_failures, worthwhile
from jaxrobust.methods._protocol import Answer, Evaluations, Method, Status
from jaxrobust.methods._surrogate import Surrogate


class Estimate(NamedTuple):
    """The recommendation: a unit design and its worst scenario, with its figures in the user's units."""

    x: Array
    w: Array
    values: Array  # the objective's measure, then each constraint's
    interval: Array
    feasible: Array | bool
    status: Array


class State(NamedTuple):
    key: Array
    rows: Array  # how many evaluations there will be when the budget is spent
    start: Array  # the initial design
    issued: Array
    data: Archive
    hyper: Hyper
    fitted: Array  # how many points there were at the last fit, and at the last fit from fresh starts
    estimate: Estimate
    memory: Any  # the method's own

    @property
    def last(self) -> Array:
        """Whether this step gives the final answer rather than another call."""
        return self.data.count >= self.rows

    @property
    def consolidating(self) -> Array:
        """Whether to call at the present answer rather than explore: every third step, and near the end."""
        return (self.issued % 3 == 2) | (self.rows - self.data.count <= 2 + self.rows // 20)


def no_estimate(problem: Any) -> Estimate:
    space, values = problem.space, 1 + len(getattr(problem, "constraints", ()))
    x, w = jnp.full(space.design_size, 0.5), jnp.full(space.scenario_size, 0.5)
    return Estimate(x, w, jnp.full(values, jnp.nan), jnp.full(2, jnp.nan), jnp.array(False), jnp.int32(Status.RUNNING))


def stop_if(condition: Array, status: Status = Status.CONVERGED) -> Array:
    return jnp.where(condition, jnp.int32(status), jnp.int32(Status.RUNNING))


def typed_like(new: Any, old: Any) -> Any:
    """`new` with the dtypes of `old`, as loops and branches require."""
    return jax.tree.map(
        lambda a, b: a if jax.dtypes.issubdtype(b.dtype, jax.dtypes.prng_key) else jnp.asarray(a, b.dtype), new, old
    )


@dataclass(frozen=True, kw_only=True)
class KrigingMethod(Method):
    """A method that models each output over design and environment together. Subclasses define `_step`.

    Args:
        initial: the size of the initial Latin hypercube. Earlier data count towards it.
        kernel, trend: those of the Kriging models.
    """

    initial: int | None = None
    kernel: Kernel = Blend()  # noqa: RUF009
    trend: str = "constant"

    _per_dimension: ClassVar[int] = 4  # initial points
    _reach: ClassVar[float] = 0.6  # of the initial design along random variables
    _warped: ClassVar[bool] = False
    _sharp: ClassVar[bool] = False  # without noise, use the smallest nugget; for answers that do not rest on the model
    _warm_passes: ClassVar[int] = 4
    _refit_growth: ClassVar[tuple[float, float]] = (1.02, 1.15)  # of the data, between warm fits and between fresh ones

    def __post_init__(self) -> None:
        if self.initial is not None:
            checks.count("initial", self.initial, 2, checks.MAX_KRIGING_ROWS)
        if not isinstance(self.kernel, Kernel):
            raise TypeError(f"kernel must be such as rb.kriging.Matern52(), got {self.kernel!r}")
        checks.choice("trend", self.trend, TRENDS)
        for name in (field.name for field in dataclasses.fields(self) if field.name.endswith("tolerance")):
            if getattr(self, name) is not None:
                checks.non_negative(name, getattr(self, name))

    def _step(self, problem: Any, state: State, belief: Belief, key: Array) -> tuple[State, Array, Array]:
        """The state with a new estimate, and the unit design and scenario to call next."""
        raise NotImplementedError

    def _memory(self, problem: Any, key: Array) -> Any:
        return ()

    def _initial(self, problem: Task) -> int:
        return self.initial or max(self._per_dimension * problem.space.model_size, 5)

    def _family(self, problem: Task) -> Family:
        noise = "guard" if problem.noise is None else "estimate" if problem.noise == "estimate" else "known"
        warp = self._warped and problem.noise is None
        return Family(self.kernel, self.trend, problem.space.model_size, noise, regularized=True, warp=warp)

    def prepare(self, problem: Task, budget: int, earlier: int = 0) -> Self:
        super().prepare(problem, budget, earlier)
        size, rows = problem.space.model_size, budget + earlier
        checks.count("the number of free variables for Kriging", size, 1, checks.MAX_KRIGING_VARIABLES)
        observations = rows * (1 + size if problem.gradient else 1)
        if observations > checks.MAX_KRIGING_ROWS or observations**2 * problem.outputs > 4 * checks.MAX_KRIGING_ROWS**2:
            raise ValueError(
                f"the budget, earlier data and gradients make {observations} observations of {problem.outputs} "
                f"output(s); Kriging's limit is {checks.MAX_KRIGING_ROWS} (fewer with more than 4 outputs). "
                "For cheap functions use rb.methods.CMAES or a sampling method"
            )
        least = size + 2 if problem.gradient is None else 2
        usual = self._initial(problem) // (2 if problem.gradient else 1)
        initial = self.initial or max(min(usual, rows * 2 // 3), least)
        if initial > rows:
            raise ValueError(
                f"the budget of {budget} calls is below the initial design of {initial} points; "
                f"raise the budget or pass a smaller initial= to {type(self).__name__}"
            )
        return dataclasses.replace(self, initial=initial)

    def capacities(self, rows: int) -> tuple[int, ...]:
        """Each size is a compilation, so they lie closer together only where padding costs more than that."""
        smaller = -(-rows * 5 // 7 if rows > 256 else -rows // 2)
        return (*self.capacities(smaller), rows) if smaller >= max(56, 1.5 * (self.initial or 0)) else (rows,)

    def reserve(self, state: State, capacity: int, rows: Any) -> State:
        return state._replace(data=state.data.resized(capacity), rows=jnp.asarray(rows, jnp.int32))

    def init(self, problem: Any, key: Array, budget: int, data: Evaluations | None = None) -> State:
        key, design_key, memory_key = jax.random.split(key, 3)
        held = archive(problem, budget, data)
        start = problem.space.point(*initial_design(problem, design_key, self._initial(problem), self._reach))
        if data is not None:  # data from a run with the same seed hold some of these points already
            nearest = jax.vmap(held.distances)(problem.space.unit(start)).min(1)
            start = start[jnp.argsort(nearest < same_point(start), stable=True)]
        hyper = jax.tree.map(lambda leaf: jnp.stack([leaf] * problem.outputs), self._family(problem).initial())
        counts, memory = jnp.zeros(2, jnp.int32), self._memory(problem, memory_key)
        return State(key, jnp.int32(len(held.z)), start, counts[0], held, hyper, counts, no_estimate(problem), memory)

    def ask(self, problem: Any, state: State, pending: Array | None = None) -> tuple[State, Array]:
        key, step_key = jax.random.split(state.key)
        state = state._replace(key=key)

        def begin() -> tuple[State, Array]:
            point = state.start[state.issued % len(state.start)]
            if problem.may_fail or pending is not None:  # the design may run out before there is anything to fit
                spare = problem.space.point(*initial_design(problem, step_key, 1, self._reach))[0]
                point = jnp.where(state.issued < len(state.start), point, spare)
            return state._replace(issued=state.issued + 1), point

        def proceed() -> tuple[State, Array]:
            new, point = self._propose(problem, state, step_key, pending)
            return typed_like(new, state), point

        running = 0 if pending is None else (~jnp.isnan(pending).any(1)).sum()
        started = (state.data.count + running >= len(state.start)) | state.last
        enough = (state.data.ok.sum() >= 2) | (state.data.repeats.sum() >= len(state.start))
        return jax.lax.cond(started & enough, proceed, begin)

    def _propose(self, problem: Any, state: State, key: Array, pending: Array | None) -> tuple[State, Array]:
        fit_key, step_key, spare_key = jax.random.split(key, 3)
        state = self._refit(problem, state, fit_key)
        belief = self._belief(problem, state, pending)
        state, x, w = self._step(problem, state, belief, step_key)
        point = problem.space.point(*worthwhile(belief, spare_key, x, w, pending))
        return state._replace(issued=state.issued + 1), point

    def _belief(self, problem: Any, state: State, pending: Array | None = None) -> Belief:
        family, sharp = self._family(problem), self._sharp and not problem.noise
        return Belief(problem, family, state.data, state.hyper.position, pending, len(state.start), sharp)

    def _refit(self, problem: Any, state: State, key: Array) -> State:
        """A few warm steps on the likelihood as the data grow, and now and then a fresh start."""
        family, n = self._family(problem), state.data.ok.sum(dtype=jnp.int32)
        growth = KrigingMethod._refit_growth if problem.noise else self._refit_growth  # noise makes a fit drift
        due = n >= jnp.array(growth) * state.fitted
        first = state.fitted[0] == 0
        restarts = jnp.where(first, 2, due[1].astype(int))
        passes = jnp.where(first, 20, jnp.where(due.any(), self._warm_passes, 0))
        shift = jax.random.uniform(key, (state.hyper.position.shape[1] + 1,))
        hyper = jax.lax.map(
            lambda pair: family.tune(pair[0], pair[1], shift, restarts, passes, 15 + 2 * family.dimension),
            (state.data.samples(problem), state.hyper),
        )
        return state._replace(hyper=hyper, fitted=jnp.where(due, n, state.fitted))

    def tell(self, problem: Any, state: State, point: Array, outputs: Array) -> State:
        return state._replace(data=state.data.add(problem, point, outputs))

    def result(self, problem: Any, state: State) -> Answer:
        model = Surrogate(problem.statement(), self._family(problem), state.data, state.hyper.position)
        return as_answer(problem, state.estimate, state.data, model)


def as_answer(problem: Any, estimate: Estimate, data: Archive, model: Surrogate | None) -> Answer:
    space, found = problem.space, ~jnp.isnan(estimate.values[0])
    delta, u = (jnp.where(found & (problem.kind == "worst-case"), part, jnp.nan) for part in space.scenario(estimate.w))
    return Answer(
        x=jnp.where(found, space.design(estimate.x), jnp.nan),
        value=estimate.values[0],
        status=estimate.status,
        feasible=estimate.feasible,
        interval=estimate.interval,
        constraints=estimate.values[1:],
        u=u,
        perturbation=delta,
        near_failures=problem.may_fail and touches_failures(space, data, estimate.x),
        model=model,
    )
