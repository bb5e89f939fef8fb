"""The manual's recipes for other modelling tools, on models made here."""

import re
import socket
import subprocess
import sys
import time
import types
from pathlib import Path

import jax
import numpy as np
import pytest

pytestmark = pytest.mark.default_precision

PAGE = Path(__file__).parents[1] / "docs" / "how-to" / "other-models.md"
CODE = "\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL))
SLAVE = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

class Rod(Fmi2Slave):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.width, self.load, self.stress = 1.0, 1.0, 0.0
        for name in ("width", "load"):
            self.register_variable(Real(name, causality=Fmi2Causality.parameter, variability=Fmi2Variability.tunable))
        self.register_variable(Real("stress", causality=Fmi2Causality.output))

    def do_step(self, time, step):
        self.stress = (time + step) * self.load / self.width
        return self.stress < 1000  # Beyond this, the solver gives up.
"""
SERVER = """
import sys, time, umbridge

class Rod(umbridge.Model):
    get_input_sizes, get_output_sizes = lambda self, config: [2], lambda self, config: [1]
    supports_evaluate = lambda self: True

    def __call__(self, parameters, config):
        width, load = parameters[0]
        if width < 0:
            time.sleep(3600)
        return [[load / width]]

serve(Rod("forward"), int(sys.argv[1]))
"""


@pytest.fixture
def recipes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(CODE, names)
    return types.SimpleNamespace(**names)


@pytest.fixture
def om():
    import openmdao.api

    jax.config.update("jax_enable_x64", False)  # That import sets it, for the other tests too.
    return openmdao.api


@pytest.fixture
def server(monkeypatch):
    """The address of a UM-Bridge server on this machine."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with subprocess.Popen([sys.executable, "-c", CODE + SERVER, str(port)], stdout=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None and not is_listening(port):
                time.sleep(0.1)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def build_fmu():
    Path("rod.py").write_text(SLAVE)
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "rod.py"], check=True)
    return "Rod.fmu"


def assert_solved(result):
    assert result.feasible
    assert not result.errors
    assert result.x["width"] == pytest.approx(1500 / 150, rel=1e-3)


@pytest.mark.thorough
def test_an_fmu(recipes):
    assert_solved(recipes.solve(recipes.fmu(build_fmu())))


def test_an_fmu_that_gives_up_early_fails_the_call(recipes):
    simulator = recipes.fmu(build_fmu())
    with pytest.raises(RuntimeError, match=r"stopped at time 0\.3"):
        simulator({"width": 0.5}, {"load": 1500.0})
    assert simulator({"width": 5.0}, {"load": 1500.0})["stress"] == pytest.approx(300)


def test_an_openmdao_model(recipes, om):
    model = om.Problem(reports=False)
    model.model.add_subsystem("rod", om.ExecComp("stress = load / width"), promotes=["*"])
    assert_solved(recipes.solve(recipes.openmdao(model.setup())))


@pytest.mark.filterwarnings("ignore:invalid value")
def test_an_openmdao_model_recovers_from_a_call_that_diverged(recipes, om):
    class Sag(om.ExplicitComponent):
        def setup(self):
            self.add_input("stress")
            self.add_output("sag")

        def compute(self, inputs, outputs):
            outputs["sag"] = np.sqrt(200 - inputs["stress"])

    model = om.Problem(reports=False)
    model.model.add_subsystem("rod", om.ExecComp("stress = load / width + 0.01 * sag"), promotes=["*"])
    model.model.add_subsystem("support", Sag(), promotes=["*"])
    model.model.nonlinear_solver = om.NonlinearBlockGS(err_on_non_converge=True, iprint=-1, maxiter=50)
    simulator = recipes.openmdao(model.setup())
    with pytest.raises(om.AnalysisError):
        simulator({"width": 5.0}, {"load": 1500.0})
    stress = simulator({"width": 20.0}, {"load": 1500.0})["stress"]
    assert stress == pytest.approx(75 + 0.01 * np.sqrt(200 - stress))


def test_a_umbridge_server_on_loopback(recipes, server):
    assert_solved(recipes.solve(recipes.bridged(server)))


def test_a_umbridge_server_that_errs_or_hangs_fails_the_call(recipes, server):
    import requests

    assert recipes.bridged(server)({"width": 5.0}, {"load": 1500.0}) == {"stress": 300}
    with pytest.raises(RuntimeError, match="answered 500"):
        recipes.bridged(server)({"width": 0.0}, {"load": 1500.0})
    with pytest.raises(requests.Timeout):
        recipes.bridged(server, timeout=0.2)({"width": -1.0}, {"load": 1500.0})
