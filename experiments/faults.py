"""A campaign under random kills, signals, locks and dying workers. No finished call may be lost, repeated or blamed.

python experiments/faults.py [--faults 1000] [--seed 0]
"""

from __future__ import annotations

import argparse
import collections
import contextlib
import json
import multiprocessing
import os
import signal
import sqlite3
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import jaxrobust as rb

FAULTS = (
    "kill the driver",
    "signal the driver",
    "hang up",
    "signal the whole job",
    "kill a program",
    "kill a worker",
    "lock",
)
PER_CAMPAIGN = 25
PROBLEM = """
[design]
x = [0, 1]
[objective]
name = "y"
[simulator]
command = ["sh", "-c", "echo {{call}} >> \\"$0/started\\"; sleep 0.03; echo y = {{x}}", "{{here}}"]
"""
METHOD = rb.methods.CMAES(population=8, restarts=1000)


def drive(folder: Path, pooled: bool) -> None:
    """Run the campaign, as a job of its own, until something ends it."""
    os.setsid()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("fork")) if pooled else None
    with rb.Campaign(
        rb.load_problem(folder / "p.toml"), folder / "p.campaign", budget=10_000, method=METHOD
    ) as campaign:
        try:
            campaign.run(workers=2, executor=pool)
        finally:
            for child in multiprocessing.active_children():
                child.kill()


def record(folder: Path) -> dict[int, tuple[Any, ...]]:
    """Return the stored point, outputs and error of each finished call, read without the package."""
    with contextlib.closing(sqlite3.connect(folder / "p.campaign", timeout=60)) as database:
        return {
            call: tuple(rest) for call, *rest in database.execute("SELECT call, point, outputs, error FROM evaluations")
        }


def is_right(point: str, outputs: str | None, error: str | None) -> bool:
    """Return whether a stored call succeeded, and has the value that the program prints for its point."""
    return error is None and outputs is not None and json.loads(point) == [json.loads(outputs)["y"]]


def started(folder: Path) -> list[int]:
    """Return the number of each call that the program has begun, in order."""
    return list(map(int, (folder / "started").read_text().split()))


def send(processes: Any, number: int) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.send_signal(number)


def strike(fault: str, driver: psutil.Process, folder: Path, rng: np.random.Generator) -> None:
    """Inflict one fault on a running job."""
    family = driver.children(recursive=True)
    if fault == "signal the whole job":
        for process in rng.permutation(np.array([driver, *family], object)):
            send([process], signal.SIGTERM)
            time.sleep(rng.uniform(0, 0.02))
    elif fault in ("kill a program", "kill a worker"):
        send(driver.children()[:1], signal.SIGKILL)
    elif fault == "lock":
        with contextlib.closing(sqlite3.connect(folder / "p.campaign", timeout=60)) as reader:
            reader.execute("BEGIN")
            reader.execute("SELECT * FROM settings").fetchall()
            time.sleep(rng.uniform(0.05, 0.3))
            send([driver], signal.SIGKILL)
    else:
        send([driver], {"kill the driver": signal.SIGKILL, "hang up": signal.SIGHUP}.get(fault, signal.SIGTERM))


def endure(folder: Path, faults: list[str], rng: np.random.Generator) -> collections.Counter[str]:
    """Resume a campaign after each fault, and count its finished calls and those lost, repeated or blamed."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["jaxrobust._campaign", "scipy.linalg"])
    (folder / "p.toml").write_text(PROBLEM)
    (folder / "started").write_text("")
    counts = collections.Counter(lost=0, repeated=0, blamed=0)
    held: dict[int, tuple[Any, ...]] = {}
    for fault in faults:
        before = len(started(folder))
        job = context.Process(target=drive, args=(folder, fault == "kill a worker"))
        job.start()
        while len(started(folder)) < before + 3:
            if not job.is_alive():
                raise RuntimeError("the campaign did not resume")
            time.sleep(0.005)
        time.sleep(rng.uniform(0, 0.1))
        strike(fault, psutil.Process(job.pid), folder, rng)
        job.join(0.15 if fault == "kill a program" else 20)  # A run goes on after it has lost a program.
        job.terminate()
        job.join()
        rb.Campaign(rb.load_problem(folder / "p.toml"), folder / "p.campaign").close()
        now = record(folder)
        counts["lost"] += sum(now.get(call) != row for call, row in held.items())
        counts["repeated"] += len(held.keys() & set(started(folder)[before:]))
        # A call makes room for the next only once it is kept, so all but the last two were finished.
        counts["lost"] += max(len(set(started(folder)) - now.keys()) - 2, 0)
        held = now
    counts["blamed"] = sum(not is_right(*cells) for cells in held.values())
    return counts + collections.Counter(calls=len(held))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    total = collections.Counter[str]()
    rng = np.random.default_rng(options.seed)
    for first in range(0, options.faults, PER_CAMPAIGN):
        count = min(PER_CAMPAIGN, options.faults - first)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
            total += endure(Path(name), list(rng.choice(FAULTS, count)), rng)
        figures = ", ".join(f"{total[kind]} {kind}" for kind in ("calls", "lost", "repeated", "blamed"))
        print(f"{first + count} faults: {figures}", flush=True)
    sys.exit(set(total) != {"calls"})
