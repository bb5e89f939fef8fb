"""Numbers as people, spreadsheets and Fortran programs spell them."""

from __future__ import annotations

import re
import unicodedata

from jaxrobust._text.encodings import printable

_PYTHON_FLOAT = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf|infinity)")
_GROUP_SEPARATORS = {".": "[, ']", ",": "[. ']"}  # Both tables are by decimal mark.
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9]\d{{0,2}}({separator}\d{{3}})+(\{decimal}\d*)?")
    for decimal, separator in _GROUP_SEPARATORS.items()
}
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FORTRAN_EXPONENT_LETTER = re.compile(r"(?<=[\d.])[dq](?=[+-]?\d+$)")
_EXPONENT_WITHOUT_LETTER = re.compile(r"^([+-]?\d*\.\d+)([+-]\d{3})$")  # Fortran drops the letter past 99.


def _simplified(text: str) -> str:
    """Return the text in lower case, with typographic signs, spaces and digits replaced by the plain ones."""
    text = text.strip().lower()
    if text.isascii():
        return text
    has_superscript_or_fraction = any(unicodedata.category(character) == "No" for character in text)
    if has_superscript_or_fraction:  # Normalizing would turn a power into one more digit.
        return text
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")


def to_number(text: str, decimal: str = ".") -> float | None:
    """Read one number, whose digits may be grouped and whose exponent may be Fortran's.

    Args:
        text: The number, and nothing else.
        decimal: The decimal mark, a point or a comma.

    Returns:
        The number, or None if the text is not one.
    """
    text = _simplified(text)
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(_GROUP_SEPARATORS[decimal], "", text)
    if decimal == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    if not _PYTHON_FLOAT.fullmatch(text):
        text = _FORTRAN_EXPONENT_LETTER.sub("e", text)
        text = _EXPONENT_WITHOUT_LETTER.sub(r"\1e\2", text)
    return float(text) if _PYTHON_FLOAT.fullmatch(text) else None


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return any(to_number(text, decimal) is not None for decimal in ".,")


def is_ambiguous(text: str) -> bool:
    """Whether the one mark in a number such as 1,234 could be a decimal mark or could group thousands."""
    return bool(_AMBIGUOUS.fullmatch(_simplified(text)))


def lone_number(text: str) -> float:
    """Read a number that has nothing around it to show its decimal mark. A point is taken as that mark."""
    if "," in text and is_ambiguous(text):
        raise ValueError(f"{text.strip()!r} could have a decimal comma or group thousands; write it with a point")
    for decimal in ".,":
        value = to_number(text, decimal)
        if value is not None:
            return value
    raise ValueError(f"{printable(text.strip())!r:.60} is not a number")
