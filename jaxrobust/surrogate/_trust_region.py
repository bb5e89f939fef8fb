"""The local phase: a trust region that takes turns with a rule's global search, and bounds what is left to gain.

The region is a box that turns and stretches with the curvature, so that a narrow valley looks round in it. It is
centred on the answer until nothing more can be gained there. Without uncertainty it then moves on to the best call in
another part of the cube.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Doubt, Status, Task
from jaxrobust.search import if_needed, select
from jaxrobust.surrogate._estimate import Estimate
from jaxrobust.surrogate._local_rows import Rows, rows_of_calls, rows_of_measures
from jaxrobust.surrogate._local_step import Frame, LocalStep, comparable, local_step
from jaxrobust.surrogate._posterior import Posterior
from jaxrobust.surrogate._rule import Proposal

# Lengths in the unit cube.
FIRST_WIDTH = 0.1
LARGEST_WIDTH = 0.5
IDLE_WIDTH = 0.02  # A region that has no step to offer shrinks to this.
APART = 0.2  # the root mean square over the variables by which two designs differ if they may be in other basins

GOOD_STEP = 0.7  # A step that gains this share of its promise lets the region grow.
SHRINK = 0.33  # The region shrinks by this over as many failed steps as it has variables.
IDLE_SHRINK = 0.8
BASINS = 8  # so many designs are remembered at which a region began or ended
MOST_POINTS = 80  # of a local model, unless it has more than half as many variables
SPARE_DESIGNS = 16  # Under uncertainty it chooses them from so many more of the latest.
REPEAT = 0.05  # of the widths of a region, or of an idle one: a design this near to one of those takes its place

FORGETTING = 0.25  # the weight of the latest call in what each search has been gaining
SHARE_ELSEWHERE = 1 / 3  # of the calls, for a region that is not around the answer
LATE = 1 / 3  # of the budget: in these last calls, the local search may test a large gap,
SLIGHT = 0.05  # unless its step promises this share of it

# The model sees neither the bend of a valley nor the flattest curvatures. So the bound is a multiple of its gap, plus
# what the search has lately gained, as far as the model leaves room for that.
GAP_FACTOR = 4.0
MOST_PROGRESS = 30.0  # times the model's gap

# A run is unfinished if the model's gap exceeds both this share of the value, and that of the objective's range.
OF_VALUE = 1e-2
OF_RANGE = 1e-4


class Turns(NamedTuple):
    """How the calls are shared.

    Attributes:
        success: for the global search and for the local one, a fading mean of each call's gain, from 0 to 1.
        pace: a fading mean of the gains of all calls, against which each is measured.
        credit: the local search takes a call when this reaches one.
    """

    success: Array
    pace: Array
    credit: Array

    def after(self, gain: Array, was_local: Array) -> Turns:
        """The record once a call has lowered the answer by `gain`."""
        success = jnp.where(gain > 0, gain / (gain + self.pace), 0)
        is_own = jnp.stack([~was_local, was_local])
        return self._replace(
            success=self.success + FORGETTING * is_own * (success - self.success),
            pace=self.pace + FORGETTING * (gain - self.pace),
        )

    def share(self, size: int) -> Array:
        """The local search's share. The more variables there are, the less a global model can resolve."""
        of_global, of_local = self.success + 0.02
        return size / (size + 1.5) * jnp.clip(2 * of_local / (of_global + of_local), 0.3, 1)


class TrustRegion(NamedTuple):
    """The state of the local phase.

    Attributes:
        frame, value: the region, and the objective at its centre.
        step, is_out: the latest local step, and whether it has been asked for and not yet judged.
        failures: how many steps in a row have gained nothing.
        is_home, is_done: whether the region is around the answer, and whether it has nothing more to give.
        best, gap: the answer's value, and the most that the local model there says could still be gained.
        progress: a fading sum of the answer's gains, over about as many calls as there are variables.
        span: the widest range of the objective that has been seen.
        turns: how the calls are shared.
        visited: the latest designs at which a region began or ended, padded with NaN.
        called: under uncertainty, the latest designs that were called, padded with NaN.
    """

    frame: Frame
    value: Array
    step: LocalStep
    is_out: Array
    failures: Array
    is_home: Array
    is_done: Array
    best: Array
    gap: Array
    progress: Array
    span: Array
    turns: Turns
    visited: Array
    called: Array | None

    @classmethod
    def start(cls, task: Task) -> TrustRegion:
        """The state before there is an answer."""
        size = _size(task)
        nowhere = jnp.full(task.space.design_size, jnp.nan, float)
        zero, unknown = jnp.zeros(()), jnp.array(jnp.inf, float)
        scenario = jnp.full(task.space.scenario_size, 0.5, float)
        return cls(
            frame=_first_frame(nowhere, size),
            value=unknown,
            step=LocalStep(nowhere, zero, zero, unknown, scenario, jnp.eye(size), nowhere),
            is_out=jnp.array(False),
            failures=jnp.int32(0),
            is_home=jnp.array(True),
            is_done=jnp.array(False),
            best=unknown,
            gap=unknown,
            progress=zero,
            span=zero,
            turns=Turns(jnp.zeros(2), zero, zero),
            visited=jnp.tile(nowhere, (BASINS, 1)),
            called=None if task.kind == "deterministic" else jnp.tile(nowhere, (_points(task) + SPARE_DESIGNS, 1)),
        )

    @property
    def negligible(self) -> Array:
        """A gain that is not worth a call."""
        share = 1e-10 if self.best.dtype == jnp.float64 else 1e-5
        return share * jnp.clip(jnp.abs(self.best), OF_RANGE * self.span, self.span)


