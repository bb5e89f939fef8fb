"""Checks of a method's settings. Each raises an error that names the setting, and passes a traced number.

>>> rb.surrogate.checks.count("samples", 0, 2, 100)
Traceback (most recent call last):
ValueError: samples must be at least 2, got 0
"""

from jaxrobust._statement import checks as _checks

choice = _checks.choice
count = _checks.count
non_negative = _checks.non_negative
probability = _checks.probability

__all__ = ["choice", "count", "non_negative", "probability"]
