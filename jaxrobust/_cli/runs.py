"""The commands that list problems and methods, and run one on the other."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import json
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click

import jaxrobust
from jaxrobust._cli import summaries
from jaxrobust._cli.jobs import Job, driven, job_of, note
from jaxrobust._files import method_names
from jaxrobust._results import Result, printing
from jaxrobust._simulators import NamedFunction


def list_problems() -> None:
    rows = [("name", "kind", "inputs", "budget", "")]
    for benchmark in map(jaxrobust.problems.get, jaxrobust.problems.names()):
        problem = benchmark.problem
        size = problem.space.point_size
        rows.append((benchmark.name, problem.kind, str(size), str(benchmark.budget), benchmark.description))
    click.echo(printing.columns(rows))


def list_methods(name: str | None) -> None:
    if name is None:
        rows = [("name", "solves", "")]
        for known, kind in method_names.catalogue().items():
            rows.append((known, ", ".join(kind.kinds), (inspect.getdoc(kind) or "").partition("\n")[0]))
        click.echo(printing.columns(rows))
        return
    method = method_names.named_method(name)
    click.echo(f"{inspect.getdoc(method)}\n\nSettings and their defaults (None is settled from the problem):")
    values = ((field.name, getattr(method, field.name)) for field in dataclasses.fields(method))
    click.echo(printing.columns([(f"  {key}", getattr(value, "__name__", repr(value))) for key, value in values]))


def _figure_path(figure: Path | None, no_figure: bool, default: str) -> Path | None:
    """Checked before the run, which may be long."""
    path = None if no_figure else figure or Path(default)
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps"):
        raise ValueError(f"the figure's name must end with .png, .svg or .pdf, got {path}")
    if path and not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    return path


def _show(job: Job, result: Result, figure: Path | None, as_json: bool) -> None:
    truth = summaries.truth(job.benchmark, result) if job.benchmark else {}
    if as_json:
        click.echo(json.dumps(summaries.as_data(result) | truth, indent=2))
    else:
        click.echo(
            "\n".join([repr(result), *(f"{key:<13}{value:.6g}" for key, value in truth.items() if value is not None)])
        )
    if figure:
        from jaxrobust._report import overview

        cheap = summaries.cheap_simulator(job.benchmark) if job.benchmark else None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            overview(result, cheap, job.benchmark and job.benchmark.optimum).savefig(figure, dpi=130)
        note(f"Saved {figure}")


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[tuple[Any, int]]:
    """The executor of a Dask scheduler, and how many threads its workers have."""
    if address is None:
        yield None, 1
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--dask needs Dask: install jaxrobust with its `dask` extra") from None
    with Client(scheduler_file=address) if Path(address).is_file() else Client(address) as client:
        yield client.get_executor(), min(sum(client.nthreads().values()), 256)


def solve(
    workers: int | None,
    dask: str | None,
    figure: Path | None,
    no_figure: bool,
    as_json: bool,
    progress: bool | None,
    keep_results: bool,
    **stated: Any,
) -> None:
    job = job_of(**stated)
    figure = _figure_path(figure, no_figure, f"{job.name}.png")
    if job.problem.simulator is None:
        raise ValueError(
            f"{stated['target']} names no [simulator]; add one, or run its calls by hand with ask and tell"
        )
    if isinstance(job.problem.simulator, NamedFunction):
        job.problem.simulator.load()
    with driven(job, keep_results) as campaign, _cluster(dask) as (executor, threads):
        if kept := campaign._store.tally()[1]:
            note(f"Resuming {job.campaign}, with {kept} successful call(s).")
        if workers is None:
            workers = job.workers if job.workers != 1 else max(threads, 1)
        shown = sys.stderr.isatty() if progress is None else progress
        result = campaign.run(workers=workers, executor=executor, progress=shown)
    _show(job, result, figure, as_json)


def study(
    runs: int,
    save: Path | None,
    figure: Path | None,
    no_figure: bool,
    as_json: bool,
    progress: bool | None,
    **stated: Any,
) -> None:
    job = job_of(**stated)
    figure = _figure_path(figure, no_figure, f"{job.name}-study.png")
    if not (job.benchmark or isinstance(job.problem.simulator, NamedFunction)):
        raise ValueError("a study compiles the simulator, so it needs a Python function written with jax.numpy")
    assert job.budget is not None
    result = jaxrobust.study(
        job.problem, runs, job.budget, seed=job.seed or 0, method=job.method, progress=progress, save=save
    )
    _show(job, result, figure, as_json)


def compare(
    targets: Sequence[str],
    names: Sequence[str],
    budget: int | None,
    table: Path | None,
    figure: Path | None,
    no_figure: bool,
    as_json: bool,
    **options: Any,
) -> None:
    jobs = {target: job_of(target, budget=budget) for target in targets}
    methods = {name: None if name == "default" else method_names.named_method(name) for name in names}
    figure, budgets = _figure_path(figure, no_figure, "comparison.png"), {k: job.budget or 0 for k, job in jobs.items()}
    if table and not table.parent.is_dir():
        raise FileNotFoundError(f"cannot write {table}: there is no folder {table.parent}")
    found = jaxrobust.compare(
        {k: job.benchmark or job.problem for k, job in jobs.items()}, methods, budget=budgets, **options
    )
    click.echo(summaries.comparison(found, as_json))
    if table:
        found.write(table)
    if figure:
        from jaxrobust._report import panels

        panels(found).savefig(figure, dpi=130)
    for path in filter(None, (table, figure)):
        note(f"Saved {path}")
