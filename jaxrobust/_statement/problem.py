"""What the user states once: an optimization problem, or a question of reliability."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import checks, forms
from jaxrobust._statement.distributions import Distribution, Joint
from jaxrobust._statement.goals import Goals, Limit, Minimize, pose
from jaxrobust._statement.measures import Chance, Mean, Measure, Quantile, Shifted, WorstCase, is_joint
from jaxrobust._statement.sets import Box
from jaxrobust._statement.skeleton import known
from jaxrobust._statement.task import Function, Task, numbered
from jaxrobust._statement.variables import Mixed, Samples, parts_of

MAX_OBJECTIVES = 3


@dataclass(frozen=True, init=False, eq=False, kw_only=True)
class Problem(Task):
    """Optimize a risk measure of a costly simulator, stated by arrays or by names.

    Args:
        simulator: `(x, u) -> objective` or `[objective, g1, ...]`, feasible where `g <= 0`; or a dict of raw outputs.
            It takes `x` alone if there is no environment, and also a JAX random key if it has a parameter named
            `key`. None makes a problem for ask and tell.
        design: the bounds of `x`, or a dict of `Box`, `Integer`, `Levels` and `Choice`, which makes `x` a dict.
        environment: the set or distribution of `u`, or a dict of them. With both kinds, each measure is taken over
            the distributions, at its worst over the sets.
        perturbation: a set or distribution added to `x` before it reaches the simulator, or a dict of them.
        objective: `Minimize` or `Maximize`, or a list of two or three for a trade-off; or else the measure of the
            first output. The default measure is `WorstCase()` for sets and `Mean()` for distributions.
        constraints: a list of `Limit`; or else a measure for each further output, or their number if all are
            worst-case.
        noise: None, "estimate", the known variance of the outputs (one number, one each, or a dict), or "returned"
            if the simulator returns `(outputs, variances)`.
        cheap_objective: a JAX function of `x`. The simulator then returns only `[g1, ...]`.
        cheap_constraints: JAX functions of `x`, feasible where `<= 0`. They cost no calls.
        gradient: "autodiff" to differentiate a JAX simulator, or "returned" if it returns
            `(outputs, jacobian)`, with one column for each entry of `[x, u]`.
        names: lists of names under the keys "design", "environment" and "outputs".
        censored: `{output's name: (floor, ceiling)}`, with None for an open end. A value at or beyond an end says
            only that the output is at least that far out. The Kriging methods also detect this by themselves.
        units: `{name: unit}`, as labels for variables and outputs.
        fidelities: the cost of each level, the true one last. The simulator then takes `fidelity=`, the level's
            index, and the budget counts calls of the last level.
        parameters: a pytree of numbers, which the simulator takes as its last positional argument. Problems that
            differ only in these share one compiled program, and `rb.optimum` is differentiable in them.
    """

    design: Box | Mixed
    objective: Measure
    constraints: tuple[Measure, ...]
    cheap_objective: Function | None
    cheap_constraints: tuple[Function, ...]
    goals: Goals | None = None
    stated: tuple[Any, ...] | None = None  # the objectives and limits, with closed forms by their names
    returned: tuple[str, ...] | None = None  # the names of an array of raw outputs

    def __init__(
        self,
        simulator: Function | None,
        design: Any,
        environment: Any = None,
        *,
        perturbation: Any = None,
        objective: Any = None,
        constraints: Any = 0,
        noise: Any = None,
        cheap_objective: Function | None = None,
        cheap_constraints: Function | Sequence[Function] = (),
        gradient: str | None = None,
        names: Mapping[str, Sequence[str]] | None = None,
        censored: Mapping[str, Any] | None = None,
        units: Mapping[str, str] | None = None,
        fidelities: Any = None,
        parameters: Any = None,
    ) -> None:
        self._set_simulator(simulator, gradient, parameters)
        self._set_fidelities(fidelities)
        design, x_form = forms.variables(design, "design", forms.DESIGN)
        environment, u_form = (
            (None, None) if environment is None else forms.variables(environment, "environment", forms.UNCERTAIN)
        )
        x_names = x_form.names if x_form else numbered("x", design.size)
        if perturbation is not None:
            given = names.get("design", ()) if isinstance(names, Mapping) else ()
            perturbation = forms.perturbations(
                perturbation, design, x_form, given if len(given) == design.size else x_names
            )
        checks.assign(self, design=design, environment=environment, perturbation=perturbation)
        checks.assign(self, forms=(x_form, u_form) if x_form or u_form else None)
        rules = (cheap_constraints,) if callable(cheap_constraints) else tuple(cheap_constraints)
        objectives, limits = (
            list(part) if isinstance(part, list | tuple) else [part] for part in (objective, constraints)
        )
        if any(isinstance(goal, Minimize | Limit) for goal in (*objectives, *limits)):
            outputs, names = self._set_goals(objectives, [] if limits == [0] else limits, cheap_objective, rules, names)
        else:
            cost = cheap_objective and self._closed_form(cheap_objective)
            checks.assign(self, cheap_objective=cost, cheap_constraints=tuple(map(self._closed_form, rules)))
            self._set_measures(objective, constraints)
            outputs = ([] if cheap_objective else ["objective"]) + numbered("g", len(self.constraints))
        u_names = u_form.names if u_form else numbered("u", environment.size if environment else 0)
        self._set_names(names, design=x_names, environment=u_names, outputs=outputs)
        self._set_units(units, *(goal.name for goal in self.stated or ()))
        self._check_gradient()
        checks.assign(self, noise=_noise(self._noise_by_name(noise), self.output_names))
        if self._returns_noise and gradient:
            raise ValueError('noise="returned" cannot be combined with gradient=; give the variance as a number')
        self._set_censored(censored)
        self._check_cheap_functions()

    @property
    def measures(self) -> tuple[Measure, ...]:
        """The measure of each simulator output."""
        return self.constraints if self._closed else (self.objective, *self.constraints)

    @property
    def _closed(self) -> int:
        """How many objectives are closed forms. A saved model's problem knows that without holding them."""
        return self.goals.closed if self.goals else int(self.outputs == len(self.constraints))

    @property
    def kind(self) -> str:
        """One of "deterministic", "worst-case" and "random"."""
        if self.environment is None and self.perturbation is None:
            return "deterministic"
        return "random" if self.space.random else "worst-case"

    @property
    def limits(self) -> tuple[float, ...]:
        aims = self.aims - self._closed
        return tuple(math.nan if j < aims or isinstance(m, Shifted) else 0.0 for j, m in enumerate(self.measures))

    @property
    def stated_goals(self) -> tuple[tuple[Minimize, ...], tuple[Limit, ...]]:
        """The objectives and the limits that a result reports on, whichever way the problem was stated."""
        if self.stated:
            return self.stated[: self.aims], self.stated[self.aims :]
        pairs = zip(self.output_names[self.first_constraint :], self.constraints, strict=True)
        objective = Minimize("cost") if self.cheap_objective else Minimize(self.output_names[0], self.objective)
        return (objective,), tuple(Limit(name, upper=0, measure=measure) for name, measure in pairs)

    def _noise_by_name(self, noise: Any) -> Any:
        """With named goals the outputs have no order, unless the simulator returns an array."""
        if (
            not self.goals
            or isinstance(noise, Mapping | str | None)
            or len(variances := checks.vector("noise", noise)) == 1
        ):
            return noise
        if len(variances) != len(self.returned or ()):
            raise ValueError(f"with named goals, give noise as a dict with the keys {', '.join(self.output_names)}")
        return {name: variances[self.returned.index(name)] for name in self.output_names}  # type: ignore[union-attr]

    def _closed_form(self, function: Function) -> Function:
        plain = self.forms is None or self.forms[0] is None
        if plain and self.space.lattice is None:
            return function
        return forms.OfDesign([(function, 1, 0.0)], self.design, (self.forms or (None,))[0])

    def _set_goals(
        self, objectives: list[Any], limits: list[Any], cost: Any, rules: Any, names: Any
    ) -> tuple[list[str], Any]:
        """Returns the names of the outputs that are read, and the other names."""
        if cost is not None:
            objectives = [Minimize(cost), *(goal for goal in objectives if goal is not None)]
        if not all(isinstance(goal, Minimize) for goal in objectives):
            raise TypeError("with named goals, the objective must be rb.Minimize(name) or rb.Maximize(name)")
        if not all(isinstance(limit, Limit) for limit in limits):
            raise TypeError("with named goals, each constraint must be such as rb.Limit(name, upper=0, measure=...)")
        checks.count("the number of objectives", len(objectives), 1, MAX_OBJECTIVES)
        default = Mean() if self.kind == "random" else WorstCase()
        goals, outputs, measures, costs, closed = pose(objectives, limits, default)
        for goal in objectives:
            if isinstance(goal.measure, Chance):
                raise ValueError("rb.Chance is a constraint; to minimize a probability use rb.Minimize(rb.Limit(...))")
        form = (self.forms or (None,))[0]
        own = (forms.OfDesign(closed, self.design, form),) if closed else ()
        checks.assign(self, goals=goals, cheap_objective=forms.OfDesign(costs, self.design, form) if costs else None)
        checks.assign(self, cheap_constraints=(*own, *map(self._closed_form, rules)))
        self._set_measures(None if costs else measures[0], measures[not costs :])
        stated = [
            dataclasses.replace(goal, output=goal.name)
            if callable(goal.output)
            else dataclasses.replace(goal, measure=(goal.measure or default) if isinstance(goal.output, str) else None)
            for goal in (*objectives, *limits)
        ]
        checks.assign(self, stated=tuple(stated))
        if isinstance(names, Mapping) and "outputs" in names:
            checks.assign(self, returned=tuple(names["outputs"]))
            for name in outputs:
                checks.among(name, tuple(names["outputs"]), "among names['outputs']")
            names = {group: given for group, given in names.items() if group != "outputs"}
        return outputs, names

    def _set_measures(self, objective: Measure | None, constraints: Any) -> None:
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
            measure = getattr(measure, "measure", measure)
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


