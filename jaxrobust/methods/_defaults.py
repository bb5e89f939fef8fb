"""Which method answers which kind of problem."""

from __future__ import annotations

from typing import Any

from jaxrobust.methods._ego import EGO
from jaxrobust.methods._protocol import Method


def default_method(problem: Any) -> Method:
    return EGO()
