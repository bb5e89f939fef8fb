"""Each input's share in a reliability index, for measured, correlated and held inputs, against the linear case."""

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import jaxrobust as rb
from jaxrobust.surrogate._smooth_inputs import smooth_inputs

NORMAL = scipy.special.ndtri((np.arange(400) + 0.5) / 400)


def test_rows_of_samples_keep_the_correlation_of_their_columns():
    rows = np.random.default_rng(0).multivariate_normal([0, 0], [[1, -0.6], [-0.6, 1]], 4000)
    question = rb.Reliability(None, {"pair": rb.Samples(np.exp(rows)), "load": rb.Normal(0, 1)}, above={"y": 3})
    _, factor = smooth_inputs(question)
    assert_allclose(factor @ factor.T, [[1, -0.6, 0], [-0.6, 1, 0], [0, 0, 1]], atol=0.03)


@pytest.mark.slow
def test_measured_and_correlated_inputs_have_their_shares_beside_a_held_one():
    def response(u):
        return {"y": u["load"] + 2 * u["wind"] + 2 * u["snow"] + 5 * (u["heat"] - 1)}

    inputs = {"load": rb.Normal(0, 1), "heat": 1.0, "wind": rb.Samples(NORMAL), "snow": rb.Normal(0, 0.5)}
    question = rb.Reliability(response, inputs, above={"y": 6}, correlation={("load", "wind"): 0.5})
    old = [{"load": 0.3 * i, "heat": 1.1 + 0.1 * i, "wind": NORMAL[100 * i], "snow": 0.1} for i in range(3)]
    result = rb.minimize(question, 30, data=(old, [response(u) for u in old]))
    shares = {"load": 1 / 6, "heat": 0, "wind": 4 / 6, "snow": 1 / 6}
    assert result.importance_by_name == pytest.approx(shares, abs=0.03)
    assert_allclose(result.design_points, [[1.5, 1, 1.875, 0.375]], atol=0.1)
