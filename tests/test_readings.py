"""The readings of an output, on fixed calls: which are proposed, and which predicts best."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrobust as rb
from jaxrobust.surrogate import Data, Schedule, Specification
from jaxrobust.surrogate._data import CLIPPED, OUTLIER, SENTINEL, SIDE, fitted_samples
from jaxrobust.surrogate._readings import Readings, refit_and_choose
from jaxrobust.surrogate._screening import AS_CLIPPED, AS_SENTINEL, Reading, find_suspects, screened
from jaxrobust.surrogate._specification import family_of, unfitted

ROWS = 40
RELIABILITY = rb.Reliability(lambda u: u[0], rb.Normal([0, 0], 1), above=0)
OBJECTIVE = rb.Problem(lambda x: 0, rb.Box([0, 0], 1))
DECLARED = rb.Problem(lambda x: 0, rb.Box([0, 0], 1), censored={"objective": (None, 1.5)})
FAMILY = family_of(Specification(), RELIABILITY)


def excess(z):
    return 8 * z[:, 0] - 6 + 3 * (z[:, 1] - 0.5) ** 2


def points():
    """Half are spread out, and half lie near the limit, as those of an active method do."""
    rng = np.random.default_rng(0)
    z = rng.random((ROWS, 2))
    z[20:, 0] -= (excess(z[20:]) + rng.normal(0, 0.1, 20)) / 8
    return z


Z = points()
EXCESS = excess(Z)


def calls(values, z=Z):
    return Data(z, values[:, None, None], np.ones(ROWS, np.int32), np.zeros(ROWS, bool), np.int32(ROWS))


@jax.jit(static_argnums=0)
def read(problem, data, ends):
    suspects = find_suspects(problem, data)
    return suspects, screened(problem, data, suspects, Reading(jnp.array([ends]), jnp.array([0])))


@pytest.mark.parametrize("values", [EXCESS, np.exp(2 * EXCESS), np.ones(ROWS)], ids=["smooth", "skewed", "flat"])
def test_smooth_skewed_and_constant_outputs_are_not_suspect(values):
    suspects, data = read(OBJECTIVE, calls(values), 3 * AS_SENTINEL + AS_CLIPPED)
    assert not suspects.any and not data.marks.any()


def test_a_wild_value_that_its_neighbour_contradicts_is_left_out():
    z = Z.copy()
    z[1] = z[0] + 1e-4
    values = excess(z)
    values[0] += 100
    suspects, data = read(OBJECTIVE, calls(values, z), 0)
    assert suspects.any
    assert np.flatnonzero(data.marks == OUTLIER).tolist() == np.flatnonzero(~data.ok).tolist() == [0]
    assert not data.failed.any() and data.reinterpreted() == {"left out as outliers": 1}


def test_a_wild_value_that_its_neighbour_confirms_is_kept():
    z = Z.copy()
    z[1] = z[0] + 1e-4
    values = excess(z)
    values[:2] += 100
    assert read(OBJECTIVE, calls(values, z), 0)[1].ok.all()


def test_a_loss_of_zero_cannot_be_read_as_a_sentinel():
    suspects, data = read(OBJECTIVE, calls(np.where(Z[:, 1] < 0.3, 0, 100 + Z.sum(1))), AS_SENTINEL)
    assert data.ok.all() and suspects.low.is_open[0].tolist() == [False, True, False]


@pytest.mark.parametrize("ordinary", [np.ones(ROWS), 1.0 + (Z[:, 0] > 0.6)], ids=["one value", "two values"])
def test_a_sentinel_is_seen_beside_plateaus_which_stay_exact(ordinary):
    is_hidden = Z[:, 1] > 0.8
    _, data = read(OBJECTIVE, calls(np.where(is_hidden, 1e10, ordinary)), 3 * AS_SENTINEL)
    np.testing.assert_array_equal(data.marks[:, 0], SENTINEL * is_hidden)


def test_a_declared_ceiling_holds_in_every_reading():
    values = 0.7 * Z.sum(1)
    values[:2] = 1.5, 1.6
    _, data = read(DECLARED, calls(values), 0)
    assert data.marks[:2, 0].tolist() == [CLIPPED, SENTINEL]
    assert np.flatnonzero(data.failed).tolist() == [1]


@jax.jit
def contest(data, grid):
    fit = unfitted(FAMILY, 1)
    suspects = find_suspects(RELIABILITY, data)
    strained = Readings.start(fit)._replace(is_strained=jnp.array([True]))
    fit, readings = refit_and_choose(
        RELIABILITY, FAMILY, Schedule(), data, suspects, fit, strained, jnp.array(True), jax.random.key(0)
    )
    data = screened(RELIABILITY, data, suspects, readings.chosen)
    sample = jax.tree.map(lambda field: field[0], fitted_samples(RELIABILITY, data))
    process, warp = FAMILY.model(fit.hyper.position[0], sample, firm=True)
    return data.marks[:, 0], rb.kriging.predict(process, grid)[0] > warp.forward(sample.limit)


REPORTED = {
    "clean": (EXCESS, np.zeros(ROWS)),
    "skewed": (np.expm1(2 * EXCESS), np.zeros(ROWS)),
    "clipped": (np.maximum(EXCESS, -2), -CLIPPED * (EXCESS < -2)),
    "clipped and rounded": (np.maximum(np.ceil(8 * EXCESS), -6) / 8, None),
    "sentinel": (np.where(EXCESS < -4, 1e10, EXCESS), SENTINEL * (EXCESS < -4)),
    "pass or fail": (1.0 * (EXCESS > 0), SIDE * np.sign(EXCESS)),
    "pass or fail, or a sentinel": (
        np.where(EXCESS > 1, 1e10, EXCESS > 0),
        np.where(EXCESS > 1, SENTINEL, SIDE * np.sign(EXCESS)),
    ),
    "jump": (EXCESS + 3 * np.sign(EXCESS), None),
    "counts": (np.ceil(EXCESS), None),
    "power": (np.maximum(EXCESS, 0) ** 2, None),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", REPORTED)
def test_the_reading_that_wins_finds_the_limit(way):
    values, wanted = REPORTED[way]
    grid = np.random.default_rng(1).random((2000, 2))
    marks, fails = contest(calls(values), grid)
    if wanted is not None:
        np.testing.assert_array_equal(marks, wanted)
    if way == "clipped and rounded":
        assert marks[values == values.min()].all()
    assert np.mean(fails != (excess(grid) > 0)) < 0.015
