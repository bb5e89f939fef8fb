"""Solve filter.toml, then check the reported worst case against a sweep of the tolerances in ngspice.

python experiments/ngspice/check.py [--levels 5]
"""

import argparse
import itertools
import shutil
import tempfile
import tomllib
from pathlib import Path

import numpy as np

import jaxrobust as rb

HERE = Path(__file__).resolve().parent
TEXTBOOK = [12508.0, 10e3, 20.251e-9, 10e-9]  # The Butterworth values for ideal parts.


def swept_worst_case(problem, x, levels):
    """The largest output over a full grid of the tolerances, corners included."""
    box = problem.environment
    grid = itertools.product(*np.linspace(box.lower, box.upper, levels).T)
    return max(problem.simulator(np.asarray(x), np.array(u))[0] for u in grid)


def solve(folder):
    """The problem and its result, with the calls' folders under `folder`."""
    for name in ("filter.toml", "filter.cir"):
        shutil.copy(HERE / name, folder)
    settings = tomllib.loads((HERE / "filter.toml").read_text())
    problem = rb.load_problem(Path(folder, "filter.toml"))
    return problem, rb.minimize(problem, settings["budget"], seed=settings["seed"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--levels", type=int, default=5, help="values of each tolerance in the sweep")
    levels = parser.parse_args().levels
    with tempfile.TemporaryDirectory() as folder:
        problem, result = solve(folder)
        swept = swept_worst_case(problem, result.x, levels)
        textbook = swept_worst_case(problem, TEXTBOOK, levels)
    error = abs(result.value / swept - 1)
    print(result, end="\n\n")
    print("| worst deviation | dB |\n|---|---|")
    print(f"| reported after {result.calls} calls | {result.value:.5f} |")
    print(f"| sweep of {levels**4} tolerance combinations | {swept:.5f} ({error:.3%} apart) |")
    print(f"| the same sweep for the textbook values | {textbook:.5f} |")
    return int(error > 0.01)


if __name__ == "__main__":
    raise SystemExit(main())
