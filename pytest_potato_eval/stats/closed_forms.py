"""Figures that need no resampling: tail areas, critical values, the interval of one mean, and pass^k."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from pytest_potato_eval.errors import PotatoEvalError

MANY_UNITS = 500
"""From here on Student's t is nearly normal, which spares a large run the slow import of scipy."""


def alpha_of(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise PotatoEvalError(f"confidence must be between 0 and 1, such as 0.95, not {confidence!r}.")
    return round(1 - confidence, 15) or 1 - confidence


def normal_critical(alpha: float) -> float:
    """The value that a standard normal exceeds in size with chance `alpha`."""
    return -NormalDist().inv_cdf(alpha / 2)


def t_p_value(t: float, freedom: int) -> float:
    """The chance that Student's t exceeds this value in size."""
    from scipy.special import stdtr

    return float(2 * stdtr(freedom, -abs(t)))


@functools.lru_cache(maxsize=256)
def t_critical(alpha: float, freedom: int) -> float:
    """The value that Student's t exceeds in size with chance `alpha`."""
    from scipy.special import stdtrit

    return float(-stdtrit(freedom, alpha / 2))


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
    alpha, freedom = alpha_of(confidence), len(scores) - 1
    z = normal_critical(alpha)  # Its correction is from Abramowitz and Stegun, 26.7.5.
    t = t_critical(alpha, freedom) if freedom < MANY_UNITS else z + (z**3 + z) / (4 * freedom)
    half = t * deviation / math.sqrt(len(scores))
    low, high = (mean - half) * scale, (mean + half) * scale
    return (max(0.0, low), min(1.0, high)) if lowest >= 0 and highest <= 1 else (low, high)


def pass_hat_k(successes: Sequence[int], trials: Sequence[int]) -> list[float]:
    """pass^1 to pass^K: the chance that k tries at an example all succeed (Yao et al., 2024, tau-bench).

    K is the fewest trials that an example had, so that every figure is about the same examples.
    Examples with no trial are left out.
    """
    if len(successes) != len(trials) or not all(
        0 <= won <= n for won, n in zip(successes, trials, strict=True)
    ):
        raise PotatoEvalError("pass^k needs, for each example, a number of successes from 0 to its trials.")
    tally = Counter((won, n) for won, n in zip(successes, trials, strict=True) if n)
    return [
        math.fsum(count * math.comb(won, k) / math.comb(n, k) for (won, n), count in tally.items())
        / tally.total()
        for k in range(1, min((n for _, n in tally), default=0) + 1)
    ]
