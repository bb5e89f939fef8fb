"""The ways in which an output's values can be read, and the data as one such reading leaves them.

This file only proposes. `_readings.py` chooses, by how well each reading predicts the calls.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Task, array
from jaxrobust.surrogate._data import CLIPPED, OUTLIER, SENTINEL, SIDE, Data, highest
from jaxrobust.surrogate._roles import Roles, roles_of
from jaxrobust.surrogate._rounding import rounding

APART = 0.02  # of the cube: two calls that far apart do not tie exactly by chance
NEIGHBOUR = 1e-3  # of the cube, within which a smooth output hardly changes
JUMP = 0.25  # of an output's range, between neighbours
ALIKE = 1e-3  # of their size: values that differ by less are one sentinel, as those of a penalty are
# A value is worth trying as a sentinel beyond this many times the range of the others, if it is repeated or alone.
REMOTE_IF_REPEATED = 2.0
REMOTE_IF_ALONE = 1e3
TIE_PRICE = 1.0  # in log probability, for each exact tie that a reading puts down to chance
FEWEST_ORDINARY = 4  # values that must be left to show what is ordinary

# What can be made of each end of an output's values.
AS_IT_COMES, AS_CLIPPED, AS_SENTINEL = range(3)
END_READINGS = 9  # each of those at the low end, with each at the high end
# Of which calls only the side of the limit can be read.
NO_SIDE, SAFE_SIDE, UNSAFE_SIDE, BOTH_SIDES = range(4)
READINGS = END_READINGS + 3


class Reading(NamedTuple):
    """How each output is read. Both fields have shape `(outputs,)`.

    Attributes:
        ends: what is made of the low end, plus three times what is made of the high end.
        sides: of which calls only the side of the limit is read. The others are read as `ends` says.
    """

    ends: Array
    sides: Array

    @property
    def place(self) -> Array:
        """The reading's place among the `READINGS`."""
        return jnp.where(self.sides == NO_SIDE, self.ends, END_READINGS - 1 + self.sides)


class End(NamedTuple):
    """What may be made of one end of an output's values. Each field has a first axis for the three ways.

    Attributes:
        marks: the mark of each call, without its sign. Shape `(3, rows)`.
        is_open: whether the data give cause to try it.
        price: in log probability. To believe a remote value costs the log of how remote it is, and to take a plateau
            for part of a smooth function costs `TIE_PRICE` for each call on it but one.
    """

    marks: Array
    is_open: Array
    price: Array


class Suspects(NamedTuple):
    """The values that may not be what they seem.

    Attributes:
        low, high: the `End` of each output, stacked.
        neighbours: which calls are right beside each other, or are the same. Shape `(rows, rows)`.
        any: whether each output has a suspect end, or a jump between neighbours.
    """

    low: End
    high: End
    neighbours: Array
    any: Array


class _Extreme(NamedTuple):
    """The calls that hold the highest of some values."""

    value: Array
    alike: Array
    tied: Array
    is_plateau: Array
    remoteness: Array  # above one, the value may be a sentinel
    is_outsized: Array  # whether it is larger in magnitude than all the others


def can_read_sides(task: Task) -> np.ndarray:
    """For each output, whether it may be read only for its side of the limit."""
    return roles_of(task).is_side_enough & (task.noise is None and not task.gradient)


def _extreme(z: Array, y: Array, rows: Array, is_declared: Array) -> _Extreme:
    top = highest(y, rows)
    least_magnitude = -highest(-jnp.abs(y), rows)
    alike = rows & (y >= top - ALIKE * (jnp.abs(top) - least_magnitude))
    tied = rows & (y == top)
    rest = rows & ~alike

    # Ties on the faces of the cube, or along one of its axes, come from symmetry or from an idle variable.
    is_inner = tied & (jnp.abs(jnp.abs(z - 0.5) - 0.5) > 1e-6).all(1)
    offsets = jnp.abs(z - z[is_inner.argmax()][None])
    is_apart = tied & (offsets.min(1) > 1e-6) & (offsets.max(1) > APART)
    is_stated = (tied & is_declared).any()
    is_plateau = ((is_inner.any() & is_apart.any()) | is_stated) & (rows & ~tied).any()

    # The least value is left out of the range if it can be, since it may be a sentinel too.
    second = highest(y, rest)
    bottom = -highest(-y, rest)
    spread = second + highest(-y, rest & (y > bottom))
    spread = jnp.where(spread > 0, spread, second - bottom)
    is_repeated = (tied.sum() > 1) | is_stated
    needed_gap = jnp.where(is_repeated & (spread > 0), REMOTE_IF_REPEATED, REMOTE_IF_ALONE)
    spread = jnp.where(spread > 0, spread, jnp.abs(second))  # where the others are all one value, its size must do
    remoteness = (top - second) / spread / needed_gap
    can_tell = rest.any() & (spread > 0) & ((rest.sum() >= FEWEST_ORDINARY) | (remoteness > REMOTE_IF_ALONE))
    is_outsized = jnp.abs(top) > highest(jnp.abs(y), rest & (y > bottom))
    return _Extreme(top, alike, tied, is_plateau, jnp.where(can_tell, remoteness, 0), is_outsized)


