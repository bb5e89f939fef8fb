"""The NAME=VALUE arguments of `tell`, `check` and `verify`."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxrobust._calls import Values
from jaxrobust._files import numbers_in_file
from jaxrobust._statement import Finite, Statement, checks, forms
from jaxrobust._text import text


def parse_assignments(
    words: Sequence[str], variables: Sequence[str], problem: Statement, outputs: Sequence[str] = ()
) -> Values:
    """Return the number that each word gives to a name. An option becomes its index, and an output may be an array."""
    names = [*variables, *outputs]
    parts = dict(zip(problem.variable_names, problem.columns, strict=True))
    spellings = {checks.fold(name): name for name in names}
    given: Values = {}
    for word in words:
        if "=" not in word:
            raise ValueError(f"expected NAME=VALUE, such as {names[-1]}=1.5, got {word!r}")
        typed, value = _split(word, spellings)
        if checks.fold(typed) not in spellings:
            raise ValueError(f"{typed!r} is not a variable or an output; {checks.suggestion(typed, names)}")
        name = spellings[checks.fold(typed)]
        if name in given:
            raise ValueError(f"{typed!r} is given twice")
        part = parts.get(name)
        if isinstance(part, Finite) and part.labels:
            given[name] = forms.number_of(part, value, name)
        elif name in outputs and value.lstrip().startswith(("[", "@")):
            given[name] = _array(name, value.strip(), dict(problem.shapes).get(name))
        else:
            given[name] = text.lone_number(value)
    return given


def _array(name: str, value: str, shape: tuple[int, ...] | None) -> np.ndarray:
    """Read a list such as `[1, 2.5]`, or `@FILE` with a number on each line. A flat one is put in the known `shape`."""
    try:
        array = np.array(numbers_in_file(Path(value[1:])) if value.startswith("@") else json.loads(value))
    except (json.JSONDecodeError, RecursionError):
        raise ValueError(f"{name}: write an array as in {name}=[1,2.5,3], or {name}=@FILE; got {value!r:.60}") from None
    if array.dtype.kind not in "fiu" or not array.size:
        raise ValueError(f"{name} must hold numbers, got {value!r:.60}")
    if shape is not None and array.shape == (math.prod(shape),):
        array = array.reshape(shape)
    return array.astype(float)


def _split(word: str, spellings: Mapping[str, str]) -> tuple[str, str]:
    """Split at the first equals sign if a known name precedes it, and else at the last, since a name may hold one."""
    name, _, value = word.partition("=")
    if checks.fold(name) not in spellings:
        name, _, value = word.rpartition("=")
    return name, value
