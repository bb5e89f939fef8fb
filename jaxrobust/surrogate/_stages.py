"""One step of a `Loop`, as a few pure stages.

    step = begin(state, pending)          the next point of the initial design, and whether the models take over
    if step.needs_models:
        step = fit(step)                  the hyperparameters, and how each output is read
        step = choose(step)               the posterior, and then `propose`, the local phase and `review`
    elif step.needs_spare:
        step = extend(step)               a random point, since the design has run out with nothing to fit
    state, point = end(step)

`Loop.ask` composes them in one program. A run from the host compiles each on its own, so that the initial design
waits for no model, and so that methods share the stages in which they do not differ.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Doubt, P, Status, Task
from jaxrobust.search import if_needed, typed_like
from jaxrobust.surrogate._data import Data, fitted_samples
from jaxrobust.surrogate._entry_models import refit_entries, shared_family
from jaxrobust.surrogate._estimate import Estimate
from jaxrobust.surrogate._fidelity import at_best_fidelity
from jaxrobust.surrogate._placement import Untried, initial_design, is_new, may_be_called, untried, useful_call
from jaxrobust.surrogate._posterior import Posterior
from jaxrobust.surrogate._readings import refit_and_choose
from jaxrobust.surrogate._regression import RegressorPosterior, refitted
from jaxrobust.surrogate._regressor import Regressor
from jaxrobust.surrogate._review import is_strained, reviewed, suspect_call
from jaxrobust.surrogate._rounding import objective_rounding
from jaxrobust.surrogate._rule import Proposal, Rule
from jaxrobust.surrogate._screening import Suspects, find_suspects, screened
from jaxrobust.surrogate._specification import Schedule, Specification, assumptions_of, family_of, refit
from jaxrobust.surrogate._state import State
from jaxrobust.surrogate._trust_region import finished


class Keys(NamedTuple):
    """The random keys of one step's stages."""

    design: Array
    fit: Array
    rule: Array
    placement: Array


class Step(NamedTuple):
    """What passes from one stage to the next. Its shapes are the same after each of them.

    Attributes:
        state: the loop's state, as far as the step has brought it.
        pending: the points of the calls that are still running, padded with rows of NaN, or None.
        keys: a random key for each stage.
        point: the next call. It is that of the initial design until the rule has chosen another.
        needs_models: whether the initial design is over, and there is something to fit.
        needs_spare: whether it has no point left, though there is nothing to fit.
        data: the calls as they are read.
        suspects: the values that may not be what they seem, or None if none are looked for.
        remaining: what is left to call in a finite space, or None in any other.
        rows: how many evaluations the run ends with, which in a finite space may be fewer than the budget allows.
    """

    state: State
    pending: Array | None
    keys: Keys
    point: Array
    needs_models: Array
    needs_spare: Array
    data: Data
    suspects: Suspects | None
    remaining: Untried | None
    rows: Array


