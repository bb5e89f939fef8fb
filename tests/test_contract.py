"""What every method promises, whatever it solves."""

import functools
import json
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrobust as rb
from jaxrobust import methods

DESIGN = rb.Box([-1], [2])


def response(x, u):
    return (x[0] - 0.5) ** 2 + 0.3 * jnp.sin(u[0]) * x[0]


PROBLEMS = {
    "deterministic": rb.Problem(lambda x: response(x, jnp.ones(1)), DESIGN),
    "worst-case": rb.Problem(response, DESIGN, rb.Box([0], [3])),
    "random": rb.Problem(response, DESIGN, rb.Normal(1, 0.3)),
    "chance": rb.Problem(
        lambda x, u: [response(x, u), u[0] - x[0] - 3], DESIGN, rb.Normal(1, 0.3), constraints=rb.Chance(0.05)
    ),
    "reliability": rb.Reliability(lambda u: 1.2 - u[0] - 0.1 * u[1] ** 2, rb.Normal([0, 0], 1), below=0),
}
SETTINGS = {
    "SubsetSimulation": 4000,
    "MonteCarlo": 400,
    "CMAES": 150,
    "OnePlusOne": 150,
    "CMAES.paper": 400,
    "OnePlusOne.paper": 400,
    "DirectMC.paper": 150,
}
NAMES = [name for name in methods.__all__ if name not in ("Method", "Answer", "TradeOff")]  # which has its own tests


def from_the_manual():
    page = (Path(__file__).parents[1] / "docs" / "tutorials" / "research.md").read_text()
    code = re.search(r"```python\n(.*?)\nsaddle =", page, re.DOTALL)[1]
    assert len(code.splitlines()) <= 40
    exec(code, names := {"__name__": __name__})
    return names["stable"]


BUILDERS = {name: getattr(methods, name) for name in NAMES} | {"StableOpt": functools.cache(from_the_manual)}
BUILDERS |= {f"{name}.paper": kind.paper for name, kind in BUILDERS.items() if hasattr(kind, "paper")}
NAMES = list(BUILDERS)
CHEAP = ("CMAES", "OnePlusOne", "MonteCarlo", "SubsetSimulation", "FORM")


def quick(*chosen):
    """Every method, with the Kriging ones that are not chosen marked as slow: each takes many seconds to compile."""
    return [
        name if name in chosen or name.startswith(CHEAP) else pytest.param(name, marks=pytest.mark.slow)
        for name in NAMES
    ]


def case(name):
    method = BUILDERS[name]()
    kind = "chance" if name == "QuantileRBDO.paper" else method.kinds[0]
    return method, PROBLEMS[kind], SETTINGS.get(name, 48)


def assert_is_the_nearest_call_to_an_optimum_that_the_model_knows(result, best):
    """A preset that answers with a tried design need not have tried one at the optimum."""
    tried = result.evaluations.points[~np.isnan(result.evaluations.outputs[:, 0]), 0]
    assert abs(result.x[0] - best) == pytest.approx(np.abs(tried - best).min(), abs=1e-3)
    designs = np.linspace(-1, 2, 601)
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    grid = np.stack(np.meshgrid(designs, 1 + 0.3 * nodes, indexing="ij"), -1).reshape(-1, 2)
    means = result.model.predict(grid)[0].reshape(len(designs), len(nodes)) @ weights
    assert designs[means.argmin()] == pytest.approx(best, abs=0.005)


