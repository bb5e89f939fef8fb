"""Random problems with independent answers, and the ways in which real solvers distort their outputs.

A response is a tilted bowl with waves on it. Its true measures come from dense grids and quadrature in NumPy.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import NamedTuple

import compositions
import numpy as np
from compositions import Distortion, Recipe
from scipy import optimize, special, stats

import jaxrobust as rb

DISTORTIONS = (
    "clean",
    "skew up",
    "skew down",
    "clip up",
    "clip down",
    "sentinel",
    "negative sentinel",
    "failed calls",
    "rounded",
    "outliers",
)

Function = Callable[[np.ndarray], np.ndarray]
Output = str | Recipe  # one of `DISTORTIONS`, or a generated chain


class Case(NamedTuple):
    """A problem with its budget, and what is true of an answer to it.

    Attributes:
        score: gives the true value of what was returned, its error, and whether it is safe.
        gain: gives what a local solver on the true problem gains from that design, and the objective's range.
    """

    problem: rb.Problem | rb.Reliability
    budget: int
    score: Callable[[rb.Result], tuple[float, float, bool]]
    gain: Callable[[rb.Result], tuple[float, float]] | None = None


def _unchanged(values: np.ndarray) -> np.ndarray:
    return values


def distorted(output: Output, rng: np.random.Generator, good: float, bad: float, is_limit: bool) -> Distortion:
    """The distortion of a response whose values matter near `good`, its optimum or limit, and hardly beyond `bad`."""
    if isinstance(output, Recipe):
        return compositions.composed(output, rng, good, bad, is_limit)
    width = bad - good
    rate = rng.uniform(1.5, 3) / width
    ceiling = good + 1e-9 if is_limit else bad
    floor = good if is_limit else good + 0.02 * width
    true = {
        "skew up": lambda y: np.exp(rate * (y - good)) - is_limit,
        "skew down": lambda y: 2 - is_limit - np.exp(-rate * (y - good)),
        "clip up": lambda y: np.minimum(y, ceiling),
        "clip down": lambda y: np.maximum(y, floor),
    }.get(output, _unchanged)
    sentinel = rng.choice([1e10, 1e30, 99999.0])

    def reported(y: float, point: np.ndarray) -> float:
        is_far_on_the_safe_side = y < good - 3 * width
        if output == "sentinel" and y > bad:
            return sentinel
        if output == "failed calls" and y > bad:
            return np.nan
        if output == "negative sentinel" and (is_far_on_the_safe_side if is_limit else y > bad):
            return -sentinel
        if output == "outliers" and zlib.crc32(point.tobytes()) % 20 == 0:
            return y + 100 * width
        if output == "rounded":
            return float(f"{y + 5 * is_limit:.3g}") - 5 * is_limit
        return float(true(y))

    return Distortion(reported, true)


def _ripple(output: Output, rng: np.random.Generator, size: int, height: float, frequency: float) -> Function:
    """Short waves if the output is rough, and otherwise zero."""
    if not (isinstance(output, Recipe) and compositions.ROUGH in output.names):
        return lambda z: 0.0
    waves = rng.normal(0, frequency, (size, 4))
    phases = rng.uniform(0, 7, 4)
    return lambda z: height * np.sin(z @ waves + phases).sum(-1)


def response(output: Output, rng: np.random.Generator, size: int, bowl: int) -> Function:
    """A function of points in about the unit cube. It curves upwards along the first `bowl` axes."""
    centre = rng.uniform(0.3, 0.7, size)
    mixing = np.eye(size)[:bowl] * 2 + rng.normal(0, 0.5, (bowl, size))
    waves = rng.normal(0, 3.5, (size, 3))
    phases = rng.uniform(0, 7, 3)
    ripple = _ripple(output, rng, size, height=0.01, frequency=40)

    def value(z: np.ndarray) -> np.ndarray:
        return 1 + (((z - centre) @ mixing.T) ** 2).sum(-1) + 0.12 * np.sin(z @ waves + phases).sum(-1) + ripple(z)

    return value


def _grid(size: int, side: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * size), -1).reshape(-1, size)


def _at_design(x: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
    return np.column_stack([np.tile(np.clip(x, 0, 1), (len(scenarios), 1)), scenarios])


def local_gain(measure: Callable[[np.ndarray], float], x: np.ndarray) -> tuple[float, float]:
    """What Nelder and Mead's method gains from `x` in the unit cube, and the range of the measure on a grid."""
    steps = np.diag(np.where(x < 0.5, 0.01, -0.01))
    found = optimize.minimize(
        measure, x, method="Nelder-Mead", tol=1e-8, options={"initial_simplex": [x, *(x + steps)]}
    )
    return measure(x) - found.fun, float(np.ptp([measure(design) for design in _grid(len(x), 9)]))


