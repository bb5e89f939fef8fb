"""What a simulator returns, checked and put in the problem's order.

A simulator returns its outputs as a number, a sequence, an array, a dict or a pandas series. If the problem says so, it
returns a pair of those outputs and their *companions*, which are their Jacobian or their variances.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np

from jaxrobust._calls import gaps
from jaxrobust._calls.outcome import Outcome, Values
from jaxrobust._statement import Shapes, Statement, checks, labels, library, traced

Numbers = np.ndarray | jax.Array

_DEFAULT_OUTPUT_NAMES = ("objective", "g1")
_MORE_OUTPUTS = "further outputs are declared with constraints= or outputs=, and an array is returned in a dict"
_OUTPUTS = "what the simulator returned"


class OutputError(ValueError):
    """The simulator returned something other than what the problem declares."""


@runtime_checkable
class _ArrayLike(Protocol):
    """An array or a scalar of NumPy's, JAX's or a similar library's."""

    size: int
    dtype: np.dtype[Any]


def as_outputs(problem: Statement, returned: object, xp: ModuleType = np, point: Numbers | None = None) -> Any:
    """Turn what the simulator returned into one vector.

    Args:
        problem: the problem, which says what is expected.
        returned: what the simulator returned.
        xp: `numpy`, or `jax.numpy` if that may be traced.
        point: where it was called. Only a derived quantity that takes `x` or `u` needs it.

    Returns:
        An array of `xp`'s, of shape `(width,)`: the outputs, any Jacobian row by row or variances, and any entries.

    Raises:
        OutputError: if it does not fit the problem.
    """
    if problem.entries is not None or problem.derived:
        return _row_with_entries(problem, returned, xp, point)
    if not _has_companions(problem):
        return _outputs(problem, returned, xp)
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        companion = "jacobian" if problem.gradient else "variances"
        return _vector(returned, problem.width, f"a pair (outputs, {companion})", xp)

    given_outputs, given_companions = returned
    outputs = _outputs(problem, given_outputs, xp)
    if problem.gradient:
        wanted = f"a Jacobian of shape ({problem.outputs}, {problem.space.point_size})"
        rows = _companions(problem, given_outputs, given_companions, "the Jacobian")
        jacobian = _vector(rows, problem.width - problem.outputs, wanted, xp)
        return xp.concatenate([outputs, jacobian])
    wanted = f"a variance for each of [{', '.join(problem.output_names)}]"
    entries = _companions(problem, given_outputs, given_companions, "the variances")
    variances = _vector(entries, problem.outputs, wanted, xp)
    return xp.concatenate([outputs, xp.where(variances < 0, np.nan, variances)])


def restated_for(
    problem: Statement, returned: object, restate: Callable[[Shapes], Statement] | None = None
) -> Statement:
    """The problem for the shapes of what its simulator returned. It is the same one if those are what it expects.

    A settled problem stays as it is, and so does any problem after a call that failed or lacks an output. `restate`
    takes the place of `problem.with_shapes`, for a caller that remembers what that gave.

    Raises:
        OutputError: if the goals or the derived quantities do not suit those shapes.
    """
    named = None if problem.is_settled else _by_name(problem, _without_companions(problem, returned))
    if named is None:
        return problem
    read = read_directly(problem)
    values = dict(named) if problem.derived else {}
    values |= {name: named[_key_for(name, read, named)] for name in read if _has_key(name, named)}
    absent = [name for name, value in values.items() if value is None and problem.may_lack_outputs]
    if set(absent) & set(read):
        return problem
    shapes = {name: shape for name, value in values.items() if (shape := _shape_of(value)) is not None}
    is_scalar = all(math.prod(shape) == 1 for shape in shapes.values())
    if is_scalar and not problem.derived and not problem.shapes:
        return problem
    try:
        return (restate or problem.with_shapes)(tuple(shapes.items()))
    except (TypeError, ValueError) as error:
        if absent or any(map(_is_failure, values.values())):
            return problem
        raise OutputError(str(error)) from error


