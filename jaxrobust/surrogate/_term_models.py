"""The posterior of a task's terms, whatever their sources."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust import kriging
from jaxrobust._statement import ClosedForm, Space, Task, Term, in_output_units, sobol_table
from jaxrobust.surrogate._output import Output, moved
from jaxrobust.surrogate._worst_entries import NO_MARGIN, WorstEntryModel

RANGE_POINTS = 32  # the designs over which a closed form's range is taken
CLOSED_FORM_RESOLUTION = 1e-4

Moments = tuple[Array, Array]
Part = TypeVar("Part")


class _Source(Protocol):
    """The posterior of the terms that have one kind of source. Its methods are described at `TermModels`."""

    span: Array
    noise: Array
    resolution: Array
    prior_variance: Array

    def moments(self, x: Array, w: Array) -> Moments: ...
    def own_moments(self, x: Array, w: Array) -> Moments: ...
    def values(self, latent: Array, clip: Array) -> Array: ...
    def latent(self, values: Array) -> Array: ...
    def slope(self, values: Array) -> Array: ...
    def noise_near(self, x: Array, w: Array) -> Array: ...
    def covariance(self, x: Array, w: Array) -> Array: ...
    def variance_reduction(self, x: Array, candidates: Array, targets: Array, weights: Array) -> Array: ...


class TermModels:
    """The posterior of some of a task's terms. A rule gets it as `posterior.terms` or `posterior.fantasized`.

    Every array that it takes or returns has the terms along its first axis. Means, deviations and bounds are *latent
    values*: the data span about one, high is bad, and a limit is at zero. `values` turns them into the user's units.
    A closed form is a term like any other, with a deviation of zero.

    Attributes:
        which: the indices of these terms in `task.terms`.
        span: the range of each term over the calls, or over the designs, in the user's units.
        noise: the variance of a new call, on the latent scale.
        resolution: a deviation to add where a criterion needs one to have a slope. It is zero for a modelled term.
        prior_variance: the variance of the process far from any call. It is one for a closed form.
    """

    def __init__(
        self,
        task: Task,
        outputs: Output,
        which: Sequence[int] | None = None,
        entries: Mapping[int, WorstEntryModel] | None = None,
    ) -> None:
        """`outputs` holds the model of each output, and `entries` a second for some. `which` must not descend."""
        self._entries = entries or {}
        self._task = task
        self._outputs = outputs
        self.which = np.array(range(len(task.terms)) if which is None else which, int)
        if (np.diff(self.which) < 0).any():
            raise ValueError(f"the terms must be taken in their order, got {self.which.tolist()}")

        self._sources: list[tuple[_Source, slice]] = []
        start = 0
        for kind, group in itertools.groupby(self.which.tolist(), self._kind_of_source):
            terms = list(group)
            for source in self._sources_of(kind, terms):
                self._sources.append((source, slice(start, start + len(source.span))))
                start += len(source.span)

        self.span = self._joined(lambda source, _: source.span)
        self.noise = self._joined(lambda source, _: source.noise)
        self.resolution = self._joined(lambda source, _: source.resolution)
        self.prior_variance = self._joined(lambda source, _: source.prior_variance)

    def _kind_of_source(self, index: int) -> type:
        source = self._task.terms[index].source
        if isinstance(source, ClosedForm):
            return _ClosedForms
        return _WorstEntry if source.index in self._entries else _ScalarOutputs

    def _sources_of(self, kind: type, which: list[int]) -> list[_Source]:
        """The sources of some terms of one kind. Those that can be computed together share one."""
        task = self._task
        if kind is _ClosedForms:
            return [_ClosedForms(task.space, [task.terms[i] for i in which])]
        if kind is _ScalarOutputs:
            return [_ScalarOutputs(task, self._outputs, which)]
        return [_WorstEntry(task, self._outputs, i, self._entries[task.terms[i].output]) for i in which]

    @property
    def has_entries(self) -> bool:
        """Whether any of these terms may rest on the models of an array's entries, rather than on its own values."""
        return any(isinstance(source, _WorstEntry) for source, _ in self._sources)

    @property
    def uses_entries(self) -> Array:
        """Whether any of them does at this step."""
        chosen = [source.model.is_chosen for source, _ in self._sources if isinstance(source, _WorstEntry)]
        return jnp.array(chosen, bool).any()

    def __len__(self) -> int:
        return len(self.which)

    def __getitem__(self, index: slice | Sequence[int] | np.ndarray) -> TermModels:
        """Some of these terms, at least one, in their order. A term may be taken more than once."""
        return TermModels(self._task, self._outputs, self.which[index].tolist(), self._entries)

    def _joined(self, compute: Callable[[_Source, slice], Part]) -> Part:
        parts = [compute(source, rows) for source, rows in self._sources]
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)

    def moments(self, x: Array, w: Array) -> Moments:
        """The mean and the standard deviation of every term, in the same scenarios.

        Args:
            x: unit designs, shape `(..., design_size)`.
            w: unit scenarios, shape `(..., scenario_size)`. The leading axes of the two are broadcast together.

        Returns:
            Two arrays of shape `(terms, ...)`.
        """
        x, w = _broadcast(x, w)
        return self._joined(lambda source, _: source.moments(x, w))

    def own_moments(self, x: Array, w: Array) -> Moments:
        """As `moments`, but each term has scenarios of its own: `w` has shape `(terms, ..., scenario_size)`.

        `x` is one design, or is broadcast against `w`, so that each term may have designs of its own too.
        """
        x, w = _broadcast(x, w)
        return self._joined(lambda source, rows: source.own_moments(x[rows], w[rows]))

    def bounds(self, x: Array, w: Array, betas: ArrayLike) -> Array:
        """The confidence bounds `mean + beta * std` of `moments`, with one beta, or one for each term."""
        return _bound(self.moments(x, w), betas)

    def own_bounds(self, x: Array, w: Array, betas: ArrayLike) -> Array:
        """The same of `own_moments`."""
        return _bound(self.own_moments(x, w), betas)

    def tied_bounds(self, x: Array, w: Array, betas: Array) -> list[Array]:
        """`own_bounds`, with the entries that could govern kept apart, for a search that is to end where they tie.

        Returns:
            For each term, bounds of shape `(..., pieces)`, of which the highest is the term's. Each is smooth but for
            the last, which stands for all other entries. Those of an array are linear in the user's units.
        """
        x, w = _broadcast(x, w)
        pieces: list[Array] = []
        for source, rows in self._sources:
            if isinstance(source, _WorstEntry):
                pieces.append(source.tied_bounds(x[rows], w[rows], betas[rows.start]))
            else:
                pieces.extend(_bound(source.own_moments(x[rows], w[rows]), betas[rows])[..., None])
        return pieces

    def values(self, latent: Array, clip: ArrayLike = True) -> Array:
        """Latent values of shape `(terms, ...)` in the user's units.

        Where `clip` is false, for all terms or for some, they go on beyond any floor or ceiling of the output.
        """
        clips = jnp.broadcast_to(clip, (len(self),))
        return self._joined(lambda source, rows: source.values(latent[rows], clips[rows]))

    def latent(self, values: Array) -> Array:
        """The inverse of `values`."""
        return self._joined(lambda source, rows: source.latent(values[rows]))

    def slope(self, values: Array) -> Array:
        """The derivative of each term's latent value with respect to its value, at `values` of shape `(terms,)`."""
        return self._joined(lambda source, rows: source.slope(values[rows]))

    def noise_near(self, x: Array, w: Array) -> Array:
        """The variance to expect of a call of design `x` in scenario `w`. It is `noise`, unless that varies."""
        if not self._task.returns_noise:
            return self.noise
        return self._joined(lambda source, _: source.noise_near(x, w))

    def covariance(self, x: Array, w: Array) -> Array:
        """The covariance of each term between the rows of `w`, at design `x`. Shape `(terms, len(w), len(w))`.

        `x` may also have a design for each row. The diagonal includes the model's nugget.
        """
        return self._joined(lambda source, _: source.covariance(x, w))

    def variance_reduction(self, x: Array, candidates: Array, targets: Array, weights: Array) -> Array:
        """By how much one call would lower the variance of a weighted sum of each term's latent values.

        With `c` the posterior covariance, that is `(sum_i weights_i c(candidate, target_i))^2`, divided by the
        variance of the call.

        Args:
            x: the unit design.
            candidates: the scenarios that might be called, shape `(c, scenario_size)`.
            targets: the scenarios of the sum, shape `(n, scenario_size)`.
            weights: shape `(terms, n)`.

        Returns:
            Shape `(terms, c)`.
        """
        return self._joined(lambda source, rows: source.variance_reduction(x, candidates, targets, weights[rows]))

    def paths(self, key: Array, count: int) -> Callable[[Array, Array], Array]:
        """Draws of all the terms from the posterior, as a differentiable function of the design and the scenario.

        Terms that read one output share its draws. A term on an array is drawn from the model of its worst entry.

        Args:
            key: a JAX random key.
            count: the number of draws.

        Returns:
            A function of `x` and `w` as `moments` takes them, whose latent values have shape `(terms, count, ...)`.
        """
        task = self._task
        terms = [task.terms[i] for i in self.which]
        simulated = [term for term in terms if not term.is_closed_form]
        of_outputs = {
            j: self._outputs[j]._paths(jax.random.fold_in(key, j), count) for j in {t.output for t in simulated}
        }
        zeros = jnp.asarray(self.outputs.zero) if simulated else jnp.zeros(0)
        closed_forms = self[: len(terms) - len(simulated)] if len(simulated) < len(terms) else None

        def draws(x: Array, w: Array) -> Array:
            x, w = _broadcast(x, w)
            z = jax.vmap(task.space.embed)(x.reshape(-1, x.shape[-1]), w.reshape(-1, w.shape[-1]))
            values = {j: paths(z).reshape(count, *x.shape[:-1]) for j, paths in of_outputs.items()}
            rows = [term.sign * values[term.output] - zero for term, zero in zip(simulated, zeros, strict=True)]
            if closed_forms is not None:
                exact, _ = closed_forms.moments(x, w)
                rows = [*(jnp.broadcast_to(row, (count, *row.shape)) for row in exact), *rows]
            return jnp.stack(rows)

        return draws

    @functools.cached_property
    def outputs(self) -> Output:
        """The Kriging models of those terms that read the simulator, stacked, for a rule that needs their algebra."""
        simulated = [i for i in self.which if not self._task.terms[i].is_closed_form]
        return _models_of_terms(self._task, self._outputs, simulated)


