"""Calls and rows that lack some outputs, while the others count."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import jaxrobust as rb
from jaxrobust._calls import Call, earlier
from jaxrobust._cli.commands import main
from jaxrobust._runners import make_plan
from jaxrobust.surrogate import _screening

NAN = np.nan


def stated(simulator=None, mix=None, **settings):
    limits = [rb.Limit("life", lower=50)]
    design = {"mix": mix or rb.Box(0, 1)}
    return rb.Problem(simulator, design, objective=rb.Minimize("cost"), constraints=limits, **settings)


def read(tmp_path, text):
    (tmp_path / "old.csv").write_text(text)
    return rb.read_csv(tmp_path / "old.csv", stated())


def test_an_empty_cell_is_a_gap_and_nan_is_still_a_failed_call(tmp_path, caplog):
    data = read(tmp_path, "mix,cost,life\n0.1,1,20\n0.4,2,\n0.5,,30\n0.6,3,NaN\n0.7,,failed\n")
    expected = [[1, 20], [2, NAN], [NAN, 30], [NAN, NAN], [NAN, NAN]]
    assert_array_equal(data.outputs, expected)
    assert "lacks life" in caplog.text
    assert_array_equal(earlier.checked_data(stated(), data).outputs, expected)
    for bare in (tuple(data), rb.surrogate.Evaluations(*data)):
        assert np.isnan(earlier.checked_data(stated(), bare).outputs[1:]).all()


@pytest.mark.parametrize("row", ["0.4,2", "0.4,,"])
def test_a_short_line_and_a_row_without_outputs_are_refused(row, tmp_path):
    with pytest.raises(ValueError, match="row 3"):
        read(tmp_path, f"mix,cost,life\n0.1,1,20\n{row}\n0.9,4,70\n")


def test_frames_and_dicts_have_gaps_too():
    frame = pandas.DataFrame({"mix": [0.1, 0.4], "cost": [1, 2], "life": [20, NAN]})
    records = [{"mix": 0.1}, {"mix": 0.4}], [{"cost": 1, "life": 20}, {"cost": 2}]
    for data in (frame.astype(object).fillna(""), records):
        assert_array_equal(earlier.checked_data(stated(), data).outputs, [[1, 20], [2, NAN]])
    assert np.isnan(earlier.checked_data(stated(), frame).outputs[1]).all()


def test_gaps_serve_a_problem_with_other_goals(tmp_path):
    data = read(tmp_path, "mix,cost,life\n0.1,1,20\n0.4,2,\n0.5,,30\n")
    points, outputs = earlier.checked_data(rb.Problem(None, {"mix": rb.Box(0, 1)}, objective=rb.Minimize("cost")), data)
    assert (points.tolist(), outputs.tolist()) == ([[0.1], [0.4]], [[1], [2]])


@pytest.mark.parametrize(
    ("returned", "is_partial"),
    [({"cost": 2, "life": None}, True), ({"cost": NAN, "life": None}, False), ({"cost": 2, "life": NAN}, False)],
)
def test_a_simulator_returns_none_for_an_output_that_it_lacks(returned, is_partial):
    outcome = Call(stated(lambda x: returned), 0).outcome(np.array([0.5]), 0)
    assert (outcome.is_partial, outcome.succeeded) == (is_partial, False)


def data_of(problem, points, outputs):
    return rb.surrogate.Data.start(problem, 2, rb.surrogate.Evaluations(np.reshape(points, (-1, 1)), np.array(outputs)))


def test_each_model_gets_its_own_rows_and_one_value_at_a_point():
    problem = stated()
    data = data_of(problem, [0.1, 0.4, 0.5], [[1, 20], [0, NAN], [NAN, 30]])
    data = data.add(problem, jnp.array([0.5]), jnp.array([3.0, 31]))
    data = data.add(problem, jnp.array([0.8]), jnp.array([5.0, jnp.inf]))
    samples = data.samples(problem)
    seen = [
        dict(zip(points[mask, 0].tolist(), values[mask, 0].tolist(), strict=True))
        for points, values, mask in zip(samples.points, samples.values, samples.mask, strict=True)
    ]
    assert seen == [{0.1: 1, 0.4: 0, 0.5: 3, 0.8: 5}, {0.1: 20, 0.5: 31}]
    assert samples.mask.sum(1).tolist() == [4, 2]
    assert data.failed.tolist() == [False] * 4 + [True]


def test_a_sentinel_in_a_partial_row_is_screened_out():
    problem = stated(censored={"cost": (None, 1e6)})
    data = data_of(problem, [0.1, 0.3, 0.5, 0.7, 0.9], [[1, 20], [2, 30], [3, NAN], [1e10, NAN], [5, 70]])

    def usable_costs(data):
        reading = _screening.Reading(jnp.zeros(2, int), jnp.zeros(2, int))
        screened = _screening.screened(problem, data, _screening.find_suspects(problem, data), reading)
        return jnp.where(screened.has_value[:, 0], screened.outputs[:, 0], 0)

    assert jax.jit(usable_costs)(data).sum() == 1 + 2 + 3 + 5


def test_a_method_that_cannot_use_them_takes_them_as_failed(tmp_path, caplog):
    data = read(tmp_path, "mix,cost,life\n0.1,1,20\n0.4,2,\n")
    _, told = make_plan(stated(), rb.methods.Penalized(), 20, data)
    assert np.isnan(told.outputs[1]).all() and "count as failed calls" in caplog.text


def test_gaps_go_through_a_campaign_and_its_export(tmp_path):
    (tmp_path / "mix.toml").write_text(
        'budget = 12\ndesign.mix = [0, 1]\nobjective.name = "cost"\nconstraints.life.lower = 50'
    )
    (tmp_path / "old.csv").write_text("mix,cost,life\n0.1,1,20\n0.4,2,\n0.6,3,NaN\n")

    def command(name, table):
        return CliRunner().invoke(main, [name, str(tmp_path / "mix.toml"), str(tmp_path / table)]).output

    assert "3 new as data" in command("import", "old.csv")
    command("export", "all.csv")
    assert "3 already known" in command("import", "all.csv")
    with rb.Campaign(rb.load_problem(tmp_path / "mix.toml"), tmp_path / "mix.campaign") as campaign:
        campaign.tell({"mix": 0.9}, {"cost": None, "life": 70})
        assert_array_equal(campaign.evaluations.outputs, [[1, 20], [2, NAN], [NAN, NAN], [NAN, 70]])


def wavy(x):
    return {"cost": np.sin(14 * x["mix"]) + 0.5 * x["mix"], "life": 100 * x["mix"]}


BEST = (np.arccos(-0.5 / 14) * -1 + 4 * np.pi) / 14  # the least of the cost's minima beyond a mix of one half


@pytest.mark.slow
def test_old_costs_without_lives_find_the_optimum_in_five_calls(tmp_path):
    points = [{"mix": mix} for mix in np.linspace(0, 1, 20)]
    result = rb.minimize(
        stated(wavy), 5, data=(points, [wavy(points[0])] + [{"cost": wavy(x)["cost"]} for x in points[1:]])
    )
    assert result.x["mix"] == pytest.approx(BEST, abs=2e-3)
    assert not result.warnings and "19 gave only some outputs" in repr(result)

    rb.save_model(tmp_path / "mix.model", result.model)
    means, _ = rb.load_model(tmp_path / "mix.model").predict([[0.3]])
    assert_allclose(means[0], list(wavy({"mix": 0.3}).values()), rtol=0.01)
    rb.write_csv(tmp_path / "all.csv", result)
    assert_array_equal(rb.read_csv(tmp_path / "all.csv", stated()).outputs, result.evaluations.outputs)
    rb.report(tmp_path / "report.html", result)


@pytest.mark.slow
def test_a_simulator_that_skips_the_cost_of_a_short_life(tmp_path):
    def lazy(x):
        return wavy(x) | ({"cost": None} if x["mix"] < 0.4 else {})

    with rb.Campaign(stated(lazy), tmp_path / "mix.campaign", budget=12) as campaign:
        campaign.run()
    with rb.Campaign(stated(lazy), tmp_path / "mix.campaign", budget=20) as campaign:
        result = campaign.run()
    points, outputs = result.evaluations
    assert result.x["mix"] == pytest.approx(BEST, abs=2e-3)
    assert_allclose(outputs[:, 1], 100 * points[:, 0])
    assert [row for row, _ in result.errors] == np.flatnonzero(points[:, 0] < 0.4).tolist() != []
    assert result.model.predict([[0.2]])[0][0, 1] == pytest.approx(20, abs=0.1)
    assert_array_equal(rb.minimize(stated(lazy), 12).evaluations.outputs, outputs[:12])


@pytest.mark.slow
def test_a_level_whose_row_has_a_gap_is_still_called():
    problem = stated(wavy, mix=rb.Levels([0.2, 0.6, 0.78, 0.9]))
    points = [{"mix": mix} for mix in (0.2, 0.6, 0.78, 0.9)]
    outputs = [{"cost": wavy(x)["cost"]} if x["mix"] == 0.78 else wavy(x) for x in points]
    result = rb.minimize(problem, 5, data=(points, outputs))
    assert (result.x, result.calls, result.status) == ({"mix": 0.78}, 1, rb.Status.EXHAUSTED)
