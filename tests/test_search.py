import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jaxrobust import search

STARTS = np.random.default_rng(0).random((16, 3))
COUPLING = np.array([[3, 1, 0.5], [1, 2, -0.4], [0.5, -0.4, 1]])


def bowl(x, centre):
    offset = x - centre
    return offset @ jnp.asarray(COUPLING.tolist()) @ offset + jnp.exp(offset).sum() / 10


def rosenbrock(x):
    v = 4 * x - 2
    return (100 * (v[1:] - v[:-1] ** 2) ** 2 + (1 - v[:-1]) ** 2).sum()


bowl_and_gradient = jax.jit(jax.value_and_grad(bowl))


@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [
        (search.BFGS(), 1e-8),
        (search.LBFGSB(), 1e-8),
        (search.Optax(optax.adam(0.05), 300), 1e-6),
        (search.Optax(optax.lbfgs(), 30), 1e-6),
        (search.CMA(150), 1e-6),
    ],
    ids=["BFGS", "LBFGSB", "adam", "optax lbfgs", "CMA"],
)
def test_local_solvers_agree_with_scipy_inside_and_on_the_bounds(solver, tolerance):
    solve = jax.jit(lambda start, centre: solver(lambda x: bowl(x, centre), start))
    for start, centre in zip(STARTS, 2 * STARTS[::-1] - 0.5, strict=True):
        x, value = solve(start, centre)
        best = optimize.minimize(bowl_and_gradient, start, (centre,), jac=True, bounds=[(0, 1)] * 3, tol=1e-14)
        assert np.min(x) >= 0 and np.max(x) <= 1
        assert_allclose(value, bowl_and_gradient(x, centre)[0])
        assert_allclose(value, best.fun, rtol=0, atol=tolerance)


def test_bfgs_follows_a_curved_valley():
    x, _ = jax.jit(jax.vmap(lambda start: search.BFGS(200)(rosenbrock, start)))(STARTS)
    assert_allclose(x, 0.75, atol=1e-4)


def test_bfgs_backs_away_from_where_the_function_is_undefined():
    def barrier(x):
        return -10 * x[0] - 0.1 * jnp.log(0.6 - x[0])

    x, _ = jax.jit(jax.vmap(lambda start: search.BFGS(150)(barrier, start)))(0.5 * STARTS[:, :1])
    assert_allclose(x, 0.59, atol=1e-5)


def test_cma_learns_the_shape_of_a_rotated_ellipsoid():
    root = np.geomspace(1, 1000, 3)[:, None] * np.linalg.qr(COUPLING)[0]
    solve = jax.jit(lambda start: search.CMA(300)(lambda x: (((x - 0.4) @ root.T) ** 2).sum(), start)[0])
    assert_allclose([solve(start) for start in STARTS], 0.4, atol=1e-6)


def test_multistart_finds_the_deepest_of_many_wells_and_skips_nan():
    def wells(x):
        v = x - jnp.array([0.62, 0.27])
        return jnp.where(x[0] < 0.2, jnp.nan, (8 * v**2 - jnp.cos(6 * np.pi * v)).sum())

    x, value = jax.jit(jax.vmap(lambda seed: search.Multistart().minimize(wells, jax.random.key(seed), 2)))(
        np.arange(8)
    )
    assert_allclose(x, [[0.62, 0.27]] * 8, atol=1e-5)
    assert_allclose(value, -2)


def test_multistart_finds_a_needle_beside_a_seed():
    def needle(x):
        return -jnp.exp(-(((x - 0.403) / 2e-3) ** 2).sum())

    minimize = jax.jit(lambda seeds: search.Multistart().minimize(needle, jax.random.key(0), 3, seeds=seeds))
    assert_allclose(minimize(np.full((1, 3), 0.4))[1], -1, atol=1e-6)


def test_multistart_honours_constraints_or_says_that_it_cannot():
    @jax.jit
    def minimize(square):
        def disc(x):
            return ((x - 0.5) ** 2).sum(keepdims=True) - square

        return search.Multistart().minimize(lambda x: 3 * x[0] + 4 * x[1], jax.random.key(0), 2, constraints=disc)

    for radius in (0.3, 0.01):
        x, value = minimize(radius**2)
        assert np.linalg.norm(x - 0.5) <= radius
        assert_allclose(value, 3.5 - 5 * radius, atol=1e-5)
    assert minimize(-0.1)[1] >= 1e12


def test_sqp_solves_the_rosen_suzuki_problem():
    def rows(unit):
        a, b, c, d = 6 * unit - 3
        f = a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d
        g1 = a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8
        g2 = a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10
        return jnp.stack([f, g1, g2, 2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5]) / 50

    found = jax.jit(jax.vmap(lambda start: search.polish(rows, start, passes=60)))(STARTS.reshape(12, 4))
    assert_allclose(50 * found.merit, -44, atol=1e-4)
    assert_allclose(6 * found.x - 3, [[0, 1, 2, -1]] * 12, atol=1e-3)


def test_sqp_lands_on_a_kink():
    """The best uniform line through exp on [0, 1] has slope e - 1 and touches three equal errors."""
    slope = np.e - 1
    t = np.array([0, np.log(slope), 1])

    def errors(x):
        error = np.exp(t) - x[0] - 2 * x[1] * t
        return jnp.concatenate([error, -error])

    def solve(start):
        return search.polish(errors, start, objectives=6, passes=30).x

    expected = [(1 + slope * (1 - np.log(slope))) / 2, slope / 2]
    assert_allclose(jax.jit(jax.vmap(solve))(STARTS[:, :2]), [expected] * 16, atol=1e-7)


def test_wrong_settings_are_named():
    with pytest.raises(ValueError, match="steps must be at least 1"):
        search.BFGS(0)
    with pytest.raises(ValueError, match="candidates must be at least 8"):
        search.Multistart(candidates=5, starts=8)
    with pytest.raises(TypeError, match=r"rb\.search\.Optax"):
        search.Multistart(optax.adam(0.1))
