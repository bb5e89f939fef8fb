"""What both kinds of problem add to a task: a simulator, and the names and forms in which the user thinks."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from jaxrobust._statement import checks
from jaxrobust._statement.arrays import Axes, Columns, check_size, checked_axes
from jaxrobust._statement.blocks import Uncertainty
from jaxrobust._statement.correlation import Pairs, checked_pairs, pairs_of, with_correlation
from jaxrobust._statement.derived import Definition, DerivedError, checked_definitions, of_entries, traced_shapes
from jaxrobust._statement.entries import Entries, Numbers, Shape, Shapes, entry_names
from jaxrobust._statement.forms import Form, by_index
from jaxrobust._statement.goals import End, Limit, Minimize
from jaxrobust._statement.parameters import Parameters
from jaxrobust._statement.random_fields import RandomField
from jaxrobust._statement.sets import Box
from jaxrobust._statement.skeleton import known, library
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


@dataclass(frozen=True)
class Given:
    """What the user stated of the outputs, whatever their shapes turn out to be.

    Attributes:
        outputs: the names of the outputs and derived quantities that are read.
        goals: the objectives and then the limits, with closed forms by their names.
        thresholds: in a question of reliability, each output's name, failing side and threshold.
        noise, censored: as in a task, for each of those outputs.
    """

    outputs: tuple[str, ...]
    goals: tuple[Minimize | Limit, ...] = ()
    thresholds: tuple[tuple[str, int, End], ...] = ()
    noise: str | tuple[float, ...] | None = None
    censored: tuple[tuple[float, float], ...] | None = None

    @property
    def ends(self) -> list[tuple[str, int, End]]:
        """Each side of each limit or threshold on an output, as the output's name, the bad side and the end."""
        limits = [goal.output if isinstance(goal.output, Limit) else goal for goal in self.goals]
        sides = [(limit.name, *side) for limit in limits if isinstance(limit, Limit) for side in limit.sides]
        return [side for side in (*sides, *self.thresholds) if side[0] in self.outputs]

    @property
    def shapes_of_ends(self) -> dict[str, Shape]:
        """The least shape of each output that has an array as an end."""
        shapes: dict[str, Shape] = {}
        for name, _, end in self.ends:
            try:
                shapes[name] = np.broadcast_shapes(shapes.get(name, ()), np.shape(end))
            except ValueError:
                raise ValueError(f"the limits on {name!r} have the shapes {shapes[name]} and {np.shape(end)}") from None
        return {name: shape for name, shape in shapes.items() if shape}


