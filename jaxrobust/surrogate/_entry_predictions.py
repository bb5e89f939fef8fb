"""What a finished run's model predicts through the entries of its arrays, in the user's units."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Bound, Task, WorstEntry
from jaxrobust.kriging import Family
from jaxrobust.surrogate._data import Data, recent_calls
from jaxrobust.surrogate._entry_models import (
    EntryFit,
    EntryParameters,
    entry_models,
    has_entry_models,
    refit_entries,
    shared_family,
    usable_rows,
)
from jaxrobust.surrogate._margins import DIRECTIONS, Moments, margins_of, predicted
from jaxrobust.surrogate._worst_entries import (
    WorstEntryModel,
    entries_by_output,
    predicts_better,
    worst_entry_models,
)

ENTRIES_AT_ONCE = 2**22  # over the points that are predicted together


def fitted_parameters(task: Task, family: Family, data: Data) -> EntryParameters:
    """The entries' hyperparameters, for a model that has none. The second fit chooses the knees under the first's."""
    layout = task.entries
    assert layout is not None
    shared = shared_family(family)

    def fit_once(step: Array, fit: EntryFit) -> EntryFit:
        return refit_entries(layout, shared, fit, data, jax.random.key(step))

    return jax.lax.fori_loop(0, 2, fit_once, EntryFit.start(layout, shared)).parameters


def _in_blocks(task: Task, moments: Callable[[Array], Moments], z: Array) -> Moments:
    """The `moments` of rows of model inputs, at one input or at rows of them, in bounded memory."""
    assert task.entries is not None

    def at_one(z: Array) -> Moments:
        mean, std = moments(z[None])
        return mean[0], std[0]

    if z.ndim == 1:
        return at_one(z)
    probes = 1 + 2 * DIRECTIONS if task.entries.derived else 1
    return jax.lax.map(at_one, z, batch_size=max(ENTRIES_AT_ONCE // (probes * task.entries.size), 1))


def whole_array(task: Task, family: Family, data: Data, parameters: EntryParameters, name: str, z: Array) -> Moments:
    """The median and the deviation of every entry of an output or a derived quantity, along a last axis.

    The kernel suits the entries that could govern. So each deviation is widened by that entry's errors in predicting
    each call from the others, if those are larger.
    """
    layout = task.entries
    assert layout is not None
    models = entry_models(layout, shared_family(family), parameters, data)
    margins = margins_of(layout, task.space, WorstEntry(name, (Bound(1),)), models)

    seen = jax.vmap(lambda entries, z: layout.values(name, entries, task.space.from_unit(z)))(data.entries, data.z)
    left_out, deviations = margins.moments(margins.left_out(entries_by_output(task, data)), data.z)
    scores = jnp.where(deviations > 0, (seen - left_out) / deviations, 0)
    widening = jnp.sqrt(jnp.fmax((scores**2).mean(0, where=usable_rows(data)[:, None]), 1))

    def moments(z: Array) -> Moments:
        means, stds = margins.moments(predicted(margins, z), z)
        return means, widening[None] * stds

    return _in_blocks(task, moments, z)


class ColumnsByEntries:
    """The scalar columns that are computed from entries, each by whichever of its two models predicts it better.

    Args:
        task, family, data, parameters: those of the model.
        own_left_out: each call's columns as their own models predict them from the other calls, `(rows, outputs)`.

    Attributes:
        models: by column, the model through the entries.
        is_chosen: by column, whether that is the better one.
    """

    def __init__(
        self, task: Task, family: Family, data: Data, parameters: EntryParameters, own_left_out: Array
    ) -> None:
        self._task = task
        self.models: dict[int, WorstEntryModel] = {}
        if has_entry_models(task) and family.regularized:
            self.models = worst_entry_models(task, shared_family(family), parameters, data, None)
        self.is_chosen: dict[int, Array] = {}
        self._left_out: dict[int, Moments] = {}
        for j, model in self.models.items():
            values = data.outputs[:, j]
            is_exact = data.ok if data.marks is None else data.ok & (data.marks[:, j] == 0)
            span = values.std(where=data.ok) * np.sqrt(12) + jnp.finfo(values.dtype).tiny
            self._left_out[j] = model.leave_one_out(entries_by_output(task, data), data.z, as_it_is)
            errors, others = ((values - means) / span for means in (self._left_out[j][0], own_left_out[:, j]))
            self.is_chosen[j] = predicts_better(task, j, errors, others, is_exact, recent_calls(is_exact))

    def predict(self, z: Array, own: Moments) -> Moments:
        """The moments of all columns (last axis) at the model inputs `z`, given those of their `own` models."""

        def of_model(model: WorstEntryModel) -> Moments:
            return _in_blocks(self._task, lambda z: model.moments(z, as_it_is), z)

        return self._substituted(own, {j: of_model(model) for j, model in self.models.items()})

    def leave_one_out(self, own: Moments) -> Moments:
        """The same of each call, as the others predict it."""
        return self._substituted(own, self._left_out)

    def _substituted(self, own: Moments, by_entries: dict[int, Moments]) -> Moments:
        means, stds = own
        for j, (mean, std) in by_entries.items():
            means = means.at[..., j].set(jnp.where(self.is_chosen[j], mean, means[..., j]))
            stds = stds.at[..., j].set(jnp.where(self.is_chosen[j], std, stds[..., j]))
        return means, stds


def as_it_is(column: Array) -> Array:
    """The level of a column that is modelled in the user's units."""
    return column
