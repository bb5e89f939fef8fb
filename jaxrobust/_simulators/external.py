"""An external program as the simulator: a folder for each call, filled templates, a timeout and kept logs."""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import dataclasses
import hashlib
import itertools
import math
import os
import shutil
import signal
import subprocess
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import psutil

from jaxrobust._files import text
from jaxrobust._runners import Stoppable
from jaxrobust._simulators import readout
from jaxrobust._simulators.formulas import Formula
from jaxrobust._simulators.templates import Template

STDOUT, STDERR = "stdout.log", "stderr.log"
EXTRAS = ("call", "here")  # placeholders besides the variables
_GRACE = 2.0  # seconds between asking a program to end and killing it


class CallFailed(RuntimeError):
    """The program timed out, exited with an error, or left no readable output."""


@dataclass(frozen=True, eq=False, repr=False)
class Command(Stoppable):
    """A program, started without a shell in a new folder under `folder`.

    Attributes:
        here: the problem file's folder, in which `files` and a program given by a relative path are found.
        outputs: for each number that the simulator returns, its formula of the printed names and the variables.
    """

    arguments: tuple[Template, ...]
    variables: tuple[str, ...]
    outputs: tuple[Formula | str, ...]
    here: Path
    folder: Path
    templates: dict[str, Template]
    files: tuple[str, ...] = ()
    stdin: str | None = None
    output: str = STDOUT
    timeout: float | None = None
    _stopped: list[bool] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"Command({[argument.source for argument in self.arguments]})"

    @property
    def identity(self) -> str:
        """What decides the results. The program may move, and the timeout may change."""
        sources = [argument.source for argument in self.arguments[1:]]
        sources += [" ".join(self.templates[name].source.split()) for name in sorted(self.templates)]
        sources += ["".join(output.source.split()) for output in self.outputs if isinstance(output, Formula)]
        digest = hashlib.sha256(ascii(sources).encode()).hexdigest()[:8]
        return f"{Path(self.arguments[0].source).name} with arguments and templates {digest}"

    def within(self, folder: Path) -> Self:
        return dataclasses.replace(self, folder=folder)

    def session(self) -> Self:
        self._program()
        return dataclasses.replace(self, _stopped=[])

    def stop(self) -> None:
        self._stopped.append(True)

    def _program(self) -> str:
        name = self.arguments[0].fill({"here": str(self.here)})
        found = shutil.which(str(self.here / name) if os.path.dirname(name) else name)
        found = found or shutil.which(str(self.here / name))
        if found is None:
            raise FileNotFoundError(f"the program {name!r} is not on PATH or in {self.here}, or it is not executable")
        return os.path.abspath(found)

    def __call__(self, *parts: Any) -> np.ndarray:
        return self.call(np.hstack(parts), None)

    def call(self, point: np.ndarray, index: int | None) -> np.ndarray:
        variables = dict(zip(self.variables, np.asarray(point, float).tolist(), strict=True))
        values = {"call": 0 if index is None else index + 1, "here": str(self.here), **variables}
        try:
            folder = self._prepare("direct" if index is None else f"{index + 1:04d}", values)
        except OSError as error:  # a full disk says nothing about the point
            raise futures.BrokenExecutor(f"cannot prepare a call under {self.folder}: {error}") from error
        try:
            self._execute(folder, values)
            return self._read(folder, variables)
        except CallFailed as error:
            if shutil.disk_usage(folder).free == 0:
                raise futures.BrokenExecutor(f"the disk that holds {folder} is full") from error
            raise CallFailed(f"{error}{_last_words(folder)} (logs in {folder})") from None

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
        for target, template in self.templates.items():
            template.write(folder / target, values)
        return folder

    def _execute(self, folder: Path, values: dict[str, Any]) -> None:
        arguments = [self._program(), *(argument.fill(values) for argument in self.arguments[1:])]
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
                if self._stopped:
                    raise futures.CancelledError
                if time.monotonic() > deadline:
                    raise CallFailed(f"timed out after {self.timeout:g} s")
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(0.1)
        finally:
            if process.returncode is None:
                _end_tree(process)
        if process.returncode < 0:
            raise CallFailed(f"ended by signal {-process.returncode} ({signal.strsignal(-process.returncode)})")
        if process.returncode:
            raise CallFailed(f"exited with code {process.returncode}{self._left_behind(folder, arguments[1:])}")

    def _left_behind(self, folder: Path, arguments: list[str]) -> str:
        for name in arguments:
            if os.path.isfile(self.here / name) and not os.path.exists(folder / name):
                return f"; {name} is not in the call's folder, so write {{{{here}}}}/{name} or list it under files"
        return ""

    def _read(self, folder: Path, variables: dict[str, float]) -> np.ndarray:
        known = {"pi": math.pi, **{text.fold(name): value for name, value in variables.items()}}
        used = [name for out in self.outputs for name in (out.names if isinstance(out, Formula) else [out])]
        plain = {out for out in self.outputs if isinstance(out, str)}
        names = list(dict.fromkeys(name for name in used if name in plain or text.fold(name) not in known))
        try:
            data = text.read_bytes(folder / self.output, readout.MAX_OUTPUT_BYTES)
            read = dict(zip(names, readout.read_values(data, names), strict=True))
        except FileNotFoundError:
            raise CallFailed(f"the program wrote no {self.output}") from None
        except (OSError, ValueError) as error:
            raise CallFailed(f"cannot read {self.output}: {error}") from None
        values = {name: read[name] if name in read else known[text.fold(name)] for name in used}
        with np.errstate(all="ignore"):
            outputs = np.array([values[out] if isinstance(out, str) else out(values, np) for out in self.outputs])
        if not np.isfinite(outputs).all():
            raise CallFailed(f"the outputs were {outputs.tolist()}")
        return outputs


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
