"""What both kinds of problem add to a task: a simulator, and the names and forms in which the user thinks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from jaxrobust._statement import checks
from jaxrobust._statement.blocks import Uncertainty
from jaxrobust._statement.correlation import Pairs, checked_pairs, pairs_of, with_correlation
from jaxrobust._statement.forms import Form, by_index
from jaxrobust._statement.parameters import Parameters
from jaxrobust._statement.sets import Box
from jaxrobust._statement.skeleton import known
from jaxrobust._statement.task import Function, Task
from jaxrobust._statement.translator import Translator
from jaxrobust._statement.variables import Finite, Integer, Mixed, columns_of, is_whole

MAX_FIDELITIES = 5

Names = Mapping[str, Sequence[str]]


class Argument(NamedTuple):
    """One argument of the simulator at a point, in the order in which `forms.present` takes its parts."""

    variables: Box | Mixed | Uncertainty
    form: Form | None
    vector: np.ndarray | Array
    perturbed: np.ndarray | bool


@dataclass(frozen=True, init=False, eq=False, kw_only=True)
class Statement(Task):
    """A task as the user stated it. `lower` takes off all that this class adds.

    Attributes:
        simulator: the user's function, or None for ask and tell.
        parameters: the numbers that the simulator takes as its last argument, or None.
        variable_names, output_names: the name of each entry of a point, and of each output.
        forms: the keys of the design and of the environment, if either was given as a dict.
        units: pairs of a name and its unit.
        returned: the names of all that the simulator returns, if it returns an array that goals read by name.
        named_goals: whether the goals were stated by `Minimize` and `Limit`, rather than by the outputs' order.
        translator: the way back from the values of the terms to those of the goals.
    """

    simulator: Function | None
    parameters: Parameters | None = None
    variable_names: tuple[str, ...]
    output_names: tuple[str, ...]
    forms: tuple[Form | None, Form | None] | None = None
    units: tuple[tuple[str, str], ...] | None = None
    returned: tuple[str, ...] | None = None
    named_goals: bool = False
    translator: Translator

    @property
    def design_form(self) -> Form | None:
        """The keys of the design, if it was given as a dict."""
        return None if self.forms is None else self.forms[0]

    @property
    def environment_form(self) -> Form | None:
        """The keys of the environment, if it was given as a dict."""
        return None if self.forms is None else self.forms[1]

    @property
    def value_names(self) -> list[str]:
        """The name of each output, then of each entry of any Jacobian, or of each returned variance."""
        names = list(self.output_names)
        if self.gradient:
            names += [f"d({output})/d({name})" for output in self.output_names for name in self.variable_names]
        if self.returns_noise:
            names += [f"var({output})" for output in self.output_names]
        return names

    @property
    def correlation(self) -> Pairs:
        """The correlation of each pair of variables that has one. A design variable stands for its perturbation."""
        split, stop = self.space.split, self.space.stop
        of_perturbation = pairs_of(self.perturbation, self.variable_names[:split])
        return of_perturbation | pairs_of(self.environment, self.variable_names[split:stop])

    @property
    def _by_name(self) -> bool:
        """Whether names, rather than places, say which variable or output is which."""
        return self.forms is not None or self.named_goals

    @property
    def _perturbed(self) -> np.ndarray:
        """Which of the design's variables the perturbation moves."""
        if self.perturbation is None:
            return np.zeros(self.space.split, bool)
        return self.perturbation.varies

    @property
    def columns(self) -> list[Any]:
        """The variable that each entry of a point is a value of; None for one that a perturbation moves off its own."""
        pairs = zip(columns_of(self.design), self._perturbed, strict=True)
        columns = [None if perturbed else variable for variable, perturbed in pairs]
        columns += columns_of(self.environment)
        if self.fidelities is not None:
            columns.append(Integer(0, self.space.coarse))
        return columns

    def groups(self, point: np.ndarray | Array) -> list[Argument]:
        """The simulator's arguments at a point: the design and the environment, where the problem has them."""
        split, stop = self.space.split, self.space.stop
        arguments = []
        if self.design is not None:
            arguments.append(Argument(self.design, self.design_form, point[..., :split], self._perturbed))
        if self.environment is not None:
            arguments.append(Argument(self.environment, self.environment_form, point[..., split:stop], False))
        return arguments

    def label(self, name: str) -> str:
        """A name with its unit."""
        unit = dict(self.units or ()).get(name)
        return f"{name} [{unit}]" if unit else name

    def shown(self, column: int, value: float) -> str | int | float:
        """An entry of a point as people and programs read it: the option's text, a whole number, or a float."""
        variable = self.columns[column]
        if not (isinstance(variable, Finite) and math.isfinite(value)):
            return float(value)
        if variable.labels:
            return variable.labels[round(value)]
        if is_whole(variable) or by_index(variable):
            return round(value)
        return float(value)

    def statement(self, may_fail: bool = True) -> Self:
        """The problem without its simulator, as a result keeps it."""
        return self.replace(simulator=None, parameters=None, may_fail=may_fail)

    def posed(self, may_fail: bool = True) -> Self:
        """The problem without its simulator, and with one output `g <= 0` for each side of each limit."""
        names = tuple(self.output_names[term.output] for term in self._rows)
        return super().posed(may_fail).replace(simulator=None, parameters=None, output_names=names)

    # The rest serves the constructors of `Problem` and `Reliability`.

    def _set_simulator(self, simulator: Function | None, gradient: str | None, parameters: Any) -> None:
        if simulator is not None and not callable(simulator):
            raise TypeError(f"the simulator must be callable (or None, for ask and tell), got {simulator!r}")
        if gradient is not None:
            checks.choice("gradient", gradient, ("autodiff", "returned"))
        checks.assign(self, simulator=simulator, gradient=gradient)
        if parameters is not None:
            checks.assign(self, parameters=Parameters.of(parameters))

    def _set_fidelities(self, costs: Sequence[float] | None) -> None:
        if costs is None:
            return
        costs = checks.vector("fidelities", costs)
        checks.count("the number of fidelities", len(costs), 2, MAX_FIDELITIES)
        if (known(costs) <= 0).any() or (known(costs[:-1]) >= known(costs[-1])).any():
            raise ValueError(f"fidelities are positive costs, with the true and costliest level last; got {costs}")
        checks.assign(self, fidelities=tuple(cost / costs[-1] for cost in costs))

    def _set_names(self, given: Names | None, **defaults: list[str]) -> None:
        """`defaults` has the names of each group of variables, in the order of a point, and then of the outputs."""
        groups = _chosen_names(given, defaults)
        outputs = groups.pop("outputs")
        variables = [name for group in groups.values() for name in group]
        if self.fidelities is not None:
            variables.append("fidelity")
        seen = set()
        for name in (*variables, *outputs):
            folded = name.strip().casefold()
            if folded in seen:
                raise ValueError(f"the name {name!r} is used twice (letter case aside)")
            seen.add(folded)
        checks.assign(self, variable_names=tuple(variables), output_names=tuple(outputs), outputs=len(outputs))

    def _set_correlation(self, given: Mapping[tuple[str, str], float] | None) -> None:
        """It needs the variables and their names."""
        if given is None:
            return
        split, stop = self.space.split, self.space.stop
        design = self.variable_names[:split]
        environment = self.variable_names[split:stop]
        perturbed = [name for name, is_perturbed in zip(design, self._perturbed, strict=True) if is_perturbed]
        pairs = checked_pairs(given, [*(design if perturbed else ()), *environment])
        for first, second in pairs:
            if (first in design) != (second in design):
                raise ValueError(
                    f"the perturbation of {first} cannot be correlated with {second}, which is in the environment"
                )
        if self.perturbation is not None:
            own = {pair: value for pair, value in pairs.items() if pair[0] in design}
            for name in {name for pair in own for name in pair} - set(perturbed):
                raise ValueError(f"{name!r} has no perturbation, so it cannot be correlated")
            checks.assign(self, perturbation=with_correlation(self.perturbation, design, own))
        if self.environment is not None:
            own = {pair: value for pair, value in pairs.items() if pair[0] in environment}
            checks.assign(self, environment=with_correlation(self.environment, environment, own))
        del vars(self)["space"]  # It was cached for the independent variables.

    def _set_units(self, units: Mapping[str, str] | None, other_names: Sequence[str] = ()) -> None:
        if units is None:
            return
        if not isinstance(units, Mapping) or not all(isinstance(unit, str) for unit in units.values()):
            raise TypeError(f"units must be a dict such as {{'width': 'mm'}}, got {units!r}")
        names = [*self.variable_names, *self.output_names, *other_names]
        for name in units:
            checks.among(name, names, "a variable or an output, in units")
        checks.assign(self, units=tuple(units.items()) or None)

    def _set_censored(self, censored: Mapping[str, Sequence[float | None]] | None) -> None:
        if not isinstance(censored, Mapping | None):
            raise TypeError(f"censored must be a dict such as {{'objective': (None, 1e10)}}, got {censored!r}")
        if not censored:
            return
        ranges = dict.fromkeys(self.output_names, (-math.inf, math.inf))
        for name, ends in censored.items():
            checks.choice("an output in censored", name, self.output_names)
            ranges[name] = _censored_range(f"censored[{name!r}]", ends)
        checks.assign(self, censored=tuple(ranges.values()))

    def _check_gradient(self) -> None:
        conflicts = set(self.features) - {"sets with distributions", "trade-offs"}
        if self.gradient and conflicts:
            raise ValueError(f"gradient= cannot be combined with {' and '.join(sorted(conflicts))}")


