"""The part in which Kriging methods differ: what to call next, and what to recommend."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Answer, Front, P, Space, Status, Task
from jaxrobust.surrogate._data import Data
from jaxrobust.surrogate._hazard import hazard, share_failing
from jaxrobust.surrogate._posterior import Posterior

FRONT_SIZE = 64


class Estimate(NamedTuple):
    """A recommendation.

    Attributes:
        x, w: a design and its worst scenario, in their unit cubes.
        values: the objective's measure and then each constraint's, in the user's units; NaN until there are any.
        interval, constraint_intervals: 95% intervals for the first of them, and for the others.
        constraint_probabilities: with which each chance constraint is violated.
        doubts: the flags of any warnings.
        scenarios: the worst member of the sets for each value.
        front: the unit designs of a trade-off, with all their values and intervals.
    """

    x: Array
    w: Array
    values: Array
    interval: Array
    feasible: Array | bool
    status: Array | Status = Status.RUNNING
    constraint_intervals: Any = math.nan
    constraint_probabilities: Any = math.nan
    doubts: Any = 0
    scenarios: Any = math.nan
    front: Any = None

    @classmethod
    def none(cls, problem: Task) -> Estimate:
        x, w = jnp.full(problem.space.design_size, 0.5), jnp.full(problem.space.scenario_size, 0.5)
        values = jnp.full(problem.measured, jnp.nan)
        ends = jnp.full((len(values), 2), jnp.nan)
        flags = jnp.array(False), jnp.int32(Status.RUNNING)
        scenarios, front = jnp.full((len(values), len(w)), jnp.nan), None
        if problem.aims > 1:
            front = Front(*(jnp.full((FRONT_SIZE, *part.shape), jnp.nan) for part in (x, values, ends)))
        return cls(x, w, values, ends[0], *flags, ends[1:], values[1:], jnp.int32(0), scenarios, front)

    @classmethod
    def between(cls, x: Array, w: Array, low: Array, values: Array, high: Array, feasible: Array) -> Estimate:
        """From the low and high ends of every value's interval."""
        ends = jnp.stack([low, high], 1)
        return cls(x, w, values, ends[0], feasible, constraint_intervals=ends[1:])

    def stop_if(self, condition: Array, status: Array | Status = Status.CONVERGED) -> Estimate:
        return self._replace(status=jnp.where(condition, status, Status.RUNNING).astype(jnp.int32))

    def answer(self, problem: Task, data: Data, model: Any = None) -> Answer:
        """The same in the user's units."""
        space, found = problem.space, ~jnp.isnan(self.values[0])
        delta, u = (jnp.where(found & (problem.kind == "worst-case"), part, jnp.nan) for part in space.scenario(self.w))
        x = jnp.where(found, space.design(self.x), jnp.nan)
        near = problem.may_fail and problem.kind != "reliability"
        return Answer(
            x,
            self.values[0],
            self.status,
            self.feasible,
            self.interval,
            self.values[1:],
            u,
            delta,
            near and share_failing(hazard(data, space.built_size, 0), space, self.x) > 0,
            model,
            self.constraint_intervals,
            self.constraint_probabilities,
            self.doubts,
            _points(space, self.x, jnp.broadcast_to(self.scenarios, (len(self.values), len(self.w)))),
            self.front
            and self.front._replace(x=jnp.where(jnp.isnan(self.front.x[:, :1]), jnp.nan, space.design(self.front.x))),
        )


def _points(space: Space, x: Array, scenarios: Array) -> Array | None:
    if not space.sets.any():
        return None
    points = jax.vmap(space.point, (None, 0))(x, jnp.where(space.sets[None], scenarios, 0.5))
    return jnp.where(jnp.isnan(scenarios).any(1, keepdims=True), jnp.nan, points)


class Proposal(NamedTuple):
    """A rule's step: the unit `design` and `scenario` to call, the present `answer`, and what it wants back next time.

    The loop moves a call that is known already or likely to fail. A `point`, in the user's units, is called as it is.
    """

    design: Array
    scenario: Array
    answer: Estimate
    memory: Any = ()
    point: Array | None = None


@dataclass(frozen=True)
class Rule(Generic[P]):
    """Subclass it as a frozen dataclass, name the `kinds` of problem that it solves, and define `propose`."""

    kinds: ClassVar[tuple[str, ...]] = ("deterministic", "worst-case", "random")
    handles: ClassVar[tuple[str, ...]] = ()  # which of a problem's `features` it can take

    def check(self, problem: P) -> None:
        """Raise a `ValueError` for a problem that this rule cannot solve."""

    def remember(self, problem: P, key: Array) -> Any:
        """The memory before the first step: a pytree whose shapes never change."""
        return ()

    def first_points(self, problem: P, memory: Any, rows: int) -> Array | None:
        """That many points to serve as the initial design, or None for a Latin hypercube."""
        return None

    def propose(self, posterior: Posterior[P], memory: Any, key: Array) -> Proposal:
        raise NotImplementedError

    def recommend(self, problem: P, data: Data, estimate: Estimate) -> Estimate:
        """The answer, given the `estimate` of the last step and any calls since."""
        return estimate
