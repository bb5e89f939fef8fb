"""What an edit of the problem or the simulator does to a campaign's calls. None is lost, and none is relabelled."""

import functools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from campaign_toys import Walk
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrobust as rb
from jaxrobust._cli.commands import main

pytestmark = pytest.mark.default_precision
needs_shell = pytest.mark.skipif(shutil.which("sh") is None, reason="needs a POSIX shell")

HEAD = 'budget = 12\n[design]\nx = [0, 1]\n[objective]\nname = "y"\n[method]\nname = "OnePlusOne"\n[simulator]\n'
ECHO = HEAD + 'command = ["sh", "-c", "echo 0 errors; echo y = {{x}}; echo z = 7"]\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(text, name, *arguments, code=0):
    """Run a command on a problem file with this text."""
    Path("p.toml").write_text(text)
    options = ["--no-figure"] if name == "solve" else []
    result = CliRunner().invoke(main, [name, "p.toml", *options, *arguments], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.stderr if code else result.stdout


def opened(text, **options):
    Path("p.toml").write_text(text)
    return rb.Campaign(rb.load_problem("p.toml"), "p.campaign", **options)


def table(text, **options):
    """Return the points and the outputs of the campaign under a problem file with this text, as two vectors."""
    with opened(text, **options) as campaign:
        points, outputs = campaign.evaluations
    return points[:, 0], outputs[:, 0]


def calls_made():
    return len(list(Path("p.campaign.calls").iterdir()))


@needs_shell
@pytest.mark.parametrize("mistake", ['outputs.y = "sqrt(y - 2)"', 'failure = ["error"]', 'success = ["done"]'])
def test_undoing_a_mistaken_edit_restores_every_call(mistake):
    command(ECHO, "solve")
    x, y = table(ECHO)
    assert np.isnan(table(ECHO + mistake)[1]).all()
    assert "Undo the edit" in command(ECHO + mistake, "solve", code=1)
    shutil.rmtree("p.campaign.calls")
    command(ECHO, "solve")
    np.testing.assert_array_equal(table(ECHO), (x, y))
    assert not Path("p.campaign.calls").exists()


@needs_shell
@pytest.mark.parametrize(
    "mistake", ['outputs.y = "sqrt(y - 2)"', 'failure = ["error"]', 'output = "results"', 'outputs.y = "why"']
)
def test_calls_that_were_made_under_a_mistaken_reading_succeed_once_it_is_mended(mistake):
    command(ECHO + mistake, "solve", code=1)
    command(ECHO, "solve")
    x, y = table(ECHO)
    np.testing.assert_allclose(y, x, rtol=1e-11)
    assert len(x) == calls_made() == 12


@needs_shell
@pytest.mark.parametrize("repair", [False, True])
def test_a_program_that_crashed_or_was_replaced_stays_failed_whatever_it_printed(repair):
    crash = HEAD + f'command = ["sh", "-c", "echo error; echo y = 1; exit {0 if repair else 3}"]\n'
    command(crash + 'failure = ["error"]', "solve", "--budget", "4", code=1)
    assert np.isnan(table(ECHO if repair else crash)[1]).all()


@needs_shell
def test_any_series_of_formulas_gives_the_last_one_of_the_raw_readings():
    formulas = {
        "y": lambda x: x,
        "2 * y + z": lambda x: 2 * x + 7,
        "sqrt(y - 0.5)": lambda x: np.sqrt(np.where(x < 0.5, np.nan, x - 0.5)),
        "z - x": lambda x: 7 - x,
    }
    command(ECHO + 'outputs.y = "sqrt(y - 0.1)"', "solve")
    for formula in np.random.default_rng(0).choice(list(formulas), 12):
        x, y = table(ECHO + f'outputs.y = "{formula}"')
        np.testing.assert_allclose(y, formulas[formula](x), rtol=1e-8)
    assert calls_made() == 12


@needs_shell
def test_a_reading_from_another_place_is_refused_without_the_folders():
    command(ECHO, "solve")
    elsewhere = ECHO + "read.y = { pattern = 'z = (\\S+)' }"
    shutil.move("p.campaign.calls", "away")
    assert "call 1 has no reading of 'y', and no folder" in command(elsewhere, "solve", code=1)
    shutil.move("away", "p.campaign.calls")
    assert (table(elsewhere)[1] == 7).all()


@needs_shell
def test_a_told_outcome_is_never_replaced_by_the_folder_of_a_withdrawn_one():
    command(ECHO, "solve")
    command(ECHO, "withdraw", "--call", "1")
    command(ECHO, "tell", "--call", "1", "y=42")
    assert table(ECHO + 'failure = ["diverged"]')[1][-1] == 42


def test_a_call_that_lacks_one_output_counts_once_that_output_is_no_longer_needed():
    def problem(*limits):
        return rb.Problem(None, {"x": rb.Box(0, 1)}, objective=rb.Minimize("mass"), constraints=list(limits))

    limited = problem(rb.Limit("stress", upper=1))
    with rb.Campaign(limited, "c", budget=20) as campaign:
        campaign.tell({"x": 0.5}, {"mass": 3.0, "stress": np.nan})
    for each, outputs in ((problem(), [[3.0]]), (limited, [[np.nan, np.nan]])):
        with rb.Campaign(each, "c") as campaign:
            np.testing.assert_array_equal(campaign.evaluations.outputs, outputs)


@needs_shell
def test_commands_that_only_look_leave_the_file_as_it_is():
    command(ECHO, "solve")
    before = Path("p.campaign").read_bytes()
    edited = ECHO + 'outputs.y = "y + 100"'
    assert "the formula of y" in json.loads(command(edited, "status", "--json"))["history"][0]
    assert ",100." in command(edited, "export")
    assert json.loads(command(edited, "report", "--json"))["value"] > 100
    assert Path("p.campaign").read_bytes() == before


def test_an_edited_problem_cannot_be_told_under_a_running_driver():
    by_hand = HEAD.removesuffix("[simulator]\n")
    with opened(by_hand, budget=12) as campaign:
        campaign.tell([0.5], 1.0)
        wider = by_hand.replace("[0, 1]", "[0, 2]")
        assert "another version of the problem" in command(wider, "tell", "x=1.5", "y=2", code=1)
        assert "0 to 2" in command(wider, "status")
    command(wider, "tell", "x=1.5", "y=2")
    assert table(wider)[0].tolist() == [0.5, 1.5]


def beam(**units):
    def mass(x):
        return x["depth"]

    design = {"depth": rb.Box(1, 5)}
    limits = [rb.Limit("stress", upper=150)]
    load = {"load": rb.Box(500, 5000)}
    return rb.Problem(None, design, load, objective=rb.Minimize(mass), constraints=limits, units=units)


@pytest.mark.parametrize(
    ("name", "old", "new"), [("load", "N", "lbf"), ("stress", "MPa", "ksi"), ("depth", "mm", "Mm")]
)
def test_a_changed_unit_is_refused_even_by_way_of_no_unit(name, old, new):
    with rb.Campaign(beam(), "c", budget=30) as campaign:
        campaign.tell({"depth": 2, "load": 3000}, {"stress": 90})
    for units in ({name: old, "mass": "kg"}, {name: f" {old}", "mass": "t"}, {}):
        with rb.Campaign(beam(**units), "c") as campaign:
            assert campaign.changes == ()
    with pytest.raises(ValueError, match=f"{name} is stored in {old}, not in {new}"):
        rb.Campaign(beam(**{name: new}), "c", keep_results=True)


@needs_shell
def test_a_unit_may_change_with_the_formula_that_converts_it():
    command(ECHO.replace('name = "y"', 'name = "y"\nunit = "m"'), "solve")
    in_mm = ECHO.replace('name = "y"', 'name = "y"\nunit = "mm"')
    assert "y is stored in m, not in mm" in command(in_mm, "export", code=1)
    x, y = table(in_mm + 'outputs.y = "1000 * y"')
    np.testing.assert_allclose(y, 1000 * x, rtol=1e-11)


@needs_shell
def test_a_unit_that_no_stored_number_has_may_be_corrected():
    text = HEAD.replace('name = "y"', 'name = "y"\nunit = "MPa"') + 'command = ["sh", "-c", "echo y = 1.2 GPa"]'
    command(text, "solve", code=1)
    assert json.loads(command(text.replace("MPa", "GPa"), "solve", "--json"))["value"] == 1.2


IN_GPA = HEAD.replace('name = "y"', 'name = "y"\nunit = "{}"') + 'command = ["sh", "-c", "echo y = 1.2 GPa"]'


@needs_shell
def test_calls_that_failed_for_a_mistaken_unit_succeed_once_it_is_mended():
    command(IN_GPA.format("MPa"), "solve", code=1)
    made = calls_made()
    assert np.isnan(table(IN_GPA.replace('unit = "{}"', ""))[1]).all()
    assert table(IN_GPA.format("GPa"))[1].tolist() == [1.2] * made
    assert table(IN_GPA.format("kN/mm^2"))[1].tolist() == [1.2] * made


@needs_shell
def test_an_added_unit_is_checked_against_what_the_calls_printed():
    command(IN_GPA.replace('unit = "{}"', ""), "solve")
    with pytest.raises(ValueError, match="given in 'GPa', and the problem file states 'MPa'"):
        opened(IN_GPA.format("MPa"))
    with opened(IN_GPA.format("GPa")) as campaign:
        assert campaign.changes == ()


def scaled(x, modulus):
    return modulus * x[0]


def closure(modulus):
    calls = modulus

    def simulate(x):
        nonlocal calls
        calls += 1
        return modulus * x[0]

    return simulate


@pytest.mark.parametrize("make", [closure, lambda modulus: functools.partial(scaled, modulus=modulus)])
def test_another_value_that_a_function_holds_is_reported(caplog, make):
    for modulus in (200, 200, 70):
        assert not caplog.text
        with rb.Campaign(rb.Problem(make(modulus), rb.Box(0, 1)), "c", budget=4, method=Walk()) as campaign:
            campaign.run()
    assert "has another value for modulus;" in caplog.text


def test_another_number_of_fidelities_is_refused():
    with rb.Campaign(rb.Problem(None, rb.Box(0, 1), fidelities=[1, 10]), "c", budget=30) as campaign:
        campaign.tell([0.5, 1], 2.0)
    with pytest.raises(ValueError, match="fidelities is 2, not 3"):
        rb.Campaign(rb.Problem(None, rb.Box(0, 1), fidelities=[1, 3, 10]), "c")


def test_renaming_the_entries_of_a_returned_array_is_a_change_of_the_simulator():
    def problem(*outputs):
        return rb.Problem(np.sin, rb.Box([0, 0], 1), objective=rb.Minimize("a"), names={"outputs": outputs})

    with rb.Campaign(problem("a", "b"), "c", budget=30, method=Walk()) as campaign:
        campaign.tell(campaign.ask(), [1.0, 2.0])
    with pytest.raises(ValueError, match="the names of the entries"):
        rb.Campaign(problem("b", "a"), "c")


CASES = {"cruise": {"lift": 1, "drag": 2}, "gust": {"lift": 3, "drag": 1}, "landing": {"lift": 2, "drag": 4}}
ALLOYS = ["steel", "brass", "titanium"]


def wing(cases, alloys=ALLOYS):
    return rb.Problem(None, {"alloy": rb.Choice(alloys)}, {"case": rb.Scenarios(cases)}, objective=rb.Minimize("y"))


def some_of(names):
    return st.lists(st.sampled_from(list(names)), min_size=2, unique=True)


@settings(max_examples=15)
@given(st.lists(st.tuples(some_of(ALLOYS), some_of(CASES)), min_size=2, max_size=4))
def test_a_call_keeps_its_options_however_they_are_added_removed_and_reordered(tmp_path_factory, edits):
    path = tmp_path_factory.mktemp("options") / "c"
    told = []
    for alloys, cases in edits:
        with rb.Campaign(wing({name: CASES[name] for name in cases}, alloys), path, budget=30) as campaign:
            told.append({"alloy": alloys[-1], "case": cases[0], "y": len(told)})
            campaign.tell({"alloy": alloys[-1], "case": cases[0]}, {"y": told[-1]["y"]})
            found = [campaign.variables(point) | {"y": y} for point, (y,) in zip(*campaign.evaluations, strict=True)]
        assert found == [row for row in told if row["alloy"] in alloys and row["case"] in cases]


@pytest.mark.parametrize("gust", [{"lift": 3, "drag": 1.5}, {"drag": 3, "lift": 1}])
def test_a_load_case_cannot_come_back_with_other_contents(gust):
    with rb.Campaign(wing(CASES), "c", budget=30) as campaign:
        campaign.tell({"alloy": "steel", "case": "gust"}, {"y": 95})
    rb.Campaign(wing({name: CASES[name] for name in ("cruise", "landing")}), "c").close()
    with pytest.raises(ValueError, match="the case 'gust' of case has other contents"):
        rb.Campaign(wing(CASES | {"gust": gust}), "c")


class DiscreteWalk(Walk):
    handles = ("discrete variables",)


@pytest.mark.parametrize(
    ("wide", "narrow", "allowed"),
    [(rb.Integer(2, 9), rb.Integer(6, 9), {6, 7, 8, 9}), (rb.Levels([2, 3, 5, 8, 9]), rb.Levels([3, 8, 9]), {3, 8, 9})],
)
def test_a_narrowed_variable_sets_calls_aside_until_it_is_widened_again(wide, narrow, allowed):
    calls = []

    def panel(x):
        calls.append(x["ribs"])
        return {"mass": x["ribs"]}

    def problem(ribs):
        return rb.Problem(panel, {"ribs": ribs}, objective=rb.Minimize("mass"))

    with rb.Campaign(problem(wide), "c", budget=10, method=DiscreteWalk(0.5)) as campaign:
        campaign.run()
    assert 2 in calls
    with rb.Campaign(problem(narrow), "c", budget=16) as campaign:
        assert "set aside" in campaign.changes[-1]
        campaign.ask()
        campaign.tell(None, error="skipped", call=11)
    with rb.Campaign(problem(narrow), "c") as campaign:
        result = campaign.run()
        assert campaign.evaluations.points[np.arange(16) != 10, 0].tolist() == calls
    assert set(calls[10:]) <= allowed
    assert result.x["ribs"] == result.value == min(allowed & set(calls))
    with rb.Campaign(problem(wide), "c") as campaign:
        result = campaign.run()
    assert (result.value, result.calls, len(calls)) == (2, 16, 15)


EDITS_ITS_MESH = "cat mesh; test {{call}} = 4 && echo y = 2 > {{here}}/mesh; true"


@needs_shell
@pytest.mark.parametrize("keep", [False, True])
def test_a_file_that_is_edited_during_a_run_stops_it_and_loses_no_call(keep):
    text = HEAD + f'files = ["mesh"]\ncommand = ["sh", "-c", "{EDITS_ITS_MESH}"]'
    Path("mesh").write_text("y = 1")
    assert "edited during the run: the file mesh" in command(text, "solve", code=1)
    assert "the file mesh" in command(text, "solve", code=1)
    if not keep:
        Path("mesh").write_text("y = 1")
    with opened(text, keep_results=keep) as campaign:
        assert campaign.evaluations.outputs.ravel().tolist() == [1] * (4 if keep else 3)
        assert list(campaign.pending) == ([] if keep else [4])


@needs_shell
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("run", '"sh", "PATH"'),
        ("run", '"PATH"'),
        ("run", '"sh", "../../run"'),
        ("run.sh", '"sh", "-c", "cd . && sh \'PATH\'; true"'),
        ("run.sh", '"sh", "-c", "sh ${0#--script=}", "--script=PATH"'),
        ("run.sh", '"sh", "-c", "sh {{here}}/run.sh"'),
    ],
)
def test_a_script_that_is_named_by_its_path_is_part_of_the_simulator(name, words):
    script = Path(name).resolve()
    first_line = "#!/bin/sh\n" if words == '"PATH"' else ""
    script.write_text(f"{first_line}echo y = 1")
    script.chmod(0o755)
    text = HEAD + f"command = [{words.replace('PATH', str(script))}]"
    command(text, "solve")
    script.write_text(f"{first_line}echo y = 2")
    assert f"the file {name}" in command(text, "solve", "--budget", "14", code=1)


@needs_shell
@pytest.mark.parametrize("folder_of_log", ["{{here}}", "FULL"])
def test_a_log_that_is_named_by_its_path_is_reported_once_and_stops_nothing(caplog, folder_of_log):
    Path("calls.log").write_text("")
    log = folder_of_log.replace("FULL", str(Path.cwd())) + "/calls.log"
    command(HEAD + f'command = ["sh", "-c", "echo {{{{call}}}} >> $0; echo y = 1", "{log}"]', "solve")
    assert len(Path("calls.log").read_text().split()) == 12
    assert caplog.text.count("the command names calls.log, which changed") == 1


@needs_shell
def test_a_template_whose_columns_have_moved_is_reported(caplog):
    text = HEAD + 'command = ["cat", "deck"]\ntemplates = ["deck"]'
    for deck in ("y = {{x}}", "y = {{x}}  \n", "y =    {{x}}"):
        assert "spacing" not in caplog.text
        Path("deck").write_text(deck)
        command(text, "solve")
    assert "the spacing in the template deck has changed" in caplog.text
