import concurrent.futures as futures
import json
import sys
import time

import numpy as np
import psutil
import pytest
from campaign_toys import Walk, wait_until
from hypothesis import given
from hypothesis import strategies as st

import jaxrobust as rb
from jaxrobust._calls.calls import CallNotMade
from jaxrobust._simulators.external import CallFailed
from jaxrobust._simulators.named_values import read_values
from jaxrobust._simulators.readings import Wanted
from jaxrobust._simulators.templates import Template


@pytest.fixture
def program(tmp_path):
    """A problem whose simulator is a Python script, run as an external command from an awkward folder."""
    (folder := tmp_path / "мой проект $HOME; x").mkdir()

    def make(script, *arguments, extra="", **files):
        for name, content in {"solver": script, **files}.items():
            (folder / name).write_text(content, "utf-8")
        command = json.dumps([sys.executable, "-IS", "{{here}}/solver", *arguments])
        content = f"[design]\nx1 = [-2, 2]\nx10 = [-1, 3]\n[simulator]\ncommand = {command}\n{extra}"
        (folder / "p.toml").write_text(content, "utf-8")
        return rb.load_problem(folder / "p.toml")

    make.folder = folder
    return make


def test_a_campaign_gives_each_call_a_folder_and_keeps_its_logs(program):
    script = "import sys\na, b = map(float, input().split())\nprint('note', file=sys.stderr)\n"
    script += "open('out', 'w').write(f'sum = {a + b * float(open(\"gain\").read())!r}')"
    extra = (
        "templates.deck = 'deck.in'\nstdin = 'deck'\nfiles = ['gain']\noutput = 'out'\noutputs.objective = 'sum - x1'"
    )
    problem = program(script, extra=extra, gain="2", **{"deck.in": "{{x1}} {{ X10 }}\n"})
    with rb.Campaign(problem, program.folder / "run", budget=6, method=Walk()) as campaign:
        points, outputs = campaign.run(workers=2).evaluations
    np.testing.assert_array_equal(outputs[:, 0], points[:, 0] + 2 * points[:, 1] - points[:, 0])
    folders = sorted((program.folder / "run.calls").iterdir())
    assert [folder.name for folder in folders] == [f"000{i}" for i in range(1, 7)]
    assert all((folder / "stderr.log").read_text() == "note\n" for folder in folders)


def test_arguments_reach_the_program_as_they_are(program):
    words = ["$(touch a)", "; b", "*", "two words", "{0}", "%s"]
    problem = program("import sys, json\njson.dump(sys.argv[1:], open('seen', 'w'))\nprint(1)", *words, "-x={{x10}}")
    assert problem.simulator([0.0, 0.1]) == [1]
    assert json.loads(next(program.folder.glob("*.calls/*/seen")).read_text()) == [*words, "-x=0.1"]


@pytest.mark.parametrize(
    ("script", "extra", "cause"),
    [
        ("print('objective = 1')\nraise SystemExit('mesh is inverted')", "", "code 1.*mesh is inverted"),
        ("import os\nos.kill(os.getpid(), 9)", "", "signal 9|code 9"),
        ("print('objective = nan')", "", "nan"),
        ("print('objective = -Infinity')", "", "-inf"),
        ("print('done in 3 s')", "", "no line 'objective = <number>'"),
        ("print('objective = 1')", "output = 'results'", "wrote no results"),
    ],
)
def test_failures_name_their_cause_and_their_logs(program, script, extra, cause):
    with pytest.raises(CallFailed, match=f"({cause}).*logs in"):
        program(script, extra=extra).simulator([0.0, 0.0])


def test_a_script_named_without_its_folder_gets_a_hint(tmp_path):
    (tmp_path / "tank.py").write_text("print(1)")
    (tmp_path / "p.toml").write_text(f"[design]\na = [0, 1]\n[simulator]\ncommand = ['{sys.executable}', 'tank.py']")
    with pytest.raises(CallFailed, match=r"write \{\{here\}\}/tank.py"):
        rb.load_problem(tmp_path / "p.toml").simulator([0.0])


def test_a_missing_program_is_refused_before_any_call(program):
    program("")
    (program.folder / "p.toml").write_text("[design]\na = [0, 1]\nb = [0, 1]\n[simulator]\ncommand = './absent'")
    with pytest.raises(FileNotFoundError, match="absent"):
        rb.minimize(rb.load_problem(program.folder / "p.toml"), 6, method=Walk())


STUBBORN = """
import os, signal, subprocess, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
sleep = [sys.executable, '-IS', '-c', 'import time; time.sleep(600)']
children = [subprocess.Popen(sleep, start_new_session=own).pid for own in (False, True)]
open('draft', 'w').write(' '.join(map(str, [os.getpid(), *children])))
os.rename('draft', 'pids')
time.sleep(600)
"""


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("timeout", [True, False])
def test_a_timeout_or_an_interrupt_ends_the_child_processes(program, monkeypatch, timeout):
    from jaxrobust._simulators import processes

    def started():
        return list(program.folder.glob("*.calls/*/pids"))

    # The clock passes the timeout only once the children exist.
    monkeypatch.setattr(
        processes,
        "time",
        type(
            "Clock",
            (),
            {"monotonic": lambda: time.monotonic() / 1e3 + 100 * bool(timeout and started()), "sleep": time.sleep},
        ),
    )
    monkeypatch.setattr(processes, "GRACE", 1e-4)
    session = program(STUBBORN, extra="timeout = 30").simulator.session()
    with futures.ThreadPoolExecutor(1) as pool:
        call = pool.submit(session.call, np.zeros(2), 0)
        wait_until(started)
        if not timeout:
            session.stop()
        error = call.exception()
    assert "timed out after 30 s" in str(error) if timeout else isinstance(error, CallNotMade)
    pids = [int(pid) for pid in started()[0].read_text().split()]
    wait_until(lambda: not any(map(alive, pids)))
    assert len(pids) == 3