def _noise(noise: Any, names: tuple[str, ...]) -> str | tuple[float, ...] | None:
    outputs = len(names)
    if isinstance(noise, Mapping):
        for name in noise:
            checks.among(name, names, "an output, in noise")
        noise = [noise.get(name, 0.0) for name in names]
    if noise is None or isinstance(noise, str):
        if noise not in (None, "estimate", "returned"):
            raise ValueError(f'noise must be None, "estimate", "returned" or a variance, got {noise!r}')
        return noise
    checks.non_negative("the noise variance", noise)
    variances = checks.vector("noise", noise)
    if len(variances) not in (1, outputs):
        raise ValueError(f"noise has {len(variances)} variances but the simulator has {outputs} outputs")
    return variances * (outputs // len(variances)) if known(variances).any() else None


@dataclass(frozen=True, init=False, eq=False, kw_only=True)
class Reliability(Task):
    """The probability that `g(u)` is `below` or `above` a threshold (give exactly one).

    With `outputs > 1`, `g` returns that many limit states, and the system fails if any of them does.
    With `failed_calls="failures"`, a call that gives no output counts as failing; by default the interval allows
    for either. With sets among the `inputs`, it is the probability at its worst over them. If `g` returns a dict,
    give the thresholds as one. `names` has the keys "environment" and "outputs"; the
    other arguments are those of `Problem`.
    """

    environment: Distribution | Mixed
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
        units: Mapping[str, str] | None = None,
        fidelities: Any = None,
        parameters: Any = None,
    ) -> None:
        checks.choice("failed_calls", failed_calls, ("unknown", "failures"))
        if (below is None) == (above is None):
            raise ValueError("give exactly one of below= and above=, to say which side of the threshold fails")
        given = above if below is None else below
        if isinstance(given, Mapping) and isinstance(names, Mapping) and "outputs" in names:
            order = [names["outputs"]] if isinstance(names["outputs"], str) else list(names["outputs"])
            if set(order) != set(given):
                raise ValueError(f"the thresholds are for {list(given)}, but names['outputs'] are {order}")
            given = {name: given[name] for name in order}
        thresholds = checks.vector("the threshold", list(given.values()) if isinstance(given, Mapping) else given)
        outputs = max(checks.count("outputs", outputs, 1, checks.MAX_OUTPUTS), len(thresholds))
        if len(thresholds) not in (1, outputs):
            raise ValueError(f"there are {len(thresholds)} thresholds for {outputs} outputs")
        inputs, form = forms.variables(
            Joint(inputs) if isinstance(inputs, list | tuple) else inputs, "inputs", forms.UNCERTAIN
        )
        if not any(isinstance(part, Distribution | Samples) for part in parts_of(inputs)):
            raise TypeError(f"inputs must hold an rb distribution or a frozen scipy.stats one, got {inputs!r}")
        self._set_simulator(g, gradient, parameters)
        self._set_fidelities(fidelities)
        checks.assign(self, forms=(None, form) if form else None)
        checks.assign(self, design=None, environment=inputs, perturbation=None, noise=None)
        checks.assign(self, thresholds=thresholds * (outputs // len(thresholds)), sign=1.0 if below is None else -1.0)
        named = list(given) if isinstance(given, Mapping) else numbered("g", outputs)
        self._set_names(names, environment=form.names if form else numbered("u", inputs.size), outputs=named)
        self._set_units(units)
        self._check_gradient()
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
