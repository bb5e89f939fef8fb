"""The local phase, the gap bound, and stopping at a tolerance."""

import logging
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrobust as rb
from jaxrobust._results import Trace, settled_since
from jaxrobust.surrogate import Doubt
from jaxrobust.surrogate._local_model import LocalModel


def test_the_local_model_recovers_a_quadratic_and_admits_what_it_has_not_seen():
    rng = np.random.default_rng(0)
    slope, root = rng.normal(size=3), rng.normal(size=(3, 3))
    hessian = root @ root.T
    points = rng.normal(size=(20, 3))
    mask = np.arange(20) < 16

    @jax.jit
    def fitted(points):
        changes = points @ slope + ((points @ hessian) * points).sum(1) / 2
        model = LocalModel.fit(points, jnp.where(mask, changes, jnp.nan)[:, None], mask, jnp.eye(3), is_noisy=False)
        return model.slopes[0], model.hessian(jnp.ones(1)), model.slope_error(jnp.ones(1), jnp.ones(3))

    found_slope, found_hessian, error = fitted(points)
    np.testing.assert_allclose(found_slope, slope, atol=1e-5)
    np.testing.assert_allclose(found_hessian, hessian, atol=1e-5)
    assert np.abs(error).max() < 1e-3

    _, _, error = fitted(points * [[1, 1, 0]])
    assert abs(error[2]) > abs(slope[2])


def test_a_trace_unpacks_as_released_and_keeps_its_gap_bounds():
    trace = Trace(np.zeros((2, 1)), np.ones(2), np.ones((2, 2)), np.array([3.0, 4.0]))
    _, value, _ = trace
    assert value is trace.value
    for copy in (pickle.loads(pickle.dumps(trace)), jax.tree.map(np.copy, trace), trace._replace(x=None)):
        assert copy.gap_bound.tolist() == [3, 4]


@pytest.mark.parametrize(
    ("values", "reach", "gaps", "since"),
    [
        ([10, 10, 10, 10], 0, [np.nan, 5, 0.05, 0.01], 3),
        ([10, 10, 10, 10], 0, [0, np.inf, 0, 0], 3),
        ([20, 20, 20, 10], 0, [0, 0, 0, 0], 4),  # the bounds before were about another basin
        ([-10, -10], 0.05, [0, 0], 1),
        ([10, 10], 0.2, [0, 0], None),
        ([10, 10], np.nan, [0, 0], None),
        ([10, 10], 0, [0, np.nan], None),
    ],
)
def test_since_when_an_answer_is_settled(values, reach, gaps, since):
    values = np.array(values, float)
    trace = Trace(None, values, values[:, None] + [[-reach, reach]], np.array(gaps))
    assert settled_since(trace, 0.01) == since


def bowl(x):
    return 2 + (x[0] - 0.3) ** 2 + 3 * (x[1] - x[0] ** 2) ** 2


BOWL = rb.Problem(bowl, rb.Box([-1, -1], 1))


@pytest.mark.parametrize("tolerance", [-0.1, 1, 5, np.nan, "1%", True, [0.01]])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(ValueError, match="share of the value"):
        rb.minimize(BOWL, 20, tolerance=tolerance)
    with pytest.raises(ValueError, match="share of the value"):
        rb.Campaign(BOWL, budget=20, tolerance=tolerance)


def test_a_tolerance_that_can_have_no_effect_is_pointed_out(caplog):
    with caplog.at_level(logging.WARNING, "jaxrobust"):
        rb.Campaign(BOWL, budget=20, tolerance=0.01).close()
        assert not caplog.text
        rb.Campaign(BOWL, budget=20, tolerance=0.01, method=rb.methods.EGO.paper()).close()
    assert "no effect" in caplog.text


def test_a_run_stops_at_its_tolerance_and_a_campaign_goes_on_without_it(tmp_path):
    stopped = rb.minimize(BOWL, 40, tolerance=1e-3)
    assert stopped.status == rb.Status.CONVERGED
    assert stopped.calls < 40
    assert stopped.value - 2 <= stopped.gap_bound <= 1e-3 * stopped.value
    assert stopped.trace.gap_bound[-1] == stopped.gap_bound
    assert f"converged: settled to 0.1% since call {stopped.calls - 2}" in repr(stopped)
    assert rb.plot.gap(stopped).lines[0].get_ydata()[-1] == stopped.gap_bound

    path = tmp_path / "bowl.campaign"
    with rb.Campaign(BOWL, path, budget=40, tolerance=1e-3) as campaign:
        assert campaign.run().calls == stopped.calls
    with rb.Campaign(BOWL, path) as campaign:
        assert campaign.ask() is None
        assert campaign.result().status == rb.Status.CONVERGED
    with rb.Campaign(BOWL, path, tolerance=0) as campaign:
        continued = campaign.run()
    np.testing.assert_array_equal(continued.evaluations.points, rb.minimize(BOWL, 40).evaluations.points)
    assert "every call was used; settled to 1% since call" in repr(continued)


def test_a_run_that_is_cut_short_warns_and_its_bound_covers_the_gain():
    valley = rb.Problem(lambda x: 1 + optimize.rosen(2 * np.asarray(x)), rb.Box([-1, -1], 1))
    result = rb.minimize(valley, 14)
    assert result.doubts & Doubt.UNFINISHED
    assert result.gap_bound > result.value - 1 > 0.1
    assert "settled" not in repr(result)


