"""What the experiments share: saved comparisons, timing, and Markdown tables."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxrobust as rb

RUNS = Path(__file__).parent / "runs"
FIGURES = Path(__file__).parent.parent / "docs" / "figures"


def arguments(description: str | None, parts: Iterable[str], runs: int = 50) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--runs", type=int, default=runs)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    return options


def main(description: str | None, parts: dict[str, Callable[[int], None]], runs: int = 50) -> None:
    """Run the parts named on the command line, and say how long each took."""
    options = arguments(description, parts, runs)
    for name in options.parts or parts:
        start = time.perf_counter()
        parts[name](options.runs)
        print(f"({name}: {time.perf_counter() - start:.0f} s)\n", flush=True)


def compare(problems: Any, methods: dict[str, Any], runs: int, budget: Any, **options: Any) -> Any:
    """Each method with its own initial design, saved as it goes. Delete `RUNS` after a change to the code."""
    folder = RUNS / Path(sys.argv[0]).stem
    return rb.compare(problems, methods, runs, budget, common_start=False, save=folder, **options)


def save_figure(figure: Figure, name: str) -> None:
    figure.set_layout_engine("constrained")
    figure.savefig(FIGURES / f"{name}.png", dpi=80)


def with_spread(values: Any) -> str:
    return f"{np.mean(values):.4g} ± {np.std(values, ddof=1):.2g}"


def vector(values: Any) -> str:
    return ", ".join(f"{value:.4g}" for value in values)


def percent(share: Any) -> str:
    return f"{100 * np.mean(share):.3g}%"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print each row as soon as it is made."""
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float | np.floating) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
    print()


def peer_runs(run: Callable[[int], Any], runs: int) -> tuple[list[Any], float]:
    """A peer at its best: one single-threaded, warmed-up process per core. Returns the results and seconds per run."""
    cores, saved = os.cpu_count() or 1, dict(os.environ)
    os.environ.update({f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "RAYON", "OPENTURNS")})
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"), run, (-1,)) as pool:
        list(pool.map(time.sleep, [1.0] * cores))
        timed = list(pool.map(_timed, [run] * runs, range(runs)))
    os.environ.clear()
    os.environ.update(saved)
    return [result for result, _ in timed], sum(seconds for _, seconds in timed) / cores / runs


def _timed(run: Callable[[int], Any], seed: int) -> tuple[Any, float]:
    start = time.perf_counter()
    return run(seed), time.perf_counter() - start


def timed_study(problem: Any, runs: int, budget: int, method: Any = None) -> tuple[rb.Result, float, float]:
    """A study, and the seconds that it takes with compiling and without."""
    start = time.perf_counter()
    result = rb.study(problem, runs, budget, method=method)
    cold = time.perf_counter() - start
    rb.study(problem, runs, budget, method=method)
    return result, cold, time.perf_counter() - start - cold


def peak_gigabytes() -> float:
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that compile times and peak memory owe nothing to what ran before."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
