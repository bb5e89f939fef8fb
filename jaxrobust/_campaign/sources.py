"""How a campaign knows its simulator."""

from __future__ import annotations

import contextlib
import dataclasses
import dis
import functools
import hashlib
import inspect
import numbers
import os
import re
import shlex
import shutil
import types
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxrobust._simulators import Command, NamedFunction
from jaxrobust._statement import Statement, digest, name_of

_HERE = re.compile(r"\{\{\s*here\s*\}\}", re.IGNORECASE)
_SCRIPT_SUFFIX = re.compile(r"\.(py|sh|bash|zsh|csh|bat|cmd|ps1|m|jl|r|pl|rb|tcl|lua|js|awk|sce|edp|jou|mac)", re.I)
_INTERPRETER = re.compile(r"(python|pypy|sh|bash|dash|zsh|csh|perl|ruby|julia|rscript|octave|tclsh|lua|node)[\d.]*")


@dataclass(frozen=True)
class Source:
    """What decides a simulator's readings.

    Attributes:
        parts: the program or function, its arguments or parameters, and a digest of each template and file.
        scripts: a digest of each script that a command names by its path.
        named_files: a digest of each other file that it names by its path. The program may read such a file or
            write it, as with a log, so a change is reported and not refused.
        layouts: a digest of each template with its spacing, which matters only to a program that reads by columns.
        code: a digest of the text of a function that was passed from Python.
        bound_values: a digest of each plain number or text that such a function takes from outside its arguments.
        revision: how many times the campaign has gone on with a changed simulator.
        format_1: the one text by which campaign format 1 knew the simulator, until it is seen again.
    """

    parts: dict[str, Any] = field(default_factory=dict)
    scripts: dict[str, str] = field(default_factory=dict)
    named_files: dict[str, str] = field(default_factory=dict)
    layouts: dict[str, str] = field(default_factory=dict)
    code: str | None = None
    bound_values: dict[str, str] = field(default_factory=dict)
    revision: int = 0
    format_1: str | None = None

    @classmethod
    def of(cls, problem: Statement) -> Source | None:
        """Return the source of a problem's simulator as it is now, or None if it has none."""
        simulator = problem.simulator
        if simulator is None:
            return None
        if isinstance(simulator, Command):
            scripts, others = named_paths(simulator)
            layouts = {name: _layout_digest(each.source) for name, each in simulator.templates.items()}
            return cls(dict(simulator.identity), _digests(scripts), _digests(others), layouts)
        if isinstance(simulator, NamedFunction):
            return cls(dict(simulator.identity))
        parts: dict[str, Any] = {"the function": name_of(simulator)}
        if problem.parameters:
            parts["the parameters"] = problem.parameters.description()
        return cls(parts, code=_text_digest(simulator), bound_values=_bound_values(simulator))

    def as_json(self) -> dict[str, Any]:
        """Return the source as JSON data."""
        return dataclasses.asdict(self)

    def changed_parts(self, now: Source) -> list[str]:
        """Return the names of the parts that may make the simulator compute something else."""
        parts = [part for part in self.parts | now.parts if self.parts.get(part) != now.parts.get(part)]
        scripts = [f"the file {name}" for name in differing(self.scripts, now.scripts)]
        return list(dict.fromkeys(parts + scripts))

    def notices(self, now: Source) -> list[str]:
        """Return a sentence for each change that may or may not make the simulator compute something else."""
        notices = []
        if self.is_rewritten(now):
            notices.append("the text of the simulator's function has changed, and the earlier results are kept")
        rebound = differing(self.bound_values, now.bound_values)
        if rebound:
            notices.append(
                f"the simulator's function has another value for {', '.join(rebound)}; if its results depend on that, "
                "the calls before and after are those of two simulators"
            )
        named_files = differing(self.named_files, now.named_files)
        if named_files:
            notices.append(named_file_notice(named_files))
        for name in differing(self.layouts, now.layouts):
            notices.append(f"the spacing in the template {name} has changed, which matters if it is read by columns")
        return notices

    def is_rewritten(self, now: Source) -> bool:
        """Return whether the text of a function is known to have changed."""
        return self.code is not None and now.code is not None and self.code != now.code


