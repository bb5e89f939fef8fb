"""The loop that the evolution strategies share: sampling, restarts and the recommendation."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import Status
from jaxrobust.methods._batch import Batch, batch, when
from jaxrobust.methods.evolution._assessment import Audit, Candidate, Sample, draw, unknown_values, values_of
from jaxrobust.methods.evolution._evolution import AdaptiveEvolution, Evolution, Generation
from jaxrobust.methods.evolution._penalty import Penalty
from jaxrobust.methods.evolution._progress import Progress, smoothed
from jaxrobust.methods.evolution._settings import Settings
from jaxrobust.search import SearchDistribution, select
from jaxrobust.surrogate import Answer, Evaluations, Task, checks

FEWEST_AUDITS = 8  # The independent estimates of a noisy or random recommendation, for which calls are kept back.
AUDITS_TO_CONVERGE = 32  # As many as this are made if the search ends before the budget does.


class Group(NamedTuple):
    """The designs that are being evaluated, the weights of each one's samples, and the batch of all their calls."""

    designs: Array
    weights: Array
    batch: Batch


class State(NamedTuple):
    """The state of a run."""

    key: Array
    calls_left: Array
    rows: Array  # The evaluations at which the run ends, earlier ones included.
    status: Array
    group: Group
    common: Sample  # All offspring are compared on this sample, unless the strategy is crude.
    search: Any  # This is the strategy's own state.
    penalty: Penalty
    progress: Progress
    restarts: Array
    best: Candidate
    averaged: Array  # With noise, this many centres are averaged in `best`.
    is_auditing: Array
    audit: Audit


