"""The way back: a method's answer about terms, turned into one about the user's goals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jaxrobust._statement.answer import Answer, Front
from jaxrobust._statement.task import Task


@dataclass(frozen=True)
class Scale:
    """How the measure of one term stands to the user's value: it is `sign * (value - shift)`.

    If the user's value `is_probability`, the measure is `sign` times that probability's normal score.
    """

    sign: int = 1
    shift: float = 0.0
    is_probability: bool = False

    def stated(self, measure: ArrayLike) -> Array:
        """The user's value, given the term's measure."""
        signed = self.sign * jnp.asarray(measure)
        return ndtr(signed) if self.is_probability else signed + self.shift

    def stated_gain(self, measure: Array, gain: Array) -> Array:
        """By how much the user's value improves if the term's measure falls by `gain`."""
        return jnp.abs(self.stated(measure) - self.stated(measure - gain)) if self.is_probability else gain

    def stated_interval(self, ends: Array) -> Array:
        """The same for an interval along the last axis, whose ends a negative sign exchanges."""
        return self.stated(ends)[..., :: self.sign]


@dataclass(frozen=True)
class Translator:
    """Which terms stand for each of the user's goals. Terms are counted through `task.terms`, then `cheap_limits`.

    Attributes:
        scales: the `Scale` of each term that stands for a goal.
        objectives: the term of each objective, in the user's order.
        limits: the terms of the sides of each limit, in the user's order.
    """

    scales: tuple[Scale, ...] = (Scale(),)
    objectives: tuple[int, ...] = (0,)
    limits: tuple[tuple[int, ...], ...] = ()

    def answer(self, task: Task, answer: Answer) -> Answer:
        """A method's answer in fixed shapes, with a value for the first objective and for each limit.

        A limit with two sides reports the side that is nearer to being broken, and the probability of either.
        """
        cheap = self._cheap_limits(task, _filled(answer.x, task.space.split))
        others = task.value_count - 1
        measures = jnp.concatenate(
            [jnp.asarray(answer.value, float).reshape(1), _filled(answer.constraints, others), cheap]
        )
        intervals = jnp.concatenate(
            [_filled(answer.interval, 1, 2), _filled(answer.constraint_intervals, others, 2), jnp.stack([cheap] * 2, 1)]
        )
        probabilities = _filled(answer.constraint_probabilities, others)
        probabilities = jnp.pad(probabilities, (1, len(cheap)), constant_values=jnp.nan)
        joint = jnp.pad(_filled(answer.joint_probabilities, others), (1, len(cheap)), constant_values=jnp.nan)

        governing = [_highest(sides, measures) for sides in self.limits]
        shown = jnp.array([self.objectives[0], *governing], int)
        values = jnp.stack([scale.stated(measures[i]) for i, scale in enumerate(self.scales)])[shown]
        ends = jnp.stack([scale.stated_interval(intervals[i]) for i, scale in enumerate(self.scales)])[shown]
        answer = _completed(task, answer)._replace(
            value=values[0],
            interval=ends[0],
            gap_bound=self.scales[self.objectives[0]].stated_gain(measures[0], _filled(answer.gap_bound)),
            constraints=values[1:],
            constraint_intervals=ends[1:],
            constraint_probabilities=jnp.array([probabilities[np.array(sides)].sum() for sides in self.limits], float),
            joint_probabilities=joint[np.array([sides[0] for sides in self.limits], int)],
        )
        if answer.worst_points is not None:
            points = jnp.pad(answer.worst_points, ((0, len(cheap)), (0, 0)), constant_values=jnp.nan)
            answer = answer._replace(worst_points=points[shown])
        if answer.front is not None:
            answer = answer._replace(front=self._front(answer.front))
        return answer

    def _cheap_limits(self, task: Task, design: Array) -> Array:
        """The closed-form limits that stand for goals, each at its highest entry."""
        stated = task.cheap_limits[: len(self.scales) - task.value_count]
        return jnp.array([term.of_design(design).max() for term in stated], float)

    def _front(self, front: Front) -> Front:
        """The objectives' columns in the user's order and terms, sorted by the first."""
        scales = [self.scales[i] for i in self.objectives]
        columns = list(zip(self.objectives, scales, strict=True))
        values = jnp.stack([scale.stated(front.values[:, i]) for i, scale in columns], 1)
        intervals = jnp.stack([scale.stated_interval(front.intervals[:, i]) for i, scale in columns], 1)
        order = jnp.argsort(values[:, 0])
        signs = jnp.array([scale.sign for scale in scales], float)
        return Front(front.x[order], values[order], intervals[order], signs)


def _highest(terms: Sequence[int], measures: Array) -> Array | int:
    if len(terms) == 1:
        return terms[0]
    return jnp.array(terms)[measures[np.array(terms)].argmax()]


def _filled(values: ArrayLike | None, *shape: int) -> Array:
    """The values in that shape, or NaN if the method gave none."""
    if values is None or np.size(values) == 0 or math.prod(shape) == 0:
        return jnp.full(shape, jnp.nan, float)
    return jnp.broadcast_to(jnp.asarray(values, float), shape)


def _completed(task: Task, answer: Answer) -> Answer:
    """The answer with an array in each field that needs no translation, and NaN for what the method left out."""
    space = task.space
    worst_points = None
    if space.sets.any():
        worst_points = _filled(answer.worst_points, task.value_count, space.point_size)
    return answer._replace(
        x=_filled(answer.x, space.split),
        status=jnp.asarray(answer.status, jnp.int32),
        feasible=jnp.asarray(answer.feasible, bool),
        u=_filled(answer.u, space.stop - space.split),
        perturbation=_filled(answer.perturbation, 0 if task.perturbation is None else space.split),
        near_failures=jnp.asarray(answer.near_failures, bool),
        doubts=jnp.asarray(answer.doubts, jnp.int32),
        worst_points=worst_points,
    )
