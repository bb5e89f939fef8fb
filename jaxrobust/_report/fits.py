"""Fitted distributions beside their measurements, and whether the answer rests on a tail that those do not reach."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrobust._report import drawing, slices
from jaxrobust._report.sheets import Sheet
from jaxrobust._results import Result
from jaxrobust._statement import Fitted, Joint, Mixed, Part, Quantile, Statement, Term, fitting
from jaxrobust._text import layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SAMPLES = 16_384
RIVAL = 4.0  # A family whose BIC is no more than this above that of the chosen one fits about as well.
MUCH = 0.25  # of the deciding outcomes: if so many lie beyond the measurements, the answer rests on the family
STANDS_OUT = 2  # They must also lie there this many times as often as all outcomes do.
LEAST_REACH = 3.0  # A figure spans at least these normal scores each way.


class Beyond(NamedTuple):
    """The `share` of the outcomes that decide `goal`, in which a variable is above (1) or below (-1) all measurements.

    `typical` is the variable's median over the deciding outcomes.
    """

    goal: str
    side: int
    share: float
    typical: float


class FitFound(NamedTuple):
    """A fitted distribution in a problem, and the tail of it on which the answer rests, if the model showed one.

    `is_examined` says whether there was a model, and a single variable, with which to look for that tail.
    """

    name: str
    fit: Fitted
    beyond: Beyond | None = None
    is_examined: bool = False

    @property
    def rivals(self) -> dict[str, fitting.Fit]:
        """The other families that fit about as well, or better."""
        fits = fitting.fits_of(np.array(self.fit.measurements))
        most = fits[self.fit.family].bic + RIVAL
        return {family: fit for family, fit in fits.items() if family != self.fit.family and fit.bic <= most}


class _Deciding(NamedTuple):
    """The weight of each outcome of a sample in deciding one goal. The weights sum to one."""

    goal: str
    weights: np.ndarray


def fits_found(result: Result) -> list[FitFound]:
    """Return what a run, in its `plain` form, says of each fitted distribution."""
    problem = result.problem
    perturbed = problem.variable_names[: 0 if problem.perturbation is None else problem.space.split]
    names = [f"the perturbation of {name}" for name in perturbed]
    names += map(problem.label, problem.variable_names[problem.space.split : problem.space.stop])
    marginals = [*_marginals(problem.perturbation), *_marginals(problem.environment)]
    fits = {column: marginal for column, marginal in enumerate(marginals) if isinstance(marginal, Fitted)}

    beyond: dict[int, Beyond | None] = {}
    if fits and result.model is not None and np.isfinite(result.value):
        values, points, weights = _sample(result)
        means, _ = result.model.predict(points)
        goals = list(_deciding(problem, means, weights))
        beyond = {column: _beyond(fit, values[:, column], weights, goals) for column, fit in fits.items()}
    found = [FitFound(names[column], fit, beyond.get(column), column in beyond) for column, fit in fits.items()]
    for name, field, _ in problem.random_fields:
        if isinstance(field.marginal, Fitted):
            found.append(FitFound(f"the field {problem.label(name)}", field.marginal))
    return found


def _marginals(source: Part | Mixed | None) -> list[Part]:
    """Return the innermost part that each variable of a source belongs to."""
    if source is None:
        return []
    if isinstance(source, Mixed | Joint):
        return [marginal for part in source.parts for marginal in _marginals(part)]
    return [source] * source.size


def _rarest_tail(result: Result) -> float:
    """Return the probability of the rarest outcomes on which the answer depends."""
    problem = result.problem
    tails = [float(term.measure.tail) for term in problem.terms if not term.is_probability]
    if any(term.is_probability for term in problem.terms):
        tails.append(float(result.value) if 0 < result.value < 1 else 1e-5)
    return min(0.5, *tails)


def _sample(result: Result) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return outcomes at the design, with any sets at their centre: the uncertain values, the points, the weights."""
    space = result.problem.space
    tail = _rarest_tail(result)

    def outcomes(design: Array) -> tuple[Array, Array, Array]:
        scores, weights = space.draw(jax.random.key(0), SAMPLES, tail)
        shifts, environments = space.scenario(space.sample(scores))
        points = space.joined(jnp.tile(design, (len(weights), 1)), shifts, environments)
        return jnp.hstack([shifts, environments]), points, weights

    return slices.computed(outcomes, np.asarray(result.x))


