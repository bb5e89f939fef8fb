"""A study on disk: a JSON header, finished runs in npz chunks, and a CSV summary. See docs/how-to/studies.md."""

from __future__ import annotations

import json
import operator
import os
import re
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrobust._disk import write_file
from jaxrobust._files import HEADER, new_header, read_header, read_runs, write_runs
from jaxrobust._results import printing
from jaxrobust._runners.repeats import Study
from jaxrobust._runners.study_identity import difference, identity
from jaxrobust._statement import Doubt, Status, digest
from jaxrobust._text import format_table

SUMMARY = "summary.csv"
_PAUSE = 5.0  # seconds between chunks, unless their size is given
_CHUNK_BYTES = 2**28


class Folder:
    """Opens or creates the folder of `job`, and gives `job` the runs that are already there."""

    def __init__(self, path: str | os.PathLike[str], job: Study) -> None:
        if not isinstance(path, str | os.PathLike) or path == "":
            raise TypeError(f"save must be the path of a folder, got {path!r}")
        self.path, self.job = Path(path), job
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"save must be a folder, but {self.path} is a file")
        study = identity(job)
        self.digest = digest(study)
        self.path.mkdir(parents=True, exist_ok=True)
        present = [entry.name for entry in self.path.iterdir() if not entry.name.startswith(".")]
        if HEADER in present:
            self._check_header(study)
        elif present:
            raise ValueError(f"{self.path} holds other files and no {HEADER}; save to a new or empty folder")
        else:
            self._write_header(study)
        for chunk in sorted(self.path.glob("runs-*.npz")):
            self._read(chunk)
        self.saved, self.flushed = job.finished.copy(), time.monotonic()

    def _write_header(self, study: dict[str, Any]) -> None:
        self.header = new_header(study, self.job.plan.problem, self.job.template)
        write_file(self.path / HEADER, json.dumps(self.header, indent=2, allow_nan=False).encode() + b"\n")

    def _check_header(self, study: dict[str, Any]) -> None:
        self.header = header = read_header(self.path)
        if reason := difference(header.get("study", {}), study):
            raise ValueError(
                f"{self.path} holds a different study: {reason}. Save to another folder, or read it with rb.load_study"
            )
        self.digest = digest(header["study"])

    def _read(self, path: Path) -> None:
        runs, results = read_runs(path, self.header, self.job.plan.problem, self.job.template)
        kept = runs < self.job.runs
        self.job.store(runs[kept], [leaf[kept] for leaf in jax.tree.leaves(results)])

    def flush_if_due(self) -> None:
        unsaved = np.count_nonzero(self.job.finished & ~self.saved)
        if self.job.mode == "vmap" or (
            unsaved >= self.job.chunk if self.job.chunk else time.monotonic() > self.flushed + _PAUSE
        ):
            self.flush()

    def flush(self) -> None:
        """Write every finished run that is not on disk yet."""
        unsaved = np.flatnonzero(self.job.finished & ~self.saved)
        each = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.job.template))
        size = self.job.chunk or max(_CHUNK_BYTES // each, 1)
        for first in range(0, len(unsaved), size):
            runs = unsaved[first : first + size]
            results = jax.tree.map(operator.itemgetter(runs), self.job.results)
            write_runs(self.path / f"runs-{runs[0]:06d}.npz", self.digest, runs, results, self.job.plan.problem)
            self.saved[runs], self.flushed = True, time.monotonic()

    def summarize(self) -> None:
        """One row for each run. The user's names get a prefix and lose their punctuation, so none is a formula."""
        result, problem = self.job.results, self.job.plan.problem
        names = [f"x.{name}" for name in problem.variable_names[: problem.space.split]]
        names += [f"g.{limit.name}" for limit in printing.limits_of(problem)]
        columns = ["run", "status", "calls", "feasible", "value", "low", "high", *names, "warnings"]
        rows: list[Any] = [[re.sub(r"[^\w.]", "_", name) for name in columns]]
        for run, row in enumerate(np.column_stack([result.value, result.interval, result.x, result.constraints])):
            numbers: list[Any] = [number if np.isfinite(number) else "" for number in row.tolist()]
            for i in range(problem.space.split if problem.space.lattice else 0):
                numbers[3 + i] = numbers[3 + i] if numbers[3 + i] == "" else problem.shown(i, numbers[3 + i])
            status = Status(int(result.status[run])).name.lower()
            causes = " ".join(str(doubt.name).lower() for doubt in Doubt(int(result.doubts[run])))
            rows.append([run, status, int(result.calls[run]), int(result.feasible[run]), *numbers, causes])
        write_file(self.path / SUMMARY, format_table(rows).encode())
