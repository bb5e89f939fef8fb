"""Every workaround for XLA and its runtime."""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import serialize_executable
from jax.experimental.xla_metadata import set_xla_metadata

from jaxrobust._statement import default_device

# Short compilation matters more here than the last few percent of the generated loops, and the older emitters are
# both quicker to run on small arrays and to compile. YNNPACK is quicker at matrix products, and slower at the rest.
# Each option is used only if this XLA knows it.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_multi_thread_eigen": False,
}
_unrecorded = threading.Lock()

# XLA runs a loop by dispatching its operations one by one, which for a cheap method costs several times their
# arithmetic. It compiles only the tiniest loops whole, and marks those with an attribute. A caller can set the same
# attribute, provided that the loop needs none of XLA's runtime: no LAPACK, sorting, callbacks or large products.
_LARGEST_ARRAY = 2**20
_LARGEST_SIDE = 16  # of a product of two matrices

# These pass buffers along or write into them, so their size does not matter.
_CARRIERS = "while scan cond jit closed_call custom_jvp_call custom_vjp_call dynamic_update_slice scatter"
_ARITHMETIC = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type broadcast_in_dim
    cbrt ceil clamp concatenate convert_element_type copy cos cosh div dynamic_slice eq erf erf_inv erfc exp exp2 expm1
    floor gather ge gt integer_pow iota is_finite le le_to lgamma log log1p logistic lt lt_to max min mul ne neg not
    or pad platform_index polynomial pow
    random_bits random_fold_in random_split random_unwrap random_wrap reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scatter-add select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient sub
    tan tanh tile transpose unstack xor
"""
_CARRYING, _COMPUTING = frozenset(_CARRIERS.split()), frozenset(_ARITHMETIC.split())


def equations(part: Any) -> Iterator[Any]:
    """Those of a jaxpr, and of every program nested in it."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from equations(item)
    for equation in getattr(getattr(part, "jaxpr", part), "eqns", ()):
        yield equation
        yield from equations(list(equation.params.values()))


def largest_output(equation: Any) -> int:
    return max((math.prod(getattr(variable.aval, "shape", ())) for variable in equation.outvars), default=0)


def _self_contained(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "dot_general":
        shapes, batch = [variable.aval.shape for variable in equation.invars], equation.params["dimension_numbers"][1]
        ranks, sides = sorted(map(len, shapes)), shapes[0] + shapes[1]
        small = max(sides, default=0) <= _LARGEST_SIDE or (ranks[0] == 1 and max(map(math.prod, shapes)) <= 2**16)
        return small and ranks[1] <= 2 and not batch[0]
    return name in _CARRYING or (name in _COMPUTING and largest_output(equation) <= _LARGEST_ARRAY)


def fusible(jaxpr: Any) -> bool:
    return all(map(_self_contained, equations(jaxpr)))


def fused(function: Callable[[Any], Any], argument: Any) -> Any:
    """`function(argument)`, compiled as one kernel if it can be. The result has an integer field `calls`."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)

    @jax.jit
    def kernel(constants: list[Array], leaves: list[Array]) -> Any:
        ended = jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves))
        # XLA aborts the process if it finds that an operand of the kernel is not needed. So all go into a zero.
        numbers = [
            a for a in (*constants, *leaves) if a.size and not jax.dtypes.issubdtype(a.dtype, jax.dtypes.extended)
        ]
        zero = sum((a.ravel()[0] != 0).astype(np.int32) for a in numbers) < 0
        return ended._replace(calls=ended.calls + zero)

    ended = kernel(traced.consts, jax.tree.leaves(argument))
    if not fusible(traced):
        return ended
    return ended._replace(calls=set_xla_metadata(ended.calls, xla_cpu_small_call="true", inlineable="false"))


def options() -> dict[str, Any]:
    return _cpu_options() if default_device().platform == "cpu" else {}


@functools.cache
def _cpu_options() -> dict[str, Any]:
    def known(name: str, value: Any) -> bool:
        try:
            jax.jit(lambda: ()).lower().compile({name: value})
        except (jax.errors.JaxRuntimeError, ValueError):
            return False
        return True

    wanted = dict(CPU_OPTIONS)
    if jax.config.values.get("jax_disable_most_optimizations"):  # then too little work is left to share out
        del wanted["xla_backend_optimization_level"]
        wanted["xla_cpu_parallel_codegen_split_count"] = 1
    return {name: value for name, value in wanted.items() if known(name, value)}


def short_of_mappings() -> bool:
    """Each compiled kernel takes memory mappings, and XLA aborts the process when Linux has none left to give."""
    try:
        return (
            Path("/proc/self/maps").read_bytes().count(b"\n") > int(Path("/proc/sys/vm/max_map_count").read_text()) // 2
        )
    except OSError:
        return False


def compile_afresh(lowered: Any) -> Any:
    """Kept out of JAX's persistent cache, since a program that comes back from there cannot be saved again."""
    setting = "jax_persistent_cache_min_compile_time_secs"
    if not jax.config.values["jax_compilation_cache_dir"]:
        return lowered.compile(options() or None)
    with _unrecorded:
        former = jax.config.values[setting]
        jax.config.update(setting, math.inf)
        try:
            return lowered.compile(options() or None)
        finally:
            jax.config.update(setting, former)


@functools.cache
def _connect_lapack() -> None:
    """JAX does so when it first lowers a call to LAPACK, and a loaded program would crash without."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def loaded(serialized: tuple[bytes, Any, Any]) -> Any:
    _connect_lapack()
    return serialize_executable.deserialize_and_load(
        *serialized, backend=default_device().client, execution_devices=[default_device()]
    )


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (JAX takes its LAPACK from SciPy, which must be loaded to be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> Any:
    """A context in which LAPACK stays on its caller's thread. At Kriging's sizes more threads only get in the way."""
    return _thread_pools().limit(limits=1)
