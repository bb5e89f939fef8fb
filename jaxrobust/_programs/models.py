"""The programs of a result's model, kept in memory and on disk as those of a run are."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrobust._programs import xla
from jaxrobust._programs.programs import Programs
from jaxrobust._programs.shape import Shape
from jaxrobust._statement import split
from jaxrobust.surrogate import Static, by_jit


def by_kept_program(function: Callable[..., Any], static: Static, *arrays: object) -> Any:
    """`function(static, *arrays)` for concrete arrays. With the user's code in `static`, it is left to `jax.jit`."""
    skeleton, numbers = split(static, lift=False)
    if numbers or not (Shape(skeleton).is_own and xla.is_tested_version()):
        return by_jit(function, static, *arrays)
    arrays = jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else np.asarray(leaf), arrays)
    return Programs(()).for_stages(is_light=True)(_called, arrays, function_of_model=function, static=static)


def _called(_: tuple[()], arrays: tuple[object, ...], function_of_model: Callable[..., Any], static: Static) -> Any:
    return function_of_model(static, *arrays)
