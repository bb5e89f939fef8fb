"""Variables with finitely many values, relative tolerances, and variables of several kinds side by side.

A *part* is one set, distribution or finite variable. A *source* is a whole design, environment or perturbation,
which is either one part or a `Mixed` of several.
"""

from __future__ import annotations

import collections
import copy
import numbers
import re
from collections.abc import Hashable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from jax.typing import ArrayLike

from jaxrobust._statement import checks
from jaxrobust._statement.checks import Vector
from jaxrobust._statement.description import digest
from jaxrobust._statement.distributions import Distribution, Fitted, Joint, Normal
from jaxrobust._statement.labels import check_same_index
from jaxrobust._statement.sets import Ball, Box, decades_between
from jaxrobust._statement.skeleton import array, derived, known

MAX_MEMBERS = 10_000
MAX_OPTIONS = 32  # Each option is an input of the model.
MAX_WHOLE = 2**24  # Up to here, float32 holds every whole number.
DECADES = 100  # A catalogue spans decades if its ends are at least this far apart, as a ratio.


class Finite:
    """One variable that takes one of several members. A point holds the member if it is a number, or else its index.

    Attributes:
        numbers: What a point holds for each member.
        labels: The text of each member, or nothing if the members are plain numbers.
    """

    size = 1
    labels: tuple[str, ...] = ()

    if TYPE_CHECKING:  # It is a field of some subclasses, and a property of the others.

        @property
        def numbers(self) -> Sequence[float]: ...

    @property
    def count(self) -> int:
        """The number of members."""
        return len(self.numbers)

    @property
    def varies(self) -> np.ndarray:
        """Whether there is more than one member, with shape `(1,)`."""
        return np.array([self.count > 1])

    @property
    def members(self) -> Sequence[Any]:
        """The members that a point holds by index. Files store only their labels, which then take their place."""
        return vars(self).get("_members", self.labels)

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest number that a point can hold."""
        values = array(self.numbers)
        return values.min(), values.max()

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Tell which values are valid, to the six digits that a table can be trusted to keep.

        Args:
            values: Entries of points, of any shape.

        Returns:
            A mask of the same shape.
        """
        valid = np.sort(known(self.numbers))
        midpoints = (valid[1:] + valid[:-1]) / 2
        nearest = valid[np.searchsorted(midpoints, values)]
        return np.isclose(values, nearest, rtol=1e-6, atol=0)


def _listed(what: str, members: object, most: int) -> list[Any]:
    """Return the members of an ordered collection or an array as a list."""
    if isinstance(members, str | set | frozenset) or not isinstance(members, Sized):
        raise TypeError(f"{what} takes a list, got {members!r:.80}")
    checks.count(f"the number of members of {what}", len(members), 1, most)
    is_array = hasattr(members, "shape")  # It may be any library's. A data frame would list its headings.
    entries: Any = np.asarray(members) if is_array else members
    return list(entries)


def _refuse_repeats(what: str, keys: Sequence[Hashable]) -> None:
    for key, times in collections.Counter(keys).items():
        if times > 1:
            raise ValueError(f"{what} holds {key!r} {times} times; give each once")


def _label(member: object) -> str:
    """Return the name of a class or function, or else the member's text without any memory address."""
    return re.sub(r" at 0x\w+", "", getattr(member, "__name__", None) or str(member))


def _distinct_labels(what: str, members: Sequence[object]) -> tuple[str, ...]:
    labels = tuple(map(_label, members))
    _refuse_repeats(what, [label.strip().casefold() for label in labels])
    return labels


def _check_positive(least: float) -> None:
    if least <= 0:
        raise ValueError(f"a log scale needs values above zero, but the least is {least:g}")


