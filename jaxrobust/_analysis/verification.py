"""An independent look at one design: its worst cases or risks, its yield, and its nominal outputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from jaxrobust._analysis import probing
from jaxrobust._analysis.arguments import design_vector, modelled_outputs, sample_size
from jaxrobust._analysis.exploring import Exploration, explore, has_every_outcome, is_only_scenarios
from jaxrobust._analysis.goals import goals_with_terms, stated_value, with_closed_forms
from jaxrobust._analysis.group_risks import GroupCheck, group_checks
from jaxrobust._calls import check_signature, with_traced_shapes
from jaxrobust._results import dependence
from jaxrobust._runners import checked_seed
from jaxrobust._statement import Chance, Limit, Minimize, Problem, Statement, forms, in_float64, wilson
from jaxrobust.surrogate import Surrogate


class Check(NamedTuple):
    """What was found of one objective, or of one side of a limit, in the user's units.

    Attributes:
        goal: the objective or the limit.
        sign: 1 if high values are bad, and -1 if low ones are.
        nominal, robust: as in `Verification`. For a closed form, both are its value.
        share: the yield of a limit on an output, and otherwise NaN.
        is_met: whether a limit holds by its `robust` value. It is None for an objective.
        worst_point: what the simulator received in the worst case. It is None unless the calls showed one.
    """

    goal: Minimize | Limit
    sign: int
    nominal: float
    robust: float
    share: float
    is_met: bool | None
    worst_point: np.ndarray | None


@dataclass(frozen=True, repr=False, eq=False)
class Verification:
    """What `rb.verify` found.

    The arrays have a row for each output. With named goals they have one for each objective on an output, and then
    one for each side of each limit on an output, the upper side first. Closed forms are printed, but have no row.

    Attributes:
        x: the design, in the form in which the simulator takes it.
        nominal: the outputs at the centre of the sets, or at the median of the distributions.
        robust: their worst cases, or their risk measures.
        u, perturbation: where each worst case occurs. They are NaN unless the uncertainty has a set.
        yields: the share of the samples in which each row's limit holds. It is NaN for an objective.
        total_yield, yield_interval: the share in which all of them hold, and a 95% interval for it.
        feasible: whether every limit holds by its `robust` value, every closed-form limit holds, and calls fail no
            more often than a `Chance` allows.
        calls, failed: the simulator calls made, and how many of them gave no output.
        problem: the problem, without its simulator.
    """

    x: Any
    nominal: np.ndarray
    robust: np.ndarray
    u: np.ndarray
    perturbation: np.ndarray
    yields: np.ndarray
    total_yield: float
    yield_interval: np.ndarray
    feasible: bool
    calls: int
    failed: int
    problem: Problem
    _checks: tuple[Check, ...] = ()
    _groups: tuple[GroupCheck, ...] = ()

    @property
    def group_risks(self) -> dict[str, float]:
        """The share of the samples in which any limit of a group of joint chances is broken, by the group's name.

        A failed call counts as breaking them. With sets, it is the highest share among the members that were tried.
        """
        return {check.group.name: check.risk for check in self._groups}

    def __repr__(self) -> str:
        from jaxrobust._report import printing

        return printing.verification(self)


def checks_of(verification: Verification) -> tuple[Check, ...]:
    """Return what was found of every goal, closed forms included: the objectives, and then each side of each limit."""
    return verification._checks


def group_checks_of(verification: Verification) -> tuple[GroupCheck, ...]:
    """Return what was found of each group of joint chances."""
    return verification._groups


def verify(
    problem: Problem,
    x: object,
    *,
    model: Surrogate | None = None,
    budget: int | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> Verification:
    """Find the worst case or the risk measure of each output at one design, its yield, and its nominal outputs.

    Over a set `U`, a worst case is the highest `f(x, u)` that a search of `U` finds. Over distributions, a measure is
    taken on a weighted quasi-Monte Carlo sample. The yield is the weight of the samples that meet every limit.

    Args:
        problem: an `rb.Problem`.
        x: the design, as an array of shape `(variables,)`, a dict, or a pandas series, which is read by its labels.
        model: a result's `model`, to be used in place of the simulator.
        budget: the most calls of the simulator, which may then be any Python callable. Without it the simulator must
            be written in JAX, and is called in batches as often as is useful.
        samples: the size of the sample, which is uniform over a set. By default it is 16,384, or what the budget
            allows: all of it for distributions, and half for sets, whose worst cases take the rest.
        seed: that of the sample, and of any noise.

    Returns:
        A `Verification`, which prints as a table.

    Examples:
        >>> problem = rb.Problem(lambda x, u: (x[0] - u[0]) ** 2, rb.Box(0, 4), rb.Box(1, 3))
        >>> found = rb.verify(problem, [1.5], budget=20)
        >>> found.robust.tolist(), found.u.tolist()
        ([2.25], [[3.0]])
    """
    design = design_vector(problem, x)
    seed = checked_seed(seed)
    samples = sample_size(problem, budget, samples, is_noisy=problem.noise is not None and model is None)
    errors: list[Exception] = []
    with in_float64():
        if model is None:
            if budget is None:
                problem = with_traced_shapes(problem)
            source = _simulator_source(problem, budget, seed, errors)
            negligible = np.zeros(problem.outputs)
        else:
            _check_model(model, budget)
            modelled = cast(Statement, model.problem)
            if modelled.shapes and not problem.is_settled:
                problem = problem.with_shapes(modelled.shapes)
            outputs = list(modelled_outputs(problem, modelled))
            source = probing.model_source(model, outputs)
            negligible = dependence.negligible_changes(model)[outputs]
        probe = probing.Probe(problem, design, source)
        try:
            try:
                found = explore(probe, samples, seed, budget)
            except probing.OtherShapes as shown:
                probe = probing.Probe(shown.problem, design, source)
                negligible = np.zeros(shown.problem.outputs)
                found = explore(probe, samples, seed, budget)
        except ValueError as error:
            if errors:
                raise error from errors[0]
            raise
        return _verification(probe, found, negligible, is_sampled=samples > 0, is_predicted=model is not None)


def _check_model(model: object, budget: int | None) -> None:
    if not isinstance(model, Surrogate):
        raise TypeError(f"model must be the `model` of a Kriging method's result, got {model!r:.200}")
    if budget is not None:
        raise ValueError("a model makes no simulator calls; give model= or budget=, not both")


def _simulator_source(problem: Problem, budget: int | None, seed: int, errors: list[Exception]) -> probing.Source:
    if problem.gradient == "autodiff":
        problem = problem.replace(gradient=None)
    check_signature(problem)
    if budget is not None:
        return probing.PythonSource(problem, seed, errors)
    try:
        return probing.compiled_source(problem, seed)
    except TypeError as error:
        raise TypeError("JAX cannot trace this simulator; give budget=, the calls that rb.verify may make") from error


def _verification(
    probe: probing.Probe, found: Exploration, negligible: np.ndarray, is_sampled: bool, is_predicted: bool
) -> Verification:
    """Translate an exploration. An output that changed by no more than is `negligible` shows no worst case."""
    problem = probe.problem
    space = problem.space
    has_worst_case = np.isfinite(found.worst_scenarios).all(1, keepdims=True)
    scenarios = np.where(has_worst_case, found.worst_scenarios, 0.5)
    points = np.where(has_worst_case, probe.points(scenarios), np.nan)
    shifts = np.where(has_worst_case, probe.shifts(scenarios), np.nan)
    varies = probe.highest - probe.lowest > negligible[[term.output for term in probe.terms]]

    nominal = np.array(
        [term.sign * value + term.offset for term, value in zip(probe.terms, found.nominal, strict=True)]
    )
    yields = np.where(probe.is_limit, found.weights @ (found.values <= 0), np.nan)
    measures = with_closed_forms(problem, probe.design, found.measures)
    robust = np.array([stated_value(problem, term, measure) for term, measure in enumerate(measures)])

    checks = []
    for goal, terms in goals_with_terms(problem):
        signs = [side.sign for side in goal.sides] if isinstance(goal, Limit) else [goal.sign]
        for term, sign in zip(terms, signs, strict=True):
            is_met = bool(measures[term] <= 0) if isinstance(goal, Limit) else None
            check = Check(goal, sign, robust[term], robust[term], np.nan, is_met, None)
            if term in probe.which:
                row = probe.which.index(term)
                worst_point = points[row] if varies[row] and has_worst_case[row, 0] else None
                check = check._replace(nominal=nominal[row], share=yields[row], worst_point=worst_point)
            checks.append(check)

    has_failed = np.isnan(found.values[:, 0])
    meets_all = ~has_failed & (found.values[:, probe.is_limit] <= 0).all(1)
    total_yield = min(float(found.weights @ meets_all), 1.0)
    is_exact = not is_sampled or is_only_scenarios(problem) or has_every_outcome(problem, len(found.weights))
    if not is_exact:
        effective_size = 1 / (found.weights @ found.weights)
        yield_interval = np.array(wilson(total_yield, effective_size))
    else:
        yield_interval = np.array([total_yield, total_yield])

    meets_limits = (measures[problem.objectives :] <= 0).all()
    groups = group_checks(probe, found.by_case or [found.values], found.weights, is_exact)
    allows_failed_calls = found.weights @ has_failed <= _least_allowed_risk(problem)
    if probe.failed:  # The measures leave those calls out, while a group's risk counts them.
        allows_failed_calls &= all(check.risk <= check.group.allowed_risk for check in groups)
    return Verification(
        x=forms.present(problem.design, problem.design_form, probe.design),
        nominal=nominal,
        robust=robust[probe.which],
        u=points[:, space.split : space.stop],
        perturbation=shifts,
        yields=yields,
        total_yield=total_yield,
        yield_interval=yield_interval,
        feasible=bool(meets_limits and allows_failed_calls),
        calls=0 if is_predicted else probe.calls,
        failed=probe.failed,
        problem=problem.statement(),
        _checks=tuple(checks),
        _groups=tuple(groups),
    )


def _least_allowed_risk(problem: Problem) -> float:
    measures = [limit.measure for limit in problem.stated_goals.limits]
    return min((measure.probability for measure in measures if isinstance(measure, Chance)), default=np.inf)