@pytest.mark.slow
def test_a_rotated_and_badly_scaled_valley_is_followed_under_vmap():
    rotation = stats.ortho_group.rvs(5, random_state=0)

    def valley(x):
        y = rotation @ (x - 0.2)
        return jnp.logspace(0, 4, 5) @ (y + 0.1 * y[::-1] ** 2) ** 2

    runs = rb.study(rb.Problem(valley, rb.Box([-1] * 5, 1)), 4, 120)
    starts = np.random.default_rng(0).uniform(-1, 1, (4, 5))
    options = {"method": "COBYQA", "bounds": [(-1, 1)] * 5, "options": {"maxfev": 120}}
    assert np.median(runs.value) < np.median([optimize.minimize(valley, start, **options).fun for start in starts])
    assert runs.trace.gap_bound.shape == (4, 120)


@pytest.mark.slow
def test_active_limits_are_met_exactly_on_a_plane_and_with_a_discrete_variable():
    def outputs(x):
        return {"cost": np.exp(x["v"]) @ [1, 2, 3, 4] + (x["n"] - 2) ** 2, "load": x["v"][0] ** 2 + x["v"][2] ** 2}

    limits = [
        rb.Limit("load", upper=0.3),
        rb.Limit(lambda x: x["v"].sum(), lower=1, upper=1),
        rb.Limit(lambda x: x["v"][1] ** 2 + x["v"][3] ** 2, upper=0.2),
    ]
    design = {"v": rb.Box([-1] * 4, 1), "n": rb.Integer(1, 3)}
    result = rb.minimize(rb.Problem(outputs, design, objective=rb.Minimize("cost"), constraints=limits), 64, workers=1)
    truth = optimize.minimize(
        lambda v: np.exp(v) @ [1, 2, 3, 4],
        [0.25] * 4,
        method="SLSQP",
        tol=1e-13,
        constraints=[
            {"type": "eq", "fun": lambda v: v.sum() - 1},
            {"type": "ineq", "fun": lambda v: [0.3 - v[0] ** 2 - v[2] ** 2, 0.2 - v[1] ** 2 - v[3] ** 2]},
        ],
    )
    assert result.feasible
    assert not result.warnings
    assert result.value == pytest.approx(truth.fun, rel=1e-5)
    np.testing.assert_allclose(result.evaluations.points[:, :4].sum(1), 1, atol=1e-9)


@pytest.mark.slow
def test_a_coarse_fidelity_that_ignores_a_variable_does_not_mislead_silently():
    def wing(x, fidelity):
        return np.cosh(2 * (x[0] - 0.35)) + 3 * (x[1] - 0.6) ** 2 * fidelity

    for seed in range(8):
        result = rb.minimize(rb.Problem(wing, rb.Box([0, 0], 1), fidelities=[0.1, 1]), 12, seed=seed)
        assert result.value < 1.01 or result.doubts & Doubt.UNFINISHED


@pytest.mark.slow
def test_a_worst_case_that_stalls_at_kinks_warns():
    def peaks(fuel, areas, inlet, richness, cooling):
        temperatures = [inlet + 1000 * richness * fuel[0]]
        for share, area in zip(fuel[1:], areas, strict=True):
            temperatures.append(
                600 + (temperatures[-1] - 600) * np.exp(-0.14 * cooling * area) + 1000 * richness * share
            )
        return np.array(temperatures)

    problem = rb.Problem(
        lambda x, u: {"peak": peaks(x["fuel"], x["areas"], *u).max()},
        {"fuel": rb.Box([0.05] * 5, 0.6), "areas": rb.Box([0] * 4, 2.5)},
        rb.Box([1080, 0.95, 0.85], [1120, 1.05, 1.15]),
        objective=rb.Minimize(lambda x: x["areas"].sum()),
        constraints=[rb.Limit("peak", upper=1650), rb.Limit(lambda x: x["fuel"].sum(), lower=1, upper=1)],
    )
    result = rb.minimize(problem, 120)
    truth = optimize.minimize(
        lambda z: z[5:].sum(),
        [0.4] + [0.15] * 4 + [1.5] * 4,
        method="SLSQP",
        bounds=[(0.05, 0.6)] * 5 + [(0, 2.5)] * 4,
        constraints=[
            {"type": "eq", "fun": lambda z: z[:5].sum() - 1},
            {"type": "ineq", "fun": lambda z: (1650 - peaks(z[:5], z[5:], 1120, 1.05, 0.85)) / 100},
        ],
    )
    assert result.value - truth.fun <= result.gap_bound
    assert result.value < 1.01 * truth.fun or result.doubts & Doubt.UNFINISHED


@pytest.mark.thorough
def test_a_chance_constraint_that_is_solved_early_is_not_called_unfinished():
    """The later calls all lie at the answer, on a face of the box, and must not leave its slopes unknown."""
    problem = rb.Problem(
        lambda x, u: {"stress": 6000 * u["load"] / (x["width"] * x["height"] ** 2)},
        design={"width": rb.Box(20, 80), "height": rb.Box(40, 90)},
        environment={"load": rb.Gumbel(3500, 400)},
        perturbation={"height": rb.Normal(0, 0.25)},
        objective=rb.Minimize(lambda x: 7.85e-3 * x["width"] * x["height"]),
        constraints=[rb.Limit("stress", upper=150, measure=rb.Chance(1e-3))],
    )
    for seed in range(7):
        result = rb.minimize(problem, 40, seed=seed)
        assert result.x["width"] == pytest.approx(27.05, abs=0.05) and not result.warnings
