"""Calls that overlap in threads: shared state stops the run, and noise does not."""

import concurrent.futures as futures
import itertools
import threading

import jax
import numpy as np
import pytest
from campaign_toys import BOX, Walk, bowl, problem
from hypothesis import given
from hypothesis import strategies as st

import jaxrobust as rb
from jaxrobust._calls import Call, Finished, Outcome, ThreadCheck, Verdict
from jaxrobust._calls.guard import Overlap

pytestmark = pytest.mark.default_precision


class Solver:
    """Its first two calls are certain to overlap. With `shared`, calls keep their input in one place.

    The first two then get each other's input, so that the outcome does not depend on which thread is the quicker.
    """

    def __init__(self, shared=False):
        self.shared = shared
        self.together = threading.Barrier(2, timeout=600)
        self.numbers = itertools.count()
        self.model = None
        self.first_inputs = {}

    def __call__(self, x):
        self.model = x
        number = next(self.numbers)
        if number < 2:
            self.first_inputs[number] = x
            self.together.wait()
            return bowl(self.first_inputs[1 - number] if self.shared else x)
        return bowl(self.model if self.shared else x)


def repeats(result):
    return result.calls - len(np.unique(result.evaluations.points, axis=0))


def assert_all_right(evaluations):
    np.testing.assert_array_equal(evaluations.outputs[:, 0], [bowl(point) for point in evaluations.points])


@pytest.mark.parametrize("budget", [3, 15])
@pytest.mark.parametrize("own_pool", [False, True])
def test_shared_state_stops_the_run_and_no_wrong_result_is_handed_on(budget, own_pool):
    with futures.ThreadPoolExecutor(2) as pool, pytest.raises(rb.SimulatorError, match="processes=True") as caught:
        executor = pool if own_pool else None
        rb.minimize(problem(Solver(shared=True)), budget, workers=2, executor=executor, method=Walk())
    assert len(caught.value.evaluations.points) >= 1
    assert_all_right(caught.value.evaluations)


def test_a_campaign_makes_the_calls_that_were_set_aside_again():
    with rb.Campaign(problem(Solver(shared=True)), budget=15, method=Walk()) as campaign:
        with pytest.raises(rb.SimulatorError, match="not safe in threads"):
            campaign.run(workers=2)
        assert_all_right(campaign.evaluations)
        result = campaign.run()
    assert result.calls == 15
    assert_all_right(result.evaluations)


@pytest.mark.parametrize("shared", [False, True])
def test_calls_that_a_stopped_run_left_unchecked_are_checked_by_the_next(tmp_path, shared):
    solver = Solver(shared)
    with rb.Campaign(problem(solver), tmp_path / "c", budget=15, method=Walk()) as campaign:
        campaign.run(workers=2, callback=lambda _: True)
    with rb.Campaign(problem(solver), tmp_path / "c", method=Walk()) as campaign:
        if shared:
            with pytest.raises(rb.SimulatorError, match="not safe in threads"):
                campaign.run()
        result = campaign.run()
        assert_all_right(result.evaluations)
        campaign.budget = 17
        assert repeats(campaign.run()) == repeats(result) > 0


def test_a_safe_simulator_pays_one_call_of_its_budget(caplog):
    solver = Solver()
    result = rb.minimize(problem(solver), 15, workers=2, method=Walk())
    assert (result.calls, next(solver.numbers), repeats(result)) == (15, 15, 1)
    assert not caplog.records


def test_the_last_call_is_held_back_for_the_check():
    with pytest.raises(rb.SimulatorError, match="not safe in threads"):
        rb.minimize(problem(Solver(shared=True)), 3, workers=3, method=Walk())


def test_the_repeat_gets_the_same_key_so_noise_hides_nothing(caplog):
    def noisy(solver):
        return rb.Problem(lambda x, key: solver(x) + jax.random.normal(key), BOX, noise="estimate")

    assert repeats(rb.minimize(noisy(Solver()), 15, workers=2, method=Walk())) == 1
    assert not caplog.records
    with pytest.raises(rb.SimulatorError, match="not safe in threads"):
        rb.minimize(noisy(Solver(shared=True)), 15, workers=2, method=Walk())


@pytest.mark.parametrize(("noise", "cost"), [(None, 2), ("estimate", 0)])
def test_noise_of_unknown_size_gives_a_warning_and_the_run_goes_on(noise, cost, caplog):
    solver = Solver()
    random = np.random.default_rng(0)
    noisy = rb.Problem(lambda x: solver(x) + random.normal(), BOX, noise=noise)
    result = rb.minimize(noisy, 15, workers=2, method=Walk())
    assert (result.calls, repeats(result)) == (15, cost)
    assert caplog.text.count("not checked for shared state") == 1


@given(
    seed=st.integers(0, 1000),
    scale=st.sampled_from([1e-9, 1.0, 1e9]),
    noise=st.sampled_from([None, "known", "returned"]),
    disturbed=st.booleans(),
)
def test_the_verdict_holds_on_any_scale_and_under_declared_noise(seed, scale, noise, disturbed):
    random = np.random.default_rng(seed)
    deviation = scale * (1e-7 if noise is None else 0.01)  # Without noise, this is a solver's tolerance.
    declared = deviation**2 if noise == "known" else noise
    check = ThreadCheck(Call(rb.Problem(bowl, BOX, noise=declared), 0))

    def outcome(value):
        outputs = [scale * value + deviation * random.normal()]
        if noise == "returned":
            outputs.append(deviation**2)
        return Outcome(np.zeros(2), np.array(outputs))

    check.observe(Finished(0, outcome(2.0 if disturbed else 1.0), Overlap(later=1)))
    check.observe(Finished(1, outcome(2.0), Overlap(earlier=1)))
    while check.wants_repeat:
        check.observe_repeat(outcome(1.0), can_repeat_again=True)
    assert check.verdict is (Verdict.DIFFERS if disturbed else Verdict.AGREES)