def _is_only_rounded(y: Array, rows: Array, extreme: _Extreme) -> Array:
    """Whether the ties at the highest value may come from rounding, since the next value is one step below it."""
    return extreme.value - highest(y, rows & ~extreme.tied) < 1.5 * rounding(y, rows, extreme.value)


def highest_plateau(data: Data, y: Array) -> Array:
    """Which calls share the highest of the values `y` exactly, if neither symmetry nor rounding explains that."""
    extreme = _extreme(data.z, y, data.ok, jnp.zeros_like(data.ok))
    return extreme.tied & extreme.is_plateau & ~_is_only_rounded(y, data.ok, extreme)


def _high_end(
    z: Array, y: Array, has_value: Array, ceiling: Array, limit: Array, is_sought: Array, can_clip: bool
) -> End:
    """The high end of the values `y`, which is the good one of an objective if it `is_sought`."""
    is_beyond = has_value & (y > ceiling)
    rows = has_value & ~is_beyond
    is_declared = rows & (y == ceiling)
    outer = _extreme(z, y, rows, is_declared)
    inner = _extreme(z, y, rows & ~outer.alike, is_declared)

    # Short of its limit, an output that is clipped never gets there, though the hidden one would.
    def may_be_clipped(extreme: _Extreme) -> Array:
        return extreme.is_plateau & ~(limit > extreme.value)

    # The best value of an objective is not thrown away if it is of an ordinary size, such as a loss of zero.
    def may_be_sentinel(extreme: _Extreme) -> Array:
        return (extreme.remoteness > 1) & ~(limit > extreme.value) & (extreme.is_outsized | ~is_sought)

    # Two plateaus and a sentinel leave no exact value if both are clipped, so they may be read as they come.
    inner_values = rows & ~outer.alike & ~inner.tied
    has_other_values = highest(y, inner_values) > -highest(-y, inner_values)

    declared = SENTINEL * is_beyond + CLIPPED * (is_declared & may_be_clipped(outer))
    clipped = jnp.where(outer.tied & may_be_clipped(outer), CLIPPED, declared)
    hidden = jnp.where(inner.tied & may_be_clipped(inner) & has_other_values, CLIPPED, declared)
    hidden = jnp.where(inner.alike & may_be_sentinel(inner), SENTINEL, hidden)
    sentinel = jnp.where(outer.alike, SENTINEL, hidden)

    is_clipping_open = (clipped != declared).any() & can_clip
    is_flat_optimum = is_clipping_open & is_sought & (outer.remoteness > 1)
    of_remoteness = jnp.log(jnp.clip(outer.remoteness, 1, 1e30)) * may_be_sentinel(outer)
    are_ties_odd = is_clipping_open & has_other_values & ~(is_sought & _is_only_rounded(y, rows, outer))
    of_ties = jnp.where(are_ties_odd, TIE_PRICE * (outer.tied.sum(dtype=y.dtype) - 1), 0)
    return End(
        marks=jnp.stack([declared, clipped, sentinel]).astype(jnp.int8),
        is_open=jnp.stack([~is_flat_optimum, is_clipping_open, may_be_sentinel(outer)]),
        price=jnp.stack([of_remoteness + of_ties, of_remoteness, 0 * of_ties]),
    )


def _jumps(y: Array, rows: Array, neighbours: Array) -> Array:
    """Which pairs of these rows are neighbours, and yet far apart in value."""
    span = highest(y, rows) + highest(-y, rows)
    return neighbours & rows[:, None] & rows[None] & (jnp.abs(y[:, None] - y[None]) > JUMP * span)


def find_suspects(task: Task, data: Data) -> Suspects:
    """The readings that the calls, as they came, give cause to try."""
    roles = roles_of(task)
    declared = array(((-np.inf, np.inf),) * task.outputs if task.censored is None else task.censored)
    signs = jnp.array([-1.0, 1.0])

    def ends_of(y: Array, has_value: Array, bounds: Array, role: Roles) -> End:
        def end(sign: Array, bound: Array) -> End:
            is_sought = role.is_objective & (sign * role.bad_side < 0)
            return _high_end(data.z, sign * y, has_value, sign * bound, sign * role.limit, is_sought, not task.gradient)

        return jax.vmap(end)(signs, bounds)

    ends = jax.vmap(ends_of)(data.outputs.T, data.has_value.T, declared, roles)
    is_suspect = ends.is_open[:, :, 1:].any((1, 2)) | ends.marks[:, :, AS_IT_COMES].any((1, 2))
    neighbours = jax.lax.map(data.distances, data.z, batch_size=len(data.z) if len(data.z) <= 256 else 64) < NEIGHBOUR
    if task.noise is None:
        is_suspect |= jax.lax.map(lambda y: _jumps(y, data.ok, neighbours).any(), data.outputs.T)
    low = jax.tree.map(lambda field: field[:, 0], ends)
    high = jax.tree.map(lambda field: field[:, 1], ends)
    return Suspects(low, high, neighbours, is_suspect)


