"""What compiling costs a user, side by side with another revision of this repository.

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
            "a 30-call worst case with an empty cache, s": np.median(first),
            "other bounds in a new process, s": np.median(later),
            "that over a process that only starts JAX": np.median(later) / np.median(bare),
        }
        for name, work in SHAPES.items():
            found[f"a second problem over a repeated call: {name}"] = process(
                HEAD + SECOND.format(work), source, cache
            )[1]
        found["100 warm EGO runs on Branin, s"] = process(HEAD + STUDY, source, cache)[1]
        found["the speed reducer with compiling, CPU s"] = process(HEAD + REDUCER, source, cache)[1]
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("revision", nargs="?", default="HEAD")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.check_output(["git", "archive", "--", options.revision, "jaxrobust"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(other, filter="data")
        ours, theirs = (measures(source, options.repeats) for source in (ROOT, Path(other)))
    table(["", "here", options.revision, "ratio"], ([k, ours[k], theirs[k], ours[k] / theirs[k]] for k in ours))
