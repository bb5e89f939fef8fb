"""A question of reliability, as the user states it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxrobust._statement import checks, forms
from jaxrobust._statement.arrays import Columns
from jaxrobust._statement.declared import side_by_side
from jaxrobust._statement.distributions import Distribution
from jaxrobust._statement.goals import End, LimitSide, checked_range, is_array
from jaxrobust._statement.skeleton import known
from jaxrobust._statement.statement import Given, Names, Statement, names_in, numbered
from jaxrobust._statement.task import Function
from jaxrobust._statement.term_measures import Exceedance
from jaxrobust._statement.terms import SimulatorOutput, Term
from jaxrobust._statement.translator import Translator
from jaxrobust._statement.variables import Mixed, Samples, parts_of

Thresholds = float | Sequence[float] | Mapping[str, End]
BELOW = -1  # These are the signs of the terms that fail on either side.
ABOVE = 1


@dataclass(frozen=True, init=False, eq=False, kw_only=True)
class Reliability(Statement):
    """The probability that a simulator's output passes a threshold.

    Args:
        g: the simulator, `u -> output`, or several outputs. The system fails if any of them does.
        inputs: the distribution of `u`, a list of distributions, or a dict of them. With sets among them, the
            probability is taken at its worst over the sets.
        below, above: the threshold, on the side that fails. With several outputs it is one number, or one for each.
            If `g` returns a dict, it is a dict too. Given both, the system fails on either side; as dicts they may
            name different outputs, of which those in `below` come first. An output in a dict may be an array,
            which fails if any entry does, and its threshold may be an array too.
        outputs: how many outputs `g` returns, if one threshold serves them all.
        names: lists of names under the keys "environment" and "outputs".
        failed_calls: with "failures", a call that gives no output counts as failing. By default, "unknown", the
            interval allows for either.
        derived, axes, correlation, gradient, censored, units, fidelities, parameters: as for `rb.Problem`.

    >>> question = rb.Reliability(lambda u: 3 - u[0], rb.Normal(0, 1), below=0)
    >>> question.kind
    'reliability'
    """

    environment: Distribution | Mixed

    def __init__(
        self,
        g: Function | None,
        inputs: object,
        *,
        below: Thresholds | None = None,
        above: Thresholds | None = None,
        outputs: int = 1,
        derived: Mapping[str, Function] | None = None,
        axes: Mapping[str, Mapping[str, Any]] | None = None,
        correlation: Mapping[tuple[str, str], float] | None = None,
        gradient: str | None = None,
        names: Names | None = None,
        censored: Mapping[str, Sequence[float | None]] | None = None,
        failed_calls: str = "unknown",
        units: Mapping[str, str] | None = None,
        fidelities: Sequence[float] | None = None,
        parameters: object = None,
    ) -> None:
        checks.choice("failed_calls", failed_calls, ("unknown", "failures"))
        sides = {sign: given for sign, given in ((BELOW, below), (ABOVE, above)) if given is not None}
        thresholds = _thresholds_by_name(sides, outputs, names)
        checks.assign(self, design=None, objectives=0, translator=Translator(), failed_calls=failed_calls)

        self._set_simulator(g, gradient, parameters)
        self._set_fidelities(fidelities)
        input_names = self._set_inputs(inputs)
        self._set_names(names, environment=input_names, outputs=list(thresholds))
        self._set_correlation(correlation)
        self._set_units(units, names_in(derived, axes))
        self._set_censored(censored)
        named = zip(self.output_names, thresholds.values(), strict=True)
        ends = tuple((name, sign, end) for name, of_output in named for sign, end in of_output.items())
        self._set_arrays(Given(self.output_names, thresholds=ends, censored=self.censored), derived, axes)
        self._check_gradient()

    @property
    def goals(self) -> None:
        """A question of reliability has no objectives or limits."""
        return None

    def _set_terms(self, columns: Columns) -> None:
        terms = []
        for name, sign, end in self.given.thresholds:
            if is_array(end):
                column = columns.excess(name, [LimitSide(sign, end)])
                terms.append(Term(SimulatorOutput(column), ABOVE, 0.0, Exceedance()))
            else:
                terms.append(Term(SimulatorOutput(columns.worst(name, sign)), sign, end, Exceedance()))
        checks.assign(self, terms=tuple(terms))

    def _set_inputs(self, inputs: object) -> list[str]:
        """Returns the inputs' default names."""
        if isinstance(inputs, list | tuple):
            inputs = side_by_side(inputs)
        inputs, form = forms.variables(inputs, "inputs", forms.UNCERTAIN)
        if not any(isinstance(part, Distribution | Samples) for part in parts_of(inputs)):
            raise TypeError(f"inputs must hold an rb distribution or a frozen scipy.stats one, got {inputs!r}")
        checks.assign(self, environment=inputs)
        if form is None:
            return numbered("u", inputs.size)
        checks.assign(self, forms=(None, form))
        return form.names


def _thresholds_by_name(sides: dict[int, Any], outputs: int, names: Names | None) -> dict[str, dict[int, float]]:
    """For each output in order, under its default name, the threshold on each side on which it fails."""
    checks.count("outputs", outputs, 1, checks.MAX_OUTPUTS)
    if not sides:
        raise ValueError("give below=, above= or both, to say which side of the threshold fails")
    are_dicts = [isinstance(given, Mapping) for given in sides.values()]
    if any(are_dicts) and not all(are_dicts):
        raise TypeError("give both below= and above= as dicts by output, or neither")
    thresholds = _named_thresholds(sides, names) if all(are_dicts) else _listed_thresholds(sides, outputs)
    if len(thresholds) < outputs:
        raise ValueError(f"there are {len(thresholds)} thresholds for {outputs} outputs")
    for name, ends in thresholds.items():
        if any(map(is_array, ends.values())):
            for sign, end in ends.items():
                checked_range(f"the threshold of {name!r}", *((end, None) if sign == BELOW else (None, end)))
            checked_range(f"the safe range of {name!r}", ends.get(BELOW), ends.get(ABOVE))
        elif len(ends) == 2 and known(ends[BELOW]) >= known(ends[ABOVE]):
            raise ValueError(f"{name} would always fail, since it fails below {ends[BELOW]} and above {ends[ABOVE]}")
    return thresholds


def _listed_thresholds(sides: dict[int, Any], outputs: int) -> dict[str, dict[int, float]]:
    vectors = {sign: checks.vector("the threshold", given) for sign, given in sides.items()}
    lengths = {len(vector) for vector in vectors.values()} - {1}
    if len(lengths) > 1:
        raise ValueError(f"below= has {len(vectors[BELOW])} thresholds, but above= has {len(vectors[ABOVE])}")
    order = numbered("g", max(lengths, default=outputs))
    return {name: {sign: vector[j % len(vector)] for sign, vector in vectors.items()} for j, name in enumerate(order)}


def _named_thresholds(sides: dict[int, Any], names: Names | None) -> dict[str, dict[int, float]]:
    thresholds: dict[str, dict[int, float]] = {}
    for sign, given in sides.items():
        for name, end in given.items():
            thresholds.setdefault(name, {})[sign] = checks.end("the threshold", end)
    if not (isinstance(names, Mapping) and "outputs" in names):
        return thresholds
    order = [names["outputs"]] if isinstance(names["outputs"], str) else list(names["outputs"])
    if set(order) != set(thresholds):
        raise ValueError(f"the thresholds are for {list(thresholds)}, but names['outputs'] are {order}")
    if len(set(order)) < len(order):
        raise ValueError(f"a name is used twice in names['outputs'], which are {order}")
    return {name: thresholds[name] for name in order}
