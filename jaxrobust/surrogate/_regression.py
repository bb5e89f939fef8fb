"""The loop on a `Regressor` of the user's: its fit, and the posterior that it makes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import P, Task
from jaxrobust.kriging import Sample, linear_warp
from jaxrobust.search import if_needed, typed_like
from jaxrobust.surrogate._data import Data
from jaxrobust.surrogate._output import NUGGETS_OF_A_CALL, Output
from jaxrobust.surrogate._posterior import Posterior
from jaxrobust.surrogate._regressor import Conditioned, Observations, Parameters, Regressor
from jaxrobust.surrogate._rule import Rule
from jaxrobust.surrogate._specification import Schedule, Specification
from jaxrobust.surrogate._state import State

FOLDS = 8  # Each call is predicted from the calls of the other folds.

# The loop's other parts take a regressor as they take textbook Kriging: its data and its variance as they come.
AS_IT_COMES = Specification(warp=False, screen=False, plain=True)


def is_kriging(model: Regressor) -> bool:
    """Whether a model is the package's own, which the loop also screens, warps and calibrates."""
    methods = [name for name in vars(Regressor) if not name.startswith("_")]
    return all(getattr(type(model), name) is getattr(Specification, name) for name in methods)


def check_use(model: Regressor, rule: Rule, task: Task) -> None:
    """Refuse a rule that needs Kriging, and a task whose calls are more than values."""
    if rule.needs_kriging:
        raise ValueError(
            f"{type(rule).__name__} uses the algebra of Kriging, so it cannot run on {type(model).__name__}; "
            "use a Specification, or a rule such as rb.methods.RiskBounds()"
        )
    for feature, is_present in (("gradient=", task.gradient), ("fidelities=", task.fidelities is not None)):
        if is_present:
            raise ValueError(f"{type(model).__name__} is shown no {feature}; leave that out, or use a Specification")


def _observations(task: Task, sample: Sample) -> Observations:
    outputs = sample.values[:, 0]
    warp = linear_warp(outputs, sample.mask)
    values = jnp.where(sample.mask, warp.forward(outputs), 0)
    observations = Observations(sample.points, values, sample.mask, None, warp.backward(0 * warp.span), warp.span)
    if task.noise is None:
        return observations
    if isinstance(task.noise, str) and not task.returns_noise:
        return observations._replace(noise="estimate")
    return observations._replace(noise=sample.noise / warp.span**2)


def first_parameters(model: Regressor, task: Task, data: Data, key: Array) -> Parameters:
    """The parameters of each output before the first fit, stacked."""

    def start(job: tuple[Sample, Array]) -> Parameters:
        sample, own_key = job
        return jax.tree.map(jnp.asarray, model.start(_observations(task, sample), own_key))

    return jax.lax.map(start, (data.samples(task), jax.random.split(key, task.outputs)))


def refitted(model: Regressor, schedule: Schedule, task: Task, state: State, key: Array) -> State:
    """The state with the parameters of each output fitted again, if the schedule calls for it."""
    samples = state.data.samples(task)
    size = samples.mask.any(0).sum(dtype=jnp.int32)

    def fit_one(job: tuple[Sample, Parameters, Array]) -> Parameters:
        sample, last, own_key = job
        fitted = model.fit(_observations(task, sample), last, own_key)
        shapes, first_shapes = (jax.tree.map(jnp.shape, each) for each in (fitted, last))
        if shapes != first_shapes:
            raise TypeError(f"{type(model).__name__}.fit must keep the shapes of start, {first_shapes}; got {shapes}")
        return typed_like(fitted, last)

    def fit_all() -> Parameters:
        return jax.lax.map(fit_one, (samples, state.regression, jax.random.split(key, task.outputs)))

    fit = state.fit
    is_due = size >= schedule.growth * fit.size_at_fit
    is_fresh = size >= schedule.fresh_growth * fit.size_at_fresh_start  # Rules search more widely at such a step.
    fit = fit._replace(
        size_at_fit=jnp.where(is_due, size, fit.size_at_fit),
        size_at_fresh_start=jnp.where(is_fresh, size, fit.size_at_fresh_start),
    )
    return state._replace(fit=fit, regression=if_needed(is_due, fit_all, state.regression))


@dataclass(frozen=True, eq=False)
class _Held:
    """A regressor as the static part of a pytree. It equals only itself, since it may hold arrays or be edited."""

    regressor: Regressor


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regression:
    """A conditioned regressor, with the attributes of `rb.kriging.Model` that describe its data.

    Attributes:
        sign: the latent value is this times what the regressor predicts.
    """

    held: _Held = field(metadata={"static": True})
    conditioned: Conditioned
    sign: Array
    points: Array
    values: Array
    mask: Array
    noise: Array
    variance: Array
    nugget: Array


