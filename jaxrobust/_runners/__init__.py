"""The stepping loop, driven from Python or compiled, and studies of many runs."""

from jaxrobust._runners.compiled import run
from jaxrobust._runners.driver import Driver, check_memory
from jaxrobust._runners.host import Ledger, SimulatorError, check_simulator, drive, failure_probability, minimize
from jaxrobust._runners.plan import NEARBY_REMEDY, checked_seed, make_plan, takes_nearby_data
from jaxrobust._runners.settling import checked_tolerance, warn_if_idle
from jaxrobust._runners.stepping import hopeless
from jaxrobust._runners.studies import study
