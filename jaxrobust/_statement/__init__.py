"""The problem statement: sets, distributions, risk measures and their scaling to the unit cube."""

from jaxrobust._statement import (
    checks,
    distributions,
    families,
    fitting,
    forms,
    labels,
    measures,
    options,
    random_fields,
)
from jaxrobust._statement.answer import Answer, Front
from jaxrobust._statement.blocks import REACH, from_score, to_score
from jaxrobust._statement.correlation import Correlated
from jaxrobust._statement.description import Json, digest, encode, name_of
from jaxrobust._statement.distributions import (
    Distribution,
    Fitted,
    Gumbel,
    Joint,
    LogNormal,
    Normal,
    TruncatedNormal,
    Uniform,
    Weibull,
)
from jaxrobust._statement.entries import Bound, Derived, Entries, Shapes, WorstEntry, entry_names
from jaxrobust._statement.evaluations import Evaluations, NamedEvaluations
from jaxrobust._statement.fitting import fit_distribution
from jaxrobust._statement.forms import Form
from jaxrobust._statement.goals import Limit, Maximize, Minimize
from jaxrobust._statement.groups import Group, groups_of
from jaxrobust._statement.in_words import variables_in_words
from jaxrobust._statement.lattice import Plane
from jaxrobust._statement.lowering import lower
from jaxrobust._statement.measures import (
    Chance,
    CVaR,
    Mean,
    MeanPlusStd,
    Measure,
    Quantile,
    Variance,
    WorstCase,
    upper_quantile,
)
from jaxrobust._statement.nearby import NEARBY_DATA, PARTIAL_ROWS, Held, differ
from jaxrobust._statement.parameters import Parameters
from jaxrobust._statement.precision import default_device, has_float64, in_float64, unrounded
from jaxrobust._statement.problem import Problem
from jaxrobust._statement.proportion import Z95, wilson
from jaxrobust._statement.protocol import Method, P, check_kind
from jaxrobust._statement.random_fields import RandomField
from jaxrobust._statement.reliability import Reliability
from jaxrobust._statement.sampling import (
    ImportanceSample,
    corners,
    independent_samples,
    latin_hypercube,
    normal_samples,
    padded_hypercube,
    sobol,
    sobol_table,
    spread,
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
from jaxrobust._statement.statement import Argument, Given, Statement
from jaxrobust._statement.status import WARNINGS, Doubt, Status
from jaxrobust._statement.task import CALLS_PER_UNIT, Function, Task
from jaxrobust._statement.term_measures import (
    Side,
    crude,
    in_output_units,
    is_joint,
    joint_groups,
    joint_probabilities,
    rarest,
    reduce_outputs,
)
from jaxrobust._statement.terms import ClosedForm, SimulatorOutput, Term
from jaxrobust._statement.translator import Translator
from jaxrobust._statement.variables import (
    Choice,
    Finite,
    Integer,
    Levels,
    Mixed,
    Part,
    Relative,
    Samples,
    Scenarios,
    columns_of,
    parts_of,
)
