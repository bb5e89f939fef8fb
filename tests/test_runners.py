"""The three runners, and the input that they take or refuse."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrobust as rb

SQUARE = rb.Box([0, 0], (1, 1))
BUDGET = 50


def bowl(x):
    return (x[0] - 0.3) ** 2 + 2 * (x[1] - 0.6) ** 2 + 0.1 * jnp.sin(5 * x[0] * x[1]) ** 2


def quadratic(x):
    return float((x[0] - 0.3) ** 2 + 2 * (x[1] - 0.6) ** 2)


def solve(simulator, **options):
    return rb.minimize(rb.Problem(simulator, SQUARE), BUDGET, **options)


def never(*arguments):
    pytest.fail("the simulator was called")


@pytest.mark.slow
def test_the_three_runners_follow_the_same_algorithm():
    problem = rb.Problem(bowl, SQUARE)
    host = rb.minimize(problem, BUDGET, seed=3)
    study = rb.study(problem, 2, BUDGET, seed=3)
    pure = jax.jit(lambda key: rb.run(problem, key=key, budget=BUDGET))(jax.random.key(3))
    for other in (study[0], pure):
        # Rounding differs between programs and grows from step to step, so only the early calls can match closely.
        np.testing.assert_allclose(other.evaluations.points[:14], host.evaluations.points[:14], atol=1e-4)
        np.testing.assert_allclose(other.x, host.x, atol=1e-3)
        assert other.calls == host.calls == BUDGET
    assert not np.allclose(study.evaluations.points[0, 0], study.evaluations.points[1, 0])


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e12, 0), (1e-12, 0), (1e6, 1e12)])
def test_the_answer_does_not_depend_on_the_units_of_the_output(scale, offset):
    result = solve(lambda x: np.array([offset + scale * quadratic(x)]))
    np.testing.assert_allclose(result.x, [0.3, 0.6], atol=1e-3)


@pytest.mark.thorough
def test_variables_of_any_size_and_fixed_ones_stay_inside_their_bounds():
    lower, upper = np.array([1e-19, 7, 1e9]), np.array([1e-14, 7, 1e10])

    def simulator(x):
        assert (lower <= x).all() and (x <= upper).all()
        return quadratic(((x - lower) / (upper - lower + (upper == lower)))[::2])

    result = rb.minimize(rb.Problem(simulator, rb.Box(lower, upper)), BUDGET)
    assert not result.errors
    np.testing.assert_allclose(result.x, lower + [0.3, 0, 0.6] * (upper - lower), rtol=3e-3)


@given(st.floats(-1e15, 1e15), st.floats(1e-12, 1e6), st.floats(0, 1))
def test_every_unit_point_rounds_to_inside_the_bounds(lower, ratio, w):
    upper = lower + ratio * max(abs(lower), 1e-200)
    design = rb.Problem(None, rb.Box(lower, upper)).space.design(jnp.array([[0.0], [w], [1.0]]))
    assert ((lower <= np.asarray(design)) & (np.asarray(design) <= upper)).all()


def test_a_constant_output_gives_that_constant_and_no_repeated_call():
    result = solve(lambda x: 4)
    assert result.value == 4
    assert len(np.unique(result.evaluations.points, axis=0)) == BUDGET


def test_a_run_long_after_convergence_stays_finite_and_wastes_no_call():
    result = solve(lambda x: x[0] + x[1])
    assert result.value == 0
    assert len(np.unique(result.evaluations.points, axis=0)) == BUDGET


def test_the_last_call_counts():
    values = iter([*range(1, BUDGET), -5.0])
    result = solve(lambda x: next(values))
    assert result.value == -5
    np.testing.assert_allclose(result.x, result.evaluations.points[-1])


def test_seed_zero_is_an_ordinary_seed():
    first, second, other = (solve(quadratic, seed=seed).evaluations.points for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, second)
    assert not np.allclose(first[0], other[0])


def test_earlier_data_may_repeat_points_come_in_any_order_and_are_not_called_again():
    points = np.random.default_rng(0).random((12, 2))
    points = np.concatenate([points, points[:1], points[1:2] + 1e-13])
    values = np.array([quadratic(x) for x in points]) + 1e-3 * (np.arange(14) == 12)
    order = np.random.default_rng(1).permutation(14)
    results = [rb.minimize(rb.Problem(quadratic, SQUARE), 34, data=(points[r], values[r])) for r in (..., order)]
    np.testing.assert_array_equal(results[0].evaluations.points[14:], results[1].evaluations.points[14:])
    assert np.abs(results[0].evaluations.points[14:, None] - points[None]).max(2).min() > 1e-9
    np.testing.assert_allclose(results[0].x, [0.3, 0.6], atol=1e-2)


def test_the_model_of_a_result_predicts_in_the_users_units():
    model = solve(lambda x: 1e3 * quadratic(x), method=rb.methods.EGO(initial=40)).model
    mean, std = model.predict([0.5, 0.5])
    assert mean[0] == pytest.approx(60, abs=0.1)
    assert abs(mean[0] - 60) < 3 * std[0] < 3
    observed, predicted, _ = model.leave_one_out()
    np.testing.assert_allclose(predicted, observed, atol=10)


@pytest.mark.parametrize(("edge", "best"), [(0.6, 0.0), (-0.4, 0.01)], ids=["inside", "on the edge"])
@pytest.mark.slow
def test_a_failing_region_is_avoided(edge, best):
    def simulator(x):
        return np.nan if (x[0] > edge if edge > 0 else x[0] < -edge) else quadratic(x)

    results = [solve(simulator, seed=seed) for seed in range(5)]
    assert np.mean([np.isnan(result.evaluations.outputs[10:]).mean() for result in results]) < 0.2
    assert np.median([result.value for result in results]) < best + 5e-3


def test_when_every_early_call_fails_the_first_error_is_shown():
    with pytest.raises(rb.SimulatorError, match="ZeroDivisionError") as caught:
        solve(lambda x: 1 / 0)
    assert len(caught.value.evaluations.points) < BUDGET


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(lambda x: x), r"must return 1 real number.* shape \(2,\)"),
        (lambda: solve(lambda x: None), "returned None"),
        (lambda: solve(lambda x, u: 0), r"must take \(x\)"),
        (lambda: rb.study(rb.Problem(lambda x: x, SQUARE), 2, 20), "must return 1 real number"),
        (lambda: rb.study(rb.Problem(lambda x: np.sin(x).sum(), SQUARE), 2, 20), "rb.minimize"),
        (lambda: solve(never, method=rb.methods.EGO(initial=60)), "below the initial design of 60"),
        (lambda: rb.minimize(rb.Problem(never, SQUARE), 2), "below the initial design"),
        (lambda: rb.minimize(rb.Problem(never, SQUARE), 10**6), "limit is 5000"),
        (lambda: rb.minimize(rb.Problem(never, SQUARE), 20.5), "budget must be a whole number"),
        (lambda: solve(never, seed=-1), "seed must be at least 0"),
        (lambda: solve(never, method=rb.methods.EGO), "method must be an object"),
        (lambda: solve(never, data=(np.zeros((3, 5)), np.zeros(3))), "a column for each of"),
        (lambda: rb.methods.EGO(constraint_rule="penalty"), "constraint_rule must be one of"),
        (lambda: rb.failure_probability(never, rb.Normal(0, 1), budget=20), "give below=, above= or both"),
    ],
)
def test_wrong_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_importing_changes_no_global_setting():
    script = (
        "import jax; before = dict(jax.config.values); import jaxrobust as rb; "
        "[getattr(rb, name) for name in rb.__all__]; "
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
