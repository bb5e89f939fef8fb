"""An independent look at one design: its worst cases or risks, its yield, and its nominal outputs."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxrobust._analysis import exploring, probing
from jaxrobust._calls import check_signature
from jaxrobust._results import printing
from jaxrobust._runners import checked_seed
from jaxrobust._statement import (
    Chance,
    Finite,
    Problem,
    Task,
    checks,
    columns_of,
    forms,
    in_float64,
    wilson,
)
from jaxrobust.surrogate import Surrogate

_SAMPLES = 2**14
_LEAST_BUDGET = 8


@dataclass(frozen=True, repr=False, eq=False)
class Verification:
    """What `rb.verify` found. Arrays have a row for each output; with named goals, for each objective and each side
    of each limit on an output.

    Attributes:
        nominal: the outputs at the centre of the sets, or the median of the distributions.
        robust: their worst cases, or their risk measures.
        u, perturbation: where each worst case occurs; NaN unless the uncertainty has a set.
        yields: the share of samples in which each output's constraint holds; NaN for the objective.
        total_yield, yield_interval: the share in which all of them hold, and a 95% interval for it.
        feasible: whether every constraint holds by its `robust` value, and every cheap constraint too, and calls
            fail no more often than a `Chance` allows.
        calls, failed: the simulator calls made, and how many of them gave no output.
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
    problem: Problem = field(repr=False)

    def __repr__(self) -> str:
        problem, names, split = self.problem, self.problem.variable_names, self.problem.space.split
        worst = problem.kind == "worst-case"
        table = [["output", "nominal", "worst case" if worst else "robust", "yield", "at" if worst else "measure"]]
        for j, (name, measure) in enumerate(_rows(problem)):
            shifts = (f"shift of {key} = {shift:.6g}" for key, shift in zip(names, self.perturbation[j], strict=False))
            place = (
                ", ".join(filter(None, [printing.variables(problem, self.u[j], split), *shifts]))
                if worst
                else repr(measure)
            )
            share = "" if np.isnan(self.yields[j]) else f"{100 * self.yields[j]:.5g}%"
            table.append([problem.label(name), f"{self.nominal[j]:.6g}", f"{self.robust[j]:.6g}", share, place])
        rows = [("design", printing.variables(problem, design_vector(problem, self.x)))]
        if problem.constraints:
            low, high = 100 * self.yield_interval
            rows.append(("yield", f"{100 * self.total_yield:.5g}%  (95% interval {low:.5g}% to {high:.5g}%)"))
        if problem.constraints or not self.feasible:
            rows.append(("feasible", "yes" if self.feasible else "NO"))
        failed = f" ({self.failed} failed; they lower the yield, and the rest leaves them out)" if self.failed else ""
        rows.append(("calls", f"{self.calls}{failed}" if self.calls else "none; these are the model's predictions"))
        return "\n".join([*(f"{label:<11}{text}" for label, text in rows), "", printing.columns(table)])


def _rows(problem: Problem) -> list[tuple[str, Any]]:
    if not problem.named_goals:
        return list(zip(problem.output_names, exploring.measures_of(problem), strict=True))
    read = [goal for goal in problem.stated if goal.name in problem.output_names]
    return [(goal.name, goal.measure or goal.output) for goal in read for _ in getattr(goal, "sides", [0])]


