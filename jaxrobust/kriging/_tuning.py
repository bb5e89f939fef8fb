"""The search for a family's hyperparameters: a descent from the last fit, and others from fresh starts."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust.kriging._hyperparameters import Assumptions, Hyper, Sample
from jaxrobust.kriging._likelihood import degrees_of_freedom, exact_system, exact_values, misfit
from jaxrobust.kriging._linalg import first_true, inverse_factor, regress
from jaxrobust.kriging._warp import BOTH_TAILS, HIGH_TAIL, LINEAR, LOW_TAIL, STRENGTHS, Warp
from jaxrobust.search import descend, if_needed, nan_to_worst, select

if TYPE_CHECKING:
    from jaxrobust.kriging._family import Family

FRESH_STARTS = 32  # the most that one search can use
RESCUE_STARTS = 3  # the most that are tried, though none is due, while no position can be factorized
FIRST_STEP = 0.04  # the length of a descent's first step in the unit cube
TRIED_STRENGTHS = (0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 19, 22, 26, 30)

# A position ends with the warp's strength and kind, if the family has a warp.
WARP = slice(-2, None)
WARP_KIND = -1


class Effort(NamedTuple):
    """How hard to search. The fields are the arguments of `Family.tune` that have their names."""

    restarts: ArrayLike
    warm_passes: ArrayLike
    passes: int
    rewarp: ArrayLike


class _Search(NamedTuple):
    descents: Array  # how many have been made; the first is the warm one
    best: Hyper
    least_loss: Array


def _candidate_warps(warp: Warp, sample: Sample) -> Array:
    """Strengths and kinds to try, as the last two entries of a position: a grid, and the plain logarithm."""
    grid = [(1, LINEAR), *itertools.product(TRIED_STRENGTHS, (HIGH_TAIL, LOW_TAIL, BOTH_TAILS))]

    # For outputs that have one sign, this warp is their logarithm.
    least_magnitude = jnp.where(sample.mask, jnp.abs(sample.values[:, 0]), jnp.inf).min()
    strength = jnp.log1p(warp.span / least_magnitude)
    kind = jnp.where(warp.pivot > 0, HIGH_TAIL, LOW_TAIL)

    candidates = jnp.concatenate([jnp.array(grid), jnp.stack([strength, kind])[None]])
    upper_bounds = np.array([[STRENGTHS[1], BOTH_TAILS]])
    return jnp.clip(candidates / upper_bounds, 0, 1)


def _with_likeliest_warp(family: Family, position: Array, sample: Sample, assumptions: Assumptions) -> Array:
    """The position with the likeliest of many warps for its kernel, all judged on one factorization."""
    current = family.decode(position, sample, assumptions)
    system = exact_system(current, sample)
    inverse = inverse_factor(system.matrix)
    whitened_basis = inverse @ system.basis
    freedom = degrees_of_freedom(family, sample, terms=system.basis.shape[1])

    def misfit_under(warp: Array) -> Array:
        decoded = family.decode(jnp.concatenate([position[: WARP.start], warp]), sample, assumptions)
        residual = regress(inverse @ exact_values(decoded, sample), whitened_basis).residual
        return nan_to_worst(misfit(decoded, sample, freedom, residual @ residual))

    others = _candidate_warps(current.warp, sample).astype(position.dtype)
    warps = jnp.concatenate([position[None, WARP], others])
    misfits = jax.vmap(misfit_under)(warps)
    return position.at[WARP].set(warps[first_true(misfits == misfits.min())])


def tune(family: Family, sample: Sample, warm: Hyper, shift: Array, effort: Effort, assumptions: Assumptions) -> Hyper:
    """The best end of all the descents. `Family.tune` describes the arguments."""
    fresh_positions = family.starts(shift, FRESH_STARTS)
    # A descent stops when its next step promises less than this gain in log likelihood.
    tolerance = 0.02 if family.regularized else 1e-4

    def needs_another(search: _Search) -> Array:
        is_due = search.descents <= effort.restarts
        has_failed = jnp.isinf(search.least_loss) & jnp.greater(effort.warm_passes, 0)
        return is_due | (has_failed & (search.descents <= RESCUE_STARTS))

    def descend_once(search: _Search) -> _Search:
        is_warm = search.descents == 0
        fresh = Hyper(fresh_positions[search.descents - 1], jnp.zeros_like(warm.inverse_hessian))
        start = select(is_warm, warm, fresh)
        passes = jnp.where(is_warm, effort.warm_passes, effort.passes)

        if family.warp:
            before = start.position
            should_choose = jnp.where(is_warm, effort.rewarp, before[WARP_KIND] > 0)
            after = if_needed(should_choose, lambda: _with_likeliest_warp(family, before, sample, assumptions), before)
            # Under another kind of warp the old curvature is of no use, and the descent is as long as a fresh one.
            is_new_kind = jnp.abs(after[WARP_KIND] - before[WARP_KIND]) > 0.1
            start = Hyper(after, jnp.where(is_new_kind, 0, start.inverse_hessian))
            passes = jnp.where(is_new_kind, effort.passes, passes)

        end = descend(
            lambda position: family.loss(position, sample, assumptions),
            start.position,
            passes,
            reach=FIRST_STEP,
            tolerance=tolerance,
            inverse_hessian=start.inverse_hessian,
        )
        best = select(end.value < search.least_loss, Hyper(end.x, end.inverse_hessian), search.best)
        return _Search(search.descents + 1, best, jnp.minimum(end.value, search.least_loss))

    unsearched = _Search(jnp.int32(0), warm, jnp.array(jnp.inf, shift.dtype))
    best = jax.lax.while_loop(needs_another, descend_once, unsearched).best
    if assumptions.length_scales is None and assumptions.shape is None:
        return best
    # The loss ignored the entries that are fixed. With their values written in, the position alone gives the model.
    hyperparameters = assumptions.imposed_on(family.hyperparameters(best.position))
    return best._replace(position=family.position(hyperparameters))
