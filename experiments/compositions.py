"""Awkward outputs that nobody wrote by hand: random chains of the things that real solvers do to a response.

A step acts on the *excess*: the response, less the value that matters, in units of the range that matters. For a limit
state that value is the limit. Every step is monotone and keeps the sign of the excess, so the true probability is that
of the clean response. A *fault* then hides the value of some calls.

The recipes are split in two by a checksum of their names. Develop on one part, and report on the other.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Step = Callable[[np.ndarray, float], np.ndarray]  # of the excess, and of a size between 0 and 1

STEPS: dict[str, Step] = {
    "growth": lambda s, size: np.expm1(np.minimum((0.5 + 2 * size) * s, 200)),
    "decay": lambda s, size: -np.expm1(np.minimum(-(0.5 + 2 * size) * s, 200)),
    "saturation": lambda s, size: np.arctan((0.5 + 2 * size) * s),
    "power": lambda s, size: np.sign(s) * np.abs(s) ** (1.5 + 1.5 * size),
    "root": lambda s, size: np.sign(s) * np.abs(s) ** (0.3 + 0.4 * size),
    "floor at the limit": lambda s, size: np.maximum(s, 0),
    "ceiling at the limit": lambda s, size: np.minimum(s, 1e-9),
    "floor": lambda s, size: np.maximum(s, -0.3 - 2 * size),
    "ceiling": lambda s, size: np.minimum(s, 0.2 + size),
    "jump from the limit": lambda s, size: s + (0.3 + 5 * size) * (s > 0),
    "jump across the limit": lambda s, size: s + (0.3 + 2 * size) * np.where(s > 0, 1, -1),
    "jump": lambda s, size: s + (0.3 + 2 * size) * (s > 0.2 + 0.5 * size),
    "counts": lambda s, size: np.ceil((1 + 4 * size) * s),
    "rounding": lambda s, size: np.ceil(s * 10 ** (1 + 2 * size)) / 10 ** (1 + 2 * size),
    "pass or fail": lambda s, size: 1.0 * (s > 0),
}
FAULTS = ("sentinel far out", "sentinel in a region", "failed calls far out", "failed calls in a region")
ROUGH = "rough"
SENTINELS = (9999.0, 1e10, 1e30)
PARTS = ("development", "held-back")


class Recipe(NamedTuple):
    """The names of some steps, in their order, and perhaps of a fault and of roughness."""

    names: tuple[str, ...]

    def __str__(self) -> str:
        return " + ".join(self.names)

    @property
    def part(self) -> str:
        """Which of `PARTS` the recipe belongs to."""
        return PARTS[zlib.crc32(str(self).encode()) % 2]


def recipe(part: str, rng: np.random.Generator) -> Recipe:
    """A random recipe of that part: one to three steps, a fault in one of three, and roughness in one of five."""
    while True:
        names = [str(name) for name in rng.choice(list(STEPS), rng.integers(1, 4), replace=False)]
        if rng.random() < 1 / 3:
            names.append(str(rng.choice(FAULTS)))
        if rng.random() < 1 / 5:
            names.append(ROUGH)
        drawn = Recipe(tuple(names))
        if drawn.part == part:
            return drawn


class Distortion(NamedTuple):
    """What a solver makes of a response.

    Attributes:
        reported: what a call returns, given the response and the point.
        true: the output that the user means, given the response.
    """

    reported: Callable[[float, np.ndarray], float]
    true: Callable[[np.ndarray], np.ndarray]


def composed(chain: Recipe, rng: np.random.Generator, good: float, bad: float, is_limit: bool) -> Distortion:
    """The distortion of a response whose values matter near `good`, its optimum or limit, and hardly beyond `bad`."""
    width = bad - good
    anchor = good if is_limit else good + rng.uniform(-0.1, 0.2) * width
    steps = [(STEPS[name], rng.random()) for name in chain.names if name in STEPS]
    fault = next((name for name in chain.names if name in FAULTS), "")
    hidden = rng.choice(SENTINELS) if fault.startswith("sentinel") else np.nan

    # The region is one end of the last variable: a tail of a random input, or a strip of the unit cube.
    edge = rng.uniform(3.3, 3.9) if is_limit else rng.uniform(0.85, 0.95)

    def true(response: np.ndarray) -> np.ndarray:
        excess = (response - anchor) / width
        for step, size in steps:
            excess = step(excess, size)
        return anchor + width * excess

    def reported(response: float, point: np.ndarray) -> float:
        if fault.endswith("far out") and response > bad:
            return hidden
        if fault.endswith("in a region") and point[-1] > edge:
            return hidden
        return float(true(np.asarray(response)))

    return Distortion(reported, true)
