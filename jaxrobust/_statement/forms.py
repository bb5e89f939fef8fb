"""The form in which the user's functions see variables: an array, or a dict by name with each value as it was given.

`present` goes from a vector to that form, and `vector_of` goes back.
"""

from __future__ import annotations

import copy
import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import checks
from jaxrobust._statement.declared import DESIGN as DESIGN
from jaxrobust._statement.declared import UNCERTAIN as UNCERTAIN
from jaxrobust._statement.declared import Form as Form
from jaxrobust._statement.declared import perturbations as perturbations
from jaxrobust._statement.declared import variables as variables
from jaxrobust._statement.description import name_of
from jaxrobust._statement.labels import by_label as by_label
from jaxrobust._statement.labels import is_series
from jaxrobust._statement.options import by_index as by_index
from jaxrobust._statement.options import has_labels as has_labels
from jaxrobust._statement.options import number_of as number_of
from jaxrobust._statement.options import position_of
from jaxrobust._statement.options import with_positions as with_positions
from jaxrobust._statement.skeleton import library, traced
from jaxrobust._statement.variables import Finite, Mixed, Part, Samples, Source, columns_of, is_whole

MAX_BRANCHES = 256  # Compiled code calls a function with at most this many combinations of options.

Numbers = np.ndarray | Array


class _Entry(NamedTuple):
    """One entry of a dict of variables. Without a dict there is one entry, whose key is empty."""

    key: str
    part: Part
    columns: slice


def _entries(source: Source, form: Form | None) -> list[_Entry]:
    form = form or Form(("",), (source.size,))
    parts = columns_of(source)
    entries = []
    start = 0
    for key, size in zip(form.keys, form.sizes, strict=True):
        entries.append(_Entry(key, parts[start + size - 1], slice(start, start + size)))
        start += size
    return entries


def _is_lone_part(source: Source) -> bool:
    """Whether the source wraps a single part, such as one `Choice`."""
    return isinstance(source, Mixed) and len(source.parts) == 1


def present(source: Source, form: Form | None, vector: Numbers, relaxed: bool | np.ndarray = False) -> Any:
    """Put a vector in the user's form.

    Args:
        source: The design or the environment.
        form: Its form, if it was given as a dict.
        vector: Its numbers, shape `(..., source.size)`.
        relaxed: Which variables may lie between their levels, and so are not rounded.

    Returns:
        A dict by name if there is a form. Otherwise it is an array, or the member of a lone `Choice` or `Scenarios`.
        While the vector is traced, a member that is not made of numbers stays an index.
    """
    if form is None and not _is_lone_part(source):
        return vector
    is_relaxed = np.broadcast_to(relaxed, source.size)
    values: dict[str, Any] = {}
    fields = dict(form.fields) if form else {}
    for key, part, columns in _entries(source, form):
        if key in fields:
            values[key] = fields[key].values(vector[..., columns])
        elif by_index(part):
            values[key] = _members_at(part, vector[..., columns.start])
        else:
            rounded = is_whole(part) and not is_relaxed[columns].any()
            values[key] = _numbers(vector[..., columns], rounded, keep_axis=form is None)
    return values[""] if form is None else values


def _members_at(part: Finite, index: Numbers | np.generic) -> Any:
    """Return the member at one index, or an array of members. A NaN, which pads a result, gives None."""
    if not isinstance(index, np.ndarray | np.generic):
        return jnp.asarray(part.members)[index.astype(int)] if isinstance(part, Samples) else index.astype(int)
    if index.ndim == 0:
        if not np.isfinite(index):
            return None
        member = part.members[int(index)]
        return copy.copy(member) if isinstance(member, np.ndarray | dict) else member  # A simulator may change it.
    members_then_none = np.full(len(part.members) + 1, None, object)
    for i, member in enumerate(part.members):
        members_then_none[i] = member
    return members_then_none[np.nan_to_num(index, nan=-1).astype(int)]


def _numbers(values: Numbers, rounded: bool, keep_axis: bool) -> Numbers | float:
    """Return the numbers of one entry, without their last axis if it has length one and need not be kept."""
    on_host = isinstance(values, np.ndarray)
    is_one_point = on_host and values.ndim == 1
    is_padded = on_host and not np.isfinite(values).all()
    if rounded and not is_padded:
        values = values.round().astype(int)
    if is_padded and not is_one_point:
        keep_axis = False
    if keep_axis or values.shape[-1] > 1:
        return values
    return values[0].item() if is_one_point else values[..., 0]


class _Switch(NamedTuple):
    """A variable whose member is chosen by a traced index."""

    argument: int
    key: str
    part: Finite
    position: Array


