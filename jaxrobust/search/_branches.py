"""Branches and loops over pytrees that stay cheap under `jax.vmap`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees, as `jnp.where` chooses between two arrays.

    Args:
        condition: a boolean scalar, which may be traced.
        if_true: any pytree of arrays.
        if_false: a pytree of the same structure.

    Returns:
        The chosen pytree.
    """
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), if_true, if_false)


def take(stacked: Tree, index: ArrayLike) -> Tree:
    """One entry of a pytree whose leaves are stacked along their first axis."""
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def typed_like(new: Tree, old: Tree) -> Tree:
    """`new` with the dtypes of `old`, as loops and branches require."""

    def cast(leaf: Array, model: Array) -> Array:
        dtype = jax.typeof(model).dtype
        if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
            return leaf
        return jnp.asarray(leaf, dtype)

    return jax.tree.map(cast, new, old)


def over_outputs(function: Callable[..., Tree], *arguments: object) -> Tree:
    """`jax.vmap(function)(*arguments)`. XLA would copy a matrix for each product in a batch of one, so it sees none."""
    outputs = len(jax.tree.leaves(arguments)[0])
    if outputs > 1:
        return jax.vmap(function)(*arguments)
    return jax.tree.map(lambda leaf: leaf[None], function(*take(arguments, 0)))


def map_in_batches(function: Callable[[Array], Array], points: Array, batch_size: int | None) -> Array:
    """The function at each of the points: at all of them at once, or at `batch_size` at a time."""
    if batch_size is None:
        return jax.vmap(function)(points)
    return jax.lax.map(function, points, batch_size=batch_size)


@custom_vmap
def _in_any_run(condition: Array) -> Array:
    """The condition itself or, under `vmap`, whether it holds for any member of the batch."""
    return condition


@custom_vmap
def _in_this_run(condition: Array) -> Array:
    """The condition, given that it holds in some run. For a single run that is a constant, so XLA drops the choice."""
    return jnp.ones_like(condition)


_in_any_run.def_vmap(lambda size, batched, condition: (_in_any_run(condition.any(0)), False))
_in_this_run.def_vmap(lambda size, batched, condition: (condition, True))


def if_needed(condition: ArrayLike, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Compute a pytree only if a condition holds.

    Under `jax.vmap`, `jax.lax.cond` always computes both branches. This computes one only if some run needs it.

    Args:
        condition: a boolean scalar, which may be traced.
        compute: a function without arguments.
        otherwise: a pytree with the structure and the shapes of what `compute` returns.

    Returns:
        `compute()` with the dtypes of `otherwise` if the condition holds, and else `otherwise`.
    """
    condition = jnp.asarray(condition, bool)

    def chosen() -> Tree:
        return select(_in_this_run(condition), typed_like(compute(), otherwise), otherwise)

    return jax.lax.cond(_in_any_run(condition), chosen, lambda: otherwise)


def advance_together(
    step: Callable[[Array, Tree], Tree], is_running: Callable[[Array, Tree], Array], searches: Tree
) -> Tree:
    """Advance stacked searches in one loop, until the last of them has stopped.

    A search that has stopped keeps its state, so its result does not depend on the others. The count of steps is one
    scalar even under `vmap`, and so are the lengths of any inner loops that depend on it alone.

    Args:
        step: maps the count of steps so far and all the searches to their next states.
        is_running: maps the same to a flag for each search.
        searches: a pytree, whose leaves all begin with the axes of those flags.
    """

    def any_is_running(carry: tuple[Array, Array, Tree]) -> Array:
        _, running, _ = carry
        return _in_any_run(running.any())

    def advance(carry: tuple[Array, Array, Tree]) -> tuple[Array, Array, Tree]:
        count, running, states = carry

        def keep_if_stopped(new: Array, old: Array) -> Array:
            return jnp.where(jnp.expand_dims(running, range(running.ndim, old.ndim)), new, old)

        states = jax.tree.map(keep_if_stopped, step(count, states), states)
        return count + 1, running & is_running(count + 1, states), states

    zero = jnp.int32(0)
    _, _, ended = jax.lax.while_loop(any_is_running, advance, (zero, is_running(zero, searches), searches))
    return ended
