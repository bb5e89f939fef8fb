"""Install jaxrobust and solve the vibration absorber. Further arguments go to `jaxrobust solve`."""

import sys

from environment import Environment

environment = Environment()
environment.install_checkout()
environment.run("jaxrobust", "solve", "absorber", *sys.argv[1:])
