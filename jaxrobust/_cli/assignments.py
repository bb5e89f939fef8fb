"""The NAME=VALUE arguments of `tell`, `check` and `verify`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from jaxrobust._statement import Finite, Statement, checks, forms
from jaxrobust._text import text


def parse_assignments(words: Sequence[str], names: Sequence[str], problem: Statement) -> dict[str, float]:
    """Return the number that each word gives to one of the names. An option becomes its index."""
    parts = dict(zip(problem.variable_names, problem.columns, strict=True))
    spellings = {checks.fold(name): name for name in names}
    given: dict[str, float] = {}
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
        else:
            given[name] = text.lone_number(value)
    return given


def _split(word: str, spellings: Mapping[str, str]) -> tuple[str, str]:
    """Split at the first equals sign if a known name precedes it, and else at the last, since a name may hold one."""
    name, _, value = word.partition("=")
    if checks.fold(name) not in spellings:
        name, _, value = word.rpartition("=")
    return name, value
