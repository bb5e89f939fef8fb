"""Kriging in float32: how accurate it is, and when it warns."""

import jax
import numpy as np
import pytest

import jaxrobust as rb
from jaxrobust.surrogate import Doubt
from jaxrobust.surrogate._precision import is_limited_by_float32

POINTS = np.linspace(0, 1, 12)[:, None]
NUGGET = 1e-5


@jax.jit
def is_limited(points, length_scale):
    model = rb.kriging.condition(points, points[:, 0], length_scale, kernel=rb.kriging.Gaussian(), nugget=NUGGET)
    return is_limited_by_float32(jax.tree.map(lambda leaf: leaf[None], model))


@pytest.mark.default_precision
@pytest.mark.parametrize("length_scale", [0.05, 0.15, 0.3, 1.0])
def test_a_model_is_limited_once_its_nugget_hides_a_whole_call(length_scale):
    eigenvalues = np.linalg.eigvalsh(np.exp(-0.5 * ((POINTS - POINTS.T) / length_scale) ** 2))
    hidden = (NUGGET / (eigenvalues + NUGGET)).sum()
    assert (hidden >= 1) == (length_scale > 0.2)
    assert is_limited(POINTS.astype(np.float32), length_scale) == (hidden >= 1)


def test_float64_is_never_the_limit():
    assert not is_limited(POINTS, 1.0)


@pytest.mark.slow
def test_a_constrained_worst_case_in_float32_is_as_accurate_as_its_paper_and_warns():
    """The mean value of ur Rehman and Langelaar (2017) lies 0.18 above the optimum, with a deviation of 0.27."""
    benchmark = rb.problems.get("P1")
    runs = rb.study(benchmark.problem, 10, 80, dtype="float32")
    values, limits = benchmark.true_values(runs.x).T
    assert np.median(values) - benchmark.optimum < 0.26
    assert (limits <= 0).all()
    assert (runs.doubts & Doubt.PRECISION).all()
