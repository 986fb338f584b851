"""The few tail areas and critical values that the statistics need. scipy is loaded only where needed."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from statistics import NormalDist

from pytest_potato_eval.errors import PotatoEvalError

_NEARLY_NORMAL = 200
"""From this many degrees of freedom, a closed form gives Student's t to eight digits.

It spares the import of scipy, which takes over a tenth of a whole run on 3,000 examples.
"""


def alpha_of(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise PotatoEvalError(f"confidence must be between 0 and 1, such as 0.95, not {confidence!r}.")
    return round(1 - confidence, 15) or 1 - confidence


def normal_critical(alpha: float) -> float:
    """The value that a standard normal exceeds in size with chance `alpha`."""
    return -NormalDist().inv_cdf(alpha / 2)


def t_p_value(t: float, freedom: int) -> float:
    """The chance that Student's t exceeds this value in size."""
    if freedom >= _NEARLY_NORMAL and abs(t) <= 10:
        return math.erfc(_as_normal(t, freedom) / math.sqrt(2))
    from scipy.special import stdtr

    return float(2 * stdtr(freedom, -abs(t)))


@functools.lru_cache(maxsize=256)
def t_critical(alpha: float, freedom: int) -> float:
    """The value that Student's t exceeds in size with chance `alpha`."""
    if freedom >= _NEARLY_NORMAL and alpha >= t_p_value(10, freedom):
        return least(lambda t: t_p_value(t, freedom) <= alpha, 10)
    from scipy.special import stdtrit

    return float(-stdtrit(freedom, alpha / 2))


def _as_normal(t: float, freedom: int) -> float:
    """The standard normal value that has the same tail as this t (Hill, 1970, Algorithm 395)."""
    a = freedom - 0.5
    b, y = 48 * a * a, a * math.log1p(t * t / freedom)
    correction = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y * y + 100 + b) + y + 3
    return (correction / b + 1) * math.sqrt(y)


def least(holds: Callable[[float], bool], high: float) -> float:
    """By bisection, the least positive number for which `holds` is true, given that it is at `high`."""
    low = 0.0
    for _ in range(100):
        if high - low <= 1e-9 * high:
            break
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
