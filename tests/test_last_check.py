"""The last check, on constructed calls and estimates whose truth is known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrobust as rb
from jaxrobust.surrogate import Data, Doubt, Estimate
from jaxrobust.surrogate._last_check import held_against_calls

SEEDS = st.integers(0, 10_000)
ROWS = 30

RELIABILITY = rb.Reliability(lambda u: u[0], rb.Normal([0, 0], 1), above=0)
WORST_CASE = rb.Problem(lambda x, u: [0, 0], rb.Box(0, 1), rb.Box(0, 1), constraints=1)
DETERMINISTIC = rb.Problem(lambda x: 0, rb.Box([0, 0], 1))


def calls(z, outputs, marks=0):
    outputs = np.reshape(outputs, (ROWS, -1))
    marks = np.broadcast_to(np.reshape(marks, (-1, 1)), outputs.shape).astype(np.int8)
    is_ok = (np.abs(marks) < 2).all(1)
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
    assert low.doubts == Doubt.CONTRADICTED and low.values[0] == worst[0] < low.interval[1]
    within = checked(WORST_CASE, calls(z, outputs), worst - [shortfall, 0], 2.0)
    assert within.doubts == 0 and within.values[0] == worst[0]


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


@pytest.mark.parametrize(("sentinel", "doubts"), [(-1e10, 0), (-30, Doubt.CONTRADICTED)])
def test_a_better_value_that_was_left_out_must_be_a_code(sentinel, doubts):
    z = np.random.default_rng(0).random((ROWS, 2))
    is_hidden = z[:, 0] > 0.8
    row = np.where(is_hidden, np.inf, z.sum(1)).argmin()
    data = calls(z, np.where(is_hidden, sentinel, z.sum(1)), marks=-2 * is_hidden)
    assert checked(DETERMINISTIC, data, [z[row].sum()], 0.0, x=z[row]).doubts == doubts
    assert data.reinterpreted() == {"taken as sentinel values": is_hidden.sum()}