def can_finish(task: Task) -> bool:
    """Whether a task is the user's own, with one objective and a continuous variable."""
    if task.design is None or task.objectives > 1 or task.is_subtask:
        return False
    return bool(np.any(task.design.varies)) and _size(task) > 0


def _size(task: Task) -> int:
    return int((~task.space.discrete).sum())


def _points(task: Task) -> int:
    """How many points the local model takes: somewhat more than a quadratic has coefficients, if those are few."""
    size = _size(task)
    if task.noise is not None and task.kind == "deterministic":
        return max(MOST_POINTS, 2 * size + 1)
    return max(min(5 * (size + 1) * (size + 2) // 8 + 6, MOST_POINTS), 2 * size + 1)


def _first_frame(centre: Array, size: int) -> Frame:
    return Frame(centre, jnp.eye(size), jnp.full(size, FIRST_WIDTH, float))


def finished(
    posterior: Posterior, region: TrustRegion, proposal: Proposal, key: Array
) -> tuple[TrustRegion, Proposal, Array]:
    """The rule's proposal with a gap bound, and with the local step for its call if it is that search's turn.

    Args:
        posterior, proposal: what the rule was given, and what it returned.
        region: the state after the last step.
        key: a JAX random key.

    Returns:
        The new state, the proposal, and whether its call is the local step.
    """
    task, answer = posterior.problem, proposal.answer
    size = _size(task)

    # 1. Gather the rows, and learn from the call that has come back.
    if region.called is None:
        rows = rows_of_calls(posterior, answer)
    else:
        called = _with_earlier_calls(posterior, region.called)
        region = region._replace(called=called)
        rows = rows_of_measures(posterior, answer, called, proposal.bundles)
    region, row = _updated(posterior, region, rows, answer)

    # 2. Fit the local model, if the answer's bound or this step's call may need it.
    share = jnp.where(region.is_home, region.turns.share(size), SHARE_ELSEWHERE)
    credit = jnp.minimum(region.turns.credit + share, 2)
    is_free = (credit >= 1) & ~region.is_out & (_is_exact(task) | ~posterior.consolidating)
    has_points = comparable(posterior, rows, region.frame.centre).sum() > 2 * size
    is_active = answer.feasible & has_points & ~region.is_done & (region.is_home | is_free)

    def solved() -> LocalStep:
        return local_step(posterior, rows, row, region.frame, _points(task), key)

    step = if_needed(is_active, solved, region.step)
    gap = jnp.where(has_points & ~jnp.isnan(step.gap), step.gap, jnp.inf)
    region = region._replace(gap=jnp.where(region.is_home & ~region.is_done, gap, region.gap))

    # 3. Take the call if it is the local search's turn.
    is_spent = (gap <= region.negligible) | _has_stalled(region, size)
    is_done = region.is_done | ~(region.is_home | has_points) | (is_active & is_spent & _is_exact(task))
    is_promising = _is_promising(task, rows, region, step)
    is_probing = _needs_probe(posterior, region, answer) & (step.gain < SLIGHT * region.gap)
    step = step._replace(design=jnp.where(is_probing, step.probe, step.design))
    is_ready = is_active & ~is_done & (is_promising | is_probing) & is_free
    is_valid = jnp.isfinite(step.design).all() & (posterior.cheap(step.design).max(initial=0) <= 0)
    is_local = is_ready & is_valid & (proposal.point is None)
    design = jnp.where(is_local, step.design, proposal.design)
    scenario = proposal.scenario
    if rows.scenarios is not None:
        scenario = jnp.where(is_local, step.scenario, scenario)

    # 4. A step that is not tried cannot fail, so the region shrinks without it. That sharpens the model.
    widths = region.frame.widths
    is_idle = is_active & ~is_promising & (widths.max() > IDLE_WIDTH) & (task.noise is None)
    widths *= jnp.where(is_idle | (is_ready & ~is_valid), IDLE_SHRINK, 1)
    region = region._replace(
        frame=region.frame._replace(widths=widths),
        step=select(is_local, step, region.step),
        is_out=region.is_out | is_local,
        is_done=is_done,
        turns=region.turns._replace(credit=credit - is_local),
        called=None if region.called is None else _with_call(task, region.called, design, region.frame),
    )
    if _is_exact(task):
        region = _moved_on(region, rows, size)
    answer = _with_gap(task, region, rows, answer)
    return region, proposal._replace(design=design, scenario=scenario, answer=answer), is_local


def _is_exact(task: Task) -> bool:
    """Whether one call shows what a design is worth."""
    return task.kind == "deterministic" and task.noise is None


def _with_earlier_calls(posterior: Posterior, called: Array) -> Array:
    """At the first step, the designs of the latest evaluations stand for those that were asked for."""
    data = posterior.data
    latest = data.count - 1 - jnp.arange(len(called))
    designs, _ = posterior.space.decompose(data.z[latest])
    designs = jnp.where(((latest >= 0) & data.ok[latest])[:, None], designs, jnp.nan)
    return jnp.where(jnp.isnan(called[0, 0]), designs, called)


def _with_call(task: Task, called: Array, design: Array, frame: Frame) -> Array:
    """The latest designs, with one more at their head. It pushes out one that it nearly repeats, or else the oldest.

    Otherwise the calls at a settled answer would crowd out all the designs that show its slopes.
    """
    widths = frame.widths * jnp.maximum(IDLE_WIDTH / frame.widths.max(), 1)
    offsets = (called - design[None])[:, ~task.space.discrete] @ frame.axes / widths[None]
    is_repeated = (jnp.abs(offsets) < REPEAT).all(1)
    dropped = is_repeated.at[-1].set(True).argmax()
    shifted = jnp.concatenate([design[None], called[:-1]])
    return jnp.where((jnp.arange(len(called)) <= dropped)[:, None], shifted, called)


def _updated(posterior: Posterior, region: TrustRegion, rows: Rows, answer: Estimate) -> tuple[TrustRegion, Array]:
    """The region around its new centre, resized by how its last step turned out, and that centre's index."""
    task, size = posterior.problem, len(region.frame.widths)
    is_back = region.is_out & ~_is_pending(posterior, region.step.design)
    best = jnp.where(answer.feasible, answer.values[0], jnp.inf)
    progress = jnp.where(jnp.isfinite(best + region.best), jnp.maximum(region.best - best, 0), 0)
    objective = rows.values[:, : rows.objectives].max(1)
    span = objective.max(where=rows.is_usable, initial=-jnp.inf) - objective.min(where=rows.is_usable, initial=jnp.inf)

    # A better answer calls the region home. Elsewhere, it follows its own steps.
    row: Array = jnp.int32(0)
    is_recalled = best < region.best - region.negligible
    is_home = region.is_home | is_recalled
    value = best
    if _is_exact(task):
        tried = rows.nearest(region.step.design)
        own = jnp.where(is_back & (rows.objective[tried] < region.value), tried, rows.nearest(region.frame.centre))
        row = jnp.where(is_home, 0, own)
        value = jnp.where(is_home, best, rows.objective[own])
    centre = rows.designs[row]

    gain = region.value - value
    frame = select(is_back, _resized(region.frame, region.step, gain), region.frame)

    # If the global search has moved the answer, the region must be wide enough to go on from there.
    jump = jnp.sqrt(((centre - frame.centre) ** 2).mean())
    radius = jnp.exp(jnp.log(frame.widths).mean())
    widening = jnp.where(is_back, 1, jnp.maximum(jnp.minimum(jump / 2, FIRST_WIDTH) / radius, 1))
    frame = Frame(centre, frame.axes, jnp.minimum(frame.widths * widening, LARGEST_WIDTH))
    is_new = ~is_back & ~(jump < APART)
    region = region._replace(
        frame=select(is_new, _first_frame(centre, size), frame),
        value=value,
        is_out=region.is_out & ~is_back,
        failures=jnp.where(gain > 0, 0, region.failures + is_back),
        is_home=is_home,
        is_done=region.is_done & ~is_recalled,
        best=best,
        progress=(1 - 1 / size) * region.progress + progress,
        span=jnp.fmax(region.span, span),
        turns=region.turns.after(progress, is_back),
    )
    return region, row


def _is_pending(posterior: Posterior, x: Array) -> Array:
    if posterior.pending is None:
        return jnp.array(False)
    designs, _ = posterior.space.decompose(posterior.space.unit(posterior.pending))
    is_running = ~jnp.isnan(posterior.pending).any(1)
    return (is_running & (jnp.abs(designs - x[None]).max(1) < 10 * posterior.data.resolution)).any()


def _resized(frame: Frame, step: LocalStep, gain: Array) -> Frame:
    """The box after a step that gained so much, turned towards the curvature that the model had."""
    size = len(frame.widths)
    after_a_gain = jnp.maximum(jnp.where(gain > GOOD_STEP * step.gain, 2, 1) * step.length, 0.5)
    factor = jnp.where(gain > 0, after_a_gain, max(SHRINK ** (1 / size), 0.6))
    axes, widths, _ = jnp.linalg.svd((frame.axes * frame.widths[None]) @ jnp.nan_to_num(step.stretch))
    thinnest = jnp.finfo(widths.dtype).eps ** 0.25
    widths = jnp.maximum(widths, thinnest * widths[0]) * factor
    return Frame(frame.centre, axes, jnp.clip(widths, thinnest**3, LARGEST_WIDTH))


def _has_stalled(region: TrustRegion, size: int) -> Array:
    widths = region.frame.widths
    return (region.failures > 2 * size + 6) | (widths.max() < 10 * jnp.finfo(widths.dtype).eps ** 0.5)


def _is_promising(task: Task, rows: Rows, region: TrustRegion, step: LocalStep) -> Array:
    """Under uncertainty, the step must promise a gain that the rule has missed, and that a call could confirm."""
    if task.kind == "deterministic" or task.noise is not None:
        return jnp.array(task.noise is None)
    return step.gain > jnp.maximum(rows.below[0] + rows.above[0], OF_RANGE * region.span)


def _needs_probe(posterior: Posterior, region: TrustRegion, answer: Estimate) -> Array:
    """Whether a call should test a large gap. A rule that has found the answer stays there, and shows no slopes."""
    task = posterior.problem
    is_late = posterior.calls_left <= LATE * (posterior.calls_made + posterior.calls_left)
    return is_late & _has_large_gap(region, answer) & (task.kind != "deterministic" and task.noise is None)


def _has_large_gap(region: TrustRegion, answer: Estimate) -> Array:
    return region.gap > jnp.maximum(OF_VALUE * jnp.abs(answer.values[0]), OF_RANGE * region.span)


def _moved_on(region: TrustRegion, rows: Rows, size: int) -> TrustRegion:
    """A region that is done, or that has come to where another was, starts again at the best call away from those."""

    def is_apart(designs: Array, distance: float) -> Array:
        squares = ((designs[:, None] - region.visited[None]) ** 2).mean(2)
        return ~(squares < distance**2).any(1)

    centre = region.frame.centre
    has_merged = ~region.is_home & (((centre - rows.designs[0]) ** 2).mean() < (APART / 2) ** 2)
    is_inside = (jnp.abs(rows.designs - 0.5) <= 0.5).all(1)
    is_elsewhere = ((rows.designs - centre[None]) ** 2).mean(1) > APART**2
    scores = jnp.where(is_inside & is_elsewhere & is_apart(rows.designs, APART), rows.objective, jnp.inf)
    start = rows.designs[scores.argmin()]
    elsewhere = region._replace(
        frame=_first_frame(start, size),
        value=scores.min(),
        is_out=jnp.array(False),
        failures=jnp.int32(0),
        is_home=jnp.array(False),
        is_done=jnp.array(False),
        visited=jnp.concatenate([start[None], centre[None], region.visited[:-2]]).at[-1].set(rows.designs[0]),
    )
    region = region._replace(is_done=region.is_done | has_merged)
    return select(region.is_done & jnp.isfinite(scores.min()), elsewhere, region)


def _with_gap(task: Task, region: TrustRegion, rows: Rows, answer: Estimate) -> Estimate:
    """The answer with its bound. That allows for the error of its own value too, which the warning does not."""
    is_known = answer.feasible & ~(jnp.isinf(region.gap) & bool(task.gradient))
    is_unfinished = is_known & _has_large_gap(region, answer) & (jnp.asarray(answer.status) == Status.RUNNING)
    bound = GAP_FACTOR * region.gap + jnp.minimum(region.progress, MOST_PROGRESS * region.gap) + rows.below[0]
    return answer._replace(
        gap_bound=jnp.where(is_known, bound, jnp.nan),
        doubts=answer.doubts | Doubt.UNFINISHED.when(is_unfinished),
    )
