"""A problem file that reduces an array keeps its one number, while the method is told the entries."""

import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import jaxrobust as rb
from jaxrobust._runners import reduced

pytestmark = [pytest.mark.default_precision, pytest.mark.skipif(sys.platform == "win32", reason="needs awk")]

# The largest entry in size is least where three of them tie. With more = 1, a high a gives a further entry.
SOLVER = """BEGIN {
    for (i = 0; i < 7 + (more && a > 0.8); i++) printf "%d %.17g\\n", i, exp(i / 6) - 2 * a - 3 * b * i / 6
}"""
FIT = """
[design]
a = [0, 1]
b = [0, 1]
[objective]
{objective}
[simulator]
command = ["awk", "-v", "a={{{{a}}}}", "-v", "b={{{{b}}}}", "-v", "more={more}", "-f", "{{{{here}}}}/solver.awk"]
read.misfit = {{ column = 2, reduce = "max-abs" }}
{formulas}
"""
PLACES = np.arange(7) / 6


def load(folder, objective='name = "misfit"', formulas="", more=0):
    (folder / "solver.awk").write_text(SOLVER)
    (folder / "p.toml").write_text(FIT.format(objective=objective, formulas=formulas, more=more))
    return rb.load_problem(folder / "p.toml")


def residuals(point):
    return np.exp(PLACES) - 2 * point[0] - 3 * point[1] * PLACES


class Spy:
    """Stands for a stepper, and notes the rows that it is told."""

    def __init__(self, plan, seed, data):
        self.shapes = plan.problem.shapes
        self.told = [] if data is None else list(data.outputs)
        self.asks = 0

    def ask(self, pending):
        self.asks += 1

    def tell(self, point, outputs):
        self.told.append(outputs)


def stepped(monkeypatch, problem, points):
    """The stepper that is in use after these calls. A point of None is a call that failed."""
    monkeypatch.setattr(reduced, "Stepper", Spy)
    stepper = reduced.ReducedStepper(reduced.Plan(problem, rb.methods.EGO(), 9, 0), 0, None, ())
    for point in points:
        stepper.ask(None)
        if point is None:
            stepper.tell(np.zeros(2), np.array([np.nan]))
        else:
            outcome = problem.simulator.call(np.array(point), None)
            stepper.tell(outcome.point, outcome.outputs, outcome.readings)
    assert stepper._stepper.asks == len(stepper._stepper.told) == len(points)
    return stepper._stepper


@pytest.mark.parametrize(
    ("objective", "formulas", "expected"),
    [
        ('name = "misfit"', "", lambda entries: entries),
        ('name = "y"', 'outputs.y = "10 * misfit - a"', lambda entries: 10 * entries - 0.25),
        ('name = "y"\nmaximize = true', 'outputs.y = "2 - misfit"', lambda entries: 2 - entries),
        ('name = "misfit"\nmaximize = true', "", None),
        ('name = "y"', 'outputs.y = "(misfit - 9)^2"', None),
    ],
)
def test_an_output_gains_entries_only_if_it_is_the_worst_of_them(tmp_path, monkeypatch, objective, formulas, expected):
    failed, row = stepped(monkeypatch, load(tmp_path, objective, formulas), [None, (0.25, 0.5)]).told
    assert np.isnan(failed).all() and len(failed) == len(row)
    either_sign = np.concatenate([residuals((0.25, 0.5)), -residuals((0.25, 0.5))])
    np.testing.assert_allclose(row[1:], [] if expected is None else expected(either_sign), atol=1e-12)


def test_entries_whose_number_changes_go_for_good_and_fail_no_call(tmp_path, monkeypatch):
    problem = load(tmp_path, more=1)
    points = [(0.25, 0.5), (0.9, 0.9), (0.3, 0.1)]
    assert stepped(monkeypatch, problem, points[:1]).shapes == (("misfit", (14,)),)
    stepper = stepped(monkeypatch, problem, points)
    assert stepper.shapes == ()
    np.testing.assert_array_equal(stepper.told, [problem.simulator(point) for point in points])


@pytest.mark.slow
def test_the_entries_find_the_kink_and_a_campaign_resumes_exactly(tmp_path):
    problem = load(tmp_path)
    sides = np.vstack([np.c_[-2 + 0 * PLACES, -3 * PLACES], np.c_[2 + 0 * PLACES, 3 * PLACES]])
    best = optimize.linprog([0, 0, 1], np.c_[sides, -np.ones(14)], np.concatenate([-np.exp(PLACES), np.exp(PLACES)]))
    whole = rb.minimize(problem, 16)
    assert whole.evaluations.outputs.shape == (16, 1) and whole.model.predict(whole.x)[0].shape == (1,)
    assert np.abs(residuals(whole.x)).max() == pytest.approx(best.fun, rel=1e-3)

    with rb.Campaign(problem, tmp_path / "c", budget=16) as campaign:
        campaign.run(callback=lambda progress: progress.calls >= 11)
    shutil.copy(tmp_path / "c", tmp_path / "replayed")
    with closing(sqlite3.connect(tmp_path / "replayed")) as database, database:
        database.execute("DELETE FROM cache")
    for name in ("c", "replayed"):
        with rb.Campaign(problem, tmp_path / name) as campaign:
            np.testing.assert_array_equal(campaign.run().evaluations.points, whole.evaluations.points)

    with rb.Campaign(problem, tmp_path / "c", budget=18) as campaign:  # A value that is told has no entries.
        campaign.tell([0.5, 0.5], np.abs(residuals((0.5, 0.5))).max())
        result = campaign.run()
    assert result.calls == 18 and not result.errors and result.value <= whole.value * 1.001
    rb.save_model(tmp_path / "m", whole.model)
    np.testing.assert_allclose(rb.load_model(tmp_path / "m").predict(whole.x), whole.model.predict(whole.x))


def released_campaign(folder):
    """The second release was told four calls of the file that `load` writes, and left this campaign."""
    return shutil.copy(Path(__file__).parent / "data" / "campaigns-2" / "misfit.campaign", folder / "p.campaign")


def test_a_released_campaign_opens_unchanged(tmp_path):
    with rb.Campaign(load(tmp_path), released_campaign(tmp_path)) as campaign:
        points, outputs = campaign.evaluations
        assert campaign.changes == () and outputs.shape == (4, 1)
    np.testing.assert_allclose(outputs[:, 0], [np.abs(residuals(point)).max() for point in points])


@pytest.mark.slow
def test_a_released_campaign_goes_on_with_the_one_number_that_its_calls_have(tmp_path):
    with rb.Campaign(load(tmp_path), released_campaign(tmp_path)) as campaign:
        before = campaign.evaluations.outputs
        result = campaign.run()
    np.testing.assert_array_equal(result.evaluations.outputs[:4], before)
    assert result.calls == 16 and not result.errors and result.value < before.min()
