"""The methods of Lucor (2021) with the presets: AK-MCS, quantile-based design, and the rules for constraints."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from common import compare, main, percent, save_figure, table, vector, with_spread
from matplotlib.figure import Figure

import jaxrobust as rb

PUBLISHED = {"four-branch": (160, "about 125"), "oscillator": (110, "45 to 58")}


def akmcs(runs):
    methods = {learning: rb.methods.AKMCS.paper(learning=learning) for learning in ("U", "EFF", "contour")}
    found = compare(list(PUBLISHED), methods, runs, {name: budget for name, (budget, _) in PUBLISHED.items()})

    def rows():
        for key, result in found.studies.items():
            errors = found.regrets[key][:, -1]
            shares = map(percent, (np.median(errors), errors.max()))
            yield *key, with_spread(result.probability), *shares, with_spread(result.calls), PUBLISHED[key[0]][1]

    table(["", "learning", "probability", "median error", "worst", "calls", "published"], rows())
    figure, simulator = Figure(figsize=(6, 5)), rb.problems.get("four-branch").problem.simulator
    rb.plot.limit_state(found.studies["four-branch", "U"][0], simulator, ax=figure.subplots())
    save_figure(figure, "four-branch")


def design(runs):
    def rows():
        for name in ("three-constraints", "column"):
            benchmark = rb.problems.get(name)
            result = rb.study(benchmark.problem, runs, 80, method=rb.methods.QuantileRBDO.paper())
            allowed = [measure.probability for measure in benchmark.problem.constraints]
            ratios = (benchmark.true_failure_probabilities(result.x) / allowed).max(1)
            costs = with_spread(result.value), f"{benchmark.optimum:.5g}"
            yield name, with_spread(result.calls), vector(result.x.mean(0)), *costs, ratios.max()

    table(["", "calls", "mean design", "cost", "optimum", "highest risk over allowed"], rows())


def rules(runs):
    """Branin's function outside a disc that holds its three minima."""
    branin = rb.problems.get("branin").problem

    def simulator(x):
        return jnp.stack([jnp.ravel(branin.simulator(x))[0], 1 - ((x[0] - 3) ** 2 + (x[1] - 6) ** 2) / 9.5**2])

    methods = {rule: rb.methods.EGO.paper(constraint_rule=rule) for rule in ("feasibility", "mean", "violation")}
    methods["penalty"] = rb.methods.Penalized(method=rb.methods.EGO.paper())
    found = compare({"disc": rb.Problem(simulator, branin.design, constraints=1)}, methods, runs, 50)
    rows = ([key[1], with_spread(each.value), percent(each.feasible)] for key, each in found.studies.items())
    table(["rule, 50 calls", "value", "feasible"], rows)


if __name__ == "__main__":
    main(__doc__, {"akmcs": akmcs, "design": design, "rules": rules})
