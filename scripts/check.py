"""Install jaxrobust with its test tools, then lint, type-check and test it. Further arguments go to pytest."""

import os
import sys

from environment import ROOT, install, run

install("test")
run("ruff", "check", ".", cwd=ROOT)
run("ruff", "format", "--check", ".", cwd=ROOT)
run("mypy", cwd=ROOT)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # the tests start many processes, and each would compile JAX anew
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
run("pytest", "-q", "-n", "auto", "--maxprocesses", "8", "--dist", "worksteal", *sys.argv[1:], cwd=ROOT)
