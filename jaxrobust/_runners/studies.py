"""`rb.study`: the runs of a study, with its progress bar and its folder."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrobust._files import as_saved
from jaxrobust._programs import checked_precision
from jaxrobust._results import Result, presented
from jaxrobust._runners.repeats import Study
from jaxrobust._runners.study_folder import Folder
from jaxrobust._runners.study_identity import identity
from jaxrobust._runners.study_threads import proceed
from jaxrobust._statement import Method, Task, digest


def study(
    problem: Task | Sequence[Task],
    runs: int,
    budget: int,
    *,
    seed: int = 0,
    method: Method | Sequence[Method | None] | None = None,
    data: Any = None,
    progress: bool | None = None,
    save: str | os.PathLike[str] | None = None,
    mode: str | None = None,
    chunk: int | None = None,
    dtype: Any = "float64",
) -> Any:
    """Independent runs on a JAX simulator, as one `Result` whose arrays have a leading run axis.

    Run `i` depends on `i` and `seed` alone, and run 0 is that of `rb.minimize` with the same seed. After
    `jax.distributed.initialize`, the hosts share out the runs and each returns them all.

    A list of problems or of methods, or two of one length, makes a sweep, and a list of results. Cases that differ
    only in numbers (bounds, distributions, limits, `parameters`, settings) share one compiled program and its batches.

    Args:
        data: earlier evaluations, `(points, outputs)`, given to every run.
        progress: whether to draw a progress bar; by default, only on a terminal.
        save: a folder for the results. Runs that it already holds are read, not made again. A sweep has a folder
            in it for each case.
        mode: "threads", one run at a time on each core (the default on a CPU), or "vmap", a chunk of runs at
            once over all devices (the default on accelerators).
        chunk: the most runs that "vmap" makes at once, and how many are saved together. By default, what fits
            in memory, and what has finished every few seconds.
        dtype: "float64" or "float32".
    """
    if not isinstance(progress, bool | None):
        raise TypeError(f"progress must be True, False or None, got {progress!r}")
    lengths = {len(part) for part in (problem, method) if isinstance(part, list | tuple)}
    if len(lengths) > 1 or 0 in lengths:
        raise ValueError(f"a sweep takes lists of one length, and not empty ones; got {sorted(lengths)}")
    count = max(lengths, default=1)
    problems, methods = (
        list[Any](part if isinstance(part, list | tuple) else [part] * count) for part in (problem, method)
    )
    paths = [Path(save, f"case-{i}") for i in range(count)] if lengths and save else [save] * count
    with checked_precision(dtype) as name:
        cases = zip(problems, map(as_saved, methods, paths), strict=True)
        jobs = [Study(case, runs, budget, seed, its, data, mode, chunk, name) for case, its in cases]
        results = _carried_out(jobs, progress, paths)
    return results if lengths else results[0]


def _carried_out(jobs: list[Study], progress: bool | None, paths: list[Any]) -> list[Result]:
    shared = jobs if jax.process_count() > 1 else []
    for job in shared:
        job.agree(digest(identity(job)).encode())
    folders = [Folder(path, job) for path, job in zip(paths, jobs, strict=True) if path is not None]
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty() and jax.process_index() == 0
    with contextlib.ExitStack() as stack:
        for folder in folders:
            stack.callback(folder.flush)
        bar = stack.enter_context(_bar(jobs)) if progress else None
        for indices in stack.enter_context(contextlib.closing(proceed(jobs))):
            for folder in folders:
                folder.flush_if_due()
            if bar is not None:
                bar.update(len(indices))
    for job in shared:
        job.exchange()
    for folder in folders if jax.process_index() == 0 else ():
        folder.summarize()
    return [presented(job.results) for job in jobs]


def _bar(jobs: list[Study]) -> Any:
    from tqdm import tqdm

    name, finished = type(jobs[0].plan.method).__name__, np.concatenate([job.finished[job.own] for job in jobs])
    return tqdm(desc=name, total=len(finished), initial=int(finished.sum()), unit="run", miniters=0)
