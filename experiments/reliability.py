"""Failure probabilities by AK-MCS and by the default method, and reliability-based design (Lucor 2021)."""

from __future__ import annotations

import numpy as np
from common import main, percent, study, table

import jaxrobust as rb

PUBLISHED = {"four-branch": (220, "about 125"), "rastrigin": (520, "not quoted"), "oscillator": (110, "45 to 58")}
TARGETS = {"four-branch": (63, "3%"), "oscillator": (30, "3%"), "rare-oscillator": (67, "10%")}


def errors(name, probabilities):
    return np.abs(np.asarray(probabilities) / rb.problems.get(name).optimum - 1)


def akmcs(runs):
    def rows():
        for name, (budget, published) in PUBLISHED.items():
            for learning in ("U", "EFF"):
                result = study(name, learning, rb.methods.AKMCS(learning=learning), runs, budget)
                error = errors(name, result.probability)
                yield (
                    name,
                    learning,
                    *map(percent, (error, np.median(error), error.max())),
                    result.calls.mean(),
                    published,
                )

    table(["AK-MCS", "learning", "mean error", "median", "worst", "calls", "published calls"], rows())


def default(runs):
    def rows():
        for name, (budget, target) in TARGETS.items():
            result, truth = study(name, "default", None, runs, budget), rb.problems.get(name).optimum
            error = errors(name, result.probability)
            covered = (result.interval[:, 0] <= truth) & (truth <= result.interval[:, 1])
            yield (
                name,
                budget,
                result.calls.mean(),
                percent(np.median(error)),
                target,
                percent(error.max()),
                percent(covered),
            )

    table(["default", "budget", "calls", "median error", "target", "worst", "interval covers"], rows())


def design(runs):
    def rows():
        for name in ("three-constraints", "column"):
            benchmark, result = rb.problems.get(name), study(name, "default", None, runs, 40)
            excess = np.abs(result.value / benchmark.optimum - 1)
            allowed = [measure.probability for measure in benchmark.problem.constraints]
            ratios = (benchmark.true_failure_probabilities(result.x) / allowed).max(1)
            yield (
                name,
                percent(excess),
                percent(excess.max()),
                ratios.max(),
                percent((excess <= 0.005) & (ratios <= 1.15)),
            )

    table(["40 calls", "mean cost error", "worst", "worst probability / target", "within 0.5% and 1.15"], rows())


if __name__ == "__main__":
    main(__doc__, {"akmcs": akmcs, "default": default, "design": design})
