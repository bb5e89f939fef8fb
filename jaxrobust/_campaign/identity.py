"""How a campaign on disk differs from the problem with which it is being opened, and what its calls are then worth."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrobust._files import Evaluation, codec, evaluation
from jaxrobust._results import printing
from jaxrobust._simulators import CallFailed, Command, NamedFunction
from jaxrobust._statement import (
    Limit,
    Method,
    Problem,
    Reliability,
    Samples,
    Task,
    WorstCase,
    digest,
    encode,
    forms,
    in_float64,
    name_of,
)

_SPOKEN = {
    "thresholds": "the threshold",
    "sign": "the side that fails",
    "stated": "the goals",
    "objective": "the objective's measure",
}
_HIDDEN = ("simulator", "may_fail", "cheap_objective", "cheap_constraints", "goals")


def _cheap_values(problem: Task) -> list[float]:
    """Cheap functions are known by their values at a few designs, so rewriting one changes nothing."""
    if not isinstance(problem, Problem) or not (problem.cheap_objective or problem.cheap_constraints):
        return []

    def values(x: jax.Array) -> jax.Array:
        return jnp.append(problem.rules(x), problem.cost(x) if problem.cheap_objective else 0.0)

    designs = np.outer([1, 2, 3], np.sqrt(np.arange(problem.space.design_size) + 0.4)) % 1
    with in_float64():
        return np.nan_to_num(np.asarray(jax.jit(jax.vmap(values))(designs))).ravel().tolist()


def _code(function: Any) -> str | None:
    """A digest of a Python function's own text, where that can be had."""
    try:
        return digest(inspect.getsource(getattr(function, "func", function)).split())[:16]
    except (OSError, TypeError):
        return None


def describe(problem: Task) -> dict[str, Any]:
    """The settings by which a campaign recognizes its problem."""
    statement = encode(problem.statement())
    for name in _HIDDEN:
        statement["fields"].pop(name, None)
    described = {"problem": statement, "cheap": _cheap_values(problem), "values": problem.value_names}
    described["ranges"] = _ranges(problem)
    described["members"] = [
        [*part.labels, getattr(part, "contents", "") or (digest(part.rows) if isinstance(part, Samples) else "")]
        if forms.by_index(part)
        else None
        for part in problem.columns
    ]
    if not isinstance(problem, Reliability):
        described["limits"] = [_limit_in_words(problem, limit) for limit in problem.stated_goals[1]]  # type: ignore[attr-defined]
    if isinstance(simulator := problem.simulator, Command):
        described |= {"simulator": simulator.identity, **simulator.outputs.identity}
    elif isinstance(simulator, NamedFunction):
        described["simulator"] = dict(simulator.identity)
    elif simulator is not None:
        described |= {"simulator": {"the function": name_of(simulator)}, "code": _code(simulator)}
        if problem.parameters:
            described["simulator"]["the parameters"] = list(problem.parameters.values)
    return described


def _ranges(problem: Task) -> dict[str, str]:
    """In words. Options go by their labels, since their contents may print differently in each process."""
    labels = {
        name: getattr(part, "labels", ()) for name, part in zip(problem.variable_names, problem.columns, strict=True)
    }
    return {
        f"the {role}{' of' * ('perturbation' in role)} {name}": (
            f"one of {'; '.join(labels[name])}" if labels[name] and "perturbation" not in role else words
        )
        for name, role, words in printing.ranges(problem)
    }


def _limit_in_words(problem: Task, limit: Limit) -> str:
    measure = "" if limit.measure in (None, WorstCase()) else f" by {limit.measure}"
    return f"{limit.name} {printing.allowed(problem, limit)}{measure}"


