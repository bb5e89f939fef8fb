"""The recommendation after each call, and since when it has been settled."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

Numbers = np.ndarray | Array
Variables = Any  # These are in the simulator's form: an array, a dict by name, or any member of a lone `Choice`.

COLUMNS = ("x", "value", "interval", "gap_bound")


class _Unpacked(NamedTuple):
    x: Variables
    value: Numbers
    interval: Numbers


@jax.tree_util.register_pytree_with_keys_class
class Trace(_Unpacked):
    """The recommendation after each call. It is NaN before the method has one. It unpacks as `x, value, interval`.

    Attributes:
        x: the design, of shape `(calls, variables)`, or a dict of columns.
        value: its objective, or the probability of failure, of shape `(calls,)`.
        interval: a 95% interval for that, of shape `(calls, 2)`.
        gap_bound: the most that a design near it could still gain, of shape `(calls,)`.
    """

    gap_bound: Any = None

    def __new__(cls, x: Variables, value: Numbers, interval: Numbers, gap_bound: Numbers | None = None) -> Trace:
        trace = super().__new__(cls, x, value, interval)
        trace.gap_bound = gap_bound
        return trace

    def _replace(self, **columns: Any) -> Trace:  # type: ignore[misc, override]
        return Trace(**{name: getattr(self, name) for name in COLUMNS} | columns)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[jax.tree_util.GetAttrKey, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in COLUMNS], None

    @classmethod
    def tree_unflatten(cls, static: None, columns: Iterable[Any]) -> Trace:
        return cls(*columns)


def is_settled(value: Any, interval: Any, gap_bound: Any, tolerance: float) -> np.ndarray:
    """Whether the gap bound and both ends of the interval lie within that share of the value. NaN is not settled."""
    value = np.asarray(value, float)
    reach = np.abs(np.asarray(interval, float) - value[..., None]).max(-1)
    return np.maximum(reach, np.asarray(gap_bound, float)) <= tolerance * np.abs(value)


def settled_since(trace: Trace, tolerance: float) -> int | None:
    """The call from which on every answer of one run has been settled, and within the tolerance of the last one."""
    values = np.asarray(trace.value, float)
    if not len(values):
        return None
    holds = is_settled(values, trace.interval, trace.gap_bound, tolerance)
    holds &= np.abs(values - values[-1]) <= tolerance * np.abs(values[-1])
    return int(np.flatnonzero(~holds).max(initial=-1)) + 2 if holds[-1] else None
