"""How a campaign knows its problem, and which edits would change the meaning of the numbers that it holds."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrobust._campaign.edits import variable_names
from jaxrobust._campaign.recipes import Recipe
from jaxrobust._campaign.record import Record
from jaxrobust._simulators import are_equal_units
from jaxrobust._statement import Json, Statement, checks, in_float64

_WITNESSES = 3  # The derived quantities are known by their values at this many calls.
_KINDS = {"optimization": "an optimization problem", "reliability": "a failure probability"}


def other_variables(before: Json, now: Json) -> str | None:
    """Return how the stored points would come to mean something else under a new statement, if they would."""
    if before["kind"] != now["kind"]:
        return f"it holds {_KINDS[before['kind']]}, not {_KINDS[now['kind']]}"
    old_names = variable_names(before)
    new_names = variable_names(now)
    edited_fields = [name for name, field in _fields(before).items() if _fields(now).get(name, field) != field]
    if old_names != new_names and edited_fields:
        return f"its calls hold the coefficients of another random field {edited_fields[0]}"
    if old_names != new_names:
        return f"its variables are {', '.join(old_names)}, not {', '.join(new_names)}"
    old_levels = len(before["fidelities"] or [1])
    new_levels = len(now["fidelities"] or [1])
    if old_levels != new_levels:
        return f"its number of fidelities is {old_levels}, not {new_levels}"
    return None


def _fields(statement: Json) -> Json:
    keys = (statement["environment"] or {}).get("keys") or []
    return {key["name"]: key["field"] for key in keys if "field" in key}


def has_reordered_outputs(before: Json, now: Json) -> bool:
    """Return whether an entry of the array that the simulator returns now goes by the name of another."""
    old_names = before.get("returned") or []
    new_names = now.get("returned") or []
    return any(name in new_names and new_names.index(name) != place for place, name in enumerate(old_names))


def units_of(statement: Json, recipe: Recipe) -> dict[str, str]:
    """Return the units of the quantities of which a campaign stores numbers.

    An output with a formula goes by `name = formula`, since another formula may well give it in another unit.
    A closed form or a derived quantity is never stored, so its unit is free to change.
    """
    outputs = [output["name"] for output in statement["outputs"] if output["name"] not in statement.get("derived", ())]
    stored = [*variable_names(statement), *outputs]
    formulas = recipe.formulas or {}
    units = {}
    for name in stored:
        if statement["units"].get(name):
            quantity = f"{name} = {formulas[name]}" if name in formulas else name
            units[quantity] = statement["units"][name]
    return units


def other_units(known: Mapping[str, str], stated: Mapping[str, str]) -> str | None:
    """Return which stored numbers would be relabelled with another unit, if any would."""
    folded = {checks.fold(quantity): unit for quantity, unit in known.items()}
    differences = []
    for quantity, unit in stated.items():
        former = folded.get(checks.fold(quantity), unit)
        if _spelling(former) != _spelling(unit) and not are_equal_units(former, unit):
            differences.append(f"{quantity} is stored in {former}, not in {unit}")
    return "; ".join(differences) or None


def _spelling(unit: str) -> str:
    """Return a unit without its spaces and signs for powers and products, so that mm^2 is mm2."""
    return re.sub(r"[\s^*\u00b7]", "", unicodedata.normalize("NFKC", unit))


def closed_form_values(problem: Statement) -> list[float]:
    """Return the closed forms' values at three designs, by which an edit of them is noticed.

    Values outlast a new version of JAX and a rewriting of the function, as a traced program would not.
    """
    objectives = [term for term in problem.terms if term.is_closed_form]
    if not objectives and not problem.cheap_limits:
        return []

    def values(unit_design: jax.Array) -> jax.Array:
        """Return the limits and then the objectives, or a zero in their place, as every format has stored them."""
        design = problem.space.design(unit_design, clip=False)
        costs = [term.of_design(design) for term in objectives] or [jnp.zeros(1)]
        return jnp.concatenate([problem.cheap_excess(unit_design), *costs])

    designs = np.outer([1, 2, 3], np.sqrt(np.arange(problem.space.design_size) + 0.4)) % 1
    with in_float64():
        found = np.asarray(jax.jit(jax.vmap(values))(designs))
    return np.nan_to_num(found).ravel().tolist()


def derived_values(record: Record) -> dict[str, list[float]]:
    """Return what the goals read of the first calls that succeeded, by position, if any of it is derived."""
    if not record.stated.derived:
        return {}
    rows = [row for row in record.rows() if row.outcome.succeeded][:_WITNESSES]
    return {str(row.position): row.outcome.outputs[: record.problem.outputs].tolist() for row in rows}


def note_derived(record: Record) -> None:
    """Keep the `derived_values` as soon as there are any. An edit of a derived quantity is noticed by them."""
    if record.stated.derived and len(record.store.setting("derived") or ()) < _WITNESSES:
        record.store.update(derived=derived_values(record))


def are_same_values(before: Sequence[float], now: Sequence[float]) -> bool:
    """Return whether two results of `closed_form_values` agree to rounding."""
    if len(before) != len(now):
        return False
    return bool(np.allclose(before, now, rtol=1e-9, atol=1e-12 * np.abs(before).max(initial=0)))
