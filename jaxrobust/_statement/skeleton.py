"""Shapes are static and numbers are data: a problem or a method, split into the two and joined again.

A number is a Python float where the user gave it, so that it keeps its precision whatever JAX's flags, and an array
inside a compiled program.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def library(*values: Any) -> Any:
    """NumPy for known numbers, and `jax.numpy` for traced ones."""
    return jnp if traced(values) else np


def array(value: Any) -> Any:
    """A new array each time: JAX ties a NumPy array to the precision of the first trace that meets it."""
    return library(value).array(value, float)


def known(value: Any) -> np.ndarray:
    """The numbers with NaN for any that is traced, which thus passes every check."""
    return np.array(jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan) if traced(leaf) else leaf, value), float)


class derived:
    """A property that is worked out before compiling and passed in. A mask counts as shape, all else as numbers."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type) -> Any:
        return self if instance is None else self.function(instance)


class Node(NamedTuple):
    """A dataclass in a skeleton. An ellipsis stands for numbers."""

    kind: type
    fields: tuple[tuple[str, Any], ...]


def is_own(part: Any) -> bool:
    return str(getattr(part, "__module__", "")).startswith("jaxrobust.")


def split(value: Any, lift: bool) -> tuple[Any, list[Any]]:
    """A hashable skeleton, and the numbers taken out of it: the traced ones, and with `lift` all of the package's."""
    numbers: list[Any] = []

    def walk(value: Any, lift: bool, numeric: bool = False) -> Any:
        entries = value if type(value) is tuple else (value,)
        if (numeric and not isinstance(value, str | None)) or any(isinstance(v, jax.core.Tracer) for v in entries):
            numbers.append(value if isinstance(value, np.ndarray | jax.Array) else array(value))
            return ...
        if type(value) is tuple:
            return tuple(walk(part, lift) for part in value)
        if not dataclasses.is_dataclass(value) or isinstance(value, type):
            return value
        kind, before, fields = type(value), len(numbers), []
        for field in dataclasses.fields(value):
            part, real = getattr(value, field.name), "float" in str(field.type) or "Vector" in str(field.type)
            numeric = is_own(kind) and ((lift and real) or isinstance(part, np.ndarray | jax.Array))
            fields.append((field.name, walk(part, lift and is_own(kind), numeric)))
        for name in _derived(kind) if len(numbers) > before else ():
            part = getattr(value, name)
            fields.append((name, tuple(part.tolist()) if part.dtype == bool else walk(part, lift, True)))
        return Node(kind, tuple(fields)) if is_own(kind) or len(numbers) > before else value

    return walk(value, lift), numbers


def _derived(kind: type) -> list[str]:
    return [name for name in dir(kind) if isinstance(getattr(kind, name, None), derived)]


def join(skeleton: Any, numbers: Sequence[Any]) -> Any:
    """The inverse of `split`. No constructor runs, so nothing is checked again."""
    remaining = iter(numbers)

    def walk(part: Any) -> Any:
        if not isinstance(part, Node):
            return next(remaining) if part is ... else tuple(map(walk, part)) if type(part) is tuple else part
        instance: Any = object.__new__(part.kind)
        for name, field in part.fields:
            mask = type(field) is tuple and name in _derived(part.kind)
            object.__setattr__(instance, name, np.array(field) if mask else walk(field))
        return instance

    return walk(skeleton)


def foreign_parts(skeleton: Any) -> Iterator[Any]:
    """The user's own classes, objects and functions in a skeleton."""
    if type(skeleton) in (tuple, Node):
        for part in skeleton:
            yield from foreign_parts(part)
    elif not (skeleton is ... or isinstance(skeleton, int | float | str | np.generic | None) or is_own(skeleton)):
        yield skeleton
