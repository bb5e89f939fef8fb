"""What a run returns."""

from jaxrobust._results import dependence
from jaxrobust._results.assembling import assemble, attached
from jaxrobust._results.curves import Curve, Entry
from jaxrobust._results.result import (
    Origin,
    ReliabilityResult,
    Result,
    on_host,
    plain,
    presented,
)
from jaxrobust._results.trace import COLUMNS, Trace, is_settled, settled_since
