"""The few tail areas and critical values that the statistics need. scipy is loaded only where needed."""

from __future__ import annotations

import functools
from statistics import NormalDist

from pytest_potato_eval.errors import PotatoEvalError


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
