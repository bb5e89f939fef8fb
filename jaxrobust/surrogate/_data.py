"""The evaluations as the models see them: unit inputs in padded buffers."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Evaluations, Task
from jaxrobust.kriging import Sample

CLIPPED, STAND_IN, OUTLIER = 1, 2, 3


class Data(NamedTuple):
    """The calls so far, in padded buffers. Rows up to `count` are evaluations.

    Attributes:
        z: the model's inputs.
        y: for each row and output, the value and then any slopes with respect to `z`.
        repeats: how many calls a row stands for. Without noise, a repeated point is averaged into its first row.
        failed: which rows are failed calls.
        noise: the variance that came with each value, if the simulator returns one.
        marks: once the data are screened, 0 for a plain value, else 1 if it is clipped, 2 for a stand-in and 3 for an
            outlier; negative at the low end.
    """

    z: Array
    y: Array
    repeats: Array
    failed: Array
    count: Array  # type: ignore[assignment]
    noise: Any = None
    marks: Any = None

    @classmethod
    def start(cls, problem: Task, budget: int, earlier: Evaluations | None = None) -> Data:
        """Room for `budget` calls after the `earlier` ones, which are sorted so that their order has no effect."""
        rows, size = budget + (0 if earlier is None else len(earlier.points)), problem.space.model_size
        y = jnp.zeros((rows, problem.outputs, 1 + size if problem.gradient else 1))
        empty = cls(jnp.zeros((rows, size)), y, jnp.zeros(rows, jnp.int32), jnp.zeros(rows, bool), jnp.int32(0))
        empty = empty._replace(noise=y[:, :, 0] if problem._returns_noise else None)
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
            None if self.noise is None else self.noise.at[row].set(jnp.where(good, outputs[problem.outputs :], 0)),
        )

    def resized(self, capacity: int) -> Data:
        def resize(rows: Array) -> Array:
            return jnp.concatenate([rows[:capacity], jnp.zeros_like(rows, shape=(spare, *rows.shape[1:]))])

        spare = max(capacity - len(self.z), 0)
        return jax.tree.map(resize, self._replace(count=None))._replace(count=self.count)  # type: ignore[arg-type]

    def samples(self, problem: Task) -> Sample:
        """One `Sample` for each output that has a model of its own, stacked."""
        noise = self.noise
        if noise is None:
            stated = (0.0,) * problem.outputs if isinstance(problem.noise, str | None) else problem.noise
            noise = jnp.broadcast_to(jnp.asarray(stated), self.y.shape[:2])
        bounded = self.marks is not None and not problem.gradient
        sides = jnp.where(self.ok[:, None], jnp.sign(self.marks), 0).astype(self.y.dtype) if bounded else None

        def sample(y: Array, noise: Array, limit: Array, sides: Any) -> Sample:
            return Sample(self.z, y, self.ok, noise, limit, sides)

        samples = jax.vmap(sample, (1, 1, 0, 1))(self.y, noise, jnp.asarray(problem.limits), sides)
        return samples if problem.goals is None else jax.tree.map(lambda leaf: leaf[problem.leaders], samples)

    def clipping(self) -> Array:
        """The floor and the ceiling of each output, shape `(outputs, 2)`; infinite where none has shown."""
        y, marks = self.y[:, :, 0], jnp.zeros(self.y.shape[:2]) if self.marks is None else self.marks
        return jnp.stack(
            [jnp.where(marks == -CLIPPED, y, -jnp.inf).max(0), jnp.where(marks == CLIPPED, y, jnp.inf).min(0)], 1
        )
