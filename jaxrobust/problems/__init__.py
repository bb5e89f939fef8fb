"""Benchmark problems that carry their true answers.

>>> from jaxrobust import problems
>>> round(float(problems.get("f1").gap([5.5])), 6)
0.25
"""

from jaxrobust.problems._benchmark import Benchmark
from jaxrobust.problems._catalogue import get, names
from jaxrobust.problems._draws import gaussian_process

__all__ = ["Benchmark", "gaussian_process", "get", "names"]
