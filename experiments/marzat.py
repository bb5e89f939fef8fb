"""Tables I and II of Marzat, Walter and Piet-Lahanier (2013), and their vibration absorber."""

from __future__ import annotations

import numpy as np
from common import main, score, study, table

import jaxrobust as rb

METHODS = {"MiMaReK 1": rb.methods.MiMaReK1, "MiMaReK 2": rb.methods.MiMaReK2}
PAPER = {  # mean calls and mean deviation in percent, for MiMaReK 1 and 2
    "f1": ((52, 0.0), (35, 0.0071)),
    "f2": ((270, 0.17), (98, 0.06)),
    "f3": ((281, 0.12), (189, 0.88)),
    "f4": ((279, 3.5), (174, 2.9)),
    "f5": ((94, 0.76), (58, 0.99)),
    "f6": ((223, 2.51), (101, 0.4)),
}
BUDGET = 640


def tables(runs):
    def rows():
        for name, published in PAPER.items():
            benchmark = rb.problems.get(name)
            for (label, method), (calls, deviation) in zip(METHODS.items(), published, strict=True):
                result = study(name, label, method.paper(), runs, BUDGET)
                ours = 100 * np.abs(result.value - benchmark.optimum).mean() / (abs(benchmark.optimum) or 1)
                gaps = score(benchmark, result).gaps
                yield name, label, result.calls.mean(), calls, ours, deviation, gaps.mean(), gaps.max()

    table(["", "method", "calls", "paper", "deviation %", "paper", "mean true gap", "worst"], rows())


def absorber(runs):
    benchmark = rb.problems.get("absorber")

    def rows():
        for label, method in METHODS.items():
            result = study("absorber", label, method.absorber_paper(), runs, BUDGET)
            gaps = 100 * score(benchmark, result).gaps / benchmark.optimum
            yield label, result.calls.mean(), np.median(gaps), gaps.mean(), gaps.max()
        yield "paper (one run of MiMaReK 1)", 640, 100 * benchmark.gap([0.1978, 0.8619]) / benchmark.optimum, "", ""

    table(["absorber", "calls", "median true gap %", "mean", "worst"], rows())


if __name__ == "__main__":
    main(__doc__, {"tables": tables, "absorber": absorber})
