"""Matching the labels that data carry, such as headings or a pandas index, with the names of a problem."""

from __future__ import annotations

import collections
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")
_LONGEST_LABEL = 500  # A unit is looked for only in this many characters, which bounds the time of the search.
_DEFAULT_NAME = re.compile(r"[xug]\d+|objective|fidelity")


def fold(name: str) -> str:
    """Return what two spellings of one name have in common, whatever their letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def split_unit(label: str) -> tuple[str, str]:
    """Split a label such as `width [mm]` into its name and its unit, which is empty if there is none."""
    label = label.strip()
    found = _UNIT.search(label) if len(label) <= _LONGEST_LABEL else None
    if found is None:
        return label, ""
    return label[: found.start()], found[1][1:-1].strip()


def places_of(names: Iterable[str], labels: Sequence[str], key: Callable[[str], str] = fold) -> dict[str, list[int]]:
    """Find the labels that stand for each name.

    A label in the name's own letter case is preferred, so that `T` never stands for `t` beside a `t [mm]`.
    After that, a label without a unit is preferred to one with a unit.

    Args:
        names: The names to look for.
        labels: The labels, each of which may end with a unit in brackets.
        key: What two spellings of one name have in common.

    Returns:
        For each name that was found, the positions of the labels that fit it best. More than one is a tie.
    """
    names = list(names)
    keys = {name: key(name) for name in names}
    taken = set(keys.values())
    by_spelling = collections.defaultdict(list)
    for position, label in enumerate(labels):
        by_spelling["exact", label.strip()].append(position)
        by_spelling["folded", key(label)].append(position)
        bare, unit = split_unit(label)
        if unit and key(label) not in taken:  # The label `f(x)` is not `f` in the unit x, if `f(x)` is a name too.
            by_spelling["exact with unit", bare].append(position)
            by_spelling["folded with unit", key(bare)].append(position)

    places = {}
    for name in names:
        preferred = ("exact", name), ("exact with unit", name), ("folded", keys[name]), ("folded with unit", keys[name])
        for spelling in preferred:
            if spelling in by_spelling:
                places[name] = by_spelling[spelling]
                break
    return places


def unit_of(label: str, name: str, key: Callable[[str], str] = fold) -> str:
    """Return the unit that a label adds to the name that it stands for, or an empty string."""
    return "" if key(label) == key(name) else split_unit(label)[1]


def check_units(found: Mapping[str, str], stated: Mapping[str, str]) -> None:
    """Refuse data whose `found` units, by name, are not those that the problem has `stated`."""

    def spelling(unit: str) -> str:
        return re.sub(r"[\s^*\u00b7]", "", unicodedata.normalize("NFKC", unit))

    for name, unit in stated.items():
        if found.get(name) and spelling(found[name]) != spelling(unit):
            raise ValueError(f"{name} is in {found[name]} here, and in {unit} in the problem; convert the column")


def is_series(value: object) -> bool:
    """Whether the value is a pandas series. This never imports pandas, which is optional."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series)


def is_frame(value: object) -> bool:
    """Whether the value is a pandas data frame. This never imports pandas, which is optional."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def by_label(
    value: Any,
    names: Sequence[str],
    what: str,
    *,
    units: Mapping[str, str] | None = None,
    keep_others: bool = False,
) -> Any:
    """Turn a pandas series or data frame into a dict by name, so that its order does not matter.

    Args:
        value: Anything that a user gave. A series is labelled by its index, and a data frame by its columns.
        names: The names that the labels should stand for.
        what: What the value is, for messages, such as "the point".
        units: The problem's units by name. A label that states another unit is refused.
        keep_others: Whether the entries whose labels are not among `names` are kept, after the others.

    Returns:
        A dict in the order of `names`, of entries for a series and of NumPy columns for a data frame. If the labels
        say nothing about the order, because they are not text or the problem has only default names such as `x1`,
        it is a NumPy array instead. A value that is no pandas object is returned as it is.

    Raises:
        ValueError: If a name has no label, or several.
    """
    if is_series(value):
        given = list(value.index)
        entries = list(value.to_numpy())
    elif is_frame(value):
        given = list(value.columns)
        entries = [column.to_numpy() for _, column in value.items()]
    else:
        return value

    labels = [" ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in given]
    places = places_of(names, labels)
    has_words = any(isinstance(label, str | tuple) for label in given)
    if len(places) < len(names) and (not has_words or _is_in_default_order(names, places)):
        return value.to_numpy()

    for name in names:
        if name not in places:
            raise ValueError(
                f"{what} has no label {name!r}; its labels are {', '.join(labels):.300}. "
                "pandas objects go by their labels, so rename them, or pass .to_numpy() to go by position"
            )
        if len(places[name]) > 1:
            raise ValueError(f"{what} has {len(places[name])} labels that could stand for {name!r}; keep one")
    check_units({name: unit_of(labels[places[name][0]], name) for name in names}, units or {})

    named = {name: entries[places[name][0]] for name in names}
    if keep_others:
        used = {positions[0] for positions in places.values()}
        named |= {label: entries[i] for i, label in enumerate(labels) if i not in used}
    return named


def _is_in_default_order(names: Sequence[str], places: Mapping[str, list[int]]) -> bool:
    """Whether each name either has its label in its own position, or is a default that the user never chose."""
    for position, name in enumerate(names):
        if name in places and places[name] != [position]:
            return False
        if name not in places and not _DEFAULT_NAME.fullmatch(name):
            return False
    return True


def check_same_index(values: Mapping[str, object]) -> None:
    """Refuse pandas objects whose entries would be paired by position although their labels disagree.

    Args:
        values: Arguments whose entries belong together, under the words by which a message calls them.
    """
    indexes = {what: _index_of(value) for what, value in values.items() if is_series(value) or is_frame(value)}
    if len(indexes) < 2:
        return
    (first, index), *others = indexes.items()
    counting = list(range(len(index)))
    for second, other in others:
        if index == other or len(index) != len(other):  # The caller has a better message for unequal lengths.
            continue
        was_renumbered = counting in (index, other) and set(index) != set(other)
        if not was_renumbered:
            raise ValueError(
                f"{first} and {second} have different pandas indexes, so it is unclear which entries belong together; "
                "put them in one order with .reindex(), or pass .to_numpy() to go by position"
            )


def _index_of(value: Any) -> list[object]:
    return list(value.index)
