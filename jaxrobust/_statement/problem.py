"""An optimization problem, as the user states it."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp

from jaxrobust._statement import checks, forms
from jaxrobust._statement.arrays import Columns
from jaxrobust._statement.equalities import ClosedLimit, linear_equalities
from jaxrobust._statement.goals import Limit, Minimize
from jaxrobust._statement.groups import check_groups
from jaxrobust._statement.lowering import outputs_read, table_of, warn_of_the_low_side
from jaxrobust._statement.measures import Chance, Mean, Measure, Quantile, WorstCase
from jaxrobust._statement.sets import Box
from jaxrobust._statement.skeleton import known
from jaxrobust._statement.statement import Given, Names, Statement, names_in, numbered
from jaxrobust._statement.task import Function
from jaxrobust._statement.term_measures import Exact, is_conditional
from jaxrobust._statement.terms import ClosedForm, SimulatorOutput, Term
from jaxrobust._statement.variables import Mixed

MAX_OBJECTIVES = 3

Goal = TypeVar("Goal", Minimize, Limit)
Noise = str | float | Sequence[float] | Mapping[str, float] | None


class Goals(NamedTuple):
    """The objectives and the limits that a result reports on."""

    objectives: tuple[Minimize, ...]
    limits: tuple[Limit, ...]


@dataclass(frozen=True, init=False, eq=False, kw_only=True)
class Problem(Statement):
    """Optimize a risk measure of a costly simulator, stated by arrays or by names.

    Args:
        simulator: `(x, u) -> objective` or `[objective, g1, ...]`, feasible where `g <= 0`; or a dict of raw outputs,
            which may be arrays of any fixed shape. It takes `x` alone if there is no environment, and also a JAX
            random key if it has a parameter named `key`. None makes a problem for ask and tell.
        design: the bounds of `x`, or a dict of `Box`, `Integer`, `Levels` and `Choice`, which makes `x` a dict.
        environment: the set or distribution of `u`, or a dict of them. With both kinds, each measure is taken over
            the distributions, at its worst over the sets.
        perturbation: a set or distribution added to `x` before it reaches the simulator, or a dict of them.
        correlation: `{(name, name): value}`, the correlation between the normal scores of two random variables of the
            environment, or of the perturbations of two design variables. Other pairs are independent.
        objective: `Minimize` or `Maximize`, or a list of two or three for a trade-off; or else the measure of the
            first output. The default measure is `WorstCase()` for sets and `Mean()` for distributions.
        constraints: a list of `Limit`; or else a measure for each further output, or their number if all are
            worst-case.
        derived: `{name: function}`, closed forms of the outputs that goals may name. Each is written with `jax.numpy`,
            and takes the dict of outputs and, if it names them, `x` or `u`.
        axes: `{output: {axis: labels}}`, the numbers or texts along each axis of an array, for results and plots.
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
        parameters: any pytree, which the simulator takes as its last positional argument. Problems that
            differ only in these share one compiled program, and `rb.optimum` is differentiable in them.

    >>> problem = rb.Problem(lambda x, u: (x[0] - u[0]) ** 2, design=rb.Box(0, 4), environment=rb.Box(1, 3))
    >>> problem.kind
    'worst-case'
    """

    design: Box | Mixed
    stated: tuple[Minimize | Limit, ...]  # the goals that a result reports on, with closed forms by their names

    def __init__(
        self,
        simulator: Function | None,
        design: object,
        environment: object = None,
        *,
        perturbation: object = None,
        correlation: Mapping[tuple[str, str], float] | None = None,
        objective: Minimize | Sequence[Minimize] | Measure | None = None,
        constraints: Limit | Sequence[Limit] | Measure | Sequence[Measure] | int = 0,
        derived: Mapping[str, Function] | None = None,
        axes: Mapping[str, Mapping[str, Any]] | None = None,
        noise: Noise = None,
        cheap_objective: Function | None = None,
        cheap_constraints: Function | Sequence[Function] = (),
        gradient: str | None = None,
        names: Names | None = None,
        censored: Mapping[str, Sequence[float | None]] | None = None,
        units: Mapping[str, str] | None = None,
        fidelities: Sequence[float] | None = None,
        parameters: object = None,
    ) -> None:
        self._set_simulator(simulator, gradient, parameters)
        self._set_fidelities(fidelities)
        self._set_variables(design, environment, perturbation, names)

        named_goals = any(isinstance(goal, Minimize | Limit) for goal in (*_listed(objective), *_listed(constraints)))
        checks.assign(self, named_goals=named_goals)
        if named_goals:
            goals = self._goals_by_name(objective, constraints, cheap_objective, names)
        else:
            goals = self._goals_by_place(objective, constraints, cheap_objective, names)
        self._set_correlation(correlation)
        stated = self._set_goals(goals, _listed(cheap_constraints))

        unit_names = [goal.name for goal in stated] if named_goals else []
        self._set_units(units, [*unit_names, *names_in(derived, axes)])
        self._set_noise(noise)
        self._set_censored(censored)
        self._set_arrays(Given(self.output_names, stated, (), self.noise, self.censored), derived, axes)
        self._check_gradient()
        self._check_closed_forms()
        self._set_equalities()

    @property
    def stated_goals(self) -> Goals:
        """The objectives and the limits, each with its measure, whichever way the problem was stated."""
        objectives = tuple(goal for goal in self.stated if isinstance(goal, Minimize))
        limits = tuple(goal for goal in self.stated if isinstance(goal, Limit))
        return Goals(objectives, limits)

    def replace(self, **fields: object) -> Self:
        """A copy with some fields changed. The new values are not checked."""
        other = super().replace(**fields)
        if fields.keys() & {"objective", "constraints"}:
            checks.assign(other, stated=other._stated_with_measures_of_terms())
            checks.assign(other, given=dataclasses.replace(other.given, goals=other.stated))
        return other

    def _stated_with_measures_of_terms(self) -> tuple[Minimize | Limit, ...]:
        first_terms = [*self.translator.objectives, *(sides[0] for sides in self.translator.limits)]
        return tuple(
            goal if goal.measure is None else dataclasses.replace(goal, measure=self.terms[term].measure)
            for goal, term in zip(self.stated, first_terms, strict=True)
        )

    @property
    def unreported_limits(self) -> tuple[ClosedForm, ...]:
        """The functions that were given as `cheap_constraints`. A result does not list their values."""
        return tuple(term.source for term in self._unreported_terms if isinstance(term.source, ClosedForm))

    @property
    def _unreported_terms(self) -> tuple[Term, ...]:
        return self.cheap_limits[len(self.translator.scales) - len(self.terms) :]

    @property
    def goals(self) -> Goals | None:
        """The goals if they were stated by name, and otherwise None."""
        return self.stated_goals if self.named_goals else None

    def _set_variables(self, design: object, environment: object, perturbation: object, names: Names | None) -> None:
        design, design_form = forms.variables(design, "design", forms.DESIGN)
        environment_form = None
        if environment is not None:
            environment, environment_form = forms.variables(environment, "environment", forms.UNCERTAIN)
        checks.assign(self, design=design, environment=environment)
        if design_form or environment_form:
            checks.assign(self, forms=(design_form, environment_form))
        if perturbation is not None:
            design_names = names.get("design", ()) if isinstance(names, Mapping) else ()
            if len(design_names) != design.size:
                design_names = self._default_names()["design"]
            checks.assign(self, perturbation=forms.perturbations(perturbation, design, design_form, design_names))

    def _default_names(self) -> dict[str, list[str]]:
        """The names of the design's and the environment's variables, unless the user gives others."""
        design = numbered("x", self.design.size)
        environment = numbered("u", 0 if self.environment is None else self.environment.size)
        if self.design_form is not None:
            design = self.design_form.names
        if self.environment_form is not None:
            environment = self.environment_form.names
        return {"design": design, "environment": environment}

    def _goals_by_name(
        self, objective: object, constraints: object, cost: Function | None, names: Names | None
    ) -> Goals:
        """Check goals that were given as `Minimize` and `Limit`, and name the outputs after what they read."""
        objectives = _listed(objective)
        limits = [] if _listed(constraints) == [0] else _listed(constraints)
        if cost is not None:
            objectives = [Minimize(cost), *(goal for goal in objectives if goal is not None)]
        if not all(isinstance(goal, Minimize) for goal in objectives):
            raise TypeError("with named goals, the objective must be rb.Minimize(name) or rb.Maximize(name)")
        if not all(isinstance(limit, Limit) for limit in limits):
            raise TypeError("with named goals, each constraint must be such as rb.Limit(name, upper=0, measure=...)")
        checks.count("the number of objectives", len(objectives), 1, MAX_OBJECTIVES)
        if any(isinstance(goal.measure, Chance) for goal in objectives):
            raise ValueError("rb.Chance is a constraint; to minimize a probability use rb.Minimize(rb.Limit(...))")

        outputs = outputs_read([*objectives, *limits])
        if isinstance(names, Mapping) and "outputs" in names:
            returned = tuple(names["outputs"])
            for name in outputs:
                checks.among(name, returned, "among names['outputs']")
            checks.assign(self, returned=returned)
            names = {group: given for group, given in names.items() if group != "outputs"}
        self._set_names(names, **self._default_names(), outputs=outputs)
        return Goals(tuple(objectives), tuple(limits))

    def _goals_by_place(self, objective: Any, constraints: Any, cost: Function | None, names: Names | None) -> Goals:
        """Name the outputs `[objective, g1, ...]`, and state the goals that their order stands for."""
        if isinstance(constraints, numbers.Number):
            constraints = [WorstCase()] * checks.count("constraints", constraints, 0, checks.MAX_OUTPUTS)
        measures = [constraints] if isinstance(constraints, Measure) else list(constraints)
        if cost is not None and (objective is not None or not measures):
            raise ValueError("with cheap_objective the simulator returns constraints only: give them, and no objective")
        for measure in measures if objective is None else [objective, *measures]:
            if not isinstance(measure, Measure):
                raise TypeError(f"expected a risk measure such as rb.WorstCase() or rb.Chance(0.01), got {measure!r}")
        if isinstance(objective, Chance):
            raise ValueError("rb.Chance is a constraint; as an objective use rb.Quantile")

        outputs = numbered("g", len(measures))
        if cost is None:
            outputs.insert(0, "objective")
        self._set_names(names, **self._default_names(), outputs=outputs)
        limited = self.output_names[self.outputs - len(measures) :]
        limits = tuple(Limit(name, upper=0, measure=measure) for name, measure in zip(limited, measures, strict=True))
        if cost is not None:
            return Goals((Minimize(cost),), limits)
        return Goals((Minimize(self.output_names[0], objective),), limits)

    def _set_goals(self, goals: Goals, cheap_constraints: Sequence[Function]) -> tuple[Minimize | Limit, ...]:
        """Check the goals and set their terms as far as they tell the shapes. Returns them without their code."""
        objectives = [self._with_measure(goal) for goal in goals.objectives]
        limits = [self._with_measure(limit) for limit in goals.limits]
        _check_coupled_measures(objectives, limits)
        stated: tuple[Minimize | Limit, ...] = (*objectives, *limits)
        for goal in stated:
            warn_of_the_low_side(goal)
        closed_forms = {i: self._closed_form(goal.output) for i, goal in enumerate(stated) if callable(goal.output)}
        unreported = tuple(Term(self._closed_form(function), 1, 0.0, Exact()) for function in cheap_constraints)
        without_code = tuple(map(self._without_code, stated))
        self._set_table(
            without_code, closed_forms, unreported, Columns(Given(self.output_names, without_code).shapes_of_ends)
        )
        return without_code

    def _set_terms(self, columns: Columns) -> None:
        terms = (*self.terms, *self.cheap_limits)
        first_terms = (*self.translator.objectives, *(sides[0] for sides in self.translator.limits))
        sources = enumerate(terms[i].source for i in first_terms)
        closed_forms = {place: source for place, source in sources if isinstance(source, ClosedForm)}
        self._set_table(self.given.goals, closed_forms, self._unreported_terms, columns)

    def _set_table(
        self,
        goals: Sequence[Minimize | Limit],
        closed_forms: Mapping[int, ClosedForm],
        unreported: tuple[Term, ...],
        columns: Columns,
    ) -> None:
        """Set the terms of the goals, of which those at the places of `closed_forms` read no output."""
        stated = []
        sources: dict[tuple[int, int], SimulatorOutput | ClosedForm] = {}
        for place, goal in enumerate(goals):
            of_side: Mapping[int, SimulatorOutput | ClosedForm]
            if place in closed_forms:
                of_side = dict.fromkeys((1, -1), closed_forms[place])
            else:
                goal, of_side = _on_columns(goal, columns)
            stated.append(goal)
            sources |= {(place, sign): source for sign, source in of_side.items()}

        objectives = [goal for goal in stated if isinstance(goal, Minimize)]
        table = table_of(objectives, [goal for goal in stated if isinstance(goal, Limit)], sources)
        checks.count("the number of constraints", len(table.terms) - len(objectives), 0, checks.MAX_OUTPUTS)
        checks.assign(
            self,
            stated=tuple(stated),
            terms=table.terms,
            objectives=len(objectives),
            cheap_limits=table.cheap_limits + unreported,
            translator=table.translator,
        )

    def _with_measure(self, goal: Goal) -> Goal:
        """The goal with a measure that suits the uncertainty, if it reads an output."""
        is_random = self.kind == "random"
        if isinstance(goal.output, Limit) and not is_random:
            raise ValueError("a probability as objective needs a distribution as environment or perturbation")
        if not isinstance(goal.output, str):
            return goal
        measure = goal.measure or (Mean() if is_random else WorstCase())
        if is_random and isinstance(measure, WorstCase):
            raise ValueError(
                "a distribution has no worst case: give each constraint a measure such as rb.Chance(1e-3), "
                "use rb.Quantile for the objective, or describe the uncertainty by a set"
            )
        is_mean_of_noise = self.kind == "deterministic" and measure == Mean()
        if not (is_random or is_mean_of_noise or isinstance(measure, WorstCase)):
            raise ValueError(f"{measure} needs a distribution as environment or perturbation, such as rb.Normal")
        return dataclasses.replace(goal, measure=measure)

    def _without_code(self, goal: Minimize | Limit) -> Minimize | Limit:
        """The goal with any closed form replaced by its name, since the terms hold the function."""
        if not callable(goal.output):
            return goal
        return dataclasses.replace(goal, output=goal.name if self.named_goals else "cost")

    def _closed_form(self, function: Function) -> ClosedForm:
        """A source that hands the design to the user's function in the form in which the user stated it."""
        if self.design_form is None and self.space.lattice is None:
            return ClosedForm(function)
        return ClosedForm(forms.OfDesign([(function, 1, 0.0)], self.design, self.design_form))

    def _set_noise(self, noise: Noise) -> None:
        if noise is None or isinstance(noise, str):
            if noise not in (None, "estimate", "returned"):
                raise ValueError(f'noise must be None, "estimate", "returned" or a variance, got {noise!r}')
            if noise == "returned" and self.gradient:
                raise ValueError('noise="returned" cannot be combined with gradient=; give the variance as a number')
            checks.assign(self, noise=noise)
            return
        variances = self._variance_of_each_output(noise)
        checks.non_negative("the noise variance", variances)
        if known(variances).any():
            checks.assign(self, noise=variances)

    def _variance_of_each_output(self, noise: float | Sequence[float] | Mapping[str, float]) -> tuple[float, ...]:
        if isinstance(noise, Mapping):
            for name in noise:
                checks.among(name, self.output_names, "an output, in noise")
            return checks.vector("noise", [noise.get(name, 0.0) for name in self.output_names])
        variances = checks.vector("noise", noise)
        if len(variances) == 1:
            return variances * self.outputs
        if not self.named_goals:
            if len(variances) != self.outputs:
                raise ValueError(f"noise has {len(variances)} variances but the simulator has {self.outputs} outputs")
            return variances
        # With named goals the outputs have no order, unless the simulator returns an array.
        if self.returned is None or len(variances) != len(self.returned):
            raise ValueError(f"with named goals, give noise as a dict with the keys {', '.join(self.output_names)}")
        return tuple(variances[self.returned.index(name)] for name in self.output_names)

    def _set_equalities(self) -> None:
        closed = []
        for limit, sides in zip(self.stated_goals.limits, self.translator.limits, strict=True):
            places = tuple(side - len(self.terms) for side in sides)
            if places[0] >= 0:
                closed.append(ClosedLimit(limit, cast(ClosedForm, self.cheap_limits[places[0]].source), places))
        checks.assign(self, equalities=linear_equalities(self.design, closed))
        vars(self).pop("space", None)

    def _check_closed_forms(self) -> None:
        x = jax.ShapeDtypeStruct((self.space.design_size,), jnp.float32)

        def term_values(x: jax.Array) -> jax.Array:
            return self.values(self.space.design(x, clip=False), jnp.zeros(self.outputs, x.dtype))

        trials = []
        if any(term.is_closed_form for term in self.terms):
            trials.append((term_values, "cheap_objective must map x to one number"))
        if self.cheap_limits:
            trials.append((self.cheap_excess, "cheap_constraints must map x to numbers"))
        for function, demand in trials:
            try:
                jax.eval_shape(function, x)
            except Exception as error:
                raise TypeError(f"{demand} with jax.numpy operations: {error}") from error


