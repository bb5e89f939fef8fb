"""How an evolution strategy values a design, and what it recommends.

A design's *values* are the objective's measure, each costly constraint's, and then the cheap constraints.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Mean, Problem, crude, independent_samples, normal_samples, rarest, reduce_outputs


def scenarios(problem: Problem, key: Array, n: int, independent: bool = False) -> tuple[Array, Array]:
    """`n` scenarios that resolve the measures' tails, and their weights; idle ones if nothing is random."""
    space = problem.space
    if problem.kind != "random":
        return jnp.full((n, space.scenario_size), 0.5, float), jnp.full(n, 1 / n, float)
    if independent:
        scores, weights = independent_samples(key, n, space.scenario_size)
    else:
        scores, weights = normal_samples(key, n, space.scenario_size, rarest(problem.measures))
    return space.sample(scores), weights.astype(float)


def values_of(problem: Problem, design: Array, outputs: Array, weights: Array, *, smooth: bool = True) -> Array:
    """From the outputs `(samples, width)` at one design. A failed sample counts as the worst of the others."""
    outputs = outputs[:, : problem.outputs].T
    if len(weights) == 1:
        return with_cheap(problem, design, outputs[:, 0])
    outputs = jnp.where(jnp.isnan(outputs), jnp.nanmax(outputs, 1, keepdims=True), outputs)
    measures = problem.measures if problem.kind == "random" else (Mean(),) * problem.outputs
    measures = measures if smooth else crude(measures)
    return with_cheap(
        problem, design, reduce_outputs(measures, outputs, weights, objective=not problem.cheap_objective)
    )


def with_cheap(problem: Problem, design: Array, risks: Array) -> Array:
    def cheap(function: Any) -> Array:
        return jnp.asarray(function(design), risks.dtype).ravel()

    cost = [cheap(problem.cheap_objective)] if problem.cheap_objective else []
    values = jnp.concatenate([*cost, risks, *map(cheap, problem.cheap_constraints)])
    return values if len(values) == 1 else jnp.where(jnp.isnan(values).any(), jnp.nan, values)


def count_values(problem: Problem) -> int:
    design, risks = (jax.ShapeDtypeStruct((size,), jnp.float32) for size in (problem.space.split, problem.outputs))
    return jax.eval_shape(lambda *parts: with_cheap(problem, *parts), design, risks).size


class Candidate(NamedTuple):
    """A design in the user's units, with its values."""

    design: Array
    values: Array

    @property
    def violation(self) -> Array:
        return jnp.where(jnp.isnan(self.values[0]), jnp.inf, jnp.maximum(self.values[1:], 0).sum())

    def or_better(self, other: Candidate) -> Candidate:
        """The one of less violation, and then of lower objective."""
        tied = (other.violation == self.violation) & (other.values[0] < self.values[0])
        better = (other.violation < self.violation) | tied
        return Candidate(jnp.where(better, other.design, self.design), jnp.where(better, other.values, self.values))

    def or_best_of(self, others: Candidate) -> Candidate:
        return jax.lax.scan(lambda best, other: (best.or_better(other), None), self, others)[0]


class Audit(NamedTuple):
    """Independent estimates of the recommendation's values, which had no part in choosing it."""

    size: Array
    mean: Array
    squares: Array  # of the deviations from the mean
    failures: Array

    def including(self, values: Array, failures: Array) -> Audit:
        good = ~jnp.isnan(values)
        count = self.size + good[:, 0].sum(dtype=values.dtype)
        before = jnp.where(good, values - self.mean[None], 0)
        mean = self.mean + before.sum(0) / jnp.maximum(count, 1)
        first = jnp.where(good, values - mean[None], 0) ** 2
        squares = self.squares + self.size * (mean - self.mean) ** 2 + first.sum(0)
        return Audit(count, mean, squares, self.failures | failures)

    @property
    def half_width(self) -> Array:
        """Of the 95% interval for the mean, by a close fit to Student's quantile."""
        freedom = jnp.maximum(self.size - 1, 1)
        student = 1.96 + 2.4 / freedom + 2.5 / freedom**2 + 5.8 / freedom**3.5
        return student * jnp.sqrt(self.squares / (freedom * (freedom + 1)))


def no_audit(size: int) -> Audit:
    return Audit(jnp.zeros(()), jnp.zeros(size), jnp.zeros(size), jnp.array(False))
