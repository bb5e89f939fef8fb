"""Text as people save it: encodings, spellings of numbers and of names. Every reader starts here."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
from pathlib import Path

from jaxrobust._disk import PathLike
from jaxrobust._statement import checks

fold, suggestion = checks.fold, checks.suggestion

UNDECODED = re.compile("[\udc80-\udcff]")  # bytes that are not UTF-8, kept as Python's surrogate escapes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u202a\u202c\x1a"))
_DECORATION = re.compile(r"\x1b\[[\d;]*m|^```\w*(?=\s*$)", re.MULTILINE)  # terminal colours and code fences
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf|infinity)")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+(\{mark}\d*)?") for mark, other in (".,", ",.")}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read_bytes(path: PathLike, limit: int) -> bytes:
    with Path(path).open("rb") as file:
        data = b"" if os.fstat(file.fileno()).st_size > limit else file.read(limit + 1)
        if len(data) > limit or os.fstat(file.fileno()).st_size > limit:
            raise ValueError(f"{path} is larger than the limit of {limit // 2**20} MiB")
    return data


def encoding_of(data: bytes) -> str:
    """By the byte-order mark, or by where the zero bytes of unmarked UTF-16 fall."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def decode(data: bytes) -> str:
    """The text, with plain line ends and no invisible marks. Bytes of a legacy code page match `UNDECODED`."""
    encoding = encoding_of(data)
    text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace")
    text = unicodedata.normalize("NFC", _DECORATION.sub("", text.translate(_INVISIBLE)))
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\0")


def printable(text: str) -> str:
    return re.sub("[\ud800-\udfff\0]", "\ufffd", text)


def _tidy(text: str) -> str:
    text = text.strip().lower()
    if text.isascii():
        return text
    if any(unicodedata.category(character) == "No" for character in text):  # NFKC would turn a power into a digit
        return text
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")


def to_number(text: str, decimal: str = ".") -> float | None:
    """The number written with the given decimal mark, or None. Digits may be grouped, and exponents Fortran's."""
    text = _tidy(text)
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub("[, ']" if decimal == "." else "[. ']", "", text)
    if decimal == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text):
        text = re.sub(r"(?<=[\d.])[dq](?=[+-]?\d+$)", "e", text)
        text = re.sub(r"^([+-]?\d*\.\d+)([+-]\d{3})$", r"\1e\2", text)  # Fortran drops the letter past 99
    return float(text) if _PLAIN.fullmatch(text) else None


def is_ambiguous(text: str) -> bool:
    """Whether the one mark in a number such as 1,234 could be a decimal mark or could group thousands."""
    return bool(_EITHER.fullmatch(_tidy(text)))


def lone_number(text: str) -> float:
    """A number with nothing around it to show its decimal mark. A point is taken as one."""
    if "," in text and is_ambiguous(text):
        raise ValueError(f"{text.strip()!r} could have a decimal comma or group thousands; write it with a point")
    for decimal in ".,":
        if (value := to_number(text, decimal)) is not None:
            return value
    raise ValueError(f"{printable(text.strip())!r:.60} is not a number")
