"""What the loop carries from one step to the next."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from jax import Array

from jaxrobust.surrogate._data import Data
from jaxrobust.surrogate._entry_models import EntryFit
from jaxrobust.surrogate._estimate import Estimate
from jaxrobust.surrogate._readings import Readings
from jaxrobust.surrogate._record import Record
from jaxrobust.surrogate._specification import Fit

if TYPE_CHECKING:
    from jaxrobust.surrogate._trust_region import TrustRegion


class State(NamedTuple):
    """The state of a `Loop`.

    Attributes:
        key: the random key of the steps to come.
        rows: how many evaluations there will be when the budget is spent.
        start: the points of the initial design, padded.
        issued: how many points have been asked for.
        data: the calls as they came, before any screening.
        fit: the hyperparameters of each output.
        readings: how each output's values are read.
        record: what was predicted of the latest calls before they were made.
        estimate: the answer of the last step.
        memory: the rule's own pytree.
        history: the answer's value at the latest steps.
        rounding: the step to which the objective's values are rounded, or zero.
        entry_fit: the hyperparameters of the entries of arrays, or None if there are none to model.
        queue: the points of the last proposal that are still to be asked for, and then rows of NaN. It is None if the
            rule proposes one at a time.
        region: the state of the local phase, or None if there is none.
        regression: the parameters of a `Regressor` for each output, stacked, or None if the model is Kriging.
    """

    key: Array
    rows: Array
    start: Array
    issued: Array
    data: Data
    fit: Fit
    readings: Readings
    record: Record
    estimate: Estimate
    memory: Any
    history: Array
    rounding: Array
    entry_fit: EntryFit | None = None
    queue: Array | None = None
    region: TrustRegion | None = None
    regression: Any = None
