"""Outputs as real solvers give them: skewed, clipped, replaced by sentinels, masked and rounded."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrobust as rb
from jaxrobust.surrogate import Doubt

pytestmark = pytest.mark.default_precision

SQUARE, PLANE = rb.Box([-2, -2], 2), rb.Normal([0, 0], 1)


def bowl(x):
    return (x[0] - 0.3) ** 2 + 2 * (x[1] + 0.6) ** 2


def goldstein_price(x):
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    return first * (30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2))


@pytest.mark.parametrize("sentinel", [1e10, -1e10, np.ma.masked], ids=str)
@pytest.mark.thorough
def test_a_sentinel_is_never_the_answer_and_does_not_hide_it(sentinel):
    result = rb.minimize(rb.Problem(lambda x: sentinel if x.sum() > 1 else bowl(x), SQUARE), 40)
    assert 0 <= result.value < 1e-3 and not result.warnings


@pytest.mark.thorough
def test_an_output_that_spans_decades_is_minimized():
    regrets = [rb.minimize(rb.Problem(goldstein_price, SQUARE), 60, seed=seed).value - 3 for seed in range(7)]
    assert np.median(regrets) < 1e-3


def test_an_exception_is_named_in_the_warnings():
    def buggy(x):
        return {}["mesh"] if x[0] > 1 else bowl(x)

    result = rb.minimize(rb.Problem(buggy, SQUARE), 40)
    assert any("KeyError" in warning for warning in result.warnings) and "KeyError" in repr(result)


def margin(u):
    return 3 - (u[0] + u[1]) / 2**0.5


REPORTED = {
    "clean": margin,
    "skewed": lambda u: np.exp(3 * margin(u)) - 1,
    "clipped": lambda u: min(margin(u), 1.0),
    "clipped at the threshold": lambda u: min(margin(u), 0.0),
    "sentinel": lambda u: 1e10 if margin(u) > 5 else margin(u),
    "sentinel where it fails": lambda u: -1e10 if margin(u) < -0.5 else margin(u),
    "rounded": lambda u: float(f"{margin(u) + 5:.3g}") - 5,
}


@pytest.mark.parametrize("way", REPORTED)
@pytest.mark.thorough
def test_a_probability_does_not_depend_on_how_the_margin_is_reported(way):
    result = rb.failure_probability(REPORTED[way], PLANE, below=0, budget=60)
    assert result.probability == pytest.approx(stats.norm.sf(3), rel=0.1)
    assert result.interval[0] <= 1.01 * stats.norm.sf(3) <= 1.02 * result.interval[1]
    assert not result.doubts & ~(Doubt.IMPRECISE | Doubt.FAILED_CALLS * ("sentinel" in way))


@pytest.mark.thorough
def test_failed_calls_widen_a_probability_unless_they_are_failures():
    def crashing(u):
        return np.nan if u[0] < -2.5 else margin(u)

    unknown = rb.failure_probability(crashing, PLANE, below=0, budget=60)
    assert (
        unknown.warnings and unknown.interval[0] <= stats.norm.sf(3) * 1.01 < stats.norm.sf(2.5) < unknown.interval[1]
    )
    assert unknown.status != rb.Status.CONVERGED
    counted = rb.failure_probability(
        crashing, PLANE, below=0, budget=4000, failed_calls="failures", method=rb.methods.MonteCarlo()
    )
    assert counted.interval[0] < stats.norm.sf(2.5) + stats.norm.sf(3) < counted.interval[1] < 0.012


@pytest.mark.thorough
def test_a_mode_that_the_centre_does_not_hint_at_is_found_with_its_design_point():
    result = rb.failure_probability(lambda u: min(4.5 - u[0], 30 * (3.5 + u[1])), PLANE, below=0, budget=64)
    assert result.probability == pytest.approx(stats.norm.sf(4.5) + stats.norm.sf(3.5), rel=0.1)
    np.testing.assert_allclose(result.design_points[0], [0, -3.5], atol=0.2)
    assert result.importance[1] > 0.9 and result.reliability_index == pytest.approx(3.5, abs=0.03)


@pytest.mark.parametrize("allowed", [0.1, 1e-3, 1e-6])
@pytest.mark.parametrize("reported", [lambda g: g, lambda g: np.expm1(2 * g)], ids=["plain", "skewed"])
def test_a_design_that_is_called_feasible_keeps_its_risk(allowed, reported):
    problem = rb.Problem(
        lambda x, u: [x[0], reported(u[0] - x[0])], rb.Box(0, 9), rb.Normal(1, 1), constraints=rb.Chance(allowed)
    )
    result = rb.minimize(problem, 30)
    assert result.feasible and stats.norm.sf(result.x[0] - 1) <= 1.1 * allowed
    assert result.x[0] == pytest.approx(1 + stats.norm.isf(allowed), rel=0.01)
    assert result.constraint_probabilities[0] == pytest.approx(stats.norm.sf(result.x[0] - 1), rel=0.1)
    assert "allowed" in repr(result) and result.constraint_intervals[0, 1] <= 0


@pytest.mark.slow
def test_the_interval_of_a_heavy_tailed_mean_holds():
    problem = rb.Problem(lambda x, u: (1 + (x[0] - 1) ** 2) * np.exp(2 * u[0] - 2), rb.Box(-1, 3), rb.Normal(0, 1))
    result = rb.minimize(problem, 40)
    assert result.x[0] == pytest.approx(1, abs=0.1) and result.value == pytest.approx(1, rel=0.1)
    assert result.interval[0] <= 1 + (result.x[0] - 1) ** 2 <= result.interval[1]


@pytest.mark.slow
def test_a_call_that_returns_a_large_variance_counts_for_little():
    def measured(x):
        return (bowl(x) - 5, 100.0) if int(1e6 * x[0]) % 5 == 0 else (bowl(x), 1e-8)

    np.testing.assert_allclose(
        rb.minimize(rb.Problem(measured, SQUARE, noise="returned"), 40).x, [0.3, -0.6], atol=0.02
    )


@pytest.mark.slow
def test_a_declared_ceiling_makes_a_sentinel_of_any_size():
    problem = rb.Problem(lambda x: 50 + x[0] if x.sum() > 1 else bowl(x), SQUARE, censored={"objective": (None, 40)})
    assert rb.minimize(problem, 40).value < 1e-3


def test_bounds_on_a_model_that_is_nearly_certain_leave_it_where_it_is():
    points = np.vstack(
        [np.random.default_rng(0).uniform(-4, 4, (30, 2)), [[-3.95, -3.6], [-3.7, -3.9], [-3.85, -3.75]]]
    )
    values = np.minimum(margin(points.T).round(2), 8.3)
    result = rb.failure_probability(margin, PLANE, below=0, budget=1, data=(points, values))
    np.testing.assert_allclose(result.model.predict(points)[0][:, 0], values, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_power_of_the_excess_is_learnt_from_the_sides(seed):
    def wear(u):
        return max(0.6 * u[0] + 0.8 * u[1] - 3, 0.0) ** 2

    result = rb.failure_probability(wear, rb.Normal([0] * 3, 1), above=0, budget=70, seed=seed)
    assert result.probability == pytest.approx(stats.norm.sf(3), rel=0.25)
    assert result.interval[0] <= 1.01 * stats.norm.sf(3) <= 1.02 * result.interval[1]
    assert result.reinterpreted


def test_a_flat_optimum_is_not_thrown_away():
    def loss(x):
        return 0.0 if abs(x[0] - 0.8) < 0.5 and abs(x[1] + 0.8) < 0.8 else 100 + x[0] + x[1]

    result = rb.minimize(rb.Problem(loss, SQUARE), 40)
    assert (result.evaluations.outputs == 0).any()
    assert result.value == loss(result.x) == 0


@pytest.mark.slow
def test_a_range_that_was_moved_away_from_the_calls_warns_of_extrapolation():
    def bar(x, u):
        return [0.5 * x[0], 1.5 * u[0] / x[0] - 150]

    points = np.random.default_rng(0).uniform([20, 2000], [80, 5000], (20, 2))
    outputs = np.array([bar(point[:1], point[1:]) for point in points])
    problem = rb.Problem(bar, rb.Box(20, 80), rb.Box(6000, 8200), constraints=1)
    loop = rb.methods.MinMaxBounds().prepare(problem, 20)

    @jax.jit
    def answer():
        state = loop.init(problem, jax.random.key(0), 0, rb.surrogate.Evaluations(points, outputs))
        return loop.result(problem, loop.ask(problem, state)[0]).doubts

    with jax.enable_x64(True):
        assert answer() & Doubt.EXTRAPOLATION


@pytest.mark.slow
def test_a_coarse_fidelity_that_lacks_a_variable_seldom_spoils_the_answer():
    def drag(x, fidelity):
        return np.cosh(2 * (x[0] - 0.35)) + 3 * (x[1] - 0.6) ** 2 * bool(fidelity)

    problem = rb.Problem(drag, rb.Box([0, 0], 1), fidelities=[0.1, 1])
    gaps = np.array([drag(rb.minimize(problem, 12, seed=seed).x, 1) - 1 for seed in range(24)])
    assert np.median(gaps) < 1e-3
    assert np.mean(gaps < 0.01) >= 0.75


def rough(seed):
    """A rotated, skewed and ill-conditioned Rastrigin function of five variables, after BBOB's f15."""
    rng = np.random.default_rng(seed)
    first, second = stats.ortho_group.rvs(5, 2, random_state=rng)
    centre = rng.uniform(-4, 4, 5)
    shares = np.linspace(0, 1, 5)

    def value(x):
        z = (x - centre) @ first.T
        logs = np.log(np.abs(z))
        waves = np.sin(np.where(z > 0, 10, 5.5) * logs) + np.sin(np.where(z > 0, 7.9, 3.1) * logs)
        sizes = np.exp(logs + 0.049 * waves)
        z = np.where(z > 0, sizes ** (1 + 0.2 * shares * np.sqrt(sizes)), -sizes)
        z = (z @ second.T * 10 ** (shares / 2)) @ first.T
        return (10 - 10 * np.cos(2 * np.pi * z) + z**2).sum(-1)

    return value


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_the_worst_case_of_a_rough_response_warns_of_misfit(seed):
    response = rough(seed)
    problem = rb.Problem(response, rb.Box([-4.5] * 5, 4.5), perturbation=rb.Box([-0.5] * 5, 0.5))
    result = rb.minimize(problem, 150, seed=seed)
    worst_sampled = response(result.x + np.random.default_rng(0).uniform(-0.5, 0.5, (100_000, 5))).max()
    assert worst_sampled > 1.1 * result.value
    assert result.doubts & Doubt.MISFIT
