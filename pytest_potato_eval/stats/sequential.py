"""When to stop a run: after any example if it has plainly got worse, and after any round of repeats.

The test that is read after every example is a betting e-process (Waudby-Smith and Ramdas, 2024).

The rounds follow a group-sequential design (Pocock, 1977; Lan and DeMets, 1983). An early look fails the run
only on strong evidence, and passes it once a drop has become unlikely. Its constants were tuned with
`benchmarks/simulate_repeats.py`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.stats.closed_forms import alpha_of
from pytest_potato_eval.stats.draws import DUST

# Each gambler stakes a fixed share of their wealth. The bold win fast on a collapse, the timid on a
# small drop in much noise. None stakes everything, so one improved example ruins nobody.
_STAKES = (0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95)

_EARLY_SHARE = 0.5
_LAST_SHARE = 0.96
_CALM_AFTER_ONE_ROUND = 0.44


def early_stop_alpha(confidence: float) -> float:
    """The chance of stopping on noise that a suite may spend, over all of its gated comparisons.

    The final test fails only on the lower half of its two-sided level, and overshoots that half on
    small runs. A tenth of the level fits in what is left.
    """
    return alpha_of(confidence) / 10


class DropDetector:
    """Bets that each next example got worse, and calls a drop once its wealth has grown 1/alpha times.

    Unless the mean drop exceeds `min_effect` no bet is favourable, so by Ville's inequality (1939) the
    wealth ever gets that far with chance at most `alpha`. Differences must come in random order, one
    for each independent unit.
    """

    def __init__(self, *, alpha: float, min_effect: float = 0.0) -> None:
        if not 0 < alpha < 1 or not min_effect >= 0:
            raise PotatoEvalError(
                "Stopping early needs an alpha between 0 and 1 and a min_effect of 0 or more."
            )
        self._alpha = alpha
        self._min_effect = min_effect
        self._log_wealths = [0.0] * len(_STAKES)
        self._log_peak = 0.0

    @property
    def p_value(self) -> float:
        """Valid whenever it is read. It never rises, and is never 0."""
        return math.exp(-min(self._log_peak, 700))

    def update(self, difference: float) -> bool:
        """Take one difference, negative for worse, and say whether a drop has been shown by now."""
        if not abs(difference) <= 1 + DUST:
            raise PotatoEvalError(
                f"Stopping early needs scores from 0 to 1, but one moved by {difference!r}."
            )
        payoff = (-difference - self._min_effect) / (1 + self._min_effect)  # At worst -1: the stake is lost.
        self._log_wealths = [
            wealth + math.log1p(stake * payoff)
            for wealth, stake in zip(self._log_wealths, _STAKES, strict=True)
        ]
        top = max(self._log_wealths)
        pooled = top + math.log(sum(math.exp(wealth - top) for wealth in self._log_wealths) / len(_STAKES))
        self._log_peak = max(self._log_peak, pooled)
        return self.p_value <= self._alpha


def share_of_look(rounds: int, most_rounds: int) -> float:
    """The part of the gate's significance level that the look after this many rounds may use.

    The parts add up to more than 1, because the looks mostly see the same data, and because runs that stop
    early to pass give their part back.
    """
    return _LAST_SHARE if rounds >= most_rounds else _EARLY_SHARE * rounds / most_rounds


def is_calm(drop_p_values: Sequence[float], rounds: int, alpha: float) -> bool:
    """Whether no comparison hints at a drop. Each p-value is one-sided, and small where there is a drop.

    Several comparisons are pooled (Šidák, 1967), so an unchanged suite costs the same however many it has.
    """
    pooled = 1 - (1 - min(drop_p_values, default=1.0)) ** max(len(drop_p_values), 1)
    return pooled > max(_CALM_AFTER_ONE_ROUND / rounds, alpha)


def share_of_suite(needs: Sequence[float]) -> float:
    """The part of the false-alarm rate that each suite of a build may use (Simes, 1986).

    `needs` has, for each suite that moved, the least part at which it would have regressed. One of n suites
    regresses at 1/n, and k of them together at k/n, so a change that harms them all loses nothing.
    """
    ranked = enumerate(sorted(needs), 1)
    count = max(len(needs), 1)
    return max((rank for rank, need in ranked if need <= rank / count * (1 + 1e-9)), default=1) / count
