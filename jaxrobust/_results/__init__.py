"""What a run returns."""

from jaxrobust._results import printing
from jaxrobust._results.result import (
    RAISED,
    Origin,
    ReliabilityResult,
    Result,
    Trace,
    assemble,
    attached,
    on_host,
    plain,
    presented,
)
