"""Whether calls of the simulator itself bear out a result's claims about a design.

Over sets, the worst cases are sought again. Over distributions, a few dozen calls could never count a rare failure, so
the model serves as a control: calls go to the samples that decide each measure, and their differences from the model
correct it. Others go far out, where the model may have missed a mode of failure.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._analysis import probing
from jaxrobust._analysis.arguments import DEFAULT_SAMPLES, sample_size
from jaxrobust._analysis.exploring import explore, has_every_outcome
from jaxrobust._analysis.goals import goals_with_terms, stated_value, with_closed_forms
from jaxrobust._analysis.group_risks import groups_with_columns
from jaxrobust._analysis.probing import Probe
from jaxrobust._programs import LoweredPlan
from jaxrobust._results import Result, plain
from jaxrobust._statement import Z95, Chance, Limit, Minimize, Problem, in_float64, is_joint
from jaxrobust._text import layout, wording

FAR_SHARE = 0.25  # of the calls, which go far out rather than to the samples that decide a measure
SLACK = 1e-4  # of an output's range: a difference that counts as none
CLOSED_FORM_SLACK = 1e-9
PRECISE_SLACKS = 10  # A finding whose error is within so many slacks is precise enough to decide by.
BATCHES = 8  # The error of a plain sample is estimated from so many parts of it.
BATCH_WIDENING = 1.2  # This turns the normal 95% into Student's, for so few parts.
WELL_INSIDE = 0.1  # of a term's standard deviation
NO_INFLUENCE = 1e-3  # of the greatest influence of any sample


class Finding(NamedTuple):
    """What the calls show of one objective, limit or group of joint chances, in the user's units.

    Attributes:
        name: that of the goal, with its unit.
        claim: what the result says of it, in words.
        found: its measure by these calls, on the side that governs. For a group it is the probability of failing.
        error: the half-width of a 95% interval for that.
        verdict: "holds", "fails" or "unclear".
    """

    name: str
    claim: str
    found: float
    error: float
    verdict: str


class Audit(NamedTuple):
    """The findings about one design, which is given in words, and the calls that they took."""

    design: str
    findings: list[Finding]
    calls: int
    failed: int

    @property
    def verdict(self) -> str:
        """One of "borne out", "contradicted" and "inconclusive"."""
        verdicts = {finding.verdict for finding in self.findings}
        if "fails" in verdicts:
            return "contradicted"
        return "inconclusive" if "unclear" in verdicts or self.failed else "borne out"


class _Estimates(NamedTuple):
    """The measure of each term, and the half-width of its 95% interval.

    Under distributions, `samples` has the terms' values and their weights in each case, as the calls correct them.
    """

    measures: np.ndarray
    errors: np.ndarray
    samples: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    @classmethod
    def exact(cls, measures: np.ndarray) -> _Estimates:
        return cls(measures, np.zeros_like(measures))


def audit(problem: Problem, result: Result, x: np.ndarray, source: probing.Source, budget: int, seed: int) -> Audit:
    """Check a result's claims about a design.

    Args:
        problem: the problem that was solved.
        result: its result.
        x: the design. The objective is compared with the result's interval only if this is the result's design.
        source: the simulator.
        budget: the most calls.
        seed: that of the samples.

    Returns:
        A finding for each limit or group of limits, and for each objective that reads the simulator.
    """
    result = plain(result)
    samples = sample_size(problem, budget, None, is_noisy=problem.noise is not None)
    with in_float64():
        probe = Probe(problem, x, source)
        cases = _claimed_cases(problem, result)
        if problem.kind == "random" and result.model is not None:
            model = Probe(problem, x, probing.model_source(result.model))
            estimates = _corrected(probe, model, cases, budget, seed)
        elif problem.kind != "worst-case" and samples:
            estimates = _sampled(probe, budget, seed)
        else:
            estimates = _Estimates.exact(explore(probe, samples, seed, budget, cases).measures)
        findings = _findings(probe, result, estimates)
    return Audit(wording.variables(problem, x), findings, probe.calls, probe.failed)


def _claimed_cases(problem: Problem, result: Result) -> np.ndarray:
    """Return the distinct unit scenarios that the result names as worst for the simulator's outputs."""
    space = problem.space
    if result.worst_points is None or not np.isfinite(result.worst_points).all(1).any():
        return np.zeros((0, space.scenario_size))
    points = jnp.asarray(result.worst_points[np.isfinite(result.worst_points).all(1)])
    designs = jnp.tile(space.unit_design(jnp.asarray(result.x)), (len(points), 1))
    _, scenarios = space.decompose(space.unit(points), designs)
    return np.unique(np.asarray(scenarios), axis=0)


