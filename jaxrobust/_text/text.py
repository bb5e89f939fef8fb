"""What every reader of text needs, under one name: encodings, the spellings of numbers, and those of names."""

from jaxrobust._statement import checks
from jaxrobust._text.encodings import UNDECODED, decode, encoding_of, normalized, printable, read_bytes
from jaxrobust._text.numerals import is_ambiguous, is_number, lone_number, to_number

fold = checks.fold
suggestion = checks.suggestion

__all__ = [
    "UNDECODED",
    "decode",
    "encoding_of",
    "fold",
    "is_ambiguous",
    "is_number",
    "lone_number",
    "normalized",
    "printable",
    "read_bytes",
    "suggestion",
    "to_number",
]
