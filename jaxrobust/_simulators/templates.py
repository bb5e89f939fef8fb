"""Text with `{{name}}` placeholders. Nothing else in it has a meaning, and what is filled in is not read again."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxrobust._text import text

MAX_TEMPLATE_BYTES = 64 * 2**20
WIDTH = 19  # With a sign in front, this fills the 20 characters that many Fortran solvers read.

_PLACEHOLDER = re.compile(r"\{\{([^{}\n]{1,200})\}\}")
_FORMAT = re.compile(r"(?P<align>[<>]?)[+ ]?(?P<zeros>0?)(?P<width>\d{0,2})(\.(?P<precision>\d{1,2}))?[eEfgGd]")

Value = float | int | str


class FieldOverflow(ValueError):
    """A value is wider than its fixed format, and would shift the rest of its line."""


class Field(NamedTuple):
    """One placeholder.

    Attributes:
        name: The variable, as the problem spells it.
        spec: Its format, as in Python's `format`, or an empty string.
        line: The first line on which it stands.
    """

    name: str
    spec: str
    line: int

    @property
    def width(self) -> int | None:
        """The number of columns that the format fixes. A habit such as `1.5e`, which nothing fits, fixes none."""
        parts = _FORMAT.fullmatch(self.spec)
        if parts is None or not parts["width"]:
            return None
        width = int(parts["width"])
        if parts["precision"] and width <= int(parts["precision"]) + 1:
            return None
        return width


def written(value: Value, spec: str = "", *, continuous: bool = True) -> str:
    """Write a value for a program to read.

    Fortran's Ew.d and Fw.d take a number without a decimal point to have d decimals, so that `1e-05` is read as 1e-11
    under E20.6. A real number therefore gets a point, unless its format asks for a whole number, as `d` and `.0f` do.

    Args:
        value: A number, or the text of an option.
        spec: A format such as `12.5e`. Without one, a real number has as many digits as fit in `WIDTH`.
        continuous: Whether the value varies continuously. If not, the format `g` leaves a whole number as it is.

    Returns:
        The text, which may be wider than the format asks.
    """
    parts = _FORMAT.fullmatch(spec)
    if parts is None:
        return _in_full(value) if isinstance(value, float) else str(value)
    if isinstance(value, str):
        return format(value, parts["align"] + parts["width"])
    if spec.endswith("d"):
        return format(round(value), spec)

    number = format(value, spec)
    has_exponent = "e" in number.lower()
    needs_point = has_exponent or (continuous and spec[-1] in "gG")
    if "." in number or not needs_point:
        return number
    return _padded(_with_point(number.strip(), "."), number, parts["align"])


def _in_full(value: float) -> str:
    shortest = _with_point(repr(float(value)), ".0")
    rounded = (f"{value:#.{digits}g}" for digits in range(16, 10, -1))
    return next(number for number in (shortest, *rounded) if len(number) <= WIDTH)


def _with_point(number: str, point: str) -> str:
    if "." in number:
        return number
    return re.sub(r"\d+", lambda digits: digits[0] + point, number, count=1)


def _padded(number: str, original: str, align: str) -> str:
    """Fit a number that has gained a character into the columns of the original, at the cost of its padding."""
    if len(number) > len(original):
        number = re.sub(r"^([+-]?)0(?=\d)", r"\1", number)
    return number.ljust(len(original)) if align == "<" else number.rjust(len(original))


class Template:
    """A text in which `{{x}}` stands for a variable, and `{{x:12.5e}}` for one in a fixed format.

    Args:
        source: The text.
        names: The names that a placeholder may have, in any letter case.
        where: What the text is, for messages.
        encoding: The encoding in which it is written out.
        discrete: The names whose values are fixed or come from a list.

    Attributes:
        fields: Each placeholder, under the text between its braces.
    """

    def __init__(
        self, source: str, names: Sequence[str], where: str, encoding: str = "utf-8", discrete: Collection[str] = ()
    ) -> None:
        self.source = source
        self.where = where
        self.encoding = encoding
        self.discrete = frozenset(discrete)
        self.fields: dict[str, Field] = {}
        for match in _PLACEHOLDER.finditer(source):
            if match[1] not in self.fields:
                self.fields[match[1]] = self._field(match, names)

    @classmethod
    def read(cls, path: Path, names: Sequence[str], discrete: Collection[str] = ()) -> Template:
        """Read a template. Its encoding and line ends are kept, since the program may need them."""
        data = text.read_bytes(path, MAX_TEMPLATE_BYTES)
        encoding = text.encoding_of(data)
        source = data.decode(encoding, "surrogateescape")
        if encoding == "utf-8":
            source = source.removeprefix("\ufeff")
        return cls(source, names, path.name, encoding, discrete)

    def fill(self, values: Mapping[str, Value]) -> str:
        """The text with every placeholder replaced."""
        filled = {key: self._written(field, values[field.name]) for key, field in self.fields.items()}
        return _PLACEHOLDER.sub(lambda match: filled[match[1]], self.source)

    def check_widths(self, values: Mapping[str, Value]) -> None:
        """Raise `FieldOverflow` if one of the values, which need not be all, is too wide for its fixed format."""
        for key, field in self.fields.items():
            if field.width is None or field.name not in values:
                continue
            filled = self._written(field, values[field.name])
            if len(filled) > field.width:
                raise FieldOverflow(
                    f"{self.where}, line {field.line}: {{{{{key}}}}} would be {filled.strip()}, which needs "
                    f"{len(filled)} columns and has {field.width}; widen the format, or leave its width out"
                )

    def write(self, path: Path, values: Mapping[str, Value]) -> None:
        """Write the filled text to a file, making its folder if need be."""
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(self.fill(values).encode(self.encoding, "surrogateescape"))

    def _written(self, field: Field, value: Value) -> str:
        return written(value, field.spec, continuous=field.name not in self.discrete)

    def _field(self, match: re.Match[str], names: Sequence[str]) -> Field:
        line = self.source.count("\n", 0, match.start()) + 1
        place = f"{self.where}, line {line}: {text.printable(match[0])}"
        # A variable comes before {{call}} and {{here}} in `names`, and so wins if it is called the same.
        known = {text.fold(name): name for name in reversed(names)}
        if text.fold(match[1]) in known:  # The name itself may hold a colon.
            return Field(known[text.fold(match[1])], "", line)

        name, _, spec = match[1].partition(":")
        spec = spec.strip()
        if text.fold(name) not in known:
            raise ValueError(f"{place} is not a variable; {text.suggestion(name, names)}")
        parts = _FORMAT.fullmatch(spec)
        if spec and (parts is None or (parts["precision"] and spec.endswith("d"))):
            raise ValueError(f"{place} has no valid number format, such as :.6e or :10.4f")
        return Field(known[text.fold(name)], spec, line)
