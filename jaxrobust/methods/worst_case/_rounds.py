"""Shimizu and Aiyoshi's relaxation (Marzat et al. 2013, Algorithm 1), as a machine that waits for calls.

1. Begin the set R_e of scenarios with one member.
2. Find the design whose maximum over R_e is least.
3. Find the worst scenario at that design.
4. Stop if it is hardly worse than those of R_e. Otherwise add it to them, and go back to Step 2.

The searches of Steps 2 and 3 are left open. Values are looked up among the evaluations, so a known point is never
called again, and results may come in any order.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrobust import Status
from jaxrobust.search import select
from jaxrobust.surrogate import Data, Estimate, Task

Searches = TypeVar("Searches")  # This is the state of the two searches, as any pytree.


class Rounds(NamedTuple):
    """The state of the relaxation. Designs and scenarios are in their unit cubes.

    Attributes:
        scenarios: the set R_e, padded.
        designs: the design x_c of each finished round, padded.
        number: the number i of the present round, which is also the size of R_e.
        in_step_3: whether the present search is that of Step 3 rather than Step 2.
        candidates: how many candidates the present search has proposed.
        x: the candidate design or, in Step 3, the round's design.
        w: the candidate scenario.
        best_x, best: the best design of this round, and its maximum e_prec over R_e.
        worst_w, worst: the worst scenario that is known at that design, and its value.
        estimate: the best finished round.
    """

    scenarios: Array
    designs: Array
    number: Array
    in_step_3: Array
    candidates: Array
    x: Array
    w: Array
    best_x: Array
    best: Array
    worst_w: Array
    worst: Array
    estimate: Estimate


class Move(NamedTuple, Generic[Searches]):
    """A search's new `state`, its next `candidate`, and whether it `is_done` instead."""

    state: Searches
    candidate: Array
    is_done: Array


# A search is given its state, the rounds, and the value of its last candidate.
Search = Callable[[Searches, Rounds, Array], Move[Searches]]
UpperBound = Callable[[Array, Array], Array]  # It maps a design and rows of scenarios to a bound for each.


class Trial(NamedTuple):
    """The calls that decide a candidate's value, with a row for each place of R_e.

    Attributes:
        scenarios, points: their unit scenarios, and their points in the user's units.
        values: the objective. It is NaN if the call failed or is missing, and minus infinity if it is not needed.
        is_missing: whether the call is needed and has not been made.
    """

    scenarios: Array
    points: Array
    values: Array
    is_missing: Array

    @property
    def value(self) -> Array:
        """The candidate's maximum, or NaN if a call failed."""
        return jnp.where(jnp.isnan(self.values).any(), jnp.nan, self.values.max())


def check_relaxable(name: str, task: Task) -> None:
    """Refuse a task that the relaxation cannot solve."""
    if task.is_constrained or task.noise is not None:
        raise ValueError(
            f"{name} takes neither costly constraints nor noise; leave out method=, or use rb.methods.EGRO"
        )


def objective_values(task: Task, data: Data) -> Array:
    """The objective at each row of the data, or NaN where there is no successful call."""
    (objective,) = task.terms
    return jnp.where(data.ok, objective.of_source(data.y[:, objective.output, 0]), jnp.nan)


def objective_range(task: Task, data: Data) -> Array:
    """The range of the objective over the calls, or zero while there are none."""
    values = objective_values(task, data)
    return jnp.where(data.ok.any(), jnp.nanmax(values) - jnp.nanmin(values), 0)


def step_1(task: Task, w: Array, most_rounds: int) -> Rounds:
    """The first round, with `w` as the only member of R_e."""
    estimate = Estimate.none(task)
    infinity = jnp.array(jnp.inf, w.dtype)
    return Rounds(
        scenarios=jnp.tile(w, (most_rounds, 1)),
        designs=jnp.tile(estimate.x, (most_rounds, 1)),
        number=jnp.int32(1),
        in_step_3=jnp.array(False),
        candidates=jnp.int32(0),
        x=estimate.x,
        w=w,
        best_x=estimate.x,
        best=infinity,
        worst_w=w,
        worst=-infinity,
        estimate=estimate,
    )


def _step_2(rounds: Rounds, trial: Trial, search: Search[Searches], state: Searches) -> tuple[Rounds, Searches]:
    """Take in the last design, and ask the search for the next."""
    is_better = (rounds.candidates > 0) & (trial.value < rounds.best)
    worst_w = trial.scenarios[trial.values.argmax()]
    improved = rounds._replace(best_x=rounds.x, best=trial.value, worst_w=worst_w, worst=trial.value)
    rounds = select(is_better, improved, rounds)

    move = search(state, rounds, trial.value)
    going_on = rounds._replace(candidates=rounds.candidates + 1, x=move.candidate)
    finished = rounds._replace(in_step_3=jnp.array(True), candidates=jnp.int32(0), x=rounds.best_x)
    return select(move.is_done, finished, going_on), move.state


def _step_3(
    task: Task, rounds: Rounds, trial: Trial, search: Search[Searches], state: Searches, tolerance: ArrayLike
) -> tuple[Rounds, Searches]:
    """Take in the last scenario, and ask the search for the next."""
    rounds = select(trial.value > rounds.worst, rounds._replace(worst_w=rounds.w, worst=trial.value), rounds)

    move = search(state, rounds, trial.value)
    going_on = rounds._replace(candidates=rounds.candidates + 1, w=move.candidate)
    return select(move.is_done, _step_4(task, rounds, tolerance), going_on), move.state


