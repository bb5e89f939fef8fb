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

CALLS = {"branin": 40, "f4": 40}
FIRST = 5  # calls that belong to the initial design of both problems


def timed(name: str, runs: int, dtype: str, mode: str) -> tuple[rb.Result, float, float]:
    """The study, the seconds that compiling took, and the runs a second after that."""
    times = [time.perf_counter()]
    for _ in range(4):
        result = rb.study(rb.problems.get(name).problem, runs, CALLS[name], mode=mode, dtype=dtype, progress=False)
        times.append(time.perf_counter())
    cold, *warm = np.diff(times)
    return result, cold - min(warm), runs / min(warm)


def row(name: str, runs: int, dtype: str) -> list[object]:
    device, compiling, rate = timed(name, runs, dtype, "vmap")
    with jax.default_device(jax.devices("cpu")[0]):
        host, _, host_rate = timed(name, runs, dtype, "threads")
    gaps = [rb.problems.get(name).gap(result.x) for result in (device, host)]
    start = np.abs(device.evaluations.outputs - host.evaluations.outputs)[:, :FIRST].max()
    same = stats.ks_2samp(*np.maximum(gaps, 1e-6)).pvalue
    return [name, compiling, rate, host_rate, rate / host_rate, start, *map(np.median, gaps), same]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=48)
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    options = parser.parse_args()
    speed = ["seconds to compile", "runs a second", "the same in threads", "ratio"]
    agreement = ["first outputs differ by", "median gap", "median gap in threads", "p-value"]
    header = [f"vmap on {jax.devices()[0].device_kind}", *speed, *agreement]
    table(header, (row(name, options.runs, options.dtype) for name in CALLS))
