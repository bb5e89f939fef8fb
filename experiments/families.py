"""Random problems with independent answers, and the ways in which real solvers distort their outputs.

A response is a tilted bowl with waves on it. Its true measures come from dense grids and quadrature in NumPy.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

import jaxrobust as rb

DISTORTIONS = (
    "clean",
    "skew up",
    "skew down",
    "clip up",
    "clip down",
    "stand-in",
    "negative stand-in",
    "failed calls",
    "rounded",
    "outliers",
)


class Case(NamedTuple):
    """`score(result)` gives the true value of what was returned, its error, and whether it is safe."""

    problem: Any
    budget: int
    score: Callable[[rb.Result], tuple[float, float, bool]]


def distorted(name: str, rng: np.random.Generator, good: float, bad: float, limit: bool) -> tuple[Any, Any]:
    """What the solver reports of `(value, point)`, and the true output of a value.

    Values matter near `good`, the optimum or the limit, and hardly beyond `bad`.
    """
    rate, width = rng.uniform(1.5, 3) / (bad - good), bad - good
    ceiling, floor = good if limit else bad, good if limit else good + 0.02 * width
    true = {
        "skew up": lambda y: np.exp(rate * (y - good)) - limit,
        "skew down": lambda y: 2 - limit - np.exp(-rate * (y - good)),
        "clip up": lambda y: np.minimum(y, ceiling + limit * 1e-9),
        "clip down": lambda y: np.maximum(y, floor),
    }.get(name, lambda y: y)
    stand_in = rng.choice([1e10, 1e30, 99999.0])

    def reported(y: float, point: np.ndarray) -> float:
        if name in ("stand-in", "failed calls") and y > bad:
            return stand_in if name == "stand-in" else np.nan
        if name == "negative stand-in" and (y < good - 3 * width if limit else y > bad):
            return -stand_in
        if name == "outliers" and zlib.crc32(point.tobytes()) % 20 == 0:
            return y + 100 * width
        return float(f"{y + 5 * limit:.3g}") - 5 * limit if name == "rounded" else float(true(y))

    return reported, true


def response(rng: np.random.Generator, size: int, bowl: int) -> Callable[[np.ndarray], np.ndarray]:
    """Of points in about the unit cube. It curves upwards along the first `bowl` axes."""
    centre, mixing = rng.uniform(0.3, 0.7, size), np.eye(size)[:bowl] * 2 + rng.normal(0, 0.5, (bowl, size))
    waves, phases = rng.normal(0, 3.5, (size, 3)), rng.uniform(0, 7, 3)
    return lambda z: 1 + (((z - centre) @ mixing.T) ** 2).sum(-1) + 0.12 * np.sin(z @ waves + phases).sum(-1)


def _grid(size: int, side: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * size), -1).reshape(-1, size)


def design_case(kind: str, distortion: str, rng: np.random.Generator) -> Case:
    size = 1 if kind == "cvar" else 2
    f, scores = response(rng, size + (kind != "deterministic"), size), np.linspace(-7, 7, 561)
    weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    us = {"deterministic": np.zeros((1, 0)), "worst case": _grid(1, 401)}.get(kind, 0.5 + 0.12 * scores[:, None])

    def measure(x: np.ndarray, true: Any = lambda y: y) -> float:
        values = true(f(np.column_stack([np.tile(np.clip(x, 0, 1), (len(us), 1)), us])))
        if kind == "cvar":
            order = np.argsort(-values)
            return np.diff(np.minimum(np.cumsum(weights[order]) / 0.1, 1), prepend=0) @ values[order]
        return weights @ values if kind == "mean" else values.max()

    def best(true: Any = lambda y: y) -> tuple[Any, float]:
        values = np.array([measure(x, true) for x in _grid(size, 21)])
        found = optimize.minimize(measure, _grid(size, 21)[values.argmin()], (true,), "Nelder-Mead", tol=1e-9)
        return found, np.median(values) - found.fun

    found, typical = best()
    near = us[np.abs(scores) < 4.5] if kind in ("mean", "cvar") else us
    reach = f(np.column_stack([np.tile(np.clip(found.x, 0, 1), (len(near), 1)), near])).max()
    reported, true = distorted(distortion, rng, found.fun, max(found.fun + 1.5 * typical, reach + 0.3 * typical), False)
    found, typical = best(true)

    def simulator(x: np.ndarray, u: Any = ()) -> float:
        return reported(f(np.append(x, u)), np.append(x, u))

    def score(result: rb.Result) -> tuple[float, float, bool]:
        value = measure(result.x, true)
        return value, max(value - found.fun, 0) / typical, True

    environment = {"deterministic": None, "worst case": rb.Box(0, 1)}.get(kind, rb.Normal(0.5, 0.12))
    problem = rb.Problem(
        simulator, rb.Box([0] * size, 1), environment, objective=rb.CVaR(0.9) if kind == "cvar" else None
    )
    return Case(problem, {"deterministic": 40, "cvar": 35}.get(kind, 60), score)


def _margin(rng: np.random.Generator, size: int) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray]:
    """A curved function of normal scores that grows along one direction, with weighted samples across that."""
    axes, curves = stats.ortho_group.rvs(size, random_state=rng), rng.uniform(-0.1, 0.08, size - 1)
    wave, phase = rng.normal(0, 0.6, size - 1), rng.uniform(0, 7)

    def across(t: np.ndarray) -> np.ndarray:
        return t**2 @ curves + 0.25 * np.sin(t @ wave + phase)

    nodes = 12 * _grid(size - 1, 81) - 6
    weights = stats.norm.pdf(nodes).prod(1)
    return lambda u: u @ axes[0] + across(u @ axes[1:].T), across(nodes), weights / weights.sum()


def probability_case(kind: str, distortion: str, rng: np.random.Generator) -> Case:
    size, threshold = int(kind[-1]), rng.uniform(2.3, 4)
    g, shifts, weights = _margin(rng, size)
    truth, (reported, _) = weights @ special.ndtr(shifts - threshold), distorted(distortion, rng, 0.0, 1.0, True)
    problem = rb.Reliability(lambda u: reported(g(u) - threshold, u), rb.Normal([0] * size, 1), above=0)
    return Case(problem, 30 + 12 * size, lambda result: (truth, abs(result.value / truth - 1), True))


def chance_case(kind: str, distortion: str, rng: np.random.Generator) -> Case:
    """The cheapest design whose capacity carries a random load."""
    (g, shifts, weights), allowed, prices = _margin(rng, 2), 10 ** rng.uniform(-6, -1), rng.uniform(1, 2, 2)
    reported, _ = distorted(distortion, rng, 0.0, 2.0, True)
    needed = optimize.brentq(lambda c: weights @ special.ndtr(shifts - c) - allowed, -5, 15)
    optimum = 1 + 2 * np.sqrt(prices.prod()) * (needed + 1) / 10

    def capacity(x: np.ndarray) -> float:
        return 10 * np.sqrt(x[0] * x[1]) - 1

    def score(result: rb.Result) -> tuple[float, float, bool]:
        risk, cost = weights @ special.ndtr(shifts - capacity(result.x)), 1 + prices @ result.x
        return (
            cost,
            abs(cost / optimum - 1) if result.feasible else np.inf,
            risk <= 1.1 * allowed or not result.feasible,
        )

    problem = rb.Problem(
        lambda x, u: [1 + prices @ x, reported(g(u) - capacity(x), np.append(x, u))],
        rb.Box([0.1, 0.1], 1.2),
        rb.Normal([0, 0], 1),
        constraints=rb.Chance(allowed),
    )
    return Case(problem, 60, score)


KINDS = {
    **dict.fromkeys(("deterministic", "worst case", "mean", "cvar"), design_case),
    "chance": chance_case,
    **dict.fromkeys(("probability 2", "probability 3"), probability_case),
}


def draw(kind: str, distortion: str, seed: int) -> Case:
    return KINDS[kind](kind, distortion, np.random.default_rng([seed, list(KINDS).index(kind)]))
