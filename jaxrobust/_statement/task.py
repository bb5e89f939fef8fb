"""What methods and runners need from either kind of problem."""

from __future__ import annotations

import copy
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import checks
from jaxrobust._statement.blocks import Uncertainty
from jaxrobust._statement.checks import Vector
from jaxrobust._statement.forms import Form, by_index
from jaxrobust._statement.goals import Goals
from jaxrobust._statement.measures import Measure
from jaxrobust._statement.parameters import Parameters
from jaxrobust._statement.sets import Box
from jaxrobust._statement.skeleton import array, join, known, library, split
from jaxrobust._statement.space import Space
from jaxrobust._statement.variables import Finite, Integer, Mixed, Samples, Scenarios, columns_of, parts_of, unlabelled

Function = Callable[..., Any]

MAX_FIDELITIES = 5
CALLS_PER_UNIT = 4  # the most calls, on all levels of fidelity, for each unit of the budget


def _identity(value: Any) -> Any:
    """Functions are compared by identity, since a user's callable need not be hashable."""
    if isinstance(value, tuple):
        return tuple(map(_identity, value))
    if inspect.ismethod(value):
        return id(value.__self__), id(value.__func__)
    return id(value) if callable(value) else value


def _flatten(task: Task) -> tuple[list[Any], Any]:
    """As a pytree, a problem's leaves are the numbers that were traced when it was built."""
    skeleton, leaves = vars(task).get("_flat") or split(task, lift=False)
    return leaves, skeleton if leaves else task


def _unflatten(skeleton: Any, leaves: Any) -> Task:
    task = join(skeleton, leaves)
    if leaves:
        checks.assign(task, _flat=(skeleton, list(leaves)))
    return task


