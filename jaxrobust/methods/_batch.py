"""A queue of points that a method needs together, handed out one by one and answered in any order."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Status


class Batch(NamedTuple):
    """The first `issued` points have been asked for, and `received` of them are `told`."""

    points: Array
    outputs: Array
    told: Array
    issued: Array
    received: Array

    @property
    def complete(self) -> Array:
        return self.received == len(self.points)

    def issue(self, pending: Array | None) -> tuple[Batch, Array, Array]:
        """The next point and the status. A point that was neither told nor is pending goes out again."""
        size = len(self.points)
        running = False if pending is None else ~jnp.isnan(pending).all()
        status = jnp.where((self.issued == size) & running, jnp.int32(Status.WAITING), jnp.int32(Status.RUNNING))
        slot = _search_back(jnp.minimum(self.issued, size - 1), lambda slot: ~_row(self.told, slot))
        return self._replace(issued=jnp.minimum(self.issued + 1, size)), _row(self.points, slot), status

    def receive(self, point: Array, outputs: Array) -> tuple[Batch, Array]:
        """The batch with these outputs, and whether it was waiting for them; if not, it is unchanged."""
        slack = max(4 * float(jnp.finfo(self.points.dtype).eps), 1e-13) * jnp.abs(point)

        def awaited(slot: Array) -> Array:
            return ~_row(self.told, slot) & (jnp.abs(_row(self.points, slot) - point) <= slack).all()

        slot = _search_back(self.issued - 1, awaited)
        found = slot >= 0
        row = jnp.where(found, slot, len(self.points))
        return self._replace(
            outputs=self.outputs.at[row].set(outputs.astype(self.outputs.dtype), mode="drop"),
            told=self.told.at[row].set(True, mode="drop"),
            received=self.received + found.astype(jnp.int32),
        ), found


def _row(rows: Array, slot: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(rows, slot, keepdims=False, allow_negative_indices=False)


def _search_back(slot: Array, wanted: Callable[[Array], Array]) -> Array:
    """The last wanted slot up to `slot`, or -1. One call at a time, it is always the first that is tried."""
    return jax.lax.while_loop(lambda slot: (slot >= 0) & ~wanted(slot), lambda slot: slot - 1, slot)


def batch(points: Array, width: int) -> Batch:
    size = len(points)
    return Batch(points, jnp.zeros((size, width), points.dtype), jnp.zeros(size, bool), jnp.int32(0), jnp.int32(0))


def when(condition: Array, step: Callable[[Any], Any], state: Any) -> Any:
    """`step(state)` if `condition` holds. Unlike `lax.cond` under `vmap`, it is skipped when no run needs it."""

    def once(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return jnp.array(False), step(carry[1])

    return jax.lax.while_loop(lambda carry: carry[0], once, (condition, state))[1]
