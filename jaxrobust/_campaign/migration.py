"""Campaigns of formats 1 and 2, brought to format 3. Nothing else in the package knows their tables or settings.

Format 1 kept each call's outputs as a list, and knew its simulator by one text. Format 2 added raw readings, the
history, the verifying calls, and the simulator's parts. A migration is part of the transaction that opens a campaign,
so a file that is refused stays as it was.
"""

from __future__ import annotations

import contextlib
import dataclasses
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrobust._campaign import identity
from jaxrobust._campaign.entries import Entry, Origin, Readout
from jaxrobust._campaign.options import OptionsChanged, options_of
from jaxrobust._campaign.recipes import Recipe
from jaxrobust._campaign.sources import Source
from jaxrobust._campaign.store import Epoch, Settings, Store
from jaxrobust._campaign.values import text_vector
from jaxrobust._files import old_versions
from jaxrobust._simulators import Command
from jaxrobust._statement import Json, Scenarios, Statement, digest

_UNCHANGED_SETTINGS = ("seed", "budget", "method", "chosen", "prepared")
_PLACE_KEYS = ("file", "pattern", "after", "row", "column", "reduce")
_RECIPE = 1  # These formats rewrote every evaluation after an edit, so all share the last recipe.
_RAISED = re.compile(r"\w+: ")  # The cause of a call that raised starts with the name of the exception.


def migrate(store: Store, problem: Statement, journal_lines: Sequence[Any]) -> None:
    """Rewrite a campaign of format 1 or 2 in the present format.

    Args:
        store: the campaign, within a transaction.
        problem: the problem with which it is being opened. It supplies the contents of the load cases.
        journal_lines: the outcomes that a run left beside the campaign, each as JSON data.

    Raises:
        OptionsChanged: if the problem no longer has the campaign's load cases as they were.
    """
    old_format = store.format()
    old = store.settings()
    is_unused = store.is_unused()
    evaluations = [dict(row) for row in store.execute("SELECT * FROM evaluations ORDER BY position")]
    checks = [dict(row) for row in store.execute("SELECT * FROM checks")] if old_format > 1 else []
    for table in ("settings", "evaluations", "checks", "cache"):
        store.execute(f"DROP TABLE IF EXISTS {table}")
    store.create_tables()
    if not old and is_unused:  # A first opening that was refused left the tables and nothing in them.
        return

    with store.parsing("the description of its problem"):
        recipe = _recipe(old)
        settings = _settings(old, recipe)
    options = options_of(problem) if is_unused else _options(old, problem)
    store.set_recipe(_RECIPE, recipe.as_json())
    store.update(**settings, options=options, migrated_from={"format": old_format, "settings": old})

    for row in evaluations:
        with store.parsing("an evaluation"):
            outputs = _loaded(row, "outputs")
            readings = _loaded(row, "readings")
            entry = _entry(recipe, row["call"], _loaded(row, "point"), outputs, readings, row["error"])
        store.add_entries([entry], arrival=row["time"])
    _add_journal(store, recipe, journal_lines)
    _add_checks(store, old, recipe, checks)


def _loaded(row: Json, column: str) -> Any:
    return None if row.get(column) is None else json.loads(row[column])


def _recipe(old: Settings) -> Recipe:
    names = old.get("values")
    if names is None:
        fields = old["problem"]["fields"]
        variables = fields["variable_names"] if fields["gradient"] else []
        slopes = [f"d({output})/d({variable})" for output in fields["output_names"] for variable in variables]
        names = [*fields["output_names"], *slopes]
    if "formulas" in old:
        return Recipe(names, old["formulas"], _reading(old["reading"]))
    return Recipe(names, None if isinstance(old.get("simulator"), str) else {}, None)


def _reading(reading: Sequence[Any]) -> Json:
    """Return the rules for reading a folder, which format 2 listed by position, under their names."""
    file, places, failure, success = reading
    named_places = {
        name: {key: value for key, value in zip(_PLACE_KEYS, place, strict=True) if value is not None}
        for name, place in places.items()
    }
    return {"file": file, "places": named_places, "failure": failure, "success": success}


def _settings(old: Settings, recipe: Recipe) -> Settings:
    statement = old_versions.statement(old["problem"])
    number, steps, _ = old.get("epoch", (0, 0, 0))
    settings = {name: old[name] for name in _UNCHANGED_SETTINGS if name in old}
    settings["statement"] = statement
    settings["closed_forms"] = old["cheap"]
    settings["units"] = identity.units_of(statement, recipe)
    settings["recipe"] = _RECIPE
    settings["epoch"] = Epoch(number, steps)._asdict()
    if isinstance(old.get("simulator"), str):
        settings["simulator"] = Source(format_1=old["simulator"]).as_json()
    elif "simulator" in old:
        settings["simulator"] = Source(old["simulator"], code=old.get("code")).as_json()
    if "verification" in old:
        (epoch, evaluations), design, findings, calls, failed = old["verification"]
        keys = ("name", "claim", "found", "error", "verdict")
        settings["verification"] = {
            "subject": {"epoch": epoch, "evaluations": evaluations},
            "design": design,
            "findings": [dict(zip(keys, finding, strict=True)) for finding in findings],
            "calls": calls,
            "failed": failed,
        }
    return settings


