"""Public problems of reliability, for the scoreboard.

Those named rp are from TNO's black-box reliability challenge (Rozsas and Slobbe 2019), and fail below zero. The designs
are the cantilever of Wu et al. (2001), Golinski's speed reducer, the side impact of Youn et al. (2004) and a beam.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from families import Case
from scipy import stats

import jaxrobust as rb


def standard(size: int) -> Any:
    return rb.Normal([0] * size, 1)


def rp14(u: np.ndarray) -> float:
    return u[0] - 32 / (np.pi * u[1] ** 3) * np.hypot(u[2] * u[3] / 4, u[4])


def rp25(u: np.ndarray) -> float:
    return max(u[0] ** 2 - 8 * u[1] + 16, -16 * u[0] + u[1] + 32)


def rp35(u: np.ndarray) -> float:
    return min(2 - u[1] + np.exp(-0.1 * u[0] ** 2) + (0.2 * u[0]) ** 4, 4.5 - u[0] * u[1])


def rp55(u: np.ndarray) -> float:
    apart = abs(u[0] - u[1])
    return min(0.2 + 0.6 * apart**4 - apart / 2**0.5, 5 / 2**0.5 - 2.2 - apart)


def rp57(u: np.ndarray) -> float:
    return min(max(3 - u[0] ** 2 + u[1] ** 3, 2 - u[0] - 8 * u[1]), (u[0] + 3) ** 2 + (u[1] + 3) ** 2 - 4)


def rp110(u: np.ndarray) -> float:
    return min(4 - u[0] if u[0] > 3.5 else 0.85 - 0.1 * u[0], 0.5 - 0.1 * u[1] if u[1] > 2 else 2.3 - u[1])


SHAFT = [
    rb.Uniform.between(70, 80),
    rb.Normal(39, 0.1),
    rb.Gumbel(1500, 350),
    rb.Normal(400, 0.1),
    rb.Normal(25e4, 35e3),
]
PROBABILITIES: dict[str, tuple[Any, ...]] = {  # the limit state, its inputs, the probability and the budget
    "rp8": (lambda u: u @ [1, 2, 2, 1, -5, -5], rb.LogNormal([120] * 4 + [50, 40], [12] * 4 + [10, 8]), 7.90e-4, 100),
    "rp14": (rp14, SHAFT, 7.73e-4, 100),
    "rp22": (lambda u: 2.5 - u.sum() / 2**0.5 + 0.1 * (u[0] - u[1]) ** 2, standard(2), 4.207e-3, 100),
    "rp25": (rp25, standard(2), 4.149e-5, 100),
    "rp31": (lambda u: 2 - u[1] + 256 * u[0] ** 4, standard(2), 3.227e-3, 100),
    "rp33": (lambda u: min(3 * 3**0.5 - u.sum(), 3 - u[2]), standard(3), 2.576e-3, 100),
    "rp35": (rp35, standard(2), 3.479e-3, 100),
    "rp53": (
        lambda u: np.sin(2.5 * u[0]) + 2 - (u[0] ** 2 + 4) * (u[1] - 1) / 20,
        rb.Normal([1.5, 2.5], 1),
        3.132e-2,
        100,
    ),
    "rp55": (rp55, rb.Uniform.between([-1, -1], 1), 0.560014, 100),
    "rp57": (rp57, standard(2), 2.824e-2, 100),
    "rp75": (lambda u: 3 - u[0] * u[1], standard(2), 9.819e-3, 100),
    "rp77": (
        lambda u: u[2] - u[1] if u[2] > 5 else u[0] - u[1] - u[2],
        rb.Normal([10, 0, 4], [0.5, 1, 1]),
        2.6908e-7,
        100,
    ),
    "rp89": (lambda u: min(8 - u[0] ** 2 - u[1], 6 - u[0] / 5 - u[1]), standard(2), 5.471e-3, 100),
    "rp107": (lambda u: 5 * 10**0.5 - u.sum(), standard(10), 2.867e-7, 100),
    "rp110": (rp110, standard(2), 3.196e-5, 100),
    "rp111": (lambda u: 12.5 - abs(u[0] * u[1]), standard(2), 8.035e-7, 100),
    "rp54": (lambda u: u.sum() - 8.951, rb.Weibull([1] * 20, 1), 9.906e-4, 200),
}


def probability(g: Any, inputs: Any, truth: float, budget: int) -> Case:
    return Case(rb.Reliability(g, inputs, below=0), budget, lambda result: (truth, abs(result.value / truth - 1), True))


def beam(x: Any, u: Any) -> list[Any]:
    (width, height), (down, side, modulus) = x, u
    sag = 4e9 / (modulus * width * height) * np.hypot(down / height**2, side / width**2)
    return [sag - 6, 6e3 / (width * height) * (down / height + abs(side) / width) - 150]


def cantilever(x: Any, u: Any) -> list[Any]:
    (width, depth), (strength, modulus, side, down) = x, u
    sag = 4e6 / (modulus * width * depth) * np.hypot(down / depth**2, side / width**2)
    return [600 / (width * depth) * (down / depth + side / width) - strength, sag - 2.2535]


def reducer(x: Any, u: Any = None) -> list[Any]:
    face, module, teeth, span1, span2, shaft1, shaft2 = x
    pitch = module * teeth
    return [
        27 / (face * module * pitch) - 1,
        397.5 / (face * pitch**2) - 1,
        1.93 * span1**3 / (pitch * shaft1**4) - 1,
        1.93 * span2**3 / (pitch * shaft2**4) - 1,
        10 * np.sqrt((745 * span1 / pitch) ** 2 + 16.9e6) / shaft1**3 - 1100,
        10 * np.sqrt((745 * span2 / pitch) ** 2 + 157.5e6) / shaft2**3 - 850,
        pitch - 40,
        5 - face / module,
        face / module - 12,
        (1.5 * shaft1 + 1.9) / span1 - 1,
        (1.1 * shaft2 + 1.9) / span2 - 1,
    ]


def reducer_weight(x: Any) -> Any:
    face, module, teeth, span1, span2, shaft1, shaft2 = x
    gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    shafts = 7.477 * (shaft1**3 + shaft2**3) + 0.7854 * (span1 * shaft1**2 + span2 * shaft2**2)
    return gears + shafts - 1.508 * face * (shaft1**2 + shaft2**2)


# Each response of the side impact, less its limit: a constant, and the coefficients of products of variables 1 to 11.
IMPACT = [
    (0.16, "2*4 -.3717 2*10 -.00931 3*9 -.484 6*10 .01343"),
    (-0.059, "1*2 -.0159 1*8 -.188 2*7 -.019 3*5 .0144 5*10 .0008757 6*9 .08045 8*11 .00139 10*11 .00001575"),
    (
        -0.106,
        "5 .00817 1*8 -.131 1*9 -.0704 2*6 .03099 2*7 -.018 3*8 .0208 3*9 .121 5*6 -.00364 5*10 .0007715 "
        "6*10 -.0005354 8*11 .00121",
    ),
    (0.42, "2 -.61 3*8 -.163 3*10 .001232 7*9 -.166 2*2 .227"),
    (-3.02, "3 3.818 1*2 -4.2 5*10 .0207 6*9 6.63 7*8 -7.7 9*10 .32"),
    (1.86, "3 2.95 10 .1792 1*2 -5.057 2*8 -11 5*10 -.0215 7*8 -9.98 8*9 22"),
    (14.36, "2 -9.9 1*8 -12.9 3*10 .1107"),
    (0.72, "4 -.5 2*3 -.19 4*10 -.0122 6*10 .009325 11*11 .000191"),
    (0.68, "1*2 -.674 2*8 -1.95 3*10 .02054 4*10 -.0198 6*10 .028"),
    (0.75, "3*7 -.489 5*6 -.843 9*10 .0432 9*11 -.0556 11*11 -.000786"),
]


def impact(x: Any, u: Any) -> list[Any]:
    v = [None, *x, *u]

    def polynomial(constant: float, words: list[str]) -> Any:
        products = (np.prod([v[int(i)] for i in term.split("*")], 0) for term in words[::2])
        return constant + sum(float(factor) * product for factor, product in zip(words[1::2], products, strict=True))

    return [polynomial(constant, terms.split()) for constant, terms in IMPACT]


def design(
    limits: Any, cost: Any, box: Any, scatter: float, inputs: Any, allowed: float, budget: int, least: float
) -> Case:
    """Its risk is counted on a million quasi-random samples."""
    size = box.size

    def outputs(x: np.ndarray, power: int) -> np.ndarray:
        cube = stats.qmc.Sobol(size + len(inputs), rng=0).random_base2(power).T.clip(1e-12)
        u = [part.ppf(row) for part, row in zip(inputs, cube[size:], strict=True)]
        return np.array(limits(x[:, None] + scatter * stats.norm.ppf(cube[:size]), u))

    def score(result: rb.Result) -> tuple[float, float, bool]:
        risk, price = (outputs(result.x, 20) > 0).mean(1).max(), float(cost(result.x))
        return (
            price,
            abs(price / least - 1) if result.feasible else np.inf,
            risk <= 1.1 * allowed or not result.feasible,
        )

    problem = rb.Problem(
        limits,
        box,
        rb.Joint(inputs) if inputs else None,
        perturbation=rb.Normal(0, scatter) if scatter else None,
        constraints=[rb.Chance(allowed)] * len(outputs(np.array(box.upper), 1)),
        cheap_objective=cost,
    )
    return Case(problem, budget, score)


LOAD = stats.gumbel_r(3500 - np.euler_gamma * 400 * 6**0.5 / np.pi, 400 * 6**0.5 / np.pi)
MODULUS = stats.lognorm(np.log1p((6 / 205) ** 2) ** 0.5, scale=205e3 / np.hypot(1, 6 / 205))
RARE = stats.norm.cdf(-3)
DESIGNS: dict[str, tuple[Any, ...]] = {
    "beam": (
        beam,
        lambda x: 7.85e-3 * x[0] * x[1],
        rb.Box([20, 40], [80, 140]),
        0.25,
        [LOAD, stats.norm(1000, 200), MODULUS],
        1e-3,
        100,
        28.252,
    ),
    "cantilever": (
        cantilever,
        lambda x: x[0] * x[1],
        rb.Box([1, 1], 4),
        0,
        list(map(stats.norm, [4e4, 2.9e7, 500, 1000], [2e3, 1.45e6, 100, 100])),
        RARE,
        80,
        9.521,
    ),
    "speed-reducer": (
        reducer,
        reducer_weight,
        rb.Box([2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5]),
        0.005,
        [],
        RARE,
        80,
        3038.6,
    ),
    "side-impact": (
        impact,
        lambda x: 1.98 + x @ np.array([4.9, 6.67, 6.98, 4.01, 1.78, 0, 2.73]),
        rb.Box([0.5] * 7, 1.5),
        0.03,
        list(map(stats.norm, [0.345, 0.192, 0, 0], [0.006, 0.006, 10, 10])),
        0.1,
        100,
        24.348,
    ),
}
CASES = {name: functools.partial(probability, *row) for name, row in PROBABILITIES.items()}
CASES |= {name: functools.partial(design, *row) for name, row in DESIGNS.items()}
