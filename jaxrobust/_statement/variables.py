"""Variables with finitely many values, relative tolerances, and variables of several kinds side by side."""

from __future__ import annotations

import collections
import copy
import dataclasses
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxrobust._statement import checks
from jaxrobust._statement.checks import Vector
from jaxrobust._statement.description import digest
from jaxrobust._statement.distributions import Distribution, Joint, Normal
from jaxrobust._statement.sets import Ball, Box
from jaxrobust._statement.skeleton import array, known

MAX_MEMBERS = 10_000
MAX_OPTIONS = 32  # each is an input of the model
MAX_WHOLE = 2**24  # the whole numbers that float32 holds


class Finite:
    """One variable that takes one of several `members`. In a point it is that number, or else the member's index."""

    size = 1
    labels: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        return len(self.numbers)  # type: ignore[attr-defined]

    @property
    def varies(self) -> np.ndarray:
        return np.array([self.count > 1])

    @property
    def members(self) -> Sequence[Any]:
        """Those that a point holds by index. Only their labels are stored in files."""
        return vars(self).get("_members", self.labels)

    @property
    def ends(self) -> tuple[Any, Any]:
        return array(self.numbers).min(), array(self.numbers).max()  # type: ignore[attr-defined]

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Which of `values` are valid, to the digits that a table keeps."""
        table = np.sort(known(self.numbers))  # type: ignore[attr-defined]
        nearest = table[np.searchsorted((table[1:] + table[:-1]) / 2, values)]
        return np.isclose(values, nearest, rtol=1e-6, atol=0)


def _listed(what: str, members: Any, most: int) -> list[Any]:
    if isinstance(members, str | set | frozenset) or not hasattr(members, "__len__"):
        raise TypeError(f"{what} takes a list, got {members!r:.80}")
    checks.count(f"the number of members of {what}", len(members), 1, most)
    return list(np.asarray(members) if hasattr(members, "shape") else members)


def _refuse_repeats(what: str, keys: Sequence[Any]) -> None:
    for key, times in collections.Counter(keys).items():
        if times > 1:
            raise ValueError(f"{what} holds {key!r} {times} times; give each once")


def _label(member: Any) -> str:
    return re.sub(r" at 0x\w+", "", getattr(member, "__name__", None) or str(member))


@dataclass(frozen=True, init=False)
class Integer(Finite):
    """The whole numbers from `lower` to `upper`, both included."""

    lower: int
    upper: int

    def __init__(self, lower: int, upper: int) -> None:
        lower = checks.count("the lower end of an Integer", lower, -MAX_WHOLE, MAX_WHOLE)
        checks.assign(self, lower=lower, upper=checks.count("the upper end of an Integer", upper, lower, MAX_WHOLE))

    @property
    def count(self) -> int:
        return self.upper - self.lower + 1

    @property
    def numbers(self) -> range:
        return range(self.lower, self.upper + 1)

    @property
    def ends(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def holds(self, values: np.ndarray) -> np.ndarray:
        return values == np.clip(np.round(values), self.lower, self.upper)


@dataclass(frozen=True, init=False)
class Levels(Finite):
    """Ordered numbers, as in a catalogue."""

    numbers: Vector
    whole: bool = field(repr=False)

    def __init__(self, values: Any) -> None:
        values = _listed("Levels", values, checks.MAX_VARIABLES)
        numbers = checks.vector("the values of Levels (for other things use rb.Choice)", values)
        _refuse_repeats("Levels", numbers)
        whole = all(isinstance(value, int | np.integer) for value in values)
        checks.assign(self, numbers=tuple(sorted(numbers)), whole=whole)


@dataclass(frozen=True, init=False)
class Choice(Finite):
    """Options in no order. The simulator gets the option itself."""

    labels: tuple[str, ...]

    def __init__(self, options: Any) -> None:
        options = _listed("Choice", options, MAX_OPTIONS)
        labels = tuple(map(_label, options))
        _refuse_repeats("Choice", [label.strip().casefold() for label in labels])
        checks.assign(self, labels=labels, _members=options)

    @property
    def numbers(self) -> range:
        return range(len(self.labels))


def _table(members: list[Any]) -> np.ndarray | None:
    """A row of numbers for each member, if they are all numbers, or all lists or dicts of the same numbers."""
    if all(isinstance(member, Mapping) and member.keys() == members[0].keys() for member in members):
        members = [[member[key] for key in members[0]] for member in members]
    try:
        table = np.array(members)
    except ValueError:
        return None
    if table.dtype.kind not in "fiu":
        return None
    if not np.isfinite(table).all():
        raise ValueError(f"member {np.argwhere(~np.isfinite(table))[0, 0]} is not finite")
    return table.astype(float).reshape(len(members), -1)


def _features(table: np.ndarray) -> tuple[Vector, ...]:
    """The columns that vary, scaled to the unit cube."""
    table = table[:, np.ptp(table, axis=0) > 0]
    return tuple(map(tuple, ((table - table.min(0)) / np.ptp(table, axis=0)).tolist()))


@dataclass(frozen=True, init=False)
class Scenarios(Finite):
    """A finite set, such as load cases: a list of members, or a dict of them by name. The simulator gets a member.

    The model sees the members' numbers, so that like cases inform each other. Members of any other kind are unordered.
    """

    numbers: Vector = field(repr=False)
    features: tuple[Vector, ...] = field(repr=False)
    labels: tuple[str, ...]
    contents: str = field(repr=False)  # a digest, by which an edit is noticed

    def __init__(self, members: Any) -> None:
        listed = _listed("Scenarios", members, checks.MAX_VARIABLES)
        labels, named = tuple(map(_label, listed)), isinstance(members, Mapping)
        listed = list(members.values()) if named else listed
        table = _table(listed)
        _refuse_repeats("Scenarios", [label.strip().casefold() for label in labels])
        plain = table is not None and not named and all(isinstance(m, numbers.Real) for m in listed)
        if table is None or (table.shape[1] > len(listed) and len(listed) <= MAX_OPTIONS):
            seen = np.eye(checks.count("the number of Scenarios that are not numbers", len(listed), 1, MAX_OPTIONS))
        else:
            seen = table
        checks.assign(
            self,
            numbers=tuple(map(float, listed if plain else range(len(listed)))),
            features=_features(seen),
            labels=() if plain else labels,
            contents="" if plain else digest(list(map(_label, listed)) if table is None else table.tolist()),
            _members=[np.array(m, float) if table is not None and isinstance(m, list | tuple) else m for m in listed],
        )


@dataclass(frozen=True, init=False)
class Samples(Finite):
    """An empirical distribution: measured numbers, or rows of them, drawn with equal or given `weights`."""

    numbers: Vector = field(repr=False)
    features: tuple[Vector, ...] = field(repr=False)
    edges: Vector = field(repr=False)  # the weight up to each member, from zero to one
    rows: tuple[Vector, ...] | None = field(repr=False)

    def __init__(self, values: Any, weights: Any = None) -> None:
        listed = _listed("Samples", values, MAX_MEMBERS)
        if (table := _table(listed)) is None or isinstance(listed[0], Mapping):
            raise TypeError("Samples takes numbers, or rows of numbers of one length")
        weights = np.ones(len(table)) if weights is None else np.asarray(weights, float)
        if weights.shape != table.shape[:1] or not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
            raise ValueError(f"the weights must be {len(table)} numbers, none negative and not all zero")
        kept = np.flatnonzero(weights)
        distinct, first, inverse = np.unique(table[kept], axis=0, return_index=True, return_inverse=True)
        edges, scalar = np.append(0, np.bincount(inverse.ravel(), weights[kept]).cumsum()), np.ndim(listed[0]) == 0
        checks.assign(
            self,
            numbers=tuple(map(float, distinct[:, 0] if scalar else kept[first])),
            features=_features(distinct),
            edges=tuple((edges / edges[-1]).tolist()),
            rows=None if scalar else tuple(map(tuple, table.tolist())),
        )

    @property
    def members(self) -> Any:
        return () if self.rows is None else array(self.rows)


@dataclass(frozen=True)
class Relative:
    """A perturbation as a share of the variable: it is built as `x * (1 + delta)`."""

    source: Any


@dataclass(frozen=True)
class Mixed:
    """Variables of several kinds, side by side. `relative` marks the perturbations that are shares."""

    parts: tuple[Any, ...]
    relative: tuple[bool, ...] = ()

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def varies(self) -> np.ndarray:
        return np.concatenate([part.varies for part in self.parts])

    def _ends(self, side: int) -> tuple[Any, ...]:
        ends = ([p.ends[side]] if isinstance(p, Finite) else (p.lower, p.upper)[side] for p in self.parts)
        return tuple(end for part in ends for end in part)

    lower = property(lambda self: self._ends(0))
    upper = property(lambda self: self._ends(1))


def parts_of(source: Any) -> tuple[Any, ...]:
    return source.parts if isinstance(source, Mixed) else () if source is None else (source,)


def columns_of(source: Any) -> list[Any]:
    """The part to which each variable belongs."""
    return [part for part in parts_of(source) for _ in range(part.size)]


def combined(parts: Sequence[Any], relative: Sequence[bool] = ()) -> Any:
    """The plainest source that holds the parts, so that a named problem shares its programs with the array form."""
    if not any(relative):
        boxes = [isinstance(part, Box) and not part.log for part in parts]
        if len(parts) == 1 and (boxes[0] or isinstance(parts[0], Ball | Distribution | Mixed)):
            return parts[0]
        if all(boxes):
            return Box([end for part in parts for end in part.lower], [end for part in parts for end in part.upper])
        if all(
            isinstance(p, Distribution) or (box and not p.varies.any()) for p, box in zip(parts, boxes, strict=True)
        ):
            return Joint([Normal(part.lower, 0) if box else part for part, box in zip(parts, boxes, strict=True)])
    return Mixed(tuple(parts), tuple(relative) if any(relative) else ())


def unlabelled(source: Any) -> Any:
    """The source without the user's words."""
    if not isinstance(source, Mixed):
        return source
    parts = [copy.copy(part) for part in source.parts]
    for part in parts:
        if isinstance(part, Choice | Scenarios):
            checks.assign(part, labels=("",) * len(part.labels), contents="")
    return dataclasses.replace(source, parts=tuple(parts))
