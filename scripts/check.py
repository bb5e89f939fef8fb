"""Install jaxrobust with its test tools, then lint, type-check and test it. Further arguments go to pytest."""

import sys

from environment import ROOT, Environment

environment = Environment()
environment.install_checkout("test")
environment.run("ruff", "check", ".", cwd=ROOT)
environment.run("ruff", "format", "--check", ".", cwd=ROOT)
environment.run("mypy", cwd=ROOT)
environment.test(*sys.argv[1:])
