"""From a file's bytes to text, whichever program and system saved it."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
from pathlib import Path

from jaxrobust._disk import PathLike

UNDECODED = re.compile("[\udc80-\udcff]")  # Bytes that are not UTF-8 are kept as Python's surrogate escapes.

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u202a\u202c\x1a"))
_COLOURS_AND_CODE_FENCES = re.compile(r"\x1b\[[\d;]*m|^```\w*(?=\s*$)", re.MULTILINE)


def read_bytes(path: PathLike, limit: int) -> bytes:
    """Return the content of a file, and refuse one of more than `limit` bytes without reading it."""
    with Path(path).open("rb") as file:
        if os.fstat(file.fileno()).st_size <= limit:
            data = file.read(limit + 1)  # A pipe, or a file that is growing, may hold more than its stated size.
            if len(data) <= limit:
                return data
    raise ValueError(f"{path} is larger than the limit of {limit // 2**20} MiB")


def encoding_of(data: bytes) -> str:
    """Tell the encoding by the byte-order mark, or by where the zero bytes of unmarked UTF-16 fall."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    fewer, more = sorted((even_zeros, odd_zeros))
    if more > len(head) / 8 and fewer < more / 4:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return "utf-8"


def decode(data: bytes) -> str:
    """Return the text, with plain line ends and no invisible marks. Bytes of a legacy code page match `UNDECODED`."""
    encoding = encoding_of(data)
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    return normalized(data.decode(encoding, errors))


def normalized(text: str) -> str:
    """Return the text with plain line ends and composed accents, and without invisible marks or terminal colours."""
    text = _COLOURS_AND_CODE_FENCES.sub("", text.translate(_INVISIBLE))
    text = unicodedata.normalize("NFC", text)
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\0")


def printable(text: str) -> str:
    """Replace the characters that cannot be printed or stored as UTF-8."""
    return re.sub("[\ud800-\udfff\0]", "\ufffd", text)