def _moments(model: Regressor, conditioned: Conditioned, z: Array) -> tuple[Array, Array]:
    means, variances = model.moments(conditioned, z)
    if not jnp.shape(means) == jnp.shape(variances) == (len(z),):
        shapes = f"{jnp.shape(means)} and {jnp.shape(variances)}"
        raise TypeError(f"{type(model).__name__}.moments must give two arrays of shape {(len(z),)}, got {shapes}")
    # The root of a variance that is zero has no slope.
    return means.astype(z.dtype), jnp.maximum(variances, jnp.finfo(z.dtype).eps).astype(z.dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RegressedOutput(Output):
    """The `Output` of a regressor. Its methods are described there."""

    model: Regression  # type: ignore[assignment]

    def _predict(self, z: Array) -> tuple[Array, Array]:
        model = self.model
        means, variances = _moments(model.held.regressor, model.conditioned, jnp.atleast_2d(z))
        return (model.sign * means).reshape(z.shape[:-1]), variances.reshape(z.shape[:-1])

    def _covariance(self, a: Array, b: Array) -> Array:
        regressor = self.model.held.regressor
        matrix = regressor.covariance(self.model.conditioned, a, b)
        if jnp.shape(matrix) != (len(a), len(b)):
            raise TypeError(f"{type(regressor).__name__}.covariance must have shape {len(a), len(b)}: {matrix.shape}")
        return matrix

    def _paths(self, key: Array, count: int) -> Callable[[Array], Array]:
        paths = self.model.held.regressor.paths(self.model.conditioned, key, count)
        return lambda z: self.model.sign * paths(z)

    def _reduction(self, candidates: Array, targets: Array, weights: Array) -> Array:
        _, variances = self._predict(candidates)
        noise = self.noise + NUGGETS_OF_A_CALL * self.model.nugget * self.model.variance
        return (self._covariance(candidates, targets) @ weights) ** 2 / (variances + noise)

    def _mirrored(self, sign: Array) -> Output:
        model = dataclasses.replace(self.model, sign=sign * self.model.sign, values=sign * self.model.values)
        return dataclasses.replace(self, model=model)

    def _is_limited_by_float32(self) -> bool:
        return False


class RegressorPosterior(Posterior[P]):
    """A `Posterior` whose models are those of a regressor."""

    def __init__(
        self, problem: P, regressor: Regressor, state: State, initial: int | Array, pending: Array | None
    ) -> None:
        self._held = _Held(regressor)
        self._jobs = state.data.samples(problem), state.regression
        super().__init__(problem, AS_IT_COMES, state, initial, pending)

    def _observed_and_planned(self, model: Specification, state: State, samples: Sample) -> tuple[Output, Output]:
        observed = jax.lax.map(lambda job: self._observed(*job), self._jobs)
        if self.pending is None and not self.problem.may_fail:
            return observed, observed
        return observed, jax.lax.map(lambda job: self._fantasized(*job), (*self._jobs, observed))

    def _observed(self, sample: Sample, parameters: Parameters) -> RegressedOutput:
        regressor = self._held.regressor
        seen = _observations(self.problem, sample)
        conditioned = regressor.condition(parameters, seen)
        noises = jnp.zeros_like(seen.values)
        if isinstance(seen.noise, str):
            noises += regressor.noise(conditioned)
        elif seen.noise is not None:
            noises = seen.noise

        warp = linear_warp(sample.values[:, 0], sample.mask)
        epsilon = jnp.finfo(seen.values.dtype).eps
        model = Regression(
            held=self._held,
            conditioned=conditioned,
            sign=jnp.ones(()),
            points=seen.points,
            values=seen.values,
            mask=seen.mask,
            noise=noises,
            variance=jnp.fmax(seen.values.var(where=seen.mask), epsilon),
            nugget=jnp.asarray(1e3 * epsilon),
        )
        zero = jnp.nan_to_num(warp.forward(jnp.asarray(sample.limit)))
        return RegressedOutput(model, warp, zero, noise=jnp.nan_to_num(noises.mean(where=seen.mask)), slack=0 * zero)

    def _fantasized(self, sample: Sample, parameters: Parameters, observed: RegressedOutput) -> RegressedOutput:
        """The model with each failed or pending call taken to return its prediction."""
        seen = _observations(self.problem, sample)
        points, is_fantasy = seen.points, self.data.failed
        if self.pending is not None:
            is_running = ~jnp.isnan(self.pending).any(1)
            points = jnp.concatenate([points, jnp.where(is_running[:, None], self.space.unit(self.pending), 0)])
            is_fantasy = jnp.concatenate([is_fantasy, is_running])
        spare = (0, len(points) - len(seen.points))
        is_real = jnp.pad(seen.mask, spare)
        mask = is_real | is_fantasy
        predictions, _ = observed._predict(points)
        values = jnp.where(is_real, jnp.pad(seen.values, spare), jnp.where(mask, predictions, 0))
        noises = jnp.where(is_real, jnp.pad(observed.model.noise, spare), observed.noise)

        believed = seen._replace(points=points, values=values, mask=mask)
        if not isinstance(seen.noise, str | None):
            believed = believed._replace(noise=noises)
        conditioned = self._held.regressor.condition(parameters, believed)
        model = dataclasses.replace(
            observed.model, conditioned=conditioned, points=points, values=values, mask=mask, noise=noises
        )
        return dataclasses.replace(observed, model=model)

    def _left_out(self, outputs: Output) -> tuple[Array, Array]:
        regressor = self._held.regressor

        def of_output(job: tuple[Sample, Parameters]) -> tuple[Array, Array]:
            sample, parameters = job
            seen = _observations(self.problem, sample)
            rows = jnp.arange(len(seen.mask))

            def without(fold: Array) -> tuple[Array, Array]:
                mask = seen.mask & (rows % FOLDS != fold)
                others = seen._replace(values=jnp.where(mask, seen.values, 0), mask=mask)
                return _moments(regressor, regressor.condition(parameters, others), seen.points)

            means, variances = jax.lax.map(without, jnp.arange(FOLDS))
            return means[rows % FOLDS, rows], variances[rows % FOLDS, rows]

        means, variances = jax.lax.map(of_output, self._jobs)
        return means, variances + outputs.model.noise
