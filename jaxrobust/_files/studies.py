"""`rb.study`: the runs of a study, with its progress bar and its folder."""

from __future__ import annotations

import contextlib
import os
import sys
from typing import Any

import jax

from jaxrobust._files.study_folder import Folder
from jaxrobust._files.study_identity import identity
from jaxrobust._runners import Result, Study, checked_precision, presented
from jaxrobust._statement import Method, Task, digest


def study(
    problem: Task,
    runs: int,
    budget: int,
    *,
    seed: int = 0,
    method: Method | None = None,
    data: Any = None,
    progress: bool | None = None,
    save: str | os.PathLike[str] | None = None,
    mode: str | None = None,
    chunk: int | None = None,
    dtype: Any = "float64",
) -> Result:
    """Independent runs on a JAX simulator, as one `Result` whose arrays have a leading run axis.

    Run `i` depends on `i` and `seed` alone, and run 0 is that of `rb.minimize` with the same seed. After
    `jax.distributed.initialize`, the hosts share out the runs and each returns them all.

    Args:
        data: earlier evaluations, `(points, outputs)`, given to every run.
        progress: whether to draw a progress bar; by default, only on a terminal.
        save: a folder for the results. Runs that it already holds are read, not made again.
        mode: "threads", one run at a time on each core (the default on a CPU), or "vmap", a chunk of runs at
            once over all devices (the default on accelerators).
        chunk: the most runs that "vmap" makes at once, and how many are saved together. By default, what fits
            in memory, and what has finished every few seconds.
        dtype: "float64" or "float32".
    """
    if not isinstance(progress, bool | None):
        raise TypeError(f"progress must be True, False or None, got {progress!r}")
    with checked_precision(dtype) as name:
        return _carried_out(Study(problem, runs, budget, seed, method, data, mode, chunk, name), progress, save)


def _carried_out(job: Study, progress: bool | None, save: str | os.PathLike[str] | None) -> Result:
    shared = jax.process_count() > 1
    if shared:
        job.agree(digest(identity(job)).encode())
    folder = None if save is None else Folder(save, job)
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty() and jax.process_index() == 0
    with contextlib.ExitStack() as stack:
        if folder:
            stack.callback(folder.flush)
        bar = stack.enter_context(_bar(job)) if progress else None
        for indices in stack.enter_context(contextlib.closing(job.proceed())):
            if folder:
                folder.flush_if_due()
            if bar is not None:
                bar.update(len(indices))
    if shared:
        job.exchange()
    if folder and jax.process_index() == 0:
        folder.summarize()
    return presented(job.results)


def _bar(job: Study) -> Any:
    from tqdm import tqdm

    name = type(job.plan.method).__name__
    return tqdm(desc=name, total=len(job.own), initial=int(job.finished[job.own].sum()), unit="run", miniters=0)
