"""How two statements of a problem differ, in words.

Both are in the schema of `statement_to_schema`. They are compared as data, and only a difference is put into words.
"""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable, Mapping
from typing import Any

from jaxrobust._statement import Json

_LISTED = 12  # A longer list of values is cut short.

# These keys neither change what the method does nor what a stored number means, or are compared elsewhere.
_IMMATERIAL = ("units", "cheap_constraints", "outputs", "axes")
_WORDED_APART = ("kind", "design", "environment", "perturbation", "objectives", "limits", "derived", "named_goals")
_SETTINGS = {
    "below": "the threshold below which it fails",
    "above": "the threshold above which it fails",
    "censored": "the censoring",
    "fidelities": "the cost of each fidelity",
    "failed_calls": "the meaning of a failed call",
    "returned": "the order of the outputs",
}


def variable_names(statement: Json) -> list[str]:
    """Return the names of a statement's variables, in the order of a point, without the fidelity."""
    groups = [statement[role] for role in ("design", "environment") if statement[role] is not None]
    return [name for group in groups for name in group["names"]]


def statement_edits(before: Json, now: Json) -> list[str]:
    """Return a sentence for each difference between two statements with the same variables."""
    edits = _goal_edits("the objective", before, now, "objectives", _objective_in_words)
    edits += _goal_edits("the limits", before, now, "limits", _limit_in_words)
    edits += _differences(_variables(before), _variables(now), _variable_in_words)
    edits += _differences(_formulas(before), _formulas(now), _in_words)
    edits += _differences(_settings(before), _settings(now), _in_words)
    if not edits and _material(before) != _material(now):
        edits.append("the problem is stated in another form")
    return edits


def _material(statement: Json) -> Json:
    """Return the statement without its labels, and without the choice between dicts and arrays as arguments."""
    material = {key: value for key, value in statement.items() if key not in _IMMATERIAL}
    material["derived"] = _formulas(statement)
    for role in ("design", "environment"):
        if material[role] is not None:
            material[role] = {**material[role], "keys": None}
    return material


def _formulas(statement: Json) -> dict[str, str]:
    """Return each derived quantity's formula. Its shape and what it reads depend on what is known of the calls."""
    derived = statement.get("derived", {})
    return {f"the derived {name}": own["formula"] or "a function" for name, own in derived.items()}


def _differences(before: Mapping[str, Any], now: Mapping[str, Any], in_words: Callable[[Any], str]) -> list[str]:
    edits = []
    for subject in {**before, **now}:
        if before.get(subject) == now.get(subject):
            continue
        old = in_words(before.get(subject))
        new = in_words(now.get(subject))
        edits.append(f"{subject} has changed" if old == new else f"{subject} was {old}, and is now {new}")
    return edits


def _settings(statement: Json) -> Json:
    """Return every key that has no wording of its own, so that one which the schema gains is never overlooked."""
    keys = [key for key in statement if key not in (*_IMMATERIAL, *_WORDED_APART)]
    settings = {_SETTINGS.get(key, f"the {key.replace('_', ' ')}"): statement[key] for key in keys}
    for role, names_from in (("environment", "environment"), ("perturbation", "design")):
        if statement.get(role):
            settings |= _correlations(role, statement[role], statement[names_from]["names"])
    return settings


def _correlations(role: str, group: Json, names: list[str]) -> Json:
    """Return the correlation of each pair of an environment's or a perturbation's variables that has one."""
    if len([column for part in group["parts"] for column in _columns(part)]) != len(names):
        # A distribution of the user's own does not say how many variables it has, so the names are not known.
        matrices = [part["correlation"] for part in (*group["parts"], group.get("copula", {})) if "correlation" in part]
        return {f"the correlation in the {role}": [matrix for matrix in matrices if matrix] or None}

    matrices = _joint_matrices(group["parts"], names)
    if "copula" in group:
        matrices.append(([names[i] for i in group["copula"]["variables"]], group["copula"]["correlation"]))
    return {
        f"the correlation of {its_names[i]} and {its_names[j]}": matrix[i][j]
        for its_names, matrix in matrices
        for i, j in itertools.combinations(range(len(its_names)), 2)
        if matrix[i][j]
    }


def _joint_matrices(parts: list[Json], names: list[str]) -> list[Any]:
    """Return the names and the matrix of each correlated joint distribution among some parts."""
    matrices = []
    for part in parts:
        size = len(_columns(part))
        if part["kind"] == "joint":
            matrices += _joint_matrices(part["parts"], names[:size])
        if part.get("correlation") is not None:
            matrices.append((names[:size], part["correlation"]))
        names = names[size:]
    return matrices


def _in_words(data: object) -> str:
    """Return JSON data as a short text."""
    if data is None:
        return "none"
    if isinstance(data, dict):
        return ", ".join(f"{key} {_in_words(value)}" for key, value in data.items())
    if isinstance(data, list):
        return f"({_listed(data, ', ')})"
    if isinstance(data, float):
        return f"{data:.12g}"
    return data if isinstance(data, str) else json.dumps(data)


def _listed(values: list[Any], separator: str) -> str:
    words = [_in_words(value) for value in values[:_LISTED]]
    if len(values) > _LISTED:
        words.append(f"and {len(values) - _LISTED} more")
    return separator.join(words)


