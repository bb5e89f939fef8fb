"""Compiled steps kept beside JAX's compilation cache, for commands that start a process to ask one question.

JAX finds a cached program only after tracing it again, which takes most of such a command's time. These are found by
what they were compiled from. Like the rest of that cache they are code, so they never go into a campaign.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import pickle
import platform
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxrobust._edges import codec, text
from jaxrobust._edges.replay import code_stamp
from jaxrobust._runners import driver, programs
from jaxrobust._statement.problem import Task


def _load(path: Path) -> Any:
    """None for a file that is missing, damaged or unusable here, whatever the reason."""
    with contextlib.suppress(Exception):
        code, inputs, outputs = pickle.loads(path.read_bytes())
        jax.jit(jnp.linalg.cholesky).lower(np.eye(2))  # JAX connects to LAPACK when it first lowers a call to it
        return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])
    return None


def _compile(function: Callable[..., Any], static: tuple[int, ...], arguments: tuple[Any, ...]) -> Any:
    """Under a name that JAX's cache never holds, since a program that comes from there cannot be saved again."""

    def kept_step(*arguments: Any) -> Any:
        return function(*arguments)

    lowered = jax.jit(kept_step, static_argnums=static).lower(*arguments)
    options, setting = programs._options() or None, "jax_persistent_cache_min_compile_time_secs"
    former = getattr(jax.config, setting)
    jax.config.update(setting, float("inf"))
    try:
        return lowered.compile(options)
    finally:
        jax.config.update(setting, former)


@contextlib.contextmanager
def kept_steps(problem: Task) -> Iterator[None]:
    """Within the block, the steps of the package's methods on a problem from a file come from disk where they can."""
    cache = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if not (cache and Path(cache).is_dir() and jax.default_backend() == "cpu"):
        yield
        return
    origin = [code_stamp(), jaxlib.__version__, platform.node(), os.environ.get("XLA_FLAGS")]
    cheap = [getattr(problem, "cheap_objective", None), *getattr(problem, "cheap_constraints", ())]
    origin += [function and function.formula.source for function in cheap]
    loaded: dict[str, Any] = {}

    def step(function: Callable[..., Any], static: tuple[int, ...], arguments: tuple[Any, ...]) -> Any:
        dynamic = [argument for i, argument in enumerate(arguments) if i not in static]
        shapes = repr(jax.tree.map(lambda leaf: repr(jax.typeof(leaf)), dynamic))
        described = [origin, function.__name__, codec.encode([arguments[i] for i in static]), shapes]
        path = Path(cache, f"jaxrobust-step-{hashlib.sha256(json.dumps(described).encode()).hexdigest()}")
        compiled = loaded.get(path.name) or _load(path)
        if compiled is None:
            compiled = _compile(function, static, arguments)
            with contextlib.suppress(OSError, ValueError, TypeError, AttributeError, pickle.PicklingError):
                text.write_file(path, pickle.dumps(serialize_executable.serialize(compiled)))
        loaded[path.name] = compiled
        return compiled(*dynamic)

    token = driver.compiler.set(step)
    try:
        yield
    finally:
        driver.compiler.reset(token)
