"""Closed-form intervals for a single mean, cheap enough for every row of a table."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.stats.distributions import alpha_of, normal_critical, t_critical


def wilson_interval(successes: float, n: float, confidence: float = 0.95) -> tuple[float, float]:
    """The score interval for a proportion (Wilson, 1927). A tie may count as half a success."""
    if not 0 <= successes <= n:
        raise PotatoEvalError(f"{successes} successes in {n} trials is not a proportion.")
    z = normal_critical(alpha_of(confidence))
    if not n:
        return 0.0, 1.0
    centre = (successes + z * z / 2) / (n + z * z)
    half = z * math.sqrt(successes * (n - successes) / n + z * z / 4) / (n + z * z)
    return 0.0 if successes == 0 else float(centre - half), 1.0 if successes == n else float(centre + half)


def mean_interval(values: Sequence[float], confidence: float = 0.95) -> tuple[float, float]:
    """Wilson's interval for 0/1 values, else Student's (1908), which stays within 0 to 1 if the values do.

    A single value of another kind has no spread to go by, and is its own interval.
    """
    scores = np.asarray(values, dtype=np.float64)
    if not len(scores) or not np.isfinite(scores).all():
        raise PotatoEvalError("An interval needs at least one score, and only finite ones.")
    if ((scores == 0) | (scores == 1)).all():
        return wilson_interval(float(scores.sum()), len(scores), confidence)
    lowest, highest = float(scores.min()), float(scores.max())
    if lowest == highest:
        return lowest, highest
    scale = max(-lowest, highest)  # Squares of very large scores would overflow.
    mean, deviation = float(np.mean(scores / scale)), float(np.std(scores / scale, ddof=1))
    half = t_critical(alpha_of(confidence), len(scores) - 1) * deviation / math.sqrt(len(scores))
    low, high = (mean - half) * scale, (mean + half) * scale
    return (max(0.0, low), min(1.0, high)) if lowest >= 0 and highest <= 1 else (low, high)
