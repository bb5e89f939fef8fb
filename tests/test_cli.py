import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from campaign_toys import Walk, bowl, problem
from click.testing import CliRunner

import jaxrobust as rb
from jaxrobust._cli.commands import main
from jaxrobust._files.problem_file import method_names

pytestmark = pytest.mark.default_precision

FILE = "мой проект/lab test.toml"
BY_HAND = """budget = 15
method = "Walk"
[design]
"температура" = [-2, 2]
"flow rate" = [-1, 3]
[objective]
name = "loss"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A working folder. The commands know `Walk`."""
    known = method_names.catalogue()
    monkeypatch.setattr(method_names, "catalogue", lambda: known | {"Walk": Walk})
    monkeypatch.chdir(tmp_path)
    Path(FILE).parent.mkdir()
    Path(FILE).write_text(BY_HAND, "utf-8")


def command(*arguments, code=0):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.stderr if code else result.stdout


def table(text):
    return list(csv.DictReader(text.splitlines()))


def test_help_and_init_do_not_import_jax():
    script = "import sys\nfrom jaxrobust._cli import main\n"
    script += "for words in (['--help'], ['ask', '--help'], ['init']): main(words, standalone_mode=False)\n"
    script += "assert not {'jax', 'numpy'} & set(sys.modules)"
    assert "solve" in subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout


def test_lists():
    assert set(rb.problems.names()) <= {line.split()[0] for line in command("problems").splitlines()}
    assert {"EGO", "MiMaReK2", "AKMCS"} <= {line.split()[0] for line in command("methods").splitlines()}
    assert "constraint_rule" in command("methods", "ego")


@pytest.mark.slow
def test_the_starter_runs_as_it_is_and_is_never_overwritten():
    command("init", "my beam")
    answer = json.loads(command("solve", "my beam.toml", "--json"))
    width = (6 * 5000 * 1000 / (200 * 9)) ** (1 / 3)  # both constraints are active, at the highest load
    assert answer["x"] == pytest.approx({"width": width, "height": 3 * width}, rel=0.02)
    assert answer["feasible"]
    assert Path("my beam.png").read_bytes().startswith(b"\x89PNG")
    assert "exists already" in command("init", "my beam", code=1)
    command("report", "my beam.toml", "--model", "beam.model")
    assert "slenderness" in Path("my beam.html").read_text("utf-8")
    assert rb.load_model("beam.model").predict([40, 100, 3000])[0][0] == pytest.approx(31.4, rel=0.01)


def test_solve_resumes_and_takes_a_higher_budget():
    mark = f"'.' if os.getpid() == {os.getpid()} else 'w'"
    model = f"import os\ndef f(x):\n    open('calls', 'a').write({mark})\n    return x @ x\n"
    Path(FILE).with_name("model.py").write_text(model)
    Path(FILE).write_text(BY_HAND + "[simulator]\npython = 'model.py:f'", "utf-8")
    first = command("solve", FILE, "--no-figure", "--progress")
    again = CliRunner().invoke(main, ["solve", FILE, "--no-figure"])
    assert again.stdout == first
    assert "Resuming" in again.stderr and "15 successful" in again.stderr
    command("solve", FILE, "--no-figure", "--budget", "18", "--workers", "2")
    assert json.loads(command("solve", FILE, "--no-figure", "--json"))["calls"] == 18
    assert Path("calls").read_text() == "." * 15 + "www", "the last three calls are made in worker processes"
    assert "the seed is 0 there and 1 here" in command("solve", FILE, "--seed", "1", code=1)


@pytest.mark.parametrize(
    ("line", "options", "processes"),
    [
        ("", [], False),
        ("", ["--processes"], True),
        ("", ["--workers", "2"], True),
        ("workers = 2\n", [], True),
        ("", ["--workers", "2", "--no-processes"], False),
    ],
)
def test_several_workers_run_a_python_simulator_in_processes(monkeypatch, line, options, processes):
    def run(campaign, **given):
        raise RuntimeError(f"processes is {given['processes']}")

    monkeypatch.setattr(rb.Campaign, "run", run)
    Path(FILE).with_name("model.py").write_text("def f(x): return x @ x")
    Path(FILE).write_text(line + BY_HAND + "[simulator]\npython = 'model.py:f'", "utf-8")
    assert f"processes is {processes}" in command("solve", FILE, *options, code=1)


