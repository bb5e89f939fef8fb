"""Noticing that a program's files are edited while a run goes on."""

from __future__ import annotations

import logging
import os
import threading
from pathlib import Path

from jaxrobust._campaign.sources import Source, differing, named_file_notice, named_paths
from jaxrobust._simulators import Command
from jaxrobust._statement import Statement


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
        self._inputs: set[str] = set()  # These are the names of the files that the program is known to read.
        self._reported: set[str] = set()
        self._seen: list[tuple[object, ...]] | None = None
        self._edited: list[str] = []
        self._mutex = threading.Lock()
        if isinstance(problem.simulator, Command):
            command = problem.simulator
            scripts, others = named_paths(command)
            inputs = [*(command.here / name for name in command.files), *scripts]
            program = command.here / command.arguments[0].source.removeprefix("{{here}}/")
            if program.is_relative_to(command.here) and os.path.isfile(program):
                inputs.append(program)
            self._inputs = {path.name for path in inputs}
            self._paths = inputs + others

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
        # The program may write the other files that its command names, so those never stop a run.
        named_files = (self._source.named_files.keys() | now.named_files.keys()) - self._inputs
        may_be_logs = {f"the file {name}" for name in named_files}
        self._edited = [part for part in self._source.changed_parts(now) if part not in may_be_logs]
        self._edited += [f"the file {name}" for name in self._source.scripts if name not in now.scripts]

        changed = differing(self._source.named_files, now.named_files)
        unreported = [name for name in changed if name in named_files and name not in self._reported]
        if unreported:
            logging.getLogger("jaxrobust").warning("Note: %s.", named_file_notice(unreported))
            self._reported.update(unreported)
            self._paths = [path for path in self._paths if path.name not in unreported]


def _stamp(path: Path) -> tuple[object, ...]:
    """Return the size and the times of a file, or those of all that is in a folder."""
    try:
        if path.is_dir():
            return tuple((each.name, _stamp(each)) for each in sorted(path.iterdir()))
        status = path.stat()
    except OSError:
        return ()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
