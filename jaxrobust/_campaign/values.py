"""Numbers, arrays and points as the JSON data that a campaign stores. Every value comes back exactly."""

from __future__ import annotations

import base64
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrobust._calls import Value, Values

_FLOAT64 = np.dtype("<f8")


def encode_values(values: Mapping[str, Value]) -> dict[str, Any]:
    """Return named values as JSON data."""
    return {name: _encode_value(value) for name, value in values.items()}


def decode_values(data: Mapping[str, Any]) -> Values:
    """Return the named values that `encode_values` was given."""
    return {name: _decode_value(value) for name, value in data.items()}


def _encode_value(value: Value) -> Any:
    if np.ndim(value) > 0:
        array = np.ascontiguousarray(value, _FLOAT64)
        return {"shape": list(array.shape), "float64": base64.b64encode(array.tobytes()).decode("ascii")}
    if math.isfinite(value):
        return float(value)
    return str(float(value))  # JSON has no such numbers, so they are the texts "nan", "inf" and "-inf".


def _decode_value(data: Any) -> Value:
    if isinstance(data, dict):
        content = base64.b64decode(data["float64"], validate=True)
        return np.frombuffer(content, _FLOAT64).reshape(data["shape"])
    return float(data)


def values_text(values: Mapping[str, Value]) -> str | None:
    """Return named values as a cell of a table, which is NULL if there are none."""
    if not values:
        return None
    return json.dumps(encode_values(values))


def text_values(text: str | None) -> Values:
    """Return the named values in a cell of a table."""
    if text is None:
        return {}
    return decode_values(json.loads(text))


def vector_text(vector: np.ndarray | None) -> str | None:
    """Return a vector as a JSON list, with null for each entry that is not finite."""
    if vector is None:
        return None
    return json.dumps([entry if math.isfinite(entry) else None for entry in vector.tolist()])


def text_vector(text: str) -> np.ndarray:
    """Return the vector in a JSON list, with NaN for each null."""
    return np.array(json.loads(text), float)
