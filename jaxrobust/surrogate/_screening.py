"""Values that are not what they seem: clipped, sentinels for a run that diverged, outliers, and rounded."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Task, array, in_output_units
from jaxrobust.surrogate._data import CLIPPED, OUTLIER, SENTINEL, Data
from jaxrobust.surrogate._estimate import Estimate
from jaxrobust.surrogate._roles import roles_of

APART = 0.02  # of the cube: two calls that far apart do not tie exactly by chance
NEIGHBOUR = 1e-3  # within which a smooth output hardly changes
JUMP = 0.25  # of the outputs' range, between neighbours, one of which must then be wrong
# The gap that sets a sentinel apart, over the range of the other values, if it is repeated, round, or neither.
GAPS = 2.0, 5.0, 1e6
MOST_DIGITS = 7


def _on_grid(y: Array, step: Array) -> Array:
    return jnp.abs(y - step * jnp.round(y / step)) <= 8 * jnp.finfo(y.dtype).eps * jnp.abs(y)


def _decade(y: Array) -> Array:
    return 10 ** jnp.floor(jnp.log10(jnp.where(y == 0, 1, jnp.abs(y))) + 1e-12)


def rounding(y: Array, ok: Array, at: Array) -> Array:
    """The step near `at` to which all values are rounded, by digits or by decimals; zero if they are not."""
    steps = 10.0 ** -jnp.arange(MOST_DIGITS if y.dtype == jnp.float64 else 4)
    widest = _decade(jnp.where(ok, jnp.abs(y), 0).max())

    def coarsest(decades: Array) -> Array:
        fits = (_on_grid(y[None], steps[:, None] * decades[None]) | ~ok[None]).all(1)
        return jnp.where(fits, steps, 0).max()

    step = jnp.maximum(coarsest(_decade(y)) * _decade(at), coarsest(widest[None]) * widest)
    return jnp.where(step < 0.1 * (_highest(y, ok) + _highest(-y, ok)), step, 0)


def objective_rounding(task: Task, data: Data, answer: Estimate) -> Array:
    """The step to which the answer's value is rounded, if it is in the units of an output that is."""
    term = task.terms[0]
    if task.objectives == 0 or term.is_closed_form or not in_output_units(term.measure):
        return jnp.zeros(())
    return rounding(data.outputs[:, term.output], data.ok, answer.values[0])


def _highest(y: Array, rows: Array) -> Array:
    return jnp.where(rows, y, -jnp.inf).max()


def _top_marks(z: Array, y: Array, ok: Array, ceiling: Array, limit: Array, thorough: bool) -> Array:
    """CLIPPED or SENTINEL for the rows that hold the highest value, if that is no ordinary one."""
    top, bottom, ordinary = _highest(y, ok), -_highest(-y, ok), -_highest(-jnp.abs(y), ok)
    group = ok & (y >= top - 1e-3 * jnp.abs(jnp.abs(top) - ordinary))
    rest, tied = ok & ~group, ok & (y == top)
    second = _highest(y, rest)
    gap, spread = top - second, second + _highest(-y, rest & (y > bottom))
    # Ties on the faces of the cube, or along one of its axes, come from symmetry or from an idle variable.
    inner = (jnp.abs(jnp.abs(z - 0.5) - 0.5) > 1e-6).all(1)
    offsets = jnp.abs(z - z[(tied & inner).argmax()][None])
    repeated = (tied & inner).any() & (tied & (offsets.min(1) > 1e-6) & (offsets.max(1) > APART)).any()
    step = rounding(y, rest, top) if thorough else 0
    nines = jnp.abs(top) > 9.989 * _decade(top)
    neat = (_on_grid(top, _decade(top) / 100) | nines) & (((tied & inner).any() & (step == 0)) | (gap > 1e3 * spread))
    needed = jnp.where(repeated | (top >= ceiling), GAPS[0], jnp.where(neat, GAPS[1], GAPS[2]))
    sentinel = (spread > 0) & (gap > jnp.where(rest.sum() > 4, needed, GAPS[2]) * spread)
    plateau = repeated & ((top - _highest(y, ok & ~tied) > 1.5 * step) | (4 * tied.sum() > ok.sum()))
    # Short of its limit, an output that is clipped never gets there, though the hidden one would.
    clipped = (plateau | (top == ceiling)) & (ok & ~tied).any() & ~(limit > top)
    marks = jnp.where(sentinel, SENTINEL * group, CLIPPED * (clipped & tied))
    return jnp.where(ok & (y > ceiling), SENTINEL, marks).astype(jnp.int8)


