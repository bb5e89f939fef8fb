"""Tables 2 and 3 and Figs. 8 to 10 of ur Rehman and Langelaar (2017), and their ring filter on our own model."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from common import compare, main, percent, save_figure, table, vector, with_spread
from matplotlib.figure import Figure

import jaxrobust as rb

PAPER = {  # budget, value, mean calls, infeasible designs
    "P1": (150, "87.11 ± 0.27", 77, "2%"),
    "P2": (150, "44.99 ± 1.5", 83, "1%"),
    "P3": (150, "59.65 ± 0.27", 67, "0%"),
    "P4": (450, "-0.3945 ± 0.023", 392, "0%"),
    "P5": (65, "7.162 ± 0.058", 60, "3%"),
}
EGRO = rb.methods.EGRO.paper()


def studied(name, runs):
    return compare(name, {"EGRO": EGRO}, runs, PAPER[name][0])


def table_2(names, runs):
    def rows():
        for name in names:
            found, (_, value, calls, infeasible) = studied(name, runs), PAPER[name]
            result, gaps = found.studies[name, "EGRO"], found.regrets[name, "EGRO"][:, -1]
            places, gap = (vector(part.mean(0)) for part in (result.x, result.u)), gaps[np.isfinite(gaps)].mean()
            counts = result.calls.mean(), calls, percent(np.isinf(gaps)), infeasible
            violation = rb.problems.get(name).true_values(result.x)[:, 1:].max(initial=0)
            yield name, *places, with_spread(result.value), value, gap, *counts, violation

    counts = ["calls", "paper", "infeasible", "paper", "worst violation"]
    table(["", "mean x", "mean u", "value", "paper", "true gap", *counts], rows())


def figures(runs):
    figure, benchmark, names = Figure(figsize=(12, 3.6)), rb.problems.get("P1"), ["P1", "P2", "P3", "P5"]
    first, *others = figure.subplots(1, 3)
    ratios = [studied(name, runs).studies[name, "EGRO"].value / rb.problems.get(name).optimum for name in names]
    first.errorbar(names, np.mean(ratios, 1), np.std(ratios, 1, ddof=1), fmt="o", capsize=4)
    first.set(ylabel="reported over true optimum")
    for ax, initial in zip(others, (10, 40), strict=True):
        result = rb.minimize(benchmark.problem, 100, method=rb.methods.EGRO.paper(initial=initial))
        rb.plot.convergence(result, truth=benchmark.optimum, ax=ax).set(xlabel=f"calls on P1, from {initial} points")
    save_figure(figure, "rehman")


def nominal_design(problem, budget):
    """The constrained optimum with the uncertainty ignored, by constrained EGO."""

    def simulator(x):
        if problem.environment is None:
            return problem.simulator(x)
        return problem.simulator(x, (jnp.array(problem.environment.lower) + jnp.array(problem.environment.upper)) / 2)

    nominal = rb.Problem(simulator, problem.design, constraints=len(problem.constraints))
    return rb.minimize(nominal, budget, method=rb.methods.EGO.paper())


def table_3(_):
    def rows():
        for name, budget in (("P1", 150), ("P5", 65), ("ring-filter", 225)):
            problem = rb.problems.get(name).problem
            results = {"nominal": nominal_design(problem, budget), "robust": rb.minimize(problem, budget, method=EGRO)}
            for kind, result in results.items():
                check = rb.verify(problem, result.x)
                values = check.nominal[0], check.robust[0], check.robust[1:].max()
                yield name, kind, result.calls, vector(result.x), *values, percent(check.total_yield)

    with jax.enable_x64(True):
        table(["", "design", "calls", "x", "nominal objective", "its worst case", "worst constraint", "yield"], rows())


if __name__ == "__main__":
    parts = {
        "table2": lambda runs: table_2(["P1", "P2", "P3", "P5"], runs),
        "p4": lambda runs: table_2(["P4"], runs),
        "figures": figures,
        "table3": table_3,
    }
    main(__doc__, parts, runs=100)
