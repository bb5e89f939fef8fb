"""The uncertainty of a counted share."""

from __future__ import annotations

from typing import Any

Z95 = 1.959964


def wilson(share: Any, n: Any) -> tuple[Any, Any]:
    """Wilson's 95% interval for a `share` of `n` independent trials. It keeps a width when the share is 0 or 1."""

    def lower(p: Any) -> Any:
        # The smaller root as the product of the roots over the larger, which is exact at zero.
        return n * p**2 / (n * p + Z95**2 / 2 + Z95 * (n * p * (1 - p) + Z95**2 / 4) ** 0.5)

    return lower(share), 1 - lower(1 - share)
