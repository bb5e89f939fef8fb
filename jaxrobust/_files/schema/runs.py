"""The results of a study's runs as named arrays, each with a leading run axis.

Only the two functions of this file know how a `Result` is laid out in memory.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxrobust._files.schema.model import (
    Stored,
    surrogate_from_schema,
    surrogate_to_schema,
    under_prefix,
    with_prefix,
)
from jaxrobust._results import ReliabilityResult, Result, Trace, attached
from jaxrobust._statement import Evaluations, Front, Reliability, Statement
from jaxrobust.surrogate import Surrogate

_ALWAYS = (
    *("x", "value", "interval", "feasible", "u", "perturbation", "calls", "status", "near_failures", "doubts"),
    *("constraints", "constraint_intervals", "constraint_probabilities", "joint_probabilities", "gap_bound"),
)
_SOMETIMES = ("worst_points", "cost")
# Older files lack these arrays, each of which has the shape of another.
_SINCE_FORMAT_3 = {"joint_probabilities": "constraints", "gap_bound": "value", "trace.gap_bound": "trace.value"}
_RECORDS = {
    "evaluations": ("points", "outputs"),
    "trace": ("x", "value", "interval", "gap_bound"),
    "front": ("x", "values", "intervals", "signs"),
}


def named_leaves(tree: object) -> dict[str, np.ndarray]:
    """The leaves of a pytree in their order, each under its path, such as `trace.value`."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in jax.tree.leaves_with_path(tree)
    }


def runs_to_schema(results: Result, problem: Statement) -> Stored:
    """The arrays of some runs, and a description whose `model` is that of their models or None."""
    results = attached(results, problem)
    arrays = {name: getattr(results, name) for name in (*_ALWAYS, *_SOMETIMES)}
    for name, fields in _RECORDS.items():
        record = getattr(results, name)
        if record is not None:
            arrays |= {f"{name}.{field}": getattr(record, field) for field in fields}
    arrays |= {f"readings.{name}": column for name, column in (results.readings or {}).items()}

    description = None
    if isinstance(results.model, Surrogate):
        description, model_arrays = surrogate_to_schema(results.model)
        arrays |= with_prefix("model.", model_arrays)
    else:
        # A user's method may return any pytree as its model.
        arrays |= named_leaves({"model": results.model})
    present = {name: np.asarray(array) for name, array in arrays.items() if array is not None}
    return Stored({"model": description}, present)


def runs_from_schema(stored: Stored, problem: Statement, like: Result | None = None) -> Result:
    """The inverse of `runs_to_schema`.

    Args:
        stored: the description and the arrays.
        problem: the problem as the user stated it.
        like: a result whose kind of model these runs must have. Without it, a model that is no `Surrogate` is left out.
    """
    description, arrays = stored
    wanted = None if like is None else like.model
    if description["model"] is not None and isinstance(wanted, Surrogate | None):
        model = surrogate_from_schema(Stored(description["model"], under_prefix("model.", arrays)), problem, wanted)
    else:
        model = jax.tree.unflatten(
            jax.tree.structure(wanted), [arrays[name] for name in named_leaves({"model": wanted})]
        )

    front: dict[str, Any] = under_prefix("front.", arrays)
    kind = ReliabilityResult if isinstance(problem, Reliability) else Result
    arrays = {name: np.full_like(arrays[other], np.nan) for name, other in _SINCE_FORMAT_3.items()} | arrays
    fields: dict[str, Any] = {name: arrays[name] for name in _ALWAYS}
    fields |= {name: arrays.get(name) for name in _SOMETIMES}
    return kind(
        **fields,
        evaluations=Evaluations(**under_prefix("evaluations.", arrays)),
        trace=Trace(**under_prefix("trace.", arrays)),
        front=Front(**front) if front else None,
        readings=under_prefix("readings.", arrays),
        model=model,
        problem=problem,
    )