@dataclass(frozen=True)
class Stages(Generic[P]):
    """The stages of a step on one task. The other attributes are those of the `Loop`."""

    task: P
    rule: Rule[P]
    model: Specification
    schedule: Schedule
    initial: int | Array
    reach: float
    regressor: Regressor | None = None  # It takes the place of the Kriging `model`.

    def ask(self, state: State, pending: Array | None) -> tuple[State, Array]:
        """The whole step, which gives the new state and the next call."""
        step = self.begin(state, pending)
        if self._may_need_spare(pending):
            step = step._replace(point=if_needed(step.needs_spare, lambda: self.extend(step).point, step.point))

        def by_the_models() -> tuple[State, Array]:
            chosen = self.choose(self.fit(step))
            return chosen.state, chosen.point

        state, point = if_needed(step.needs_models, by_the_models, (step.state, step.point))
        return self.end(step._replace(state=state, point=point))

    def begin(self, state: State, pending: Array | None) -> Step:
        """The step with the next point of the initial design. No model is involved."""
        task = self.task
        next_key, key = jax.random.split(state.key)
        suspects, data = as_last_read(task, self.model, state)

        # A finite space may have no point left to call, which makes this step the last.
        remaining = untried(task, key, state.data, pending) if can_run_out(task) else None
        is_used_up = jnp.array(False) if remaining is None else remaining.is_used_up
        rows = jnp.where(is_used_up, data.count, state.rows)

        running = _running(pending)
        has_enough = (data.count + running >= self.initial) & (self._own_calls_lacking(data) <= running)
        design_is_out = has_enough | (data.count >= rows)
        can_fit = (data.ok.sum() >= 2) | (data.repeats.sum() >= self.initial) | (is_used_up & data.ok.any())
        needs_models = design_is_out & can_fit
        step = Step(
            state=state._replace(key=next_key),
            pending=pending,
            keys=Keys(key, *jax.random.split(key, 3)),
            point=state.start[state.issued % self.initial],
            needs_models=needs_models,
            needs_spare=~needs_models & (state.issued >= self.initial) & self._may_need_spare(pending),
            data=data,
            suspects=suspects,
            remaining=remaining,
            rows=rows,
        )
        return step if state.queue is None else _from_the_queue(step, state.queue)

    def _may_need_spare(self, pending: Array | None) -> bool:
        return self.task.may_fail or pending is not None

    def extend(self, step: Step) -> Step:
        """The step with a random point in place of one of the initial design."""
        spare = initial_design(self.task, step.keys.design, 1, 1, self.reach)[0]
        return step._replace(point=typed_like(spare, step.point))

    def fit(self, step: Step) -> Step:
        """The step with its hyperparameters and readings brought up to date, and the data as they are then read."""
        task, state, key = self.task, step.state, step.keys.fit
        if self.regressor is not None:
            return step._replace(state=refitted(self.regressor, self.schedule, task, state, key))
        family = family_of(self.model, task)
        assumptions = assumptions_of(self.model)
        data = state.data
        if step.suspects is None:
            samples = fitted_samples(task, data)
            state = state._replace(fit=refit(self.schedule, family, state.fit, samples, key, assumptions))
        else:
            is_last = data.count >= step.rows
            fit, readings = refit_and_choose(
                task, family, self.schedule, data, step.suspects, state.fit, state.readings, is_last, key, assumptions
            )
            record = state.record.without(readings.chosen.place != state.readings.chosen.place)
            state = state._replace(fit=fit, readings=readings, record=record)
            data = screened(task, data, step.suspects, readings.chosen)

        if task.entries is not None and state.entry_fit is not None:
            entry_fit = refit_entries(task.entries, shared_family(family), state.entry_fit, data, key)
            state = state._replace(entry_fit=entry_fit)
        return step._replace(state=typed_like(state, step.state), data=data)

    def choose(self, step: Step) -> Step:
        """The step with the rule's call in place of that of the initial design, and with the reviewed answer."""
        as_fitted = step.state._replace(data=step.data, rows=step.rows)
        posterior = self._posterior(as_fitted, step.pending)
        proposal = self.propose(posterior, step)
        region, is_local = step.state.region, jnp.array(False)
        if region is not None:
            region, proposal, is_local = finished(posterior, region, proposal, step.keys.placement)
        state = step.state._replace(memory=proposal.memory, region=region)
        if state.queue is None:
            point = self._placed(posterior, proposal, step.keys.placement, is_local)
        else:
            points = self._placed_in_turn(posterior, proposal, step.keys.placement)
            point, state = points[0], state._replace(queue=points[1:])
        state = self.review(posterior, state, proposal.answer, point)
        return step._replace(state=typed_like(state, step.state), point=typed_like(point, step.point))

    def _posterior(self, state: State, pending: Array | None) -> Posterior[P]:
        if self.regressor is not None:
            return RegressorPosterior(self.task, self.regressor, state, self.initial, pending)
        return Posterior(self.task, self.model, state, self.initial, pending)

    def propose(self, posterior: Posterior[P], step: Step) -> Proposal:
        """The rule's call and answer."""
        proposal = Proposal(*self.rule.propose(posterior, step.state.memory, step.keys.rule))
        return _with_checked_shapes(self.task, proposal, self.rule.points_per_step)

    def review(self, posterior: Posterior[P], state: State, answer: Estimate, point: Array) -> State:
        """The state with the answer and its warnings, and with what the models expect of the call at `point`."""
        task, data = self.task, posterior.data
        history = jnp.append(state.history[1:], jnp.where(answer.feasible, answer.values[0], jnp.nan))
        is_untested = self._own_calls_lacking(data) > 0
        answer = answer._replace(doubts=answer.doubts | Doubt.EXTRAPOLATION.when(jnp.asarray(is_untested)))
        answer = reviewed(posterior, answer, history).shaped_like(state.estimate)
        state = state._replace(estimate=answer, history=history)

        if self.model.screen:
            is_ending = posterior.last | (answer.status != Status.RUNNING)
            rounding = if_needed(is_ending, lambda: objective_rounding(task, data, answer), 0 * state.rounding)
            readings = state.readings.after_review(is_strained(posterior, answer), answer.doubts)
            state = state._replace(rounding=rounding, readings=readings)

        if not self.model.plain:
            z = task.space.unit(point)
            state = state._replace(record=state.record.add(posterior.uncalibrated, z, *posterior.expected_call(z)))
        return state

    def end(self, step: Step) -> tuple[State, Array]:
        """The new state and the next call. In a finite space that call is a new one, or else the run ends."""
        state = step.state._replace(issued=step.state.issued + 1)
        if step.remaining is None:
            return state, step.point
        is_untried = is_new(self.task, state.data, step.pending, step.point)
        point = jnp.where(is_untried, step.point, step.remaining.nearest(self.task, step.point))
        ending = jnp.where(_running(step.pending) > 0, Status.WAITING, Status.EXHAUSTED)
        status = jnp.where(step.remaining.is_used_up, ending, state.estimate.status).astype(np.int32)
        return state._replace(estimate=state.estimate._replace(status=status)), point

    def _own_calls_lacking(self, data: Data) -> Array | int:
        """How many more evaluations must be whole, and at the fixed variables' values, before the rule takes over.

        Other data count towards the initial design, but they cannot show a slope that only the problem itself has.
        """
        task = self.task
        if task.held is None and data.partial is None:
            return 0
        is_foreign = (data.is_partial & ~data.failed) | task.space.is_elsewhere(data.z)
        foreign = (is_foreign & (jnp.arange(len(data.z)) < data.count)).sum()
        fewest = jnp.minimum(self.initial, task.space.dimension + 1)
        return jnp.where(foreign > 0, fewest - (data.count - foreign), 0)

    def _placed(self, posterior: Posterior[P], proposal: Proposal, key: Array, is_local: Array | bool = False) -> Array:
        """The point that is really called for a proposal. A local step is made on the true fidelity."""
        if proposal.point is not None:
            return proposal.point
        task = self.task
        point = task.space.point(*useful_call(posterior, key, proposal.design, proposal.scenario))
        if task.fidelities is not None:
            point = jnp.where(is_local, point, at_best_fidelity(posterior, point))
        if self.model.screen and task.noise is None:
            is_due, test = suspect_call(posterior)
            is_due &= may_be_called(task, test) & is_new(task, posterior.data, posterior.pending, test)
            point = jnp.where(is_due, test, point)
        return point

    def _placed_in_turn(self, posterior: Posterior[P], proposal: Proposal, key: Array) -> Array:
        """The points that are really called for a proposal of several, each of which keeps off those before it."""
        if proposal.point is not None:
            return proposal.point

        def place(i: Array, points: Array) -> Array:
            with_the_others = copy.copy(posterior)
            with_the_others.pending = points
            own = proposal._replace(
                design=proposal.design[i].astype(float), scenario=proposal.scenario[i].astype(float)
            )
            return points.at[i].set(self._placed(with_the_others, own, jax.random.fold_in(key, i)))

        count = len(proposal.design)
        return jax.lax.fori_loop(0, count, place, jnp.full((count, self.task.space.point_size), jnp.nan, float))


