"""The table of terms: what a method minimizes, and what it keeps below zero."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement.measures import Measure
from jaxrobust._statement.term_measures import Exceedance

Values = TypeVar("Values", np.ndarray, Array)
DesignFunction = Callable[[Array], Array]


def function_identity(function: object) -> Hashable:
    """What two references to one function have in common. A user's callable need not be hashable itself."""
    if inspect.ismethod(function):
        return id(function.__self__), id(function.__func__)
    return id(function)


@dataclass(frozen=True)
class SimulatorOutput:
    """The source of a term that reads the simulator's output at `index`."""

    index: int


@dataclass(frozen=True, eq=False)
class ClosedForm:
    """The source of a term that is a JAX function of the design's vector. It costs no call and has no variance."""

    function: DesignFunction

    def __call__(self, design: Array) -> Array:
        """The function's values, as a vector, at a design in the user's units."""
        return jnp.asarray(self.function(design), design.dtype).ravel()

    def __hash__(self) -> int:
        return hash(function_identity(self.function))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ClosedForm) and function_identity(other.function) == function_identity(self.function)


@dataclass(frozen=True)
class Term:
    """An objective, or one side of a limit.

    At one call the term's value is `sign * (source - offset)`, so that high is always bad. A method minimizes the
    `measure` of that value over the uncertainty or, if the term is a limit, keeps the measure at or below zero.

    Attributes:
        source: an output of the simulator, or a closed form of the design.
        sign: 1, or -1 for an objective that is maximized and for a lower limit.
        offset: the limit, in the units of the source.
        measure: what is made of the term's values over the uncertainty.
    """

    source: SimulatorOutput | ClosedForm
    sign: int
    offset: float
    measure: Measure

    @property
    def is_closed_form(self) -> bool:
        """Whether the term is known exactly, without a call."""
        return isinstance(self.source, ClosedForm)

    @property
    def is_probability(self) -> bool:
        """Whether the measure is the normal score of the probability that the term is positive."""
        return isinstance(self.measure, Exceedance)

    @property
    def output(self) -> int:
        """The index of the simulator's output that the term reads. A closed form has none."""
        if not isinstance(self.source, SimulatorOutput):
            raise ValueError("this term is a closed form of the design, and reads no output")
        return self.source.index

    def of_source(self, source_value: Values) -> Values:
        """The term's value, given that of its source."""
        return self.sign * (source_value - self.offset)

    def of_design(self, design: Array) -> Array:
        """The values of a closed-form term at a design in the user's units, as a vector."""
        if not isinstance(self.source, ClosedForm):
            raise ValueError("this term reads the simulator, so the design alone does not give its value")
        return self.of_source(self.source(design))

    def at_call(self, design: Array, outputs: Array) -> Array:
        """The term's value at a call of `design` that returned `outputs`."""
        if isinstance(self.source, ClosedForm):
            return self.of_design(design).reshape(())
        return self.of_source(outputs[self.source.index])
