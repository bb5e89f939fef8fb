"""On which level of fidelity to make a call."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust import kriging
from jaxrobust._statement import CALLS_PER_UNIT, Space
from jaxrobust.surrogate._placement import is_new
from jaxrobust.surrogate._posterior import Output, Posterior

CLOSING_CALLS = 3  # go to the true level, since what a coarse one teaches could no longer be checked
CHECKS = 6  # every sixth call does too, so that the model cannot come to trust a coarse level unseen


def true_initial(space: Space) -> int:
    """How many calls of the initial design are on the true level."""
    return min(space.dimension + 2, 8)


def on_levels(space: Space, points: Array) -> Array:
    """An initial design whose first calls are on the true level, at points that coarse calls then repeat."""
    index, first = np.arange(len(points)), true_initial(space)
    levels = np.where(index < first, space.coarse, index % space.coarse)
    return points[np.where(index < first, index, index - first)].at[:, -1].set(levels)


def at_best_level(posterior: Posterior, point: Array) -> Array:
    """The point on the level that removes most of the true level's variance there, for its cost."""
    problem, space, data = posterior.problem, posterior.space, posterior.data
    points = jnp.tile(point, (space.coarse + 1, 1)).at[:, -1].set(np.arange(space.coarse + 1))
    z = space.unit(points)

    def removed(output: Output) -> Array:
        matrix, floor = kriging.covariance(output.model, z), 100 * output.model.nugget * output.model.variance
        return matrix[-1] ** 2 / (jnp.maximum(jnp.diag(matrix), 0) + output.noise + floor)

    worth = jax.lax.map(removed, posterior.planned[problem.leaders]).sum(0) / problem.price(points)
    made = data.ok | data.failed
    coarse = (made & ~space.is_true(data.z)).sum()
    true = made.sum() - coarse + posterior.calls_left
    allowed = (posterior.calls_left > CLOSING_CALLS) & (posterior.step % CHECKS != 0)
    allowed &= (coarse + 1 < (CALLS_PER_UNIT - 1) * true) & (problem.price(points) * coarse < true)
    allowed &= jax.vmap(lambda point: is_new(problem, data, posterior.pending, point))(points) | (
        problem.noise is not None
    )
    return points[jnp.where(allowed, jnp.nan_to_num(worth), -1).at[-1].set(jnp.nan_to_num(worth[-1])).argmax()]
