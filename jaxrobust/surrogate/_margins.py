"""The margins among which a scalar column takes the highest, as the models of the entries predict them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Derived, Entries, Space, WorstEntry
from jaxrobust.surrogate._entry_models import EntryModels, Prediction

DIRECTIONS = 6  # of each output's uncertainty, along which a derived quantity is probed
STEP = 3**0.5  # of those probes, in standard deviations

Moments = tuple[Array, Array]


class Margins(Protocol):
    """Some margins `sign * (entry - end)` of an array or of a derived quantity.

    Attributes:
        models: those of the entries on which they depend, for each output that has any.
    """

    @property
    def models(self) -> Mapping[str, EntryModels]: ...

    def moments(self, predictions: Mapping[str, Prediction], z: Array) -> Moments:
        """The medians and the deviations at the model inputs `z`, each of shape `(points, margins)`."""

    def loadings(self, predictions: Mapping[str, Prediction], z: Array, which: Array) -> dict[str, Array]:
        """For each output, how the error of the margin `which` at each point depends on independent normal variables.

        The covariance of two such errors is the sum over the outputs of the product of their rows, each times the
        correlation of that output's process between the two points.
        """

    def left_out(self, entries: Mapping[str, Array]) -> dict[str, Prediction]:
        """The predictions of each call from the others, given all the `entries` of each output at the calls."""

    def some(self, which: Array) -> Self:
        """The margins at these indices."""

    def with_models(self, change: Callable[[str, EntryModels], EntryModels]) -> Self:
        """The same margins, with each output's models changed."""


def margins_of(layout: Entries, space: Space, column: WorstEntry, models: Mapping[str, EntryModels]) -> Margins:
    """All the margins of a column, given the models of all the entries of each output."""
    size = int(np.prod(layout.quantities[column.name]))
    sides = _Sides(
        entries=jnp.tile(jnp.arange(size), len(column.bounds)),
        signs=jnp.repeat(jnp.array([bound.sign for bound in column.bounds], float), size),
        ends=jnp.concatenate([jnp.broadcast_to(jnp.asarray(bound.end, float), (size,)) for bound in column.bounds]),
    )
    quantity = layout.derived_named(column.name)
    if quantity is None:
        own = models[column.name]
        return _OfAnArray(column.name, own if len(column.bounds) == 1 else own.some(sides.entries), sides)
    read = {name: models[name] for name in quantity.reads}
    return _OfDerived(layout, space, quantity, read, {name: _directions(own) for name, own in read.items()}, sides)


@dataclass(frozen=True)
class _Sides:
    """For each margin, the entry that it reads, its sign and its end."""

    entries: Array
    signs: Array
    ends: Array

    def __getitem__(self, which: Array) -> _Sides:
        return _Sides(self.entries[which], self.signs[which], self.ends[which])

    def margins(self, values: Array) -> Array:
        return self.signs[None] * (values - self.ends[None])


@dataclass(frozen=True)
class _OfAnArray:
    """Margins of one of the simulator's outputs. It holds a model for each margin."""

    name: str
    own: EntryModels
    sides: _Sides

    @property
    def models(self) -> Mapping[str, EntryModels]:
        return {self.name: self.own}

    def moments(self, predictions: Mapping[str, Prediction], z: Array) -> Moments:
        prediction = predictions[self.name]
        return self.sides.margins(prediction.values), prediction.deviations(self.own)

    def loadings(self, predictions: Mapping[str, Prediction], z: Array, which: Array) -> dict[str, Array]:
        return {self.name: self.sides.signs[which, None] * self.own.responses.loadings.T[which]}

    def left_out(self, entries: Mapping[str, Array]) -> dict[str, Prediction]:
        return {self.name: self.own.leave_one_out(entries[self.name][:, self.sides.entries])}

    def some(self, which: Array) -> _OfAnArray:
        return _OfAnArray(self.name, self.own.some(which), self.sides[which])

    def with_models(self, change: Callable[[str, EntryModels], EntryModels]) -> _OfAnArray:
        return replace(self, own=change(self.name, self.own))


