"""The best step within a trust region, and the most that a design near its centre could gain.

Both come from quadratic programs on the local model. They are the passes of one loop, so that only one is compiled,
and each hands its multipliers to the next.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust.search import quadratic_step
from jaxrobust.surrogate._local_model import LocalModel
from jaxrobust.surrogate._local_rows import Rows
from jaxrobust.surrogate._posterior import Posterior

NEAR = 0.2  # of the cube along each axis of the region: the designs that the gap bound is about,
FARTHEST = 100.0  # as far as they lie within this many widths of the region
GAP_SCORE = 2.0  # standard deviations by which the bound takes each component of the gradient to be off
STEP_SCORE = 0.3  # The step does so at random by this many, which keeps the points from falling into a subspace.
PROBE = 0.25  # of the way to the design that sets the gap
CAUTION = 1.0  # standard deviations by which the step keeps within the constraints
ITERATIONS = 14  # of each quadratic program
ON_FACE = 1e-6  # of the region: a design this near to a bound is put on it
RATE = 0.6  # over the number of variables: the power of the curvatures by which one step changes the box
FLATTEST = 0.03  # of the largest curvature: what is flatter cannot be told from the model's errors


class Frame(NamedTuple):
    """A box around a design, over its continuous variables.

    Attributes:
        centre: a unit design.
        axes: orthonormal columns, of shape `(size, size)`.
        widths: the half-width along each axis.
    """

    centre: Array
    axes: Array
    widths: Array


class LocalStep(NamedTuple):
    """What the local model proposes.

    Attributes:
        design: the unit design to call.
        gain: by how much the model expects that to lower the objective.
        length: the size of the step, which is one at the edge of the region.
        gap: the most that a design near the centre could gain, at the model's own values of the objective.
        scenario: in a worst case, that of a row which is drawn by its share in the Lagrangian's error.
        stretch: a matrix that maps the box to one in which the Lagrangian is rounder.
        probe: a design on the way to the one that sets the gap.
    """

    design: Array
    gain: Array
    length: Array
    gap: Array
    scenario: Array
    stretch: Array
    probe: Array


class _Pass(NamedTuple):
    """One quadratic program: whether it is for the bound, its gradient's error, and whether it moves the design."""

    is_bound: Array | bool
    score: Array | float
    moves: Array | bool


_MULTIPLIERS = _Pass(is_bound=False, score=0.0, moves=False)
_BOUNDS = (_Pass(True, GAP_SCORE, False), _Pass(True, -GAP_SCORE, False))
_STEP = _Pass(is_bound=False, score=STEP_SCORE, moves=True)


def local_step(posterior: Posterior, rows: Rows, row: Array, frame: Frame, points: int, key: Array) -> LocalStep:
    """Fit the local model around one of the rows' designs, and solve its programs.

    Args:
        posterior, rows: those of the step.
        row: the index of the centre among the rows' designs.
        frame: the trust region around that design.
        points: how many of the nearest designs the model is fitted to.
        key: a JAX random key.
    """
    space = posterior.space
    free = np.flatnonzero(~space.discrete)
    size = len(free)
    plane = None if space.lattice is None else space.lattice.plane
    basis = frame.axes * frame.widths[None] * size**0.5  # The box's corners lie at |u| = 1.
    inverse = frame.axes.T / frame.widths[:, None] / size**0.5

    def coordinates(x: Array) -> Array:
        return (x[..., free] - frame.centre[free].reshape(*[1] * (x.ndim - 1), -1)) @ inverse.T

    at_centre = rows.values[row]
    model = _fitted(posterior, rows, at_centre, coordinates(rows.designs), frame, basis, points)
    is_objective = np.arange(len(at_centre)) < rows.objectives
    levels = at_centre - jnp.where(is_objective, at_centre[: rows.objectives].max(), 0)
    cheap_rows = slice(len(at_centre) - len(posterior.cheap(frame.centre)), None)
    faces = jnp.where(frame.centre[free] > 0.5, 1.0, -1.0)  # Each variable is kept from its nearer bound.
    sign_key, scenario_key = jax.random.split(key)
    signs = jax.random.rademacher(sign_key, (size,), basis.dtype)

    def moved_by(x: Array, move: Array) -> Array:
        moved = x[free] + basis @ move
        is_on_face = jnp.abs(moved - 0.5) > 0.5 - ON_FACE * frame.widths.min()
        moved = x.at[free].set(jnp.where(is_on_face, moved > 0.5, moved))
        return moved if plane is None else plane.restored(moved, jnp.asarray(space.discrete))

    def solve(carry: tuple[Array, Array], job: _Pass) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        x, multipliers = carry
        u = coordinates(x)
        changes, jacobian = model.changes(u), jax.jacfwd(model.changes)(u)
        values = (levels + changes).at[cheap_rows].set(posterior.cheap(x))
        margins = jnp.where(job.is_bound, -rows.below, rows.above + CAUTION * model.deviations(u))
        values += jnp.where(is_objective, 0, margins)
        jacobian += is_objective[:, None] * (job.score * model.slope_error(multipliers, signs))[None]
        curvatures, directions = jnp.linalg.eigh(jnp.nan_to_num(model.hessian(multipliers)))
        hessian = (directions * jnp.maximum(curvatures, 0)[None]) @ directions.T

        reach = jnp.where(job.is_bound, jnp.minimum(NEAR / frame.widths, FARTHEST), 1) / size**0.5
        move, multipliers = _scaled_step(
            hessian,
            values=jnp.concatenate([values, faces * (x[free] - 0.5) - 0.5]),
            jacobian=jnp.concatenate([jacobian, faces[:, None] * basis]),
            objectives=rows.objectives,
            start=u,
            reach=reach,
            normals=None if plane is None else plane.normals(x, jnp.asarray(space.discrete))[:, free] @ basis,
        )
        gain = -(values + jacobian @ move)[: rows.objectives].max() - move @ hessian @ move / 2

        moved = moved_by(x, jnp.where(job.is_bound, PROBE, 1) * move)
        return (jnp.where(job.moves, moved, x), multipliers[: len(levels)]), (gain, moved, curvatures, directions)

    # A single row is its own Lagrangian. Otherwise a first pass finds the multipliers, and two more correct the step.
    passes = (*_BOUNDS, _STEP) if len(levels) == 1 else (_MULTIPLIERS, *_BOUNDS, _STEP, _STEP, _STEP)
    jobs = _Pass(*(jnp.array(column) for column in zip(*passes, strict=True)))
    highest = jax.nn.one_hot(at_centre[: rows.objectives].argmax(), len(levels), dtype=basis.dtype)
    (x, multipliers), (gains, designs, curvatures, directions) = jax.lax.scan(solve, (frame.centre, highest), jobs)

    u = coordinates(x)
    slope = jnp.linalg.norm(multipliers[: rows.objectives] @ model.slopes[: rows.objectives])
    return LocalStep(
        design=x,
        gain=-(levels + model.changes(u))[: rows.objectives].max(),
        length=jnp.abs(u).max() * size**0.5,
        gap=jnp.where(jobs.is_bound, gains, 0).max(),
        scenario=_drawn_scenario(posterior, rows, multipliers * jnp.sqrt(model.variance), scenario_key),
        stretch=_stretch(curvatures[-1], directions[-1], slope),
        probe=designs[jnp.where(jobs.is_bound, gains, -jnp.inf).argmax()],
    )


