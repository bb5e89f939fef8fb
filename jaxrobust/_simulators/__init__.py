"""Simulators that a problem file names: external programs, Python functions and formulas."""

from jaxrobust._simulators import external
from jaxrobust._simulators.axes import Axis
from jaxrobust._simulators.external import Command
from jaxrobust._simulators.formulas import DerivedFormula, DesignFormula, Formula, VariablePlace
from jaxrobust._simulators.functions import NamedFunction
from jaxrobust._simulators.outputs import STDOUT, CallFailed, Outputs, needed_outputs, values_of, with_companions
from jaxrobust._simulators.placeholder_values import EXTRAS, discrete_names, placeholders
from jaxrobust._simulators.readings import REDUCTIONS
from jaxrobust._simulators.readout import Place
from jaxrobust._simulators.templates import Template
from jaxrobust._simulators.units import are_equal_units
