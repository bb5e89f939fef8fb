"""Arrays in problem files, campaigns and tables. The method is a walk, so that little is compiled."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
from campaign_toys import Walk
from click.testing import CliRunner

import jaxrobust as rb
from jaxrobust._calls import problem_and_data
from jaxrobust._cli.commands import main
from jaxrobust._files import statement_from_schema, statement_to_schema

TIME = np.linspace(0, 1, 5)

# The solver takes more steps for a higher gain. Its curve is a straight line, so that resampling it is exact.
SOLVER = """BEGIN {
    n = 3 + int(10 * a); printf "mass = %.17g\\n", 2 * a; print "time q"
    for (i = 0; i <= n; i++) printf "%.17g %.17g\\n", i / n, a * i / n - 0.25
}"""
RAMP = """
budget = 6
method = "CMAES"
[design]
a = [0, 1]
[axes]
time = { from = 0, to = 1, points = 5, unit = "s" }
[derived]
area = "integral(q, time) + a"
[objective]
name = "area"
[constraints]
q = { upper = "0.5 + time", unit = "mm" }
[simulator]
command = ["awk", "-v", "a={{a}}", "-f", "{{here}}/solver.awk"]
read.q = { column = "q", axis = "time", steps = { column = "time" } }
"""

needs_awk = pytest.mark.skipif(sys.platform == "win32", reason="needs awk")


def ramp(x):
    return {"q": x["a"] * TIME - 0.25, "mass": 2 * x["a"], "field": np.outer([1, 2], TIME[:3]) * x["a"]}


def ramp_problem(simulator=ramp, **changes):
    stated = {"objective": rb.Minimize("mass"), "constraints": [rb.Limit("q", upper=0.5)], "units": {"q": "mm"}}
    return rb.Problem(simulator, {"a": rb.Box(0, 1)}, **stated | changes)


def curves_of(evaluations, name="q"):
    return evaluations.problem.arrays_of(evaluations.outputs)[name]


def assert_ramps(evaluations, count):
    assert len(evaluations.points) == count
    np.testing.assert_allclose(curves_of(evaluations), evaluations.points * TIME - 0.25, atol=1e-12)


def command(*arguments, code=0):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.stderr if code else result.stdout


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("solver.awk").write_text(SOLVER)
    Path("p.toml").write_text(RAMP)


def edit(old, new):
    assert old in Path("p.toml").read_text()
    Path("p.toml").write_text(Path("p.toml").read_text().replace(old, new))


def run(budget):
    with rb.Campaign(rb.load_problem("p.toml"), "p.campaign", budget=budget, method=Walk()) as campaign:
        campaign.run()
        return campaign.evaluations, campaign.changes


@needs_awk
def test_a_program_gives_a_curve_on_the_stated_axis(folder):
    problem = rb.load_problem("p.toml")
    np.testing.assert_allclose(problem.simulator([0.8])["q"], 0.8 * TIME - 0.25)
    assert problem.axes == (("q", (("time [s]", tuple(TIME)),)),)
    printed = command("check", "p.toml", "a=0.8")
    assert re.search(r"q +5 entries from -0.25 to 0.55 +12 steps, resampled", printed)
    assert re.search(r"area +0.95 +integral", printed) and re.search(r"excess\(q\) +-0.75", printed)

    evaluations = rb.minimize(problem, 4, method=Walk()).evaluations
    assert_ramps(evaluations, 4)
    np.testing.assert_allclose(evaluations.by_name()["area"], 1.5 * evaluations.points[:, 0] - 0.25)


@needs_awk
def test_a_campaign_reads_its_folders_again_for_another_axis(folder):
    first, _ = run(3)
    edit("points = 5", "points = 3")
    coarse, changes = run(3)
    assert "the outputs are read in another way" in changes
    np.testing.assert_allclose(curves_of(coarse), curves_of(first)[:, ::2], atol=1e-12)

    edit("points = 3", "points = 5")
    edit("+ a", "+ mass")
    again, changes = run(5)
    assert "the derived area was integral(q,time)+a" in " ".join(changes)
    assert_ramps(again, 5)
    np.testing.assert_allclose(again.by_name()["area"], 2.5 * again.points[:, 0] - 0.25)


@needs_awk
def test_an_array_whose_length_changes_fails_the_call_with_both_shapes(folder):
    Path("p.toml").write_text(
        '[design]\na = [0, 1]\n[objective]\nname = "q"\n' + RAMP[RAMP.index("[simulator]") :].split("read.q")[0]
    )
    edit('solver.awk"]\n', 'solver.awk"]\nread.q = { column = "q" }')
    with rb.Campaign(rb.load_problem("p.toml"), "p.campaign", budget=5, method=Walk()) as campaign:
        result = campaign.run()
    lengths = 4 + (10 * result.evaluations.points[:, 0]).astype(int)
    assert [row for row, _ in result.errors] == np.flatnonzero(lengths != lengths[0]).tolist() != []
    for row, cause in result.errors:
        assert f"has shape ({lengths[row]},), and not ({lengths[0]},)" in cause


def test_a_campaign_learns_the_shapes_from_its_first_success_and_resumes_exactly(tmp_path):
    problem = ramp_problem()
    with rb.Campaign(problem, budget=6, method=Walk()) as whole:
        whole.tell(whole.ask(), error="no licence")
        expected = whole.run().evaluations
    with rb.Campaign(problem, tmp_path / "c", budget=6, method=Walk()) as campaign:
        campaign.tell(campaign.ask(), error="no licence")
    for _ in range(2):
        with rb.Campaign(problem, tmp_path / "c", method=Walk()) as campaign:
            point = campaign.ask()
            campaign.tell(point, ramp({"a": point[0]}))
            assert campaign.changes == ()
    with rb.Campaign(problem, tmp_path / "c", method=Walk()) as campaign:
        with pytest.raises(ValueError, match=r"'q' has shape \(4,\), and not \(5,\)"):
            campaign.tell({"a": 0.5}, {"q": np.zeros(4), "mass": 1})
        resumed = campaign.run().evaluations
    np.testing.assert_array_equal(np.hstack(resumed), np.hstack(expected))


def test_a_first_outcome_of_the_wrong_shape_can_be_withdrawn():
    with rb.Campaign(ramp_problem(None), budget=6, method=Walk()) as campaign:
        campaign.tell({"a": 0.5}, {"q": np.zeros(4), "mass": 1})
        campaign.withdraw(row=1)
        campaign.tell({"a": 0.5}, ramp({"a": 0.5}))
        assert_ramps(campaign.evaluations, 1)


def test_edits_of_limits_and_derived_quantities_keep_every_call(tmp_path):
    def opened(**changes):
        with rb.Campaign(ramp_problem(**changes), tmp_path / "c", budget=4, method=Walk()) as campaign:
            campaign.run()
            return campaign.evaluations.by_name(), " ".join(campaign.changes)

    a = np.array(opened()[0]["a"])
    columns, changes = opened(constraints=[rb.Limit("q", upper=[np.inf, np.inf, 0, 1, 1]), rb.Limit("field", lower=-1)])
    assert "q at most 0.5 mm became q at most (none, none, 0, 1, 1) mm" in changes
    np.testing.assert_allclose(columns["excess(q)"], a / 2 - 0.25)
    np.testing.assert_allclose(columns["field[1,2]"], a)

    columns, _ = opened(objective=rb.Minimize("rise"), derived={"rise": lambda y: y["q"][-1] - y["q"][0]})
    np.testing.assert_allclose(columns["rise"], a)
    columns, changes = opened(objective=rb.Minimize("rise"), derived={"rise": lambda y: y["q"][2] - y["q"][0]})
    assert changes == "the derived quantities give other values"
    np.testing.assert_allclose(columns["rise"], a / 2)
    assert opened(objective=rb.Minimize("rise"), derived={"rise": lambda y: y["q"][2] - y["q"][0]})[1] == ""

    with pytest.raises(ValueError, match=r"another problem.*'rise' reads 'T'"):
        opened(objective=rb.Minimize("rise"), derived={"rise": lambda y: y["T"][0]})
    with pytest.raises(ValueError, match=r"another problem.*shape \(5,\), but a limit on it has shape \(3,\)"):
        opened(constraints=[rb.Limit("q", upper=[1, 2, 3])])


def test_a_campaign_refuses_gradients_of_arrays():
    with pytest.raises(ValueError, match="cannot keep the gradients of arrays"):
        rb.Campaign(ramp_problem(gradient="autodiff"), budget=6)


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_tables_carry_arrays_to_a_problem_with_other_goals(tmp_path, name):
    def failing(x):
        return ramp(x) if 0.2 < x["a"] < 0.9 else {"q": np.nan, "mass": np.nan, "field": np.nan}

    limits = [rb.Limit("q", upper=0.5), rb.Limit("field", upper=1)]
    result = rb.minimize(ramp_problem(failing, constraints=limits), 8, method=Walk())
    assert 0 < len(result.errors) < 8
    rb.write_csv(tmp_path / name, result)
    frame = (pandas.read_csv if name == "t.csv" else pandas.read_excel)(tmp_path / name)
    assert {"q[4] [mm]", "field[1,2]", "max(field)"} <= set(frame.columns)

    other = ramp_problem(constraints=[rb.Limit("field", lower=0), rb.Limit("q", lower=-TIME)])
    for data in (rb.read_csv(tmp_path / name, other), frame, result.to_frame(), result.evaluations):
        problem, (_, outputs) = problem_and_data(other, data)
        for output in ("q", "field"):
            expected = curves_of(result.evaluations, output)
            np.testing.assert_allclose(problem.arrays_of(outputs)[output], expected, rtol=1e-15, atol=1e-16)
        np.testing.assert_allclose(outputs[:, 2], 0.25 + 0 * outputs[:, 0])


def test_the_cells_of_data_may_be_arrays():
    points = [{"a": 0.3}, {"a": 0.6}, {"a": 0.9}]
    outputs = [ramp(points[0]), {"q": None, "mass": np.nan, "field": np.nan}, ramp(points[2])]
    frame = pandas.DataFrame([point | own for point, own in zip(points, outputs, strict=True)])
    derived = {"top": lambda y: y["field"][1, 2]}
    for data in (frame, (points, outputs), (pandas.DataFrame(points), pandas.DataFrame(outputs))):
        problem, (_, rows) = problem_and_data(ramp_problem(objective=rb.Minimize("top"), derived=derived), data)
        np.testing.assert_allclose(rows[:, :2], [[0.3, 0.05], [np.nan, np.nan], [0.9, 0.65]])
        assert dict(problem.shapes) == {"q": (5,), "field": (2, 3)}
    outputs[2]["q"] = np.zeros(4)
    with pytest.raises(ValueError, match=r"in row 3, 'q' has shape \(4,\), and not \(5,\)"):
        problem_and_data(ramp_problem(), (points, outputs))


@pytest.mark.parametrize("seed", range(10))
def test_the_columns_of_an_array_go_by_their_headings_or_are_refused(tmp_path, seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 4, rng.integers(1, 3)).tolist())
    values = rng.normal(size=(3, *shape))
    columns = {f"Q[{','.join(map(str, index))}]": values[:, *index] for index in np.ndindex(*shape)}
    frame = pandas.DataFrame({"a": [0.2, 0.5, 0.7], "mass": 1.5, **columns})
    frame = frame[rng.permutation(frame.columns)]
    form = [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}][seed % 3]

    def read(table, problem):
        table.to_csv(tmp_path / "t.csv", index=False, **form)
        return rb.read_csv(tmp_path / "t.csv", problem)

    np.testing.assert_array_equal(curves_of(read(frame, ramp_problem())), values)
    with pytest.raises(ValueError, match=r"no column 'q\[0"):
        read(frame.drop(columns=next(iter(columns))), ramp_problem())
    with pytest.raises(ValueError, match=re.escape(f"an array of shape {shape}, and not")):
        read(frame, ramp_problem().with_shapes({"q": (*shape[:-1], shape[-1] - 1, 1)[: len(shape)]}))
    with pytest.raises(ValueError, match=r"q\[0.* is in m here, and in mm"):
        read(frame.rename(columns={name: f"{name} [m]" for name in columns}), ramp_problem())


def test_calls_by_hand_take_arrays_on_the_command_line_and_in_tables(folder):
    Path("p.toml").write_text(RAMP[: RAMP.index("[simulator]")].replace('unit = "mm"', 'axis = "time"'))
    asked = command("ask", "p.toml", "-n", "3").splitlines()
    assert asked[0] == "call,a,q[0],q[1],q[2],q[3],q[4],error"
    curves = [float(line.split(",")[1]) * TIME - 0.25 for line in asked[1:]]

    assert "shape (2,)" in command("tell", "p.toml", "--call", "1", "q=[1,2]", code=1)
    command("tell", "p.toml", "--call", "1", f"q={curves[0].tolist()}")
    np.savetxt("q.txt", curves[1])
    command("tell", "p.toml", "--call", "2", "q=@q.txt")
    Path("todo.csv").write_text(f"{asked[0]}\n{asked[3].rstrip(',')},{','.join(map(str, curves[2]))},\n")
    assert "1 answering pending calls" in command("import", "p.toml", "todo.csv")

    command("export", "p.toml", "all.xlsx")
    assert "3 already known" in command("import", "p.toml", "all.xlsx")
    assert "3 new as data" in command("import", "p.toml", "all.xlsx", "--campaign", "other.campaign")
    assert_ramps(rb.read_csv("all.xlsx", rb.load_problem("p.toml")), 3)


def ends_of(limits):
    Path("p.toml").write_text(
        "[design]\na = [0, 1]\n[constants]\nslope = 2\nfloor = 'floor.txt'\n"
        "[axes]\nf = { from = 1, to = 10000, points = 5, log = true }\nn = { from = 1, to = 2 }\n"
        f"[constraints]\ngain = {{ {limits} }}"
    )
    Path("floor.txt").write_text("# dB\n-1\n-2\n-3\n-4\n-5\n")
    limit = rb.load_problem("p.toml").given.goals[1]
    return np.array(limit.upper if limit.lower is None else limit.lower)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ("upper = [1, '2,5', inf]", [1, 2.5, np.inf]),
        ("axis = 'f', upper = '-slope * log10(f)'", [0, -2, -4, -6, -8]),
        ("lower = 'floor + 1'", [0, -1, -2, -3, -4]),
        ("axis = ['n', 'f'], upper = 'n'", [[1] * 5, [2] * 5]),
        ("axis = 'f', lower = { at = [1, 100], values = [0, -4] }", [0, -2, -4, -np.inf, -np.inf]),
        (
            "axis = 'f', upper = [{at = [1, 100], values = 1}, {at = [100, 1e3], values = -9}]",
            [1, 1, -9, -9, np.inf],
        ),
    ],
)
def test_the_end_of_a_limit_may_vary_along_an_axis(folder, limits, expected):
    np.testing.assert_allclose(ends_of(limits), expected)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ("upper = 'log10(f)'", 'constraints.gain.upper: gain is not known to lie along f; say so, with axis = "f"'),
        ("axis = 'g', upper = 1", "constraints.gain.axis: 'g' is not an axis"),
        ("axis = 'f', upper = 'a * f'", "'a' is not an axis or a constant"),
        ("axis = 'f', upper = [1, 2]", r"shape \(5,\), but a limit on it has shape \(2,\)"),
        ("axis = 'f', upper = 'sqrt(50 - f)'", "NaN|nan"),
        ("axis = 'f', upper = { at = [2, 9], values = 0 }", "no point of the axis f lies from 2 to 9"),
        ("axis = 'f', upper = { at = [9, 2], values = 0 }", "rising places"),
        ("axis = 'f', upper = { at = [1, 9] }", "values is missing"),
        ("upper = { at = [1, 9], values = 0 }", "a mask needs gain to lie along one axis"),
    ],
)
def test_a_mistaken_end_is_refused_with_its_place(folder, limits, message):
    with pytest.raises(ValueError, match=message):
        ends_of(limits)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("points = 5, ", "points = 1, ", "axes.time: an axis has from 2"),
        ("time = {", "a = [1, 2]\ntime = {", "axes.a: a variable has that name too"),
        ('axis = "time", ', "", "q is not known to lie along time"),
        ("read.q", "read.v = { column = 2, steps = { column = 1 } }\nread.q", "read.v: steps are resampled onto one"),
        ('axis = "time", ', 'axis = "time", reduce = "max", ', "reduce makes one number"),
        ("+ a", "+ area", "derived.area: it can use only the derived quantities above it"),
        ("a = [0, 1]", "a = { choice = ['x', 'y'] }", "derived.area: 'a' is not a number"),
    ],
)
def test_a_mistake_about_arrays_is_refused_when_the_file_is_read(folder, old, new, message):
    edit(old, new)
    with pytest.raises(ValueError, match=message):
        rb.load_problem("p.toml")


@pytest.mark.parametrize("arguments", ["arrays", "dicts"])
def test_a_derived_formula_finds_its_variables_in_either_form(folder, arguments):
    Path("model.py").write_text("def f(u):\n    return {'q': [1.0, 2.0, 4.0]}")
    Path("p.toml").write_text(
        "[environment]\nb = { mean = 0, std = 1 }\nload = { mean = [0, 0], std = 1 }\n"
        "[derived]\nshifted = 'q + load_2'\ntop = 'max(shifted) * b'\n[failure]\ntop = { above = 9 }\n"
        f"q = {{ below = [0, 0, -inf] }}\n[simulator]\npython = 'model.py:f'\narguments = '{arguments}'"
    )
    with rb.Campaign(rb.load_problem("p.toml"), budget=50) as campaign:
        campaign.tell(np.array([0.5, 0.1, 2.0]), {"q": [1, 2, 4]})
        assert campaign.evaluations.by_name()["top"] == [3]


def test_a_statement_with_arrays_is_stored_whole():
    arguments = {"derived": {"top": lambda y: y["field"][1] * y["mass"]}, "axes": {"q": {"time": TIME}}}
    ends = [np.inf, 1, 2, 3, 4]
    limits = [rb.Limit("q", upper=ends, lower=-1), rb.Limit("top", upper=2)]
    problems = [
        ramp_problem(constraints=limits, noise={"q": 0.1}, **arguments),
        rb.Reliability(None, rb.Normal(0, 1), above={"q": ends, "top": 2}, below={"q": -1}, **arguments),
    ]
    for problem in problems:
        problem = problem.with_shapes({"q": (5,), "field": (2, 3), "mass": ()})
        stored = json.loads(json.dumps(statement_to_schema(problem), allow_nan=False))
        again = statement_from_schema(stored)
        assert (again.value_names, again.given, again.axes) == (problem.value_names, problem.given, problem.axes)
        assert statement_to_schema(again) == stored


@pytest.mark.slow
def test_a_saved_study_holds_its_arrays_and_their_models(tmp_path):
    def waves(x):
        return {"q": (x["a"] - TIME) ** 2}

    problem = ramp_problem(waves, objective=rb.Minimize("q"), constraints=[], axes={"q": {"time": TIME}})
    runs = rb.study(problem, 2, 10, save=tmp_path / "s")
    for again in (rb.load_study(tmp_path / "s"), rb.study(problem, 2, 10, save=tmp_path / "s")):
        np.testing.assert_array_equal(again.evaluations.outputs, runs.evaluations.outputs)
        run = again[1]
        np.testing.assert_allclose(run.curves["q"].centre, (0.5 - TIME) ** 2, atol=0.01)
        np.testing.assert_array_equal(run.curves["q"].axes["time"], TIME)
        np.testing.assert_allclose(run.model.predict({"a": 0.3}, output="q")[0], (0.3 - TIME) ** 2, atol=0.01)
