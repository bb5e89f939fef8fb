"""TOML tables read key by key, with messages that say where a mistake is."""

from __future__ import annotations

import contextlib
import re
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxrobust._text import text

MAX_PROBLEM_BYTES = 2**20


def _spelling(key: str) -> str:
    return re.sub(r"[-_ ]", "", text.fold(key))


def pick(word: str, options: Sequence[str], what: str) -> str:
    """The option that `word` spells, letter case, hyphens and underscores aside."""
    for option in options:
        if _spelling(option) == _spelling(word):
            return option
    raise ValueError(f"unknown {what} {word!r}; {text.suggestion(word, options)}")


def spelling_among(name: str, known: Sequence[str], what: str) -> str:
    """The user's own name that `name` spells, letter case aside. `what` completes "it is not ..."."""
    for option in known:
        if text.fold(option) == text.fold(name):
            return option
    hint = f"; {text.suggestion(name, known)}" if known else ""
    raise ValueError(f"{name!r} is not {what}{hint}")


def number(value: Any) -> float:
    if isinstance(value, str):
        return text.lone_number(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or 1e308 < abs(value) < float("inf"):
        raise ValueError(f"expected a number, got {value!r:.60}")
    return float(value)


class Located(ValueError):
    """A mistake whose message already says where it is."""


class Section:
    """One table. Its keys are the given `keys` in any spelling, or the user's own names if `keys` is None."""

    def __init__(self, data: Any, place: str, keys: Sequence[str] | None) -> None:
        self.place, self.data = place, dict[str, Any]()
        with self.at():
            if not isinstance(data, dict):
                raise ValueError(f"expected a table of keys and values, got {data!r:.60}")
            for key, value in data.items():
                name = key.strip() if keys is None else pick(key, keys, "key")
                if name in self.data:
                    raise ValueError(f"{name!r} is given twice")
                self.data[name] = value

    def __contains__(self, key: str) -> bool:
        return key in self.data

    def _place(self, key: str | None) -> str:
        return ".".join(part for part in (self.place, key) if part)

    @contextlib.contextmanager
    def at(self, key: str | None = None) -> Iterator[None]:
        """Mistakes found in the block are reported at this table, or at one of its keys."""
        try:
            yield
        except Located:
            raise
        except (ValueError, TypeError, OSError) as error:
            raise Located(f"{self._place(key)}: {error}" if self._place(key) else str(error)) from None

    def _get(self, key: str) -> Any:
        if key not in self.data:
            raise ValueError("it is missing")
        return self.data[key]

    def only(self, *keys: str) -> None:
        with self.at():
            if extra := [key for key in self.data if key not in keys]:
                raise ValueError(f"{extra[0]!r} does not apply here; this entry takes {', '.join(keys)}")

    def section(self, key: str, keys: Sequence[str] | None) -> Section:
        return Section(self.data.get(key, {}), self._place(key), keys)

    def number(self, key: str, default: float | None = None) -> float:
        with self.at(key):
            return default if default is not None and key not in self else number(self._get(key))

    def whole(self, key: str) -> int | None:
        if key not in self:
            return None
        with self.at(key):
            if not (value := number(self.data[key])).is_integer():
                raise ValueError(f"expected a whole number, got {self.data[key]!r}")
            return int(value)

    def string(self, key: str) -> str:
        with self.at(key):
            if not isinstance(value := self._get(key), str) or not value.strip():
                raise ValueError(f"expected text in quotes, got {value!r:.60}")
            return value.strip()

    def strings(self, key: str) -> list[str]:
        values = self.data.get(key, [])
        values = values if isinstance(values, list) else [values]
        with self.at(key):
            if not all(isinstance(value, str) for value in values):
                raise ValueError(f"expected a list of texts in quotes, got {values!r:.80}")
        return values

    def flag(self, key: str) -> bool:
        value = self.data.get(key, False)
        with self.at(key):
            return value if isinstance(value, bool) else pick(str(value), ("true", "false"), "value") == "true"

    def choice(self, key: str, options: Sequence[str]) -> str:
        with self.at(key):
            return pick(self.string(key), options, key)

    def optional_choice(self, key: str, options: Sequence[str]) -> str | None:
        """The option that the value spells, or None if the key is absent."""
        return self.choice(key, options) if key in self else None


_HINTS = (
    ("[\u201c\u201d\u201e\u2018\u2019]", "use straight quotes"),
    (r"\\", "write paths with / or in 'single quotes'"),
    (r"=\s*[+-]?\d+,\d", "write a decimal point, not a comma"),
    (r"(?<![\d\w])\.\d|\d\.(?!\d)", "a number needs a digit on each side of its point"),
    (r"^\s*[^=\"']*[^\x00-\x7f][^=]*=", "put a name in other scripts in quotes"),
    (r"=\s*[^\W\d]", "put text in quotes, and write true and false in lower case"),
)
# Strings and comments come first, so that what follows them applies only outside them.
_HABITS = re.compile(
    r'''("""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*)'''
    r"|(?<![\w.])([+-]?\d+\.?\d*[dD][+-]?\d+)(?![\w.]|\s*=)"
    r"|(?<![\w-])([\w-]*[^\W\x00-\x7f][\w-]*)(?=\s*[=.\]])"
    r"|([\u00a0\u202f\u3000])|(\u2212)"
)


def _plain_toml(match: re.Match[str]) -> str:
    """Fortran exponents, bare names in other scripts, and typographic spaces and minus signs, as TOML has them."""
    kept, fortran, name, space, _ = match.groups()
    return kept or (f'"{fortran or name}"' if fortran or name else " " if space else "-")


def read_toml(path: Path) -> dict[str, Any]:
    content = text.decode(text.read_bytes(path, MAX_PROBLEM_BYTES))
    lines = content.split("\n")
    for row, line in enumerate(lines, 1):
        if text.UNDECODED.search(re.sub(r"#[^\"']*$|^\s*#.*", "", line)):
            raise ValueError(f"line {row} is not UTF-8; save the file as UTF-8")
    try:
        return tomllib.loads(_HABITS.sub(_plain_toml, text.printable(content)))
    except RecursionError:
        raise ValueError("the file is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.printable(lines[int(found[1]) - 1].strip()) if found else ""
        hint = next((f"; {hint}" for pattern, hint in _HINTS if re.search(pattern, line)), "")
        raise ValueError(f"{error}{f' in {line!r:.120}' if line else ''}{hint}") from None