def solved(statement, function):
    Path("model.py").write_text(function)
    Path("p.toml").write_text(statement + "\n[simulator]\npython = 'model.py:f'")
    return json.loads(command("solve", "p.toml", "--no-figure", "--json"))


@pytest.mark.slow
def test_a_mean_from_a_problem_file():
    statement = "budget = 20\n[design]\nx = [0, 4]\n[environment]\nu = { mean = 1, std = 0.5 }"
    answer = solved(statement, "def f(x, u): return (x[0] - u[0]) ** 2")
    assert (answer["x"]["x"], answer["value"]) == pytest.approx((1, 0.25), abs=0.01)


@pytest.mark.slow
def test_a_failure_probability_from_a_problem_file():
    statement = "budget = 20\n[environment]\nu = { mean = 3, std = 1 }\n[failure]\nmargin = { below = 0 }"
    assert solved(statement, "def f(u): return u[0]")["value"] == pytest.approx(1.35e-3, rel=0.05)


def test_the_status_of_a_run_that_gave_up():
    Path(FILE).with_name("model.py").write_text("def f(x): raise OSError('no licence')")
    Path(FILE).write_text(BY_HAND + "[simulator]\npython = 'model.py:f'", "utf-8")
    assert "no licence" in command("solve", FILE, code=1)
    assert json.loads(command("status", FILE, "--json"))["status"] == "failed"
    assert "give its problem file" in command("status", str(Path(FILE).with_suffix(".campaign")), code=1)


@pytest.mark.parametrize(
    ("lines", "key"), [("[objective]\nmeasure = 'worst-case'", "objective"), ("[constraints]\ng = {}", "constraints.g")]
)
def test_a_worst_case_of_a_distribution_is_refused_in_the_files_own_words(lines, key):
    Path("p.toml").write_text(f"budget = 20\n[design]\nx = [0, 4]\n[environment]\nu = {{ mean = 1, std = 1 }}\n{lines}")
    assert f"{key}: a distribution has no worst case; write" in command("ask", "p.toml", code=1)


def test_a_campaign_by_hand():
    Path("earlier.csv").write_text("Flow Rate;Температура;Loss\n1,5;0;4\n2;1;7,25\n", "utf-16")
    assert "2 new as data" in command("import", FILE, "earlier.csv")
    assert "2 already known" in command("import", FILE, "earlier.csv")
    asked = table(command("ask", FILE, "-n", "4"))
    assert [row["call"] for row in asked] == ["1", "2", "3", "4"]
    command("tell", FILE, "--call", "3", "loss=-1,5")
    command("tell", FILE, "--call", "1", "--failed", "=the pump stalled")
    assert "no cost" in command("tell", FILE, "температура=0.5", "flow rate=1", "LOSS=2D0")
    waiting = command("export", FILE, "--pending")
    assert table(waiting) == [asked[1], asked[3]]
    Path("filled.csv").write_text(waiting.replace(",,\n", ",9,\n", 1), "utf-8")
    assert "1 answering" in command("import", FILE, "filled.csv")

    status = json.loads(command("status", FILE, "--json"))
    assert (status["calls"], status["earlier"], status["pending"]) == (3, 3, [4])
    assert "the pump stalled" in command("status", FILE)
    Path("all.csv").write_text("precious")
    assert "--force" in command("export", FILE, "all.csv", code=1)
    assert Path("all.csv").read_text() == "precious"
    command("export", FILE, "all.csv", "--force")
    assert [row["error"] for row in table(Path("all.csv").read_text("utf-8-sig"))][3] == "'=the pump stalled"
    np.testing.assert_array_equal(rb.read_csv("all.csv", rb.load_problem(FILE))[1].T, [[4, 7.25, -1.5, np.nan, 2, 9]])
    assert "6 already known" in command("import", FILE, "all.csv")
    far = -2 if float(asked[3]["температура"]) > 0 else 2
    Path("foreign.csv").write_text(f"call,температура,flow rate,loss\n4,{far},0,8\n", "utf-8")
    assert "0 answering pending calls, 1 new" in command("import", FILE, "foreign.csv")
    answer = json.loads(command("report", FILE, "--json"))
    assert (answer["value"], answer["status"]) == (-1.5, "running")
    assert answer["x"]["flow rate"] == pytest.approx(float(asked[2]["flow rate"]))
    assert "pending" in command("ask", FILE, "--budget", "4", code=3)


