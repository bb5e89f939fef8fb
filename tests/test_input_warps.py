"""The fitted warp of positive inputs whose range is wide."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrobust as rb
from jaxrobust import kriging
from jaxrobust._statement import join, lower, split
from jaxrobust.kriging import Family, Sample
from jaxrobust.kriging._input_warp import warped
from jaxrobust.kriging._model import build

RATIO = 300.0
POINTS = np.random.default_rng(0).random((12, 2))
ELSEWHERE = np.array([[0.01, 0.3], [0.2, 0.9], [0.7, 0.5]])
SCALES = np.array([0.4, 0.6])


def on_a_log_scale(points):
    """The first coordinate stands for a variable between 1 and `RATIO`."""
    return np.column_stack([np.log(1 + (RATIO - 1) * points[:, 0]) / np.log(RATIO), points[:, 1]])


def response(points):
    return np.sin(3 * points[:, 0]) + points[:, 0] * points[:, 1]


def slopes(points):
    return np.column_stack([3 * np.cos(3 * points[:, 0]) + points[:, 1], points[:, 0]])


@jax.jit
def with_and_without_a_warp(values, gradients=None, gradients_in_logarithms=None):
    """A model that warps its first input, and one that is given the logarithm of that input."""
    settings = {"kernel": kriging.Gaussian(), "nugget": 1e-8}
    plain = kriging.condition(on_a_log_scale(POINTS), values, SCALES, gradients=gradients_in_logarithms, **settings)
    prior = dataclasses.replace(plain.prior, points=jnp.array(POINTS), input_warps=jnp.log(jnp.array([RATIO, 1])))
    table = values if gradients is None else jnp.column_stack([values, gradients]).ravel()
    return build(prior, table, plain.mask, plain.noise, nugget=1e-8), plain


@pytest.fixture
def models():
    return with_and_without_a_warp(response(on_a_log_scale(POINTS)))


def test_the_warp_is_monotone_everywhere_and_smooth_in_its_strength_at_zero():
    points = np.linspace(-0.5, 1.5, 41)[:, None] * np.ones((1, 4))
    values = np.asarray(jax.jit(warped)(points, np.array([0, 0.99e-3, 1.01e-3, 18])))
    assert (np.diff(values, axis=0) > 0).all()
    np.testing.assert_array_equal(values[:, 0], points[:, 0])
    np.testing.assert_allclose(values[:, 1], values[:, 2], atol=1e-5)
    slope = jax.jit(jax.grad(lambda strength: warped(jnp.array([[0.3]]), strength)[0, 0]))(jnp.zeros(1))
    assert slope[0] == pytest.approx(0.3 * 0.7 / 2)


def test_a_warped_model_predicts_as_one_of_the_logarithm_and_is_stored_whole(models, tmp_path):
    model, plain = models
    rb.save_model(tmp_path / "model", model)
    predict = jax.jit(kriging.predict)
    expected = predict(plain, on_a_log_scale(ELSEWHERE))
    np.testing.assert_allclose(predict(model, ELSEWHERE), expected, rtol=1e-6)
    np.testing.assert_allclose(predict(rb.load_model(tmp_path / "model"), ELSEWHERE), expected, rtol=1e-6)


def test_the_closed_form_average_holds_beside_a_warped_input_and_refuses_one_over_it(models):
    model, _ = models
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)

    @jax.jit
    def moments(x):
        closed = kriging.integrate_normal(model, lambda x: x, [0, 0.1])
        summed = kriging.integrate(model, lambda x: x[None] + np.outer(nodes, [0, 0.1]), weights / weights.sum())
        return kriging.integrated_moments(closed, x), kriging.integrated_moments(summed, x)

    np.testing.assert_allclose(*moments(ELSEWHERE[1]), rtol=1e-6)
    with pytest.raises(ValueError, match="std of zero"):
        kriging.integrate_normal(model, lambda x: x, [0.1, 0.1])


@pytest.mark.slow
def test_paths_and_observed_slopes_pass_through_the_warp(models):
    model, plain = models
    paths, expected = (kriging.sample_paths(each, jax.random.key(0), 3, features=32) for each in (model, plain))
    np.testing.assert_allclose(paths(ELSEWHERE), expected(on_a_log_scale(ELSEWHERE)), atol=1e-6)

    logarithms = on_a_log_scale(POINTS)
    chain = np.column_stack([(RATIO - 1) / (1 + (RATIO - 1) * POINTS[:, 0]) / np.log(RATIO), np.ones(len(POINTS))])
    model, plain = with_and_without_a_warp(response(logarithms), slopes(logarithms) * chain, slopes(logarithms))
    predict = jax.jit(kriging.predict)
    np.testing.assert_allclose(predict(model, ELSEWHERE), predict(plain, on_a_log_scale(ELSEWHERE)), rtol=1e-4)


def test_the_fit_warps_a_response_of_the_logarithm_and_not_a_polynomial():
    family = Family(kriging.Gaussian(), "constant", 2, "guard", regularized=True, decades=(3, 0))
    points = np.random.default_rng(1).random((25, 2)) ** [2, 1]

    @jax.jit
    def strength(values):
        sample = Sample(points, values[:, None], jnp.ones(25, bool), jnp.zeros(25))
        fitted = family.tune(sample, family.initial(), jnp.full(5, 0.3), 3, 40, 40)
        return family.hyperparameters(fitted.position).input_warps[0]

    assert strength(response(on_a_log_scale(points))) == pytest.approx(np.log(RATIO), abs=0.3)
    assert strength((points[:, 0] - 0.4) ** 2 + points[:, 0] * points[:, 1]) < 0.1


def test_only_positive_wide_variables_on_a_linear_scale_may_be_warped():
    design = {
        "box": rb.Box([0.1, 0, 1, 5, -30, 1e-300], [3, 100, 10, 5, -1, 1]),
        "logarithmic": rb.Box(1, 1000, log=True),
        "whole": rb.Integer(2, 500),
        "catalogue": rb.Levels([1, 10, 20, 30]),
        "choice": rb.Choice(["a", "b"]),
    }
    task, _ = lower(rb.Problem(None, design, {"load": rb.Box(1, 200)}))
    expected = [2, 0, 0, 0, 8, 0, 3, 2, 0, 0, 3]
    assert task.space.decades.tolist() == expected
    skeleton, numbers = split(task, lift=True)

    def check_while_traced(numbers):
        assert join(skeleton, numbers).space.decades.tolist() == expected

    jax.eval_shape(check_while_traced, numbers)

    wide = rb.Box([1, 1], 50)
    assert rb.Problem(None, wide, perturbation=rb.Normal(0, [0.1, 0])).space.decades.tolist() == [0, 2]
    assert rb.Problem(None, wide, perturbation=rb.Box([-0.1, -0.1], 0.1)).space.decades.tolist() == [2, 2]


@pytest.mark.slow
def test_a_run_finds_an_optimum_near_the_lower_bounds_and_its_model_is_stored(tmp_path):
    problem = rb.Problem(lambda x: 1 + (np.log(x / [0.02, 0.3]) ** 2).sum(), rb.Box([0.001, 0.001], 10))
    result = rb.minimize(problem, 40)
    assert result.value < 1.01
    rb.save_model(tmp_path / "model", result.model)
    points = np.array([[0.01, 0.1], [0.1, 1.0]])
    np.testing.assert_allclose(rb.load_model(tmp_path / "model").predict(points), result.model.predict(points))
