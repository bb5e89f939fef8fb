"""Whether calls of the simulator itself bear out a result's claims about a design.

Over sets, the worst cases are sought again. Over distributions, a few dozen calls could never count a rare failure, so
the model serves as a control: calls go to the samples that decide each measure, and their differences from the model
correct it. Others go far out, where the model may have missed a mode of failure.
"""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._analysis import probing
from jaxrobust._analysis.exploring import measured, sample
from jaxrobust._analysis.verification import examined, sample_size
from jaxrobust._programs import LoweredPlan
from jaxrobust._results import Result, plain, printing
from jaxrobust._statement import Z95, Chance, Limit, Problem, in_float64, name_of, reduce_outputs

SAMPLES = 2**14
WIDE = 0.25  # the share of the calls that go far out
SLACK = 1e-4  # of an output's range: a difference that counts as none
BATCHES = 8  # from which the error of a plain sample is estimated


class Finding(NamedTuple):
    """One objective, or one side of a limit, in the user's units. The `verdict` is "holds", "fails" or "unclear"."""

    name: str
    claim: str
    found: float
    error: float  # the half-width of its 95% interval
    verdict: str


class Audit(NamedTuple):
    design: str
    findings: list[Finding]
    calls: int
    failed: int

    @property
    def verdict(self) -> str:
        verdicts = {finding.verdict for finding in self.findings}
        if "fails" in verdicts:
            return "contradicted"
        return "inconclusive" if "unclear" in verdicts or self.failed else "borne out"


def audit(problem: Problem, result: Result, x: np.ndarray, source: probing.Source, budget: int, seed: int) -> Audit:
    """The objective is compared with the result's interval only if `x` is the result's design."""
    result, samples = plain(result), sample_size(problem, budget, None, problem.noise is not None)
    with in_float64():
        probe, cases = probing.Probe(problem, x, source), _cases(problem, result)
        if problem.kind == "random" and result.model is not None:
            values, errors = _corrected(
                probe, probing.Probe(problem, x, probing.model_source(result.model)), cases, budget, seed
            )
        elif problem.kind == "random" or (problem.kind == "deterministic" and samples):
            values, errors = _sampled(probe, budget, seed)
        else:
            seen = examined(problem, x, source, budget, samples, seed, cases)
            probe.calls, probe.failed, values, errors = seen.calls, seen.failed, seen.robust, 0 * seen.robust
            scales = problem.translator.scales[len(problem.terms) - len(values) :]
            values = np.array(
                [scale.sign * (value - scale.shift) for scale, value in zip(scales, values, strict=False)]
            )
        findings = _findings(problem, result, np.array_equal(x, result.x), values, errors)
        findings += [
            Finding(name_of(rule), "a closed form, at most 0", float(value), 0.0, "holds" if value <= 1e-9 else "fails")
            for rule in problem.cheap_constraints
            for value in [np.max(rule(jnp.asarray(x)))]
        ]
    return Audit(printing.variables(problem, x), findings, probe.calls, probe.failed)


def _cases(problem: Problem, result: Result) -> np.ndarray:
    """The worst scenarios that the result names, in the unit cube."""
    space = problem.space
    points = np.zeros((0, space.point_size)) if result.worst_points is None else result.worst_points
    points = jnp.asarray(points[np.isfinite(points).all(1)])
    designs = jnp.tile(space.unit_design(jnp.asarray(result.x)), (len(points), 1))
    return (
        np.unique(np.asarray(space.decompose(space.unit(points), designs)[1]), axis=0)
        if len(points)
        else np.zeros((0, space.scenario_size))
    )


def _influences(plan: LoweredPlan, outputs: Array, weights: Array) -> tuple[Array, Array]:
    """Each measure, and its derivative in each of its own samples."""
    problem = cast(Problem, plan.task)

    def measures(outputs: Array) -> Array:
        gaps = "samples" in problem.features
        return reduce_outputs(problem.measures, outputs, weights, objective=not problem.cheap_objective, gaps=gaps)

    return measures(outputs), jax.grad(lambda outputs: measures(outputs).sum())(outputs)


