"""Numbers under their names in a program's output, in whichever of the known forms it has."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence

from jaxrobust._simulators import assignments, headed_tables, line_ends
from jaxrobust._simulators.readings import Reading, Wanted, parse_number
from jaxrobust._text import text


def read_values(data: bytes, wanted: Sequence[Wanted], may_be_bare: bool = True) -> list[Reading]:
    """Read numbers from JSON or `name = value` lines, or else from a table, or else from just that many numbers.

    Args:
        data: The contents of the program's output.
        wanted: The names to look for, with their stated units.
        may_be_bare: Whether numbers without any names will do.

    Returns:
        One reading for each name. A `ValueError` says why if one is missing or in doubt.
    """
    content = text.decode(data)
    if not content.strip():
        raise ValueError("it is empty")

    document = _json_object(content)
    named = [_in_json(document, each) or assignments.assigned_value(content, each) for each in wanted]
    missing = [each for each, reading in zip(wanted, named, strict=True) if reading is None]
    if not missing:
        return [reading for reading in named if reading is not None]

    reason = assignments.why_not_assigned(content, missing[0])
    try:
        readings = headed_tables.last_row(content, wanted)
    except ValueError as error:
        raise ValueError(f"{reason}, and {error}") from None
    if not readings and may_be_bare:
        readings = _bare_numbers(content, len(wanted))
    if readings is None:
        raise ValueError(reason)
    return readings


def read_list(data: bytes, wanted: Wanted) -> list[Reading] | None:
    """Read the numbers of a JSON list, row by row if it is nested, or return None if the name has no such list."""
    holders = _holders(_json_object(text.decode(data)), wanted)
    values = [holder[wanted.name] for holder in holders]
    if not any(isinstance(value, list) for value in values):
        return None
    if any(value != values[0] for value in values[1:]):
        raise ValueError(f"{wanted.name} is ambiguous: {len(values)} parts of the JSON have that key")
    entries = values[:1]
    while entries and isinstance(entries[0], list):
        rows = [row for row in entries if isinstance(row, list) and len(row) == len(entries[0])]
        if len(rows) < len(entries):
            raise ValueError(f"the rows of the list {wanted.name} differ in length")
        entries = [entry for row in rows for entry in row]
    if not entries:
        raise ValueError(f"the list {wanted.name} is empty")
    return [Reading(_json_number([entry], wanted), f"entry {i} of {wanted.name!r}") for i, entry in enumerate(entries)]


def _json_object(content: str) -> dict[str, object]:
    """The text as one JSON object, or an empty one if it is anything else."""
    if not content.lstrip().startswith("{"):
        return {}
    try:
        return json.loads(content)
    except (ValueError, RecursionError):
        return {}


def _in_json(document: dict[str, object], wanted: Wanted) -> Reading | None:
    """The least nested value under the wanted key."""
    values = [holder[wanted.name] for holder in _holders(document, wanted)]
    return Reading(_json_number(values, wanted), f"the key {wanted.name!r}") if values else None


def _holders(document: dict[str, object], wanted: Wanted) -> list[dict[str, object]]:
    """The least nested objects that have the wanted key, once any unit beside it has been checked."""
    containers: list[dict[str, object] | list[object]] = [document]
    while containers:
        holders = [each for each in containers if isinstance(each, dict) and wanted.name in each]
        if holders:
            for key in ("unit", "units"):
                line_ends.check_named_unit(str(holders[0].get(key, "")), wanted.unit)
            return holders
        children: list[object] = []
        for container in containers:
            children += container.values() if isinstance(container, dict) else container
        containers = [child for child in children if isinstance(child, dict | list)]
    return []


def _json_number(values: list[object], wanted: Wanted) -> float:
    """The number on which all the values under one key agree."""
    values = [value[0] if isinstance(value, list) and len(value) == 1 else value for value in values]
    if any(isinstance(value, list | dict) for value in values):
        raise ValueError(f"{wanted.name} is a list or an object; give it an entry under [simulator.read]")
    if len(set(values)) > 1:
        raise ValueError(f"{wanted.name} is ambiguous: {len(values)} parts of the JSON have that key")
    if values[0] is None:
        return math.nan
    try:
        return line_ends.value_of(" ".join(str(values[0]).split()), wanted.unit)
    except ValueError as error:
        raise ValueError(f"the key {wanted.name!r}: {error}") from None


def _bare_numbers(content: str, count: int) -> list[Reading] | None:
    """The numbers of a text that holds `count` of them and nothing else."""
    content = content.strip().strip("[]()").strip()
    # A comma without a space after it is first tried as a decimal mark.
    for separators in (r"[\s;]+|,\s+", r"[\s;,]+"):
        tokens = re.split(separators, content, maxsplit=count)
        if len(tokens) != count:
            continue
        try:
            return [Reading(parse_number(token), f"number {i} of {count}") for i, token in enumerate(tokens, 1)]
        except ValueError:
            return None
    return None