@dataclass(frozen=True, kw_only=True)
class Strategy(Settings):
    """An evolution strategy as a method. Its `Evolution` searches the whole space, which is folded into the bounds.

    Offspring are then moved onto any linear equalities.
    """

    kinds: ClassVar[tuple[str, ...]] = ("deterministic", "random")

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The strategy of Le Riche's slides: the rank-one CMA-ES, or the elitist (1+1)-ES with a constant step.

        Any `settings` replace those of the slides.
        """
        return cls(**{"adapt": False, "crude": True, **settings})

    def _evolution(self, task: Task) -> Evolution[Any]:
        """The strategy that the settings choose."""
        raise NotImplementedError

    def prepare(self, problem: Task, budget: int, earlier: int = 0) -> Self:
        super().prepare(problem, budget, earlier)
        samples = self._samples(problem, budget)
        group = self._evolution(problem).group
        if _is_exact(problem) and samples > 1:
            raise ValueError('samples= would repeat the same call; if the simulator is noisy, set noise="estimate"')
        if problem.kind == "random" and samples < 2:
            raise ValueError("a risk measure needs at least 2 samples for each design")
        checks.count("the size of one generation's points", group * samples * problem.space.point_size, 1, 2**24)
        least_budget = (3 * group + FEWEST_AUDITS) * samples
        if not _is_exact(problem) and budget < least_budget:
            raise ValueError(
                f"{type(self).__name__} needs a budget of at least {least_budget} calls for {samples} sample(s) of "
                "each design; raise the budget, or leave out method= to get a method for costly simulators"
            )
        self._check_start(problem)
        return dataclasses.replace(self, samples=samples)

    def reserve(self, state: State, capacity: int, rows: int | Array) -> State:
        rows = jnp.asarray(rows, jnp.int32)
        return state._replace(calls_left=state.calls_left + rows - state.rows, rows=rows)

    def init(self, problem: Task, key: Array, budget: int, data: Evaluations | None = None) -> State:
        key, mean_key, common_key = jax.random.split(key, 3)
        unknown = unknown_values(problem)
        best = Candidate(jnp.full(problem.space.split, jnp.nan, float), unknown)
        mean = _random_mean(problem, mean_key)
        if data is not None and problem.kind == "deterministic":
            as_candidates = jax.vmap(functools.partial(Candidate.of_call, problem))
            earlier = best.or_best_of(as_candidates(jnp.asarray(data.points), jnp.asarray(data.outputs)))
            mean = jnp.where(earlier.exists, _unfolded(problem, earlier.design), mean)
            if _is_exact(problem):
                best = earlier
        if self.start is not None:
            mean = _unfolded(problem, jnp.asarray(self.start))

        samples = self._samples(problem, budget)
        dimension = len(mean)
        generations_to_converge = 100 + 10 * dimension
        most_offspring = min(budget / (samples * generations_to_converge), 2**20 / dimension)
        search = self._evolution(problem).start(mean, jnp.array(self.step, float), unknown, most_offspring)
        common = draw(problem, common_key, samples)
        is_auditing = jnp.array(False)
        search, group = self._next_group(problem, search, key, common, best, is_auditing)
        return State(
            key=key,
            calls_left=jnp.int32(budget),
            rows=jnp.int32(budget + (0 if data is None else len(data.points))),
            status=jnp.int32(Status.RUNNING),
            group=group,
            common=common,
            search=search,
            penalty=Penalty.none(len(unknown) - 1),
            progress=Progress.none(),
            restarts=jnp.int32(0),
            best=best,
            averaged=jnp.zeros(()),
            is_auditing=is_auditing,
            audit=Audit.none(len(unknown)),
        )

    def ask(self, problem: Task, state: State, pending: Array | None = None) -> tuple[State, Array]:
        state = when(state.group.batch.complete, functools.partial(self._advance, problem), state)
        queue, point, status = state.group.batch.issue(pending)
        is_done = state.restarts > self.restarts
        if not _is_exact(problem):
            is_done &= (state.audit.size >= AUDITS_TO_CONVERGE) | ~state.best.exists
        status = jnp.where(is_done, jnp.int32(Status.CONVERGED), status)
        return state._replace(group=state.group._replace(batch=queue), status=status), point

    def tell(self, problem: Task, state: State, point: Array, outputs: Array) -> State:
        if _is_exact(problem):
            state = state._replace(best=state.best.or_better(Candidate.of_call(problem, point, outputs)))
        queue, _ = state.group.batch.receive(point, outputs)
        return state._replace(group=state.group._replace(batch=queue), calls_left=state.calls_left - 1)

    def result(self, problem: Task, state: State) -> Answer:
        audit = state.audit
        values = state.best.values
        feasible = state.best.violation == 0
        interval = jnp.full(2, values[0])
        if not _is_exact(problem):
            # The search itself saw one estimate's worth of error, so a design on the boundary may be out by that.
            allowed = audit.half_width
            if problem.kind == "random":
                allowed *= jnp.sqrt(1 + audit.size)
            is_confirmed = (audit.mean <= allowed)[1:].all() & (feasible | self._is_noisy(problem))
            is_audited = audit.size >= 2
            values, feasible = select(is_audited, (audit.mean, is_confirmed), (values, feasible))
            interval = jnp.where(is_audited, values[0] + audit.half_width[0] * jnp.array([-1.0, 1.0]), jnp.nan)
        return Answer(
            x=state.best.design,
            value=values[0],
            status=state.status,
            feasible=feasible,
            interval=interval,
            constraints=values[1 : len(problem.terms)],
            near_failures=audit.has_failed_calls,
        )

    def _advance(self, task: Task, state: State) -> State:
        """Learn from the finished group, and queue the next."""
        group = state.group
        outputs = group.batch.outputs.reshape(*group.weights.shape, -1)
        assess = functools.partial(values_of, task, smooth=not self.crude)
        values = jax.vmap(assess)(group.designs, outputs, group.weights)
        state = state._replace(key=_next_key(state.key))

        if _is_exact(task):
            state = self._learn(task, state, values)
        else:
            audit = state.audit.including(values, jnp.isnan(outputs).any())
            audit = select(state.is_auditing, audit, Audit.none(values.shape[1]))
            state = when(~state.is_auditing, lambda state: self._learn(task, state, values), state)
            state = state._replace(audit=audit, is_auditing=self._is_audit_due(state))

        search, group = self._next_group(task, state.search, state.key, state.common, state.best, state.is_auditing)
        return state._replace(search=search, group=group)

    def _is_audit_due(self, state: State) -> Array:
        """The audit gets the last twentieth of the calls, or begins when the last search has stalled."""
        samples = len(state.common.weights)
        kept_back = jnp.maximum(state.rows // 20, FEWEST_AUDITS * samples) + 2 * len(state.group.batch.points)
        is_due = (state.calls_left < kept_back) | (state.restarts > self.restarts)
        return is_due & state.best.exists

    def _next_group(
        self, task: Task, search: Any, key: Array, common: Sample, best: Candidate, is_auditing: Array
    ) -> tuple[Any, Group]:
        """The calls of the next offspring or, during the audit, those of the best design on fresh samples."""
        space = task.space
        search, offspring = self._evolution(task).sample(search, key)
        x = space.snap(SearchDistribution.fold(offspring))
        sample = jax.tree.map(lambda part: jnp.broadcast_to(part, (len(x), *part.shape)), common)
        if not _is_exact(task):
            keys = jax.random.split(jax.random.fold_in(key, 1), len(x))
            fresh = jax.vmap(lambda key: draw(task, key, len(common.weights), independent=self.crude))(keys)
            if self.crude:
                sample = fresh
            audited = jnp.broadcast_to(space.unit_design(best.design), x.shape)
            x, sample = select(is_auditing, (audited, fresh), (x, sample))

        repeated = jnp.broadcast_to(x[:, None], (*sample.weights.shape, space.design_size))
        points = space.point(repeated, sample.scenarios).reshape(sample.weights.size, -1)
        return search, Group(space.design(x), sample.weights, batch(points, task.scalar_width))

    def _learn(self, task: Task, state: State, values: Array) -> State:
        """Select among the offspring, update the recommendation, and start again if the search has stalled."""
        evolution = self._evolution(task)
        search, penalty, generation = evolution.select(state.search, values, state.penalty)
        progress = self._progress(task, state, penalty, generation)
        state = state._replace(search=search, penalty=penalty, progress=progress)

        if self._is_noisy(task):
            state = _with_averaged_centre(task, state, generation)
        elif not _is_exact(task):
            state = state._replace(best=state.best.or_best_of(Candidate(state.group.designs, values)))

        if not isinstance(evolution, AdaptiveEvolution):
            return state
        if self._is_noisy(task):
            # Once noise decides the ranking, the step size would drift down and freeze the centre short of the optimum.
            least_width = jnp.fmin(progress.width, self.step) / 2
            widening = jnp.where(generation.ended, jnp.fmax(least_width / generation.width, 1), 1)
            state = state._replace(search=evolution.widened(state.search, widening))
        has_stalled = progress.has_stalled(generation, self.tolerance, evolution.patience(task.space.design_size))
        return when(generation.ended & has_stalled, functools.partial(self._restart, task, evolution), state)

    def _progress(self, task: Task, state: State, penalty: Penalty, generation: Generation) -> Progress:
        """The progress after a selection, which has changed the state's penalty to this one."""
        progress = state.progress
        behind: Array | float = 0.0
        is_constrained = len(penalty.stiffness) > 0
        if is_constrained:
            # A change in the penalty is neither a gain nor a setback.
            change = penalty.merit(penalty.last) - state.penalty.merit(penalty.last)
            progress = progress.shifted(jnp.nan_to_num(change))
        elif _is_exact(task):
            behind = generation.merit - state.best.values[0]
        return select(generation.ended, progress.after(generation, self._is_noisy(task), behind), state.progress)

    def _restart(self, task: Task, evolution: AdaptiveEvolution[Any], state: State) -> State:
        mean = _random_mean(task, jax.random.fold_in(state.key, 2))
        step = jnp.array(self.step, float)
        if self._is_noisy(task):
            # It is the noise that has stalled the search, and not a local optimum, so the next stays nearby.
            nearby = _unfolded(task, state.best.design), jnp.fmin(state.progress.width, step)
            mean, step = select(state.best.exists, nearby, (mean, step))
        return state._replace(
            search=evolution.restart(state.search, mean, step),
            penalty=Penalty.none(len(state.penalty.stiffness)),
            progress=Progress.none(),
            restarts=state.restarts + 1,
        )


