"""The algorithms, and the protocol that a method of your own implements."""

from jaxrobust.methods._ego import EGO
from jaxrobust.methods._protocol import Answer, Method

__all__ = ["EGO", "Answer", "Method"]
