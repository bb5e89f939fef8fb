"""Shapes are static and numbers are data: a tree of dataclasses, split into the two and joined again.

A number is a Python float where the user gave it, so that it keeps its precision whatever JAX's flags, and an array
inside a compiled program. A field of one of the package's dataclasses holds numbers if its value is an array, or if its
type is `float` or is built from it by unions and tuples. `field(metadata={"static": True})` makes a field shape.
"""

from __future__ import annotations

import dataclasses
import functools
import inspect
import sys
import types
import typing
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_PACKAGE = Path(__file__).parent.parent
_PLAIN_TYPES = (bool, int, float, complex, str, bytes, range, types.NoneType, types.EllipsisType)


def traced(value: object) -> bool:
    """Whether any leaf of a pytree is being traced by JAX."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def library(*values: object) -> types.ModuleType:
    """The module to compute with: NumPy for known numbers, and `jax.numpy` for traced ones."""
    return jnp if traced(values) else np


def array(value: object) -> Any:
    """A new array of floats. It is a copy, since JAX ties a NumPy array to the precision of its first trace."""
    return library(value).array(value, float)


def known(value: object) -> np.ndarray:
    """The numbers with NaN for any that is traced, which thus passes every check."""

    def blanked(leaf: Any) -> Any:
        return np.full(leaf.shape, np.nan) if traced(leaf) else leaf

    return np.array(jax.tree.map(blanked, value), float)


class derived:
    """A property that is worked out before compiling and passed in. Masks and integers count as shape."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function
        self.__doc__ = function.__doc__

    def __get__(self, instance: object, owner: type) -> Any:
        return self if instance is None else self.function(instance)


class Node(NamedTuple):
    """A dataclass or a named tuple in a skeleton. An ellipsis stands for numbers."""

    kind: type
    fields: tuple[tuple[str, Any], ...]


def is_plain(value: object) -> bool:
    """Whether a value is a number, a text or the like, so that its type and its `repr` say all about it."""
    return type(value) in _PLAIN_TYPES or isinstance(value, np.number | np.bool_ | np.str_)


def is_own(part: object) -> bool:
    """Whether this is one of the package's classes or functions, or an instance of one of its classes.

    A name proves nothing, since `functools.wraps` copies names. The object must be the very one that its module holds.
    """
    if isinstance(part, type):
        return _is_held_by_its_module(part)
    if inspect.isfunction(part) or isinstance(part, jax.custom_jvp | jax.custom_vjp | jax.stages.Wrapped):
        return _is_held_by_its_module(part) and _is_written_here(part)
    return _is_held_by_its_module(type(part))


def _is_held_by_its_module(part: object) -> bool:
    module = str(getattr(part, "__module__", ""))
    if not module.startswith("jaxrobust."):
        return False
    found: object = sys.modules.get(module)
    for name in getattr(part, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return found is part


def _is_written_here(function: object) -> bool:
    """Whether no layer of a decorated function is a user's, as one that was patched into our module would be."""
    if inspect.isfunction(function) and not Path(function.__code__.co_filename).is_relative_to(_PACKAGE):
        return False
    inner = getattr(function, "__wrapped__", None)
    return inner is None or _is_written_here(inner)


class _AnyMember(type):
    def __getattr__(cls, name: str) -> type:
        if name.startswith("_"):
            raise AttributeError(name)
        return cls


class _Unresolved(metaclass=_AnyMember):
    """Takes the place of a type, or of a library, that a module imports only for the type checker."""

    def __class_getitem__(cls, parameters: object) -> type:
        return cls


def _annotations(kind: type) -> dict[str, Any]:
    missing: dict[str, type] = {}
    while True:
        try:
            return typing.get_type_hints(kind, localns=missing)
        except NameError as error:
            if error.name is None or error.name in missing:
                raise
            missing[error.name] = _Unresolved


def _is_real(annotation: object) -> bool:
    """Whether a type is `float`, a tuple of such types, or a union that has one and cannot be a flag."""
    origin = typing.get_origin(annotation)
    members = [member for member in typing.get_args(annotation) if member is not ...]
    if origin in (typing.Union, types.UnionType):
        return bool not in members and any(map(_is_real, members))
    if origin is tuple:
        return bool(members) and all(map(_is_real, members))
    return annotation is float


@functools.cache
def _real_fields(kind: type) -> frozenset[str]:
    annotations = _annotations(kind)
    lifted = [field.name for field in dataclasses.fields(kind) if not field.metadata.get("static")]
    return frozenset(name for name in lifted if _is_real(annotations[name]))


def _derived_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if isinstance(getattr(kind, name, None), derived)]


