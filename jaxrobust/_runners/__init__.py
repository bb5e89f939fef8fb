"""The loops that drive a method: compiled, over many seeds, and from Python."""

from jaxrobust._runners import printing
from jaxrobust._runners.cache import code_stamp
from jaxrobust._runners.calls import CallNotMade, Stoppable, check_workers, guarded
from jaxrobust._runners.compiled import run
from jaxrobust._runners.driver import Driver, check_memory
from jaxrobust._runners.engines import as_key
from jaxrobust._runners.host import Ledger, SimulatorError, check_simulator, drive, failure_probability, minimize
from jaxrobust._runners.plan import Plan, checked_data, checked_seed, hopeless, make_plan
from jaxrobust._runners.programs import Programs, checked_precision
from jaxrobust._runners.repeats import Study, proceed
from jaxrobust._runners.result import ReliabilityResult, Result, Trace, on_host, plain, presented
from jaxrobust._runners.returns import OutputError, as_outputs, in_order, readings_of
from jaxrobust._runners.simulator import (
    Call,
    Outcome,
    call_key,
    check_signature,
    evaluate,
    frozen_simulator,
    invoke,
    parameter_vector,
    with_parameters,
)
from jaxrobust._runners.user_code import Frozen, program_text
