"""Formats 1 and 2, translated to today's.

Those formats held *descriptions*: `{"type": name, "fields": {...}}` for each object, mirroring the classes of their
time. Everything here turns data into data. It builds none of those classes, so they are free to change or to go.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrobust._files.schema.parts import with_open_ends
from jaxrobust._statement import Json

_GIVEN_BY_MOMENTS = ("Normal", "LogNormal", "Uniform", "Gumbel", "Weibull")
_MEASURES = {
    "WorstCase": "worst_case",
    "Mean": "mean",
    "Variance": "variance",
    "MeanPlusStd": "mean_plus_std",
    "Quantile": "quantile",
    "CVaR": "cvar",
    "Chance": "chance",
}
UNNAMED_CLOSED_FORM = "closed form"


def _inlined(data: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """A description with the numbers of each array in place of the reference to it."""
    if isinstance(data, list):
        return [_inlined(item, arrays) for item in data]
    if not isinstance(data, dict):
        return data
    if "array" in data and "type" not in data:
        return arrays[data["array"]].tolist()
    if "type" in data:
        return {**data, "fields": {name: _inlined(field, arrays) for name, field in data["fields"].items()}}
    return data


def _floats(values: list) -> list[float]:
    """An infinity was written as `{"float": "inf"}`."""
    return [float(value["float"] if isinstance(value, dict) else value) for value in values]


def _custom(description: Json) -> Json:
    return {"kind": "custom", "name": description.get("type") or description["function"], "description": description}


def _part(description: Json) -> Json:
    name = description.get("type", "")
    fields = description.get("fields", {})
    if name in _GIVEN_BY_MOMENTS:
        return {"kind": name.lower(), "mean": fields["mean"], "std": fields["std"]}
    match name:
        case "Box":
            return {"kind": "box", "lower": fields["lower"], "upper": fields["upper"], "log": fields.get("log", False)}
        case "Ball":
            return {"kind": "ball", "radius": fields["radius"], "center": fields["center"]}
        case "Integer":
            return {"kind": "integer", "lower": fields["lower"], "upper": fields["upper"]}
        case "Levels":
            return {"kind": "levels", "values": fields["numbers"], "whole": fields["whole"]}
        case "Choice":
            return {"kind": "choice", "labels": fields["labels"]}
        case "Scenarios" if fields["labels"]:
            labels = fields["labels"]
            return {"kind": "cases", "labels": labels, "features": fields["features"], "digest": fields["contents"]}
        case "Scenarios":
            return {"kind": "scenarios", "values": fields["numbers"]}
        case "Samples":
            edges = fields["edges"]
            return {"kind": "samples", "values": fields["numbers"], "cumulative_weights": edges, "rows": fields["rows"]}
        case "TruncatedNormal":
            return {
                "kind": "truncated_normal",
                "mean": fields["mean"],
                "std": fields["std"],
                "lower": with_open_ends(_floats(fields["lower"])),
                "upper": with_open_ends(_floats(fields["upper"])),
            }
        case "_Tabulated":
            # A study of format 1 kept only a digest of the table.
            is_digest = isinstance(fields["quantiles"], str)
            is_known = not is_digest and all(map(math.isfinite, _floats(fields["quantiles"])))
            return {"kind": "tabulated", "quantiles": fields["quantiles"] if is_known else None}
        case "Joint":
            marginals = [_part(marginal) for marginal in fields["parts"]]
            return {"kind": "joint", "parts": marginals, "correlation": fields["correlation"]}
    return _custom(description)


def _parts(source: Json) -> list[Json]:
    if source.get("type") == "Mixed":
        return [_part(part) for part in source["fields"]["parts"]]
    return [_part(source)]


def _size(parts: list[Json]) -> int:
    """How many variables the parts of a design have. Each is a box or one discrete variable."""
    return sum(len(part["lower"]) if part["kind"] == "box" else 1 for part in parts)


def _group(source: Json | None, names: list[str], form: Json | None) -> Json | None:
    if source is None:
        return None
    keys = None
    if form is not None:
        pairs = zip(form["fields"]["keys"], form["fields"]["sizes"], strict=True)
        keys = [{"name": key, "size": size} for key, size in pairs]
    return {"names": names, "keys": keys, "parts": _parts(source)}


def _perturbation(source: Json | None, design_size: int) -> Json | None:
    if source is None:
        return None
    relative = source["fields"]["relative"] if source.get("type") == "Mixed" else []
    return {"parts": _parts(source), "relative": relative or [False] * design_size}


def _measure(description: Json) -> Json:
    """Our own measures have kept the names of their settings."""
    if description["type"] not in _MEASURES:
        return _custom(description)
    measure = {"kind": _MEASURES[description["type"]], **description["fields"]}
    if "r" in measure:
        measure["r"] = float(measure["r"])
    return measure


def _subject(goal: Json) -> Json:
    if goal["measure"] is None:
        return {"of": "closed_form", "name": goal["output"]}
    return {"of": "output", "name": goal["output"], "measure": _measure(goal["measure"])}


def _ends(limit: Json) -> Json:
    return {key: limit[key] for key in ("lower", "upper", "tolerance")}


def _named_goals(stated: list[Json]) -> tuple[list[Json], list[Json]]:
    objectives = []
    limits = []
    for goal in stated:
        fields = goal["fields"]
        sense = "maximize" if goal["type"] == "Maximize" else "minimize"
        if "upper" in fields:
            limits.append({**_subject(fields), **_ends(fields)})
        elif isinstance(fields["output"], dict):
            limit = fields["output"]["fields"]
            objectives.append({"sense": sense, "of": "probability", "name": limit["output"], **_ends(limit)})
        else:
            objectives.append({"sense": sense, **_subject(fields)})
    return objectives, limits


def _goals_by_position(fields: Json) -> tuple[list[Json], list[Json]]:
    """The first output is the objective, unless there are only as many outputs as constraints."""
    names = fields["output_names"]
    if len(names) == len(fields["constraints"]):
        objective = {"output": "cost", "measure": None}
    else:
        objective = {"output": names[0], "measure": fields["objective"]}
        names = names[1:]
    limits = [
        {**_subject({"output": name, "measure": measure}), "lower": None, "upper": 0.0, "tolerance": None}
        for name, measure in zip(names, fields["constraints"], strict=True)
    ]
    return [{"sense": "minimize", **_subject(objective)}], limits


def _cheap_constraints(fields: Json, limits: list[Json]) -> list[str]:
    """Only studies kept these. Where there were closed-form limits, they made the first entry."""
    functions = fields.get("cheap_constraints") or []
    if isinstance(functions, str):
        return [UNNAMED_CLOSED_FORM]  # Format 1 has one digest for all of them.
    if any(limit["of"] == "closed_form" for limit in limits):
        functions = functions[1:]
    return [function.get("function", UNNAMED_CLOSED_FORM) for function in functions]


def _with_raw_outputs(fields: Json) -> Json:
    """A model's problem had a *row*, `sign * (output - offset)`, for each side of each goal, in place of outputs."""
    goals = fields.get("goals")
    if goals is None or not goals["fields"]["posed"]:
        return fields
    rows = _first_rows(fields)
    raw = {**fields, "output_names": [fields["output_names"][row] for row in rows]}
    if isinstance(fields["noise"], list):
        raw["noise"] = [fields["noise"][row] for row in rows]
    if fields["censored"] is not None:
        signs = goals["fields"]["row_signs"]
        offsets = goals["fields"]["row_offsets"]
        raw["censored"] = [
            sorted(signs[row] * end + offsets[row] for end in _floats(fields["censored"][row])) for row in rows
        ]
    return raw


