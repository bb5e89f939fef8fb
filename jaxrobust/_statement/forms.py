"""The form in which the user's functions see variables: an array, or a dict by name with each value as it was given."""

from __future__ import annotations

import copy
import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrobust._statement import checks, labels
from jaxrobust._statement.description import name_of
from jaxrobust._statement.distributions import as_distribution
from jaxrobust._statement.sets import Ball, Box
from jaxrobust._statement.skeleton import known, library
from jaxrobust._statement.variables import (
    Choice,
    Finite,
    Integer,
    Levels,
    Mixed,
    Relative,
    Samples,
    Scenarios,
    columns_of,
    combined,
)

MAX_BRANCHES = 256  # combinations of options that compiled code calls a function with

by_label = labels.by_label


@dataclass(frozen=True)
class Form:
    """The keys of a dict of variables, and how many numbers each stands for."""

    keys: tuple[str, ...]
    sizes: tuple[int, ...]

    @property
    def names(self) -> list[str]:
        pairs = zip(self.keys, self.sizes, strict=True)
        return [key if size == 1 else f"{key}_{i + 1}" for key, size in pairs for i in range(size)]


def _part(value: Any, place: str, kinds: Any) -> Any:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Box(value, value)
    if isinstance(value, kinds):
        return value
    if Choice in kinds:
        hint = "; uncertainty goes in environment= or perturbation=" if hasattr(value, "size") else ""
        raise TypeError(
            f"{place} must be an rb.Box(lower, upper), rb.Integer, rb.Levels or rb.Choice, got {value!r}{hint}"
        )
    if isinstance(value, Integer | Levels | Choice):
        return Scenarios(value.members or [int(n) if getattr(value, "whole", True) else n for n in value.numbers])
    if isinstance(value, list | tuple):
        raise TypeError(f"{place} must be one set or distribution; use rb.Box(lower, upper), rb.Joint([...]) or a dict")
    return as_distribution(value, place)


DESIGN, UNCERTAIN = (Box, Integer, Levels, Choice, Mixed), (Box, Ball, Scenarios, Samples, Mixed)


def variables(given: Any, place: str, kinds: Any) -> tuple[Any, Form | None]:
    """One source for what the user gave, and its form if that is a dict."""
    if not isinstance(given, Mapping):
        if isinstance(given, numbers.Real):
            raise TypeError(f"{place} must be such as rb.Box(lower, upper), got {given!r}")
        return combined([_part(given, place, kinds)]), None
    if not given or not all(isinstance(key, str) and key.strip() for key in given):
        raise ValueError(f"{place} must have at least one variable, each under a name; got the keys {list(given)}")
    parts = [_part(value, f"{place}[{key!r}]", kinds) for key, value in given.items()]
    return combined(parts), Form(tuple(given), tuple(part.size for part in parts))


def _repeated(source: Any, size: int, place: str) -> list[Any]:
    """A one-dimensional perturbation applies to every variable."""
    if source.size == size:
        return [source]
    if source.size != 1:
        raise ValueError(f"{place} has {source.size} variables but the design has {size}")
    return [Ball(source.radius * size, source.center * size)] if isinstance(source, Ball) else [source] * size


def perturbations(given: Any, design: Any, form: Form | None, names: Sequence[str]) -> Any:
    """One source with a variable for each of the design's."""
    form = form or Form(tuple(names), (1,) * len(names))
    entries = [(given, design.size, "the perturbation")]
    if isinstance(given, Mapping):
        for key in given:
            checks.among(key, form.keys, "a design variable, so it cannot be perturbed")
        entries = [(given.get(k, 0.0), n, f"perturbation[{k!r}]") for k, n in zip(form.keys, form.sizes, strict=True)]
    parts, relative = [], []
    for entry, size, place in entries:
        parts += _repeated(_part(entry.source if isinstance(entry, Relative) else entry, place, UNCERTAIN), size, place)
        relative += [isinstance(entry, Relative)] * size
    source = combined(parts, relative)
    for name, own, part, varies in zip(names, columns_of(design), columns_of(source), source.varies, strict=True):
        if isinstance(own, Integer | Choice) and varies:
            raise ValueError(f"{name!r} is a whole number or a choice, so it cannot be perturbed; use rb.Levels")
        unmovable = isinstance(own, Finite) or getattr(own, "log", False)
        if unmovable and not varies and isinstance(part, Box) and part.size == 1 and known(part.lower)[0]:
            raise ValueError(f"the perturbation of {name!r} is a constant; add it to the variable's values instead")
        if by_index(part):
            raise ValueError(f"the perturbation of {name!r} must consist of plain numbers")
    return source


def by_index(part: Any) -> bool:
    """Whether a point holds this variable as the index of its member."""
    return isinstance(part, Finite) and bool(part.labels or getattr(part, "rows", None) is not None)