def is_unsafe(task: Task, data: Data) -> Array:
    """Which values lie beyond their output's limit. Shape `(rows, outputs)`."""
    roles = roles_of(task)
    return roles.bad_side[None] * (data.outputs - roles.limit[None]) > 0


def _outliers(y: Array, rows: Array, neighbours: Array) -> Array:
    """Rows that half of their neighbours contradict, and that lie further than those from the bulk of the values."""
    oddness = jnp.abs(y - jnp.nanmedian(jnp.where(rows, y, jnp.nan)))
    contradictions = (_jumps(y, rows, neighbours) & (oddness[None] < oddness[:, None])).sum(1)
    return (contradictions > 0) & (2 * contradictions >= (neighbours & rows[None]).sum(1))


def marks_of(task: Task, data: Data, suspects: Suspects, reading: Reading) -> Array:
    """The `Data.marks` of a reading. An end that is no longer suspect is read as it comes."""
    outputs = np.arange(task.outputs)

    def at_end(end: End, way: Array) -> Array:
        return end.marks[outputs, jnp.where(end.is_open[outputs, way], way, AS_IT_COMES)].T

    high = at_end(suspects.high, reading.ends // 3)
    low = at_end(suspects.low, reading.ends % 3)
    marks = jnp.where(high >= low, high, -low)

    if can_read_sides(task).any():
        unsafe = is_unsafe(task, data)
        is_read_so = reading.sides[None] & jnp.where(unsafe, UNSAFE_SIDE, SAFE_SIDE) != 0
        is_declared_sentinel = jnp.maximum(suspects.low.marks, suspects.high.marks)[:, AS_IT_COMES].T == SENTINEL
        # A sentinel beyond the limit stays one if other calls show what an ordinary failure looks like.
        is_sentinel = jnp.abs(marks) == SENTINEL
        fails_ordinarily = (data.has_value & unsafe & ~is_sentinel).any(0, keepdims=True)
        stays_a_sentinel = is_declared_sentinel | (is_sentinel & unsafe & fails_ordinarily)
        directions = jnp.where(unsafe, 1, -1) * roles_of(task).bad_side[None]
        marks = jnp.where(data.has_value & is_read_so & ~stays_a_sentinel, SIDE * directions, marks)

    if task.noise is None:
        has_value = data.ok[:, None] & (jnp.abs(marks) <= CLIPPED)
        jobs = data.outputs.T, has_value.T
        is_outlier = jax.lax.map(lambda job: _outliers(job[0], job[1], suspects.neighbours), jobs)
        marks = jnp.where(is_outlier.T, OUTLIER, marks)
    return marks.astype(jnp.int8)


def _is_safe_sentinel(task: Task, marks: Array) -> Array:
    roles = roles_of(task)
    has_safe_side = ~jnp.isnan(roles.limit) & ~roles.is_two_sided & (not task.gradient)
    return (marks * roles.bad_side[None] == -SENTINEL) & has_safe_side[None]


def is_left_out(task: Task, marks: Array) -> Array:
    """Which values take their call out of the models. Shape `(rows, outputs)`."""
    return (marks == OUTLIER) | ((jnp.abs(marks) == SENTINEL) & ~_is_safe_sentinel(task, marks))


def with_marks(task: Task, data: Data, marks: Array) -> Data:
    """The data with these marks, but with no call left out. A sentinel on the safe side of a limit says it is met."""
    limits = roles_of(task).limit.astype(data.y.dtype)
    values = jnp.where(_is_safe_sentinel(task, marks), limits[None], data.outputs)
    return data._replace(y=data.y.at[:, :, 0].set(values), marks=marks)


def screened(task: Task, data: Data, suspects: Suspects, reading: Reading) -> Data:
    """The data as a reading leaves them. Outliers are left out, and sentinels that say nothing make failed calls."""
    marks = marks_of(task, data, suspects, reading)
    left_out = is_left_out(task, marks)
    if data.partial is not None:  # Such a row has no whole call for the marks to be about.
        marks = marks * ~(data.is_partial & left_out.any(1))[:, None]
        data = data._replace(partial=data.partial & ~left_out.any(1, keepdims=True))
    return with_marks(task, data, marks)._replace(
        repeats=data.repeats * ~left_out.any(1), failed=data.failed | (left_out & (marks != OUTLIER)).any(1)
    )