def read_directly(problem: Statement) -> list[str]:
    """The outputs that goals read, without the derived quantities."""
    derived = [name for name, _ in problem.derived or ()]
    return [name for name in problem.given.outputs if name not in derived]


def _has_key(name: str, returned: Mapping[str, Any]) -> bool:
    return any(checks.fold(str(key)) == checks.fold(name) for key in returned)


def _by_name(problem: Statement, returned: Any) -> Mapping[str, Any] | None:
    """The outputs by name if they came in a dict, or as one bare array whose axes the problem gives."""
    if isinstance(returned, Mapping):
        return returned
    if labels.is_frame(returned):
        return {heading: column.to_numpy() for heading, column in returned.items()}
    if labels.is_series(returned) and problem.derived:
        return dict(returned.items())
    labelled = [name for name, _ in problem.axes or ()]
    if len(labelled) == 1 and read_directly(problem) in ([], labelled):
        return {labelled[0]: returned}
    return None


def _shape_of(value: object) -> tuple[int, ...] | None:
    """The shape of real numbers, and None for anything else."""
    try:
        return _entries_array(value, "", library(value)).shape
    except (OutputError, TypeError):
        return None


def _entries_array(value: object, name: str, xp: ModuleType) -> Numbers:
    """One output as an array of floats in its own shape."""
    try:
        given = library(value).asarray(unmasked(value))
    except ValueError:
        raise OutputError(f"the simulator's {name!r} must be an array, but its rows differ in length") from None
    if given.dtype.kind not in "fiu":
        raise OutputError(f"the simulator's {name!r} must hold real numbers, but it is {value!r:.200}")
    return xp.asarray(given, dtype=float)


def _is_failure(value: object) -> bool:
    """Whether the value is nothing but NaN or infinity, which stands for a failed call whatever its shape."""
    if traced(value) or _shape_of(value) is None:
        return False
    values = _entries_array(value, "", np)
    return values.size > 0 and not np.isfinite(values).any()


def _row_with_entries(problem: Statement, returned: object, xp: ModuleType, point: Numbers | None) -> Numbers:
    """The row of a problem with arrays or derived quantities. Any Jacobian is NaN, and is left to autodiff."""
    failed = xp.full(problem.width, np.nan)
    named = _by_name(problem, returned)
    if named is None:
        if _is_failure(returned):
            return failed
        raise OutputError(f"the simulator must return a dict of its outputs, but it returned {returned!r:.200}")
    if not problem.is_settled and any(map(_is_failure, named.values())):
        return failed

    held = dict(problem.shapes)
    wanted = {name: () for name in read_directly(problem) if name not in held} | held
    parts = []
    for (name, shape), value in zip(wanted.items(), in_order(list(wanted), named, single=False), strict=True):
        values = _entries_array(value, name, xp)
        if values.shape != shape and (name in held or values.size != 1):
            if _is_failure(value):
                return failed
            raise shape_error(((name, values.shape),), ((name, shape),))
        parts.append(values.ravel())
    parts.insert(len(wanted) - len(held), xp.full(problem.scalar_width - problem.outputs, np.nan))
    if point is None:
        point = np.full(problem.space.point_size, np.nan)
    return xp.asarray(problem.completed(point, xp.concatenate(parts)))


def shape_error(found: Shapes, expected: Shapes) -> OutputError:
    """The error for a call whose arrays have other shapes than they must. An output that is left out is one number."""
    names = dict.fromkeys(name for name, _ in (*expected, *found))
    shapes = {name: (dict(found).get(name, ()), dict(expected).get(name, ())) for name in names}
    changes = [f"{name!r} has shape {now}, and not {due}" for name, (now, due) in shapes.items() if now != due]
    return OutputError(f"the simulator's {'; its '.join(changes)}")