def _on_columns(goal: Minimize | Limit, columns: Columns) -> tuple[Minimize | Limit, dict[int, SimulatorOutput]]:
    """The goal as a result reports it, and the column that it reads on each side on which values are bad.

    Where the worst entry is not simply the highest or the lowest, the goal becomes one on how far it is past its end.
    That is so if an end is an array, and for a chance with two ends, both of which one call may pass.
    """
    limit = goal if isinstance(goal, Limit) else goal.output
    if not isinstance(limit, Limit):
        assert isinstance(goal, Minimize)
        return goal, {goal.sign: SimulatorOutput(columns.worst(goal.name, goal.sign))}
    is_either_end = len(limit.sides) == 2 and isinstance(limit.measure, Chance) and columns.is_array(limit.name)
    if not (limit.has_array_end or is_either_end):
        return goal, {sign: SimulatorOutput(columns.worst(limit.name, sign)) for sign, _ in limit.sides}
    measure = limit.measure
    if isinstance(measure, Quantile) and limit.lower is not None:
        if limit.upper is not None:
            raise ValueError(f"state each end of the quantile of {limit.name!r} as a limit of its own")
        measure = dataclasses.replace(measure, level=1 - measure.level)
    column = columns.excess(limit.name, limit.sides)
    excess = Limit(columns.names[column], upper=0, measure=measure)
    reported = dataclasses.replace(goal, output=excess) if isinstance(goal, Minimize) else excess
    return reported, {1: SimulatorOutput(column)}


def _listed(given: object) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _check_coupled_measures(objectives: Sequence[Minimize], limits: Sequence[Limit]) -> None:
    """Refuse the measures that depend on other goals, where those goals do not suit them."""
    costly = [limit.measure for limit in limits if limit.measure is not None]
    others = [goal.measure for goal in objectives[1:]]
    is_misplaced = any(map(is_conditional, [*others, *costly]))
    if is_misplaced or (is_conditional(objectives[0].measure) and not costly):
        raise ValueError("a conditional Quantile must be the objective of a problem with constraints")
    check_groups(limits)
