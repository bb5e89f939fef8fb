"""Kriging with many variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import jaxrobust as rb
from jaxrobust._statement import lower
from jaxrobust.kriging import Family, Gaussian, Sample, squared_distances
from jaxrobust.methods.reliability import _mixture
from jaxrobust.search._quadratic import quadratic_step


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
@pytest.mark.parametrize("scale", [1, 1e8])
def test_distances_in_many_inputs_are_accurate_and_zero_from_a_point_to_itself(dtype, tolerance, scale):
    points = (scale * np.random.default_rng(0).normal(size=(9, 200))).astype(dtype)
    found = jax.jit(squared_distances)(points, points)
    np.testing.assert_allclose(found, cdist(points, points, "sqeuclidean"), rtol=tolerance, atol=0)


def test_idle_inputs_drop_out_and_like_ones_share_a_length_scale():
    family = Family(Gaussian(), "constant", 40, "guard", regularized=True)
    points = np.random.default_rng(0).random((50, 40))

    @jax.jit
    def length_scales(values):
        sample = Sample(points, values[:, None], jnp.ones(50, bool), jnp.zeros(50))
        fitted = family.tune(sample, family.initial(), jnp.full(42, 0.3), 3, 60, 60)
        return jnp.exp(family.hyperparameters(fitted.position).log_length_scales)

    of_three = length_scales(np.sin(4 * points[:, 0]) + 3 * points[:, 1] * points[:, 2])
    assert of_three[:3].max() < 5
    assert of_three[3:].min() > 30
    of_all = length_scales(points.sum(1))
    assert of_all.max() < 2 * of_all.min()


def test_the_initial_design_stays_small_up_to_the_limit_of_200_variables():
    def initial(size, budget, method):
        task, _ = lower(rb.Problem(None, rb.Box([0] * size, 1)))
        return method.prepare(task, budget).initial

    assert initial(200, 100, rb.methods.EGO()) == 20
    assert initial(200, 30, rb.methods.EGO()) == 10
    assert initial(60, 100, rb.methods.EGO(trend="linear")) > 61  # The trend has so many coefficients.
    with pytest.raises(ValueError, match="is 201; the limit is 200"):
        initial(201, 100, rb.methods.EGO())


def test_a_large_quadratic_program_has_scipys_solution():
    size = 30
    jacobian = np.random.default_rng(0).normal(size=(3, size))
    values = np.array([0, 0.5, 0.2])
    lower = np.full(size, -0.3)
    upper = np.full(size, 0.5)
    step, _ = jax.jit(lambda: quadratic_step(2 * jnp.eye(size), values, jacobian, 1, lower, upper, 30))()
    expected = optimize.minimize(
        lambda d: jacobian[0] @ d + d @ d,
        np.zeros(size),
        bounds=optimize.Bounds(lower, upper),
        constraints={"type": "ineq", "fun": lambda d: -values[1:] - jacobian[1:] @ d},
        tol=1e-13,
    )
    np.testing.assert_allclose(step, expected.x, atol=1e-5)


def test_a_ridge_is_its_inner_kernel_without_directions_and_follows_them_otherwise():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(5, 3))
    directions = rng.normal(size=(3, 2))
    matrix = jax.jit(lambda shape: rb.kriging.Ridge(Gaussian()).matrix(points, points, shape))
    inner = np.exp(-cdist(points, points, "sqeuclidean") / 2)
    np.testing.assert_allclose(matrix(np.r_[0, -1, directions.ravel()]), inner)
    s = 5**0.5 * cdist(points @ directions[:, :1], points @ directions[:, :1])
    expected = 0.75 * (1 + s + s**2 / 3) * np.exp(-s) + 0.25 * inner
    np.testing.assert_allclose(matrix(np.r_[1, np.log(1 / 3), directions.ravel()]), expected)


def test_the_sampler_finds_a_probability_of_100_inputs_that_lies_far_from_its_design_point():
    def excess(scores):
        return 4.5 + scores[:, 0] - 0.1 * (scores[:, 1:] ** 2).sum(1)

    @jax.jit
    def estimate(key):
        def step(mixture, key):
            return _mixture.adapt(lambda scores: (excess(scores), jnp.full(len(scores), 0.01)), mixture, key), None

        start = _mixture.Mixture.around(3 * jax.random.normal(key, (_mixture.CENTRES, 100)))
        mixture, _ = jax.lax.scan(step, start, jax.random.split(key, 2))
        return _mixture.probability(lambda scores: excess(scores) > 0, mixture, key, 4)

    truth = stats.chi2(99).expect(lambda square: stats.norm.cdf(4.5 - 0.1 * square), ub=300)
    probability, error = estimate(jax.random.key(0))
    assert abs(probability - truth) < 3 * error < 0.2 * truth
