"""The problem statement: sets, distributions, risk measures and their scaling to the unit cube."""

from jaxrobust._statement import checks, distributions, forms, labels, measures, options
from jaxrobust._statement.blocks import REACH, from_score, to_score
from jaxrobust._statement.description import Json, digest, encode, name_of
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
from jaxrobust._statement.forms import Form
from jaxrobust._statement.goals import Goals, Limit, Maximize, Minimize
from jaxrobust._statement.measures import (
    Chance,
    CVaR,
    Mean,
    MeanPlusStd,
    Measure,
    Quantile,
    Shifted,
    Variance,
    WorstCase,
    crude,
    is_joint,
    rarest,
    reduce_outputs,
    upper_quantile,
)
from jaxrobust._statement.parameters import Parameters
from jaxrobust._statement.precision import default_device, has_float64, in_float64, unrounded
from jaxrobust._statement.problem import Problem, Reliability
from jaxrobust._statement.proportion import Z95, wilson
from jaxrobust._statement.protocol import (
    WARNINGS,
    Answer,
    Doubt,
    Evaluations,
    Front,
    Method,
    NamedEvaluations,
    P,
    Status,
    check_kind,
)
from jaxrobust._statement.sampling import (
    independent_samples,
    latin_hypercube,
    normal_samples,
    padded_hypercube,
    sobol,
    sobol_table,
    systematic,
)
from jaxrobust._statement.sets import Ball, Box
from jaxrobust._statement.skeleton import (
    Node,
    array,
    foreign_parts,
    is_own,
    is_plain,
    join,
    known,
    library,
    split,
    traced,
)
from jaxrobust._statement.space import Space
from jaxrobust._statement.task import CALLS_PER_UNIT, Function, Statement, Task
from jaxrobust._statement.variables import (
    Choice,
    Finite,
    Integer,
    Levels,
    Mixed,
    Relative,
    Samples,
    Scenarios,
    columns_of,
    parts_of,
)
