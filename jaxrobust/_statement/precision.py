"""Precision: float64 on a device that has it, and matrix products that an accelerator does not round."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def default_device() -> Any:
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def has_float64(device: Any) -> bool:
    return device.platform in ("cpu", "gpu", "cuda", "rocm")


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """On the default device or, if that is such as a TPU, on the CPU."""
    with jax.enable_x64(True):
        if has_float64(default_device()):
            yield
        else:
            with jax.default_device(jax.local_devices(backend="cpu")[0]):
                yield


def unrounded(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """With every matrix product at the highest precision. An accelerator's default keeps three digits or fewer."""

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return wrapped
