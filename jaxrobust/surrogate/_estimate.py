"""A rule's recommendation, in unit cubes."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Answer, Front, Space, Status, Task
from jaxrobust.surrogate._data import Data
from jaxrobust.surrogate._failures import classify_failures, share_failing
from jaxrobust.surrogate._last_check import held_against_calls

if TYPE_CHECKING:
    from jaxrobust.surrogate._model import Surrogate

FRONT_SIZE = 64


class Estimate(NamedTuple):
    """A rule's recommendation. The loop broadcasts each field to its full shape, so one NaN stands for "none".

    Attributes:
        x, w: a design and its worst scenario, in their unit cubes.
        values: the measure of each term, in the user's units; NaN until there is an answer. In a question of
            reliability it holds the probability alone.
        interval: a 95% interval for the first of the values. Shape `(2,)`.
        feasible: whether `x` meets every limit.
        status: RUNNING, unless the rule has a reason to stop.
        constraint_intervals: a 95% interval for each further value.
        constraint_probabilities: for each further value, the probability with which its chance is violated.
        doubts: the flags of any warnings.
        scenarios: the worst member of the sets for each value.
        front: the unit designs of a trade-off, with all their values and intervals.
        joint_probabilities: for each further value that is a joint chance, the probability of its whole group.
        gap_bound: the most, at 95%, by which a feasible design near `x` could lower the first of the values.
    """

    x: Array
    w: Array
    values: Array
    interval: Array
    feasible: Array | bool
    status: Array | Status = Status.RUNNING
    constraint_intervals: Array | float = math.nan
    constraint_probabilities: Array | float = math.nan
    doubts: Array | int = 0
    scenarios: Array | float = math.nan
    front: Front | None = None
    joint_probabilities: Array | float = math.nan
    gap_bound: Array | float = math.nan

    @classmethod
    def none(cls, problem: Task) -> Estimate:
        """The estimate before there is an answer, with every field in its full shape."""
        space = problem.space
        count = problem.value_count

        def blank(*shape: int) -> Array:
            return jnp.full(shape, jnp.nan)

        front = None
        if problem.objectives > 1:
            front = Front(blank(FRONT_SIZE, space.design_size), blank(FRONT_SIZE, count), blank(FRONT_SIZE, count, 2))
        return cls(
            x=jnp.full(space.design_size, 0.5),
            w=jnp.full(space.scenario_size, 0.5),
            values=blank(count),
            interval=blank(2),
            feasible=jnp.array(False),
            status=jnp.int32(Status.RUNNING),
            constraint_intervals=blank(count - 1, 2),
            constraint_probabilities=blank(count - 1),
            doubts=jnp.int32(0),
            scenarios=blank(count, space.scenario_size),
            front=front,
            joint_probabilities=blank(count - 1),
            gap_bound=blank(),
        )

    @classmethod
    def between(cls, x: Array, w: Array, low: Array, values: Array, high: Array, feasible: Array) -> Estimate:
        """An estimate from the `low` and `high` ends of every value's interval, each of the shape of `values`."""
        ends = jnp.stack([low, high], 1)
        return cls(x, w, values, ends[0], feasible, constraint_intervals=ends[1:])

    def stop_if(self, condition: Array, status: Array | Status = Status.CONVERGED) -> Estimate:
        """The estimate with that status where `condition` holds, and otherwise running."""
        return self._replace(status=jnp.where(condition, status, Status.RUNNING).astype(jnp.int32))

    def shaped_like(self, other: Estimate) -> Estimate:
        """The estimate with the shapes and types of another, as the branches of a choice between them need."""
        return jax.tree.map(jnp.full_like, other, self)

    def answer(self, problem: Task, data: Data, model: Surrogate | None = None) -> Answer:
        """The same in the user's units, as `Method.result` returns it, once it has been held against the calls."""
        return held_against_calls(problem, data, self)._in_user_units(problem, data, model)

    def _in_user_units(self, problem: Task, data: Data, model: Surrogate | None) -> Answer:
        space = problem.space
        is_found = ~jnp.isnan(self.values[0])
        has_worst_case = is_found & (problem.kind == "worst-case")
        perturbation, u = space.scenario(self.w)
        near_failures: Array | bool = False
        if problem.may_fail and problem.kind != "reliability":
            near_failures = share_failing(classify_failures(data, space.built_size, 0), space, self.x) > 0
        front = self.front
        if front is not None:
            front = front._replace(x=jnp.where(jnp.isnan(front.x[:, :1]), jnp.nan, space.design(front.x)))
        scenarios = jnp.broadcast_to(self.scenarios, (len(self.values), len(self.w)))
        return Answer(
            x=jnp.where(is_found, space.design(self.x), jnp.nan),
            value=self.values[0],
            status=self.status,
            feasible=self.feasible,
            interval=self.interval,
            constraints=self.values[1:],
            u=jnp.where(has_worst_case, u, jnp.nan),
            perturbation=jnp.where(has_worst_case, perturbation, jnp.nan),
            near_failures=near_failures,
            model=model,
            constraint_intervals=jnp.asarray(self.constraint_intervals),
            constraint_probabilities=jnp.asarray(self.constraint_probabilities),
            doubts=self.doubts,
            worst_points=_worst_points(space, self.x, scenarios),
            front=front,
            joint_probabilities=jnp.asarray(self.joint_probabilities),
            gap_bound=jnp.asarray(self.gap_bound),
        )


def _worst_points(space: Space, x: Array, scenarios: Array) -> Array | None:
    """The simulator's point for each worst scenario, with the random variables at their medians."""
    if not space.sets.any():
        return None
    points = jax.vmap(space.point, (None, 0))(x, jnp.where(space.sets[None], scenarios, 0.5))
    return jnp.where(jnp.isnan(scenarios).any(1, keepdims=True), jnp.nan, points)
