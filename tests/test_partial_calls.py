"""Calls that lack some outputs: from programs and the command, and beside arrays, gradients and returned noise."""

import sys

import jax.numpy as jnp
import numpy as np
import pytest
from campaign_toys import Walk
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import jaxrobust as rb
from jaxrobust._calls import Call, earlier
from jaxrobust._cli.commands import main

NAN = np.nan
MIX = """
budget = 12
design.mix = [0, 1]
objective.name = "cost"
constraints.life.lower = 50
"""
SOLVER = """
[simulator]
command = ["sh", "{{here}}/solve.sh", "{{mix}}"]
"""

needs_sh = pytest.mark.skipif(sys.platform == "win32", reason="needs sh")


def program(folder, script, settings='optional = ["life"]'):
    (folder / "solve.sh").write_text(script)
    (folder / "mix.toml").write_text(MIX + SOLVER + settings)
    return rb.load_problem(folder / "mix.toml")


def command(folder, name, *words):
    return CliRunner().invoke(main, [name, str(folder / "mix.toml"), *words]).output


@needs_sh
@pytest.mark.parametrize(
    ("script", "further", "expected"),
    [
        ("echo cost = 2; echo life = 70", "", [2, 70]),
        ("echo cost = 2", "", [2, NAN]),
        ("echo '{\"cost\": 2}'", "", [2, NAN]),
        ("echo step cost; echo 1 2", "", [2, NAN]),
        ("echo cost = 2", 'read.life = { file = "fatigue.txt" }', [2, NAN]),
        ("echo cost = 2", "read.life = { pattern = 'cycles (\\S+)' }", [2, NAN]),
        ("echo cost = 2", 'read.life = { after = "FATIGUE", row = 1, column = 1 }', [2, NAN]),
        ("echo cost = 2; echo FATIGUE", 'read.life = { after = "FATIGUE", row = 1, column = 1 }', "cannot read"),
        ("echo cost = 2; printf 'life ='", "", "cannot read"),
        ("echo cost = 2; echo life = 1.5k", "", "cannot read"),
        ("echo cost = 2; echo life = nan", "", "the outputs were"),
        ("echo cost = 2; exit 1", "", "1"),
        ("echo cost = 2", 'success = ["done"]', "never reported"),
        ("echo life = 70", "", "cannot read"),
        ("echo 70", "", "cannot read"),
    ],
)
def test_an_optional_reading_is_missing_only_if_nothing_of_it_was_written(script, further, expected, tmp_path):
    simulator = program(tmp_path, script, f'optional = ["life"]\n{further}').simulator
    if isinstance(expected, str):
        with pytest.raises(RuntimeError, match=expected):
            simulator.call(np.array([0.5]), 0)
    else:
        outcome = simulator.call(np.array([0.5]), 0)
        assert_array_equal(outcome.usable_outputs, expected)


@needs_sh
def test_a_reading_that_is_not_listed_must_be_there(tmp_path):
    with pytest.raises(RuntimeError, match="no line 'life"):
        program(tmp_path, "echo cost = 2", "").simulator.call(np.array([0.5]), 0)
    with pytest.raises(ValueError, match=r"optional.*lfie"):
        program(tmp_path, "", 'optional = ["lfie"]')


@needs_sh
def test_failed_calls_count_once_their_missing_reading_is_made_optional(tmp_path):
    script = "echo cost = $1; case $1 in 0.[0-4]*) ;; *) echo life = 70;; esac"
    with rb.Campaign(program(tmp_path, script, ""), tmp_path / "mix.campaign", budget=8, method=Walk()) as campaign:
        points, outputs = campaign.run().evaluations
    is_short = points[:, 0] < 0.5
    assert 0 < is_short.sum() < 8 and np.isnan(outputs[is_short]).all()
    with rb.Campaign(program(tmp_path, script), tmp_path / "mix.campaign", method=Walk()) as campaign:
        assert_allclose(campaign.evaluations.outputs, np.c_[points, np.where(is_short, NAN, 70)])
    edited = program(tmp_path, script, 'optional = ["life"]\noutputs.life = "2 * life"')
    with rb.Campaign(edited, tmp_path / "mix.campaign", method=Walk()) as campaign:
        assert_allclose(campaign.evaluations.outputs, np.c_[points, np.where(is_short, NAN, 140)])
    assert "missing" in command(tmp_path, "check", "mix=0.2")


def test_tell_takes_a_missing_output_only_if_it_is_said_to_be_one(tmp_path):
    (tmp_path / "mix.toml").write_text(MIX)
    assert "--missing life" in command(tmp_path, "tell", "mix=0.4", "cost=2")
    assert "also said to be missing" in command(tmp_path, "tell", "mix=0.4", "cost=2", "life=3", "--missing", "life")
    assert "Recorded" in command(tmp_path, "tell", "mix=0.4", "cost=2", "--missing", "Life")
    with rb.Campaign(rb.load_problem(tmp_path / "mix.toml"), tmp_path / "mix.campaign") as campaign:
        assert_array_equal(campaign.evaluations.outputs, [[2, NAN]])


def test_an_edit_does_not_take_a_partial_call_for_one_that_it_has_spoilt(tmp_path):
    with rb.Campaign(stated(), tmp_path / "mix.campaign", budget=8, method=Walk()) as campaign:
        campaign.tell(campaign.ask(), {"cost": 2, "life": None})
    with rb.Campaign(stated(censored={"cost": (0, None)}), tmp_path / "mix.campaign", method=Walk()) as campaign:
        assert campaign.changes and not any("count as failed" in change for change in campaign.changes)


def stated(simulator=None, limit="life", **settings):
    goals = {"objective": rb.Minimize("cost"), "constraints": [rb.Limit(limit, lower=50)]}
    return rb.Problem(simulator, {"mix": rb.Box(0, 1)}, **goals, **settings)


