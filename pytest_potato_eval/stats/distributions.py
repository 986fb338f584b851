"""The few tail areas and critical values that the statistics need."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from pytest_potato_eval.errors import PotatoEvalError

_MOST_FREEDOM = 2_000  # More degrees of freedom move a critical value by about a thousandth.


def alpha_of(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise PotatoEvalError(f"confidence must be between 0 and 1, such as 0.95, not {confidence!r}.")
    return round(1 - confidence, 15) or 1 - confidence


def normal_critical(alpha: float) -> float:
    """The value that a standard normal exceeds in size with chance `alpha`."""
    return -NormalDist().inv_cdf(alpha / 2)


def t_p_value(t: float, freedom: int) -> float:
    """Two-sided, by the finite series for whole degrees of freedom (Abramowitz and Stegun, 26.7.3-4)."""
    freedom = min(freedom, _MOST_FREEDOM)
    angle = math.atan(abs(t) / math.sqrt(freedom))
    sin, cos = math.sin(angle), math.cos(angle)
    steps = np.arange(1 + freedom % 2, freedom - 2, 2)
    series = 1 + float(np.cumprod(steps / (steps + 1) * cos**2).sum()) if freedom > 1 else 0.0
    inside = (angle + sin * cos * series) * 2 / math.pi if freedom % 2 else sin * series
    return max(0.0, 1 - inside)


@functools.lru_cache(maxsize=256)
def t_critical(alpha: float, freedom: int) -> float:
    """The value that Student's t exceeds in size with chance `alpha`."""
    # One degree of freedom, the Cauchy distribution, has the heaviest tails.
    return least(lambda t: t_p_value(t, freedom) <= alpha, 1 / math.tan(math.pi * alpha / 2))


def least(holds: Callable[[float], bool], high: float) -> float:
    """By bisection, the least positive number for which `holds` is true, given that it is at `high`."""
    low = 0.0
    for _ in range(100):
        if high - low <= 1e-9 * high:
            break
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
