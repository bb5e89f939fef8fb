"""The fitted model that comes with a result."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust import kriging
from jaxrobust._statement import (
    Statement,
    Task,
    checks,
    forms,
    in_float64,
    join,
    library,
    lower,
    split,
    traced,
    unrounded,
)
from jaxrobust.kriging import Family, Sample, Warp
from jaxrobust.surrogate._data import Data, fitted_samples
from jaxrobust.surrogate._entry_models import EntryParameters
from jaxrobust.surrogate._entry_predictions import ColumnsByEntries, fitted_parameters, whole_array
from jaxrobust.surrogate._precision import in_double
from jaxrobust.surrogate._roles import roles_of
from jaxrobust.surrogate._specification import Specification, family_of

Moments = tuple[Array, Array]
Compiler = Callable[..., Any]  # It computes `function(static, *arrays)` when given those, as `by_jit` does.

# Concrete points are predicted in blocks of one of these sizes, since each size is compiled.
SMALL_BLOCK = 128
LARGE_BLOCK = 4096


class Static(NamedTuple):
    """What a program of a model is compiled for."""

    task: Hashable  # its skeleton
    family: Family
    output: str | None = None  # an array that is predicted whole


class Numbers(NamedTuple):
    """What that program is given."""

    task: list[Array]
    data: Data
    positions: Array
    of_entries: EntryParameters | None = None
    processes: tuple[kriging.Model, Warp] | None = None  # those of the outputs, if they are factorized already


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Surrogate:
    """The Kriging models of a run, one for each output, in the user's units. It is a pytree.

    It holds only data and hyperparameters, and factorizes on use, so that large studies stay small.

    Attributes:
        problem: the problem that was modelled, without its simulator.
        family: which kind of Kriging it is.
        data: the calls.
        positions: the hyperparameters of each output, as `family` lays them out; NaN if they are fitted on first use.
        of_entries: those of the entries of arrays, or None if there are none or they are fitted on first use.
    """

    problem: Task
    family: Family = field(metadata={"static": True})
    data: Data
    positions: Array
    of_entries: EntryParameters | None = None

    def __repr__(self) -> str:
        outputs = list(self.problem.output_names) if isinstance(self.problem, Statement) else self.problem.outputs
        return f"Surrogate({self.family.kernel}, outputs={outputs})"

    @classmethod
    def unfitted(cls, problem: Task, data: Data) -> Surrogate:
        """The model for a method that keeps `data` but no such model. It is fitted when it is first used."""
        family = family_of(Specification(warp=False), problem)
        lowest, _ = family.bounds()
        positions = jnp.full((problem.outputs, len(lowest)), jnp.nan)
        return cls(problem, family, data._replace(marks=None).marked(), positions)

    def is_of(self, task: Task) -> bool:
        """Whether this is a model of that task, rather than of one that a method solves inside it."""
        return self.problem.design is task.design and self.problem.environment is task.environment

    def predict(self, points: object, output: str | None = None) -> tuple[Any, Any]:
        """The predicted outputs and their standard deviations.

        It computes in float64 whatever JAX's flags, and works under `jax.jit`, `jax.vmap` and `jax.grad`.

        Args:
            points: one point `[x, u]`, or a row for each. It may also be a dict with a value, or an array of values,
                for each variable, or a pandas frame with a column for each.
            output: the name of an array, or of a derived quantity, to predict whole.

        Returns:
            Two arrays with a last axis of outputs, in which an array has its worst entry; or, given an `output`, with
            last axes of its shape. Where an output is warped, they are its median and half of its
            central 68%.
        """
        points = self._as_rows(points)
        static, numbers = self._parts()
        shape = () if output is None else self._shape_of(output)
        static = static._replace(output=output)
        if traced((points, numbers)):
            moments = in_double(functools.partial(by_jit, _predict, static), numbers, jnp.asarray(points))
        else:
            with in_float64():
                moments = self._predicted_in_blocks(static, numbers, points)
        if output is None:
            return moments
        return moments[0].reshape((*points.shape[:-1], *shape)), moments[1].reshape((*points.shape[:-1], *shape))

    def _predicted_in_blocks(self, static: Static, numbers: Numbers, points: np.ndarray) -> Moments:
        if static.output is not None or not points.size:  # A padded block of whole arrays could be very large.
            return self._computed(_predict, static, numbers, points)
        numbers = self._factorized(static, numbers)
        rows = np.atleast_2d(points)
        size = LARGE_BLOCK if len(rows) > 8 * SMALL_BLOCK else SMALL_BLOCK
        padded = np.pad(rows, ((0, -len(rows) % size), (0, 0)), mode="edge")
        blocks = [self._computed(_predict, static, numbers, block) for block in np.split(padded, len(padded) // size)]
        xp = library(blocks)
        means, stds = (xp.concatenate(parts)[: len(rows)] for parts in zip(*blocks, strict=True))
        return means.reshape((*points.shape[:-1], -1)), stds.reshape((*points.shape[:-1], -1))

    def _factorized(self, static: Static, numbers: Numbers) -> Numbers:
        return numbers._replace(processes=self._compiler(_processes, static, numbers))

    def _computed(self, function: Callable[..., Any], static: Static, *arrays: object) -> Any:
        """`function(static, *arrays)` of concrete arrays, on the host."""
        return jax.device_get(self._compiler(function, static, *arrays))

    @property
    def _compiler(self) -> Compiler:
        return vars(self).get("_own_compiler", by_jit)

    def _shape_of(self, output: str) -> tuple[int, ...]:
        layout = self.problem.entries
        if layout is None or self.data.entries is None:
            raise ValueError("this model holds no arrays or derived quantities; leave out output=")
        checks.among(output, list(layout.quantities), "an array or a derived quantity of this model")
        return layout.quantities[output]

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How well each distinct successful call is predicted from the others.

        Returns:
            The calls' outputs, their predictions and the standard deviations, each of shape `(calls, outputs)`.
        """
        with in_float64():
            static, numbers = self._parts()
            mean, std = self._computed(_leave_one_out, static, self._factorized(static, numbers))
        rows = np.asarray(self.data.repeats) > 0
        return np.asarray(self.data.y)[rows, :, 0], np.asarray(mean)[rows], np.asarray(std)[rows]

    def _as_rows(self, points: object) -> Any:
        problem, space = self.problem, self.problem.space
        wanted = f"{space.point_size} numbers"
        if isinstance(problem, Statement):
            wanted = ", ".join(problem.variable_names)
            points = _by_position(problem, points)
        xp = library(points)
        points = xp.asarray(points, dtype=float)
        if space.coarse and points.shape[-1:] == (space.stop,):  # the true fidelity is meant
            points = xp.insert(points, space.stop, space.coarse, axis=-1)
        if points.ndim not in (1, 2) or points.shape[-1] != space.point_size:
            raise ValueError(f"expected rows of {wanted}, got shape {points.shape}")
        return points

    def _parts(self) -> tuple[Static, Numbers]:
        if self.positions.ndim != 2:
            raise ValueError("this holds the models of several runs; take one, as in runs[0].model, or use jax.vmap")
        skeleton, task_numbers = split(_without_code(self.problem), lift=True)
        data = self.data
        if data.marks is not None and not traced(data.marks) and not np.asarray(data.marks).any():
            data = data._replace(marks=None)  # which leaves out the code for censored values
        static = Static(skeleton, self.family)
        numbers = Numbers(task_numbers, data, self.positions)
        numbers = numbers._replace(positions=self._fitted_positions(static, numbers))
        return static, numbers._replace(of_entries=self._fitted_of_entries(static, numbers))

    def _fitted_of_entries(self, static: Static, numbers: Numbers) -> EntryParameters | None:
        if self.of_entries is not None or self.data.entries is None:
            return self.of_entries
        if traced(numbers):
            with jax.enable_x64(True):
                return _fitted_entries(static, numbers)
        if "_of_entries" not in vars(self):
            with in_float64(), jax.ensure_compile_time_eval():
                checks.assign(self, _of_entries=jax.device_get(_fitted_entries(static, numbers)))
        return vars(self)["_of_entries"]

    def _fitted_positions(self, static: Static, numbers: Numbers) -> Array:
        if traced(numbers):
            with jax.enable_x64(True):
                return _fitted(static, numbers)
        if np.isnan(self.positions).any() and "_positions" not in vars(self):
            with in_float64(), jax.ensure_compile_time_eval():
                checks.assign(self, _positions=np.asarray(_fitted(static, numbers)))
        return vars(self).get("_positions", self.positions)


