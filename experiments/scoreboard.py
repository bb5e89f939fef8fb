"""The defaults on random problems with awkward outputs, and on known problems.

An output is one of the fixed distortions, a recipe such as "power + floor at the limit", or "development" or
"held-back", which draw another recipe of compositions.py for each run.

A run is *silently wrong* if nothing warns, and either the truth lies outside its interval by more than 1% of the truth
or it calls an unsafe design feasible. The error of a design is its gap over that of a typical design (under a chance
constraint, over the least cost); that of a probability is relative.

A run is *poor* if a local solver, started from its design on the true problem, gains over 1% of the value and over 1e-4
of the range. The last table says how many poor runs are silent, and how many of the others are called unfinished.
"""

from __future__ import annotations

import argparse
import itertools
import json
import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import array_families
import benchmarks
import compositions
import families
import gaps
import numpy as np
import public_problems
import stated_problems
from common import percent, table

import jaxrobust as rb

HEADER = ["runs", "calls", "median error", "mean", "worst", "interval covers", "warned", "silently wrong"]
GROUPS = {"benchmarks": benchmarks.CASES, "public": public_problems.CASES, "stated": stated_problems.CASES}
CASES = {name: case for group in GROUPS.values() for name, case in group.items()}


class Job(NamedTuple):
    """One run to make."""

    kind: str
    output: str
    seed: int


class Score(NamedTuple):
    """How one run did. `ratio` is its value over the truth."""

    calls: int
    error: float
    covers: bool
    warned: bool
    silently_wrong: bool
    ratio: float
    flags: str
    recipe: str
    gap: gaps.Check | None = None


def run(job: tuple[str, str, int]) -> Score:
    """Solve one problem with the default method, and hold the answer against the truth."""
    kind, name, seed = job
    if kind in families.KINDS:
        output = families.output_of(kind, name, seed)
        case = families.draw(kind, output, seed)
    elif kind in array_families.KINDS:
        output = name
        case = array_families.draw(kind, seed)
    else:
        output = name
        case = CASES[kind]()
    result = rb.minimize(case.problem, case.budget, seed=seed)
    truth, error, is_safe = case.score(result)
    size = max(abs(truth), 1e-300)
    miss = max(result.interval[0] - truth, truth - result.interval[1]) / size
    is_right = miss <= 0.01 and is_safe
    return Score(
        calls=int(result.calls),
        error=float(error),
        covers=bool(miss <= 1e-9 and is_safe),
        warned=bool(result.warnings),
        silently_wrong=not (is_right or result.warnings),
        ratio=float(result.value / size),
        flags=" ".join(str(flag.name).lower() for flag in rb.surrogate.Doubt(int(result.doubts))),
        recipe=str(output),
        gap=gaps.check(result, *case.gain(result)) if case.gain and result.feasible else None,
    )


def _scores(jobs: list[Job], processes: int) -> Iterator[Score]:
    if processes == 1:
        yield from map(run, jobs)
        return
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(run, jobs)


def run_all(jobs: list[Job], processes: int, save: Path | None) -> dict[Job, Score]:
    """The score of each job. Each is appended to the file `save` as it comes, and none that is there is run again."""
    scores = {}
    if save is not None and save.exists():
        for line in save.read_text().splitlines():
            row = json.loads(line)
            scores[Job(*row["job"])] = Score(**row["score"])
    missing = [job for job in jobs if job not in scores]
    for job, score in zip(missing, _scores(missing, processes), strict=True):
        scores[job] = score
        if save is not None:
            with save.open("a") as file:
                file.write(json.dumps({"job": job, "score": score._asdict()}) + "\n")
    return {job: scores[job] for job in jobs}


def summary(scores: list[Score]) -> list[object]:
    """The cells under `HEADER`."""
    errors = np.array([score.error for score in scores])
    return [
        len(scores),
        np.mean([score.calls for score in scores]),
        np.median(errors),
        errors.mean(),
        errors.max(),
        percent([score.covers for score in scores]),
        percent([score.warned for score in scores]),
        percent([score.silently_wrong for score in scores]),
    ]


def _print_by(titles: list[str], group_of: Callable[[Job], tuple[str, ...]], scores: dict[Job, Score]) -> None:
    groups: dict[tuple[str, ...], list[Score]] = {}
    for job, score in scores.items():
        groups.setdefault(group_of(job), []).append(score)
    table([*titles, *HEADER], ([*names, *summary(group)] for names, group in groups.items()))


def report(scores: dict[Job, Score]) -> None:
    """Print the tables, and then each run that was silently wrong."""
    _print_by(["problem", "output"], lambda job: (job.kind, job.output), scores)
    has_kinds = len({job.kind for job in scores}) > 1
    has_outputs = len({job.output for job in scores}) > 1
    if has_kinds and has_outputs:
        _print_by(["problem"], lambda job: (job.kind,), scores)
    if has_kinds:
        _print_by(["output"], lambda job: (job.output,), scores)
    checks: dict[str, list[gaps.Check]] = {}
    for job, score in scores.items():
        if score.gap is not None:
            checks.setdefault(f"{job.kind}, {job.output}", []).append(gaps.Check(*score.gap))
    if checks:
        gaps.report(checks)
    for job, score in scores.items():
        if score.silently_wrong:
            print(f"Silently wrong: {job.kind}, {score.recipe}, seed {job.seed}, at {score.ratio:.3g} times the truth.")


def _output_name(name: str) -> str:
    parts = [*compositions.STEPS, *compositions.FAULTS, compositions.ROUGH]
    is_recipe = all(part in parts for part in name.split(" + "))
    if not (is_recipe or name in families.DISTORTIONS or name in compositions.PARTS):
        raise argparse.ArgumentTypeError(f"unknown output {name!r}; a recipe joins any of {', '.join(parts)} by ' + '")
    return name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    names = [*families.KINDS, *array_families.KINDS, *GROUPS, *CASES]
    parser.add_argument("kinds", nargs="*", help=f"any of {', '.join(names)}; the families by default")
    parser.add_argument("--outputs", nargs="+", default=families.DISTORTIONS, type=_output_name)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--first", type=int, default=0, help="the first seed; report on others than you develop on")
    parser.add_argument("--processes", type=int, default=os.cpu_count() or 1)
    parser.add_argument("--save", type=Path, help="a file to resume from; delete it after a change to the code")
    options = parser.parse_args()

    kinds = [
        kind for name in options.kinds or [*families.KINDS, *array_families.KINDS] for kind in GROUPS.get(name, [name])
    ]
    seeds = range(options.first, options.first + options.runs)
    jobs = []
    for kind in kinds:
        outputs = options.outputs if kind in families.KINDS else ["clean"]
        jobs += [Job(kind, output, seed) for output, seed in itertools.product(outputs, seeds)]
    report(run_all(jobs, options.processes, options.save))


if __name__ == "__main__":
    main()
