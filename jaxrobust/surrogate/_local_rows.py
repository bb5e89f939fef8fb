"""What the local phase models: smooth rows at designs that have been called.

The objective is the highest of its rows, and each further row must stay at or below zero. A term has one row for each
piece that can govern it, such as a bad scenario or an entry of an array. Without uncertainty, the rows are the calls'
own values. Otherwise no call shows a measure, so they are the Kriging models' measures at the designs that were called.
Those models need then only bridge the scenarios, and the local model follows the designs.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Task, Term
from jaxrobust.surrogate._data import CLIPPED, Data
from jaxrobust.surrogate._estimate import Estimate
from jaxrobust.surrogate._posterior import Posterior
from jaxrobust.surrogate._risks import Risks

MOST_PIECES = 96  # of an array. Beyond the highest at the answer, its entries share one row.


class Rows(NamedTuple):
    """The rows at `n` designs, of which the first is the answer.

    Attributes:
        designs: unit designs, of shape `(n, design_size)`.
        values: in the user's units, of shape `(n, rows)`. The closed-form limits come last.
        is_usable: which designs have values.
        objectives: how many of the first rows belong to the objective.
        below, above: how far each row may be too high and too low, by the answer's intervals. Shape `(rows,)`.
        scenarios: in a worst case, the scenario of each of the terms' rows. It is NaN for a closed form.
    """

    designs: Array
    values: Array
    is_usable: Array
    objectives: int
    below: Array
    above: Array
    scenarios: Array | None = None

    @property
    def objective(self) -> Array:
        """The objective at each design, which is infinite unless that is usable and feasible."""
        is_feasible = self.is_usable & (self.values[:, self.objectives :].max(1, initial=0) <= 0)
        return jnp.where(is_feasible, self.values[:, : self.objectives].max(1), jnp.inf)

    def nearest(self, x: Array) -> Array:
        """The index of the usable design that is nearest to `x`."""
        return jnp.where(self.is_usable, jnp.abs(self.designs - x[None]).max(1), jnp.inf).argmin()


def rows_of_calls(posterior: Posterior, answer: Estimate) -> Rows:
    """The rows of a task without uncertainty."""
    task, data, space = posterior.problem, posterior.data, posterior.space
    designs = data.z[:, : space.design_size]
    is_usable = data.ok & space.is_true(data.z) & (jnp.abs(data.marks_or_zeros) <= CLIPPED).all(1)
    values = jax.vmap(task.values)(space.design(designs, clip=False), data.outputs)
    at_answer = jnp.where(data.ok & space.is_true(data.z), jnp.abs(designs - answer.x[None]).max(1), jnp.inf).argmin()

    pieces = []
    for i, term in enumerate(task.terms):
        of_entries = _entries_of(task, data, term, at_answer)
        own = values[:, i, None] if of_entries is None else of_entries
        first = own[at_answer] if task.noise is None else answer.values[i, None]
        pieces.append(jnp.concatenate([first[None], own]))
    designs = jnp.concatenate([answer.x[None], designs])
    return _assembled(posterior, answer, designs, pieces, jnp.append(True, is_usable))


def _entries_of(task: Task, data: Data, term: Term, at_answer: Array) -> Array | None:
    """A term's value by each entry, of shape `(calls, pieces)`, if it is the highest of them."""
    layout = task.entries
    if layout is None or task.noise is not None or term.is_closed_form:
        return None
    column = layout.columns[term.output]
    if column is None or column.sign != term.sign:
        return None
    entries = jax.vmap(lambda own, z: layout.values(column.name, own, task.space.from_unit(z)))(data.entries, data.z)
    pieces = term.of_source(column.sign * jnp.asarray(column.margins(entries)))
    if pieces.shape[1] <= MOST_PIECES:
        return pieces
    _, highest = jax.lax.top_k(pieces[at_answer], MOST_PIECES)
    return jnp.column_stack([pieces[:, highest], pieces.at[:, highest].set(-jnp.inf).max(1)])


def rows_of_measures(posterior: Posterior, answer: Estimate, called: Array, bundles: Array | None) -> Rows:
    """The rows of a task with uncertainty.

    Args:
        posterior, answer: those of the step.
        called: the latest designs that were called, padded with NaN.
        bundles: as in `Proposal`.
    """
    task, space = posterior.problem, posterior.space
    designs = jnp.concatenate([answer.x[None], called])
    is_usable = ~jnp.isnan(designs[:, 0])
    designs = jnp.where(is_usable[:, None] & ~space.discrete[None], designs, answer.x[None])
    is_simulated = [not term.is_closed_form for term in task.terms]
    worst = jnp.broadcast_to(answer.scenarios, (len(task.terms), space.scenario_size))
    worst = jnp.where(jnp.isnan(worst), answer.w[None], worst)

    if task.kind == "worst-case":
        cases = worst[:, None]
        if bundles is not None:
            padded = jnp.concatenate([bundles[:1]] * is_simulated.count(False) + [bundles])
            cases = jnp.concatenate([cases, padded], 1)
        latent, _ = posterior.terms.own_moments(designs[None, :, None], cases[:, None])
        table = posterior.terms.values(latent, clip=False)
    else:
        risks = Risks(posterior, jax.random.key(0), Risks.COARSE, cases=worst if space.sets.any() else None)
        table = jax.vmap(lambda x: risks.in_each_case(x, 0, coarse=True).T, out_axes=1)(designs)

    # The answer's own values rest on a longer search, or on a larger sample.
    table += (answer.values - table[:, 0].max(1))[:, None, None]
    pieces = [table[i] if simulated else table[i, :, :1] for i, simulated in enumerate(is_simulated)]
    rows = _assembled(posterior, answer, designs, pieces, is_usable)
    if task.kind != "worst-case":
        return rows
    scenarios = [cases[i] if simulated else jnp.nan * cases[i, :1] for i, simulated in enumerate(is_simulated)]
    return rows._replace(scenarios=jnp.concatenate(scenarios))


def _assembled(posterior: Posterior, answer: Estimate, designs: Array, pieces: list[Array], is_usable: Array) -> Rows:
    """The rows from each term's pieces, followed by the closed-form limits."""
    cheap = jax.vmap(posterior.cheap)(designs)
    if posterior.problem.equalities is not None:  # One that holds is at -1, and earlier data need not meet it.
        cheap = jnp.where(cheap[:1] == -1, -1, cheap)
    values = jnp.concatenate([*pieces, cheap], 1)

    of_limits = jnp.broadcast_to(answer.constraint_intervals, (len(pieces) - 1, 2))
    low, high = jnp.concatenate([answer.interval[None], of_limits]).T
    terms = np.repeat(np.arange(len(pieces)), [own.shape[1] for own in pieces])
    below, above = (
        jnp.pad(jnp.fmax(reach, 0)[terms], (0, cheap.shape[1])) for reach in (answer.values - low, high - answer.values)
    )
    return Rows(designs, values, is_usable & jnp.isfinite(values).all(1), pieces[0].shape[1], below, above)