def compiled_by(compiler: Compiler, model: Surrogate) -> Surrogate:
    """A copy of the model whose work on concrete numbers goes through `compiler`, which may keep its programs."""
    model = copy.copy(model)
    checks.assign(model, _own_compiler=compiler)
    return model


def by_jit(function: Callable[..., Any], static: Static, *arrays: object) -> Any:
    """`function(static, *arrays)` under `jax.jit`."""
    return _jitted(function)(static, *arrays)


@functools.cache
def _jitted(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, static_argnums=0)


def _by_position(problem: Statement, points: object) -> Any:
    """Points that carry names, or hold options, as numbers in the order of the problem's variables."""
    names = problem.variable_names
    labels = getattr(points, "columns", points if isinstance(points, Mapping) else ())
    if problem.fidelities is not None and names[-1] not in labels:
        names = names[:-1]
    points = forms.by_label(points, names, "the points", units=dict(problem.units or ()))
    if isinstance(points, list | tuple) and not traced(points):
        return forms.with_positions(problem.columns, problem.variable_names, points)
    if not isinstance(points, Mapping):
        return points
    if set(points) != set(names):
        raise ValueError(f"expected a value for each of {', '.join(names)}, got {', '.join(map(str, points))}")
    pairs = zip(names, problem.columns, strict=False)
    columns = [forms.number_of(variable, points[name], name) for name, variable in pairs]
    xp = library(columns)
    return xp.stack(xp.broadcast_arrays(*map(xp.asarray, columns)), -1)