@dataclass(frozen=True, init=False)
class Integer(Finite):
    """The whole numbers of a range. The simulator gets an int.

    Args:
        lower: The least value.
        upper: The greatest value, which is included.
        log: Whether the variable is searched and modelled by its logarithm, which suits a range of several decades.

    Examples:
        >>> rb.Integer(2, 8).count
        7
    """

    lower: int
    upper: int
    log: bool = field(default=False, repr=False)

    def __init__(self, lower: int, upper: int, *, log: bool = False) -> None:
        lower = checks.count("the lower end of an Integer", lower, -MAX_WHOLE, MAX_WHOLE)
        upper = checks.count("the upper end of an Integer", upper, lower, MAX_WHOLE)
        if log:
            _check_positive(lower)
        checks.assign(self, lower=lower, upper=upper, log=bool(log))

    @property
    def numbers(self) -> range:
        """The whole numbers themselves."""
        return range(self.lower, self.upper + 1)

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return self.lower, self.upper

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Return a mask of the `values` that are whole and within the range."""
        return values == np.clip(np.round(values), self.lower, self.upper)

    @property
    def _decades(self) -> np.ndarray:
        return decades_between([self.lower], [self.upper], self.log)


@dataclass(frozen=True, init=False)
class Levels(Finite):
    """Ordered numbers, as in a catalogue. The simulator gets an int if all were given as ints, and otherwise a float.

    Args:
        values: Up to 10,000 distinct numbers, in any order.
        log: Whether the variable is searched and modelled by its logarithm. By default it is if the greatest value
            is at least 100 times the least, and their logarithms are more evenly spaced than the values themselves.

    Examples:
        >>> rb.Levels([6, 4, 10])
        Levels(numbers=(4.0, 6.0, 10.0))
    """

    numbers: Vector
    whole: bool = field(repr=False)
    log: bool = field(default=False, repr=False)
    chose_log_scale = False  # This is no field, since it makes no difference to the variable who chose its scale.

    def __init__(self, values: Sequence[float] | ArrayLike, *, log: bool | None = None) -> None:
        listed = _listed("Levels", values, MAX_MEMBERS)
        levels = checks.vector("the values of Levels (for other things use rb.Choice)", listed, most=MAX_MEMBERS)
        _refuse_repeats("Levels", levels)
        whole = all(isinstance(value, int | np.integer) for value in listed)
        ordered = tuple(sorted(levels))
        if log:
            _check_positive(known(ordered)[0])
        chose_log_scale = log is None and _suits_log_scale(known(ordered))
        checks.assign(self, numbers=ordered, whole=whole, chose_log_scale=chose_log_scale)
        checks.assign(self, log=bool(log) or chose_log_scale)

    @derived
    def _decades(self) -> np.ndarray:
        return decades_between(self.numbers[:1], self.numbers[-1:], self.log)


def _suits_log_scale(ordered: np.ndarray) -> bool:
    """Whether sorted values span decades and are spaced more like a geometric series than an arithmetic one."""
    spans_decades = ordered[0] > 0 and ordered[-1] >= DECADES * ordered[0]
    if not spans_decades:
        return False

    def unevenness(positions: np.ndarray) -> float:
        scaled = (positions - positions[0]) / (positions[-1] - positions[0])
        return np.abs(scaled - np.linspace(0, 1, len(positions))).mean()

    return bool(unevenness(np.log(ordered)) < unevenness(ordered))


@dataclass(frozen=True, init=False)
class Choice(Finite):
    """Options in no order. The simulator gets the option itself, and an array of points holds its position.

    Args:
        options: Up to 32 objects of any kind. Their texts must differ by more than letter case.

    Examples:
        >>> rb.Choice(["steel", "aluminium"]).labels
        ('steel', 'aluminium')
    """

    labels: tuple[str, ...]

    def __init__(self, options: Sequence[object] | ArrayLike) -> None:
        listed = _listed("Choice", options, MAX_OPTIONS)
        checks.assign(self, labels=_distinct_labels("Choice", listed), _members=listed)

    @property
    def numbers(self) -> range:
        """The positions of the options."""
        return range(len(self.labels))


def _numeric_rows(members: list[Any]) -> np.ndarray | None:
    """Return a row for each member, if they are all numbers, or all lists or dicts of the same numbers."""
    if all(isinstance(member, Mapping) and member.keys() == members[0].keys() for member in members):
        members = [[member[key] for key in members[0]] for member in members]
    try:
        rows = np.array(members)
    except ValueError:
        return None
    if rows.dtype.kind not in "fiu":
        return None
    if not np.isfinite(rows).all():
        raise ValueError(f"member {np.argwhere(~np.isfinite(rows))[0, 0]} is not finite")
    return rows.astype(float).reshape(len(members), -1)


def _features(rows: np.ndarray) -> tuple[Vector, ...]:
    """Return the columns that vary, scaled to the unit cube."""
    varying = rows[:, np.ptp(rows, axis=0) > 0]
    scaled = (varying - varying.min(0)) / np.ptp(varying, axis=0)
    return tuple(map(tuple, scaled.tolist()))


def _scenario_features(rows: np.ndarray | None, count: int) -> tuple[Vector, ...]:
    """Return the members' own numbers, or an indicator for each member if that is shorter or they have none."""
    if rows is None:
        checks.count("the number of Scenarios that are not numbers", count, 1, MAX_OPTIONS)
        return _features(np.eye(count))
    indicators_are_shorter = count < rows.shape[1] and count <= MAX_OPTIONS
    return _features(np.eye(count) if indicators_are_shorter else rows)


