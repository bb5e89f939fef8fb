import math
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from jaxrobust import problems
from jaxrobust._statement import Problem
from jaxrobust._statement.sets import Ball, Box
from jaxrobust.problems import _ring_filter
from jaxrobust.problems._best_design import best_design

DESIGNED = [name for name in problems.names() if problems.get(name).x is not None]
CHANCE = ["three-constraints", "column"]
RISKS = ["risk-mean", "risk-deviation", "risk-quantile", "risk-cvar"]


def designs(name, n):
    box = problems.get(name).problem.design
    return np.random.default_rng(0).uniform(box.lower, box.upper, (n, box.size))


@pytest.mark.parametrize("name", [name for name in DESIGNED if name not in CHANCE])
def test_the_stated_design_attains_the_optimum_and_no_feasible_one_beats_it(name):
    benchmark = problems.get(name)
    values = benchmark.true_values(benchmark.x)
    assert values.shape == (1 + len(benchmark.problem.constraints),)
    assert_allclose(values[0], benchmark.optimum, rtol=1e-8, atol=1e-9)
    assert (values[1:] < 1e-7).all()

    far = designs(name, 12)
    others = benchmark.true_values(np.concatenate([far[:6], benchmark.x + 1e-3 * (far[6:] - benchmark.x)]))
    assert np.isfinite(others).all()
    assert (others[(others[:, 1:] <= 0).all(1), 0] > benchmark.optimum - 1e-7).all()


@pytest.mark.parametrize(
    "name", ["absorber", "P1", "P5", "ring-filter", "steering", "blade", "reactor", "coating", "truss", "quiet-seat"]
)
@pytest.mark.slow
def test_a_global_search_finds_the_stated_optimum(name):
    benchmark = problems.get(name)
    assert_allclose(best_design(benchmark._response)[1], benchmark.optimum, rtol=1e-8)


def test_worst_cases_agree_with_closed_forms():
    x = designs("f2", 9)
    assert_allclose(problems.get("f2").true_values(x), 3 + 0.1 * x, atol=1e-9)

    a, b = designs("P1", 9).T
    f = 5 * (a**2 + b**2) + 5 * a + 3 * b + (a - b) ** 2 / 2
    assert_allclose(problems.get("P1").true_values(np.c_[a, b]), np.c_[f, 29 - a**2 + 5 * b], atol=1e-9)

    x = designs("P4", 9)
    a, b, c, d, e = x.T
    slopes = np.c_[x[:, :3] ** 2 - 1, e - d, d - e]
    u = np.clip(slopes / 2, -3, 3)
    f = 2 * a * e + 3 * d * b + e * c + 5 * d**2 + 5 * e**2 + 5 * d + 3 * e + (slopes * u - u**2).sum(1)
    assert_allclose(problems.get("P4").true_values(x), np.c_[f, 5 * a - b + c + d - e + 15], atol=1e-9)


def test_the_worst_case_over_a_ball_and_an_environment():
    problem = Problem(
        lambda x, u: 3 * x[0] - 4 * x[1] + jnp.sin(u[0]), Box([0, 0], 1), Box(0, 3), perturbation=Ball(0.2)
    )
    plane = problems.Benchmark("plane", "", problem, -2.0, [0, 1], 10)
    assert_allclose(plane.gap([[0, 1], [0.5, 0.5]]), [0, 3.5], atol=1e-10)


def test_the_absorber_at_published_designs():
    x = [[0.204, 0.861], [0.202, 0.861], [0.1986, 0.8619], [0.1978, 0.8619]]
    assert_allclose(problems.get("absorber").true_values(x)[:, 0], [2.62714, 2.62720, 2.62273, 2.62299], atol=6e-6)


def test_a_resonance_narrower_than_the_grid_is_found():
    """With no damping of its own, the absorber leaves a peak of at least 1 / (2 zeta1 beta) just below beta = T."""
    assert problems.get("absorber").true_values([0, 0.3])[0] > 1 / (0.2 * 0.3)


def test_means_agree_with_adaptive_quadrature_and_closed_forms():
    def term(v, i):
        return -math.sin(v) * math.sin(i * v**2 / math.pi) ** 2

    expected = sum(
        term(1.0, i) + integrate.quad(lambda z, i=i, m=m, s=s: term(m + s * z, i) * stats.norm.pdf(z), -9, 9)[0]
        for i, m, s in [(1, 1.5, 0.2), (2, 2.1, 0.2), (3, 2, 0.3)]
    )
    assert_allclose(problems.get("michalewicz-6d").true_values([1, 1, 1]), [expected], atol=1e-9)

    x = designs("two-wells", 9)
    wells = sum(
        -depth * width * math.sqrt(math.pi) * stats.norm.pdf(x, centre, math.sqrt(width**2 / 2 + 0.05**2))
        for depth, centre, width in [(1, 0.2, 0.03), (0.7, 0.7, 0.2)]
    )
    assert_allclose(problems.get("two-wells").true_values(x), wells, atol=1e-10)