class _Splitter:
    """One walk over a tree, which collects its numbers in the order in which `join` puts them back."""

    def __init__(self) -> None:
        self.numbers: list[Any] = []

    def take(self, value: object) -> types.EllipsisType:
        self.numbers.append(value if isinstance(value, np.ndarray | jax.Array) else array(value))
        return ...

    def walk(self, value: object, lift: bool) -> Any:
        entries = value if type(value) is tuple else (value,)
        has_names = any(isinstance(entry, str) for entry in entries)
        if any(isinstance(entry, jax.core.Tracer) for entry in entries) and not has_names:
            return self.take(value)
        if type(value) is tuple:
            return tuple(self.walk(entry, lift) for entry in value)
        if isinstance(value, tuple) and is_own(value):
            return self.walk_named_tuple(value, lift)
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return self.walk_dataclass(value, lift)
        return value

    def walk_named_tuple(self, value: Any, lift: bool) -> Node:
        fields = []
        for name, part in value._asdict().items():
            is_array = isinstance(part, np.ndarray | jax.Array)
            fields.append((name, self.take(part) if is_array else self.walk(part, lift)))
        return Node(type(value), tuple(fields))

    def walk_dataclass(self, value: Any, lift: bool) -> Any:
        """A user's dataclass stays whole, unless it holds numbers that must be taken out."""
        kind: type = type(value)
        own = is_own(kind)
        lift = lift and own
        real = _real_fields(kind) if lift else frozenset()
        taken_before = len(self.numbers)

        fields: list[tuple[str, Any]] = []
        for field in dataclasses.fields(value):
            part = getattr(value, field.name)
            is_array = own and isinstance(part, np.ndarray | jax.Array)
            is_real = field.name in real and not isinstance(part, str | None)
            fields.append((field.name, self.take(part) if is_array or is_real else self.walk(part, lift)))

        if len(self.numbers) == taken_before:
            return Node(kind, tuple(fields)) if own else value
        for name in _derived_names(kind):
            part = getattr(value, name)
            fields.append((name, tuple(part.tolist()) if part.dtype.kind in "bi" else self.take(part)))
        return Node(kind, tuple(fields))


def split(value: object, lift: bool) -> tuple[Any, list[Any]]:
    """Take the numbers out of a tree of dataclasses and tuples.

    Args:
        value: the tree.
        lift: whether to take all the numbers of the package's dataclasses. Otherwise only arrays and traced numbers
            are taken.

    Returns:
        The skeleton, which is hashable if the user's parts in it are, and the list of numbers.
    """
    splitter = _Splitter()
    skeleton = splitter.walk(value, lift)
    return skeleton, splitter.numbers


def join(skeleton: object, numbers: Sequence[Any]) -> Any:
    """The inverse of `split`. No constructor runs, so nothing is checked again."""
    remaining = iter(numbers)

    def walk(part: object) -> Any:
        if part is ...:
            return next(remaining)
        if type(part) is tuple:
            return tuple(map(walk, part))
        if not isinstance(part, Node):
            return part
        if issubclass(part.kind, tuple):
            return tuple.__new__(part.kind, [walk(field) for _, field in part.fields])
        instance: object = object.__new__(part.kind)
        for name, field in part.fields:
            is_shape = type(field) is tuple and isinstance(getattr(part.kind, name, None), derived)
            object.__setattr__(instance, name, np.array(field) if is_shape else walk(field))
        return instance

    return walk(skeleton)


def foreign_parts(skeleton: Any) -> Iterator[Any]:
    """The user's own classes, objects and functions in a skeleton."""
    if type(skeleton) in (tuple, Node):
        for part in skeleton:
            yield from foreign_parts(part)
    elif not (is_plain(skeleton) or is_own(skeleton)):
        yield skeleton
