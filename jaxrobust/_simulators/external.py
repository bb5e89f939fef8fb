"""An external program as the simulator: a folder for each call, filled templates, a timeout and kept logs."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import itertools
import logging
import os
import shlex
import shutil
import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from jaxrobust._calls import CallNotMade, Outcome, Stoppable, Values, gaps, not_finite, restated_for, row_of
from jaxrobust._disk import write_file
from jaxrobust._simulators import processes, units
from jaxrobust._simulators.outputs import CallFailed, Outputs, values_of
from jaxrobust._simulators.placeholder_values import extreme_values, is_continuous, placeholders
from jaxrobust._simulators.readings import ArrayReading, Reading
from jaxrobust._simulators.templates import FieldOverflow, Template, Value, written
from jaxrobust._statement import Statement, digest, forms
from jaxrobust._text import text

_HERE = "{{here}}/"
_NOTABLE_MISS = 0.01  # There is a warning if resampling cuts a peak by this share of the curve's range.

Found = dict[str, Reading | ArrayReading]


class _Signalled(CallFailed):
    """The program was ended by a signal that a scheduler or a person may have sent."""


@dataclass(frozen=True, eq=False, repr=False)
class Command(Stoppable):
    """A program that is started without a shell, in a new folder for each call.

    Attributes:
        arguments: The program and its arguments.
        problem: The statement whose points it is given.
        outputs: How its results are read.
        here: The problem file's folder, in which `files` and a program given by a relative path are found.
        folder: The folder that holds those of the calls.
        templates: The files to fill, under their names in a call's folder.
        files: The files and folders to copy there unchanged.
        stdin: The one of those files that is the program's standard input, if any.
        timeout: The seconds after which a call fails, if any.
    """

    arguments: tuple[Template, ...]
    problem: Statement
    outputs: Outputs
    here: Path
    folder: Path
    templates: dict[str, Template]
    files: tuple[str, ...] = ()
    stdin: str | None = None
    timeout: float | None = None
    _stopped: list[bool] = field(default_factory=list)  # Unlike an event, a list can be sent to another process.
    _session: str = ""
    _first_units: dict[str, str] = field(default_factory=dict)  # These are the units in which readings first came.
    _cut_peaks: set[str] = field(default_factory=set)  # There has been a warning about each of these readings.

    def __repr__(self) -> str:
        return f"Command({self._words})"

    def __str__(self) -> str:
        return shlex.join(self._words)

    def __call__(
        self, *groups: ArrayLike | Mapping[str, object], fidelity: int | None = None
    ) -> Mapping[str, object] | np.ndarray:
        """Make one call outside any run, with the arguments that a Python simulator of the problem would get."""
        problem = self.problem
        expected = problem.groups(np.zeros(problem.space.point_size))
        vectors = [
            forms.vector_of(source, form, given, "the point")
            for (source, form, *_), given in zip(expected, groups, strict=False)
        ]
        if problem.fidelities is not None:
            vectors.append(np.array([problem.space.coarse if fidelity is None else fidelity]))
        point = self.as_written(np.hstack(vectors))
        outputs = self.outputs.computed(self._readings(point, "direct"), point)
        if any(map(gaps.is_gap, outputs.values())):
            return {name: None if gaps.is_gap(value) else value for name, value in outputs.items()}
        has_arrays = any(np.ndim(value) for value in outputs.values())
        if has_arrays or (problem.named_goals and problem.scalar_width == problem.outputs):
            return outputs
        return np.array(list(outputs.values()))

    @property
    def identity(self) -> dict[str, str]:
        """What decides the readings, part by part. The program may move, and the timeout may change."""
        program, *arguments = self._words
        parts = {"the program": Path(program).name, "the arguments": digest([*arguments, self.stdin])[:16]}
        for name, template in self.templates.items():
            parts[f"the template {name}"] = digest(template.source.split())[:16]

        beside = [word for word in arguments if word.startswith(_HERE)]
        relative = [word.removeprefix(_HERE) for word in (program, *beside)]
        scripts = [name for name in relative if not os.path.isabs(name) and os.path.isfile(self.here / name)]
        for name in (*self.files, *scripts):
            parts[f"the file {Path(name).name}"] = _file_digest(self.here / name)
        return parts

    @property
    def first_identity(self) -> str:
        """The identity as campaign format 1 has it: one digest, which takes in the formulas and not the files."""
        program, *sources = self._words
        sources += [" ".join(self.templates[name].source.split()) for name in sorted(self.templates)]
        sources += self.outputs.identity["formulas"].values()
        short = hashlib.sha256(ascii(sources).encode()).hexdigest()[:8]
        return f"{Path(program).name} with arguments and templates {short}"

    def files_unlike(self, call: int) -> list[str]:
        """The copied files that differ from their copies in a call's folder."""
        folder = self.folder_of(call)
        if folder is None:
            return []
        copies = {name: folder / Path(name).name for name in self.files}
        kept = {name: copy for name, copy in copies.items() if copy.exists()}
        return [name for name, copy in kept.items() if _file_digest(copy) != _file_digest(self.here / name)]

    def folder_of(self, call: int) -> Path | None:
        """The folder of a call's last attempt, if it still exists."""
        attempts = [*self.folder.glob(f"{call:04d}"), *self.folder.glob(f"{call:04d}.*")]
        return max(attempts, key=lambda path: (len(path.name), path.name), default=None)

    def within(self, folder: Path) -> Self:
        """A copy that keeps its calls under another folder."""
        return dataclasses.replace(self, folder=folder)

    def session(self) -> Self:
        """A copy for one run, once the program has been found and every bound fits its fixed formats."""
        self._program()
        for values in extreme_values(self.problem):
            self._check_widths(values)
        return dataclasses.replace(self, _stopped=[], _session=uuid.uuid4().hex, _first_units={}, _cut_peaks=set())

    def stop(self, elsewhere: bool = False) -> None:
        """End the running calls. Those in other processes learn of it through a file."""
        self._stopped.append(True)
        if elsewhere:
            with contextlib.suppress(OSError):
                self._stop_file.touch()

    def as_written(self, point: np.ndarray) -> np.ndarray:
        """The point as the program sees it. A variable with several formats takes the coarsest rounding."""
        fields = [each for template in (*self.arguments, *self.templates.values()) for each in template.fields.values()]
        rounded = np.array(point, float)
        for column, (name, part) in enumerate(zip(self.problem.variable_names, self.problem.columns, strict=True)):
            if not is_continuous(part):
                continue
            exact = float(point[column])
            values = np.array([exact, *(float(written(exact, each.spec)) for each in fields if each.name == name)])
            rounded[column] = values[np.argmax(np.abs(values - exact))]
        return rounded

    def call(self, point: np.ndarray, index: int | None) -> Outcome:
        """Make the call with the given index, counted from zero, or a direct one if that is None."""
        point = self.as_written(point)
        readings = self._readings(point, "direct" if index is None else f"{index + 1:04d}")
        outputs = self.outputs.computed(readings, point)
        if any(map(gaps.is_gap, outputs.values())):
            return gaps.outcome(self.problem, point, outputs, readings)
        problem = restated_for(self.problem, outputs)
        return Outcome(point, row_of(problem, point, outputs), None, readings, shapes=problem.shapes)

    def _readings(self, point: np.ndarray, name: str) -> Values:
        try:
            _, found = self.run(point, name)
        except _Signalled:
            # The run goes on, so the signal was meant for this call alone. Try again before blaming the point.
            try:
                _, found = self.run(point, name)
            except _Signalled as error:
                raise CallFailed(str(error)) from None
        return values_of(found)

    def run(self, point: np.ndarray, name: str) -> tuple[Path, Found]:
        """Run the program once.

        Args:
            point: The point as it is written, of shape `(variables,)`.
            name: The name of the call's folder.

        Returns:
            The folder and the readings. `CallFailed` is raised if the point gave no result, and `CallNotMade` if the
            cause says nothing about the point.
        """
        values: dict[str, Value] = {"call": int(name) if name.isdigit() else 0, "here": str(self.here)}
        values |= placeholders(self.problem, point)
        self._leave_if_stopped()
        try:
            self._check_widths(values)
            program = self._program()
            folder = self._prepare(name, values)
            began = time.monotonic()
            try:
                self._execute(program, folder, values)
                return folder, self._finite_readings(folder, point)
            except CallFailed as error:
                raise self._logged(error, folder, time.monotonic() - began) from None
        except (OSError, FieldOverflow) as error:  # Such as a missing program, a full disk or a quota.
            raise CallNotMade(f"cannot make a call under {self.folder}: {error}") from error

    @property
    def _words(self) -> list[str]:
        return [argument.source for argument in self.arguments]

    @property
    def _stop_file(self) -> Path:
        return self.folder / f".stop-{self._session}"

    def _leave_if_stopped(self, seconds: float = 0.0) -> None:
        """Raise `CallNotMade` if the run is being ended, now or within that many seconds."""
        deadline = time.monotonic() + seconds
        while not (self._stopped or self._stop_file.exists()):
            if time.monotonic() >= deadline:
                return
            time.sleep(0.02)
        raise CallNotMade("the run was stopped")

    def _check_widths(self, values: Mapping[str, Value]) -> None:
        """Only files have columns, so an argument may be as wide as it likes."""
        for template in self.templates.values():
            template.check_widths(values)

    def _program(self) -> str:
        """The program's absolute path. A bare name is looked up on PATH first, and then beside the problem file."""
        name = self.arguments[0].fill({"here": str(self.here)})
        found = None
        if not os.path.dirname(name):
            found = shutil.which(name)
        found = found or shutil.which(str(self.here / name))
        if found is None:
            raise FileNotFoundError(f"the program {name!r} is not on PATH or in {self.here}, or it is not executable")
        return os.path.abspath(found)

    def _prepare(self, name: str, values: Mapping[str, Value]) -> Path:
        """Make a call's folder, with its copied files and filled templates."""
        folder = self._new_folder(name)
        for file in self.files:
            source = self.here / file
            if source.is_dir():
                shutil.copytree(source, folder / source.name)
            else:
                shutil.copy(source, folder / source.name)
        self.outputs.mark_stale(folder)
        for target, template in self.templates.items():
            template.write(folder / target, values)
        return folder

    def _new_folder(self, name: str) -> Path:
        """A folder is never used twice, so output left by an interrupted call cannot be taken for this one's."""
        self.folder.mkdir(parents=True, exist_ok=True)
        folder = self.folder / name
        for attempt in itertools.count(2):
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                break
            folder = self.folder / f"{name}.{attempt}"
        return folder

    def _execute(self, program: str, folder: Path, values: Mapping[str, Value]) -> None:
        arguments = [argument.fill(values) for argument in self.arguments[1:]]
        code = processes.run_program([program, *arguments], folder, self.stdin, self.timeout, self._leave_if_stopped)
        if code == 0:
            return
        message = processes.describe_exit(code)
        if code > 0:
            message += self._hint_at_a_missing_file(folder, arguments)
        if processes.was_signalled(code):
            raise _Signalled(message)
        raise CallFailed(message)

    def _hint_at_a_missing_file(self, folder: Path, arguments: list[str]) -> str:
        for name in arguments:
            if os.path.isfile(self.here / name) and not os.path.exists(folder / name):
                return f"; {name} is not in the call's folder, so write {_HERE}{name} or list it under files"
        return ""

    def _finite_readings(self, folder: Path, point: np.ndarray) -> Found:
        found = self.outputs.read(folder)
        self.outputs.check_not_shadowed(folder, point)
        outputs = self.outputs.computed(values_of(found), point)
        given = {name: value for name, value in outputs.items() if not gaps.is_gap(value)}
        if not given:
            raise CallFailed("the program wrote no output at all")
        if cause := not_finite(given):
            raise CallFailed(cause)
        self._check_same_units(found)
        self._warn_of_cut_peaks(found, folder)
        return found

    def _warn_of_cut_peaks(self, found: Found, folder: Path) -> None:
        for name, reading in found.items():
            if isinstance(reading, ArrayReading) and reading.missed > _NOTABLE_MISS and name not in self._cut_peaks:
                self._cut_peaks.add(name)
                logging.getLogger("jaxrobust").warning(
                    "In %s, a peak of %s lies between the points of its axis, and resampling cuts it by %.2g%% of "
                    "the curve's range. Goals see only the resampled curve, so give the axis more points.",
                    folder,
                    name,
                    100 * reading.missed,
                )

    def _check_same_units(self, found: Found) -> None:
        """Fail a call whose program has changed a unit since the run began, as some do to keep numbers short."""
        for name, reading in found.items():
            if not units.is_unit(reading.unit):
                continue
            first = self._first_units.setdefault(name, reading.unit)
            if units.differ_in_size(reading.unit, first):
                raise CallFailed(
                    f"the program printed {name} in {reading.unit}, and in {first} in an earlier call; "
                    "have it keep to one unit"
                )

    def _logged(self, error: CallFailed, folder: Path, duration: float) -> CallFailed:
        """Note a failure in its folder and add where the logs are, unless the whole run turns out to be ending."""
        # A scheduler signals a job's processes in any order, and a script may hide that its child was killed.
        patience = processes.GRACE
        if not isinstance(error, _Signalled):
            patience = min(duration / 4, patience)
        self._leave_if_stopped(patience)

        # The padding tests for room on the disk, since a full one makes a program fail at any point.
        write_file(folder / "failure.log", text.printable(f"{error}\n").encode().ljust(4096))
        message = str(error)
        if last := processes.last_message(folder):
            message += f"; its last message was {last!r}"
        return type(error)(f"{message} (logs in {folder})")


def _file_digest(path: Path) -> str:
    if path.is_dir():
        inside = [each for each in sorted(path.iterdir()) if each.name != "__pycache__"]
        return digest([[each.name, _file_digest(each)] for each in inside])[:16]
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