def readings_of(problem: Statement, returned: object) -> dict[str, Numbers]:
    """The single numbers that the simulator returned under names which the problem does not use."""
    named = _with_names(problem, _without_companions(problem, returned))
    if not isinstance(named, Mapping):
        return {}
    used = {checks.fold(name) for name in (*problem.given.outputs, *dict(problem.shapes))}
    readings = {}
    for name, value in named.items():
        if isinstance(name, str) and checks.fold(name) not in used and _is_one_number(value):
            readings[name] = library(value).asarray(unmasked(value), float).reshape(())
    return readings


def outcome_from(problem: Statement, point: np.ndarray, returned: object) -> Outcome:
    """The outcome of a call at `point`, for the shapes of what it returned.

    A problem with arrays also keeps those that it does not read, so that a campaign has them after an edit.
    """
    problem = restated_for(problem, returned)
    if problem.may_lack_outputs and gaps.has_none(_without_companions(problem, returned)):
        given = _given_outputs(problem, returned)
        if gaps.lacking(problem, given):
            numbers: Values = {name: float(x) for name, x in readings_of(problem, returned).items()}
            return gaps.outcome(problem, point, given, numbers)
    outputs = np.asarray(as_outputs(problem, returned, np, point))
    readings: Values = {name: float(x) for name, x in readings_of(problem, returned).items()}
    named = _by_name(problem, returned) if problem.entries is not None else None
    used = {checks.fold(name) for name in (*problem.given.outputs, *dict(problem.shapes))}
    for name, value in (named or {}).items():
        is_unread = isinstance(name, str) and checks.fold(name) not in used
        if is_unread and 1 < math.prod(_shape_of(value) or ()) <= checks.MAX_ENTRIES:
            readings[name] = np.array(_entries_array(value, name, np))
    return Outcome(point, outputs, None, readings, shapes=problem.shapes)