@dataclass(frozen=True, init=False, eq=False)
class Task:
    """What methods and runners need from either kind of problem. It is hashable unless it holds traced numbers."""

    simulator: Function | None
    design: Box | Mixed | None
    environment: Uncertainty | None
    perturbation: Uncertainty | None
    noise: str | tuple[float, ...] | None
    gradient: str | None
    output_names: tuple[str, ...]
    variable_names: tuple[str, ...]
    may_fail: bool
    censored: tuple[tuple[float, float], ...] | None = None  # each output's floor and ceiling
    fidelities: Vector | None = None  # the cost of each level, over that of the last
    forms: tuple[Form | None, Form | None] | None = None  # of the design and the environment, if either is a dict
    units: tuple[tuple[str, str], ...] | None = None
    parameters: Parameters | None = None

    # What only an optimization problem has is empty here, so that one loop serves both kinds.
    constraints = cast("tuple[Measure, ...]", ())
    cheap_objective = cast("Function | None", None)
    cheap_constraints = cast("tuple[Function, ...]", ())
    goals = cast("Goals | None", None)
    returned = cast("tuple[str, ...] | None", None)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, _flatten, _unflatten)

    @functools.cached_property
    def space(self) -> Space:
        return Space(
            self.design,
            self.perturbation,
            self.environment,
            len(self.fidelities[1:]) if self.fidelities is not None else 0,
        )

    @property
    def outputs(self) -> int:
        """How many numbers the simulator returns."""
        return len(self.output_names)

    @property
    def width(self) -> int:
        """The length of what `tell` takes: the outputs, then any Jacobian row by row, or their variances."""
        return self.outputs * (1 + self.space.point_size if self.gradient else 1 + self._returns_noise)

    @property
    def value_names(self) -> list[str]:
        """The name of each output, then of each entry of any Jacobian, or of each returned variance."""
        slopes = [f"d({out})/d({var})" for out in self.output_names for var in self.variable_names]
        variances = [f"var({out})" for out in self.output_names if self._returns_noise]
        return [*self.output_names, *(slopes if self.gradient else variances)]

    @property
    def _returns_noise(self) -> bool:
        return isinstance(self.noise, str) and self.noise == "returned"

    @property
    def named_goals(self) -> bool:
        """Whether the goals were stated by `Minimize` and `Limit`, rather than by the order of the outputs."""
        return self.goals is not None

    @property
    def _by_name(self) -> bool:
        """Whether names, rather than places, say which variable or output is which."""
        return bool(self.forms or self.goals)

    @property
    def kind(self) -> str:
        raise NotImplementedError

    @property
    def limits(self) -> tuple[float, ...]:
        """Where each output passes from safe to unsafe; NaN for an objective."""
        raise NotImplementedError

    @property
    def first_constraint(self) -> int:
        """The index of `g1` among the simulator's outputs."""
        return int(self.kind != "reliability" and not self.cheap_objective)

    def cost(self, x: Array) -> Array:
        """The cheap objective at a unit design; a vector if a trade-off has several."""
        assert self.cheap_objective is not None
        shape = (self.goals.closed,) if self.goals and self.goals.closed > 1 else ()
        return jnp.asarray(self.cheap_objective(self.space.design(x, clip=False)), x.dtype).reshape(shape)

    def rules(self, x: Array) -> Array:
        """The cheap constraints at a unit design, as one vector."""
        design = self.space.design(x, clip=False)
        return jnp.concatenate([x[:0], *(jnp.asarray(f(design), x.dtype).ravel() for f in self.cheap_constraints)])

    def replace(self, **fields: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        other = copy.copy(self)
        vars(other).pop("_flat", None)
        if fields.keys() & {"design", "perturbation", "environment", "fidelities"}:
            vars(other).pop("space", None)
        checks.assign(other, **fields)
        return other

    def statement(self, may_fail: bool = True) -> Self:
        """The problem without its simulator: all that a method sees, so that compiled steps are shared.

        A runner that has seen no failed or censored call clears `may_fail`, and methods leave out the code for them.
        """
        return self.replace(simulator=None, parameters=None, may_fail=may_fail)

    def posed(self, may_fail: bool = True) -> Self:
        """The statement with a row `g <= 0` for each side of each limit in place of the raw outputs."""
        goals, statement = self.goals, self.statement(may_fail)
        if goals is None or goals.posed:
            return statement
        sources, signs = np.array(goals.sources), np.array(goals.row_signs)[:, None]
        if not isinstance(self.noise, str | None):
            statement = statement.replace(noise=tuple(self.noise[j] for j in goals.sources))
        if self.censored is not None:
            ends = signs * (array(self.censored)[sources] - array(goals.row_offsets)[:, None])
            statement = statement.replace(censored=tuple(map(tuple, library(ends).sort(ends, axis=1))))
        names = tuple(self.output_names[j] for j in goals.sources)
        return statement.replace(output_names=names, goals=dataclasses.replace(goals, posed=True))

    def rows(self, outputs: Any) -> Any:
        """What the posed problem is told of the simulator's `outputs`."""
        if self.goals is None:
            return outputs
        sources, signs = np.array(self.goals.sources), np.array(self.goals.row_signs)
        extras = outputs[self.outputs :].reshape(self.outputs, -1)[sources] * (signs[:, None] if self.gradient else 1)
        return jnp.concatenate([signs * (outputs[sources] - array(self.goals.row_offsets)), extras.ravel()])

    @property
    def leaders(self) -> np.ndarray:
        """The outputs of a posed problem that have a model of their own."""
        return np.arange(self.outputs) if self.goals is None else self.goals.leaders

    @property
    def measured(self) -> int:
        """How many values a method estimates: the objectives, then the costly constraints."""
        return 1 + len(self.constraints) + (max(self.goals.closed - 1, 0) if self.goals else 0)

    @property
    def aims(self) -> int:
        """How many objectives there are."""
        return len(self.goals.objectives) if self.goals else 1

    @property
    def features(self) -> tuple[str, ...]:
        """What a method must handle, beyond the problem's kind."""
        uncertain = [part for source in (self.perturbation, self.environment) for part in parts_of(source)]
        present = {
            "discrete variables": any(isinstance(part, Finite) for part in parts_of(self.design)),
            "scenarios": any(isinstance(part, Scenarios) for part in uncertain),
            "samples": any(isinstance(part, Samples) for part in uncertain),
            "sets with distributions": self.space.random and self.space.sets.any(),
            "trade-offs": self.aims > 1,
            "fidelities": self.fidelities is not None,
        }
        return tuple(name for name, found in present.items() if found)

    def most_calls(self, budget: int) -> int:
        return budget if self.fidelities is None else CALLS_PER_UNIT * budget

    def price(self, points: Any) -> Any:
        """What each call costs, in calls of the true level; nothing for a row of padding."""
        xp = library(points, self.fidelities)
        prices = (
            1.0
            if self.fidelities is None
            else xp.asarray(array(self.fidelities))[xp.nan_to_num(points[:, -1]).astype(int)]
        )
        return xp.where(xp.isnan(points[:, 0]), 0, prices)

    def calls_left(self, budget: int, calls: Any, points: Any) -> Any:
        """How many more calls of the true level the budget pays for, after `calls` at these `points`."""
        if self.fidelities is None:
            return budget - calls
        xp = library(calls, points, self.fidelities)
        return xp.minimum(
            xp.floor(budget - self.price(points).sum() + 1e-4).astype(int), self.most_calls(budget) - calls
        )

    def groups(self, point: Any) -> list[tuple[Any, Form | None, Any, Any]]:
        """The simulator's arguments at a point, as `forms.call` takes them."""
        design, environment = self.forms or (None, None)
        shaken = False if self.perturbation is None else self.perturbation.varies
        x, u = point[..., : self.space.split], point[..., self.space.split : self.space.stop]
        both = (self.design, design, x, shaken), (self.environment, environment, u, False)
        return [group for group in both if group[0] is not None]

    @property
    def columns(self) -> list[Any]:
        """The variable that each entry of a point is a value of; None for one that the perturbation frees."""
        shaken = np.zeros(self.space.split, bool) if self.perturbation is None else self.perturbation.varies
        design = [None if free else part for part, free in zip(columns_of(self.design), shaken, strict=True)]
        return [*design, *columns_of(self.environment), *[Integer(0, self.space.coarse)][: self.space.coarse]]

    def label(self, name: str) -> str:
        """A name with its unit."""
        unit = dict(self.units or ()).get(name)
        return f"{name} [{unit}]" if unit else name

    def shown(self, column: int, value: float) -> Any:
        """An entry of a point as people and programs read it: the option's text, a whole number, or a float."""
        part = self.columns[column]
        if not (isinstance(part, Finite) and math.isfinite(value)):
            return float(value)
        if part.labels:
            return part.labels[round(value)]
        return round(value) if by_index(part) or getattr(part, "whole", isinstance(part, Integer)) else float(value)

    def _unnamed(self) -> Self:
        blank = {"output_names": ("",) * self.outputs, "variable_names": ("",) * len(self.variable_names)}
        sources = {name: unlabelled(getattr(self, name)) for name in ("design", "environment")}
        return self.replace(**blank, **sources, **dict.fromkeys(("forms", "units", "stated", "returned")))

    def _key(self) -> tuple[Any, ...]:
        return tuple(_identity(getattr(self, field.name)) for field in dataclasses.fields(self))

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Task) and type(other) is type(self) and self._key() == other._key()

    def _set_simulator(self, simulator: Function | None, gradient: str | None, parameters: Any) -> None:
        if simulator is not None and not callable(simulator):
            raise TypeError(f"the simulator must be callable (or None, for ask and tell), got {simulator!r}")
        if gradient is not None:
            checks.choice("gradient", gradient, ("autodiff", "returned"))
        checks.assign(self, simulator=simulator, gradient=gradient, may_fail=True)
        checks.assign(self, parameters=None if parameters is None else Parameters.of(parameters))

    def _set_names(self, names: Mapping[str, Sequence[str]] | None, **defaults: list[str]) -> None:
        if not isinstance(names, Mapping | None):
            raise TypeError(f"names must be a dict with keys among {', '.join(defaults)}, got {names!r}")
        for group, given in (names or {}).items():
            checks.choice("a key of names", group, tuple(defaults))
            given = [given] if isinstance(given, str) else list(given)
            if len(given) != len(defaults[group]) or not all(isinstance(name, str) and name.strip() for name in given):
                raise ValueError(f"names[{group!r}] must hold {len(defaults[group])} non-empty strings, got {given}")
            defaults[group] = given
        outputs = defaults.pop("outputs")
        every = [*(name for group in defaults.values() for name in group), *["fidelity"][: self.space.coarse], *outputs]
        folded = [name.strip().casefold() for name in every]
        for name, plain in zip(every, folded, strict=True):
            if folded.count(plain) > 1:
                raise ValueError(f"the name {name!r} is used twice (letter case aside)")
        cut = len(every) - len(outputs)
        checks.assign(self, variable_names=tuple(every[:cut]), output_names=tuple(every[cut:]))

    def _set_units(self, units: Mapping[str, str] | None, *others: str) -> None:
        if not isinstance(units, Mapping | None) or not all(isinstance(unit, str) for unit in (units or {}).values()):
            raise TypeError(f"units must be a dict such as {{'width': 'mm'}}, got {units!r}")
        for name in units or ():
            checks.among(name, [*self.variable_names, *self.output_names, *others], "a variable or an output, in units")
        checks.assign(self, units=tuple(units.items()) if units else None)

    def _set_fidelities(self, costs: Any) -> None:
        if costs is not None:
            costs = checks.vector("fidelities", costs)
            checks.count("the number of fidelities", len(costs), 2, MAX_FIDELITIES)
            if (known(costs) <= 0).any() or (known(costs[:-1]) >= known(costs[-1])).any():
                raise ValueError(f"fidelities are positive costs, with the true and costliest level last; got {costs}")
            costs = tuple(cost / costs[-1] for cost in costs)
        checks.assign(self, fidelities=costs)

    def _check_gradient(self) -> None:
        if self.gradient and (found := set(self.features) - {"sets with distributions", "trade-offs"}):
            raise ValueError(f"gradient= cannot be combined with {' and '.join(sorted(found))}")

    def _set_censored(self, censored: Mapping[str, Any] | None) -> None:
        if not isinstance(censored, Mapping | None):
            raise TypeError(f"censored must be a dict such as {{'objective': (None, 1e10)}}, got {censored!r}")
        ranges = dict.fromkeys(self.output_names, (-math.inf, math.inf))
        for name, ends in (censored or {}).items():
            checks.choice("an output in censored", name, self.output_names)
            if not (isinstance(ends, tuple | list) and len(ends) == 2):
                raise TypeError(f"censored[{name!r}] must be a pair (floor, ceiling), either may be None; got {ends!r}")
            given = [default if end is None else end for end, default in zip(ends, ranges[name], strict=True)]
            floor, ceiling = ranges[name] = checks.vector(f"censored[{name!r}]", given, finite=False)  # type: ignore[assignment]
            if floor >= ceiling:
                raise ValueError(f"censored[{name!r}] needs a floor below its ceiling, got {floor} and {ceiling}")
        checks.assign(self, censored=tuple(ranges.values()) if censored else None)


Statement = Task


def numbered(prefix: str, n: int) -> list[str]:
    return [f"{prefix}{i + 1}" for i in range(n)]