@pytest.mark.parametrize("settings", [{"gradient": "returned"}, {"noise": "returned"}])
@pytest.mark.parametrize("companion", [None, NAN, 4.0])
def test_a_gradient_or_a_variance_goes_with_its_output(settings, companion):
    returned = {"cost": 2, "life": None}, {"cost": 0.5, "life": companion}
    problem = stated(lambda x: returned, **settings)
    row = Call(problem, 0).outcome(np.array([0.5]), 0).usable_outputs
    assert_array_equal(row, [2, NAN, 0.5, NAN])
    with rb.Campaign(problem, budget=12) as campaign:
        campaign.tell({"mix": 0.5}, returned)
        assert_array_equal(campaign.evaluations.outputs, [row])

    samples = rb.surrogate.Data.start(problem, 1).add(problem, jnp.array([0.5]), jnp.array(row)).samples(problem)
    assert samples.mask.tolist() == [[True], [False]]
    assert (samples.values[0, 0, -1] if problem.gradient else samples.noise[0, 0]) == 0.5


def test_a_nan_beside_a_gap_still_fails_the_call():
    problem = stated(lambda x: ({"cost": 2, "life": None}, {"cost": NAN, "life": None}), gradient="returned")
    assert Call(problem, 0).outcome(np.array([0.5]), 0).usable_outputs is None


def least_life(y):
    return jnp.nan_to_num(y["life"], nan=99)[1:].min()  # It would make a number of a gap.


@pytest.mark.parametrize("settings", [{}, {"limit": "least", "derived": {"least": least_life}}])
def test_arrays_may_be_missing_before_their_shapes_are_known(settings, tmp_path):
    told = [{"cost": 1, "life": None}, {"cost": None, "life": [70, 60, 80]}, {"cost": 3, "life": [90, 55, 65]}]
    expected = [[1, NAN, NAN, NAN, NAN], [NAN, 60, 70, 60, 80], [3, 55, 90, 55, 65]]
    problem = stated(**settings)
    points = [{"mix": mix} for mix in (0.1, 0.2, 0.3)]
    with rb.Campaign(problem, tmp_path / "mix.campaign", budget=12) as campaign:
        for point, outputs in zip(points, told, strict=True):
            campaign.tell(point, outputs)
        campaign.tell({"mix": 0.4}, {"cost": None, "life": [70, 60]})
        evaluations = campaign.evaluations
    assert_array_equal(evaluations.outputs, [*expected, [NAN] * 5])
    assert_array_equal(earlier.checked_data(problem, evaluations).outputs, evaluations.outputs)

    records = [{name: value for name, value in outputs.items() if value is not None} for outputs in told]
    assert_array_equal(earlier.checked_data(problem, (points, records)).outputs, expected)


def test_a_table_has_all_of_an_array_or_none(tmp_path):
    (tmp_path / "old.csv").write_text("mix,cost,life[0],life[1]\n0.1,1,,\n0.2,,60,70\n")
    assert_array_equal(rb.read_csv(tmp_path / "old.csv", stated()).outputs, [[1, NAN, NAN, NAN], [NAN, 60, 60, 70]])
    (tmp_path / "old.csv").write_text("mix,cost,life[0],life[1]\n0.1,1,60,\n")
    with pytest.raises(ValueError, match="row 2"):
        rb.read_csv(tmp_path / "old.csv", stated())


BEST = (4 * np.pi - np.arccos(-0.5 / 14)) / 14  # the least of the cost's minima beyond a mix of one half


def cost(mix):
    return np.sin(14 * mix) + 0.5 * mix


@pytest.mark.slow
def test_a_run_whose_first_calls_lack_an_array_or_a_number(tmp_path):
    def lazy(x):
        mix = x["mix"]
        outputs = {"cost": cost(mix), "life": 100 * (1 - mix) + np.array([5, 0, 9])}
        return outputs | ({"cost": None} if mix > 0.8 else {"life": None} if mix > 0.5 else {})

    data = [{"mix": mix} for mix in (0.05, 0.95)], [{"cost": cost(mix), "life": ""} for mix in (0.05, 0.95)]
    result = rb.minimize(stated(lazy), 20, data=data)
    (mixes,), outputs = result.evaluations.points.T, result.evaluations.outputs
    assert 0.5 < mixes[2] < 0.8 < mixes[3]
    assert result.x["mix"] == pytest.approx(BEST - 2 * np.pi / 14, abs=2e-3)
    assert [row for row, _ in result.errors] == [row for row in range(2, 22) if mixes[row] > 0.5]
    assert_allclose(outputs[:3, 0], cost(mixes[:3]))
    assert_allclose(outputs[3, 1:], 100 * (1 - mixes[3]) + np.array([0, 5, 0, 9]))
    assert np.asarray(result.model.data.partial)[:4].sum(0).tolist() == [3, 1]
    rb.save_model(tmp_path / "mix.model", result.model)
    assert_allclose(rb.load_model(tmp_path / "mix.model").predict([[0.05]])[0][0], [cost(0.05), 95], atol=0.05)
    rb.report(tmp_path / "report.html", result)


@pytest.mark.slow
def test_a_run_with_gradients_of_which_some_are_missing():
    def lazy(x):
        (mix,) = x
        if mix < 0.4:
            return [None, 0.5 - mix], [None, [-1]]
        return [cost(mix), 0.5 - mix], [[14 * np.cos(14 * mix) + 0.5], [-1]]

    result = rb.minimize(rb.Problem(lazy, rb.Box(0, 1), constraints=1, gradient="returned"), 14)
    assert result.errors and result.x[0] == pytest.approx(BEST, abs=2e-3)