class NamedField(NamedTuple):
    """A random field of the environment, and the columns of a point that hold its coefficients."""

    name: str
    field: RandomField
    columns: list[int]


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
        given: the goals as the user wrote them, from which the problem is restated once its shapes are known.
        derived: the name and the function of each derived quantity.
        axes: for each output that has them, the name and the labels of each axis.
        is_settled: whether the outputs' shapes are known. Until then, any that nothing tells is taken for one number.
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
    given: Given
    derived: tuple[Definition, ...] | None = None
    axes: Axes | None = None
    is_settled: bool = False

    @property
    def design_form(self) -> Form | None:
        """The keys of the design, if it was given as a dict."""
        return None if self.forms is None else self.forms[0]

    @property
    def environment_form(self) -> Form | None:
        """The keys of the environment, if it was given as a dict."""
        return None if self.forms is None else self.forms[1]

    @property
    def random_fields(self) -> list[NamedField]:
        """The random fields of the environment."""
        form = self.environment_form
        if form is None:
            return []
        return [NamedField(key, field, [self.space.split + i for i in form.span(key)]) for key, field in form.fields]

    @property
    def input_names(self) -> list[str]:
        """The `variable_names`, with the name of a random field in the place of each of its coefficients."""
        of_fields = {column: name for name, _, columns in self.random_fields for column in columns}
        return [of_fields.get(column, name) for column, name in enumerate(self.variable_names)]

    @property
    def value_names(self) -> list[str]:
        """The name of each output, then of each entry of any Jacobian, or of each returned variance.

        Those of the entries of arrays follow. There is a name for each of the `width` numbers of a call.
        """
        names = list(self.output_names)
        if self.gradient:
            names += [f"d({output})/d({name})" for output in self.output_names for name in self.variable_names]
        if self.returns_noise:
            names += [f"var({output})" for output in self.output_names]
        return names + [entry for name, shape in self.shapes for entry in entry_names(name, shape)]

    @property
    def shapes(self) -> Shapes:
        """The name and the shape of each output that is held entry by entry."""
        return () if self.entries is None else self.entries.shapes

    @property
    def _is_raw(self) -> np.ndarray:
        """Which numbers of a call come from the simulator, and are not computed from its entries."""
        is_raw = np.ones(self.width, bool)
        if self.entries is not None:
            is_raw[: self.outputs] = [column is None for column in self.entries.columns]
        return is_raw

    @property
    def raw_names(self) -> list[str]:
        """The `value_names` without those of the columns that are computed from the entries."""
        return [name for name, is_raw in zip(self.value_names, self._is_raw, strict=True) if is_raw]

    def raw(self, rows: np.ndarray) -> np.ndarray:
        """The numbers that `raw_names` names, along the last axis of calls' rows."""
        return rows[..., self._is_raw]

    def completed(self, point: Numbers, raw: Numbers) -> Numbers:
        """The row of a call at `point`, of shape `(width,)`, given the numbers that `raw_names` names."""
        layout = self.entries
        if layout is None:
            return raw
        entries = raw[len(raw) - layout.size :]
        returned = sum(column is None for column in layout.columns)
        numbers = iter(raw[:returned])
        columns = [
            next(numbers) if column is None else column.of(layout.values(column.name, entries, point))
            for column in layout.columns
        ]
        xp = library(raw, columns)
        return xp.concatenate([xp.stack(columns), raw[returned:]])

    def arrays_of(self, rows: Numbers) -> dict[str, Numbers]:
        """Each output that is held entry by entry, in its own shape, from calls' rows of shape `(..., width)`."""
        entries = rows[..., self.scalar_width :]
        slices = {} if self.entries is None else self.entries.slices
        return {name: entries[..., slices[name]].reshape((*rows.shape[:-1], *shape)) for name, shape in self.shapes}

    def with_shapes(self, shapes: Shapes | Mapping[str, Shape]) -> Self:
        """The problem restated for a simulator whose outputs have these shapes, and settled.

        Args:
            shapes: by output. One that a goal reads may be left out if it is one number, and those that nothing reads
                are ignored.
        """
        other = self.replace(is_settled=True)
        other._lay_out({name: tuple(shape) for name, shape in dict(shapes).items()})
        return other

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
        if by_index(variable) or (is_whole(variable) and math.isclose(value, round(value), rel_tol=1e-6)):
            return round(value)
        return float(value)

    def replace(self, **fields: object) -> Self:
        """A copy with some fields changed. The new values are not checked."""
        other = super().replace(**fields)
        changed = fields.keys() & {"objective", "constraints", "thresholds", "sign", "noise", "censored"}
        if not changed:
            return other
        if self.entries is not None or self.derived:
            raise ValueError(
                f"to change {min(changed)} where there are arrays or derived quantities, state a new problem"
            )
        given = dataclasses.replace(self.given, noise=other.noise, censored=other.censored)
        if given.thresholds:
            ends = tuple((self.output_names[term.output], term.sign, term.offset) for term in other.terms)
            given = dataclasses.replace(given, thresholds=ends)
        checks.assign(other, given=given)
        return other

    def with_forms(self, design: Form | None, environment: Form | None, units: Mapping[str, str]) -> Self:
        """A problem that was stated by arrays, with these forms and with the `units` of the random fields in them."""
        problem = self.replace(forms=(design, environment), units=(*(self.units or ()), *units.items()) or None)
        problem._check_fields()
        return problem

    def statement(self, may_fail: bool = True) -> Self:
        """The problem without its simulator, as a result keeps it."""
        return self.replace(simulator=None, parameters=None, may_fail=may_fail)

    def posed(self, may_fail: bool = True) -> Self:
        """The problem without its simulator, and with one output `g <= 0` for each side of each limit."""
        names = tuple(self.output_names[term.output] for term in self._rows)
        bare = self.replace(simulator=None, parameters=None, derived=None, axes=None)
        return Task.posed(bare, may_fail).replace(output_names=names)

    # The rest serves the constructors of `Problem` and `Reliability`.

    def _set_simulator(self, simulator: Function | None, gradient: str | None, parameters: object) -> None:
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

    def _set_arrays(self, given: Given, derived: Mapping[str, Function] | None, axes: Mapping[str, Any] | None) -> None:
        """State the terms for the shapes that the axes and the ends suggest. It comes last."""
        checks.assign(self, given=given, derived=checked_definitions(derived, self), axes=checked_axes(axes))
        shapes = given.shapes_of_ends
        for name, labelled in self.axes or ():
            if self.derived is None:
                checks.among(name, given.outputs, "an output that is read, in axes")
            shapes[name] = tuple(len(labels) for _, labels in labelled)
        self._lay_out(shapes)

    def _lay_out(self, shapes: dict[str, Shape]) -> None:
        """Set the entries, the scalar columns and the terms, for outputs of these shapes."""
        derived_names = [name for name, _ in self.derived or ()]
        read = [name for name in self.given.outputs if name not in derived_names]
        held = {name: shapes[name] for name in read if math.prod(shapes.get(name, ())) > 1}
        try:
            derived, reads = traced_shapes(self, shapes, is_guess=not self.is_settled)
            for name, shape in derived.items():
                if not self.is_settled and shapes.get(name, shape) != shape:
                    raise DerivedError
        except DerivedError:
            if self.is_settled:
                raise
            derived, reads = {}, {}  # The guess was wrong, and the first call will tell.
            held |= {name: shapes[name] for name in derived_names if name in shapes}
        for outputs in reads.values():
            held |= outputs
        self._check_shapes(held | derived)

        columns = Columns(held | derived)
        self._set_terms(columns)
        entries = None
        if held or derived:
            laid_out = tuple(held.items())
            entries = Entries(laid_out, of_entries(self, laid_out, derived, reads), tuple(columns.worst_entries))
        checks.assign(self, entries=entries, output_names=tuple(columns.names), outputs=len(columns.names))
        self._set_for_each_column(columns)

    def _set_terms(self, columns: Columns) -> None:
        """Set the terms and the translator, and ask `columns` for what each term reads."""
        raise NotImplementedError

    def _check_shapes(self, shapes: dict[str, Shape]) -> None:
        for name, shape in shapes.items():
            check_size(name, shape)
        for name, labelled in self.axes or ():
            stated = tuple(len(labels) for _, labels in labelled)
            shape = shapes.get(name, ())
            is_read = name in shapes or name in self.given.outputs
            if is_read and shape != stated and math.prod(shape) * math.prod(stated) > 1:
                raise ValueError(f"{name!r} has shape {shape}, but its axes have the lengths {stated}")
        if (shapes or self.derived) and (self.gradient == "returned" or self.returns_noise):
            argument = "gradient" if self.gradient else "noise"
            raise ValueError(f'{argument}="returned" cannot be combined with arrays or derived quantities')
        if (shapes or self.derived) and self.returned:
            raise ValueError("a simulator of arrays or derived quantities returns a dict, so drop names['outputs']")

    def _set_for_each_column(self, columns: Columns) -> None:
        """Give each column the noise and the censoring of its output."""
        given = self.given
        outputs = [given.outputs.index(name) for name in columns.outputs]
        noise = given.noise
        if not isinstance(noise, str | None):
            noise = tuple(noise[j] for j in outputs)
        censored = None if given.censored is None else tuple(given.censored[j] for j in outputs)
        for name, output, ends in zip(columns.names, columns.outputs, censored or (), strict=False):
            if name.startswith(f"excess({output})") and np.isfinite(known(ends)).any():
                raise ValueError(f"{output!r} is censored, so each limit on it needs one end that is one number")
        checks.assign(self, noise=noise, censored=censored)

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
        names = [*self.input_names, *self.output_names, *other_names]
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

    def _check_fields(self) -> None:
        others = {name.strip().casefold() for name in (*self.variable_names, *self.output_names)}
        for name, _, _ in self.random_fields:
            if name.strip().casefold() in others:
                raise ValueError(f"the name {name!r} is used twice (letter case aside)")
            others.add(name.strip().casefold())
            if self.gradient == "returned":
                raise ValueError(f'gradient="returned" cannot be combined with a random field, such as {name!r}')

    def _check_gradient(self) -> None:
        self._check_fields()
        conflicts = set(self.features) - {"sets with distributions", "trade-offs"}
        if self.gradient and conflicts:
            raise ValueError(f"gradient= cannot be combined with {' and '.join(sorted(conflicts))}")


def numbered(prefix: str, count: int) -> list[str]:
    """The default names `x1`, `x2` and so on."""
    return [f"{prefix}{i + 1}" for i in range(count)]


def names_in(*arguments: object) -> list[str]:
    """The keys of those arguments that are dicts."""
    return [name for argument in arguments if isinstance(argument, Mapping) for name in argument]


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
