"""Install jaxrobust and solve the vibration absorber. Further arguments go to `jaxrobust solve`."""

import sys

from environment import install, run

install()
run("jaxrobust", "solve", "absorber", *sys.argv[1:])
