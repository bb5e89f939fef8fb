"""Objects that hold arrays, such as a deep kernel with its weights, taken apart into a layout and those arrays.

The layout is hashable, so JAX can treat it as static, and the arrays are data that JAX can trace. Only JAX's arrays
are taken out. NumPy's stay in the layout, since their owner may use them where a traced value will not do.
"""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array


@dataclass(frozen=True)
class _Slot:
    """The place of one array."""


@dataclass(frozen=True)
class _Constant:
    """A NumPy array, which is compared and hashed by its contents."""

    contents: Hashable
    array: np.ndarray = field(compare=False)


@dataclass(frozen=True)
class _Record:
    """A dataclass instance that holds arrays."""

    kind: type
    attributes: tuple[tuple[str, Hashable], ...]


@dataclass(frozen=True)
class _Container:
    """A pytree, such as a tuple, a dict or a neural network."""

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[Hashable, ...]


def _attributes(record: Any) -> dict[str, Any]:
    """The fields of a dataclass instance, and whatever else its constructor has set."""
    fields = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    # A dataclass with slots has no dictionary.
    return fields | getattr(record, "__dict__", {})


def _holds_arrays(layout: Hashable) -> bool:
    if isinstance(layout, _Container):
        return any(_holds_arrays(leaf) for leaf in layout.leaves)
    return isinstance(layout, _Slot | _Constant | _Record)


def _layout(value: object, arrays: list[Array]) -> Hashable:
    """The layout of `value`. Its JAX arrays are appended to `arrays`."""
    if isinstance(value, np.ndarray):
        return _Constant(_contents(value), value)
    if isinstance(value, Array):
        arrays.append(value)
        return _Slot()

    if not jax.tree_util.all_leaves([value]):
        leaves, structure = jax.tree.flatten(value)
        return _Container(structure, tuple(_layout(leaf, arrays) for leaf in leaves))

    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        attributes = tuple((name, _layout(part, arrays)) for name, part in _attributes(value).items())
        if any(_holds_arrays(part) for _, part in attributes):
            return _Record(type(value), attributes)
    return value


def take_apart(value: object) -> tuple[Hashable, list[Array]]:
    """The layout of `value`, and the JAX arrays that it holds at any depth."""
    arrays: list[Array] = []
    layout = _layout(value, arrays)
    return layout, arrays


def _filled(layout: Hashable, arrays: Iterator[Array]) -> Any:
    if isinstance(layout, _Slot):
        return next(arrays)
    if isinstance(layout, _Constant):
        return layout.array
    if isinstance(layout, _Container):
        return jax.tree.unflatten(layout.structure, [_filled(leaf, arrays) for leaf in layout.leaves])
    if isinstance(layout, _Record):
        record: Any = object.__new__(layout.kind)
        for name, part in layout.attributes:
            object.__setattr__(record, name, _filled(part, arrays))
        return record
    return layout


def put_together(layout: Hashable, arrays: Sequence[Array]) -> Any:
    """The inverse of `take_apart`. No dataclass's constructor runs, so the arrays may be JAX's placeholders."""
    return _filled(layout, iter(arrays))


def _contents(array: Array | np.ndarray) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        return id(array)
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    return array.shape, str(array.dtype), np.asarray(array).tobytes()


def _key(value: object) -> Hashable:
    """Arrays go by their contents. What still cannot be hashed equals only itself."""
    layout, arrays = take_apart(value)
    try:
        hash(layout)
    except TypeError:
        return id(value)
    return layout, tuple(_contents(array) for array in arrays)


def identity(record: Any) -> tuple[type, tuple[tuple[str, Hashable], ...]]:
    """What a dataclass instance is compared and hashed by: its class, and all that its constructor has set."""
    kind = type(record)
    ignored = {field.name for field in dataclasses.fields(record) if not field.compare}
    keys = []
    for name, value in _attributes(record).items():
        is_cached = isinstance(inspect.getattr_static(kind, name, None), functools.cached_property)
        if name not in ignored and not is_cached:
            keys.append((name, _key(value)))
    return kind, tuple(keys)