def _influences(plan: LoweredPlan, values: Array, weights: Array, rows: Array) -> tuple[Array, Array, Array]:
    """Differentiate the measures in the sampled values. A joint or two-sided chance depends on other terms' too.

    Returns:
        The measures; how much each depends on each outcome, of shape `(terms, n)`; and the derivatives of each in
        every term's value in the outcomes `rows`, of shape `(terms, terms, len(rows))`.
    """
    measures, pull_back = jax.vjp(lambda values: probing.measured(plan, values, weights), values)
    spreads = values.std(1) + 1e-150

    def of_measure(selector: Array) -> tuple[Array, Array]:
        (derivatives,) = pull_back(selector)
        return spreads @ jnp.abs(derivatives), derivatives[:, rows]

    influences, derivatives = jax.lax.map(of_measure, jnp.eye(len(measures)))
    return measures, influences, derivatives


def _corrected(probe: Probe, model: Probe, cases: np.ndarray, budget: int, seed: int) -> _Estimates:
    """Return the model's measures as the calls correct them, each at its worst over the cases."""
    generator = np.random.default_rng(seed)
    sample, weights = probe.sample(seed, DEFAULT_SAMPLES)
    samples = [np.where(probe.problem.space.sets, case, sample) for case in cases] or [sample]
    calls = budget // len(samples)
    by_case = [_corrected_in_one_case(probe, model, scenarios, weights, calls, generator) for scenarios in samples]

    measures = np.array([estimates.measures for estimates in by_case])
    errors = np.array([estimates.errors for estimates in by_case])
    errors_of_worst = np.take_along_axis(errors, measures.argmax(0)[None], 0)[0]
    corrected = tuple(sample for estimates in by_case for sample in estimates.samples)
    return _Estimates(measures.max(0), np.where(np.isinf(errors).any(0), np.inf, errors_of_worst), corrected)


def _corrected_in_one_case(
    probe: Probe, model: Probe, scenarios: np.ndarray, weights: np.ndarray, calls: int, generator: np.random.Generator
) -> _Estimates:
    """Correct each measure to first order, by `sum_i influence_i * residual_i`, which importance sampling estimates."""
    if len(scenarios) <= calls:
        values = probe(scenarios)
        return _Estimates.exact(probe.measures(values, weights))._replace(samples=((values, weights),))

    predicted = model(scenarios)
    rows = np.zeros(max(calls, 2), int)  # They are chosen below, by the influences.
    measures, influences, _ = map(np.array, probe.run(_influences, predicted.T, weights, rows))
    shares = influences / (influences.sum(1, keepdims=True) + 1e-300)
    chances = (1 - FAR_SHARE) * shares.mean(0) + FAR_SHARE / len(scenarios)
    rows = generator.choice(len(scenarios), len(rows), p=chances / chances.sum())
    _, _, derivatives = probe.run(_influences, predicted.T, weights, rows)

    values = probe(scenarios[rows])
    residuals = np.nan_to_num(values - predicted[rows])
    corrections = np.einsum("mtr,rt->rm", derivatives, residuals) / chances[rows, None]
    errors = Z95 * corrections.std(0, ddof=1) / np.sqrt(len(rows))

    # A call that breaks a limit where the model is well inside it shows a mode that no correction accounts for.
    is_predicted_safe = predicted[rows] < -WELL_INSIDE * predicted.std(0)
    has_no_influence = NO_INFLUENCE * influences.max(1) > influences[:, rows].T
    has_new_mode = ((values > 0) & is_predicted_safe & has_no_influence).any(0)
    is_chance = np.array([isinstance(term.measure, Chance) for term in probe.terms])
    errors = np.where(has_new_mode & is_chance, np.inf, errors)
    return _Estimates(measures + corrections.mean(0), errors, ((predicted + corrections.mean(0), weights),))


