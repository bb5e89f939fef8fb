"""Variables whose values are options, such as choices and load cases, and which a point holds as an index.

A problem numbers its options as they are listed now. A campaign keeps its own list of every option that it has seen,
to which it only adds, and stores points by that list. So options may be added, removed and reordered.
"""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping

import numpy as np

from jaxrobust._statement import Choice, Json, Samples, Scenarios, Statement, digest, name_of


class OptionsChanged(ValueError):
    """The stored calls would come to stand for other options."""


def options_of(problem: Statement) -> dict[str, Json]:
    """Return, for each variable with options, their `labels` and a digest of the `contents` of each load case.

    Rows of measured samples have no labels, so they are known by one digest of all their `rows`.
    """
    options: dict[str, Json] = {}
    for name, part in zip(problem.variable_names, problem.columns, strict=True):
        if isinstance(part, Choice):
            options[name] = {"labels": list(part.labels), "contents": [None] * len(part.labels)}
        elif isinstance(part, Scenarios) and part.labels:
            contents = [digest(_as_json(member))[:16] for member in part.members]
            options[name] = {"labels": list(part.labels), "contents": contents}
        elif isinstance(part, Samples) and part.rows is not None:
            options[name] = {"rows": digest(part.rows)}
    return options


def _as_json(member: object) -> object:
    """Return a load case as JSON data that is the same in every process."""
    if isinstance(member, Mapping):
        return {str(key): _as_json(value) for key, value in member.items()}
    if isinstance(member, list | tuple):
        return [_as_json(value) for value in member]
    if isinstance(member, numbers.Real):
        return float(member)
    if isinstance(member, str):
        return member
    if callable(member) and not isinstance(member, type) and " at 0x" in str(member):
        return name_of(member)
    if np.ndim(member) > 0:  # type: ignore[arg-type]
        return _as_json(np.asarray(member).tolist())
    return re.sub(r" at 0x\w+", "", str(member))


def merged(known: Mapping[str, Json], stated: Mapping[str, Json]) -> dict[str, Json]:
    """Return the campaign's lists with the problem's new options at their ends.

    Raises:
        OptionsChanged: if an option has kept its label and changed its contents.
    """
    for name in known.keys() ^ stated.keys():
        raise OptionsChanged(f"{name} has changed between numbers and options")
    return {name: _merged_variable(name, known[name], stated[name]) for name in stated}


def _merged_variable(name: str, known: Json, stated: Json) -> Json:
    if "rows" in known or "rows" in stated:
        if known != stated:
            raise OptionsChanged(f"the measured rows of {name} have changed")
        return known
    contents = dict(zip(known["labels"], known["contents"], strict=True))
    for label, content in zip(stated["labels"], stated["contents"], strict=True):
        if contents.setdefault(label, content) != content:
            raise OptionsChanged(
                f"the case {label!r} of {name} has other contents than when its calls were made "
                "(a changed case may be added under a new name)"
            )
    return {"labels": list(contents), "contents": list(contents.values())}


class Numbering:
    """Translates points between the problem's numbering of options and the campaign's.

    Args:
        problem: the problem as it is now.
        known: the campaign's lists, which hold every option of the problem.
    """

    def __init__(self, problem: Statement, known: Mapping[str, Json]) -> None:
        self._to_stored: dict[int, dict[int, int]] = {}
        for name, stated in options_of(problem).items():
            if "labels" in stated:
                places = {label: place for place, label in enumerate(known[name]["labels"])}
                column = problem.variable_names.index(name)
                self._to_stored[column] = {index: places[label] for index, label in enumerate(stated["labels"])}
        self._to_stated = {
            column: {place: index for index, place in places.items()} for column, places in self._to_stored.items()
        }

    def stored(self, point: np.ndarray) -> np.ndarray:
        """Return a point of the problem, or the design at its start, as the campaign stores it."""
        return _renumbered(point, self._to_stored)

    def stated(self, point: np.ndarray) -> np.ndarray:
        """Return a stored point or design as the problem takes it, with NaN for an option that it no longer has."""
        return _renumbered(point, self._to_stated)


def _renumbered(point: np.ndarray, tables: Mapping[int, Mapping[int, int]]) -> np.ndarray:
    renumbered = np.array(point, float)
    for column, table in tables.items():
        if column < len(point) and np.isfinite(point[column]):
            renumbered[column] = table.get(round(point[column]), np.nan)
    return renumbered
