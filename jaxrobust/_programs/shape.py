"""All that is static in a tree of dataclasses, and how much of it is the user's code."""

from __future__ import annotations

import enum
import functools
from collections.abc import Hashable, Sequence
from typing import Any

from jaxrobust._programs.parts import Part, Same, exact_key, small_part
from jaxrobust._programs.user_code import Frozen
from jaxrobust._statement import Node, is_own, is_plain, join


class Shape:
    """A skeleton as a key. Two shapes are equal only if they hold the same things, whatever their `==` says.

    Attributes:
        parts: the user's kernels, measures and functions, which are known by the calls made to them.
        opaque: what can be known only by tracing the whole program, such as a user's rule or method.
    """

    def __init__(self, skeleton: object) -> None:
        self.parts: list[Part] = []
        self.opaque: list[object] = []
        self._frozen: list[Frozen] = []
        self._skeleton, self._key = self._read(skeleton)
        self._hash = hash(self._key)

    def _read(self, item: Any) -> tuple[Any, Hashable]:
        """The item with each part's value in its place, and the key of the item."""
        if type(item) in (tuple, Node):
            pairs = [self._read(entry) for entry in item]
            entries = [entry for entry, _ in pairs]
            keys = tuple(key for _, key in pairs)
            return (Node(*entries), ("node", keys)) if isinstance(item, Node) else (tuple(entries), keys)
        if is_plain(item):
            return item, exact_key(item)
        if isinstance(item, Frozen) and item.digest is not None:
            self._frozen.append(item)
            return item, item
        if isinstance(item, enum.Enum) and is_own(item):
            return item, f"{type(item).__module__} {item!r}"
        if is_own(item) and hasattr(item, "__qualname__"):
            return item, f"{item.__module__}.{item.__qualname__}"

        part = small_part(item)
        if part is None:
            self.opaque.append(item)
            return item, Same(item)
        if part not in self.parts:
            self.parts.append(part)
        return part.value, part

    @property
    def is_own(self) -> bool:
        """Whether it holds only the package's objects and frozen functions. Then its `repr` says all about it."""
        return not self.parts and not self.opaque

    @functools.cached_property
    def is_elementary(self) -> bool:
        """Whether tracing a program for it neither runs any of the user's code, nor can fail because of that code."""
        return self.is_own and all(frozen.is_elementary for frozen in self._frozen)

    def joined(self, numbers: Sequence[Any]) -> Any:
        """The tree with these numbers in it."""
        return join(self._skeleton, numbers)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shape) and self._key == other._key

    def __repr__(self) -> str:
        return f"Shape({self._key})"
