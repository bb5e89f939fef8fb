"""The manual's recipes for other modelling tools, on models made here."""

import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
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
        self.stress = self.load / self.width
        return True
"""
SERVER = """
import sys, umbridge

class Rod(umbridge.Model):
    get_input_sizes, get_output_sizes = lambda self, config: [2], lambda self, config: [1]
    supports_evaluate = lambda self: True

    def __call__(self, parameters, config):
        return [[parameters[0][1] / parameters[0][0]]]

serve(Rod("forward"), int(sys.argv[1]))
"""


@pytest.fixture
def check(tmp_path, monkeypatch):
    def solved(recipe, argument):
        exec(CODE, names := {})
        result = names["solve"](names[recipe](argument))
        assert result.feasible and not result.errors and result.x["width"] == pytest.approx(1500 / 150, rel=1e-3)

    monkeypatch.chdir(tmp_path)
    return solved


def test_an_fmu(check):
    Path("rod.py").write_text(SLAVE)
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "rod.py"], check=True)
    check("fmu", "Rod.fmu")


def test_an_openmdao_model(check):
    import openmdao.api as om

    jax.config.update("jax_enable_x64", False)  # which that import sets, for the other tests too
    model = om.Problem(reports=False)
    model.model.add_subsystem("rod", om.ExecComp("stress = load / width"), promotes=["*"])
    check("openmdao", model.setup())


def test_a_umbridge_server_on_loopback(check, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with subprocess.Popen([sys.executable, "-c", CODE + SERVER, str(port)], stdout=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None:
                with socket.socket() as probe:
                    if not probe.connect_ex(("127.0.0.1", port)):
                        break
                time.sleep(0.1)
            check("bridged", f"http://127.0.0.1:{port}")
        finally:
            server.kill()
