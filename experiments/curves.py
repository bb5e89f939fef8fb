"""Simulators that return arrays: the defaults on their entries and on their maximum, and the cost of the entries.

The optima were found by SciPy on the simulators themselves, and the probabilities from four million samples.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from common import in_fresh_process, peak_gigabytes, percent, table

import jaxrobust as rb

Outputs = dict[str, np.ndarray]

FREQUENCIES = np.linspace(0, 2.5, 251)


def absorber(x: np.ndarray) -> Outputs:
    """The response of a damped mass with a tuned absorber of a tenth of its weight, over the forcing frequency."""
    damping, tuning = x
    coupling = 0.1 * (tuning**2 + 2j * damping * tuning * FREQUENCIES)
    of_absorber = coupling - 0.1 * FREQUENCIES**2
    of_mass = 1 - FREQUENCIES**2 + 0.2j * FREQUENCIES + coupling
    return {"response": np.abs(of_absorber / (of_mass * of_absorber - coupling**2))}


class Tower:
    """The 72-bar tower of four storeys, with 16 groups of areas and two load cases."""

    def __init__(self) -> None:
        nodes = np.array([(x, y, 60.0 * k) for k in range(5) for x, y in ((0, 0), (120, 0), (120, 120), (0, 120))])
        posts = [(i, i + 4) for i in range(4)]
        braces = [bar for i in range(4) for bar in ((i, 4 + (i + 1) % 4), ((i + 1) % 4, 4 + i))]
        beams = [(4 + i, 4 + (i + 1) % 4) for i in range(4)]
        kinds = list(enumerate([posts, braces, beams, [(4, 6), (5, 7)]]))
        bars = [(4 * k + a, 4 * k + b, 4 * k + kind) for k in range(4) for kind, own in kinds for a, b in own]
        starts, ends, self.groups = np.array(bars).T
        spans = nodes[ends] - nodes[starts]
        self.lengths = np.linalg.norm(spans, axis=1)
        incidence = (np.eye(20)[ends] - np.eye(20)[starts])[:, 4:]
        self.stretches = (incidence[:, :, None] * (spans / self.lengths[:, None])[:, None]).reshape(72, 48)
        self.loads = np.zeros((48, 2))
        self.loads[36:39, 0] = 5, 5, -5
        self.loads[38::3, 1] = -5
        self.weights = 0.1 * np.bincount(self.groups, self.lengths)

    def __call__(self, areas: np.ndarray) -> Outputs:
        stiffnesses = 1e4 * areas[self.groups] / self.lengths
        moved = np.linalg.solve(self.stretches.T @ (self.stretches * stiffnesses[:, None]), self.loads)
        return {"sway": moved[36:], "stress": 1e4 * (self.stretches @ moved) / self.lengths[:, None]}


def burner(x: Outputs, u: dict[str, float]) -> Outputs:
    """The temperature along five stages, each of which burns a share of the fuel, with coolers between them."""
    stages = []
    temperature = u["inlet"]
    for share, area in zip([*x["share"], 1 - x["share"].sum()], [*x["area"], 0.0], strict=True):
        cooling = np.exp(-0.14 * u["cooling"] * area * np.linspace(0, 1, 10))
        stages.append(600 + (temperature + 1000 * u["fuel"] * share - 600) * cooling)
        temperature = stages[-1][-1]
    return {"T": np.concatenate(stages)}


def oscillator(pulses: np.ndarray) -> Outputs:
    """The motion of a linear oscillator of 1 Hz under 21 pulses, scaled so that its greatest deviation is one."""
    lags = np.maximum(np.linspace(0, 6, 121)[:, None] - 0.25 * np.arange(21), 0)
    impulses = np.exp(-0.1 * np.pi * lags) * np.sin(2 * np.pi * lags)
    return {"q": impulses @ pulses / np.linalg.norm(impulses, axis=1).max()}


def duffing(scores: np.ndarray) -> Outputs:
    """The motion of an oscillator with a hardening spring under 12 pulses, with random stiffness and damping."""
    stiffness = 39.5 * np.exp(0.05 * scores[12])
    damping = 0.63 * np.exp(0.2 * scores[13])
    position = speed = 0.0
    history = []
    for step in range(320):
        if step % 20 == 0 and step < 240:
            speed += 3.2 * scores[step // 20]
        speed -= 0.0125 * (damping * speed + stiffness * (position + 0.01 * position**3))
        position += 0.0125 * speed
        history.append(position)
    return {"q": np.array(history[3::4])}


def on_its_maximum(simulator: Callable[..., Outputs]) -> Callable[..., Outputs]:
    """The simulator with each array reduced to its greatest magnitude."""
    return lambda *inputs: {name: np.abs(values).max() for name, values in simulator(*inputs).items()}


def _absorber(reduced: Callable[..., Any]) -> rb.Problem:
    return rb.Problem(reduced(absorber), rb.Box([0, 1e-3], [1, 2]), objective=rb.Minimize("response"))


def _tower(reduced: Callable[..., Any]) -> rb.Problem:
    tower = Tower()
    limits = [rb.Limit("sway", lower=-0.25, upper=0.25), rb.Limit("stress", lower=-25, upper=25)]
    weight = rb.Minimize(lambda areas: areas @ tower.weights)
    return rb.Problem(reduced(tower), rb.Box([0.1] * 16, 3, log=True), objective=weight, constraints=limits)


def _burner(reduced: Callable[..., Any]) -> rb.Problem:
    return rb.Problem(
        reduced(burner),
        {"share": rb.Box([0.05] * 4, 0.6), "area": rb.Box([0] * 4, 2.5)},
        {"inlet": rb.Box(1080, 1120), "fuel": rb.Box(0.95, 1.05), "cooling": rb.Box(0.85, 1.15)},
        objective=rb.Minimize(lambda x: x["area"].sum()),
        constraints=[rb.Limit("T", upper=1650), rb.Limit(lambda x: 1 - x["share"].sum(), lower=0.05, upper=0.6)],
    )


def _passage(simulator: Callable[..., Outputs], inputs: int, limit: float) -> Callable[..., rb.Reliability]:
    def state(reduced: Callable[..., Any]) -> rb.Reliability:
        scores = rb.Normal([0] * inputs, 1)
        if reduced is on_its_maximum:
            return rb.Reliability(reduced(simulator), scores, above={"q": limit})
        axes = {"q": {"time": 0.05 * np.arange(len(simulator(np.zeros(inputs))["q"]))}}
        return rb.Reliability(simulator, scores, below={"q": -limit}, above={"q": limit}, axes=axes)

    return state


class Case(NamedTuple):
    """`state` makes the problem, given what is done to its simulator."""

    state: Callable[..., rb.Problem | rb.Reliability]
    budget: int
    truth: float


CASES = {
    "absorber": Case(_absorber, 25, 2.621743),
    "tower": Case(_tower, 100, 379.62),
    "burner": Case(_burner, 80, 4.44275),
    "passage": Case(_passage(oscillator, 21, 3.5), 45, 5.84e-3),
    "duffing": Case(_passage(duffing, 14, 3.0), 100, 2.15e-3),
}
FORMS = {"entries": lambda simulator: simulator, "maximum": on_its_maximum}


def accuracy(name: str, form: str, seeds: range) -> list[object]:
    """The median and the worst relative error, and how often the interval holds the truth and a run warns."""
    state, budget, truth = CASES[name]
    results = [rb.minimize(state(FORMS[form]), budget, seed=seed) for seed in seeds]
    errors = [abs(result.value / truth - 1) if result.feasible else np.inf for result in results]
    covers = percent([result.interval[0] <= truth <= result.interval[1] for result in results])
    is_probability = results[0].problem.kind == "reliability"
    warned = percent([bool(result.warnings) for result in results])
    return [name, form, budget, len(seeds), np.median(errors), np.max(errors), covers * is_probability, warned]


def step_cost(entries: int) -> list[object]:
    """The processor time of a warm step of the worst-case default, with 4 variables and 60 calls, and the memory."""
    places = np.linspace(0, 1, entries)

    def simulator(x: np.ndarray, u: np.ndarray) -> Outputs:
        return {"curve": (x[0] - places * u[0]) ** 2 + np.sin(3 * x[1] + places) * np.cos(2 * places + u[1]) + 2}

    axes = {"curve": {"place": places}} if entries > 1 else None
    problem = rb.Problem(simulator, rb.Box([0, 0], 1), rb.Box([0, 0], 1), objective=rb.Minimize("curve"), axes=axes)
    times: list[float] = []
    rb.minimize(problem, 60, callback=lambda progress: times.append(time.process_time()))
    return [entries, 1e3 * np.median(np.diff(times)[30:]), peak_gigabytes()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(CASES)} and scaling; all by default")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--forms", nargs="+", choices=list(FORMS), default=list(FORMS))
    parser.add_argument("--entries", nargs="+", type=int, default=[1, 100, 1000, 10_000, 100_000])
    options = parser.parse_args()
    parts = options.parts or [*CASES, "scaling"]
    seeds = range(options.first, options.first + options.runs)
    rows = (accuracy(name, form, seeds) for name in parts if name != "scaling" for form in options.forms)
    table(["problem", "modelled", "calls", "runs", "median error", "worst", "interval covers", "warned"], rows)
    if "scaling" in parts:
        table(["entries", "ms for a step", "peak GiB"], (in_fresh_process(step_cost, n) for n in options.entries))


if __name__ == "__main__":
    main()
