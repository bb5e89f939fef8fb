"""Problems with discrete variables, scenarios and relative tolerances, with their true answers."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from families import Case
from public_problems import cantilever
from scipy import optimize, special, stats

import jaxrobust as rb


def relative(true: Any, optimum: float, safe: Any = lambda x: True) -> Any:
    """Scores a design by its true value over the optimum; infinite if it is not called feasible."""

    def score(result: rb.Result) -> tuple[float, float, bool]:
        value = float(true(result.x))
        return value, abs(value / optimum - 1) if result.feasible else np.inf, safe(result.x) or not result.feasible

    return score


def branin(a: Any, b: Any) -> Any:
    return (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def mixed_branin_outputs(x: dict[str, Any]) -> dict[str, float]:
    a, case = 15 * x["x1"] - 5, 2 * (x["first"] == "b") + (x["second"] == "b")
    bowl = (15 * x["x2"] - 5 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
    h = (bowl + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10 - 54.8104) / 51.9496
    factor, least = [(1, 0.4), (1.5, 0.4), (1.5, 0.2), (1.2, 0.3)][case]
    return {"f": [h, 0.4 * h, 3 - 0.75 * h, 1.4 - 0.5 * h][case], "g": least - factor * x["x1"] * x["x2"]}


def mixed_branin() -> Case:
    design = {"x1": rb.Box(0, 1), "x2": rb.Box(0, 1), "first": rb.Choice(["a", "b"]), "second": rb.Choice(["a", "b"])}
    problem = rb.Problem(mixed_branin_outputs, design, objective=rb.Minimize("f"), constraints=[rb.Limit("g", upper=0)])
    return Case(problem, 60, relative(lambda x: mixed_branin_outputs(x)["f"], -0.814299))


def vessel_outputs(x: dict[str, Any]) -> dict[str, float]:
    shell, head, radius, length = x.values()
    return {
        "cost": 0.6224 * shell * radius * length
        + 1.7781 * head * radius**2
        + shell**2 * (3.1661 * length + 19.84 * radius),
        "shell margin": shell - 0.0193 * radius,
        "head margin": head - 0.00954 * radius,
        "volume": np.pi * radius**2 * (length + 4 * radius / 3),
    }


def pressure_vessel() -> Case:
    plates = rb.Levels(0.0625 * np.arange(1, 100))
    problem = rb.Problem(
        vessel_outputs,
        {"shell": plates, "head": plates, "radius": rb.Box(10, 200), "length": rb.Box(10, 200)},
        objective=rb.Minimize("cost"),
        constraints=[
            rb.Limit("shell margin", lower=0),
            rb.Limit("head margin", lower=0),
            rb.Limit("volume", lower=1296000),
        ],
    )
    return Case(problem, 150, relative(lambda x: vessel_outputs(x)["cost"], 6059.714))


def over_scenarios(f: Any, low: float, high: float, members: Any, budget: int) -> Case:
    """Its error is the gap over the range of the worst case."""
    worst = f(np.linspace(low, high, 400_001)[:, None], np.array(members)).max(1)

    def score(result: rb.Result) -> tuple[float, float, bool]:
        value = f(result.x["x"], np.array(members)).max()
        return value, max(value - worst.min(), 0) / np.ptp(worst), True

    return Case(
        rb.Problem(lambda x, u: f(x["x"], u["t"]), {"x": rb.Box(low, high)}, {"t": rb.Scenarios(members)}),
        budget,
        score,
    )


BUCKLING = np.log1p(np.array([0.1, 0.05, 0.01]) ** 2)
COLUMN = {"k": rb.LogNormal(0.6, 0.06), "E": rb.LogNormal(1e4, 500), "L": rb.LogNormal(3000, 30)}


def capacity(x: dict[str, Any], u: dict[str, Any]) -> dict[str, Any]:
    return {"capacity": u["k"] * np.pi**2 * u["E"] * x["b"] * x["h"] ** 3 / (12 * u["L"] ** 2)}


def column_index(b: Any, h: Any) -> Any:
    """The reliability index, in closed form."""
    median = np.log(0.6 * np.pi**2 * 1e4 * b * h**3 / (12 * 3000**2 * 1.4622e6)) - BUCKLING @ [0.5, 0.5, -1]
    return median / np.sqrt(BUCKLING @ [1, 1, 4])


def area(x: dict[str, Any]) -> Any:
    return x["b"] * x["h"]


def column(**goals: Any) -> rb.Problem:
    return rb.Problem(
        capacity, dict.fromkeys("bh", rb.Box(150, 350)), COLUMN, cheap_constraints=lambda x: x["h"] - x["b"], **goals
    )


def toleranced_column() -> Case:
    nodes, weights = special.roots_hermitenorm(20)

    def risk(b: float, h: float) -> float:
        indices = column_index(b * (1 + 0.05 * nodes[:, None]), h * (1 + 0.05 * nodes))
        return weights @ special.ndtr(-indices) @ weights / weights.sum() ** 2

    side = optimize.brentq(lambda b: risk(b, b) - 0.05, 150, 350)
    limit = rb.Limit("capacity", lower=1.4622e6, measure=rb.Chance(0.05))
    problem = column(perturbation=rb.Relative(rb.Normal(0, 0.05)), objective=rb.Minimize(area), constraints=[limit])
    return Case(problem, 60, relative(area, side**2, lambda x: risk(*x.values()) <= 0.055))


ALLOYS = {"steel": (7.85, 210, 240), "aluminium": (2.7, 70, 120), "titanium": (4.5, 110, 200)}  # density, GPa, MPa
PRICES = {"steel": 1.0, "aluminium": 2.1, "titanium": 3.0}
LOADS = {"lift": [9.0, 1.0], "gust": [5.0, 4.0], "landing": [7.0, 3.0]}


def panel(x: dict[str, Any], u: dict[str, Any]) -> dict[str, Any]:
    """A ribbed panel under a bending and an in-plane load."""
    (density, modulus, strength), (bending, inplane) = ALLOYS[x["alloy"]], u["case"]
    section, inertia = (
        60 * x["plate"] + 4 * x["ribs"] * x["height"],
        x["ribs"] * x["height"] ** 3 / 3 + 15 * x["plate"] * x["height"] ** 2,
    )
    stress = 6e4 * bending * x["height"] / inertia + 9e3 * inplane / (x["plate"] * (6 + 6 * x["ribs"]))
    return {
        "cost": PRICES[x["alloy"]] * density * section / 1000,
        "usage": stress / strength,
        "sag": 1.2e7 * bending / (modulus * inertia),
    }


def ribbed_panel() -> Case:
    plates = [4, 5, 6, 8, 10]

    def worst(x: dict[str, Any]) -> dict[str, Any]:
        rows = [
            panel(x | {"plate": x["plate"] * share}, {"case": load})
            for share in (0.95, 1.05)
            for load in LOADS.values()
        ]
        return {name: np.max([row[name] for row in rows], 0) for name in rows[0]}

    def safe(x: dict[str, Any]) -> Any:
        return (worst(x)["usage"] <= 1) & (worst(x)["sag"] <= 2)

    every = [
        {"height": np.linspace(20, 80, 60_001), "ribs": ribs, "plate": plate, "alloy": alloy}
        for ribs, plate, alloy in itertools.product(range(2, 9), plates, ALLOYS)
    ]
    problem = rb.Problem(
        panel,
        {
            "height": rb.Box(20, 80),
            "ribs": rb.Integer(2, 8),
            "plate": rb.Levels(plates),
            "alloy": rb.Choice(list(ALLOYS)),
        },
        {"case": rb.Scenarios(LOADS)},
        perturbation={"plate": rb.Relative(rb.Box(-0.05, 0.05))},
        objective=rb.Minimize("cost"),
        constraints=[rb.Limit("usage", upper=1), rb.Limit("sag", upper=2)],
    )
    least = min(np.min(worst(x)["cost"][safe(x)], initial=np.inf) for x in every)
    return Case(problem, 90, relative(lambda x: worst(x)["cost"], least, safe))


def cantilever_index(kind: Any, truth: float) -> Case:
    """One end of the range of the stress's reliability index, over the mean loads."""

    def margin(x: dict[str, Any], u: dict[str, Any]) -> dict[str, Any]:
        loads = x["side"] + u["side scatter"], x["down"] + u["down scatter"]
        return {"excess": cantilever((2.4522, 3.8826), (u["strength"], 2.9e7, *loads))[0]}

    def score(result: rb.Result) -> tuple[float, float, bool]:
        slopes = 600 / (2.4522 * 3.8826) / np.array([2.4522, 3.8826])
        index = (4e4 - slopes @ list(result.x.values())) / np.sqrt(2e3**2 + 1e4 * slopes @ slopes)
        return stats.norm.sf(index), abs(stats.norm.isf(result.value) / truth - 1), True

    scatter = {"strength": rb.Normal(4e4, 2e3), "side scatter": rb.Normal(0, 100), "down scatter": rb.Normal(0, 100)}
    means = {"side": rb.Box(400, 600), "down": rb.Box(800, 1200)}
    return Case(rb.Problem(margin, means, scatter, objective=kind(rb.Limit("excess", upper=0))), 75, score)


CASES = {
    "mixed-branin": mixed_branin,
    "pressure-vessel": pressure_vessel,
    "sine-scenarios": lambda: over_scenarios(
        lambda x, t: np.sin(5 * np.pi * (x + t) ** 2) + 0.5 * (x + t), 0, 1, [0.05, 0.1], 30
    ),
    "branin-scenarios": lambda: over_scenarios(branin, -5, 10, np.linspace(0.75, 14.25, 20), 25),
    "toleranced-column": toleranced_column,
    "ribbed-panel": ribbed_panel,
    "least-index": lambda: cantilever_index(rb.Maximize, 1.4025),
    "greatest-index": lambda: cantilever_index(rb.Minimize, 4.5995),
}