def _directions(models: EntryModels) -> Array:
    """The leading principal axes of the entries' errors, of shape `(directions, entries)`.

    They are stretched to give each entry its whole variance, so that what they leave out is counted too.
    """
    loadings = models.responses.loadings
    deviations = models.responses.deviations
    if len(deviations) == 1:
        return deviations[None]
    standardized = loadings / jnp.where(deviations > 0, deviations, 1)[None]
    _, axes = jnp.linalg.eigh(standardized @ standardized.T)
    leading = axes[:, -min(DIRECTIONS, len(deviations)) :].T @ standardized
    kept = jnp.sqrt((leading**2).sum(0))
    return leading * (deviations / jnp.where(kept > 0, kept, 1))[None]


@dataclass(frozen=True)
class _OfDerived:
    """Margins of a derived quantity, which is computed from the predicted entries.

    Its deviation comes from central differences along the `directions` of each output's error. They are of second
    order, since a misfit has no slope at its least.
    """

    layout: Entries
    space: Space
    quantity: Derived
    models: Mapping[str, EntryModels]
    directions: Mapping[str, Array]
    sides: _Sides

    def _computed(self, values: Mapping[str, Array], point: Array) -> Array:
        sizes = {name: own.stop - own.start for name, own in self.layout.slices.items()}
        entries = jnp.concatenate([values.get(name, jnp.zeros(size, point.dtype)) for name, size in sizes.items()])
        # XLA could otherwise compute the entries twice and round otherwise, which gives a maximum a slope of NaN.
        entries = jax.lax.optimization_barrier(entries)
        return self.quantity.function(entries, point)[self.sides.entries].astype(point.dtype)

    def _probed(self, predictions: Mapping[str, Prediction], z: Array) -> tuple[Array, dict[str, Array]]:
        """The quantity at each point, and for each output how it changes a step up and down along each direction."""

        def at_one(predictions: Mapping[str, Prediction], z: Array) -> tuple[Array, dict[str, Array]]:
            point = self.space.from_unit(z)
            values = {name: prediction.values for name, prediction in predictions.items()}
            centre = self._computed(values, point)

            def changes(name: str) -> Array:
                steps = STEP * predictions[name].shares * predictions[name].slopes[None] * self.directions[name]
                moved = values[name][None] + jnp.concatenate([steps, -steps])
                probed = jax.vmap(lambda own: self._computed({**values, name: own}, point))(moved)
                return jnp.nan_to_num(probed - centre[None]).reshape(2, len(steps), -1)

            return centre, {name: changes(name) for name in predictions}

        return jax.vmap(at_one)(predictions, z)

    def moments(self, predictions: Mapping[str, Prediction], z: Array) -> Moments:
        centre, changes = self._probed(predictions, z)
        up, down = jnp.moveaxis(jnp.concatenate(list(changes.values()), 2), 1, 0)
        slopes = (up - down) / (2 * STEP)
        bends = (up + down) / (2 * STEP**2)
        variances = (slopes**2 + 2 * bends**2).sum(1) + bends.sum(1) ** 2
        return self.sides.margins(centre), jnp.sqrt(variances + jnp.finfo(variances.dtype).tiny)

    def loadings(self, predictions: Mapping[str, Prediction], z: Array, which: Array) -> dict[str, Array]:
        _, changes = self._probed(predictions, z)
        own = {name: change[jnp.arange(len(z)), :, :, which] for name, change in changes.items()}
        signs = self.sides.signs[which, None]
        return {name: signs * jnp.hstack([c[:, 0] - c[:, 1], (c[:, 0] + c[:, 1]) / STEP]) for name, c in own.items()}

    def left_out(self, entries: Mapping[str, Array]) -> dict[str, Prediction]:
        return {name: own.leave_one_out(entries[name]) for name, own in self.models.items()}

    def some(self, which: Array) -> _OfDerived:
        return replace(self, sides=self.sides[which])

    def with_models(self, change: Callable[[str, EntryModels], EntryModels]) -> _OfDerived:
        return replace(self, models={name: change(name, own) for name, own in self.models.items()})


def predicted(margins: Margins, z: Array) -> dict[str, Prediction]:
    """What the models behind some margins predict at the model inputs `z`."""
    return {name: _predict(own, z) for name, own in margins.models.items()}


_predict = jax.jit(EntryModels.predict)  # traced once for each shape, however often the searches call it