def edits(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    """The changes that leave the calls as good as they were, in words."""
    before, now, found = stored["problem"]["fields"], given["problem"]["fields"], []
    if limits := "limits" in stored and stored["limits"] != given.get("limits"):
        old, new = (
            [text for text in one["limits"] if text not in other["limits"]]
            for one, other in ((stored, given), (given, stored))
        )
        found.append(f"the limits: {'; '.join(old) or 'nothing'} became {'; '.join(new) or 'nothing'}")
    old, new = stored.get("ranges", given["ranges"]), given["ranges"]
    moved = [name for name in old | new if old.get(name) != new.get(name)]
    found += [f"{name} was {old.get(name, 'none')}, and is now {new.get(name, 'none')}" for name in moved]
    for key, value in now.items():
        told = key in ("units", "forms") or (limits and key in ("constraints", "stated", "output_names"))
        told |= any(key in name.split()[1:3] for name in moved)
        if not told and (
            change := codec.difference(
                before.get(key, None if key != "failed_calls" else "unknown"),
                value,
                _SPOKEN.get(key, f"the {key.replace('_', ' ')}"),
            )
        ):
            found.append(
                change.replace(" is ", " was ", 1).replace(" there and ", ", and is now ").removesuffix(" here")
            )
    old, new = stored["cheap"], given["cheap"]
    if not limits and (
        len(old) != len(new) or not np.allclose(old, new, rtol=1e-9, atol=1e-12 * np.abs(old).max(initial=0))
    ):
        found.append("the closed-form objective or constraints give other values")
    if "formulas" in stored and "formulas" in given:
        for name in dict.fromkeys([*stored["formulas"], *given["formulas"]]):
            old, new = stored["formulas"].get(name, "none"), given["formulas"].get(name, "none")
            found += [f"the formula of {name} was {old}, and is now {new}"] * (old != new)
        found += ["how the outputs are read"] * (stored["reading"] != given["reading"])
    return found


def other_variables(stored: dict[str, Any], given: dict[str, Any]) -> str | None:
    """How the points would come to mean something else."""
    if stored["problem"]["type"] != given["problem"]["type"]:
        return f"it holds a {stored['problem']['type']}, not a {given['problem']['type']}"
    before, now = (each["problem"]["fields"]["variable_names"] for each in (stored, given))
    if before != now:
        return f"its variables are {', '.join(before)}, not {', '.join(now)}"
    for name, old, new in zip(now, stored.get("members", [None] * len(now)), given["members"], strict=True):
        if old != new and not (old and new and not old[-1] and old[:-1] == new[: len(old) - 1]):
            return f"the options of {name} have changed, other than by adding to the end"
    return None


def other_simulator(
    stored: dict[str, Any], given: dict[str, Any], problem: Task, rows: Sequence[Evaluation], edited: bool
) -> list[str]:
    """The parts of the simulator that may make it compute something else."""
    if "simulator" not in stored or "simulator" not in given:
        return []
    before, now, simulator = stored["simulator"], given["simulator"], problem.simulator
    if isinstance(before, str) and isinstance(simulator, Command):  # format 1
        calls = [row.call for row in rows if row.call and row.outputs is not None]
        files = [f"the file {name}" for name in simulator.files_unlike(calls[-1])] if calls else []
        return files + ["the command, a template or a formula"] * (before != simulator.first_identity)
    if isinstance(before, str):
        return ["the function"] * (before != now.get("the function"))
    rewritten = edited and None not in (stored.get("code"), given.get("code")) and stored["code"] != given["code"]
    return [part for part in before | now if before.get(part) != now.get(part)] + ["the function's code"] * rewritten


def restated(
    rows: Sequence[Evaluation], stored: dict[str, Any], given: dict[str, Any], problem: Task
) -> list[Evaluation]:
    """The evaluations with today's outputs, made from their readings or from their folders."""
    command = problem.simulator if isinstance(problem.simulator, Command) else None
    names = stored.get("values") or _first_value_names(stored["problem"]["fields"])
    old, new = stored.get("formulas"), given.get("formulas", {})
    if old is None and command and stored.get("simulator") in (None, command.first_identity):
        old = new if "simulator" in stored else {}
    same = [name for name in names if not command or (old is not None and old.get(name) == new.get(name))]
    reread = command and "reading" in stored and stored["reading"] != given["reading"]

    def one(position: int, row: Evaluation) -> Evaluation:
        if row.outputs is None:
            return row
        held = dict(zip(names, row.outputs.tolist(), strict=True))
        readings = {
            name: held[name] for name in names if (name not in (old or {}) and old is not None) or not command
        } | (row.readings or {})
        folder = command.folder_of(row.call) if command and row.call else None
        if not (reread and folder) and all(name in same for name in problem.value_names):
            return row._replace(outputs=np.array([held[name] for name in problem.value_names]), readings=readings)
        if command and folder and (reread or not readings.keys() >= set(command.outputs.names)):
            try:
                readings = {name: reading.value for name, reading in command.outputs.read(folder).items()}
            except CallFailed as error:
                if not str(error).startswith("the program reported") and not str(error).startswith("the program never"):
                    raise ValueError(f"call {row.call} cannot be read again from {folder}: {error}") from None
                return evaluation(row.call, row.point, None, f"CallFailed: {error}")
        try:
            outputs = (
                command.outputs.computed(readings, row.point)
                if command
                else np.array([readings[n] for n in problem.value_names])
            )
        except KeyError as missing:
            which = f"call {row.call}" if row.call else f"row {position}, which was told or imported,"
            raise ValueError(f"{which} has no reading of {missing}, and no folder to read it from") from None
        return evaluation(row.call, row.point, outputs, None, readings)

    return [one(position, row) for position, row in enumerate(rows, 1)]


def _first_value_names(fields: dict[str, Any]) -> list[str]:
    outputs, variables = fields["output_names"], fields["variable_names"] if fields["gradient"] else []
    return [*outputs, *(f"d({output})/d({variable})" for output in outputs for variable in variables)]


def other_method(stored: dict[str, Any], method: Method) -> str | None:
    if "prepared" in stored and not codec.difference(stored["prepared"], encode(method), "method"):
        return None
    return codec.difference(stored["method"], encode(method), "the method")
