"""TOML tables read key by key, with messages that say where a mistake is."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from jaxrobust._text import text


def pick(word: str, options: Sequence[str], what: str) -> str:
    """The keyword that `word` spells, letter case, spaces, hyphens and underscores aside."""
    for option in options:
        if _letters(option) == _letters(word):
            return option
    raise ValueError(f"unknown {what} {word!r}; {text.suggestion(word, options)}")


def _letters(word: str) -> str:
    return re.sub(r"[-_ ]", "", text.fold(word))


def spelling_among(name: str, known: Sequence[str], what: str) -> str:
    """The user's own name that `name` spells, letter case aside. `what` completes "it is not ..."."""
    for option in known:
        if text.fold(option) == text.fold(name):
            return option
    hint = f"; {text.suggestion(name, known)}" if known else ""
    raise ValueError(f"{name!r} is not {what}{hint}")


def number(value: object) -> float:
    """A TOML number, or one in quotes, which may have a decimal comma or a Fortran exponent."""
    if isinstance(value, str):
        return text.lone_number(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or 1e308 < abs(value) < math.inf:
        raise ValueError(f"expected a number, got {value!r:.60}")
    return float(value)


class Located(ValueError):
    """A mistake whose message already says where it is."""


class Section:
    """One table of a problem file.

    Args:
        data: What TOML gave for it.
        place: Its dotted path, such as `design.width`, for messages.
        keys: The keywords that it may hold, in any spelling, or None if its keys are the user's own names.

    Attributes:
        data: The values, under the keywords' own spellings.
    """

    def __init__(self, data: object, place: str, keys: Sequence[str] | None) -> None:
        self.place = place
        self.data: dict[str, Any] = {}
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

    @contextlib.contextmanager
    def at(self, key: str | None = None) -> Iterator[None]:
        """Report the mistakes found in the block at this table, or at one of its keys."""
        try:
            yield
        except Located:
            raise
        except (ValueError, TypeError, OSError) as error:
            place = self._place_of(key)
            raise Located(f"{place}: {error}" if place else str(error)) from None

    def only(self, *keys: str) -> None:
        """Refuse any key but these, once it is known which kind of entry this is."""
        with self.at():
            for key in self.data:
                if key not in keys:
                    raise ValueError(f"{key!r} does not apply here; this entry takes {', '.join(keys)}")

    def section(self, key: str, keys: Sequence[str] | None) -> Section:
        """The table under a key, or an empty one."""
        return Section(self.data.get(key, {}), self._place_of(key), keys)

    def number(self, key: str, default: float | None = None) -> float:
        """A number, which is required unless there is a default."""
        if key not in self and default is not None:
            return default
        with self.at(key):
            return number(self._required(key))

    def whole(self, key: str) -> int | None:
        """A whole number, or None if the key is absent."""
        if key not in self:
            return None
        with self.at(key):
            value = number(self.data[key])
            if not value.is_integer():
                raise ValueError(f"expected a whole number, got {self.data[key]!r}")
            return int(value)

    def string(self, key: str) -> str:
        """A required text, without the spaces around it."""
        with self.at(key):
            value = self._required(key)
            if not isinstance(value, str) or not value.strip():
                raise ValueError(f"expected text in quotes, got {value!r:.60}")
            return value.strip()

    def strings(self, key: str) -> list[str]:
        """A list of texts. One text is a list of one, and an absent key an empty list."""
        values = self.listed(key)
        with self.at(key):
            if not all(isinstance(value, str) for value in values):
                raise ValueError(f"expected a list of texts in quotes, got {values!r:.80}")
        return values

    def listed(self, key: str) -> list[Any]:
        """A list of any values. One value is a list of one, and an absent key an empty list."""
        values = self.data.get(key, [])
        return values if isinstance(values, list) else [values]

    def flag(self, key: str) -> bool:
        """True or false, in quotes or not. An absent key is false."""
        with self.at(key):
            return pick(str(self.data.get(key, False)), ("true", "false"), "value") == "true"

    def choice(self, key: str, options: Sequence[str]) -> str:
        """The option that a required value spells."""
        with self.at(key):
            return pick(self.string(key), options, key)

    def optional_choice(self, key: str, options: Sequence[str]) -> str | None:
        """The option that the value spells, or None if the key is absent."""
        return self.choice(key, options) if key in self else None

    def _place_of(self, key: str | None) -> str:
        return ".".join(part for part in (self.place, key) if part)

    def _required(self, key: str) -> object:
        if key not in self.data:
            raise ValueError("it is missing")
        return self.data[key]
