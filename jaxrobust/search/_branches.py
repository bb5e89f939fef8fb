"""Branches and loops over pytrees that stay cheap under `jax.vmap`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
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


class Packing(Generic[Tree]):
    """A pytree of numbers as one array. A loop spends a kernel or two on each array that it carries, however small.

    Args:
        example: a pytree with the shapes and types to pack. Its integers must be exact as floating-point numbers.
        leading: the axes with which every leaf begins, and which the array keeps.
    """

    def __init__(self, example: Tree, leading: tuple[int, ...] = ()) -> None:
        self._leaves, self._structure = jax.tree.flatten(example)
        self._leading = leading
        self._dtype = np.result_type(*(leaf.dtype for leaf in self._leaves if jnp.issubdtype(leaf.dtype, jnp.floating)))

    def packed(self, tree: Tree) -> Array:
        """All the numbers, side by side along a last axis."""
        rows = [leaf.reshape(*self._leading, -1).astype(self._dtype) for leaf in jax.tree.leaves(tree)]
        return jax.lax.concatenate(rows, len(self._leading))

    def unpacked(self, packed: Array) -> Tree:
        """The inverse of `packed`."""
        sizes = [math.prod(leaf.shape[len(self._leading) :]) for leaf in self._leaves]
        rows = jax.lax.split(packed, sizes, len(self._leading))
        leaves = [row.reshape(leaf.shape).astype(leaf.dtype) for row, leaf in zip(rows, self._leaves, strict=True)]
        return jax.tree.unflatten(self._structure, leaves)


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

    zero = jnp.int32(0)
    at_first = is_running(zero, searches)
    packing = Packing(searches, at_first.shape)

    def any_is_running(carry: tuple[Array, Array, Array]) -> Array:
        _, running, _ = carry
        return _in_any_run(running.any())

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, running, packed = carry
        stepped = packing.packed(step(count, packing.unpacked(packed)))
        packed = jnp.where(running[..., None], stepped, packed)
        return count + 1, running & is_running(count + 1, packing.unpacked(packed)), packed

    _, _, ended = jax.lax.while_loop(any_is_running, advance, (zero, at_first, packing.packed(searches)))
    return packing.unpacked(ended)
