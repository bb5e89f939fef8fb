"""The problem statement: sets, distributions, risk measures and their scaling to the unit cube."""

from jaxrobust._statement import checks, distributions, measures
from jaxrobust._statement.description import digest, encode, name_of
from jaxrobust._statement.distributions import (
    Distribution,
    Gumbel,
    Joint,
    LogNormal,
    Normal,
    TruncatedNormal,
    Uniform,
    Weibull,
)
from jaxrobust._statement.measures import (
    Chance,
    CVaR,
    Mean,
    MeanPlusStd,
    Measure,
    Quantile,
    Variance,
    WorstCase,
    is_joint,
    rarest,
    reduce_outputs,
    upper_quantile,
)
from jaxrobust._statement.problem import Function, Problem, Reliability, Task
from jaxrobust._statement.proportion import Z95, wilson
from jaxrobust._statement.protocol import WARNINGS, Answer, Doubt, Evaluations, Method, P, Status, check_kind
from jaxrobust._statement.sampling import (
    latin_hypercube,
    normal_samples,
    padded_hypercube,
    sobol,
    sobol_table,
    systematic,
)
from jaxrobust._statement.sets import Ball, Box
from jaxrobust._statement.skeleton import array, foreign_parts, join, library, split, traced
from jaxrobust._statement.space import REACH, Space, from_score, to_score
