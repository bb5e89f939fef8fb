"""Problems, methods and models as JSON data, by which campaigns, studies and saved models know them."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def name_of(function: Any) -> str:
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


def _field_names(value: Any) -> list[str] | None:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [field.name for field in dataclasses.fields(value)]
    return list(value._fields) if isinstance(value, tuple) and hasattr(value, "_fields") else None


def encode(value: Any, arrays: dict[str, np.ndarray] | None = None, name: Callable[[Any], Any] = name_of) -> Any:
    """`value` as JSON data. Arrays go into `arrays` if it is given, and a function is known by its `name` alone."""
    if isinstance(value, np.ndarray | jax.Array) and arrays is not None:
        arrays[key := f"array{len(arrays)}"] = np.asarray(value)
        return {"array": key}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return encode(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if (names := _field_names(value)) is not None:
        return {
            "type": type(value).__name__,
            "fields": {key: encode(getattr(value, key), arrays, name) for key in names},
        }
    if isinstance(value, tuple | list):
        return [encode(part, arrays, name) for part in value]
    return {"function": name(value)}


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
