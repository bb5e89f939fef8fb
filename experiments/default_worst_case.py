"""The default worst-case method: on the papers' problems at half their calls, and on others."""

from __future__ import annotations

import numpy as np
from common import main, percent, score, study, table

import jaxrobust as rb

TARGETS = {  # calls, mean true gap
    "f1": (18, 1e-3),
    "f2": (49, 1.8e-3),
    "f3": (94, 8.6e-4),
    "f4": (87, 1.2e-3),
    "f5": (29, 2.5e-3),
    "f6": (50, 4e-3),
    "absorber": (160, 4.7e-4),
    "P1": (38, 0.18),
    "P2": (41, 0.12),
    "P3": (33, 0.06),
    "P4": (196, 0.13),
    "P5": (40, 0.095),
}
OURS = ("steering", "blade", "reactor", "coating", "truss", "quiet-seat")
METHODS = {  # none stops early, so that all get the same calls
    "default": rb.methods.MinMaxBounds(),
    "MiMaReK 2": rb.methods.MiMaReK2(tolerance=0, rounds=24),
    "EGRO": rb.methods.EGRO(tolerance=0),
}


def published(runs):
    def rows():
        for name, (calls, target) in TARGETS.items():
            gaps, infeasible, covered = score(rb.problems.get(name), study(name, "default", None, runs, calls))
            yield name, calls, gaps.mean(), target, gaps.max(), percent(infeasible), percent(covered)

    table(["", "calls", "mean true gap", "target", "worst", "infeasible", "interval covers"], rows())


def compared(name, calls, scores):
    """One row: each method's mean and worst gap, and the default's coverage."""
    cells = []
    for label in METHODS:
        if label not in scores:
            cells.append("takes no constraints")
            continue
        gaps, infeasible, _ = scores[label]
        note = f"; {percent(infeasible)} infeasible" if np.any(infeasible) else ""
        cells.append(f"{np.mean(gaps):.2g} ({np.max(gaps):.2g}){note}")
    return name, calls, *cells, percent(scores["default"][2])


HEADER = ["mean (worst) true gap", "calls", *METHODS, "default's interval covers"]


def ours(runs):
    def rows():
        for name in OURS:
            benchmark = rb.problems.get(name)
            calls = min(benchmark.budget, 100)
            able = {
                label: m for label, m in METHODS.items() if label != "MiMaReK 2" or not benchmark.problem.constraints
            }
            yield compared(name, calls, {k: score(benchmark, study(name, k, m, runs, calls)) for k, m in able.items()})

    table(HEADER, rows())


def draws(runs):
    """One run on each of `runs` functions drawn from a Gaussian process."""
    scores = {label: [] for label in METHODS}
    for seed in range(runs):
        benchmark = rb.problems.gaussian_process(seed)
        for label, method in METHODS.items():
            scores[label].append(score(benchmark, rb.minimize(benchmark.problem, 80, seed=seed, method=method)))
    table(HEADER, [compared("Gaussian process draws", 80, {k: list(zip(*v, strict=True)) for k, v in scores.items()})])


if __name__ == "__main__":
    main(__doc__, {"published": published, "ours": ours, "draws": draws})
