"""One program for each shape: in memory, on disk, and never stale."""

import collections
import contextlib
import os
import subprocess
import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrobust as rb
from jaxrobust._programs import cache, memory, xla

SETTINGS = {"centre": 1.0}

needs_shortcuts = pytest.mark.skipif(not xla.is_tested_version(), reason="the shortcuts are off on this version of JAX")


@contextlib.contextmanager
def compilations():
    """What JAX traces, lowers or compiles within the block."""
    events = []

    def listen(event, seconds, fun_name="", **_):
        if event.startswith("/jax/core/compile"):
            events.append((event.rpartition("/")[2], fun_name))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def worst_case(k):
    names = {"design": [f"width {k}"]}
    problem = rb.Problem(
        lambda x, u: (x[0] - 0.6 * u[0]) ** 2 + 0.1 * x[0], rb.Box(0, 10 * k), rb.Box(0, 10 * k), names=names
    )
    return rb.minimize(problem, 20 + 5 * k, method=rb.methods.MinMaxBounds(initial=6 + k)).x[0], 3 * k


def mean(k):
    problem = rb.Problem(lambda x, u: (x[0] - u[0]) ** 2, rb.Box(-k, 3 * k), rb.Normal(k, 0.2 * k))
    return rb.minimize(problem, 20 + k).x[0], k


def chance(k):
    limit = rb.Chance(10.0**-k)
    problem = rb.Problem(lambda x, u: [x[0], u[0] - x[0]], rb.Box(0, 9 * k), rb.Normal(k, k), constraints=limit)
    return rb.minimize(problem, 20 + k).x[0], stats.norm(k, k).isf(10.0**-k)


def probability(k):
    shape = stats.weibull_min(4 / k)
    inputs = rb.Weibull(k, k * shape.std() / shape.mean())
    found = rb.failure_probability(lambda u: u[0], inputs, above=1.5 * k**2, budget=20 + k, seed=k).probability
    return found, shape.sf(1.5 * k * shape.mean())


@needs_shortcuts
@pytest.mark.parametrize("solve", [worst_case, mean, chance, probability])
@pytest.mark.thorough
def test_a_second_problem_of_a_known_shape_is_not_traced(solve):
    found, truth = solve(1)
    assert found == pytest.approx(truth, rel=0.03)
    with compilations() as events:
        found, truth = solve(2)
    assert events == []
    assert found == pytest.approx(truth, rel=0.03)


@pytest.mark.slow
def test_a_run_maps_over_bounds_and_settings():
    def solve(r, kappa):
        problem = rb.Problem(lambda x, u: (x[0] - u[0]) ** 2, rb.Box(0, 4), rb.Box(0, r))
        return rb.run(problem, key=jax.random.key(0), budget=18, method=rb.methods.EGRO(kappa=kappa, initial=12))

    runs = jax.jit(jax.vmap(solve))(jnp.array([1.0, 3.0, -1.0]), jnp.array([0.5, 2.0, 1.0]))
    np.testing.assert_allclose(runs.x[:2, 0], [0.5, 1.5], atol=0.01)
    assert runs.status[2] == rb.Status.FAILED
    assert runs[1].model.predict([1.0, 2.5])[0] == pytest.approx(2.25, rel=0.01) and "worst case" in repr(runs[1])


@pytest.mark.thorough
def test_a_run_maps_over_distributions():
    def solve(spread, correlation):
        parts = [
            rb.LogNormal(1, spread),
            rb.Weibull(2, spread),
            rb.TruncatedNormal(0, spread, 0),
            rb.Uniform.between(0, spread),
        ]
        inputs = rb.Joint(parts, jnp.eye(4).at[0, 1].set(correlation).at[1, 0].set(correlation))
        problem = rb.Reliability(jnp.sum, inputs, above=3 + 3 * spread)
        return rb.run(problem, key=jax.random.key(0), budget=2000, method=rb.methods.MonteCarlo())

    together = jax.vmap(solve)(jnp.array([0.3, 0.6]), jnp.array([0.0, 0.5]))
    np.testing.assert_allclose(together.evaluations.points[1], solve(0.6, 0.5).evaluations.points, rtol=1e-7)


