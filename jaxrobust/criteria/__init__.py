"""Infill criteria: functions of a predicted mean and standard deviation, for minimization.

All broadcast over their arguments and have finite gradients everywhere, `std = 0` included. In the equations, `Y` is
an objective and `G` is a constraint or a limit state, each normal with the given mean and standard deviation. `cdf` and
`pdf` are those of the standard normal distribution.

Examples:
    Of two points with the same mean, the less certain has the greater expected improvement.

    >>> bool(rb.criteria.expected_improvement(1.0, 0.5, 0.8) > rb.criteria.expected_improvement(1.0, 0.1, 0.8))
    True
"""

from jaxrobust.criteria._feasibility import (
    contour_improvement,
    deviation_number,
    expected_feasibility,
    expected_margin,
    log_probability_of_feasibility,
    probability_of_feasibility,
)
from jaxrobust.criteria._improvement import (
    expected_deterioration,
    expected_improvement,
    expected_quantile_improvement,
    log_expected_improvement,
    log_expected_quantile_improvement,
    probability_of_improvement,
)
from jaxrobust.criteria._maximum import expected_improvement_of_maximum, log_expected_improvement_of_maximum

__all__ = [
    "contour_improvement",
    "deviation_number",
    "expected_deterioration",
    "expected_feasibility",
    "expected_improvement",
    "expected_improvement_of_maximum",
    "expected_margin",
    "expected_quantile_improvement",
    "log_expected_improvement",
    "log_expected_improvement_of_maximum",
    "log_expected_quantile_improvement",
    "log_probability_of_feasibility",
    "probability_of_feasibility",
    "probability_of_improvement",
]
