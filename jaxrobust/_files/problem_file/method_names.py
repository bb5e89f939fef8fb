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

_KEYWORDS = {"true": True, "false": False, "none": None}


def catalogue() -> dict[str, type[methods.Method]]:
    """Every public method's class, by name."""
    public = {name: getattr(methods, name) for name in methods.__all__ if name != "Method"}
    return {name: kind for name, kind in public.items() if isinstance(kind, type) and issubclass(kind, methods.Method)}


def named_method(name: str) -> methods.Method:
    """The method that a name such as `EGRO` stands for, or a preset such as `EGRO.paper`."""
    class_name, _, preset = name.partition(".")
    known = catalogue()
    kind = known[pick(class_name, list(known), "method")]
    if not preset:
        return kind()
    presets = [each for each in dir(kind) if each.endswith("paper") and not each.startswith("_")]
    if not presets:
        raise ValueError(f"{kind.__name__} is no method of the papers, so it has no preset")
    return getattr(kind, pick(preset, presets, "preset"))()


def configured(instance: Any, settings: Mapping[str, object]) -> Any:
    """Copy a method, or one of its parts, with some settings changed.

    Args:
        instance: Any dataclass.
        settings: Plain values under the names of its fields, in any spelling. A kernel, solver, criterion or inner
            method is given by its name, or as a table of its own settings and perhaps a `name`.

    Returns:
        The copy.
    """
    fields = {field.name: field for field in dataclasses.fields(instance)}
    if settings and not fields:
        raise ValueError(f"{type(instance).__name__} has no settings")
    changes = {}
    for key, value in settings.items():
        name = pick(key, list(fields), f"setting of {type(instance).__name__}")
        changes[name] = _setting(value, fields[name], getattr(instance, name))
    return dataclasses.replace(instance, **changes)


def parse_settings(assignments: Sequence[str]) -> dict[str, Any]:
    """Turn `initial=10`, `kernel=Matern52` and `search.starts=8` into the nested tables that `configured` takes."""
    settings: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise ValueError(f"expected a setting such as initial=10, got {assignment!r}")
        *outer, last = key.strip().split(".")
        table = settings
        for name in outer:
            inner = table.setdefault(name, {})
            if not isinstance(inner, dict):  # An earlier assignment named the part, and this one configures it.
                table[name] = {"name": inner}
            table = table[name]
        table[last] = _plain_value(value)
    return settings


def _plain_value(value: str) -> object:
    """A value as TOML reads it. Anything else is a keyword or a text."""
    try:
        return tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return _KEYWORDS.get(value.strip().lower(), value.strip())


def _setting(value: object, field: dataclasses.Field[object], current: object) -> object:
    """The new value of one field, whose present value is `current`."""
    if isinstance(value, list):
        return tuple(value)
    if isinstance(value, str) and _holds_a_part(field, current):
        return _named_part(value, {}, field.name)
    if not isinstance(value, dict):
        return value

    settings = dict(value)
    if "name" in settings:
        name = str(settings.pop("name"))
        return _named_part(name, settings, field.name)
    if not dataclasses.is_dataclass(current):
        raise ValueError(f"{field.name} is not a table of settings, or it needs a name")
    return configured(current, settings)


def _holds_a_part(field: dataclasses.Field[object], current: object) -> bool:
    """Whether a text in this field names a part. An inner method may be None, so its annotation has to tell."""
    return dataclasses.is_dataclass(current) or callable(current) or "Method" in str(field.type)


def _named_part(name: str, settings: Mapping[str, object], what: str) -> object:
    parts = {key: part for key, part in codec.parts().items() if not key.startswith("_")}
    part = parts[pick(name, list(parts), what)]
    if inspect.isclass(part):
        return configured(part(), settings)
    if settings:
        raise ValueError(f"{name} has no settings")
    return part
