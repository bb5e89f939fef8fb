"""The last check, on constructed calls and estimates whose truth is known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxrobust as rb
from jaxrobust.surrogate import Data, Doubt, Estimate
from jaxrobust.surrogate._data import CLIPPED, SIDE
from jaxrobust.surrogate._last_check import held_against_calls

SEEDS = st.integers(0, 10_000)
ROWS = 30

RELIABILITY = rb.Reliability(lambda u: u[0], rb.Normal([0, 0], 1), above=0)
WORST_CASE = rb.Problem(lambda x, u: [0, 0], rb.Box(0, 1), rb.Box(0, 1), constraints=1)
MEAN = rb.Problem(lambda x, u: 0, rb.Box(0, 1), rb.Normal(0, 1))
DETERMINISTIC = rb.Problem(lambda x: 0, rb.Box([0, 0], 1))


def calls(z, outputs, marks=0):
    outputs = np.reshape(outputs, (ROWS, -1))
    marks = np.broadcast_to(np.reshape(marks, (-1, 1)), outputs.shape).astype(np.int8)
    is_ok = np.isin(np.abs(marks), [0, CLIPPED, SIDE]).all(1)
    return Data(z, outputs[:, :, None], is_ok.astype(np.int32), ~is_ok, np.int32(ROWS), marks=marks)


@functools.cache
def checker(problem):
    def check(data, x, w, values, margin):
        estimate = Estimate.between(x, w, values - margin, values, values + margin, jnp.array(True))
        return held_against_calls(problem, data, estimate.shaped_like(Estimate.none(problem)))

    return jax.jit(check)


def checked(problem, data, values, margin, x=(0.5,), w=(0.5,)):
    return checker(problem)(data, *(np.array(part, float) for part in (x, w, values, margin)))


def half_space(seed):
    """Calls as an active method places them around a plane limit state, and the true probability."""
    rng = np.random.default_rng(seed)
    index = rng.uniform(2, 4)
    near_the_limit = np.column_stack([index + rng.normal(0, 0.05, 20), rng.normal(0, 0.7, 20)])
    scores = np.vstack([rng.uniform(-1, 1, (4, 2)), rng.uniform(-4, 4, (5, 2)), [[index + 0.1, 0]], near_the_limit])
    return scores / 8 + 0.5, scores[:, 0] - index, stats.norm.sf(index)


@given(SEEDS, st.booleans())
def test_a_true_probability_passes_whichever_side_is_rare(seed, is_mirrored):
    z, excess, truth = half_space(seed)
    if is_mirrored:
        excess, truth = -excess, 1 - truth
    assert checked(RELIABILITY, calls(z, excess), [truth], 1e-9).doubts == 0


@given(SEEDS, st.sampled_from([0.0, 0.5, 0.89]))
def test_a_probability_that_the_calls_rule_out_is_widened_to_hold_the_truth(seed, claimed):
    z, excess, truth = half_space(seed)
    estimate = checked(RELIABILITY, calls(z, np.maximum(excess, 0) ** 2), [claimed], 1e-3 * claimed)
    assert estimate.doubts == Doubt.CONTRADICTED
    assert estimate.interval[0] <= truth <= estimate.interval[1]


def test_failing_calls_count_though_they_were_screened_out():
    z, excess, _ = half_space(0)
    data = calls(z, np.where(excess > 0, 1e10, excess), marks=2 * (excess > 0))
    assert checked(RELIABILITY, data, [0.0], 0.0).doubts == Doubt.CONTRADICTED


@given(SEEDS, st.booleans())
def test_calls_that_give_only_their_side_cannot_support_a_narrow_interval(seed, is_mirrored):
    z, excess, truth = half_space(seed)
    if is_mirrored:
        excess, truth = -excess, 1 - truth
    sides = np.sign(excess)
    estimate = checked(RELIABILITY, calls(z, sides, marks=SIDE * sides), [truth], 0.0)
    fewer = min((sides > 0).sum(), (sides < 0).sum())
    odds_ratios = special.logit(estimate.interval) - special.logit(truth)
    np.testing.assert_allclose(np.exp(np.abs(odds_ratios)), 1 + 3 / fewer)

    # The values on one side place the limit well, so that interval stands.
    clipped = calls(z, np.maximum(excess, 0), marks=-CLIPPED * (excess <= 0))
    assert checked(RELIABILITY, clipped, [truth], 0.0).interval.tolist() == [truth, truth]


def test_one_failing_call_amid_clipped_ones_does_not_place_a_limit():
    z, excess, truth = half_space(0)
    z[10:, 0] -= 0.1
    excess = np.where(np.arange(ROWS) == 9, excess, -1)
    assert (
        checked(RELIABILITY, calls(z, excess, marks=-CLIPPED * (excess < 0)), [truth], 0.0).doubts
        == Doubt.EXTRAPOLATION
    )


def around_a_design(seed):
    """Calls of which the first ten are at the design 0.5, with an objective and a limit that is met."""
    rng = np.random.default_rng(seed)
    z = rng.random((ROWS, 2))
    z[:10, 0] = 0.5
    return z, np.column_stack([rng.random(ROWS), -rng.random(ROWS)])


@given(SEEDS, st.floats(0.05, 1))
def test_a_worst_case_is_raised_to_the_highest_call_in_its_set(seed, shortfall):
    z, outputs = around_a_design(seed)
    worst = outputs[:10].max(0)
    right = checked(WORST_CASE, calls(z, outputs), worst, 0.0)
    assert right.doubts == 0 and right.values.tolist() == worst.tolist()
    low = checked(WORST_CASE, calls(z, outputs), worst - [shortfall, 0], 0.01)
    assert low.doubts & Doubt.CONTRADICTED and low.values[0] == worst[0] < low.interval[1]
    within = checked(WORST_CASE, calls(z, outputs), worst - [shortfall, 0], 2.0)
    assert not within.doubts & Doubt.CONTRADICTED and within.values[0] == worst[0]


@given(SEEDS, st.floats(0.05, 10))
def test_a_mean_below_every_call_is_an_extrapolation(seed, shortfall):
    z = np.random.default_rng(seed).random((ROWS, 2))
    values = z.sum(1)
    assert checked(MEAN, calls(z, values), [values.mean()], 0.01).doubts == 0
    low = checked(MEAN, calls(z, values), [values.min() - shortfall], 0.01)
    assert low.doubts == Doubt.EXTRAPOLATION and low.interval[1] == values.min()


def test_a_design_with_a_call_beyond_its_limit_is_not_feasible():
    z, outputs = around_a_design(1)
    claimed = outputs[:10].max(0)
    outputs[3, 1] = 0.2
    assert not checked(WORST_CASE, calls(z, outputs), claimed, 0.0).feasible


def test_an_outlier_in_the_set_raises_only_the_interval():
    z, outputs = around_a_design(1)
    outputs[0] = 50, -1
    worst = outputs[1:10].max(0)
    estimate = checked(WORST_CASE, calls(z, outputs, marks=3 * (np.arange(ROWS) == 0)), worst, 0.0)
    assert estimate.values[0] == worst[0] and estimate.interval[1] == 50


@pytest.mark.parametrize("moved", ["scenario", "design"])
def test_a_claim_of_feasibility_needs_calls_near_it(moved):
    z, outputs = around_a_design(2)
    if moved == "scenario":
        z[:, 1] -= 1
    else:
        z[:, 0] = z[:, 0].round()
    assert checked(WORST_CASE, calls(z, outputs), [2, -1e-9], 0.0).doubts == Doubt.EXTRAPOLATION


@given(SEEDS)
def test_no_call_may_beat_the_answer(seed):
    z = np.random.default_rng(seed).random((ROWS, 2))
    values = z.sum(1)
    for row, doubts in (values.argmin(), 0), (values.argmax(), Doubt.CONTRADICTED):
        assert checked(DETERMINISTIC, calls(z, values), values[row, None], 0.0, x=z[row]).doubts == doubts


@given(SEEDS)
def test_an_answer_on_a_plateau_warns_unless_rounding_explains_the_ties(seed):
    z = np.random.default_rng(seed).random((ROWS, 2))
    z[:3] = [0.8, 0.1], [0.9, 0.5], [0.95, 0.8]
    fails_as_zero = np.where(z[:, 0] > 0.75, 0, 1 + z.sum(1))
    assert checked(DETERMINISTIC, calls(z, fails_as_zero), [0.0], 0.0, x=z[0]).doubts == Doubt.CENSORED
    rounded = (2 + z.sum(1)).round(2)
    rounded[:4] = 1.5, 1.5, 1.5, 1.51
    assert checked(DETERMINISTIC, calls(z, rounded), [1.5], 0.0, x=z[0]).doubts == 0


@pytest.mark.parametrize(("sentinel", "doubts"), [(-1e10, 0), (-30, Doubt.CONTRADICTED)])
def test_a_better_value_that_was_left_out_must_be_a_code(sentinel, doubts):
    z = np.random.default_rng(0).random((ROWS, 2))
    is_hidden = z[:, 0] > 0.8
    row = np.where(is_hidden, np.inf, z.sum(1)).argmin()
    data = calls(z, np.where(is_hidden, sentinel, z.sum(1)), marks=-2 * is_hidden)
    assert checked(DETERMINISTIC, data, [z[row].sum()], 0.0, x=z[row]).doubts == doubts
    assert data.reinterpreted() == {"taken as sentinel values": is_hidden.sum()}
