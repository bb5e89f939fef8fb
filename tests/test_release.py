"""What was released keeps working: its names and flags, and the files that it wrote."""

import json
import operator
import runpy
import shutil
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrobust as rb
from jaxrobust._cli.commands import main
from jaxrobust._files import as_saved, codec
from jaxrobust._runners.study_identity import _described
from jaxrobust._statement import encode

FOLDER = Path(__file__).parent / "data" / "release-1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
stored = types.SimpleNamespace(**runpy.run_path(str(FOLDER / "stored.py")))

SECOND_FOLDER = FOLDER.with_name("release-2")
SECOND_EXPECTED = json.loads((SECOND_FOLDER / "expected.json").read_text())
SECOND_INTERFACE = json.loads((SECOND_FOLDER / "interface.json").read_text())
second = types.SimpleNamespace(**runpy.run_path(str(SECOND_FOLDER / "stored.py")))
offered = types.SimpleNamespace(**runpy.run_path(str(SECOND_FOLDER / "statements.py")))


def breaks(released, now):
    """The ways in which a call that was valid for the `released` parameters could fail with those of `now`."""
    places = {name: place for place, (name, _, _) in enumerate(now)}
    for place, (name, kind, was_optional) in enumerate(released):
        if name not in places:
            yield f"{name} is gone"
            continue
        _, kind_now, is_optional = now[places[name]]
        if kind_now != kind or (kind != "KEYWORD_ONLY" and places[name] != place):
            yield f"{name} is passed in another way"
        if was_optional and not is_optional:
            yield f"{name} is now required"
    released_names = [name for name, _, _ in released]
    for name, _, is_optional in now:
        if released and name not in released_names and not is_optional:
            yield f"{name} is new and required"


def assert_offers(released, now):
    assert [name for name in released if name not in now] == []
    assert [f"{name}: {how}" for name in released for how in breaks(released[name], now[name])] == []


def test_every_name_of_the_first_release_takes_its_arguments():
    # An enumeration has the signature that its version of Python gives it.
    released = {name: found for name, found in EXPECTED["interface"].items() if not name.endswith("Status")}
    assert_offers(released, stored.interface())


def test_every_name_and_member_of_the_second_release_takes_its_arguments():
    assert_offers(SECOND_INTERFACE["names"], offered.interface() | offered.returned_classes())


@pytest.mark.parametrize("released", [EXPECTED["commands"], SECOND_INTERFACE["commands"]], ids=["first", "second"])
def test_every_released_command_takes_the_released_flags(released):
    now = offered.commands(main)
    assert [(name, flag) for name, flags in released.items() for flag in flags if flag not in now[name]] == []


def test_every_stored_method_is_rebuilt_with_its_released_settings():
    for name, description in json.loads((SECOND_FOLDER / "methods.json").read_text()).items():
        method = codec.decode(description)
        assert isinstance(method, rb.methods.Method), name
        assert codec.difference(description, encode(method), name) is None


def test_every_stored_status_code_keeps_its_meaning():
    codes = json.loads((SECOND_FOLDER / "plate" / "study.json").read_text())["status_codes"]
    assert {name: int(rb.Status[name.upper()]) for name in codes} == codes