def _variables(statement: Json) -> dict[str, Json]:
    """Return each variable's range or distribution, and each perturbation, under the words that introduce it."""
    variables: dict[str, Json] = {}
    for role in ("design", "environment"):
        if statement[role] is not None:
            variables |= _by_name(f"the {role}", statement[role]["names"], statement[role]["parts"])
    perturbation = statement.get("perturbation")
    if perturbation is not None:
        errors = _by_name("the perturbation of", statement["design"]["names"], perturbation["parts"])
        for (subject, error), is_relative in zip(errors.items(), perturbation["relative"], strict=False):
            if _fixed_value(error) != 0:
                variables[subject] = {**error, "relative": is_relative}
    return variables


def _by_name(role: str, names: list[str], parts: list[Json]) -> dict[str, Json]:
    columns = [column for part in parts for column in _columns(part)]
    if len(columns) != len(names):  # A distribution of the user's own does not say how many variables it has.
        return {f"{role} {', '.join(names)}": {"kind": "custom", "parts": parts}}
    return {f"{role} {name}": column for name, column in zip(names, columns, strict=True)}


def _columns(part: Json) -> list[Json]:
    """Return a part of one variable for each variable of a part."""
    if part["kind"] == "joint":
        return [column for marginal in part["parts"] for column in _columns(marginal)]
    vectors = [key for key in ("lower", "upper", "mean", "std", "center", "radius") if isinstance(part.get(key), list)]
    if not vectors:
        return [part]
    rows = zip(*(part[key] for key in vectors), strict=True)
    return [{**part, **dict(zip(vectors, row, strict=True))} for row in rows]


def _fixed_value(variable: Json) -> float | None:
    if variable["kind"] == "box" and variable["lower"] == variable["upper"]:
        return variable["lower"]
    if variable.get("std") == 0:
        return variable["mean"]
    return None


def _variable_in_words(variable: Json | None) -> str:
    if variable is None:
        return "none"
    words = _range_in_words(variable)
    return f"{words}, as a share" if variable.get("relative") else words


def _range_in_words(variable: Json) -> str:
    if _fixed_value(variable) is not None:
        return f"fixed at {_in_words(_fixed_value(variable))}"
    scale = ", on a log scale" if variable.get("log") else ""
    match variable["kind"]:
        case "box":
            return f"{_in_words(variable['lower'])} to {_in_words(variable['upper'])}{scale}"
        case "ball":
            return f"in a ball about {_in_words(variable['center'])}, of radius {_in_words(variable['radius'])}"
        case "integer":
            return f"a whole number from {variable['lower']} to {variable['upper']}{scale}"
        case "levels" | "scenarios":
            return f"one of {_listed(variable['values'], '; ')}{scale}"
        case "choice" | "cases":
            return f"one of {_listed(variable['labels'], '; ')}"
        case "samples" if "distribution" in variable:
            return variable["distribution"]
        case "samples":
            return f"as measured, with {len(variable['values'])} distinct values"
        case "fitted":
            moments = _in_words({key: variable[key] for key in ("mean", "std")})
            return f"{variable['family']} with {moments}, fitted to {len(variable['measurements'])} measurements"
        case "tabulated" | "custom":
            return "a distribution of your own"
    parameters = {key: value for key, value in variable.items() if key not in ("kind", "relative")}
    return f"{variable['kind'].replace('_', ' ')} with {_in_words(parameters)}"


def _goal_edits(subject: str, before: Json, now: Json, key: str, in_words: Callable[[Json, Json], str]) -> list[str]:
    old_goals = before.get(key, [])
    new_goals = now.get(key, [])
    if old_goals == new_goals:
        return []
    removed = [in_words(goal, before["units"]) for goal in old_goals if goal not in new_goals]
    added = [in_words(goal, now["units"]) for goal in new_goals if goal not in old_goals]
    if not removed and not added:
        return [f"{subject}: the order has changed"]
    if removed == added:  # Long arrays are cut short.
        return [f"{subject}: some entries of {'; '.join(added)} have changed"]
    return [f"{subject}: {'; '.join(removed) or 'nothing'} became {'; '.join(added) or 'nothing'}"]


def _measure_in_words(goal: Json) -> str:
    measure = goal.get("measure")
    if measure is None or measure["kind"] == "worst_case":
        return ""
    name = measure.get("name", measure["kind"].replace("_", " "))
    settings = {key: value for key, value in measure.items() if key not in ("kind", "name") and value is not False}
    return f" by {name} ({_in_words(settings)})" if settings else f" by {name}"


def _ends_in_words(goal: Json, units: Json) -> str:
    def with_unit(end: str) -> str:
        return f"{_in_words(goal[end])} {units.get(goal['name'], '')}".strip()

    if goal["lower"] is None:
        words = f"at most {with_unit('upper')}"
    elif goal["upper"] is None:
        words = f"at least {with_unit('lower')}"
    elif goal["lower"] == goal["upper"]:
        words = f"equal to {with_unit('lower')}"
    else:
        words = f"from {with_unit('lower')} to {with_unit('upper')}"
    return words if goal["tolerance"] is None else f"{words} within {with_unit('tolerance')}"


def _limit_in_words(limit: Json, units: Json) -> str:
    return f"{limit['name']} {_ends_in_words(limit, units)}{_measure_in_words(limit)}"


def _objective_in_words(objective: Json, units: Json) -> str:
    if objective["of"] == "probability":
        event = f"{objective['name']} is not {_ends_in_words(objective, units)}"
        return f"{objective['sense']} the probability that {event}"
    return f"{objective['sense']} {objective['name']}{_measure_in_words(objective)}"