def _options(old: Settings, problem: Statement) -> dict[str, Json]:
    """Return the campaign's list of options. Format 2 kept the labels, followed by one digest of all their contents."""
    parts = dict(zip(problem.variable_names, problem.columns, strict=True))
    stated = options_of(problem)
    options: dict[str, Json] = {}
    for name, members in zip(old["problem"]["fields"]["variable_names"], old.get("members", ()), strict=False):
        if members is None:
            continue
        *labels, contents = members
        if not labels:
            options[name] = {"rows": contents}
        elif not contents:
            options[name] = {"labels": labels, "contents": [None] * len(labels)}
        elif _cases_digest(parts.get(name), labels) == contents:
            by_label = dict(zip(stated[name]["labels"], stated[name]["contents"], strict=True))
            options[name] = {"labels": labels, "contents": [by_label[label] for label in labels]}
        else:
            raise OptionsChanged(
                f"the cases of {name} were {', '.join(labels)}, and one of those is missing or has other contents "
                "(a case can be removed once this version has opened the campaign with all of them)"
            )
    return options


def _cases_digest(part: object, labels: list[str]) -> str | None:
    """Return the digest that format 2 would have for these of the problem's load cases."""
    if not isinstance(part, Scenarios) or not set(labels) <= set(part.labels):
        return None
    members = dict(zip(part.labels, part.members, strict=True))
    return Scenarios({label: members[label] for label in labels}).contents


def _entry(
    recipe: Recipe,
    call: int | None,
    point: list[float],
    outputs: list[float] | None,
    readings: dict[str, float] | None,
    error: str | None,
) -> Entry:
    named: Json = {}
    if error is None and outputs is not None:
        named = dict(zip(recipe.outputs, outputs, strict=True))
    readout = Readout(_RECIPE, named, dict(readings or {}), error)
    origin = Origin.TOLD if call is None else Origin.UNKNOWN
    return Entry(call, np.array(point, float), readout, origin, raised=bool(_RAISED.match(error or "")))


def _add_journal(store: Store, recipe: Recipe, lines: Sequence[Any]) -> None:
    """Take in the outcomes that a run of format 2 could not store. Each line is a list."""
    unanswered = store.unanswered()
    for line in lines:
        with contextlib.suppress(ValueError, TypeError):  # This is the rest of a line that was overwritten.
            epoch, call, point, outputs, error, readings = line
            if epoch == store.epoch().number and call in unanswered and len(point) == len(unanswered[call]):
                store.add_entries([_entry(recipe, call, point, outputs, readings, error)])


def _add_checks(store: Store, old: Settings, recipe: Recipe, checks: list[Json]) -> None:
    """Copy the verifying calls. Those of a former simulator or recipe keep their outputs by position."""
    present = digest([old.get(key) for key in ("simulator", "code", "formulas", "reading", "values")])
    for row in checks:
        with store.parsing("a verifying call"):
            outputs = _loaded(row, "outputs") or []
            point = text_vector(row["point"])
        if row["simulator"] == present:
            named = dict(zip(recipe.outputs, outputs, strict=False))
            store.add_check(0, point, Readout(_RECIPE, named, {}, row["error"]))
        else:
            numbered = {str(place): value for place, value in enumerate(outputs, 1)}
            store.add_check(-1, point, Readout(0, numbered, {}, row["error"]))


def changed_since_format_1(store: Store, stored: Source, now: Source, problem: Statement) -> list[str]:
    """Return the parts in which a simulator differs from the one that format 1 knew by a single text.

    If it is the same, the formulas that format 1 did not keep are those of the problem, and are filled in.
    """
    command = problem.simulator
    if not isinstance(command, Command):
        parts = [] if stored.format_1 == now.parts.get("the function") else ["the function"]
        _complete_recipes(store, Recipe.of(problem, None))
        return parts

    successes = [entry.call for entry in store.entries().values() if entry.call and entry.readout.error is None]
    parts = [f"the file {name}" for name in command.files_unlike(successes[-1])] if successes else []
    if stored.format_1 != command.first_identity:
        return [*parts, "the command, a template or a formula"]
    _complete_recipes(store, Recipe.of(problem, None))
    return parts


def _complete_recipes(store: Store, present: Recipe) -> None:
    for number, data in store.recipes().items():
        if data["formulas"] is None:
            store.set_recipe(number, dataclasses.replace(present, outputs=data["outputs"]).as_json())
