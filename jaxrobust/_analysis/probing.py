"""The outputs of one design over many scenarios, within a number of calls, and the search for their maxima."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._calls import Call, OutputError, call_key, frozen_simulator
from jaxrobust._programs import Frozen, LoweredPlan, Plan, Programs
from jaxrobust._statement import Method, Problem, Task

Source = Callable[[np.ndarray, int], np.ndarray]  # (points, calls made before them) -> outputs

_BLOCKS = (64, 4096)  # the batch sizes for which programs are compiled
_DIFFERENCE = 1e-7
_FINEST_STEP = 1e-9
_MOST_SWEEPS = 200


def in_blocks(function: Source, rows: np.ndarray, first: int = 0) -> np.ndarray:
    size = _BLOCKS[len(rows) > 8 * _BLOCKS[0]]
    padded = np.pad(rows, ((0, -len(rows) % size), (0, 0)), mode="edge")
    blocks = [function(padded[start : start + size], first + start) for start in range(0, len(rows), size)]
    return np.concatenate(blocks)[: len(rows)]


def programs_of(problem: Task, simulator: Frozen | None = None) -> Programs:
    return Programs(Plan(problem, Method(), 0, 0), simulator)


def _evaluated(plan: LoweredPlan, seed: Array, points: Array, first: Array) -> Array:
    def one(point: Array, index: Array) -> Array:
        return plan.simulate(point, call_key(jax.random.key(seed), index))[0]

    return jax.vmap(one)(points, first + jnp.arange(len(points)))


def compiled_source(problem: Problem, seed: int) -> Source:
    run = programs_of(problem, frozen_simulator(problem))
    return functools.partial(in_blocks, lambda points, first: run(_evaluated, np.uint32(seed), points, np.int64(first)))


def model_source(model: Any, columns: Any = slice(None)) -> Source:
    return functools.partial(in_blocks, lambda points, _: model.predict(points)[0][:, columns])


def python_source(problem: Problem, seed: int, errors: list[Exception]) -> Source:
    """A call that raises is a failed call, and its exception is added to `errors`."""
    call = Call(problem, seed)

    def one(point: np.ndarray, index: int) -> np.ndarray:
        try:
            return call(point, index)
        except Exception as error:
            if isinstance(error, OutputError) and index == 0:
                raise
            errors.append(error)
            return np.full(problem.width, np.nan)

    return lambda points, first: np.array([one(point, first + i) for i, point in enumerate(points)])


def _scenarios(plan: LoweredPlan, x: Array, w: Array) -> tuple[Array, Array]:
    """The perturbations and environments, and the points."""
    delta, u = plan.task.space.scenario(w)
    return jnp.concatenate([delta, u], 1), plan.task.space.joined(jnp.tile(x, (len(w), 1)), delta, u)


class _Spent(Exception):
    """The calls allowed have all been made."""


class Probe:
    """Maps unit scenarios to the outputs of the posed problem, and keeps the highest value that each has taken.

    Attributes:
        limit: the count of `calls` beyond which none is made.
        places: for each output, the perturbation and environment of its `highest` value.
    """

    def __init__(self, problem: Problem, x: np.ndarray, source: Source) -> None:
        self.rows = [term for term in problem.terms if not term.is_closed_form]
        self.raw, problem = problem.outputs, problem.posed()
        self.problem, self.x, self.source, self.run = problem, x, source, programs_of(problem)
        self.calls, self.failed, self.limit = 0, 0, np.inf
        self.shifts = len(x) if problem.perturbation else 0
        self.highest = np.full(problem.outputs, np.nan)
        self.places = np.full((problem.outputs, self.shifts + problem.space.stop - len(x)), np.nan)

    def __call__(self, w: np.ndarray) -> np.ndarray:
        if self.calls + len(w) > self.limit:
            raise _Spent
        table = in_blocks(lambda w, _: np.hstack(self.run(_scenarios, self.x, w)), w)
        places, points = np.split(table, [self.places.shape[1]], 1)
        outputs = self.source(points, self.calls)
        good = np.asarray(np.isfinite(outputs).all(1))
        outputs = np.where(good[:, None], outputs[:, : self.raw], np.nan)
        outputs = np.stack([term.of_source(outputs[:, term.output]) for term in self.rows], 1)
        self.calls, self.failed = self.calls + len(w), self.failed + int((~good).sum())
        if good.any():
            rows, peaks = np.nanargmax(outputs, 0), np.nanmax(outputs, 0)
            higher = ~(peaks <= self.highest)
            self.highest[higher], self.places[higher] = peaks[higher], places[rows[higher]]
        return outputs

    def climb(self, output: int, start: np.ndarray, spread: float, free: Any = slice(None)) -> np.ndarray:
        """The highest place of one output that a search from `start` finds along the `free` axes, until `limit`.

        The output's values vary by about `spread`.
        """
        from scipy.optimize import minimize

        size, best = len(start[free]), (-np.inf, start)
        moves = np.concatenate([np.eye(size), -np.eye(size)])

        def heights(places: np.ndarray) -> np.ndarray:
            nonlocal best
            w = np.tile(start, (len(places), 1))
            w[:, free] = places
            values = np.nan_to_num(self(w)[:, output], nan=-np.inf)
            best = (values.max(), w[values.argmax()]) if values.max() > best[0] else best
            return values

        def depth(t: np.ndarray) -> tuple[float, np.ndarray]:
            """In hundredths of the cube, which is the length of the first step."""
            w = np.clip(t / 100, 0, 1)
            steps = np.where(w > 0.5, -_DIFFERENCE, _DIFFERENCE)
            values = heights(np.vstack([w, w + np.diag(steps)]))
            if not np.isfinite(values).all():
                return np.inf, np.zeros(len(w))
            return -1e4 * values[0] / spread, -100 * (values[1:] - values[0]) / steps / spread

        with contextlib.suppress(_Spent):
            found = minimize(depth, 100 * start[free], jac=True, bounds=[(0, 100)] * size, options={"maxfun": 60})
            # Differences mislead at kinks and beside failed calls, so a compass search has the last word.
            w, step = np.clip(found.x / 100, 0, 1), 1e-2
            height = heights(w[None])[0]
            for _ in range(_MOST_SWEEPS):
                trials = np.clip(w + step * moves, 0, 1)
                values = heights(trials)
                if values.max() > height:
                    w, height = trials[values.argmax()], values.max()
                elif (step := step / 8) < _FINEST_STEP:
                    break
        return best[1]
