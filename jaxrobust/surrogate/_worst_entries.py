"""The model of an array's worst entry, or of a derived quantity, that follows from the models of the entries.

The worst of several normal variables is not normal. It is stood for by the normal variable whose median is the worst of
their medians, and whose upper bound at `BOUND` deviations is the worst of their upper bounds.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust import kriging
from jaxrobust._statement import Space, Task, sobol_table
from jaxrobust.kriging import SharedFamily
from jaxrobust.search import take
from jaxrobust.surrogate._data import Data
from jaxrobust.surrogate._entry_models import EntryParameters, Prediction, entry_models, is_modelled, processes
from jaxrobust.surrogate._estimate import Estimate
from jaxrobust.surrogate._margins import Margins, Moments, margins_of, predicted

BOUND = 2.5  # standard deviations
SHORTLIST = 192  # margins that could govern, on which the searches work
RIVALS = 16  # of those, which a search keeps apart, so that it can end where they tie
NEAR, FAR, CALLED, HELD_OUT = 64, 32, 64, 16  # the places at which the margins are compared to choose them
ANCHORS = 8  # the latest calls, around whose scenarios the near places lie
RADII = 0.003, 0.3  # the least and the greatest distance of those from their anchor, in the unit cube
HANDICAP = 0.7  # The scalar model fits more to each value, so its errors must be smaller by this factor to count.
NEGLIGIBLE_ERROR = 1e-6  # of a column's range
NO_MARGIN = -10.0  # a latent value far below the data, for an entry that has no limit

Level = Callable[[Array], Array]  # from a column's value to a latent value


@dataclass(frozen=True)
class WorstEntryModel:
    """The model of one scalar column through the entries. A method's `level` maps the column's value to a latent one.

    Attributes:
        margins: those that could govern.
        sign: the column is this times the highest margin.
        rivals: the indices of those margins that govern near the answer.
        left_out: by how much the margins that are not held may be higher, as a standard deviation.
        is_chosen: whether it predicts the calls better than the model of the column's own values.
        factor, slack: the deviation is multiplied by the one, and the other is added to the latent variance.
        noise: the latent variance of a new call.
    """

    margins: Margins
    sign: int
    rivals: Array
    left_out: Array | float = 0.0
    is_chosen: Array | bool = False
    factor: Array | float = 1.0
    slack: Array | float = 0.0
    noise: Array | float = 0.0

    def moments(self, z: Array, level: Level) -> Moments:
        """The latent mean and deviation at the model inputs `z`, of shape `(points, model_size)`."""
        return self._moments_of(predicted(self.margins, z), z, level)

    def _moments_of(self, predictions: Mapping[str, Prediction], z: Array, level: Level) -> Moments:
        means, stds = self.margins.moments(predictions, z)
        highest = _highest(means)
        upper = _highest(means + BOUND * self.factor * stds) + BOUND * self.left_out
        mean = level(self.sign * highest)
        std = (level(self.sign * upper) - mean) / BOUND
        return mean, jnp.sqrt(std**2 + self.slack + jnp.finfo(std.dtype).eps ** 2)

    def leave_one_out(self, entries: Mapping[str, Array], z: Array, level: Level) -> Moments:
        """The `moments` of each call at `z` as the others predict it, given all the `entries` of each output."""
        return self._moments_of(self.margins.left_out(entries), z, level)

    def roughness(self, z: Array, level: Level) -> Array:
        """The latent variance that the fit takes for noise, at each of the model inputs `z`."""
        predictions = predicted(self.margins, z)
        for name, own in self.margins.models.items():
            shares = jnp.full(len(z), jnp.sqrt(own.process.noise.max()))
            predictions[name] = predictions[name]._replace(shares=shares)
        return replace(self, left_out=0.0)._moments_of(predictions, z, level)[1] ** 2

    def pieces(self, z: Array) -> Moments:
        """The column's median and deviation if each rival governed, and then if the highest of the others did.

        Both have shape `(points, rivals + 1)`, and are in the user's units.
        """
        means, stds = self.margins.moments(predicted(self.margins, z), z)
        other = means.at[:, self.rivals].set(-jnp.inf).argmax(1, keepdims=True)
        which = jnp.hstack([jnp.tile(self.rivals, (len(z), 1)), other])
        return self.sign * jnp.take_along_axis(means, which, 1), self.factor * jnp.take_along_axis(stds, which, 1)

    def _loadings(self, z: Array, level: Level) -> dict[str, Array]:
        """Those of the margin with the highest upper bound, scaled to the column's latent deviation."""
        predictions = predicted(self.margins, z)
        means, stds = self.margins.moments(predictions, z)
        loadings = self.margins.loadings(predictions, z, (means + BOUND * stds).argmax(1))
        lengths = jnp.sqrt(sum((own**2).sum(1) for own in loadings.values()))
        factors = self._moments_of(predictions, z, level)[1] / jnp.where(lengths > 0, lengths, 1)
        return {name: factors[:, None] * own for name, own in loadings.items()}

    def covariance(self, z: Array, level: Level) -> Array:
        """The latent covariance between the rows of `z`."""
        total = jnp.zeros((len(z), len(z)), z.dtype)
        for name, loadings in self._loadings(z, level).items():
            total += _correlation(self.margins.models[name].process, z, z) * (loadings @ loadings.T)
        return jnp.fill_diagonal(total, self.moments(z, level)[1] ** 2, inplace=False)

    def variance_reduction(self, candidates: Array, targets: Array, weights: Array, level: Level) -> Array:
        """By how much a call at each candidate, which shows every entry, lowers the variance of a weighted sum."""
        total = jnp.zeros(len(candidates), candidates.dtype)
        for name, loadings in self._loadings(targets, level).items():
            correlations = _correlation(self.margins.models[name].process, candidates, targets)
            total += ((correlations @ (weights[:, None] * loadings)) ** 2).sum(1)
        return total

    def fantasized(self, process_of: Mapping[str, kriging.Model], order: Array) -> WorstEntryModel:
        """The model on processes with fantasized points, as in `EntryModels.on`."""
        return replace(self, margins=self.margins.with_models(lambda name, own: own.on(process_of[name], order)))


