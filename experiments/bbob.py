"""The default for deterministic problems on the BBOB suite, beside other optimizers at equal calls.

Each of the 24 functions is solved in 5 and in 10 variables, with 20 calls for each variable. Run `i` has instance
`i + 1` and seed `i`. The error of a run is its best value less the optimum, and counts as 1e-8 if it is smaller, as is
the suite's custom. The default was developed on the even functions, and the odd ones were held back.

It needs `pip install ioh cma`, and `egobox` for that peer.
"""

from __future__ import annotations

import argparse
import contextlib
import itertools
import json
from pathlib import Path
from typing import NamedTuple

import gaps
import ioh
import numpy as np
from common import table
from scipy import optimize, stats

import jaxrobust as rb

CALLS_PER_VARIABLE = 20
BOUND = 5.0
NEAR = 2.0  # how far in each variable the local solver may go that checks a gap bound
SOLVED = 1e-8
HALVES = {"development": range(2, 25, 2), "held-back": range(1, 25, 2)}


class Job(NamedTuple):
    """One run to make."""

    solver: str
    function: int
    size: int
    seed: int


class BudgetSpent(Exception):
    """Ends a peer that would go on."""


class Counted:
    """A function of the suite, which keeps its values and refuses calls beyond the budget."""

    def __init__(self, job: Job, budget: int) -> None:
        self.function = ioh.get_problem(job.function, job.seed + 1, job.size)
        self.size = job.size
        self.budget = budget
        self.values: list[float] = []

    def __call__(self, x: np.ndarray) -> float:
        if len(self.values) >= self.budget:
            raise BudgetSpent
        self.values.append(self.function(np.clip(x, -BOUND, BOUND)))
        return self.values[-1]


def default(f: Counted, seed: int) -> dict[str, object]:
    problem = rb.Problem(lambda x: f(np.asarray(x)), rb.Box([-BOUND] * f.size, BOUND))
    result = rb.minimize(problem, f.budget, seed=seed)
    near = [(max(value - NEAR, -BOUND), min(value + NEAR, BOUND)) for value in result.x]
    polished = optimize.minimize(f.function, result.x, method="L-BFGS-B", bounds=near, options={"maxfun": 3000})
    return {"gap": gaps.check(result, result.value - polished.fun, float(np.ptp(f.values)))}


def cobyqa(f: Counted, seed: int) -> None:
    """From random starts, with a first radius of a fifth of the range."""
    rng = np.random.default_rng(seed)
    bounds = [(-BOUND, BOUND)] * f.size
    while True:
        start = rng.uniform(-4, 4, f.size)
        optimize.minimize(f, start, method="COBYQA", bounds=bounds, options={"initial_tr_radius": 2.0})


def lq_cma(f: Counted, seed: int) -> None:
    import cma

    rng = np.random.default_rng(seed)
    options = {"bounds": [-BOUND, BOUND], "seed": seed + 1, "verbose": -9}
    cma.fmin_lq_surr2(f, lambda: rng.uniform(-4, 4, f.size), 2.0, options, restarts=9)


def egobox(f: Counted, seed: int) -> None:
    import egobox

    def rows(points: np.ndarray) -> np.ndarray:
        return np.array([[f(x)] for x in points])

    initial = 2 * f.size
    egobox.Egor([[-BOUND, BOUND]] * f.size, n_doe=initial).minimize(rows, max_iters=f.budget - initial, seed=seed)


SOLVERS = {"default": default, "COBYQA": cobyqa, "lq-CMA": lq_cma, "egobox": egobox}


def run(job: Job) -> dict[str, object]:
    """The error of one run, and for the default what it says of itself."""
    f = Counted(job, CALLS_PER_VARIABLE * job.size)
    said = None
    with contextlib.suppress(BudgetSpent):
        said = SOLVERS[job.solver](f, job.seed)
    return {"error": max(min(f.values) - f.function.optimum.y, SOLVED), **(said or {})}


def run_all(jobs: list[Job], save: Path | None) -> dict[Job, dict]:
    """The record of each job. Each is appended to the file `save` as it comes, and none that is there is run again."""
    records = {}
    if save is not None and save.exists():
        for line in save.read_text().splitlines():
            job, record = json.loads(line)
            records[Job(*job)] = record
    for job in jobs:
        if job not in records:
            records[job] = run(job)
            if save is not None:
                with save.open("a") as file:
                    file.write(json.dumps([job, records[job]]) + "\n")
    return {job: records[job] for job in jobs}


def report(records: dict[Job, dict], solvers: list[str]) -> None:
    """Print each median error, and then their geometric means over each half."""
    errors: dict[tuple[int, int], dict[str, list[float]]] = {}
    for job, record in records.items():
        errors.setdefault((job.function, job.size), {}).setdefault(job.solver, []).append(record["error"])
    medians = {case: [np.median(found[solver]) for solver in solvers] for case, found in sorted(errors.items())}
    table(["function", "variables", *solvers], ([f"f{f}", size, *row] for (f, size), row in medians.items()))

    rows = []
    for half, functions in {**HALVES, "all": range(1, 25)}.items():
        for size in sorted({size for _, size in medians}):
            chosen = [row for case, row in medians.items() if case[0] in functions and case[1] == size]
            if chosen:
                rows.append([half, size, *stats.gmean(chosen)])
    table(["functions", "variables", *solvers], rows)

    checks = {
        half: [gaps.Check(*own["gap"]) for job, own in records.items() if "gap" in own and job.function in functions]
        for half, functions in HALVES.items()
    }
    if "default" in solvers:
        gaps.report({half: own for half, own in checks.items() if own})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=["default", "COBYQA", "lq-CMA"])
    parser.add_argument("--functions", nargs="+", type=int, choices=range(1, 25), default=range(1, 25))
    parser.add_argument("--sizes", nargs="+", type=int, default=[5, 10])
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--save", type=Path, help="a file to resume from; delete it after a change to the code")
    options = parser.parse_args()

    cases = itertools.product(range(options.runs), options.sizes, options.functions, options.solvers)
    records = run_all([Job(solver, function, size, seed) for seed, size, function, solver in cases], options.save)
    report(records, options.solvers)


if __name__ == "__main__":
    main()