def verify(
    problem: Problem,
    x: Any,
    *,
    model: Surrogate | None = None,
    budget: int | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> Verification:
    """The worst case or risk measure of each output at the design `x`, its yield, and its nominal outputs.

    Args:
        model: a result's `model`, to be used in place of the simulator.
        budget: the most calls of the simulator, which may then be any Python callable. Without it the
            simulator must be written in JAX, and is called in batches as often as is useful.
        samples: the size of the quasi-Monte Carlo sample, uniform over a set. By default 16,384, or what the
            budget allows: all of it for distributions, and half for sets, whose worst cases take the rest.
    """
    x, seed = design_vector(problem, x), checked_seed(seed)
    errors: list[Exception] = []
    samples = sample_size(problem, budget, samples, noisy=problem.noise is not None and model is None)
    with in_float64():
        try:
            found = examined(problem, x, _source(problem, model, budget, seed, errors), budget, samples, seed)
        except ValueError as error:
            raise error from errors[0] if errors else error.__cause__
    return found if model is None else dataclasses.replace(found, calls=0)


def examined(
    problem: Problem,
    x: np.ndarray,
    source: probing.Source,
    budget: int | None,
    samples: int,
    seed: int,
    suspects: Any = (),
) -> Verification:
    """`suspects` are unit scenarios that may be worst."""
    probe, space = probing.Probe(problem, x, source), problem.space
    w, weights = np.full((1, space.scenario_size), 0.5), np.ones(1)
    nominal = probe(w)[0]
    robust, places, outputs = np.full(len(nominal), np.nan), np.nan * probe.places, nominal[None]
    if problem.kind == "worst-case":
        w, weights, outputs = exploring.over_sets(probe, nominal, samples, seed, budget, suspects)
        robust, places = probe.highest, probe.places
    elif space.sets.any():
        robust, places, weights, outputs = exploring.over_both(probe, samples, seed, budget)
    else:
        if samples:
            w, weights = exploring.sample(probe, seed, samples)
            outputs = probe(w)
        robust = exploring.measured(probe, outputs, weights)
    if probe.failed == probe.calls:
        raise ValueError(f"all {probe.calls} simulator calls at this design failed")
    cheap = all(np.all(np.asarray(rule(jax.numpy.asarray(x))) <= 0) for rule in problem.cheap_constraints)
    closed = sum(term.is_closed_form for term in problem.terms)
    first = problem.objectives - closed
    lost, weights = np.isnan(outputs[:, 0]), weights / weights.sum()
    total = min(float(weights @ (~lost & (outputs[:, exploring.limited(probe)] <= 0).all(1))), 1.0)
    allowed = min(
        (limit.measure.probability for limit in problem.stated_goals[1] if isinstance(limit.measure, Chance)),
        default=np.inf,
    )
    feasible = bool(cheap and (robust[first:] <= 0).all() and weights @ lost <= allowed)
    exact = not samples or exploring.enumerated(problem) or exploring.outcomes(problem, len(weights)) is not None
    nominal = np.array([term.sign * value + term.offset for term, value in zip(probe.rows, nominal, strict=True)])
    scales = problem.translator.scales[closed:]
    robust = np.array([scale.stated(value) for scale, value in zip(scales, robust, strict=False)])
    return Verification(
        x=forms.present(problem.design, (problem.forms or (None,))[0], x),
        nominal=nominal,
        robust=robust,
        u=places[:, probe.shifts :],
        perturbation=places[:, : probe.shifts],
        yields=np.where(exploring.limited(probe), weights @ (outputs <= 0), np.nan),
        total_yield=total,
        yield_interval=np.array((total, total) if exact else wilson(total, 1 / (weights @ weights))),
        feasible=feasible,
        calls=probe.calls,
        failed=probe.failed,
        problem=problem.statement(),
    )


def design_vector(problem: Any, x: Any) -> np.ndarray:
    if not isinstance(problem, Problem):
        raise TypeError(f"expected an rb.Problem, got {problem!r:.200}")
    box, form = problem.design, (problem.forms or (None,))[0]
    x = np.array(checks.vector("x", forms.vector_of(box, form, x, "x")))
    if len(x) != box.size:
        raise ValueError(f"x must hold {', '.join(problem.variable_names[: box.size])}, but its length is {len(x)}")
    for name, value, low, high in zip(problem.variable_names, x, box.lower, box.upper, strict=False):
        if not low <= value <= high:
            raise ValueError(f"{name} = {value} is outside its bounds, {low} to {high}")
    for name, value, part in zip(problem.variable_names, x, columns_of(box), strict=False):
        if isinstance(part, Finite) and not part.holds(value):
            raise ValueError(f"{name} = {value:g} is none of its values")
    return x


def sample_size(problem: Problem, budget: int | None, samples: int | None, noisy: bool) -> int:
    certain = problem.kind == "deterministic" and not noisy
    if budget is not None:
        checks.count("budget", budget, 1 if certain else _LEAST_BUDGET)
    if samples is not None:
        checks.count("samples", samples, 2, checks.MAX_SAMPLES // problem.space.scenario_size)
        if budget is not None and samples >= budget:
            raise ValueError(f"samples must be below the budget of {budget}, which also covers the nominal call")
    if certain:
        return 0
    return samples or min(_SAMPLES, (budget - 1) // (1 + (problem.kind == "worst-case")) if budget else _SAMPLES)


def _predicted_columns(problem: Problem, modelled: Task) -> Any:
    """Where a model has each of the problem's outputs. Variables and outputs that go by name must agree in it."""
    outputs = list(dict.fromkeys(modelled.output_names))
    if problem.forms and modelled.forms:
        wanted, given = (
            [(name, *getattr(part, "labels", ())) for name, part in zip(task.variable_names, task.columns, strict=True)]
            for task in (problem, modelled)
        )
        if wanted != given:
            raise ValueError(f"the model's variables and options are {given}, but the problem's are {wanted}")
    by_name = problem.named_goals and modelled.named_goals
    sizes = [(task.space.point_size, len(set(task.output_names))) for task in (problem, modelled)]
    if sizes[0][0] != sizes[1][0] or (sizes[0] != sizes[1] and not by_name):
        raise ValueError(f"the model has {sizes[1]} variables and outputs, but the problem has {sizes[0]}")
    for name in problem.output_names if by_name else ():
        checks.among(name, outputs, "an output of the model")
    return [outputs.index(name) for name in problem.output_names] if by_name else slice(None)


def _source(problem: Problem, model: Any, budget: int | None, seed: int, errors: list[Exception]) -> probing.Source:
    if model is not None:
        if not isinstance(model, Surrogate):
            raise TypeError(f"model must be the `model` of a Kriging method's result, got {model!r:.200}")
        if budget is not None:
            raise ValueError("a model makes no simulator calls; give model= or budget=, not both")
        return probing.model_source(model, _predicted_columns(problem, model.problem))
    plain = problem.replace(gradient=None) if problem.gradient == "autodiff" else problem
    check_signature(plain)
    if budget is not None:
        return probing.python_source(plain, seed, errors)
    try:
        return probing.compiled_source(plain, seed)
    except TypeError as error:
        raise TypeError("JAX cannot trace this simulator; give budget=, the calls that rb.verify may make") from error