def _highest(values: Array) -> Array:
    """The maximum of each row. The slope of `max` can be NaN, since XLA may compute a row twice and round otherwise."""
    return jnp.take_along_axis(values, values.argmax(1, keepdims=True), 1)[:, 0]


def _correlation(process: kriging.Model, a: Array, b: Array) -> Array:
    """The posterior correlation of two calls. Their noise keeps rounding errors from passing for information."""
    noise = process.noise.max() + 10 * process.nugget
    a_stds, b_stds = (jnp.sqrt(kriging.predict(process, points)[1] + noise) for points in (a, b))
    return jnp.clip(kriging.covariance(process, a, b) / a_stds[:, None] / b_stds[None], -1, 1)


def worst_entry_models(
    task: Task, family: SharedFamily, fit: EntryParameters, data: Data, answer: Estimate | None
) -> dict[int, WorstEntryModel]:
    """The model of each column that is computed from entries, by its index.

    Given the `answer` of the last step, each keeps only the margins that could govern, and otherwise all of them.
    """
    layout = task.entries
    assert layout is not None
    models = entry_models(layout, family, fit, data)
    columns = {}
    for index, column in enumerate(layout.columns):
        if column is not None and is_modelled(layout, column.name):
            margins = margins_of(layout, task.space, column, models)
            columns[index] = WorstEntryModel(margins, column.sign, jnp.zeros(1, int))
    if answer is None:
        return columns
    places, radii = _places(task.space, data, answer)
    return {index: _shortlisted(model, places, radii) for index, model in columns.items()}


def fantasized_models(
    task: Task, family: SharedFamily, fit: EntryParameters, models: Mapping[int, WorstEntryModel], z: Array, mask: Array
) -> dict[int, WorstEntryModel]:
    """The models with all the points `z` in `mask` fantasized, but for the calls, which are the first rows."""
    assert task.entries is not None
    if not models:
        return {}
    observed = next(iter(next(iter(models.values())).margins.models.values())).process.mask
    is_real = jnp.pad(observed, (0, len(z) - len(observed)))
    order = jnp.argsort(~is_real, stable=True)
    stacked = processes(family, fit.positions, z[order], is_real[order], (mask & ~is_real)[order])
    process_of = {name: take(stacked, i) for i, name in enumerate(task.entries.slices)}
    return {index: model.fantasized(process_of, order) for index, model in models.items()}


