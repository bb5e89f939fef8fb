"""Studies in processes of their own: several devices, several hosts, and Ctrl-C."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from test_study import BOX, factored, study, sweep

import jaxrobust as rb


@pytest.fixture
def launch(tmp_path):
    processes = []

    def start(program, *arguments, devices=1):
        environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        paths = [str(Path(__file__).parent), *filter(None, [environment.get("PYTHONPATH")])]
        environment |= {
            "JAX_PLATFORMS": "cpu",
            "JAX_NUM_CPU_DEVICES": str(devices),
            "PYTHONPATH": os.pathsep.join(paths),
        }
        command = [sys.executable, "-c", program, *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        processes.append(subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def succeed(*processes):
    for process in processes:
        output = process.communicate(timeout=300)[0]
        assert process.returncode == 0, output


DEVICES = """
import jax, numpy as np, jaxrobust as rb
from jaxrobust._runners import engines
from test_study import BOX, factored, study, sweep
assert jax.device_count() == 3
problem = rb.Problem(factored, BOX)
np.save("outputs.npy", study(7, problem, mode="vmap", chunk=6).evaluations.outputs)

# Accelerators map each device's share with vmap, which CPU devices can do where no LAPACK is called.
engines._takes_turns = lambda devices: False
engines.CPU_WORKING_BYTES = 2**13
widths, run = [], engines._Batches.run
engines._Batches.run = lambda self, keys, members, width: widths.append(width) or run(self, keys, members, width)
np.save("sweep.npy", [case.evaluations.outputs for case in sweep(mode="vmap")])
assert len(widths) > 2 and all(width % 3 == 0 for width in widths), widths
"""


@pytest.mark.thorough
def test_several_devices_make_the_same_runs(launch, tmp_path):
    process = launch(DEVICES, devices=3)
    expected = study(7, rb.Problem(factored, BOX))
    succeed(process)
    np.testing.assert_allclose(np.load(tmp_path / "outputs.npy"), expected.evaluations.outputs, atol=1e-10)
    expected = np.array([case.evaluations.outputs for case in sweep()])
    assert np.isnan(expected).any()
    np.testing.assert_allclose(np.load(tmp_path / "sweep.npy"), expected, rtol=1e-9)


HOSTS = """
import sys, jax, numpy as np, pytest
address, host = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, host, coordinator_bind_address=address)
from test_study import study
with pytest.raises(ValueError, match="same study"):
    study(seed=host)
results = study(7, mode="vmap", save="shared"), study(9, save="shared"), study(1)
np.save(f"{host}.npy", np.concatenate([result.evaluations.outputs for result in results]))
"""


@pytest.mark.thorough
def test_two_hosts_share_the_runs_and_each_gets_them_all(launch, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    succeed(*[launch(HOSTS, address, host, devices=2) for host in (0, 1)])
    expected = study(9).evaluations.outputs
    for host in (0, 1):
        found = np.load(tmp_path / f"{host}.npy")
        np.testing.assert_allclose(found, np.concatenate([expected[:7], expected, expected[:1]]), rtol=1e-12)
    chunks = [np.load(path)["run"].tolist() for path in sorted((tmp_path / "shared").glob("runs-*.npz"))]
    assert chunks == [[0, 2, 4, 6], [1, 3, 5], [7], [8]]
    np.testing.assert_allclose(study(9, save=tmp_path / "shared").evaluations.outputs, expected, rtol=1e-12)


ENDLESS = """
import signal, jax, jaxrobust as rb
from test_study import BOX, study
signal.signal(signal.SIGINT, signal.default_int_handler)

def endless(x):
    jax.debug.callback(lambda: print("running", flush=True))
    return jax.lax.while_loop(lambda v: v < 2, jax.numpy.cos, x[0])

try:
    study(1, rb.Problem(endless, BOX))
except KeyboardInterrupt:
    print("interrupted", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_does_not_wait_for_the_runs(launch):
    process = launch(ENDLESS)
    assert "running\n" in iter(process.stdout.readline, "")
    process.send_signal(signal.SIGINT)
    assert "interrupted\n" in iter(process.stdout.readline, "")
