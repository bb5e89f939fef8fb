"""What was released keeps working: its names and flags, and the files that it wrote."""

import json
import runpy
import shutil
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrobust as rb
from jaxrobust._cli.commands import main

FOLDER = Path(__file__).parent / "data" / "release-1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
stored = types.SimpleNamespace(**runpy.run_path(FOLDER / "stored.py"))


def test_every_released_name_takes_the_released_arguments():
    now = stored.interface()
    assert [name for name in EXPECTED["interface"] if name not in now] == []
    for name, released in EXPECTED["interface"].items():
        if name.endswith("Status"):  # an enumeration has the signature that its version of Python gives it
            continue
        present = {parameter[0]: (place, *parameter[1:]) for place, parameter in enumerate(now[name])}
        for place, (parameter, kind, optional) in enumerate(released):
            found = present.pop(parameter)
            assert found[1] == kind and found[2] >= optional, (name, parameter)
            assert kind == "KEYWORD_ONLY" or found[0] == place, (name, parameter)
        assert not released or all(optional for _, _, optional in present.values()), name


def test_every_released_command_takes_the_released_flags():
    now = stored.commands(main)
    assert all(set(flags) <= set(now[name]) for name, flags in EXPECTED["commands"].items())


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
