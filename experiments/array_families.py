"""Random problems whose simulator returns a curve, with independent answers from dense grids and sampling.

A curve has a few humps, whose heights change smoothly with the inputs. In half of the problems the humps also move, by
up to many times their width, so that each entry is rougher than the highest.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from families import Case, local_gain, response
from scipy import optimize, special, stats

import jaxrobust as rb

PLACES = np.linspace(0, 1, 300)
HUMPS = 3
AXES = {"curve": {"place": PLACES}}

Curve = Callable[[np.ndarray], np.ndarray]


def _humps(rng: np.random.Generator, size: int, heights: Curve, scale: float) -> Curve:
    """A curve of points `(..., size)`, with humps of these heights `(..., HUMPS)`. The points vary by about `scale`."""
    centres = (np.arange(HUMPS) + rng.uniform(0.35, 0.65, HUMPS)) / HUMPS
    widths = rng.uniform(0.02, 0.07, HUMPS)
    drifts = rng.normal(0, rng.choice([0.005, 0.08]), (size, HUMPS)) / scale

    def curve(z: np.ndarray) -> np.ndarray:
        moved = centres + 0.15 * np.tanh(z @ drifts / 0.15)
        shapes = np.exp(-0.5 * ((PLACES - moved[..., None]) / widths[:, None]) ** 2)
        return (heights(z)[..., None] * shapes).sum(-2)

    return curve


def _bowls(rng: np.random.Generator, size: int) -> Curve:
    """A curve of points in the unit cube, whose humps are lowest at different designs."""
    bowls = [response("clean", rng, size, 2) for _ in range(HUMPS)]
    return _humps(rng, size, lambda z: np.stack([bowl(z + 0.5) for bowl in bowls], -1), 1.0)


def lowest_peak(kind: str, rng: np.random.Generator) -> Case:
    """The design of two variables whose curve has the lowest peak, at worst over a range if there is one."""
    is_uncertain = kind == "curve worst case"
    curve = _bowls(rng, 2 + is_uncertain)
    scenarios = np.linspace(0, 1, 101)[:, None] if is_uncertain else np.zeros((1, 0))

    def peak(x: np.ndarray) -> float:
        return curve(np.column_stack([np.tile(np.clip(x, 0, 1), (len(scenarios), 1)), scenarios]) - 0.5).max()

    designs = stats.qmc.Sobol(2, rng=0).random(128)
    values = np.array([peak(x) for x in designs])
    optimum = min(optimize.minimize(peak, x, method="Nelder-Mead", tol=1e-7).fun for x in designs[values.argsort()[:2]])

    def simulator(x: np.ndarray, u: np.ndarray | tuple[()] = ()) -> dict[str, np.ndarray]:
        return {"curve": curve(np.append(x, u) - 0.5)}

    def score(result: rb.Result) -> tuple[float, float, bool]:
        return peak(result.x), max(peak(result.x) - optimum, 0) / (np.median(values) - optimum), True

    environment = rb.Box(0, 1) if is_uncertain else None
    problem = rb.Problem(simulator, rb.Box([0, 0], 1), environment, objective=rb.Minimize("curve"), axes=AXES)
    return Case(problem, 60 if is_uncertain else 40, score, lambda result: local_gain(peak, result.x))


def passage(kind: str, rng: np.random.Generator) -> Case:
    """The probability that a curve of three random inputs passes a threshold anywhere."""
    directions = stats.ortho_group.rvs(3, random_state=rng)
    slopes = rng.uniform(0.25, 0.3, HUMPS)
    curve = _humps(rng, 3, lambda u: 1 + slopes * (u @ directions) + 0.02 * (u @ directions)[..., ::-1] ** 2, 4.0)
    threshold = rng.uniform(1.8, 2.2)

    # The truth comes from a sample of twice the scatter, with weights.
    sample = 2 * special.ndtri(stats.qmc.Sobol(3, rng=0).random(2**17))
    fails = np.concatenate([curve(block).max(1) > threshold for block in np.split(sample, 128)])
    truth = float(np.mean(fails * 8 * np.exp(-3 / 8 * (sample**2).sum(1))))
    problem = rb.Reliability(
        lambda u: {"curve": curve(u)}, rb.Normal([0] * 3, 1), above={"curve": threshold}, axes=AXES
    )
    return Case(problem, 60, lambda result: (truth, abs(result.value / truth - 1), True))


KINDS = {"curve deterministic": lowest_peak, "curve worst case": lowest_peak, "curve probability": passage}


def draw(kind: str, seed: int) -> Case:
    """A random problem of one of the `KINDS`."""
    return KINDS[kind](kind, np.random.default_rng([seed, list(KINDS).index(kind), 2]))
