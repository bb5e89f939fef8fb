"""jaxrobust beside other libraries (`pip install ".[peers]"`), each given every core. Run it on a quiet machine.

`--runs` is the size of our studies. The peers make fewer runs, as the tables say.
"""

from __future__ import annotations

import functools
import os
import time

import numpy as np
import peer_loops
import stated_problems
from common import in_fresh_process, main, peak_gigabytes, peer_runs, percent, table, timed_study

import jaxrobust as rb

QUICK_PEERS = ("egobox", 12), ("genoxide", 12)  # Each makes at most so many runs.
SLOW_PEER_RUNS = 2


def ours(name, runs, budget, initial=None):
    """The designs, values and calls, the seconds with and without compiling, and the peak memory."""
    method = rb.methods.EGO(initial=initial) if initial else None
    result, cold, warm = timed_study(rb.problems.get(name).problem, runs, budget, method)
    return result.x, result.value, result.calls, cold, warm, peak_gigabytes()


def ego(runs, peers=QUICK_PEERS):
    def rows():
        for name, initial, budget in (("branin", 10, 40), ("hartmann6", 30, 80)):
            benchmark = rb.problems.get(name)
            x, _, _, cold, warm, memory = in_fresh_process(ours, name, runs, budget, initial)
            gaps, label = benchmark.gap(x), f"jaxrobust (compiles in {cold - warm:.1f} s, {memory:.2f} GB)"
            yield name, label, runs, np.median(gaps), gaps.mean(), warm / runs, "", ""
            for peer, most in peers:
                count = min(runs, most)
                run = functools.partial(getattr(peer_loops, f"{peer}_ego"), name, initial, budget)
                designs, seconds = peer_runs(run, count)
                gaps = benchmark.gap(np.array(designs))
                yield (
                    name,
                    peer,
                    count,
                    np.median(gaps),
                    gaps.mean(),
                    seconds,
                    seconds * runs / warm,
                    seconds * runs / cold,
                )

    table(["", "library", "runs", "median regret", "mean", "s per run", "our speed-up, warm", "compiling"], rows())


def beside_botorch(name, loop, budget, runs, peer_count):
    benchmark = rb.problems.get(name)
    x, _, _, _, warm, _ = in_fresh_process(ours, name, runs, budget)
    designs, seconds = peer_runs(functools.partial(loop, name, budget), peer_count)
    rows = [
        ("jaxrobust", benchmark.gap(x), warm / runs),
        ("BoTorch", benchmark.gap(np.array(designs)), seconds),
    ]
    header = [f"{name}, {budget} calls", "runs", "median true gap", "mean", "s per run"]
    table(header, [(label, len(gaps), np.median(gaps), gaps.mean(), each) for label, gaps, each in rows])
    print(f"Speed-up, warm: {seconds * runs / warm:.3g}")


def mixed(runs):
    def ours(problem, seed):
        start = time.perf_counter()
        return rb.minimize(problem, peer_loops.MIXED_CALLS, seed=seed), time.perf_counter() - start

    def best_so_far(problem, result):
        values, *limits = np.transpose([problem.rows(row) for row in result.evaluations.outputs])
        return np.minimum.accumulate(np.where(np.max(limits, 0) <= 0, values, np.inf))

    def rows():
        for name, optimum in (("mixed-branin", -0.814299), ("pressure-vessel", 6059.714)):
            problem = stated_problems.CASES[name]().problem
            results, times = zip(*(ours(problem, seed) for seed in range(runs)), strict=True)
            theirs, seconds = peer_runs(functools.partial(peer_loops.egobox_mixed, name), min(runs, 4))
            for label, curves, each in (
                ("jaxrobust", [best_so_far(problem, result) for result in results], np.median(times)),
                ("egobox", theirs, seconds * os.cpu_count()),
            ):
                errors = [np.abs(curve / optimum - 1) for curve in curves]
                calls = [1 + (e <= 0.01).argmax() if e[-1] <= 0.01 else np.inf for e in errors]
                yield name, label, len(curves), np.median(calls), percent(np.median([e[-1] for e in errors])), each

    table(["60 calls", "library", "runs", "median calls to 1%", "median error", "s for one run"], rows())


def reliability(runs):
    def rows():
        for name, budget in (("four-branch", 63), ("oscillator", 30)):
            _, values, calls, _, warm, _ = in_fresh_process(ours, name, runs, budget)
            found, seconds = peer_runs(functools.partial(peer_loops.openturns_active, name, budget), SLOW_PEER_RUNS)
            for label, (ps, counts), each in (
                ("jaxrobust", (values, calls), warm / runs),
                ("OpenTURNS", np.transpose(found), seconds),
            ):
                error = np.median(np.abs(ps / rb.problems.get(name).optimum - 1))
                yield name, label, len(ps), np.mean(counts), percent(error), each

    table(["", "library", "runs", "calls", "median error", "s per run"], rows())


if __name__ == "__main__":
    parts = {
        "ego": ego,
        "ego-botorch": lambda runs: ego(runs, [("botorch", SLOW_PEER_RUNS)]),
        "noisy": lambda runs: beside_botorch("noisy-branin", peer_loops.botorch_noisy, 100, runs, 6),
        "minmax": lambda runs: beside_botorch("absorber", peer_loops.botorch_minmax, 100, runs, SLOW_PEER_RUNS),
        "reliability": reliability,
        "mixed": mixed,
    }
    main(__doc__, parts)
