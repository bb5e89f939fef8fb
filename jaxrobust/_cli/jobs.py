"""From a command's arguments to its problem, settings and campaign."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click

import jaxrobust
from jaxrobust._campaign import Campaign, Observer, Store
from jaxrobust._files import ProblemFile, campaign_path, method_names, read_problem_file
from jaxrobust._statement import Method, Task
from jaxrobust.methods import default_method


class Job(NamedTuple):
    """A problem with its settings: those on the command line, or else the file's."""

    name: Path
    problem: Task
    method: Method | None
    budget: int | None
    seed: int | None
    workers: int
    campaign: Path | None
    benchmark: Any


def job_of(
    target: str | Path,
    campaign: Path | None = None,
    budget: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    settings: Sequence[str] = (),
) -> Job:
    path, benchmark = Path(target), None
    if path.is_file() or path.suffix.lower() == ".toml":
        if not path.is_file():
            raise FileNotFoundError(f"there is no problem file {path}; `jaxrobust init` writes one")
        stated, campaign = read_problem_file(path), campaign or campaign_path(path)
    else:
        benchmark = jaxrobust.problems.get(str(target))
        path, stated = Path(f"{benchmark.name}.toml"), ProblemFile(benchmark.problem, None, benchmark.budget, None, 1)
    chosen = stated.method if method is None else method_names.named_method(method)
    if settings:
        chosen = method_names.configured(
            chosen or default_method(stated.problem), method_names.parse_settings(settings)
        )
    if budget is None:
        budget = max(filter(None, (stated.budget, _stored_budget(campaign))), default=stated.budget)
    if budget is None:
        raise ValueError(f"{path} has no budget; add a line such as `budget = 50` at its top")
    seed = stated.seed if seed is None else seed
    return Job(path.with_suffix(""), stated.problem, chosen, budget, seed, stated.workers, campaign, benchmark)


def _stored_budget(campaign: Path | None) -> int | None:
    if campaign is None or not campaign.exists():
        return None
    with contextlib.closing(Store(campaign)) as store:
        return store.settings().get("budget")


def driven(job: Job, keep_results: bool = False) -> Campaign:
    return Campaign(
        job.problem, job.campaign, budget=job.budget, seed=job.seed, method=job.method, keep_results=keep_results
    )


def visited(file: Path, campaign: Path | None, create: bool = False) -> Observer:
    """The campaign with the settings that it has, whatever options it was started with."""
    job = job_of(file, campaign, budget=_stored_budget(campaign or campaign_path(file)))
    assert job.campaign is not None
    if _stored_budget(job.campaign):
        return Observer(job.problem, job.campaign)
    if not create:
        raise FileNotFoundError(f"there is no campaign {job.campaign} yet; start one with solve, ask or import")
    return Observer(job.problem, job.campaign, budget=job.budget, seed=job.seed, method=job.method)


def note(message: str) -> None:
    click.echo(message, err=True)
