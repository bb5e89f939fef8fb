"""The search for modes of failure that no call has hinted at, on a sphere in the space of normal scores."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxrobust.methods.reliability._limit_state import model_inputs
from jaxrobust.methods.reliability._mixture import System
from jaxrobust.surrogate import Posterior, Space

NEGLIGIBLE = 0.02  # The shell lies where a hidden half-space would add no more than this share of the probability.
RADII = 2.5, 6.0  # Its radius stays in this range.
DRIFT = 0.15  # The search starts again once the radius has changed by this share.
DIRECTIONS = 256


def radius_for(probability: Array) -> Array:
    """The radius of the shell, in standard deviations."""
    rarer_side = jnp.minimum(probability, 1 - probability)
    return jnp.clip(-ndtri(NEGLIGIBLE * rarer_side), *RADII)


class Shell(NamedTuple):
    """How far the search has got: the `radius` at which it began, and how many `calls` it has made there."""

    radius: Array
    calls: Array

    def moved_to(self, radius: Array) -> Shell:
        """The same search if the radius is much the same, and otherwise a new one."""
        has_drifted = jnp.abs(radius - self.radius) > DRIFT * radius
        calls = jnp.where(has_drifted, 0, self.calls)
        return Shell(jnp.where(calls == 0, radius, self.radius), calls)

    def is_searched(self, space: Space) -> Array:
        """Whether there were calls enough for both ends of each axis, and for as many places again between them."""
        size = space.scenario_size
        needed = 2 if size == 1 else 4 * size + 4
        return self.calls >= needed


def emptiest_scenario(posterior: Posterior, system: System, probability: Array, key: Array) -> Array:
    """The place on the shell that is furthest from any call, among those that the model puts on the likelier side."""
    space, data = posterior.space, posterior.data
    size = space.scenario_size
    directions = jnp.concatenate([jnp.eye(size), -jnp.eye(size), jax.random.normal(key, (DIRECTIONS, size))])
    scores = radius_for(probability) * directions / jnp.linalg.norm(directions, axis=1, keepdims=True)
    scenarios = space.sample(scores)

    called = jnp.where((data.ok | data.failed)[:, None], data.z, jnp.nan)
    if posterior.pending is not None:
        called = jnp.concatenate([called, space.unit(posterior.pending)])
    squared_distances = ((model_inputs(space, scenarios)[:, None] - called[None]) ** 2).sum(-1)
    clearance = jnp.nanmin(squared_distances, 1)

    # The axes are preferred, since many modes are set off by one input alone.
    is_on_an_axis = np.arange(len(scores)) < 2 * size
    mean, _ = system(scores)
    is_on_likelier_side = (mean > 0) == (probability > 0.5)
    worth = clearance * jnp.where(is_on_an_axis, 2, 1) * jnp.where(is_on_likelier_side, 1, 1e-3)
    return scenarios[worth.argmax()]
