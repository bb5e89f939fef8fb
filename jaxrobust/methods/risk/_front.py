"""The geometry of a Pareto front: dominance, and the scalar problems whose solutions spread along it.

Each design of a front answers one *reference point* on a simplex, from which it minimizes the highest excess of the
scaled objectives (Pascoletti and Serafini 1984). The reference points are evenly spread, and so is the front.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust.surrogate import Space

AUGMENTATION = 1e-3  # The weight of the sum of the objectives, which keeps dominated designs from tying.


def reference_points(objectives: int, size: int) -> np.ndarray:
    """Points that are spread over a simplex and include its corners. Shape `(size, objectives)`."""
    if objectives == 2:
        return np.stack([np.linspace(0, 1, size), np.linspace(1, 0, size)], 1)

    from scipy.stats import qmc  # It is slow to import, and only three objectives need it.

    uniform = qmc.Sobol(2, rng=0).random_base2(size.bit_length())[: size - 3]
    inner = np.diff(np.sort(uniform, 1), prepend=0, append=1, axis=1)
    return 1.5 * np.vstack([np.eye(3), inner])


def undominated(objectives: Array, is_allowed: Array) -> Array:
    """Which of the allowed rows of `objectives` no other allowed row dominates. Of equal rows, the first counts."""
    # Entry [i, j] of each matrix says how row j compares with row i.
    is_no_worse = (objectives[None] <= objectives[:, None]).all(2) & is_allowed[None]
    comes_earlier = np.tri(len(is_allowed), k=-1, dtype=bool)
    dominates = is_no_worse & (~is_no_worse.T | comes_earlier)
    return is_allowed & ~dominates.any(1)


class Scaling(NamedTuple):
    """The box that a front spans. Both fields have shape `(objectives,)`.

    Attributes:
        ideal: the least value of each objective.
        extent: its range along the front.
    """

    ideal: Array
    extent: Array

    @classmethod
    def of_front(cls, objectives: Array, is_allowed: Array, least_extent: Array) -> Scaling:
        """That of the undominated among the allowed rows of `objectives`."""
        front = jnp.where(undominated(objectives, is_allowed)[:, None], objectives, jnp.nan)
        ideal = jnp.nanmin(front, 0)
        return cls(ideal, jnp.maximum(jnp.nanmax(front, 0) - ideal, least_extent))

    def excesses(self, objectives: Array, reference: Array) -> Array:
        """How far each scaled objective lies above one reference point, for rows of shape `(n, objectives)`."""
        scaled = (objectives - self.ideal[None]) / self.extent[None]
        return scaled - reference[None] + AUGMENTATION * scaled.sum(1, keepdims=True)

    def scores(self, objectives: Array, references: Array) -> Array:
        """The highest excess of each row over each reference point. Shape `(len(references), n)`."""
        return jax.vmap(lambda reference: self.excesses(objectives, reference).max(1))(references)


def candidates_around(space: Space, front: Array, key: Array) -> Array:
    """Valid unit designs: the front, its mutations at many scales, blends of neighbours, and some from all over."""
    scale_key, mutation_key, blend_key, fresh_key = jax.random.split(key, 4)
    size = len(front)
    scales = 10 ** jax.random.uniform(scale_key, (size, 1), minval=-2.5, maxval=-0.3)
    mutated = front + scales * jax.random.normal(mutation_key, front.shape)
    shares = jax.random.uniform(blend_key, (size, 1), minval=-1)
    blended = front + shares * (jnp.roll(front, 2, 0) - front)
    near = jnp.clip(jnp.concatenate([front, mutated, blended]), 0, 1)
    return jnp.concatenate([space.snap(near), space.designs(fresh_key, 2 * size)])
