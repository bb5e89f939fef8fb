"""The statistics by which methods are compared."""

from __future__ import annotations

import numpy as np
import scipy

RESAMPLES = 2000


def median_interval(values: np.ndarray) -> np.ndarray:
    """Return the median over the first axis, with its 95% bootstrap interval. Infinite values count too.

    Args:
        values: of shape `(runs, ...)`.

    Returns:
        The lower end, the median and the upper end, of shape `(3, ...)`.
    """
    runs = len(values)
    picks = np.random.default_rng(0).integers(runs, size=(RESAMPLES, runs))
    # The median of a resample is the value of its median rank, so the ranks serve for every column at once.
    median_ranks = np.sort(picks, 1)[:, runs // 2]
    low, high = np.quantile(median_ranks, [0.025, 0.975], method="nearest")
    low = min(low, runs - 1 - high)
    ordered = np.sort(values, 0)
    return np.stack([ordered[low], np.median(values, 0), ordered[high]])


def signed_rank_test(differences: np.ndarray) -> float:
    """Return the p-value of Wilcoxon's signed-rank test on paired differences. Ties are left out."""
    if not differences.any():
        return 1.0
    return float(scipy.stats.wilcoxon(differences[differences != 0]).pvalue)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Return p-values with Holm's correction for their number: the k-th least of m is multiplied by m - k + 1."""
    order = np.argsort(p_values)
    scaled = p_values[order] * np.arange(len(p_values), 0, -1)
    corrected = np.minimum(np.maximum.accumulate(scaled), 1)
    return corrected[np.argsort(order)]
