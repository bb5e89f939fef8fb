"""What makes two studies the same experiment, as plain JSON values."""

from __future__ import annotations

import functools
import re
from typing import Any

import numpy as np

from jaxrobust._calls import evaluate
from jaxrobust._programs import stored_digest
from jaxrobust._runners.engines import as_key
from jaxrobust._runners.repeats import Study
from jaxrobust._statement import digest, encode

# Settings that format 1 lacked, with the values that they had then.
_ADDED = {
    **dict.fromkeys(("log", "plain", "rough", "crude"), False),
    **dict.fromkeys(("refined", "revisit", "skip", "slopes", "shortlist", "adapt"), True),
    **{"failed_calls": "unknown", "history": "recent", "margin": 1e-5, "incumbent": "anywhere"},
    **{"variances": "common", "local": "bounds", "start": "hypercube"},
}


def _name(part: Any) -> Any:
    if isinstance(part, functools.partial):
        return encode([part.func, part.args, sorted(part.keywords.items())], name=_name)
    return getattr(part, "__qualname__", None) or re.sub(r" at 0x[0-9a-f]+", "", repr(part))


def _brief(data: Any) -> Any:
    """A description as a study's header has it: without wrappers, and with long lists as digests."""
    if isinstance(data, list):
        items = [_brief(item) for item in data]
        return items if len(items) <= 1000 else digest(items)
    if isinstance(data, dict) and "type" in data:
        return {"type": data["type"], **{name: _brief(part) for name, part in data["fields"].items()}}
    return _brief(*data.values()) if isinstance(data, dict) else data


def _described(value: Any) -> Any:
    return _brief(encode(value, name=_name))


def identity(job: Study) -> dict[str, Any]:
    """Everything that decides the result of a run. How many runs there are, and how they are split, does not."""
    problem = job.plan.problem
    statement, space = _described(problem), problem.space
    with job.precision():
        point, x = np.zeros(space.point_size), np.zeros(space.design_size)
        statement["simulator"] = stored_digest(
            lambda point, key_data: evaluate(problem, point, as_key(key_data)), point, np.zeros(2, np.uint32)
        )
        for name, attribute in (("cheap_objective", "cost"), ("cheap_constraints", "rules")):
            if getattr(problem, name, None):
                statement[name] = stored_digest(getattr(problem, attribute), x)
    return {
        "budget": job.plan.budget,
        "seed": job.seed,
        "dtype": job.dtype,
        "data": None if job.data is None else digest(_described(tuple(job.data))),
        "problem": statement,
        "method": _described(job.plan.method),
    }


def difference(saved: Any, given: Any, where: str = "") -> str | None:
    """The first way in which two identities differ, in words."""
    if isinstance(saved, dict) and isinstance(given, dict):
        found = (difference(saved.get(key), given.get(key), f"{where}.{key}".lstrip(".")) for key in given | saved)
        return next(filter(None, found), None)
    if isinstance(saved, list) and isinstance(given, dict):  # a named tuple, which format 1 kept as a list
        given = list(given.values())[1:]
    if saved == given or (saved is None and given == _ADDED.get(where.rpartition(".")[2])):
        return None
    if where == "data":
        return "its earlier data are different"
    if where.startswith(("problem.simulator", "problem.cheap_")):
        return f"its {where.removeprefix('problem.')} is a different program, or was traced by another version of JAX"
    return f"its {where} is {saved!r:.200}, not {given!r:.200}"
