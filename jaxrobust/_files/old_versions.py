"""Formats 1 and 2, translated to today's.

Those formats held *descriptions*: `{"type": name, "fields": {...}}` for each object, mirroring the classes of their
time. Everything here turns data into data. It builds none of those classes, so they are free to change or to go.
The one object that it builds is a kernel, whose constructor is public.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrobust._files import codec
from jaxrobust._files.schema.model import (
    KRIGING_ARRAYS,
    PRIOR_ARRAYS,
    Arrays,
    Modelled,
    Stored,
    named_hyperparameters,
    output_arrays,
    under_prefix,
    with_prefix,
)
from jaxrobust._files.schema.parts import numbers, with_open_ends
from jaxrobust._statement import Json

# Statements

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


def _inlined(data: object, arrays: Mapping[str, np.ndarray]) -> Any:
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


def _floats(values: list[float | Json]) -> list[float]:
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


# Models

_LENGTH_SCALE_RANGE = [math.log(5e-3), math.log(100.0)]
_NOISE_RANGES = {"none": [], "known": [[-12.0, 16.0]], "estimate": [[-25.0, 4.0]], "guard": [[-33.0, -3.0]]}
_WARP_STRENGTH_RANGES = {1: [1e-6, 16.0], 2: [1e-6, 36.0]}
_WARP_KIND_RANGE = [0.0, 3.0]
_HIGH_TAIL = 1
_BOTH_TAILS = 3


def model(stored: Stored) -> Stored:
    """Translate the contents of a model's file of format 1 or 2."""
    kind = stored.description["model"]["type"]
    fields = stored.description["model"]["fields"]
    if kind == "Model":
        return _kriging_model(fields, stored.arrays)
    if kind != "Surrogate":
        raise ValueError(f"{kind} is not part of jaxrobust, or is no model")

    problem = _inlined(fields["problem"], stored.arrays)
    arrays = _arrays_of(fields["data"]["fields"], stored.arrays)
    arrays |= _arrays_of({"positions": fields["positions"]}, stored.arrays)
    family = _inlined(fields["family"], stored.arrays)["fields"]
    description, arrays = _surrogate(problem["fields"], family, arrays, stored.description["version"])
    return Stored({"kind": "surrogate", "statement": statement(problem), **description}, arrays)


def _arrays_of(fields: Json, arrays: Arrays) -> Arrays:
    """The arrays that the fields refer to. A scalar may have been written in place, and a null is left out."""
    return {name: np.asarray(_inlined_array(field, arrays)) for name, field in fields.items() if field is not None}


def _inlined_array(field: object, arrays: Arrays) -> Any:
    if not isinstance(field, dict):
        return field
    return arrays[field["array"]] if "array" in field else float(field["float"])


def _kriging_model(fields: Json, arrays: Arrays) -> Stored:
    prior = fields["prior"]["fields"]
    description = {"kind": "kriging", **{name: prior[name] for name in ("kernel", "trend", "with_slopes")}}
    references = {name: prior[name] for name in PRIOR_ARRAYS} | {name: fields[name] for name in KRIGING_ARRAYS}
    return Stored(description, _arrays_of(references, arrays))


def _modelled_rows(problem: Json) -> dict[int, Modelled]:
    """For each output, the first row that read it, which is the one that was modelled."""
    names = list(dict.fromkeys(problem["output_names"]))
    if "thresholds" in problem:
        return {row: Modelled(name, 1, 0.0, problem["thresholds"][row]) for row, name in enumerate(names)}

    if problem.get("goals") is None:
        goals: Json = {
            "sources": list(range(len(names))),
            "row_signs": [1] * len(names),
            "row_offsets": [0.0] * len(names),
            "objectives": [0],
            "closed": int(len(names) == len(problem["constraints"])),
        }
    else:
        goals = problem["goals"]["fields"]
    measures = problem["constraints"] if goals["closed"] else [problem["objective"], *problem["constraints"]]
    objective_rows = len(goals["objectives"]) - goals["closed"]

    rows = {}
    for output, name in enumerate(names):
        row = goals["sources"].index(output)
        # A measure that does not move with its output, such as a variance, was wrapped and had no limit in the row.
        has_limit = row >= objective_rows and measures[row]["type"] != "Shifted"
        rows[row] = Modelled(name, goals["row_signs"][row], goals["row_offsets"][row], 0.0 if has_limit else None)
    return rows


def _shape_ranges(kernel: Json, dimension: int) -> list[list[float]]:
    """These ranges were never stored. A kernel's class, which may be the user's, is the only record of them."""
    return numbers(codec.decode(kernel).shape_bounds(dimension))


