"""What makes two studies the same experiment, as plain JSON values."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import json
import re
from typing import Any

import jax
import numpy as np

from jaxrobust._runners.engines import as_key
from jaxrobust._runners.simulator import evaluate
from jaxrobust._runners.study import Study


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _described(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = {field.name: _described(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"type": type(value).__name__, **fields}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _described(value.tolist())
    if isinstance(value, tuple | list):
        items = [_described(item) for item in value]
        return items if len(items) <= 1000 else digest(items)
    if isinstance(value, functools.partial):
        return _described([value.func, value.args, sorted(value.keywords.items())])
    if isinstance(value, str | int | None) or (isinstance(value, float) and np.isfinite(value)):
        return value
    return getattr(value, "__qualname__", None) or re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def _program(function: Any, *arguments: Any) -> str:
    """A digest of what a function computes, constants included, found without running it."""
    traced = jax.jit(lambda *arguments: function(*arguments)).trace(*arguments)
    return digest(traced.lower(lowering_platforms=("cpu",)).as_text())


def identity(job: Study) -> dict[str, Any]:
    """Everything that decides the result of a run. How many runs there are, and how they are split, does not."""
    problem: Any = job.plan.problem
    statement, space = _described(problem), problem.space
    with job.precision():
        point, x = np.zeros(space.point_size), np.zeros(space.design_size)
        statement["simulator"] = _program(
            lambda point, key_data: evaluate(problem, point, as_key(key_data)), point, np.zeros(2, np.uint32)
        )
        for name, attribute in (("cheap_objective", "cost"), ("cheap_constraints", "rules")):
            if getattr(problem, name, None):
                statement[name] = _program(getattr(problem, attribute), x)
    return {
        "budget": job.plan.budget,
        "seed": job.seed,
        "dtype": job.dtype,
        "data": None if job.data is None else digest(_described(job.data)),
        "problem": statement,
        "method": _described(job.plan.method),
    }


def difference(saved: Any, given: Any, where: str = "") -> str | None:
    """The first way in which two identities differ, in words."""
    if isinstance(saved, dict) and isinstance(given, dict):
        found = (difference(saved.get(key), given.get(key), f"{where}.{key}".lstrip(".")) for key in given | saved)
        return next(filter(None, found), None)
    if saved == given:
        return None
    if where == "data":
        return "its earlier data are different"
    if where.startswith(("problem.simulator", "problem.cheap_")):
        return f"its {where.removeprefix('problem.')} is a different program, or was traced by another version of JAX"
    return f"its {where} is {saved!r:.200}, not {given!r:.200}"
