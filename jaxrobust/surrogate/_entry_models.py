"""The Kriging models of the entries of the simulator's arrays. Those of one output share a kernel.

An entry `y` is modelled as `c asinh(y / c)`, with a *knee* `c` of its own. That is `y` itself for a high knee, and
logarithmic beyond a low one, though it still lets the entry change its sign.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import kriging
from jaxrobust._statement import Entries, Task
from jaxrobust.kriging import Blend, Components, Family, Gaussian, Hyper, Responses, SharedFamily, principal_components
from jaxrobust.search import if_needed, take
from jaxrobust.surrogate._data import SENTINEL, Data

COMPONENTS = 12  # principal ones, to which a kernel is fitted
KNEES = (1e3, 0.5, 0.05)  # those that are tried, over the mean magnitude of an entry
WARP_EVIDENCE = 2.0  # the gain in log likelihood that a low knee must bring
LONGEST_EXTRAPOLATION = 20  # e-folds beyond the knee
MOST_DERIVED_ENTRIES = 2_000  # A quantity that reads or has more is modelled by its own values alone.

GROWTH = 1.04  # the factor by which the data grow between two fits,
FRESH_GROWTH = 1.25  # and between two that also choose the knees and try a fresh start
PASSES = 6
FRESH_PASSES = 20  # with two more for each variable up to `MANY_INPUTS`


def has_entry_models(task: Task) -> bool:
    """Whether the entries can stand for the terms. The worst of noisy entries is not the worst of their means."""
    return task.entries is not None and task.noise is None and not task.gradient


def shared_family(family: Family) -> SharedFamily:
    """The family of the entries' models, given that of the scalar outputs. A Gaussian kernel gains a rough part."""
    kernel = Blend() if family.kernel == Gaussian() else family.kernel
    noise = "estimate" if family.noise in ("estimate", "known") else "guard"
    return SharedFamily(kernel, family.trend, family.dimension, noise, regularized=True, decades=family.decades)


def is_modelled(layout: Entries, name: str) -> bool:
    """Whether an output or a derived quantity is predicted from the models of entries."""
    quantity = layout.derived_named(name)
    if quantity is None:
        return True
    read = sum(layout.slices[output].stop - layout.slices[output].start for output in quantity.reads)
    return 0 < read <= MOST_DERIVED_ENTRIES and math.prod(quantity.shape) <= MOST_DERIVED_ENTRIES


class EntryParameters(NamedTuple):
    """The hyperparameters of the entries' models.

    Attributes:
        positions: those of each output's kernel, as the `shared_family` lays them out.
        knees: that of each entry, in the order of `Data.entries`.
    """

    positions: Array
    knees: Array


class EntryFit(NamedTuple):
    """The state of the search for the `EntryParameters`.

    Attributes:
        hyper: that of each output's kernel, stacked.
        knees: as in the parameters.
        size_at_fit, size_at_fresh_start: as in `Fit`.
    """

    hyper: Hyper
    knees: Array
    size_at_fit: Array
    size_at_fresh_start: Array

    @classmethod
    def start(cls, layout: Entries, family: SharedFamily) -> EntryFit:
        """The state before the first fit."""
        hyper = jax.tree.map(lambda leaf: jnp.stack([leaf] * len(layout.shapes)), family.initial())
        return cls(hyper, jnp.ones(layout.size), jnp.int32(0), jnp.int32(0))

    @property
    def parameters(self) -> EntryParameters:
        """The best that have been found."""
        return EntryParameters(self.hyper.position, self.knees)