def _is_exact(task: Task) -> bool:
    """Whether one call gives a design's true values."""
    return task.kind == "deterministic" and task.noise is None


def _next_key(key: Array) -> Array:
    """Consecutive keys are as independent as consecutive seeds, and counting is far cheaper than splitting."""
    return jax.random.wrap_key_data(jax.random.key_data(key).at[-1].add(1), impl=jax.random.key_impl(key))


def _random_mean(task: Task, key: Array) -> Array:
    return jax.random.uniform(key, (task.space.design_size,), minval=0.1, maxval=0.9)


def _unfolded(task: Task, design: Array) -> Array:
    """The point of the search space for a design in the user's units."""
    return SearchDistribution.unfold(task.space.unit_design(design))


def _with_averaged_centre(task: Task, state: State, generation: Generation) -> State:
    """With noise, recommend an average of the centres since the last clear gain, leaning to the later ones."""
    count = jnp.where(state.progress.has_gained, jnp.minimum(state.averaged, 2), state.averaged) + 1
    centre = task.space.design(task.space.snap(SearchDistribution.fold(generation.centre)))
    average = jnp.where(state.averaged > 0, state.best.design, centre)
    best = Candidate(
        design=average + 2 / (count + 1) * (centre - average),
        values=smoothed(state.best.values, generation.values),
    )
    is_usable = generation.ended & (generation.width > 0) & jnp.isfinite(generation.values[0])
    best, count = select(is_usable, (best, count), (state.best, state.averaged))
    return state._replace(best=best, averaged=count)
