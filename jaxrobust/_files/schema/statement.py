"""The statement of a problem as JSON, and back through the constructors that a user would call.

A statement holds no code. The simulator and its parameters are left out, and a closed form is known by its name.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._files.schema.parts import (
    Part,
    field_from_schema,
    field_to_schema,
    measure_from_schema,
    measure_to_schema,
    numbers,
    part_from_schema,
    part_to_schema,
    with_open_ends,
)
from jaxrobust._simulators import DerivedFormula
from jaxrobust._statement import (
    Correlated,
    Form,
    Held,
    Json,
    Limit,
    Maximize,
    Measure,
    Minimize,
    Mixed,
    Problem,
    Reliability,
    Statement,
    distributions,
    name_of,
    parts_of,
)


def statement_to_schema(problem: Statement) -> Json:
    """What the user stated, as plain JSON data with no infinity or NaN.

    Args:
        problem: an `rb.Problem` or an `rb.Reliability`.

    Returns:
        The object that docs/reference/formats.md describes under "A statement".
    """
    design_form, environment_form = problem.forms or (None, None)
    design_names = problem.variable_names[: problem.space.split]
    environment_names = problem.variable_names[problem.space.split : problem.space.stop]
    shared = {
        "design": _group_to_schema(problem.design, design_names, design_form),
        "environment": _group_to_schema(problem.environment, environment_names, environment_form),
        "outputs": _outputs_to_schema(problem),
        "gradient": problem.gradient,
        "censored": _censoring_to_schema(problem),
        "fidelities": None if problem.fidelities is None else numbers(problem.fidelities),
        "units": dict(problem.units or ()),
        **_arrays_to_schema(problem),
    }
    if problem.held is not None:
        held = problem.held
        shared["held"] = {"columns": list(held.columns), "values": numbers(held.values), "spans": numbers(held.spans)}
    if isinstance(problem, Reliability):
        return {"kind": "reliability", **shared, **_failure_to_schema(problem)}
    assert isinstance(problem, Problem)
    return {"kind": "optimization", **shared, **_optimization_to_schema(problem)}


def _outputs_to_schema(problem: Statement) -> list[Json]:
    """What the goals read, and then any further outputs that derived quantities do."""
    shapes = {} if problem.entries is None else problem.entries.quantities
    names = dict.fromkeys([*problem.given.outputs, *dict(problem.shapes)])
    return [{"name": name, "shape": list(shapes.get(name, ()))} for name in names]


def _arrays_to_schema(problem: Statement) -> Json:
    """The keys `axes` and `derived` are left out unless there are any, as in formats 1 and 2."""
    stored: Json = {}
    if problem.axes:
        stored["axes"] = {name: {axis: list(labels) for axis, labels in axes} for name, axes in problem.axes}
    for name, function in problem.derived or ():
        traced = None if problem.entries is None else problem.entries.derived_named(name)
        stored.setdefault("derived", {})[name] = {
            "shape": None if traced is None else list(traced.shape),
            "reads": None if traced is None else list(traced.reads),
            "formula": function.identity if isinstance(function, DerivedFormula | _MissingDerived) else None,
        }
    return stored


def _end_to_schema(end: Any) -> Any:
    """A number, or nested lists with null at each entry that has no limit."""
    if np.ndim(end) == 0:
        return float(end)
    values = np.asarray(end, float)
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


def _end_from_schema(end: object, infinity: float) -> Any:
    if not isinstance(end, list):
        return end
    values = np.array(end, float)
    return np.where(np.isnan(values), infinity, values)


def _group_to_schema(source: Part | Mixed | None, names: tuple[str, ...], form: Form | None) -> Json | None:
    if source is None:
        return None
    keys = None
    if form is not None:
        keys = [{"name": key, "size": size} for key, size in zip(form.keys, form.sizes, strict=True)]
        for name, field in form.fields:
            keys[form.keys.index(name)]["field"] = field_to_schema(field)
    return {"names": list(names), "keys": keys, **_source_to_schema(source)}


def _source_to_schema(source: Part | Mixed) -> Json:
    """The key `copula` is left out unless there is one, as in formats 1 and 2."""
    stored: Json = {"parts": [part_to_schema(part) for part in parts_of(source)]}
    if isinstance(source, Correlated):
        stored["copula"] = {"variables": list(source.linked), "correlation": numbers(source.correlation)}
    return stored


def _perturbation_to_schema(source: Part | Mixed | None) -> Json | None:
    if source is None:
        return None
    relative = [False] * source.size
    if isinstance(source, Mixed) and source.relative:
        relative = [bool(is_share) for is_share in source.relative]
    return {**_source_to_schema(source), "relative": relative}


def _censoring_to_schema(problem: Statement) -> Json | None:
    given = problem.given
    if given.censored is None:
        return None
    return {name: with_open_ends(ends) for name, ends in zip(given.outputs, given.censored, strict=True)}


def _failure_to_schema(problem: Reliability) -> Json:
    def thresholds(sign: int) -> Json | None:
        return {name: _end_to_schema(end) for name, side, end in problem.given.thresholds if side == sign} or None

    return {"below": thresholds(-1), "above": thresholds(1), "failed_calls": problem.failed_calls}


def _optimization_to_schema(problem: Problem) -> Json:
    given = problem.given
    objectives = [goal for goal in given.goals if isinstance(goal, Minimize)]
    limits = [goal for goal in given.goals if isinstance(goal, Limit)]
    noise: str | Json | None
    if isinstance(given.noise, str | None):
        noise = given.noise
    else:
        noise = dict(zip(given.outputs, numbers(given.noise), strict=True))
    return {
        "perturbation": _perturbation_to_schema(problem.perturbation),
        "noise": noise,
        "named_goals": problem.named_goals,
        "returned": None if problem.returned is None else list(problem.returned),
        "objectives": [_objective_to_schema(objective) for objective in objectives],
        "limits": [_limit_to_schema(limit) for limit in limits],
        "cheap_constraints": [name_of(source.function) for source in problem.unreported_limits],
    }


def _subject_to_schema(goal: Minimize | Limit) -> Json:
    if goal.measure is None:
        return {"of": "closed_form", "name": goal.name}
    return {"of": "output", "name": goal.name, "measure": measure_to_schema(goal.measure)}


def _ends_to_schema(limit: Limit) -> Json:
    ends = {"lower": limit.lower, "upper": limit.upper, "tolerance": limit.tolerance}
    return {key: None if end is None else _end_to_schema(end) for key, end in ends.items()}


def _objective_to_schema(objective: Minimize) -> Json:
    sense = "maximize" if isinstance(objective, Maximize) else "minimize"
    if isinstance(objective.output, Limit):
        return {"sense": sense, "of": "probability", "name": objective.name, **_ends_to_schema(objective.output)}
    return {"sense": sense, **_subject_to_schema(objective)}


def _limit_to_schema(limit: Limit) -> Json:
    return {**_subject_to_schema(limit), **_ends_to_schema(limit)}


class _MissingClosedForm:
    """Stands for a closed form, of which a file holds only the name.

    A problem traces its closed forms once while it is built. After that, a call is an error.
    """

    def __init__(self, name: str) -> None:
        self.__name__ = name
        self.problem_is_built = False

    def __call__(self, design: object) -> Array:
        if self.problem_is_built:
            raise ValueError(
                f"a saved file holds no code, so {self.__name__!r} cannot be computed; "
                "pass the problem to rb.study with save= to get a study with its closed forms"
            )
        return jnp.asarray(jnp.nan)


class _MissingDerived:
    """Stands for a derived quantity, of which a file holds the shape and what it reads. Its values are NaN."""

    def __init__(self, stored: Json) -> None:
        self.identity = stored["formula"]
        self._shape = tuple(stored["shape"] or ())
        self._reads = stored["reads"] or ()

    def __call__(self, outputs: Mapping[str, Array]) -> Array:
        return jnp.full(self._shape, jnp.nan) + sum(outputs[name].sum() for name in self._reads)


def statement_from_schema(stored: Json) -> Problem | Reliability:
    """The problem that a stored statement describes, with no simulator.

    Args:
        stored: what `statement_to_schema` returned, or `old_versions.statement`.

    Returns:
        A problem that has passed the constructor's checks. Calling one of its closed forms raises a `ValueError`.
    """
    shapes = {output["name"]: tuple(output["shape"]) for output in stored["outputs"]}
    names = {group: stored[group]["names"] for group in ("design", "environment") if stored[group]}
    shared = {key: stored[key] for key in ("gradient", "censored", "fidelities")}
    design_form, environment_form = (_form_from_schema(stored[group]) for group in ("design", "environment"))
    fields = dict(environment_form.fields) if environment_form else {}
    shared["units"] = {name: unit for name, unit in stored["units"].items() if name not in fields}
    shared["axes"] = stored.get("axes")
    shared["derived"] = {name: _MissingDerived(own) for name, own in stored.get("derived", {}).items()} or None

    problem: Problem | Reliability
    if stored["kind"] == "reliability":
        below = {name: _end_from_schema(end, -np.inf) for name, end in (stored["below"] or {}).items()}
        above = {name: _end_from_schema(end, np.inf) for name, end in (stored["above"] or {}).items()}
        problem = Reliability(
            None,
            _source_from_schema(stored["environment"]),
            below=below or None,
            above=above or None,
            failed_calls=stored["failed_calls"],
            names={**names, "outputs": [name for name in shapes if name in below | above]},
            **shared,
        )
    else:
        problem = _optimization_from_schema(stored, names, shared)

    if design_form is not None or environment_form is not None:
        field_units = {name: unit for name, unit in stored["units"].items() if name in fields}
        problem = problem.with_forms(design_form, environment_form, field_units)
    if any(shapes.values()) or problem.derived:
        problem = problem.with_shapes(shapes)
    if "held" in stored:
        problem = problem.replace(held=Held(*(tuple(stored["held"][key]) for key in ("columns", "values", "spans"))))
    # The columns of every stored array are in the order of the stored outputs.
    read = [output["name"] for output in _outputs_to_schema(problem)]
    if read != list(shapes):
        raise ValueError(f"the goals read the outputs {read}, but {list(shapes)} are stored")
    return problem


def _source_from_schema(group: Json | None) -> Part | Mixed | None:
    if group is None:
        return None
    parts = tuple(part_from_schema(part) for part in group["parts"])
    relative = tuple(group["relative"]) if any(group.get("relative", ())) else ()
    if "copula" in group:
        linked = tuple(group["copula"]["variables"])
        correlation = distributions.checked_correlation(group["copula"]["correlation"], len(linked))
        return Correlated(parts, relative, linked=linked, correlation=correlation)
    if relative:
        return Mixed(parts, relative)
    return parts[0] if len(parts) == 1 else Mixed(parts)


def _form_from_schema(group: Json | None) -> Form | None:
    if group is None or group["keys"] is None:
        return None
    keys = group["keys"]
    fields = tuple((key["name"], field_from_schema(key["field"])) for key in keys if "field" in key)
    return Form(tuple(key["name"] for key in keys), tuple(key["size"] for key in keys), fields)


def _optimization_from_schema(stored: Json, names: dict[str, list[str]], shared: Json) -> Problem:
    closed_forms: list[_MissingClosedForm] = []

    def closed_form(name: str) -> _MissingClosedForm:
        closed_forms.append(_MissingClosedForm(name))
        return closed_forms[-1]

    def subject(goal: Json) -> str | _MissingClosedForm:
        return closed_form(goal["name"]) if goal["of"] == "closed_form" else goal["name"]

    def named_objective(goal: Json) -> Minimize:
        sense = Maximize if goal["sense"] == "maximize" else Minimize
        if goal["of"] == "probability":
            return sense(Limit(goal["name"], **_ends_from_schema(goal)))
        return sense(subject(goal), _measure_of(goal))

    goals: dict[str, Any]  # These are keyword arguments of `Problem`.
    if stored["named_goals"]:
        objectives = [named_objective(goal) for goal in stored["objectives"]]
        limits = [
            Limit(subject(goal), measure=_measure_of(goal), **_ends_from_schema(goal)) for goal in stored["limits"]
        ]
        goals = {"objective": objectives, "constraints": limits}
        if stored["returned"] is not None:
            names = {**names, "outputs": stored["returned"]}
    else:
        (objective,) = stored["objectives"]
        goals = {"objective": _measure_of(objective), "constraints": [_measure_of(goal) for goal in stored["limits"]]}
        if objective["of"] == "closed_form":
            goals["cheap_objective"] = closed_form(objective["name"])
        names = {**names, "outputs": [output["name"] for output in stored["outputs"]]}

    problem = Problem(
        None,
        _source_from_schema(stored["design"]),
        _source_from_schema(stored["environment"]),
        perturbation=_source_from_schema(stored["perturbation"]),
        noise=stored["noise"],
        cheap_constraints=[closed_form(name) for name in stored["cheap_constraints"]],
        names=names,
        **goals,
        **shared,
    )
    for function in closed_forms:
        function.problem_is_built = True
    return problem


def _measure_of(goal: Json) -> Measure | None:
    return measure_from_schema(goal["measure"]) if goal["of"] == "output" else None


def _ends_from_schema(goal: Json) -> Json:
    lower = _end_from_schema(goal["lower"], -np.inf)
    return {"lower": lower, "upper": _end_from_schema(goal["upper"], np.inf), "tolerance": goal["tolerance"]}
