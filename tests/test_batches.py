"""Several calls in a step of a compiled run, and rules that choose them together."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from campaign_toys import BOX, Walk
from numpy.testing import assert_allclose, assert_array_equal

import jaxrobust as rb
from jaxrobust.surrogate import Estimate, Loop, Proposal, Rule, Specification


def bowl(x):
    return (x[0] - 0.5) ** 2 + (x[1] - 1) ** 2


PROBLEM = rb.Problem(bowl, BOX)


def in_step_by_hand(problem, method, budget, batch):
    """The calls of each step of a campaign in which every step's points are asked for, and then all told."""
    steps = []
    with rb.Campaign(problem, budget=budget, method=method) as campaign:
        while points := [point for _ in range(batch) if (point := campaign.ask()) is not None]:
            for point in points:
                campaign.tell(point, problem.simulator(point))
            steps.append(points)
    return steps


def test_a_batched_run_makes_the_calls_of_workers_in_step():
    run = rb.run(PROBLEM, key=jax.random.key(0), budget=10, method=Walk(), batch=4)
    steps = in_step_by_hand(PROBLEM, Walk(), 10, 4)
    assert (int(run.calls), list(map(len, steps))) == (10, [4, 4, 2])
    assert_allclose(run.evaluations.points, np.concatenate(steps), rtol=1e-12)
    best = np.minimum.accumulate(run.evaluations.outputs[:, 0])
    assert_array_equal(run.trace.value, [np.nan] * 3 + [best[3]] * 4 + [best[7]] * 2 + [best[9]])


def test_a_saved_study_knows_its_batch(tmp_path):
    rb.study(PROBLEM, 1, 10, method=Walk(), batch=4, save=tmp_path)
    with pytest.raises(ValueError, match="its batch is 4, not 1"):
        rb.study(PROBLEM, 1, 10, method=Walk(), save=tmp_path)
    with pytest.raises(ValueError, match="batch"):
        rb.study(PROBLEM, 1, 10, method=Walk(), batch=0)


@pytest.mark.slow
def test_a_generation_is_the_same_in_batches_and_under_vmap():
    def points(**settings):
        return rb.study(PROBLEM, 2, 50, method=rb.methods.CMAES(), **settings).evaluations.points

    assert_allclose(points(batch=4, mode="vmap"), points(), rtol=1e-9)


@dataclass(frozen=True)
class Spread(Rule):
    """Three calls that spell out how many had ended when they were chosen. The last is the first again."""

    points_per_step: int = 3

    def propose(self, posterior, memory, key):
        designs = jnp.stack([jnp.array([posterior.calls_made / 20, share]) for share in (0.25, 0.5, 0.25)])
        x, value = posterior.best_tried(lambda x: posterior.terms.moments(x, posterior.answer.w)[0][0])
        value = posterior.terms.values(value[None])
        return Proposal(designs, posterior.answer.w, Estimate.between(x, posterior.answer.w, value, value, value, True))


@pytest.mark.slow
def test_a_proposal_must_hold_as_many_points_as_the_rule_says():
    with pytest.raises(ValueError, match=r"proposes 3 design.*points_per_step is 1"):
        method = Loop(Spread(1), Specification(plain=True, warp=False, screen=False))
        jax.eval_shape(lambda key: rb.run(PROBLEM, key=key, budget=12, method=method), jax.random.key(0))


@pytest.mark.slow
def test_the_points_of_a_joint_rule_go_out_together():
    method = Loop(Spread(), Specification(plain=True, warp=False, screen=False), initial=4)
    steps = in_step_by_hand(PROBLEM, method, 12, 3)
    assert list(map(len, steps)) == [3, 1, 3, 3, 2]
    for told, points in zip((4, 7, 10), steps[2:], strict=True):
        assert_allclose(points[:2], [[-2 + told / 5, 0], [-2 + told / 5, 1]], atol=1e-6)
    assert len(np.unique(np.concatenate(steps), axis=0)) == 12
    run = rb.run(PROBLEM, key=jax.random.key(0), budget=12, method=method, batch=3)
    assert_allclose(run.evaluations.points, np.concatenate(steps), atol=1e-12)


@pytest.mark.slow
def test_the_default_finds_a_worst_case_in_batches_while_calls_fail():
    def saddle(x, u):
        return jnp.where(x[0] > 8, jnp.nan, (x[0] - 0.6 * u[0]) ** 2 + 0.1 * x[0])

    found = rb.compare({"saddle": rb.Problem(saddle, rb.Box(0, 10), rb.Box(0, 10))}, None, 2, 32, batch=4)
    runs = found.studies["saddle", "default"]
    assert_allclose(runs.x, 3, atol=0.02)
    assert np.isnan(runs.evaluations.outputs).any()
    assert_array_equal(runs.trace.value[:, 15:27:4], runs.trace.value[:, 18:30:4])
