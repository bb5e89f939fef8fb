"""What the evolution strategies share: sampling, restarts and the recommendation."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Answer, Evaluations, Method, Problem, Status, checks, traced
from jaxrobust.methods._batch import Batch, batch, when
from jaxrobust.methods.evolution._assessment import (
    Audit,
    Candidate,
    count_values,
    no_audit,
    scenarios,
    values_of,
    with_cheap,
)
from jaxrobust.methods.evolution._penalty import Penalty, no_penalty
from jaxrobust.search import fold, select, unfold

AUDITS = 8  # the fewest independent estimates of a noisy or random recommendation


class Generation(NamedTuple):
    """What a strategy reports after selection. The rest means nothing unless the generation has `ended`."""

    ended: Array
    centre: Array
    width: Array  # the largest standard deviation along an axis; NaN if the distribution has degenerated
    values: Array  # typical of the centre, and not chosen for being low
    merit: Array
    contrast: Array  # the range of the merits that were compared


class Course(NamedTuple):
    """The progress of the search since its last restart."""

    level: Array  # the smoothed merit
    contrast: Array  # smoothed too
    record: Array  # those two at the last progress
    width: Array  # when it last halved; with noise, at the last progress
    progressed: Array  # whether this generation beat an earlier record
    idle: Array  # generations without progress
    flat: Array  # generations in a row whose offspring could not be told apart


class State(NamedTuple):
    key: Array
    left: Array  # calls
    rows: Array
    status: Array
    batch: Batch
    best: Candidate
    age: Array  # with noise, how many centres are averaged in `best`
    designs: Array  # those of the batch
    weights: Array
    common: tuple[Array, Array]  # the scenarios and weights on which all offspring are compared
    search: Any
    penalty: Penalty
    course: Course
    restarts: Array
    auditing: Array
    audit: Audit


def _exact(problem: Problem) -> bool:
    return problem.kind == "deterministic" and problem.noise is None


def _next(key: Array) -> Array:
    """Consecutive keys are as independent as consecutive seeds, and counting is far cheaper than splitting."""
    return jax.random.wrap_key_data(jax.random.key_data(key).at[-1].add(1), impl=jax.random.key_impl(key))


def _fresh_course() -> Course:
    nan, infinity = jnp.array(jnp.nan, float), jnp.array(jnp.inf, float)
    return Course(nan, nan, jnp.full(2, infinity), infinity, jnp.array(False), jnp.int32(0), jnp.int32(0))


def _smoothed(old: Array, new: Array) -> Array:
    return jnp.where(jnp.isfinite(new), jnp.where(jnp.isnan(old), new, 0.8 * old + 0.2 * new), old)


@dataclass(frozen=True, kw_only=True)
class Strategy(Method[Problem]):
    """An evolution strategy. It searches the whole space, which `fold` maps into the bounds."""

    start: Any = None
    step: float = 0.25
    restarts: int = 9
    tolerance: float = 1e-10
    samples: int | None = None
    adapt: bool = True
    crude: bool = False

    kinds: ClassVar[tuple[str, ...]] = ("deterministic", "random")

    def __post_init__(self) -> None:
        if self.start is not None:
            checks.assign(self, start=checks.vector("start", self.start))
        if not (traced(self.step) or 0 < checks.vector("step", self.step)[0] <= 1):
            raise ValueError(f"step is a fraction of the bounds' width, above 0 and at most 1, got {self.step}")
        checks.count("restarts", self.restarts, 0)
        checks.non_negative("tolerance", self.tolerance)
        if self.samples is not None:
            checks.count("samples", self.samples, 1, 2**16)
        for name in () if self.adapt else ("restarts", "tolerance"):
            if not traced(value := getattr(self, name)) and value != getattr(Strategy, name):
                raise ValueError(f"with adapt=False a search never stalls or restarts, so it takes no {name}")

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """As on Le Riche's slides: the rank-one CMA-ES, or the elitist (1+1)-ES with a constant step."""
        return cls(**{"adapt": False, "crude": True, **settings})

    def _noisy(self, problem: Problem) -> bool:
        """Whether two estimates at one design differ."""
        return problem.noise is not None or (self.crude and problem.kind == "random")

    def _group(self, problem: Problem) -> int:
        """How many designs are evaluated together."""
        raise NotImplementedError

    def _patience(self, dimension: int) -> float:
        """The generations without progress after which a search has stalled."""
        raise NotImplementedError

    def _begin(self, problem: Problem, mean: Array, budget: int, values: int) -> Any:
        """The strategy's own state, which has a `mean` and can be `widened`, for designs that have so many `values`."""
        raise NotImplementedError

    def _restart(self, search: Any, mean: Array, step: Array) -> Any:
        raise NotImplementedError

    def _offspring(self, problem: Problem, search: Any, key: Array) -> tuple[Any, Array]:
        raise NotImplementedError

    def _select(
        self, problem: Problem, search: Any, values: Array, penalty: Penalty
    ) -> tuple[Any, Penalty, Generation]:
        raise NotImplementedError

    def _samples(self, problem: Problem, budget: int) -> int:
        if self.samples or problem.kind != "random":
            return self.samples or 1
        return 2 ** int(np.clip(np.log2(budget / (80 * (problem.space.design_size + 2))), 2, 10))

    def prepare(self, problem: Problem, budget: int, earlier: int = 0) -> Self:
        super().prepare(problem, budget, earlier)
        samples, group = self._samples(problem, budget), self._group(problem)
        if _exact(problem) and samples > 1:
            raise ValueError('samples= would repeat the same call; if the simulator is noisy, set noise="estimate"')
        if problem.kind == "random" and samples < 2:
            raise ValueError("a risk measure needs at least 2 samples for each design")
        checks.count("the size of one generation's points", group * samples * problem.space.point_size, 1, 2**24)
        if not _exact(problem) and budget < (least := (3 * group + AUDITS) * samples):
            raise ValueError(
                f"{type(self).__name__} needs a budget of at least {least} calls for {samples} sample(s) of each "
                "design; raise the budget, or leave out method= to get a method for costly simulators"
            )
        box = problem.design
        if (
            self.start is not None
            and not traced((self.start, box.lower, box.upper))
            and not (len(self.start) == box.size and np.all(np.clip(self.start, box.lower, box.upper) == self.start))
        ):
            raise ValueError(f"start must be a design between {box.lower} and {box.upper}, got {self.start}")
        return dataclasses.replace(self, samples=samples)

    def reserve(self, state: State, capacity: int, rows: Any) -> State:
        rows = jnp.asarray(rows, jnp.int32)
        return state._replace(left=state.left + rows - state.rows, rows=rows)

    def init(self, problem: Problem, key: Array, budget: int, data: Evaluations | None = None) -> State:
        key, mean_key, common_key = jax.random.split(key, 3)
        space, size = problem.space, count_values(problem)
        best = Candidate(jnp.full(space.split, jnp.nan, float), jnp.full(size, jnp.nan, float))
        mean = jax.random.uniform(mean_key, (space.design_size,), minval=0.1, maxval=0.9)
        if data is not None and problem.kind == "deterministic":
            earlier = best.or_best_of(jax.vmap(lambda *row: _call(problem, *row))(*map(jnp.asarray, data)))
            mean = jnp.where(jnp.isnan(earlier.values[0]), mean, unfold(space.unit_design(earlier.design)))
            best = earlier if _exact(problem) else best
        if self.start is not None:
            mean = unfold(space.unit_design(jnp.asarray(self.start)))
        unset: Any = None
        state = State(
            key=key,
            left=jnp.int32(budget),
            rows=jnp.int32(budget + (0 if data is None else len(data.points))),
            status=jnp.int32(Status.RUNNING),
            batch=unset,
            best=best,
            age=jnp.zeros(()),
            designs=unset,
            weights=unset,
            common=scenarios(problem, common_key, self._samples(problem, budget)),
            search=self._begin(problem, mean, budget, size),
            penalty=no_penalty(size - 1),
            course=_fresh_course(),
            restarts=jnp.int32(0),
            auditing=jnp.array(False),
            audit=no_audit(size),
        )
        return self._queue(problem, state)

    def ask(self, problem: Problem, state: State, pending: Array | None = None) -> tuple[State, Array]:
        state = when(state.batch.complete, lambda state: self._advance(problem, state), state)
        queue, point, status = state.batch.issue(pending)
        stopped = state.restarts > self.restarts
        if not _exact(problem):
            stopped &= (state.audit.size >= 4 * AUDITS) | jnp.isnan(state.best.values[0])
        return state._replace(batch=queue, status=jnp.where(stopped, jnp.int32(Status.CONVERGED), status)), point

    def tell(self, problem: Problem, state: State, point: Array, outputs: Array) -> State:
        best = state.best.or_better(_call(problem, point, outputs)) if _exact(problem) else state.best
        return state._replace(batch=state.batch.receive(point, outputs)[0], best=best, left=state.left - 1)

    def _advance(self, problem: Problem, state: State) -> State:
        """Learn from the finished batch and queue the next."""
        outputs = state.batch.outputs.reshape(*state.weights.shape, -1)
        values = jax.vmap(lambda *row: values_of(problem, *row, smooth=not self.crude))(
            state.designs, outputs, state.weights
        )
        state = state._replace(key=_next(state.key))
        if _exact(problem):
            return self._queue(problem, self._learn(problem, state, values))
        audit = state.audit.including(values, jnp.isnan(outputs).any())
        audit = select(state.auditing, audit, no_audit(values.shape[1]))
        state = when(~state.auditing, lambda state: self._learn(problem, state, values), state)
        reserved = jnp.maximum(state.rows // 20, AUDITS * state.weights.shape[1]) + 2 * len(state.batch.points)
        due = (state.left < reserved) | (state.restarts > self.restarts)
        state = state._replace(audit=audit, auditing=due & ~jnp.isnan(state.best.values[0]))
        return self._queue(problem, state)

    def _learn(self, problem: Problem, state: State, values: Array) -> State:
        search, penalty, generation = self._select(problem, state.search, values, state.penalty)
        course = state.course
        if values.shape[1] > 1:  # a change in the penalty is neither progress nor a setback
            drift = jnp.nan_to_num(penalty.merit(penalty.last) - state.penalty.merit(penalty.last))
            course = course._replace(level=course.level + drift, record=course.record.at[0].add(drift))
        behind = generation.merit - state.best.values[0] if _exact(problem) and values.shape[1] == 1 else 0
        course, stalled = self._follow(problem, course, generation, behind)
        state = state._replace(search=search, penalty=penalty, course=select(generation.ended, course, state.course))
        if self._noisy(problem):
            # Once noise decides the ranking, the step size would drift down and freeze the centre short of the optimum.
            lacking = jnp.where(generation.ended, jnp.fmin(course.width, self.step) / (2 * generation.width), 1)
            search = search.widened(jnp.fmax(lacking, 1)) if self.adapt else search
            state = _averaged(problem, state._replace(search=search), generation)
        elif not _exact(problem):
            state = state._replace(best=state.best.or_best_of(Candidate(state.designs, values)))

        def restart(state: State) -> State:
            mean = jax.random.uniform(jax.random.fold_in(state.key, 2), search.mean.shape, minval=0.1, maxval=0.9)
            step = jnp.array(self.step, float)
            if self._noisy(problem):  # what stalls the search is then the noise, not a local optimum
                found = ~jnp.isnan(state.best.values[0])
                near = unfold(problem.space.unit_design(state.best.design))
                mean, step = select(found, (near, jnp.fmin(course.width, step)), (mean, step))
            return state._replace(
                search=self._restart(state.search, mean, step),
                penalty=no_penalty(values.shape[1] - 1),
                course=_fresh_course(),
                restarts=state.restarts + 1,
            )

        return when(generation.ended & stalled, restart, state) if self.adapt else state

    def _follow(self, problem: Problem, course: Course, generation: Generation, behind: Any) -> tuple[Course, Array]:
        """The course after one more generation, and whether the search has stalled.

        A search that is `behind` the best call so far is not worth polishing to the last digit.
        """
        rounding = 4 * float(jnp.finfo(generation.width.dtype).eps)
        level, contrast = _smoothed(course.level, generation.merit), _smoothed(course.contrast, generation.contrast)
        improved, narrowed = level < course.record[0], generation.width < course.width / 2
        if self._noisy(problem):  # noise alone gives small falls, and keeps the offspring's differences from shrinking
            improved = narrowed = (level < course.record[0] - contrast / 4) | (contrast < course.record[1] / 2)
        distinct = generation.contrast > jnp.fmax(max(rounding, 1e-13) * jnp.abs(generation.merit), 1e-4 * behind)
        course = Course(
            level,
            contrast,
            jnp.where(improved, jnp.stack([level, contrast]), course.record),
            jnp.where(narrowed, generation.width, course.width),
            improved & jnp.isfinite(course.record[0]),
            jnp.where(improved | narrowed, 0, course.idle + 1),
            jnp.where(distinct, 0, course.flat + 1),
        )
        patience = self._patience(problem.space.design_size)
        collapsed = ~(generation.width > jnp.maximum(self.tolerance, rounding / 4))
        return course, collapsed | (course.idle > int(patience)) | (course.flat > int(patience / 8))

    def _queue(self, problem: Problem, state: State) -> State:
        space = problem.space
        search, offspring = self._offspring(problem, state.search, state.key)
        x = fold(offspring)
        w, weights = (jnp.broadcast_to(part, (len(x), *part.shape)) for part in state.common)
        if not _exact(problem):
            keys = jax.random.split(jax.random.fold_in(state.key, 1), len(x))
            fresh = jax.vmap(lambda key: scenarios(problem, key, weights.shape[1], self.crude))(keys)
            w, weights = fresh if self.crude else (w, weights)
            audited = jnp.broadcast_to(space.unit_design(state.best.design), x.shape)
            x, w, weights = select(state.auditing, (audited, *fresh), (x, w, weights))
        points = space.point(jnp.broadcast_to(x[:, None], (*weights.shape, x.shape[1])), w)
        queue = batch(points.reshape(weights.size, -1), problem.width)
        return state._replace(search=search, batch=queue, designs=space.design(x), weights=weights)

    def result(self, problem: Problem, state: State) -> Answer:
        (design, values), audit = state.best, state.audit
        feasible, interval = state.best.violation == 0, jnp.stack([values[0], values[0]])
        if not _exact(problem):
            audited = audit.size >= 2
            # The search itself saw one estimate's worth of error, so a design on the boundary may be out by that.
            allowed = audit.half_width * jnp.sqrt(1 + audit.size * (problem.kind == "random"))
            confirmed = (audit.mean <= allowed)[1:].all() & (feasible | self._noisy(problem))
            values, feasible = select(audited, (audit.mean, confirmed), (values, feasible))
            interval = jnp.where(audited, values[0] + audit.half_width[0] * jnp.array([-1.0, 1.0]), jnp.nan)
        constraints = values[1 : 1 + len(problem.constraints)]
        return Answer(design, values[0], state.status, feasible, interval, constraints, near_failures=audit.failures)


def _call(problem: Problem, point: Array, outputs: Array) -> Candidate:
    """One call as a candidate. Outside the bounds, where only a point that was never asked can be, it is void."""
    lower, upper = jnp.asarray(problem.design.lower), jnp.asarray(problem.design.upper)
    values = with_cheap(problem, point, outputs[: problem.outputs])
    return Candidate(point, jnp.where(((point >= lower) & (point <= upper)).all(), values, jnp.nan))


def _averaged(problem: Problem, state: State, generation: Generation) -> State:
    """With noise, recommend an average of the centres since the last clear progress, leaning to the later ones."""
    usable = generation.ended & (generation.width > 0) & jnp.isfinite(generation.values[0])
    age = jnp.where(state.course.progressed, jnp.minimum(state.age, 2), state.age) + 1
    centre = problem.space.design(fold(generation.centre))
    design = jnp.where(state.age > 0, state.best.design, centre)
    best = Candidate(design + 2 / (age + 1) * (centre - design), _smoothed(state.best.values, generation.values))
    best, age = select(usable, (best, age), (state.best, state.age))
    return state._replace(best=best, age=age)