def _surrogate(problem: Json, family: Json, old: Arrays, version: int) -> Stored:
    """A model from the fields of its problem and its family, and from the arrays of its data and its `positions`."""
    is_warped = family["warp"]
    ranges = {
        "log_length_scales": [_LENGTH_SCALE_RANGE] * family["dimension"],
        "kernel_shape": _shape_ranges(family["kernel"], family["dimension"]),
        "log_noise": _NOISE_RANGES[family["noise"]],
        "warp_strength": [_WARP_STRENGTH_RANGES[version]] if is_warped else [],
        "warp_kind": [_WARP_KIND_RANGE] if is_warped else [],
    }
    rows = _modelled_rows(problem)
    description = {
        "kernel": family["kernel"],
        "trend": family["trend"],
        "trend_is_sample_mean": family["trend"] == "zero" and (version == 1 or family["centred"]),
        "noise": family["noise"],
        "restricted_likelihood": family["regularized"],
        "warp_evidence": family.get("evidence", 0),
        "warp_low_tails": family.get("low_tails", True),
        "ranges": ranges,
        "outputs": [modelled._asdict() for modelled in rows.values()],
    }

    arrays = {"inputs": old["z"], "repeats": old["repeats"], "failed": old["failed"], "count": old["count"]}
    marks = old.get("marks", np.zeros(old["y"].shape[:-1], np.int8))
    for output, (row, modelled) in enumerate(rows.items()):
        positions = old["positions"][..., output, :]
        if version == 1 and is_warped:
            # The kind of warp was not fitted yet. It had two tails if the output had a limit.
            kind = _HIGH_TAIL if modelled.limit is None else _BOTH_TAILS
            kinds = np.full_like(positions[..., :1], kind / _WARP_KIND_RANGE[1])
            positions = np.concatenate([positions, kinds], axis=-1)
        noise = old["noise"][..., row] if "noise" in old else None
        own = output_arrays(modelled, old["y"][..., row, :], old["repeats"], marks[..., row], noise)
        arrays |= with_prefix(f"outputs.{output}.", own | named_hyperparameters(positions, ranges))
    return Stored(description, arrays)


# Studies

_FAILED_CALLS_FLAG = 8


def _unabridged(brief: object) -> Any:
    """The description of which a header's `study` has the short form, in which no value is wrapped."""
    if isinstance(brief, dict):
        fields = {name: _unabridged(field) for name, field in brief.items() if name != "type"}
        if isinstance(fields.get("criterion"), str):
            fields["criterion"] = {"function": fields["criterion"]}
        for names in ("output_names", "variable_names"):
            if names in brief:
                fields[names] = brief[names]  # A name may well be "inf".
        return {"type": brief["type"], "fields": fields}
    if isinstance(brief, list):
        return [_unabridged(item) for item in brief]
    return {"float": brief} if brief in ("inf", "-inf", "nan") else brief


def problem_of_study(header: Json) -> Json:
    """The description of the problem in a header of format 1 or 2."""
    return header.get("statement") or _unabridged(header["study"]["problem"])


def method_of_study(header: Json) -> Json:
    """The description of the method in a header of format 1 or 2."""
    return _unabridged(header["study"]["method"])


def version_of_runs(arrays: Arrays) -> int | None:
    """The format of a file of runs if it needs translating. A folder has files of later formats if it was resumed."""
    if "doubts" not in arrays:
        return 1
    return 2 if "model.positions" in arrays and "model.data.z" in arrays else None


def runs(header: Json, old: Arrays) -> Stored:
    """Translate the arrays of a file of runs whose `version_of_runs` is 1 or 2."""
    version = version_of_runs(old)
    assert version is not None
    problem = problem_of_study(header)
    arrays = old | _arrays_added_in_format_2(problem, old) if version == 1 else old
    if "model.data.z" not in old:
        return Stored({"model": None}, arrays)

    model_arrays = under_prefix("model.data.", old) | {"positions": old["model.positions"]}
    arrays = {name: array for name, array in arrays.items() if not name.startswith("model.")}
    try:
        if header.get("family") is not None:
            family = header["family"]["fields"]
        else:
            family = _family_of_first_format(header, model_arrays, version)
        description, model_arrays = _surrogate(problem["fields"], family, model_arrays, version)
    except codec.UnknownPart:
        return Stored({"model": None}, arrays)  # The runs can be read without the user's kernel, but not their models.
    return Stored({"model": description}, arrays | with_prefix("model.", model_arrays))


def _is_set_with_room(part: Json) -> bool:
    if part["kind"] == "box":
        return part["lower"] != part["upper"]
    return part["kind"] == "ball" and any(part["radius"])


def _arrays_added_in_format_2(problem: Json, old: Arrays) -> Arrays:
    """Format 1 had one warning, and nothing on the constraints but their values."""
    unknown = np.full_like(old["constraints"], np.nan)
    added = {
        "constraint_probabilities": unknown,
        "constraint_intervals": np.stack([unknown, unknown], axis=-1),
        "doubts": old["near_failures"] * np.int32(_FAILED_CALLS_FLAG),
    }
    sources = [problem["fields"][name] for name in ("environment", "perturbation")]
    if any(_is_set_with_room(_part(source)) for source in sources if source is not None):
        run_count, constraint_count = unknown.shape
        shape = (run_count, 1 + constraint_count, old["evaluations.points"].shape[-1])
        added["worst_points"] = np.full(shape, np.nan, unknown.dtype)
    return added


def _family_of_first_format(header: Json, old: Arrays, version: int) -> Json:
    """A header of format 1 does not describe the models. They follow from the method and the hyperparameters' count.

    `version` is that of the file of runs, which is 2 if the second release went on with the study.
    """
    method = method_of_study(header)
    kernel = method["fields"].get("kernel", {"type": "Blend", "fields": {}})
    dimension = old["z"].shape[-1]
    beyond_kernel = old["positions"].shape[-1] - dimension - len(_shape_ranges(kernel, dimension))

    stated_noise = header["study"]["problem"]["noise"]
    if stated_noise is not None:
        noise = "estimate" if stated_noise == "estimate" else "known"
    elif version == 1:
        noise = "none" if method["type"] == "AKMCS" else "guard"
    else:
        noise = "guard" if beyond_kernel % 2 else "none"  # The warp of format 2 has two hyperparameters.
    return {
        "kernel": kernel,
        "trend": method["fields"].get("trend", "constant"),
        "dimension": dimension,
        "noise": noise,
        "regularized": True,
        "warp": beyond_kernel > len(_NOISE_RANGES[noise]),
        "centred": False,
    }