@pytest.mark.slow
def test_asks_in_new_processes_reuse_compiled_steps_and_follow_the_same_run():
    def ask():
        environment = os.environ | {"JAXROBUST_CACHE": "compiled", "JAX_LOG_COMPILES": "1"}
        words = [sys.executable, "-m", "jaxrobust", "ask", "p.toml"]
        done = subprocess.run(words, env=environment, check=True, capture_output=True, text=True)
        return [float(table(done.stdout)[0][name]) for name in ("x1", "x2")], "flat_step" in done.stderr

    Path("p.toml").write_text("budget = 12\n[design]\nx1 = [-2, 2]\nx2 = [-1, 3]\n[method]\ninitial = 8")
    Path("compiled").mkdir(mode=0o700)
    points = np.random.default_rng(0).uniform(-1, 2, (8, 2))
    data = points, bowl(points.T)
    rb.Campaign(rb.load_problem("p.toml"), "p.campaign", budget=12, method=rb.methods.EGO(initial=8), data=data).close()
    with rb.Campaign(problem(), budget=12, method=rb.methods.EGO(initial=8), data=data) as twin:
        for turn in range(3):
            point, compiled = ask()
            assert compiled == (turn < 2)  # the first has nothing to tell, so the second compiles that
            np.testing.assert_array_equal(point, twin.ask())
            twin.tell(point, bowl(point))
            command("tell", "p.toml", f"x1={point[0]}", f"x2={point[1]}", f"objective={bowl(point)}")


def test_a_running_campaign_can_be_watched_and_told_but_not_driven():
    with rb.Campaign(rb.load_problem(FILE), Path(FILE).with_suffix(".campaign"), budget=15, method=Walk()) as campaign:
        campaign.ask()
        assert "another driver" in command("ask", FILE, code=1)
        assert "0 of 15" in command("status", FILE)
        command("tell", FILE, "--call", "1", "loss=3")
        assert campaign.result().value == 3


def test_a_benchmark_and_a_study():
    options = "--method", "Walk", "--set", "step=0.1", "--budget", "15", "--json"
    answer = json.loads(command("solve", "Branin", *options, "--figure", "one.svg"))
    assert answer["true gap"] == pytest.approx(answer["value"] - rb.problems.get("branin").optimum)
    runs = json.loads(command("study", "branin", "--runs", "3", "--save", "saved", *options))["runs"]
    assert len({run["value"] for run in runs}) == 3
    assert runs[0]["value"] == pytest.approx(answer["value"])
    assert Path("one.svg").exists() and Path("branin-study.png").exists() and any(Path("saved").iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "absorbr"], "did you mean 'absorber'"),
        (["solve", "absent.toml"], "no problem file"),
        (["solve", "absorber", "--method", "EGO"], "solves deterministic problems"),
        (["solve", "absorber", "--set", "inital=3"], "did you mean 'initial'"),
        (["solve", "absorber", "--figure", "a.txt"], ".png"),
        (["solve", "absorber", "--budget", "1000000"], "limit"),
        (["solve", FILE], "names no [simulator]"),
        (["status", FILE], "no campaign"),
        (["tell", FILE, "los=1"], "did you mean 'loss'"),
        (["tell", FILE, "loss=1"], "give --call"),
        (["tell", FILE, "--call", "1", "loss=1"], "has not been asked"),
        (["tell", FILE, "температура=20", "flow rate=1", "loss=1"], "far outside -2 to 2"),
    ],
)
def test_mistakes_get_one_line(arguments, message):
    error = command(*arguments, code=1)
    assert message in error
    assert len(error.splitlines()) == 1
