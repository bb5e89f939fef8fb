"""From a command's arguments to its problem, its settings and its campaign."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jaxrobust
from jaxrobust._campaign import Contributor, Observer, Session, stored_budget
from jaxrobust._files import ProblemFile, campaign_path, method_names, read_problem_file
from jaxrobust._statement import Method, Statement
from jaxrobust.methods import default_method
from jaxrobust.problems import Benchmark


class Job(NamedTuple):
    """A problem with its settings, which are those on the command line or else the file's.

    Attributes:
        name: the problem file without its suffix, or the benchmark's name, after which figures are named.
        campaign: where the evaluations are kept. A benchmark has no such place unless the user gives one.
        benchmark: the benchmark, if the problem is one.
        tolerance: the share of its value to which the answer is to be settled, or zero to use the whole budget.
    """

    name: Path
    problem: Statement
    method: Method | None
    budget: int
    seed: int | None
    workers: int
    campaign: Path | None
    benchmark: Benchmark | None
    tolerance: float = 0.0


def job_of(
    target: str | Path,
    campaign: Path | None = None,
    budget: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    settings: Sequence[str] = (),
    tolerance: float | None = None,
) -> Job:
    """Return the job for a problem file or the name of a benchmark, with the options that override its settings."""
    path = Path(target)
    benchmark = None
    if path.is_file():
        stated = read_problem_file(path)
        campaign = campaign or campaign_path(path)
    elif path.suffix.lower() == ".toml":
        raise FileNotFoundError(f"there is no problem file {path}; `jaxrobust init` writes one")
    else:
        benchmark = jaxrobust.problems.get(str(target))
        path = Path(f"{benchmark.name}.toml")
        stated = ProblemFile(benchmark.problem, method=None, budget=benchmark.budget, seed=None, workers=1)

    chosen = stated.method if method is None else method_names.named_method(method)
    if settings:
        chosen = chosen or default_method(stated.problem)
        chosen = method_names.configured(chosen, method_names.parse_settings(settings))
    if budget is None:
        budgets = [each for each in (stated.budget, stored_budget(campaign)) if each is not None]
        if not budgets:
            raise ValueError(f"{path} has no budget; add a line such as `budget = 50` at its top")
        budget = max(budgets)
    if seed is None:
        seed = stated.seed
    if tolerance is None:
        tolerance = stated.tolerance
    name = path.with_suffix("")
    return Job(name, stated.problem, chosen, budget, seed, stated.workers, campaign, benchmark, tolerance)


def drive(job: Job, keep_results: bool) -> Session:
    """Open the job's campaign as its driver, with the job's settings."""
    return Session(
        job.problem,
        job.campaign,
        budget=job.budget,
        seed=job.seed,
        method=job.method,
        keep_results=keep_results,
        tolerance=job.tolerance,
    )


def _existing(file: Path, campaign: Path | None) -> tuple[Statement, Path]:
    """Return a file's problem and the path of its campaign, which keeps the settings that it was started with."""
    problem = read_problem_file(file).problem
    path = campaign or campaign_path(file)
    if not path.exists():
        raise FileNotFoundError(f"there is no campaign {path} yet; start one with solve, ask or import")
    return problem, path


def observe(file: Path, campaign: Path | None) -> Observer:
    """Open a campaign only to look at it."""
    return Observer(*_existing(file, campaign))


def take_over(file: Path, campaign: Path | None) -> Session:
    """Open an existing campaign for a change that must not be made while a run goes on."""
    return Session(*_existing(file, campaign))


def contribute(file: Path, campaign: Path | None, may_start: bool = True) -> Contributor:
    """Open a campaign to add evaluations. If there is none yet, it starts with the file's settings."""
    if not may_start or stored_budget(campaign or campaign_path(file)) is not None:
        return Contributor(*_existing(file, campaign))
    job = job_of(file, campaign)
    return Contributor(job.problem, job.campaign, budget=job.budget, seed=job.seed, method=job.method)
