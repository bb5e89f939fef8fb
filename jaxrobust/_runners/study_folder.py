"""A study on disk: a JSON header, finished runs in npz files, and a CSV summary."""

from __future__ import annotations

import json
import logging
import math
import operator
import os
import re
import time
from pathlib import Path

import jax
import numpy as np

from jaxrobust._disk import PathLike, write_file
from jaxrobust._files import HEADER, new_header, read_header, read_runs, write_runs
from jaxrobust._runners.repeats import Study, size_in_bytes
from jaxrobust._runners.study_identity import difference, lacks_users_code
from jaxrobust._statement import Doubt, Json, Status, digest
from jaxrobust._text import format_table, wording

SUMMARY = "summary.csv"
_SECONDS_BETWEEN_FILES = 5.0  # This holds unless the size of a chunk is given.
_LARGEST_FILE_BYTES = 2**28
_REMEDY = "Save to another folder, or read it with rb.load_study"


def check_path(path: object) -> None:
    """Refuse what cannot be the folder of a study."""
    if not isinstance(path, str | os.PathLike) or path == "":
        raise TypeError(f"save must be the path of a folder, got {path!r}")
    if Path(path).exists() and not Path(path).is_dir():
        raise ValueError(f"save must be a folder, but {path} is a file")


class Folder:
    """Opens or creates the folder of a study, and gives the study the runs that are already there.

    Args:
        path: the folder.
        study: the study.
        identity: what makes another study the same experiment.
    """

    def __init__(self, path: PathLike, study: Study, identity: Json) -> None:
        check_path(path)
        self._path = Path(path)
        self._study = study
        self._header = self._opened(identity)
        for file in sorted(self._path.glob("runs-*.npz")):
            self._read(file)
        if lacks_users_code(self._header, identity):
            self._allow_reading_only()
        self._saved = study.finished.copy()
        self._flushed_at = time.monotonic()

    def _opened(self, identity: Json) -> Json:
        """The folder's header, which is checked if there is one and written if there is none."""
        self._path.mkdir(parents=True, exist_ok=True)
        present = [entry.name for entry in self._path.iterdir() if not entry.name.startswith(".")]
        if HEADER in present:
            header = read_header(self._path)
            try:
                reason = difference(header, self._study, identity)
            except (KeyError, IndexError, TypeError, AttributeError) as error:
                raise ValueError(f"{self._path / HEADER} is damaged; save to another folder") from error
            if reason is not None:
                raise ValueError(f"{self._path} holds a different study: {reason}. {_REMEDY}")
            return header
        if present:
            raise ValueError(f"{self._path} holds other files and no {HEADER}; save to a new or empty folder")
        header = new_header(identity, self._study.plan.problem, self._study.template)
        write_file(self._path / HEADER, json.dumps(header, indent=2, allow_nan=False).encode() + b"\n")
        return header

    def _allow_reading_only(self) -> None:
        cause = (
            f"{self._path} was saved by a release that knew your own kernel, measure, criterion or method "
            "only by its name and settings, so a change in its code cannot be seen"
        )
        if not self._study.finished[self._study.own].all():
            raise ValueError(f"{cause}, and no runs can be added. {_REMEDY}")
        logging.getLogger("jaxrobust").warning("%s. These are the runs as they were saved.", cause)

    def _read(self, file: Path) -> None:
        runs, results = read_runs(file, self._header, self._study.plan.problem, self._study.template)
        wanted = runs < self._study.runs
        self._study.store(runs[wanted], [leaf[wanted] for leaf in jax.tree.leaves(results)])

    def _unsaved(self) -> np.ndarray:
        return np.flatnonzero(self._study.finished & ~self._saved)

    def _is_due(self) -> bool:
        if self._study.mode == "vmap":
            return True
        if self._study.chunk is not None:
            return len(self._unsaved()) >= self._study.chunk
        return time.monotonic() > self._flushed_at + _SECONDS_BETWEEN_FILES

    def flush_if_due(self) -> None:
        """Write the finished runs once a chunk is complete, or once some seconds have passed."""
        if self._is_due():
            self.flush()

    def flush(self) -> None:
        """Write every finished run that is not on disk yet."""
        study = self._study
        unsaved = self._unsaved()
        runs_per_file = study.chunk or max(_LARGEST_FILE_BYTES // size_in_bytes(study.template), 1)
        for first in range(0, len(unsaved), runs_per_file):
            runs = unsaved[first : first + runs_per_file]
            results = jax.tree.map(operator.itemgetter(runs), study.results)
            file = self._path / f"runs-{runs[0]:06d}.npz"
            write_runs(file, digest(self._header["study"]), runs, results, study.plan.problem)
            self._saved[runs] = True
            self._flushed_at = time.monotonic()

    def summarize(self) -> None:
        """Write a table with a row for each run."""
        write_file(self._path / SUMMARY, format_table(_summary(self._study)).encode())


def _summary(study: Study) -> list[list[object]]:
    """The user's names get a prefix and lose their punctuation, so that no spreadsheet takes one for a formula."""
    result = study.results
    problem = study.plan.problem
    variables = [f"x.{name}" for name in problem.variable_names[: problem.space.split]]
    limits = [f"g.{limit.name}" for limit in wording.limits_of(problem)]
    columns = ["run", "status", "calls", "feasible", "value", "low", "high", *variables, *limits, "warnings"]

    def number(value: float) -> object:
        return float(value) if math.isfinite(value) else ""

    def variable(column: int, value: float) -> object:
        return problem.shown(column, float(value)) if math.isfinite(value) else ""

    rows: list[list[object]] = [[re.sub(r"[^\w.]", "_", name) for name in columns]]
    ends = result.status, result.calls, result.feasible, result.value, result.doubts
    for run, (status, calls, feasible, value, doubts) in enumerate(zip(*map(np.asarray, ends), strict=True)):
        row: list[object] = [run, Status(int(status)).name.lower(), int(calls), int(feasible)]
        row += map(number, [value, *result.interval[run]])
        row += [variable(column, value) for column, value in enumerate(result.x[run])]
        row += map(number, result.constraints[run])
        row.append(" ".join(str(cause.name).lower() for cause in Doubt(int(doubts))))
        rows.append(row)
    return rows