def _sampled(probe: Probe, budget: int, seed: int) -> _Estimates:
    """Return the measures of a plain sample, with errors from the scatter between its parts."""
    scenarios, weights = probe.sample(seed, budget)
    values = probe(scenarios)
    measures = probe.measures(values, weights)
    if has_every_outcome(probe.problem, budget):
        return _Estimates.exact(measures)._replace(samples=((values, weights),))
    order = np.random.default_rng(seed).permutation(len(scenarios))
    batches = np.array_split(order, min(BATCHES, len(order) // 2))
    scatter = np.std([probe.measures(values[rows], weights[rows]) for rows in batches], axis=0, ddof=1)
    return _Estimates(measures, BATCH_WIDENING * Z95 * scatter / np.sqrt(len(batches)), ((values, weights),))


def _findings(probe: Probe, result: Result, estimates: _Estimates) -> list[Finding]:
    problem = probe.problem
    measures = with_closed_forms(problem, probe.design, estimates.measures)
    errors = np.zeros(len(measures))
    errors[probe.which] = estimates.errors
    ranges = [np.ptp(column[np.isfinite(column)]) for column in np.asarray(result.evaluations.outputs).T]
    slacks = np.full(len(measures), CLOSED_FORM_SLACK)
    slacks[probe.which] = [SLACK * ranges[term.output] for term in probe.terms]
    has_interval = np.array_equal(probe.design, result.x) and np.isfinite(result.interval).all()

    findings = []
    for position, (goal, terms) in enumerate(goals_with_terms(problem)):
        term = terms[measures[list(terms)].argmax()]
        found, error = _stated_with_error(problem, term, measures[term], errors[term])
        if is_joint(goal.measure):
            continue  # It is judged with its group.
        if isinstance(goal, Limit):
            claim = _limit_claim(problem, goal, found)
            verdict = _verdict(measures[term], error, slacks[term])
        elif term not in probe.which:
            continue  # No call bears on this objective.
        elif position == 0 and has_interval:
            low, high = np.asarray(result.interval)
            claim = layout.interval(low, high) or layout.number(low)
            slack = 0.0 if isinstance(goal.output, Limit) else slacks[term]  # A probability is not in those units.
            verdict = _verdict(_outside_interval(problem, goal, found, low, high), error, slack)
        else:
            claim = "none"
            verdict = "holds"
        findings.append(Finding(wording.heading(problem, goal), claim, found, error, verdict))
    return findings + _group_findings(probe, estimates, slacks[probe.which])


def _group_findings(probe: Probe, estimates: _Estimates, slacks: np.ndarray) -> list[Finding]:
    """Judge each group by its joint quantile, and state that as the probability with which the group fails."""

    def risk(columns: list[int], shift: np.ndarray | float) -> float:
        shares = [weights @ (values[:, columns] + shift > 0).any(1) for values, weights in estimates.samples]
        return float(max(shares))

    findings = []
    for group, columns in groups_with_columns(probe):
        errors = estimates.errors[columns]
        error = (risk(columns, errors) - risk(columns, -errors)) / 2 if np.isfinite(errors).all() else np.inf
        verdicts = set(map(_verdict, estimates.measures[columns], errors, slacks[columns]))
        verdict = min(verdicts, key=("fails", "unclear", "holds").index)
        claim = f"a risk of at most {group.allowed_risk:g}"
        findings.append(Finding(f"group {group.label}", claim, risk(columns, 0.0), error, verdict))
    return findings


def _stated_with_error(problem: Problem, term: int, measure: float, error: float) -> tuple[float, float]:
    found = stated_value(problem, term, measure)
    if not np.isfinite(error):
        return found, np.inf
    return found, abs(stated_value(problem, term, measure + error) - stated_value(problem, term, measure - error)) / 2


def _limit_claim(problem: Problem, limit: Limit, found: float) -> str:
    allowed = wording.allowed(problem, limit)
    measure = wording.measure_label(problem, limit, wording.nearer_sign(limit, found))
    return f"{allowed} ({measure})" if measure else allowed


def _outside_interval(problem: Problem, goal: Minimize, found: float, low: float, high: float) -> float:
    """Return by how much a finding contradicts the claimed interval, which is negative if it does not."""
    above = found - high
    below = low - found
    if problem.kind == "worst-case":  # A search may miss the worst case, so a better finding contradicts nothing.
        return above if goal.sign > 0 else below
    return max(above, below)


def _verdict(excess: float, error: float, slack: float) -> str:
    if excess - error > slack:
        return "fails"
    is_decided = excess + error <= slack or error <= PRECISE_SLACKS * slack
    return "holds" if is_decided and not np.isnan(excess) else "unclear"
