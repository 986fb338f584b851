"""The gate's rule: which of a suite's changes are more than noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.stats.bootstrap import Resampled, bootstrap
from pytest_potato_eval.stats.corrections import angles_between, effective_count, holm, joint
from pytest_potato_eval.stats.distributions import alpha_of, t_p_value
from pytest_potato_eval.stats.draws import ROUND
from pytest_potato_eval.stats.power_analysis import detectable_drop
from pytest_potato_eval.stats.sample import Sample, Series, least_sign_test_p

_CORRECTIONS = ("joint", "holm", "none")
_TAIL_RESAMPLES = 10  # A threshold is resolved when this many resamples are expected beyond it.
_MOST_ROUNDS = 500
_FEW_UNITS = 30
# Unless this many units moved, or this share of a tiny run, too many resamples draw none of them.
_FEWEST_MOVED, _LEAST_SHARE_MOVED = 4, 0.3


@dataclass(frozen=True)
class Change:
    """What one comparison found.

    Attributes:
        delta: The candidate's mean less the baseline's, or the same of a whole-run statistic.
        ci_low: The lower end of its interval.
        ci_high: The upper end.
        standard_error: That of `delta`, from the resamples.
        p_value: The bootstrap's two-sided p-value.
        p_adjusted: The p-value after the guards and the correction.
        noise_p: The two-sided p-value against the noise within examples alone.
        could_fail_later: Whether anything moved, on enough units that more repeats could make it significant.
        excludes_zero: Whether the interval does.
        significant: Whether the change, in either direction, is more than noise.
        detectable_drop: The smallest drop that would be caught 80% of the time, or None if none would.
    """

    delta: float
    ci_low: float
    ci_high: float
    standard_error: float
    p_value: float
    p_adjusted: float
    noise_p: float
    could_fail_later: bool
    excludes_zero: bool
    significant: bool
    detectable_drop: float | None


def compare(
    series: Sequence[Series],
    *,
    confidence: float = 0.95,
    correction: str = "joint",
    seed: int = 0,
    share: float = 1.0,
    noise_left: Sequence[float] | None = None,
) -> list[Change]:
    """Judge each series, in the order given.

    `share` is the part of the false-alarm budget that this look at the data may spend. `noise_left` is, for
    each series, the part of its noise that would be left after all the rounds that the run may still take.
    """
    if correction not in _CORRECTIONS:
        raise PotatoEvalError(f"Unknown correction {correction!r}.{did_you_mean(correction, _CORRECTIONS)}")
    alpha, is_joint = alpha_of(confidence), correction == "joint"
    samples = [Sample.of(one) for one in series]
    corrected = [index for index, one in enumerate(series) if one.gated and correction != "none"]
    family = [index for index in corrected if not is_joint or _could_fail(samples[index], alpha)]
    # The strictest threshold that each series may have to meet. One that has not moved would join the family.
    levels = [alpha / len({*family, index}) if index in corrected else alpha for index in range(len(series))]
    estimates = [
        _estimate(sample, alpha, level * share, seed) for sample, level in zip(samples, levels, strict=True)
    ]
    p_values = [max(found.p_value, _floor(sample)) for found, sample in zip(estimates, samples, strict=True)]
    guarded = [index for index, one in enumerate(series) if one.gated and (index in corrected or share < 1)]
    adjusted = {
        index: _guarded_p(samples[index], estimates[index], p_values[index], alpha, is_joint or share < 1)
        for index in guarded
    }
    raw = [adjusted[index] for index in family]
    angles = angles_between([samples[index] for index in family]) if is_joint and len(family) > 1 else None
    adjusted.update(zip(family, holm(raw) if angles is None else joint(raw, angles), strict=True))
    if angles is not None:
        gaps = [float(angles[row, :row].min()) for row in range(1, len(family))]
        count = effective_count(alpha / len(family), gaps)
        levels = [
            alpha / (count + (i not in family)) if i in corrected else alpha for i in range(len(series))
        ]

    changes = []
    for index, (sample, estimate) in enumerate(zip(samples, estimates, strict=True)):
        excludes_zero = estimate.low > 0 or estimate.high < 0
        threshold = alpha * share if sample.series.gated else alpha
        could_fail = index in family or index not in corrected
        changes.append(
            Change(
                delta=sample.mean * sample.scale,
                ci_low=estimate.low,
                ci_high=estimate.high,
                standard_error=estimate.standard_error,
                p_value=p_values[index],
                p_adjusted=adjusted.get(index, p_values[index]),
                noise_p=_noise_p(sample, p_values[index]),
                could_fail_later=bool(sample.differences.any() or sample.mean) and _floor(sample) <= alpha,
                excludes_zero=excludes_zero,
                significant=excludes_zero and could_fail and adjusted.get(index, _floor(sample)) <= threshold,
                detectable_drop=detectable_drop(
                    sample,
                    levels[index],
                    t_test=index in guarded and (is_joint or sample.needs_t_test),
                    error=estimate.standard_error,
                    noise_left=noise_left[index] if noise_left else 1.0,
                ),
            )
        )
    return changes


def _could_fail(sample: Sample, alpha: float) -> bool:
    """Whether enough of its units moved for it to be a test at all (Tarone, 1990)."""
    moved = int(np.count_nonzero(sample.totals))
    if _floor(sample) > alpha:
        return False
    if sample.series.whole_run:
        return bool(moved or sample.mean)
    return moved >= min(_FEWEST_MOVED, _LEAST_SHARE_MOVED * sample.units)


def _estimate(sample: Sample, alpha: float, level: float, seed: int) -> Resampled:
    """Resample enough for the interval, then more only if the p-value is near enough to `level` to matter."""
    rounds, finer = _rounds(alpha), _rounds(level)
    estimate = bootstrap(sample, alpha=alpha, rounds=rounds, seed=seed)
    if finer > rounds and estimate.p_value * estimate.resamples / 2 < 3 * _TAIL_RESAMPLES:
        return bootstrap(sample, alpha=alpha, rounds=finer, seed=seed)
    return estimate


def _rounds(level: float) -> int:
    rounds = math.ceil(2 * _TAIL_RESAMPLES / level / ROUND)
    if rounds > _MOST_ROUNDS:
        # With fewer resamples no p-value could reach the threshold, and the gate would always pass.
        raise PotatoEvalError(
            f"The gate would have to tell p-values as small as {level:.1g} apart, which takes over "
            f"{_MOST_ROUNDS * ROUND:,} resamples. Lower `confidence`, or gate fewer metrics and slices."
        )
    return rounds


def _floor(sample: Sample) -> float:
    """Three examples that all fell have an interval below 0, yet noise does that to one slice in eight."""
    return least_sign_test_p(sample.units) if sample.series.subgroup else 0.0


def _guarded_p(sample: Sample, estimate: Resampled, p_value: float, alpha: float, always: bool) -> float:
    """The largest p-value of the tests that a change must pass.

    A bootstrap of few units has tails that are too thin, so the paired t-test (Student, 1908) must agree.
    Holm's correction asks that only of slices and clusters. Where the runs differ in their repeats, the
    differences are skewed, which misleads both, so the test against the noise within examples must agree too.
    """
    if not sample.needs_t_test and (not always or p_value > alpha):
        return p_value
    if always and sample.series.is_lopsided:
        p_value = max(p_value, _noise_p(sample, 0.0))
    whole_run = sample.series.whole_run
    if sample.units < 2 or not whole_run:
        return max(p_value, _t_test_p(sample))
    # In a small run a high percentile is just the largest score, which the bootstrap cannot judge.
    if sample.units < _FEW_UNITS and (changes := whole_run.score_changes) is not None:
        p_value = max(p_value, _t_test_p(Sample.of(Series(changes.tolist(), sample.series.clusters))))
    error = estimate.standard_error / sample.scale / math.sqrt(1 - 1 / sample.units)
    return max(p_value, t_p_value(sample.mean / error, sample.units - 1)) if error else p_value


def _t_test_p(sample: Sample) -> float:
    error = sample.standard_error if sample.units > 1 else 0.0
    return t_p_value(sample.mean / error, sample.units - 1) if error else 0.0


def _noise_p(sample: Sample, default: float) -> float:
    """The normal form of the test that shuffles each example's scores between the two runs (Birch, 1964)."""
    noise = sample.series.noise
    if noise is None:
        return default
    error = math.sqrt(math.fsum(noise))
    return math.erfc(abs(math.fsum(sample.series.differences)) / error / math.sqrt(2)) if error else 1.0