class EntryModels(NamedTuple):
    """The models of some entries of one output.

    Attributes:
        process: the factorized process that they share.
        responses: the models of their warped values less their `centres`.
        knees, centres: shape `(entries,)`.
    """

    process: kriging.Model
    responses: Responses
    knees: Array
    centres: Array

    @classmethod
    def of(cls, process: kriging.Model, values: Array, knees: Array) -> EntryModels:
        """Condition on the entries' `values` in the user's units, of shape `(rows, entries)`."""
        latent, centres = _centred(_warped(values, knees), process.mask)
        return cls(process, Responses.of(process, latent), knees, centres)

    def some(self, entries: Array) -> EntryModels:
        """The models of the entries at these indices."""
        parts = jax.tree.map(lambda leaf: leaf[..., entries], (self.responses, self.knees, self.centres))
        return EntryModels(self.process, *parts)

    def on(self, process: kriging.Model, order: Array) -> EntryModels:
        """The same means on a process with fantasized points, whose rows are these and then more, in that `order`."""
        weights = self.responses.weights
        weights = jnp.pad(weights, ((0, len(order) - len(weights)), (0, 0)))[order]
        return self._replace(process=process, responses=self.responses._replace(weights=weights))

    def predict(self, z: Array) -> Prediction:
        """The prediction at the model inputs `z`, of shape `(points, model_size)`."""
        return self._prediction(*self.responses.predict(self.process, z))

    def leave_one_out(self, values: Array) -> Prediction:
        """The prediction of each call from the others, given the `values` on which the models are conditioned."""
        errors, shares = self.responses.leave_one_out(self.process)
        latent, _ = _centred(_warped(values, self.knees), self.process.mask)
        return self._prediction(latent - errors, shares)

    def _prediction(self, latent: Array, shares: Array) -> Prediction:
        bent = (latent + self.centres[None]) / self.knees[None]
        values = jnp.sinh(jnp.clip(bent, -LONGEST_EXTRAPOLATION, LONGEST_EXTRAPOLATION))
        return Prediction(self.knees[None] * values, jnp.sqrt(1 + values**2), shares)


class Prediction(NamedTuple):
    """What the models of some entries predict at some points.

    Attributes:
        values: the medians in the user's units, shape `(points, entries)`.
        slopes: their derivatives with respect to the warped values.
        shares: how much of the processes' deviation is left at each point, shape `(points,)`.
    """

    values: Array
    slopes: Array
    shares: Array

    def deviations(self, models: EntryModels) -> Array:
        """The standard deviations of the `values`."""
        return self.shares[:, None] * self.slopes * models.responses.deviations[None]


def _warped(values: Array, knees: Array) -> Array:
    return knees[None] * jnp.arcsinh(values / knees[None])


def _centred(values: Array, mask: Array) -> tuple[Array, Array]:
    """The columns less their means over the rows in `mask`, with zeros in the other rows, and those means."""
    first = values[mask.argmax()]  # This is taken off first, so that a constant entry leaves exact zeros.
    shifted = jnp.where(mask[:, None], values - first[None], 0)
    means = shifted.sum(0) / jnp.maximum(mask.sum(), 1)
    return jnp.where(mask[:, None], shifted - means[None], 0), first + means


def usable_rows(data: Data) -> Array:
    """The calls whose entries are taken at their value."""
    return data.ok if data.marks is None else data.ok & (jnp.abs(data.marks) != SENTINEL).all(1)


def processes(family: SharedFamily, positions: Array, z: Array, mask: Array, fantasized: Array | None) -> kriging.Model:
    """The process of each output, stacked."""
    return jax.lax.map(lambda position: family.process(position, z, mask, fantasized), positions)


def entry_models(layout: Entries, family: SharedFamily, fit: EntryParameters, data: Data) -> dict[str, EntryModels]:
    """The models of all the entries of each output."""
    assert data.entries is not None
    stacked = processes(family, fit.positions, data.z, usable_rows(data), None)
    return {
        name: EntryModels.of(take(stacked, i), data.entries[:, entries], fit.knees[entries])
        for i, (name, entries) in enumerate(layout.slices.items())
    }


