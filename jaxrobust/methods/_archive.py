"""The evaluations as the models see them: unit inputs in padded buffers."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement.problem import Task
from jaxrobust.kriging._fit import Sample
from jaxrobust.methods._protocol import Evaluations


def same_point(z: Array) -> float:
    """The distance in the unit cube under which two points are one."""
    return 1e-9 if z.dtype == jnp.float64 else 1e-5


class Archive(NamedTuple):
    """Rows up to `count` are evaluations.

    Attributes:
        z: the model's inputs.
        y: for each row and output, the value and then any slopes with respect to `z`.
        repeats: how many calls a row stands for. Without noise, a repeated point is averaged into its first row.
        failed: which rows are failed calls.
    """

    z: Array
    y: Array
    repeats: Array
    failed: Array
    count: Array  # type: ignore[assignment]

    @property
    def ok(self) -> Array:
        return self.repeats > 0

    def distances(self, z: Array) -> Array:
        """From `z` to each evaluation, in the maximum norm; infinite for padding."""
        return jnp.where(self.ok | self.failed, jnp.abs(self.z - z[None]).max(1), jnp.inf)

    def add(self, problem: Task, point: Array, outputs: Array) -> Archive:
        z, y = problem.space.unit(point), outputs[: problem.outputs, None]
        if problem.gradient:
            jacobian = outputs[problem.outputs :].reshape(problem.outputs, -1)
            y = jnp.concatenate([y, jacobian @ jax.jacfwd(problem.space.from_unit)(z)], 1)
        good = jnp.isfinite(outputs).all()
        twins = self.ok & (self.distances(z) < same_point(z)) & (problem.noise is None)
        row = jnp.where(twins.any(), twins.argmax(), self.count)
        mean = self.y[row] + jnp.where(good, y - self.y[row], 0) / (self.repeats[row] + 1)
        return Archive(
            self.z.at[self.count].set(z),
            self.y.at[row].set(mean),
            self.repeats.at[row].add(good.astype(jnp.int32)),
            self.failed.at[self.count].set(~good),
            self.count + 1,
        )

    def resized(self, capacity: int) -> Archive:
        def resize(rows: Array) -> Array:
            return jnp.concatenate([rows[:capacity], jnp.zeros_like(rows, shape=(spare, *rows.shape[1:]))])

        spare = max(capacity - len(self.z), 0)
        return Archive(*map(resize, self[:-1]), self.count)  # type: ignore[call-arg]

    def samples(self, problem: Task) -> Sample:
        """One `Sample` for each output, stacked."""
        noise = jnp.asarray(problem.noise if isinstance(problem.noise, tuple) else (0.0,) * problem.outputs)

        def sample(y: Array, noise: Array, limit: Array) -> Sample:
            return Sample(self.z, y, self.ok, jnp.full(len(y), noise), limit)

        return jax.vmap(sample, (1, 0, 0))(self.y, noise, jnp.asarray(problem.limits))


def archive(problem: Task, budget: int, data: Evaluations | None) -> Archive:
    """Room for `budget` calls after the earlier `data`, which are sorted so that their order has no effect."""
    rows, size = budget + (0 if data is None else len(data.points)), problem.space.model_size
    y = jnp.zeros((rows, problem.outputs, 1 + size if problem.gradient else 1))
    empty = Archive(jnp.zeros((rows, size)), y, jnp.zeros(rows, jnp.int32), jnp.zeros(rows, bool), jnp.int32(0))
    if data is None:
        return empty
    points, outputs = jnp.asarray(data.points), jnp.asarray(data.outputs)
    order = jnp.lexsort(jnp.concatenate([outputs, points], 1).T)
    return jax.lax.scan(lambda held, i: (held.add(problem, points[i], outputs[i]), None), empty, order)[0]
