"""Methods by name, with their settings as plain values, for the problem file and the command line."""

from __future__ import annotations

import dataclasses
import inspect
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

from jaxrobust import methods
from jaxrobust._files import codec
from jaxrobust._files.problem_file.sections import pick


def catalogue() -> dict[str, Any]:
    found = {name: getattr(methods, name) for name in methods.__all__ if name != "Method"}
    return {name: kind for name, kind in found.items() if isinstance(kind, type) and issubclass(kind, methods.Method)}


def _part(value: Any, field: dataclasses.Field[Any], current: Any) -> Any:
    """One setting. A kernel, solver, criterion or inner method is a name, or a table of `name` and its settings."""
    nested = dataclasses.is_dataclass(current) or callable(current) or "Method" in str(field.type)
    if isinstance(value, list):
        return tuple(value)
    if not (isinstance(value, dict) or (nested and isinstance(value, str))):
        return value
    settings = dict(value) if isinstance(value, dict) else {"name": value}
    if "name" not in settings:
        if not dataclasses.is_dataclass(current):
            raise ValueError(f"{field.name} is not a table of settings, or it needs a name")
        return configured(current, settings)
    parts = {name: part for name, part in codec.parts().items() if not name.startswith("_")}
    part = parts[pick(str(settings.pop("name")), list(parts), field.name)]
    return configured(part(), settings) if inspect.isclass(part) else part


def configured(instance: Any, settings: Mapping[str, Any]) -> Any:
    """A copy of a method, or of one of its parts, with some settings changed."""
    fields = {field.name: field for field in dataclasses.fields(instance)}
    changes = {}
    for key, value in settings.items():
        if not fields:
            raise ValueError(f"{type(instance).__name__} has no settings")
        name = pick(key, list(fields), f"setting of {type(instance).__name__}")
        changes[name] = _part(value, fields[name], getattr(instance, name))
    return dataclasses.replace(instance, **changes)


def named_method(name: str) -> methods.Method:
    """Such as `EGRO`, or `EGRO.paper` for a preset."""
    known, (name, _, preset) = catalogue(), name.partition(".")
    kind = known[pick(name, list(known), "method")]
    presets = [each for each in dir(kind) if each.endswith("paper")]
    if preset and not presets:
        raise ValueError(f"{kind.__name__} is no method of the papers, so it has no preset")
    return getattr(kind, pick(preset, presets, "preset"))() if preset else kind()


def parse_settings(assignments: Sequence[str]) -> dict[str, Any]:
    """`initial=10`, `kernel=Matern52` and `search.starts=8` as nested tables. A value that is not TOML is text."""
    settings: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise ValueError(f"expected a setting such as initial=10, got {assignment!r}")
        *outer, last = key.strip().split(".")
        table = settings
        for name in outer:
            if not isinstance(table.setdefault(name, {}), dict):
                table[name] = {"name": table[name]}
            table = table[name]
        try:
            table[last] = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            table[last] = {"true": True, "false": False, "none": None}.get(value.strip().lower(), value.strip())
    return settings
