"""Outputs that are arrays, and derived quantities: how they are stated, called and checked."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrobust as rb

LOADS = np.array([3.0, 2.0, 1.0])
TIMES = np.linspace(0, 1, 25)
SIZES = {"t": rb.Box([0.5] * 3, [4] * 3)}
CHEAP = rb.methods.CMAES()


def truss(x):
    return {"mass": x["t"].sum(), "stress": LOADS / x["t"]}


def lightest(simulator=truss, upper=1.0, **settings):
    limit = rb.Limit("stress", upper=upper)
    return rb.Problem(simulator, SIZES, objective=rb.Minimize("mass"), constraints=[limit], **settings)


def heated(*limits, environment=None, **settings):
    def simulator(x, u):
        return {"T": x["a"] * u["q"] * np.sin(3 * TIMES), "unused": np.ones(4)}

    design = {"a": rb.Box(0, 2)}
    goals = {"objective": rb.Maximize(lambda x: x["a"]), "constraints": limits}
    return rb.Problem(simulator, design, environment or {"q": rb.Box(1, 2)}, **goals, **settings)


def test_a_limit_bounds_every_entry_and_the_first_call_is_kept():
    calls = []

    def simulator(x):
        calls.append(x["t"])
        if len(calls) < 3:
            raise RuntimeError("no licence")
        return truss(x)

    result = rb.minimize(lightest(simulator), 900, method=CHEAP)
    np.testing.assert_allclose(result.x["t"], LOADS, rtol=0.02)
    np.testing.assert_array_equal(result.evaluations.points, calls)
    assert len(result.errors) == 2
    np.testing.assert_allclose(result.evaluations.by_name()["stress[1]"][2:], 2 / np.array(calls)[2:, 1])


def test_a_shape_that_changes_fails_that_call_and_names_both():
    calls = []

    def simulator(x):
        calls.append(x)
        stress = {5: np.ones(4), 7: 0.5, 9: np.nan, 11: np.array([1, np.nan, 1])}.get(len(calls), LOADS / x["t"])
        return {"mass": x["t"].sum(), "stress": stress}

    errors = dict(rb.minimize(lightest(simulator), 900, method=CHEAP, callback=lambda run: run.calls > 12).errors)
    assert list(errors) == [4, 6, 8, 10]
    assert "shape (4,), and not (3,)" in errors[4]
    assert "shape (), and not (3,)" in errors[6]


def test_an_interrupted_run_keeps_its_arrays():
    def interrupt(progress):
        if progress.calls == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        rb.minimize(lightest(), 900, method=CHEAP, callback=interrupt)
    points, outputs = caught.value.evaluations
    np.testing.assert_allclose(outputs[:, -3:], LOADS / points)


def test_verify_reports_the_worst_entry_and_the_excess_over_an_array():
    ceiling = np.where(TIMES < 0.7, np.inf, 1 + TIMES)
    problem = heated(rb.Limit("T", lower=-1, upper=1), rb.Limit("T", upper=ceiling))
    found = rb.verify(problem, {"a": 0.6}, budget=20)
    hottest = 1.2 * np.sin(3 * TIMES)
    np.testing.assert_allclose(found.robust, [hottest.max(), 0, (hottest - ceiling).max()], atol=1e-9)
    assert not found.feasible
    assert "excess(T)" in repr(found)


def test_verify_repeats_no_call_once_it_has_seen_the_shapes():
    calls = []
    found = rb.verify(lightest(lambda x: calls.append(x) or truss(x)), {"t": [3, 1, 1]}, budget=1)
    assert (found.robust.tolist(), len(calls)) == ([5, 2], 1)


def test_a_chance_with_two_ends_counts_a_call_that_passes_both_once():
    limit = rb.Limit("q", lower=-2, upper=2, measure=rb.Chance(0.05))
    problem = rb.Problem(
        lambda x, u: {"q": u[0] * jnp.array([1.0, -1.0])},
        rb.Box(0, 1),
        rb.Normal(0, 1),
        objective=rb.Minimize(lambda x: x[0]),
        constraints=[limit],
    )
    found = rb.verify(problem, [0.5])
    assert found.total_yield == pytest.approx(1 - 2 * stats.norm.sf(2), abs=1e-3)
    assert found.feasible


def test_derived_quantities_read_outputs_variables_and_each_other():
    derived = {
        "load": lambda y, u: y["T"] / u["q"],
        "rise": lambda y, x: y["load"][12] - y["T"][0] + x["a"],
    }
    problem = heated(rb.Limit("rise", upper=5), rb.Limit("load", upper=1), derived=derived)
    found = rb.verify(problem, {"a": 0.5}, budget=20)
    np.testing.assert_allclose(found.robust, [0.5 * np.sin(1.5) + 0.5, 0.5 * np.sin(3 * TIMES).max()])
    assert found.problem.shapes == (("T", (25,)),)


def test_a_compiled_run_takes_arrays_and_traced_ends():
    def solve(upper):
        return rb.run(lightest(upper=upper), key=jax.random.key(0), budget=900, method=CHEAP).x["t"]

    with jax.enable_x64(True):
        sizes = jax.jit(solve)(jnp.array([1.0, 2.0, 0.5]))
    np.testing.assert_allclose(sizes, [3, 1, 2], rtol=0.02)


def test_any_entry_fails_a_system_and_a_derived_minimum_makes_it_parallel():
    inputs = rb.Normal([0, 0], [1, 1])

    def probability(**thresholds):
        question = rb.Reliability(lambda u: {"q": u}, inputs, **thresholds)
        return float(rb.run(question, key=jax.random.key(0), budget=4000, method=rb.methods.MonteCarlo()).value)

    safe = (stats.norm.cdf(1) - stats.norm.cdf(-1)) * (stats.norm.cdf(2) - stats.norm.cdf(-1))
    assert probability(below={"q": -1}, above={"q": [1, 2]}) == pytest.approx(1 - safe, abs=0.03)
    derived = {"least": lambda y: y["q"].min()}
    assert probability(above={"least": 0}, derived=derived) == pytest.approx(0.25, abs=0.03)


def test_a_problem_with_arrays_can_be_hashed_and_sent_to_a_worker():
    problem = lightest(upper=LOADS, axes={"stress": {"bar": ["a", "b", "c"]}})
    assert pickle.loads(pickle.dumps(problem)) == problem
    assert len({problem, lightest(upper=LOADS, axes={"stress": {"bar": ["a", "b", "c"]}}), lightest()}) == 2


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: rb.Limit("T", upper=np.zeros(100_001)), "the limit is 100000"),
        (lambda: rb.Limit("T", upper=[1, np.nan]), "write an infinity"),
        (lambda: rb.Limit("T", upper=[np.inf, np.inf]), "infinite at every entry"),
        (lambda: rb.Limit("T", lower=[0, 3], upper=2), r"cannot be met at entry \[1\]"),
        (lambda: rb.Limit("T", lower=[0, 0], upper=[1, 1, 1]), r"shapes \(2,\) and \(3,\)"),
        (lambda: rb.Limit(lambda x: x, upper=[1, 2]), "closed form"),
        (lambda: lightest(axes={"stres": {"bar": [1, 2, 3]}}), "did you mean 'stress'"),
        (lambda: lightest(axes={"stress": [1, 2, 3]}), "axes must be a dict"),
        (lambda: lightest(upper=[1, 1], axes={"stress": {"bar": [1, 2, 3]}}), r"has shape \(3,\), but a limit"),
        (lambda: lightest(derived={"d": lambda y, u: u}), "takes u"),
        (lambda: lightest(derived={"d": lambda y, z: z}), "must take the outputs"),
        (lambda: lightest(derived={"d": lambda y: np.asarray(y["stress"])}), "jax.numpy"),
        (lambda: lightest(derived={"d": lambda y: y["d"]}), "not derived before it"),
        (lambda: lightest(upper=LOADS, noise="returned"), "cannot be combined with arrays"),
    ],
)
def test_a_bad_statement_is_refused_before_any_call(state, message):
    with pytest.raises((TypeError, ValueError), match=message):
        state()


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (lightest(upper=[1, 1]), r"has shape \(3,\), but a limit on it has shape \(2,\)"),
        (lightest(axes={"stress": {"bar": [1, 2]}}), r"has shape \(3,\), but its axes"),
        (lightest(derived={"d": lambda y: y["stres"]}), "did you mean 'stress'"),
        (lightest(lambda x: {"mass": 1.0, "stress": np.ones(100_001)}), "the limit is 100000"),
    ],
)
def test_a_statement_that_does_not_fit_the_first_call_stops_there(problem, message):
    with pytest.raises(ValueError, match=message):
        rb.verify(problem, {"t": LOADS}, budget=1)