def call(function: Callable[..., Any], groups: Sequence[tuple[Any, Form | None, Any, Any]]) -> Any:
    """Call a user's function with each of its arguments in the user's form.

    A traced index cannot be turned into an option, so compiled code gets a branch for each combination of options.

    Args:
        function: A simulator or a closed form.
        groups: For each of its arguments, the arguments of `present`.

    Returns:
        What the function returns.
    """
    arguments = [present(*group) for group in groups]
    switches = [
        _Switch(argument, key, part, vector[columns.start].astype(int))
        for argument, (source, form, vector, _) in enumerate(groups)
        if not isinstance(vector, np.ndarray)
        for key, part, columns in _entries(source, form)
        if has_labels(part)
    ]
    if not switches:
        return function(*arguments)
    counts = [switch.part.count for switch in switches]
    checks.count("the number of combinations of options for compiled code", math.prod(counts), 1, MAX_BRANCHES)

    def branch(positions: tuple[int, ...]) -> Any:
        chosen = [dict(argument) if isinstance(argument, dict) else argument for argument in arguments]
        for switch, position in zip(switches, positions, strict=True):
            member = switch.part.members[position]
            if switch.key:
                chosen[switch.argument][switch.key] = member
            else:
                chosen[switch.argument] = member
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), function(*chosen))

    combination = jnp.ravel_multi_index(tuple(switch.position for switch in switches), counts, mode="clip")
    return jax.lax.switch(combination, [functools.partial(branch, positions) for positions in np.ndindex(*counts)])


def vector_of(source: Source, form: Form | None, given: object, place: str, names: Sequence[str] = ()) -> Any:
    """Turn one value in the user's form into a vector. This is the inverse of `present`.

    Args:
        source: The design or the environment.
        form: Its form, if it was given as a dict.
        given: A dict or a pandas series by name, a list, an array, or the member of a lone `Choice`.
        place: What is given, for messages, such as "x".
        names: The names of the source's variables and of any after them, by which a series is read without a form.

    Returns:
        The numbers, shape `(source.size,)`. An array is returned as it is, for the caller to check.
    """
    columns = columns_of(source)
    names = form.names if form else list(names[: source.size])
    if is_series(given) and names:
        given = _vector_of_series(columns, form, given, place, names)
    if form is not None and isinstance(given, Mapping):
        return _vector_of_dict(source, form, given, place)

    only = columns[0]
    may_be_member = len(columns) == 1 and not traced(given)
    if may_be_member and by_index(only) and (isinstance(given, str) or position_of(only, given) is not None):
        return [number_of(only, given, place)]
    is_plain_list = isinstance(given, list | tuple) and all(isinstance(entry, numbers.Real) for entry in given)
    if is_plain_list and any(map(has_labels, columns)):
        return with_positions(columns, names or [place] * len(columns), given)
    return given


def _vector_of_series(columns: list[Part], form: Form | None, series: Any, place: str, names: Sequence[str]) -> Any:
    if form is not None and set(series.index) == set(form.keys):  # An entry may then hold a whole vector.
        return dict(series.items())
    named = by_label(series, names, place)
    if not isinstance(named, Mapping):
        return named.tolist()
    return np.array([number_of(part, named[name], name) for part, name in zip(columns, names, strict=True)], float)


def _vector_of_dict(source: Source, form: Form, given: Mapping[str, Any], place: str) -> Numbers:
    for key in given:
        checks.among(key, form.keys, f"a variable of {place}")
    missing = [key for key in form.keys if key not in given]
    if missing:
        raise ValueError(f"{place} has no value for {', '.join(missing)}")
    given = {**given, **{key: field._coefficients_of(given[key], key) for key, field in form.fields}}
    values = [number_of(part, given[key], key) for key, part, _ in _entries(source, form)]
    return library(values).hstack(values).astype(float)


class OfDesign:
    """Closed forms of the design in the user's form, as one function of the design's vector.

    Args:
        rows: For each closed form, `(f, sign, shift)`. It gives the values `sign * (f(x) - shift)`.
        design: The design's source.
        form: The design's form, if it was given as a dict.
    """

    def __init__(self, rows: Sequence[tuple[Callable[..., Any], int, Any]], design: object, form: Form | None) -> None:
        self.rows = rows
        self.design = design
        self.form = form
        self.__name__ = name_of(rows[0][0])

    def __call__(self, vector: Numbers) -> Array:
        def values(x: object) -> Array:
            return jnp.concatenate([sign * (jnp.asarray(f(x), float).ravel() - shift) for f, sign, shift in self.rows])

        return call(values, [(self.design, self.form, jnp.asarray(vector), True)])
