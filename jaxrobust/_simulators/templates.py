"""Text with `{{name}}` placeholders. Nothing else in it has a meaning, and what is filled in is not read again."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxrobust._text import text

MAX_TEMPLATE_BYTES = 64 * 2**20
_PLACEHOLDER = re.compile(r"\{\{([^{}\n]{1,200})\}\}")
_FORMAT = re.compile(r"[<>]?[+ ]?0?\d{0,2}(\.\d{1,2})?[eEfgGd]")
WIDTH = 19  # with a sign in front, that fills the 20 characters that many Fortran solvers read


def written(value: Any, spec: str = "") -> str:
    if isinstance(value, str) or (not spec and isinstance(value, int)):
        return str(value)
    if spec:
        return format(round(value) if spec.endswith("d") else value, spec)
    trials = (repr(value), *(f"{value:#.{digits}g}" for digits in range(16, 10, -1)))
    return next(trial for trial in trials if len(trial) <= WIDTH)


class Template:
    """`{{x1}}` gives the digits that fit in `WIDTH`, and `{{x1:12.5e}}` a fixed width, as in Python's `format`."""

    def __init__(self, source: str, names: Sequence[str], where: str, encoding: str = "utf-8") -> None:
        self.source, self.encoding = source, encoding
        known = {text.fold(name): name for name in reversed(names)}
        self.fields: dict[str, tuple[str, str]] = {}
        for match in _PLACEHOLDER.finditer(source):
            name, _, spec = (match[1], "", "") if text.fold(match[1]) in known else match[1].partition(":")
            fault = None
            if text.fold(name) not in known:
                fault = f"is not a variable; {text.suggestion(name, names)}"
            elif spec.strip() and not _FORMAT.fullmatch(spec.strip()):
                fault = "has no valid number format, such as :.6e or :10.4f"
            if fault:
                line = source.count("\n", 0, match.start()) + 1
                raise ValueError(f"{where}, line {line}: {text.printable(match[0])} {fault}")
            self.fields[match[1]] = known[text.fold(name)], spec.strip()

    @classmethod
    def read(cls, path: Path, names: Sequence[str]) -> Template:
        """The file's encoding and line ends are kept, since the program that reads it may need them."""
        data = text.read_bytes(path, MAX_TEMPLATE_BYTES)
        encoding = text.encoding_of(data)
        source = data.decode(encoding, "surrogateescape")
        return cls(source.removeprefix("\ufeff") if encoding == "utf-8" else source, names, path.name, encoding)

    def fill(self, values: Mapping[str, Any]) -> str:
        def field(match: re.Match[str]) -> str:
            name, spec = self.fields[match[1]]
            return written(values[name], spec)

        return _PLACEHOLDER.sub(field, self.source)

    def write(self, path: Path, values: Mapping[str, Any]) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(self.fill(values).encode(self.encoding, "surrogateescape"))