def _given_outputs(problem: Statement, returned: Any) -> Values:
    """The outputs by name of a call that returned None for some, which become gaps."""
    if isinstance(returned, Mapping) and not _has_companions(problem) and not _is_lone_output(problem, returned):
        names = read_directly(problem)
        values = dict(zip(names, in_order(names, returned, single=False), strict=True))
        if problem.derived:  # They may read any other, and which they do may not be known yet.
            values |= {name: value for name, value in returned.items() if value is None or _shape_of(value) is not None}
        arrays = {name: gaps.GAP if x is None else np.array(_entries_array(x, name, np)) for name, x in values.items()}
        return {name: array if array.ndim else float(array) for name, array in arrays.items()}

    def row(filler: float) -> np.ndarray:
        if not _has_companions(problem) or not isinstance(returned, tuple | list) or len(returned) != 2:
            return as_outputs(problem, gaps.filled(returned, filler))
        outputs, companions = returned
        no_companions = np.full(problem.scalar_width // problem.outputs - 1, filler)
        return as_outputs(problem, (gaps.filled(outputs, filler), gaps.filled(companions, no_companions)))

    pairs = zip(problem.value_names, row(math.nan).tolist(), row(0.0).tolist(), strict=True)
    return {name: gaps.GAP if math.isnan(value) and other == 0 else value for name, value, other in pairs}


def check_named(problem: Statement, returned: object) -> None:
    """Refuse several outputs without names, if the problem refers to them by name and gives them no order."""
    if not problem.named_goals or problem.outputs == 1 or problem.returned or problem.entries or problem.derived:
        return
    outputs = _with_names(problem, _without_companions(problem, returned))
    if isinstance(outputs, Mapping):
        return
    count = sum(np.size(leaf) for leaf in jax.tree.leaves(outputs, is_leaf=lambda leaf: leaf is None))
    if count > 1:  # A lone NaN stands for a failed call.
        raise OutputError(f"the simulator must return a dict of {', '.join(problem.output_names)}")


def in_order(names: Sequence[str], returned: Mapping[str, Any], single: bool = True) -> list[Any]:
    """The values of a dict in the order of `names`. Letter case matters only where it tells two names apart.

    Args:
        names: the names to look up.
        returned: the values by name.
        single: whether each value must be one number.
    """
    values = [returned[_key_for(name, names, returned)] for name in names]
    for name, value in zip(names, values, strict=True):
        if single and np.size(value) != 1:
            raise OutputError(f"the simulator's {name!r} must be one number, but it has shape {np.shape(value)}")
    return values


def unmasked(values: object) -> Any:
    """The values with NaN for each that is masked, if they are a masked array."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return values


def _key_for(name: str, names: Sequence[str], returned: Mapping[str, Any]) -> str:
    if name in returned:
        return name
    # A key that spells another of the names exactly belongs to that one.
    keys = [key for key in returned if key not in names and checks.fold(str(key)) == checks.fold(name)]
    if len(keys) > 1:
        raise OutputError(f"the simulator returned {keys[0]!r} and {keys[1]!r}, and either could be {name!r}")
    if not keys:
        hint = checks.suggestion(name, map(str, returned)).replace("the choices are", "it returned")
        raise OutputError(f"the simulator returned no {name!r}; {hint}")
    return keys[0]


def _has_companions(problem: Statement) -> bool:
    return problem.scalar_width > problem.outputs


def _without_companions(problem: Statement, returned: object) -> Any:
    if _has_companions(problem) and isinstance(returned, tuple | list):
        return returned[0]
    return returned


def _is_one_number(value: object) -> bool:
    if isinstance(value, jax.Array | _ArrayLike):
        return value.size == 1 and value.dtype.kind in "fiub"
    return isinstance(value, numbers.Real)


def _is_lone_output(problem: Statement, returned: Mapping[str, Any]) -> bool:
    """Whether one value came for the only output, which the user never named, so that any key will do."""
    return problem.outputs == len(returned) == 1 and problem.output_names[0] in _DEFAULT_OUTPUT_NAMES


def _real_array(returned: object, wanted: str, xp: ModuleType) -> Numbers:
    """The numbers as an array of floats. Lists and tuples, however nested, are joined into a vector."""
    if isinstance(returned, list | tuple) and returned:
        return xp.concatenate([_real_array(part, wanted, xp).ravel() for part in returned])
    dtype = returned.dtype if isinstance(returned, jax.Array) else np.asarray(returned).dtype
    if dtype.kind not in "fiu":
        raise OutputError(f"the simulator must return {wanted}, but it returned {returned!r:.200}")
    return xp.asarray(unmasked(returned), dtype=float)


def _vector(returned: object, size: int, wanted: str, xp: ModuleType) -> Numbers:
    """The numbers as a vector of that size. An `OutputError` otherwise says what is `wanted`."""
    values = _real_array(returned, wanted, xp)
    if values.size == size:
        return values.ravel()
    is_failed_call = xp is np and values.size > 0 and not np.isfinite(values).any()
    if is_failed_call:
        return np.full(size, np.nan)
    raise OutputError(f"the simulator must return {wanted}, but its output has shape {values.shape}")


def _by_label(value: Any, names: Sequence[str], what: str, keep_others: bool = False) -> Any:
    """A pandas series as a dict, or as an array if its labels say nothing. Any other value is left as it is."""
    if labels.is_series(value) and len(value) > 0 and value.isna().all():
        return np.nan  # This is a failed call, whatever its labels.
    try:
        return labels.by_label(value, names, what, keep_others=keep_others)
    except ValueError as error:
        raise OutputError(str(error)) from None


def _with_names(problem: Statement, outputs: object) -> Any:
    """The outputs as a dict if labels, or the problem's list of what is returned, give them names."""
    outputs = _by_label(outputs, problem.returned or problem.output_names, _OUTPUTS, keep_others=True)
    if not problem.returned or isinstance(outputs, Mapping):
        return outputs
    if problem.may_lack_outputs and gaps.has_none(outputs) and len(outputs) == len(problem.returned):
        return dict(zip(problem.returned, outputs, strict=True))
    values = _vector(outputs, len(problem.returned), f"[{', '.join(problem.returned)}]", library(outputs))
    return dict(zip(problem.returned, values, strict=True))


def _outputs(problem: Statement, returned: object, xp: ModuleType) -> Numbers:
    """The outputs that the problem uses, in its order, of shape `(outputs,)`."""
    outputs = _with_names(problem, returned)
    if isinstance(outputs, Mapping):
        outputs = _ordered_outputs(problem, outputs)
    names = ", ".join(problem.output_names)
    wanted = f"{problem.outputs} real number(s) [{names}] ({_MORE_OUTPUTS})"
    return _vector(outputs, problem.outputs, wanted, xp)


def _ordered_outputs(problem: Statement, outputs: Mapping[str, Any]) -> list[Any]:
    if _is_lone_output(problem, outputs):
        return list(outputs.values())
    keys = [str(key) for key in outputs]
    has_unnamed_thresholds = problem.kind == "reliability" and problem.output_names[0] == "g1"
    if has_unnamed_thresholds and "g1" not in map(checks.fold, keys):
        raise OutputError(f"g returned a dict of {', '.join(keys)}; give the thresholds as a dict too")
    return in_order(problem.output_names, outputs)


def _companions(problem: Statement, outputs: Any, given: object, what: str) -> Any:
    """The rows of a Jacobian, or the variances, in the problem's order. They come in the form of their `outputs`."""
    given = _companions_by_label(problem, given, what)
    if not isinstance(given, Mapping):
        if labels.is_series(outputs) and outputs.notna().any() and _is_reordered(problem, outputs):
            raise OutputError(f"the simulator returns its outputs by label, so {what} must have those labels too")
        if isinstance(outputs, Mapping) and len(outputs) > 1:  # JAX may have sorted its keys, so they give no order.
            raise OutputError(f"the simulator returns its outputs by name, so {what} must be a dict by those names too")
        if isinstance(outputs, Mapping) or not problem.returned:
            return _row_in_order(problem, given, what)
        given = _rows_by_name(problem, problem.returned, given, what)

    if _is_lone_output(problem, given):
        rows = list(given.values())
    else:
        rows = in_order(problem.output_names, given, single=False)
    return [_row_in_order(problem, row, what) for row in rows]


def _is_reordered(problem: Statement, series: Any) -> bool:
    """Whether going by a series' labels gives its entries in another order than going by position."""
    import pandas

    places = pandas.Series(range(len(series)), series.index)
    named = _by_label(places, problem.returned or problem.output_names, _OUTPUTS)
    return isinstance(named, Mapping) and list(named.values()) != list(range(len(named)))


def _companions_by_label(problem: Statement, given: Any, what: str) -> Any:
    """Variances in a pandas series, or a Jacobian in a data frame, by output if their labels say which is which."""
    names = problem.returned or problem.output_names
    if labels.is_series(given) and not problem.gradient:
        return _by_label(given, names, what)
    if not (labels.is_frame(given) and problem.gradient):
        return given
    import pandas

    rows = [_row_in_order(problem, row, what) for _, row in given.iterrows()]
    positions = _by_label(pandas.Series(range(len(rows)), given.index), names, what)
    if isinstance(positions, Mapping):
        return {name: rows[position] for name, position in positions.items()}
    return rows


def _rows_by_name(problem: Statement, names: Sequence[str], given: object, what: str) -> dict[str, Numbers]:
    """Companions that came in the order of `names`, as a row for each name."""
    row_size = problem.width // problem.outputs - 1
    given = _row_in_order(problem, given, what)
    entries = _vector(given, row_size * len(names), f"{what} for [{', '.join(names)}]", library(given))
    return dict(zip(names, entries.reshape(-1, row_size), strict=True))


def _row_in_order(problem: Statement, row: object, what: str) -> Any:
    """A gradient, or a list of gradients, in the order of the variables if it came under their names."""
    if not problem.gradient:
        return row
    if isinstance(row, list | tuple):
        return [_row_in_order(problem, part, what) for part in row]
    row = _by_label(row, problem.variable_names, what)
    if isinstance(row, Mapping):
        return in_order(problem.variable_names, row)
    return row