def _end_marks(problem: Task, data: Data, thorough: bool) -> Array:
    declared = array(((-np.inf, np.inf),) * problem.outputs if problem.censored is None else problem.censored)

    def one(y: Array, ends: Array, limit: Array) -> Array:
        signs = jnp.array([-1.0, 1.0])
        low, high = jax.vmap(lambda s, end: _top_marks(data.z, s * y, data.ok, s * end, s * limit, thorough))(
            signs, ends
        )
        return jnp.where(high > 0, high, -low)

    return jax.vmap(one, (1, 0, 0), 1)(data.y[:, :, 0], declared, roles_of(problem).limit)


def _jumps(data: Data, row: Array) -> tuple[Array, Array]:
    """Which calls are neighbours of a row, and for each output, which of them it is far from."""
    y, near = data.y[:, :, 0], data.ok & data.ok[row] & (data.distances(data.z[row]) < NEIGHBOUR)
    span = jnp.where(data.ok[:, None], y, -jnp.inf).max(0) - jnp.where(data.ok[:, None], y, jnp.inf).min(0)
    return near, near[:, None] & (jnp.abs(y - y[row][None]) > JUMP * span[None])


def _outliers(data: Data) -> Array:
    """Rows that most of their neighbours contradict, and that lie further than those from the bulk of the values."""
    y = data.y[:, :, 0]
    oddness = jnp.abs(y - jnp.nanmedian(jnp.where(data.ok[:, None], y, jnp.nan), 0)[None])

    def contradicted(row: Array) -> Array:
        near, jumps = _jumps(data, row)
        return 2 * (jumps & (oddness < oddness[row][None])).sum(0) >= near.sum() + ~near.any()

    return jax.lax.map(contradicted, jnp.arange(len(y)), batch_size=64)


def is_irregular(problem: Task, data: Data) -> Array:
    """A quick test of whether `screened` may find anything, given that it did not before the last call."""
    jump = problem.noise is None and _jumps(data, data.count - 1)[1].any()
    return _end_marks(problem, data, thorough=False).any() | jump


def screened(problem: Task, data: Data) -> Data:
    """The data with their `marks`.

    A sentinel makes a failed call, unless it lies on the safe side of a limit: then it says that the limit is met.
    Outliers are left out.
    """
    roles = roles_of(problem)
    limits, unsafe = roles.limit[None], roles.bad_side[None] * ~roles.is_two_sided[None]

    def peel(_: Any, data: Data) -> Data:
        found = _end_marks(problem, data, thorough=True)
        sentinel = jnp.abs(found) == SENTINEL
        safe = sentinel & (found * unsafe < 0) & ~jnp.isnan(limits) & (problem.gradient is None)
        failed = (sentinel & ~safe).any(1)
        return data._replace(
            y=data.y.at[:, :, 0].set(jnp.where(safe, limits, data.y[:, :, 0])),
            repeats=data.repeats * ~failed,
            failed=data.failed | failed,
            marks=jnp.where(jnp.abs(data.marks) == SENTINEL, data.marks, found),
        )

    # The second pass finds what lay hidden behind a sentinel.
    data = jax.lax.fori_loop(0, 2, peel, data._replace(marks=jnp.zeros(data.y.shape[:2], jnp.int8)))
    if problem.noise is not None:
        return data
    wrong = _outliers(data)
    return data._replace(repeats=data.repeats * ~wrong.any(1), marks=jnp.where(wrong, OUTLIER, data.marks))
