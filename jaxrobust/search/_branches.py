"""Choices between pytrees, which stay real branches under `jax.vmap`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def typed_like(new: Any, old: Any) -> Any:
    """`new` with the dtypes of `old`, as loops and branches require."""

    def cast(a: Any, b: Any) -> Any:
        dtype = jax.typeof(b).dtype
        return a if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) else jnp.asarray(a, dtype)

    return jax.tree.map(cast, new, old)


@custom_vmap
def _in_any_run(condition: Array) -> Array:
    return condition


@custom_vmap
def _in_this_run(condition: Array) -> Array:
    """Given that it holds in some run. For a single run that is a constant, so XLA drops the choice."""
    return jnp.ones_like(condition)


_in_any_run.def_vmap(lambda size, batched, condition: (_in_any_run(condition.any(0)), False))
_in_this_run.def_vmap(lambda size, batched, condition: (condition, True))


def if_needed(condition: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute()` if `condition` holds. Under `vmap`, `lax.cond` would always compute it; this, if any run needs it."""
    condition = jnp.asarray(condition, bool)

    def chosen() -> Any:
        return select(_in_this_run(condition), typed_like(compute(), otherwise), otherwise)

    return jax.lax.cond(_in_any_run(condition), chosen, lambda: otherwise)