@given(st.floats(-1e300, 1e300), st.floats(-1e300, 1e300))
def test_templates_fit_twenty_characters_with_a_sign_and_keep_twelve_digits(a, b):
    filled = Template("x1 {x1} {{x10}} {{x1}}", ["x1", "x10"], "deck").fill({"x1": a, "x10": b}).split()
    assert filled[:2] == ["x1", "{x1}"] and max(map(len, filled)) <= 19
    assert [float(filled[2]), float(filled[3])] == pytest.approx([b, a], rel=1e-11, abs=0)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8"])
def test_templates_keep_their_bytes(tmp_path, encoding):
    (tmp_path / "in").write_bytes("µ \\1 {% x %}\r\n{{a:8.2f}}|\r\n".encode(encoding))
    Template.read(tmp_path / "in", ["a"]).write(tmp_path / "out", {"a": 1.0})
    assert (tmp_path / "out").read_bytes() == "µ \\1 {% x %}\r\n    1.00|\r\n".encode(encoding)


@pytest.mark.parametrize(
    "output",
    [
        "f = 1.5\ng1 = -2e-120",
        "step 1: f = 9\nG1: -0.2-119\nf = 1.5D+00 kg\nF = 3\ng10 = 7\nmax f = 8\nref = 4",
        "f=1.5,g1=-2e-120;",
        "f [mm] = 1,5\r\ng1 = \u22122,0E-120\r\n".encode("utf-16"),
        '{"g1": [-2e-120], "note": "x", "f": 1.5}',
        '{\n "f": 1.5,\n "g1": -2e-120\n}',
        "Results\nt;g1;f\n0;1;1\n1;-2e-120;1,5\n",
        " 1.5\n -2e-120\n",
        "[1.5, -2e-120]",
        "\x1b[1mf\x1b[0m = \x1b[32m1.5\x1b[0m\ng1 = -2e-120",
        b"\xe9tat\nf = 1.5\ng1 = -2e-120",
    ],
)
def test_outputs_as_programs_write_them(output):
    found = read_values(output.encode() if isinstance(output, str) else output, [Wanted("f"), Wanted("g1")])
    assert [reading.value for reading in found] == [1.5, -2e-120]


@pytest.mark.parametrize(
    "output",
    ["f = 1.5k", "f = 1,500", "f = 1 500.5", "f = 1\nf = diverged", "f = 1\nf =", "1 2", "", "ref = 1", "f = 1.2.3"],
)
def test_doubtful_outputs_are_not_guessed(output):
    with pytest.raises(ValueError, match=r"line|empty"):
        read_values(output.encode(), [Wanted("f")])


def test_a_bound_too_wide_for_its_field_is_refused_before_any_call(program):
    problem = program("print(1)", extra="templates = ['card']", card="{{x1:4.2f}}{{x10:5.2f}}\n")
    with pytest.raises(ValueError, match=r"card, line 1: \{\{x1:4.2f\}\} would be -2.00, which needs 5 columns"):
        rb.minimize(problem, 6, method=Walk())
    with pytest.raises(CallNotMade, match="needs 5 columns"):
        problem.simulator([-1.0, 0.0])
    assert not list(program.folder.glob("*.calls/*"))
    assert problem.simulator([1.0, 0.0]) == [1]


def test_a_width_that_fixes_no_columns_is_let_pass(program):
    problem = program("print(1)", "{{x1:3.1f}}", extra="templates = ['card']", card="{{x1:1.5e}}\n")
    assert problem.simulator.session()([-1.0, 0.0]) == [1]


def test_whole_numbers_and_options_are_written_as_their_programs_expect(tmp_path):
    (tmp_path / "card").write_text("{{n:g}} {{size:g}} {{gap}} {{gap:9.2e}} {{alloy:<6d}}|{{x:g}} {{x:.0f}}")
    (tmp_path / "p.toml").write_text(
        "[design]\nn = 100\nsize.levels = [1.0, 2.5]\ngap.choice = [2e-5, 1e-5]\nalloy.choice = ['oak', 'ash']\n"
        "x = [0, 9]\n[simulator]\ncommand = ['echo', '1']\ntemplates = ['card']"
    )
    rb.load_problem(tmp_path / "p.toml").simulator({"n": 100, "size": 1.0, "gap": 1e-5, "alloy": "ash", "x": 3.0})
    assert next(tmp_path.glob("*.calls/*/card")).read_text() == "100 1 1.0e-05  1.00e-05 ash   |3. 3"
