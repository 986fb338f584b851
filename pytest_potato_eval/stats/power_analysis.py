"""What a comparison can catch 80% of the time, and what it would take to catch less.

All three answers solve one condition, `_Design.catches`, so they agree with each other.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.stats.closed_forms import MANY_UNITS, alpha_of, normal_critical, t_critical
from pytest_potato_eval.stats.sample import Sample, Series, least_sign_test_p
from pytest_potato_eval.stats.shuffle import TIE_WEIGHT, variance_within
from pytest_potato_eval.stats.whole_run import OfLabels, OfSums, Percentile

_Z_POWER = NormalDist().inv_cdf(0.8)

_LEAST_SUPPORT = 30  # On fewer units than this, a whole-run statistic is far from normal.
_MOST_UNITS = 10**9
_MOST_REPEATS = 1_000
_PASS_RATE_DENOMINATOR = 5040  # A pass rate over up to 10 repeats, or 12 or 20, is a multiple of 1/5040.


@dataclass(frozen=True)
class _Design:
    """A comparison as its power sees it. Scores are in multiples of the sample's scale."""

    units: int
    evenness: float  # Unequal clusters are worth this share of as many equal ones (Kish, 1965).
    noise: float  # The variance of a unit's difference when nothing has changed.
    step: float  # A drop is some units losing this much each, or at 0, all of them losing alike.
    level: float  # The p-value to reach.
    t_test: bool
    subgroup: bool
    repeats: (
        tuple[float, float] | None
    )  # The draws that the shuffle test deals out, if repeats are its noise.

    @classmethod
    def of(cls, sample: Sample, level: float, *, t_test: bool) -> _Design:
        """The comparison as it would be after all the rounds that its run may take."""
        series = sample.series
        worth = len(sample.differences) ** 2 / float(np.square(sample.sizes).sum())
        error = sample.standard_error if sample.units > 1 else 0.0
        step = sample.series.span / sample.scale if _falls_in_steps(sample) else 0.0
        noise = error**2 * worth
        if abs(sample.mean) > normal_critical(level) * error:
            # The spread that a real change brought with it is not noise.
            noise = max(0.0, noise - _step_variance(abs(sample.mean), step) / (1 - 1 / max(2, worth)))
        noise *= _noise_left(series)
        repeats = series.repeats[0], series.repeats[1] * series.growth
        is_shuffled = series.draws is not None and not series.of_examples
        if (
            is_shuffled
            and not series.whole_run
            and (within := variance_within(series.draws or ())) is not None
        ):
            per_unit = sample.units * worth / len(sample.differences) ** 2  # A cluster's draws are totals.
            noise = within / sample.scale**2 * per_unit * (1 / repeats[0] + 1 / repeats[1])
        shape = sample.units, worth / sample.units
        return cls(*shape, noise, step, level, t_test, series.subgroup, repeats if is_shuffled else None)

    def catches(self, drop: float) -> bool:
        """Whether the run at the 20th percentile of luck is still significant.

        This is the normal power equation for paired data (Connor, 1987) with the first skewness
        term of its expansion (Hall, 1992), which matters when a handful of flips is all the variance.
        """
        if self.repeats and sum(self.repeats) > 2:
            return self._shuffle_catches(drop, *self.repeats)
        if self.units < 2 or (self.subgroup and least_sign_test_p(self.units) > self.level):
            return False
        worth = self.units * self.evenness
        added = _step_variance(drop, self.step)
        variance = self.noise + added
        error = math.sqrt(variance / worth)
        if not error:
            return drop > 0
        skew = max(-0.5, min(0.5, added / variance * (self.step - 2 * drop) / worth / error))
        spread = math.sqrt(1 - _Z_POWER * skew)  # A run with fewer flips also shows less variance.
        z = normal_critical(self.level)
        ties = self.step / worth / 2 * added / variance  # Resamples that land on 0 count against a change.
        needed = (z * spread - skew * (z * z - 1) / 6 + _Z_POWER) * error + ties
        if (self.t_test and self.units < MANY_UNITS) or not self.step:  # The variance is an estimate.
            t = t_critical(self.level, self.units - 1) if self.units < MANY_UNITS else z
            needed = max(needed, (t * spread + _Z_POWER * math.sqrt(1 + t * t / (2 * self.units))) * error)
        return drop >= needed

    def _shuffle_catches(self, drop: float, before: float, after: float) -> bool:
        """The same equation, where the spread of a drop counts only as far as the shuffle deals it out.

        Even with no noise, enough units must fall for the run's own deal to be a rare one.
        """
        deals = math.lgamma(before + after + 1) - math.lgamma(before + 1) - math.lgamma(after + 1)
        fewest, worth = math.ceil(math.log(2 * TIE_WEIGHT / self.level) / deals), self.units * self.evenness
        if self.units < fewest:
            return False
        if self.step and not self.noise:  # In a steady app, an example that breaks does so every time.
            return drop >= fewest * self.step / self.units
        step = max(self.step, drop)
        # A Poisson count reaches `fewest` 80% of the time from this mean (Wilson and Hilferty, 1931).
        mean_needed = fewest * (1 - 1 / (9 * fewest) + _Z_POWER / 3 / math.sqrt(fewest)) ** 3
        if drop / step < min(mean_needed / self.units, 1):
            return False
        dealt = math.sqrt((self.noise + drop * step / (before + after - 1)) / worth)
        error = math.sqrt((self.noise + _step_variance(drop, step)) / worth)
        return drop >= normal_critical(self.level) * dealt + _Z_POWER * error


