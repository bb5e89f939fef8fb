"""Real programs, from their own decks to a report."""

import contextlib
import json
import re
import runpy
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import solver_curves
from click.testing import CliRunner

from jaxrobust._cli.commands import main

pytestmark = pytest.mark.default_precision

EXAMPLES = Path(__file__).parents[1] / "experiments"


def needs(*programs):
    return pytest.mark.skipif(not all(map(shutil.which, programs)), reason=f"needs {' and '.join(programs)}")


def command(*arguments, code=0):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.stderr if code == 1 else result.stdout


def solve(*arguments):
    return json.loads(command("solve", *arguments, "--json", "--no-figure"))


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


@pytest.fixture
def example(tmp_path, monkeypatch):
    ignored = shutil.ignore_patterns("*.campaign*")
    return lambda name: monkeypatch.chdir(shutil.copytree(EXAMPLES / name, tmp_path / name, ignore=ignored))


def in_chromium(page, script):
    """The value of a JavaScript expression once the page has loaded, and the page as a PDF."""
    probe = f"<script>onload = () => document.title = JSON.stringify({script})</script></body>"
    Path("probe.html").write_text(re.sub("<meta http-equiv.*", "", page.read_text()).replace("</body>", probe))
    browser = [
        "chromium",
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        f"--user-data-dir={Path('profile').resolve()}",
        "--window-size=760,1000",
    ]
    shown = subprocess.run(
        [*browser, "--dump-dom", Path("probe.html").resolve().as_uri()], capture_output=True, text=True, timeout=300
    ).stdout
    subprocess.run([*browser, "--print-to-pdf=report.pdf", page.resolve().as_uri()], capture_output=True, timeout=300)
    return json.loads(re.search("<title>(.*)</title>", shown)[1]), Path("report.pdf").read_bytes()


@needs("ccx")
@pytest.mark.examples
def test_the_beam_goes_from_check_to_a_verified_report(example):
    example("calculix")
    assert re.search(r"stress +\S+ +beam.dat, line \d+: .*max-abs of", command("check", "worst.toml"))
    first = solve("worst.toml")
    assert first["feasible"] and first["value"] == pytest.approx(28.873, rel=1e-3) and not first["warnings"]

    edit("worst.toml", "upper = 150,", "upper = 120,")
    edit("worst.toml", "upper = 1500,", "upper = 1200,")
    tighter = solve("worst.toml", "--budget", "90")
    assert len(list(Path("worst.campaign.calls").glob("0*"))) == 90
    assert tighter["feasible"] and tighter["constraints"]["stress"] == pytest.approx(120, rel=1e-3)
    verdict = json.loads(command("verify", "worst.toml", "--budget", "60", "--json"))
    assert verdict["verdict"] == "borne out"
    assert [finding["found"] for finding in verdict["findings"]] == pytest.approx(
        list(tighter["constraints"].values()), rel=1e-3
    )
    made = len(list(Path("worst.campaign.calls/verify").iterdir()))
    command("verify", "worst.toml", "--budget", "60")
    assert len(list(Path("worst.campaign.calls/verify").iterdir())) == made
    assert "contradicted" in command("verify", "worst.toml", "--budget", "12", "width=30", code=4)

    command("report", "worst.toml")
    page = Path("worst.html")
    for words in (
        "at most 120 MPa",
        "borne out",
        "ccx beam",
        "Worst cases",
        "195000 to 215000",
        "at most 150 MPa became",
    ):
        assert words in page.read_text()
    if shutil.which("chromium"):
        drawn = "[...document.images].every(i => i.naturalWidth)"
        script = f"[document.images.length, {drawn}, document.documentElement.scrollWidth - innerWidth]"
        (images, drawn, overflow), pdf = in_chromium(page, script)
        assert images > 3 and drawn and overflow <= 0 and 2 <= len(re.findall(rb"/Type /Page\b", pdf)) <= 10

    edit("mesh1.inp", "17, 1000", "17, 1001")
    assert "the file mesh1.inp" in command("solve", "worst.toml", code=1)
    assert solve("worst.toml", "--keep-results")["calls"] == 90


@pytest.mark.slow
@needs("ccx")
def test_a_coarse_mesh_spares_calls_of_the_fine_one(example):
    example("calculix")
    answer = solve("two-meshes.toml")
    assert (
        answer["feasible"]
        and answer["value"] == pytest.approx(28.873, rel=2e-3)
        and answer["cost"] <= 25 < answer["calls"]
    )


