"""Each variable's range or distribution in words, as results and reports print it."""

from __future__ import annotations

from jaxrobust._statement.distributions import Distribution, Fitted, Joint, TruncatedNormal, _ByMoments
from jaxrobust._statement.families import Discrete
from jaxrobust._statement.sets import Ball, Box
from jaxrobust._statement.variables import Choice, Finite, Integer, Mixed, Part, Samples, is_logarithmic


def variables_in_words(source: Part | Mixed) -> list[str]:
    """Describe a design, a perturbation or an environment.

    Args:
        source: One part, or several side by side.

    Returns:
        A phrase for each variable, such as "0 to 1". That of a constant is such as "fixed at 0".
    """
    if isinstance(source, Mixed | Joint):
        return [words for part in source.parts for words in variables_in_words(part)]
    if isinstance(source, Distribution):
        return _distribution_in_words(source)
    if isinstance(source, Ball):
        axes = zip(source.center, source.radius, strict=True)
        return [f"in a ball about {center:.6g}, of radius {radius:.6g}" for center, radius in axes]
    scale = ", on a log scale" if is_logarithmic(source) else ""
    if isinstance(source, Box):
        ranges = zip(source.lower, source.upper, strict=True)
        return [f"{low:.6g} to {high:.6g}{scale}" if low < high else f"fixed at {low:.6g}" for low, high in ranges]
    return [_finite_in_words(source) + scale]


def _finite_in_words(variable: Finite) -> str:
    if isinstance(variable, Integer):
        return f"a whole number from {variable.lower} to {variable.upper}"
    if isinstance(variable, Discrete):
        return f"{variable.name}, with {variable.count} values"
    if isinstance(variable, Samples):
        return f"as measured, with {variable.count} distinct values"
    if not variable.labels:
        return "one of " + "; ".join(f"{value:.6g}" for value in variable.numbers)
    members = []
    for label, member in zip(variable.labels, variable.members, strict=True):
        contents = str(member).replace("'", "")
        label_says_all = label == contents or isinstance(variable, Choice)
        members.append(label if label_says_all else f"{label} {contents}")
    return "one of " + "; ".join(members)


def _distribution_in_words(distribution: Distribution) -> list[str]:
    if isinstance(distribution, Fitted):
        (words,) = _distribution_in_words(distribution.distribution)
        return [f"{words}, fitted to {len(distribution.measurements)} measurements"]
    if not isinstance(distribution, _ByMoments):
        return [repr(distribution)] * distribution.size
    phrases = []
    for i, varies in enumerate(distribution.varies):
        words = f"{type(distribution).__name__}: mean {distribution.mean[i]:.6g}, std {distribution.std[i]:.6g}"
        if isinstance(distribution, TruncatedNormal):
            words += f", lower {distribution.lower[i]:.6g}, upper {distribution.upper[i]:.6g}"
        phrases.append(words if varies else f"fixed at {distribution.mean[i]:.6g}")
    return phrases
