"""Tables I and II of Marzat, Walter and Piet-Lahanier (2013), and their vibration absorber, with the presets."""

from __future__ import annotations

import numpy as np
from common import compare, main, save_figure, table, vector, with_spread
from matplotlib.figure import Figure

import jaxrobust as rb

METHODS = {"MiMaReK 1": rb.methods.MiMaReK1, "MiMaReK 2": rb.methods.MiMaReK2}
PAPER = {  # for MiMaReK 1 and 2: the calls, and the deviation in percent
    "f1": (("52 ± 1", "0 ± 0"), ("35 ± 3", "0.0071 ± 8e-5")),
    "f2": (("270 ± 68", "0.17 ± 0.0074"), ("98 ± 29", "0.06 ± 0.001")),
    "f3": (("281 ± 72", "0.12 ± 0.0004"), ("189 ± 38", "0.88 ± 0.0016")),
    "f4": (("279 ± 89", "3.5 ± 0.02"), ("174 ± 12", "2.9 ± 0.04")),
    "f5": (("94 ± 4", "0.76 ± 0.01"), ("58 ± 4", "0.99 ± 0.005")),
    "f6": (("223 ± 89", "2.51 ± 0.23"), ("101 ± 11", "0.4 ± 0.01")),
}
BUDGET = 640


def tables(runs):
    def rows():
        for name, published in PAPER.items():
            found, optimum = (
                compare(name, {k: m.paper() for k, m in METHODS.items()}, runs, BUDGET),
                rb.problems.get(name).optimum,
            )
            for (key, result), (calls, deviation) in zip(found.studies.items(), published, strict=True):
                ours = 100 * (result.value - optimum) / (abs(optimum) or 1)
                gap = found.regrets[key][:, -1].mean()
                yield *key, with_spread(result.calls), calls, np.abs(ours).mean(), with_spread(ours), deviation, gap

    table(["", "method", "calls", "paper", "absolute deviation %", "signed", "paper", "mean true gap"], rows())


def absorber(runs):
    benchmark, figure = rb.problems.get("absorber"), Figure(figsize=(10, 3.8))
    found = compare(benchmark, {label: method.absorber_paper() for label, method in METHODS.items()}, runs, BUDGET)

    def rows():
        for key, result in found.studies.items():
            gaps = 100 * found.regrets[key][:, -1] / benchmark.optimum
            yield key[1], with_spread(result.calls), vector(result.x.mean(0)), np.median(gaps), gaps.mean(), gaps.max()
        gap = 100 * benchmark.gap([0.1978, 0.8619]) / benchmark.optimum
        yield "paper, one run of MiMaReK 1", 640, "0.1978, 0.8619", gap, "", ""

    table(["absorber", "calls", "mean design", "median true gap %", "mean", "worst"], rows())
    left, right = figure.subplots(1, 2)
    rb.plot.regret(found, ax=left)
    rb.plot.response(found.studies["absorber", "MiMaReK 2"][0], benchmark.problem.simulator, ax=right)
    save_figure(figure, "marzat")


if __name__ == "__main__":
    main(__doc__, {"tables": tables, "absorber": absorber})
