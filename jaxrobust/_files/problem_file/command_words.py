"""The words of a problem file's command, with the backslashes that its author meant."""

from __future__ import annotations

import re
import shlex

_SHELL_WORDS = ("|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1")
_QUOTED_OR_ESCAPED = re.compile(r"""'[^']*'|"(?P<quoted>(?:\\.|[^"\\])*)"|\\(?P<escaped>.)""", re.DOTALL)
_STARTS_A_NAME = re.compile(r"[\w.]")
_NETWORK_PATH = re.compile(r"\\\\[\w.-]+\\\w")
_ESCAPES = {"\b": r"\b", "\f": r"\f", "\r": r"\r", "\t": r"\t", "\n": r"\n", "\x1b": r"\e"}
_NEVER_MEANT = re.compile(r"[\b\f]")
_IN_A_PATH = re.compile(r"[\b\f\r\t\n\x1b]")
# Tabs and line ends may be meant in a script, but not right after a drive or a folder.
_IN_AN_ARGUMENT = re.compile(r"[\b\f]|\r(?!\n)|(?:(?<![^\s\"'=])[A-Z]:|^\{\{here\}\}|^\.\.?)[\t\n](?=\S)")


def check_pattern(pattern: str) -> str:
    """Refuse a pattern or an anchor in which TOML has made a backspace of `\\b`. Return it otherwise."""
    return _without(_NEVER_MEANT, pattern)


def check_path(path: str) -> str:
    """Refuse a path in which TOML has made a tab of `\\t`, or the like. Return it otherwise."""
    return _without(_IN_A_PATH, path)


def words_of(command: str | list[str]) -> list[str]:
    """The program and its arguments, from a list or from one string."""
    if isinstance(command, str):
        words = _split(_without(_IN_AN_ARGUMENT, command).strip())
    else:
        words = [_without(_IN_AN_ARGUMENT, word) for word in command]
    if not words:
        raise ValueError("it names no program")
    check_path(words[0])
    return words


def _without(mistake: re.Pattern[str], value: str) -> str:
    if found := mistake.search(value):
        escape = _ESCAPES[found[0][-1]]
        raise ValueError(
            f"between double quotes, TOML reads {escape} as a control character, which gives {value!r:.80}; "
            "put the text in 'single quotes'"
        )
    return value


def _split(command: str) -> list[str]:
    """Split as a POSIX shell does, except that backslashes are plain text in a command that has a Windows path."""
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = ""
    if _has_a_windows_path(command):
        if re.search(r"""\\["' ]""", command):
            raise ValueError("a backslash could be part of a path or an escape here; give the command as a list")
        lexer.escape = ""
    words = list(lexer)
    for word in words:
        if word in _SHELL_WORDS:
            raise ValueError(f"no shell is used, so {word!r} has no effect; use stdin, output or a script")
    return words


def _has_a_windows_path(command: str) -> bool:
    """Whether a shell would drop a backslash that escapes nothing, or one of the two that start a network path."""
    for match in _QUOTED_OR_ESCAPED.finditer(command):
        if _STARTS_A_NAME.match(match["escaped"] or "") or _NETWORK_PATH.match(match["quoted"] or ""):
            return True
        if match["escaped"] == "{" and command.startswith("{", match.end()):
            return True
    return False