def _from_the_queue(step: Step, queue: Array) -> Step:
    """The step of a rule that proposes several calls. They go out one by one, and must all end before the next."""
    has_next = ~jnp.isnan(queue[0, 0]) & (step.data.count < step.rows)
    must_wait = step.needs_models & ~has_next & (_running(step.pending) > 0)
    estimate = step.state.estimate
    state = step.state._replace(
        queue=jnp.where(has_next, jnp.roll(queue, -1, axis=0).at[-1].set(jnp.nan), queue),
        estimate=estimate._replace(status=jnp.where(must_wait, Status.WAITING, estimate.status).astype(np.int32)),
    )
    return step._replace(
        state=state,
        point=jnp.where(has_next, queue[0], step.point),
        needs_models=step.needs_models & ~has_next & ~must_wait,
        needs_spare=step.needs_spare & ~has_next,
    )


def as_last_read(task: Task, model: Specification, state: State) -> tuple[Suspects | None, Data]:
    """The values that may not be what they seem, if any are looked for, and the data as they were last read."""
    if not (model.screen and task.may_fail):
        return None, state.data
    suspects = find_suspects(task, state.data)
    return suspects, screened(task, state.data, suspects, state.readings.chosen)


def can_run_out(task: Task) -> bool:
    """Whether there are finitely many points, none of which is worth calling twice."""
    return task.space.combinations is not None and task.noise is None


def _running(pending: Array | None) -> Array | int:
    return 0 if pending is None else (~jnp.isnan(pending).any(1)).sum()


def _with_checked_shapes(task: Task, proposal: Proposal, count: int) -> Proposal:
    """The proposal with a row for each of `count` calls, or with no such axis if there is one."""
    import chex  # only tracing needs it, and a program from disk is not traced

    space, answer = task.space, proposal.answer
    design, scenario = jnp.atleast_2d(proposal.design), jnp.atleast_2d(proposal.scenario)
    if jnp.ndim(proposal.design) > 0 and len(design) != count:
        raise ValueError(
            f"the rule proposes {len(design)} design(s), but its points_per_step is {count}; set that on its class"
        )
    rows = (count,) if count > 1 else ()
    if count > 1 and len(scenario) == 1:
        proposal = proposal._replace(scenario=jnp.tile(scenario, (count, 1)))
    elif count == 1 and jnp.ndim(proposal.design) == 2:
        proposal = proposal._replace(design=design[0], scenario=scenario[0])

    chex.assert_shape(proposal.design, (*rows, space.design_size), custom_message="A rule's designs")
    chex.assert_shape(proposal.scenario, (*rows, space.scenario_size), custom_message="A rule's scenarios")
    chex.assert_shape(answer.x, (space.design_size,), custom_message="A rule's designs")
    chex.assert_shape(answer.w, (space.scenario_size,), custom_message="A rule's scenarios")
    chex.assert_shape(answer.values, (task.value_count,), custom_message="An estimate's values")
    if proposal.point is not None:
        chex.assert_shape(proposal.point, (*rows, space.point_size), custom_message="A rule's points")
    return proposal
