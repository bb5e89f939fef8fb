"""How the host runners compile and run their programs on a CPU."""

from __future__ import annotations

import functools
import os
import json
from collections.abc import Callable
from typing import Any

import jax


@functools.cache
def _options() -> dict[str, Any]:
    return json.loads(os.environ.get("RBOPT", "{}"))


def program(function: Callable[..., Any], static_argnums: tuple[int, ...]) -> Callable[..., Any]:
    """`jax.jit` with compiler options suited to loops of many small operations, chosen at first use."""

    @functools.cache
    def compiled() -> Callable[..., Any]:
        return jax.jit(function, static_argnums=static_argnums, compiler_options=_options() or None)

    return lambda *arguments: compiled()(*arguments)


def one_blas_thread() -> Any:
    """A context in which LAPACK stays on its caller's thread. At Kriging's sizes more threads only get in the way."""
    import scipy.linalg  # noqa: F401  (JAX takes its LAPACK from SciPy, which must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")
