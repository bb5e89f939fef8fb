"""Tables 2 and 3 of ur Rehman and Langelaar (2017), and the ring filter of their section 5.3 on our own model."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from common import main, percent, score, study, table

import jaxrobust as rb

PAPER = {  # budget, mean value, mean calls, infeasible designs
    "P1": (150, 87.11, 77, "2%"),
    "P2": (150, 44.99, 83, "1%"),
    "P3": (150, 59.65, 67, "0%"),
    "P4": (450, -0.3945, 392, "0%"),
    "P5": (65, 7.162, 60, "3%"),
}


def table_2(names, runs):
    def rows():
        for name in names:
            benchmark, (budget, value, calls, infeasible) = rb.problems.get(name), PAPER[name]
            result = study(name, "EGRO", rb.methods.EGRO(), runs, budget)
            scores = score(benchmark, result)
            gaps = scores.gaps.mean(), value - benchmark.optimum, scores.gaps.max()
            yield (
                name,
                f"{benchmark.optimum:.6g}",
                *gaps,
                result.calls.mean(),
                calls,
                percent(scores.infeasible),
                infeasible,
            )

    table(["", "true optimum", "mean true gap", "paper", "worst", "calls", "paper", "infeasible", "paper"], rows())


def nominal_design(problem, budget):
    """The constrained optimum with the uncertainty ignored, by constrained EGO."""

    def simulator(x):
        if problem.environment is None:
            return problem.simulator(x)
        return problem.simulator(x, (jnp.array(problem.environment.lower) + jnp.array(problem.environment.upper)) / 2)

    return rb.minimize(rb.Problem(simulator, problem.design, constraints=len(problem.constraints)), budget).x


def nominal_beside_robust(name, budget):
    problem = rb.problems.get(name).problem
    for kind, x in (("nominal", nominal_design(problem, budget)), ("robust", rb.minimize(problem, budget).x)):
        check = rb.verify(problem, x)
        design = np.array2string(x, precision=4, separator=", ")
        yield name, kind, design, check.nominal[0], check.robust[0], check.robust[1:].max(), percent(check.total_yield)


def table_3(_):
    header = ["", "design", "x", "nominal objective", "its worst case", "worst constraint", "yield"]
    with jax.enable_x64(True):
        cases = (("P1", 55), ("P5", 55), ("ring-filter", 110))
        table(header, (row for case in cases for row in nominal_beside_robust(*case)))


if __name__ == "__main__":
    parts = {
        "table2": lambda runs: table_2(["P1", "P2", "P3", "P5"], runs),
        "p4": lambda runs: table_2(["P4"], runs),
        "table3": table_3,
    }
    main(__doc__, parts, runs=100)