def _without_code(problem: Task) -> Task:
    """The task without its names and closed forms, which predictions do not need."""
    task = lower(problem)[0] if isinstance(problem, Statement) else problem
    terms = tuple(term for term in task.terms if not term.is_closed_form)
    closed = len(task.terms) - len(terms)
    return task.replace(terms=terms, objectives=task.objectives - closed, cheap_limits=(), may_fail=True)


class Restored(NamedTuple):
    """A model inside a program, in float64."""

    task: Task
    data: Data
    samples: Sample
    positions: Array
    of_entries: EntryParameters | None
    processes: tuple[kriging.Model, Warp] | None


def restored(static: Static, numbers: Numbers) -> Restored:
    """The inverse of `Surrogate._parts`."""
    numbers = jax.tree.map(lambda array: array.astype(float) if array.dtype.kind == "f" else array, numbers)
    task = join(static.task, numbers.task)
    samples = fitted_samples(task, numbers.data)
    return Restored(task, numbers.data, samples, numbers.positions, numbers.of_entries, numbers.processes)


@functools.partial(jax.jit, static_argnums=0)
@unrounded
def _fitted(static: Static, numbers: Numbers) -> Array:
    """The hyperparameters, fitted now if they are NaN."""
    model = restored(static, jax.lax.stop_gradient(numbers))
    start = static.family.initial()
    shift = jnp.full(model.positions.shape[1] + 1, 0.5)

    def fit(sample: Sample) -> Array:
        return static.family.tune(sample, start, shift, restarts=3, warm_passes=30, passes=30).position

    is_unfitted = jnp.isnan(model.positions).any()
    return jax.lax.cond(is_unfitted, lambda: jax.lax.map(fit, model.samples), lambda: model.positions)


@functools.partial(jax.jit, static_argnums=0)
@unrounded
def _fitted_entries(static: Static, numbers: Numbers) -> EntryParameters:
    model = restored(static, jax.lax.stop_gradient(numbers))
    return fitted_parameters(model.task, static.family, model.data)


def columns_by_entries(family: Family, model: Restored) -> ColumnsByEntries | None:
    """The columns that the entries of arrays give, or None if the model has no entries."""
    if model.of_entries is None:
        return None
    left_out, _ = _in_user_units(family, model, kriging.leave_one_out)
    return ColumnsByEntries(model.task, family, model.data, model.of_entries, left_out)


def _in_user_units(family: Family, model: Restored, moments: Callable[[kriging.Model], Moments]) -> Moments:
    """The median and the deviation of each output (last axis), from the mean and variance of its latent value."""
    roles = roles_of(model.task)

    def of_output(job: tuple[Array, Sample, tuple[kriging.Model, Warp] | None, Array, Array, Array]) -> Moments:
        position, sample, factorized, sign, offset, clipping = job
        process, warp = factorized or family.model(position, sample)
        mean, variance = moments(process)

        def value(deviations: int) -> Array:
            return jnp.clip(sign * warp.backward(mean + deviations * jnp.sqrt(variance)) + offset, *clipping)

        return value(0), jnp.abs(value(1) - value(-1)) / 2

    jobs = model.positions, model.samples, model.processes, roles.sign, roles.offset, model.data.clipping()
    medians, stds = jax.lax.map(of_output, jobs)
    return medians.T, stds.T


@unrounded
def _processes(static: Static, numbers: Numbers) -> tuple[kriging.Model, Warp]:
    """The factorized models of the outputs, stacked. They are most of what a prediction would have to compile."""
    model = restored(static, numbers)
    return jax.lax.map(lambda job: static.family.model(*job), (model.positions, model.samples))


@unrounded
def _predict(static: Static, numbers: Numbers, points: Array) -> Moments:
    model = restored(static, numbers)
    z = model.task.space.unit(points.astype(float))
    if static.output is not None:
        assert model.of_entries is not None
        return whole_array(model.task, static.family, model.data, model.of_entries, static.output, z)
    own = _in_user_units(static.family, model, lambda process: kriging.predict(process, z))
    columns = columns_by_entries(static.family, model)
    return own if columns is None else columns.predict(z, own)


@unrounded
def _leave_one_out(static: Static, numbers: Numbers) -> Moments:
    model = restored(static, numbers)
    own = _in_user_units(static.family, model, kriging.leave_one_out)
    columns = columns_by_entries(static.family, model)
    return own if columns is None else columns.leave_one_out(own)
