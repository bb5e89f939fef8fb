"""How the host runners compile and run their programs on a CPU."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax

# Short compilation matters more here than the last few percent of the generated loops, and the older emitters are
# both quicker to run on small arrays and to compile. YNNPACK is quicker at matrix products, and slower at the rest.
# Each option is used only if this XLA knows it.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_multi_thread_eigen": False,
}


@functools.cache
def _options() -> dict[str, Any]:
    def known(name: str) -> bool:
        try:
            jax.jit(lambda: ()).lower().compile({name: _CPU_OPTIONS[name]})
        except (jax.errors.JaxRuntimeError, ValueError):
            return False
        return True

    options = {name: value for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" and known(name)}
    if jax.config.values.get("jax_disable_most_optimizations"):  # the user has asked for less still
        options.pop("xla_backend_optimization_level", None)
    return options


def program(function: Callable[..., Any], static_argnums: tuple[int, ...]) -> Callable[..., Any]:
    """`jax.jit` with compiler options suited to loops of many small operations, chosen at first use."""

    @functools.cache
    def compiled() -> Callable[..., Any]:
        return jax.jit(function, static_argnums=static_argnums, compiler_options=_options() or None)

    return lambda *arguments: compiled()(*arguments)


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (JAX takes its LAPACK from SciPy, which must be loaded to be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> Any:
    """A context in which LAPACK stays on its caller's thread. At Kriging's sizes more threads only get in the way."""
    return _thread_pools().limit(limits=1)