def test_four_risk_measures_choose_four_interior_designs():
    chosen = [problems.get(name).x for name in RISKS]
    assert np.diff(np.sort([0.25, *np.ravel(chosen), 9])).min() > 0.7
    gaps = np.array([problems.get(name).gap(chosen) for name in RISKS])
    assert (gaps[~np.eye(4, dtype=bool)] > 0.15).all()


def test_the_column_fails_with_its_lognormal_probability():
    column = problems.get("column")
    assert_allclose(column.x, 238.452, atol=1e-3)
    x = np.array([column.x, [260, 240], [250, 220]])
    spread = np.log1p(np.array([0.1, 0.05, 0.01]) ** 2)
    median = math.pi**2 * 0.6e4 * x[:, 0] * x[:, 1] ** 3 / (12 * 3000**2) * math.exp(spread @ [-0.5, -0.5, 1])
    load = stats.lognorm(math.sqrt(spread @ [1, 1, 4]), scale=median)
    assert_allclose(load.cdf(1.4622e6)[0], 0.05)
    assert_allclose(column.true_failure_probabilities(x)[:, 0], load.cdf(1.4622e6), rtol=0.01)
    values = column.true_values(x)
    assert_allclose(values[:, 0], x.prod(1))
    assert_allclose(1.4622e6 - values[:, 1], load.ppf(0.05), rtol=3e-4)


def test_two_of_the_three_chance_constraints_are_active_at_the_optimum():
    benchmark = problems.get("three-constraints")
    assert_allclose(benchmark.true_failure_probabilities(benchmark.x), [1.35e-3, 1.35e-3, 0], rtol=0.01, atol=1e-12)
    assert_allclose(benchmark.true_values(benchmark.x)[:3], [benchmark.optimum, 0, 0], atol=1e-4)


@pytest.mark.parametrize("name", ["four-branch", "rastrigin", "oscillator", "rare-oscillator"])
def test_failure_probabilities_agree_with_importance_sampling(name):
    problem = problems.get(name).problem
    inputs, width = problem.environment, 2 if name == "rare-oscillator" else 1.3
    scores = width * stats.norm.ppf(stats.qmc.Sobol(inputs.size, rng=0).random_base2(19) + 2.0**-31)
    weights = width**inputs.size * np.exp((scores**2).sum(1) * (width**-2 - 1) / 2)
    failed = np.asarray(jax.jit(jax.vmap(problem.simulator))(scores * inputs.std + inputs.mean)) < 0
    assert_allclose(np.mean(weights * failed), problems.get(name).optimum, rtol=0.04 if width == 2 else 0.01)


def test_noisy_branin_has_the_stated_noise_and_is_scored_without_it():
    noisy, x = problems.get("noisy-branin"), jnp.array([1.0, 2.0])
    draws = jax.vmap(lambda key: noisy.problem.simulator(x, key=key))(jax.random.split(jax.random.key(0), 10_000))
    assert_allclose([draws.mean(), draws.std()], [noisy.true_values(x)[0], 5], atol=0.15)
    assert noisy.gap(x) == problems.get("branin").gap(x)


@pytest.mark.parametrize("thickness", [0.029, 1.0])
def test_the_slab_mode_solves_the_dispersion_relation(thickness):
    k, core, cladding = _ring_filter.WAVENUMBER, 1.49, _ring_filter.CLADDING
    index, inside, decay = map(float, _ring_filter.slab_mode(k, thickness, core))
    assert_allclose([inside, decay], k * np.sqrt([core**2 - index**2, index**2 - cladding**2]), rtol=1e-9)
    assert_allclose(math.tan(inside * thickness / 2), decay / inside)


def test_the_ring_bandwidth_is_where_the_drop_port_falls_to_half():
    for feedback in (0.3, 0.52, 0.95):
        phase = float(_ring_filter._phase_width(jnp.array(feedback))) / 2
        assert_allclose((1 - feedback) ** 2 / abs(1 - feedback * np.exp(1j * phase)) ** 2, 0.5)