def _corrected(
    probe: probing.Probe, model: probing.Probe, cases: np.ndarray, budget: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    space, generator, found = probe.problem.space, np.random.default_rng(seed), []
    w, weights = sample(probe, seed, SAMPLES)
    for case in cases if len(cases) else [None]:
        scenarios, calls = w if case is None else np.where(space.sets, case, w), budget // max(len(cases), 1)
        predicted = model(scenarios)
        if len(w) <= calls:  # every outcome can be called
            found.append((values := measured(probe, probe(scenarios), weights), 0 * values))
            continue
        values, influences = map(np.array, probe.run(_influences, predicted.T, weights))
        shares = np.abs(influences) / (np.abs(influences).sum(1, keepdims=True) + 1e-300)
        chances = (1 - WIDE) * shares.mean(0) + WIDE / len(w)
        rows = generator.choice(len(w), max(calls, 2), p=chances / chances.sum())
        residuals = (outputs := probe(scenarios[rows])) - predicted[rows]
        terms = np.nan_to_num(residuals) * (influences[:, rows] / chances[rows]).T
        errors = Z95 * terms.std(0, ddof=1) / len(rows) ** 0.5
        # A call that fails where the model is well inside the limit is a mode that no correction accounts for.
        surprises = (
            (outputs > 0)
            & (predicted[rows] < -0.1 * predicted.std(0))
            & (1e-3 * influences.max(1) > influences[:, rows].T)
        ).any(0)
        limited = np.array([isinstance(measure, Chance) for measure in probe.problem.measures])
        found.append((values + terms.mean(0), np.where(surprises & limited, np.inf, errors)))
    values, errors = np.array(found).swapaxes(0, 1)
    return values.max(0), np.where(
        np.isinf(errors).any(0), np.inf, errors[values.argmax(0), np.arange(values.shape[1])]
    )


def _sampled(probe: probing.Probe, budget: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    w, weights = sample(probe, seed, budget)
    outputs, order = probe(w), np.random.default_rng(seed).permutation(len(w))
    if len(w) < budget:  # those are all the outcomes
        return (values := measured(probe, outputs, weights)), 0 * values
    parts = [measured(probe, outputs[rows], weights[rows]) for rows in np.array_split(order, min(BATCHES, budget // 2))]
    return measured(probe, outputs, weights), 1.2 * Z95 * np.std(parts, 0, ddof=1) / len(parts) ** 0.5


def _findings(problem: Problem, result: Result, own: bool, values: np.ndarray, errors: np.ndarray) -> list[Finding]:
    """From the values of the posed problem's rows."""
    goals, (objectives, limits) = problem.translator, problem.stated_goals
    closed = sum(term.is_closed_form for term in problem.terms)
    ranges = np.array([np.ptp(column[np.isfinite(column)]) for column in result.evaluations.outputs.T])
    slacks = SLACK * ranges[[term.output for term in problem.terms[closed:]]]
    places = [[i] for i in goals.objectives] + list(goals.limits)
    findings = []
    stated: list[Any] = [*objectives, *limits]
    for k, (goal, sides) in enumerate(zip(stated, places, strict=True)):
        if rows := [i - closed for i in sides if 0 <= i - closed < len(values)]:
            j = rows[np.argmax(values[rows])]
            ends = values[j] + errors[j] * np.array([-1, 0, 1]) if np.isfinite(errors[j]) else np.full(3, values[j])
            low, found, high = np.sort(goals.scales[j + closed].stated(ends))
            error = (high - low) / 2 if np.isfinite(errors[j]) else np.inf
            if isinstance(goal, Limit):
                claim, excess = printing.allowed(problem, goal), values[j]
            elif own and not k and np.isfinite(result.interval).all():
                claim = f"{result.interval[0]:.6g} to {result.interval[1]:.6g}"
                above, below = found - result.interval[1], result.interval[0] - found
                worse, better = (above, below) if goal.sign > 0 else (below, above)
                excess = worse if problem.kind == "worst-case" else max(worse, better)  # a search may miss the worst
                slacks[j] *= not isinstance(goal.output, Limit)
            else:
                claim, excess = "none", -np.inf
            sure = excess + error <= slacks[j] or error <= 10 * slacks[j] or claim == "none"
            verdict = "fails" if excess - error > slacks[j] else "holds" if sure and not np.isnan(excess) else "unclear"
            findings.append(Finding(problem.label(goal.name), claim, float(found), float(error), verdict))
    return findings
