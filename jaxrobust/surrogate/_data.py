"""The evaluations as the models see them: unit inputs in padded buffers."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Evaluations, Task
from jaxrobust.kriging import Sample
from jaxrobust.surrogate._roles import roles_of

CLIPPED, SENTINEL, OUTLIER, SIDE = 1, 2, 3, 4
RECENT = 8  # calls, or the last quarter of them

REASONS = {
    CLIPPED: "taken as clipped values",
    SENTINEL: "taken as sentinel values",
    OUTLIER: "left out as outliers",
    SIDE: "read only for their side of the limit",
}


class Data(NamedTuple):
    """The calls so far, in padded buffers. The rows before `count` are evaluations.

    Attributes:
        z: the model's inputs. Shape `(rows, model_size)`.
        y: for each row and output, the value and then any slopes with respect to `z`.
        repeats: how many successful calls a row stands for. Without noise, a repeated point is averaged into its
            first row.
        failed: which rows are failed calls.
        count: how many rows are in use.
        noise: the variance that came with each value, if the simulator returns one. Shape `(rows, outputs)`.
        marks: None until the data are screened. Then, for each row and output, 0 for an ordinary value, 1 if it is
            clipped, 2 for a sentinel value, 3 for an outlier and 4 if only its side of the limit is read. All but
            an outlier's are negative at the low end.
        entries: those of the simulator's arrays, if it has any. Shape `(rows, entries)`.
        partial: which outputs count in a row that lacks others, if the task `may_lack_outputs`. Such a row is not `ok`,
            and its entries are not kept. Shape `(rows, outputs)`.
    """

    z: Array
    y: Array
    repeats: Array
    failed: Array
    count: Array  # type: ignore[assignment]
    noise: Array | None = None
    marks: Array | None = None
    entries: Array | None = None
    partial: Array | None = None

    @classmethod
    def start(cls, problem: Task, budget: int, earlier: Evaluations | None = None) -> Data:
        """Room for `budget` calls after the `earlier` ones, which are sorted so that their order has no effect."""
        rows = budget if earlier is None else budget + len(earlier.points)
        size = problem.space.model_size
        columns = 1 + size if problem.gradient else 1
        empty = cls(
            z=jnp.zeros((rows, size)),
            y=jnp.zeros((rows, problem.outputs, columns)),
            repeats=jnp.zeros(rows, jnp.int32),
            failed=jnp.zeros(rows, bool),
            count=jnp.int32(0),
            noise=jnp.zeros((rows, problem.outputs)) if problem.returns_noise else None,
            entries=None if problem.entries is None else jnp.zeros((rows, problem.entries.size)),
            partial=jnp.zeros((rows, problem.outputs), bool) if problem.may_lack_outputs else None,
        )
        if earlier is None:
            return empty
        points = jnp.asarray(earlier.points)
        outputs = jnp.asarray(earlier.outputs)
        is_padding = jnp.isnan(points).all(1)
        order = jnp.lexsort(jnp.concatenate([outputs[:, : problem.scalar_width], points, is_padding[:, None]], 1).T)

        def add_row(i: Array, data: Data) -> Data:
            return data.add(problem, points[order[i]], outputs[order[i]])

        return jax.lax.fori_loop(0, (~is_padding).sum(), add_row, empty)

    @property
    def resolution(self) -> float:
        """The distance in the unit cube under which two points are one."""
        return 1e-9 if self.z.dtype == jnp.float64 else 1e-5

    @property
    def ok(self) -> Array:
        """Which rows hold a successful call."""
        return self.repeats > 0

    @property
    def is_partial(self) -> Array:
        """Which rows lack some outputs, and hold others."""
        return jnp.zeros_like(self.failed) if self.partial is None else self.partial.any(1)

    @property
    def has_value(self) -> Array:
        """Which outputs of which rows count. Shape `(rows, outputs)`."""
        of_whole_rows = jnp.broadcast_to(self.ok[:, None], self.outputs.shape)
        return of_whole_rows if self.partial is None else of_whole_rows | self.partial

    @property
    def returned(self) -> Array:
        """Which rows hold a call that returned numbers, whether or not the screening left it out."""
        if self.marks is None:
            return self.ok
        return self.ok | ((self.marks != 0).any(1) & ~self.is_partial)

    @property
    def outputs(self) -> Array:
        """The values without their slopes. Shape `(rows, outputs)`."""
        return self.y[:, :, 0]

    def distances(self, z: Array) -> Array:
        """The distance from `z` to each evaluation, in the maximum norm. It is infinite for padding."""
        return jnp.where(self.ok | self.failed, jnp.abs(self.z - z[None]).max(1), jnp.inf)

    def add(self, problem: Task, point: Array, outputs: Array) -> Data:
        """The data with one more call, given as `Method.tell` takes it.

        A row with some finite outputs is partial. The others are NaN in earlier data that lack them, and infinite in a
        call that failed to give them, which then counts as a failed call as well.
        """
        z = problem.space.unit(point)
        y = outputs[: problem.outputs, None]
        companions = outputs[problem.outputs : problem.scalar_width]
        if problem.gradient:
            jacobian = companions.reshape(problem.outputs, -1)
            y = jnp.concatenate([y, jacobian @ jax.jacfwd(problem.space.from_unit)(z)], 1)
        succeeded = jnp.isfinite(outputs).all()
        is_twin = self.ok & (self.distances(z) < self.resolution) & (problem.noise is None)
        row = jnp.where(is_twin.any(), is_twin.argmax(), self.count)
        mean = self.y[row] + jnp.where(succeeded, y - self.y[row], 0) / (self.repeats[row] + 1)
        entries = self.entries
        if entries is not None:
            change = jnp.where(succeeded, outputs[problem.scalar_width :] - entries[row], 0)
            entries = entries.at[row].add(change / (self.repeats[row] + 1))
        data = Data(
            entries=entries,
            z=self.z.at[self.count].set(z),
            y=self.y.at[row].set(mean),
            repeats=self.repeats.at[row].add(succeeded.astype(jnp.int32)),
            failed=self.failed.at[self.count].set(~succeeded),
            count=self.count + 1,
            noise=None if self.noise is None else self.noise.at[row].set(jnp.where(succeeded, companions, 0)),
        )
        return data if self.partial is None else data._with_gaps(problem, self.partial, outputs, y)

    def _with_gaps(self, task: Task, partial: Array, outputs: Array, y: Array) -> Data:
        """The data with the finite `outputs` of their last row, if that is partial. `y` has them with any slopes."""
        last = self.count - 1
        is_known = jnp.isfinite(outputs[: task.outputs])
        is_partial = is_known.any() & ~jnp.isfinite(outputs).all()
        counts = is_known & is_partial
        if task.noise is None:  # The model of an output takes only one value at a point.
            is_here = jnp.abs(self.z - self.z[last][None]).max(1) < self.resolution
            partial &= ~(is_here[:, None] & is_known[None])
            counts &= ~(self.ok & is_here).any()
        is_only_data = is_partial & ~jnp.isinf(outputs).any()
        noise = self.noise
        if noise is not None:
            noise = noise.at[last].add(jnp.where(counts, outputs[task.outputs : task.scalar_width], 0))
        return self._replace(
            y=self.y.at[last].add(jnp.where(counts[:, None], y, 0)),
            noise=noise,
            failed=self.failed.at[last].set(self.failed[last] & ~is_only_data),
            partial=partial.at[last].set(counts),
        )

    def resized(self, capacity: int) -> Data:
        """The data in buffers of `capacity` rows."""
        spare = max(capacity - len(self.z), 0)

        def resize(buffer: Array) -> Array:
            if buffer.ndim == 0:
                return buffer
            return jnp.concatenate([buffer[:capacity], jnp.zeros_like(buffer, shape=(spare, *buffer.shape[1:]))])

        return jax.tree.map(resize, self)

    @property
    def marks_or_zeros(self) -> Array:
        """The `marks`, which are all zero if the data have not been screened."""
        return jnp.zeros(self.outputs.shape, jnp.int8) if self.marks is None else self.marks

    def marked(self) -> Data:
        """The data with `marks_or_zeros` for their marks."""
        return self._replace(marks=self.marks_or_zeros)

    def reinterpreted(self) -> dict[str, int]:
        """For each reason, how many calls were left out or were not taken at their value."""
        if self.marks is None:
            return {}
        kinds = np.abs(np.asarray(self.marks))
        counts = {reason: int((kinds == mark).any(-1).sum()) for mark, reason in REASONS.items()}
        return {reason: count for reason, count in counts.items() if count}

    def samples(self, problem: Task) -> Sample:
        """What the model of each output is fitted to, stacked along a first axis, in the user's units."""
        noise = self.noise
        if noise is None:
            stated = (0.0,) * problem.outputs if isinstance(problem.noise, str | None) else problem.noise
            noise = jnp.broadcast_to(jnp.asarray(stated), self.outputs.shape)
        limits = roles_of(problem).limit
        y = self.y
        sides = None
        if self.marks is not None and not problem.gradient:
            sides = jnp.where(self.has_value, jnp.sign(self.marks), 0).astype(self.y.dtype)
            y = jnp.where((jnp.abs(self.marks) == SIDE)[:, :, None], limits[None, :, None].astype(y.dtype), y)

        def sample(y: Array, mask: Array, noise: Array, limit: Array, sides: Array | None) -> Sample:
            return Sample(self.z, y, mask, noise, limit, sides)

        return jax.vmap(sample, (1, 1, 1, 0, 1))(y, self.has_value, noise, limits, sides)

    def clipping(self) -> Array:
        """The floor and the ceiling of each output, shape `(outputs, 2)`. They are infinite where none has shown."""
        marks = self.marks_or_zeros
        floors = jnp.where(marks == -CLIPPED, self.outputs, -jnp.inf).max(0)
        ceilings = jnp.where(marks == CLIPPED, self.outputs, jnp.inf).min(0)
        return jnp.stack([floors, ceilings], 1)


def recent_calls(counts: Array) -> Array:
    """The latest of the calls that count, along the last axis. They lie where the rule cares, and so judge a model."""
    calls_from_the_end = jnp.cumsum(counts[..., ::-1], counts.ndim - 1)[..., ::-1]
    window = jnp.maximum(RECENT, counts.sum(-1, keepdims=True) // 4)
    return counts & (calls_from_the_end <= window)


def highest(values: Array, rows: Array) -> Array:
    """The highest of the values in these rows, or minus infinity if there are none."""
    return jnp.where(rows, values, -jnp.inf).max()


def fitted_samples(task: Task, data: Data) -> Sample:
    """The samples as the models are fitted to them, which is under the sign and offset of each output's `Role`."""
    samples = data.samples(task)
    roles = roles_of(task)
    values = samples.values.at[:, :, 0].add(-roles.offset[:, None]) * roles.sign[:, None, None]
    sides = None if samples.sides is None else samples.sides * roles.sign[:, None]
    return samples._replace(values=values, limit=roles.sign * (roles.limit - roles.offset), sides=sides)
