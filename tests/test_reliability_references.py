"""Monte Carlo, subset simulation and FORM, against closed forms and SciPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrobust as rb
from jaxrobust.methods import FORM, MonteCarlo, SubsetSimulation
from jaxrobust.surrogate import wilson

PLANE = rb.Normal([0, 0], 1)


def coverage(runs, truth):
    return np.mean((runs.interval[:, 0] <= truth) & (truth <= runs.interval[:, 1]))


@pytest.mark.parametrize("failing", [0, 1, 37, 200])
def test_wilson_interval_is_scipys(failing):
    exact = stats.binomtest(failing, 200).proportion_ci(method="wilson")
    np.testing.assert_allclose(wilson(failing / 200, 200), exact, atol=1e-8)


def test_monte_carlo_counts_a_series_system_and_stops_at_its_tolerance():
    problem = rb.Reliability(lambda u: u * jnp.array([1, 100]), PLANE, above=[1.5, 200])
    runs = rb.study(problem, 100, 3000, method=MonteCarlo(tolerance=0.1))
    truth = 1 - stats.norm.cdf(1.5) * stats.norm.cdf(2)
    assert runs.probability.mean() == pytest.approx(truth, rel=0.04)
    assert runs.calls.mean() == pytest.approx(100 * (1 - truth) / truth, rel=0.1)
    assert (runs.status == rb.Status.CONVERGED).all()
    assert coverage(runs, truth) >= 0.88
    assert runs[0].probability == pytest.approx((runs[0].evaluations.outputs > [1.5, 200]).any(1).mean())


def test_monte_carlo_allows_for_calls_with_no_output():
    result = rb.failure_probability(
        lambda u: np.nan if u[0] > 1 else u[0], rb.Normal(0, 1), above=0, budget=400, method=MonteCarlo(), workers=3
    )
    assert result.near_failures
    assert result.calls == 400
    assert result.probability < 0.5 < result.interval[1]


def test_subset_simulation_reaches_a_rare_event_of_two_limit_states_in_different_units():
    problem = rb.Reliability(
        lambda u: [4.8 - u.sum() / 10**0.5, 1e6 * (4.8 + u.sum() / 10**0.5)], rb.Normal([0] * 10, 1), below=0, outputs=2
    )
    runs, truth = rb.study(problem, 60, 16000, method=SubsetSimulation()), 2 * stats.norm.sf(4.8)
    assert runs.probability.mean() == pytest.approx(truth, rel=0.15)
    assert (runs.status == rb.Status.CONVERGED).all()
    assert coverage(runs, truth) >= 0.85
    assert np.median(runs.interval[:, 1] / runs.interval[:, 0]) < 6


@pytest.mark.parametrize("method", [MonteCarlo(), SubsetSimulation(samples=50), FORM(steps=40)], ids=repr)
def test_certain_failure_is_one_and_none_is_a_bound(method):
    for floor in (2.0, 0.0):  # a bowl, and a constant
        always, never = (
            rb.failure_probability(g, PLANE, below=0, budget=160, method=method)
            for g in (lambda u, floor=floor: -1 - floor * (u @ u), lambda u, floor=floor: 1 + floor * (u @ u))
        )
        assert always.probability == 1
        assert (never.probability, never.status) == (0, rb.Status.NO_FAILURE_FOUND)
        assert never.interval[0] == 0 < never.interval[1] <= 1


def test_form_is_exact_for_a_ratio_of_lognormals():
    mean, std = np.array([10, 4]), np.array([1, 1])
    spread = np.log1p((std / mean) ** 2)
    truth = stats.norm.sf((np.log(mean) - spread / 2) @ [1, -1] / np.sqrt(spread.sum()))
    result = rb.failure_probability(lambda u: u[0] - u[1], rb.LogNormal(mean, std), below=0, budget=50, method=FORM())
    assert result.status == rb.Status.CONVERGED
    assert result.probability == pytest.approx(truth, rel=1e-5)
    assert result.u[0] == pytest.approx(result.u[1], rel=1e-5)


def test_form_finds_scipys_design_point_where_plain_steps_would_cycle():
    def g(u):
        return (10 + 5 * u[0]) ** 3 + (9.9 + 5 * u[1]) ** 3 - 18

    nearest = optimize.minimize(lambda u: u @ u, [-1, -1], constraints={"type": "eq", "fun": g}, tol=1e-12)
    runs = rb.study(rb.Reliability(g, PLANE, below=0), 8, 100, method=FORM())
    assert (runs.status == rb.Status.CONVERGED).all()
    np.testing.assert_allclose(runs.probability, stats.norm.sf(nearest.fun**0.5), rtol=1e-3)


def test_form_joins_the_half_spaces_of_a_series_system():
    problem = rb.Reliability(lambda u: [u[0], 0.8 * u[0] + 0.6 * u[1], -1 - u[0] ** 2], PLANE, above=[2, 2.2, 0])
    truth = 1 - stats.multivariate_normal(cov=[[1, 0.8], [0.8, 1]]).cdf([2, 2.2])
    assert rb.minimize(problem, 200, method=FORM()).probability == pytest.approx(truth, rel=5e-3)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="multiple of 10"):
        SubsetSimulation(samples=105)
    with pytest.raises(ValueError, match="below one level"):
        rb.failure_probability(sum, PLANE, below=0, budget=20, method=SubsetSimulation())
    with pytest.raises(ValueError, match="tolerance"):
        MonteCarlo(tolerance=-1)


@pytest.mark.parametrize("method", [MonteCarlo(), SubsetSimulation(samples=500)], ids=repr)
def test_the_interval_holds_if_calls_without_output_are_failures_after_all(method):
    problem = rb.Reliability(lambda u: jnp.where(u[1] > 2, jnp.nan, 3 - u[0]), PLANE, below=0)
    runs = rb.study(problem, 60, 2000, method=method)
    if_failures = 1 - stats.norm.cdf(3) * stats.norm.cdf(2)
    assert np.mean(runs.interval[:, 1] >= if_failures) >= 0.95
    assert (runs.doubts & rb.surrogate.Doubt.FAILED_CALLS).all()


@pytest.mark.parametrize(("method", "budget"), [(MonteCarlo(), 20_000), (FORM(), 20)], ids=["Monte Carlo", "FORM"])
def test_limit_states_may_lie_on_both_sides_of_one_output(method, budget):
    above = rb.Reliability(lambda u: u[0], PLANE, above=1, gradient="autodiff" if method.needs_gradient else None)
    task = above.replace(terms=(*above.terms, dataclasses.replace(above.terms[0], sign=-1, offset=-1.5)))

    def call(_, state):
        state, point = method.ask(task, state)
        return method.tell(task, state, point, jnp.array([point[0], 1.0, 0.0])[: task.width])

    state = jax.lax.fori_loop(0, budget, call, method.init(task, jax.random.key(0), budget))
    assert method.result(task, state).value == pytest.approx(stats.norm.sf(1) + stats.norm.sf(1.5), rel=0.04)