def _places(space: Space, data: Data, answer: Estimate) -> tuple[Array, Array]:
    """Model inputs at which to compare the margins, and how far the first of them lie from the answer.

    In order, they lie near the answer, anywhere, at the latest calls, and near the answer again.
    """
    latest = data.z[jnp.argsort(jnp.where(data.ok, -jnp.arange(len(data.z)), 1))]
    latest = latest[jnp.arange(CALLED) % jnp.maximum(data.ok.sum(), 1)]
    designs, scenarios = space.decompose(latest[:ANCHORS])
    # A new best call has not become the answer yet, so the last two keep their own design.
    designs = designs.at[2:].set(answer.x)
    worst = jnp.resize(jnp.asarray(answer.scenarios), (ANCHORS // 2, space.scenario_size))
    scenarios = scenarios.at[ANCHORS // 2 :].set(jnp.where(jnp.isnan(worst), scenarios[ANCHORS // 2 :], worst))
    anchors = jnp.hstack([designs, scenarios])

    size = anchors.shape[1]
    uniform = jnp.asarray(sobol_table(NEAR + HELD_OUT + FAR, size + 1), anchors.dtype)
    radii = RADII[0] * (RADII[1] / RADII[0]) ** uniform[: NEAR + HELD_OUT, -1]
    near = jnp.resize(anchors, (NEAR + HELD_OUT, size)) + radii[:, None] * (2 * uniform[: NEAR + HELD_OUT, :-1] - 1)
    units = jnp.concatenate([near[:NEAR], uniform[NEAR + HELD_OUT :, :-1], near[NEAR:]])
    x, w = jnp.split(units, [space.design_size], axis=1)
    w = jnp.where(space.sets[None], jnp.clip(w, 0, 1), w)
    z = jax.vmap(space.embed)(jnp.clip(x, 0, 1), w)
    return jnp.concatenate([z[: NEAR + FAR], latest, z[NEAR + FAR :]]), radii[:NEAR]


def _shortlisted(model: WorstEntryModel, places: Array, radii: Array) -> WorstEntryModel:
    """The model with the margins that govern at any of the places or come nearest to it, and with its rivals."""
    means, stds = model.margins.moments(predicted(model.margins, places), places)
    if means.shape[1] > SHORTLIST:
        tried, held_out = means[:-HELD_OUT], means[-HELD_OUT:]
        uppers = tried + stds[:-HELD_OUT]
        nearness = (uppers - uppers.max(1, keepdims=True)).max(0)
        _, kept = jax.lax.top_k(nearness.at[tried.argmax(1)].set(jnp.inf), SHORTLIST)
        missed = held_out.max(1) - held_out[:, kept].max(1)
        model = replace(model, margins=model.margins.some(kept), left_out=jnp.sqrt(jnp.mean(missed**2)))
        means = means[:, kept]
    return replace(model, rivals=_rivals(means[:NEAR], radii))


def _rivals(means: Array, radii: Array) -> Array:
    """Margins of `means` `(places, margins)`, each of which most exceeds those before it, for its place's distance."""

    def add(highest: Array, _: None) -> tuple[Array, Array]:
        gains = ((means - highest[:, None]) / radii[:, None]).max(0)
        rival = jnp.where(gains == 0, -jnp.inf, gains).argmax()  # One that is held already gains exactly nothing.
        return jnp.maximum(highest, means[:, rival]), rival

    first = means[radii.argmin()].argmax()
    _, others = jax.lax.scan(add, means[:, first], length=min(RIVALS, means.shape[1]) - 1)
    return jnp.append(first, others)


def entries_by_output(task: Task, data: Data) -> dict[str, Array]:
    """The entries of each output at the calls, each of shape `(rows, entries)`."""
    assert task.entries is not None and data.entries is not None
    return {name: data.entries[:, own] for name, own in task.entries.slices.items()}


def predicts_better(task: Task, column: int, errors: Array, others: Array, is_exact: Array, is_recent: Array) -> Array:
    """Whether a column is better modelled through the entries, given their `errors` and those of its own model.

    Args:
        task, column: the task, and the column's index.
        errors, others: in predicting each call from the rest, on a scale on which the column spans about one.
        is_exact, is_recent: which calls count, and which of those count as much again as all of them.
    """
    log_ratios = jnp.log(jnp.hypot(others, NEGLIGIBLE_ERROR) / jnp.hypot(errors, NEGLIGIBLE_ERROR))
    is_better = (log_ratios.mean(where=is_exact) + log_ratios.mean(where=is_recent)) / 2 > np.log(HANDICAP)
    is_open = task.censored is None or ~jnp.isfinite(jnp.asarray(task.censored[column])).any()
    return is_better & is_open
