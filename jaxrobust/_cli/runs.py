"""The commands that run methods: `solve`, `study` and `compare`."""

from __future__ import annotations

import contextlib
import sys
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

import jax

import jaxrobust
from jaxrobust._calls import DaskExecutor
from jaxrobust._cli.answers import print_comparison, print_result
from jaxrobust._cli.jobs import Job, drive, job_of
from jaxrobust._cli.words import counted, note
from jaxrobust._files import method_names
from jaxrobust._results import Result
from jaxrobust._simulators import NamedFunction

_FIGURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")
_DOTS_PER_INCH = 130


def _check_folder(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")


def _figure_path(figure: Path | None, no_figure: bool, default: str) -> Path | None:
    """Return where the figure goes. That is checked before the run, which may be long."""
    if no_figure:
        return None
    path = figure or Path(default)
    if path.suffix.lower() not in _FIGURE_SUFFIXES:
        raise ValueError(f"the figure's name must end with .png, .svg or .pdf, got {path}")
    _check_folder(path)
    return path


def _save_overview(job: Job, result: Result, path: Path) -> None:
    from jaxrobust._report import overview

    simulator = None
    optimum = None
    if job.benchmark is not None:
        function = job.benchmark.noiseless or job.benchmark.problem.simulator
        assert function is not None
        simulator = jax.jit(function)
        optimum = job.benchmark.optimum
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        overview(result, simulator, optimum).savefig(path, dpi=_DOTS_PER_INCH)
    note(f"Saved {path}")


class _Workers(NamedTuple):
    """How many calls run at once, and the executor to which they are sent, if any."""

    size: int
    executor: Executor | None


@contextlib.contextmanager
def _workers(count: int | None, dask: str | None) -> Iterator[_Workers]:
    """Give the workers of a run. Under Dask, unless a `count` is given, each thread of the cluster is one."""
    if dask is None:
        yield _Workers(1 if count is None else count, None)
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--dask needs Dask: install jaxrobust with its `dask` extra") from None
    with Client(scheduler_file=dask) if Path(dask).is_file() else Client(dask) as client:
        if count is not None:
            yield _Workers(count, client.get_executor())
            return
        executor = DaskExecutor(client)
        if executor.threads() == 0:
            note("Waiting for a Dask worker.")
            executor.wait_for_worker()
        yield _Workers(max(executor.threads(), 1), executor)


def solve(
    workers: int | None,
    processes: bool | None,
    dask: str | None,
    figure: Path | None,
    no_figure: bool,
    as_json: bool,
    progress: bool | None,
    keep_results: bool,
    **job_options: Any,
) -> None:
    """Run a campaign to the end of its budget, print the answer and save a figure."""
    job = job_of(**job_options)
    figure = _figure_path(figure, no_figure, f"{job.name}.png")
    simulator = job.problem.simulator
    if simulator is None:
        target = job_options["target"]
        raise ValueError(f"{target} names no [simulator]; add one, or run its calls by hand with ask and tell")
    if processes and dask is not None:
        raise ValueError("give either --processes or --dask, whose workers are processes already")
    if isinstance(simulator, NamedFunction):
        simulator.load()
    if workers is None and job.workers != 1:
        workers = job.workers
    if progress is None:
        progress = sys.stderr.isatty()

    with drive(job, keep_results) as campaign, _workers(workers, dask) as pool:
        if processes is None:
            # A Python solver may keep global state, which threads would share.
            processes = isinstance(simulator, NamedFunction) and pool.size > 1 and pool.executor is None
        succeeded = campaign.record.tally().succeeded
        if succeeded:
            note(f"Resuming {job.campaign}, with {counted(succeeded, 'successful call')}.")
        result = campaign.run(workers=pool.size, executor=pool.executor, processes=processes, progress=progress)
    print_result(result, as_json, job.benchmark)
    if figure is not None:
        _save_overview(job, result, figure)


def study(
    runs: int,
    save: Path | None,
    figure: Path | None,
    no_figure: bool,
    as_json: bool,
    progress: bool | None,
    **job_options: Any,
) -> None:
    """Repeat a run over many seeds, print the summary and save a figure."""
    job = job_of(**job_options)
    figure = _figure_path(figure, no_figure, f"{job.name}-study.png")
    if job.benchmark is None and not isinstance(job.problem.simulator, NamedFunction):
        raise ValueError("a study compiles the simulator, so it needs a Python function written with jax.numpy")
    seed = job.seed or 0
    result = jaxrobust.study(job.problem, runs, job.budget, seed=seed, method=job.method, progress=progress, save=save)
    print_result(result, as_json, job.benchmark)
    if figure is not None:
        _save_overview(job, result, figure)


def compare(
    targets: Sequence[str],
    names: Sequence[str],
    budget: int | None,
    table: Path | None,
    figure: Path | None,
    no_figure: bool,
    as_json: bool,
    **compare_options: Any,
) -> None:
    """Run several methods on several problems, print the comparison, and save its table and figure."""
    jobs = {target: job_of(target, budget=budget) for target in targets}
    problems = {target: job.benchmark or job.problem for target, job in jobs.items()}
    budgets = {target: job.budget for target, job in jobs.items()}
    methods = {name: None if name == "default" else method_names.named_method(name) for name in names}
    figure = _figure_path(figure, no_figure, "comparison.png")
    if table is not None:
        _check_folder(table)

    comparison = jaxrobust.compare(problems, methods, budget=budgets, **compare_options)
    print_comparison(comparison, as_json)
    if table is not None:
        comparison.write(table)
        note(f"Saved {table}")
    if figure is not None:
        from jaxrobust._report import panels

        panels(comparison).savefig(figure, dpi=_DOTS_PER_INCH)
        note(f"Saved {figure}")