def _value(part: Any, numbers: Any, bare: bool, relaxed: Any) -> Any:
    """Of one entry, from its numbers (last axis). While they are traced, what is no number stays an index."""
    first, single = numbers[..., 0], numbers.ndim == 1 and isinstance(numbers, np.ndarray)
    if isinstance(numbers, np.ndarray) and not np.isfinite(numbers).all() and (by_index(part) or not single):
        return None if single else _with_gaps(part, numbers)
    if by_index(part):
        if single:
            return copy.copy(member) if isinstance(member := part.members[int(first)], np.ndarray | dict) else member
        if isinstance(numbers, np.ndarray):
            return _with_gaps(part, numbers)
        return jnp.asarray(part.members)[first.astype(int)] if isinstance(part, Samples) else first.astype(int)
    if getattr(part, "whole", isinstance(part, Integer)) and not relaxed and (not single or np.isfinite(first)):
        numbers = numbers.round().astype(int)
    if bare or numbers.shape[-1] > 1:
        return numbers
    return numbers[0].item() if single else numbers[..., 0]


def _with_gaps(part: Any, numbers: np.ndarray) -> np.ndarray:
    if not by_index(part):
        return numbers if numbers.shape[-1] > 1 else numbers[..., 0]
    table = np.full(len(part.members) + 1, None, object)
    for i, member in enumerate(part.members):
        table[i] = member
    return table[np.nan_to_num(numbers[..., 0], nan=-1).astype(int)]


def _entries(source: Any, form: Form | None) -> list[tuple[str, Any, slice]]:
    form, columns = form or Form(("",), (source.size,)), columns_of(source)
    ends = np.cumsum(form.sizes).tolist()
    return [(k, columns[end - 1], slice(end - n, end)) for k, n, end in zip(form.keys, form.sizes, ends, strict=True)]


def present(source: Any, form: Form | None, vector: Any, relaxed: Any = False) -> Any:
    """A vector (last axis) in the user's form. The variables marked `relaxed` may lie between their levels."""
    if form is None and not (isinstance(source, Mixed) and len(source.parts) == 1):
        return vector
    loose = np.broadcast_to(relaxed, source.size)
    values = {k: _value(p, vector[..., own], form is None, loose[own].any()) for k, p, own in _entries(source, form)}
    return values[""] if form is None else values


def call(function: Callable[..., Any], groups: Sequence[tuple[Any, Form | None, Any, Any]]) -> Any:
    """`function` of each group, given as the arguments of `present`. Traced, it has a branch for each option."""
    arguments = [present(*group) for group in groups]
    switched = [
        (i, key, part, vector[own][0].astype(int))
        for i, (source, form, vector, _) in enumerate(groups)
        if not isinstance(vector, np.ndarray)
        for key, part, own in _entries(source, form)
        if isinstance(part, Choice | Scenarios) and by_index(part)
    ]
    if not switched:
        return function(*arguments)
    counts = [part.count for _, _, part, _ in switched]
    checks.count("the number of combinations of options for compiled code", math.prod(counts), 1, MAX_BRANCHES)

    def branch(indices: tuple[int, ...]) -> Any:
        chosen = [dict(argument) if isinstance(argument, dict) else argument for argument in arguments]
        for (i, key, part, _), index in zip(switched, indices, strict=True):
            chosen[i] = chosen[i] | {key: part.members[index]} if key else part.members[index]
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), function(*chosen))

    index = jnp.ravel_multi_index(tuple(index for *_, index in switched), counts, mode="clip")
    return jax.lax.switch(index, [functools.partial(branch, indices) for indices in np.ndindex(*counts)])


def number_of(part: Any, value: Any, name: str) -> Any:
    """What a point holds for a value in the user's form: a member is found by its label or by itself."""
    if not by_index(part):
        return value
    for i, member in enumerate(part.members):
        labelled = isinstance(value, str) and part.labels and part.labels[i].casefold() == value.strip().casefold()
        if labelled or member is value or (type(member) is not str and _same(member, value)):
            return i
    raise ValueError(f"{name} has no option {value!r:.80}; {checks.suggestion(str(value), part.labels)}")


def _same(member: Any, value: Any) -> bool:
    return bool(member == value if isinstance(member, Mapping) else np.array_equal(member, value))


def vector_of(source: Any, form: Form | None, given: Any, place: str) -> Any:
    """The inverse of `present` for one value. A vector stays as it is."""
    if form is None or not isinstance(given, Mapping):
        (_, part, _), *others = _entries(source, form)
        return [number_of(part, given, place)] if isinstance(given, str) and not others else given
    for key in given:
        checks.among(key, form.keys, f"a variable of {place}")
    if missing := [key for key in form.keys if key not in given]:
        raise ValueError(f"{place} has no value for {', '.join(missing)}")
    parts = [number_of(part, given[key], key) for key, part, _ in _entries(source, form)]
    return library(parts).hstack(parts).astype(float)


class OfDesign:
    """Closed forms of the design in the user's form, as one function of its vector: `sign * (f - shift)` of each."""

    def __init__(self, rows: Sequence[tuple[Callable[..., Any], int, Any]], design: Any, form: Form | None) -> None:
        self.rows, self.design, self.form, self.__name__ = rows, design, form, name_of(rows[0][0])

    def __call__(self, vector: Any) -> Any:
        def rows(x: Any) -> Any:
            return jnp.concatenate([sign * (jnp.asarray(f(x), float).ravel() - shift) for f, sign, shift in self.rows])

        return call(rows, [(self.design, self.form, jnp.asarray(vector), True)])
