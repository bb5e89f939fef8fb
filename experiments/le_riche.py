"""The mean-response comparison of Le Riche (2014), the two wells, and four risk measures on one problem."""

from __future__ import annotations

import jax
import numpy as np
from common import FIGURES, main, percent, score, study, table
from matplotlib.figure import Figure

import jaxrobust as rb

CASES = {"michalewicz-2d": (30, 1e-4), "michalewicz-4d": (100, 1e-3), "michalewicz-6d": (200, 1e-2)}
METHODS = {
    "simultaneous": rb.methods.Simultaneous(),
    "MC-Kriging": rb.methods.MCKriging(),
    "direct Monte Carlo": rb.methods.DirectMC(samples=3),
}


def regrets(benchmark, designs):
    """These functions are sums of a part in x and a part in u, so the regret is the same in every environment."""
    problem = benchmark.problem
    u = np.array(problem.environment.mean)
    with jax.enable_x64(True):
        values = jax.vmap(lambda x: problem.simulator(x, u))(designs.reshape(-1, designs.shape[-1]))
        return np.asarray(values - problem.simulator(benchmark.x, u)).reshape(designs.shape[:-1])


def michalewicz(runs):
    figure = Figure(figsize=(12, 3.8), layout="constrained")

    def rows():
        for ax, (name, (budget, target)) in zip(figure.subplots(1, 3, sharey=True), CASES.items(), strict=True):
            benchmark, scores = rb.problems.get(name), []
            for label, method in METHODS.items():
                result = study(name, label, method, runs, budget)
                low, middle, high = np.quantile(regrets(benchmark, result.trace.x), [0.25, 0.5, 0.75], axis=0)
                ax.plot(np.arange(1, budget + 1), middle, label=label)
                ax.fill_between(np.arange(1, budget + 1), low, high, alpha=0.2)
                scores.append(score(benchmark, result))
            ax.set(title=name, xlabel="simulator calls", yscale="log", ylim=(1e-11, 3))
            cells = [f"{np.median(gaps):.2g} ({gaps.mean():.2g})" for gaps, _, _ in scores]
            yield name, budget, cells[0], target, *cells[1:], percent(scores[0].covered)

    first, *others = METHODS
    table(["median (mean) regret", "calls", first, "target", *others, f"{first} interval covers"], rows())
    figure.axes[0].set_ylabel("regret (median and quartiles)")
    figure.axes[0].legend(loc="lower left")
    figure.savefig(FIGURES / "mean-response.png", dpi=90)


def two_wells(runs):
    result = study("two-wells", "default", None, runs, 40)
    print(f"Two wells: the broad one in {percent(np.abs(result.x - 0.7) < 0.05)} of runs, with 40 calls.")


def measures(_):
    def rows():
        for name in ("risk-mean", "risk-deviation", "risk-quantile", "risk-cvar"):
            benchmark = rb.problems.get(name)
            result = rb.minimize(benchmark.problem, 40)
            yield benchmark.problem.objective, result.x[0], benchmark.x[0], result.value, benchmark.optimum

    table(["measure", "design", "true design", "value", "true value"], rows())


if __name__ == "__main__":
    main(__doc__, {"michalewicz": michalewicz, "wells": two_wells, "measures": measures})
