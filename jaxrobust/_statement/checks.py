"""Argument checks shared by the whole package, and the stated size limits."""

from __future__ import annotations

import difflib
import numbers
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxrobust._statement.skeleton import known, traced

Vector = tuple[float, ...]

MAX_VARIABLES = 1_000
MAX_OUTPUTS = 100
MAX_KRIGING_VARIABLES = 100
MAX_KRIGING_ROWS = 5_000
MAX_BUDGET = 10_000_000
MAX_RUNS = 100_000
MAX_SAMPLES = 10_000_000
MAX_STUDY_BYTES = 8 * 2**30


def vector(name: str, value: Any, *, finite: bool = True) -> Vector:
    """A scalar or a flat sequence as a tuple of Python floats, or of tracers."""
    if value is None:  # which NumPy would turn into NaN
        raise TypeError(f"{name} must be a number or a flat sequence of numbers, got None")
    if traced(value):
        entries = list(value) if isinstance(value, list | tuple) or value.ndim else [value]
        plain = vector(name, np.nan_to_num(known(entries), posinf=np.inf, neginf=-np.inf), finite=finite)
        return tuple(entry if traced(entry) else number for entry, number in zip(entries, plain, strict=True))
    try:
        array = np.atleast_1d(np.asarray(value, dtype=np.float64))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or a flat sequence of numbers, got {value!r}") from None
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a number or a flat, non-empty sequence, got shape {array.shape}")
    if array.size > MAX_VARIABLES:
        raise ValueError(f"{name} has {array.size} entries; the limit is {MAX_VARIABLES}")
    bad = ~np.isfinite(array) if finite else np.isnan(array)
    if bad.any():
        raise ValueError(f"{name} must be finite, but entry {int(bad.argmax())} is {array[bad][0]}")
    return tuple(array.tolist())


def vectors(*, finite: bool = True, **named: Any) -> list[Vector]:
    """Several vectors of one length; scalars are repeated."""
    values = [vector(name, value, finite=finite) for name, value in named.items()]
    size = max(map(len, values))
    if any(len(value) not in (1, size) for value in values):
        lengths = ", ".join(f"{name} has {len(value)}" for name, value in zip(named, values, strict=True))
        raise ValueError(f"the lengths differ: {lengths}")
    return [value * (size // len(value)) for value in values]


def non_negative(name: str, values: Any) -> None:
    if (known(vector(name, values)) < 0).any():
        raise ValueError(f"{name} must not be negative, got {values}")


def probability(name: str, value: Any) -> None:
    if not (traced(value) or (isinstance(value, numbers.Real) and 0 < float(value) < 1)):
        raise ValueError(f"{name} must be a probability strictly between 0 and 1, got {value!r}")


def count(name: str, value: Any, least: int = 1, most: int = MAX_BUDGET) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if int(value) > most:
        raise ValueError(f"{name} is {value}; the limit is {most}")
    return int(value)


def choice(name: str, value: Any, options: tuple[str, ...]) -> None:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")


def fold(name: str) -> str:
    """What two spellings of one name have in common."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def suggestion(name: str, known: Iterable[str]) -> str:
    """The known name that was probably meant, or else all of them."""
    spellings = {fold(option): option for option in known}
    close = difflib.get_close_matches(fold(name), spellings, n=1)
    return f"did you mean {spellings[close[0]]!r}?" if close else f"the choices are {', '.join(spellings.values())}"


def among(name: Any, known: Sequence[str], what: str) -> int:
    if name not in known:
        raise ValueError(f"{name!r} is not {what}; {suggestion(str(name), known)}")
    return known.index(name)


def assign(instance: object, **fields: Any) -> None:
    """Set fields of a frozen dataclass while it is being built."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
