"""The evaluations as the models see them: unit inputs in padded buffers."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Evaluations, Task
from jaxrobust.kriging import Sample


class Data(NamedTuple):
    """The calls so far, in padded buffers. Rows up to `count` are evaluations.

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

    @classmethod
    def start(cls, problem: Task, budget: int, earlier: Evaluations | None = None) -> Data:
        """Room for `budget` calls after the `earlier` ones, which are sorted so that their order has no effect."""
        rows, size = budget + (0 if earlier is None else len(earlier.points)), problem.space.model_size
        y = jnp.zeros((rows, problem.outputs, 1 + size if problem.gradient else 1))
        empty = cls(jnp.zeros((rows, size)), y, jnp.zeros(rows, jnp.int32), jnp.zeros(rows, bool), jnp.int32(0))
        if earlier is None:
            return empty
        points, outputs = jnp.asarray(earlier.points), jnp.asarray(earlier.outputs)
        padding = jnp.isnan(points).all(1)
        order = jnp.lexsort(jnp.concatenate([outputs, points, padding[:, None]], 1).T)
        return jax.lax.fori_loop(
            0, (~padding).sum(), lambda i, held: held.add(problem, points[order[i]], outputs[order[i]]), empty
        )

    @property
    def resolution(self) -> float:
        """The distance in the unit cube under which two points are one."""
        return 1e-9 if self.z.dtype == jnp.float64 else 1e-5

    @property
    def ok(self) -> Array:
        return self.repeats > 0

    def distances(self, z: Array) -> Array:
        """From `z` to each evaluation, in the maximum norm; infinite for padding."""
        return jnp.where(self.ok | self.failed, jnp.abs(self.z - z[None]).max(1), jnp.inf)

    def add(self, problem: Task, point: Array, outputs: Array) -> Data:
        z, y = problem.space.unit(point), outputs[: problem.outputs, None]
        if problem.gradient:
            jacobian = outputs[problem.outputs :].reshape(problem.outputs, -1)
            y = jnp.concatenate([y, jacobian @ jax.jacfwd(problem.space.from_unit)(z)], 1)
        good = jnp.isfinite(outputs).all()
        twins = self.ok & (self.distances(z) < self.resolution) & (problem.noise is None)
        row = jnp.where(twins.any(), twins.argmax(), self.count)
        mean = self.y[row] + jnp.where(good, y - self.y[row], 0) / (self.repeats[row] + 1)
        return Data(
            self.z.at[self.count].set(z),
            self.y.at[row].set(mean),
            self.repeats.at[row].add(good.astype(jnp.int32)),
            self.failed.at[self.count].set(~good),
            self.count + 1,
        )

    def resized(self, capacity: int) -> Data:
        def resize(rows: Array) -> Array:
            return jnp.concatenate([rows[:capacity], jnp.zeros_like(rows, shape=(spare, *rows.shape[1:]))])

        spare = max(capacity - len(self.z), 0)
        return Data(*map(resize, self[:-1]), self.count)  # type: ignore[call-arg]

    def samples(self, problem: Task) -> Sample:
        """One `Sample` for each output, stacked."""
        noise = jnp.asarray((0.0,) * problem.outputs if isinstance(problem.noise, str | None) else problem.noise)

        def sample(y: Array, noise: Array, limit: Array) -> Sample:
            return Sample(self.z, y, self.ok, jnp.full(len(y), noise), limit)

        return jax.vmap(sample, (1, 0, 0))(self.y, noise, jnp.asarray(problem.limits))
