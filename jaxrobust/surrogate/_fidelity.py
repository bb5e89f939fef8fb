"""On which fidelity to make a call."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import CALLS_PER_UNIT, Space, Task, checks, known
from jaxrobust.surrogate._output import Output
from jaxrobust.surrogate._placement import is_new
from jaxrobust.surrogate._posterior import Posterior

CLOSING_CALLS = 3  # go to the true fidelity, since what a coarse one teaches could no longer be checked
CHECK_EVERY = 6  # so does every sixth call, so that the model cannot come to trust a coarse fidelity unseen
COARSE_DESIGN = 2  # times the usual initial design, which covers a line but may miss a basin in more dimensions


def _true_initial(space: Space) -> int:
    """How many calls of the initial design are on the true fidelity."""
    return min(space.dimension + 2, 8)


def initial_with_fidelities(task: Task, usual: int, budget: int, earlier: int) -> int:
    """The size of the initial design: a few true calls, and the coarse ones that half of the budget pays for."""
    true_calls = _true_initial(task.space)
    checks.count("with fidelities, the budget", budget + earlier, true_calls + 4)
    coarse_price = np.nan_to_num(known(task.fidelities)[:-1].mean(), nan=0.5)
    affordable = (budget / 2 - true_calls) / coarse_price
    wanted = min(task.space.dimension, COARSE_DESIGN) * usual
    return true_calls + int(np.clip(affordable, 3, wanted))


def on_fidelities(space: Space, points: Array) -> Array:
    """An initial design whose first calls are on the true fidelity, at points that coarse calls then repeat."""
    index = np.arange(len(points))
    true_calls = _true_initial(space)
    is_true = index < true_calls
    fidelities = np.where(is_true, space.coarse, index % space.coarse)
    return points[np.where(is_true, index, index - true_calls)].at[:, -1].set(fidelities)


def at_best_fidelity(posterior: Posterior, point: Array) -> Array:
    """The point on the fidelity that removes most of the true one's variance there, for its cost."""
    task, space = posterior.problem, posterior.space
    points = jnp.tile(point, (space.coarse + 1, 1)).at[:, -1].set(np.arange(space.coarse + 1))
    z = space.unit(points)

    def removed(output: Output) -> Array:
        return output._reduction(z, z[-1:], jnp.ones(1))

    worth = jnp.nan_to_num(jax.lax.map(removed, posterior.planned).sum(0) / task.price(points))
    is_allowed = _coarse_is_allowed(posterior, points).at[-1].set(True)
    return points[jnp.where(is_allowed, worth, -1).argmax()]


def _coarse_is_allowed(posterior: Posterior, points: Array) -> Array:
    task, data = posterior.problem, posterior.data
    made = data.ok | data.failed
    coarse_calls = (made & ~task.space.is_true(data.z)).sum()
    true_calls = made.sum() - coarse_calls + posterior.calls_left

    is_free_step = (posterior.calls_left > CLOSING_CALLS) & (posterior.step % CHECK_EVERY != 0)
    fits_the_buffer = coarse_calls + 1 < (CALLS_PER_UNIT - 1) * true_calls
    costs_under_half = task.price(points) * coarse_calls < true_calls
    is_unknown = jax.vmap(lambda point: is_new(task, data, posterior.pending, point))(points)
    return is_free_step & fits_the_buffer & costs_under_half & (is_unknown | (task.noise is not None))
