"""Solve the two problem files whose solvers return arrays, and check each answer by brute force.

python experiments/solver_curves.py [beam] [filter] [--seeds 3] [--budget 60]

The brute force shares nothing with jaxrobust but the input deck. SciPy's SLSQP finds the optimum with a constraint for
each entry at each corner of the uncertainty, and a full grid of the uncertainty is then run at jaxrobust's design.
"""

import argparse
import functools
import itertools
import re
import shutil
import subprocess
import tempfile
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize

import jaxrobust as rb

HERE = Path(__file__).resolve().parent
FREQUENCIES = np.geomspace(100, 10e3, 81)


class Case(NamedTuple):
    """A problem file, and the same problem without jaxrobust.

    Attributes:
        file: the problem file.
        call: from the values of all the variables, by name, to the objective and to each entry's excess over its limit.
        start: where the brute force starts.
        unit: that of the excess.
    """

    file: Path
    call: Callable[[dict[str, float]], tuple[float, np.ndarray]]
    start: dict[str, float]
    unit: str


def run(deck, values, command, result=None):
    """Fill in a deck, run its solver, and return the rows of its result that start with a whole number."""
    text = re.sub(r"\{\{(\w+)\}\}", lambda field: f"{values[field[1]]:.12e}", deck.read_text())
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, deck.name).write_text(text)
        shutil.copy(HERE / "calculix" / "mesh1.inp", folder)
        printed = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
        lines = (Path(folder, result).read_text() if result else printed).splitlines()
    return [row for row in map(str.split, lines) if row and row[0].isdigit()]


def beam(values):
    rows = run(HERE / "calculix" / "stepped.inp", values, ["ccx", "stepped"], "stepped.dat")
    stress = np.array([float(row[2]) for row in rows if len(row) == 8])
    mass = 7.85e-3 * values["width"] * np.mean([values[f"height_{step}"] for step in (1, 2, 3, 4)])
    return mass, np.concatenate([stress - 150, -150 - stress])


def low_pass(values):
    rows = run(
        HERE / "ngspice" / "mask.cir", values | {"R2": 10e3}, ["ngspice", "--batch", "--no-spiceinit", "mask.cir"]
    )
    gain = np.array([float(row[2]) for row in rows])[::5]  # The deck takes five steps to each point of the axis.
    upper = np.where(FREQUENCIES < 2500, 1, -12 - 24 * np.log(FREQUENCIES / 2500) / np.log(4))
    return np.interp(3000, FREQUENCIES, gain), np.concatenate([gain - upper, -1 - gain[FREQUENCIES < 1001]])


CASES = {
    "beam": Case(
        HERE / "calculix" / "stepped.toml",
        beam,
        {"width": 40, "height_1": 90, "height_2": 80, "height_3": 70, "height_4": 50},
        "MPa",
    ),
    "filter": Case(HERE / "ngspice" / "mask.toml", low_pass, {"R1": 10e3, "C1": 25e-9, "C2": 8e-9}, "dB"),
}


def ranges(case, table):
    """The bounds of each variable of a table that has any. A vector's hold for each of its entries."""
    stated = tomllib.loads(case.file.read_text())[table]
    names = case.start if table == "design" else stated
    entries = {name: stated.get(name) or stated[name.rpartition("_")[0]] for name in names}
    return {name: own if isinstance(own, list) else [own["lower"], own["upper"]] for name, own in entries.items()}


def swept(case, design, levels):
    """The objective and the excesses of a design at each point of a full grid of the uncertainty."""
    bounds = ranges(case, "environment")
    grid = itertools.product(*(np.linspace(*ends, levels) for ends in bounds.values()))
    calls = [case.call(design | dict(zip(bounds, point, strict=True))) for point in grid]
    return np.array([objective for objective, _ in calls]), np.array([excess for _, excess in calls])


def optimum(case):
    """The least worst-case objective. The variables are the design's logarithms, and a bound on the objective."""

    @functools.cache
    def at_corners(logs):
        return swept(case, dict(zip(case.start, np.exp(logs), strict=True)), 2)

    def slack(z):
        objectives, excesses = at_corners(tuple(z[:-1]))
        return np.concatenate([z[-1] - objectives, -excesses.ravel()])

    start = np.log(list(case.start.values()))
    found = optimize.minimize(
        lambda z: z[-1],
        [*start, at_corners(tuple(start))[0].max()],
        method="SLSQP",
        bounds=[*np.log(list(ranges(case, "design").values())), (None, None)],
        constraints={"type": "ineq", "fun": slack},
        options={"eps": 1e-3, "ftol": 1e-4},  # The step suits the seven digits that CalculiX prints.
    )
    if slack(found.x).min() < -1e-2:
        raise RuntimeError(f"the brute force found no feasible design: {found.message}")
    return found.fun


def solve(case, seed, budget=None):
    """The result of the problem file, and its design by name."""
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(case.file.parent, Path(folder, "case"), ignore=shutil.ignore_patterns("*.campaign*"))
        problem = rb.load_problem(copy / case.file.name)
        result = rb.minimize(problem, budget or tomllib.loads(case.file.read_text())["budget"], seed=seed)
    return result, dict(zip(problem.variable_names, result.x, strict=False))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--budget", type=int, help="in place of the file's")
    parser.add_argument("--levels", type=int, default=3, help="values of each uncertain variable in the grid")
    arguments = parser.parse_args()
    print("| problem | seed | calls | reported | on the grid | optimum | worst excess on the grid | warnings |")
    print("|---" * 8 + "|")
    for name in arguments.cases:
        case = CASES[name]
        best = optimum(case)
        for seed in range(arguments.seeds):
            result, design = solve(case, seed, arguments.budget)
            objectives, excesses = swept(case, design, arguments.levels)
            cells = [f"{value:.4f}" for value in (result.value, objectives.max(), best)]
            excess = f"{excesses.max():.2g} {case.unit}"
            print(f"| {name} | {seed} | {result.calls} | {' | '.join(cells)} | {excess} | {len(result.warnings)} |")


if __name__ == "__main__":
    main()