def numbered(prefix: str, count: int) -> list[str]:
    """The default names `x1`, `x2` and so on."""
    return [f"{prefix}{i + 1}" for i in range(count)]


def _chosen_names(given: Names | None, defaults: dict[str, list[str]]) -> dict[str, list[str]]:
    """The default names of each group, replaced by the user's where there are any."""
    if not isinstance(given, Mapping | None):
        raise TypeError(f"names must be a dict with keys among {', '.join(defaults)}, got {given!r}")
    chosen = dict(defaults)
    for group, names in (given or {}).items():
        checks.choice("a key of names", group, tuple(defaults))
        names = [names] if isinstance(names, str) else list(names)
        are_words = all(isinstance(name, str) and name.strip() for name in names)
        if len(names) != len(defaults[group]) or not are_words:
            raise ValueError(f"names[{group!r}] must hold {len(defaults[group])} non-empty strings, got {names}")
        chosen[group] = names
    return chosen


def _censored_range(place: str, ends: Sequence[float | None]) -> tuple[float, float]:
    if not (isinstance(ends, tuple | list) and len(ends) == 2):
        raise TypeError(f"{place} must be a pair (floor, ceiling), either may be None; got {ends!r}")
    floor = -math.inf if ends[0] is None else ends[0]
    ceiling = math.inf if ends[1] is None else ends[1]
    floor, ceiling = checks.vector(place, [floor, ceiling], finite=False)
    if floor >= ceiling:
        raise ValueError(f"{place} needs a floor below its ceiling, got {floor} and {ceiling}")
    return floor, ceiling