def _step_4(task: Task, rounds: Rounds, tolerance: ArrayLike) -> Rounds:
    """The next round. The answer is this round if it has converged, and otherwise the best so far."""
    most_rounds = len(rounds.scenarios)
    has_converged = rounds.worst - rounds.best <= tolerance
    earlier_is_better = rounds.estimate.values[0] <= rounds.worst
    estimate = select(earlier_is_better & ~has_converged, rounds.estimate, _present_estimate(rounds))

    status = jnp.where(rounds.number == most_rounds, Status.LIMIT, Status.RUNNING)
    status = jnp.where(has_converged, Status.CONVERGED, status)
    status = jnp.where(jnp.isinf(rounds.best), Status.FAILED, status)
    return step_1(task, rounds.worst_w, most_rounds)._replace(
        scenarios=rounds.scenarios.at[rounds.number].set(rounds.worst_w, mode="drop"),
        designs=rounds.designs.at[rounds.number - 1].set(rounds.x),
        number=rounds.number + 1,
        estimate=estimate._replace(status=status.astype(jnp.int32)),
    )


def trial_of(task: Task, data: Data, rounds: Rounds, may_skip: bool = False) -> Trial:
    """The calls for the present candidate: in Step 2 one for each member of R_e, and in Step 3 a single one.

    If it `may_skip`, a design needs no more calls once it is no better than the best.
    """
    places = len(rounds.scenarios)
    scenarios = jnp.where(rounds.in_step_3, rounds.w[None], rounds.scenarios)
    points = task.space.point(jnp.tile(rounds.x, (places, 1)), scenarios)
    is_same_point = jax.vmap(data.distances)(task.space.unit(points)) < data.resolution
    was_called = is_same_point.any(1)
    is_success = is_same_point & data.ok[None]
    values = jnp.where(is_success.any(1), objective_values(task, data)[is_success.argmax(1)], jnp.nan)

    calls = jnp.where(rounds.in_step_3, 1, rounds.number)
    is_needed = (jnp.arange(places) < calls) & (rounds.candidates > 0)
    if may_skip:
        is_beaten = ~rounds.in_step_3 & (is_needed & (values >= rounds.best)).any()
        is_needed &= was_called | ~is_beaten
    return Trial(scenarios, points, jnp.where(is_needed, values, -jnp.inf), is_needed & ~was_called)


def relax(
    task: Task,
    data: Data,
    rounds: Rounds,
    state: Searches,
    *,
    search_design: Search[Searches],
    search_scenario: Search[Searches],
    tolerance: ArrayLike,
    pending: Array | None,
    upper_bound: UpperBound | None = None,
) -> tuple[Rounds, Searches, Array]:
    """Advance until a call is needed.

    Args:
        task, data: the task, and its calls so far.
        rounds, state: the relaxation so far, and the state of its searches.
        search_design, search_scenario: the searches of Steps 2 and 3.
        tolerance: the threshold epsilon_R of Step 4.
        pending: the points of the running calls.
        upper_bound: if given, a design meets its most threatening scenario first, and is dropped as soon as it is no
            better than the best. Its other values could not change the minimum.

    Returns:
        The rounds, the searches' state, and the point to call. That is NaN if every call that is needed is running.
    """
    may_skip = upper_bound is not None

    def can_advance(carry: tuple[Rounds, Searches, Trial]) -> Array:
        rounds, _, trial = carry
        return (rounds.estimate.status == Status.RUNNING) & ~trial.is_missing.any()

    def advance(carry: tuple[Rounds, Searches, Trial]) -> tuple[Rounds, Searches, Trial]:
        rounds, state, trial = carry
        rounds, state = jax.lax.cond(
            rounds.in_step_3,
            lambda: _step_3(task, rounds, trial, search_scenario, state, tolerance),
            lambda: _step_2(rounds, trial, search_design, state),
        )
        return rounds, state, trial_of(task, data, rounds, may_skip)

    start = (rounds, state, trial_of(task, data, rounds, may_skip))
    rounds, state, trial = jax.lax.while_loop(can_advance, advance, start)

    can_call = trial.is_missing
    if pending is not None:
        can_call &= ~(trial.points[:, None] == pending[None]).all(2).any(1)
    threats = 0 if upper_bound is None else jnp.nan_to_num(upper_bound(rounds.x, trial.scenarios))
    first = jnp.where(can_call, threats, -jnp.inf).argmax()
    return rounds, state, jnp.where(can_call.any(), trial.points[first], jnp.nan)


def _present_estimate(rounds: Rounds) -> Estimate:
    is_found = jnp.isfinite(rounds.worst)
    values = jnp.where(is_found, rounds.worst, jnp.nan)[None]
    return rounds.estimate._replace(x=rounds.best_x, w=rounds.worst_w, values=values, feasible=is_found)


def answer(task: Task, rounds: Rounds, point: Array) -> Estimate:
    """The best finished round or, before there is one, the best candidate so far. Without a `point`, it waits."""
    estimate = select(rounds.number > 1, rounds.estimate, _present_estimate(rounds))
    is_waiting = (estimate.status == Status.RUNNING) & jnp.isnan(point).any()
    return estimate._replace(
        status=jnp.where(is_waiting, jnp.int32(Status.WAITING), estimate.status),
        feasible=estimate.feasible & (task.cheap_excess(estimate.x).max(initial=0) <= 0),
    )