@pytest.mark.parametrize("name", ["worst", "cheap", "risk"])
def test_a_released_model_predicts_what_it_did(name, tmp_path):
    model = rb.load_model(FOLDER / f"{name}.model")
    rb.save_model(tmp_path / "again.model", model)
    for each in (model, rb.load_model(tmp_path / "again.model")):
        mean, std = each.predict(stored.PROBES[name])
        np.testing.assert_allclose(mean, EXPECTED[name][0], rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(std, EXPECTED[name][1], rtol=0.05, atol=1e-6)


def test_a_released_kriging_model_predicts_what_it_did():
    predicted = rb.kriging.predict(rb.load_model(FOLDER / "plain.model"), [[1.0]])
    np.testing.assert_allclose(predicted, EXPECTED["plain"], rtol=1e-4)


def test_a_released_campaign_opens_whole_and_resumes(tmp_path):
    with rb.Campaign(stored.WORST, shutil.copy(FOLDER / "worst.campaign", tmp_path)) as campaign:
        assert campaign.evaluations.points.tolist() == EXPECTED["points"]
        assert campaign.pending[15].tolist() == EXPECTED["pending"]
        result = campaign.run()
    assert result.calls == 24 and result.errors == ((4, "the rig jammed"),)
    assert result.evaluations.points[:16].tolist() == [*EXPECTED["points"], EXPECTED["pending"]]
    assert result.x[0] == pytest.approx(3, abs=0.02)


@pytest.mark.parametrize(("name", "problem", "budget"), [("bowl", stored.BOWL, 14), ("saddle", stored.WORST, 12)])
def test_a_released_study_opens_whole(name, problem, budget, tmp_path):
    folder = shutil.copytree(FOLDER / name, tmp_path / name)
    if json.loads((folder / "study.json").read_text())["written_by"]["jax"] != jax.__version__:
        pytest.skip("a study knows its simulator by the program that one version of JAX makes of it")
    runs = rb.study(problem, 2, budget, save=folder)
    assert runs.x.tolist() == EXPECTED[name]["x"]
    np.testing.assert_allclose(runs[1].model.predict([0.5, 0.5])[0], EXPECTED[name]["predicted"][0], rtol=1e-4)
    if name == "bowl":
        more = rb.study(problem, 3, budget, save=folder)
        assert more.x[:2].tolist() == EXPECTED[name]["x"] and more.calls[2] == budget
        assert rb.study(problem, 3, budget, save=folder).x.tolist() == more.x.tolist()


@pytest.mark.parametrize("name", ["plate", "tie", "joint"])
def test_a_named_model_of_the_second_release_predicts_what_it_did(name, tmp_path):
    model = rb.load_model(SECOND_FOLDER / f"{name}.model")
    rb.save_model(tmp_path / "again.model", model)
    for each in (model, rb.load_model(tmp_path / "again.model")):
        mean, std = each.predict(second.PROBES[name])
        np.testing.assert_allclose(mean, SECOND_EXPECTED[name][0], rtol=1e-5)
        np.testing.assert_allclose(std, SECOND_EXPECTED[name][1], rtol=0.05)


def assert_holds_the_released_runs(runs):
    expected = SECOND_EXPECTED["study"]
    assert {name: values.tolist() for name, values in runs.x.items()} == expected["x"]
    for name in ("value", "interval", "constraints"):
        assert getattr(runs, name).tolist() == expected[name]
    np.testing.assert_allclose(runs[1].model.predict(second.PROBES["plate"])[0], SECOND_EXPECTED["plate"][0], rtol=1e-5)


def test_a_named_study_of_the_second_release_is_read_whole():
    runs = rb.load_study(SECOND_FOLDER / "plate")
    assert_holds_the_released_runs(runs)
    assert runs[0].governing["life"]["load"] == pytest.approx(2)


def test_a_named_study_of_the_second_release_is_recognized_by_its_problem(tmp_path):
    folder = shutil.copytree(SECOND_FOLDER / "plate", tmp_path / "plate")
    if json.loads((folder / "study.json").read_text())["written_by"]["jax"] != jax.__version__:
        pytest.skip("a study knows its simulator by the program that one version of JAX makes of it")
    assert_holds_the_released_runs(rb.study(second.PLATE, 2, 16, save=folder))
    with pytest.raises(ValueError, match="different study"):
        rb.study(second.EDITED_PLATE, 2, 16, save=folder)


def test_an_edited_campaign_of_the_second_release_opens_whole(tmp_path):
    expected = SECOND_EXPECTED["campaign"]
    with rb.Campaign(second.EDITED_PLATE, shutil.copy(SECOND_FOLDER / "plate.campaign", tmp_path)) as campaign:
        assert campaign.changes == ()
        assert campaign.evaluations.points.tolist() == expected["points"]
        np.testing.assert_array_equal(campaign.evaluations.outputs, np.array(expected["outputs"], float))
        assert campaign.pending[16].tolist() == expected["pending"]


@pytest.mark.slow
def test_an_edited_campaign_of_the_second_release_resumes_under_its_new_limit(tmp_path):
    expected = SECOND_EXPECTED["campaign"]
    with rb.Campaign(second.EDITED_PLATE, shutil.copy(SECOND_FOLDER / "plate.campaign", tmp_path)) as campaign:
        result = campaign.run()
    assert result.calls == 20 and result.errors == ((3, "the rig jammed"),)
    assert result.evaluations.points[:16].tolist() == [*expected["points"], expected["pending"]]
    assert second.plate(result.x, {"load": 2})["life"] == pytest.approx(150, rel=0.02)


def test_replace_takes_the_fields_that_a_problem_had():
    def at_most_half(x):
        return x[0] - 0.5

    def stated(**settings):
        return rb.Problem(None, rb.Box(0, 1), rb.Normal(0, 1), **{"constraints": [rb.Chance(0.1)], **settings})

    problem = stated()
    assert problem.replace(objective=rb.Quantile(0.9)) == stated(objective=rb.Quantile(0.9))
    assert problem.replace(constraints=(rb.Chance(0.01),)) == stated(constraints=[rb.Chance(0.01)])
    assert stated(cheap_constraints=[at_most_half]).replace(cheap_constraints=()) == problem
    assert problem.replace(cheap_constraints=(at_most_half,)).cheap_constraints == (at_most_half,)
    with pytest.raises(ValueError, match="number of outputs"):
        problem.replace(constraints=())

    below = rb.Reliability(None, rb.Normal(0, 1), below=-2.0)
    assert below.replace(thresholds=(3.0,), sign=1.0) == rb.Reliability(None, rb.Normal(0, 1), above=3.0)


@pytest.mark.parametrize("preset", ["AKMCS.paper", "MiMaReK1.paper", "MiMaReK1.absorber_paper", "MiMaReK2.paper"])
def test_a_study_of_the_second_release_goes_on_with_the_preset_of_its_time(preset, tmp_path):
    released = codec.decode(json.loads((SECOND_FOLDER / "methods.json").read_text())[preset])
    header = json.loads((SECOND_FOLDER / "plate" / "study.json").read_text())
    header["study"]["method"] = _described(released)
    (tmp_path / "study.json").write_text(json.dumps(header))
    today = operator.attrgetter(preset)(rb.methods)()
    assert today != released
    assert as_saved(today, tmp_path) == released
    assert as_saved(today, tmp_path / "new") == today
