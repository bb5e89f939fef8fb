"""A traced program without the arguments that it does not read and the results that it only hands on.

A stage of a step gets the whole state and all the numbers of the plan, and uses few of them. What is left of it is the
same for many methods and problems, which then share one compiled program.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax.stages import Traced


class Wiring(NamedTuple):
    """How a pruned program stands for the whole one.

    Attributes:
        reads: the places of the arguments that it takes.
        sources: for each result of the whole program, its place among all the arguments and then the pruned results.
    """

    reads: tuple[int, ...]
    sources: tuple[int, ...]

    def arguments(self, leaves: Sequence[Any]) -> list[Any]:
        """The arguments of the pruned program."""
        return [leaves[place] for place in self.reads]

    def results(self, leaves: Sequence[Any], computed: Sequence[Any]) -> list[Any]:
        """The results of the whole program."""
        values = [*leaves, *computed]
        return [values[place] for place in self.sources]


def whole(arguments: int, results: int) -> Wiring:
    """The wiring of a program that is not pruned."""
    return Wiring(tuple(range(arguments)), tuple(range(arguments, arguments + results)))


def pruned(trace: Traced, shapes: Sequence[jax.ShapeDtypeStruct]) -> tuple[Traced, Wiring]:
    """The pruned form of a function of flat arguments with these `shapes`, which has no effects."""
    jaxpr = trace.jaxpr.jaxpr
    constants = trace.jaxpr.consts
    places = {id(variable): place for place, variable in enumerate(jaxpr.invars)}

    computed: list[int] = []
    sources = []
    for place, result in enumerate(jaxpr.outvars):
        if id(result) in places:
            sources.append(places[id(result)])
        else:
            sources.append(len(shapes) + len(computed))
            computed.append(place)

    needed = {id(jaxpr.outvars[place]) for place in computed}
    equations = []
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in needed for variable in equation.outvars):
            needed.update(map(id, equation.invars))
            equations.append(equation)
    reads = tuple(place for place, variable in enumerate(jaxpr.invars) if id(variable) in needed)
    without_dead_code = jaxpr.replace(eqns=equations[::-1])

    def stage(*given: jax.Array) -> list[jax.Array]:
        by_place = dict(zip(reads, given, strict=True))
        results = jax.core.eval_jaxpr(without_dead_code, constants, *map(by_place.get, range(len(shapes))))
        return [results[place] for place in computed]

    wiring = Wiring(reads, tuple(sources))
    return jax.jit(stage, keep_unused=True).trace(*wiring.arguments(shapes)), wiring
