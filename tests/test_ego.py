"""EGO with costly constraints, cheap functions, noise, gradients and other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import stated_problems

import jaxrobust as rb

SQUARE = rb.Box([0, 0], [1, 1])
ON_CIRCLE = 0.8 - 0.1 / np.sqrt(2)


def in_small_disc(x):
    """Feasible on 3% of the square, so the initial design usually holds no feasible point."""
    return [x[0] + x[1], (x[0] - 0.8) ** 2 + (x[1] - 0.8) ** 2 - 0.01]


@pytest.mark.slow
def test_branin_is_solved_to_high_accuracy():
    benchmark = rb.problems.get("branin")
    runs = rb.study(benchmark.problem, 200, 40, seed=2)
    assert np.median(benchmark.gap(runs.x)) < 1.5e-7


@pytest.mark.parametrize("rule", ["feasibility", "mean", "violation"])
@pytest.mark.thorough
def test_each_constraint_rule_finds_feasibility_and_then_the_optimum(rule):
    method = rb.methods.EGO(constraint_rule=rule)
    result = rb.minimize(rb.Problem(in_small_disc, SQUARE, constraints=1), 35, method=method)
    assert result.feasible
    assert in_small_disc(result.x)[1] <= 1e-15
    assert result.value == pytest.approx(2 * ON_CIRCLE, abs=1e-3 if rule == "feasibility" else 1.5e-2)


@pytest.mark.slow
def test_the_corner_where_the_pressure_vessels_constraints_meet_is_reached():
    case = stated_problems.pressure_vessel()
    errors = [case.score(rb.minimize(case.problem, 60, seed=seed))[1] for seed in range(3)]
    assert max(errors) < 0.01


def test_an_infeasible_answer_says_so():
    result = rb.minimize(rb.Problem(lambda x: [x[0], 1 + (x[1] - 0.5) ** 2], SQUARE, constraints=1), 35)
    assert not result.feasible
    assert result.status == rb.Status.INFEASIBLE
    assert "NO" in repr(result)


@pytest.mark.slow
def test_cheap_constraints_hold_at_every_call_and_a_cheap_objective_costs_none():
    problem = rb.Problem(
        lambda x: 0.2 - x[0] * x[1],
        SQUARE,
        cheap_objective=lambda x: 1e6 * (x[0] + x[1]),
        cheap_constraints=lambda x: 1e-9 * (2 * x[0] - x[1]),
        constraints=1,
    )
    result = rb.minimize(problem, 25)
    assert (2 * result.evaluations.points[:, 0] <= result.evaluations.points[:, 1]).all()
    np.testing.assert_allclose(result.x, np.sqrt(0.1) * np.array([1, 2]), atol=3e-3)


@pytest.mark.parametrize(("noise", "quantile"), [("estimate", None), (0.01, 0.9)])
@pytest.mark.thorough
def test_with_noise_the_answer_comes_from_the_posterior_not_the_luckiest_draw(noise, quantile):
    def simulator(x, key):
        return 4 * (x[0] - 0.4) ** 2 + 0.1 * jax.random.normal(key)

    problem = rb.Problem(simulator, rb.Box(0, 1), noise=noise)
    runs = rb.study(problem, 8, 40, method=rb.methods.EGO(quantile=quantile))
    assert np.median(np.abs(runs.x - 0.4)) < 0.04
    assert abs(runs.value.mean()) < 0.03 < -runs.evaluations.outputs.min(1).mean()


def test_a_run_that_is_only_short_of_calls_does_not_claim_to_have_converged():
    branin = rb.problems.get("branin")
    runs = rb.study(branin.problem, 100, 16, seed=1, method=rb.methods.EGO(initial=10, tolerance=0.01))
    far = branin.gap(runs.x) > 1
    assert far.sum() > 10
    assert (runs.status[far] == rb.Status.BUDGET).all()


@pytest.mark.thorough
def test_gradients_from_an_adjoint_save_calls():
    centre = np.linspace(0.2, 0.8, 5)

    def simulator(x):
        return np.cosh(x - centre).sum(), np.sinh(x - centre)

    result = rb.minimize(rb.Problem(simulator, rb.Box([0] * 5, [1] * 5), gradient="returned"), 12)
    np.testing.assert_allclose(result.x, centre, atol=2e-3)


@pytest.mark.slow
def test_an_optax_solver_and_a_tolerance_work_inside_a_run():
    method = rb.methods.EGO(search=rb.search.Multistart(rb.search.Optax(optax.adam(0.01))), tolerance=1e-5)
    result = rb.minimize(rb.Problem(lambda x: jnp.sin(3 * x[0]), rb.Box(0, 3)), 30, method=method)
    assert result.status == rb.Status.CONVERGED
    assert result.calls < 30
    assert result.x[0] == pytest.approx(np.pi / 2, abs=0.01)