class Rig:
    def __call__(self, x):
        return (x[0] - SETTINGS["centre"]) ** 2


@dataclass(frozen=True)
class Shifted(rb.Measure):
    def reduce(self, values, weights):
        return weights @ values + SETTINGS["centre"]


@pytest.mark.thorough
def test_a_changed_global_is_never_ignored(monkeypatch, tmp_path):
    problem, cheap = rb.Problem(Rig(), rb.Box(0, 5)), rb.methods.OnePlusOne()
    priced = rb.Problem(lambda x: [-1.0], rb.Box(0, 5), constraints=1, cheap_objective=Rig())
    measured = rb.Problem(lambda x, u: u[0], rb.Box(0, 5), rb.Normal(0, 1), objective=Shifted())
    rb.study(problem, 1, 200, method=cheap, save=tmp_path)
    for centre in (1.0, 3.0):
        monkeypatch.setitem(SETTINGS, "centre", centre)
        assert rb.study(problem, 1, 200, method=cheap).x[0] == pytest.approx(centre, abs=0.01)
        assert rb.run(problem, key=jax.random.key(0), budget=200, method=cheap).x == pytest.approx(centre, abs=0.01)
        assert rb.minimize(priced, 200, method=cheap).x == pytest.approx(centre, abs=0.01)
        assert rb.verify(problem, [0]).nominal == pytest.approx(centre**2)
        assert rb.verify(measured, [0]).robust == pytest.approx(centre, abs=0.01)
        assert rb.optimum(problem, start=[2.0]).x == pytest.approx(centre)
        points, outputs = rb.minimize(problem.replace(gradient="autodiff"), 3, method=cheap).evaluations
        np.testing.assert_allclose(outputs[:, 1], 2 * (points[:, 0] - centre))
    with pytest.raises(ValueError, match="simulator is a different program"):
        rb.study(problem, 2, 200, method=cheap, save=tmp_path)


def test_simulators_that_call_back_to_python_are_told_apart():
    for centre in (1.0, 3.0):

        def simulator(x, centre=centre):
            return jax.pure_callback(
                lambda x: (x[0] - centre) ** 2, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential"
            )

        assert rb.verify(rb.Problem(simulator, rb.Box(0, 5)), [0]).nominal == pytest.approx(centre**2)


def test_programs_in_memory_are_bounded(monkeypatch):
    monkeypatch.setattr(memory, "MAX_ENTRIES", 4)
    for shift in range(4):
        assert rb.verify(rb.Problem(lambda x, shift=shift: x[0] + shift, rb.Box(0, 1)), [0]).nominal == shift
    assert len(memory._slots) == 4


def test_programs_give_way_when_memory_mappings_run_short(monkeypatch):
    monkeypatch.setattr(memory, "_slots", collections.OrderedDict.fromkeys(range(60)))
    monkeypatch.setattr(xla, "short_of_mappings", lambda: True)
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # which the other tests would pay for
    assert rb.verify(rb.Problem(lambda x: x[0] + 7, rb.Box(0, 1)), [0]).nominal == 7
    assert 0 not in memory._slots and len(memory._slots) < 45


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXROBUST_CACHE", str(tmp_path / "kept"))
    return tmp_path / "kept"


def traced_afresh():
    """Whether a run is traced once memory holds no programs."""
    memory._slots.clear()
    with compilations() as events:
        result = rb.minimize(rb.Problem(lambda x: (x[0] - 1) ** 2, rb.Box(0, 5)), 80, method=rb.methods.OnePlusOne())
    assert result.x[0] == pytest.approx(1, abs=0.05)
    return ("jaxpr_trace_duration", "flat_step") in events


@needs_shortcuts
def test_the_disk_is_used_only_if_it_is_whole_and_private(folder):
    assert [traced_afresh(), traced_afresh()] == [True, False]
    files = sorted(folder.iterdir())
    contents = [path.read_bytes() for path in files]
    for path, other in zip(files, contents[1:] + contents[:1], strict=True):
        path.write_bytes(other)
    assert [traced_afresh(), traced_afresh()] == [True, False]
    for path in files:
        path.chmod(0o666)
    assert traced_afresh()
    folder.chmod(0o777)
    written = [path.stat().st_mtime_ns for path in files]
    assert traced_afresh() and written == [path.stat().st_mtime_ns for path in files]