def _deciding(problem: Statement, means: np.ndarray, weights: np.ndarray) -> Iterator[_Deciding]:
    """Yield the failing outcomes of a probability, and those in the tail of each measure that has one."""
    masks = []
    if problem.kind == "reliability":
        masks.append(("the probability", (slices.computed(problem.excess, means) > 0).any(1)))
    else:
        for index, term in enumerate(problem.terms):
            if not term.is_closed_form and term.measure.tail < 0.5:
                goal = "the objective" if index < problem.objectives else "the limit"
                values = term.of_source(means[:, term.output])
                masks.append((f"{goal} on {problem.output_names[term.output]}", _in_tail(term, values, weights)))
    for goal, mask in masks:
        if mask.any():
            yield _Deciding(goal, weights * mask / (weights @ mask))


def _in_tail(term: Term, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if term.is_probability:
        return values > 0
    if isinstance(term.measure, Quantile) and term.measure.level < 0.5:
        values = -values
    return values > np.quantile(values, 1 - term.measure.tail, weights=weights, method="inverted_cdf")


def _beyond(fit: Fitted, values: np.ndarray, weights: np.ndarray, goals: list[_Deciding]) -> Beyond | None:
    """Return the goal and the side with the most deciding outcomes beyond the measurements, if they are many."""
    found = []
    for side, is_beyond in ((-1, values < fit.measurements[0]), (1, values > fit.measurements[-1])):
        for goal, deciding in goals:
            share = float(deciding @ is_beyond)
            if share >= max(MUCH, STANDS_OUT * (weights @ is_beyond)):
                typical = np.quantile(values, 0.5, weights=deciding, method="inverted_cdf")
                found.append(Beyond(goal, side, share, float(typical)))
    return max(found, key=lambda beyond: beyond.share, default=None)


def warnings_of(result: Result, found: list[FitFound]) -> list[str]:
    """Return a warning for each fit whose measurements do not reach the deciding tail, or may not."""
    remedy = "The interval does not allow for that. Solve the problem under other families too, or measure more."
    warnings = []
    for name, fit, beyond, is_examined in found:
        count = len(fit.measurements)
        if beyond is not None:
            side = "above the greatest" if beyond.side > 0 else "below the least"
            warnings.append(
                f"In {beyond.share:.0%} of the outcomes that decide {beyond.goal}, {name} lies {side} of its {count} "
                f"measurements. So the answer rests on the tail of the {fit.family} family. {remedy}"
            )
        elif not is_examined and _rarest_tail(result) < 1 / (count + 1):
            warnings.append(
                f"The answer depends on outcomes that are rarer than one in the {count} measurements of {name}. "
                f"So it may rest on the tail of the {fit.family} family. {remedy}"
            )
    return warnings


def sheet_of(found: list[FitFound]) -> Sheet:
    """Return the table of the fits."""
    rows = []
    for each in found:
        measured = each.fit.measurements
        span = f"{len(measured)}, from {layout.number(measured[0])} to {layout.number(measured[-1])}"
        deciding = "" if each.beyond is None else layout.number(each.beyond.typical, 4)
        rows.append((each.name, each.fit.family, span, ", ".join(each.rivals) or "none", deciding))
    headings = ("variable", "family", "measurements", "others that fit as well", "decided near")
    note = f"Another family fits as well if its BIC is at most {RIVAL:g} above that of the one that is used."
    return Sheet("Fitted distributions", headings, rows, note)


def draw(found: FitFound, ax: Axes) -> None:
    """Draw the measurements and the quantiles of each plausible family against the normal score."""
    ax = drawing.new_axes(ax)
    fit = found.fit
    count = len(fit.measurements)
    measured_scores = scipy.special.ndtri((np.arange(count) + 0.5) / count)
    reach = max(LEAST_REACH, measured_scores[-1])
    if found.beyond is not None:
        ax.axhline(found.beyond.typical, color=drawing.ORANGE, lw=1, ls=":", label="deciding")
        score = slices.computed(fit.to_normal, np.array([found.beyond.typical]))
        reach = max(reach, abs(score[0]) + 0.5)

    scores = np.linspace(-reach, reach, 101)[:, None]
    for (family, rival), dashes in zip(found.rivals.items(), ("--", "-.", ":", (0, (6, 1))), strict=False):
        quantiles = slices.computed(fitting.FAMILIES[family].from_moments(rival.mean, rival.std).from_normal, scores)
        ax.plot(scores, quantiles, color=drawing.GREY, lw=0.8, ls=dashes, label=family)
    ax.plot(scores, slices.computed(fit.from_normal, scores), color=drawing.BLUE, label=fit.family)
    ax.plot(measured_scores, fit.measurements, "o", ms=3, color="black", label="measured", rasterized=count > 500)
    drawing.labelled(ax, "normal score", found.name)
