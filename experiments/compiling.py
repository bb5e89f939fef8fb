"""What compiling costs a user. If a revision of this repository is named, it is measured side by side.

python experiments/compiling.py [REVISION] [--repeats 3]
"""

from __future__ import annotations

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
from common import table

ROOT = Path(__file__).parent.parent
HEAD = """
import json, time
import jaxrobust as rb

def seconds(work, *arguments, clock=time.perf_counter):
    start = clock()
    work(*arguments)
    return clock() - start

def solve(reach, environment=lambda reach: rb.Box(0, reach), **more):
    simulator = lambda x, u: [(x[0] - 0.6 * u[0]) ** 2 + 0.1 * x[0], 0.3 * u[0] - x[0]][: 1 + bool(more)]
    rb.minimize(rb.Problem(simulator, rb.Box(0, 10), environment(reach), **more), budget=30)
"""
SHAPES = {
    "worst case": "solve",
    "mean": "lambda r: solve(r, lambda r: rb.Normal(5, r / 10))",
    "chance constraint": "lambda r: solve(r, lambda r: rb.Normal(5, r / 10), constraints=rb.Chance(r / 1000))",
    "probability": "lambda r: rb.failure_probability(sum, rb.Normal([0, 0], r / 10), above=4, budget=30)",
}
SECOND = "work = {}; work(10); print(seconds(work, 11) / seconds(work, 11))"
STUDY = """
problem, method = rb.problems.get("branin").problem, rb.methods.EGO(initial=10)
print(min(seconds(lambda: rb.study(problem, 100, 40, method=method)) for _ in range(4)))
"""
REDUCER = """
import public_problems
case = public_problems.CASES["speed-reducer"]()
print(seconds(rb.minimize, case.problem, case.budget, clock=time.process_time))
"""


def process(code: str, source: Path, cache: str) -> tuple[float, float]:
    """The seconds that a new process takes, and the number that it prints."""
    paths = {"PYTHONPATH": f"{source}{os.pathsep}{ROOT / 'experiments'}", "XDG_CACHE_HOME": cache}
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=cache, env=os.environ | paths, text=True)
    return time.perf_counter() - start, json.loads(printed or "0")


def measures(source: Path, repeats: int) -> dict[str, float]:
    first, later, bare = [], [], []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            first.append(process(HEAD + "solve(10)", source, cache)[0])
            later.append(process(HEAD + "solve(11)", source, cache)[0])
            bare.append(process("import jax; jax.numpy.ones(3) + 1", source, cache)[0])
    with tempfile.TemporaryDirectory() as cache:
        found = {
            "seconds for a worst case of 30 calls, with an empty cache": np.median(first),
            "seconds for the same problem with other bounds, in a new process": np.median(later),
            "that time, divided by the time of a process that only starts JAX": np.median(later) / np.median(bare),
        }
        for name, work in SHAPES.items():
            _, ratio = process(HEAD + SECOND.format(work), source, cache)
            found[f"time for a new problem of a known shape, divided by the time to repeat one: {name}"] = ratio
        found["seconds for 100 EGO runs on Branin, once compiled"] = process(HEAD + STUDY, source, cache)[1]
        found["CPU seconds for the speed reducer, with compiling"] = process(HEAD + REDUCER, source, cache)[1]
    return found


def measures_of_revision(revision: str, repeats: int) -> dict[str, float]:
    archive = subprocess.check_output(["git", "archive", "--", revision, "jaxrobust"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        return measures(Path(folder), repeats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("revision", nargs="?")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    ours = measures(ROOT, options.repeats)
    if options.revision is None:
        table(["measure", "result"], ours.items())
    else:
        theirs = measures_of_revision(options.revision, options.repeats)
        rows = ([name, ours[name], theirs[name], ours[name] / theirs[name]] for name in ours)
        table(["measure", "here", options.revision, "ratio"], rows)
