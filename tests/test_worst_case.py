"""The worst-case methods, judged on the functions themselves."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrobust as rb

DESIGN, ENVIRONMENT = rb.Box([0], [10]), rb.Box([0], [10])


def saddle(x, u):
    return (x[0] - 4) ** 2 - (u[0] - 6) ** 2 + 0.5 * (x[0] - 4) * (u[0] - 6)


def solve(simulator, **options):
    return rb.minimize(rb.Problem(simulator, DESIGN, ENVIRONMENT), 45, **options)


@pytest.mark.parametrize("scale", [1, 1e12, 1e-12])
def test_the_default_finds_the_saddle_in_any_units(scale):
    result = solve(lambda x, u: scale * saddle(x, u))
    np.testing.assert_allclose([result.x[0], result.u[0]], [4, 6], atol=0.02)
    truth = scale * (1 + 1 / 16) * (result.x[0] - 4) ** 2
    assert result.interval[0] <= truth <= result.interval[1] < 0.01 * scale


@pytest.mark.parametrize("seed", [7, 8, 10])
def test_calls_that_crowd_at_a_value_of_zero_do_not_distort_the_model(seed):
    result = solve(saddle, seed=seed)
    assert result.x[0] == pytest.approx(4, abs=0.01)
    assert np.ptp(result.interval) < 0.05


def test_the_default_copes_with_a_kink_a_tie_and_a_constant():
    kinked = rb.problems.get("f2")
    assert kinked.gap(solve(kinked.problem.simulator).x) < 0.01
    assert solve(lambda x, u: (x[0] - 0.6 * u[0]) ** 2).x[0] == pytest.approx(3, abs=0.01)
    assert solve(lambda x, u: 2.5).value == pytest.approx(2.5)


def test_failing_designs_are_avoided_and_failing_scenarios_are_reported():
    result = solve(lambda x, u: np.nan if x[0] > 6 else saddle(x, u))
    assert result.x[0] == pytest.approx(4, abs=0.05)
    assert np.isnan(result.evaluations.outputs[8:]).mean() < 0.2
    assert not result.near_failures
    result = solve(lambda x, u: np.nan if u[0] < 2 else saddle(x, u))
    assert result.near_failures
    assert "warning" in repr(result)


@pytest.mark.slow
def test_a_tolerance_stops_the_default_early_with_perturbation_environment_and_cheap_constraint():
    problem = rb.Problem(
        lambda x, u: x @ x + u[0] * x[0],
        rb.Box([-2, -2], [2, 2]),
        rb.Box([-0.2], [0.2]),
        perturbation=rb.Ball(0.3),
        cheap_constraints=lambda x: 1 - x[1],
    )
    result = rb.minimize(problem, 55, method=rb.methods.MinMaxBounds(tolerance=0.02))
    angles = np.linspace(0, 2 * np.pi, 10_001)
    built = result.x[:, None] + 0.3 * np.stack([np.cos(angles), np.sin(angles)])
    assert result.status == rb.Status.CONVERGED
    assert result.x[1] == pytest.approx(1, abs=1e-3)
    assert result.value == pytest.approx(((built**2).sum(0) + 0.2 * np.abs(built[0])).max(), abs=0.01)
    assert np.linalg.norm(result.perturbation) == pytest.approx(0.3)


@pytest.mark.parametrize("method", [rb.methods.MinMaxBounds(), rb.methods.EGRO()], ids=["default", "EGRO"])
@pytest.mark.slow
def test_constraints_hold_in_the_worst_case_and_impossible_ones_are_reported(method):
    benchmark = rb.problems.get("P1")
    result = rb.minimize(benchmark.problem, 55, method=method)
    value, constraint = benchmark.true_values(result.x)
    assert result.feasible
    assert constraint <= 0
    assert value - benchmark.optimum < 0.18
    impossible = benchmark.problem.replace(simulator=lambda x, u: [x[0], 1 + u[0] ** 2 + x[1] ** 2])
    assert rb.minimize(impossible, 55, method=method).status == rb.Status.INFEASIBLE


@pytest.mark.slow
def test_mimarek_2_needs_fewer_calls_than_mimarek_1_and_both_need_fewer_than_the_paper():
    benchmark = rb.problems.get("f1")
    first, second = (
        rb.study(benchmark.problem, 4, 100, method=method.paper())
        for method in (rb.methods.MiMaReK1, rb.methods.MiMaReK2)
    )
    assert second.calls.mean() < min(first.calls.mean(), 35)
    assert first.calls.mean() < 52
    for runs in (first, second):
        assert (runs.status == rb.Status.CONVERGED).all()
        assert benchmark.gap(runs.x).max() < 1e-3


@pytest.mark.slow
def test_relaxation_takes_inner_optimizers_of_any_kind():
    inner = rb.methods.OnePlusOne()
    method = rb.methods.Relaxation(outer=inner, inner=inner, outer_budget=60, inner_budget=60)
    result = rb.minimize(rb.Problem(saddle, DESIGN, ENVIRONMENT), 1500, method=method)
    assert result.status == rb.Status.CONVERGED
    assert result.x[0] == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize("method", [rb.methods.MiMaReK1(), rb.methods.MiMaReK2()], ids=["1", "2"])
def test_mimarek_refuses_costly_constraints(method):
    with pytest.raises(ValueError, match="neither costly constraints nor noise"):
        rb.minimize(rb.problems.get("P1").problem, 100, method=method)


@pytest.mark.slow
@pytest.mark.parametrize("method", [rb.methods.MinMaxBounds(), rb.methods.EGRO.paper()], ids=["default", "EGRO"])
def test_a_closed_form_objective_is_minimized_up_to_a_worst_case_limit(method):
    problem = rb.Problem(
        lambda x, u: [u[0] * (8 - u[0]) / 4 - x[0]],
        DESIGN,
        ENVIRONMENT,
        cheap_objective=lambda x: 2 * x[0],
        constraints=1,
    )
    result = rb.minimize(problem, 30, method=method)
    assert result.feasible
    assert result.x[0] == pytest.approx(4, abs=0.01)
    assert result.value == pytest.approx(2 * result.x[0])
    assert result.u[0] == pytest.approx(4, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", [rb.methods.MiMaReK1(), rb.methods.MiMaReK2.paper()], ids=["1", "2"])
def test_mimarek_maximizes_a_worst_case(method):
    problem = rb.Problem(lambda x, u: {"gain": 7 - saddle(x, u)}, DESIGN, ENVIRONMENT, objective=rb.Maximize("gain"))
    result = rb.minimize(problem, 200 if isinstance(method, rb.methods.MiMaReK1) else 55, method=method)
    assert result.status == rb.Status.CONVERGED
    assert result.x[0] == pytest.approx(4, abs=0.1)
    assert result.value == pytest.approx(7, abs=0.02)


@dataclass(frozen=True)
class Centre(rb.methods.Method):
    """It always asks for the centre, keeps the last value, and finds that irregular if it is huge."""

    def init(self, problem, key, budget, data=None):
        return jnp.zeros(())

    def ask(self, problem, state, pending=None):
        return state, jnp.full(1, 0.5, float)

    def tell(self, problem, state, point, outputs):
        return outputs[0]

    def result(self, problem, state):
        return rb.methods.Answer(jnp.full(1, 0.5), state, rb.Status.RUNNING)

    def is_irregular(self, problem, state):
        return state > 1e20


def test_relaxation_reports_an_irregular_value_before_its_inner_method_acts_on_it():
    problem = rb.Problem(saddle, DESIGN, ENVIRONMENT)
    method = rb.methods.Relaxation(outer=Centre(), inner=Centre())

    @jax.jit
    def is_irregular_after(value):
        state, point = method.ask(problem, method.init(problem, jax.random.key(0), 5))
        return method.is_irregular(problem, method.tell(problem, state, point, value[None]))

    assert is_irregular_after(1e30)
    assert not is_irregular_after(1.0)
