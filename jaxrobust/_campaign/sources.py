"""How a campaign knows its simulator, between runs and while one goes on."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import inspect
import logging
import os
import re
import shlex
import shutil
import threading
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
        code: a digest of the text of a function that was passed from Python.
        revision: how many times the campaign has gone on with a changed simulator.
        format_1: the one text by which campaign format 1 knew the simulator, until it is seen again.
    """

    parts: dict[str, Any] = field(default_factory=dict)
    scripts: dict[str, str] = field(default_factory=dict)
    named_files: dict[str, str] = field(default_factory=dict)
    code: str | None = None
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
            return cls(dict(simulator.identity), _digests(scripts), _digests(others))
        if isinstance(simulator, NamedFunction):
            return cls(dict(simulator.identity))
        parts: dict[str, Any] = {"the function": name_of(simulator)}
        if problem.parameters:
            parts["the parameters"] = list(problem.parameters.values)
        return cls(parts, code=_text_digest(simulator))

    def as_json(self) -> dict[str, Any]:
        """Return the source as JSON data."""
        return dataclasses.asdict(self)

    def changed_parts(self, now: Source) -> list[str]:
        """Return the names of the parts that may make the simulator compute something else."""
        parts = [part for part in self.parts | now.parts if self.parts.get(part) != now.parts.get(part)]
        scripts = [f"the file {name}" for name in _unlike(self.scripts, now.scripts)]
        return list(dict.fromkeys(parts + scripts))

    def changed_named_files(self, now: Source) -> list[str]:
        """Return the names of the files that have changed, and may be inputs or logs."""
        return [name for name in _unlike(self.named_files, now.named_files) if f"the file {name}" not in now.parts]

    def is_rewritten(self, now: Source) -> bool:
        """Return whether the text of a function is known to have changed."""
        return self.code is not None and now.code is not None and self.code != now.code


def _unlike(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return [name for name in before if name in now and before[name] != now[name]]


def _text_digest(function: Any) -> str | None:
    """Return a digest of a Python function's own text, where that can be had."""
    if isinstance(function, functools.partial):
        function = function.func
    try:
        return digest(inspect.getsource(function).split())[:16]
    except (OSError, TypeError):
        return None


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


class SimulatorEdited(RuntimeError):
    """A file on which a program's results depend was edited during a run."""


class Watch:
    """Notices when a program's files are edited during a run. Any thread may ask it.

    Templates and Python simulators are loaded before the run, so only files that each call opens anew are watched.

    Args:
        problem: the problem that is being run.
        source: its simulator as the campaign knows it.
    """

    def __init__(self, problem: Statement, source: Source | None) -> None:
        self._problem = problem
        self._source = source
        self._paths: list[Path] = []
        self._seen: list[tuple[object, ...]] | None = None
        self._edited: list[str] = []
        self._mutex = threading.Lock()
        if isinstance(problem.simulator, Command):
            command = problem.simulator
            scripts, others = named_paths(command)
            program = command.here / command.arguments[0].source
            self._paths = [*(command.here / name for name in command.files), *scripts, *others]
            if os.path.isfile(program):
                self._paths.append(program)

    def edited_parts(self) -> list[str]:
        """Return the parts that have been seen to change. Files are read only when their size or time has."""
        with self._mutex:
            if self._paths and not self._edited:
                stamps = [_stamp(path) for path in self._paths]
                if stamps != self._seen:
                    self._seen = stamps
                    self._compare()
            return self._edited

    def check(self) -> None:
        """Raise `SimulatorEdited` if a part has changed."""
        parts = self.edited_parts()
        if parts:
            raise SimulatorEdited(
                f"the simulator was edited during the run: {', '.join(parts)}. Undo that and run again, which repeats "
                "the calls that overlapped the edit; or, if all results still hold, give --keep-results "
                "(keep_results=True); or start a new campaign at another path (--campaign)"
            )

    def _compare(self) -> None:
        try:
            now = Source.of(self._problem)
        except OSError as error:
            self._edited = [f"the file {Path(error.filename or '').name}, which can no longer be read"]
            return
        assert self._source is not None and now is not None
        removed = [f"the file {name}" for name in self._source.scripts if name not in now.scripts]
        self._edited = self._source.changed_parts(now) + removed
        doubtful = self._source.changed_named_files(now)
        if doubtful:
            logging.getLogger("jaxrobust").warning("Note: %s.", named_file_notice(doubtful))
            others = {name: value for name, value in self._source.named_files.items() if name not in doubtful}
            self._source = dataclasses.replace(self._source, named_files=others)
            self._paths = [path for path in self._paths if path.name not in doubtful]


def _stamp(path: Path) -> tuple[object, ...]:
    """Return the size and the times of a file, or those of all that is in a folder."""
    try:
        if path.is_dir():
            return tuple((each.name, _stamp(each)) for each in sorted(path.iterdir()))
        status = path.stat()
    except OSError:
        return ()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