def test_the_nominal_ring_fails_under_fabrication_error_and_the_robust_one_holds():
    ring = problems.get("ring-filter")
    simulator = jax.jit(lambda x: ring.problem.simulator(x, jnp.zeros(2)))
    gap = optimize.brentq(lambda gap: simulator(np.array([0.9, gap, 100]))[1], 0.9, 1.4)
    nominal = np.array([0.9, gap, 100])
    others = np.array([simulator(x) for x in designs("ring-filter", 500)])
    assert_allclose(simulator(nominal)[0], -10.68, atol=0.01)
    assert simulator(nominal)[0] < others[(others[:, 1:] <= 0).all(1), 0].min()
    assert ring.true_values(nominal)[1] > 4
    assert ring.true_values(ring.x)[1:].max() < 1e-7


@pytest.mark.parametrize("name", ["absorber", "ring-filter", "truss"])
def test_simulators_are_differentiable(name):
    problem = problems.get(name).problem
    u, simulator = np.array(problem.environment.upper) * 0.9, jax.jit(problem.simulator)
    jacobian = jax.jit(jax.jacrev(problem.simulator))
    for x in designs(name, 30):
        step = 1e-6 * x * np.random.default_rng(1).normal(size=len(x))
        change = (simulator(x + step, u) - simulator(x - step, u)) / 2
        assert_allclose(jacobian(x, u) @ step, change, rtol=1e-5, atol=1e-13)


def test_a_gaussian_process_draw_carries_its_optimum():
    draw = problems.gaussian_process(0)
    assert problems.gaussian_process(0) is draw
    assert abs(draw.gap(draw.x)) < 1e-12
    rng = np.random.default_rng(0)
    nearby = np.clip(draw.x + 1e-3 * rng.normal(size=(5, 2)), 0, 1)
    assert draw.gap(np.concatenate([nearby, rng.random((15, 2))])).min() > 0


def test_gaussian_process_draws_have_the_matern_covariance():
    simulator = jax.jit(jax.vmap(problems.gaussian_process(1, design=1, length_scale=1).problem.simulator))
    x, u = np.random.default_rng(0).uniform(0, 1e3, (2, 4000, 1))
    here, there = simulator(x, u), simulator(x + 0.6, u + 0.8)
    assert_allclose(here.var(), 1, atol=0.25)
    assert_allclose(np.corrcoef(here, there)[0, 1], (1 + 5**0.5 + 5 / 3) * math.exp(-(5**0.5)), atol=0.15)


@pytest.mark.parametrize("name", ["hartmann6", "coating", "gaussian-process"])
def test_a_simulator_compiles_in_either_precision_in_one_process(name):
    benchmark = problems.gaussian_process(0) if name == "gaussian-process" else problems.get(name)
    arguments = [benchmark.x] + [np.array([0.5])] * (benchmark.problem.environment is not None)
    simulator = jax.jit(benchmark.problem.simulator)
    double = simulator(*arguments)
    with jax.enable_x64(False):
        single = simulator(*(argument.astype(np.float32) for argument in arguments))
    assert (double.dtype, single.dtype) == (np.float64, np.float32)
    assert_allclose(single, double, atol=1e-4)


def test_look_up():
    assert problems.get("p1") is problems.get("P1")
    assert all(problems.get(name).name == name for name in problems.names())
    with pytest.raises(ValueError, match="did you mean 'absorber'"):
        problems.get("absorbor")
    with pytest.raises(ValueError, match="the problems are f1, f2"):
        problems.get("???")


def test_every_problem_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "results" / "problems.md").read_text(encoding="utf-8")
    assert [name for name in problems.names() if f"`{name}`" not in page] == []


def test_the_design_of_a_failed_run_scores_nan():
    assert_allclose(problems.get("f1").gap([[np.nan], [6]]), [np.nan, 1])


def test_wrong_input_is_named():
    with pytest.raises(ValueError, match=r"shape \(2,\) or \(runs, 2\)"):
        problems.get("absorber").gap([1, 2, 3])
    with pytest.raises(TypeError, match="no design"):
        problems.get("four-branch").gap([0, 0])
    with pytest.raises(ValueError, match="no chance constraints"):
        problems.get("P1").true_failure_probabilities([0, 0])
    with pytest.raises(ValueError, match="design is 9; the limit is 3"):
        problems.gaussian_process(0, design=9)
    with pytest.raises(ValueError, match="length_scale"):
        problems.gaussian_process(0, length_scale=0)


def test_scoring_is_in_double_precision_and_leaves_the_global_flag_alone():
    code = """
import jax
before = jax.config.jax_enable_x64
from jaxrobust import problems
assert abs(problems.get("f1").gap([5 + 1e-5]) - 1e-10) < 1e-15
assert jax.config.jax_enable_x64 == before
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1]).returncode == 0
