"""Failure probabilities by active learning, against closed forms."""

import numpy as np
import pytest
from scipy.stats import gamma, norm

import jaxrobust as rb

PLANE = rb.Normal([0, 0], 1)


def estimate(g, **options):
    return rb.failure_probability(g, PLANE, below=0, budget=50, **options)


@pytest.mark.parametrize(
    ("g", "truth"),
    [
        (lambda u: 5.2 - (u[0] + u[1]) / np.sqrt(2), norm.sf(5.2)),
        (lambda u: 1e-12 * (2 - u[0]), norm.sf(2)),
        (lambda u: 9 - u[0] ** 2, 2 * norm.sf(3)),
        (lambda u: u @ u - 4, 1 - np.exp(-2)),
    ],
    ids=["one in ten million", "an ignored input", "separate regions", "likely"],
)
def test_the_default_is_accurate(g, truth):
    result = estimate(g)
    assert result.probability == pytest.approx(truth, rel=0.03)
    assert result.interval[0] < result.probability < result.interval[1] < 1.2 * truth
    assert result.status == rb.Status.CONVERGED
    assert result.calls < 50


@pytest.mark.parametrize("method", [None, rb.methods.AKMCS(max_population=100_000)], ids=["default", "AK-MCS"])
@pytest.mark.slow
def test_certain_failure_is_one_and_no_failure_is_only_a_bound(method):
    assert estimate(lambda u: -1 - 0.01 * u @ u, method=method).probability == 1
    result = estimate(lambda u: 5 + 0.01 * u @ u, method=method)
    assert result.status == rb.Status.NO_FAILURE_FOUND
    assert 0 < result.interval[1] < 1e-3


@pytest.mark.slow
def test_a_sum_of_ten_skewed_inputs_is_resolved_and_its_model_can_be_saved(tmp_path):
    result = rb.failure_probability(sum, rb.Weibull([1] * 10, 1), below=3, budget=100)
    assert result.probability == pytest.approx(gamma.cdf(3, 10), rel=0.05) and not result.warnings
    rb.save_model(tmp_path / "model.npz", result.model)
    assert rb.load_model(tmp_path / "model.npz").predict(np.full(10, 0.3))[0] == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize("learning", ["EFF", "contour"])
@pytest.mark.slow
def test_akmcs_on_a_series_system_above_thresholds(learning):
    method = rb.methods.AKMCS(learning=learning)
    result = rb.failure_probability(lambda u: [u[0] ** 3, 1e6 * u[1]], PLANE, above=[8, 2e6], budget=55, method=method)
    truth = 1 - norm.cdf(2) ** 2
    assert result.probability == pytest.approx(truth, rel=0.06)
    assert result.interval[0] <= truth <= result.interval[1]
    assert result.status == rb.Status.CONVERGED


@pytest.mark.slow
def test_akmcs_resolves_ripples_that_could_pass_for_noise():
    def g(u):
        return 6 - u[0] ** 2 + 4 * np.cos(9 * u[0])

    grid = np.linspace(-6, 6, 200_001)
    truth = norm.pdf(grid) @ (g(grid[None]) < 0) * (grid[1] - grid[0])
    method = rb.methods.AKMCS(learning="EFF")
    for seed in range(5):
        result = rb.failure_probability(g, rb.Normal([0], 1), below=0, budget=60, method=method, seed=seed)
        assert result.probability == pytest.approx(truth, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("crashes", "if_failures"),
    [
        (lambda u: u[0] < -2.5, norm.sf(3) + norm.sf(2.5)),
        (lambda u: u[1] > 2.5, 1 - norm.cdf(3) * norm.cdf(2.5)),
        (lambda u: u[0] > 2.6, norm.sf(2.6)),
    ],
    ids=["opposite", "across", "just short of the limit"],
)
def test_the_interval_reaches_what_failed_calls_would_add_and_little_more(crashes, if_failures):
    for seed in range(4):
        result = estimate(lambda u: np.nan if crashes(u) else 3 - u[0], seed=seed)
        assert result.interval[0] <= norm.sf(3)
        assert if_failures <= result.interval[1] < 2 * if_failures
        assert result.doubts & rb.surrogate.Doubt.FAILED_CALLS


@pytest.mark.slow
def test_published_akmcs_finds_the_four_branches_from_a_safe_start():
    benchmark = rb.problems.get("four-branch")
    for seed in range(3):
        result = rb.minimize(benchmark.problem, 55, method=rb.methods.AKMCS.paper(), seed=seed)
        assert result.probability == pytest.approx(4.4573e-3, rel=0.3)


def test_the_published_stages_run_in_a_loop_of_ones_own():
    published = rb.methods.QuantileRBDO.paper()
    problem = rb.Problem(
        lambda x, u: [x[0], u[0] - x[0]], rb.Box(0, 9), rb.Normal(1, 1), objective=rb.Mean(), constraints=rb.Mean()
    )
    with pytest.raises(ValueError, match="the published stages"):
        rb.surrogate.Loop(published).prepare(problem, 30)
