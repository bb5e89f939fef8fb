"""What the user states once: an optimization problem, or a question of reliability."""

from __future__ import annotations

import copy
import dataclasses
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import checks
from jaxrobust._statement.distributions import Distribution, Joint, as_distribution
from jaxrobust._statement.measures import Chance, Mean, Measure, Quantile, WorstCase, is_joint
from jaxrobust._statement.sets import Ball, Box
from jaxrobust._statement.skeleton import join, known, split
from jaxrobust._statement.space import Space, Uncertainty

Function = Callable[..., Any]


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
    design: Box | None
    environment: Uncertainty | None
    perturbation: Uncertainty | None
    noise: str | tuple[float, ...] | None
    gradient: str | None
    output_names: tuple[str, ...]
    variable_names: tuple[str, ...]
    may_fail: bool
    censored: tuple[tuple[float, float], ...] | None = None  # each output's floor and ceiling

    # What only an optimization problem has is empty here, so that one loop serves both kinds.
    constraints = cast("tuple[Measure, ...]", ())
    cheap_objective = cast("Function | None", None)
    cheap_constraints = cast("tuple[Function, ...]", ())

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, _flatten, _unflatten)

    @functools.cached_property
    def space(self) -> Space:
        return Space(self.design, self.perturbation, self.environment)

    @property
    def outputs(self) -> int:
        """How many numbers the simulator returns."""
        return len(self.output_names)

    @property
    def width(self) -> int:
        """The length of what `tell` takes: the outputs, then any Jacobian row by row, or their variances."""
        return self.outputs * (1 + self.space.point_size if self.gradient else 1 + self._returns_noise)

    @property
    def _returns_noise(self) -> bool:
        return isinstance(self.noise, str) and self.noise == "returned"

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
        """The cheap objective at a unit design."""
        assert self.cheap_objective is not None
        return jnp.asarray(self.cheap_objective(self.space.design(x, clip=False)), x.dtype).reshape(())

    def rules(self, x: Array) -> Array:
        """The cheap constraints at a unit design, as one vector."""
        design = self.space.design(x, clip=False)
        return jnp.concatenate([x[:0], *(jnp.asarray(f(design), x.dtype).ravel() for f in self.cheap_constraints)])

    def replace(self, **fields: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        other = copy.copy(self)
        for cached in ("space", "_flat"):
            vars(other).pop(cached, None)
        checks.assign(other, **fields)
        return other

    def statement(self, may_fail: bool = True) -> Self:
        """The problem without its simulator: all that a method sees, so that compiled steps are shared.

        A runner that has seen no failed or censored call clears `may_fail`, and methods leave out the code for them.
        """
        return self.replace(simulator=None, may_fail=may_fail)

    def _unnamed(self) -> Self:
        return self.replace(output_names=("",) * self.outputs, variable_names=("",) * len(self.variable_names))

    def _key(self) -> tuple[Any, ...]:
        return tuple(_identity(getattr(self, field.name)) for field in dataclasses.fields(self))

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Task) and type(other) is type(self) and self._key() == other._key()

    def _set_simulator(self, simulator: Function | None, gradient: str | None) -> None:
        if simulator is not None and not callable(simulator):
            raise TypeError(f"the simulator must be callable (or None, for ask and tell), got {simulator!r}")
        if gradient is not None:
            checks.choice("gradient", gradient, ("autodiff", "returned"))
        checks.assign(self, simulator=simulator, gradient=gradient, may_fail=True)

    def _set_names(self, names: Mapping[str, Sequence[str]] | None, **defaults: list[str]) -> None:
        if not isinstance(names, Mapping | None):
            raise TypeError(f"names must be a dict with keys among {', '.join(defaults)}, got {names!r}")
        for group, given in (names or {}).items():
            checks.choice("a key of names", group, tuple(defaults))
            given = [given] if isinstance(given, str) else list(given)
            if len(given) != len(defaults[group]) or not all(isinstance(name, str) and name.strip() for name in given):
                raise ValueError(f"names[{group!r}] must hold {len(defaults[group])} non-empty strings, got {given}")
            defaults[group] = given
        every = [name for group in defaults.values() for name in group]
        folded = [name.strip().casefold() for name in every]
        for name, plain in zip(every, folded, strict=True):
            if folded.count(plain) > 1:
                raise ValueError(f"the name {name!r} is used twice (letter case aside)")
        cut = len(every) - len(defaults["outputs"])
        checks.assign(self, variable_names=tuple(every[:cut]), output_names=tuple(every[cut:]))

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


def _numbered(prefix: str, n: int) -> list[str]:
    return [f"{prefix}{i + 1}" for i in range(n)]