def _noise_left(series: Series) -> float:
    """The part of the noise that would be left after all the rounds that the run may take."""
    before, after = series.repeats
    return (1 / before + 1 / after / series.growth) / (1 / before + 1 / after)


def detectable_drop(sample: Sample, level: float, *, t_test: bool, error: float = 0.0) -> float | None:
    """The smallest drop that would reach the p-value `level` 80% of the time, if there is one.

    `error` is the bootstrap's standard error, which only a whole-run statistic needs.
    """
    design = _Design.of(sample, level, t_test=t_test)
    if sample.series.whole_run:
        return _whole_run_drop(sample, design, error * math.sqrt(_noise_left(sample.series)))
    span = sample.series.span
    bounded = design.step and np.abs(sample.differences).max() <= span
    largest = design.step if bounded else 1e6
    if not design.catches(largest):
        return None
    drop = _least(design.catches, largest) * sample.scale
    return drop if math.isfinite(drop) else None


def _whole_run_drop(sample: Sample, design: _Design, error: float) -> float | None:
    """The detectable drop of a statistic from 0 to 1 that is smooth and rests on enough units.

    No figure is sound for any other. A percentile moves in jumps, and a user's function may do anything.
    """
    whole, support = sample.series.whole_run, int(sample.series.support)
    if not (whole and isinstance(whole.statistic, OfSums)) or support < _LEAST_SUPPORT:
        return None
    drop = (normal_critical(design.level) + _Z_POWER) * error
    if _falls_in_steps(sample):  # Where little moved, the resamples do not show what failures would add.
        steps = replace(design, units=support, noise=0.0, step=1.0)
        drop = max(drop, _least(steps.catches, 1.0)) if steps.catches(1.0) else math.inf
    return drop if 0 < drop <= whole.means[0] else None


@dataclass(frozen=True)
class Exclusion:
    """Whether a comparison shows that any drop is smaller than a given one.

    Attributes:
        is_shown: Whether it does.
        examples: How many examples would show it 80% of the time, if the app is in truth unchanged.
        repeats: How many repeats of these examples, in both runs, would. None if no number would.
    """

    is_shown: bool
    examples: int
    repeats: int | None


def exclusion(
    series: Series, drop: float, *, gain: float, error: float, level: float, repeats: tuple[float, float]
) -> Exclusion:
    """Test whether the true change could be a loss of `drop`, at the two-sided `level`.

    `gain` is the change seen, signed so that less than 0 is worse, and `error` its standard error. `repeats`
    are those of the two runs. Where nothing moved, that error is 0. So the variance is taken to be at least
    what such a drop would itself bring: ten examples that all passed do not exclude a drop of a tenth.
    That floor counts only the units that can move the figure, such as the five positives behind a recall.
    """
    sample = Sample.of(series)
    units = sample.units
    seen = error**2 * units * units / max(units - 1, 1)
    support = max(series.support, 1.0)
    dilution = units / support
    least_variance = _step_variance(drop, series.span) * dilution if _falls_in_steps(sample) else 0.0
    variance = max(seen, least_variance)
    critical = t_critical(level, int(support) - 1) if support >= 2 else math.inf
    is_shown = support >= 2 and gain + drop > critical * math.sqrt(variance / units)

    def units_needed(noise: float) -> float:
        z = normal_critical(level)
        reach = z * math.sqrt(max(noise, least_variance)) + _Z_POWER * math.sqrt(noise)
        return (reach / drop) ** 2 + z * z * dilution

    one_repeat = seen / (1 / repeats[0] + 1 / repeats[1])
    return Exclusion(
        is_shown,
        math.ceil(units_needed(seen) * len(sample.differences) / units),
        _fewest(lambda count: units_needed(2 * one_repeat / count) <= units, _MOST_REPEATS),
    )


