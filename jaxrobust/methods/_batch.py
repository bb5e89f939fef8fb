"""A queue of points that a method needs together, handed out one by one and answered in any order."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import Status

State = TypeVar("State")


class Batch(NamedTuple):
    """Points in the user's units, with the outputs that have come in.

    Attributes:
        points: shape `(size, point_size)`.
        outputs: shape `(size, width)`. A row means nothing until it is told.
        told: which rows have their outputs.
        issued: how many of the first points have been asked for.
        received: how many rows are told.
    """

    points: Array
    outputs: Array
    told: Array
    issued: Array
    received: Array

    @property
    def complete(self) -> Array:
        """Whether every point has its outputs."""
        return self.received == len(self.points)

    def issue(self, pending: Array | None) -> tuple[Batch, Array, Array]:
        """The batch after one more ask, the point to call, and the status.

        Once every point is out, the status is WAITING for as long as any call is `pending`. After that, a point
        that was never told goes out again.
        """
        size = len(self.points)
        any_is_pending = False if pending is None else ~jnp.isnan(pending).all()
        must_wait = (self.issued == size) & any_is_pending
        status = jnp.where(must_wait, jnp.int32(Status.WAITING), jnp.int32(Status.RUNNING))

        def is_untold(slot: Array) -> Array:
            return ~_row(self.told, slot)

        slot = _search_back(jnp.minimum(self.issued, size - 1), is_untold)
        issued = jnp.minimum(self.issued + 1, size)
        return self._replace(issued=issued), _row(self.points, slot), status

    def receive(self, point: Array, outputs: Array) -> tuple[Batch, Array]:
        """The batch with these outputs, and whether it was waiting for them. If it was not, it is unchanged."""
        rounding = max(4 * float(jnp.finfo(self.points.dtype).eps), 1e-13) * jnp.abs(point)

        def is_awaited(slot: Array) -> Array:
            is_same_point = (jnp.abs(_row(self.points, slot) - point) <= rounding).all()
            return is_same_point & ~_row(self.told, slot)

        slot = _search_back(self.issued - 1, is_awaited)
        was_awaited = slot >= 0
        row = jnp.where(was_awaited, slot, len(self.points))  # A write beyond the last row is dropped.
        outputs = outputs[: self.outputs.shape[1]]
        filled = self._replace(
            outputs=self.outputs.at[row].set(outputs.astype(self.outputs.dtype), mode="drop"),
            told=self.told.at[row].set(True, mode="drop"),
            received=self.received + was_awaited.astype(jnp.int32),
        )
        return filled, was_awaited


def batch(points: Array, width: int) -> Batch:
    """A batch of these points, none of them asked for yet, which keeps the first `width` numbers of each call."""
    size = len(points)
    return Batch(
        points=points,
        outputs=jnp.zeros((size, width), points.dtype),
        told=jnp.zeros(size, bool),
        issued=jnp.int32(0),
        received=jnp.int32(0),
    )


def when(condition: Array, step: Callable[[State], State], state: State) -> State:
    """`step(state)` if the condition holds, and else `state`. Under `vmap` it is skipped unless some run needs it.

    A method that holds a batch must branch with this, and not with `rb.search.if_needed`. XLA copies the buffers that
    pass through a conditional, so every call would cost as much as the whole batch. This is a loop of at most one
    pass, which updates them in place and lets a cheap method's run compile into a single kernel.
    """

    def is_due(carry: tuple[Array, State]) -> Array:
        due, _ = carry
        return due

    def step_once(carry: tuple[Array, State]) -> tuple[Array, State]:
        _, before = carry
        return jnp.array(False), step(before)

    _, after = jax.lax.while_loop(is_due, step_once, (condition, state))
    return after


def _row(rows: Array, slot: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(rows, slot, keepdims=False, allow_negative_indices=False)


def _search_back(slot: Array, is_wanted: Callable[[Array], Array]) -> Array:
    """The last wanted slot up to `slot`, or -1. When calls are made one at a time, it is the first that is tried."""
    return jax.lax.while_loop(lambda slot: (slot >= 0) & ~is_wanted(slot), lambda slot: slot - 1, slot)