@dataclass(frozen=True, init=False, eq=False)
class Problem(Task):
    """Minimize a risk measure of a costly simulator over a box of designs.

    Args:
        simulator: `(x, u) -> objective` or `[objective, g1, ...]`, feasible where `g <= 0`. It takes `x` alone
            if there is no environment, and also a JAX random key if it has a parameter named `key`.
            None makes a problem for ask and tell.
        design: the bounds of `x`.
        environment: the set or distribution of `u`.
        perturbation: a set or distribution added to `x` before it reaches the simulator.
        objective: the risk measure of the first output; `WorstCase()` for sets, `Mean()` for distributions.
        constraints: one measure for each further output, or their number if all are worst-case.
        noise: None, "estimate", the known variance of the outputs (one number, or one each), or "returned" if the
            simulator returns `(outputs, variances)`.
        cheap_objective: a JAX function of `x`. The simulator then returns only `[g1, ...]`.
        cheap_constraints: JAX functions of `x`, feasible where `<= 0`. They cost no calls.
        gradient: "autodiff" to differentiate a JAX simulator, or "returned" if it returns
            `(outputs, jacobian)`, with one column for each entry of `[x, u]`.
        names: lists of names under the keys "design", "environment" and "outputs".
        censored: `{output's name: (floor, ceiling)}`, with None for an open end. A value at or beyond an end says
            only that the output is at least that far out. The Kriging methods also detect this by themselves.
    """

    design: Box
    objective: Measure
    constraints: tuple[Measure, ...]
    cheap_objective: Function | None
    cheap_constraints: tuple[Function, ...]

    def __init__(
        self,
        simulator: Function | None,
        design: Box,
        environment: Any = None,
        *,
        perturbation: Any = None,
        objective: Measure | None = None,
        constraints: int | Measure | Sequence[Measure] = 0,
        noise: Any = None,
        cheap_objective: Function | None = None,
        cheap_constraints: Function | Sequence[Function] = (),
        gradient: str | None = None,
        names: Mapping[str, Sequence[str]] | None = None,
        censored: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(design, Box):
            raise TypeError(f"design must be an rb.Box(lower, upper), got {design!r}")
        self._set_simulator(simulator, gradient)
        checks.assign(
            self,
            design=design,
            environment=_uncertainty(environment, "environment"),
            perturbation=_per_variable(_uncertainty(perturbation, "perturbation"), design.size),
            cheap_objective=cheap_objective,
            cheap_constraints=(cheap_constraints,) if callable(cheap_constraints) else tuple(cheap_constraints),
        )
        self._set_measures(objective, constraints)
        self._set_names(
            names,
            design=_numbered("x", design.size),
            environment=_numbered("u", self.environment.size if self.environment else 0),
            outputs=([] if cheap_objective else ["objective"]) + _numbered("g", len(self.constraints)),
        )
        checks.assign(self, noise=_noise(noise, self.outputs))
        if self._returns_noise and gradient:
            raise ValueError('noise="returned" cannot be combined with gradient=; give the variance as a number')
        self._set_censored(censored)
        self._check_cheap_functions()

    @property
    def measures(self) -> tuple[Measure, ...]:
        """The measure of each simulator output."""
        return self.constraints if self.cheap_objective else (self.objective, *self.constraints)

    @property
    def kind(self) -> str:
        """One of "deterministic", "worst-case" and "random"."""
        if self.environment is None and self.perturbation is None:
            return "deterministic"
        return "random" if self.space.random else "worst-case"

    @property
    def limits(self) -> tuple[float, ...]:
        return (math.nan,) * (self.outputs - len(self.constraints)) + (0.0,) * len(self.constraints)

    def _set_measures(self, objective: Measure | None, constraints: Any) -> None:
        sources = [source for source in (self.environment, self.perturbation) if source is not None]
        if len({isinstance(source, Distribution) for source in sources}) > 1:
            raise ValueError("environment and perturbation must be both sets or both distributions")
        if isinstance(constraints, numbers.Number):
            constraints = [WorstCase()] * checks.count("constraints", constraints, 0, checks.MAX_OUTPUTS)
        constraints = (constraints,) if isinstance(constraints, Measure) else tuple(constraints)
        checks.count("the number of constraints", len(constraints), 0, checks.MAX_OUTPUTS)
        if self.cheap_objective and (objective is not None or not constraints):
            raise ValueError("with cheap_objective the simulator returns constraints only: give them, and no objective")
        if objective is None:
            objective = Mean() if self.kind == "random" else WorstCase()
        for measure in (objective, *constraints):
            self._check_measure(measure)
        if isinstance(objective, Chance):
            raise ValueError("rb.Chance is a constraint; as an objective use rb.Quantile")
        conditional = [isinstance(m, Quantile) and m.conditional for m in (objective, *constraints)]
        if any(conditional[1:]) or (conditional[0] and not constraints):
            raise ValueError("a conditional Quantile must be the objective of a problem with constraints")
        shares = known([measure.probability for measure in constraints if is_joint(measure)])
        if (np.abs(np.diff(shares)) > 0).any():
            raise ValueError("the joint Chance constraints must all have the same probability")
        checks.assign(self, objective=objective, constraints=constraints)

    def _check_measure(self, measure: Any) -> None:
        if not isinstance(measure, Measure):
            raise TypeError(f"expected a risk measure such as rb.WorstCase() or rb.Chance(0.01), got {measure!r}")
        if self.kind == "random" and isinstance(measure, WorstCase):
            raise ValueError(
                "a distribution has no worst case: give each constraint a measure such as rb.Chance(1e-3), "
                "use rb.Quantile for the objective, or describe the uncertainty by a set"
            )
        if self.kind != "random" and not isinstance(measure, WorstCase) and (self.kind, measure) != _PLAIN_MEAN:
            raise ValueError(f"{measure} needs a distribution as environment or perturbation, such as rb.Normal")

    def _check_cheap_functions(self) -> None:
        x = jax.ShapeDtypeStruct((self.space.design_size,), jnp.float32)
        for name, function in (("cheap_objective", self.cost), ("cheap_constraints", self.rules)):
            if getattr(self, name):
                try:
                    jax.eval_shape(function, x)
                except Exception as error:
                    wanted = "one number" if name == "cheap_objective" else "numbers"
                    raise TypeError(f"{name} must map x to {wanted} with jax.numpy operations: {error}") from error


_PLAIN_MEAN = ("deterministic", Mean())


def _uncertainty(value: Any, name: str) -> Uncertainty | None:
    if value is None or isinstance(value, Box | Ball):
        return value
    if isinstance(value, list | tuple):
        raise TypeError(f"{name} must be one set or distribution; use rb.Box(lower, upper) or rb.Joint([...])")
    return as_distribution(value, name)


def _per_variable(perturbation: Uncertainty | None, size: int) -> Uncertainty | None:
    """A one-dimensional perturbation applies to every design variable."""
    if perturbation is None or perturbation.size == size:
        return perturbation
    if perturbation.size != 1:
        raise ValueError(f"the perturbation has {perturbation.size} variables but the design has {size}")
    if isinstance(perturbation, Box):
        return Box(perturbation.lower * size, perturbation.upper * size)
    if isinstance(perturbation, Ball):
        return Ball(perturbation.radius * size, perturbation.center * size)
    return Joint([perturbation] * size)


def _noise(noise: Any, outputs: int) -> str | tuple[float, ...] | None:
    if noise is None or isinstance(noise, str):
        if noise not in (None, "estimate", "returned"):
            raise ValueError(f'noise must be None, "estimate", "returned" or a variance, got {noise!r}')
        return noise
    checks.non_negative("the noise variance", noise)
    variances = checks.vector("noise", noise)
    if len(variances) not in (1, outputs):
        raise ValueError(f"noise has {len(variances)} variances but the simulator has {outputs} outputs")
    return variances * (outputs // len(variances)) if known(variances).any() else None


@dataclass(frozen=True, init=False, eq=False)
class Reliability(Task):
    """The probability that `g(u)` is `below` or `above` a threshold (give exactly one).

    With `outputs > 1`, `g` returns that many limit states, and the system fails if any of them does.
    With `failed_calls="failures"`, a call that gives no output counts as failing; by default the interval allows
    for either. `names` has the keys "environment" and "outputs"; the other arguments are those of `Problem`.
    """

    environment: Distribution
    thresholds: tuple[float, ...]
    sign: float
    failed_calls: str = "unknown"

    def __init__(
        self,
        g: Function | None,
        inputs: Any,
        *,
        below: Any = None,
        above: Any = None,
        outputs: int = 1,
        gradient: str | None = None,
        names: Mapping[str, Sequence[str]] | None = None,
        censored: Mapping[str, Any] | None = None,
        failed_calls: str = "unknown",
    ) -> None:
        checks.choice("failed_calls", failed_calls, ("unknown", "failures"))
        if (below is None) == (above is None):
            raise ValueError("give exactly one of below= and above=, to say which side of the threshold fails")
        thresholds = checks.vector("the threshold", above if below is None else below)
        outputs = max(checks.count("outputs", outputs, 1, checks.MAX_OUTPUTS), len(thresholds))
        if len(thresholds) not in (1, outputs):
            raise ValueError(f"there are {len(thresholds)} thresholds for {outputs} outputs")
        inputs = Joint(inputs) if isinstance(inputs, list | tuple) else as_distribution(inputs, "inputs")
        self._set_simulator(g, gradient)
        checks.assign(self, design=None, environment=inputs, perturbation=None, noise=None)
        checks.assign(self, thresholds=thresholds * (outputs // len(thresholds)), sign=1.0 if below is None else -1.0)
        self._set_names(names, environment=_numbered("u", inputs.size), outputs=_numbered("g", outputs))
        self._set_censored(censored)
        checks.assign(self, failed_calls=failed_calls)

    @property
    def kind(self) -> str:
        return "reliability"

    @property
    def limits(self) -> tuple[float, ...]:
        return self.thresholds

    def excess(self, outputs: Array) -> Array:
        """How far each output (last axis) is past its threshold: positive means failure."""
        return self.sign * (outputs - jnp.asarray(self.thresholds))
