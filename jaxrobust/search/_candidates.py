"""How candidate points are ranked and chosen."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

INFEASIBLE = 1e12  # Every infeasible point has at least this merit.
HIGHEST_FEASIBLE = 1e11  # No feasible point has more.
UNROLLED = 3  # So few choices are cheaper without a loop.


def nan_to_worst(value: Array) -> Array:
    """The value with infinity in place of NaN, so that a minimum never picks it."""
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def merit(value: ArrayLike, violation: ArrayLike) -> Array:
    """One number that ranks feasible points by their value, ahead of the others by their violation.

    It is `min(value, 1e11)` where `violation <= 0`, and `1e12 (1 + log(1 + 1e6 violation))` elsewhere.

    Args:
        value: the objective, of any shape.
        violation: the highest of the constraints `g <= 0`, of the same shape.

    Returns:
        The merit, of which less is better. It is infinite where either argument is NaN.

    Examples:
        >>> bool(rb.search.merit(5.0, 0.0) < rb.search.merit(1.0, 0.1))
        True
    """
    violation = jnp.asarray(violation)
    if_infeasible = INFEASIBLE * (1 + jnp.log1p(1e6 * violation))
    if_feasible = jnp.minimum(value, HIGHEST_FEASIBLE)
    score = jnp.where(violation > 0, if_infeasible, if_feasible)
    return jnp.where(jnp.isnan(value + violation), jnp.inf, score)


def ranks(values: Array) -> Array:
    """The rank of each value from 0 up, with NaN last and ties in their given order."""
    values = nan_to_worst(values)
    index = jnp.arange(len(values), dtype=jnp.int32)

    def rank(i: Array) -> Array:
        comes_first = jnp.where(index < i, values <= values[i], values < values[i])
        # XLA may compute the two sides of a comparison apart and round them differently, so that a value beats itself.
        return (comes_first & (index != i)).sum(dtype=jnp.int32)

    # Counting needs no sort, which XLA cannot fuse into a loop. It is quadratic, so long vectors are sorted after all.
    if len(values) <= 200:
        return jax.vmap(rank)(index)
    if len(values) <= 8192:
        return jax.lax.map(rank, index)
    return index.at[jnp.argsort(values)].set(index)


def best_apart(points: Array, scores: Array, k: int, radius: float = 0.1) -> Array:
    """Choose points of low score that lie apart, as the starts of local searches should.

    Args:
        points: the candidates, of shape `(count, size)`.
        scores: one for each, of which less is better. None may be NaN.
        k: how many to choose.
        radius: no two lie closer than this, as long as others remain.

    Returns:
        Their indices, best first, of shape `(k,)`.

    Examples:
        >>> import jax.numpy as jnp
        >>> rb.search.best_apart(jnp.array([[0.0], [0.05], [0.5]]), jnp.array([1.0, 2.0, 3.0]), 2).tolist()
        [0, 2]
    """
    if k == 1:
        return scores.argmin(keepdims=True)

    def pick(remaining: Array, _: None) -> tuple[Array, Array]:
        best = remaining.argmin()
        is_near = ((points - points[best][None]) ** 2).sum(1) < radius**2
        return jnp.where(is_near, jnp.inf, remaining), best

    _, indices = jax.lax.scan(pick, scores, length=k, unroll=k <= UNROLLED)
    return indices
