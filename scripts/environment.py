"""A virtual environment in the checkout, made on first use with the standard library alone."""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
HOME = ROOT / ".venv"
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extra: str = "") -> None:
    """Install the checkout with that extra, unless it has been since `pyproject.toml` last changed."""
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"jaxrobust needs Python 3.11 or later; this is {sys.version.split()[0]}")
    stamp, wanted = HOME / f"installed-{extra}", hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing into {HOME} ...", flush=True)
    if not PYTHON.exists():
        venv.create(HOME, with_pip=True)
    run("pip", "install", "--quiet", "--no-compile", "--editable", f".[{extra}]" if extra else ".", cwd=ROOT)
    stamp.write_text(wanted)


def run(module: str, *arguments: str, cwd: Path | None = None) -> None:
    """Run a module in the environment, and exit with its code if it fails."""
    if code := subprocess.run([PYTHON, "-m", module, *arguments], cwd=cwd).returncode:
        sys.exit(code)
