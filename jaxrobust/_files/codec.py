"""Descriptions read back and compared. Reading imports nothing and runs no code that a file names."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxrobust import criteria, kriging, search
from jaxrobust._statement import (
    Ball,
    Box,
    Choice,
    Distribution,
    Form,
    Goals,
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
    Task,
    encode,
)
from jaxrobust.kriging import Family, Prior
from jaxrobust.surrogate import Data, Rule, Schedule, Specification, Surrogate


class UnknownPart(ValueError):
    """A description names a class or function that this process does not have."""


def _descendants(base: Any) -> Iterator[type]:
    for child in base.__subclasses__():
        yield child
        yield from _descendants(child)


def parts() -> dict[str, Any]:
    """All that a description may name: the package's classes and criteria, and loaded subclasses of its bases."""
    found: list[Any] = [
        Box,
        Ball,
        Mixed,
        Integer,
        Levels,
        Choice,
        Scenarios,
        Samples,
        Form,
        Goals,
        Minimize,
        Maximize,
        Limit,
    ]
    found += [Family, Prior, Data, Surrogate, Specification, Schedule, kriging.Model]
    found += [getattr(module, name) for module in (search, criteria) for name in module.__all__]
    found += [c for base in (Task, Distribution, Measure, kriging.Kernel, Method, Rule) for c in _descendants(base)]
    own_last = sorted(found, key=lambda part: part.__module__.startswith("jaxrobust."))
    return {part.__name__: part for part in own_last} | {"Archive": Data}  # its name in model format 1


def decode(data: Any, arrays: Mapping[str, np.ndarray] | None = None, like: Any = None) -> Any:
    """The value that `data` describes. Parts that cannot be rebuilt are taken from `like`, where they match it."""
    if isinstance(data, dict | list) and like is not None and encode(like) == data:
        return like
    if isinstance(data, list):
        return tuple(decode(part, arrays) for part in data)
    if not isinstance(data, dict):
        return data
    if "array" in data:
        return (arrays or {})[data["array"]]
    if "float" in data:
        return float(data["float"])
    name = data.get("type") or data["function"]
    part = type(like) if type(like).__name__ == name and "type" in data else parts().get(name)
    if part is None:
        raise UnknownPart(f"{name} is not part of jaxrobust, and is not defined in this process")
    if "type" not in data:
        return part
    fields = {key: decode(value, arrays, getattr(like, key, None)) for key, value in data["fields"].items()}
    if not dataclasses.is_dataclass(part) or part.__dataclass_params__.init:  # type: ignore[attr-defined]
        return part(**fields)
    instance = object.__new__(part)  # type: ignore[arg-type]
    for field in dataclasses.fields(part):
        object.__setattr__(instance, field.name, fields.get(field.name, field.default))  # older files have fewer
    return instance


def in_words(data: Any) -> str:
    """A description as Python would print the value."""
    if isinstance(data, list):
        return f"[{', '.join(map(in_words, data))}]"
    if isinstance(data, dict) and "type" in data:
        return f"{data['type']}({', '.join(f'{key}={in_words(value)}' for key, value in data['fields'].items())})"
    return str(next(iter(data.values()))) if isinstance(data, dict) else repr(data)


def difference(stored: Any, given: Any, place: str) -> str | None:
    """Where two descriptions first differ, in words. Fields that only one of them has are passed over."""
    if all(isinstance(data, dict) and "type" in data for data in (stored, given)) and stored["type"] == given["type"]:
        shared = [key for key in stored["fields"] if key in given["fields"]]
        found = (difference(stored["fields"][key], given["fields"][key], f"{place}.{key}") for key in shared)
        return next(filter(None, found), None)
    return None if stored == given else f"{place} is {in_words(stored):.200} there and {in_words(given):.200} here"
