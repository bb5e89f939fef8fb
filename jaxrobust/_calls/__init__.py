"""Calling the user's simulator, and checking what it returns or returned earlier."""

from jaxrobust._calls.calls import CallNotMade, Calls, Stoppable, check_workers, guarded, signals_raising
from jaxrobust._calls.earlier import checked_data
from jaxrobust._calls.returns import OutputError, as_outputs, in_order, readings_of
from jaxrobust._calls.simulator import (
    Call,
    Outcome,
    call_key,
    check_signature,
    evaluate,
    evaluated,
    frozen_simulator,
    invoke,
    method_key,
    parameter_vector,
    with_parameters,
)
