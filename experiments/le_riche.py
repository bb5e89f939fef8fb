"""The comparisons of Le Riche (2014) with the presets: three ways to a mean response, and two criteria for noise."""

from __future__ import annotations

import numpy as np
from common import compare, main, save_figure, table
from matplotlib.figure import Figure

import jaxrobust as rb

CALLS = {"michalewicz-2d": 30, "michalewicz-4d": 100, "michalewicz-6d": 200}
MEANS = {
    "simultaneous": rb.methods.Simultaneous.paper(),
    "MC-Kriging": rb.methods.MCKriging.paper(),
    "direct Monte Carlo": rb.methods.DirectMC.paper(samples=3),
    "default": None,
}
NOISY = {"noisy EI": rb.methods.EGO.paper(), "EQI": rb.methods.EGO.paper(quantile=0.9), "default": None}


def summary(found, methods):
    def cell(regrets):
        return f"{np.median(regrets):.2g} ({regrets.mean():.2g})"

    rows = ([p, calls[-1], *(cell(found.regrets[p, m][:, -1]) for m in methods)] for p, calls in found.calls.items())
    table(["median (mean) regret", "calls", *methods], rows)
    table(["problem", "method", "against", "wins", "ties", "losses", "p"], (r.values() for r in found.table("tests")))


def michalewicz(runs):
    found, figure = compare(list(CALLS), MEANS, runs, CALLS), Figure(figsize=(12, 3.8))
    summary(found, MEANS)
    for ax, name in zip(figure.subplots(1, 3), CALLS, strict=True):
        rb.plot.regret(found, name, ax=ax)
    save_figure(figure, "mean-response")


def noisy(runs):
    summary(compare("noisy-branin", NOISY, runs, 60), NOISY)


if __name__ == "__main__":
    main(__doc__, {"michalewicz": michalewicz, "noisy": noisy}, runs=10)