@dataclass(frozen=True, init=False)
class Scenarios(Finite):
    """A finite set, such as load cases. The simulator gets a member.

    The model sees the members' numbers, so that like cases inform each other. Members of any other kind are unordered.

    Args:
        members: A list of members, or a dict of them by name. There may be 10,000 numbers, or lists or dicts of
            numbers, and 32 members of any other kind.

    Examples:
        >>> rb.Scenarios({"lift": [9, 1], "landing": [7, 4]})
        Scenarios(labels=('lift', 'landing'))
    """

    numbers: Vector = field(repr=False)
    features: tuple[Vector, ...] = field(repr=False)
    labels: tuple[str, ...]
    contents: str = field(repr=False)  # This is a digest of the members, by which an edit is noticed.

    def __init__(self, members: Sequence[object] | Mapping[str, object] | ArrayLike) -> None:
        listed = _listed("Scenarios", members, MAX_MEMBERS)
        labels = _distinct_labels("Scenarios", listed)
        if isinstance(members, Mapping):
            listed = list(members.values())
        rows = _numeric_rows(listed)
        checks.assign(self, features=_scenario_features(rows, len(listed)))

        are_numbers = rows is not None and all(isinstance(member, numbers.Real) for member in listed)
        if are_numbers and not isinstance(members, Mapping):
            checks.assign(self, numbers=tuple(map(float, listed)), labels=(), contents="")
        else:
            contents = list(map(_label, listed)) if rows is None else rows.tolist()
            checks.assign(self, numbers=tuple(map(float, range(len(listed)))), labels=labels, contents=digest(contents))

        if rows is not None:
            listed = [np.array(member, float) if isinstance(member, list | tuple) else member for member in listed]
        checks.assign(self, _members=listed)


@dataclass(frozen=True, init=False)
class Samples(Finite):
    """An empirical distribution, which draws one of the measured values.

    Args:
        values: Up to 10,000 numbers, shape `(n,)`, or rows of numbers that are drawn together, shape `(n, k)`.
        weights: How likely each value is, shape `(n,)`, on any scale. By default they are equal.

    Examples:
        >>> gusts = rb.Samples([3.0, 1.0, 3.0, 2.0])
        >>> gusts.numbers, gusts.edges
        ((1.0, 2.0, 3.0), (0.0, 0.25, 0.5, 1.0))
    """

    numbers: Vector = field(repr=False)
    features: tuple[Vector, ...] = field(repr=False)
    edges: Vector = field(repr=False)  # These are the cumulative weights of the distinct members, from zero to one.
    rows: tuple[Vector, ...] | None = field(repr=False)
    whole = False  # The simulator gets measured values as floats.

    def __init__(self, values: Sequence[Any] | ArrayLike, weights: Sequence[float] | ArrayLike | None = None) -> None:
        check_same_index({"the values": values, "the weights": weights})
        listed = _listed("Samples", values, MAX_MEMBERS)
        rows = _numeric_rows(listed)
        if rows is None or isinstance(listed[0], Mapping):
            raise TypeError("Samples takes numbers, or rows of numbers of one length")
        shares = np.ones(len(rows)) if weights is None else np.asarray(weights, float)
        if shares.shape != (len(rows),) or not ((shares >= 0).all() and 0 < shares.sum() < np.inf):
            raise ValueError(f"the weights must be {len(rows)} numbers, none negative and not all zero")

        possible = np.flatnonzero(shares)
        distinct, first, inverse = np.unique(rows[possible], axis=0, return_index=True, return_inverse=True)
        edges = np.append(0, np.bincount(inverse.ravel(), shares[possible]).cumsum())
        checks.assign(self, features=_features(distinct), edges=tuple((edges / edges[-1]).tolist()))
        if np.ndim(listed[0]) == 0:
            checks.assign(self, numbers=tuple(map(float, distinct[:, 0])), rows=None)
        else:
            checks.assign(self, numbers=tuple(map(float, possible[first])), rows=tuple(map(tuple, rows.tolist())))

    # These three are worked out in float64, since float32 cannot tell the edges of rare values from one.

    @derived
    def probabilities(self) -> np.ndarray:
        """The probability of each distinct member, shape `(count,)`."""
        return np.diff(self.edges)

    @derived
    def edge_scores(self) -> np.ndarray:
        """The normal scores at which one member gives way to the next, shape `(count - 1,)`."""
        return scipy.special.ndtri(np.array(self.edges)[1:-1])

    @derived
    def middle_scores(self) -> np.ndarray:
        """The normal score of the middle of each member's share of the probability, shape `(count,)`."""
        edges = np.array(self.edges)
        return scipy.special.ndtri(np.minimum((edges[:-1] + edges[1:]) / 2, np.nextafter(1, 0)))

    @property
    def members(self) -> Sequence[Any]:
        """The rows as an array of shape `(n, k)`, or nothing if the values are single numbers."""
        return () if self.rows is None else array(self.rows)