def design_case(kind: str, output: Output, rng: np.random.Generator) -> Case:
    """The least value, worst case, mean or CVaR of a response."""
    size = 1 if kind == "cvar" else 2
    f = response(output, rng, size + (kind != "deterministic"), size)
    scores = np.linspace(-7, 7, 561)
    weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    scenarios = {"deterministic": np.zeros((1, 0)), "worst case": _grid(1, 401)}.get(kind, 0.5 + 0.12 * scores[:, None])

    def measure(x: np.ndarray, true: Function) -> float:
        values = true(f(_at_design(x, scenarios)))
        if kind == "cvar":
            order = np.argsort(-values)
            return np.diff(np.minimum(np.cumsum(weights[order]) / 0.1, 1), prepend=0) @ values[order]
        if kind == "mean":
            return weights @ values
        return values.max()

    def best(true: Function) -> tuple[optimize.OptimizeResult, float]:
        """The optimum, and by how much a typical design is worse."""
        designs = _grid(size, 21)
        values = np.array([measure(x, true) for x in designs])
        found = optimize.minimize(measure, designs[values.argmin()], (true,), "Nelder-Mead", tol=1e-9)
        return found, max(np.median(values) - found.fun, 1e-12)

    clean, typical = best(_unchanged)
    likely = scenarios[np.abs(scores) < 4.5] if kind in ("mean", "cvar") else scenarios
    reach = f(_at_design(clean.x, likely)).max()
    bad = max(clean.fun + 1.5 * typical, reach + 0.3 * typical)
    distortion = distorted(output, rng, clean.fun, bad, is_limit=False)
    optimum, typical = best(distortion.true)

    def simulator(x: np.ndarray, u: np.ndarray | tuple[()] = ()) -> float:
        point = np.append(x, u)
        return distortion.reported(f(point), point)

    def score(result: rb.Result) -> tuple[float, float, bool]:
        value = measure(result.x, distortion.true)
        return value, max(value - optimum.fun, 0) / typical, True

    environment = {"deterministic": None, "worst case": rb.Box(0, 1)}.get(kind, rb.Normal(0.5, 0.12))
    objective = rb.CVaR(0.9) if kind == "cvar" else None
    problem = rb.Problem(simulator, rb.Box([0] * size, 1), environment, objective=objective)
    budget = {"deterministic": 40, "cvar": 35}.get(kind, 60)
    return Case(problem, budget, score, lambda result: local_gain(lambda x: measure(x, distortion.true), result.x))


class Load(NamedTuple):
    """A curved function of normal scores that grows along one direction, and the chance that it exceeds a value."""

    at: Function
    exceedance: Callable[[float], float]


def _load(output: Output, rng: np.random.Generator, size: int) -> Load:
    axes = stats.ortho_group.rvs(size, random_state=rng)
    curves = rng.uniform(-0.1, 0.08, size - 1)
    wave = rng.normal(0, 0.6, size - 1)
    phase = rng.uniform(0, 7)
    ripple = _ripple(output, rng, size - 1, height=0.03, frequency=4)

    def across(t: np.ndarray) -> np.ndarray:
        return t**2 @ curves + 0.25 * np.sin(t @ wave + phase) + ripple(t)

    nodes = 12 * _grid(size - 1, 81) - 6
    weights = stats.norm.pdf(nodes).prod(1)
    shifts = across(nodes)
    return Load(
        at=lambda u: u @ axes[0] + across(u @ axes[1:].T),
        exceedance=lambda value: weights @ special.ndtr(shifts - value) / weights.sum(),
    )


def probability_case(kind: str, output: Output, rng: np.random.Generator) -> Case:
    """The probability that a load of two or three random inputs exceeds a threshold."""
    size = int(kind[-1])
    threshold = rng.uniform(2.3, 4)
    load = _load(output, rng, size)
    truth = load.exceedance(threshold)
    reported = distorted(output, rng, 0.0, 1.0, is_limit=True).reported
    problem = rb.Reliability(lambda u: reported(load.at(u) - threshold, u), rb.Normal([0] * size, 1), above=0)
    return Case(problem, {2: 54, 3: 70}[size], lambda result: (truth, abs(result.value / truth - 1), True))


def chance_case(kind: str, output: Output, rng: np.random.Generator) -> Case:
    """The cheapest design whose capacity carries a random load."""
    load = _load(output, rng, 2)
    allowed = 10 ** rng.uniform(-6, -1)
    prices = rng.uniform(1, 2, 2)
    reported = distorted(output, rng, 0.0, 2.0, is_limit=True).reported
    needed = optimize.brentq(lambda value: load.exceedance(value) - allowed, -5, 15)
    optimum = 1 + 2 * np.sqrt(prices.prod()) * (needed + 1) / 10

    def capacity(x: np.ndarray) -> float:
        return 10 * np.sqrt(x[0] * x[1]) - 1

    def simulator(x: np.ndarray, u: np.ndarray) -> list[float]:
        return [1 + prices @ x, reported(load.at(u) - capacity(x), np.append(x, u))]

    def score(result: rb.Result) -> tuple[float, float, bool]:
        cost = 1 + prices @ result.x
        if not result.feasible:
            return cost, np.inf, True
        return cost, abs(cost / optimum - 1), load.exceedance(capacity(result.x)) <= 1.1 * allowed

    problem = rb.Problem(simulator, rb.Box([0.1, 0.1], 1.2), rb.Normal([0, 0], 1), constraints=rb.Chance(allowed))
    # The problem is convex, so a local solver ends at its optimum.
    return Case(problem, 60, score, lambda result: (1 + prices @ result.x - optimum, 1.1 * prices.sum()))


KINDS = {
    **dict.fromkeys(("deterministic", "worst case", "mean", "cvar"), design_case),
    "chance": chance_case,
    **dict.fromkeys(("probability 2", "probability 3"), probability_case),
}


def output_of(kind: str, name: str, seed: int) -> Output:
    """The output that a name stands for. That of a part of the compositions stands for another recipe at each seed."""
    if name in DISTORTIONS:
        return name
    if name in compositions.PARTS:
        return compositions.recipe(name, np.random.default_rng([seed, list(KINDS).index(kind), 1]))
    return Recipe(tuple(name.split(" + ")))


def draw(kind: str, output: Output, seed: int) -> Case:
    """A random problem of one of the `KINDS`."""
    return KINDS[kind](kind, output, np.random.default_rng([seed, list(KINDS).index(kind)]))