@pytest.mark.slow
@needs("xfoil", "xvfb-run")
def test_an_airfoil_that_does_not_converge_is_a_failed_call(example):
    example("xfoil")
    words = ["xvfb-run", "-a", sys.executable, "-m", "jaxrobust", "solve", "section.toml", "--json", "--no-figure"]
    answer = json.loads(subprocess.run(words, capture_output=True, check=True).stdout)
    assert 55 < answer["value"] < 110 and "Convergence failed" in command("status", "section.toml")


FIRST_FORMAT = """
method = "CMAES"
budget = 8
[design]
area = [5, 20]
[objective]
formula = "area"
[constraints]
overstress = {}
[simulator]
command = ["awk", "BEGIN { print \\"stress =\\", 1500 / {{area}} }"]
outputs.overstress = "stress - 150"
"""


@needs("awk")
@pytest.mark.parametrize("folders", [True, False])
def test_a_campaign_of_format_1_is_read_again_from_its_folders_or_refused(tmp_path, monkeypatch, folders):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(FIRST_FORMAT.replace("- 150", "- 140"))
    shutil.copy(Path(__file__).parent / "data" / "release-1" / "command.campaign", "p.campaign")
    with contextlib.closing(sqlite3.connect("p.campaign")) as database:
        areas = {call: json.loads(point)[0] for call, point in database.execute("SELECT call, point FROM evaluations")}
    for call, area in areas.items() if folders else ():
        (folder := Path(f"p.campaign.calls/{call:04d}")).mkdir(parents=True)
        (folder / "stdout.log").write_text(f"stress = {1500 / area}")
    assert "a formula" in command("solve", "p.toml", code=1)
    if not folders:
        assert "no reading of 'stress'" in command("solve", "p.toml", "--keep-results", code=1)
        return
    assert solve("p.toml", "--keep-results", "--budget", "300")["x"]["area"] == pytest.approx(1500 / 140, rel=0.01)
    table = np.genfromtxt(command("export", "p.toml").splitlines(), delimiter=",", names=True)
    np.testing.assert_allclose(table["overstress"], 1500 / table["area"] - 140, atol=1e-3)


@pytest.mark.slow
@needs("ngspice")
def test_a_sweep_of_the_tolerances_confirms_the_filter(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "ngspice" / "check.py"))
    problem, result = example["solve"](tmp_path)
    swept = example["swept_worst_case"](problem, result.x, 3)
    assert result.errors == ()
    assert result.value == pytest.approx(swept, rel=0.01)
    assert swept < example["swept_worst_case"](problem, example["TEXTBOOK"], 2)


@pytest.mark.slow
@needs("ccx")
def test_every_element_of_the_stepped_beam_keeps_its_stress(example):
    example("calculix")
    case = solver_curves.CASES["beam"]
    answer = solve("stepped.toml")
    _, excesses = solver_curves.swept(case, answer["x"], 3)
    assert answer["feasible"] and excesses.max() < 0.3
    assert answer["value"] == pytest.approx(solver_curves.optimum(case), rel=0.03)
    assert set(answer["governing_entries"]["stress"]["at"]) == {"element", "point"}

    verdict = json.loads(command("verify", "stepped.toml", "--budget", "30", "--json"))
    assert max(abs(finding["found"]) for finding in verdict["findings"]) == pytest.approx(
        150 + excesses.max(), abs=0.01
    )
    assert "contradicted" in command("verify", "stepped.toml", "--budget", "12", "height_4=35", code=4)
    command("report", "stepped.toml")
    assert "The highest and the lowest stress over every point." in Path("stepped.html").read_text()


@pytest.mark.slow
@needs("ngspice")
def test_the_filter_stays_within_its_mask():
    case = solver_curves.CASES["filter"]
    result, design = solver_curves.solve(case, seed=0)
    leaks, excesses = solver_curves.swept(case, design, 3)
    assert result.errors == () and excesses.max() < 0.01
    assert result.value == pytest.approx(leaks.max(), abs=0.02)
    assert leaks.max() < solver_curves.optimum(case) + 0.2


@pytest.mark.slow
def test_monte_carlo_on_opensees_confirms_the_tutorial(tmp_path, monkeypatch):
    pytest.importorskip("openseespy.opensees")
    monkeypatch.syspath_prepend(EXAMPLES / "opensees")
    example = runpy.run_path(str(EXAMPLES / "opensees" / "check.py"))
    result = example["follow_tutorial"](tmp_path)["result"]
    risk, error = example["risk"](result.x["area"], 10_000)
    assert risk < example["ALLOWED"] + 2 * error
    assert result.group_risks["damage"] == pytest.approx(risk, abs=0.005)