@dataclass(frozen=True)
class Relative:
    """A perturbation as a share of the variable, which is then built as `x * (1 + delta)`.

    Args:
        source: The set or distribution of `delta`, such as `rb.Box(-0.05, 0.05)` for a tolerance of 5%.
    """

    source: object


@dataclass(frozen=True)
class Mixed:
    """Variables of several kinds, side by side.

    Attributes:
        parts: The sets, distributions and finite variables, in order.
        relative: For each variable of a perturbation, whether it is a share. It is empty if none is.
    """

    parts: tuple[Part, ...]
    relative: tuple[bool, ...] = ()

    @property
    def size(self) -> int:
        """The number of variables."""
        return sum(part.size for part in self.parts)

    @property
    def varies(self) -> np.ndarray:
        """For each variable, whether it has more than one value."""
        return np.concatenate([part.varies for part in self.parts])

    @property
    def lower(self) -> Vector:
        """The least value of each variable, if no part is a distribution."""
        return tuple(end for part in self.parts for end in _bounds(part)[0])

    @property
    def upper(self) -> Vector:
        """The greatest value of each variable, if no part is a distribution."""
        return tuple(end for part in self.parts for end in _bounds(part)[1])


Part = Box | Ball | Distribution | Finite
Source = Box | Ball | Distribution | Mixed


def _bounds(part: Part) -> tuple[Vector, Vector]:
    if isinstance(part, Finite):
        least, greatest = part.ends
        return (least,), (greatest,)
    if isinstance(part, Distribution):
        raise AttributeError("a distribution has no bounds")
    return part.lower, part.upper


def is_whole(part: object) -> bool:
    """Whether the simulator gets this variable as an int."""
    return isinstance(part, Integer) or (isinstance(part, Levels | Samples) and part.whole)


def is_logarithmic(part: object) -> bool:
    """Whether this variable is searched and modelled by its logarithm."""
    return isinstance(part, Box | Integer | Levels) and part.log


def parts_of(source: Source | Finite | None) -> tuple[Part, ...]:
    """Return the parts of a source, of which a missing source has none."""
    if source is None:
        return ()
    return source.parts if isinstance(source, Mixed) else (source,)


def columns_of(source: Source | Finite | None) -> list[Part]:
    """Return the part to which each variable of a source belongs."""
    return [part for part in parts_of(source) for _ in range(part.size)]


def combined(parts: Sequence[Any], relative: Sequence[bool] = ()) -> Source:
    """Return the simplest source that holds the parts, so that a named problem shares its programs with the array form.

    Args:
        parts: The parts, or one source.
        relative: For each variable of a perturbation, whether it is a share.
    """

    def is_linear_box(part: Part) -> bool:
        return isinstance(part, Box) and not part.log

    def is_constant(part: Part) -> bool:
        return is_linear_box(part) and not part.varies.any()

    if any(relative):
        return Mixed(tuple(parts), tuple(relative))
    if len(parts) == 1 and (is_linear_box(parts[0]) or isinstance(parts[0], Ball | Distribution | Mixed)):
        return parts[0]
    if all(map(is_linear_box, parts)):
        return Box([end for part in parts for end in part.lower], [end for part in parts for end in part.upper])
    if all(isinstance(part, Distribution) or is_constant(part) for part in parts):
        return Joint([Normal(part.lower, 0) if is_constant(part) else part for part in parts])
    return Mixed(tuple(parts))


def unlabelled(source: object) -> Any:
    """Return a source or a part without the words and the measurements on which no compiled program depends."""
    if isinstance(source, Fitted):
        return source.distribution
    if isinstance(source, Mixed | Joint):
        source = copy.copy(source)
        checks.assign(source, parts=tuple(map(unlabelled, source.parts)))
    elif isinstance(source, Choice | Scenarios):
        source = copy.copy(source)
        checks.assign(source, labels=("",) * len(source.labels), contents="")
    return source
