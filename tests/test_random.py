"""Design under random uncertainty, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import jaxrobust as rb


@pytest.mark.slow
def test_the_mean_prefers_the_broad_well():
    benchmark = rb.problems.get("two-wells")
    runs = rb.study(benchmark.problem, 5, 40)
    np.testing.assert_allclose(runs.x, 0.7, atol=1e-2)
    np.testing.assert_allclose(runs.value, benchmark.optimum, atol=1e-3)


@pytest.mark.slow
def test_the_mean_under_other_distributions_comes_by_quadrature():
    problem = rb.Problem(
        lambda x, u: (x[0] - u[0]) ** 2, rb.Box(0, 3), stats.gamma(9, scale=0.15), perturbation=rb.Uniform(0.1, 0.2)
    )
    result = rb.minimize(problem, 30)
    assert result.x[0] == pytest.approx(1.25, abs=0.02)
    assert result.value == pytest.approx(0.45**2 + 0.2**2, abs=0.01)


@pytest.mark.parametrize("name", [pytest.param("risk-deviation", marks=pytest.mark.slow), "risk-cvar"])
@pytest.mark.slow
def test_the_default_finds_each_measures_own_design(name):
    benchmark = rb.problems.get(name)
    result = rb.minimize(benchmark.problem, 30)
    assert result.x[0] == pytest.approx(benchmark.x[0], rel=0.03)
    assert result.value == pytest.approx(benchmark.optimum, rel=0.02)


@pytest.mark.slow
def test_a_conditional_quantile_under_joint_chance_constraints():
    chance = rb.Chance(0.1, joint=True)
    problem = rb.Problem(
        lambda x, u: [x[0] + u[0], u[0] - x[0], 1e3 * (u[1] - x[0])],
        rb.Box(0, 4),
        rb.Normal([0, 0], 1),
        objective=rb.Quantile(0.9, conditional=True),
        constraints=[chance, chance],
    )
    result, each = rb.minimize(problem, 22), np.sqrt(0.9)
    assert result.x[0] == pytest.approx(stats.norm.ppf(each), abs=0.06)
    assert result.value == pytest.approx(result.x[0] + stats.norm.ppf(0.9 * each), abs=0.06)


@pytest.mark.slow
def test_reliability_design_meets_its_target_or_says_that_nothing_can():
    benchmark = rb.problems.get("column")
    result = rb.minimize(benchmark.problem, 40)
    assert result.feasible
    assert result.x[1] <= result.x[0]
    assert result.value == pytest.approx(benchmark.optimum, rel=5e-3)
    assert benchmark.true_failure_probabilities(result.x)[0] <= 1.15 * 0.05
    overloaded = benchmark.problem.replace(simulator=lambda x, u: benchmark.problem.simulator(x, u) + 2e7)
    result = rb.minimize(overloaded, 40)
    assert result.status == rb.Status.INFEASIBLE
    assert not result.feasible


@pytest.mark.slow
def test_the_least_probability_of_failure_is_found_under_an_equality():
    problem = rb.Problem(
        lambda x, u: {"g": u["n"] - 2.5 + (x["a"] - 1) ** 2 + (x["c"] - 1) ** 2, "sum": x["a"] + x["c"]},
        {"a": rb.Box(-1, 2), "c": rb.Box(-1, 2)},
        {"n": rb.Normal(0, 1)},
        objective=rb.Minimize(rb.Limit("g", upper=0)),
        constraints=[rb.Limit("sum", lower=1, upper=1)],
    )
    result = rb.minimize(problem, 35)
    assert result.feasible
    assert result.x["a"] + result.x["c"] == pytest.approx(1, abs=1e-3)
    assert result.x["a"] == pytest.approx(0.5, abs=0.03)
    assert result.value == pytest.approx(stats.norm.sf(2), rel=0.05)
    assert result.interval[0] <= stats.norm.sf(2) <= result.interval[1]