def test_an_unseen_version_of_jax_takes_no_shortcut_and_compiles_nothing_twice(monkeypatch):
    monkeypatch.setattr(xla, "TESTED_VERSIONS", ())
    assert xla.options() == {}
    problem = rb.Problem(lambda x: x[0] + 11, rb.Box(0, 1))
    rb.verify(problem, [0])
    with compilations() as events:
        assert rb.verify(problem, [0]).nominal == 11
    assert ("jaxpr_trace_duration", "flat_step") in events
    assert "backend_compile_duration" not in dict(events)


def test_lapack_is_connected_for_the_cpu_whatever_the_default_device(monkeypatch):
    asked = []
    monkeypatch.setattr(jax.stages.Traced, "lower", lambda self, **keywords: asked.append(keywords))
    xla._connect_lapack.__wrapped__()
    assert asked == [{"lowering_platforms": ("cpu",)}]


def test_the_disk_is_bounded_and_can_be_switched_off(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    for i in range(5):
        cache.write(f"k{i}", lambda: bytes(1000))
        os.utime(folder / f"k{i}.program", (i, i))
    assert [i for i in range(5) if cache.read(f"k{i}", len)] == [3, 4]
    for place in ("off", str(folder / "k4.program" / "below a file")):
        monkeypatch.setenv("JAXROBUST_CACHE", place)
        cache.write("k", lambda: 1)
        assert cache.read("k", int) is None


@pytest.mark.thorough
def test_a_new_process_finds_its_programs_in_the_users_cache(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.endswith(("_CACHE", "_CACHE_DIR"))}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    for k in (1, 2):
        code = f"import jaxrobust as rb; p = rb.Problem(lambda x: (x[0] - {k}) ** 2, rb.Box(0, {3 * k}))"
        code += f"; print(rb.minimize(p, {10 + k}).x[0])"
        done = subprocess.run([sys.executable, "-c", code], env=environment, check=True, capture_output=True, text=True)
        assert float(done.stdout) == pytest.approx(k, abs=0.01)
        assert ("XLA compilation" in done.stderr) == (k == 1)
    assert list((tmp_path / "jaxrobust").iterdir())


NO_FLOAT64 = """
import jax, jaxrobust as rb
from jaxrobust._statement import precision
precision.has_float64 = lambda device: device.id == 0
jax.config.update("jax_default_device", jax.devices()[1])
problem = rb.Problem(lambda x: x[0] ** 2, rb.Box(-1, 2))
with rb.Campaign(problem, budget=200, method=rb.methods.OnePlusOne()) as campaign:
    assert campaign.run().value < 1e-12
    assert {leaf.device.id for leaf in jax.tree.leaves(campaign._ledger.driver._stepper.state)} == {0}
"""


def test_a_host_run_leaves_a_default_device_that_has_no_float64():
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([sys.executable, "-c", NO_FLOAT64], env=environment, capture_output=True, text=True)
    assert not done.returncode, done.stderr


@pytest.mark.default_precision
def test_public_functions_ask_for_the_highest_precision():
    def through(points, parameter):
        model = rb.kriging.fit(points, points[:, 0], jax.random.key(0), restarts=0)
        problem = rb.Problem(lambda x, p: ((x - p) ** 2).sum(), rb.Box([0, 0], 1))
        slopes = (
            jax.grad(lambda x: rb.kriging.predict(model, x)[1])(points[0]),
            jax.grad(lambda p: rb.optimum(problem, p, start=[0, 0]).x[0])(parameter),
        )
        return (
            slopes,
            rb.kriging.leave_one_out(model),
            rb.kriging.covariance(model, points),
            rb.CVaR(0.5).estimate(points[0]),
        )

    text = jax.jit(through).trace(jnp.ones((9, 2)), 0.5).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert {"[HIGHEST, HIGHEST]" in line for line in text.splitlines() if "stablehlo.dot_general" in line} == {True}
