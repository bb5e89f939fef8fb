"""Shimizu and Aiyoshi's relaxation (Marzat et al. 2013, Algorithm 1) as a machine that waits for calls.

The searches of Steps 2 and 3 are left open. Values are looked up among the evaluations, so a known point is
never called again and results may come in any order.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Problem, Status, Task
from jaxrobust.search import select, typed_like
from jaxrobust.surrogate import Data, Estimate


class Rounds(NamedTuple):
    scenarios: Array  # R_e
    designs: Array  # the design x_c of each finished round
    count: Array  # type: ignore[assignment]  # the round i, and so the size of R_e
    inner: Array  # whether this is Step 3 rather than Step 2
    steps: Array  # how many candidates the present search has proposed
    x: Array  # the candidate design, or in Step 3 the round's design
    w: Array  # the candidate scenario
    best_x: Array
    best: Array  # e_prec, the least maximum over R_e
    worst_w: Array
    worst: Array
    estimate: Estimate


# (its own state, the rounds, the value of its last candidate) -> (its state, its next candidate, whether it is done)
Search = Callable[[Any, Rounds, Array], tuple[Any, Array, Array]]


def check_relaxable(name: str, problem: Problem) -> None:
    if problem.constraints or problem.noise is not None:
        raise ValueError(
            f"{name} takes neither costly constraints nor noise; leave out method=, or use rb.methods.EGRO"
        )


def first_round(problem: Task, w: Array, most: int) -> Rounds:
    """Step 1, with `w` as the only member of R_e."""
    estimate, one, inf = Estimate.none(problem), jnp.int32(1), jnp.array(jnp.inf, w.dtype)
    x, scenarios, designs = estimate.x, jnp.stack([w] * most), jnp.stack([estimate.x] * most)
    return Rounds(scenarios, designs, one, jnp.array(False), 0 * one, x, w, x, inf, w, -inf, estimate)


def relax(
    problem: Task,
    data: Data,
    rounds: Rounds,
    searchers: Any,
    searches: tuple[Search, Search],
    tolerance: Any,
    pending: Array | None,
    upper_bound: Callable[[Array], Array] | None = None,
) -> tuple[Rounds, Any, Array]:
    """Advance until a call is needed. Returns the rounds, the searches' state, and the point to call.

    Given an `upper_bound` for each point, a design meets its highest scenario first, and is dropped as soon as
    it is no better than the best: its other values could not change the minimum.
    """
    space, most = problem.space, len(rounds.scenarios)

    def needs(rounds: Rounds) -> tuple[Array, Array, Array]:
        """The points that decide the candidate's value, their values, and which of them are still unknown."""
        scenarios = jnp.where(rounds.inner, rounds.w[None], rounds.scenarios)
        wanted = jnp.arange(most) < jnp.where(rounds.steps == 0, 0, jnp.where(rounds.inner, 1, rounds.count))
        points = space.point(jnp.broadcast_to(rounds.x, (most, len(rounds.x))), scenarios)
        distances = jax.vmap(data.distances)(space.unit(points))
        close = distances < data.resolution
        good = close & data.ok[None]
        values = jnp.where(good.any(1), data.y[good.argmax(1), 0, 0], jnp.nan)
        if upper_bound is not None:
            wanted &= close.any(1) | rounds.inner | ~(wanted & (values >= rounds.best)).any()
        return points, jnp.where(wanted, values, -jnp.inf), wanted & ~close.any(1)

    def step_2(rounds: Rounds, searchers: Any, values: Array) -> tuple[Rounds, Any]:
        """Minimize the maximum over R_e."""
        value = jnp.where(jnp.isnan(values).any(), jnp.nan, values.max())
        better = rounds._replace(best_x=rounds.x, best=value, worst_w=rounds.scenarios[values.argmax()], worst=value)
        rounds = select((rounds.steps > 0) & (value < rounds.best), better, rounds)
        searchers, x, done = searches[0](searchers, rounds, value)
        finished = rounds._replace(inner=True, steps=0, x=rounds.best_x)
        return select(done, finished, rounds._replace(steps=rounds.steps + 1, x=x)), searchers

    def step_3(rounds: Rounds, searchers: Any, values: Array) -> tuple[Rounds, Any]:
        """Maximize over the environment at the round's design."""
        rounds = select(values[0] > rounds.worst, rounds._replace(worst_w=rounds.w, worst=values[0]), rounds)
        searchers, w, done = searches[1](searchers, rounds, values[0])
        return select(done, step_4(rounds), rounds._replace(steps=rounds.steps + 1, w=w)), searchers

    def step_4(rounds: Rounds) -> Rounds:
        """Stop if the new scenario is hardly worse than R_e's; else add it. The best round so far is the answer."""
        converged = rounds.worst - rounds.best <= tolerance
        answer = _estimate(rounds)
        answer = select(converged | ~(rounds.estimate.values[0] <= rounds.worst), answer, rounds.estimate)
        status = jnp.where(converged, Status.CONVERGED, jnp.where(rounds.count == most, Status.LIMIT, Status.RUNNING))
        return first_round(problem, rounds.worst_w, most)._replace(
            scenarios=rounds.scenarios.at[rounds.count].set(rounds.worst_w, mode="drop"),
            designs=rounds.designs.at[rounds.count - 1].set(rounds.x),
            count=rounds.count + 1,
            estimate=answer._replace(status=jnp.where(jnp.isinf(rounds.best), Status.FAILED, status)),
        )

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        rounds, searchers, (_, values, _) = carry
        steps = [lambda step=step: typed_like(step(rounds, searchers, values), carry[:2]) for step in (step_3, step_2)]
        rounds, searchers = jax.lax.cond(rounds.inner, *steps)
        return rounds, searchers, needs(rounds)

    def able(carry: tuple[Any, ...]) -> Array:
        return (carry[0].estimate.status == Status.RUNNING) & ~carry[2][2].any()

    rounds, searchers, (points, _, unknown) = jax.lax.while_loop(able, advance, (rounds, searchers, needs(rounds)))
    if pending is not None:
        unknown &= ~(points[:, None] == pending[None]).all(2).any(1)
    # With every needed call running, the point is NaN and `answer` says to wait.
    first = jnp.where(unknown, 0 if upper_bound is None else jnp.nan_to_num(upper_bound(points)), -jnp.inf).argmax()
    return rounds, searchers, jnp.where(unknown.any(), points[first], jnp.nan)


def _estimate(rounds: Rounds) -> Estimate:
    found = jnp.isfinite(rounds.worst)
    values = jnp.where(found, rounds.worst, jnp.nan)[None]
    return rounds.estimate._replace(x=rounds.best_x, w=rounds.worst_w, values=values, feasible=found)


def answer(problem: Problem, rounds: Rounds, point: Array) -> Estimate:
    """The best finished round or, before there is one, the best candidate so far."""
    estimate = select(rounds.count > 1, rounds.estimate, _estimate(rounds))
    waiting = (estimate.status == Status.RUNNING) & jnp.isnan(point).any()
    return estimate._replace(
        status=jnp.where(waiting, jnp.int32(Status.WAITING), estimate.status),
        feasible=estimate.feasible & (problem.rules(estimate.x).max(initial=0) <= 0),
    )


def output_range(data: Data) -> Array:
    values = data.y[:, 0, 0]
    return jnp.maximum(jnp.where(data.ok, values, -jnp.inf).max() - jnp.where(data.ok, values, jnp.inf).min(), 0)
