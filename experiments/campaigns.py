"""What parallel calls gain on a slow simulator, and how quickly the command answers.

python experiments/campaigns.py [--sleep 5] [--seeds 3] [--budget 80] [--gap 1e-3]

Every measurement is a new process, so start-up and compilation count. The compilation cache starts empty, and one
run of each kind without sleeping fills it, as earlier work on the same problem would.
"""

from __future__ import annotations

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxrobust as rb

PROBLEM = """
[design]
a = [-5, 10]
b = [0, 15]
[simulator]
python = "model.py:branin"
"""
MODEL = """
import json, math, os, time

def branin(x):
    time.sleep(float(os.environ["SLEEP"]))
    a, b = x
    valley = b - 5.1 * a**2 / (4 * math.pi**2) + 5 * a / math.pi - 6
    value = valley**2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(a) + 10
    with open("finished.log", "a") as log:
        log.write(json.dumps([time.time(), value]) + "\\n")
    return value
"""
COMMAND = [sys.executable, "-m", "jaxrobust"]


def environment(folder, sleep=0.0):
    """Return the variables that give a command its own cache, and the simulator its duration."""
    return os.environ | {"JAXROBUST_CACHE": str(folder / "compiled"), "SLEEP": str(sleep)}


def timed(folder, *arguments):
    """Run the command once, and return its seconds and what it printed."""
    began = time.perf_counter()
    run = subprocess.run([*COMMAND, *arguments], cwd=folder, env=environment(folder), capture_output=True, text=True)
    if run.returncode:
        raise SystemExit(run.stderr)
    return time.perf_counter() - began, run.stdout


def time_to_gap(folder, workers, seed, sleep, budget, target):
    """Return the seconds and the calls until a call is at or below `target`. Both are infinite if none is."""
    log = folder / "finished.log"
    log.write_text("")
    options = ["--workers", workers, "--seed", seed, "--budget", budget, "--campaign", f"{time.time_ns()}.campaign"]
    command = [*COMMAND, "solve", "branin.toml", "--no-figure", "--no-progress", *map(str, options)]
    began = time.time()
    with subprocess.Popen(command, cwd=folder, env=environment(folder, sleep), stdout=subprocess.DEVNULL) as driver:
        while True:
            ended = driver.poll() is not None
            for calls, line in enumerate(log.read_text().split("\n")[:-1], 1):
                when, value = json.loads(line)
                if value <= target:
                    driver.kill()
                    return when - began, calls
            if ended and driver.returncode:
                raise SystemExit("the run failed")
            if ended:
                return np.inf, np.inf
            time.sleep(0.1)


def repeated_ask(folder, file, simulator, repeats):
    """Return the seconds of the first `ask` and of the later ones, each of which has to fit a model."""
    problem = rb.load_problem(folder / file)
    boxes = [box for box in (problem.design, problem.environment) if box]
    lower = np.concatenate([box.lower for box in boxes])
    upper = np.concatenate([box.upper for box in boxes])
    points = np.random.default_rng(0).uniform(lower, upper, (20, len(lower)))
    names = ",".join([*problem.variable_names, *problem.output_names])
    rows = [[*point, *simulator(point)] for point in points]
    np.savetxt(folder / "earlier.csv", rows, delimiter=",", header=names, comments="")
    timed(folder, "import", file, "earlier.csv")
    seconds = []
    for _ in range(repeats + 2):
        elapsed, printed = timed(folder, "ask", file)
        call, *point = printed.splitlines()[1].split(",")[: 1 + len(lower)]
        outputs = zip(problem.output_names, simulator(np.array(point, float)), strict=True)
        timed(folder, "tell", file, "--call", call, *(f"{name}={value}" for name, value in outputs))
        seconds.append(elapsed)
    return seconds[0], seconds[2:]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sleep", type=float, default=5.0, help="seconds that each call takes")
    parser.add_argument("--seeds", type=int, default=3, help="0 leaves out the comparison of workers")
    parser.add_argument("--budget", type=int, default=80)
    parser.add_argument("--gap", type=float, default=1e-3, help="the distance from Branin's minimum to reach")
    parser.add_argument("--repeats", type=int, default=5, help="of each timed command")
    options = parser.parse_args()
    target = rb.problems.get("branin").optimum + options.gap
    print("| measure | median | range |\n|---|---|---|")

    def row(label, values, unit):
        middle = statistics.median(values)
        print(f"| {label} | {middle:.3g}{unit} | {min(values):.3g} to {max(values):.3g}{unit} |", flush=True)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "branin.toml").write_text(PROBLEM)
        (folder / "model.py").write_text(MODEL)
        (folder / "absorber.toml").write_text(
            "budget = 100\n[design]\nzeta2 = [0, 1]\nT = [1e-3, 2]\n[environment]\nbeta = [0, 2.5]\n"
        )
        row("`jaxrobust --help`", [timed(folder, "--help")[0] for _ in range(options.repeats)], " s")
        absorber = rb.problems.get("absorber").problem.simulator
        first, later = repeated_ask(folder, "absorber.toml", lambda p: [float(absorber(p[:2], p[2:]))], options.repeats)
        row("first `jaxrobust ask` on the absorber", [first], " s")
        row("repeated `jaxrobust ask`", later, " s")
        seconds = {}
        for workers in (1, 4) if options.seeds else ():
            time_to_gap(folder, workers, 0, 0.0, options.budget, -np.inf)
            runs = [
                time_to_gap(folder, workers, s, options.sleep, options.budget, target) for s in range(options.seeds)
            ]
            seconds[workers], calls = np.transpose(runs)
            row(
                f"{workers} worker(s), {options.sleep:g} s a call: time to a gap of {options.gap:g}",
                seconds[workers],
                " s",
            )
            row(f"{workers} worker(s): calls to that gap", calls, "")
        if seconds:
            row("how much sooner with 4 workers", seconds[1] / seconds[4], " times")


if __name__ == "__main__":
    main()