def differing(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """Return the names that have a digest in both, and not the same one."""
    return [name for name in before if name in now and before[name] != now[name]]


def _text_digest(function: Any) -> str | None:
    """Return a digest of a Python function's own text, where that can be had."""
    if isinstance(function, functools.partial):
        function = function.func
    try:
        return digest(inspect.getsource(function).split())[:16]
    except (OSError, TypeError):
        return None


def _bound_values(function: object) -> dict[str, str]:
    """Return a digest of each number or text in a function's partial arguments, its closure and the globals it names.

    A variable to which the function itself assigns, such as a counter, is left out.
    """
    values: dict[str, object] = {}
    if isinstance(function, functools.partial):
        values |= {f"argument {place}": value for place, value in enumerate(function.args, 1)}
        values |= function.keywords
        function = function.func
    if inspect.isfunction(function):
        values = _outer_variables(function) | values
    plain = {name: value for name, value in values.items() if isinstance(value, numbers.Real | str)}
    return {name: digest(str(value))[:16] for name, value in plain.items()}


def _outer_variables(function: types.FunctionType) -> dict[str, object]:
    instructions = list(dis.get_instructions(function))
    loaded = {each.argval for each in instructions if each.opname == "LOAD_GLOBAL"}
    assigned = {each.argval for each in instructions if each.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    variables = {name: value for name, value in function.__globals__.items() if name in loaded}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            variables[name] = cell.cell_contents
    return {name: value for name, value in variables.items() if name not in assigned}


def _layout_digest(template: str) -> str:
    return digest([line.rstrip() for line in template.rstrip().splitlines()])[:16]


def _digests(paths: Iterable[Path]) -> dict[str, str]:
    """Return a digest of each file by its name alone, so that a project may move. Namesakes share an entry."""
    digests: dict[str, str] = {}
    for path in paths:
        with path.open("rb") as file:
            digests[path.name] = digests.get(path.name, "") + hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return digests


def named_paths(command: Command) -> tuple[list[Path], list[Path]]:
    """Return the scripts, and the other files, that a command names by their paths.

    A path may be a whole word, the value of an option such as `--script=PATH`, or a word of a line for a shell.
    The program itself is among the other files if it is compiled, or found on PATH.
    """
    words = [argument.source for argument in command.arguments]
    is_interpreted = _INTERPRETER.fullmatch(Path(words[0]).name.lower().removesuffix(".exe")) is not None
    first_operand = next((word for word in words[1:] if not word.startswith("-")), None)
    scripts, others = [], []
    for word in words:
        for piece in _pieces(word):
            name = _HERE.sub(lambda _: str(command.here), piece)
            if Path(name).parts[:1] == ("..",):  # Such a path leads out of the folder in which a call runs.
                name = os.path.normpath(command.folder / "call" / name)
            if not (os.path.isabs(name) and os.path.isfile(name) and os.access(name, os.R_OK)):
                continue
            if _is_script(Path(name)) or (is_interpreted and piece == first_operand):
                scripts.append(Path(name))
            else:
                others.append(Path(name))
    on_path = None if os.path.dirname(words[0]) else shutil.which(words[0])
    if on_path is not None and os.access(on_path, os.R_OK):
        others.append(Path(on_path))
    return list(dict.fromkeys(scripts)), list(dict.fromkeys(others))


def _pieces(word: str) -> list[str]:
    """Return each part of a command's word that may be a path."""
    lexer = shlex.shlex(_HERE.sub("{{here}}", word), posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    try:
        pieces = [word, *lexer]
    except ValueError:  # A quotation mark is left open, so this is no line for a shell.
        pieces = [word]
    return pieces + [piece.partition("=")[2] for piece in pieces if "=" in piece]


def _is_script(path: Path) -> bool:
    if _SCRIPT_SUFFIX.fullmatch(path.suffix):
        return True
    with path.open("rb") as file:
        return file.read(2) == b"#!"


def named_file_notice(names: Iterable[str]) -> str:
    """Return what is said when a file changes that the program may either read or write."""
    return (
        f"the command names {', '.join(names)}, which changed; unless the program itself writes that, "
        "the calls before and after may be those of two simulators"
    )
