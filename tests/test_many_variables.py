"""Kriging with many variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxrobust as rb
from jaxrobust._statement import lower
from jaxrobust.kriging import Family, Gaussian, Sample, squared_distances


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
