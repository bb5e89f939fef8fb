"""The defaults on random problems, each with its clean output and with every distortion, and on known problems.

A run is *silently wrong* if nothing warns, and either the truth lies outside its interval by more than 1% of the truth
or it calls an unsafe design feasible. The error of a design is its gap over that of a typical design (under a chance
constraint, over the least cost); that of a probability is relative.
"""

from __future__ import annotations

import argparse
import itertools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import benchmarks
import families
import numpy as np
import public_problems
import stated_problems
from common import percent, table

import jaxrobust as rb

HEADER = ["runs", "calls", "median error", "mean", "worst", "interval covers", "warned", "silently wrong"]
GROUPS = {"benchmarks": benchmarks.CASES, "public": public_problems.CASES, "stated": stated_problems.CASES}
CASES = {name: case for group in GROUPS.values() for name, case in group.items()}


def run(job: tuple[str, str, int]) -> tuple[float, ...]:
    kind, distortion, seed = job
    case = families.draw(kind, distortion, seed) if kind in families.KINDS else CASES[kind]()
    result = rb.minimize(case.problem, case.budget, seed=seed)
    truth, error, safe = case.score(result)
    miss = max(result.interval[0] - truth, truth - result.interval[1]) / max(abs(truth), 1e-300)
    warned, wrong = bool(result.warnings), not (miss <= 0.01 and safe)
    return result.calls, error, miss <= 1e-9 and safe, warned, wrong and not warned


def summary(rows: list[tuple[float, ...]]) -> list[object]:
    calls, errors, *shares = np.array(rows).T
    return [len(rows), calls.mean(), np.median(errors), errors.mean(), errors.max(), *map(percent, shares)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    names = [*families.KINDS, *GROUPS, *CASES]
    parser.add_argument("kinds", nargs="*", help=f"any of {', '.join(names)}; the families by default")
    parser.add_argument("--distortions", nargs="+", default=families.DISTORTIONS, choices=families.DISTORTIONS)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--first", type=int, default=0, help="the first seed; report on others than you develop on")
    options = parser.parse_args()
    kinds = [kind for name in options.kinds or families.KINDS for kind in GROUPS.get(name, [name])]
    cells = [(k, d) for k in kinds for d in (options.distortions if k in families.KINDS else ["clean"])]
    jobs = [(*cell, options.first + i) for cell in cells for i in range(options.runs)]
    os.environ["OPENBLAS_NUM_THREADS"], held = "1", {}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        rows = pool.map(run, jobs)
        lines = ([*cell, *summary(held.setdefault(cell, list(itertools.islice(rows, options.runs))))] for cell in cells)
        table(["problem", "output", *HEADER], lines)
    for axis, title in enumerate(("problem", "output")):
        groups = {
            cell[axis]: [row for other in cells if other[axis] == cell[axis] for row in held[other]] for cell in cells
        }
        if 1 < len(groups) < len(cells):
            table([title, *HEADER], ([name, *summary(group)] for name, group in groups.items()))


if __name__ == "__main__":
    main()
