"""Argument checks shared by the whole package, and the stated size limits.

Each check takes the `name` by which its message calls the argument. A traced number passes every check.
"""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxrobust._statement.labels import check_same_index, fold
from jaxrobust._statement.skeleton import array, known, traced

Vector = tuple[float, ...]
VectorLike = ArrayLike | Sequence[ArrayLike]  # This is what users may give for a vector.

MAX_VARIABLES = 1_000
MAX_OUTPUTS = 100
MAX_ENTRIES = 100_000  # of one output
MAX_KRIGING_VARIABLES = 200
MAX_KRIGING_ROWS = 5_000
MAX_BUDGET = 10_000_000
MAX_RUNS = 100_000
MAX_SAMPLES = 10_000_000
MAX_STUDY_BYTES = 8 * 2**30


def vector(name: str, value: object, *, finite: bool = True, most: int = MAX_VARIABLES) -> Vector:
    """Check a number or a flat sequence of numbers.

    Args:
        name: What the value is, for messages.
        value: What the user gave.
        finite: Whether infinities are refused. NaN always is.
        most: The greatest length that is allowed.

    Returns:
        A tuple of Python floats, in which any traced entry stays a tracer.
    """
    if value is None:  # NumPy would turn it into NaN.
        raise TypeError(f"{name} must be a number or a flat sequence of numbers, got None")
    if traced(value):
        return _traced_vector(name, value, finite, most)
    try:
        entries = np.atleast_1d(np.asarray(value, dtype=np.float64))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or a flat sequence of numbers, got {value!r}") from None
    if entries.ndim != 1 or entries.size == 0:
        raise ValueError(f"{name} must be a number or a flat, non-empty sequence, got shape {entries.shape}")
    if entries.size > most:
        raise ValueError(f"{name} has {entries.size} entries; the limit is {most}")
    bad = ~np.isfinite(entries) if finite else np.isnan(entries)
    if bad.any():
        raise ValueError(f"{name} must be finite, but entry {int(bad.argmax())} is {entries[bad][0]}")
    return tuple(entries.tolist())


def _traced_vector(name: str, value: Any, finite: bool, most: int) -> Vector:
    """Check the known entries of a partly traced vector, with a zero in place of each traced one."""
    is_scalar = not isinstance(value, list | tuple) and value.ndim == 0
    entries = [value] if is_scalar else list(value)
    filled = np.nan_to_num(known(entries), posinf=np.inf, neginf=-np.inf)
    checked = vector(name, filled, finite=finite, most=most)
    return tuple(entry if traced(entry) else number for entry, number in zip(entries, checked, strict=True))


def vectors(*, finite: bool = True, **named: object) -> list[Vector]:
    """Check several vectors whose entries belong together, and repeat the scalars among them to the same length."""
    check_same_index(named)
    values = [vector(name, value, finite=finite) for name, value in named.items()]
    size = max(map(len, values))
    if any(len(value) not in (1, size) for value in values):
        lengths = ", ".join(f"{name} has {len(value)}" for name, value in zip(named, values, strict=True))
        raise ValueError(f"the lengths differ: {lengths}")
    return [value * (size // len(value)) for value in values]


def end(name: str, value: object) -> Any:
    """Check the end of a limit, which is a number or an array. An array's infinite entries stand for no limit.

    Returns:
        A float, or nested tuples of floats. What is traced stays as it is.
    """
    try:
        entries = known(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers, got {value!r:.200}") from None
    if entries.ndim == 0:
        (number,) = vector(name, [value])
        return number
    count(f"the number of entries of {name}", entries.size, 1, MAX_ENTRIES)
    if traced(value):
        return array(value)
    if np.isnan(entries).any():
        raise ValueError(f"{name} has a NaN; write an infinity where there is no limit")
    return _nested(entries)


def _nested(entries: np.ndarray) -> tuple[Any, ...]:
    return tuple(entries.tolist()) if entries.ndim == 1 else tuple(map(_nested, entries))


def non_negative(name: str, values: object) -> None:
    """Refuse a number or a vector that has a negative entry."""
    if (known(vector(name, values)) < 0).any():
        raise ValueError(f"{name} must not be negative, got {values}")


def probability(name: str, value: object) -> None:
    """Refuse anything but a number strictly between zero and one."""
    if traced(value):
        return
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise ValueError(f"{name} must be a probability strictly between 0 and 1, got {value!r}")


def count(name: str, value: object, least: int = 1, most: int = MAX_BUDGET) -> int:
    """Return a whole number from `least` to `most` as an int, and refuse anything else."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if int(value) > most:
        raise ValueError(f"{name} is {value}; the limit is {most}")
    return int(value)


def choice(name: str, value: object, options: tuple[str, ...]) -> None:
    """Refuse a value that is none of the options."""
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return the end of a message, which names the known name that was probably meant, or else all of them."""
    spellings = {fold(option): option for option in known}
    close = difflib.get_close_matches(fold(name), spellings, n=1)
    if close:
        return f"did you mean {spellings[close[0]]!r}?"
    return f"the choices are {', '.join(spellings.values())}"


def among(name: object, known: Sequence[str], what: str) -> int:
    """Return the position of a name among the known ones, or say that it is not `what`, such as "a variable"."""
    if name not in known:
        raise ValueError(f"{name!r} is not {what}; {suggestion(str(name), known)}")
    return known.index(name)


def assign(instance: object, **fields: object) -> None:
    """Set fields of a frozen dataclass while it is being built."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
