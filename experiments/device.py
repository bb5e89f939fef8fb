"""Studies on JAX's default device beside the same on the CPU: their throughput, and whether they agree.

On a machine with no accelerator, this compares `mode="vmap"` with threads.
"""

from __future__ import annotations

import argparse
import time

import jax
import numpy as np
from common import table
from scipy import stats

import jaxrobust as rb
from jaxrobust._runners import engines
from jaxrobust._runners.repeats import Study

CALLS = {"branin": 40, "f4": 40}
FIRST = 5  # calls that belong to the initial design of both problems
LEAST_SECONDS = 3


def timed(name: str, runs: int, dtype: str, mode: str) -> tuple[rb.Result, float]:
    """The study, and the seconds that it takes once it is compiled. A short one is repeated, and its best time kept."""
    problem = rb.problems.get(name).problem
    if mode == "vmap":  # Choosing the chunk compiles its program.
        study = Study(problem, runs, CALLS[name], 0, None, None, mode, None, dtype)
        with study.precision():
            engines.vectorized(study.programs, None, runs, None, sweep=False)
    else:
        rb.study(problem, 2, CALLS[name], mode=mode, dtype=dtype, progress=False)

    seconds: list[float] = []
    while sum(seconds) < LEAST_SECONDS:
        start = time.perf_counter()
        result = rb.study(problem, runs, CALLS[name], mode=mode, dtype=dtype, progress=False)
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def row(name: str, runs: int, dtype: str) -> list[object]:
    device, seconds = timed(name, runs, dtype, "vmap")
    with jax.default_device(jax.devices("cpu")[0]):
        host, host_seconds = timed(name, runs, dtype, "threads")
    gaps = [rb.problems.get(name).gap(result.x) for result in (device, host)]
    start = np.abs(device.evaluations.outputs - host.evaluations.outputs)[:, :FIRST].max()
    same = stats.ks_2samp(*np.maximum(gaps, 1e-6)).pvalue
    return [name, runs, seconds, host_seconds, seconds / host_seconds, start, *map(np.median, gaps), same]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, nargs="+", default=[24, 100, 400])
    parser.add_argument("--problems", nargs="+", choices=list(CALLS), default=list(CALLS))
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    options = parser.parse_args()
    speed = ["runs", "seconds", "seconds in threads", "ratio"]
    agreement = ["first outputs differ by", "median gap", "median gap in threads", "p-value"]
    header = [f"vmap on {jax.devices()[0].device_kind}", *speed, *agreement]
    table(header, (row(name, runs, options.dtype) for name in options.problems for runs in options.runs))
