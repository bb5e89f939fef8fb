"""One compiled program for each shape of problem, kept in memory and on disk.

A program is stored under a digest of its text. The shape is a shortcut to that digest which spares the tracing, and on
disk it is taken only for the package's own code.
"""

from __future__ import annotations

import collections
import contextlib
import gc
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.experimental import serialize_executable

from jaxrobust._programs import cache, xla
from jaxrobust._programs.plan import Plan, is_open
from jaxrobust._programs.user_code import Frozen, fingerprint
from jaxrobust._statement import Parameters, Problem, Task, checks, digest, foreign_parts, join, split, unrounded

MAX_PROGRAMS = 96  # entries in memory, two for each program; a large one takes about a thousand memory mappings
IN_USE = 16  # the entries that one run needs

_memory: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_watched: dict[Any, list[Any]] = {}  # the fingerprint of each of the user's parts
_guard, _tracing = threading.RLock(), threading.RLock()


def _recall(key: Any, build: Callable[[], Any]) -> Any:
    """The value kept under `key`. One thread builds it, and the others wait."""
    with _guard:
        lock, held = _memory.setdefault(key, (threading.Lock(), []))
        _memory.move_to_end(key)
        while len(_memory) > MAX_PROGRAMS:
            _memory.popitem(last=False)
    with lock:
        if not held:
            _make_room()
            held.append(build())
    return held[0]


def _make_room() -> None:
    if xla.short_of_mappings():
        with _guard:
            for _ in range((len(_memory) - IN_USE) // 2):
                _memory.popitem(last=False)
        jax.clear_caches()
        gc.collect()


def _forget() -> None:
    with _guard:
        _memory.clear()
    _watched.clear()
    jax.clear_caches()
    gc.collect()


@contextlib.contextmanager
def checked_precision(dtype: Any) -> Iterator[str]:
    """The name of a study's type, in a context that keeps a float32 study apart from all other programs.

    While any traced program holds a NumPy constant, JAX reuses its conversion whatever the precision asked for, and
    then fails to compile. Only dropping those programs makes it forget.
    """
    name = getattr(dtype, "__name__", str(dtype))
    checks.choice("dtype", name, ("float64", "float32"))

    if name == "float32":
        _forget()
    try:
        yield name
    finally:
        if name == "float32":
            _forget()


def _forget_if_changed(parts: Sequence[Any]) -> None:
    with _tracing:
        if len(_watched) > 4 * MAX_PROGRAMS or any(p in _watched and _watched[p] != fingerprint(p) for p in parts):
            _forget()


@contextlib.contextmanager
def _watching(parts: Sequence[Any]) -> Iterator[None]:
    """What tracing itself changes in the user's parts, as a counter, is no change of theirs."""
    with _tracing:
        _forget_if_changed(parts)
        try:
            yield
        finally:
            _watched.update({part: fingerprint(part) for part in parts})


def _frozen(problem: Task, simulator: Frozen | None) -> Task:
    design = jax.ShapeDtypeStruct((problem.space.split,), jax.dtypes.canonicalize_dtype(float))
    given = problem.parameters if simulator else None
    problem = problem.replace(parameters=given and Parameters(given.values))
    if not isinstance(problem, Problem):
        return problem.replace(simulator=simulator)
    return problem.replace(
        simulator=simulator,
        cheap_objective=problem.cheap_objective and Frozen.of(problem.cheap_objective, design),
        cheap_constraints=tuple(Frozen.of(rule, design) for rule in problem.cheap_constraints),
    )


def joined(skeleton: Any, numbers: Any) -> Plan:
    plan = Plan(*join(skeleton, numbers))
    _ = plan.problem.space.built  # worked out here, not within the first loop that needs it
    return plan


class Programs:
    """The functions `function(plan, *arrays, **static)` of one plan, compiled for its shape.

    The cheap functions are traced at once. A method of the user's own gets concrete numbers, as does float32.
    """

    def __init__(self, plan: Plan, simulator: Frozen | None = None) -> None:
        problem = _frozen(plan.problem, simulator)
        self.skeleton, self.numbers = split((problem, *plan[1:]), lift=False)
        if jax.config.values["jax_enable_x64"] and is_open(plan.method):
            self.skeleton, self.numbers = split((problem._unnamed(), *plan[1:]), lift=True)
        self.foreign = list(foreign_parts(self.skeleton))
        _forget_if_changed(self.foreign)
        functions = problem.simulator, problem.cheap_objective, *problem.cheap_constraints
        self.shared = all(function is None or function.digest for function in functions)  # type: ignore[attr-defined]
        self._environment, self._own = cache.environment(), dict[Any, Any]()

    def _bound(self, function: Callable[..., Any], static: dict[str, Any]) -> Callable[..., Any]:
        skeleton, foreign = self.skeleton, self.foreign

        @unrounded
        def step(numbers: Any, *arguments: Any) -> Any:
            with _watching(foreign):
                return function(joined(skeleton, numbers), *arguments, **static)

        return step

    def _kept(self, name: tuple[Any, ...], build: Callable[[], Any]) -> Any:
        if name not in self._own:
            self._own[name] = _recall((self.skeleton if self.shared else self, self._environment, *name), build)
        return self._own[name]

    def _jitted(self, function: Callable[..., Any], static: dict[str, Any]) -> Any:
        return self._kept((function, *static.items()), lambda: jax.jit(self._bound(function, static)))

    def jit(self, function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        """A call that JAX can transform."""
        return self._jitted(function, static)(self.numbers, *arguments)

    def trace(self, function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        return self._jitted(function, static).trace(self.numbers, *arguments)

    def __call__(self, function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self.jit(function, *arguments, **static)
        leaves, tree = jax.tree.flatten((self.numbers, *arguments))
        name = function, *static.items(), tree, *((leaf.shape, leaf.dtype) for leaf in leaves)
        program, outputs = self._kept(name, lambda: self._program(name, self._bound(function, static), tree, leaves))
        return outputs.unflatten(program(*leaves))

    def _program(self, name: Any, step: Callable[..., Any], tree: Any, leaves: list[Any]) -> tuple[Any, Any]:
        described = cache.code_stamp(), self._environment, name[0].__module__, self.skeleton, name
        shortcut = self.shared and not self.foreign and digest(re.sub(r" at 0x\w+", "", repr(described)))
        if (
            shortcut
            and (found := cache.read(shortcut, lambda kept: (cache.read(kept[0], xla.loaded), kept[1])))
            and found[0]
        ):
            return found
        outputs = []

        def flat_step(*leaves: Any) -> list[Any]:
            results, structure = jax.tree.flatten(step(*tree.unflatten(leaves)))
            outputs.append(structure)
            return results

        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        lowered = jax.jit(flat_step, keep_unused=True).lower(*shapes)
        text = lowered.as_text()
        if not self.shared or "callback" in text:
            return xla.compile_afresh(lowered), outputs[0]
        key = digest([self._environment, text, repr(shapes), repr(lowered.out_info)])

        def compiled() -> Any:
            program = xla.compile_afresh(lowered)
            cache.write(key, lambda: serialize_executable.serialize(program))
            return program

        program = _recall(key, lambda: cache.read(key, xla.loaded) or compiled())
        if shortcut:
            cache.write(shortcut, lambda: (key, outputs[0]))
        return program, outputs[0]
