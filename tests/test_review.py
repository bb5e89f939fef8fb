"""Each warning of the review, the record of predictions and the schedule, on constructed posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrobust as rb
from jaxrobust.kriging._hyperparameters import Hyperparameters
from jaxrobust.surrogate import Data, Doubt, Estimate, Loop, Posterior, Rule, Schedule, Specification
from jaxrobust.surrogate._data import CLIPPED, OUTLIER, SIDE, fitted_samples
from jaxrobust.surrogate._record import LENGTH, Record
from jaxrobust.surrogate._review import is_strained, reviewed
from jaxrobust.surrogate._specification import family_of, scheduled, unfitted

ROWS = 24
PROBLEM = rb.Problem(lambda x, u: [0, 0], rb.Box(0, 1), rb.Box(0, 1), constraints=1)
MODEL = Specification(kernel=rb.kriging.Matern52(), warp=False)
FAMILY = family_of(MODEL, PROBLEM)
Z = np.random.default_rng(0).random((ROWS, 2))
SMOOTH = np.column_stack([np.sin(2 * Z.sum(1)), Z[:, 0] - 0.7])
RIPPLED = SMOOTH + 0.1 * np.sin(40 * Z) * [1, 0]
UNMARKED = np.zeros((ROWS, 2), np.int8)
UNRECORDED = np.full((2, LENGTH, 3), np.nan)


def calls(outputs, marks):
    repeats = (marks != OUTLIER).all(1).astype(np.int32)
    return Data(Z, outputs[:, :, None], repeats, np.zeros(ROWS, bool), np.int32(ROWS), marks=marks)


@jax.jit
def _review(data, modelled, log_nugget, history, predictions, margin):
    """The review of a converged answer, whose models were fitted to the `modelled` data."""
    state = Loop(Rule(), MODEL).init(PROBLEM, jax.random.key(0), ROWS)
    position = FAMILY.position(Hyperparameters(jnp.zeros(2), jnp.zeros(0), log_nugget[None], *jnp.zeros((2, 0))))
    fit = state.fit._replace(hyper=state.fit.hyper._replace(position=jnp.stack([position] * 2)))
    record = Record(data.z[-LENGTH:], predictions)
    posterior = Posterior(PROBLEM, MODEL, state._replace(data=modelled, fit=fit, record=record), 5, None)
    posterior.data = data
    values = jnp.array([1.0, -0.2])
    centre = jnp.array([0.5])
    estimate = Estimate.between(centre, centre, values - margin, values, values + margin, True).stop_if(True)
    widening = jnp.sqrt(posterior.known.model.variance / posterior.uncalibrated.model.variance)
    return reviewed(posterior, estimate, history), widening, is_strained(posterior, estimate)


def review(
    outputs=SMOOTH,
    marks=UNMARKED,
    seen=None,
    log_nugget=-30.0,
    history=(1, 1, 1, 1),
    predictions=UNRECORDED,
    margin=1e-3,
):
    modelled = calls(outputs, marks)
    data = modelled if seen is None else calls(seen, marks)
    return _review(data, modelled, np.float64(log_nugget), np.array(history, float), predictions, np.float64(margin))


def marked(mark, output):
    """The mark on the call that is nearest to the answer's design."""
    marks = UNMARKED.copy()
    marks[np.abs(Z[:, 0] - 0.5).argmin(), output] = mark
    return marks


def test_a_sound_answer_has_no_warning():
    estimate, *_ = review()
    assert estimate.doubts == 0 and estimate.status == rb.Status.CONVERGED


def test_undeclared_noise_warns_of_misfit():
    noise = np.random.default_rng(1).normal(0, 0.2, ROWS)
    assert review(SMOOTH + noise[:, None] * [1, 0], log_nugget=-4)[0].doubts == Doubt.MISFIT


def test_a_wide_interval_warns_of_misfit_if_the_model_misses_its_calls_or_it_exceeds_their_range():
    assert review(margin=0.5)[0].doubts == 0
    assert review(margin=10)[0].doubts == Doubt.MISFIT
    assert review(RIPPLED, margin=0.5)[0].doubts == Doubt.MISFIT


def test_an_answer_that_still_moves_warns():
    assert review(history=(1.5, 1.3, 1.1, 1))[0].doubts == Doubt.MOVING


def test_a_clipped_value_at_the_answer_warns():
    assert review(marks=marked(-CLIPPED, 0))[0].doubts == Doubt.CENSORED


def test_a_limit_that_is_read_by_its_side_has_no_value_to_report():
    assert review(marks=marked(-SIDE, 1))[0].doubts & Doubt.CENSORED


def test_an_outlier_warns():
    assert review(marks=marked(OUTLIER, 0))[0].doubts == Doubt.OUTLIERS


@given(st.integers(0, ROWS - 1))
def test_a_call_on_the_other_side_than_the_model_says_keeps_the_run_going(row):
    seen = SMOOTH.copy()
    seen[row, 1] *= -1
    estimate, *_ = review(seen=seen)
    assert estimate.doubts == Doubt.CONTRADICTED and estimate.status == rb.Status.RUNNING


@given(st.floats(3, 100))
def test_deviations_are_widened_until_half_of_the_recorded_errors_lie_within_their_quartiles(errors):
    deviation = 0.01
    predictions = UNRECORDED.copy()
    predictions[0] = SMOOTH[-LENGTH:, :1] + deviation * (errors + np.array([-1, 0, 1]))
    _, widening, _ = review(predictions=predictions)
    assert widening[0] == pytest.approx(errors / 0.6745, rel=1e-3)
    assert widening[1] == review()[1][1]


def test_calls_that_aim_at_a_limit_and_never_land_there_strain_its_reading():
    jumping = SMOOTH + 0.2 * np.sign(SMOOTH) * [0, 1]
    predictions = UNRECORDED.copy()
    predictions[1] = jumping[-LENGTH:, 1:] + [-0.1, 0, 0.1]
    assert review(jumping, predictions=predictions)[2].tolist() == [False, False]
    predictions[1] = -0.1, 0, 0.1
    assert review(jumping, predictions=predictions)[2].tolist() == [False, True]


def test_a_users_schedule_decides_when_and_how_hard_to_fit():
    schedule = Schedule(growth=1.5, fresh_growth=3, passes=7)

    @jax.jit
    def step(fit, size):
        data = calls(SMOOTH, UNMARKED)._replace(repeats=jnp.arange(ROWS) < size)
        return scheduled(schedule, FAMILY, fit, fitted_samples(PROBLEM, data))

    _, fit = step(unfitted(FAMILY, 2), 4)
    efforts = {}
    for size in range(5, ROWS):
        effort, fit = step(fit, size)
        if effort.warm_passes[0]:
            efforts[size] = int(effort.warm_passes[0]), int(effort.restarts[0])
    assert efforts == {6: (7, 0), 9: (7, 0), 12: (7, 1), 14: (7, 0), 21: (7, 0)}
