"""The model that comes with a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrobust as rb


@pytest.mark.default_precision
@pytest.mark.parametrize("double", [False, True])
@pytest.mark.thorough
def test_a_model_predicts_under_jit_vmap_and_grad(double):
    model = rb.minimize(rb.Problem(lambda x: 50 * np.sin(x[0] / 10), rb.Box(10, 70)), 14).model
    at = np.array([[23.0], [41.0]])

    def mean(point, model=model):
        return model.predict(point)[0][0]

    with jax.enable_x64(double):
        points = jnp.asarray(at)
        np.testing.assert_allclose(jax.jit(jax.vmap(mean))(points), 50 * np.sin(at[:, 0] / 10), atol=0.01)
        np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(mean)))(points), 5 * np.cos(at / 10), atol=0.01)
        np.testing.assert_allclose(jax.hessian(mean)(points[0])[0], -0.5 * np.sin(at[0] / 10), atol=0.01)
        np.testing.assert_allclose(jax.jit(jax.grad(mean))(points[0], model), 5 * np.cos(at[0] / 10), atol=0.01)


@pytest.mark.thorough
def test_a_saved_model_with_a_cheap_objective_predicts(tmp_path):
    problem = rb.Problem(lambda x: [1 - x[0]], rb.Box(0, 2), constraints=1, cheap_objective=lambda x: x[0])
    rb.save_model(tmp_path / "m", rb.minimize(problem, 8).model)
    assert rb.load_model(tmp_path / "m").predict([1.5])[0] == pytest.approx(-0.5, abs=1e-3)
