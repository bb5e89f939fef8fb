"""`rb.study`: the runs of a study, with its progress bar and its folder."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxrobust._disk import PathLike
from jaxrobust._files import as_saved, problem_as_saved
from jaxrobust._programs import checked_precision
from jaxrobust._results import Result, presented
from jaxrobust._runners.repeats import Study
from jaxrobust._runners.study_folder import Folder, check_path
from jaxrobust._runners.study_identity import identity
from jaxrobust._runners.study_threads import proceed
from jaxrobust._statement import Method, Statement, digest

if TYPE_CHECKING:
    from tqdm import tqdm


def study(
    problem: Statement | Sequence[Statement],
    runs: int,
    budget: int,
    *,
    seed: int = 0,
    method: Method | Sequence[Method | None] | None = None,
    data: object = None,
    progress: bool | None = None,
    save: str | os.PathLike[str] | None = None,
    mode: str | None = None,
    chunk: int | None = None,
    dtype: DTypeLike = "float64",
    batch: int = 1,
) -> Any:
    """Make many independent runs on a JAX simulator.

    Run `i` depends on `i` and `seed` alone, and run 0 is that of `rb.minimize` with the same seed. After
    `jax.distributed.initialize`, the hosts share out the runs and each returns them all.

    A list of problems or of methods, or two of one length, makes a sweep. Cases that differ only in numbers (bounds,
    distributions, limits, `parameters`, settings) share one compiled program and its chunks.

    Args:
        problem: an `rb.Problem` or an `rb.Reliability` whose simulator is written with `jax.numpy`, or a list of them.
        runs: the number of runs of each case.
        budget: the most simulator calls in one run.
        seed: the seed from which every run's random key is made.
        method: the method, or a list of them. The default is chosen by the kind of problem.
        data: earlier evaluations, `(points, outputs)`, given to every run.
        progress: whether to draw a progress bar. By default there is one only on a terminal.
        save: a folder for the results. Runs that it already holds are read, not made again. A sweep has a folder
            in it for each case.
        mode: "threads", one run at a time on each core (the default on a CPU), or "vmap", a chunk of runs at
            once over all devices (the default on accelerators).
        chunk: the most runs that "vmap" makes at once, and how many are saved together. By default, what fits
            in memory, and what has finished every few seconds.
        dtype: "float64" or "float32".
        batch: the calls of a step in each run, as in `rb.run`.

    Returns:
        One `Result` whose arrays have a leading axis of length `runs`, or a list of such results for a sweep.
    """
    if not isinstance(progress, bool | None):
        raise TypeError(f"progress must be True, False or None, got {progress!r}")
    if save is not None:
        check_path(save)
    lengths = {len(part) for part in (problem, method) if isinstance(part, list | tuple)}
    if len(lengths) > 1 or 0 in lengths:
        raise ValueError(f"a sweep takes lists of one length, and not empty ones; got {sorted(lengths)}")
    is_sweep = bool(lengths)
    cases = max(lengths, default=1)

    paths: list[PathLike | None] = [save] * cases
    if is_sweep and save is not None:
        paths = [Path(save, f"case-{case}") for case in range(cases)]

    with checked_precision(dtype) as precision:
        studies = []
        for its_problem, its_method, path in zip(_each(problem, cases), _each(method, cases), paths, strict=True):
            its_problem = problem_as_saved(its_problem, path)
            its_method = as_saved(its_method, path)
            studies.append(Study(its_problem, runs, budget, seed, its_method, data, mode, chunk, precision, batch))
        results = _carried_out(studies, paths, progress)
    return results if is_sweep else results[0]


def _each(value: object, cases: int) -> list[Any]:
    """A value for each case of a sweep."""
    return list(value) if isinstance(value, list | tuple) else [value] * cases


def _carried_out(studies: list[Study], paths: list[PathLike | None], progress: bool | None) -> list[Result]:
    has_other_hosts = jax.process_count() > 1
    is_first_host = jax.process_index() == 0
    folders = []
    for case, path in zip(studies, paths, strict=True):
        if path is None and not has_other_hosts:
            continue
        its_identity = identity(case)
        if has_other_hosts:
            case.agree(digest(its_identity).encode())
        if path is not None:
            folders.append(Folder(path, case, its_identity))

    if progress is None:
        progress = is_first_host and sys.stderr is not None and sys.stderr.isatty()
    with contextlib.ExitStack() as stack:
        for folder in folders:
            stack.callback(folder.flush)
        bar = stack.enter_context(_progress_bar(studies)) if progress else None
        for finished in stack.enter_context(contextlib.closing(proceed(studies))):
            for folder in folders:
                folder.flush_if_due()
            if bar is not None:
                bar.update(len(finished))

    if has_other_hosts:
        for case in studies:
            case.exchange()
    if is_first_host:
        for folder in folders:
            folder.summarize()
    return [presented(case.results) for case in studies]


def _progress_bar(studies: list[Study]) -> tqdm:
    from tqdm import tqdm

    name = type(studies[0].plan.method).__name__
    finished = np.concatenate([case.finished[case.own] for case in studies])
    return tqdm(desc=name, total=len(finished), initial=int(finished.sum()), unit="run", miniters=0)
