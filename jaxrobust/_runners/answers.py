"""A method's answer in fixed shapes, and in the terms of the user's goals."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrobust._statement import Answer, Front, Goals, Method, Task


def answer_of(problem: Task, method: Method, state: Any, may_fail: bool) -> Answer:
    answer = _completed(problem, method.result(problem.posed(may_fail), state))
    return answer if problem.goals is None else _stated(problem, problem.goals, answer)


def _filled(values: Any, *shape: int) -> Any:
    given = jnp.asarray(jnp.nan if values is None or not np.size(values) * math.prod(shape) else values, float)
    return jnp.broadcast_to(given, shape)


def _completed(problem: Task, answer: Answer) -> Answer:
    """With NaN for what the method left out."""
    space, count = problem.space, problem.measured - 1
    return answer._replace(
        x=_filled(answer.x, space.split),
        value=jnp.asarray(answer.value, float).reshape(()),
        status=jnp.asarray(answer.status, jnp.int32),
        feasible=jnp.asarray(answer.feasible, bool),
        interval=_filled(answer.interval, 2),
        constraints=_filled(answer.constraints, count),
        u=_filled(answer.u, space.stop - space.split),
        perturbation=_filled(answer.perturbation, space.split if problem.perturbation else 0),
        near_failures=jnp.asarray(answer.near_failures, bool),
        doubts=jnp.asarray(answer.doubts, jnp.int32),
        constraint_intervals=_filled(answer.constraint_intervals, count, 2),
        constraint_probabilities=_filled(answer.constraint_probabilities, count),
        worst_points=_filled(answer.worst_points, count + 1, space.point_size) if space.sets.any() else None,
    )


def _stated(problem: Task, goals: Goals, answer: Answer) -> Answer:
    """A limit with two sides reports the one that is nearer to being broken, and the probability of either."""
    closed = len(goals.signs) - problem.measured
    rules = jnp.asarray(problem.cheap_constraints[0](answer.x), float) if closed else jnp.zeros(0)
    values = jnp.concatenate([answer.value[None], answer.constraints, rules])
    ends = jnp.concatenate([answer.interval[None], answer.constraint_intervals, jnp.stack([rules, rules], 1)])
    chances = jnp.concatenate([jnp.full(1, jnp.nan), answer.constraint_probabilities, jnp.nan * rules])
    governing = [jnp.array(sides)[values[np.array(sides)].argmax()] for sides in goals.limits]
    rows, every = jnp.array([goals.objectives[0], *governing], int), range(len(values))
    values, ends = goals.stated(values, every)[rows], jnp.sort(goals.stated(ends, every), 1)[rows]
    points = answer.worst_points
    return answer._replace(
        value=values[0],
        interval=ends[0],
        constraints=values[1:],
        constraint_intervals=ends[1:],
        constraint_probabilities=jnp.array([chances[np.array(sides)].sum() for sides in goals.limits], float),
        worst_points=None if points is None else jnp.pad(points, ((0, closed), (0, 0)), constant_values=jnp.nan)[rows],
        front=answer.front and _stated_front(goals, answer.front),
    )


def _stated_front(goals: Goals, front: Front) -> Front:
    which = np.array(goals.objectives)
    values, ends = (goals.stated(a[:, which].swapaxes(0, 1), which).swapaxes(0, 1) for a in front[1:3])
    order = jnp.argsort(values[:, 0])
    return Front(front.x[order], values[order], jnp.sort(ends, 2)[order], jnp.array(goals.signs, float)[which])
