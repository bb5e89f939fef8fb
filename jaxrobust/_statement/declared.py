"""From the variables that a user declares, singly or as a dict, to one source for each group of them."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxrobust._statement import checks
from jaxrobust._statement.distributions import Distribution, Joint, as_distribution
from jaxrobust._statement.families import as_discrete, is_discrete
from jaxrobust._statement.options import by_index
from jaxrobust._statement.random_fields import RandomField
from jaxrobust._statement.sets import Ball, Box
from jaxrobust._statement.skeleton import known
from jaxrobust._statement.variables import (
    Choice,
    Finite,
    Integer,
    Levels,
    Mixed,
    Part,
    Relative,
    Samples,
    Scenarios,
    Source,
    columns_of,
    combined,
    is_logarithmic,
    is_whole,
)

DESIGN = (Box, Integer, Levels, Choice, Mixed)
UNCERTAIN = (Box, Ball, Scenarios, Samples, Mixed)  # Distributions are taken too.


@dataclass(frozen=True)
class Form:
    """The keys of a dict of variables, and how many numbers each stands for.

    Attributes:
        fields: The keys whose numbers are the coefficients of a random field, each with that field.
    """

    keys: tuple[str, ...]
    sizes: tuple[int, ...]
    fields: tuple[tuple[str, RandomField], ...] = ()

    @property
    def names(self) -> list[str]:
        """A name for each number: the key itself, or `key_1`, `key_2` and so on for a vector.

        The names of a field's coefficients hold its tag, so that the calls of another field never pass for its own.
        """
        stems = {key: f"{key}_{field.tag}" for key, field in self.fields}
        names = []
        for key, size in zip(self.keys, self.sizes, strict=True):
            is_single = size == 1 and key not in stems
            names += [key] if is_single else [f"{stems.get(key, key)}_{i + 1}" for i in range(size)]
        return names

    def span(self, key: str) -> range:
        """The places of the numbers that one key stands for."""
        position = self.keys.index(key)
        start = sum(self.sizes[:position])
        return range(start, start + self.sizes[position])


def _part(value: object, place: str, kinds: tuple[type, ...]) -> Any:
    """Return one declared variable as a part of one of the `kinds`, or as a distribution where that is allowed."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Box(float(value), float(value))
    if isinstance(value, kinds):
        return value
    if isinstance(value, RandomField):
        raise TypeError(f"{place} cannot be a RandomField; give it a name in the environment, as in {{'soil': field}}")
    if kinds == DESIGN:
        is_uncertainty = isinstance(value, Distribution | Ball | Finite)
        hint = "; uncertainty goes in environment= or perturbation=" if is_uncertainty else ""
        raise TypeError(
            f"{place} must be an rb.Box(lower, upper), rb.Integer, rb.Levels or rb.Choice, got {value!r}{hint}"
        )
    if isinstance(value, Choice):
        return Scenarios(value.members)
    if isinstance(value, Integer | Levels):
        chose_its_scale = isinstance(value, Levels) and value.chose_log_scale
        if value.log and not chose_its_scale:
            raise ValueError(f"{place}: only in the design can an Integer or Levels have a log scale")
        return Scenarios([int(number) for number in value.numbers] if is_whole(value) else value.numbers)
    if isinstance(value, list | tuple):
        raise TypeError(f"{place} must be one set or distribution; use rb.Box(lower, upper), rb.Joint([...]) or a dict")
    return _random_part(value, place)


def _random_part(value: object, place: str) -> Distribution | Samples:
    if isinstance(value, Samples):
        return value
    return as_discrete(value, place) if is_discrete(value) else as_distribution(value, place)


def side_by_side(listed: Sequence[object]) -> Joint | Mixed:
    """Return a list of distributions, of which some may be discrete or measured, as one source."""
    if not any(isinstance(value, Samples) or is_discrete(value) for value in listed):
        return Joint(listed)
    return Mixed(tuple(_random_part(value, f"inputs[{i}]") for i, value in enumerate(listed)))


def variables(given: object, place: str, kinds: tuple[type, ...]) -> tuple[Any, Form | None]:
    """Check a design or an environment.

    Args:
        given: One set, distribution or finite variable, or a dict of them by name.
        place: What it is, for messages, such as "design".
        kinds: `DESIGN` or `UNCERTAIN`.

    Returns:
        One source, whose class depends on `kinds`, and its form if it was given as a dict.
    """
    if isinstance(given, numbers.Real):
        raise TypeError(f"{place} must be such as rb.Box(lower, upper), got {given!r}")
    if not isinstance(given, Mapping):
        return combined([_part(given, place, kinds)]), None
    if not given or not all(isinstance(key, str) and key.strip() for key in given):
        raise ValueError(f"{place} must have at least one variable, each under a name; got the keys {list(given)}")
    fields = {key: value for key, value in given.items() if isinstance(value, RandomField) and kinds == UNCERTAIN}
    stated = {**given, **{key: field.coefficients for key, field in fields.items()}}
    parts = [_part(value, f"{place}[{key!r}]", kinds) for key, value in stated.items()]
    return combined(parts), Form(tuple(given), tuple(part.size for part in parts), tuple(fields.items()))


def perturbations(given: object, design: Source, form: Form | None, names: Sequence[str]) -> Source:
    """Check a perturbation.

    Args:
        given: One set or distribution for the whole design, or a dict of them for some of its variables.
        design: The design's source.
        form: The design's form, if it was given as a dict.
        names: The names of the design's variables.

    Returns:
        One source, with a variable for each of the design's.
    """
    if isinstance(given, Mapping):
        form = form or Form(tuple(names), (1,) * len(names))
        for key in given:
            checks.among(key, form.keys, "a design variable, so it cannot be perturbed")
        sizes = dict(zip(form.keys, form.sizes, strict=True))
        entries = [(given.get(key, 0.0), size, f"perturbation[{key!r}]") for key, size in sizes.items()]
    else:
        entries = [(given, design.size, "the perturbation")]

    parts = []
    relative = []
    for entry, size, place in entries:
        delta = entry.source if isinstance(entry, Relative) else entry
        parts += _repeated(_part(delta, place, UNCERTAIN), size, place)
        relative += [isinstance(entry, Relative)] * size
    source = combined(parts, relative)

    columns = zip(names, columns_of(design), columns_of(source), source.varies, strict=True)
    for name, variable, delta, varies in columns:
        _check_perturbed(name, variable, delta, varies)
    return source


def _repeated(part: Part, size: int, place: str) -> list[Part]:
    """Return parts with `size` variables in all. A perturbation of one variable applies to each of them."""
    if part.size == size:
        return [part]
    if part.size != 1:
        raise ValueError(f"{place} has {part.size} variables but the design has {size}")
    if isinstance(part, Ball):
        return [Ball(part.radius * size, part.center * size)]
    return [part] * size


def _check_perturbed(name: str, variable: Part, delta: Part, varies: bool) -> None:
    if isinstance(variable, Integer | Choice) and varies:
        raise ValueError(f"{name!r} is a whole number or a choice, so it cannot be perturbed; use rb.Levels")
    cannot_be_shifted = isinstance(variable, Finite) or is_logarithmic(variable)
    is_constant_shift = not varies and isinstance(delta, Box) and delta.size == 1 and known(delta.lower)[0] != 0
    if cannot_be_shifted and is_constant_shift:
        raise ValueError(f"the perturbation of {name!r} is a constant; add it to the variable's values instead")
    if by_index(delta):
        raise ValueError(f"the perturbation of {name!r} must consist of plain numbers")
