"""The uncertainty of a counted share."""

from __future__ import annotations

from typing import TypeVar

import numpy as np
from jax import Array

Z95 = 1.959964
"""The half-width of a normal 95% interval, in standard deviations."""

Share = TypeVar("Share", float, np.ndarray, Array)


def wilson(share: Share, n: Share | int) -> tuple[Share, Share]:
    """Wilson's 95% interval for a probability. It keeps a width when the share is 0 or 1.

    Its ends are the two roots `p` of `(share - p)^2 = Z95^2 p (1 - p) / n`.

    Args:
        share: the share of the trials in which the event occurred.
        n: the number of independent trials.

    Returns:
        The lower and the upper end, each of the shape of `share`.

    Examples:
        >>> [round(end, 3) for end in rb.surrogate.wilson(0.0, 100)]
        [0.0, 0.037]
    """

    def lower_end(p: Share) -> Share:
        # The smaller root is written as the product of the roots over the larger, which is exact at zero.
        return n * p**2 / (n * p + Z95**2 / 2 + Z95 * (n * p * (1 - p) + Z95**2 / 4) ** 0.5)

    return lower_end(share), 1 - lower_end(1 - share)
