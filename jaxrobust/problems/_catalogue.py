"""Look-up of the named benchmarks."""

from __future__ import annotations

import difflib
import functools

from jaxrobust.problems import _constrained, _deterministic, _engineering, _minimax, _random, _reliability, _ring_filter
from jaxrobust.problems._benchmark import Benchmark


@functools.cache
def _catalogue() -> dict[str, Benchmark]:
    families = (_minimax, _constrained, _ring_filter, _engineering, _deterministic, _random, _reliability)
    return {benchmark.name: benchmark for family in families for benchmark in family.benchmarks()}


def names() -> list[str]:
    """List the benchmarks.

    Returns:
        The names that `get` accepts, family by family.
    """
    return list(_catalogue())


def get(name: str) -> Benchmark:
    """Look up a benchmark.

    Args:
        name: one of `names()`, in any letter case.

    Returns:
        The benchmark. It is the same object each time, so compiled code is reused.

    Examples:
        >>> rb.problems.get("branin").budget
        40
    """
    spellings = {known.casefold(): known for known in names()}
    wanted = str(name).casefold()
    if wanted not in spellings:
        close = difflib.get_close_matches(wanted, spellings, n=1)
        hint = f"did you mean {spellings[close[0]]!r}?" if close else f"the problems are {', '.join(names())}"
        raise ValueError(f"there is no problem named {name!r}; {hint}")
    return _catalogue()[spellings[wanted]]
