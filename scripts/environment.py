"""Virtual environments in the checkout, made on first use with the standard library alone."""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
HOME = ROOT / ".venv"


def execute(*command: str | Path, cwd: Path | None = None) -> None:
    """Run a command, and exit with its code if it fails."""
    code = subprocess.run(command, cwd=cwd).returncode
    if code:
        sys.exit(code)


class Environment:
    """A virtual environment in the folder `home`."""

    def __init__(self, home: Path = HOME) -> None:
        if sys.version_info < (3, 11):  # noqa: UP036
            sys.exit(f"jaxrobust needs Python 3.11 or later; this is {sys.version.split()[0]}")
        self.home = home
        self.python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

    def create(self, interpreter: str | Path = sys.executable) -> None:
        """Make the environment with that Python, unless it exists."""
        if not self.python.exists():
            execute(interpreter, "-m", "venv", self.home)

    def install(self, *requirements: str) -> None:
        """Install with pip, for which `.` is the checkout."""
        print(f"Installing into {self.home} ...", flush=True)
        self.run("pip", "install", "--quiet", "--no-compile", *requirements, cwd=ROOT)

    def install_checkout(self, extra: str = "") -> None:
        """Install the checkout with that extra, unless it has been since `pyproject.toml` last changed."""
        stamp = self.home / f"installed-{extra}"
        wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
        if stamp.exists() and stamp.read_text() == wanted:
            return
        self.create()
        self.install("--editable", f".[{extra}]" if extra else ".")
        stamp.write_text(wanted)

    def run(self, module: str, *arguments: str, cwd: Path | None = None) -> None:
        """Run a module in the environment, and exit with its code if it fails."""
        execute(self.python, "-m", module, *arguments, cwd=cwd)

    def test(self, *arguments: str) -> None:
        """Run pytest on all the cores."""
        # The tests start many processes, and without bytecode each would parse all of JAX anew.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        self.run("pytest", "-q", "-n", "auto", "--maxprocesses", "8", "--dist", "worksteal", *arguments, cwd=ROOT)
