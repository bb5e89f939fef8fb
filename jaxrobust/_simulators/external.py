"""An external program as the simulator: a folder for each call, filled templates, a timeout and kept logs."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import itertools
import math
import os
import shlex
import shutil
import signal
import subprocess
import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import psutil

from jaxrobust._calls import CallNotMade, Outcome, Stoppable
from jaxrobust._disk import write_file
from jaxrobust._simulators.outputs import STDERR, STDOUT, CallFailed, Outputs
from jaxrobust._simulators.readout import Reading
from jaxrobust._simulators.templates import Template, written
from jaxrobust._statement import Finite, Task, digest, forms
from jaxrobust._text import text

EXTRAS = ("call", "here")  # placeholders besides the variables
_GRACE = 2.0  # seconds between asking a program to end and killing it, and that a signal may take to reach us too
_FROM_OUTSIDE = {getattr(signal, f"SIG{name}", 0) for name in ("TERM", "HUP", "INT", "KILL", "USR1", "USR2", "XCPU")}


class _Signalled(CallFailed):
    """By a signal that a scheduler or a person may have sent."""


def placeholders(problem: Task, point: np.ndarray | None = None) -> dict[str, Any]:
    """Each variable as a program gets it, and each number of a scenario as `name.key`, or `name.1` for a list."""
    values = {}
    for i, (name, part) in enumerate(zip(problem.variable_names, problem.columns, strict=True)):
        values[name] = "" if point is None else problem.shown(i, point[i])
        if forms.by_index(part):
            member = part.members[0 if point is None else round(point[i])]
            entries = member.items() if isinstance(member, Mapping) else enumerate(np.ravel(member).tolist(), 1)
            values |= {f"{name}.{key}": value for key, value in entries}
    return values


def _file_digest(path: Path) -> str:
    if path.is_dir():
        inside = (each for each in sorted(path.iterdir()) if each.name != "__pycache__")
        return digest([[each.name, _file_digest(each)] for each in inside])[:16]
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


@dataclass(frozen=True, eq=False, repr=False)
class Command(Stoppable):
    """A program, started without a shell in a new folder under `folder`.

    Attributes:
        here: the problem file's folder, in which `files` and a program given by a relative path are found.
    """

    arguments: tuple[Template, ...]
    problem: Task
    outputs: Outputs
    here: Path
    folder: Path
    templates: dict[str, Template]
    files: tuple[str, ...] = ()
    stdin: str | None = None
    timeout: float | None = None
    _stopped: list[bool] = field(default_factory=list)
    _session: str = ""

    def __repr__(self) -> str:
        return f"Command({[argument.source for argument in self.arguments]})"

    def __str__(self) -> str:
        return shlex.join(argument.source for argument in self.arguments)

    @property
    def identity(self) -> dict[str, str]:
        """What decides the readings, part by part. The program may move, and the timeout may change."""
        words = [argument.source for argument in self.arguments]
        parts = {"the program": Path(words[0]).name, "the arguments": digest([*words[1:], self.stdin])[:16]}
        parts |= {f"the template {name}": digest(each.source.split())[:16] for name, each in self.templates.items()}
        own = [word.removeprefix("{{here}}/") for i, word in enumerate(words) if not i or word.startswith("{{here}}/")]
        scripts = [name for name in own if not os.path.isabs(name) and os.path.isfile(self.here / name)]
        return parts | {
            f"the file {Path(name).name}": _file_digest(self.here / name) for name in (*self.files, *scripts)
        }

    @property
    def first_identity(self) -> str:
        """As campaign format 1 has it: one digest, which takes in the formulas and leaves out the files."""
        sources = [argument.source for argument in self.arguments[1:]]
        sources += [" ".join(self.templates[name].source.split()) for name in sorted(self.templates)]
        sources += self.outputs.identity["formulas"].values()
        short = hashlib.sha256(ascii(sources).encode()).hexdigest()[:8]
        return f"{Path(self.arguments[0].source).name} with arguments and templates {short}"

    def files_unlike(self, call: int) -> list[str]:
        """The copied files that differ from their copies in a call's folder."""
        folder = self.folder_of(call)
        copies = {name: folder / Path(name).name for name in self.files} if folder else {}
        return [
            name
            for name, copy in copies.items()
            if copy.exists() and _file_digest(copy) != _file_digest(self.here / name)
        ]

    def folder_of(self, call: int) -> Path | None:
        """That of the call's last attempt."""
        attempts = [*self.folder.glob(f"{call:04d}"), *self.folder.glob(f"{call:04d}.*")]
        return max(attempts, key=lambda path: (len(path.name), path.name), default=None)

    def within(self, folder: Path) -> Self:
        return dataclasses.replace(self, folder=folder)

    def session(self) -> Self:
        self._program()
        return dataclasses.replace(self, _stopped=[], _session=uuid.uuid4().hex)

    def stop(self, elsewhere: bool = False) -> None:
        self._stopped.append(True)
        if elsewhere:
            with contextlib.suppress(OSError):
                (self.folder / f".stop-{self._session}").touch()

    def _leave_if_stopped(self, seconds: float = 0.0) -> None:
        """Watch for that long whether the run is being ended."""
        deadline = time.monotonic() + seconds
        while not (self._stopped or (self.folder / f".stop-{self._session}").exists()):
            if time.monotonic() >= deadline:
                return
            time.sleep(0.02)
        raise CallNotMade("the run was stopped")

    def _program(self) -> str:
        name = self.arguments[0].fill({"here": str(self.here)})
        found = shutil.which(str(self.here / name) if os.path.dirname(name) else name)
        found = found or shutil.which(str(self.here / name))
        if found is None:
            raise FileNotFoundError(f"the program {name!r} is not on PATH or in {self.here}, or it is not executable")
        return os.path.abspath(found)

    def __call__(self, *parts: Any, fidelity: int | None = None) -> Any:
        groups = zip(self.problem.groups(np.zeros(self.problem.space.point_size)), parts, strict=False)
        vectors = [forms.vector_of(source, form, given, "the point") for (source, form, *_), given in groups]
        levels = [self.problem.space.coarse if fidelity is None else fidelity][: self.problem.space.coarse]
        outputs = self.call(np.hstack([*vectors, levels]), None).outputs
        return (
            dict(zip(self.problem.output_names, outputs, strict=True))
            if self.problem.goals and len(outputs) == self.problem.outputs
            else outputs
        )

    def as_written(self, point: np.ndarray) -> np.ndarray:
        """The point after the rounding of its placeholders, the coarsest of each variable's."""
        fields = [field for each in (*self.arguments, *self.templates.values()) for field in each.fields.values()]
        rounded = np.array(point, float)
        for i, (name, part) in enumerate(zip(self.problem.variable_names, self.problem.columns, strict=True)):
            if not (isinstance(part, Finite) or np.array_equal(getattr(part, "lower", 0), getattr(part, "upper", 1))):
                values = [float(written(float(point[i]), spec)) for used, spec in fields if used == name]
                rounded[i] = max(values, key=lambda value: abs(value - point[i]), default=point[i])
        return rounded

    def call(self, point: np.ndarray, index: int | None) -> Outcome:
        """A call that a signal ends while the run goes on is made once more, before the design is blamed."""
        point = self.as_written(point)
        name = "direct" if index is None else f"{index + 1:04d}"
        try:
            found = self.run(point, name)[1]
        except _Signalled:
            try:
                found = self.run(point, name)[1]
            except _Signalled as error:
                raise CallFailed(str(error)) from None
        readings = {name: reading.value for name, reading in found.items()}
        return Outcome(point, self.outputs.computed(readings, point), None, readings)

    def run(self, point: np.ndarray, name: str) -> tuple[Path, dict[str, Reading]]:
        values = {
            "call": int(name) if name.isdigit() else 0,
            "here": str(self.here),
            **placeholders(self.problem, point),
        }
        self._leave_if_stopped()
        try:
            program, folder, began = self._program(), self._prepare(name, values), time.monotonic()
            try:
                self._execute(program, folder, values)
                found = self.outputs.read(folder)
                outputs = self.outputs.computed({name: reading.value for name, reading in found.items()}, point)
                if not np.isfinite(outputs).all():
                    raise CallFailed(f"the outputs were {outputs.tolist()}")
                return folder, found
            except CallFailed as error:
                # A scheduler signals a job's processes in any order, and a script may hide that its child was killed.
                self._leave_if_stopped(
                    _GRACE if isinstance(error, _Signalled) else min((time.monotonic() - began) / 4, _GRACE)
                )
                write_file(
                    folder / "failure.log", text.printable(f"{error}\n").encode().ljust(4096)
                )  # tests for room too
                raise type(error)(f"{error}{_last_words(folder)} (logs in {folder})") from None
        except OSError as error:  # a missing program, a full disk or a quota says nothing about the point
            raise CallNotMade(f"cannot make a call under {self.folder}: {error}") from error

    def _prepare(self, name: str, values: dict[str, Any]) -> Path:
        """A folder is never used twice, so output left by an interrupted call cannot be taken for this one's."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for attempt in itertools.count(1):
            folder = self.folder / (name if attempt == 1 else f"{name}.{attempt}")
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                break
        for file in self.files:
            source = self.here / file
            (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / source.name)
        self.outputs.mark_stale(folder)
        for target, template in self.templates.items():
            template.write(folder / target, values)
        return folder

    def _execute(self, program: str, folder: Path, values: dict[str, Any]) -> None:
        arguments = [program, *(argument.fill(values) for argument in self.arguments[1:])]
        deadline = time.monotonic() + (self.timeout or math.inf)
        with (
            open(folder / self.stdin if self.stdin else os.devnull, "rb") as stdin,
            open(folder / STDOUT, "wb") as stdout,
            open(folder / STDERR, "wb") as stderr,
        ):
            process = subprocess.Popen(
                arguments, stdin=stdin, stdout=stdout, stderr=stderr, cwd=folder, start_new_session=True
            )
        try:
            while process.poll() is None:
                self._leave_if_stopped()
                if time.monotonic() > deadline:
                    raise CallFailed(f"timed out after {self.timeout:g} s")
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(0.1)
        finally:
            if process.returncode is None:
                _end_tree(process)
        failure = _Signalled if {-process.returncode, process.returncode - 128} & _FROM_OUTSIDE - {0} else CallFailed
        if process.returncode < 0:
            raise failure(f"ended by signal {-process.returncode} ({signal.strsignal(-process.returncode)})")
        if process.returncode:
            raise failure(f"exited with code {process.returncode}{self._left_behind(folder, arguments[1:])}")

    def _left_behind(self, folder: Path, arguments: list[str]) -> str:
        for name in arguments:
            if os.path.isfile(self.here / name) and not os.path.exists(folder / name):
                return f"; {name} is not in the call's folder, so write {{{{here}}}}/{name} or list it under files"
        return ""


def _last_words(folder: Path) -> str:
    with contextlib.suppress(OSError), open(folder / STDERR, "rb") as log:
        log.seek(max(os.fstat(log.fileno()).st_size - 1000, 0))
        if lines := text.printable(text.decode(log.read())).strip().splitlines():
            return f"; its last message was {lines[-1].strip()[:300]!r}"
    return ""


def _end_tree(process: subprocess.Popen[bytes]) -> None:
    """End a program with its process group and its descendants, some of which may have left that group."""
    family = []
    with contextlib.suppress(psutil.Error):
        parent = psutil.Process(process.pid)
        family = [parent, *parent.children(recursive=True)]

    def send(number: int) -> None:
        if hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(process.pid, number)
        for member in family:
            with contextlib.suppress(psutil.Error):
                member.send_signal(number)

    try:
        send(signal.SIGTERM)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE)
    finally:
        send(getattr(signal, "SIGKILL", signal.SIGTERM))
        process.wait()
