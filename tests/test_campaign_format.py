"""Campaign format 3: what it can hold, the migrations to it, and files that are empty or damaged."""

import contextlib
import json
import runpy
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from campaign_toys import problem
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import jaxrobust as rb
from jaxrobust._campaign import Observer, last_verification
from jaxrobust._campaign.entries import Entry, Origin, Readout
from jaxrobust._campaign.store import Store
from jaxrobust._cli import main

pytestmark = pytest.mark.default_precision

DATA = Path(__file__).parent / "data"
FIRST = runpy.run_path(str(DATA / "release-1" / "stored.py"))
SECOND = runpy.run_path(str(DATA / "release-2" / "stored.py"))
MORE = runpy.run_path(str(DATA / "campaigns-2" / "stored.py"))
RELEASED = [("release-1/worst.campaign", FIRST["WORST"]), ("release-2/plate.campaign", SECOND["EDITED_PLATE"])]


def sql(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


values = st.floats() | arrays.arrays(float, arrays.array_shapes(min_dims=1, min_side=0))


@given(st.dictionaries(st.text(), values, max_size=3), st.dictionaries(st.text(), values, max_size=3))
def test_any_named_numbers_and_arrays_come_back_exactly(outputs, readings):
    entry = Entry(1, np.array([0.1]), Readout(1, outputs, readings, None), Origin.SIMULATOR, False)
    with contextlib.closing(Store(None)) as store:
        store.create_tables()
        store.add_entries([entry])
        (stored,) = store.entries().values()
    journalled = Entry.from_json(json.loads(json.dumps(entry.as_json(), allow_nan=False)))
    for found in (stored.readout, journalled.readout):
        for before, after in ((outputs, found.outputs), (readings, found.readings)):
            assert list(after) == list(before)
            for name, value in before.items():
                np.testing.assert_array_equal(after[name], value, strict=True)


@pytest.mark.parametrize(("name", "stated"), RELEASED, ids=["format 1", "format 2"])
def test_a_migration_keeps_every_row_and_happens_only_when_a_driver_opens_the_file(name, stated, tmp_path):
    path = Path(shutil.copy(DATA / name, tmp_path))
    original = path.read_bytes()
    with Observer(stated, path) as observer:
        observed = observer.evaluations
    with pytest.raises(ValueError, match="the seed is"):
        rb.Campaign(stated, path, seed=77)
    assert path.read_bytes() == original

    queries = ["SELECT * FROM asks", "SELECT position, call, point, error, time FROM evaluations"]
    queries += ["SELECT * FROM history"] if "release-2" in name else []
    before = [sql(path, query) for query in queries]
    outputs = [json.loads(text or "null") for (text,) in sql(path, "SELECT outputs FROM evaluations")]
    for _ in range(2):
        with rb.Campaign(stated, path) as campaign:
            assert campaign.changes == ()
            np.testing.assert_array_equal(np.hstack(campaign.evaluations), np.hstack(observed))
    assert [None if np.isnan(row).all() else row.tolist() for row in observed.outputs] == outputs
    assert [sql(path, query) for query in queries] == before
    assert sql(path, "PRAGMA user_version") == [(3,)]


def test_an_edit_is_found_across_the_migration(tmp_path):
    with rb.Campaign(SECOND["PLATE"], shutil.copy(DATA / RELEASED[1][0], tmp_path)) as campaign:
        assert campaign.changes == ("the limits: life at least 150 h became life at least 100 h",)
    in_inches = SECOND["EDITED_PLATE"].replace(units=(("width", "in"),))
    with pytest.raises(ValueError, match="width is stored in mm, not in in"):
        rb.Campaign(in_inches, shutil.copy(DATA / RELEASED[1][0], tmp_path))


def test_an_outcome_that_format_2_left_in_its_journal_is_taken_in(tmp_path):
    path = shutil.copy(DATA / RELEASED[1][0], tmp_path)
    ((point,),) = sql(path, "SELECT point FROM asks WHERE call = 16")
    Path(f"{path}.outcomes").write_text(f"\n[1, 16, {point}, [4.5, 160.0], null, null]\n0], null]\n\n")
    with rb.Campaign(SECOND["EDITED_PLATE"], path) as campaign:
        assert not campaign.pending
        assert campaign.evaluations.outputs[-1].tolist() == [4.5, 160.0]


def test_load_cases_of_format_2_are_checked_and_may_be_added_to(tmp_path):
    cases = MORE["CASES"]
    path = shutil.copy(DATA / "campaigns-2" / "wing.campaign", tmp_path)
    for other in (cases | {"gust": [3, 2]}, {"cruise": cases["cruise"], "landing": [2, 4]}):
        with pytest.raises(ValueError, match="one of those is missing or has other contents"):
            rb.Campaign(MORE["wing"](other), path)
    with rb.Campaign(MORE["wing"]({"landing": [2, 4]} | cases, ["brass", "steel"]), path) as campaign:
        points, outputs = campaign.evaluations
        assert [campaign.variables(point) for point in points] == MORE["POINTS"]
    assert outputs.tolist() == [[80], [95]]


@pytest.mark.parametrize("power", [2, 3])
def test_closed_forms_of_format_2_are_known_by_their_values(power):
    with Observer(MORE["tank"](power), DATA / "campaigns-2" / "tank.campaign") as observer:
        edited = ("the closed-form objective or constraints give other values",)
        assert observer.changes == (() if power == 2 else edited)


@pytest.mark.skipif(shutil.which("awk") is None, reason="needs awk")
def test_a_program_of_format_2_keeps_its_readings_and_its_verification(tmp_path, monkeypatch):
    def command(*words):
        result = CliRunner().invoke(main, [words[0], "tie.toml", *words[1:]], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    monkeypatch.chdir(shutil.copytree(DATA / "campaigns-2", tmp_path / "copy"))
    with Observer(rb.load_problem("tie.toml"), "tie.campaign") as observer:
        assert observer.changes == ()
        assert last_verification(observer.record).verdict == "borne out"
    assert "borne out" in command("verify", "--budget", "4")
    assert not Path("tie.campaign.calls").exists(), "the verifying calls were made again"
    Path("tie.toml").write_text(Path("tie.toml").read_text().replace("- 150", "- 140"))
    table = np.genfromtxt(command("export").splitlines(), delimiter=",", names=True)
    np.testing.assert_allclose(table["excess"], 1500 / table["area"] - 140, atol=1e-3)


@pytest.fixture
def path(tmp_path):
    """A campaign with a few evaluations."""
    path = tmp_path / "run.campaign"
    rb.Campaign(problem(), path, budget=20, data=([[0, 0], [1, 1]], [4.0, 5.0])).close()
    return path


@pytest.mark.parametrize(
    "damage",
    [
        "DROP TABLE evaluations",
        "DELETE FROM settings",
        "DELETE FROM settings WHERE name = 'budget'",
        "DELETE FROM recipes",
        "UPDATE settings SET value = '{' WHERE name = 'statement'",
        "UPDATE settings SET value = '{}' WHERE name = 'statement'",
        "UPDATE evaluations SET point = '[1]'",
        "UPDATE evaluations SET outputs = 'abc'",
        lambda content: content[: len(content) // 2],
        lambda content: content[:50],
        lambda content: content[:4096] + bytes(len(content) - 4096),
    ],
)
@pytest.mark.parametrize("kind", [rb.Campaign, Observer])
def test_a_damaged_file_says_so_and_is_left_alone(path, damage, kind):
    if callable(damage):
        path.write_bytes(damage(path.read_bytes()))
    else:
        sql(path, damage)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="damaged"):
        kind(problem(), path, budget=20)
    assert path.read_bytes() == before


def test_an_empty_file_says_so_and_starts_anew_only_without_a_trace_of_calls(path, caplog):
    path.write_bytes(b"")
    with pytest.raises(ValueError, match="is empty"):
        rb.Campaign(problem(), path)
    Path(f"{path}.calls/0001").mkdir(parents=True)
    with pytest.raises(ValueError, match="is empty"):
        rb.Campaign(problem(), path, budget=20)
    shutil.rmtree(f"{path}.calls")
    rb.Campaign(problem(), path, budget=20).close()
    assert "is empty, so a new campaign starts" in caplog.text


def test_a_new_campaign_that_is_refused_leaves_no_file(tmp_path):
    with pytest.raises(ValueError, match="needs a budget"):
        rb.Campaign(problem(), tmp_path / "new.campaign")
    assert not (tmp_path / "new.campaign").exists()


@pytest.mark.parametrize("missing", [1, 8, 100])
def test_a_file_that_lacks_its_last_bytes_is_refused(tmp_path, missing):
    problem = rb.Problem(None, rb.Box(0, 1))
    path = tmp_path / "cut.campaign"
    with rb.Campaign(problem, path, budget=30) as campaign:
        campaign.tell([0.5], 2.0)
    path.write_bytes(path.read_bytes()[:-missing])
    with pytest.raises(ValueError, match="is damaged"):
        rb.Campaign(problem, path)
