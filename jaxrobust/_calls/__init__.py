"""Calling the user's simulator, and checking what it returns or returned earlier."""

from jaxrobust._calls import earlier, gaps
from jaxrobust._calls.by_name import (
    holds_entries,
    not_finite,
    numbers_among,
    partial_values,
    returned_names,
    row_of,
    settled_by,
    values_in,
)
from jaxrobust._calls.calls import Calls, Finished, check_workers
from jaxrobust._calls.cluster import DaskExecutor, program_environment
from jaxrobust._calls.earlier import checked_data, problem_and_data
from jaxrobust._calls.guard import Overlap, guarded, raised_outcome
from jaxrobust._calls.interrupts import interruptibly, signals_raising
from jaxrobust._calls.outcome import Outcome, Value, Values, failure_in_words
from jaxrobust._calls.returns import (
    OutputError,
    as_outputs,
    in_order,
    outcome_from,
    readings_of,
    restated_for,
    shape_error,
)
from jaxrobust._calls.simulator import (
    Call,
    call_key,
    check_signature,
    check_simulator,
    evaluate,
    evaluated,
    frozen_simulator,
    frozen_with_parameters,
    has_forward_mode,
    invoke,
    method_key,
    parameter_vector,
    presented_design,
    with_traced_shapes,
)
from jaxrobust._calls.stoppable import CallNotMade, Stoppable
from jaxrobust._calls.thread_check import ThreadCheck, Verdict
