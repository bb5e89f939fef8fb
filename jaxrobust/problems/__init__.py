"""Benchmark problems that carry their true answers."""

# A saved study knows its simulator by the compiled program, so the simulators of this package must keep even the order
# of their operations.

from jaxrobust.problems._benchmark import Benchmark
from jaxrobust.problems._catalogue import get, names
from jaxrobust.problems._draws import gaussian_process

__all__ = ["Benchmark", "gaussian_process", "get", "names"]
