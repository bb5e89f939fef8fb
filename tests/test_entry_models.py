"""The models of the entries of arrays, and what results make of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrobust as rb
from jaxrobust._calls import Call
from jaxrobust._statement import Evaluations
from jaxrobust.kriging import Responses
from jaxrobust.surrogate import Data

PLACES = np.linspace(0, 1, 40)


def test_responses_on_one_factorization_match_a_model_of_each():
    rng = np.random.default_rng(0)
    points, targets = rng.random((12, 2)), rng.random((5, 2))
    values = np.sin(points @ rng.normal(0, 3, (2, 3))) * [1e-6, 1, 1e6]
    values -= values.mean(0)

    @jax.jit
    def both():
        alone = jax.vmap(lambda own: rb.kriging.condition(points, own, 0.4), 1)(values)
        process = rb.kriging.condition(points, np.zeros(12), 0.4, variance=1.0)
        responses = Responses.of(process, values)
        means, shares = responses.predict(process, targets)
        errors, _ = responses.leave_one_out(process)
        together = means.T, (responses.deviations[:, None] * shares[None]) ** 2 * 11 / 12, (values - errors).T
        left_out, _ = jax.vmap(rb.kriging.leave_one_out)(alone)
        return together, (*jax.vmap(rb.kriging.predict, (0, None))(alone, targets), left_out)

    with jax.enable_x64(True):
        for shared, alone in zip(*both(), strict=True):
            np.testing.assert_allclose(shared, alone, rtol=1e-6)


def rod(x, u):
    """A temperature with a constant end and a hot spot that drifts a little, and a tiny flow."""
    hot = np.exp(-(((PLACES - 0.5 - 0.05 * u["load"]) / 0.3) ** 2)) * PLACES
    return {"T": 300 + 400 * u["load"] * hot / x["area"], "flow": 1e-9 * x["area"] * (1 + PLACES[:3])}


def model_of(problem, points):
    rows = np.array([Call(problem, 0)(point, 0) for point in points])
    return rb.surrogate.Surrogate.unfitted(problem, Data.start(problem, 0, Evaluations(points, rows)))


def cooling():
    return rb.Problem(
        rod,
        {"area": rb.Box(0.5, 3)},
        {"load": rb.Box(0.5, 1.5)},
        derived={"rise": lambda y: ((y["T"] - 300) ** 2).mean() + 1e9 * y["flow"][0]},
        objective=rb.Minimize(lambda x: x["area"]),
        constraints=[rb.Limit("T", upper=500), rb.Limit("rise", upper=1e5)],
        axes={"T": {"place": PLACES}, "flow": {"port": ["a", "b", "c"]}},
    )


@pytest.fixture(scope="module")
def cooled():
    return rb.minimize(cooling(), budget=20)


@pytest.mark.slow
def test_a_worst_case_of_a_curve_is_solved_and_its_entry_is_named(cooled):
    hottest = rod({"area": 1.0}, {"load": 1.5})["T"]
    assert cooled.x["area"] == pytest.approx((hottest.max() - 300) / 200, rel=1e-3)
    assert cooled.feasible and not cooled.warnings
    entry = cooled.governing_entries["T"]
    assert (entry.index, entry.at) == ((hottest.argmax(),), {"place": PLACES[hottest.argmax()]})
    assert entry.value == pytest.approx(500, abs=0.2)
    assert "worst entry" in repr(cooled)


@pytest.mark.slow
def test_a_curve_has_its_band_over_the_set(cooled):
    loads = np.linspace(0.5, 1.5, 101)
    true = np.array([rod(cooled.x, {"load": load})["T"] for load in loads])
    curve = cooled.curves["T"]
    np.testing.assert_allclose([curve.low, curve.centre, curve.high], [true.min(0), true[50], true.max(0)], atol=0.5)
    assert (curve.upper == 500).all() and np.isneginf(curve.lower).all()


@pytest.mark.slow
def test_the_model_predicts_whole_arrays_and_derived_quantities_within_their_deviations():
    problem = cooling().with_shapes({"T": (40,), "flow": (3,)})
    called = stats.qmc.scale(stats.qmc.Sobol(2, rng=0).random(32), [0.5, 0.5], [3, 1.5])
    model = model_of(problem, called)
    points = np.random.default_rng(0).uniform([0.7, 0.5], [3, 1.5], (50, 2))
    calls = [rod({"area": area}, {"load": load}) for area, load in points]
    truths = {name: np.array([call[name] for call in calls]) for name in ("T", "flow")}
    truths["rise"] = ((truths["T"] - 300) ** 2).mean(1) + 1e9 * truths["flow"][:, 0]
    for name, true in truths.items():
        mean, std = model.predict(points, output=name)
        assert mean.shape == true.shape
        assert np.median(np.abs(mean / true - 1)) < 1e-2
        assert np.mean(np.abs(mean - true) <= 4 * std + 1e-9 * true) > 0.9
    np.testing.assert_allclose(model.predict(points, output="T")[0][:, 0], 300)


@pytest.mark.slow
def test_the_worst_entry_has_the_slope_of_the_entry_that_governs():
    derived = {"peak": lambda y: jnp.abs(y["wave"]).max()}
    limits = [rb.Limit("wave", upper=1), rb.Limit("peak", upper=1)]

    def simulator(x):
        return {"wave": x[0] * np.sin(6 * PLACES) + x[1] * np.cos(6 * PLACES)}

    problem = rb.Problem(
        simulator, rb.Box([-1, -1], 1), derived=derived, objective=rb.Minimize(sum), constraints=limits
    )
    model = model_of(problem.with_shapes({"wave": (40,)}), 2 * stats.qmc.Sobol(2, rng=0).random(16) - 1)
    points = np.random.default_rng(0).uniform(-1, 1, (16, 2))
    slopes = jax.jit(jax.jacrev(lambda points: model.predict(points)[0].sum(0)))(points)
    np.testing.assert_allclose(np.linalg.norm(slopes, axis=2), 1, atol=0.01)


@pytest.mark.slow
def test_a_chance_on_a_curve_is_met_without_waste():
    """The wave's amplitude follows Rayleigh's distribution."""
    problem = rb.Problem(
        lambda x, u: {"wave": (u[0] * np.sin(6 * PLACES) + u[1] * np.cos(6 * PLACES)) / x[0]},
        rb.Box(1, 6),
        rb.Normal([0, 0], 1),
        objective=rb.Minimize(lambda x: x[0]),
        constraints=[rb.Limit("wave", lower=-1, upper=1, measure=rb.Chance(0.01))],
        axes={"wave": {"place": PLACES}},
    )
    result = rb.minimize(problem, budget=25)
    assert 0.998 < result.x[0] / stats.rayleigh.isf(0.01) < 1.02
    np.testing.assert_allclose(result.curves["wave"].high, 1.96 / result.x[0], rtol=0.03)


@pytest.mark.slow
def test_a_saved_model_keeps_its_curves(cooled, tmp_path):
    rb.save_model(tmp_path / "rod.model", cooled.model)
    loaded = rb.load_model(tmp_path / "rod.model")
    np.testing.assert_allclose(loaded.predict([1, 1], output="T"), cooled.model.predict([1, 1], output="T"), atol=1e-6)


@pytest.mark.slow
def test_the_probability_of_a_first_passage_grows_as_a_random_walk_says():
    steps = 5
    question = rb.Reliability(
        lambda u: {"walk": np.cumsum(u)}, rb.Normal([0] * steps, 1), above={"walk": 5}, axes={"walk": {"t": range(5)}}
    )
    result = rb.minimize(question, budget=25)
    covariance = np.minimum.outer(*[np.arange(1, steps + 1)] * 2)
    true = [1 - stats.multivariate_normal(cov=covariance[:n, :n]).cdf([5] * n, rng=0) for n in range(3, steps + 1)]
    _, grown = result.probability_along("t")
    assert result.interval[0] < true[-1] < result.interval[1]
    np.testing.assert_allclose(grown[2:], true, atol=0.07 * true[-1])
    assert result.governing_entries["walk"].at == {"t": 4}
    np.testing.assert_allclose(result.design_points[0], 1, atol=0.05)


@pytest.mark.slow
def test_tied_entries_among_thousands_are_resolved_with_workers_and_failed_calls():
    places = np.linspace(-1, 1, 3000)

    def misfit(x):
        return np.abs(x[0] + x[1] * places - np.exp(places)).max()

    def simulator(x):
        error = x[0] + x[1] * places - np.exp(places)
        return {"error": np.stack([error, -error]) if x[0] < 1.8 else np.nan}

    problem = rb.Problem(simulator, rb.Box([0, 0], 2), objective=rb.Minimize("error"))
    result = rb.minimize(problem, budget=30, workers=2)
    best = optimize.minimize(misfit, [1.0, 1.0], method="Nelder-Mead", tol=1e-12).fun
    assert result.errors
    assert result.value == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
def test_a_study_fits_a_misfit_through_the_entries():
    measured = 1.3 * np.exp(-2.1 * PLACES)
    problem = rb.Problem(
        lambda x: {"decay": x[0] * jnp.exp(-x[1] * PLACES)},
        rb.Box([0.5, 0.5], 4),
        derived={"misfit": lambda y: ((y["decay"] - measured) ** 2).sum()},
        objective=rb.Minimize("misfit"),
    )
    runs = rb.study(problem, 4, 20)
    np.testing.assert_allclose(runs.x, np.tile([1.3, 2.1], (4, 1)), rtol=2e-3)
    np.testing.assert_allclose(runs[0].curves["decay"].centre, measured, rtol=5e-3)


@pytest.mark.slow
def test_a_choice_and_a_coarse_fidelity_take_arrays():
    def simulator(x, fidelity):
        offset = {"steel": 0.3, "brass": 0.0}[x["metal"]] + 0.05 * (1 - fidelity) * PLACES
        return {"gap": (x["place"] - PLACES) ** 2 + offset}

    design = {"place": rb.Box(0, 1), "metal": rb.Choice(["steel", "brass"])}
    axes = {"gap": {"place": PLACES}}
    result = rb.minimize(
        rb.Problem(simulator, design, objective=rb.Minimize("gap"), fidelities=[0.2, 1], axes=axes), 14
    )
    assert result.x["metal"] == "brass"
    assert result.value == pytest.approx(0.25, abs=1e-3)
    assert result.curves["gap"].centre.max() == result.value


@pytest.mark.slow
def test_a_trade_off_between_the_two_ends_of_a_curve():
    problem = rb.Problem(
        lambda x: {"level": x[0] + (x[1] - PLACES) ** 2},
        rb.Box([0, 0], 1),
        objective=[rb.Minimize("level"), rb.Maximize("level")],
        axes={"level": {"place": PLACES}},
    )
    highest, lowest = rb.minimize(problem, 24).front.values.T
    assert np.median(highest - lowest) == pytest.approx(0.25, abs=0.02)
    assert np.ptp(lowest) > 0.8
