"""How an evolution strategy values a design, and how it checks the one that it recommends.

A design's *values* are the measure of each of the task's terms, and then its closed-form limits.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust.search import select
from jaxrobust.surrogate import Z95, Task


def is_traced(value: object) -> bool:
    """Whether any number in a pytree is unknown until a compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


class Sample(NamedTuple):
    """The unit scenarios in which a design is called, and their weights."""

    scenarios: Array
    weights: Array


def draw(task: Task, key: Array, n: int, independent: bool = False) -> Sample:
    """`n` scenarios that resolve the measures' tails, or else `independent` ones. Without uncertainty they are idle."""
    space = task.space
    equal_weights = jnp.full(n, 1 / n, float)
    if task.kind != "random":
        return Sample(jnp.full((n, space.scenario_size), 0.5, float), equal_weights)
    if independent:
        return Sample(space.sample(jax.random.normal(key, (n, space.scenario_size))), equal_weights)
    tails = [term.measure.tail for term in task.terms]
    rarest = jnp.array(tails).min() if is_traced(tails) else min(tails)
    scores, weights = space.draw(key, n, rarest)
    return Sample(space.sample(scores), weights.astype(float))


def values_of(task: Task, design: Array, outputs: Array, weights: Array, smooth: bool) -> Array:
    """A design's values, from outputs of shape `(samples, width)`. A failed sample counts as the worst other one."""
    if len(weights) == 1:
        return _with_cheap_limits(task, design, task.values(design, outputs[0]))
    sampled = jax.vmap(task.values, (None, 0))(design, outputs).T
    sampled = jnp.where(jnp.isnan(sampled), jnp.nanmax(sampled, 1, keepdims=True), sampled)
    return _with_cheap_limits(task, design, task.measure(sampled, weights, smooth=smooth))


def unknown_values(task: Task) -> Array:
    """The values of a design that has not been evaluated, which are NaN."""
    design = jax.ShapeDtypeStruct((task.space.split,), jnp.float32)
    measures = jax.ShapeDtypeStruct((len(task.terms),), jnp.float32)
    values = jax.eval_shape(lambda design, measures: _with_cheap_limits(task, design, measures), design, measures)
    return jnp.full(values.shape, jnp.nan, float)


def _with_cheap_limits(task: Task, design: Array, measures: Array) -> Array:
    """All values are NaN if one is. The limits see the design itself, which a unit design would round across them."""
    values = jnp.concatenate([measures, *(limit.of_design(design) for limit in task.cheap_limits)])
    return jnp.where(jnp.isnan(values).any(), jnp.nan, values)


class Candidate(NamedTuple):
    """A design in the user's units, with its values."""

    design: Array
    values: Array

    @classmethod
    def of_call(cls, task: Task, point: Array, outputs: Array) -> Candidate:
        """One call of a deterministic task. Outside the bounds, where only an unasked point can be, it is void."""
        assert task.design is not None
        is_inside = (point >= jnp.asarray(task.design.lower)) & (point <= jnp.asarray(task.design.upper))
        values = _with_cheap_limits(task, point, task.values(point, outputs))
        return cls(point, jnp.where(is_inside.all(), values, jnp.nan))

    @property
    def exists(self) -> Array:
        """Whether the design has values."""
        return ~jnp.isnan(self.values[0])

    @property
    def violation(self) -> Array:
        """The sum of the amounts by which it breaks the constraints."""
        return jnp.where(self.exists, jnp.maximum(self.values[1:], 0).sum(), jnp.inf)

    def or_better(self, other: Candidate) -> Candidate:
        """The one of less violation, and then of lower objective."""
        wins_a_tie = (other.violation == self.violation) & (other.values[0] < self.values[0])
        return select((other.violation < self.violation) | wins_a_tie, other, self)

    def or_best_of(self, others: Candidate) -> Candidate:
        """The best of this one and a stack of others."""
        best, _ = jax.lax.scan(lambda best, other: (best.or_better(other), None), self, others)
        return best


class Audit(NamedTuple):
    """Independent estimates of the recommendation's values, which had no part in choosing it.

    Attributes:
        size: how many estimates there are.
        mean: their mean.
        squares: the sum of their squared deviations from it.
        has_failed_calls: whether any of their calls failed.
    """

    size: Array
    mean: Array
    squares: Array
    has_failed_calls: Array

    @classmethod
    def none(cls, values: int) -> Audit:
        """The audit, before its first estimate, of a design with so many values."""
        return cls(jnp.zeros(()), jnp.zeros(values), jnp.zeros(values), jnp.array(False))

    def including(self, values: Array, has_failed_calls: Array) -> Audit:
        """The audit with more estimates, one in each row."""
        is_known = ~jnp.isnan(values)
        size = self.size + is_known[:, 0].sum(dtype=values.dtype)
        mean = self.mean + jnp.where(is_known, values - self.mean[None], 0).sum(0) / jnp.maximum(size, 1)
        old_squares = self.squares + self.size * (mean - self.mean) ** 2
        new_squares = (jnp.where(is_known, values - mean[None], 0) ** 2).sum(0)
        return Audit(size, mean, old_squares + new_squares, self.has_failed_calls | has_failed_calls)

    @property
    def half_width(self) -> Array:
        """That of the 95% interval for the mean, by a close fit to Student's quantile."""
        freedom = jnp.maximum(self.size - 1, 1)
        student = Z95 + 2.4 / freedom + 2.5 / freedom**2 + 5.8 / freedom**3.5
        return student * jnp.sqrt(self.squares / (freedom * (freedom + 1)))
