"""An independent look at one design: its worst cases or risks, its yield, and its nominal outputs."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxrobust._analysis import probing
from jaxrobust._runners import Plan, check_signature, checked_seed
from jaxrobust._statement import Mean, Problem, checks, normal_samples, rarest, reduce_outputs, wilson
from jaxrobust.surrogate import Surrogate

_SAMPLES = 2**14
_STARTS = 6
_LEAST_BUDGET = 8


@dataclass(frozen=True, repr=False, eq=False)
class Verification:
    """What `rb.verify` found. Arrays have one row for each simulator output.

    Attributes:
        nominal: the outputs at the centre of the sets, or the median of the distributions.
        robust: their worst cases, or their risk measures.
        u, perturbation: where each worst case occurs; NaN unless the uncertainty is a set.
        yields: the share of samples in which each output's constraint holds; NaN for the objective.
        total_yield, yield_interval: the share in which all of them hold, and a 95% interval for it.
        feasible: whether every constraint's `robust` value, and every cheap constraint, is at most zero.
        calls, failed: the simulator calls made, and how many of them gave no output.
    """

    x: np.ndarray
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
        problem, names = self.problem, self.problem.variable_names
        labels = [*names[len(self.x) :], *(f"shift of {name}" for name in names[: self.perturbation.shape[1]])]
        worst = problem.kind == "worst-case"
        table = [["output", "nominal", "worst case" if worst else "robust", "yield", "at" if worst else "measure"]]
        for j, (name, measure) in enumerate(zip(problem.output_names, _measures(problem), strict=True)):
            place = _named(labels, np.append(self.u[j], self.perturbation[j])) if worst else repr(measure)
            share = "" if np.isnan(self.yields[j]) else f"{100 * self.yields[j]:.5g}%"
            table.append([name, f"{self.nominal[j]:.6g}", f"{self.robust[j]:.6g}", share, place])
        widths = [max(map(len, column)) + 3 for column in zip(*table, strict=True)]
        rows = [("design", _named(names, self.x))]
        if problem.constraints:
            low, high = 100 * self.yield_interval
            rows.append(("yield", f"{100 * self.total_yield:.5g}%  (95% interval {low:.5g}% to {high:.5g}%)"))
        if problem.constraints or not self.feasible:
            rows.append(("feasible", "yes" if self.feasible else "NO"))
        failed = f" ({self.failed} failed; they lower the yield, and the rest leaves them out)" if self.failed else ""
        rows.append(("calls", f"{self.calls}{failed}" if self.calls else "none; these are the model's predictions"))
        lines = ["".join(map(str.ljust, row, widths)).rstrip() for row in table]
        return "\n".join([*(f"{label:<11}{text}" for label, text in rows), "", *lines])


def _named(names: Any, values: np.ndarray) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=False))


def _measures(problem: Problem) -> tuple[Any, ...]:
    return problem.measures if problem.kind == "random" else (Mean(),) * problem.outputs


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
    x, seed = _checked_design(problem, x), checked_seed(seed)
    samples = _sample_size(problem, budget, samples, noisy=problem.noise is not None and model is None)
    errors: list[Exception] = []
    with jax.enable_x64(True):
        probe = probing.Probe(problem, x, _source(problem, model, budget, seed, errors))
        centre = np.full((1, problem.space.scenario_size), 0.5)
        nominal = probe(centre)[0]
        if samples:
            w, weights = map(np.array, probe.run(_drawn, np.uint32(seed), n=samples))
            outputs = probe(w)
        else:
            w, weights, outputs = centre, np.ones(1), nominal[None]
        if probe.failed == probe.calls:
            cause = errors[0] if errors else None
            raise ValueError(f"all {probe.calls} simulator calls at this design failed") from cause
        good = ~np.isnan(outputs[:, 0])
        if problem.kind == "worst-case":
            _seek_worst_cases(probe, np.vstack([centre, w]), np.vstack([nominal, outputs]), budget)
            robust, places = probe.highest, probe.places
        else:
            robust, places = np.full(problem.outputs, np.nan), np.nan * probe.places
            if good.any():
                robust = np.asarray(probe.run(_risks, outputs[good].T, weights[good]))
        cheap = all(np.all(np.asarray(rule(jax.numpy.asarray(x))) <= 0) for rule in problem.cheap_constraints)
    first = problem.first_constraint
    total = min(float(weights @ (good & (outputs[:, first:] <= 0).all(1)) / weights.sum()), 1.0)
    return Verification(
        x=x,
        nominal=nominal,
        robust=robust,
        u=places[:, probe.shifts :],
        perturbation=places[:, : probe.shifts],
        yields=np.where(np.arange(problem.outputs) < first, np.nan, weights @ (outputs <= 0) / weights.sum()),
        total_yield=total,
        yield_interval=np.array(wilson(total, 1 / (weights @ weights)) if samples else (total, total)),
        feasible=bool(cheap and (robust[first:] <= 0).all()),
        calls=probe.calls if model is None else 0,
        failed=probe.failed,
        problem=problem.statement(),
    )


def _checked_design(problem: Any, x: Any) -> np.ndarray:
    if not isinstance(problem, Problem):
        raise TypeError(f"expected an rb.Problem, got {problem!r:.200}")
    x, box = np.array(checks.vector("x", x)), problem.design
    if len(x) != box.size:
        raise ValueError(f"x must hold {', '.join(problem.variable_names[: box.size])}, but its length is {len(x)}")
    for name, value, low, high in zip(problem.variable_names, x, box.lower, box.upper, strict=False):
        if not low <= value <= high:
            raise ValueError(f"{name} = {value} is outside its bounds, {low} to {high}")
    return x


def _sample_size(problem: Problem, budget: int | None, samples: int | None, noisy: bool) -> int:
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


def _source(problem: Problem, model: Any, budget: int | None, seed: int, errors: list[Exception]) -> probing.Source:
    if model is not None:
        if not isinstance(model, Surrogate):
            raise TypeError(f"model must be the `model` of a Kriging method's result, got {model!r:.200}")
        if budget is not None:
            raise ValueError("a model makes no simulator calls; give model= or budget=, not both")
        wanted, given = ((task.space.point_size, task.outputs) for task in (problem, model.problem))
        if wanted != given:
            raise ValueError(f"the model has {given} variables and outputs, but the problem has {wanted}")
        return probing.model_source(model)
    plain = problem.replace(gradient=None) if problem.gradient == "autodiff" else problem
    check_signature(plain)
    if budget is not None:
        return probing.python_source(plain, seed, errors)
    try:
        return probing.compiled_source(plain, seed)
    except TypeError as error:
        raise TypeError("JAX cannot trace this simulator; give budget=, the calls that rb.verify may make") from error


def _drawn(plan: Plan, seed: Array, n: int) -> tuple[Array, Array]:
    problem = cast(Problem, plan.problem)
    scores, weights = normal_samples(jax.random.key(seed), n, problem.space.scenario_size, rarest(problem.measures))
    return problem.space.sample(scores), weights


def _risks(plan: Plan, outputs: Array, weights: Array) -> Array:
    problem = cast(Problem, plan.problem)
    if len(weights) == 1:
        return outputs[:, 0]
    return reduce_outputs(_measures(problem), outputs, weights / weights.sum(), objective=not problem.cheap_objective)


def _seek_worst_cases(probe: probing.Probe, w: np.ndarray, outputs: np.ndarray, budget: int | None) -> None:
    """Try the corners that are nearest the highest samples, then climb from each output's highest places in turn."""
    heights, allowed = np.nan_to_num(outputs, nan=-np.inf), budget or np.inf
    corners = np.round(w[np.argsort(-heights, 0).ravel()])
    firsts = np.sort(np.unique(corners, axis=0, return_index=True)[1])
    corners = corners[firsts[: int(min((allowed - probe.calls) / 4, 4096))]]
    if len(corners):
        w, heights = np.vstack([w, corners]), np.vstack([heights, np.nan_to_num(probe(corners), nan=-np.inf)])
    spreads = [np.ptp(column[np.isfinite(column)]) or 1.0 for column in heights.T]
    for _, (j, column) in itertools.product(range(_STARTS), enumerate(heights.T)):
        if np.isfinite(column.max()):
            start = w[column.argmax()]
            column[np.abs(w - start).max(1) < 0.04 * w.shape[1] ** 0.5] = -np.inf
            probe.limit = probe.calls + (allowed - probe.calls) / (len(spreads) - j)
            probe.climb(j, start, spreads[j])
