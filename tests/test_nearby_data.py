"""Earlier data at values that the variables cannot take."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxrobust as rb
from jaxrobust._runners import make_plan
from jaxrobust.methods.deterministic._improvement import best_call
from jaxrobust.surrogate._placement import may_be_called


def rig(x):
    return {"loss": (x["speed"] - 0.2 * x["temp"]) ** 2 + x["temp"]}


def stated(temp, simulator=rig):
    return rb.Problem(simulator, {"speed": rb.Box(0, 1), "temp": temp}, objective=rb.Minimize("loss"))


POINTS = [{"speed": speed, "temp": 1 + 3 * temp} for speed, temp in np.random.default_rng(1).random((14, 2)).tolist()]
DATA = POINTS, [rig(point) for point in POINTS]


def best_of(problem, points, outputs):
    plan, data = make_plan(problem, None, 10, (points, outputs))
    estimate = best_call(plan.problem, rb.surrogate.Data.start(plan.problem, 1, data))
    return plan.problem.space.design(estimate.x).tolist(), float(estimate.values[0])


@pytest.mark.parametrize(
    ("temp", "other"),
    [(3.0, 1), (rb.Levels([3, 5]), 3.1), (rb.Levels([3, 500], log=True), 2.99), (rb.Integer(3, 5), 2)],
)
def test_a_nearby_point_is_never_the_best_call(temp, other, caplog):
    design, value = best_of(stated(temp), [[0.2, other], [0.5, 3]], [0.0, 7.0])
    assert (design, value) == (pytest.approx([0.5, 3]), 7)
    assert f"row 1 of the data has temp = {other}" in caplog.text


def test_the_model_has_an_input_for_each_fixed_variable_that_the_data_vary():
    problem = rb.Problem(
        None,
        {"a": rb.Box(0, 1), "b": 2.0, "c": 5.0},
        {"u": rb.Normal(0, 1), "v": rb.Normal(7, 0)},
        perturbation={"a": rb.Normal(0, 0.01)},
        objective=rb.Minimize("y"),
        fidelities=[1, 4],
    )
    points = np.array([[0.5, 3, 5, 0, 7, 1], [0.5, 2, 5, 1, 6, 0], [0.5, 2, 5, 1, 7, 1]])
    space = make_plan(problem, None, 20, (points, np.zeros(3)))[0].problem.space
    assert space.model_size == problem.space.model_size + 2
    z = space.unit(jnp.array(points))
    assert_allclose(space.from_unit(z), points, atol=1e-12)
    assert_allclose(space.embed(*space.decompose(z[2])), z[2])
    assert space.is_true(z).tolist() == [False, False, True]


def test_no_test_of_an_outlier_is_made_at_another_value():
    problem = make_plan(stated(3.0), None, 10, DATA)[0].problem
    assert [bool(may_be_called(problem, jnp.array([0.5, temp]))) for temp in (3.0, 2.99)] == [True, False]


def test_a_method_that_cannot_use_them_refuses_them():
    with pytest.raises(ValueError, match=r"row 1 of the data has temp = .* fixes it at 3.0; only the default"):
        rb.minimize(stated(3.0), 30, data=DATA, method=rb.methods.CMAES())
    with (
        rb.Campaign(stated(3.0), budget=30, method=rb.methods.CMAES()) as campaign,
        pytest.raises(ValueError, match="only the default"),
    ):
        campaign.tell(POINTS[0], {"loss": 1})


def test_a_value_between_whole_levels_is_kept_as_it_was(tmp_path, caplog):
    problem = stated(rb.Levels([5, 10, 20]))
    with rb.Campaign(problem, budget=12) as campaign:
        campaign.tell({"speed": 0.5, "temp": 10.2}, {"loss": 61})
        assert campaign.variables(campaign.evaluations.points[0]) == {"speed": 0.5, "temp": 10.2}
    (tmp_path / "runs.csv").write_text("speed,temp,loss\n0.5,10.2,61\n")
    assert rb.read_csv(tmp_path / "runs.csv", problem).points.tolist() == [[0.5, 10.2]]
    assert "has a value that temp cannot take" in caplog.text


@pytest.mark.slow
def test_data_at_other_temperatures_find_the_optimum_in_four_calls(tmp_path):
    result = rb.minimize(stated(3.0), 4, data=DATA)
    assert result.x == {"speed": pytest.approx(0.6, abs=0.01), "temp": 3}
    assert (result.evaluations.points[14:, 1] == 3).all()
    rb.save_model(tmp_path / "rig.model", result.model)
    means, _ = rb.load_model(tmp_path / "rig.model").predict([[0.3, 2.0]])
    assert means[0, 0] == pytest.approx(2.01, abs=0.01)
    rb.report(tmp_path / "report.html", result)


@pytest.mark.slow
def test_a_campaign_learns_from_the_calls_before_a_variable_was_fixed(tmp_path):
    path = tmp_path / "rig.campaign"
    with rb.Campaign(stated(rb.Box(1, 4)), path, budget=12) as campaign:
        assert campaign.run().x["temp"] < 2
    with rb.Campaign(stated(3.0), path, budget=14) as campaign:
        assert "set aside" not in " ".join(campaign.changes)
        campaign.run()
        campaign.tell({"speed": 0.1, "temp": 0.5}, {"loss": 0.5})
    with rb.Campaign(stated(3.0), path, budget=16) as campaign:
        result = campaign.run()
    assert (result.calls, len(result.evaluations.points)) == (16, 17)
    assert result.x == {"speed": pytest.approx(0.6, abs=0.01), "temp": 3}

    with rb.Campaign(stated(3.0), budget=12) as campaign:
        campaign.ask()
        with pytest.raises(ValueError, match="before its first ask"):
            campaign.tell({"speed": 0.1, "temp": 0.5}, {"loss": 0.5})


@pytest.mark.slow
def test_a_campaign_learns_from_levels_that_were_removed(tmp_path):
    path = tmp_path / "rig.campaign"
    with rb.Campaign(stated(rb.Levels([1, 2, 3, 4])), path, budget=13) as campaign:
        for _ in range(12):
            point = campaign.ask()
            campaign.tell(point, rig(campaign.variables(point)))
        assert campaign.ask()[1] == 1  # This call is left pending.
    for budget in (15, 17):
        with rb.Campaign(stated(rb.Levels([3, 4])), path, budget=budget) as campaign:
            assert not campaign.pending
            result = campaign.run()
    assert result.calls == 16 and set(result.evaluations.points[12:, 1]) <= {3, 4}
    assert result.x == {"speed": pytest.approx(0.6, abs=0.01), "temp": 3}
    assert result.value == pytest.approx(rig(result.x)["loss"])


def loaded(x, u):
    return {"loss": rig(x)["loss"] + u["load"]}


@pytest.mark.slow
@pytest.mark.parametrize(("load", "value"), [(rb.Box(-0.1, 0.1), 3.1), (rb.Normal(0, 0.1), 3)])
def test_the_robust_defaults_answer_for_the_fixed_value(load, value):
    problem = rb.Problem(loaded, {"speed": rb.Box(0, 1), "temp": 3.0}, {"load": load}, objective=rb.Minimize("loss"))
    points = [point | {"load": 0.1 * np.sin(7 * row)} for row, point in enumerate(POINTS)]
    result = rb.minimize(problem, 8, data=(points, [loaded(point, point) for point in points]))
    assert result.x["speed"] == pytest.approx(0.6, abs=0.03)
    assert result.value == pytest.approx(value, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_data_from_a_setting_with_another_optimum_do_not_pass_for_the_problem(seed):
    def drifting(x, u):
        return {"loss": (x["speed"] + 0.1 - 0.3 * x["temp"]) ** 2 + 0.05 * u["load"] * x["speed"]}

    design = {"speed": rb.Box(0, 1), "temp": 3.0}
    problem = rb.Problem(drifting, design, {"load": rb.Box(-1, 1)}, objective=rb.Minimize("loss"))
    shares = np.random.default_rng(seed).random((25, 2)).tolist()
    points = [{"speed": speed, "temp": 1.0, "load": 2 * load - 1} for speed, load in shares]
    data = points, [drifting(point, point) for point in points]
    assert "no call reached" in " ".join(rb.minimize(problem, 2, seed=seed, data=data).warnings)
    for budget in (4, 6, 10):
        result = rb.minimize(problem, budget, seed=seed, data=data)
        assert result.x["speed"] == pytest.approx(0.775, abs=0.1) or (result.warnings and budget < 10)


@pytest.mark.slow
def test_a_probability_is_that_at_the_fixed_value_though_all_the_data_fail():
    def margin(u):
        return {"margin": u["strength"] - u["load"]}

    points = [{"load": load, "strength": -5.0} for load in np.linspace(-2, 2, 12)]
    question = rb.Reliability(margin, {"load": rb.Normal(0, 1), "strength": 3.0}, below={"margin": 0})
    result = rb.minimize(question, 20, data=(points, [margin(point) for point in points]))
    assert result.probability == pytest.approx(norm.sf(3), rel=0.05)