def _broadcast(x: Array, w: Array) -> tuple[Array, Array]:
    shape = jnp.broadcast_shapes(x.shape[:-1], w.shape[:-1])
    return jnp.broadcast_to(x, (*shape, x.shape[-1])), jnp.broadcast_to(w, (*shape, w.shape[-1]))


def _per_term(numbers: ArrayLike, like: Array) -> Array:
    """One number, or one for each term, shaped to broadcast against an array that has the terms first."""
    return jnp.reshape(numbers, (-1, *[1] * (like.ndim - 1)))


def _bound(moments: Moments, betas: ArrayLike) -> Array:
    means, stds = moments
    return means + _per_term(betas, stds) * stds


def _flat(points: Array) -> Array:
    """One point stays as it is, and any other array of points becomes a matrix."""
    return points if points.ndim == 1 else points.reshape(-1, points.shape[-1])


def unit_range(function: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
    """The least value of each entry of a function over the unit cube, and its range. Solvers expect that to be one."""
    values = jax.vmap(function)(jnp.asarray(sobol_table(RANGE_POINTS, size)))
    low = jnp.nanmin(values, 0)
    span = jnp.nanmax(values, 0) - low
    return low, jnp.where(jnp.isfinite(span) & (span > 0), span, 1)


class _ClosedForms:
    """Terms that are known exactly. Their latent value is their value, scaled to a range of one."""

    def __init__(self, space: Space, terms: Sequence[Term]) -> None:
        self._space = space
        self._terms = terms
        self._low, self.span = unit_range(self._at, space.design_size)
        self.noise = jnp.zeros(len(terms))
        self.resolution = jnp.full(len(terms), CLOSED_FORM_RESOLUTION, float)
        self.prior_variance = jnp.ones(len(terms))

    def _at(self, x: Array) -> Array:
        design = self._space.design(x, clip=False)
        return jnp.concatenate([term.of_design(design) for term in self._terms])

    def moments(self, x: Array, w: Array) -> Moments:
        values = jax.vmap(self._at, out_axes=1)(x.reshape(-1, x.shape[-1]))
        means = self.latent(values).reshape(len(self._terms), *x.shape[:-1])
        return means, jnp.zeros_like(means)

    def own_moments(self, x: Array, w: Array) -> Moments:
        means = jnp.stack([self.moments(x[i], w[i])[0][i] for i in range(len(self._terms))])
        return means, jnp.zeros_like(means)

    def values(self, latent: Array, clip: Array) -> Array:
        return _per_term(self._low, latent) + _per_term(self.span, latent) * latent

    def latent(self, values: Array) -> Array:
        return (values - _per_term(self._low, values)) / _per_term(self.span, values)

    def slope(self, values: Array) -> Array:
        return 1 / self.span

    def noise_near(self, x: Array, w: Array) -> Array:
        return self.noise

    def covariance(self, x: Array, w: Array) -> Array:
        return jnp.zeros((len(self._terms), len(w), len(w)))

    def variance_reduction(self, x: Array, candidates: Array, targets: Array, weights: Array) -> Array:
        return jnp.zeros((len(self._terms), len(candidates)))


def _models_of_terms(task: Task, outputs: Output, which: Sequence[int]) -> Output:
    """Terms that read one output share its model, each with its own sign and with its own limit at zero."""
    terms = [task.terms[i] for i in which]
    sources = np.array([term.output for term in terms])
    if sources.tolist() != list(range(task.outputs)):
        outputs = outputs[sources]
    signs = jnp.array([term.sign for term in terms], float)
    offsets = jnp.array([term.offset for term in terms], float)
    models = jax.vmap(moved)(outputs, signs, -signs * offsets)
    is_limit = np.array(which) >= task.objectives
    has_zero = is_limit & np.array([term.is_probability or in_output_units(term.measure) for term in terms])
    zeros = jax.vmap(kriging.Warp.forward)(models.warp, jnp.zeros(len(terms)))
    return dataclasses.replace(models, zero=jnp.where(has_zero, zeros, 0))


def _for_each(function: Callable[..., Part], models: Output, *arrays: Array) -> Part:
    """`jax.vmap` over stacked models. A single model comes unstacked, and its result is given the same first axis."""
    if jnp.ndim(models.zero) > 0:
        return jax.vmap(function)(models, *arrays)
    single = function(models, *(array[0] for array in arrays))
    return jax.tree.map(lambda leaf: leaf[None], single)


class _ScalarOutputs:
    """Terms that read one number of the simulator each."""

    def __init__(self, task: Task, outputs: Output, which: Sequence[int]) -> None:
        self._space = task.space
        self._models = _models_of_terms(task, outputs, which)
        # XLA would copy the matrices of a stack of one in every pass of a search, so it is unstacked beforehand.
        self._each = self._models if len(which) > 1 else self._models[0]
        self.span = self._models.warp.span
        self.noise = jnp.asarray(self._models.noise)
        self.resolution = jnp.zeros(len(which))
        self.prior_variance = self._models.model.variance

    def _moments_of(self, model: Output, z: Array) -> Moments:
        mean, std = model.moments(_flat(z))
        return mean.reshape(z.shape[:-1]), std.reshape(z.shape[:-1])

    def _inputs(self, x: Array, w: Array) -> Array:
        x, w = _broadcast(x, w)
        if x.ndim == 1:
            return self._space.embed(x, w)
        return jax.vmap(self._space.embed)(_flat(x), _flat(w)).reshape(*x.shape[:-1], -1)

    def moments(self, x: Array, w: Array) -> Moments:
        z = self._inputs(x, w)
        return _for_each(lambda model: self._moments_of(model, z), self._each)

    def own_moments(self, x: Array, w: Array) -> Moments:
        return _for_each(self._moments_of, self._each, self._inputs(x, w))

    def values(self, latent: Array, clip: Array) -> Array:
        models = self._models
        if models.clipping is not None:
            open_ends = jnp.array([[-jnp.inf, jnp.inf]])
            models = dataclasses.replace(models, clipping=jnp.where(clip[:, None], models.clipping, open_ends))
        return jax.vmap(Output.value)(models, latent)

    def latent(self, values: Array) -> Array:
        return jax.vmap(Output.level)(self._models, values)

    def slope(self, values: Array) -> Array:
        return jax.vmap(kriging.Warp.slope)(self._models.warp, values) / self.span

    def noise_near(self, x: Array, w: Array) -> Array:
        """The geometric mean of the variances that the calls returned, weighted by their nearness."""
        z = self._inputs(x, w)

        def of_one(output: Output) -> Array:
            model = output.model
            squares = ((jnp.nan_to_num(model.points) - z[None]) ** 2).sum(1)
            weights = jax.nn.softmax(-2 * jnp.log(squares + 1e-6), where=model.mask)
            # The model's variances may have been calibrated together with its process, unlike their mean.
            shares = model.noise / (model.noise.mean(where=model.mask) + 1e-30)
            return jnp.exp(weights @ jnp.log(jnp.where(model.mask, shares * output.noise, 1) + 1e-20))

        return _for_each(of_one, self._each)

    def covariance(self, x: Array, w: Array) -> Array:
        z = self._inputs(x, w)

        def of_one(output: Output) -> Array:
            nugget = output.model.nugget * output.model.variance
            return output._covariance(z, z) + nugget * jnp.eye(len(z))

        return _for_each(of_one, self._each)

    def variance_reduction(self, x: Array, candidates: Array, targets: Array, weights: Array) -> Array:
        called = self._inputs(x, candidates)
        summed = self._inputs(x, targets)
        return _for_each(lambda output, own: output._reduction(called, summed, own), self._each, weights)


class _WorstEntry(_ScalarOutputs):
    """One term on an array or a derived quantity. It rests on the entries' models, unless its own predicts better.

    Both have the latent scale of the term's own model.
    """

    def __init__(self, task: Task, outputs: Output, which: int, model: WorstEntryModel) -> None:
        super().__init__(task, outputs, [which])
        self._term = task.terms[which]
        self.model = model
        self.noise = jnp.where(model.is_chosen, model.noise, self.noise)

    def _level(self, column: Array) -> Array:
        return self._models[0].level(self._term.of_source(column))

    def _chosen(self, by_entries: Callable[[], Part], by_own_values: Callable[[], Part]) -> Part:
        def for_one_term() -> Part:
            return jax.tree.map(lambda leaf: leaf[None], by_entries())

        return jax.lax.cond(self.model.is_chosen, for_one_term, by_own_values)

    def moments(self, x: Array, w: Array) -> Moments:
        z = self._inputs(x, w)

        def by_entries() -> Moments:
            mean, std = self.model.moments(z.reshape(-1, z.shape[-1]), self._level)
            return mean.reshape(z.shape[:-1]), std.reshape(z.shape[:-1])

        return self._chosen(by_entries, lambda: _for_each(lambda model: self._moments_of(model, z), self._each))

    def own_moments(self, x: Array, w: Array) -> Moments:
        return self.moments(x[0], w[0])

    def tied_bounds(self, x: Array, w: Array, beta: Array) -> Array:
        """`TermModels.tied_bounds` of this term."""
        z = self._inputs(x[0], w[0])

        def by_entries() -> Array:
            means, stds = self.model.pieces(z.reshape(-1, z.shape[-1]))
            bounds = (self._term.of_source(means) + beta * stds) / self.span[0]
            floor = jax.lax.stop_gradient(bounds).max(1, keepdims=True) + NO_MARGIN
            return jnp.maximum(bounds, floor).reshape(*z.shape[:-1], -1)

        def by_own_values() -> Array:
            mean, std = self._moments_of(self._models[0], z)
            others = np.arange(len(self.model.rivals) + 1) < len(self.model.rivals)
            return jnp.expand_dims((mean + beta * std)[..., None] + NO_MARGIN * others.reshape(*[1] * mean.ndim, -1), 0)

        return self._chosen(by_entries, by_own_values)[0]

    def covariance(self, x: Array, w: Array) -> Array:
        by_own_values = functools.partial(super().covariance, x, w)
        return self._chosen(lambda: self.model.covariance(self._inputs(x, w), self._level), by_own_values)

    def variance_reduction(self, x: Array, candidates: Array, targets: Array, weights: Array) -> Array:
        def by_entries() -> Array:
            called, summed = self._inputs(x, candidates), self._inputs(x, targets)
            return self.model.variance_reduction(called, summed, weights[0], self._level)

        return self._chosen(by_entries, functools.partial(super().variance_reduction, x, candidates, targets, weights))
