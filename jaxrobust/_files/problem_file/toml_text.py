"""TOML as people save and type it, with a hint for each common mistake."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from jaxrobust._text import text

MAX_PROBLEM_BYTES = 2**20

# The first pattern that matches the line of a syntax error gives the hint.
_HINTS = (
    ("[\u201c\u201d\u201e\u2018\u2019]", "use straight quotes"),
    (r"\\", "write paths with /, and put anything with a backslash in 'single quotes'"),
    (r"=\s*[+-]?\d+,\d", "write a decimal point, not a comma"),
    (r"(?<![\d\w])\.\d|\d\.(?!\d)", "a number needs a digit on each side of its point"),
    (r"^\s*[^=\"']*[^\x00-\x7f][^=]*=", "put a name in other scripts in quotes"),
    (r"=\s*[^\W\d]", "put text in quotes, and write true and false in lower case"),
)
# Strings and comments come first, so that the other alternatives apply only outside them.
_HABITS = re.compile(
    r'''(?P<string_or_comment>"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*)'''
    r"|(?<![\w.])(?P<fortran_number>[+-]?\d+\.?\d*[dD][+-]?\d+)(?![\w.]|\s*=)"
    r"|(?<![\w-])(?P<name_in_another_script>[\w-]*[^\W\x00-\x7f][\w-]*)(?=\s*[=.\]])"
    r"|(?P<space>[\u00a0\u202f\u3000])"
    r"|(?P<minus>\u2212)"
)
_COMMENT = re.compile(r"#[^\"']*$|^\s*#.*")


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file in UTF-8 or UTF-16. A `ValueError` names the line of a mistake."""
    content = text.decode(text.read_bytes(path, MAX_PROBLEM_BYTES))
    lines = content.split("\n")
    for number, line in enumerate(lines, 1):
        if text.UNDECODED.search(_COMMENT.sub("", line)):
            raise ValueError(f"line {number} is not UTF-8; save the file as UTF-8")
    try:
        return tomllib.loads(_HABITS.sub(_as_toml, text.printable(content)))
    except RecursionError:
        raise ValueError("the file is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_with_line_and_hint(str(error), lines)) from None


def _as_toml(habit: re.Match[str]) -> str:
    """Rewrite what TOML does not allow, but what can have only one meaning."""
    match habit.lastgroup:
        case "fortran_number" | "name_in_another_script":
            return f'"{habit[0]}"'
        case "space":
            return " "
        case "minus":
            return "-"
    return habit[0]


def _with_line_and_hint(message: str, lines: list[str]) -> str:
    number = re.search(r"line (\d+)", message)
    if number is None:
        return message
    line = text.printable(lines[int(number[1]) - 1].strip())
    if line:
        message += f" in {line!r:.120}"
    for pattern, hint in _HINTS:
        if re.search(pattern, line):
            return f"{message}; {hint}"
    return message
