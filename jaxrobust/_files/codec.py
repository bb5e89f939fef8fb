"""Descriptions of methods, kernels and users' own parts, read back and compared.

`encode` writes a description. Reading one imports nothing, and calls only constructors that `parts` lists.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from jaxrobust import criteria, kriging, search
from jaxrobust._statement import (
    Ball,
    Box,
    Choice,
    Distribution,
    Integer,
    Levels,
    Limit,
    Maximize,
    Measure,
    Method,
    Minimize,
    Mixed,
    Samples,
    Scenarios,
    encode,
)
from jaxrobust.surrogate import Rule, Schedule, Specification

_MOST_CHARACTERS = 200  # A message shows this much of a value.


class UnknownPart(ValueError):
    """A description names a class or function that this process does not have."""


def _descendants(base: type) -> Iterator[type]:
    children: list[type] = base.__subclasses__()
    for child in children:
        yield child
        yield from _descendants(child)


def parts() -> dict[str, Callable[..., Any]]:
    """All that a description may name: the package's classes and criteria, and the loaded subclasses of its bases.

    Where a user's class has the name of one of the package's, the package's is meant.
    """
    found: list[Callable[..., Any]] = [Specification, Schedule]
    # A user's method may have any part of a statement among its settings.
    found += [Box, Ball, Mixed, Integer, Levels, Choice, Scenarios, Samples, Minimize, Maximize, Limit]
    for module in (search, criteria):
        found += [getattr(module, name) for name in module.__all__]
    for base in (Distribution, Measure, kriging.Kernel, Method, Rule):
        found += _descendants(base)
    ours_last = sorted(found, key=lambda part: part.__module__.startswith("jaxrobust."))
    return {part.__name__: part for part in ours_last}


def _part_named(name: str) -> Callable[..., Any]:
    part = parts().get(name)
    if part is None:
        raise UnknownPart(f"{name} is not part of jaxrobust, and is not defined in this process")
    return part


def _describes_object(data: object) -> bool:
    return isinstance(data, dict) and "type" in data


def decode(data: object, like: object = None) -> Any:
    """Build the value that `data` describes.

    Args:
        data: what `encode` returned, in this release or an earlier one.
        like: a similar value. Parts that cannot be rebuilt, such as a user's function, are taken from it where they
            match the description.

    Raises:
        UnknownPart: if a class or a function is neither the package's nor defined in this process.
    """
    if not isinstance(data, dict | list):
        return data
    if like is not None and encode(like) == data:
        return like
    if isinstance(data, list):
        return tuple(decode(item) for item in data)
    if "float" in data:
        return float(data["float"])
    if not _describes_object(data):
        return _part_named(data["function"])

    kind = type(like) if type(like).__name__ == data["type"] else _part_named(data["type"])
    fields = {name: decode(field, getattr(like, name, None)) for name, field in data["fields"].items()}
    return _built(kind, fields)


def _built(kind: Any, fields: dict[str, Any]) -> Any:
    """An instance with these fields. A dataclass with a constructor of its own may take other arguments than those."""
    has_own_constructor = dataclasses.is_dataclass(kind) and not kind.__dataclass_params__.init  # type: ignore[union-attr]
    if not has_own_constructor:
        return kind(**fields)
    instance = object.__new__(kind)
    for field in dataclasses.fields(kind):
        # An older file lacks the fields that were added since.
        object.__setattr__(instance, field.name, fields.get(field.name, field.default))
    return instance


def in_words(data: Any) -> str:
    """A description as Python would print the value."""
    if isinstance(data, list):
        return f"[{', '.join(map(in_words, data))}]"
    if _describes_object(data):
        settings = ", ".join(f"{name}={in_words(field)}" for name, field in data["fields"].items())
        return f"{data['type']}({settings})"
    if isinstance(data, dict):
        return str(next(iter(data.values())))  # It is the name of a function, or a number such as inf.
    return repr(data)


def difference(stored: Any, given: Any, place: str) -> str | None:
    """Where two descriptions first differ, in words, or None if they agree.

    A setting that only one of them has is passed over, since it was added or removed between two releases.
    """
    if _describes_object(stored) and _describes_object(given) and stored["type"] == given["type"]:
        shared = [name for name in stored["fields"] if name in given["fields"]]
        for name in shared:
            found = difference(stored["fields"][name], given["fields"][name], f"{place}.{name}")
            if found:
                return found
        return None
    if stored == given:
        return None
    return f"{place} is {in_words(stored)[:_MOST_CHARACTERS]} there and {in_words(given)[:_MOST_CHARACTERS]} here"
