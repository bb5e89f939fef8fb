"""Objects with settings, such as methods, kernels and a user's own measures, described as JSON data.

A description of an object is `{"type": its class's name, "fields": {each setting's description}}`. That of a function
is `{"function": its name}`, and that of a number which JSON lacks is such as `{"float": "inf"}`.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

Json = dict[str, Any]
"""A JSON object. Its values can be any JSON data."""


def name_of(function: object) -> str:
    """The name of a function, of the function inside a partial application, or else of the callable's class."""
    # Any callable may come here, and no protocol says which of them have these attributes.
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


def _field_names(value: object) -> list[str] | None:
    """The fields of a dataclass instance or of a named tuple, and None for any other value."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [field.name for field in dataclasses.fields(value)]
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return list(value._fields)
    return None


def encode(
    value: object, arrays: dict[str, np.ndarray] | None = None, name: Callable[[object], object] = name_of
) -> Any:
    """Describe a value as JSON data.

    Args:
        value: a number, text, array, sequence, dataclass, named tuple or function.
        arrays: if given, arrays are put here and the description holds their keys. Otherwise they become lists.
        name: gives the name by which a function is known. Its code is never stored.

    Returns:
        Data that `json.dumps` accepts.
    """
    if isinstance(value, np.ndarray | jax.Array) and arrays is not None:
        key = f"array{len(arrays)}"
        arrays[key] = np.asarray(value)
        return {"array": key}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return encode(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value

    field_names = _field_names(value)
    if field_names is not None:
        fields = {key: encode(getattr(value, key), arrays, name) for key in field_names}
        return {"type": type(value).__name__, "fields": fields}
    if isinstance(value, tuple | list):
        return [encode(item, arrays, name) for item in value]
    return {"function": name(value)}


def digest(value: object) -> str:
    """The SHA-256 digest of JSON data, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