def _first_rows(fields: Json) -> list[int]:
    """For each output of a model's problem, the first row that reads it. That row is the one that was modelled."""
    names = fields["output_names"]
    return [names.index(name) for name in dict.fromkeys(names)]


def statement(description: Json) -> Json:
    """Translate the description of a problem in a campaign, a model or a study of format 1 or 2.

    Args:
        description: `{"type": "Problem" or "Reliability", "fields": {...}}`.

    Returns:
        What `statement_to_schema` gives for the same problem. The exception is `cheap_constraints`, of which
        campaigns and models kept nothing, and studies not the names.
    """
    fields = _with_raw_outputs(description["fields"])
    outputs = fields["output_names"]
    design_size = 0 if fields["design"] is None else _size(_parts(fields["design"]))
    variables = fields["variable_names"]
    if fields.get("fidelities") is not None:
        variables = variables[:-1]  # The last name is that of the fidelity.
    design_form, environment_form = fields.get("forms") or (None, None)
    censored = None
    if fields.get("censored") is not None:
        censored = {name: with_open_ends(_floats(ends)) for name, ends in zip(outputs, fields["censored"], strict=True)}
    shared = {
        "design": _group(fields["design"], variables[:design_size], design_form),
        "environment": _group(fields["environment"], variables[design_size:], environment_form),
        "outputs": [{"name": name, "shape": []} for name in outputs],
        "gradient": fields["gradient"],
        "censored": censored,
        "fidelities": fields.get("fidelities"),
        "units": dict(fields.get("units") or ()),
    }
    if "thresholds" in fields:
        return {"kind": "reliability", **shared, **_failure(fields)}
    return {"kind": "optimization", **shared, **_optimization(fields, design_size)}


def _failure(fields: Json) -> Json:
    thresholds = dict(zip(fields["output_names"], fields["thresholds"], strict=True))
    fails_below = fields["sign"] < 0
    return {
        "below": thresholds if fails_below else None,
        "above": None if fails_below else thresholds,
        "failed_calls": fields.get("failed_calls", "unknown"),
    }


def _optimization(fields: Json, design_size: int) -> Json:
    has_named_goals = bool(fields.get("stated"))
    objectives, limits = _named_goals(fields["stated"]) if has_named_goals else _goals_by_position(fields)
    noise = fields["noise"]
    if isinstance(noise, list):
        noise = dict(zip(fields["output_names"], noise, strict=True))
    return {
        "perturbation": _perturbation(fields["perturbation"], design_size),
        "noise": noise,
        "named_goals": has_named_goals,
        "returned": fields.get("returned"),
        "objectives": objectives,
        "limits": limits,
        "cheap_constraints": _cheap_constraints(fields, limits),
    }
