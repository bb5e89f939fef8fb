"""The few directions that matter among many inputs: the active subspace of a model's limit state (Constantine 2015).

They are the leading eigenvectors of the mean of `n n'` over the normal scores, where `n` is the unit gradient. Each
eigenvalue is that direction's share of the gradients.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

GRADIENTS = 128  # at so many random scores
MOST_DIRECTIONS = 8
MARGIN = 2  # A direction must have this many times the largest share that chance gives to any.


def active_directions(normals_at: Callable[[Array], Array], size: int, key: Array) -> Array:
    """Orthonormal rows, of shape `(MOST_DIRECTIONS, size)`, with rows of zeros if fewer directions stand out.

    `normals_at` maps rows of scores to the limit state's unit gradients there.
    """
    normals = normals_at(jax.random.normal(key, (GRADIENTS, size)))
    shares, axes = jnp.linalg.eigh(normals.T @ normals / GRADIENTS)
    by_chance = (1 + math.sqrt(size / GRADIENTS)) ** 2 / size  # the edge of Marchenko and Pastur's distribution
    stands_out = shares > MARGIN * by_chance
    return jnp.where(stands_out[:, None], axes.T, 0)[-MOST_DIRECTIONS:]
