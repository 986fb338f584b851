"""How often an agent succeeds every time, not just once."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

from pytest_potato_eval.errors import PotatoEvalError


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