def refit_entries(layout: Entries, family: SharedFamily, fit: EntryFit, data: Data, key: Array) -> EntryFit:
    """The hyperparameters for these data, with as much work as their growth since the last fit calls for."""
    mask = usable_rows(data)
    size = mask.sum(dtype=jnp.int32)
    is_first = fit.size_at_fit == 0
    is_fresh = size >= FRESH_GROWTH * fit.size_at_fresh_start
    restarts = jnp.where(is_first, 2, is_fresh.astype(int))
    passes = FRESH_PASSES + 2 * min(family.dimension, kriging.MANY_INPUTS)

    def tuned(job: tuple[Components, Hyper]) -> Hyper:
        components, hyper = job
        shift = jax.random.uniform(key, (len(hyper.position) + 1,))
        return family.tune_to(components, hyper, shift, restarts, jnp.where(is_first, passes, PASSES), passes)

    def refitted() -> EntryFit:
        knees = if_needed(is_fresh, lambda: _likeliest_knees(layout, family, fit, data), fit.knees)
        hyper = jax.lax.map(tuned, (_components(layout, data, knees), fit.hyper))
        # The first knees were chosen under a kernel that was not fitted, so the next fit chooses them again.
        return EntryFit(hyper, knees, size, jnp.where(is_fresh & ~is_first, size, fit.size_at_fresh_start))

    return if_needed(is_fresh | (size >= GROWTH * fit.size_at_fit), refitted, fit)


def _likeliest_knees(layout: Entries, family: SharedFamily, fit: EntryFit, data: Data) -> Array:
    """For each entry, the knee under which its values are likeliest, given its output's present kernel."""
    assert data.entries is not None
    mask = usable_rows(data)
    stacked = processes(family, fit.hyper.position, data.z, mask, None)

    def of_output(process: kriging.Model, values: Array) -> Array:
        magnitudes = jnp.abs(values).mean(0, where=mask[:, None])
        magnitudes = jnp.where(magnitudes > 0, magnitudes, 1)

        def loss(ratio: Array) -> Array:
            knees = ratio * magnitudes
            deviations = EntryModels.of(process, values, knees).responses.deviations / magnitudes
            log_slopes = -jnp.log1p((values / knees[None]) ** 2).mean(0, where=mask[:, None]) / 2
            return (mask.sum() - 1) * (jnp.log(deviations + 1e-15) - log_slopes) + WARP_EVIDENCE * (ratio < 1)

        ratios = jnp.array(KNEES, values.dtype)
        return ratios[jnp.nan_to_num(jax.lax.map(loss, ratios), nan=jnp.inf).argmin(0)] * magnitudes

    slices = layout.slices.values()
    return jnp.concatenate([of_output(take(stacked, i), data.entries[:, own]) for i, own in enumerate(slices)])


def _components(layout: Entries, data: Data, knees: Array) -> Components:
    """The principal components of each output's standardized entries, stacked."""
    assert data.entries is not None
    mask = usable_rows(data)
    count = min(COMPONENTS, len(mask))
    parts = []
    for name, entries in layout.slices.items():
        values = data.entries[:, entries]
        latent, centres = _centred(_warped(values, knees[entries]), mask)
        sizes = jnp.sqrt((latent**2).sum(0))
        varies = sizes > 1e3 * jnp.finfo(sizes.dtype).eps * jnp.abs(centres)  # Rounding errors are no signal.
        factors = jnp.where(varies, _relevance(layout, name, values, mask) / jnp.where(varies, sizes, 1), 0)
        parts.append(_padded(principal_components(data.z, mask, latent * factors[None], count), count))
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)


def _padded(components: Components, count: int) -> Components:
    """As many components for every output. The first is repeated, without weight."""
    spare = (count - len(components.weights), 0)
    values = jnp.pad(components.values, ((0, 0), spare), mode="edge")
    return components._replace(values=values, weights=jnp.pad(components.weights, spare))


def _relevance(layout: Entries, name: str, values: Array, mask: Array) -> Array:
    """How near each entry of an output has come to governing, from zero to one, beside its own scatter."""
    columns = [column for column in layout.columns if column is not None and column.name == name]
    if not columns or any(name in quantity.reads for quantity in layout.derived):
        return jnp.ones(values.shape[1], values.dtype)
    gaps = []
    for column in columns:
        margins = jnp.asarray(column.margins(values))
        least = jnp.where(mask[:, None], margins.max(1, keepdims=True) - margins, jnp.inf).min(0)
        gaps.append(least.reshape(len(column.bounds), -1))
    scatter = values.std(0, where=mask[:, None]) + jnp.finfo(values.dtype).tiny
    return 1 / (1 + (jnp.concatenate(gaps).min(0) / scatter) ** 2)