def _drawn_scenario(posterior: Posterior, rows: Rows, weights: Array, key: Array) -> Array:
    if rows.scenarios is None:
        return posterior.answer.w
    scores = jnp.log(weights[: len(rows.scenarios)] + jnp.finfo(weights.dtype).tiny)
    is_simulated = ~jnp.isnan(rows.scenarios[:, 0])
    return rows.scenarios[jax.random.categorical(key, jnp.where(is_simulated, scores, -jnp.inf))]


def comparable(posterior: Posterior, rows: Rows, centre: Array) -> Array:
    """Which usable designs have the centre's discrete values, and are not the centre itself."""
    is_same = jnp.abs(rows.designs - centre[None]) <= posterior.data.resolution
    return rows.is_usable & (is_same | ~posterior.space.discrete[None]).all(1) & ~is_same.all(1)


def _fitted(
    posterior: Posterior, rows: Rows, at_centre: Array, u: Array, frame: Frame, basis: Array, points: int
) -> LocalModel:
    squares = jnp.where(comparable(posterior, rows, frame.centre), (u**2).sum(1), jnp.inf)
    nearness, nearest = jax.lax.top_k(-squares, min(points, len(u)))
    variables = basis / jnp.linalg.norm(basis, axis=1, keepdims=True)
    is_noisy = posterior.problem.noise is not None and posterior.problem.kind == "deterministic"
    return LocalModel.fit(u[nearest], rows.values[nearest] - at_centre[None], nearness > -jnp.inf, variables, is_noisy)


def _scaled_step(
    hessian: Array, values: Array, jacobian: Array, objectives: int, start: Array, reach: Array, normals: Array | None
) -> tuple[Array, Array]:
    """`quadratic_step` from `start` within `|u| <= reach`, for rows in any units."""
    is_objective = np.arange(len(values)) < objectives
    tiny = jnp.finfo(values.dtype).tiny ** 0.5
    hessian = reach[:, None] * hessian * reach[None]
    jacobian = jacobian * reach[None]
    slopes = jnp.abs(jacobian).sum(1) + tiny
    unit = slopes[:objectives].max() + jnp.trace(hessian)
    units = jnp.where(is_objective, unit, slopes)
    if normals is not None:
        normals = normals * reach[None]
        normals /= jnp.linalg.norm(normals, axis=1, keepdims=True) + tiny

    values -= jnp.where(is_objective, values[:objectives].max(), 0)
    scaled = jnp.clip(values / units, -4, 4)  # No step changes a row by more than two.
    lower, upper = -1 - start / reach, 1 - start / reach
    move, multipliers = quadratic_step(
        hessian / unit, scaled, jacobian / units[:, None], objectives, lower, upper, ITERATIONS, normals
    )
    return move * reach, jnp.where(scaled > -4, multipliers * unit / units, 0)


def _stretch(curvatures: Array, directions: Array, slope: Array) -> Array:
    """Lengthen the box where the Lagrangian is flat, and shorten it where it is curved. The volume stays."""
    floor = FLATTEST * (jnp.abs(curvatures).max() + slope) + jnp.finfo(slope.dtype).tiny
    logarithms = jnp.log(jnp.abs(curvatures) + floor)
    return directions * jnp.exp(-min(RATE / len(curvatures), 0.2) * (logarithms - logarithms.mean()))[None]
