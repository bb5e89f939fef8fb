"""What makes two studies the same experiment, as plain JSON values."""

from __future__ import annotations

import functools
import json
import re
from typing import Any

import numpy as np

from jaxrobust._files import statement_to_schema, stored_statement
from jaxrobust._programs import Frozen
from jaxrobust._runners.engines import whole_run
from jaxrobust._runners.repeats import Study
from jaxrobust._runners.study_functions import FUNCTIONS, function_digests
from jaxrobust._statement import Json, digest, encode

_LONGEST_LIST = 1000  # A header holds only the digest of a longer one.
_SETTINGS = ("budget", "seed", "dtype")

# Settings of methods that an earlier release lacked, with the values that they had in effect then.
_LATER_SETTINGS = {
    "log": False,
    "plain": False,
    "rough": False,
    "crude": False,
    "refined": True,
    "revisit": True,
    "skip": True,
    "slopes": True,
    "shortlist": True,
    "adapt": True,
    "failed_calls": "unknown",
    "history": "recent",
    "margin": 1e-5,
    "incumbent": "anywhere",
    "variances": "common",
    "local": "bounds",
    "start": "hypercube",
    "finish": False,
}


def identity(study: Study) -> Json:
    """Everything that decides the result of a run. How many runs there are, and how they are split, does not."""
    with study.precision():
        programs = function_digests(study.plan.problem)
        programs["whole_run"] = _whole_run_digest(study)
    return {
        "budget": study.plan.budget,
        "seed": study.seed,
        "dtype": study.dtype,
        "data": None if study.data is None else digest(_described(tuple(study.data))),
        "statement": digest(_without_function_names(statement_to_schema(study.plan.problem))),
        "method": _described(study.plan.method),
        "programs": programs,
        **({"batch": study.plan.batch} if study.plan.batch > 1 else {}),
    }


def _whole_run_digest(study: Study) -> str | None:
    """What a run computes, if a kernel, measure, criterion or method of the user's takes part in it."""
    shape = study.programs.shape
    if not shape.parts and all(isinstance(part, Frozen) for part in shape.opaque):
        return None
    return study.programs.stored_digest(whole_run, np.zeros(2, np.uint32), study.data)


def _without_function_names(statement: Json) -> Json:
    """The cheap constraints are known by what they compute."""
    return {key: value for key, value in statement.items() if key != "cheap_constraints"}


def _name(part: object) -> object:
    if isinstance(part, functools.partial):
        return encode([part.func, part.args, sorted(part.keywords.items())], name=_name)
    return getattr(part, "__qualname__", None) or re.sub(r" at 0x[0-9a-f]+", "", repr(part))


def _brief(data: object) -> Any:
    """A description as a study's header has it: without wrappers, and with long lists as digests."""
    if isinstance(data, list):
        items = [_brief(item) for item in data]
        return items if len(items) <= _LONGEST_LIST else digest(items)
    if not isinstance(data, dict):
        return data
    if "type" in data:
        return {"type": data["type"], **{name: _brief(part) for name, part in data["fields"].items()}}
    (wrapped,) = data.values()
    return _brief(wrapped)


def _described(value: object) -> Any:
    return _brief(encode(value, name=_name))


def lacks_users_code(header: Json, given: Json) -> bool:
    """Whether the study has parts of the user's own, of which a header of an early format kept only the names."""
    return "programs" not in header["study"] and given["programs"]["whole_run"] is not None


def difference(header: Json, study: Study, given: Json) -> str | None:
    """The first way in which a saved study differs from this one.

    Args:
        header: that of the saved study, in any format.
        study: the study that is to go on in its folder.
        given: the identity of that study.

    Returns:
        The difference in words, or None if none can be seen.
    """
    saved = header["study"]
    for setting in _SETTINGS:
        if saved[setting] != given[setting]:
            return f"its {setting} is {saved[setting]!r}, not {given[setting]!r}"
    if saved.get("batch", 1) != study.plan.batch:
        return f"its batch is {saved.get('batch', 1)!r}, not {study.plan.batch}"
    if saved["data"] != given["data"]:
        return "its earlier data are different"

    saved_statement = _without_function_names(stored_statement(header))
    given_statement = _without_function_names(statement_to_schema(study.plan.problem))
    return (
        _first_difference(saved_statement, _as_far_as_saved(given_statement, header), "problem")
        or _first_difference(saved["method"], given["method"], "method")
        or _changed_program(saved, given)
    )


def _as_far_as_saved(statement: Json, header: Json) -> Json:
    """The statement as JSON gives it back. Of a SciPy distribution's quantiles, format 1 kept only the digest."""

    def shortened(part: Json) -> Json:
        is_table = header["version"] == 1 and part.get("kind") == "tabulated"
        if is_table and digest(part["quantiles"]) in json.dumps(header["study"]["problem"]):
            return {**part, "quantiles": None}
        return part

    return json.loads(json.dumps(statement), object_hook=shortened)


def _changed_program(saved: Json, given: Json) -> str | None:
    """Formats 1 and 2 kept the digests of the functions among the fields of the problem."""
    saved_programs = saved["programs"] if "programs" in saved else saved["problem"]
    for name in FUNCTIONS:
        if (saved_programs.get(name) or None) != given["programs"][name]:
            return f"its {name} is a different program, or has other parameters, or was traced by another JAX"
    if "programs" in saved and saved_programs["whole_run"] != given["programs"]["whole_run"]:
        return (
            "a kernel, measure, criterion or method of your own is a different program, "
            "or was traced by another version of JAX or jaxrobust"
        )
    return None


def _first_difference(saved: Any, given: Any, where: str) -> str | None:
    if isinstance(saved, list) and isinstance(given, dict):  # Format 1 kept a named tuple as a list.
        given = [value for key, value in given.items() if key != "type"]

    if isinstance(saved, dict) and isinstance(given, dict):
        parts = [(saved.get(key, _LATER_SETTINGS.get(key)), given.get(key), f"{where}.{key}") for key in given | saved]
    elif _are_records_in_step(saved, given):
        parts = [(old, new, f"{where}[{index}]") for index, (old, new) in enumerate(zip(saved, given, strict=True))]
    elif saved == given:
        return None
    else:
        return f"its {where} is {saved!r:.200}, not {given!r:.200}"
    return next(filter(None, (_first_difference(*part) for part in parts)), None)


def _are_records_in_step(saved: object, given: object) -> bool:
    """Whether both are lists of one length that hold JSON objects."""
    if not (isinstance(saved, list) and isinstance(given, list)):
        return False
    return len(saved) == len(given) and all(isinstance(item, dict) for item in given)
