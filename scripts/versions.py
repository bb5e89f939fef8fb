"""Run a short set of tests at one end of the versions that jaxrobust supports.

    python3 scripts/versions.py newest    # the newest Python, with the newest JAX and other dependencies
    python3 scripts/versions.py oldest    # the oldest Python, with the minimum versions in pyproject.toml

Further arguments go to pytest, in place of the short set. Each environment is a folder within `.venv`. Its Python comes
from conda-forge if micromamba is installed. Otherwise it is the most suitable one on the PATH.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from environment import HOME, ROOT, Environment, execute

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
OLDEST_PYTHON = PROJECT["requires-python"].removeprefix(">=")
TEST_TOOLS = ["hypothesis", "pandas", "pytest", "pytest-xdist"]

SHARED_TESTS = [
    "tests/test_user_code.py",
    "tests/test_study.py",
    "tests/test_processes.py",
    "tests/test_search.py::test_local_solvers_agree_with_scipy_inside_and_on_the_bounds",
    "tests/test_house.py::test_the_examples_run[README.md]",
]
TESTS = {
    "newest": [
        *SHARED_TESTS,
        "tests/test_solvers.py::test_the_beam_goes_from_check_to_a_verified_report",
        "tests/test_programs.py::test_the_disk_is_used_only_if_it_is_whole_and_private",
    ],
    "oldest": [
        *SHARED_TESTS,
        "tests/test_csv.py",
        "tests/test_tables.py",
        "tests/test_locks.py",
        "tests/test_report.py::test_the_report_is_self_contained_and_keeps_text_as_text",
    ],
}


def working_pythons() -> list[str]:
    """The supported interpreters on the PATH, from the oldest to the newest."""
    oldest_minor = int(OLDEST_PYTHON.split(".")[1])
    found = {sys.version_info.minor: sys.executable}
    for minor in range(oldest_minor, oldest_minor + 20):
        path = shutil.which(f"python3.{minor}")
        # A version manager puts commands on the PATH that fail unless their version is selected.
        if path is not None and subprocess.run([path, "-c", "import venv"], capture_output=True).returncode == 0:
            found.setdefault(minor, path)
    return [found[minor] for minor in sorted(found)]


def interpreter(end: str) -> str | Path:
    """The newest or the oldest Python that can be had."""
    if end == "oldest" and sys.version.startswith(f"{OLDEST_PYTHON}."):
        return sys.executable
    if shutil.which("micromamba") is None:
        print(f"micromamba is not installed, so the {end} Python on the PATH is used.", flush=True)
        return working_pythons()[0 if end == "oldest" else -1]

    prefix = HOME / f"python-{end}"
    python = prefix / ("python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        package = f"python={OLDEST_PYTHON}" if end == "oldest" else "python"
        channel = "--override-channels", "--channel", "conda-forge"
        execute("micromamba", "create", "--yes", "--quiet", "--prefix", prefix, *channel, package)
    return python


def requirements(end: str) -> list[str]:
    """The arguments of `pip install` that choose the dependencies' versions."""
    if end == "newest":
        return ["--upgrade", "--upgrade-strategy", "eager"]
    return [dependency.replace(">=", "==") for dependency in PROJECT["dependencies"]]


def main(end: str, arguments: list[str]) -> None:
    environment = Environment(HOME / end)
    environment.create(interpreter(end))
    environment.install(*requirements(end), *TEST_TOOLS, "--editable", ".")
    report = "import sys, jax; print(f'Testing on Python {sys.version.split()[0]} with jax {jax.__version__}')"
    execute(environment.python, "-c", report)
    environment.test(*(arguments or ["-m", "not slow", *TESTS[end]]))


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in TESTS:
        sys.exit(__doc__)
    main(sys.argv[1], sys.argv[2:])