@pytest.mark.parametrize("name", quick("EGO", "MiMaReK2", "AKMCS", "StableOpt"))
def test_a_run_is_repeatable_bounded_accurate_and_survives_failures(name):
    method, problem, budget = case(name)
    assert hash(method) == hash(BUILDERS[name]())
    if not method.needs_gradient:
        simulator, seen = jax.jit(problem.simulator), []

        def flaky(*arguments):
            seen.append(np.concatenate(arguments))
            if len(seen) == 3:
                raise RuntimeError("licence server down")
            return simulator(*arguments)

        problem = problem.replace(simulator=flaky)
    width = problem.replace(gradient="autodiff").width if method.needs_gradient else problem.width
    earlier = np.full((1, problem.space.point_size), 1.9), np.full((1, width), np.nan)

    result = rb.minimize(problem, budget, method=method, data=earlier)

    assert 0 < result.calls <= budget
    assert len(result.evaluations.points) == result.calls + 1
    assert result.trace.value.shape == (result.calls,)
    assert result.trace.value[-1] == result.value
    assert result.status in (rb.Status.CONVERGED, rb.Status.BUDGET, rb.Status.LIMIT)
    assert f"{result.status.name.lower()}: " in repr(result)
    assert result.status.message in repr(result) or "since call" in repr(result)
    if not method.needs_gradient:
        np.testing.assert_array_equal(seen, result.evaluations.points[1:])
        assert (3, "RuntimeError: licence server down") in result.errors
        seen.clear()
    if problem.kind == "reliability":
        assert result.probability == pytest.approx(0.1425, rel=0.3)
    else:
        # The slope in x that the environment adds: at u = 1, at its worst, and on average.
        pull = {"deterministic": np.sin(1), "worst-case": 1, "random": np.sin(1) * np.exp(-0.045)}[problem.kind]
        best = 0.5 - 0.15 * pull
        assert result.x[0] == pytest.approx(best, abs=0.05)
        if name == "Simultaneous.paper":
            assert_is_the_nearest_call_to_an_optimum_that_the_model_knows(result, best)
        assert ((result.evaluations.points[:, 0] >= -1) & (result.evaluations.points[:, 0] <= 2)).all()
    again = rb.minimize(problem, budget, method=method, data=earlier)
    np.testing.assert_array_equal(again.evaluations.points, result.evaluations.points)


@pytest.mark.default_precision
@pytest.mark.parametrize("name", quick("EGO"))
@pytest.mark.thorough
def test_a_vmapped_study_lowers_for_accelerators_without_host_callbacks(name):
    method, problem, budget = case(name)
    study = jax.jit(jax.vmap(lambda key: rb.run(problem, key=key, budget=budget, method=method)))
    traced = study.trace(jax.random.split(jax.random.key(0), 2))
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "stablehlo.while" in text
    assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)|xf64>|<f64>", text)
    assert all("[HIGHEST, HIGHEST]" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize("name", NAMES)
def test_a_problem_of_the_wrong_kind_is_refused_before_any_call(name):
    method = BUILDERS[name]()
    kind = next(kind for kind, problem in PROBLEMS.items() if problem.kind not in method.kinds)
    problem = PROBLEMS[kind].replace(simulator=lambda *arguments: pytest.fail("the simulator was called"))
    with pytest.raises(ValueError, match=f"{name.partition('.')[0]} solves .* but this is a {kind} problem"):
        rb.minimize(problem, 100, method=method)


@pytest.mark.thorough
def test_a_rule_of_ones_own_runs_in_a_campaign_with_workers_and_resumes(tmp_path):
    method, problem, _ = case("StableOpt")
    with rb.Campaign(problem, tmp_path / "c", budget=14, method=method) as campaign:
        campaign.run(workers=3)
    with rb.Campaign(problem, tmp_path / "c", budget=30) as campaign:
        assert campaign.run(workers=3).x[0] == pytest.approx(0.35, abs=0.05)


class WithoutFits(rb.surrogate.Loop):
    """A loop that asks for one point and answers with the first that it was told, so that it never fits a model."""

    def ask(self, problem, state, pending=None):
        return state, jnp.array([0.123456])

    def result(self, problem, state):
        return methods.Answer(problem.space.from_unit(state.data.z[0]), state.data.outputs[0, 0])


def test_a_public_loop_pairs_an_output_with_the_point_that_a_template_rounded(tmp_path):
    command = json.dumps([sys.executable, "-IS", "-c", "print({{x:.2f}})"])
    (tmp_path / "p.toml").write_text(f"[design]\nx = [0, 1]\n[simulator]\ncommand = {command}")
    result = rb.minimize(rb.load_problem(tmp_path / "p.toml"), 2, method=WithoutFits(methods.EGO(), initial=2))
    assert result.value == 0.12
    assert jax.tree.leaves(result.x) == [pytest.approx(0.12, abs=1e-12)]