def examples_needed(
    drop: float, series: Series, *, confidence: float = 0.95, correction: str = "joint", comparisons: int = 1
) -> int | None:
    """How many examples like those in `series` would catch `drop` 80% of the time.

    `comparisons` counts the suite's gated metrics and slices. None means over a billion.
    """
    sample, design = _planned(drop, series, confidence, correction, comparisons)
    units = _fewest(lambda count: replace(design, units=count).catches(drop / sample.scale), _MOST_UNITS)
    return None if units is None else math.ceil(units * len(sample.differences) / sample.units)


def repeats_needed(
    drop: float,
    series: Series,
    scores: Sequence[Sequence[float]],
    *,
    confidence: float = 0.95,
    correction: str = "joint",
    comparisons: int = 1,
) -> int | None:
    """How many repeats of these examples, in both runs, would catch `drop` 80% of the time.

    `scores` has a list of repeat scores for each example of each run behind `series`. Repeats shrink only
    the variance within examples (Miller, 2024), so None means that more examples are needed.
    """
    sample, design = _planned(drop, replace(series, growth=1), confidence, correction, comparisons)
    variances = [np.var(np.divide(one, sample.scale), ddof=1) for one in scores if len(one) > 1]
    if not variances:
        raise PotatoEvalError("To tell what repeats would gain, first run the suite with 2 or more repeats.")
    # What one repeat in each of two runs adds to the variance of a unit.
    within = 2 * float(np.mean(variances)) * design.units * design.evenness / len(sample.differences)
    between = max(0.0, design.noise - within * float(np.mean([1 / len(one) for one in scores if len(one)])))
    if design.repeats:
        within, between = 2 * design.noise / sum(1 / count for count in design.repeats), 0.0

    def catches(count: int) -> bool:
        repeats = design.repeats and (count, count)
        return replace(design, noise=between + within / count, repeats=repeats).catches(drop / sample.scale)

    return _fewest(catches, _MOST_REPEATS)


def _planned(
    drop: float, series: Series, confidence: float, correction: str, comparisons: int
) -> tuple[Sample, _Design]:
    if not 0 < drop < math.inf:
        raise PotatoEvalError(f"The drop to catch must be a number above 0, such as 0.05, not {drop!r}.")
    sample = Sample.of(series)
    if sample.units < 2:
        raise PotatoEvalError("Noise cannot be measured from fewer than 2 paired examples or clusters.")
    corrected = series.gated and correction != "none"
    level = alpha_of(confidence) * series.share_at_last / (max(1, comparisons) if corrected else 1)
    t_test = series.draws is not None or (corrected and (correction == "joint" or sample.needs_t_test))
    return sample, _Design.of(sample, level, t_test=t_test)


def _falls_in_steps(sample: Sample) -> bool:
    """Whether scores look like pass rates, or mostly stay put: then a drop is a few examples failing."""
    differences, whole = sample.differences, sample.series.whole_run
    if whole and isinstance(whole.statistic, OfLabels | Percentile):
        return True
    if np.count_nonzero(differences) <= len(differences) / 2:
        return True
    if np.abs(differences).max() > sample.series.span:
        return False
    multiples = differences / sample.series.span * _PASS_RATE_DENOMINATOR
    return bool(np.abs(multiples - np.round(multiples)).max() < 1e-6)


def _step_variance(drop: float, step: float) -> float:
    return max(0.0, drop * (step - drop))


def _fewest(enough: Callable[[int], bool], most: int) -> int | None:
    if not enough(most):
        return None
    low, high = 0, most
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def _least(holds: Callable[[float], bool], high: float) -> float:
    """By bisection, the least positive number for which `holds` is true, given that it is at `high`."""
    low = 0.0
    for _ in range(100):
        if high - low <= 1e-9 * high:
            break
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
