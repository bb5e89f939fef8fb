"""The programs that this process keeps, of which the least recently used give way."""

from __future__ import annotations

import collections
import contextlib
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, TypeVar

import jax
from jax.typing import DTypeLike

from jaxrobust._programs import xla
from jaxrobust._statement import checks

MAX_ENTRIES = 192  # A program has two entries. A run has about ten programs, which take a thousand memory mappings.
ENTRIES_IN_USE = 20  # One run needs about this many.

Value = TypeVar("Value")


class Slot(Generic[Value]):
    """A value that one thread builds while the others wait. It is None until then."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.value: Value | None = None

    def get(self, build: Callable[[], Value], still_holds: Callable[[Value], bool] = lambda _: True) -> Value:
        """The value, which is built if there is none or if the one there no longer holds."""
        with self._lock:
            if self.value is None or not still_holds(self.value):
                self.value = build()
            return self.value


_slots: collections.OrderedDict[Hashable, Slot[Any]] = collections.OrderedDict()
_guard = threading.RLock()


def recall(key: Hashable, build: Callable[[], Value], still_holds: Callable[[Value], bool] = lambda _: True) -> Value:
    """The value kept under `key`, as `Slot.get` gives it."""
    with _guard:
        slot = _slots.setdefault(key, Slot())
        _slots.move_to_end(key)
        while len(_slots) > MAX_ENTRIES:
            _slots.popitem(last=False)
    return slot.get(build, still_holds)


def make_room() -> None:
    """Drop half of the idle programs, if the process is running out of memory mappings."""
    if xla.short_of_mappings():
        _drop((len(_slots) - ENTRIES_IN_USE) // 2)


def _drop(count: int) -> None:
    with _guard:
        for _ in range(min(count, len(_slots))):
            _slots.popitem(last=False)
    jax.clear_caches()
    gc.collect()


@contextlib.contextmanager
def checked_precision(dtype: DTypeLike) -> Iterator[str]:
    """The name of a study's type, in a context that keeps a float32 study apart from all other programs.

    While any traced program holds a NumPy constant, JAX reuses its conversion whatever the precision asked for, and
    then fails to compile. Only dropping those programs makes it forget.
    """
    name = dtype.__name__ if isinstance(dtype, type) else str(dtype)
    checks.choice("dtype", name, ("float64", "float32"))

    if name == "float32":
        _drop(len(_slots))
    try:
        yield name
    finally:
        if name == "float32":
            _drop(len(_slots))
