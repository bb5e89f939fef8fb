"""How long a user waits, side by side with the last release. Every run is a new process, on an otherwise idle machine.

python experiments/compiling.py RELEASE [PART ...] [--repeats 1]

RELEASE is the folder of a checkout, or a revision of this repository.
"""

from __future__ import annotations

import argparse
import compileall
import io
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import table

ROOT = Path(__file__).parent.parent
README = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
STATEMENT = README[: README.index("result = rb.minimize")]
WARM_REPEATS = 5
SIGNAL_AFTER = 6.0  # seconds, by when either version is compiling the step

# This prints when the run began and ended, and when each call did.
TIMED_RUN = """
import json, random, time

def timed_run(seconds, budget=30, **options):
    calls = []

    def simulator(x, u):
        began = time.perf_counter()
        time.sleep(seconds(random.Random(x["width"] + x["height"] + u["load"])))
        calls.append((began, time.perf_counter()))
        return beam(x, u)

    minimize = rb.minimize
    began = time.perf_counter()
    minimize(problem.replace(simulator=simulator), budget, **options)
    print(json.dumps([(began, time.perf_counter()), *sorted(calls)]))
"""

Measures = dict[str, float]


@dataclass
class Version:
    """A copy of the package, with a working folder and a cache of its own that are both empty at first."""

    source: Path
    folder: Path

    def start(self, *arguments: str) -> subprocess.Popen[str]:
        inherited = {name: value for name, value in os.environ.items() if not name.endswith(("_CACHE", "_CACHE_DIR"))}
        own = {"PYTHONPATH": str(self.source), "XDG_CACHE_HOME": str(self.folder / "cache")}
        fonts = {"MPLCONFIGDIR": str(self.source / "fonts")}
        settings = {"cwd": self.folder, "env": inherited | own | fonts, "text": True}
        return subprocess.Popen(
            [sys.executable, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, **settings
        )

    def output(self, *arguments: str) -> str:
        process = self.start(*arguments)
        printed, errors = process.communicate()
        if process.returncode:
            raise RuntimeError(errors)
        return printed

    def seconds(self, *arguments: str) -> float:
        began = time.perf_counter()
        self.output(*arguments)
        return time.perf_counter() - began

    def timed_run(self, code: str) -> tuple[np.ndarray, np.ndarray]:
        """The start and the end of the last `timed_run` in the code, and those of each of its calls."""
        last_line = self.output("-c", STATEMENT + TIMED_RUN + code).splitlines()[-1]
        times = np.array(json.loads(last_line))
        return times[0], times[1:]


def readme(version: Version) -> Measures:
    cold = version.seconds("-c", README)
    another = STATEMENT.replace("5000", "4000") + "rb.minimize(problem, budget=30)"
    bare = "import jax; jax.numpy.ones(3) + 1"
    pairs = [(version.seconds("-c", another), version.seconds("-c", bare)) for _ in range(WARM_REPEATS)]
    warm, only_jax = np.median(pairs, axis=0)
    return {
        "seconds for the README's example, with an empty cache": cold,
        "seconds for a problem of that shape in a new process": warm,
        "that time over the time of a process that only starts JAX": warm / only_jax,
    }


def starter(version: Version) -> Measures:
    version.output("-m", "jaxrobust", "init", "beam")
    return {
        "seconds to `solve` the starter file, with an empty cache": version.seconds(*command("solve")),
        "seconds to `report` on it afterwards": version.seconds(*command("report")),
    }


def command(name: str) -> tuple[str, ...]:
    return "-m", "jaxrobust", name, "beam.toml"


FREE = "seconds for the README's `minimize` with free calls and an empty cache"
IDLE = "seconds in which no call runs, if each takes one second"


def idle(version: Version) -> Measures:
    free, _ = version.timed_run("timed_run(lambda draw: 0)")
    shutil.rmtree(version.folder / "cache")
    run, calls = version.timed_run("timed_run(lambda draw: 1)")
    return {
        FREE: np.ptp(free),
        IDLE: np.ptp(run) - np.ptp(calls, axis=1).sum(),
        "seconds before the first of those calls": calls[0, 0] - run[0],
    }


def workers(version: Version) -> Measures:
    """From the twentieth call, when the threads are checked and the models in use, to the start of the last."""
    code = "timed_run(lambda draw: 0, 20, workers=4); timed_run(lambda draw: draw.uniform(0.5, 1.5), 60, workers=4)"
    _, calls = version.timed_run(code)
    first, last = calls[20, 0], calls[-1, 0]
    busy = np.ptp(calls.clip(first, last), axis=1).sum()
    return {
        "percent of their time that four workers stand idle, with such calls": 100 * (1 - busy / (4 * (last - first)))
    }


def signals(version: Version) -> Measures:
    process = version.start("-c", README)
    time.sleep(SIGNAL_AFTER)
    if process.poll() is not None:
        raise RuntimeError(f"the example ended within {SIGNAL_AFTER} s, before the signal")
    began = time.perf_counter()
    process.send_signal(signal.SIGTERM)
    process.communicate()
    return {"seconds from SIGTERM to the exit, while compiling": time.perf_counter() - began}


PARTS: dict[str, Callable[[Version], Measures]] = {
    part.__name__: part for part in (readme, starter, idle, workers, signals)
}


def copy_package(origin: str, folder: Path) -> Path:
    """Copy the package from a checkout or a revision, so that both versions have their bytecode and a list of fonts."""
    if Path(origin).is_dir():
        shutil.copytree(Path(origin, "jaxrobust"), folder / "jaxrobust", ignore=shutil.ignore_patterns("__pycache__"))
    else:
        archive = subprocess.check_output(["git", "archive", "--", origin, "jaxrobust"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    compileall.compile_dir(folder, quiet=1)
    Version(folder, folder).output("-c", "import matplotlib.font_manager")
    return folder


def side_by_side(part: Callable[[Version], Measures], sources: list[Path], repeats: int) -> dict[str, list[float]]:
    """The median of each measure for each version. The versions take turns, so that a slow minute hits both."""
    found: list[list[Measures]] = [[] for _ in sources]
    for _ in range(repeats):
        for source, its_measures in zip(sources, found, strict=True):
            with tempfile.TemporaryDirectory() as folder:
                its_measures.append(part(Version(source, Path(folder))))
    return {name: [np.median([each[name] for each in own]) for own in found] for name in found[0][0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("release")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")

    measures: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory() as folder:
        sources = [
            copy_package(str(ROOT), Path(folder, "here")),
            copy_package(options.release, Path(folder, "release")),
        ]
        for name in options.parts or PARTS:
            found = side_by_side(PARTS[name], sources, options.repeats)
            print(f"{name}: {np.round(list(found.values()), 2).tolist()}", file=sys.stderr, flush=True)
            measures |= found

    if IDLE in measures:
        _, free_in_release = measures[FREE]
        measures["the time in which no call runs, over the release's time with free calls"] = [
            seconds / free_in_release for seconds in measures[IDLE]
        ]
    rows = ([name, here, release, here / release] for name, (here, release) in measures.items())
    table(["measure", "here", "release", "ratio"], rows)


if __name__ == "__main__":
    main()
